"""Finding the bytes: globs, standard input, compression, and the limits on what they may claim."""

from __future__ import annotations

import errno
import glob
import importlib
import io
import os
import re
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

from dumpydb.errors import DataError, Error, OperationalError, suggestion
from dumpydb.formats.collection import Job, cited

STANDARD_INPUT = "-", "/dev/stdin"
MAX_EXPANSION = 250  # times the size of the file
FREE_EXPANSION = 2**28  # bytes that any file may expand to
ZARR_MARKERS = "zarr.json", ".zgroup", ".zarray"  # a file that makes its directory a store

_COMPRESSED_SUFFIXES = ".gz", ".gzip", ".bz2", ".xz"


@dataclass(frozen=True)
class Input:
    """A regular file that can be read more than once."""

    name: str  # for messages
    suffix: str  # lower case, without the dot or a suffix of compression
    file: IO[bytes]
    path: str | None = None  # of `file`, unless that is a temporary copy

    @property
    def size(self) -> int:
        """The file's size in bytes."""
        self.file.flush()
        return os.fstat(self.file.fileno()).st_size

    def read(self, start: int, count: int) -> bytes:
        """Returns up to `count` bytes from position `start`."""
        self.file.seek(start)
        return self.file.read(count)

    def check_expansion(self, size: float) -> None:
        """Refuses this file if it would expand to `size` bytes, and that is over the limit."""
        check_expansion(self.name, self.size, size)

    def check_size(self, needed: int, claim: str) -> None:
        """Refuses the file as damaged unless it has the `needed` bytes that `claim` implies."""
        if needed != self.size:
            raise DataError(
                f"{self.name} is damaged or cut short: {claim}, which takes {needed:,} bytes, "
                f"but it has {self.size:,}."
            )


def check_expansion(name: str, stored: int, size: float) -> None:
    """Refuses a file of `stored` bytes that expands to `size`, if that is over the limit."""
    if size > max(FREE_EXPANSION, MAX_EXPANSION * stored):
        raise DataError(
            f"{name} expands to more than {MAX_EXPANSION} times its size, which is the "
            "limit. If the file is sound, store it uncompressed and load that."
        )


def zarr_marker(path: str) -> str | None:
    """Returns the path of the file that makes directory `path` a Zarr store, or None."""
    return next(filter(os.path.isfile, (os.path.join(path, name) for name in ZARR_MARKERS)), None)


def natural_order(names: Iterable[str]) -> list[str]:
    """Returns the names sorted with numbers by value, so that part2 is before part10."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))


def suffix_of(path: str) -> str:
    """Returns a path's suffix in lower case, without the dot: "csv" for a.CSV or a.csv.gz."""
    stem, suffix = os.path.splitext(path.lower())
    return (os.path.splitext(stem)[1] if suffix in _COMPRESSED_SUFFIXES else suffix)[1:]


def printable_path(path: str) -> str:
    """Returns `path` for a message: as it is, or escaped if it has unprintable characters."""
    return path if path.isprintable() else repr(path)


class PartOfSet(str):
    """The path of one of several files, which is loaded by itself but named as among them."""


def expand(pattern: str) -> list[str]:
    """Returns the files and Zarr stores that a path or a glob names, and raises if none."""
    if "\0" in pattern:
        raise OperationalError(f"{cited(pattern)} is not a file name.")
    path = os.path.expanduser(pattern)
    if os.path.isdir(path) and not zarr_marker(path):
        suffixes = [os.path.splitext(name)[1] for name in os.listdir(path)[:1000]] or [".csv"]
        usual = ".hea" if ".hea" in suffixes else max(sorted(suffixes), key=suffixes.count)
        example = printable_path(os.path.join(pattern, "*" + usual))
        raise OperationalError(
            f"{printable_path(pattern)} is a directory. Name the files in it, as in '{example}'."
        )
    if pattern in STANDARD_INPUT or os.path.exists(path):
        return [path]
    if os.path.isfile(path + ".hea"):  # as WFDB's own tools name a record
        return [path + ".hea"]
    matches = glob.glob(path, recursive=True)
    if found := [match for match in matches if os.path.isfile(match) or zarr_marker(match)]:
        return natural_order(found)
    if glob.has_magic(path):
        os.close(os.open(os.devnull, os.O_RDONLY))  # glob hides a refused descriptor
        raise OperationalError(f"No file matches {printable_path(pattern)}.")
    if "://" in pattern:
        raise OperationalError(f"{printable_path(pattern)} is not a local file. Download it first.")
    folder, name = os.path.split(path)
    neighbours = os.listdir(folder or ".")[:1000] if os.path.isdir(folder or ".") else []
    hint = suggestion(name, filter(str.isprintable, neighbours))
    raise OperationalError(f"There is no file {printable_path(pattern)}.{hint}")


@contextmanager
def opened(path: str, job: Job) -> Iterator[Input]:
    """Opens a file, a pipe or standard input as an Input, decompressed if need be."""
    is_piped = path in STANDARD_INPUT
    name, suffix = "standard input" if is_piped else printable_path(path), suffix_of(path)
    if is_piped:
        stream = getattr(sys.stdin, "buffer", None) or io.BytesIO(sys.stdin.read().encode())
        with decompressed(Input(name, suffix, copied(stream, job)), job) as source:
            yield source
        return
    path = zarr_marker(path) or path
    with open(path, "rb") as file:
        is_regular = os.path.isfile(path)
        source = Input(name, suffix, *((file, path) if is_regular else (copied(file, job), None)))
        with decompressed(source, job) as source:
            yield source


@contextmanager
def on_disk(source: Input, job: Job) -> Iterator[str]:
    """Gives a path to the input's bytes, for a library that takes only paths.

    If the input has no usable path, this is that of a temporary copy.
    """
    if source.path is not None and source.path.isprintable():  # it may take only UTF-8
        yield source.path
        return
    with tempfile.NamedTemporaryFile(prefix="dumpydb-") as file:
        source.file.seek(0)
        copy_stream(source.file, file, job)
        file.flush()
        yield file.name


def copied(stream: IO[bytes], job: Job, packed: Input | None = None) -> IO[bytes]:
    """Returns a temporary file with the rest of `stream`, which may be unpacking `packed`."""
    file = job.scratch.file()
    copy_stream(stream, file, job, packed)
    return file


def copy_stream(stream: IO[bytes], file: IO[bytes], job: Job, packed: Input | None = None) -> None:
    """Copies the rest of `stream` to `file`, within the limit on the expansion of `packed`."""
    while block := stream.read(2**20):
        job.scratch.control.poll()
        file.write(block)
        if packed is not None:
            packed.check_expansion(file.tell())


@contextmanager
def decompressed(source: Input, job: Job) -> Iterator[Input]:
    """Gives a decompressed copy of a gzip, bzip2 or xz input, or else the input itself."""
    magic = source.read(0, 10)
    if magic.startswith(b"\x1f\x8b\x08"):
        module = "gzip"
    elif magic.startswith(b"BZh") and magic.endswith(b"1AY&SY"):
        module = "bz2"
    elif magic.startswith(b"\xfd7zXZ\0"):
        module = "lzma"
    else:
        yield source
        return
    source.file.seek(0)
    with (
        damage_reported(source.name, "compressed data"),
        importlib.import_module(module).open(source.file) as stream,
    ):
        copy = copied(stream, job, source)
    with copy:  # so that a glob does not run out of descriptors
        yield Input(source.name, source.suffix, copy)


@contextmanager
def damage_reported(name: str, form: str) -> Iterator[None]:
    """Turns any exception from reading `name` into a DataError or an OperationalError.

    Libraries raise all kinds of exception on bad bytes. `form` is the format, for the message.
    """
    try:
        yield
    except Error:
        raise
    except MemoryError:
        raise OperationalError(f"There is not enough memory to read {name}.") from None
    except ImportError as error:  # loading a reader takes descriptors and memory
        raise OperationalError(f"Cannot load the code that reads {name}: {error}") from None
    except Exception as error:
        code = error.errno if isinstance(error, OSError) and error.strerror else None
        # netCDF4's own codes are negative, and it gives E2BIG for a header's wild claim.
        if code and code > 0 and code not in (errno.EINVAL, errno.E2BIG):
            raise OperationalError(f"Cannot read {name}: {os.strerror(code)}.") from None
        reason = (
            printable_path(str(error).partition("\n")[0][:200].rstrip(".")) or type(error).__name__
        )
        raise DataError(f"{name} cannot be read as {form}: {reason}.") from error


@contextmanager
def claims_reported() -> Iterator[None]:
    """Turns a lack of memory into a ValueError that blames the file.

    Where samples are read in blocks, only a header's false claim can exhaust the memory.
    """
    try:
        yield
    except (MemoryError, OSError) as error:
        if getattr(error, "errno", errno.ENOMEM) != errno.ENOMEM:
            raise
        raise ValueError("it claims more memory than there is") from None
