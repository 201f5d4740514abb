"""A short cut for the statement that programs repeat most: SELECT KNN ... NEAR ?.

After the general path has run such a statement once, this answers it at nearly the cost of
Table.knn, with the names already resolved. It declines whatever it is not sure of.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from dumpydb.engine.search.request import WholeRows
from dumpydb.engine.search.run import search
from dumpydb.errors import Error, ProgrammingError
from dumpydb.queries.reading import is_one_array
from dumpydb.sql.expr.context import Bound, Context
from dumpydb.sql.expr.frames import TableFrame, read_column
from dumpydb.sql.expr.result import Result, Rows
from dumpydb.sql.expr.traces import NeighbourSearch, Trace
from dumpydb.sql.expr.vectors import Constant, Numbers, Vector
from dumpydb.sql.parse.error_places import PlacedError
from dumpydb.sql.parse.syntax import Literal, Name, Parameter, Parsed, SearchClause, Select
from dumpydb.sql.plan.filters import search_filter
from dumpydb.sql.plan.knn import is_stored, request_for
from dumpydb.sql.plan.projection import result_columns

if TYPE_CHECKING:
    from dumpydb.engine.session import Reader

_ID, _DISTANCE = object(), object()


class PreparedSearch:
    """A SELECT KNN ... NEAR ? with its names resolved, ready to be run again."""

    def __init__(self, parsed: Parsed, select: Select, context: Context) -> None:
        clause, relation = select.search, select.relation
        assert isinstance(clause, SearchClause) and isinstance(clause.queries, Parameter)
        assert relation and isinstance(relation.source, Name)
        table = context.table(relation.source)
        self.parsed = parsed
        self._table_name, self._alias = relation.source.text, relation.alias
        self._clause, self._query, self._where = clause, clause.queries.key, select.where
        self._schema = schema = table.schema
        # USING takes no parameter in place of its comparison, so that never changes.
        self._comparison = request_for(clause, context).comparison_in(schema.series)
        literal = all(isinstance(argument, Literal) for argument in clause.arguments.values())
        is_fixed = literal and not select.where
        self._request = request_for(clause, context) if is_fixed else None

        frame = TableFrame(table, relation.alias, found={"distance": Constant(0.0, 0)})
        self._titles, positions, *_ = result_columns(select, frame)
        scalars = {column.name: column for column in schema.columns}
        offered = dict(enumerate([_ID, *map(scalars.get, schema.names[1:]), _DISTANCE]))
        # None stands for what only the general path can give: the series, or an expression.
        self._columns: list[Any] = [
            offered[at] if isinstance(at, int) else None for at in positions
        ]

    @classmethod
    def of(cls, parsed: Parsed, context: Context) -> PreparedSearch | None:
        """Returns a prepared form of the statement, or None if it needs the general path."""
        select = parsed.tree
        if not isinstance(select, Select) or not isinstance(select.search, SearchClause):
            return None
        if select.search.matching or parsed.reads_files:
            return None
        if (select.group_by, select.having, select.order_by, select.limit) != (None,) * 4:
            return None
        query = select.search.queries
        if not isinstance(query, Parameter) or not is_one_array(context.parameters[query.key]):
            return None
        if select.relation is None or not isinstance(select.relation.source, Name):
            return None
        schema = context.table(select.relation.source).schema
        wants_correlation = select.search.correlation and not is_stored("correlation", schema)
        if schema.series.channels or wants_correlation:
            return None
        prepared = cls(parsed, select, context)
        return None if None in prepared._columns else prepared

    def run(
        self, reader: Reader, parameters: Bound, context_of: Callable[[Reader, Bound], Context]
    ) -> Result | None:
        """Runs the search, or returns None if the query or the table needs the general path."""
        query = parameters[self._query]
        if not is_one_array(query):
            return None
        try:
            table = reader.table(self._table_name)
        except ProgrammingError:
            return None
        if table.schema is not self._schema and table.schema != self._schema:
            return None
        try:
            request, passing, queries = self._request, None, query[np.newaxis]
            if request is None:
                context = context_of(reader, parameters)
                request = request_for(self._clause, context)
                passing = self._where and search_filter(
                    table, self._alias, self._where, context, WholeRows()
                )
            found = search(table, request, queries, passing)
        except Error as error:
            raise PlacedError(self._clause.at, str(error), type(error)) from error.__cause__
        vectors: list[Vector] = []
        for column in self._columns:
            if column is _ID:
                vectors.append(Numbers("INTEGER", found.ids))
            elif column is _DISTANCE:
                vectors.append(Numbers("REAL", found.distances))
            else:
                vectors.append(read_column(table, column, found.rows))
        size = vectors[0].size
        searched = NeighbourSearch(queries, found, table.no_series(), [0], self._comparison)
        return Result(Rows(self._titles, vectors, size), trace=Trace(searched, size))
