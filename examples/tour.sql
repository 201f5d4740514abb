-- A tour of the language:  dumpydb -f examples/tour.sql
-- Name a database (dumpydb tour.dumpy -f ...) to keep what it builds.

CREATE TABLE walks FROM random_walks(100000, 256, seed = 7);
CREATE INDEX ON walks WITH (leaf_size = 2000);
DESCRIBE INDEX walks_index;

-- The five series most like row 42, which is itself the nearest.
SELECT KNN 5 id, distance, series FROM walks NEAR ROW 42;

-- The same, letting time stretch by up to a tenth of the length.
SELECT KNN 5 id, distance, series FROM walks NEAR ROW 42 USING DTW(10%);

-- A filter applies before the nearest are chosen.
ALTER TABLE walks ADD COLUMN rising BOOLEAN;
UPDATE walks SET rising = mean(slice(series, 128, 128)) > mean(series);
SELECT KNN 3 FROM walks NEAR ROW 42 WHERE id <> 42 AND NOT rising;

-- A search is a table like any other.
SELECT rising, count(*) AS n, min(distance) AS nearest
FROM (SELECT KNN 1000 FROM walks NEAR ROW 7) GROUP BY rising;

-- Where else does a piece of row 42 occur, at any position of any row?
SELECT KNN 4 id, start, distance, slice(series, start, 64) AS shape
FROM walks MATCHING (SELECT slice(series, 100, 64) FROM walks WHERE id = 42);

-- With no query at all: the most unusual stretches of the first rows, and the two most alike.
SELECT ANOMALIES 3 id, start, distance, series FROM walks LENGTH 64 WHERE id < 200;
SELECT MOTIFS 1 id, other_id, distance FROM walks;

-- How little an exact search has to read.
EXPLAIN ANALYZE SELECT KNN 10 FROM walks NEAR ROW 42;
