"""The work behind `Table.anomalies`, `Table.motifs` and `Table.profile`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dumpydb.api import recordings
from dumpydb.api.handle import Handle
from dumpydb.api.pairs import Pairs, ScoredPairs
from dumpydb.common.arguments import shown
from dumpydb.common.model import Array, Ragged
from dumpydb.engine.discovery.asking import Source, question_for
from dumpydb.engine.discovery.automatic import AutomaticQuestion
from dumpydb.engine.discovery.questions import Kind
from dumpydb.engine.discovery.references import EachOther, Past
from dumpydb.engine.discovery.row_profiles import row_profile
from dumpydb.engine.reader import Reader
from dumpydb.engine.search.request import Request
from dumpydb.engine.table_view import TableView
from dumpydb.errors import DataError, ProgrammingError
from dumpydb.queries.reading import queries_for


class Filtered(NamedTuple):
    """A table of some connection, with a condition and its parameters as the user gave them."""

    handle: Handle
    name: str
    where: str | None
    params: Any

    def source(self, reader: Reader, table: TableView) -> Source:
        """Returns the table with this filter, for the engine."""
        return Source(
            table, lambda size: self.handle.row_filter(reader, table, self.where, self.params, size)
        )


def reference_of(against: object) -> EachOther | Past | None:
    """Returns what `against` means if it is None or "past", and otherwise None."""
    if against is None:
        return EachOther()
    return Past() if isinstance(against, str) and against.strip().lower() == "past" else None


def discover(
    kind: Kind,
    request: Request,
    judged: Filtered,
    against: EachOther | Past | Filtered,
    **arguments: Any,
) -> Pairs:
    """Finds anomalies or motifs. `arguments` are the keywords of `question_for`."""
    with judged.handle.session.reading() as reader:
        table = reader.table(judged.name)
        with _opened(against, judged, reader, table) as reference:
            source = judged.source(reader, table)
            question = question_for(kind, request, source, reference, **arguments)
            if isinstance(question, AutomaticQuestion):
                found, scores = question.answer()
            else:
                found = question.answer()
            ids, other_ids = table.ids(found.rows), question.partners.table.ids(found.other_rows)
    columns = ids, found.starts, found.distances, other_ids, found.other_starts
    if not isinstance(question, AutomaticQuestion):
        return Pairs(*columns)
    pairs = ScoredPairs(*columns)
    pairs.lengths, pairs.compared, pairs.scores = found.lengths, found.compared, scores
    return pairs


@contextlib.contextmanager
def _opened(
    against: EachOther | Past | Filtered, judged: Filtered, reader: Reader, table: TableView
) -> Iterator[EachOther | Past | Source]:
    """Opens a reference: in `reader`'s snapshot if it can, and otherwise by its own connection.

    The judged table is recognised through any connection, so that no window matches itself.
    """
    if not isinstance(against, Filtered):
        yield against
        return
    own, other = judged.handle.session, against.handle.session
    is_same_database = other is own or (own.path is not None and own.path == other.path)
    if is_same_database and against.name.lower() == table.name.lower():
        yield against._replace(handle=judged.handle).source(reader, table)
    elif other is own:
        yield against.source(reader, reader.table(against.name))
    else:
        with other.reading() as other_reader:
            yield against.source(other_reader, other_reader.table(against.name))


def profile(
    handle: Handle, name: str, ids: Array, request: Request, length: object, against: object
) -> tuple[Array, Array]:
    """Returns the matrix profile of the row whose id is the one in `ids`."""
    with handle.session.reading() as reader:
        table = reader.table(name)
        row, reference = recordings.rows_with_ids(table, ids), reference_of(against)
        joined = _one_series(against, table, request) if reference is None else reference
        return row_profile(table, row, request, length, joined)


def _one_series(given: object, table: TableView, request: Request) -> Array:
    """Returns a profile's reference as (searched channels, time). NaN in it is a gap."""
    if isinstance(given, str) or hasattr(given, "_handle"):
        raise ProgrammingError(
            f"against must be 'past' or one series, such as table.get(id), not {shown(given)}."
        )
    column = table.schema.series
    series = queries_for(given, column, request.listed_channels(column), whole_rows=False).series
    if len(series) != 1 or isinstance(series, Ragged):
        raise DataError(f"against must be one series, but it holds {len(series):,}.")
    if np.isinf(series).any():
        raise DataError("against holds an infinite sample. NaN marks a gap.")
    return np.atleast_2d(series[0])
