"""Everything that needs a Dask cluster: finding one, watching it, and messages between workers."""
