"""The pages of `.help`. The tests run every example, in this order."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

from dumpydb.errors import ProgrammingError, suggestion
from dumpydb.formats import FILE_OPTIONS
from dumpydb.index.options import INDEX_DEFAULTS
from dumpydb.shell.command_table import COMMANDS, find_command
from dumpydb.shell.function_help import FUNCTION_HELP
from dumpydb.shell.terminal import BOLD, CYAN, Screen
from dumpydb.sql.parse.vocabulary import FUNCTIONS, TYPES

PAGE_WIDTH = 79
USAGE_WIDTH = 26


@dataclass(frozen=True)
class Topic:
    """One page of `.help`, which its name or any of its aliases opens."""

    name: str
    summary: str
    syntax: str
    notes: str
    examples: str
    aliases: tuple[str, ...] = ()

    @property
    def openers(self) -> list[str]:
        """The keywords that its statements start with."""
        return [line.split()[0] for line in _lines(self.syntax) if not line.startswith(" ")]


TOPICS = (
    Topic(
        "create table",
        "Make a table, empty or from a file",
        """
        CREATE TABLE [IF NOT EXISTS] name (column TYPE [NOT NULL], ...)
        CREATE [OR REPLACE] TABLE name AS SELECT ...
        CREATE TABLE name FROM 'file' [WITH (option = value, ...)]
        CREATE TABLE name FROM random_walks(count, length, seed = n)
        """,
        f"""
        A table has an id, any scalar columns and at most one series column. SERIES(n) holds
        series of length n, and SERIES holds recordings of any length. They are compared by shape
        unless RAW follows the type. CHANNELS (x, y, z) or CHANNELS 3 after it gives each step
        several samples. The types are {", ".join(TYPES)}.

        A file's format and layout are detected. The options are {", ".join(FILE_OPTIONS)}.
        """,
        """
        CREATE TABLE beats (patient TEXT, signal SERIES(4));
        CREATE TABLE walks FROM random_walks(1000, 256, seed = 7);
        """,
        ("create", "table", "load", "import", "files", "types", "series"),
    ),
    Topic(
        "insert",
        "Add rows",
        """
        INSERT [OR REPLACE] INTO table [(column, ...)] VALUES (value, ...), ...
        INSERT [OR REPLACE] INTO table [(column, ...)] SELECT ...
        """,
        """
        A series is written as [1, 2, 3], or as [[1, 2], [3, 4]] with channels. In a recording, NULL
        is a gap. A row without an id is given the next one.
        """,
        "INSERT INTO beats (patient, signal) VALUES ('p7', [0.1, 0.4, 0.9, 0.2]);",
    ),
    Topic(
        "copy",
        "Load a file into a table, or write rows to a file",
        """
        COPY table FROM 'file' [WITH (option = value, ...)]
        COPY table TO 'file'
        COPY (SELECT ...) TO 'file'
        """,
        """
        FROM also takes a pattern such as 'more/*.csv', or '-' for standard input, and the options
        of CREATE TABLE; with append = true it continues the rows that are there. TO writes .csv,
        .json, .parquet or .npy; with layout = 'long', a line for each step, with its timestamp.
        """,
        """
        COPY (SELECT series FROM walks LIMIT 3) TO 'queries.npy';
        COPY walks FROM 'queries.npy';
        """,
        ("export",),
    ),
    Topic(
        "create index",
        "Make searches fast",
        """
        CREATE INDEX [IF NOT EXISTS] [name] ON table [WITH (option = value, ...)]
        REINDEX table
        """,
        f"""
        An index never changes an exact answer, and keeps up with inserts and deletes. REINDEX
        builds it afresh. For MATCHING, set pattern_length to the length of your patterns. The
        options are {", ".join(INDEX_DEFAULTS)}.
        """,
        "CREATE INDEX ON walks WITH (leaf_size = 100);",
        ("index",),
    ),
    Topic(
        "knn",
        "Find the series nearest to a query",
        """
        SELECT KNN k|ALL [column, ...] FROM table | 'file' | (SELECT ...)
            NEAR [1, 2, ...] | ROW id | FILE 'file' | (SELECT ...) | :parameter
            [USING [EUCLIDEAN | DTW[(radius | p%)]] [NORMALIZED | CENTERED | RAW]]
            [CHANNELS (name, ...)] [WHERE condition]
            [WITHIN distance | WITHIN CORRELATION c]
            [APPROX [(leaves = n | recall = r | epsilon = e [, delta = d])]]
        """,
        """
        Answers are exact unless you ask for APPROX, and come nearest first. WHERE applies before
        the nearest k are taken. ALL needs WITHIN. Several queries add a query column, and
        correlation may be selected beside distance. Afterwards, .plot draws the answer.

        Any search may read a file, a subquery or a WITH name in place of a table. For USING, see
        .help compare.
        """,
        """
        SELECT KNN 5 id, distance, series FROM walks NEAR ROW 42;
        SELECT KNN 5 FROM walks NEAR ROW 42 USING DTW(10%) WHERE id <> 42;
        SELECT KNN ALL FROM walks NEAR ROW 42 WITHIN 6.5;
        SELECT KNN ALL id, correlation FROM walks NEAR ROW 42 WITHIN CORRELATION 0.9;
        SELECT KNN 3 FROM (SELECT id, diff(series) FROM walks) NEAR ROW 42;
        SELECT KNN 3 FROM walks NEAR FILE 'queries.npy' APPROX (recall = 0.9);
        """,
        ("select knn", "near", "search", "dtw", "within", "correlation", "approx"),
    ),
    Topic(
        "matching",
        "Find a pattern inside long recordings",
        """
        SELECT KNN k|ALL [column, ...] FROM table MATCHING pattern
            [EXCLUDE samples | p% | 'duration' | ROW] [WHERE condition]
            [USING ...] [CHANNELS ...] [WITHIN ...] [APPROX ...]
        """,
        """
        Every window of the pattern's length is searched, and start is its position in the row.
        A window that starts within the EXCLUDE span (50% by default) of a nearer match is dropped;
        EXCLUDE ROW keeps each row's best. WHERE may use the window's start and time. The pattern
        takes the forms of a NEAR query.
        """,
        """
        SELECT KNN 3 id, start, distance FROM walks
            MATCHING (SELECT slice(series, 100, 32) FROM walks WHERE id = 0);
        SELECT KNN 3 id, start, series[start + 40] AS later FROM walks
            MATCHING (SELECT tail(series, 32) FROM walks WHERE id = 0)
            WHERE start + 40 < length(series) EXCLUDE ROW;
        """,
        ("match", "exclude"),
    ),
    Topic(
        "compare",
        "Choose whether shape, amplitude or level counts",
        "SELECT ... USING [EUCLIDEAN | DTW[(radius | p%)]] [NORMALIZED | CENTERED | RAW]",
        """
        NORMALIZED compares shapes alone, which suits heartbeats and gestures; but it magnifies a
        quiet stretch's noise, which then looks unlike anything. CENTERED takes away each window's
        mean and keeps its amplitude, which suits a sensor that drifts. RAW compares the values,
        which suits a temperature or a load.

        The default is the column's: NORMALIZED, unless it is RAW. An index serves only that one.
        """,
        """
        SELECT KNN 3 FROM walks NEAR ROW 42 USING DTW(5%) CENTERED;
        SELECT ANOMALIES 3 FROM walks LENGTH 64 USING RAW WHERE id < 10;
        """,
        ("using", "normalized", "normalised", "centered", "centred", "raw"),
    ),
    Topic(
        "anomalies",
        "Find what is unusual, or what repeats",
        """
        SELECT ANOMALIES k | MOTIFS k [column, ...] FROM table
            [LENGTH samples | 'duration' | AUTO] [EXCLUDE ...] [WHERE condition]
            [USING ...] [CHANNELS ...] [AGAINST ...] [BEYOND r] [NEIGHBOR n]
        SELECT KNN k [column, ...] FROM table NEAR EACH ROW ...
        """,
        """
        ANOMALIES gives the windows that are furthest from their nearest neighbours, and MOTIFS the
        closest pairs; other_id and other_start say where the other is. profile(s, n) gives every
        window's distance, and NEAR EACH ROW every row's neighbours. Afterwards, .plot draws the
        first of them, and .plot 1 the next. To judge new data by old, see .help against.

        LENGTH AUTO tries several lengths and, unless USING fixes one, several comparisons. It adds
        the columns length, compared and score. Without LENGTH, recordings are searched that way,
        and the rows of a SERIES(n) column are compared whole.
        """,
        """
        SELECT ANOMALIES 3 FROM walks LENGTH 64 WHERE id < 20;
        SELECT ANOMALIES 1 FROM walks LENGTH AUTO WHERE id = 0;
        SELECT MOTIFS 3 id, other_id, distance FROM walks;
        SELECT profile(series, 32) FROM walks WHERE id = 0;
        SELECT KNN 2 FROM walks NEAR EACH ROW LIMIT 4;
        """,
        ("motifs", "motif", "anomaly", "each", "auto", "period"),
    ),
    Topic(
        "against",
        "Judge new data against the past, or against healthy data",
        """
        SELECT ANOMALIES k|ALL [column, ...] FROM table [LENGTH ...] [WHERE ...]
            [AGAINST PAST | reference | (reference WHERE condition)]
            [BEYOND distance] [NEIGHBOR n]
        SELECT MOTIFS k [column, ...] FROM table [LENGTH ...] AGAINST reference
        """,
        """
        WHERE chooses the windows that are judged, and the reference supplies their neighbours, to
        which other_id and other_start belong. It is a table, a file, a subquery or a WITH name.
        PAST is the windows of the same row that start at least the EXCLUDE span earlier; a table of
        that name is written "past". MOTIFS pairs a window of each side.

        BEYOND keeps only anomalies that are further than that from their neighbour, and is quicker;
        ALL needs it. NEIGHBOR n judges by the n-th match, so that something which happens n times
        still stands out. profile(a, n, b) gives the distance from every window of a to b.
        """,
        """
        SELECT ANOMALIES 2 FROM walks LENGTH 32 WHERE id = 0 AND start >= 128
            AGAINST PAST;
        SELECT ANOMALIES ALL FROM walks LENGTH 32 WHERE id = 42
            AGAINST (walks WHERE id < 10) BEYOND 3;
        SELECT ANOMALIES 3 FROM walks LENGTH 32 WHERE id < 10 NEIGHBOR 2;
        """,
        ("past", "beyond", "neighbor", "neighbour", "reference"),
    ),
    Topic(
        "channels",
        "Keep several signals in one series",
        """
        CREATE TABLE name (column SERIES[(n)] CHANNELS (name, ...) | CHANNELS n)
        SELECT KNN k FROM table NEAR query CHANNELS (name | position, ...)
        """,
        """
        A series with channels is written [[...], [...]], a list for each channel. A search compares
        all of them, or those that it lists. channel(s, 'x') picks one. To load several columns of
        a file as channels, give the option channels = 'x,y' or 'all'.
        """,
        """
        CREATE TABLE moves (series SERIES(3) CHANNELS (x, y));
        INSERT INTO moves VALUES ([[0, 1, 2], [5, 3, 4]]), ([[2, 1, 0], [6, 2, 4]]);
        SELECT KNN 2 FROM moves NEAR ROW 0 CHANNELS (y);
        SELECT series, channel(series, 'x') FROM moves;
        """,
        ("channel",),
    ),
    Topic(
        "recordings",
        "Work with timestamps and gaps, and append",
        """
        UPDATE table SET series = series || [value, ...] [WHERE condition]
        COPY table FROM 'file' WITH (append = true)
        """,
        """
        An append costs what it adds. NULL in a series is a gap, which no search matches.

        Timestamps go with a series. time_at(s, i) reads one, slice(s, from, to) cuts by them, and
        with_times(s, first, step) writes them, as an append to a recording that has them must.

        A load takes every = '5 minutes' for a regular grid, zone = 'Europe/Berlin' for local times,
        and rate = 256 for samples without any. In an append, overlap = 'skip' leaves out the steps
        that are already stored, and overlap = 'replace' stores the new ones in their place.
        """,
        """
        CREATE TABLE meter (series SERIES);
        INSERT INTO meter VALUES (with_times([3, NULL, 4], '2024-03-01', '1 day'));
        UPDATE meter SET series = series || with_times([6, 5], '2024-03-04', '1 day');
        SELECT time_at(series, 4), slice(series, '2024-03-03', '2024-03-05') FROM meter;
        """,
        ("append", "time", "timestamps", "gaps"),
    ),
    Topic(
        "select",
        "Read, filter and summarise rows",
        """
        SELECT [DISTINCT] expression [AS name], ... FROM table | (SELECT ...)
            [WHERE condition] [GROUP BY ...] [HAVING condition]
            [ORDER BY expression [DESC], ...] [LIMIT n [OFFSET m]]
        """,
        f"""
        To search, see .help knn. s[i] is a series' sample at position i, from 0. .help and a
        function's name explains it: {", ".join(FUNCTIONS)}.
        """,
        """
        SELECT id, mean(series), series FROM walks ORDER BY std(series) DESC LIMIT 5;
        SELECT patient, count(*) FROM beats GROUP BY patient;
        """,
        ("where", "functions"),
    ),
    Topic(
        "join",
        "Combine tables and queries",
        """
        SELECT ... FROM table | 'file' [LEFT] JOIN other ON a = b | USING (column)
        WITH name AS (SELECT ...), ... SELECT ...
        SELECT ... UNION [ALL] SELECT ...
        """,
        """
        To join a search's result, name it with WITH. A table needs no series column; to load a file
        as one without, give layout = 'table'.
        """,
        """
        CREATE TABLE notes (walk INTEGER, note TEXT);
        INSERT INTO notes VALUES (42, 'the query');
        WITH hits AS (SELECT KNN 3 FROM walks NEAR ROW 42)
            SELECT hits.*, note FROM hits LEFT JOIN notes ON walk = hits.id;
        """,
        ("union", "left"),
    ),
    Topic(
        "update",
        "Change rows",
        "UPDATE table SET column = expression, ... [WHERE condition]",
        "Without WHERE, every row is changed. To append to a series, see .help recordings.",
        "UPDATE beats SET patient = 'p8' WHERE id = 0;",
    ),
    Topic(
        "delete",
        "Remove rows",
        "DELETE FROM table [WHERE condition]",
        "Without WHERE, every row is removed. The ids are not handed out again.",
        "DELETE FROM beats WHERE patient = 'p8';",
    ),
    Topic(
        "alter",
        "Add, remove or rename a column; rename a table; free the series' length",
        """
        ALTER TABLE table ADD COLUMN name TYPE
        ALTER TABLE table DROP COLUMN name
        ALTER TABLE table RENAME [COLUMN name] TO new_name
        ALTER TABLE table ALTER COLUMN name TYPE SERIES
        """,
        """
        A new column is NULL in the rows that are already there. TYPE SERIES makes recordings of
        SERIES(n), so that they can grow, and drops an index on whole series.
        """,
        "ALTER TABLE beats ADD COLUMN note TEXT;",
    ),
    Topic(
        "show",
        "List and describe tables and indexes",
        """
        SHOW TABLES | INDEXES
        DESCRIBE table | INDEX name
        """,
        "DESCRIBE lists a table's columns, or the shape of an index.",
        """
        DESCRIBE walks;
        DESCRIBE INDEX walks_index;
        """,
    ),
    Topic(
        "explain",
        "See how a query is answered",
        "EXPLAIN [ANALYZE] SELECT ...",
        "With ANALYZE the query runs, and its work is counted.",
        "EXPLAIN ANALYZE SELECT KNN 5 FROM walks NEAR ROW 42;",
    ),
    Topic(
        "drop",
        "Remove a table or an index",
        "DROP TABLE|INDEX [IF EXISTS] name",
        "A table's indexes go with it.",
        "DROP INDEX walks_index;",
    ),
    Topic(
        "begin",
        "Group statements into a transaction",
        """
        BEGIN [IMMEDIATE]
        COMMIT
        ROLLBACK
        """,
        """
        Outside a transaction each statement commits by itself. Inside one the prompt shows a star.
        A failed statement changes nothing and leaves the transaction usable. IMMEDIATE takes the
        write lock at once, so that no other writer can come between a read and a write.
        """,
        "BEGIN; DELETE FROM walks; ROLLBACK;",
        ("transaction",),
    ),
    Topic(
        "set",
        "Limit threads, memory and time",
        "SET threads = n | memory_limit = 'size' | time_limit = 'duration'",
        "A setting lasts until the database is closed. A statement that takes longer than "
        "time_limit, such as '2 s', is stopped and changes nothing; 0 is no limit.",
        "SET memory_limit = '4GB';",
    ),
    Topic(
        "check",
        "Verify, compact or back up the database",
        """
        CHECK
        VACUUM
        BACKUP TO 'directory'
        """,
        """
        CHECK answers ok, or lists the damage it finds. VACUUM frees the space of deleted rows.
        BACKUP writes a consistent copy.
        """,
        "CHECK; VACUUM; BACKUP TO 'copy.dumpy';",
    ),
)


def help_page(subject: str, screen: Screen) -> Iterator[str]:
    """Returns the lines of help on a topic, a function or a command; without one, the overview."""
    if not subject:
        return _overview(screen)
    if not subject.startswith("."):
        topic, function = _find_topic(subject.lower()), subject.lower().removesuffix("()")
        if function in FUNCTION_HELP and f".{function}" not in COMMANDS:
            usage, summary = FUNCTION_HELP[function]
            more = [f"  See also .help {topic.name}."] if topic else []
            return iter([screen.styled(usage, BOLD), *_paragraph(f"{summary}.", screen), *more])
        if topic is not None:
            return _topic_page(topic, screen)
        if f".{subject.lower()}" not in COMMANDS:
            known = [*(topic.name for topic in TOPICS), *COMMANDS, *FUNCTIONS]
            hint = suggestion(subject, known) or " Type .help for the list."
            raise ProgrammingError(f"There is no help on {subject}.{hint}")
    command = find_command("." + subject.removeprefix("."))
    page = [screen.styled(command.usage, BOLD), f"  {command.summary}."]
    if function_page := FUNCTION_HELP.get(subject.lower()):
        page += [screen.styled(function_page[0], BOLD), f"  {function_page[1]}."]
    return iter(page)


def _find_topic(subject: str) -> Topic | None:
    """Returns the topic with this name, alias or opening keyword, or else with its first word."""
    for wanted in (subject, subject.partition(" ")[0]):
        named = [topic for topic in TOPICS if wanted in (topic.name, *topic.aliases)]
        opened = [topic for topic in TOPICS if wanted.upper() in topic.openers]
        if named or opened:
            return (named or opened)[0]
    return None


def _overview(screen: Screen) -> Iterator[str]:
    """Yields the lines that list every command and topic."""

    def entry(usage: str, summary: str) -> Iterator[str]:
        """Yields a command's line, or two if its usage is too wide for the column."""
        if len(usage) >= USAGE_WIDTH:
            yield f"  {screen.styled(usage, CYAN)}"
            usage = ""
        yield f"  {screen.styled(usage.ljust(USAGE_WIDTH), CYAN)}{summary}"

    yield screen.styled("Commands", BOLD)
    for command in COMMANDS.values():
        yield from entry(command.usage, command.summary)
    yield ""
    yield screen.styled("Statements", BOLD)
    pages = ", ".join(topic.name.replace(" ", "\xa0") for topic in TOPICS)
    for line in _paragraph(f"Type .help and a statement's name, or one of: {pages}.", screen):
        yield line.replace("\xa0", " ")


def _topic_page(topic: Topic, screen: Screen) -> Iterator[str]:
    """Yields the lines of a topic's summary, syntax, notes and examples."""
    yield screen.styled(topic.summary, BOLD)
    yield from (f"  {line}" for line in _lines(topic.syntax))
    for paragraph in topic.notes.split("\n\n"):
        yield ""
        yield from _paragraph(paragraph, screen)
    yield ""
    yield screen.styled("Examples", BOLD)
    yield from (f"  {screen.styled(line, CYAN)}" for line in _lines(topic.examples))


def _lines(block: str) -> list[str]:
    """Returns the lines of a block of text, without their common indentation."""
    return textwrap.dedent(block).strip().splitlines()


def _paragraph(text: str, screen: Screen) -> list[str]:
    """Returns `text` as indented lines, wrapped to fit the screen."""
    width = min(screen.size.columns, PAGE_WIDTH) if screen.size else PAGE_WIDTH
    text = " ".join(map(str.strip, _lines(text)))
    return textwrap.wrap(text, max(width, 20), initial_indent="  ", subsequent_indent="  ")
