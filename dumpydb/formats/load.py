"""Picks a reader for each input, and says in one line what was understood."""

from __future__ import annotations

import importlib
import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from dumpydb.common.control import Control
from dumpydb.common.model import ColumnOrder, Ragged, Schema
from dumpydb.common.wording import counted
from dumpydb.convert.arrays import Given, is_table, library_of, to_numbers
from dumpydb.convert.timestamps import TimedSeries
from dumpydb.errors import DataError, ProgrammingError, suggestion
from dumpydb.formats.channel_choice import choose_channels, numbered
from dumpydb.formats.collection import Collection, Job, Padding, merged, place_in_array
from dumpydb.formats.file_options import EveryChannel, Options
from dumpydb.formats.inputs import (
    ZARR_MARKERS,
    Input,
    PartOfSet,
    damage_reported,
    expand,
    opened,
    printable_path,
)
from dumpydb.formats.readers import arrays, raw_numbers
from dumpydb.formats.recordings import companions, signatures
from dumpydb.formats.row_batches import Identify, Source, StoredRows
from dumpydb.formats.scratch import Scratch
from dumpydb.formats.shaping.batches import to_source
from dumpydb.formats.shaping.continued_rows import ContinuedRows
from dumpydb.formats.shaping.gaps import marks_as_gaps, settle_gaps
from dumpydb.formats.shaping.time_grid import on_grid
from dumpydb.formats.shaping.timing import note_holes, with_timestamps
from dumpydb.formats.text.decoding import is_text, text_format

_MAX_NOTES = 12
_GAPS_FREE_THE_LENGTH = (
    "rows with gaps are recordings, which NEAR cannot search "
    "(missing = 'skip' or 'interpolate' gives rows without)"
)

# Readers are named, not imported, so that a load pays only for the one it uses.
_READERS = {
    "csv": "delimited.read_delimited",
    "ts": "ts.read_ts",
    "tsf": "tsf.read_tsf",
    "arff": "arff.read_arff",
    "json": "json_files.read_json",
    "npy": "npy.read_npy",
    "float32": "raw_numbers.read_float32",
    "parquet": "parquet.read_parquet",
    "arrow": "arrow.read_arrow",
    "npz": "zip_archive.read_npz",
    "hdf5": "hdf5.read_hdf5",
    "mat": "mat.read_mat",
}
_SIGNAL_READERS = {
    "wfdb": "wfdb_records.read_wfdb",
    "edf": "edf.read_edf",
    "audio": "audio.read_audio",
    "mseed": "miniseed.read_miniseed",
    "tdms": "tdms.read_tdms",
}
_VARIABLE_READERS = {"netcdf": "variables.read_netcdf", "zarr": "variables.read_zarr"}
_RECORDINGS = *_SIGNAL_READERS, *_VARIABLE_READERS
_ARCHIVES = "zip", "tar"
_CONTAINERS = "npz", "hdf5", "mat", "json", "tdms", *_VARIABLE_READERS
_RAW = *raw_numbers.VECS_TYPES, *raw_numbers.BIN_TYPES
_FORMATS = *_READERS, *_RECORDINGS, *_RAW, "xlsx", *_ARCHIVES
_ALIASES = {
    **dict.fromkeys(["tsv", "txt", "text"], "csv"),
    **dict.fromkeys(["jsonl", "ndjson"], "json"),
    **dict.fromkeys(["f32", "raw", "bin", "binary"], "float32"),
    **dict.fromkeys(["feather", "ipc", "arrows"], "arrow"),
    **dict.fromkeys(["xls", "xlsm", "xlsb", "ods", "excel"], "xlsx"),
    **dict.fromkeys(["wav", "flac"], "audio"),
    **dict.fromkeys(["miniseed", "mseed2", "mseed3"], "mseed"),
    **dict.fromkeys(["nc", "nc4", "cdf"], "netcdf"),
    "hea": "wfdb",
    "bdf": "edf",
    "h5": "hdf5",
    "pq": "parquet",
}
_MAGIC = {
    b"\x93NUMPY": "npy",
    b"PAR1\x15": "parquet",
    b"ARROW1": "arrow",
    b"\x89HDF\r\n": "hdf5",
    b"MATLAB 5.0 MAT": "mat",
    b"MATLAB 7.3 MAT": "mat",
    b"\xd0\xcf\x11\xe0": "xlsx",
}


def load_source(
    data: object,
    options: Options,
    control: Control,
    target: Schema | None,
    stored: StoredRows | None,
    identify: Identify | None,
) -> Source:
    """Reads all of `data`, be it paths or an object, and returns its rows and summary."""
    job = Job(options, Scratch(control), target, stored, identify=identify)
    if isinstance(data, str | os.PathLike):
        data = [data]
    paths = _paths(data)
    name = ", ".join(map(printable_path, paths[:3])) if paths else "the data"
    name = "standard input" if name == "-" else name
    try:
        with damage_reported(name, "series"), np.errstate(all="ignore"):
            collection = _read_paths(paths, name, job) if paths else _read_object(data, name, job)
            if collection.skipped and not len(collection.series):
                raise DataError(
                    f"Every series of {name} has a missing sample, so missing = 'skip' leaves no "
                    "series. Use missing = 'keep' or missing = 'interpolate', or add cut to skip "
                    "only the pieces with a gap."
                )
            if collection.has_gaps and not options.is_missing_given:
                job = _keeping_gaps(job)
                if target is None and (options.cut or options.fixed_length):
                    job.notes.insert(0, _GAPS_FREE_THE_LENGTH)
            note_holes(collection, job)
            source, size = to_source(collection, job, name)
    finally:
        job.scratch.close()
    notes = list(map(str, job.notes[:_MAX_NOTES])) + ["..."] * (len(job.notes) > _MAX_NOTES)
    source.summary = f"Read {name}: {'; '.join([size, *notes])}"
    return source


def _paths(data: object) -> list[str]:
    """Returns `data` as paths if it is a list of nothing else, and otherwise []."""
    items = data if isinstance(data, list | tuple) else []
    is_paths = all(isinstance(item, str | os.PathLike) for item in items)
    return [os.fsdecode(item) for item in items] if is_paths else []


def _function(name: str, package: str = "readers") -> Any:
    """Imports and returns the reader that is named as "module.function" in `package`."""
    module, function = name.split(".")
    return getattr(importlib.import_module(f"dumpydb.formats.{package}.{module}"), function)


def _keeping_gaps(job: Job) -> Job:
    """Returns the job with missing = 'keep', unless the user gave `missing`.

    This is for formats in which missing samples are usual, and no mistake.
    """
    is_given = job.options.is_missing_given
    return job if is_given else replace(job, options=replace(job.options, missing="keep"))


def _read_object(data: Any, name: str, job: Job, is_part: bool = False) -> Collection:
    """Returns the series in an array, a list, a frame or another object in memory."""
    is_list = isinstance(data, list | tuple)
    if isinstance(data, TimedSeries):
        collection = Collection(data.series, place_in_array(name), channels=job.target_channels)
        collection.times, collection.zone = data.times, data.zone
        collection.had_local_times = data.zone is None
    elif library_of(data) == "xarray":
        job = _keeping_gaps(job)
        collection = _function("variables.from_xarray", "recordings")(data, name, job)
        collection.had_local_times = True
    elif _is_frame(data):
        collection = _function("typed_tables.from_frame")(data, name, job)
    elif is_list and _are_frames_of_channels(data, job):
        return replace(merged(_each_frame(data, name, job), job, name), is_recording=False)
    elif is_list and not data:
        collection = Collection(np.empty((0, 0), np.float32), place_in_array(name))
    elif isinstance(numbers := to_numbers(data, name), np.ndarray):
        collection = arrays.from_array(numbers, name, job)
    else:
        collection = arrays.from_rows(numbers, name, job)
    if is_list:
        collection.padding = Padding.NEEDLESS
    return _cleaned(collection, job, name, is_part)


def _are_frames_of_channels(items: Sequence[Any], job: Job) -> bool:
    """Whether a list holds frames that are each one series, a column a channel."""
    if not items or not all(hasattr(type(item), "columns") for item in items):
        return False
    if list(getattr(items[0], "column_names", items[0].columns))[:1] == [0]:
        return False  # merely numbered, like an array's
    is_open = job.target is None and job.options.channel is None
    return job.wants_channels or (is_open and min(getattr(items[0], "shape", (0,))) > 1)


def _each_frame(frames: Sequence[Any], name: str, job: Job) -> Iterator[Collection]:
    """Yields each frame of a list as a Collection with channels."""
    if not job.wants_channels:
        job = replace(job, options=replace(job.options, channels=EveryChannel()))
    for number, frame in enumerate(frames):
        yield _read_object(frame, f"{name}, frame {number}", job, is_part=True)


def _is_frame(data: object) -> bool:
    """Whether `data` is a table, or a pandas, Polars or Arrow column.

    A column's type or index may say more than its numbers do.
    """
    is_known = library_of(data) in ("pandas", "polars", "pyarrow")
    return is_known or is_table(data) or hasattr(data, "__arrow_c_stream__")


def series_of_table(table: object, name: str, length: int | None, order: ColumnOrder) -> Given:
    """The series that a load would find in `table`, with their gaps left in."""
    width = getattr(table, "shape", (0,))[-1]
    may_have_label = length is not None and width > length  # as in a file of labelled test rows
    options = Options() if may_have_label else Options(label=())
    job = Job(options, Scratch(Control()), Schema.of_series(length).with_series(column_order=order))
    try:
        with damage_reported(name, "series"), np.errstate(all="ignore"):
            collection = _function("typed_tables.from_frame")(table, name, job)
    finally:
        job.scratch.close()
    return Given(collection.series, collection.is_recording)


def _cleaned(collection: Collection, job: Job, name: str, is_part: bool) -> Collection:
    """Returns the series with their channels, timestamps and gaps as the options ask."""
    series = collection.series
    if job.wants_channels and not collection.channels and len(series):
        collection.channels = choose_channels(numbered(1), job, name).names
        if collection.channels and isinstance(series, Ragged):
            collection.series = Ragged(series.values[:, np.newaxis], series.offsets)
        elif collection.channels and not isinstance(series, Ragged):
            collection.series = series[:, np.newaxis]
    continued = ContinuedRows(collection, job)
    collection = with_timestamps(marks_as_gaps(collection, job), continued, job, name)
    if job.options.every:
        collection = on_grid(collection, job.options.every, continued, job, name)
    collection = settle_gaps(collection, continued, job)
    if is_part and job.options.append and job.stored is not None:
        if collection.skipped:  # so the series are no longer those that were matched with rows
            continued = ContinuedRows(collection, job)
        continued.remember_ends(collection)
    return collection


def without_companions(paths: list[str], options: Options) -> list[str]:
    """Returns one path for each recording, where several files make one, as in WFDB."""
    if options.format not in (None, "wfdb") or options.dataset is not None:
        return paths
    paths = [companions.header_of(p, os.path.isfile, companions.read_header) for p in paths]
    return companions.without_companions(paths, companions.read_header)


def _read_paths(patterns: list[str], name: str, job: Job) -> Collection:
    """Returns the series of all the files that these paths and globs name."""
    paths = [path for pattern in patterns for path in expand(pattern)]
    is_set = len(paths) > 1 or isinstance(patterns[0], PartOfSet)
    paths = without_companions(paths, job.options)
    with closing(_Files(job)) as files:
        if not is_set:
            return files.read(paths[0], is_part=False)
        job.note(counted(len(paths), "file"))
        return merged((files.read(path, is_part=True) for path in paths), job, name)


class _Files:
    """Reads the files of one load, which share a ReadingProcess if they need one."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._process: Any = None

    def close(self) -> None:
        """Ends the child process, if one was started."""
        if self._process is not None:
            self._process.close()

    def read(self, path: str, is_part: bool) -> Collection:
        """Returns the series of one file or archive. `is_part` says that it is one of several."""
        job = self._job
        with damage_reported(printable_path(path), "series"), opened(path, job) as source:
            form = _format_of(source, job.options.format)
            if form not in _ARCHIVES:
                return self._collection(source, form, job, path if is_part else None)
            open_archive = _function("archives.open_archive", "recordings")
            with damage_reported(source.name, form), open_archive(source, form, job) as archive:
                return self._members(archive, source.name, path if is_part else None)

    def _members(self, archive: Any, where: str, path: str | None) -> Collection:
        """Returns the series of the members of an archive that the options select."""
        job, (names, is_set, uses_dataset) = self._job, archive.select()
        archive.check_expansion(names)
        dataset = None if uses_dataset else job.options.dataset
        job = replace(job, options=replace(job.options, dataset=dataset, format=None))

        def read(name: str) -> Collection:
            """Returns the series of one member."""
            with archive.unpacked(name) as member:
                form = _format_of(member, None)
                return self._collection(member, form, job, name if is_set else path)

        if not is_set:
            return read(names[0])
        job.note(counted(len(names), "file"))
        return merged(map(read, names), job, where)

    def _collection(self, source: Input, form: str, job: Job, part: str | None) -> Collection:
        """Reads an open input in the format `form`, and applies the options to its series.

        `part` is the path to name a recording after, if the input is one of several.
        """
        if job.options.dataset is not None and form not in (*_CONTAINERS, "xlsx"):
            raise DataError(
                f"{source.name} is not a container, so the option dataset does not apply."
            )
        job = _keeping_gaps(job) if form in _RECORDINGS else job
        with damage_reported(source.name, form):
            read = self._recording if form in _RECORDINGS else _read
            collection = read(source, form, job)
        if part is not None:
            _name_after_file(collection, part, form)
        # While the source is open, to name a gap's line.
        return _cleaned(collection, job, source.name, part is not None)

    def _recording(self, source: Input, form: str, job: Job) -> Collection:
        """Reads an input with the reader of a recording format, such as EDF or NetCDF."""
        if form in _SIGNAL_READERS:
            return _function(_SIGNAL_READERS[form], "recordings")(source, job)
        if self._process is None:
            start = _function("reading_process.ReadingProcess", "recordings")
            self._process = start(job.scratch.control)
        return _function(_VARIABLE_READERS[form], "recordings")(source, job, self._process)


def _name_after_file(collection: Collection, path: str, form: str) -> None:
    """Gives a recording without scalar columns a column `name`, with its file's name."""
    if collection.is_recording and not collection.columns:
        stem, suffix = os.path.splitext(os.path.basename(path.rstrip("/")))
        if form == "mseed" and suffix[1:].isdecimal():  # the day of the year
            stem += suffix
        names = [printable_path(stem)] * len(collection.series)
        collection.columns["name"] = pa.chunked_array([names], "str")
        collection.invented = frozenset(["name"])


def _read(source: Input, form: str, job: Job) -> Collection:
    """Reads an input with the reader of `form`, which is not a recording format."""
    if form in _ARCHIVES:
        raise DataError(f"{source.name} is an archive inside an archive. Unpack it first.")
    if form == "xlsx":
        source, form = _function("workbook.sheet_as_csv")(source, job), "csv"
        job = replace(job, options=replace(job.options, delimiter=",", encoding=None))
    if form in raw_numbers.VECS_TYPES:
        return raw_numbers.read_vecs(source, job, form)
    if form in raw_numbers.BIN_TYPES:
        return raw_numbers.read_bin(source, job, form)
    return _function(_READERS[form])(source, job)


def _format_of(source: Input, asked: str | None) -> str:
    """Returns an input's format: the one `asked` for, or else by its bytes, or its suffix."""
    if asked is not None and _ALIASES.get(asked, asked) not in _FORMATS:
        hint = suggestion(asked, _FORMATS) or f" Use {', '.join(_FORMATS)}."
        raise ProgrammingError(f"There is no format {asked!r}.{hint}")
    if not source.size and (asked or source.suffix) not in ("jsonl", "ndjson"):
        raise DataError(f"{source.name} is empty.")
    head = source.read(0, 4096)
    if asked is None:
        form = _signed_format(source, head) or _unsigned_format(source, head)
    elif (form := _ALIASES.get(asked, asked)) == "float32" and _signed_format(source, head):
        raise DataError(
            f"{source.name} is {_signed_format(source, head)}, not headerless float32. "
            "Leave out the option format."
        )
    if form == "float32" and (foreign := signatures.foreign_format(head)):
        raise DataError(
            f"{source.name} is {foreign}. Unpack or convert it first, to a format such as CSV, "
            ".npy, WAV or NetCDF."
        )
    return form


def _signed_format(source: Input, head: bytes) -> str | None:
    """Returns the format that the file's signature (its magic bytes) shows, or None."""
    if source.path is not None and os.path.basename(source.path) in ZARR_MARKERS:
        return "zarr"
    if head.startswith(b"PK\x03\x04"):
        with damage_reported(source.name, "a zip archive"):
            return _function("zip_archive.zip_format")(source)
    form = next((form for magic, form in _MAGIC.items() if head.startswith(magic)), None)
    if form == "hdf5" and (
        _ALIASES.get(source.suffix) == "netcdf" or _function("hdf5.is_netcdf")(source)
    ):
        return "netcdf"
    return form or ("tar" if signatures.is_tar(head) else signatures.recording_format(head))


def _unsigned_format(source: Input, head: bytes) -> str:
    """Guesses the format of a file without a signature, from its suffix and first bytes."""
    if source.suffix in ("pkl", "pickle") or head[:3] in (b"\x80\x04\x95", b"\x80\x05\x95"):
        raise DataError(f"{source.name} is a pickle, which is never loaded. Save it as Parquet.")
    form = _ALIASES.get(source.suffix, source.suffix)
    if form in _RAW or source.suffix in ("f32", "hea"):
        return form
    if form == "edf" and b"\n" not in head[:256]:  # its header is text, but has no lines
        return form
    if form in ("csv", "json") or (is_text(head) and not (form == "float32" and b"\0" in head)):
        return text_format(head, form)
    if head.startswith(b"\xff\xff\xff\xff") and form != "float32":
        return "arrow"
    if form in ("npy", "npz", "parquet", "arrow", "hdf5", "mat", "xlsx", *_ARCHIVES, *_RECORDINGS):
        return form  # damaged; its reader will say how
    return "fbin" if raw_numbers.has_bin_header(source) else "float32"
