"""Refuse a source that cannot fit in memory, before it is loaded."""

import psutil

from dask_hhpf.errors import InputError

# Text is held as bytes, as a string and as lines; each cell and row is then a Python object.
BYTES_PER_CHARACTER = 4
BYTES_PER_CELL = 100
BYTES_PER_LINE = 300
# A value and its variance, each as read and as arranged.
BYTES_PER_VALUE = 32


def available_memory() -> int:
    return int(psutil.virtual_memory().available)


def require_memory(source: str, what: str, needed: int) -> None:
    available = available_memory()
    if needed > available:
        raise InputError(
            f"{source}: reading {what} needs about {_size(needed)} of memory and "
            f"{_size(available)} is available. Use a shorter period or fewer variables; "
            "NetCDF and Zarr also need less memory than text."
        )


def require_values(source: str, times: int, variables: int) -> None:
    what = f"{times:,} times of {variables:,} variables"
    require_memory(source, what, times * variables * BYTES_PER_VALUE)


def _size(count: int) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.1f} MiB"
