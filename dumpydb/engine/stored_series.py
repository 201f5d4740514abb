"""Stored series, read only when they are wanted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array, Ragged, Series
from dumpydb.errors import OperationalError
from dumpydb.kernels.records import Ranges, Records
from dumpydb.storage.tables.state import Lease


@dataclass(frozen=True, eq=False)
class StoredSeries:
    """References to ranges of stored series, whose samples are not read until `read`.

    It needs no snapshot: committed records never change, and the mapping outlives the file.
    """

    records: Records
    threads: int
    leases: tuple[Lease, ...]
    rows: Array
    starts: Array
    lengths: Array
    channels: tuple[str, ...] = ()  # none: plain vectors, of the channel at `first_channel`
    first_channel: int = 0

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: Array | slice) -> StoredSeries:
        """Returns the series at the positions `which`."""
        return replace(
            self, rows=self.rows[which], starts=self.starts[which], lengths=self.lengths[which]
        )

    def of_rows(self, rows: Array) -> StoredSeries:
        """Returns the whole series of these rows of the same table, with the same channels."""
        lengths = self.records.lengths_of(rows)
        return replace(self, rows=rows, starts=np.zeros_like(lengths), lengths=lengths)

    def slice(self, starts: Array | int, lengths: Array | int) -> StoredSeries:
        """Returns `lengths` steps of each series from `starts` on, clipped to the series."""
        skipped = np.clip(starts, 0, self.lengths)
        kept = np.clip(lengths, 0, self.lengths - skipped)
        return replace(self, starts=self.starts + skipped, lengths=kept)

    def channel(self, position: int) -> StoredSeries:
        """Returns one channel of each series, as series without channels."""
        assert 0 <= position < len(self.channels)
        return replace(self, channels=(), first_channel=position)

    def read(self) -> Series:
        """Returns the samples, or raises OperationalError if their rows were rolled back."""
        if not self.leases:
            return self._read()
        with self.leases[0].mutex:
            if any(lease.revoked for lease in self.leases):
                raise OperationalError("These rows were rolled back before they were fetched.")
            return self._read()

    def _read(self) -> Series:
        """Decodes the samples from the file, without checking the leases."""
        blocking, width = self.records.blocking, len(self.channels) or 1
        if len(self) == 0:
            length = 0 if blocking.of_recordings else blocking.length
            series: Series = np.empty((0, width, length), np.float32)
        else:
            ranges = Ranges(self.rows, self.starts, self.lengths)
            channels = range(self.first_channel, self.first_channel + width)
            series = self.records.decode(Control(self.threads), ranges, channels)
        if self.channels:
            return series
        if isinstance(series, Ragged):
            return Ragged(series.values[:, 0], series.offsets)
        return series[:, 0]
