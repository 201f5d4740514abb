-- Keywords and the search's own words serve as names.
CREATE TABLE t (key TEXT, start INTEGER, end INTEGER, window REAL, query TEXT, series SERIES(1));
INSERT INTO t VALUES
  ('a', 1, 4, 0.5, '10%', [1]), ('b', 2, 9, NULL, '12', [2]), ('a', 7, 8, 1.5, 'x', [3]);

SELECT key, count(*) AS n, sum(end - start) total, avg(window) FROM t GROUP BY key ORDER BY n DESC;
-- > key | n | total | avg(window)
-- > a | 2 | 4 | 1.0
-- > b | 1 | 7 | NULL
SELECT key, max(end), series FROM t GROUP BY 1 HAVING count(window) = 2;
-- > key | max(end) | series
-- > a | 8 | [3]
SELECT count(*), min(key), key, sum(start) FROM t WHERE id = 99;
-- > count(*) | min(key) | key | sum(start)
-- > 0 | NULL | NULL | NULL
SELECT id FROM t ORDER BY window NULLS LAST LIMIT 2 OFFSET 1;
-- > id
-- > 2
-- > 1
SELECT DISTINCT key /* of each row */ FROM t WHERE id IN (2, 0, 2, NULL, -1);
-- > key
-- > a
SELECT group_concat(key, '+') AS keys, (SELECT max(start) FROM t) AS latest FROM t;
-- > keys | latest
-- > a+b+a | 7
SELECT query FROM t WHERE query LIKE '%!%' ESCAPE '!';
-- > query
-- > 10%

-- CASE and AND guard a conversion that would fail on other rows.
SELECT CASE WHEN id = 1 THEN CAST(query AS INTEGER) END AS n FROM t;
-- > n
-- > NULL
-- > 12
-- > NULL
SELECT id FROM t WHERE key = 'b' AND CAST(query AS REAL) > 5;
-- > id
-- > 1
SELECT CAST(query AS INTEGER) FROM t;
-- ! DataError: '10%' is not a number
SELECT 9223372036854775807 + start FROM t;
-- ! DataError: does not fit
SELECT sum(9223372036854775807) FROM t;
-- ! DataError: does not fit
SELECT -9223372036854775808 AS least, 7 / -2 AS quotient, 1 / 0 AS nothing;
-- > least | quotient | nothing
-- > -9223372036854775808 | -3 | NULL
SELECT id FROM t WHERE count(*) > 1;
-- ! ProgrammingError: Use HAVING
SELECT id FROM t ORDER BY 2;
-- ! ProgrammingError: numbered 1 to 1

EXPLAIN SELECT key FROM t WHERE id = 1 AND start > 0 ORDER BY key LIMIT 3;
-- > property | value
-- > node 1 | scan
-- > table | t
-- > access | lookup by id
-- > filter | id = 1 AND start > 0
-- > node 2 | sort of node 1
-- > sort | 1 key
-- > node 3 | limit of node 2
-- > limit | 3
EXPLAIN SELECT key FROM t;
-- > property | value
-- > table | t
-- > access | scan
EXPLAIN WITH w AS (SELECT id FROM t WHERE id = 1)
SELECT count(*) FROM w a JOIN t USING (id) LEFT JOIN w b USING (id) HAVING count(*) > 0;
-- > property | value
-- > node 1 | scan
-- > table | t
-- > access | lookup by id
-- > filter | id = 1
-- > node 2 | scan
-- > table | t
-- > access | scan
-- > node 3 | join of node 1, node 2
-- > hash join | id
-- > node 4 | join of node 3, node 1
-- > left hash join | id
-- > node 5 | grouping of node 4
-- > group | all rows
-- > node 6 | having of node 5
