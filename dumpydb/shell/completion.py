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

from dumpydb.errors import Error
from dumpydb.formats import FILE_OPTIONS
from dumpydb.index.options import INDEX_DEFAULTS
from dumpydb.settings import SETTINGS
from dumpydb.shell.command_table import COMMANDS
from dumpydb.shell.help import TOPICS
from dumpydb.shell.highlighting import DumpyLexer
from dumpydb.shell.scripts import DOT_COMMAND
from dumpydb.sql.parse.vocabulary import (
    APPROX_OPTIONS,
    DISCOVERIES,
    FUNCTIONS,
    KEYWORDS,
    PAIR_COLUMNS,
    RESERVED,
    SEARCH_COLUMNS,
    TYPES,
)
from dumpydb.wording import UNSAFE

if TYPE_CHECKING:
    from dumpydb.shell.runner import Shell

STATEMENTS = sorted({word for topic in TOPICS for word in topic.openers})
BEFORE_TABLE = {"FROM", "INTO", "TABLE", "UPDATE", "COPY", "DESCRIBE", "REINDEX", "ON", "EXISTS"}
BEFORE_PATH = {"FROM", "TO", "FILE"}

# Keywords that are followed by one of a few others.
FOLLOWERS = {
    "CREATE": ("TABLE", "INDEX"),
    "DROP": ("TABLE", "INDEX", "COLUMN"),
    "EXCLUDE": ("ROW",),
    "SHOW": ("TABLES", "INDEXES"),
    "USING": ("EUCLIDEAN", "DTW"),
    "NEAR": ("ROW", "EACH", "FILE"),
    "EACH": ("ROW",),
    "GROUP": ("BY",),
    "ORDER": ("BY",),
    "DELETE": ("FROM",),
    "BACKUP": ("TO",),
}


@dataclass
class Catalogue:
    columns: dict[str, list[str]] = field(default_factory=dict)  # by table
    channels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by table
    indexes: list[str] = field(default_factory=list)

    def tables_in(self, text: str) -> list[str]:
        """Those that it mentions, or else all."""
        tables = [
            table
            for table in self.columns
            if re.search(rf"(?<!\w){re.escape(table.upper())}(?!\w)", text.upper())
        ]
        return tables or list(self.columns)

    def channels_in(self, text: str) -> list[str]:
        names = (name for table in self.tables_in(text) for name in self.channels[table])
        return [name for name in dict.fromkeys(names) if not UNSAFE.search(name)]


class ShellCompleter(Completer):
    def __init__(self, shell: Shell) -> None:
        self._shell = shell
        self._lexer = DumpyLexer()

    def get_completions(self, document: Document, _: CompleteEvent) -> Iterator[Completion]:
        line = document.current_line_before_cursor
        if DOT_COMMAND.match(line):
            return self._in_command(line.lstrip())
        return self._in_statement(document)

    def _catalogue(self) -> Catalogue:
        catalogue = Catalogue()
        with suppress(Error), self._shell.session.reading() as reader:
            for table in map(reader.table, reader.table_names()):
                catalogue.columns[table.name] = table.schema.names
                catalogue.channels[table.name] = table.schema.series.channels
                catalogue.indexes += table.index_names
        return catalogue

    def _in_command(self, line: str) -> Iterator[Completion]:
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
            yield from _offer([*(topic.name for topic in TOPICS), *COMMANDS], typed)
        if "TABLE" in command.arguments:
            for table in self._catalogue().columns:
                yield from _offer([table], typed, "table", '"' * (" " in table and not quoted))
        if "FILE" in command.arguments:
            for path in _paths(typed):
                yield _completion(path, typed, '"' * (" " in path and not quoted))

    def _in_statement(self, document: Document) -> Iterator[Completion]:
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

        if kind is String:
            if previous in BEFORE_PATH and typed.count("'") % 2:
                for path in _paths(typed[1:].replace("''", "'")):
                    yield _completion(path.replace("'", "''"), typed[1:])
            elif _list_opener(words) in ("CHANNEL", "CHANNELS") and typed.count("'") % 2:
                channels = self._catalogue().channels_in(document.text)
                quoted = (name.replace("'", "''") for name in channels)
                yield from _offer(quoted, typed[1:], "channel")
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
        else:
            yield from self._names(words, typed, document.text)

    def _names(self, words: list[str], typed: str, text: str) -> Iterator[Completion]:
        catalogue, previous = self._catalogue(), words[-1]
        if words[1:2] == ["INDEX"] and words[0] in ("DROP", "DESCRIBE"):
            yield from _names(catalogue.indexes, typed, "index")
            return
        if previous in BEFORE_TABLE:
            if words[0] == "CREATE" and previous == "FROM":
                yield from _offer(["random_walks"], typed, "function")
            else:
                yield from _names(catalogue.columns, typed, "table")
            return
        mentioned = words[-2] if previous == "." and len(words) > 1 else text
        columns = [
            name for table in catalogue.tables_in(mentioned) for name in catalogue.columns[table]
        ]
        if "KNN" in words and previous != ".":
            columns += SEARCH_COLUMNS
        elif set(DISCOVERIES) & set(words) and previous != ".":
            columns += PAIR_COLUMNS
        yield from _names(dict.fromkeys(columns), typed, "column")
        if typed and previous != ".":
            defining = words[0] in ("CREATE", "ALTER") or previous == "AS"
            yield from _keywords([*TYPES, *KEYWORDS] if defining else KEYWORDS, typed)
            yield from _keywords(DISCOVERIES if previous == "SELECT" else (), typed)
            yield from _offer(FUNCTIONS, typed, "function")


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
    return Completion(quote + text + quote, -len(typed), display=text, display_meta=kind)


def _offer(
    candidates: Iterable[str], typed: str, kind: str = "", quote: str = ""
) -> Iterator[Completion]:
    for candidate in candidates:
        if candidate.lower().startswith(typed.lower()):
            yield _completion(candidate, typed, quote, kind)


def _keywords(keywords: Iterable[str], typed: str) -> Iterator[Completion]:
    return _offer(map(str.lower, keywords) if typed.islower() else keywords, typed, "keyword")


def _names(names: Iterable[str], typed: str, kind: str) -> Iterator[Completion]:
    for name in names:
        if name.lower().startswith(typed.lower().removeprefix('"')):
            plain = name.isidentifier() and name.upper() not in RESERVED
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
