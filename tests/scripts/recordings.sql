CREATE TABLE meter (name TEXT, series SERIES);
INSERT INTO meter VALUES
  ('timed', with_times([1, 3, NULL, 2, 6, 1], '2024-03-01', '1 day', [0, 1, 2, 3, 6, 7])),
  ('bare', [4, 8, 5]);
-- indexed: CREATE INDEX ON meter WITH (pattern_length = 2, leaf_size = 2);

SELECT mean(series) AS mean, min(series) AS low, series[2] AS third, series[-1] AS before FROM meter;
-- > mean | low | third | before
-- > 2.6 | 1.0 | NULL | NULL
-- > 5.667 | 4.0 | 5.0 | NULL
SELECT time_at(series, 4) AS at FROM meter;
-- > at
-- > 2024-03-07 00:00:00
-- > NULL
SELECT slice(series, '2024-03-02', '2024-03-07') AS a, slice(series, '2024-03-05', 1) AS b,
  slice(series, 3, '4 days') AS c, tail(series, '4 days') AS d FROM meter WHERE id = 0;
-- > a | b | c | d
-- > [3, nan, 2] | [6] | [2, 6] | [6, 1]
SELECT slice(series, '2024-03-02', '2024-03-07') FROM meter;
-- ! DataError: without timestamps cannot be cut by time

-- min and max of a series are not aggregates.
SELECT max(max(series)) AS top, min(id) AS low, avg(min(series * 2)) AS usual FROM meter;
-- > top | low | usual
-- > 8.0 | 0 | 5.0
SELECT name, tail(series, 2) AS s FROM meter WHERE max(s) > 6 ORDER BY min(s);
-- > name | s
-- > bare | [8, 5]
SELECT max(s) AS top, max((SELECT series FROM meter)) AS other FROM (SELECT diff(series) AS s FROM meter);
-- > top | other
-- > 4.0 | 6.0
-- > 4.0 | 6.0
SELECT max(s) AS top FROM (SELECT series[1] AS s FROM meter) HAVING min(s) = 3;
-- > top
-- > 8.0
SELECT id FROM meter HAVING max(series) > 0;
-- ! ProgrammingError: HAVING needs GROUP BY
SELECT id FROM meter WHERE max(id) > 0;
-- ! ProgrammingError: WHERE cannot hold an aggregate
SELECT sum(max(id)) FROM meter;
-- ! ProgrammingError: cannot hold another
DELETE FROM meter WHERE max(id) > 0;
-- ! ProgrammingError: The aggregate max cannot be used here

SELECT KNN 9 name, start, correlation FROM meter MATCHING [0, 1] EXCLUDE 0
  WHERE time >= '2024-03-02' OR time IS NULL ORDER BY correlation DESC, name, start;
-- > name | start | correlation
-- > bare | 0 | 1.0
-- > timed | 3 | 1.0
-- > bare | 1 | -1.0
-- > timed | 4 | -1.0
SELECT KNN 9 * FROM meter MATCHING [0, 1] EXCLUDE ROW WHERE id = 1 ORDER BY correlation;
-- > id | name | series | start | time | distance
-- > 1 | bare | [4, 8, 5] | 0 | NULL | 0.0
SELECT KNN 1 correlation FROM meter MATCHING [0, 1] USING DTW;
-- ! ProgrammingError: Only a Euclidean search
SELECT KNN 1 FROM meter MATCHING [0, 1] WHERE correlation > 0;
-- ! ProgrammingError: use WITHIN
SELECT KNN 1 FROM meter MATCHING [0, NULL];
-- ! DataError: NaN at position 1
SELECT KNN 1 FROM meter MATCHING [0, 1] WHERE time > 5;
-- ! ProgrammingError: INTEGER and TIMESTAMP do not mix
SELECT KNN 1 FROM meter MATCHING [0, 1] EXCLUDE '2 days';
-- ! ProgrammingError: have no timestamps

UPDATE meter SET series = series || [7, NULL] || 9, name = name || length(series) WHERE id = 1;
-- = Updated 1 row.
UPDATE meter SET series = series || with_times([5], '2024-03-09') WHERE id = 0;
SELECT name, tail(series, 4) AS s, time_at(series, 6) AS at FROM meter;
-- > name | s | at
-- > timed | [2, 6, 1, 5] | 2024-03-09 00:00:00
-- > bare3 | [5, 7, nan, 9] | NULL
UPDATE meter SET series = series || [5] WHERE id = 0;
-- ! DataError: needs them too. with_times
UPDATE meter SET series = series || with_times([5], '2024-03-01') WHERE id = 0;
-- ! DataError: never goes back in time
UPDATE meter SET series = series || NULL WHERE id = 1;
-- ! DataError: A gap is written [NULL]
UPDATE meter SET series = series || 'a' WHERE id = 1;
-- ! ProgrammingError: not to TEXT
UPDATE meter SET series = tail(series, 2) || [5] WHERE id = 0;
-- ! DataError: to some that have none
UPDATE meter SET series = tail(series, 2) || series WHERE id = 0;
-- ! DataError: goes back in time
SELECT tail(series, 2) || [5] AS s FROM meter WHERE id = 0;
-- > s
-- > [1, 5, 5]
SELECT with_times([1, 2], '2024-03-01', '1 day', [1, 0]);
-- ! DataError: unlike 0 at position 1
SELECT with_times([1, 2], '2024-03-01', '1 day', [1]);
-- ! DataError: 1 tick for a series of 2 steps
SELECT with_times([1, 2], '9999-12-31', '1 day');
-- ! DataError: the year 9999
SELECT with_times([1, 2], '2024-03-01');
-- ! ProgrammingError: needs a step
SELECT smooth(series, 0) FROM meter;
-- ! ProgrammingError: The window of smooth must be a whole number
SELECT series[0.5] FROM meter;
-- ! ProgrammingError: is an INTEGER, not REAL
SELECT series - diff(series) FROM meter;
-- ! DataError: lengths 7 and 6 cannot be combined

-- Equal lengths make SERIES(n), unless there is a gap.
CREATE TABLE gappy AS SELECT slice(series, 0, 3) AS series FROM meter;
CREATE TABLE even AS SELECT slice(series, 0, 2) AS series FROM meter;
CREATE INDEX ON even;
SHOW TABLES;
-- > name | rows | series
-- > even | 2 | SERIES(2)
-- > gappy | 2 | SERIES
-- > meter | 2 | SERIES
INSERT INTO even VALUES ([1, NULL]);
-- ! DataError: has a gap, which SERIES(2) cannot hold
UPDATE even SET series = series || [1] WHERE id = 1;
-- ! DataError: ALTER TABLE even ALTER COLUMN series TYPE SERIES
ALTER TABLE even ALTER COLUMN series TYPE SERIES(3);
-- ! NotSupportedError: The only change of type
ALTER TABLE even ALTER COLUMN series TYPE SERIES RAW;
-- ! NotSupportedError: The only change of type
ALTER TABLE meter ALTER COLUMN name TYPE INTEGER;
-- ! NotSupportedError: The only change of type
ALTER TABLE even ALTER COLUMN seris TYPE SERIES;
-- ! ProgrammingError: Did you mean series?
ALTER TABLE even ALTER COLUMN series TYPE SERIES;
-- = Altered table even. Dropped index even_index, which needs series of one length.
UPDATE even SET series = series || (SELECT tail(series, 2) FROM meter) WHERE id = 0;
SELECT series, time_at(series, 1) AS a, time_at(series, 3) AS b FROM even;
-- > series | a | b
-- > [1, 3, 1, 5] | 2024-03-02 00:00:00 | 2024-03-09 00:00:00
-- > [4, 8] | NULL | NULL
