"""What `database/` holds, and how it was written. Once format 2 is released, it must stay so."""

from unittest import mock

import numpy as np

import dumpydb
from dumpydb.index import calibration, maintain
from tests.format_1.contents import series

START = np.datetime64("2024-02-29T12", "us")
MINUTE = np.timedelta64(1, "m")
CHANNELS = "x", "été"


def pair(number, length):
    return np.stack([series(number, length), series(number + 500, length)])


MOVES = {i: pair(i, 21) for i in range(90)}
WIDE = {i: series(i, 80) + 1e9 * (np.arange(80) < 40) * (i == 4) for i in range(7)}
LEADS = {0: pair(1, 900), 1: pair(2, 300), 2: pair(3, 40)}
LEADS[0][1, [10, 11, 600]] = np.nan
LEADS[1][0, 200:] += 1e9
# Where each append began. The last makes row 1 wide.
APPENDS = [(0, 300, 301), (1, 100, 200), (0, 301, 900), (2, 20, 40), (1, 200, 300)]
LEAD_TIMES = START + MINUTE * (np.arange(900) * 3 // 2)
OUTLINED = {i: series(i, 256) for i in range(72)}
EVEN = np.arange(2**16) % 97
EVEN_TIMES = START + MINUTE * np.arange(len(EVEN))
LEVEL = np.array([19.0] + [20.3] * 40)  # which float32 rounds


def write(path):
    with dumpydb.connect(path) as db:
        moves = db.create_table("moves", np.array(list(MOVES.values())), channels=CHANNELS)
        moves.create_index(leaf_size=15, segments=4)
        db.create_table("wide", np.array(list(WIDE.values())), normalize=False)
        db.create_table("level", LEVEL)
        db.create_table("even", {"time": EVEN_TIMES, "value": EVEN})

        leads = db.create_table("leads", length="any", channels=CHANNELS)
        for row, length in (0, 300), (1, 100), (2, 20):
            columns = dict(zip(CHANNELS, LEADS[row][:, :length], strict=True))
            leads.insert({"time": LEAD_TIMES[:length], **columns}, missing="keep")
        leads.create_index(pattern_length=20, leaf_size=60, segments=4)
        for row, start, end in APPENDS:
            leads.append(row, LEADS[row][:, start:end], times=LEAD_TIMES[start:end], missing="keep")
        leads.delete(2)

        outlined = db.create_table("outlined", np.array(list(OUTLINED.values()))[:64])
        outlined.create_index(leaf_size=12)
        with mock.patch.object(maintain, "_SMALLEST_TREE_WITH_SIDE_RUNS", 0):
            outlined.insert(np.array(list(OUTLINED.values()))[64:])
        with mock.patch.object(calibration, "_TOO_SMALL_TO_GAIN", 0):
            outlined.knn(OUTLINED[0], 1, recall=0.5)
        db._session.wait_for_rebuilds()
        db.execute("BACKUP TO ?", [f"{path}-compact"])
