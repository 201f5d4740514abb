"""Phrases that messages of every layer share."""

import re
from collections.abc import Sequence

Facts = list[tuple[str, object]]  # the lines of an EXPLAIN

# Control characters, line separators, the marks that reorder text, and lone surrogates.
UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str, keep: str = "") -> str:
    """Returns `text` with characters that a terminal would act on escaped, but for `keep`."""
    return UNSAFE.sub(lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], text)


def unique_names(names: Sequence[str]) -> list[str]:
    """Returns column names with each repeat numbered, as `id`, `id_1`; no other name changes."""
    taken, copies, unique = {name.lower() for name in names}, dict[str, int](), []
    for name in names:
        own = name
        while name in copies and own.lower() in taken:
            copies[name] += 1
            own = f"{name}_{copies[name]}"
        copies.setdefault(name, 0)
        taken.add(own.lower())
        unique.append(own)
    return unique


def counted(count: int, noun: str = "row") -> str:
    """Returns a count with its noun in the right number: "1 row", "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('series') else 's'}"
