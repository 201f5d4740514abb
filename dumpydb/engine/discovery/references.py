"""What windows are compared with: each other, their past, or a reference that AGAINST names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from dumpydb.common.model import Array, Ragged
from dumpydb.engine.table_view import RowFilter, TableView
from dumpydb.errors import DataError
from dumpydb.kernels.entries import Spans
from dumpydb.storage.tables.series import records_of


class Selection(NamedTuple):
    """The windows of a table that pass a filter, or all of them."""

    table: TableView
    row_filter: RowFilter | None = None

    def rows(self) -> Array:
        """Returns the rows that hold such windows, in the order of insertion."""
        return self.table.passing_rows(self.row_filter)

    def spans(self, length: int) -> Spans:
        """Returns the windows of this length, whether or not they can be compared."""
        return self.table.passing_windows(self.row_filter, length)

    def longest_row(self) -> int:
        """Returns the number of steps in the table's longest row, whatever the filter."""
        return int(records_of(self.table).lengths_of(self.table.rows()).max(initial=0))


@dataclass(frozen=True)
class EachOther:
    """No AGAINST: the windows that are judged are each other's partners."""


@dataclass(frozen=True)
class Past:
    """AGAINST PAST: the earlier windows of the same row or, for whole rows, the lower ids."""


Reference: TypeAlias = EachOther | Past | Selection


def id_of_a_copy(judged: Selection, reference: Selection, length: int) -> int | None:
    """Returns the id of a row that two tables both hold, if some of its windows are on both sides.

    Such windows match their own copies. Only the lowest id that the two sides share is looked at.
    """
    sides = [(each.table, each.spans(length)) for each in (judged, reference)]
    own_ids, other_ids = (table.ids(spans.rows) for table, spans in sides)
    shared = np.intersect1d(own_ids, other_ids)
    if not len(shared):
        return None
    own, other = (
        spans.take(np.flatnonzero(table.ids(spans.rows) == shared[0])) for table, spans in sides
    )
    # A row's spans are in order, so only the first of the others that ends later can overlap one.
    following = np.append(other.starts, own.ends[-1])[other.ends.searchsorted(own.starts, "right")]
    if not (following < own.ends).any():
        return None
    first, second = (
        Ragged.view(side.table.series(spans.rows[:1]).read()).values
        for side, spans in ((judged, own), (reference, other))
    )
    return int(shared[0]) if np.array_equal(first, second, equal_nan=True) else None


def matching_channels(
    table: TableView, searched: list[int], are_all: bool, reference: TableView
) -> list[int]:
    """Returns the reference's channel for each searched channel of `table`, matched by name.

    Unless some channels were chosen (`are_all` is false), the reference may have no others. A
    single channel also matches a series without channels.
    """
    column, other = table.schema.series, reference.schema.series
    if len(searched) == other.width == 1 and not (column.channels and other.channels):
        return [0]
    names = [column.channels[each] for each in searched] if column.channels else []
    places = {name.lower(): place for place, name in enumerate(other.channels)}
    matched = [places[name.lower()] for name in names if name.lower() in places]
    if names and len(matched) == len(names) and not (are_all and other.width > len(names)):
        return matched
    advice = " Choose the shared ones with CHANNELS (channels= in Python)." if matched else ""
    raise DataError(
        f"The reference {reference.name} has {_listed(other.channels)}, but table {table.name} "
        f"is compared on {_listed(tuple(names))}.{advice}"
    )


def _listed(channels: tuple[str, ...]) -> str:
    """Returns the names of channels as words for a message."""
    if not channels:
        return "one unnamed channel"
    names = ", ".join(channels[:20]) + (", ..." if len(channels) > 20 else "")
    return f"the channels {names}" if len(channels) > 1 else f"the channel {names}"
