"""Tells recording formats by their first bytes, and names the formats that nothing here reads."""

from __future__ import annotations

import re

HEAD_BYTES = 512  # enough for any signature

_CLOCK = rb"[\0-\x17][\0-\x3b][\0-\x3c]"  # hour, minute and second, a byte each
_RECORDINGS = {
    "edf": rb"0 {7}[^\n]{160}(?:[ \d]\d[^\d\n][ \d]\d[^\d\n][ \dy]{2}){2}[ \d]{8}|\xffBIOSEMI",
    "audio": rb"(?:RIFF|RIFX|RF64).{4}WAVE|riff\x2e\x91\xcf\x11|fLaC[\0\x80]",
    "mseed": rb"(?:[\d \0]{6}[DRQM][ \0].{12}(?:[\x07\x08].|.[\x07\x08])..|MS\x03.{9})" + _CLOCK,
    "tdms": rb"TDSm.\0\0\0",
    "netcdf": rb"CDF[\x01\x02\x05]",
}
_FOREIGN = {
    "an image": rb"\x89PNG|\xff\xd8\xff[\xdb-\xef]|GIF8[79]a|II\*\0|MM\0\*|RIFF.{4}WEBP",
    "sound or video that is not WAV or FLAC": (
        rb"OggS|ID3[\x02-\x04]|FORM.{4}AIF|\.snd|caff\0|RIFF.{4}AVI |.{4}ftyp|\x1a\x45\xdf\xa3"
    ),
    "compressed in a way that is not read": (
        rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|\x04\x22\x4d\x18"
    ),
    "a PDF document": rb"%PDF-",
    "a program": rb"\x7fELF|MZ\x90\0",
    "a database": rb"SQLite format 3|.{8}DUCK",
    "GRIB": rb"GRIB",
    "HDF4": rb"\x0e\x03\x13\x01",
    "NASA's CDF": rb"\xcd[\xf2\xf3][\0\x60][\x01\x02]",
    "FITS": rb"SIMPLE  =",
    "Avro": rb"Obj\x01",
    "DICOM": rb".{128}DICM",
    "GDF": rb"GDF \d\.",
    "MDF": rb"MDF {5}",
    "a full SEED volume": rb"\d{6}V 0[01]",
    "the index of a TDMS file": rb"TDSh",
}


def recording_format(head: bytes) -> str | None:
    """Returns the recording format, such as "edf", that starts with these bytes, or None."""
    return _first_match(_RECORDINGS, head)


def foreign_format(head: bytes) -> str | None:
    """Names the unsupported format that starts with these bytes, such as "GRIB", or None.

    The words are to follow "the file is".
    """
    return _first_match(_FOREIGN, head)


def is_tar(head: bytes) -> bool:
    """Whether a file that starts with these bytes is a tar archive."""
    return head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]


def _first_match(signatures: dict[str, bytes], head: bytes) -> str | None:
    """Returns the name of the first signature that `head` matches, or None."""
    return next((name for name, sign in signatures.items() if re.match(sign, head, re.S)), None)
