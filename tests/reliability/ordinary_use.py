"""Ordinary use at real size, where LMDB's lists span pages and rewrites start their thread."""

import shutil

import numpy as np

import dumpydb
from tests import oracle

ROWS, LENGTH = 300_000, 64
_POOL = 50_000


class _Use:
    """A large table and a small one. A row's series and tag follow from its id."""

    def __init__(self, trials):
        self.trials, self.chance, self.path = trials, trials.chance, trials.path
        self.random = np.random.default_rng(self.chance.getrandbits(32))
        self.pool = oracle.walks(_POOL, LENGTH)
        self.live = {"large": np.empty(0, bool), "small": np.empty(0, bool)}
        self.tags = {}  # of the rows whose tag was updated, by table and id
        self.db = dumpydb.connect(self.path, threads=2)
        for name in self.live:
            self.db.create_table(name, length=LENGTH, columns={"tag": "INTEGER"})
        self.insert("large", ROWS)
        self.db.execute("CREATE INDEX ON large")

    def series(self, ids):
        return self.pool[ids % _POOL] + self.pool[(ids // _POOL + 7 * ids + 1) % _POOL]

    def some_ids(self, name, count):
        ids = np.flatnonzero(self.live[name])
        return self.random.choice(ids, min(count, len(ids)), replace=False)

    def insert(self, name, count):
        ids = len(self.live[name]) + np.arange(count)
        stored = self.db.table(name).insert(self.series(ids), columns={"tag": ids % 97})
        assert np.array_equal(stored, ids)
        self.live[name] = np.concatenate([self.live[name], np.ones(count, bool)])

    def delete(self, name, count):
        ids = self.some_ids(name, count)
        assert self.db.table(name).delete(ids) == len(ids)
        self.live[name][ids] = False

    def update(self, name):
        for each in self.some_ids(name, 1).tolist():
            self.tags[name, each] = tag = self.chance.randrange(1000)
            self.db.execute(f"UPDATE {name} SET tag = ? WHERE id = ?", [tag, each])

    def small_step(self):
        name, roll = self.chance.choice(list(self.live)), self.chance.random()
        if roll < 0.9:
            self.insert(name, 1)
        elif roll < 0.94:
            self.update(name)
        elif roll < 0.98:
            self.delete(name, self.chance.choice([1, 20]))
        else:
            with self.db.transaction():
                self.insert("large", self.chance.choice([200, 5000]))
                self.insert("small", 3)

    def rewrite(self, kind):
        if kind == "churn":
            self.delete("large", int(self.live["large"].sum()) // 2)
            self.insert("large", max(ROWS - int(self.live["large"].sum()), 1))
        elif kind == "restore":
            backup = self.trials.folder / "backup"
            self.db.execute("BACKUP TO ?", [backup])
            self.db.close()
            shutil.rmtree(self.path)
            backup.rename(self.path)
            self.reopen()
        else:
            self.db.executescript(kind)

    def reopen(self):
        self.db.close()
        self.db = dumpydb.connect(self.path, threads=2)

    def check(self):
        assert self.db.execute("CHECK").fetchall() == [("ok",)]
        query = oracle.walks(1, LENGTH, seed=self.chance.getrandbits(30))[0]
        for name, live in self.live.items():
            ids, rows = np.flatnonzero(live), self.db.execute(f"SELECT id, tag FROM {name}").arrow()
            tags = np.arange(len(live)) % 97
            for (table, each), tag in self.tags.items():
                tags[each : each + (table == name)] = tag
            assert np.array_equal(rows["id"], ids) and np.array_equal(rows["tag"], tags[ids])
            series = self.series(ids)
            assert np.array_equal(self.db.table(name).get(ids), series)
            found = self.db.table(name).knn(query, 5)
            oracle.assert_nearest(found, ids, oracle.distances(series, query), 5, 1e-6)


_REWRITES = [
    "VACUUM; REINDEX large",
    "churn",
    "REINDEX large",
    "DROP INDEX large_index; VACUUM; CREATE INDEX ON large",
    "CREATE TABLE spare FROM random_walks(200000, 64); CREATE INDEX ON spare; DROP TABLE spare",
    "restore",
]


def ordinary_use(trials):
    """A rewrite frees many pages, and the small commits after it use them up."""
    use, tally = _Use(trials), trials.tally
    while tally["commits"] < trials.count:
        kind = _REWRITES[tally["rewrites"] % len(_REWRITES)]
        with trials.trying("rewrites", kind):
            use.rewrite(kind)
        for _ in range(trials.chance.randint(100, 200)):
            with trials.trying("commits", tally["commits"]):
                use.small_step()
                use.reopen()  # so that the next write checks all of LMDB's pages
        with trials.trying("checks", tally["commits"]):
            use.check()
    use.db.close()
