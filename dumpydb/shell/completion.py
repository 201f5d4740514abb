"""What Tab offers: keywords, tables, columns, options, commands and file paths."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from pygments.token import Comment, Name, Number, String, Whitespace

from dumpydb.common.wording import UNSAFE
from dumpydb.engine.settings import SETTINGS
from dumpydb.errors import Error
from dumpydb.formats import FILE_OPTIONS
from dumpydb.formats.file_options import FILE_CHOICES
from dumpydb.index.options import INDEX_CHOICES, INDEX_DEFAULTS
from dumpydb.shell.command_table import COMMANDS
from dumpydb.shell.help import TOPICS
from dumpydb.shell.highlighting import DumpyLexer
from dumpydb.shell.scripts import DOT_COMMAND
from dumpydb.sql.parse.parser import may_follow
from dumpydb.sql.parse.vocabulary import (
    APPROX_OPTIONS,
    DISCOVERIES,
    FUNCTIONS,
    KEYWORDS,
    RESERVED,
    SEARCHES_WITH,
    TYPES,
)

if TYPE_CHECKING:
    from dumpydb.shell.runner import Shell

STATEMENTS = sorted({word for topic in TOPICS for word in topic.openers})
BEFORE_TABLE = {
    "FROM",
    "INTO",
    "TABLE",
    "UPDATE",
    "COPY",
    "DESCRIBE",
    "REINDEX",
    "ON",
    "EXISTS",
    "JOIN",
}
BEFORE_COLUMN = {".", "(", ",", "SET", "COLUMN", "RENAME"}
BEFORE_PATH = {"FROM", "TO", "FILE", "JOIN", "AGAINST"}
# Accepted, but not offered beside the spelling that the help uses.
OTHER_SPELLINGS = {"CENTRED", "NEIGHBOUR", "NORMALISED"}
# The others begin an expression or a clause where a column could stand.
NEEDS_QUOTES = RESERVED | {"ALL", "CAST", "EXISTS", "KNN"}
BOOLEANS = ("true", "false")
OPTION_VALUES = {
    **FILE_CHOICES,
    **INDEX_CHOICES,
    **dict.fromkeys(("append", "header", "normalize"), BOOLEANS),
    "length": ("any",),
}

# Keywords that are followed by one of a few others.
FOLLOWERS = {
    "CREATE": ("TABLE", "INDEX"),
    "LEFT": ("JOIN",),
    "DROP": ("TABLE", "INDEX", "COLUMN"),
    "EXCLUDE": ("ROW",),
    "SHOW": ("TABLES", "INDEXES"),
    "USING": ("EUCLIDEAN", "DTW", "NORMALIZED", "CENTERED", "RAW"),
    "NEAR": ("ROW", "EACH", "FILE"),
    "EACH": ("ROW",),
    "GROUP": ("BY",),
    "ORDER": ("BY",),
    "DELETE": ("FROM",),
    "BACKUP": ("TO",),
}


@dataclass
class Catalogue:
    """The names in the open database."""

    columns: dict[str, list[str]] = field(default_factory=dict)  # by table
    channels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by table
    indexes: list[str] = field(default_factory=list)
    timed: set[str] = field(default_factory=set)  # the tables that have timestamps
    of_recordings: set[str] = field(default_factory=set)  # those whose series have any length

    def tables_in(self, text: str) -> list[str]:
        """Returns the tables that `text` mentions, or else all of them."""
        tables = [
            table
            for table in self.columns
            if re.search(rf"(?<!\w){re.escape(table.upper())}(?!\w)", text.upper())
        ]
        return tables or list(self.columns)

    def channels_in(self, text: str) -> list[str]:
        """Returns the printable channel names of the tables that `tables_in` gives."""
        names = (name for table in self.tables_in(text) for name in self.channels[table])
        return [name for name in dict.fromkeys(names) if not UNSAFE.search(name)]


class ShellCompleter(Completer):
    """Completes the word before the cursor, in a dot command or a statement."""

    def __init__(self, shell: Shell) -> None:
        self._shell = shell
        self._lexer = DumpyLexer()

    def get_completions(self, document: Document, _: CompleteEvent) -> Iterator[Completion]:
        line = document.current_line_before_cursor
        if DOT_COMMAND.match(line):
            return self._in_command(line.lstrip())
        return self._in_statement(document)

    def _catalogue(self) -> Catalogue:
        """Reads the names in the database, as far as that succeeds."""
        catalogue = Catalogue()
        with suppress(Error), self._shell.session.reading() as reader:
            for table in map(reader.table, reader.table_names()):
                catalogue.columns[table.name] = table.schema.names
                series = table.schema.series_column
                catalogue.channels[table.name] = series.channels if series else ()
                catalogue.indexes += table.index_names
                catalogue.timed.update([table.name] * table.has_times)
                if series and series.holds_recordings:
                    catalogue.of_recordings.add(table.name)
        return catalogue

    def _in_command(self, line: str) -> Iterator[Completion]:
        """Yields the completions of a dot command's name or argument."""
        name, space, rest = line.partition(" ")
        if not space:
            for command in COMMANDS.values():
                yield from _offer([command.name], name, command.summary)
            return
        if name.lower() not in COMMANDS:
            return
        command = COMMANDS[name.lower()]
        quoted = re.fullmatch(r"""[^'"]*['"]([^'"]*)""", rest)
        typed = quoted[1] if quoted else rest.rpartition(" ")[2]
        if typed or "FILE" not in command.arguments:
            yield from _offer(command.choices, typed)
        if "TOPIC" in command.arguments:
            yield from _offer([*(topic.name for topic in TOPICS), *COMMANDS, *FUNCTIONS], typed)
        if "TABLE" in command.arguments:
            for table in self._catalogue().columns:
                yield from _offer([table], typed, "table", '"' * (" " in table and not quoted))
        if "FILE" in command.arguments:
            for path in _paths(typed):
                yield _completion(path, typed, '"' * (" " in path and not quoted))

    def _in_statement(self, document: Document) -> Iterator[Completion]:
        """Yields the completions of the word or quoted text that is being typed in a statement."""
        tokens = list(self._lexer.get_tokens_unprocessed(document.text_before_cursor))
        _, kind, typed = tokens[-1] if tokens else (0, Whitespace, "")
        if kind in (Comment, Number, Name.Variable):
            return
        words = [text.upper() for _, kind, text in tokens if kind not in (Whitespace, Comment)]
        if re.match(r"""[\w'"]""", typed):
            words.pop()
        else:
            typed = ""
        while ";" in words:
            words = words[words.index(";") + 1 :]
        previous = words[-1] if words else ""
        start = max((at + 1 for at, _, text in tokens if text == ";"), default=0)

        if kind is String:
            if previous in BEFORE_PATH and typed.count("'") % 2:
                for path in _paths(typed[1:].replace("''", "'")):
                    yield _completion(path.replace("'", "''"), typed[1:])
            elif _list_opener(words) in ("CHANNEL", "CHANNELS") and typed.count("'") % 2:
                channels = self._catalogue().channels_in(document.text)
                quoted = (name.replace("'", "''") for name in channels)
                yield from _offer(quoted, typed[1:], "channel")
            elif previous == "=" and typed.count("'") % 2 and _options(words[:-2]) is not None:
                yield from _offer(OPTION_VALUES.get(words[-2].lower(), ()), typed[1:], "value")
        elif not words:
            yield from _keywords(STATEMENTS, typed)
        elif previous == "ALTER":
            yield from _keywords(["TABLE" if len(words) == 1 else "COLUMN"], typed)
        elif _list_opener(words) == "CHANNELS":
            if {"KNN", *DISCOVERIES} & set(words):
                yield from _names(self._catalogue().channels_in(document.text), typed, "channel")
        elif previous in FOLLOWERS:
            yield from _keywords(FOLLOWERS[previous], typed)
        elif (options := _options(words)) is not None:
            yield from _offer(options, typed, "option")
        elif previous == "=" and len(words) > 2 and _options(words[:-2]) is not None:
            values = OPTION_VALUES.get(words[-2].lower(), ())
            yield from _offer(values, typed, "value", "'" * (values != BOOLEANS))
        else:
            before = document.text_before_cursor
            statement = before[start : len(before) - len(typed)]
            # Until its BEYOND is typed, the parser takes ANOMALIES ALL for a column and its alias.
            statement = re.sub(r"(?i)\b(SELECT\s+ANOMALIES\s+)ALL\b", r"\g<1>1", statement)
            yield from self._names_and_keywords(words, typed, document.text, may_follow(statement))

    def _names_and_keywords(
        self, words: list[str], typed: str, text: str, expected: set[str] | None
    ) -> Iterator[Completion]:
        """Yields the tables, columns, keywords and functions that may follow `words`.

        `expected` is what the grammar allows there, or None if the statement is already wrong.
        """
        catalogue, previous = self._catalogue(), words[-1]
        if words[1:2] == ["INDEX"] and words[0] in ("DROP", "DESCRIBE"):
            yield from _names(catalogue.indexes, typed, "index")
            return
        if previous in BEFORE_TABLE and not (previous == "ON" and "JOIN" in words):
            if words[0] == "CREATE" and previous == "FROM" and "SELECT" not in words:
                yield from _offer(["random_walks"], typed, "function")
            else:
                yield from _names(catalogue.columns, typed, "table")
            return
        if expected is not None and "PAST" in expected:
            yield from _keywords(["PAST"], typed)
            yield from _names(catalogue.columns, typed, "table", NEEDS_QUOTES | {"PAST"})
            return
        if words[-2:] == ["AGAINST", "("]:
            yield from _names(catalogue.columns, typed, "table")
            yield from _keywords(["SELECT"] * bool(typed), typed)
            return
        if previous == "WITHIN" and expected is not None and "CORRELATION" in expected:
            yield from _keywords(["CORRELATION"], typed)
            return
        takes_expression = expected is None or "CASE" in expected
        if takes_expression or previous in BEFORE_COLUMN:
            mentioned = words[-2] if previous == "." and len(words) > 1 else text
            tables = catalogue.tables_in(mentioned)
            columns = [name for table in tables for name in catalogue.columns[table]]
            if previous != ".":
                has_times = not catalogue.timed.isdisjoint(tables)
                has_recordings = not catalogue.of_recordings.isdisjoint(tables)
                columns += _added_columns(text.upper(), words, has_times, has_recordings)
            yield from _names(dict.fromkeys(columns), typed, "column")
        if previous == "." or (takes_expression and not typed):
            return
        defining = words[0] in ("CREATE", "ALTER") or (previous == "AS" and "CAST" in words)
        yield from _keywords(TYPES if defining and typed else (), typed)
        allowed = [word for word in KEYWORDS if expected is None or word in expected]
        allowed = [word for word in allowed if word not in OTHER_SPELLINGS and _suits(word, words)]
        allowed += ["LEFT"] * ("JOIN" in (expected or ())) + [*DISCOVERIES] * (previous == "SELECT")
        yield from _keywords(allowed, typed)
        if takes_expression:
            yield from _offer(
                (each for each in FUNCTIONS if each != "random_walks"), typed, "function"
            )


def _suits(keyword: str, words: list[str]) -> bool:
    """Returns False for a clause's keyword unless `words` name a kind of search that has it."""
    return keyword not in SEARCHES_WITH or any(kind in words for kind in SEARCHES_WITH[keyword])


def _added_columns(
    statement: str, words: list[str], has_times: bool, has_recordings: bool
) -> list[str]:
    """Returns the columns that the statement's search adds; in WHERE, only `start` and `time`."""
    said = set(re.findall(r"\w+", statement))
    finds_pairs = bool(said & set(DISCOVERIES))
    if "KNN" not in said and not finds_pairs:
        return []
    names = [] if "NEAR" in said else ["start", *["time"] * has_times]
    clause = next(
        (word for word in reversed(words) if word in ("WHERE", "SELECT", "BY", "HAVING")), ""
    )
    if clause != "WHERE":
        has_queries = said & {"EACH", "FILE"} or statement.count("SELECT") > 1
        names += ["distance", *["correlation"] * (not said & {"DTW", "RAW", "CENTERED", "CENTRED"})]
        names += ["other_id", "other_start"] if finds_pairs else ["query"] * bool(has_queries)
        if finds_pairs and ("AUTO" in said or ("LENGTH" not in said and has_recordings)):
            names += ["length", "compared", "score"]
    return names


def _options(words: list[str]) -> Iterable[str] | None:
    """The options that could come next, if an option's name is what comes next."""
    if words == ["SET"]:
        return SETTINGS
    clause = _list_opener(words)
    if clause == "WITH":
        return INDEX_DEFAULTS if words[:2] == ["CREATE", "INDEX"] else FILE_OPTIONS
    return APPROX_OPTIONS if clause == "APPROX" else None


def _list_opener(words: list[str]) -> str | None:
    """The word before the open parenthesis, if an item of its list is what comes next."""
    if not words or words[-1] not in ("(", ",") or "(" not in words:
        return None
    opening = len(words) - 1 - words[::-1].index("(")
    return None if ")" in words[opening:] else words[opening - 1]


def _completion(text: str, typed: str, quote: str = "", kind: str = "") -> Completion:
    """Returns the completion that replaces `typed` by `text`, between any `quote` marks."""
    return Completion(quote + text + quote, -len(typed), display=text, display_meta=kind)


def _offer(
    candidates: Iterable[str], typed: str, kind: str = "", quote: str = ""
) -> Iterator[Completion]:
    """Yields a completion for each candidate that begins with `typed`, in any case."""
    for candidate in candidates:
        if candidate.lower().startswith(typed.lower()):
            yield _completion(candidate, typed, quote, kind)


def _keywords(keywords: Iterable[str], typed: str) -> Iterator[Completion]:
    """Yields the keywords that begin with `typed`, in lower case if `typed` is."""
    return _offer(map(str.lower, keywords) if typed.islower() else keywords, typed, "keyword")


def _names(
    names: Iterable[str], typed: str, kind: str, needs_quotes: frozenset[str] = NEEDS_QUOTES
) -> Iterator[Completion]:
    """Yields the names that begin with `typed`, in double quotes where they need them."""
    for name in names:
        if name.lower().startswith(typed.lower().removeprefix('"')):
            plain = name.isidentifier() and name.upper() not in needs_quotes
            quote = "" if plain and not typed.startswith('"') else '"'
            yield _completion(name.replace('"', '""'), typed, quote, kind)


def _paths(typed: str) -> list[str]:
    """The paths that begin with `typed`; a directory's ends in a slash."""
    folder, start = os.path.split(typed)
    try:
        with os.scandir(os.path.expanduser(folder) or ".") as entries:
            return sorted(
                os.path.join(folder, entry.name) + os.sep * entry.is_dir()
                for entry in entries
                if entry.name.startswith(start)
                and (start or not entry.name.startswith("."))
                and not UNSAFE.search(entry.name)
            )
    except (OSError, ValueError):
        return []
