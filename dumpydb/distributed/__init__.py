"""Tables too large for one machine, as shards on a Dask cluster.

Dask does the scheduling, transport and most retrying. On the client, `sharded_table` is the
interface, `partition` cuts the data into shards, `asking` joins their answers and `cluster` runs
the tasks; `building` and `serving` are those tasks, `worker_memory` keeps them within a worker's
memory limit, and `manifest` says which shards make up the table.
"""

from importlib.util import find_spec

if find_spec("distributed") is None:
    raise ImportError("Sharded tables need Dask: pip install 'dumpydb[dask]'")

from dumpydb.distributed.sharded_table import ShardedTable

__all__ = ["ShardedTable"]
