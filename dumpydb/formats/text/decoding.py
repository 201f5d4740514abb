"""Text in any encoding becomes UTF-8 here, before anything parses it."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import replace

from dumpydb.errors import DataError
from dumpydb.formats.collection import Job
from dumpydb.formats.inputs import Input

_BLOCK = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# What words look like when a legacy code page is the right one, from the most telling down.
_SCRIPTS = {
    "cp932": r"(?=.*[\u3041-\u30ff])[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]+",
    # A run of letters is taken whole: trying every way to split it takes exponential time.
    "cp1251": r"(?:[\u0401\u0410-\u042f]?[\u0430-\u045f]{2,}(?![\u0430-\u045f])"
    r"|[\u2013-\u2116\xab\xb0\xbb])+",
    "euc_kr": r"[\uac00-\ud7a3]+",
    "gbk": r"[\u2103\u3000-\u303f\u4e00-\u9fff\uff01-\uff5e]+",
}


def _marked_encoding(head: bytes) -> str | None:
    """Returns the encoding that a byte-order mark, or the zero bytes of UTF-16, show."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high in ("utf-16-le", 1), ("utf-16-be", 0):
        is_mostly_ascii = head[high::2].count(0) > 0.45 * len(head)
        if is_mostly_ascii and len(head) >= 4 and 0 not in head[1 - high :: 2]:
            return encoding
    return None


def _preview(head: bytes) -> str:
    """Returns a file's first bytes roughly decoded, well enough to tell its format."""
    return head.decode(_marked_encoding(head) or "latin-1", "replace")


def is_text(head: bytes) -> bool:
    """Whether a file that starts with these bytes is text, as opposed to binary."""
    text = _preview(head)
    controls = len(re.findall(r"[\0-\x08\x0e-\x19\x1c-\x1e]", text))
    return controls <= len(text) // 50 and re.search(r"[\t-\r -~]", text) is not None


def text_format(head: bytes, by_suffix: str) -> str:
    """Returns a text file's format by its start and suffix: csv, json, ts, tsf or arff."""
    text = _preview(head).lstrip()
    if re.search(r"(?im)^\s*@(problemname|timestamps|univariate|classlabel)\b", text):
        return "ts"
    if by_suffix in ("ts", "tsf", "arff") and text.startswith(("@", "#", "%")):
        return by_suffix
    if re.search(r"(?im)^\s*@(relation|attribute)\b", text):
        return "tsf" if re.search(r"(?im)^@(frequency|horizon|equallength)", text) else "arff"
    is_json = re.match(r"""\{\s*["}]|\[\s*([-\d\[\]{"]|null|NaN)""", text)
    return "json" if is_json or by_suffix == "json" else "csv"


def as_utf8(source: Input, job: Job) -> Input:
    """Returns `source` if it is UTF-8 without a byte-order mark, or else a copy that is."""
    marked = _marked_encoding(source.read(0, 4096))
    encoding = job.options.encoding or marked
    if marked and encoding in ("utf-8", "utf-16") and marked.startswith(encoding):
        encoding = marked
    if encoding is None:
        encoding = _unmarked_encoding(source, job)
        if encoding == "utf-8":
            return source
        job.note(f"text taken as {encoding} (the option encoding overrides this)")
    file = job.scratch.file()
    file.writelines(text.encode() for text in _decoded(source, encoding, job))
    return replace(source, file=file)


def _blocks(source: Input, job: Job) -> Iterator[bytes]:
    """Yields the file's bytes, a block at a time."""
    for start in range(0, source.size, _BLOCK):
        job.scratch.control.poll()
        yield source.read(start, _BLOCK)


def _decoded(source: Input, encoding: str, job: Job) -> Iterator[str]:
    """Yields the file's text a block at a time. Raises DataError at a line that does not decode."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    try:
        for block in _blocks(source, job):
            text = decoder.decode(block)
            line += text.count("\n")
            yield text
        yield decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        line += error.object[: error.start].count(b"\n")
        raise DataError(
            f"{source.name}, line {line}: the text is not {encoding.removesuffix('-sig')}. "
            "Name the file's encoding with the option encoding."
        ) from None


def _unmarked_encoding(source: Input, job: Job) -> str:
    """Returns "utf-8" if the whole file is valid as that, or else a guess at its encoding."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    block = b""
    try:
        for block in _blocks(source, job):
            if not block.isascii() or decoder.getstate()[0]:
                decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return _legacy_encoding(block)
    return "utf-8"


def _legacy_encoding(block: bytes) -> str:
    """Guesses the code page of a block that is not valid UTF-8, from its words' script.

    A wrong guess touches only names and labels, as digits are the same in every code page.
    """
    as_utf8 = block.decode("utf-8", "replace")
    invalid = as_utf8.count("\ufffd")
    if len(re.findall(r"[^\0-\x7f]", as_utf8)) >= 2 * invalid:
        return "utf-8-sig"  # UTF-8 with a stray byte, which decoding will name
    if re.search(rb"[\x80-\xff]{3}", block):  # Latin scripts have accents singly or in pairs
        for encoding, script in _SCRIPTS.items():
            words = re.findall(r"[^\0-\x7f]+", block.decode(encoding, "replace"))[:200]
            if re.fullmatch(script, "".join(words)):
                return encoding
    return "cp1252"
