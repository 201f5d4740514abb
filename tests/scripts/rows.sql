CREATE TABLE t (label TEXT NOT NULL, series SERIES(2), value REAL, time TIMESTAMP, ok BOOLEAN);
-- indexed: CREATE INDEX ON t WITH (leaf_size = 2);
INSERT INTO t VALUES ('a', [1, 2], 1, '2024-03-01 14:30', TRUE), ('b', [2, 1], 2.5, NULL, 0);
INSERT INTO t (id, series, label) VALUES (10, [5, 6], 'c'), (5, [7, 7], 'd');
INSERT INTO t (id, series, label) VALUES (NULL, [0, 1], 'e');
SELECT * FROM t;
-- > id | label | series | value | time | ok
-- > 0 | a | [1, 2] | 1.0 | 2024-03-01 14:30:00 | true
-- > 1 | b | [2, 1] | 2.5 | NULL | false
-- > 5 | d | [7, 7] | NULL | NULL | NULL
-- > 10 | c | [5, 6] | NULL | NULL | NULL
-- > 11 | e | [0, 1] | NULL | NULL | NULL
SELECT id, strftime('%Y/%m', time) AS month FROM t WHERE time BETWEEN '2024-03-01' AND '2024-03-02';
-- > id | month
-- > 0 | 2024/03
SELECT id FROM t WHERE time = '2024-03-01T15:30:00+01:00';
-- > id
-- > 0

-- Types are strict, and a statement that fails changes nothing.
INSERT INTO t (label, series) VALUES ('f', [1, 2]), (NULL, [1, 2]);
-- ! IntegrityError: label
INSERT INTO t (id, label, series) VALUES (5, 'f', [1, 2]);
-- ! IntegrityError: 5
INSERT INTO t (id, label, series) VALUES (-1, 'f', [1, 2]);
-- ! DataError: cannot be negative
INSERT INTO t (label, series, value) VALUES ('f', [1, 2], 'high');
-- ! DataError: value
INSERT INTO t (label, series) VALUES ('f', [1, 2]), (7, [1, 2]);
-- ! DataError: mix INTEGER and TEXT
INSERT INTO t (label, series) VALUES ('f', [1, 2, 3]);
-- ! DataError: 3
INSERT INTO t (label, series) VALUES ('f', NULL);
-- ! IntegrityError: every row needs one
INSERT INTO t (label) VALUES ('f');
-- ! IntegrityError: needs a series
INSERT INTO t VALUES ('f', [1, 2]);
-- ! ProgrammingError: Got 2 values for 6 columns
SELECT id FROM t WHERE label = 1;
-- ! ProgrammingError: INTEGER and TEXT do not mix
SELECT id FROM t WHERE time > 'yesterday';
-- ! DataError: is not a timestamp
SELECT count(*) FROM t;
-- > count(*)
-- > 5

INSERT OR REPLACE INTO t (id, label, series) VALUES (1, 'B', [3, 0]);
UPDATE t SET value = id / 2, label = upper(label) WHERE id >= 5 AND label <> 'e';
-- = Updated 2 rows.
UPDATE t SET series = znorm(series), id = 20 WHERE id = 0;
DELETE FROM t WHERE id = 11;
-- = Deleted 1 row.
INSERT INTO t (label, series) SELECT label || '2', series FROM t WHERE id < 6;
-- = Inserted 2 rows.
SELECT id, label, series, value FROM t;
-- > id | label | series | value
-- > 1 | B | [3, 0] | NULL
-- > 5 | D | [7, 7] | 2.0
-- > 10 | C | [5, 6] | 5.0
-- > 20 | a | [-1, 1] | 1.0
-- > 21 | B2 | [3, 0] | NULL
-- > 22 | D2 | [7, 7] | NULL
SELECT KNN 2 id FROM t NEAR [9, 1];
-- > id
-- > 1
-- > 21

-- An id is never handed out twice.
DELETE FROM t;
INSERT INTO t (label, series) VALUES ('z', [1, 2]);
SELECT id FROM t;
-- > id
-- > 23
