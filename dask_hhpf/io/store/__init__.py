"""Zarr v3 stores that survive a kill at any moment. docs/store.md describes the format."""

from dask_hhpf.io.store.datasets import check_writable, write_dataset
from dask_hhpf.io.store.marker import FORMAT_VERSION
from dask_hhpf.io.store.particles import Checkpoint
from dask_hhpf.io.store.reading import exists, latest_checkpoint, open_run
from dask_hhpf.io.store.run import RunStore

__all__ = [
    "FORMAT_VERSION",
    "Checkpoint",
    "RunStore",
    "check_writable",
    "exists",
    "latest_checkpoint",
    "open_run",
    "write_dataset",
]
