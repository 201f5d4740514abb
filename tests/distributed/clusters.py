"""Dask clusters on loopback."""

import contextlib

import dask
from distributed import Client, LocalCluster


@contextlib.contextmanager
def local_client(scratch, **options):
    with (
        # By default a cluster gives up for good on a worker that is absent 15 s after it died,
        # as one may be that restarts slowly or is killed again by the next test.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1 day"}),
        LocalCluster(
            threads_per_worker=1,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address=None,
            local_directory=str(scratch),
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its health page, on any port
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
