"""The private errors that carry fields are public errors, and survive a trip between processes."""

import pickle

import numpy as np
import pytest

import dumpydb
from dumpydb.common.bad_samples import MissingSampleError, bad_sample
from dumpydb.errors import public_class
from dumpydb.kernels.binding import DamagedRecordError


@pytest.mark.parametrize(
    ("error", "public", "start"),
    [
        (bad_sample("Row 2", 3, np.nan), dumpydb.DataError, "Row 2 has NaN at position 3. NaN"),
        (MissingSampleError("a.csv", " Fill."), dumpydb.DataError, "a.csv: the sample is missing."),
        (DamagedRecordError("t", 7), dumpydb.CorruptionError, "The series file of table t is"),
    ],
)
def test_an_error_keeps_its_message_and_fields_when_pickled(error, public, start):
    copy = pickle.loads(pickle.dumps(error))
    assert type(copy) is type(error) and public_class(type(copy)) is public
    assert copy.args == (str(error),) and str(copy).startswith(start)
    assert vars(copy) == vars(error) != {}


def test_a_caller_sees_only_the_public_class(db):
    table = db.create_table("t", np.eye(16))
    for row in ([1, None] * 8, [1, np.nan] * 8):
        with pytest.raises(dumpydb.DataError) as caught:
            table.insert([row])
        assert caught.type is dumpydb.DataError
