import numpy as np
import pytest

distributed = pytest.importorskip("distributed", reason="needs the dask extra")


@pytest.fixture(scope="package")
def client(tmp_path_factory):
    """Two worker processes on loopback. A nanny starts a worker again when it dies."""
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=str(tmp_path_factory.mktemp("scratch")),
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its health page, on any port
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="package")
def walks():
    return np.random.default_rng(3).standard_normal((600, 32), np.float32).cumsum(axis=1)
