"""The words of the language, for the parser, its messages, completion and highlighting."""


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


KEYWORDS = _words("""
    ADD ALL ALTER ANALYZE AND APPROX AS ASC BACKUP BEGIN BETWEEN BY CASE CAST CHECK COLUMN COMMIT
    COPY CREATE DELETE DESC DESCRIBE DISTINCT DROP DTW ELSE END ESCAPE EUCLIDEAN EXCLUDE EXISTS
    EXPLAIN FALSE FILE FIRST FROM GROUP HAVING IF IN INDEX INDEXES INSERT INTO IS KEY KNN LAST LIKE
    LIMIT MATCHING NEAR NOT NULL NULLS OFFSET ON OR ORDER PRIMARY RAW REINDEX RENAME REPLACE
    ROLLBACK ROW SELECT SET SHOW TABLE TABLES THEN TO TRANSACTION TRUE UPDATE USING VACUUM VALUES
    WHEN WHERE WITH WITHIN
""")

# These are names only in double quotes. Any other keyword is a name wherever it cannot be a keyword.
RESERVED = frozenset(
    _words("""
        AND AS BETWEEN CASE CREATE DISTINCT ELSE EXCEPT FALSE FROM HAVING IN INTERSECT INTO IS JOIN
        LIMIT NOT NULL ON OR SELECT THEN TRUE UNION USING WHEN WHERE
    """)
)

AGGREGATES = _words("avg count group_concat max min sum total")
FUNCTIONS = AGGREGATES + _words("""
    abs ceil coalesce dtw euclidean exp floor ifnull iif instr length ln log10 lower ltrim mean
    nullif pow random random_walks replace round rtrim sax slice sqrt std strftime substr trim
    typeof upper znorm
""")

TYPES = _words("INTEGER REAL TEXT BOOLEAN TIMESTAMP SERIES")
SETTINGS = _words("threads memory_limit")
APPROX_OPTIONS = _words("leaves epsilon delta recall")
