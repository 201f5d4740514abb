"""Every kind of write, each with its effect on a model of the database made of dicts."""

import random
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import lmdb
import numpy as np

import dumpydb
from tests import oracle

LENGTH = 32
POOL = oracle.walks(4000, LENGTH)
QUERY = oracle.walks(1, LENGTH, seed=1)[0]
RECORDINGS = 12  # in table r, where the first has a timestamp every second
_POOL_NUMBERS = {series.tobytes(): number for number, series in enumerate(POOL)}


@dataclass
class Contents:
    rows: dict = field(default_factory=dict)  # id: (tag, its series' number in POOL; in r, several)
    indexes: set = field(default_factory=set)
    next_id: int = field(default=0, compare=False)

    def add(self, chance, count, tagged=True):
        ids = list(range(self.next_id, self.next_id + count))
        numbers = [chance.randrange(len(POOL)) for _ in ids]
        tags = [f"tag {number}" if tagged else None for number in numbers]
        self.rows.update(zip(ids, zip(tags, numbers, strict=True), strict=True))
        self.next_id += count
        return POOL[numbers], {"tag": tags}

    def remove(self, chance, count):
        ids = chance.sample(sorted(self.rows), min(count, max(len(self.rows) - 10, 0)))
        for each in ids:
            del self.rows[each]
        return ids


class Step(NamedTuple):
    run: Callable
    after: dict


def connect(path, **options):
    db = dumpydb.connect(path, **options)
    db._session.control.memory_limit = 2**15  # so that small tables take the paths of large ones
    return db


def insert(model, chance, scratch, count=3):
    series, columns = model["t"].add(chance, count)
    return lambda db: db.table("t").insert(series, columns=columns)


def copy_from(model, chance, scratch):
    np.save(scratch / "rows.npy", model["t"].add(chance, 500, tagged=False)[0])
    return lambda db: db.execute("COPY t FROM ?", [scratch / "rows.npy"])


def delete(model, chance, scratch, count=5):
    ids = model["t"].remove(chance, count)
    return lambda db: db.table("t").delete(ids)


def compact(model, chance, scratch):
    return delete(model, chance, scratch, len(model["t"].rows) * 9 // 10)


def rebuild(model, chance, scratch):
    """Too few rows to start a compaction, and enough to thin the leaves out."""
    run = delete(model, chance, scratch, 370)
    return lambda db: (run(db), db._session.wait_for_rebuilds())


def update(model, chance, scratch):
    rows, tag = model["t"].rows, f"new {chance.random()}"
    rows.update({each: (tag, rows[each][1]) for each in rows if each % 3 == 0})
    return lambda db: db.execute("UPDATE t SET tag = ? WHERE id % 3 = 0", [tag])


def create_index(model, chance, scratch):
    model["u"].indexes ^= {"u_index"}
    sql = "CREATE INDEX ON u WITH (leaf_size = 100)" if model["u"].indexes else "DROP INDEX u_index"
    return lambda db: db.execute(sql)


def create_table(model, chance, scratch):
    if model.pop("v", None):
        return lambda db: db.execute("DROP TABLE v")
    series, columns = model.setdefault("v", Contents()).add(chance, 50)
    return lambda db: db.create_table("v", series, columns=columns)


def _grow(recordings, row, chance):
    tag, numbers = recordings.rows[row]
    recordings.rows[row] = tag, (*numbers, chance.randrange(len(POOL)))
    return POOL[recordings.rows[row][1][-1]]


def _seconds(first, end):
    return np.arange(first, end).astype("datetime64[s]")


def append(model, chance, scratch):
    """On the database as it is made, this also upgrades the format."""
    start, values = LENGTH * len(model["r"].rows[0][1]), _grow(model["r"], 0, chance)
    return lambda db: db.table("r").append(0, values, times=_seconds(start, start + LENGTH))


def append_and_merge(model, chance, scratch):
    """Enough appends to start a compaction; once the recordings are long, it cuts them short."""
    rows, ids = model["r"].rows, list(range(1, RECORDINGS))
    if len(rows[1][1]) > 20:
        rows.update({each: (rows[each][0], rows[each][1][:1]) for each in ids})
        return lambda db: db.execute(
            f"UPDATE r SET series = slice(series, 0, {LENGTH}) WHERE id > 0"
        )
    values = np.array([_grow(model["r"], row, chance) for row in ids * 24])
    return lambda db: db.table("r").insert(values, ids=ids * 24, append=True)


def reindex(model, chance, scratch):
    return lambda db: db.execute("REINDEX t")


def vacuum(model, chance, scratch):
    return lambda db: db.execute("VACUUM")


def commit(model, chance, scratch):
    runs = [kind(model, chance, scratch) for kind in (insert, create_table, delete, update)]

    def run(db):
        with db.transaction():
            for each in runs:
                each(db)

    return run


_KINDS = insert, copy_from, delete, compact, rebuild, update
_KINDS += create_index, create_table, reindex, vacuum, commit, append, append_and_merge
KINDS = {kind.__name__: kind for kind in _KINDS}


def plan(kind, model, scratch, seed=0):
    after = {name: replace(t, rows={**t.rows}, indexes={*t.indexes}) for name, t in model.items()}
    return Step(KINDS[kind](after, random.Random(seed), scratch), after)


def create(path):
    """Two tables, one with an index and deleted rows. Returns their model."""
    model, chance = {"t": Contents(indexes={"t_index"}), "u": Contents()}, random.Random(0)
    with connect(path) as db:
        for name, count in ("t", 600), ("u", 300):
            series, columns = model[name].add(chance, count)
            db.create_table(name, series, columns=columns)
        db.table("t").create_index(leaf_size=35)
        db.table("t").delete(model["t"].remove(chance, 4))
    return model


def add_recordings(path, model):
    """A third table. Format 1 can describe it and the others, so the database is marked as such."""
    model["r"] = Contents({row: (None, (row,)) for row in range(RECORDINGS)}, {"r_index"})
    with connect(path) as db:
        table = db.create_table("r", {"time": _seconds(0, LENGTH), "value": POOL[0]})
        table.insert(POOL[1:RECORDINGS])
        table.create_index("r_index", pattern_length=LENGTH, leaf_size=1000)
        db.execute("ALTER TABLE r ADD COLUMN tag TEXT")
    with lmdb.open(str(path)) as environment, environment.begin(write=True) as write:
        write.put(b"format", b"DumpyDB 1")


def fresh_copy(original, path):
    shutil.rmtree(path, ignore_errors=True)
    return shutil.copytree(original, path)


def _numbers_in(table, series):
    numbers = tuple(_POOL_NUMBERS[part.tobytes()] for part in series.reshape(-1, LENGTH))
    return numbers if table == "r" else numbers[0]


def observe(db):
    model = {}
    for name, *_ in db.execute("SHOW TABLES").fetchall():
        found = db.execute(f"SELECT id, tag, series FROM {name}").fetchall()
        rows = {each: (tag, _numbers_in(name, series)) for each, tag, series in found}
        assert len(rows) == len(found)
        model[name] = Contents(rows)
    for name, *_ in db.execute("SHOW INDEXES").fetchall():
        model[name.removesuffix("_index")].indexes.add(name)
    return model


def matching(db, *allowed):
    """The model that the database equals."""
    seen = observe(db)
    assert seen in allowed, "The rows are not those of any allowed state."
    return allowed[allowed.index(seen)]


def verify(db, model):
    """The database is sound, equals the model, and searches it rightly."""
    assert db.execute("CHECK").fetchall() == [("ok",)], db.execute("CHECK").fetchall()
    for name, table in matching(db, model).items():
        if name == "r":
            _verify_recordings(db, table.rows)
            continue
        distances = oracle.distances(POOL[[number for _, number in table.rows.values()]], QUERY)
        oracle.assert_nearest(db.table(name).knn(QUERY, 5), list(table.rows), distances, 5, 1e-6)


def _verify_recordings(db, rows):
    recordings = {row: POOL[list(numbers)].ravel() for row, (_, numbers) in rows.items()}
    expected = [each[0] for each in oracle.matches(recordings, QUERY, 3, 0)]
    np.testing.assert_allclose(db.table("r").match(QUERY, 3, exclude=0)[2], expected)
    np.testing.assert_array_equal(db.table("r").times(0), _seconds(0, len(recordings[0])))
    with db._session.reading() as reader:
        assert reader.snapshot.format == 2 or not reader.table("r").record.extents


def write_once_more(db, model, path):
    """The next write succeeds, and after it nothing is left over. Returns the new model."""
    step = plan("insert", model, None)
    step.run(db)
    db._session.wait_for_rebuilds()  # whose work in progress would look left over
    verify(db, step.after)
    with db._session.reading() as reader:
        records = [table.record for table in reader.readable_tables()]
        assert reader.snapshot.numbers(reader.snapshot.root.next_blob) == []
    sizes = sorted(each.stat().st_size for each in path.glob("*.series"))
    assert sizes == sorted(record.file_bytes for record in records)
    others = {each.name for each in path.iterdir() if each.suffix != ".series"}
    assert others == {"data.mdb", "lock.mdb", "dumpydb.lock"}
    return step.after
