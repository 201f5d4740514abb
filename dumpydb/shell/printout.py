"""A statement's rows on their way to being printed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeAlias

from dumpydb.api import internal

if TYPE_CHECKING:
    from dumpydb.api.cursor import Cursor

Row: TypeAlias = Sequence[Any]

CHUNK_ROWS = 1000


@dataclass(frozen=True)
class Heading:
    """The name, type and channels of a column to be printed."""

    name: str
    type: str  # "INTEGER", "SERIES" and so on
    channels: tuple[str, ...] = ()

    @property
    def is_number(self) -> bool:
        return self.type in ("INTEGER", "REAL")


@dataclass(frozen=True)
class Printout:
    """A result to be printed: its columns' headings, and its rows in chunks."""

    fields: Sequence[Heading]
    chunks: Iterable[Sequence[Row]]  # at least one, which is empty if there are no rows

    @classmethod
    def of(cls, cursor: Cursor) -> Printout | None:
        """Returns the cursor's result, or None if its statement gives no rows.

        The first chunk is fetched at once, and the others as they are printed.
        """
        if cursor.description is None:
            return None
        columns = zip(cursor.description, internal.channels_of(cursor), strict=True)
        fields = [Heading(column[0], str(column[1]), channels) for column, channels in columns]
        first = cursor.fetchmany(CHUNK_ROWS)
        return cls(fields, chain([first], iter(lambda: cursor.fetchmany(CHUNK_ROWS), [])))

    @property
    def rows(self) -> Iterator[Row]:
        """The rows of all the chunks, one at a time."""
        return chain.from_iterable(self.chunks)
