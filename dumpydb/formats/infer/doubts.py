"""What a load did that its caller may not have wanted."""

from __future__ import annotations

from collections.abc import Sequence

from dumpydb.errors import LoadWarning


class Doubt(str):
    """A phrase of the summary line that is also worth a warning."""


def warning_for(notes: Sequence[str], name: str) -> LoadWarning | None:
    """One for the whole load."""
    doubts = [note for note in notes if isinstance(note, Doubt)]
    return LoadWarning(f"In {name}: {'; '.join(doubts)}.") if doubts else None
