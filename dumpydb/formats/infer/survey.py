"""What can be told about a Grid's columns: which tell the time, repeat as a key or hold readings.

Options come first, then names, then what the first rows look like.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.common.model import Array, ColumnOrder
from dumpydb.common.wording import counted
from dumpydb.convert.arrow import numpy_of, unchunked
from dumpydb.errors import DataError
from dumpydb.formats.channel_choice import expected_count
from dumpydb.formats.collection import choose
from dumpydb.formats.file_options import ColumnRef
from dumpydb.formats.infer import counting, label_columns
from dumpydb.formats.infer.grid import Grid
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.text import names
from dumpydb.formats.text.spellings import Kind, matches
from dumpydb.formats.text.timestamps import are_years, from_numbers

# Beside a time, up to so many columns are more likely a series each than the samples of a row.
# docs/files.md gives this number.
FEW = 12
SAMPLED_ROWS = 5000
_KEY_ROWS = 200_000
_LOG_ROWS = 1000
_SOME_CLOCK = r"(^|[^\d:])\d\d?:[0-5]\d(:[0-5]\d)?($|[^\d:])|^P\d+DT\d+H"


class _Log(NamedTuple):
    """The columns of the key and of the time, in an input without a header."""

    key: list[int]
    clock: list[int]


class Survey:
    """The evidence on a Grid's columns from which its layout is chosen.

    `key`, `time`, `value` and `label` are the columns that options name, or None. `usable` are all
    but blank ones and an index; `free` are those not given as key, time or label; `numeric` are the
    free ones that hold numbers; `run` are those named in sequence, as t0, t1, t2 are; and `outside`
    are the free ones not yet known to be samples.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, self.options, self.kinds = grid, grid.job.options, grid.kinds
        self._varieties: dict[frozenset[int], float] = {}
        self.words = names.words_of(grid.names) if grid.names else None
        self.key, self.time = self._given("key"), self._given("time")
        self.value, self.label = self._given("value"), self._given("label")
        if self.value is None and Kind.LIST not in self.kinds:
            self.value = self._channel(self.options.channel)
        self.value = self.value or self._named_channels() or self.value
        given = {*(self.key or ()), *(self.time or ()), *(self.label or ())}
        self.usable = self._usable(given | set(self.value or ()))
        self.free = [column for column in self.usable if column not in given]
        self.numeric = [column for column in self.free if self.kinds[column] is Kind.NUMBER]
        self.run = self._run()
        taken = set(self.run.columns if len(self.run.columns) > 2 else ()) | set(self.value or ())
        self.outside = [column for column in self.free if column not in taken]  # of the samples

    def word(self, column: int) -> str:
        """Returns a column's name as `names.word_of` normalises it, or "" without a header."""
        return self.words[column] if self.words else ""

    def _given(self, option: str) -> list[int] | None:
        """Returns the columns that an option such as `key` names, or None if it is not given."""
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

    def _channel(self, wanted: ColumnRef | None) -> list[int] | None:
        """Returns, in a list, the column of numbers that the option `channel` picks, or None."""
        if wanted is None or self._has_only_nested_lists():
            return None
        columns = [
            column
            for column, kind in enumerate(self.kinds)
            if kind is Kind.NUMBER
            and (isinstance(wanted, str) or not names.is_time(self.word(column)))
        ]
        titles = [self.grid.names[column] if self.grid.names else "" for column in columns]
        return [columns[choose(titles, wanted, "channel", self.grid.name)]]

    def _has_only_nested_lists(self) -> bool:
        """Whether the channels are inside a column, since none beside it could be one."""
        columns = range(len(self.kinds))
        nested = [self.word(column) for column in columns if self.grid.holds_nested_lists(column)]
        numbers = [self.word(column) for column in columns if self.kinds[column] is Kind.NUMBER]
        return bool(nested) and ("series" in nested or all(map(names.has_role, numbers)))

    def _named_channels(self) -> list[int]:
        """Returns the columns of the channels if the options or the table name all, else []."""
        job, wanted = self.grid.job, self.options.channels
        if not job.wants_channels or not self.grid.names:
            return []
        titles = [title.strip().lower() for title in self.grid.names]
        references = wanted if isinstance(wanted, tuple) else job.target_channels
        if not all(isinstance(each, str) and each.lower() in titles for each in references):
            return []
        columns = (choose(self.grid.names, each, "channels", self.grid.name) for each in references)
        return list(dict.fromkeys(columns))

    def _usable(self, given: set[int]) -> list[int]:
        """Returns all the columns but blank ones, leading settings, and the index of pandas."""
        filled = [column for column, kind in enumerate(self.kinds) if kind is not Kind.EMPTY]
        if not self.words:
            leading = filter(self.grid.holds_only_marks, range(min(filled, default=0)))
            marked = self._if_gaps_are_wanted(list(leading))
            first = self._settings(filled, given) or min([*marked, *filled], default=0)
            return list(range(first, filled[-1] + 1)) if filled else []
        columns = [
            c for c, kind in enumerate(self.kinds) if kind is not Kind.EMPTY or self.words[c]
        ]
        while len(columns) > 1 and columns[0] not in given and self._is_index(columns[0]):
            del columns[0]
            self.grid.job.note("the unnamed index left out")
        return columns

    def _settings(self, filled: list[int], given: set[int]) -> int:
        """Returns how many leading columns hold an instrument's settings, and not data.

        Oscilloscopes write names and values there, beside the first samples.
        """
        grid = self.grid
        is_possible = self.kinds[:1] == [Kind.TEXT] and len(filled) <= FEW and grid.rows > 2
        if not is_possible or self.options.layout == "table" or grid.cells(0)[-1].is_valid:
            return 0
        count = next((c for c in filled if not self._has_blanks(c)), 0)
        if count < 2 or min(given, default=count) < count:
            return 0
        grid.job.note(f"the settings in {grid.titles(range(count))} left out")
        return count

    def _has_blanks(self, column: int) -> bool:
        """Whether a column has missing cells. Of a column of numbers, only the first rows count."""
        if self.kinds[column] is Kind.NUMBER:
            return bool(np.isnan(self.grid.numbers(slice(0, _KEY_ROWS), [column])).any())
        return bool(self.grid.cells(column).null_count)

    @property
    def keeps_order(self) -> bool:
        """Whether years or dates that run from the newest to the oldest are left in that order."""
        target = self.grid.job.target
        column = target.series_column if target else None
        order = column.column_order if column else self.options.column_order
        return self.options.time == () or order is ColumnOrder.AS_GIVEN

    def _is_index(self, column: int) -> bool:
        """Whether a column without a name is a row index, as pandas writes, to be left out."""
        if not names.UNNAMED.fullmatch(self.word(column)) or self.kinds[column] is not Kind.NUMBER:
            return False
        values = self.head(column)
        if are_years(values):  # which order a recording, and belong in a plain table
            is_newest_first = len(values) >= 8 and label_columns.counts(-values)
            is_time = is_newest_first and len(self.kinds) == 2 and not self.keeps_order
            return self.options.layout != "table" and not is_time
        return label_columns.is_whole(values) and not self.is_epoch(column)

    def _run(self) -> names.Run:
        """Returns the columns whose names form a sequence, such as t0, t1, t2 or dates."""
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

    @cached_property
    def leading_gaps(self) -> list[int]:
        """The columns right before the first numbers, if they are samples that every row lacks."""
        if not self.numeric or self.clock or self.grid.job.expected_length == len(self.numeric):
            return []
        timed = set(self.run.columns if self.run.tells_time else ())
        is_gap = timed.__contains__ if self.words else self.grid.holds_only_marks
        before = [column for column in self.free if column < self.numeric[0]]
        gaps = takewhile(lambda c: self.kinds[c] is Kind.EMPTY and is_gap(c), reversed(before))
        return self._if_gaps_are_wanted(sorted(gaps))

    def _if_gaps_are_wanted(self, gaps: list[int]) -> list[int]:
        """Returns these leading columns of missing samples if they are to be loaded.

        They are if `missing` is given or the table has a length. Otherwise this warns, and returns
        [].
        """
        job = self.grid.job
        if not gaps or job.options.is_missing_given or job.expected_length:
            return gaps
        lacking = f"{counted(len(gaps), 'column')} that every row lacks at its start left out"
        job.note(LoadWarning(f"{lacking} (missing = 'keep' stores them as gaps)"))
        return []

    def head(self, column: int) -> Array:
        """Returns the numbers in a column's first SAMPLED_ROWS rows."""
        return self.grid.numbers(slice(0, SAMPLED_ROWS), [column])[:, 0].astype(np.float64)

    def codes(self, column: int) -> Array:
        """Returns an integer for each of a column's first cells, equal where the cells are."""
        if self.kinds[column] is Kind.NUMBER:
            values = self.grid.numbers(slice(0, _KEY_ROWS), [column])[:, 0]
            return np.unique(values, return_inverse=True)[1]
        cells = unchunked(self.grid.cells(column)[:_KEY_ROWS])
        if pa.types.is_nested(cells.type):
            return np.arange(len(cells))
        return numpy_of(pc.dictionary_encode(cells, "encode").indices).astype(np.int64)

    def variety(self, columns: Sequence[int]) -> float:
        """Returns the distinct values of `columns` in the first rows, as a share of those rows.

        So 1 means that no two rows agree.
        """
        if (chosen := frozenset(columns)) not in self._varieties:
            joint = np.zeros(min(self.grid.rows, _KEY_ROWS), np.int64)
            for column in chosen:
                codes = self.codes(column)  # which have no holes, and so need no sorting alone
                is_first = not joint.any()
                pairs = joint * _KEY_ROWS + codes
                joint = codes if is_first else np.unique(pairs, return_inverse=True)[1]
            self._varieties[chosen] = float(joint.max() + 1) / len(joint)
        return self._varieties[chosen]

    @cached_property
    def clock(self) -> list[int]:
        """The columns that tell each row's time, or count the rows."""
        if self.time is not None:
            return self.time
        dated = [column for column in self.outside if self.kinds[column] is Kind.TIME]
        named = [c for c in self.outside if self.words and names.is_time(self.words[c])]
        named = [column for column in named if self.kinds[column] is not Kind.EMPTY]
        measured = [column for column in named if self._is_measured(column)]
        if measured and (dated or measured != named or self._is_counted(measured)):
            named = [column for column in named if column not in measured]
        if not named and len(self.numeric) <= FEW:
            named = [column for column in self.outside[:4] if self._shows_a_clock(column)][:1]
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

    def _is_measured(self, column: int) -> bool:
        """Whether a column whose name could mean a time does not move as a time does."""
        if self.kinds[column] is not Kind.NUMBER or not names.may_be_measured(self.word(column)):
            return False
        return not (self.is_epoch(column) or counting.keeps_count(self.head(column)))

    def _is_counted(self, measured: list[int]) -> bool:
        """Whether the first column of numbers is a better clock than the `measured` columns.

        It is if it runs forward, while they go up and down.
        """
        first = self.numeric[0]
        wander = all((np.diff(self.head(column)) < 0).mean() > 0.1 for column in measured)
        return wander and first not in measured and self._runs_forward(first)

    def _shows_a_clock(self, column: int) -> bool:
        """Whether a column of text holds times of day, in a spelling that is not understood."""
        if self.kinds[column] is not Kind.TEXT or names.is_key(self.word(column)):
            return False
        cells = unchunked(self.grid.cells(column)[:SAMPLED_ROWS])
        return cells.type == pa.string() and bool(matches(cells, _SOME_CLOCK).all())

    def _unnamed_clock(self) -> list[int]:
        """Returns the columns that tell the time by their values, where no name or date does.

        That is the first column of numbers if it counts, or the one that counts within a key.
        """
        first = self.numeric[0]
        if self.grid.job.wants_channels and expected_count(self.grid.job) == len(self.numeric):
            return []
        if self.grid.rows < 3 or first not in self.outside:
            return []
        if self._runs_forward(first):
            if self._log.clock[:1] == [first]:
                return self._log.clock
            return self.numeric[:2] if self._are_years_and_months() else [first]
        if self._log.clock:
            return self._log.clock
        texts = [column for column in self.outside[:2] if self.kinds[column] is Kind.TEXT]
        key, *rest = texts[:1] + self.numeric
        if len(rest) < 2 or (len(rest) > 2 and not names.is_key(self.word(key))):
            return []
        codes = self.codes(key)[:SAMPLED_ROWS]
        order = np.argsort(codes, kind="stable")
        within = np.diff(self.head(rest[0])[order])[np.diff(codes[order]) == 0]
        is_even = len(within) >= max(2, len(codes) / 2) and (within == within[0]).all()
        return rest[:1] if is_even and within[0] > 0 else []

    @property
    def is_log(self) -> bool:
        """Whether there is no header, and the time is a date in parts or a count by key."""
        return self.time is None and bool(self.clock) and self.clock == self._log.clock

    @cached_property
    def _log(self) -> _Log:
        """The key and time columns of an input without a header; both empty if none are found.

        The time is a date in parts, or what counts while the columns before it stand still.
        """
        if self.words or len(self.outside) < 3:
            return _Log([], [])
        columns, rows = self.outside[: 4 * FEW], slice(0, _LOG_ROWS)
        texts = [column for column in columns[:3] if self.kinds[column] is Kind.TEXT]
        columns = [c for c in columns if c in texts or self.kinds[c] is Kind.NUMBER]
        block = np.empty((min(self.grid.rows, _LOG_ROWS), len(columns)))
        is_text = np.isin(columns, texts)
        block[:, ~is_text] = self.grid.numbers(rows, [c for c in columns if c not in texts])
        for column in texts:
            block[:, columns.index(column)] = -1 - self.codes(column)[rows]
        counter = counting.counting_column(block)
        if counter is None or is_text[counter]:
            return _Log([], [])
        parts = counting.time_parts(block, counter)
        return _Log(columns[: parts.start], columns[parts.start : parts.stop])

    def _runs_forward(self, column: int) -> bool:
        """Whether a column's values move as a time or a row counter does, and not as samples."""
        values, word = self.head(column), self.word(column)
        if word in names.LABEL_WORDS or self._moves_with_its_neighbours(values):
            return False
        if label_columns.counts(values) or (
            self.is_epoch(column) and not self.is_epoch(self.numeric[1])
        ):
            return True
        steps = np.diff(values)
        if are_years(values) and (
            label_columns.counts(-values) or ((steps >= 0).all() and steps.any())
        ):
            return len(values) >= 8
        if word not in ("", "x") and not names.is_counter(word):
            return False
        needed = 2 if len(self.numeric) == 2 else 20
        return bool((steps >= 0).all() and (steps > 0).sum() >= max(needed, len(steps) * 0.7))

    def _are_years_and_months(self) -> bool:
        """Whether the first two unnamed columns are a year, and its month or quarter."""
        years, months = map(self.head, self.numeric[:2])
        is_cyclic = label_columns.is_whole(months) and months.min() == 1 and months.max() in (4, 12)
        is_unnamed = not self.words and len(self.numeric) > 2
        return is_unnamed and are_years(years) and is_cyclic and not label_columns.counts(years)

    def _moves_with_its_neighbours(self, values: Array) -> bool:
        """Whether `values`, the first column, follow the next two columns closely.

        So do the first samples of rows that each lie above the one before, which are no counter.
        """
        if self.words or len(self.numeric) < 3:
            return False
        second, third = map(self.head, self.numeric[1:3])
        is_near = np.abs(second - values).mean() <= 3 * np.abs(third - second).mean()
        return bool(is_near and (second - values).std() < 0.5 * values.std())

    def is_epoch(self, column: int) -> bool:
        """Whether a column's numbers are timestamps: counts from 1970, or like 20240325."""
        values = self.head(column)
        times = from_numbers(values, values.min(), values.max(), is_date=False)
        return times is not None and not names.is_key(self.word(column))

    @cached_property
    def readings(self) -> list[int]:
        """The columns of numbers that are not a time, a key or a class."""
        outside = set(self.outside)

        def has_other_role(column: int) -> bool:
            """Whether a column's name and values make it a counter, a key, a class or a time."""
            word = self.word(column)
            if names.may_count(word) and not names.is_time(word):
                values = self.head(column)
                is_whole = label_columns.is_whole(values)
                return label_columns.counts(values) or (is_whole and counting.keeps_count(values))
            if names.is_key(word) or word in names.CLASS_WORDS:
                return label_columns.is_whole(self.head(column))
            return names.is_time(word) and not self._is_measured(column)

        taken = self.clock + (self._log.key if self.is_log else [])
        columns = [column for column in self.numeric if column not in taken]
        kept = [c for c in columns if not (self.words and c in outside and has_other_role(c))]
        may_be_gaps = self.options.missing == "keep" and self.words
        blank = [c for c in self.outside if may_be_gaps and self.kinds[c] is Kind.EMPTY]
        return kept or columns[-1:] or blank[-1:]

    @cached_property
    def long_key(self) -> list[int]:
        """The key columns for the long layout: they repeat, and with the time tell rows apart."""
        if self.key is not None:
            return self.key
        time = self.clock
        if self.is_log and (varying := [c for c in self._log.key if self.codes(c).any()]):
            return varying
        is_expected = self.options.layout == "long" or (bool(time) and self.variety(time) <= 0.75)
        columns = [column for column in self.outside if column not in time][: 2 * FEW]
        columns = [column for column in columns if self._may_be_key(column, is_expected)]
        columns.sort(key=lambda c: (not names.is_key(self.word(c)), self.kinds[c] is not Kind.TEXT))
        if len(columns) > 1:
            columns = [c for c in columns if not self._has_cleaner_key(c, columns, is_expected)]
        key = columns[:1]
        for column in columns[1:] if time else ():
            if self.variety([*key, column, *time]) > 1.2 * self.variety(key + time):
                key.append(column)
        if len(key) > 1 and self.variety(key[1:] + time) == self.variety(key + time):
            del key[0]
        return sorted(key)

    def _has_cleaner_key(self, column: int, columns: list[int], shares_times: bool) -> bool:
        """Whether another of `columns` is a cleaner key for the same series than `column`.

        A cleaner key has no blanks or stray cells.
        """
        others = [other for other in columns if other != column and not self._has_blanks(other)]
        if self._has_blanks(column):
            rivals = others
        else:
            rivals = [c for c in others[:3] if shares_times and self._strays_from(column, c)]
        needed = self.variety([column, *self.clock]) if rivals else 0
        return any(self.variety([other, *self.clock]) >= needed for other in rivals)

    def _strays_from(self, column: int, other: int) -> bool:
        """Whether `column` has one value for each value of `other`, but for a few odd cells."""
        if self.variety([column]) <= self.variety([other]):
            return False
        own, groups = self.codes(column), self.codes(other)
        pairs, sizes = np.unique(groups * _KEY_ROWS + own, return_counts=True)
        commonest = np.zeros(groups.max() + 1, np.int64)
        np.maximum.at(commonest, pairs // _KEY_ROWS, sizes)
        return bool(commonest.sum() >= 0.8 * len(own))

    def _may_be_key(self, column: int, is_expected: bool) -> bool:
        """Whether a column could tell the series of the long layout apart.

        `is_expected` says that there is a key to find, by the option `layout` or since times
        repeat.
        """
        values, kind = self.value or self.readings, self.kinds[column]
        is_named = names.is_key(self.word(column)) and column not in values
        if kind is Kind.NUMBER and not is_named:
            return is_expected and values != [column] and self._is_panel(column)
        if kind not in (Kind.TEXT, Kind.NUMBER) or self.variety([column]) == 1:
            return False
        return is_named or is_expected or self._leads_groups(column, values)

    def _is_panel(self, column: int) -> bool:
        """Whether a column of whole numbers has about one row for each time and each value."""
        if not label_columns.is_whole(self.head(column)) or self.variety([column]) > 0.5:
            return False
        cells = self.variety([column]) * self.variety(self.clock) * min(self.grid.rows, _KEY_ROWS)
        return not self.clock or (cells <= 4 and self.variety([column, *self.clock]) > 0.9)

    def _leads_groups(self, column: int, values: list[int]) -> bool:
        """Whether a column before the values keeps the rows of each of its values together."""
        if not values or column > values[0] or self.word(column) in names.LABEL_WORDS:
            return False
        return bool((np.diff(self.codes(column)) >= 0).all()) and self.variety([column]) <= 0.5
