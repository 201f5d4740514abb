"""A table's rows as entries, which are what an index holds and a scan steps through."""

from __future__ import annotations

import abc
from typing import Any, NamedTuple

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array
from dumpydb.common.ranges import offsets_of, spread
from dumpydb.kernels.binding import KernelCall, Progress, ffi, lib, pointer
from dumpydb.kernels.records import Records
from dumpydb.kernels.summaries import Model


class EntrySource(abc.ABC):
    """A table's rows or windows, numbered as entries, in the form in which C reads them."""

    def __init__(self, records: Records, length: int, series_per_entry: int, count: int) -> None:
        self.records = records
        self.length = length  # in steps, of each series that is compared
        self.samples = length * records.blocking.channels
        self.series_per_entry = series_per_entry
        self.count = count
        self.struct = ffi.new("dumpy_source *", {"table": records.struct[0], "length": length})
        self._summarised = self.struct  # what the entries are summarised from

    @abc.abstractmethod
    def entries_of(self, rows: Array) -> Array:
        """Returns the entries that lie in these rows."""

    @abc.abstractmethod
    def rows_of(self, entries: Array) -> Array:
        """Returns the row in which each entry lies."""

    def are_current(self, entries: Array) -> Array:
        """Returns whether each entry is current, which it is until its steps are replaced."""
        return np.ones(len(entries), bool)

    def series_in(self, rows: Array) -> Array:
        """Returns how many series of the compared length, whole or windows, each row holds."""
        return np.maximum(self.records.lengths_of(rows) - self.length + 1, 0)

    def read(self, control: Control, entries: Array) -> Array:
        """Returns each entry's first series as it is compared, with its channels end to end."""
        out = np.empty((len(entries), self.samples))
        self._each(KernelCall(control, self.records.name), lib.dumpy_read_entries, (), entries, out)
        return out

    def words(
        self, control: Control, model: Model, entries: Array, progress: Progress = None
    ) -> Array:
        """Returns the SAX word of each entry, as (entries, segments)."""
        out = np.empty((len(entries), model.segments), np.uint8)
        call = KernelCall(control, self.records.name, progress)
        self._each(call, lib.dumpy_sax_words, (model.struct,), entries, out)
        return out

    def summaries(self, control: Control, model: Model, entries: Array) -> Array:
        """Returns the summary of each entry: its sketch, its SAX word and their errors."""
        out = np.empty(len(entries), model.summary_type)
        call = KernelCall(control, self.records.name)
        self._each(call, lib.dumpy_summarise, (model.struct,), entries, out)
        return out

    def _each(
        self, call: KernelCall, function: Any, extra: tuple[Any, ...], entries: Array, out: Array
    ) -> None:
        """Calls a C function that fills one item of `out` for each of `entries`."""
        numbers = pointer(np.ascontiguousarray(entries, np.uint32), "uint32_t")
        ctype = "double" if out.dtype == np.float64 else "uint8_t"
        call(function, self._summarised, *extra, numbers, len(entries), pointer(out, ctype))


class RowEntries(EntrySource):
    """Each entry is a whole row of a SERIES(n) column."""

    def __init__(self, records: Records) -> None:
        super().__init__(records, records.blocking.length, 1, records.rows)
        self.struct.target = lib.DUMPY_WHOLE_ROWS

    def entries_of(self, rows: Array) -> Array:
        return rows.astype(np.uint32)

    def rows_of(self, entries: Array) -> Array:
        return entries


class Spans(NamedTuple):
    """Runs of windows: those of each row that start from `starts` up to `ends`."""

    rows: Array
    starts: Array
    ends: Array

    def take(self, which: Array) -> Spans:
        """Returns the spans that `which`, a mask or positions, selects."""
        return Spans(*(each[which] for each in self))

    def within(self, records: Records, length: int) -> Spans:
        """Returns the spans clipped to the windows of `length` that exist, less any left empty."""
        ends = np.minimum(self.ends, records.lengths_of(self.rows) - length + 1)
        starts = np.maximum(self.starts, 0)
        return Spans(self.rows, starts, ends).take(starts < ends)

    def joined(self, least_hole: int) -> Spans:
        """Returns these sorted spans, merged where fewer than `least_hole` windows lie between."""
        begins = np.ones(len(self.rows) + 1, bool)
        begins[1:-1] = (self.rows[1:] != self.rows[:-1]) | (
            self.starts[1:] - self.ends[:-1] >= least_hole
        )
        return Spans(self.rows[begins[:-1]], self.starts[begins[:-1]], self.ends[begins[1:]])

    def pointer(self) -> Any:
        """Returns the spans as a C array, which is not NULL even if there are none."""
        array = np.zeros((len(self.rows) + 1, 3), np.int64)
        array[:-1] = np.column_stack(self)
        return pointer(array, "dumpy_span")


class WindowEntries(EntrySource):
    """Each entry is a few neighbouring windows of one row. They are numbered row by row."""

    def __init__(self, records: Records, length: int, windows_per_entry: int) -> None:
        super().__init__(records, length, windows_per_entry, 0)
        self._first_entry = offsets_of(-(-self._windows() // windows_per_entry))
        self.count = int(self._first_entry[-1])
        self.struct.target, self.struct.windows_per_entry = lib.DUMPY_WINDOWS, windows_per_entry
        lengths = records.lengths
        self.struct.longest_row = (
            records.blocking.length if lengths is None else lengths.max(initial=0)
        )
        self.struct.span_count = len(self._first_entry) - 1
        self.struct.first_entry = self._held = pointer(self._first_entry, "int64_t")

    def _windows(self) -> Array:
        """Returns the number of windows in each span, which here is a whole row."""
        return self.series_in(np.arange(self.records.rows))

    def entries_of(self, rows: Array) -> Array:
        first = self._first_entry[rows]
        return spread(first, self._first_entry[rows + 1] - first).astype(np.uint32)

    def rows_of(self, entries: Array) -> Array:
        return self._first_entry.searchsorted(entries, "right") - 1


class SpanEntries(WindowEntries):
    """The windows of some spans as entries, numbered in the spans' order."""

    def __init__(self, records: Records, length: int, windows_per_entry: int, spans: Spans) -> None:
        self._spans = spans.within(records, length)
        super().__init__(records, length, windows_per_entry)
        self.struct.spans = self._held_spans = self._spans.pointer()

    def _windows(self) -> Array:
        """Returns the number of windows in each span."""
        return self._spans.ends - self._spans.starts

    def entries_of(self, rows: Array) -> Array:
        return super().entries_of(np.flatnonzero(np.isin(self._spans.rows, rows)))

    def rows_of(self, entries: Array) -> Array:
        return self._spans.rows[super().rows_of(entries)]


class SupersededSpanEntries(WindowEntries):
    """As SpanEntries, where steps were replaced: their entries keep their numbers, but are empty.

    An entry that keeps one of its two windows is still summarised as both. The second ends at the
    first step that was written again, and a writer keeps that step's value.
    """

    def __init__(
        self, records: Records, length: int, windows_per_entry: int, written: Spans, ends: Array
    ) -> None:
        """`written` are the spans as they were first numbered, which now stop at `ends`."""
        written = written._replace(starts=np.maximum(written.starts, 0))
        has_windows = written.starts < written.ends
        self._spans = spans = written.take(has_windows)
        super().__init__(records, length, windows_per_entry)
        current = np.maximum(ends[has_windows] - spans.starts, 0)
        self._current = -(-current // windows_per_entry)
        searched = spans._replace(ends=spans.starts + current)
        summarised = np.minimum(spans.starts + self._current * windows_per_entry, spans.ends)
        self._held_spans = searched.pointer(), spans._replace(ends=summarised).pointer()
        self._summarised = ffi.new("dumpy_source *", self.struct[0])
        self.struct.spans, self._summarised.spans = self._held_spans

    def _windows(self) -> Array:
        """Returns the number of windows that each span had when it was written."""
        return self._spans.ends - self._spans.starts

    def entries_of(self, rows: Array) -> Array:
        spans = np.flatnonzero(np.isin(self._spans.rows, rows))
        return spread(self._first_entry[spans], self._current[spans]).astype(np.uint32)

    def rows_of(self, entries: Array) -> Array:
        return self._spans.rows[super().rows_of(entries)]

    def are_current(self, entries: Array) -> Array:
        spans = super().rows_of(entries)
        return entries - self._first_entry[spans] < self._current[spans]

    def superseded_since(self, before: EntrySource) -> Array:
        """Returns the entries that were current in an earlier version of the table, and are not."""
        counts = np.diff(self._first_entry) - self._current
        if isinstance(before, SupersededSpanEntries):
            known = len(before._current)
            counts[:known] = before._current - self._current[:known]
        return spread(self._first_entry[:-1] + self._current, counts).astype(np.uint32)
