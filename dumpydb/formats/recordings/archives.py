"""The members of a zip or tar archive that a load asks for, unpacked one at a time."""

from __future__ import annotations

import fnmatch
import os
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, NamedTuple

from dumpydb.common.wording import counted
from dumpydb.errors import DataError
from dumpydb.formats.collection import Job, choose, cited, listed
from dumpydb.formats.inputs import (
    ZARR_MARKERS,
    Input,
    copied,
    copy_stream,
    damage_reported,
    decompressed,
    natural_order,
    suffix_of,
)
from dumpydb.formats.recordings import companions, signatures

_CLUTTER = r"/$|^__MACOSX/|(^|/)(\._|\.DS_Store$)"
_RECORDING_SUFFIXES = "hea", "nc", "nc4", "edf", "bdf", "wav", "flac", "mseed", "tdms"


class _Member(NamedTuple):
    """A file in an archive: its unpacked size, and a function that opens it."""

    size: int
    open: Callable[[], IO[bytes]]


class Selection(NamedTuple):
    """The members of an archive that a load will read."""

    names: list[str]
    is_set: bool  # as a glob's files are, even if there is only one
    uses_dataset: bool  # otherwise that option is left for the members


class Archive:
    """The files in a zip or tar archive, less folders and the clutter that macOS adds."""

    def __init__(self, source: Input, members: dict[str, _Member], job: Job) -> None:
        self._source, self._job = source, job
        self._members = {n: each for n, each in members.items() if not re.search(_CLUTTER, n)}

    def select(self) -> Selection:
        """Returns the members to load: those that `dataset` names or matches as a pattern.

        Without that option, they are the recordings, or else the only member.
        """
        wanted, where, names = self._job.options.dataset, self._source.name, self._top_names()
        if isinstance(wanted, str) and wanted not in names and re.search(r"[*?[]", wanted):
            if not (found := fnmatch.filter(names, wanted)):
                raise DataError(
                    f"Nothing in {where} matches dataset = {cited(wanted)}. "
                    f"It has {listed(names, 30)}."
                )
            return Selection(self._once_each(found), True, True)
        is_member = isinstance(wanted, int) or str(wanted).lower() in map(str.lower, names)
        if not is_member and (found := list(filter(self._is_recording, self._once_each(names)))):
            if others := len(self._once_each(names)) - len(found):
                self._job.note(f"{counted(others, 'file')} left out, as not recordings")
            return Selection(self._once_each(found), len(found) > 1, False)
        if wanted is None and len(names) > 1:
            suffixes = [os.path.splitext(name)[1] for name in names]
            raise DataError(
                f"{where} holds {listed(names, 30)}. Choose one with the option dataset, or "
                f"several, as in dataset = {cited('*' + max(suffixes[:1000], key=suffixes.count))}."
            )
        chosen = names[choose(names, wanted, "dataset", where)]
        return Selection(self._once_each([chosen]), False, True)

    def _top_names(self) -> list[str]:
        """Returns the members' names, with each Zarr store as one, under its folder's name."""
        marked = {os.path.dirname(n) for n in self._members if os.path.basename(n) in ZARR_MARKERS}
        if "" in marked:
            return [""]

        def top(name: str) -> str:
            """Returns the folder of the Zarr store that holds `name`, or else `name`."""
            folders = (name[: slash.start()] for slash in re.finditer("/", name))
            return next((folder for folder in folders if folder in marked), name)

        return list(dict.fromkeys(map(top, self._members)))

    def _once_each(self, names: list[str]) -> list[str]:
        """Returns one name for each recording among `names`, in natural order."""
        names = [companions.header_of(n, self._members.__contains__, self._read) for n in names]
        return natural_order(companions.without_companions(names, self._read))

    def _read(self, name: str, count: int = companions.MAX_HEADER_BYTES) -> bytes:
        """Returns the first `count` bytes of a member."""
        with self._members[name].open() as stream:
            return stream.read(count)

    def _is_recording(self, name: str) -> bool:
        """Whether a member is a Zarr store, or in a recording format by suffix or signature."""
        if name not in self._members or suffix_of(name) in _RECORDING_SUFFIXES:
            return True
        return signatures.recording_format(self._read(name, signatures.HEAD_BYTES)) is not None

    def check_expansion(self, names: list[str]) -> None:
        """Refuses the archive if these members would unpack to more than the limit."""
        files = {file for name in names for file in self._files_of(name)}
        self._source.check_expansion(sum(self._members[file].size for file in files))

    def _files_of(self, name: str) -> list[str]:
        """Returns the files that a member needs: itself with its WFDB files, or a Zarr store's."""
        if name not in self._members:
            return [each for each in self._members if each.startswith(name and name + "/")]
        files = [name]
        for _ in range(2):  # a record's segments, and then their signals
            for header in [file for file in files if file.endswith(companions.HEADER_SUFFIX)]:
                named = companions.beside(header, companions.files_named_in(self._read(header)))
                files += [file for file in named if file in self._members]
        return list(dict.fromkeys(files))

    @contextmanager
    def unpacked(self, name: str) -> Iterator[Input]:
        """Gives a member as an Input, unpacked to a temporary place with the files it needs."""
        source, job = self._source, self._job
        title = f"{source.name}, {cited(name)}" if name else source.name
        if name in self._members and not name.endswith(companions.HEADER_SUFFIX):
            with damage_reported(title, "a member of an archive"), self._members[name].open() as f:
                copy = copied(f, job, source)
            with copy, decompressed(Input(title, suffix_of(name), copy), job) as member:
                yield member
            return
        with tempfile.TemporaryDirectory(prefix="dumpydb-") as folder:
            is_store = name not in self._members
            self._unpack_into(folder, name if is_store else os.path.dirname(name), name)
            entries = ZARR_MARKERS if is_store else [os.path.basename(name)]
            path = next(filter(os.path.isfile, (os.path.join(folder, each) for each in entries)))
            with open(path, "rb") as file:
                yield Input(title, suffix_of(path), file, path)

    def _unpack_into(self, folder: str, root: str, name: str) -> None:
        """Unpacks the files of member `name` into `folder`, at their paths below `root`."""
        for file in self._files_of(name):
            parts = file[len(root) :].strip("/").split("/")
            if ".." in parts:
                raise DataError(f"{self._source.name} has {cited(file)}, which leads out of it.")
            path = os.path.join(folder, *parts)
            os.makedirs(os.path.dirname(path), exist_ok=True)
            with self._members[file].open() as stream, open(path, "wb") as copy:
                copy_stream(stream, copy, self._job, self._source)


@contextmanager
def open_archive(source: Input, form: str, job: Job) -> Iterator[Archive]:
    """Opens an input as a zip or a tar archive, as `form` says."""
    source.file.seek(0)
    if form == "zip":
        with zipfile.ZipFile(source.file) as zipped:
            members = {
                each.filename: _Member(each.file_size, partial(zipped.open, each))
                for each in zipped.infolist()
            }
            yield Archive(source, members, job)
        return
    with tarfile.open(fileobj=source.file, mode="r:") as tar:

        def opened(member: tarfile.TarInfo) -> IO[bytes]:
            stream = tar.extractfile(member)
            assert stream is not None  # it is a regular file
            return stream

        members = {
            each.name.removeprefix("./"): _Member(each.size, partial(opened, each))
            for each in tar
            if each.isfile()
        }
        if source.read(tar.offset, 512) != bytes(512):  # tarfile takes a bad header for the end
            raise DataError(f"{source.name} is damaged or cut short at byte {tar.offset:,}.")
        yield Archive(source, members, job)
