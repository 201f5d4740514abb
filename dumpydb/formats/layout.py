"""Decides the layout of a Grid and the part that each column plays.

Options come first, then names, then what the cells look like. Where two readings are equally
likely the file is refused, with the option that settles it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow.compute as pc

from dumpydb.errors import DataError
from dumpydb.formats import edges, names
from dumpydb.formats.collection import choose, listed
from dumpydb.formats.edges import Edge
from dumpydb.formats.grid import Grid
from dumpydb.formats.options import ColumnRef
from dumpydb.formats.spellings import Kind
from dumpydb.formats.times import epoch_unit
from dumpydb.formats.values import numpy_of, unchunked
from dumpydb.model import Array

_FEW = 12  # columns that are more likely channels than the samples of a row
_SAMPLED_ROWS = 5000
_KEY_ROWS = 200_000
_READINGS_A_DAY = 24, 48, 96, 144, 288


@dataclass
class Roles:
    layout: str  # rows, lists (a series in each cell), columns or long
    samples: list[int]
    key: list[int] = field(default_factory=list)
    time: list[int] = field(default_factory=list)
    label: int | None = None
    others: list[int] = field(default_factory=list)


def detect(grid: Grid) -> Roles:
    detector = _Detector(grid)
    roles = detector.roles()
    if not roles.samples:
        detector.explain_no_samples()
    used = {*roles.samples, *roles.key, *roles.time, roles.label}
    roles.others = [column for column in detector.usable if column not in used]
    return roles


class _Detector:
    def __init__(self, grid: Grid) -> None:
        self.grid, self.options, self.kinds = grid, grid.job.options, grid.kinds
        self.words = [names.word_of(name) for name in grid.names] if grid.names else None
        self.key, self.time = self._given("key"), self._given("time")
        self.value, self.label = self._given("value"), self._given("label")
        if self.value is None and Kind.LIST not in self.kinds:
            self.value = self._given("channel", self.options.channel)
        given = {*(self.key or ()), *(self.time or ()), *(self.label or ())}
        self.usable = self._usable(given | set(self.value or ()))
        self.free = [column for column in self.usable if column not in given]
        self.numeric = [column for column in self.free if self.kinds[column] is Kind.NUMBER]
        self.run = self._run()
        taken = set(self.run.columns if len(self.run.columns) > 2 else ()) | set(self.value or ())
        self.outside = [column for column in self.free if column not in taken]

    def word(self, column: int) -> str:
        return self.words[column] if self.words else ""

    def _given(self, option: str, single: ColumnRef | None = None) -> list[int] | None:
        if option == "channel":
            return None if single is None else [self._channel(single)]
        references = getattr(self.options, option)
        if references is None:
            return None
        titles = self.grid.names or [str(column) for column in range(len(self.kinds))]
        columns = []
        for reference in references:
            is_several = isinstance(reference, str) and reference not in titles
            for part in reference.split(",") if is_several else [reference]:
                if part in ("first", "last") and part not in titles:
                    part = 0 if part == "first" else -1
                columns.append(choose(titles, part, option, self.grid.name))
        if option == "label" and len(columns) > 1:
            raise DataError(f"The option label takes one column of {self.grid.name}, not several.")
        return list(dict.fromkeys(columns))

    def _channel(self, wanted: ColumnRef) -> int:
        columns = [
            column
            for column, kind in enumerate(self.kinds)
            if kind is Kind.NUMBER and not names.is_time(self.word(column))
        ]
        titles = [self.grid.names[column] if self.grid.names else "" for column in columns]
        return columns[choose(titles, wanted, "channel", self.grid.name)]

    def _usable(self, given: set[int]) -> list[int]:
        """All but blank columns, and the index that pandas writes."""
        filled = [column for column, kind in enumerate(self.kinds) if kind is not Kind.EMPTY]
        if not self.words:
            return list(range(filled[0], filled[-1] + 1)) if filled else []
        columns = [
            c for c, kind in enumerate(self.kinds) if kind is not Kind.EMPTY or self.words[c]
        ]
        while len(columns) > 1 and columns[0] not in given and self._is_index(columns[0]):
            del columns[0]
            self.grid.job.note("the unnamed index left out")
        return columns

    def _is_index(self, column: int) -> bool:
        if not names.UNNAMED.fullmatch(self.word(column)) or self.kinds[column] is not Kind.NUMBER:
            return False
        return edges.is_whole(self.head(column)) and not self._is_epoch(column)

    def _run(self) -> names.Run:
        if not self.grid.names or not self.numeric:
            return names.Run([])
        first, last = self.numeric[0], self.numeric[-1]
        titles = {
            column: self.grid.names[column]
            for column in self.free
            if self.kinds[column] in (Kind.NUMBER, Kind.EMPTY) or first < column < last
        }
        run = names.longest_run(titles)
        if run.columns and not all(titles.values()):  # rows that run on past the header
            unnamed = [c for c, title in titles.items() if not title and c > run.columns[-1]]
            return names.Run(run.columns + unnamed, run.stem) if unnamed else run
        return run

    def head(self, column: int) -> Array:
        return self.grid.numbers(slice(0, _SAMPLED_ROWS), [column])[:, 0].astype(np.float64)

    def codes(self, column: int) -> Array:
        """For the first rows, numbers that are equal where the column's cells are."""
        if self.kinds[column] is Kind.NUMBER:
            values = self.grid.numbers(slice(0, _KEY_ROWS), [column])[:, 0]
            return np.unique(values, return_inverse=True)[1]
        cells = unchunked(self.grid.cells(column)[:_KEY_ROWS])
        return numpy_of(pc.dictionary_encode(cells, "encode").indices).astype(np.int64)

    def variety(self, columns: Sequence[int]) -> float:
        """The share of the first rows that differ in `columns`."""
        joint = np.zeros(min(self.grid.rows, _KEY_ROWS), np.int64)
        for column in columns:
            joint = np.unique(joint * _KEY_ROWS + self.codes(column), return_inverse=True)[1]
        return float(joint.max() + 1) / len(joint)

    def refuse(self, doubt: str) -> DataError:
        return DataError(
            f"{self.grid.name} {doubt}. Say which, with layout = 'rows' (one series a row) or "
            "layout = 'columns' (one series a column)."
        )

    def explain_no_samples(self) -> None:
        if self.grid.rows and self.free:
            self.grid.check_numbers(self.free[-1:])
        raise DataError(f"{self.grid.name} has no column of numbers to take samples from.")

    def roles(self) -> Roles:
        if lists := self._lists():
            return self._rows(lists, "lists")
        layout = self.options.layout or self._layout()
        if layout == "rows":
            return self._rows(self.value or [], layout)
        time = self.clock
        key = self._long_key() if layout == "long" else []
        if layout == "long" and not key:
            raise DataError(
                f"Name the column of {self.grid.name} that tells the series apart: key."
            )
        samples = self.value or [column for column in self.readings if column not in key]
        label = self._named_label(names.CLASS_WORDS, [*key, *samples])
        return Roles(layout, samples, key, time, label)

    def _lists(self) -> list[int]:
        lists = [column for column in self.value or self.free if self.kinds[column] is Kind.LIST]
        if len(lists) < 2:
            return lists
        titles = [self.grid.names[column] if self.grid.names else "" for column in lists]
        if self.options.channel is not None:
            return [lists[choose(titles, self.options.channel, "channel", self.grid.name)]]
        target = self.grid.job.target
        for wanted in target.series_name.lower() if target else "", "series":
            if wanted and wanted in map(str.lower, titles):
                return [lists[choose(titles, wanted, "value", self.grid.name)]]
        raise DataError(
            f"{self.grid.name} has series in {listed(titles)}. Choose one with the option value."
        )

    @cached_property
    def clock(self) -> list[int]:
        """The columns that tell each row's time, or count the rows."""
        if self.time is not None:
            return self.time
        dated = [column for column in self.outside if self.kinds[column] is Kind.TIME]
        named = [column for column in self.outside if names.is_time(self.word(column))]
        named = [column for column in named if self.kinds[column] is not Kind.EMPTY]
        if dated:
            dated.sort(key=lambda column: column not in named)
            if len(dated) > 1 and self.variety(dated[:1]) < self.variety(dated[:2]):
                return dated[:2]
            return dated[:1] + [column for column in named if self.word(column) == "hour"][:1]
        if len(self.numeric) < 2 and set(named) <= set(self.numeric):
            return []
        calendar = [column for column in named if self.word(column) in names.CALENDAR]
        if named:
            return calendar if len(calendar) == len(named) else [min(set(named) - set(calendar))]
        return self._unnamed_clock()

    def _unnamed_clock(self) -> list[int]:
        first, second = self.numeric[:2]
        if self.grid.rows < 3 or first not in self.outside:
            return []
        values, beside = self.head(first), self.head(second)
        steps = np.diff(values)
        is_pair = len(self.numeric) == 2
        is_like_neighbour = not is_pair and not self.words and np.allclose(steps, np.diff(beside))
        if is_like_neighbour or self.word(first) in names.LABEL_WORDS:
            return []
        if edges.counts(values) or (self._is_epoch(first) and not self._is_epoch(second)):
            return [first]
        is_hinted = names.is_counter(self.word(first)) or not self.word(first)
        if (steps > 0).all() and (is_pair or is_hinted) and (is_pair or self.grid.rows >= 20):
            return [first]
        keys = [c for c in self.outside[:2] if self.kinds[c] is Kind.TEXT][:1] or [first]
        column = second if keys == [first] else first
        if len(self.numeric) - (column == second) > 2 and not names.is_key(self.word(keys[0])):
            return []
        codes = self.codes(keys[0])[:_SAMPLED_ROWS]
        order = np.argsort(codes, kind="stable")
        within = np.diff(self.head(column)[order])[np.diff(codes[order]) == 0]
        is_even = len(within) >= max(2, len(codes) / 2) and (within == within[0]).all()
        return [column] if is_even and within[0] > 0 and column != self.numeric[-1] else []

    def _is_epoch(self, column: int) -> bool:
        values = self.head(column)
        return epoch_unit(values.min(), values.max()) is not None

    @cached_property
    def readings(self) -> list[int]:
        """The columns of numbers that are not a time, a key or a class."""
        outside = set(self.outside)

        def has_other_part(column: int) -> bool:
            word = self.word(column)
            if names.is_counter(word):
                return edges.counts(self.head(column))
            if names.is_key(word) or word in names.CLASS_WORDS:
                return edges.is_whole(self.head(column))
            return names.is_time(word)

        columns = [column for column in self.numeric if column not in self.clock]
        kept = [c for c in columns if not (self.words and c in outside and has_other_part(c))]
        return kept or columns[-1:]

    def _long_key(self) -> list[int]:
        """The columns that repeat, and with the time tell the rows apart."""
        if self.key is not None:
            return self.key
        time, is_asked = self.clock, self.options.layout == "long"
        times_repeat = bool(time) and self.variety(time) <= 0.75
        values = self.value or self.readings
        candidates = []
        for column in [column for column in self.outside if column not in time][: 2 * _FEW]:
            is_text, word = self.kinds[column] is Kind.TEXT, self.word(column)
            is_named = names.is_key(word) and column not in values
            if not is_text and not is_named:
                is_spare = self.kinds[column] is Kind.NUMBER and values != [column]
                if not (is_spare and (times_repeat or is_asked) and self._is_panel(column)):
                    continue
            elif self.kinds[column] is Kind.EMPTY or (self.variety([column]) == 1 and not is_asked):
                continue
            elif not (is_named or times_repeat or is_asked or self._leads_groups(column, values)):
                continue
            candidates.append((not is_named, not is_text, column))
        key: list[int] = []
        for *_, column in sorted(candidates):
            if not key or (
                time and self.variety([*key, column, *time]) > 1.2 * self.variety(key + time)
            ):
                key.append(column)
        if len(key) > 1 and self.variety(key[1:] + time) == self.variety(key + time):
            del key[0]
        return sorted(key)

    def _is_panel(self, column: int) -> bool:
        """Whether a column of whole numbers has about one row for each time and each value."""
        if not edges.is_whole(self.head(column)) or self.variety([column]) > 0.5:
            return False
        cells = self.variety([column]) * self.variety(self.clock) * min(self.grid.rows, _KEY_ROWS)
        return not self.clock or (cells <= 4 and self.variety([column, *self.clock]) > 0.9)

    def _leads_groups(self, column: int, values: list[int]) -> bool:
        """Whether a column before the values keeps the rows of each of its values together."""
        if not values or column > values[0] or self.word(column) in names.LABEL_WORDS:
            return False
        return bool((np.diff(self.codes(column)) >= 0).all()) and self.variety([column]) <= 0.5

    def _layout(self) -> str:
        run, rows = self.run, self.grid.rows
        values = self.value or self.readings
        count, time = len(values), self.clock
        is_run = len(run.columns) > 2 and len(set(values) & set(run.columns)) > 2
        expected = self.grid.job.expected_length
        if expected and expected > 2 and expected != rows and not self.time:
            widths = (
                (count, len(run.columns)) if self.words else (count, count - 1, len(self.numeric))
            )
            if expected in widths:
                return "rows"
        if is_run and run.tells_time:
            return "rows"
        is_wide = (is_run and not run.names_channels) or (not self.words and count > 2)
        is_keyed = bool(self._long_key()) and (not self.key or self.variety(self.key) < 1)
        if is_keyed and (count == 1 or (time and (count <= _FEW or not is_wide))):
            return "long"
        if count == 1 or self.time:
            return "columns"
        is_named = bool(self.key) or any(self._names_rows(column) for column in self.outside[:4])
        has_label = self._named_label(names.CLASS_WORDS | {"target"}, []) is not None
        if is_named or (has_label and (is_wide or count > _FEW)):
            return "rows"
        if time:
            return self._timed_layout(time[0], count) if is_wide else "columns"
        if not self.words or is_wide or (count > _FEW and count >= rows):
            return "rows"
        if is_keyed and rows > 10 * count:
            return "long"
        if has_label and rows > 10 * count:
            raise self.refuse("has a label for each row, beside only a few columns of numbers")
        has_text = any(self.kinds[column] is Kind.TEXT for column in self.outside[:1])
        return "rows" if has_label or has_text or (is_run and rows < count) else "columns"

    def _names_rows(self, column: int) -> bool:
        is_first = not self.clock or column < self.clock[0] or names.is_key(self.word(column))
        is_text = self.kinds[column] is Kind.TEXT and column not in self.clock
        return is_text and is_first and self.variety([column]) == 1

    def _timed_layout(self, time: int, count: int) -> str:
        """For a time or a count, beside many columns whose names say nothing."""
        is_dated = self.kinds[time] is not Kind.NUMBER or self._is_epoch(time)
        if is_dated or names.is_time(self.word(time)):
            if count <= _FEW or (self.words and count not in _READINGS_A_DAY):
                return "columns"
            raise self.refuse(f"has a time and then {count:,} columns of numbers")
        values = self.head(time)
        is_row_number = edges.is_whole(values) and values[0] < 1800
        if self.words or self.grid.rows < 8 or (is_row_number and count >= edges.NEIGHBOURS):
            return "rows"
        if not is_row_number and count <= _FEW:
            return "columns"
        raise self.refuse(f"has a column that counts, and then {count:,} without names")

    def _named_label(self, words: frozenset[str], taken: Sequence[int]) -> int | None:
        if self.label is not None:
            return self.label[0] if self.label else None
        found = [c for c in self.outside if self.word(c) in words and c not in taken]
        return min(found, key=lambda c: self.word(c) not in names.CLASS_WORDS, default=None)

    def _rows(self, samples: list[int], layout: str) -> Roles:
        is_listed = layout == "lists"
        has_run = bool(self.run.columns)
        words = names.LABEL_WORDS if has_run else names.LABEL_WORDS - {"y"}
        label = self._named_label(frozenset() if is_listed else words, samples)
        roles = Roles(layout, samples, self.key or [], self.time or [], label)
        if not samples:
            roles.samples = self._row_samples(label)
            if (
                self.label is None
                and label is None
                and (not self.words or self.run.is_generic and has_run)
            ):
                self._peel(roles)
        return roles

    def _row_samples(self, label: int | None) -> list[int]:
        if self.run.columns and (len(self.run.columns) > 2 or self.run.tells_time):
            ordered = self.run.in_order()
            if ordered != self.run.columns:
                self.grid.job.note("columns put in the order of their numbers")
            return ordered
        if self.words:
            return [column for column in self.readings if column != label]
        if not self.numeric:
            return []
        # Text between numbers is a bad cell, unless it parts a number or two from all the rest.
        first, last = self.numeric[0], self.numeric[-1]
        between = [column for column in self.free if first <= column <= last]
        for column in between[:4] if self.grid.rows > 2 else ():
            if self.kinds[column] in (Kind.TEXT, Kind.TIME) and len(between) >= 8:
                first = column + 1
        return [column for column in between if column >= first]

    def _peel(self, roles: Roles) -> None:
        """Take labels and row numbers off both ends of the samples."""
        expected, samples = self.grid.job.expected_length, roles.samples
        rows = slice(0, None, self.grid.rows // _SAMPLED_ROWS + 1)
        for end in 0, -1:
            for _ in range(3):
                if len(samples) == expected or not samples:
                    return
                inwards = (samples if end == 0 else samples[::-1])[: edges.NEIGHBOURS + 1]
                block = self.grid.numbers(rows, inwards)
                verdict = edges.judge(block)
                is_one_over = len(samples) - 1 == expected and edges.is_whole(block[:, 0])
                if is_one_over and not edges.is_whole(block[:, 1:]) and verdict is not Edge.KEY:
                    verdict = Edge.LABEL
                if end == -1 and np.isnan(block[:, 0]).mean() > 0.1:
                    break  # the tail of the longest rows
                if verdict is Edge.UNCLEAR and roles.label is None:
                    raise DataError(
                        f"{self.grid.name} has {block[0, 0]:g} in {self.grid.title(inwards[0])} "
                        f"of every row, which may be a class or a sample. Say which, with "
                        f"label = {inwards[0]} or label = 'none'."
                    )
                if verdict not in (Edge.LABEL, Edge.KEY):
                    break
                column = samples.pop(end)
                if verdict is Edge.LABEL and roles.label is None:
                    roles.label = column
