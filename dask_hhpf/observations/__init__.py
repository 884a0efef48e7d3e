"""Observations and truths from files, stores and in-memory objects, and their clock.

Every source first becomes a `Table` of named columns (`sources`, by way of `decoding` and `layout`
for text, or `datasets`). `reading` then picks its columns (`matching`, `column_map`) and converts
their cells (`numbers`, `times`, `dates`), and `repeats` arranges them in rows, so the same rules
hold for every format. Readings of fields are read in `chunks`, and go to a `catalogue` instead.
"""

from dask_hhpf.observations.catalogue import Catalogue
from dask_hhpf.observations.clock import add_time, model_times
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.gridded import read_fields
from dask_hhpf.observations.reading import (
    read_everything,
    read_observations,
    read_truth,
)

__all__ = [
    "Catalogue",
    "FileFormat",
    "add_time",
    "model_times",
    "read_everything",
    "read_fields",
    "read_observations",
    "read_truth",
]
