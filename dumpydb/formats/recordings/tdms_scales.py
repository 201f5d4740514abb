"""The scales of a TDMS file that npTDMS would get wrong without an error."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from dumpydb.errors import DataError, NotSupportedError
from dumpydb.formats.collection import cited
from dumpydb.formats.recordings.versions import internal

_SCALE, _MOST_SCALES = re.compile(r"NI_Scale\[(\d+)\]"), 1000
_SCALE_TYPE = re.compile(r"NI_Scale\[(\d+)\]_Scale_Type")
_KNOWN_SCALES = (
    *("Linear", "Polynomial", "Table", "Add", "Subtract", "AdvancedAPI"),
    *("RTD", "Strain", "Thermistor", "Thermocouple"),
)


def check_scale_counts(file: Any, where: str) -> None:
    """Refuses a TDMS file that claims an absurd number of scales.

    npTDMS makes an object for each scale that is claimed, though there be billions.
    """
    channels = [channel for group in file.groups() for channel in group.channels()]
    for each in file, *file.groups(), *channels:
        properties = each.properties
        numbers = [found[1] for name in properties if (found := _SCALE.match(name))]
        if max(map(int, [*numbers, properties.get("NI_Number_Of_Scales", 0)])) > _MOST_SCALES:
            raise DataError(f"{where} is damaged: it claims over {_MOST_SCALES:,} scales.")


def check_scales(file: Any, channel: Any, where: str) -> None:
    """Refuses a channel whose scale npTDMS would drop, or apply wrongly."""
    if kind := unknown_scale(file, channel):
        raise DataError(
            f"{where}: {cited(channel.name)} has a scale of the type {cited(kind)}, which npTDMS "
            "cannot apply, and so no physical values. Leave it out with the option channels, or "
            "save the file with its values scaled."
        )
    if "Table" in _scale_types(file, channel) and _applies_tables_backwards():
        raise NotSupportedError(
            f"{where}: {cited(channel.name)} is scaled by a table, which this version of npTDMS "
            "applies backwards: pip install 'npTDMS>=1.14'."
        )


def unknown_scale(file: Any, channel: Any) -> str | None:
    """Returns the type of a channel's first scale that npTDMS does not know, or None.

    At such a type npTDMS drops all the scales, and gives the raw counts.
    """
    kinds = _scale_types(file, channel)
    return next((kind or "?" for kind in kinds if kind not in _KNOWN_SCALES), None)


def _scale_types(file: Any, channel: Any) -> list[str]:
    """Returns the types of a channel's scales: its own, or else its group's or the file's."""
    for each in channel, file[channel.group_name], file:  # the first that has scales applies
        properties = each.properties
        count = int(properties.get("NI_Number_Of_Scales", _MOST_SCALES + 1))
        kinds = [
            str(kind)
            for name, kind in properties.items()
            if (found := _SCALE_TYPE.fullmatch(name)) and int(found[1]) < count
        ]
        if kinds and properties.get("NI_Scaling_Status") != "scaled":
            return kinds
    return []


def _applies_tables_backwards() -> bool:
    """Whether the installed npTDMS swaps the input and output of a Table scale."""
    import nptdms

    table = internal(internal(nptdms, "scaling", "npTDMS"), "TableScaling", "npTDMS")
    return table(np.array([0.0, 1]), np.array([0.0, 2]), 0).scale(1.0) != 2
