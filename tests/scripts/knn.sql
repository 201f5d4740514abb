-- Distances from [0, 0, 0, 0] are 0, 5, 100, 5 and 13.
CREATE TABLE points (id INTEGER PRIMARY KEY, patient TEXT, signal SERIES(4) RAW);
INSERT INTO points (patient, signal) VALUES
  ('p1', [0, 0, 0, 0]), ('p7', [3, 4, 0, 0]), ('p1', [60, 80, 0, 0]),
  (NULL, [0, 0, 4, 3]), ('p7', [0, 5, 0, 12]);
-- = Inserted 5 rows.
-- indexed: CREATE INDEX ON points WITH (leaf_size = 2);

-- Ties are broken by id.
SELECT KNN 3 FROM points NEAR [0, 0, 0, 0];
-- > id | patient | distance
-- > 0 | p1 | 0.0
-- > 1 | p7 | 5.0
-- > 3 | NULL | 5.0
SELECT KNN 1 * FROM points NEAR ROW 2;
-- > id | patient | signal | distance
-- > 2 | p1 | [60, 80, 0, 0] | 0.0
SELECT KNN 100 id, distance * 2 AS twice FROM points NEAR [0, 0, 0, 0] WHERE patient <> 'p7';
-- > id | twice
-- > 0 | 0.0
-- > 2 | 200.0
SELECT KNN 2 FROM points NEAR [0, 0, 0, 0] WHERE patient = 'nobody';
-- > id | patient | distance
SELECT KNN 1 p.id FROM points AS p NEAR [0, 0, 0, 0] WHERE p.id > 1 AND mean(signal) > 2;
-- > id
-- > 4

-- The radius is inclusive, and the clauses come in any order.
SELECT KNN ALL id FROM points NEAR [0, 0, 0, 0] WITHIN 5;
-- > id
-- > 0
-- > 1
-- > 3
SELECT KNN 1 id FROM points NEAR [0, 0, 0, 0] WHERE id <> 0 WITHIN 2 + 3 USING EUCLIDEAN;
-- > id
-- > 1
SELECT KNN 2 id FROM points NEAR [0, 0, 0, 0] APPROX (leaves = 1) WHERE id IN (2, 4);
-- > id
-- > 4
-- > 2

-- Several queries.
SELECT KNN 1 FROM points NEAR [[3, 4, 0, 1], [60, 80, 0, 2]];
-- > query | id | patient | distance
-- > 0 | 1 | p7 | 1.0
-- > 1 | 2 | p1 | 2.0
SELECT KNN 1 query, id FROM points NEAR (SELECT signal FROM points WHERE id > 2) WHERE id < 3;
-- > query | id
-- > 3 | 0
-- > 4 | 1
SELECT KNN 1 query, id FROM points NEAR (SELECT signal FROM points WHERE id > 9);
-- > query | id
COPY (SELECT signal FROM points WHERE id IN (2, 4)) TO 'queries.npy';
SELECT KNN 1 query, id FROM points NEAR FILE 'queries.npy';
-- > query | id
-- > 0 | 2
-- > 1 | 4

-- A search's result is a table like any other.
SELECT patient, count(*) FROM (SELECT KNN 4 FROM points NEAR [0, 0, 0, 0]) GROUP BY patient;
-- > patient | count(*)
-- > NULL | 1
-- > p1 | 1
-- > p7 | 2
SELECT KNN 4 id FROM points NEAR [0, 0, 0, 0] ORDER BY distance DESC LIMIT 1;
-- > id
-- > 4
DELETE FROM points WHERE id IN (SELECT KNN 2 id FROM points NEAR [0, 0, 0, 0]);
-- = Deleted 2 rows.

-- A stored column may share a name with one of the search's.
ALTER TABLE points ADD COLUMN distance INTEGER;
UPDATE points SET distance = id * 10;
SELECT KNN 1 FROM points NEAR [0, 0, 0, 0] WHERE distance > 30;
-- > id | patient | points.distance | distance
-- > 4 | p7 | 40 | 13.0
SELECT KNN 1 distance, points.distance FROM points NEAR [0, 0, 0, 0];
-- > distance | distance
-- > 5.0 | 30

CREATE TABLE spikes (s SERIES(6) RAW);
INSERT INTO spikes VALUES ([0, 0, 3, 0, 0, 0]);
-- indexed: CREATE INDEX ON spikes;
SELECT KNN 1 distance FROM spikes NEAR [0, 0, 0, 0, 3, 0] USING DTW;
-- > distance
-- > 4.243
SELECT KNN 1 distance FROM spikes NEAR [0, 0, 0, 0, 3, 0] USING DTW(2);
-- > distance
-- > 0.0
SELECT KNN 1 distance FROM spikes NEAR [0, 0, 0, 0, 3, 0] USING DTW(17%);
-- > distance
-- > 0.0

SELECT KNN 1 FROM spikes NEAR ROW 0 WHERE distance < 2;
-- ! ProgrammingError: use WITHIN
SELECT KNN ALL FROM spikes NEAR ROW 0;
-- ! ProgrammingError: needs a radius
SELECT KNN 1 FROM spikes NEAR ROW 7;
-- ! DataError: no row with id 7
SELECT KNN 1 FROM spikes NEAR [1, 2];
-- ! DataError: 6
SELECT KNN 1 FROM spikes NEAR ROW 0 USING DTW USING EUCLIDEAN;
-- ! ProgrammingError: USING is given twice
SELECT KNN 1 FROM spikes NEAR ROW 0 USING DTW(-1);
-- ! ProgrammingError: window
SELECT KNN 1 FROM spikes NEAR ROW 0 APPROX (leafs = 2);
-- ! ProgrammingError: Did you mean leaves?
SELECT KNN 1 FROM spikes NEAR ROW 0 EXCLUDE 5;
-- ! ProgrammingError: EXCLUDE goes with MATCHING
SELECT KNN 1 FROM spikes NEAR (SELECT id FROM spikes);
-- ! ProgrammingError: one series column
