CREATE TABLE t (s SERIES(4));
INSERT INTO t VALUES ([1, 1, 3, 3]), ([4, 4, 4, 4]), ([1 + 1, 2, 6, -2 * -3]);
-- indexed: CREATE INDEX ON t WITH (leaf_size = 2);

SELECT s, length(s) AS n, mean(s) AS mean, std(s) AS std, znorm(s) AS z FROM t;
-- > s | n | mean | std | z
-- > [1, 1, 3, 3] | 4 | 2.0 | 1.0 | [-1, -1, 1, 1]
-- > [4, 4, 4, 4] | 4 | 4.0 | 0.0 | [0, 0, 0, 0]
-- > [2, 2, 6, 6] | 4 | 4.0 | 2.0 | [-1, -1, 1, 1]
SELECT slice(s, id, 3) AS part, slice(znorm(s), 3, 9) AS tail, length(slice(s, 7, 1)) AS n FROM t;
-- > part | tail | n
-- > [1, 1, 3] | [1] | 0
-- > [4, 4, 4] | [0] | 0
-- > [6, 6] | [1] | 0
SELECT sax(s, 2, 2) AS word FROM t WHERE id = 0;
-- > word
-- > [0, 3]

-- The functions take values as they are; the search compares shapes.
SELECT id, euclidean(s, [1, 1, 3, 3]) AS raw, euclidean(znorm(s), znorm([1, 1, 3, 3])) AS shape
  FROM t ORDER BY shape, id;
-- > id | raw | shape
-- > 0 | 0.0 | 0.0
-- > 2 | 4.472 | 0.0
-- > 1 | 4.472 | 2.0
SELECT KNN 3 FROM t NEAR [1, 1, 3, 3];
-- > id | distance
-- > 0 | 0.0
-- > 2 | 0.0
-- > 1 | 2.0
SELECT dtw([0, 3, 0, 0], [0, 0, 3, 0], 0) AS rigid, dtw([0, 3, 0, 0], [0, 0, 3, 0], 25%) AS warped;
-- > rigid | warped
-- > 4.243 | 0.0
SELECT id FROM t WHERE euclidean(s, (SELECT s FROM t WHERE id = 1)) = 4;
-- > id
-- > 2
SELECT mean(NULL) AS nothing;
-- > nothing
-- > NULL

SELECT mean(id) FROM t;
-- ! ProgrammingError: Expected a series, but this is INTEGER
SELECT s + 'a' FROM t;
-- ! ProgrammingError: Expected a number, but this is TEXT
SELECT id FROM t ORDER BY s;
-- ! ProgrammingError: Series cannot be sorted
SELECT slice(s, -1, 2) FROM t;
-- ! DataError: cannot be negative
SELECT slice(s, 1) FROM t;
-- ! ProgrammingError: slice takes 3 arguments, not 2
