"""Writes the made-up files that docs/recipes.md reads, into the current directory.

python examples/sample_files.py
"""

from pathlib import Path

import numpy as np

ODD_DAYS = "2025-02-11", "2025-03-20", "2025-04-01"  # the last is in today.csv
OUTAGE = "2025-01-20T09", "2025-01-23T15"
ODD_BEATS = {"101": 12.0, "104": 47.2, "106": 83.2}  # each record's, in seconds
BEAT_RATE = 250
ECHO = "BOLT", 400  # from this day on, that ticker does what ACME has done lately
PUMP_FAULTS = {  # by file: the minute of each, and what it is; faults.csv lacks "surge"
    "pump-1.csv": {},
    "pump-2.csv": {"2025-05-01T09:12": "leak", "2025-05-01T09:21": "surge"},
    "pump-3.csv": {"2025-05-01T09:30": "stall", "2025-05-01T09:47": "leak"},
    "pump-4.csv": {},
}

random = np.random.default_rng(0)


def write_csv(path: str, header: str, *columns: np.ndarray) -> None:
    lines = map(",".join, zip(*(column.astype(str) for column in columns), strict=True))
    Path(path).write_text("\n".join([header, *lines, ""]))


def write_boiler_log() -> None:
    """A reading about every five minutes. On the odd days the boiler stops for the afternoon."""
    times = np.arange("2025-01-01", "2025-04-02", 300, "M8[s]")
    times += random.integers(0, 40, len(times)).astype("m8[s]")
    days = times.astype("M8[D]")
    hours = (times - days) / np.timedelta64(1, "h")
    heat = 55 + 12 * np.sin((hours - 9) * np.pi / 12) + random.normal(0, 0.6, len(times))
    for day, hour in zip(ODD_DAYS, (12, 15, 18), strict=True):
        heat -= 22 * (days == np.datetime64(day)) * np.exp(-((hours - hour) ** 2))
    is_logged = (times < np.datetime64(OUTAGE[0])) | (times > np.datetime64(OUTAGE[1]))
    is_today = days == days[-1]
    for path, kept in ("boiler.csv", is_logged & ~is_today), ("today.csv", is_today):
        write_csv(path, "time,temperature", times[kept], heat[kept].round(1))


def write_ecg() -> None:
    """Eight WFDB records of two minutes on two leads. Three have one wide beat."""

    def wave(at: float, width: float) -> np.ndarray:
        return np.exp(-(((np.arange(200) / BEAT_RATE - at) / width) ** 2))

    usual = [wave(0.3, 0.015) + 0.25 * wave(0.55, 0.05), 0.2 * wave(0.55, 0.05) - wave(0.31, 0.02)]
    wide = [0.4 * wave(0.55, 0.07) - wave(0.3, 0.06), wave(0.28, 0.05) - 0.3 * wave(0.5, 0.08)]
    Path("ecg").mkdir(exist_ok=True)
    names = np.arange(100, 108).astype(str)
    for name in names:
        leads = np.tile(usual, 150)
        if name in ODD_BEATS:
            start = round(ODD_BEATS[name] * BEAT_RATE)
            leads[:, start : start + 200] = wide
        counts = 200 * random.uniform(0.7, 1.3) * (leads + random.normal(0, 0.02, leads.shape))
        counts.T.astype("<i2", order="C").tofile(f"ecg/{name}.dat")
        lines = [f"{name}.dat 16 200/mV 16 0 0 0 0 {lead}\n" for lead in ("MLII", "V1")]
        Path(f"ecg/{name}.hea").write_text(f"{name} 2 {BEAT_RATE} 30000\n" + "".join(lines))
    ages, sexes = random.integers(40, 90, 8), random.choice(["F", "M"], 8)
    write_csv("patients.csv", "record,age,sex", names, ages, sexes)


def write_prices() -> None:
    """Five years of trading days for six tickers."""
    days = np.arange("2020-01-01", "2025-01-01", dtype="M8[D]")
    days = days[np.is_busday(days)]
    tickers = ["ACME", "BOLT", "CRUX", "DYNE", "EMBR", "FLUX"]
    returns = random.normal(0, 0.015, (len(tickers), len(days)))
    echo = returns[tickers.index(ECHO[0]), ECHO[1] :]
    echo[:60], echo[60:70] = returns[0, -60:] + random.normal(0, 0.001, 60), 0.01
    closes = (80 * np.exp(returns.cumsum(axis=1))).round(2).T.ravel()
    keys = days.repeat(len(tickers)), np.tile(tickers, len(days))
    volumes = random.integers(10**5, 10**7, len(closes))
    write_csv("prices.csv", "date,ticker,close,volume", *keys, closes, volumes)


def write_pump_log() -> None:
    """A pressure each second, in strokes of a minute: a healthy stretch, then half-hour pieces."""
    seconds = np.arange(60)
    stroke = 4 + np.sin(seconds * np.pi / 60) ** 2
    shapes = {
        "leak": stroke - 0.5 * np.exp(-(((seconds - 40) / 6) ** 2)),
        "stall": np.where(abs(seconds - 25) < 8, 4, stroke),
        "surge": stroke + 0.8 * np.exp(-(((seconds - 30) / 3) ** 2)),
    }
    known = "leak", "stall"
    pressures = np.concatenate([shapes[name] for name in known]).round(3)
    write_csv(
        "faults.csv", "fault,second,pressure", np.repeat(known, 60), np.tile(seconds, 2), pressures
    )
    first = np.datetime64("2025-05-01T08:00:00")
    for path, faults in {"pump-0.csv": {}, **PUMP_FAULTS}.items():
        times = first + np.arange(1800)
        minutes = times[::60].astype("M8[m]").astype(str)
        pressures = np.concatenate([shapes.get(faults.get(each), stroke) for each in minutes])
        pressures += random.normal(0, 0.02, len(times))
        write_csv(path, "time,pressure", times, pressures.round(3))
        first += len(times)


if __name__ == "__main__":
    write_boiler_log()
    write_ecg()
    write_prices()
    write_pump_log()
