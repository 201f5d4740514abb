"""Reads WAV and FLAC files, scaled so that full scale is 1."""

from __future__ import annotations

import os
from functools import cache
from typing import Any

from dumpydb.common.model import Array
from dumpydb.formats.collection import Collection, Job
from dumpydb.formats.inputs import Input
from dumpydb.formats.readers.containers import extra_module
from dumpydb.formats.recordings.signals import Signal, SignalStretch, choose_signals, recording_of
from dumpydb.formats.recordings.wav_chunks import check_whole
from dumpydb.formats.scratch import ArraySpool

_UNKNOWN_LENGTH = 2**63 - 1  # libsndfile's, for FLAC that was written to a pipe


def read_audio(source: Input, job: Job) -> Collection:
    """Reads a WAV or FLAC file as one recording."""
    soundfile = extra_module("soundfile", "audio", source)
    source.file.flush()
    descriptor = os.dup(source.file.fileno())  # libsndfile closes it, even on failure
    os.lseek(descriptor, 0, os.SEEK_SET)
    try:
        sound = soundfile.SoundFile(descriptor)
    except soundfile.LibsndfileError as error:
        raise ValueError(error.error_string) from None
    with sound:
        check_whole(source, sound.extra_info)
        choice = choose_signals([Signal("", sound.samplerate)] * sound.channels, job, source.name)
        dtype = "float64" if sound.subtype in ("PCM_32", "DOUBLE") else "float32"

        is_counted = sound.frames != _UNKNOWN_LENGTH

        @cache
        def whole() -> Array:
            """Returns all the frames, for a file that cannot be read in parts."""
            if not is_counted:
                return _to_the_end(sound, dtype, source, job)
            source.check_expansion(4 * sound.frames * sound.channels)
            return sound.read(sound.frames, dtype, always_2d=True)

        def read(part: slice) -> Array:
            """Returns some frames of the chosen channels."""
            if not is_counted or not sound.seekable():  # as in some telephone codecs
                return whole()[part, choice.positions]
            sound.seek(part.start)
            return sound.read(part.stop - part.start, dtype, always_2d=True)[:, choice.positions]

        count = sound.frames if is_counted else len(whole())
        stretch = SignalStretch(0, count, sound.samplerate, range(len(choice.positions)), read)
        return recording_of([stretch], None, choice, job, source.name, dtype)


def _to_the_end(sound: Any, dtype: str, source: Input, job: Job) -> Array:
    """Returns all the frames of a sound file whose header does not give its length."""
    sound.seekable = lambda: False  # or soundfile seeks after each read, which fails at the end
    spool, count = ArraySpool(job.scratch), 0
    while (block := sound.read(max(1, job.scratch.chunk // sound.channels), dtype)).size:
        count += block.size
        source.check_expansion(4 * count)
        spool.append(block)
    return spool.finish().reshape(-1, sound.channels)
