"""The only part that knows Dask: task graphs, shards, the loop, recovery and monitoring."""
