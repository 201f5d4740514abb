"""Stored series, read only when they are wanted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dumpydb.control import Control
from dumpydb.errors import OperationalError
from dumpydb.kernels.records import Records
from dumpydb.model import Array, Ragged, Series
from dumpydb.ranges import offsets_of
from dumpydb.storage.tables.state import Lease


@dataclass(frozen=True, eq=False)
class StoredSeries:
    """Needs no snapshot: committed records never change, and the mapping outlives the file."""

    records: Records
    threads: int
    leases: tuple[Lease, ...]
    rows: Array
    starts: Array
    lengths: Array

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: Array | slice) -> StoredSeries:
        return replace(
            self, rows=self.rows[which], starts=self.starts[which], lengths=self.lengths[which]
        )

    def slice(self, starts: Array | int, lengths: Array | int) -> StoredSeries:
        """Clipped to each series."""
        skipped = np.clip(starts, 0, self.lengths)
        kept = np.clip(lengths, 0, self.lengths - skipped)
        return replace(self, starts=self.starts + skipped, lengths=kept)

    def read(self) -> Series:
        if not self.leases:
            return self._read()
        with self.leases[0].mutex:
            if any(lease.revoked for lease in self.leases):
                raise OperationalError("These rows were rolled back before they were fetched.")
            return self._read()

    def _read(self) -> Series:
        values = self.records.decode(Control(self.threads), self.rows, self.starts, self.lengths)
        if len(self) == 0:
            fixed = self.records.lengths is None
            return values.reshape(0, self.records.record_length if fixed else 0)
        if (self.lengths == self.lengths[0]).all():
            return values.reshape(len(self), self.lengths[0])
        return Ragged(values, offsets_of(self.lengths))
