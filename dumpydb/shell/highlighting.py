"""Tells the kinds of word in typed text apart, for colours and for completion."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, ClassVar

from pygments.lexer import RegexLexer, words
from pygments.token import Comment, Keyword, Name, Number, Punctuation, String, Whitespace

from dumpydb.sql.parse.vocabulary import COMMENT, DISCOVERIES, FUNCTIONS, KEYWORDS, TYPES


def _one_of(vocabulary: Iterable[str], followed_by: str = r"\b") -> words:
    """Returns a Pygments pattern for any word of `vocabulary`, with `followed_by` after it."""
    return words(tuple(vocabulary), suffix=followed_by)


class DumpyLexer(RegexLexer):
    """The Pygments lexer for statements and dot commands.

    A quote or a comment that is still being typed runs to the end of the text.
    """

    flags = re.IGNORECASE | re.DOTALL | re.MULTILINE
    tokens: ClassVar[dict[str, list[Any]]] = {
        "root": [
            (r"\s+", Whitespace),
            (rf"{COMMENT}|/\*.*", Comment),
            (r"'(?:[^']|'')*'?", String),
            (r'"(?:[^"]|"")*"?', Name.Quoted),
            (r"(?<!\S)\.[a-z]+", Keyword.Pseudo),
            (r"\?|:\w+", Name.Variable),
            (r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", Number),
            (r"length(?=\s*\()", Name.Function),
            (_one_of(KEYWORDS + DISCOVERIES), Keyword),
            (_one_of(FUNCTIONS, r"(?=\s*\()"), Name.Function),
            (_one_of(TYPES), Keyword.Type),
            (r"\w+", Name),
            (r".", Punctuation),
        ]
    }
