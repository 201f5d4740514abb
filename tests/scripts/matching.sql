CREATE TABLE recordings (name TEXT, series SERIES RAW);
INSERT INTO recordings VALUES
  ('a', [0, 1, 2, 1, 0, 0, 1, 2, 2, 0]), ('short', [1, 2]), ('b', [9, 9, 1, 2, 3, 9]);
-- indexed: CREATE INDEX ON recordings WITH (pattern_length = 3, leaf_size = 2);

SELECT KNN 3 FROM recordings MATCHING [1, 2, 1];
-- > id | name | start | distance
-- > 0 | a | 1 | 0.0
-- > 0 | a | 6 | 1.0
-- > 2 | b | 2 | 2.0
SELECT KNN 3 start, distance FROM recordings MATCHING [1, 2, 1] EXCLUDE 0;
-- > start | distance
-- > 1 | 0.0
-- > 6 | 1.0
-- > 7 | 1.414
SELECT KNN 2 id, start FROM recordings MATCHING [1, 2, 1] EXCLUDE 200%;
-- > id | start
-- > 0 | 1
-- > 0 | 7
SELECT KNN 1 name, slice(series, start, 3) AS found FROM recordings MATCHING [1, 2, 1]
  WHERE name <> 'a';
-- > name | found
-- > b | [1, 2, 3]
SELECT KNN ALL query, id, start FROM recordings
  MATCHING (SELECT slice(series, 1, 3) FROM recordings WHERE id = 2) WITHIN 0;
-- > query | id | start
-- > 2 | 2 | 1

-- Patterns may differ in length.
SELECT KNN 1 query, id, start FROM recordings MATCHING [[2, 2, 0], [3, 9]];
-- > query | id | start
-- > 0 | 0 | 7
-- > 1 | 2 | 4
SELECT KNN 1 FROM recordings NEAR [1, 2, 1];
-- ! ProgrammingError: MATCHING
