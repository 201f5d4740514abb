"""Random operations, replayed against a dictionary and brute force."""

import tempfile

import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import dumpydb
from tests.oracle import assert_nearest, distances, matches, metric, walks

LENGTH, PATTERN = 12, 8
seeds = st.integers(0, 2**16)


class Table(RuleBasedStateMachine):
    @initialize(
        normalize=st.booleans(),
        options=st.fixed_dictionaries(
            {
                "leaf_size": st.sampled_from([1, 3, 8, 30]),
                "fuzzy": st.sampled_from([0, 0.4]),
                "segments": st.sampled_from([2, 4, 8]),
                "bits": st.sampled_from([2, 8]),
                "root": st.sampled_from(["adaptive", "full"]),
            }
        ),
        count=st.sampled_from([0, 150]),
        patterns=st.booleans(),
    )
    def create(self, normalize, options, count, patterns):
        self.folder = tempfile.TemporaryDirectory()
        self.db = dumpydb.connect(self.folder.name)
        self.db.execute(
            f"CREATE TABLE t (tag INTEGER, s SERIES({LENGTH}) {'' if normalize else 'RAW'})"
        )
        self.normalize, self.rows, self.tags, self.next_id, self.saved = normalize, {}, {}, 0, None
        self.insert(count, 0, False)
        self.table.create_index(**options)
        if patterns:
            self.table.create_index(pattern_length=PATTERN, **options)

    @property
    def table(self):
        return self.db.table("t")

    def remember(self, ids, rows, tag):
        self.rows.update(zip(ids, rows, strict=True))
        self.tags.update(dict.fromkeys(ids, tag))
        self.next_id = max([self.next_id, *(i + 1 for i in ids)])

    def some_ids(self, seed, share):
        ids = np.array(sorted(self.rows), int)
        return ids[np.random.default_rng(seed).random(len(ids)) < share].tolist()

    @rule(count=st.sampled_from([1, 2, 9, 40]), seed=seeds, alike=st.booleans())
    def insert(self, count, seed, alike):
        rows = (
            walks(1, LENGTH, seed % 3).repeat(count, axis=0)
            if alike
            else walks(count, LENGTH, seed)
        )
        ids = self.table.insert(rows, columns={"tag": [seed % 3] * count}).tolist()
        assert ids == list(range(self.next_id, self.next_id + count))
        self.remember(ids, rows, seed % 3)

    @rule(seed=seeds, share=st.sampled_from([0.02, 0.3, 0.9]))
    def delete(self, seed, share):
        ids = self.some_ids(seed, share)
        assert self.table.delete([*ids, 10**9]) == len(ids)
        for i in ids:
            del self.rows[i], self.tags[i]

    @rule(seed=seeds)
    def replace(self, seed):
        ids = [seed, *self.some_ids(seed, 0.15), seed]
        rows = walks(len(ids), LENGTH, seed)
        self.table.insert(rows, ids=ids, replace=True)
        self.remember(ids, rows, None)

    @rule(seed=seeds)
    def update(self, seed):
        self.db.execute("UPDATE t SET tag = ? WHERE id % 5 = ?", [seed % 3, seed % 5])
        self.tags.update({i: seed % 3 for i in self.tags if i % 5 == seed % 5})
        row = walks(1, LENGTH, seed)[0]
        self.db.execute("UPDATE t SET s = ? WHERE id % 31 = ?", [row, seed % 31])
        self.rows.update({i: row for i in self.rows if i % 31 == seed % 31})

    @rule()
    def reindex(self):
        self.db.execute("REINDEX t")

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
            self.saved = dict(self.rows), dict(self.tags), self.next_id
            return
        self.db.execute("COMMIT" if keep else "ROLLBACK")
        if not keep:
            self.rows, self.tags, self.next_id = self.saved
        self.saved = None

    @rule(seed=seeds, window=st.sampled_from([0, 2]), k=st.sampled_from([1, 10]))
    def query(self, seed, window, k):
        query, ids = walks(1, LENGTH, seed)[0], [i for i in self.rows if self.tags[i] == seed % 3]
        rows = np.reshape([self.rows[i] for i in ids], (-1, LENGTH))
        found = self.table.knn(query, k, where="tag = ?", params=[seed % 3], **metric(window))
        assert_nearest(found, ids, distances(rows, query, window, self.normalize), k)
        expected = matches(self.rows, query[:PATTERN], k, 4, 0, self.normalize)
        np.testing.assert_allclose(
            self.table.match(query[:PATTERN], k)[2], [each[0] for each in expected], atol=1e-9
        )

    @invariant()
    def agrees_with_the_model(self):
        ids, query = list(self.rows), walks(1, LENGTH, len(self.rows))[0]
        rows = np.reshape(list(self.rows.values()), (-1, LENGTH))
        assert dict(self.db.execute("SELECT id, tag FROM t").fetchall()) == self.tags
        np.testing.assert_array_equal(self.table.get(ids), rows)
        assert_nearest(self.table.knn(query, 7), ids, distances(rows, query, 0, self.normalize), 7)
        nearby = self.table.knn(query, 20, leaves=2)[0].tolist()
        assert len(set(nearby) & set(ids)) == len(nearby) == min(20, len(ids))

    def teardown(self):
        if hasattr(self, "db"):
            problems = self.db.execute("CHECK").fetchall()
            self.db.close()
            self.folder.cleanup()
            assert problems == [("ok",)]


TestTable = Table.TestCase
TestTable.settings = settings(
    max_examples=40,
    stateful_step_count=25,
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
