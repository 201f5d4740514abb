"""Damaged files: every answer is the right one or a CorruptionError, and CHECK knows."""

import contextlib

import numpy as np

import dumpydb
from tests import oracle
from tests.reliability import workload

QUERY = workload.QUERY
READS = [
    ("SELECT id, tag, series FROM t", []),
    ("SELECT tag FROM t WHERE id = 5000", []),
    ("SELECT id, series FROM u", []),
    ("SELECT id, name, series FROM recordings", []),
    ("SELECT id, series FROM leads", []),
    ("SHOW TABLES", []),
    ("DESCRIBE INDEX t_index", []),
]
SEARCHES = [
    ("SELECT KNN 600 FROM t NEAR ?", [QUERY]),
    ("SELECT KNN 3 FROM t NEAR ? USING DTW(2)", [QUERY]),
    ("SELECT KNN 3 FROM u NEAR ?", [QUERY]),
    ("SELECT KNN 3 id, start, time FROM recordings MATCHING ?", [QUERY]),
    ("SELECT KNN 3 FROM leads MATCHING ? USING DTW(2)", [workload.POOL[:2]]),
]
WRITES = [
    ("INSERT INTO t (series) VALUES (?)", [QUERY]),
    ("DELETE FROM t WHERE id % 7 = 0", []),
    ("REINDEX t", []),
    ("REINDEX recordings", []),
    ("UPDATE leads SET series = series || [[0.1], [0.2]]", []),
    ("VACUUM", []),
]


def enrich(path, scratch):
    """Adds to the usual tables every other kind of stored value."""
    times = np.datetime64("2024-01-01T00:00:00") + np.arange(701)
    lines = [
        f"{key},{time},{value}"
        for key, series in zip("ab", oracle.walks(2, 701), strict=True)
        for time, value in zip(times, series[: 701 if key == "a" else 300], strict=False)
    ]
    (scratch / "long.csv").write_text("\n".join(["name,time,value", *lines]))
    with dumpydb.connect(path) as db:
        db.create_table("recordings", scratch / "long.csv").create_index(pattern_length=len(QUERY))
        db.table("recordings").append(1, QUERY, times=times[400 : 400 + len(QUERY)])
        leads = db.create_table("leads", oracle.channel_walks(2, 2, 300), length="any")
        leads.append(0, [[1, np.nan], [2, 3]], missing="keep")
        leads.append(0, 1e9 + oracle.walks(2, 50).astype(float))
        db.table("t").insert(workload.POOL[:30], ids=np.arange(5029, 4999, -1))
        db.execute("BACKUP TO ?", [scratch / "compact"])
    workload.fresh_copy(scratch / "compact", path)  # with no free pages for damage to hide in
    dumpydb.connect(path).close()


def answers(db, statements):
    """Each statement's rows, or None where it reports damage."""
    found = []
    for sql, parameters in statements:
        try:
            rows = db.execute(sql, parameters).fetchall()
        except dumpydb.CorruptionError:
            found.append(None)
        else:
            found.append([[c.tobytes() if type(c) is np.ndarray else c for c in r] for r in rows])
    return found


def _flip(data, chance, at):
    data[at] ^= 1 << chance.randrange(8)


def _flip_near_a_page_start(data, chance, at):
    _flip(data, chance, min(at // 4096 * 4096 + chance.randrange(160), len(data) - 1))


def _zero_a_page(data, chance, at):
    page = slice(at // 4096 * 4096, at // 4096 * 4096 + 4096)
    data[page] = bytes(len(data[page]))


def _scribble(data, chance, at):
    data[at : at + 200] = chance.randbytes(len(data[at : at + 200]))


def _truncate(data, chance, at):
    del data[at:]


def _truncate_at_a_page(data, chance, at):
    del data[at // 4096 * 4096 :]


_HARMS = _flip, _flip_near_a_page_start, _zero_a_page, _scribble, _truncate, _truncate_at_a_page


def _use(path, expected, write):
    """Returns what became of the damage."""
    try:
        db = dumpydb.connect(path)
    except dumpydb.CorruptionError:
        return "refused on opening"
    except dumpydb.OperationalError as error:
        assert "newer format" in str(error), error
        return "refused on opening"
    with db:
        seen = answers(db, READS + SEARCHES)
        is_sound = db.execute("CHECK").fetchall() == [("ok",)]
        assert seen == expected or not is_sound, "CHECK overlooked damage."
        wrong = [found not in (right, None) for found, right in zip(seen, expected, strict=True)]
        assert not any(wrong[: len(READS)]), wrong
        with contextlib.suppress(dumpydb.CorruptionError):
            db.execute(*write)
    if any(wrong):
        return "found by CHECK, and changed a search's answer"
    return "harmless" if is_sound else "found by CHECK"


def damaged_files(trials):
    enrich(trials.original, trials.folder)
    trials.reset()
    with dumpydb.connect(trials.path) as db:
        expected = answers(db, READS + SEARCHES)
    assert None not in expected
    series = sorted(trials.original.glob("*.series"), key=lambda path: path.name.split("-")[1])
    chance = trials.chance
    for _ in range(trials.count):
        name = chance.choice(["data.mdb", chance.choice(series).name])
        harm, data = chance.choice(_HARMS), bytearray((trials.original / name).read_bytes())
        at = chance.randrange(len(data))
        harm(data, chance, at)
        trials.reset()
        (trials.path / name).write_bytes(data)
        with trials.trying("damaged files", name, harm.__name__, at):
            trials.tally[_use(trials.path, expected, chance.choice(WRITES))] += 1
