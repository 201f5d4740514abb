"""The words of the language, for the parser, its messages, completion and highlighting."""


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


KEYWORDS = _words("""
    ADD ALL ALTER ANALYZE AND APPROX AS ASC BACKUP BEGIN BETWEEN BY CASE CAST CHANNELS
    CHECK COLUMN COMMIT COPY CREATE DEFERRED DELETE DESC DESCRIBE DISTINCT DROP DTW EACH ELSE END
    ESCAPE EUCLIDEAN EXCLUDE EXISTS EXPLAIN FALSE FILE FIRST FROM GROUP HAVING IF IMMEDIATE IN INDEX
    INDEXES INSERT INTO IS KEY KNN LAST LENGTH LIKE LIMIT MATCHING NEAR NOT NULL NULLS OFFSET
    ON OR ORDER PRIMARY RAW REINDEX RENAME REPLACE ROLLBACK ROW SELECT SET SHOW TABLE TABLES THEN TO
    TRANSACTION TRUE TYPE UPDATE USING VACUUM VALUES WHEN WHERE WITH WITHIN
""")

# These are names only in double quotes. Any other keyword is a name where it cannot be a keyword.
RESERVED = frozenset(
    _words("""
        AND AS BETWEEN CASE CREATE DISTINCT ELSE EXCEPT FALSE FROM HAVING IN INTERSECT INTO IS JOIN
        LIMIT NOT NULL ON OR SELECT THEN TRUE UNION USING WHEN WHERE
    """)
)

DISCOVERIES = _words("ANOMALIES MOTIFS")

AGGREGATES = _words("avg count group_concat max min sum total")
# With one argument, min and max go by these names until that turns out not to be a series.
OF_SAMPLES = {"min": "min_sample", "max": "max_sample"}
# The fewest and the most arguments of each function.
ARGUMENT_COUNTS = {
    name: counts
    for counts, names in {
        (0, 0): "random",
        (0, 1): "count",
        (1, 1): "abs avg ceil diff exp floor length ln log10 lower mean sqrt std sum total typeof "
        "upper znorm",
        (1, 2): "group_concat ltrim round rtrim trim",
        (1, 3): "sax",
        (1, 1000): "char max min",
        (2, 2): "channel correlation euclidean ifnull instr nullif pow profile resample smooth "
        "strftime tail time_at",
        (2, 3): "dtw random_walks substr",
        (2, 4): "with_times",
        (2, 1000): "coalesce",
        (3, 3): "iif replace slice",
    }.items()
    for name in names.split()
}
FUNCTIONS = tuple(sorted(ARGUMENT_COUNTS))

TYPES = _words("INTEGER REAL TEXT BOOLEAN TIMESTAMP SERIES")
WINDOW_COLUMNS = _words("start time")
SEARCH_COLUMNS = ("distance", "query", *WINDOW_COLUMNS, "correlation")
PAIR_COLUMNS = ("distance", *WINDOW_COLUMNS, "other_id", "other_start", "correlation")
APPROX_OPTIONS = _words("leaves epsilon delta recall")
