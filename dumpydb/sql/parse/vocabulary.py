"""The words of the language, for the parser, its messages, completion and highlighting."""


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


KEYWORDS = _words("""
    ADD AGAINST ALL ALTER ANALYZE AND APPROX AS ASC AUTO BACKUP BEGIN BETWEEN BEYOND BY CASE CAST
    CENTERED CENTRED CHANNELS CHECK COLUMN COMMIT COPY CORRELATION CREATE DEFERRED DELETE DESC
    DESCRIBE DISTINCT DROP DTW EACH ELSE END ESCAPE EUCLIDEAN EXCLUDE EXISTS EXPLAIN FALSE FILE
    FIRST FROM GROUP HAVING IF IMMEDIATE IN INDEX INDEXES INSERT INTO IS JOIN KEY KNN LAST LENGTH
    LIKE LIMIT MATCHING NEAR NEIGHBOR NEIGHBOUR NORMALISED NORMALIZED NOT NULL NULLS OFFSET ON OR
    ORDER PAST PRIMARY RAW REINDEX RENAME REPLACE ROLLBACK ROW SELECT SET SHOW TABLE TABLES THEN TO
    TRANSACTION TRUE TYPE UNION UPDATE USING VACUUM VALUES WHEN WHERE WITH WITHIN
""")

# These are names only in double quotes. Any other keyword is a name where it cannot be a keyword.
RESERVED = frozenset(
    _words("""
        AND AS BETWEEN CASE CREATE DISTINCT ELSE EXCEPT FALSE FROM HAVING IN INTERSECT INTO IS JOIN
        LIMIT NOT NULL ON OR SELECT THEN TRUE UNION USING WHEN WHERE
    """)
)

# Names wherever they were before they became keywords, so a dump spells them as it always has.
LATER_KEYWORDS = _words("""
    AGAINST AUTO BEYOND CENTERED CENTRED CHANNELS CORRELATION DEFERRED EACH IMMEDIATE LENGTH
    NEIGHBOR NEIGHBOUR NORMALISED NORMALIZED PAST TYPE
""")

# It can match in only one way, so a pattern that holds it never backtracks into a comment.
COMMENT = r"--[^\r\n]*(?![^\r\n])|/\*[^*]*\*+(?:[^/*][^*]*\*+)*/"

DISCOVERIES = _words("ANOMALIES MOTIFS")
# The clauses that not every kind of search has, and the kinds that have them.
SEARCHES_WITH = {
    "WITHIN": ("KNN",),
    "APPROX": ("KNN",),
    "LENGTH": ("MOTIFS", "ANOMALIES"),
    "AGAINST": ("MOTIFS", "ANOMALIES"),
    "BEYOND": ("ANOMALIES",),
    "NEIGHBOR": ("ANOMALIES",),
}

AGGREGATES = _words("avg count group_concat max median min mode quantile stddev sum total")
# With one argument, min and max go by these names until that turns out not to be a series.
OF_SAMPLES = {"min": "min_sample", "max": "max_sample"}
# The fewest and the most arguments of each function.
ARGUMENT_COUNTS = {
    name: counts
    for counts, names in {
        (0, 0): "random",
        (0, 1): "count",
        (1, 1): "abs avg ceil diff exp floor length ln log10 lower mean median mode period "
        "sqrt std stddev sum total typeof upper znorm",
        (1, 2): "group_concat ltrim round rtrim trim",
        (1, 3): "sax",
        (1, 1000): "char max min",
        (2, 2): "channel correlation date_trunc distance_profile euclidean ifnull instr nullif "
        "pow quantile resample smooth strftime tail time_at",
        (2, 3): "dtw profile random_walks substr",
        (2, 4): "with_times",
        (2, 1000): "coalesce",
        (3, 3): "iif replace slice",
    }.items()
    for name in names.split()
}
FUNCTIONS = tuple(sorted(ARGUMENT_COUNTS))
# Other systems' functions, and what to write here.
ELSEWHERE = {
    name: instead
    for instead, names in {
        "pow(x, y)": "power",
        "ceil(x)": "ceiling",
        "ln(x) or log10(x)": "log log2",
        "length(x)": "len char_length array_length size",
        "substr(text, start, length)": "substring left right",
        "a || b": "concat",
        "group_concat(x)": "string_agg listagg",
        "stddev(x), or std(series)": "stdev stddev_samp stddev_pop variance var var_samp var_pop",
        "quantile(x, p)": "quantile_cont percentile percentile_cont",
        "correlation(a, b), of two series": "corr",
        "max(a, b)": "greatest",
        "min(a, b)": "least",
        "a parameter for the time": "now today current_date current_timestamp getdate",
        "date_trunc(unit, time) or strftime(format, time)": "date time datetime year month day "
        "hour date_part extract date_format to_char",
    }.items()
    for name in names.split()
}
WINDOW_FUNCTIONS = _words("row_number rank dense_rank lag lead ntile first_value last_value")
HAND_OFF = """ DuckDB and Polars read a result directly:
    cursor = db.execute("SELECT ...")
    duckdb.sql("SELECT ... FROM cursor")    # or polars.DataFrame(cursor)"""

TYPES = _words("INTEGER REAL TEXT BOOLEAN TIMESTAMP SERIES")
WINDOW_COLUMNS = _words("start time")
SEARCH_COLUMNS = ("distance", "query", *WINDOW_COLUMNS, "correlation")
PAIR_COLUMNS = ("distance", *WINDOW_COLUMNS, "other_id", "other_start", "correlation")
APPROX_OPTIONS = _words("leaves epsilon delta recall")
