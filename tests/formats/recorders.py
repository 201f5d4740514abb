"""Writes recordings with each format's own library."""

import datetime

import edfio
import netCDF4
import nptdms
import numpy as np
import pymseed
import soundfile
import wfdb

START = datetime.datetime(2024, 3, 1, 12, 30, 5)
RATE = 50
COUNTS = np.random.default_rng(0).integers(-2000, 2000, (2, 600))  # (channels, time)


def times_of(steps, start=START, rate=RATE):
    return [start + datetime.timedelta(seconds=step / rate) for step in steps]


def write_wfdb(path, counts=COUNTS, names=("I", "II"), form="16", **fields):
    """The physical values are (counts - 10) / 200."""
    each = len(counts)
    wfdb.wrsamp(
        path.stem,
        RATE,
        ["mV"] * each,
        list(names),
        d_signal=np.array(counts).T,
        fmt=[form] * each,
        adc_gain=[200.0] * each,
        baseline=[10] * each,
        write_dir=str(path.parent),
        **fields,
    )
    return path


def write_edf(path, rates=(RATE, RATE), names=("I", "II"), **fields):
    """The physical values are counts / 2 + 1000."""
    is_bdf = path.suffix == ".bdf"
    whole, one = (edfio.Bdf, edfio.BdfSignal) if is_bdf else (edfio.Edf, edfio.EdfSignal)
    ranges = {"physical_range": (0, 2000), "digital_range": (-2000, 2000)}
    signals = [
        one(counts[: 12 * rate] / 2 + 1000, rate, label=name, **ranges)
        for counts, rate, name in zip(COUNTS, rates, names, strict=False)
    ]
    fields.setdefault("recording", edfio.Recording(startdate=START.date()))
    whole(signals, starttime=START.time(), **fields).write(path)
    return path


def write_audio(path, counts=COUNTS, **how):
    soundfile.write(path, counts.T.astype(np.int16), RATE, **how)
    return path


def write_miniseed(path, traces=None, version=2):
    """A trace is its component, its first step, its rate and its counts."""
    found = pymseed.MS3TraceList()
    epoch = START.replace(tzinfo=datetime.timezone.utc).timestamp()
    for code, step, rate, counts in traces or [
        ("E", 0, RATE, COUNTS[0]),
        ("N", 0, RATE, COUNTS[1]),
    ]:
        start = round((epoch + step / rate) * 1e6) * 1000
        found.add_data(f"FDSN:XX_STA__H_H_{code}", counts.tolist(), "i", rate, starttime=start)
    found.to_file(str(path), overwrite=True, format_version=version)
    return path


def write_tdms(path, groups=None):
    """A group is a dict from each channel's name to its values and its properties."""
    timing = {"wf_increment": 1 / RATE, "wf_start_time": np.datetime64(START, "us")}
    groups = groups or {"run": {"I": (COUNTS[0], timing), "II": (COUNTS[1], timing)}}
    with nptdms.TdmsWriter(str(path)) as writer:
        for half in 0, 1:
            writer.write_segment(
                [
                    nptdms.ChannelObject(group, name, np.array_split(values, 2)[half], properties)
                    for group, channels in groups.items()
                    for name, (values, properties) in channels.items()
                ]
            )
    return path


def write_netcdf(path, form="NETCDF4"):
    """Packed as (time, station), with one fill value and one value beyond the valid range."""
    counts = COUNTS.T.copy()
    counts[3, 0], counts[599, 1] = -9999, 30000
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", None), file.createDimension("station", 2)
        time = file.createVariable("time", "f8", ("time",))
        time.units, time[:] = f"days since {START}", np.arange(600) / 24
        file.createVariable("station", "i4", ("station",))[:] = [7, 9]
        flow = file.createVariable("flow", "i2", ("time", "station"), fill_value=-9999)
        flow.set_auto_maskandscale(False)
        flow.scale_factor, flow.add_offset, flow.valid_max = 0.5, 1000.0, np.int16(2000)
        flow[:] = counts
    return path


WRITERS = {
    "a.hea": write_wfdb,
    "a.edf": write_edf,
    "a.bdf": write_edf,
    "a.wav": write_audio,
    "a.flac": write_audio,
    "a.mseed": write_miniseed,
    "a.tdms": write_tdms,
}
