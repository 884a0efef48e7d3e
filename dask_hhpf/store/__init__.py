"""Zarr v3 stores that survive a kill at any moment. docs/store.md describes the format."""

from dask_hhpf.store.marker import FORMAT_VERSION
from dask_hhpf.store.opening import exists, kept_checkpoints, latest_checkpoint, open_run
from dask_hhpf.store.particles import Checkpoint, ParticleArrays
from dask_hhpf.store.run import RunStore
from dask_hhpf.store.whole import check_writable, write_dataset

__all__ = [
    "FORMAT_VERSION",
    "Checkpoint",
    "ParticleArrays",
    "RunStore",
    "check_writable",
    "exists",
    "kept_checkpoints",
    "latest_checkpoint",
    "open_run",
    "write_dataset",
]
