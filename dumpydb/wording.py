"""Phrases that messages of every layer share."""

Facts = list[tuple[str, object]]  # the lines of an EXPLAIN


def counted(count: int, noun: str = "row") -> str:
    return f"{count:,} {noun}{'' if count == 1 or noun == 'series' else 's'}"
