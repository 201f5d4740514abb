CREATE TABLE moves (label TEXT, series SERIES(3) RAW CHANNELS (x, y, "z z"));
CREATE TABLE leads (series SERIES CHANNELS 2 RAW);
INSERT INTO moves VALUES
  ('a', [[0, 1, 2], [5, 5, 5], [1, 0, 1]]),
  ('b', [[0, 1, 3], [9, 9, 9], [1, 0, 3]]),
  ('c', [[7, 7, 7], [5, 5, 6], [1, 0, 1]]);
INSERT INTO leads VALUES ([[1, 2, 3, 4], [0, NULL, 0, 1]]);
-- indexed: CREATE INDEX ON moves WITH (leaf_size = 2);

SHOW TABLES;
-- > name | rows | series
-- > leads | 1 | SERIES CHANNELS 2 RAW
-- > moves | 3 | SERIES(3) CHANNELS (x, y, "z z") RAW
SELECT length(series) AS n, channel(series, 'Y') AS y, channel(series, 2)[2] AS z, max(series) AS top
  FROM moves WHERE id = 1;
-- > n | y | z | top
-- > 3 | [9, 9, 9] | 3.0 | 9.0

-- The query holds the listed channels in their order, or all of them.
SELECT KNN 2 FROM moves NEAR ROW 0 CHANNELS (x, "z z");
-- > id | label | distance
-- > 0 | a | 0.0
-- > 1 | b | 2.236
SELECT KNN 1 label, distance FROM moves NEAR [[5, 5, 6], [7, 7, 8]] WHERE id > 0 CHANNELS (1, 'x');
-- > label | distance
-- > c | 1.0
SELECT KNN 1 label FROM moves NEAR [[0, 0, 0], [9, 9, 9], [0, 0, 0]] CHANNELS (y) USING DTW(1);
-- > label
-- > b
SELECT KNN 1 query, label FROM moves NEAR [[[9, 9, 9], [0, 1, 3]], [[5, 5, 5], [7, 7, 7]]] CHANNELS (y, x);
-- > query | label
-- > 0 | b
-- > 1 | c

-- A stored series is never taken to be in the listed order.
SELECT KNN 1 id, distance FROM moves NEAR ROW 1 CHANNELS ("z z", x, y);
-- > id | distance
-- > 1 | 0.0
SELECT KNN 1 id, start, distance FROM moves
  MATCHING tail((SELECT series FROM moves WHERE id = 1), 2) CHANNELS ("z z", x, y);
-- > id | start | distance
-- > 1 | 1 | 0.0
CREATE TABLE turned (series SERIES(3) CHANNELS ("z z", y, x));
INSERT INTO turned SELECT series FROM moves WHERE id = 1;
SELECT series FROM turned;
-- > series
-- > [[1, 0, 3], [9, 9, 9], [0, 1, 3]]
SELECT KNN 1 id, distance FROM moves NEAR (SELECT series FROM turned);
-- > id | distance
-- > 1 | 0.0
SELECT KNN 1 label FROM moves NEAR (SELECT channel(series, 'y') FROM turned) CHANNELS (y);
-- > label
-- > b

-- Only a gap in a searched channel rules a window out.
SELECT KNN 9 start FROM leads MATCHING [[1, 2], [0, 0]] EXCLUDE 0;
-- > start
-- > 2
SELECT KNN 9 start FROM leads MATCHING [1, 2] EXCLUDE 0 CHANNELS (0);
-- > start
-- > 0
-- > 1
-- > 2

UPDATE moves SET series = [[1, 1, 1], [2, 2, 2], [3, 3, 4]] WHERE id = 0;
UPDATE moves SET series = series * 2 WHERE id = 0;
UPDATE leads SET series = series || [5, 2] || [[6, 7], [3, 4]];
SELECT series FROM leads;
-- > series
-- > [[1, 2, 3, 4, 5, 6, 7], [0, nan, 0, 1, 2, 3, 4]]
CREATE TABLE changes AS SELECT diff(series) AS d FROM moves WHERE id = 0;
DESCRIBE changes;
-- > name | type | not_null
-- > id | INTEGER | true
-- > d | SERIES(2) CHANNELS (x, y, "z z") | true
SELECT d FROM changes;
-- > d
-- > [[0, 0], [0, 0], [0, 2]]

CREATE TABLE plain (series SERIES(3));
INSERT INTO plain SELECT series FROM moves;
-- ! DataError: has 3 channels (x, y, z z), but table plain has no channels. channel(s, name) picks one
INSERT INTO moves VALUES ('d', [1, 2, 3]);
-- ! DataError: Expected 3 channels
INSERT INTO moves VALUES ('d', [[1, 2, 3], [1, 2], [1, 2, 3]]);
-- ! DataError: its channels have lengths from 2 to 3
CREATE TABLE crossed (series SERIES(3) CHANNELS (y, x, w));
INSERT INTO crossed SELECT series FROM moves;
-- ! DataError: Their names agree only in part
SELECT series[0] FROM moves;
-- ! ProgrammingError: channel(s, name)[i]
SELECT channel(series, 'w') FROM moves;
-- ! ProgrammingError: has no channel 'w'
SELECT channel([1, 2], 0);
-- ! ProgrammingError: has no channels
SELECT euclidean(series, channel(series, 0)) FROM moves;
-- ! DataError: has no channels, but the other has 3 channels
SELECT KNN 1 FROM moves NEAR ROW 0 CHANNELS (x, 0);
-- ! ProgrammingError: Channel x is listed twice
SELECT KNN 1 FROM moves NEAR ROW 0 CHANNELS 2;
-- ! ProgrammingError: in parentheses
SELECT KNN 1 FROM plain NEAR [1, 2, 3] CHANNELS (x);
-- ! ProgrammingError: has no channels
CREATE TABLE bad (series SERIES CHANNELS (3));
-- ! ProgrammingError: Write CHANNELS 3
CREATE TABLE bad (series SERIES CHANNELS 0);
-- ! ProgrammingError: a number from 1 to 1,024
CREATE TABLE bad (series SERIES CHANNELS (a, A));
-- ! ProgrammingError: two channels called A
CREATE TABLE bad (n INTEGER CHANNELS 2, series SERIES);
-- ! ProgrammingError: Only a SERIES column can have CHANNELS
