"""Ways to use an observation: pure functions on one shard's arrays, with no knowledge of Dask."""
