CREATE TABLE t (s SERIES(2) RAW);
INSERT INTO t VALUES ([1, 1]);
-- indexed: CREATE INDEX ON t WITH (leaf_size = 2);

BEGIN;
INSERT INTO t VALUES ([5, 5]);
DELETE FROM t WHERE id = 0;
SELECT KNN 5 FROM t NEAR [5, 4];
-- > id | distance
-- > 1 | 1.0
ROLLBACK;
SELECT KNN 5 FROM t NEAR [5, 4];
-- > id | distance
-- > 0 | 5.0

-- A failed statement leaves the transaction usable.
BEGIN TRANSACTION;
INSERT INTO t VALUES (7, [2, 2]);
INSERT INTO t VALUES (8, [3, 3]), (7, [4, 4]);
-- ! IntegrityError: 7
BEGIN;
-- ! ProgrammingError: transaction
COMMIT;
SELECT * FROM t;
-- > id | s
-- > 0 | [1, 1]
-- > 7 | [2, 2]
COMMIT;
-- ! ProgrammingError: transaction
