"""Zip archives, among them NumPy's .npz."""

from __future__ import annotations

import zipfile

from dumpydb.common.model import Array
from dumpydb.formats.collection import Collection, Job, cited
from dumpydb.formats.inputs import Input, copied, suffix_of
from dumpydb.formats.readers.containers import chosen_array
from dumpydb.formats.readers.npy import npy_array


def zip_format(source: Input) -> str:
    """Returns what a zip file is, by its members' names: "xlsx", "npz" or "zip"."""
    with zipfile.ZipFile(source.file) as archive:
        names = archive.namelist()
    if "content.xml" in names or any(name.startswith("xl/") for name in names):
        return "xlsx"
    return "npz" if all(name.endswith(".npy") for name in names) else "zip"


def _member(archive: zipfile.ZipFile, name: str, source: Input, job: Job) -> Input:
    """Unpacks one member of a zip archive into a temporary file, and returns that."""
    source.check_expansion(archive.getinfo(name).file_size)
    with archive.open(name) as stream:
        return Input(f"{source.name}, {cited(name)}", suffix_of(name), copied(stream, job, source))


def read_npz(source: Input, job: Job) -> Collection:
    """Reads the array of an .npz file that the options pick, and returns its series."""
    with zipfile.ZipFile(source.file) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}

        def read(name: str) -> Array:
            return npy_array(_member(archive, members[name], source, job), job)

        return chosen_array(list(members), read, source, job)
