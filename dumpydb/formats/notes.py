"""The phrases of a load's summary line."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class LoadWarning:
    """A phrase that is also worth a DataWarning: the load guessed, reordered or left out."""

    phrase: str

    def __str__(self) -> str:
        return self.phrase


Note: TypeAlias = str | LoadWarning
