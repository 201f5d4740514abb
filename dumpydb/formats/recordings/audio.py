"""WAV and FLAC. Full scale is 1."""

from __future__ import annotations

import os
import re
from functools import cache

from dumpydb.errors import DataError
from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.containers import extra_module
from dumpydb.formats.recordings.signals import Signal, SignalStretch, choose_signals, recording_of
from dumpydb.model import Array

_UNKNOWN_SIZE = 0x7FFF0000  # a program that writes to a pipe claims this many bytes, or more


def read_audio(source: Input, job: Job) -> Collection:
    soundfile = extra_module("soundfile", "audio", source)
    source.file.flush()
    descriptor = os.dup(source.file.fileno())  # libsndfile closes it, even on failure
    os.lseek(descriptor, 0, os.SEEK_SET)
    try:
        sound = soundfile.SoundFile(descriptor)
    except soundfile.LibsndfileError as error:
        raise ValueError(error.error_string) from None
    with sound:
        # libsndfile reads what is left of a WAV file, and only logs the loss.
        short = re.search(r"(?m)^data : (\d+) \(should be (\d+)\)", sound.extra_info)
        if short and int(short[2]) < int(short[1]) < _UNKNOWN_SIZE:
            raise DataError(
                f"{source.name} is damaged or cut short: it claims {int(short[1]):,} bytes of "
                f"samples, but has {int(short[2]):,}."
            )
        choice = choose_signals([Signal("", sound.samplerate)] * sound.channels, job, source.name)
        dtype = "float64" if sound.subtype in ("PCM_32", "DOUBLE") else "float32"

        @cache
        def whole() -> Array:
            source.check_expansion(4 * sound.frames * sound.channels)
            return sound.read(sound.frames, dtype, always_2d=True)

        def read(part: slice) -> Array:
            if not sound.seekable():  # as in some telephone codecs
                return whole()[part, choice.positions]
            sound.seek(part.start)
            return sound.read(part.stop - part.start, dtype, always_2d=True)[:, choice.positions]

        stretch = SignalStretch(
            0, sound.frames, sound.samplerate, range(len(choice.positions)), read
        )
        return recording_of([stretch], None, choice, job, source.name, dtype)
