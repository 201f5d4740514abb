"""Random operations on recordings with channels, gaps, times and appends, against brute force."""

import tempfile

import numpy as np
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import dumpydb
from tests.oracle import channel_walks, matches, metric

PATTERN = 8
START = np.datetime64("2024-03-01", "us")
seeds = st.integers(0, 2**16)
sizes = st.sampled_from([1, 2, 7, 40, 256, 300])
kinds = st.sampled_from(["walk", "walk", "gaps", "flat", "counter"])


class Recordings(RuleBasedStateMachine):
    @initialize(
        width=st.sampled_from([0, 1, 3]),
        normalize=st.booleans(),
        is_timed=st.booleans(),
        indexed=st.booleans(),
    )
    def create(self, width, normalize, is_timed, indexed):
        self.folder = tempfile.TemporaryDirectory()
        self.db = dumpydb.connect(self.folder.name)
        kind = f"SERIES {f'CHANNELS {width}' if width else ''} {'' if normalize else 'RAW'}"
        self.db.execute(f"CREATE TABLE t (series {kind})")
        self.width, self.normalize, self.is_timed = width, normalize, is_timed
        self.rows, self.times, self.saved, self.indexed = {}, {}, None, False
        self.insert(60, "walk", 0)
        if indexed:
            self.create_or_drop_index(0)

    @property
    def table(self):
        return self.db.table("t")

    def shaped(self, values):
        return values if self.width else values[0]

    def steps(self, size, kind, seed, after):
        """Values that are stored exactly, as float32 or else as float64, and their times."""
        chance = np.random.default_rng(seed)
        values = channel_walks(1, self.width or 1, size, seed)[0].astype(float)
        if kind == "gaps":
            values[chance.random(values.shape) < 0.05] = np.nan
        if kind == "flat":
            values[0] = 1
        if kind == "counter":
            values[-1] = 1e9 + 0.25 + np.round(values[-1] * 100)
        return values, after + chance.integers(1, 4, size).cumsum().astype("m8[s]")

    def some_id(self, seed):
        return sorted(self.rows)[seed % len(self.rows)]

    @rule(size=st.sampled_from([2, 7, 40, 300]), kind=kinds, seed=seeds)
    def insert(self, size, kind, seed):
        values, times = self.steps(size, kind, seed, START)
        values[:, 0] = np.nan_to_num(values[:, 0])
        data = [self.shaped(values)]
        if self.is_timed:
            names = self.table.channels or ["value"]
            data = {"time": times, **dict(zip(names, values, strict=True))}
        elif not self.width:
            data = data[0]
        (new,) = self.table.insert(data, missing="keep").tolist()
        self.rows[new], self.times[new] = values, times

    @precondition(lambda self: self.rows)
    @rule(size=sizes, kind=kinds, seed=seeds, repeats=st.sampled_from([1, 1, 5]))
    def append(self, size, kind, seed, repeats):
        for number in range(seed, seed + repeats):
            i = self.some_id(number)
            values, times = self.steps(size, kind, number, self.times[i][-1])
            given = times if self.is_timed else None
            self.table.append(i, self.shaped(values), times=given, missing="keep")
            self.rows[i] = np.hstack([self.rows[i], values])
            self.times[i] = np.hstack([self.times[i], times])

    @precondition(lambda self: self.rows)
    @rule(seed=seeds, moved=st.booleans())
    def delete_or_move(self, seed, moved):
        i = self.some_id(seed)
        values, times = self.rows.pop(i), self.times.pop(i)
        if moved:
            new = 10**6 + max([i, *self.rows])
            self.db.execute("UPDATE t SET id = ? WHERE id = ?", [new, i])
            self.rows[new], self.times[new] = values, times
        else:
            self.table.delete(i)

    @rule(seed=seeds)
    def create_or_drop_index(self, seed):
        if self.indexed:
            self.db.execute("DROP INDEX patterns")
        else:
            options = {"leaf_size": [8, 60][seed % 2], "segments": [3, 8][seed // 2 % 2]}
            self.table.create_index("patterns", pattern_length=PATTERN, **options)
        self.indexed = not self.indexed

    @precondition(lambda self: self.saved is None)
    @rule(reopen=st.booleans())
    def vacuum_or_reopen(self, reopen):
        if reopen:
            self.db.close()
            self.db = dumpydb.connect(self.folder.name)
        else:
            self.db.execute("VACUUM")

    @rule(keep=st.booleans())
    def begin_or_end(self, keep):
        if self.saved is None:
            self.db.execute("BEGIN")
            self.saved = dict(self.rows), dict(self.times), self.indexed
            return
        self.db.execute("COMMIT" if keep else "ROLLBACK")
        if not keep:
            self.rows, self.times, self.indexed = self.saved
        self.saved = None

    @rule(
        seed=seeds,
        window=st.sampled_from([0, 2]),
        k=st.sampled_from([1, 30]),
        where=st.sampled_from([None, "start", "every third", "time"]),
    )
    def search(self, seed, window, k, where):
        listed = [[2, 0], [1], None][seed % 3] if self.width == 3 else None
        own, bound = listed or slice(None), seed % 300
        moment = START + np.timedelta64(bound, "s")
        condition, allows = {
            "start": (f"start >= {bound}", lambda i, starts: starts >= bound),
            "every third": ("start % 3 = 1", lambda i, starts: starts % 3 == 1),
            "time" if self.is_timed and self.rows else "": (
                f"time < '{moment}'",
                lambda i, starts: self.times[i][starts] < moment,
            ),
        }.get(where, (None, None))
        pattern = channel_walks(1, self.width or 1, PATTERN, seed + 2**20)[0][own]
        options = {"channels": listed, "where": condition, "exclude": 0, **metric(window)}
        found = self.table.match(self.shaped(pattern), k, **options)
        searched = {i: values[own] for i, values in self.rows.items()}
        expected = matches(searched, pattern, k, 0, window, self.normalize, allows=allows)
        np.testing.assert_allclose(found[2], [each[0] for each in expected], rtol=1e-9, atol=1e-9)

    @invariant()
    def agrees_with_the_model(self):
        assert len(self.table) == len(self.rows)
        for i, found in zip(self.rows, self.table.get(list(self.rows)), strict=True):
            np.testing.assert_array_equal(found, self.shaped(self.rows[i]))
            np.testing.assert_equal(self.table.times(i), self.times[i] if self.is_timed else None)
        self.search(len(self.rows), 0, 5, None)

    def teardown(self):
        if hasattr(self, "db"):
            problems = self.db.execute("CHECK").fetchall()
            self.db.close()
            self.folder.cleanup()
            assert problems == [("ok",)]


TestRecordings = Recordings.TestCase
TestRecordings.settings = settings(
    max_examples=50,
    stateful_step_count=25,
    derandomize=True,
    deadline=None,
    phases=[Phase.generate],  # shrinking a failure takes minutes
    suppress_health_check=list(HealthCheck),
)
