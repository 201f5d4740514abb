"""Guards that checksums or timing keep a test from reaching through the public interface."""

import struct
from types import SimpleNamespace

import numpy as np
import pytest

from dumpydb.index.training import decode_model, encode_model
from dumpydb.index.tree import Tree
from dumpydb.storage.blobs import NO_BLOB, DamagedBlobError
from dumpydb.storage.catalog import Root
from dumpydb.storage.tables.cache import TableCache
from tests.oracle import walks


@pytest.fixture
def index(db):
    db.create_table("t", walks(200, 32)).create_index(leaf_size=20)
    with db._session.reading() as reader:
        yield reader.table("t").index(None)


def test_a_route_that_leads_past_the_last_node_is_refused(index):
    tree, segments = index.tree, index.model.segments
    routes = tree.routes.copy()
    sound = Tree.decode(memoryview(Tree(tree.nodes, routes).encode()), segments)
    assert np.array_equal(sound.routes, routes)
    routes["child"][-1] = len(tree.nodes)
    with pytest.raises(DamagedBlobError):
        Tree.decode(memoryview(Tree(tree.nodes, routes).encode()), segments)


def test_a_model_without_a_stage_is_refused(index):
    model = index.model
    stored = encode_model(model)
    of_stages = model.basis.nbytes + model.origin.nbytes + model.steps.nbytes
    emptied = bytearray(stored[:-of_stages])
    struct.pack_into("<I", emptied, 12, 0)  # the count of stages
    with pytest.raises(DamagedBlobError):
        decode_model(memoryview(emptied))


def test_a_table_that_a_commit_has_overtaken_is_not_kept_for_the_next_transaction():
    cache, older, newer = TableCache(), SimpleNamespace(blob=1), SimpleNamespace(blob=2)
    cache.catch_up(1, Root.empty("0" * 16).following(3, 1, {"t": newer.blob}).stored)
    cache.note_mapped("t", older)
    assert (cache.mapped, cache.unmapped) == ({}, {"t"})
    cache.note_mapped("t", newer)
    assert (cache.mapped, cache.unmapped) == ({"t": newer}, set())


def test_a_dropped_table_is_not_kept_for_the_next_transaction():
    cache, root = TableCache(), Root.empty("0" * 16).following(2, 1, {"t": 1})
    cache.catch_up(1, root.stored)
    cache.note_mapped("t", SimpleNamespace(blob=1))
    cache.catch_up(2, root.following(2, 2, {"t": NO_BLOB}).stored)
    assert (cache.mapped, cache.unmapped) == ({}, set())
