import numpy as np
import pytest

pytest.importorskip("distributed", reason="needs the dask extra")

from tests.distributed.clusters import local_client


@pytest.fixture(scope="package")
def client(tmp_path_factory):
    """Two worker processes. A nanny starts a worker again when it dies."""
    with local_client(tmp_path_factory.mktemp("scratch"), n_workers=2) as client:
        yield client


@pytest.fixture(scope="package")
def walks():
    return np.random.default_rng(3).standard_normal((600, 32), np.float32).cumsum(axis=1)
