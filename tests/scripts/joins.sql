CREATE TABLE patients (record TEXT NOT NULL, age INTEGER);
INSERT INTO patients VALUES ('a', 61), ('b', 45), ('c', NULL);
CREATE TABLE ecg (record TEXT, series SERIES RAW);
INSERT INTO ecg VALUES ('b', with_times([0, 1, 5, 1, 0], '2024-01-01', '1 s')), ('a', [1, 4, 1]);

-- A table without a series
SHOW TABLES;
-- > name | rows | series
-- > ecg | 2 | SERIES RAW
-- > patients | 3 | NULL
UPDATE patients SET id = 7, age = 30 WHERE record = 'c';
ALTER TABLE patients ADD COLUMN sex TEXT;
ALTER TABLE patients RENAME COLUMN sex TO gender;
ALTER TABLE patients DROP COLUMN gender;
VACUUM;
SELECT * FROM patients;
-- > id | record | age
-- > 0 | a | 61
-- > 1 | b | 45
-- > 7 | c | 30
SELECT KNN 1 FROM patients NEAR [1, 2];
-- ! ProgrammingError: needs a series column
SELECT MOTIFS 1 FROM patients LENGTH 2;
-- ! ProgrammingError: needs a series column
CREATE INDEX ON patients;
-- ! ProgrammingError: has no series to index

-- Joins
CREATE TABLE hits AS SELECT KNN 2 record, start, distance FROM ecg MATCHING [1, 5, 1];
SELECT record, start, age FROM hits JOIN patients USING (record) ORDER BY distance;
-- > record | start | age
-- > b | 1 | 45
-- > a | 0 | 61
SELECT id FROM hits JOIN patients USING (record);
-- ! ProgrammingError: Two tables have a column id. Say which, as in hits.id
SELECT p.record, series, length(series) AS n, max(series) AS top, tail(series, 1) + 1 AS next,
  time_at(series, 1) AS second
  FROM patients p LEFT JOIN ecg ON ecg.record = p.record ORDER BY age;
-- > record | series | n | top | next | second
-- > c | NULL | NULL | NULL | NULL | NULL
-- > b | [0, 1, 5, 1, 0] | 5 | 5.0 | [1] | 2024-01-01 00:00:01
-- > a | [1, 4, 1] | 3 | 4.0 | [2] | NULL
SELECT record FROM patients LEFT JOIN ecg USING (record) WHERE series IS NULL;
-- > record
-- > c
CREATE TABLE bad AS SELECT age, series FROM patients LEFT JOIN ecg USING (record);
-- ! IntegrityError: A series is NULL
SELECT KNN 1 query, id FROM ecg
  MATCHING (SELECT series FROM patients JOIN ecg USING (record) WHERE age > 60);
-- > query | id
-- > 1 | 1
SELECT 1 FROM hits JOIN patients ON age > start;
-- ! NotSupportedError: duckdb.sql("SELECT ... FROM cursor")
SELECT 1 FROM hits right JOIN patients USING (record);
-- ! NotSupportedError: Swap the tables, and use LEFT JOIN
SELECT 1 FROM hits JOIN hits USING (record);
-- ! ProgrammingError: Two tables are called hits
SELECT 1 FROM hits JOIN patients ON hits.record = age;
-- ! ProgrammingError: INTEGER and TEXT do not mix
SELECT 1 FROM hits JOIN patients USING (age);
-- ! ProgrammingError: There is no column age

-- WITH and UNION
WITH found AS (SELECT KNN 1 query, record FROM ecg MATCHING (SELECT tail(series, 3) FROM ecg))
SELECT avg(CAST(found.record = ecg.record AS INTEGER)) AS right_ones
  FROM found JOIN ecg ON ecg.id = found.query;
-- > right_ones
-- > 1.0
WITH some AS (SELECT * FROM ecg) SELECT KNN 1 FROM some MATCHING [1, 2];
-- > id | record | start | time | distance
-- > 0 | b | 0 | 2024-01-01 00:00:00 | 1.414
CREATE TABLE more AS SELECT record, series FROM ecg UNION ALL SELECT 'z', [9, 8];
SELECT record, series, time_at(series, 0) AS first FROM more;
-- > record | series | first
-- > b | [0, 1, 5, 1, 0] | 2024-01-01 00:00:00
-- > a | [1, 4, 1] | NULL
-- > z | [9, 8] | NULL
SELECT 1, 2 UNION SELECT 3;
-- ! ProgrammingError: This query gives 1 column, but the first gives 2
SELECT 1 LIMIT 1 UNION SELECT 3;
-- ! ProgrammingError: come after the last query of a UNION

-- Replacing
ALTER TABLE patients ALTER COLUMN age TYPE INTEGER;
-- ! NotSupportedError: The only change of type
SELECT slice(series, 0, time_at(series, 1) - time_at(series, 0)) FROM ecg WHERE id = 0;
-- ! ProgrammingError: the same in every row
CREATE TABLE bad AS SELECT tail(series, 0) AS s FROM ecg;
-- ! DataError: needs at least one sample
CREATE INDEX ON more WITH (pattern_length = 2);
CREATE OR REPLACE TABLE more AS SELECT record || '!' AS name, series FROM more WHERE id <> 1;
-- = Replaced table more with 2 rows.
CREATE OR REPLACE TABLE more AS SELECT CAST(name AS INTEGER) FROM more;
-- ! DataError: is not a number
SELECT name, time_at(series, 0) AS first FROM more;
-- > name | first
-- > b! | 2024-01-01 00:00:00
-- > z! | NULL
SHOW INDEXES;
-- > name | table | options

-- Times
SELECT TIMESTAMP '2024-01-31 10:00' + INTERVAL '1 month' - INTERVAL '90 minutes' AS t,
  TIMESTAMP '2024-03-02' - '2024-02-28' AS d, 2 * INTERVAL '1 day' / INTERVAL '1 h' AS hours;
-- > t | d | hours
-- > 2024-02-29 08:30:00 | 3 days, 0:00:00 | 48.0
SELECT slice(series, 1, INTERVAL '2 s') AS part FROM ecg WHERE id = 0;
-- > part
-- > [1, 5]
SELECT KNN 1 start FROM ecg MATCHING [1, 5] WHERE time >= TIMESTAMP '2024-01-01' + INTERVAL '2 s';
-- > start
-- > 3
SELECT TIMESTAMP '2024-01-01' + 1;
-- ! ProgrammingError: TIMESTAMP + INTEGER has no meaning
SELECT TIMESTAMP '9999-12-31' + INTERVAL '1 day';
-- ! DataError: outside the years 1 to 9999
SELECT INTERVAL 'soon';
-- ! DataError: is not an interval

-- The new words are still names.
CREATE TABLE left (with INTEGER, interval TEXT, timestamp INTEGER, mode TEXT, inner INTEGER);
INSERT INTO left (with, interval, timestamp, mode, inner) VALUES (1, 'x', 2, 'm', 3);
SELECT (with) AS w, (with IN (1, 2)) AS i, interval, timestamp left, mode, inner FROM left outer;
-- > w | i | interval | left | mode | inner
-- > 1 | true | x | 2 | m | 3
