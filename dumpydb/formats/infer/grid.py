"""A table of cells, read whole, whose columns have not yet been given their roles."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dumpydb.common.bad_samples import rounded_integer_text
from dumpydb.common.model import Array, Ragged, Series
from dumpydb.common.ranges import offsets_of
from dumpydb.convert.arrow import (
    arrow_of,
    is_list,
    is_nested_list,
    is_number,
    large_integer_in,
    list_lengths,
    may_be_rounded_integers,
    numpy_of,
    squared,
    unchunked,
    without_marks,
)
from dumpydb.errors import DataError
from dumpydb.formats.collection import Job, cited
from dumpydb.formats.notes import LoadWarning
from dumpydb.formats.scratch import ArraySpool
from dumpydb.formats.text.spellings import (
    NESTED_LIST,
    Kind,
    list_items,
    matches,
    parse_numbers,
    unmarked,
)

_LISTED = 6  # columns in a phrase


class Grid(ABC):
    """The cells of a text file, a sheet or a frame, which can be read by column or as numbers."""

    name: str  # of the input, for messages
    names: list[str] | None  # None without a header
    kinds: list[Kind]
    rows: int
    job: Job

    @abstractmethod
    def numbers(self, rows: slice, columns: Sequence[int]) -> Array:
        """Returns these rows and columns as floats, with NaN for a cell that is not a number."""

    @abstractmethod
    def check_numbers(self, columns: Sequence[int]) -> None:
        """Raises DataError for the first cell of `columns` that is neither a number nor missing."""

    @abstractmethod
    def cells(self, column: int) -> pa.ChunkedArray:
        """Returns a column's cells as the input has them, which for a text file is as text."""

    @abstractmethod
    def typed(self, column: int, cells: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
        """Returns some `cells` of `column` in the type that a scalar column `name` will store."""

    @abstractmethod
    def row_place(self, row: int) -> str:
        """Returns where a row is in the input, such as "line 7", for a message."""

    def prepare(self, columns: Sequence[int]) -> None:  # noqa: B027
        """Reads ahead the `cells` of these columns, where one pass for all of them is quicker."""

    def title(self, column: int) -> str:
        """Returns a column's quoted name, or else "column 3", for a message."""
        name = self.names[column] if self.names else ""
        return cited(name) if name else f"column {column + 1}"

    def titles(self, columns: Sequence[int]) -> str:
        """Returns several columns' names for a message, as a range or a short list."""
        if len(columns) > 3 and max(columns) - min(columns) < len(columns):
            return f"{self.title(columns[0])} to {self.title(columns[-1])}"
        more = f" and {len(columns) - _LISTED:,} more" if len(columns) > _LISTED else ""
        return ", ".join(map(self.title, columns[:_LISTED])) + more

    def note_left_out(self, columns: Sequence[int]) -> None:
        """Says in the summary that these columns are not loaded.

        That is a warning, unless they are blank, or an option or the table chose the columns.
        """
        options, phrase = self.job.options, f"{self.titles(columns)} left out"
        is_chosen = options.value or options.channel is not None or self.job.target is not None
        is_chosen = is_chosen or isinstance(options.channels, tuple)
        idle = (Kind.EMPTY,) if options.time is None else (Kind.EMPTY, Kind.TIME)
        if not is_chosen and any(self.kinds[column] not in idle for column in columns):
            self.job.note(LoadWarning(phrase))
        elif columns:
            self.job.note(phrase)

    def note_remark(self, cell: str) -> None:
        """Warns that a sample such as "<1" or "4.7 p" was read in spite of its extra characters."""
        if cell.lstrip().startswith("<"):
            self.job.note(LoadWarning("samples below a limit, as in '<1', taken as half of it"))
        else:
            self.job.note(LoadWarning("flags after numbers dropped"))

    def reference(self, columns: Sequence[int]) -> str:
        """Returns the columns as a user would write them in an option, such as 'store,item'."""
        titles = [self.names[column] if self.names else "" for column in columns]
        if all(titles) and not any("'" in title or "," in title for title in titles):
            return f"'{','.join(titles)}'"
        return str(columns[0]) if len(columns) == 1 else str(list(columns))

    def place(self, row: int, column: int) -> str:
        """Returns a cell's file, row and column, for a message."""
        name = f" ({self.title(column)})" if self.names and self.names[column] else ""
        return f"{self.name}, {self.row_place(row)}, column {column + 1}{name}"

    def not_a_number(self, row: int, column: int, text: str, item: str = "") -> DataError:
        """Returns the error for a cell whose `text` should be a sample, with advice."""
        fault = f"{self.place(row, column)}{item}: {cited(text)} is not a number."
        if not item and self.kinds[column] not in (Kind.NUMBER, Kind.EMPTY):
            return DataError(f"{fault} {self.choice_of_numbers()}")
        if cited(text) == f"'{text}'" and "," not in text:
            fault += f" If it marks a missing sample, use missing_values = '{text.strip()}'."
        return DataError(fault)

    def choice_of_numbers(self) -> str:
        """Returns advice on options, for an input that has text where samples were sought."""
        numeric = [column for column, kind in enumerate(self.kinds) if kind is Kind.NUMBER]
        if not numeric:
            return "If it holds no series, load it with layout = 'table'."
        return (
            "Choose the samples with the option value, as in value = "
            f"{self.reference(numeric[-1:])}; the option key names any columns that tell series "
            "apart."
        )

    def series(self, columns: Sequence[int]) -> Series:
        """Returns a series for each row, of its cells in `columns`. It may end early."""
        return self.matrix(columns)

    def matrix(self, columns: Sequence[int]) -> Array:
        """Returns the numbers in `columns` as a (rows, columns) array, within the memory limit."""
        spool = ArraySpool(self.job.scratch)
        for rows in self.job.scratch.slices(self.rows, len(columns)):
            spool.append(self.numbers(rows, columns))
        return spool.finish().reshape(self.rows, len(columns))

    def vector(self, column: int) -> Array:
        """Returns the numbers of one column, with NaN for a cell that is not one."""
        return self.matrix([column])[:, 0]

    def channel_names(self, column: int) -> list[str]:
        """Returns the channel names that the input records for a column of nested lists."""
        return []

    def holds_only_marks(self, column: int) -> bool:
        """Whether a column spells out that its cells are missing, unlike one left blank."""
        return False

    def holds_nested_lists(self, column: int) -> bool:
        """Whether a column's cells are lists of lists of numbers: series with channels."""
        if self.kinds[column] is not Kind.TEXT:
            return False
        cells = self.cells(column)
        if is_nested_list(cells.type):
            inner = cells.type.value_type.value_type
            return is_number(inner) or inner == pa.null()
        return cells.type == pa.string() and bool(matches(unchunked(cells[:1]), NESTED_LIST).any())

    def columns_with_large_numbers(self, columns: Sequence[int]) -> Sequence[int]:
        """Those of `columns` whose cells are worth searching for integers beyond 2**53."""
        return columns

    def note_large_integer(self, cells: pa.Array | pa.ChunkedArray) -> bool:
        """Warns if these samples hold an integer beyond 2**53, and says whether they do."""
        number = large_integer_in(cells)
        if number is not None:
            self.job.note(LoadWarning(rounded_integer_text(number)))
        return number is not None

    def pieces(self, cells: pa.ChunkedArray, weight: int = 1) -> Iterator[tuple[int, pa.Array]]:
        """Yields `cells` in parts that fit a buffer, each after the number of its first row."""
        weight = max(weight, cells.nbytes // (8 * max(len(cells), 1)))
        for rows in self.job.scratch.slices(len(cells), weight):
            yield rows.start, unchunked(cells[rows])

    def lists(
        self, column: int, cells: pa.ChunkedArray | None = None, bounds: Array | None = None
    ) -> Series:
        """Returns the series of a column that holds a list of numbers in each cell.

        `cells` may be given in place of the column's own. If a row has several of those, `bounds`
        are the first of each row.
        """
        marks = self.job.options.missing_values
        values, lengths = ArraySpool(self.job.scratch), ArraySpool(self.job.scratch)
        for first, part in self.pieces(self.cells(column) if cells is None else cells):
            lists = part if is_list(part.type) else list_items(part)
            counts = list_lengths(lists)
            lengths.append(counts)
            items = lists.flatten()
            if items.type not in (pa.string(), pa.large_string()):
                is_single = items.type == pa.float32()
                numbers = numpy_of(items if is_single else items.cast(pa.float64(), False))
                if not is_single and items.type != pa.float64():
                    self.note_large_integer(items)
                values.append(without_marks(numbers, marks.numbers if is_single else ()))
                continue
            items = pc.utf8_trim(items.cast(pa.string()), " \t\r\n\"'")
            samples, bad = parse_numbers(items)
            if len(bad := unmarked(bad, items, marks.words)):
                offsets = offsets_of(counts)
                row = int(np.searchsorted(offsets, bad[0], "right")) - 1
                item = f", position {bad[0] - offsets[row]}"
                row += first
                row = row if bounds is None else int(np.searchsorted(bounds, row, "right")) - 1
                raise self.not_a_number(row, column, items[bad[0]].as_py(), item)
            if may_be_rounded_integers(samples):
                self.note_large_integer(items)
            values.append(samples)
        return squared(Ragged(values.finish(), offsets_of(lengths.finish())))


def take_ascending(cells: pa.ChunkedArray, rows: Array) -> pa.ChunkedArray:
    """Returns the cells at these ascending `rows`, a chunk at a time.

    `cells.take(rows)` would first join all the chunks in memory.
    """
    bounds = offsets_of(np.array([len(chunk) for chunk in cells.chunks], np.int64))
    cuts = np.searchsorted(rows, bounds)
    parts = [
        chunk.take(arrow_of(rows[cuts[number] : cuts[number + 1]] - bounds[number]))
        for number, chunk in enumerate(cells.chunks)
    ]
    return pa.chunked_array(parts, cells.type)
