from typing import NamedTuple

import pytest

from tests.reliability import workload


class Sample(NamedTuple):
    path: object
    model: dict


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "db"
    return Sample(path, workload.create(path))


@pytest.fixture
def path(original, tmp_path):
    """A closed database of the test's own, whose contents are `model`."""
    return workload.fresh_copy(original.path, tmp_path / "db")


@pytest.fixture
def model(original):
    return original.model
