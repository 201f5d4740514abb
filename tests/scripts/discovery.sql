CREATE TABLE t (name TEXT, series SERIES RAW);
INSERT INTO t VALUES
  ('a', with_times([0, 1, 0, 1, 0, 5, 0, 1, 0], '2024-03-01', '1 day')),
  ('b', with_times([7, 7, NULL, 0, 4, 9], '2024-04-01', '1 day'));

SELECT ANOMALIES 2 FROM t LENGTH '2 days';
-- > id | name | start | time | distance | other_id | other_start
-- > 0 | a | 5 | 2024-03-06 00:00:00 | 4.0 | 0 | 1
-- > 1 | b | 0 | 2024-04-01 00:00:00 | 3.606 | 1 | 4
SELECT MOTIFS 2 id, start, other_id, other_start, distance FROM t LENGTH 2;
-- > id | start | other_id | other_start | distance
-- > 0 | 0 | 0 | 2 | 0.0
-- > 0 | 4 | 1 | 3 | 1.0
SELECT MOTIFS 1 x.start, other_start FROM t x WHERE time >= '2024-03-02' LENGTH 2 EXCLUDE 3;
-- > start | other_start
-- > 1 | 7
SELECT MOTIFS 1 name, start, other_start FROM t LENGTH 2 EXCLUDE ROW;
-- > name | start | other_start
-- > a | 4 | 3
SELECT count(*) FROM (SELECT ANOMALIES 100 FROM t LENGTH 2 USING DTW(1) WHERE name = 'c');
-- > count(*)
-- > 0
SELECT profile(series, 2) AS p, time_at(profile(series, '2 days'), 1) AS second FROM t;
-- > p | second
-- > [0, 0, 0, 0, 4, 4, 0, 0] | 2024-03-02 00:00:00
-- > [3.606, nan, nan, 7.616, 3.606] | 2024-04-02 00:00:00
SELECT max(profile(series, 2)) AS most, length(profile(series, 7)) AS n FROM t;
-- > most | n
-- > 4.0 | 3
-- > 7.616 | 0
SELECT profile([[0, 1, 5, 3], [2, 2, 2, 2]], 2) AS p;
-- > p
-- > [2.828, nan, 2.828]

SELECT ANOMALIES 1 FROM t BEYOND 2;
-- ! ProgrammingError: BEYOND needs a LENGTH
SELECT ANOMALIES FROM t;
-- ! ProgrammingError: say how many: SELECT ANOMALIES 3
SELECT MOTIFS 1 FROM t LENGTH 20;
-- ! DataError: has no window of 20
SELECT MOTIFS 1 FROM t LENGTH 2 WITHIN 1;
-- ! ProgrammingError: WITHIN goes with KNN
SELECT MOTIFS 1 FROM t LENGTH 2 LENGTH 3;
-- ! ProgrammingError: LENGTH is given twice
SELECT MOTIFS 1 FROM t LENGTH 2 WHERE distance < 1;
-- ! ProgrammingError: WHERE applies before the distance is known
SELECT KNN 1 FROM t MATCHING [1, 2] LENGTH 2;
-- ! ProgrammingError: LENGTH goes with MOTIFS
SELECT KNN 1 FROM t NEAR EACH ROW;
-- ! ProgrammingError: cannot be compared whole

-- Whole rows. The new keywords are still names.
CREATE TABLE length (motifs INTEGER, each TEXT, anomalies SERIES(3));
INSERT INTO length VALUES
  (7, 'up', [1, 2, 3]), (8, 'peak', [0, 9, 0]), (9, 'up', [2, 4, 6]), (6, 'flat', [1, 1, 1]);
-- indexed: CREATE INDEX ON length WITH (leaf_size = 2);
SELECT motifs, length(anomalies) length, each FROM length length WHERE length.motifs - 7 = 0;
-- > motifs | length | each
-- > 7 | 3 | up
SELECT motifs -1 AS n FROM length LIMIT 1;
-- > n
-- > 6
SELECT MOTIFS 5 FROM length;
-- > id | motifs | each | start | distance | other_id | other_start
-- > 0 | 7 | up | 0 | 0.0 | 2 | 0
SELECT ANOMALIES 1 each, correlation, other_id FROM length WHERE id <> 2;
-- > each | correlation | other_id
-- > up | 0.0 | 1
SELECT KNN 1 query, id, distance FROM length NEAR EACH ROW;
-- > query | id | distance
-- > 0 | 2 | 0.0
-- > 1 | 3 | 1.732
-- > 2 | 0 | 0.0
-- > 3 | 0 | 1.732
SELECT KNN ALL query, id FROM length NEAR EACH ROW WITHIN 0.001 WHERE each = 'up';
-- > query | id
-- > 0 | 2
-- > 2 | 0
