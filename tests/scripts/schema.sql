create table Beats (Patient varchar(20) not null, "heart rate" double, signal series(4) raw);
CREATE TABLE IF NOT EXISTS beats (s SERIES);
CREATE TABLE beats (s SERIES);
-- ! ProgrammingError: already exists
INSERT INTO BEATS VALUES ('p1', 61.5, [1, 2, 3, 4]), ('p2', 70, [4, 3, 2, 1]);
ALTER TABLE beats ADD COLUMN note TEXT;
ALTER TABLE beats RENAME COLUMN "heart rate" TO rate;
DESCRIBE beats;
-- > name | type | not_null
-- > id | INTEGER | true
-- > Patient | TEXT | true
-- > rate | REAL | false
-- > signal | SERIES(4) RAW | true
-- > note | TEXT | false
ALTER TABLE beats DROP COLUMN note;
CREATE TABLE copies AS SELECT id, rate > 65 AS fast, signal FROM beats WHERE id = 1;
ALTER TABLE copies RENAME TO fast_beats;
SELECT * FROM fast_beats;
-- > id | fast | signal
-- > 1 | true | [4, 3, 2, 1]
CREATE TABLE walks FROM random_walks(30, 8, seed = 7);
-- = Created table walks with 30 rows.
SHOW TABLES;
-- > name | rows | series
-- > Beats | 2 | SERIES(4) RAW
-- > fast_beats | 1 | SERIES(4) RAW
-- > walks | 30 | SERIES(8)

CREATE INDEX ON walks (series) WITH (leaf_size = 5, fuzzy = 0.1);
-- = Created index walks_index on 30 rows.
CREATE INDEX IF NOT EXISTS ON walks;
-- = Index walks_index already exists.
CREATE INDEX by_shape ON beats (rate);
-- ! ProgrammingError: Only the series column, signal
CREATE INDEX by_shape ON beats WITH (leaf_sise = 5);
-- ! ProgrammingError: Did you mean leaf_size?
SHOW INDEXES;
-- > name | table | options
-- > walks_index | walks | leaf_size = 5, fuzzy = 0.1
REINDEX walks;
REINDEX walks_index;
DESCRIBE INDEX walk_index;
-- ! ProgrammingError: Did you mean walks_index?
DROP INDEX walks_index;
DROP INDEX IF EXISTS walks_index;
DROP TABLE walks;
DROP TABLE IF EXISTS walks;
DROP TABLE beets;
-- ! ProgrammingError: Did you mean Beats?
VACUUM;

CREATE TABLE t (a SERIES, b SERIES);
-- ! ProgrammingError: at most one series column
CREATE TABLE t (a TEXT, A REAL, s SERIES);
-- ! ProgrammingError: A is given twice
CREATE TABLE t (a TEXT PRIMARY KEY, s SERIES);
-- ! NotSupportedError: Only the column called id
CREATE TABLE t (a INTERGER, s SERIES);
-- ! ProgrammingError: Did you mean INTEGER?
CREATE TABLE t (s SERIES(0));
-- ! ProgrammingError: length
SET threads = 0;
-- ! ProgrammingError: threads must be
SET memory_limit = 'plenty';
-- ! ProgrammingError: such as '4GB'
SET thread = 1;
-- ! ProgrammingError: Did you mean threads?
