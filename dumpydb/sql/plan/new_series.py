"""The series that INSERT and UPDATE store, with their channels, gaps and timestamps."""

from __future__ import annotations

import numpy as np

from dumpydb.common.bad_samples import warn_if_float64_rounds
from dumpydb.common.model import NO_TIME, Array, Batch, Series, SeriesColumn, values_of
from dumpydb.errors import DataError, IntegrityError
from dumpydb.queries.reading import is_one_array
from dumpydb.sql.dump import quote_name
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.conversions import kind_of
from dumpydb.sql.expr.evaluator import Evaluator, constant, is_given
from dumpydb.sql.expr.frames import ONE_ROW, TableFrame
from dumpydb.sql.expr.series.channel_matching import matched
from dumpydb.sql.expr.series.given_values import series_for
from dumpydb.sql.expr.series.joining import HOW_TO_STAMP, as_steps, join
from dumpydb.sql.expr.series_vectors import SeriesVector, Stored, series_of
from dumpydb.sql.expr.step_times import NoTimes
from dumpydb.sql.expr.vectors import Vector
from dumpydb.sql.parse.error_places import placed
from dumpydb.sql.parse.syntax import Call, Expression, Name, Parameter


def batch_of(vector: SeriesVector, table: str, column: SeriesColumn) -> Batch:
    """Returns computed series as a batch for `column`, and refuses NULLs."""
    if vector.nulls().any():
        raise IntegrityError(f"A series is NULL, but every row of table {table} needs one.")
    series = matched(vector, column.channels, f"table {table}")
    samples, times = series.read(), series.times()
    if series.may_have_gaps:
        _check_gaps(samples, table, column)
    is_timed = not isinstance(times, NoTimes) and times.are_known().any()
    return Batch(
        samples,
        times=times.read() if is_timed else None,
        keeps_gaps=series.may_have_gaps,
        is_stored=isinstance(series, Stored),
    )


def _check_gaps(samples: Series, table: str, column: SeriesColumn) -> None:
    """Raises if a series has a gap and the column has a fixed length."""
    if not column.holds_recordings and np.isnan(values_of(samples)).any():
        raise DataError(
            f"The series has a gap, which SERIES({column.fixed_length}) cannot hold. After ALTER "
            f"TABLE {quote_name(table)} ALTER COLUMN {quote_name(column.name)} TYPE SERIES it can."
        )


class SeriesValues:
    """Gathers the series of INSERT ... VALUES into one batch."""

    def __init__(self, table: str, column: SeriesColumn, context: Context) -> None:
        self._table = table
        self._column = column
        self._context = context
        self._rows: list[Array] = []
        self._times: dict[int, Array] = {}  # by row
        self._gapless: list[int] = []  # the rows in which NaN is a mistake

    def add(self, expression: Expression) -> None:
        """Evaluates the series of one more row, and keeps it."""
        context, column, number = self._context, self._column, len(self._rows)
        if type(expression) is Parameter and not column.channels:  # executemany's usual case
            value = context.parameters[expression.key]
            if is_one_array(value):
                self._gapless.append(number)
                return self._rows.append(value)
        with placed(expression.at):
            if is_given(expression):
                value, keeps_gaps = (
                    constant(expression, context),
                    not isinstance(expression, Parameter),
                )
            else:
                vector = Evaluator(context, ONE_ROW).beside(expression, column.channels, False)
                if isinstance(vector, SeriesVector):
                    return self._add_computed(batch_of(vector, self._table, column))
                value, keeps_gaps = vector.tolist()[0], False
            if value is None:
                raise IntegrityError(f"The series of row {number} is NULL; every row needs one.")
            self._rows.append(series_for(value, column, f"{column.name} in row {number}"))
            warn_if_float64_rounds(self._rows[-1:])  # other rows may make floats of it
        if not keeps_gaps:
            self._gapless.append(number)

    def _add_computed(self, batch: Batch) -> None:
        """Keeps the one series in `batch`, which an expression computed, with any timestamps."""
        if batch.times is not None:
            self._times[len(self._rows)] = batch.times
        if not batch.keeps_gaps:
            self._gapless.append(len(self._rows))
        self._rows.append(batch.series[0])

    def batch(self) -> Batch:
        """Returns the series added so far, with their timestamps, as one batch."""
        rows, times = self._rows, None
        series = series_of(rows)
        # If a parameter has a NaN, the engine is left to refuse it.
        keeps_gaps = len(self._gapless) < len(rows) and not any(
            np.isnan(rows[number]).any() for number in self._gapless
        )
        if keeps_gaps:
            _check_gaps(series, self._table, self._column)
        if self._times:
            times = np.concatenate(
                [
                    self._times[number]
                    if number in self._times
                    else np.full(row.shape[-1], NO_TIME)
                    for number, row in enumerate(rows)
                ]
            )
        return Batch(series, times=times, keeps_gaps=keeps_gaps)


def assigned_series(
    expression: Expression, column: SeriesColumn, evaluate: Evaluator, context: Context
) -> Vector:
    """Evaluates the right side of SET series = ... for each updated row."""
    if not is_given(expression) or kind_of(value := constant(expression, context)) != "SERIES":
        return evaluate.beside(expression, column.channels, continues=False)
    with placed(expression.at):
        return evaluate.repeat(series_for(value, column, "new series"), expression)


def continuation(
    expression: Expression, frame: TableFrame, evaluate: Evaluator
) -> SeriesVector | None:
    """Returns what `series || ...` appends to each row, or None for any other expression."""
    if not isinstance(expression, Call) or expression.function != "||":
        return None
    (first, *rest), column = expression.arguments, frame.table.schema.series
    if not isinstance(first, Name) or frame.position(first) != frame.names.index(column.name):
        return None
    added = None
    for operand in rest:
        with placed(operand.at):
            steps = as_steps(evaluate.beside(operand, column.channels, continues=True))
            steps = matched(steps, column.channels, f"table {frame.table.name}")
            added = steps if added is None else join(added, steps)
    assert added is not None
    if frame.table.has_times:
        with placed(rest[0].at):
            _check_stamped(added, frame)
    return added


def _check_stamped(added: SeriesVector, frame: TableFrame) -> None:
    """Raises if samples without timestamps are appended to a recording that has them."""
    are_timed = frame.table.are_timed(frame.rows())
    for row in np.flatnonzero(are_timed & ~added.times().are_known() & (added.lengths > 0))[:1]:
        raise DataError(
            f"The recording with id {frame.ids()[row]} in {frame.table.name} has timestamps, so "
            f"what is appended needs them too. {HOW_TO_STAMP}."
        )
