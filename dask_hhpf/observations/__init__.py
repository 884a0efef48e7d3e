"""Observations and truths from files, stores and in-memory objects, and their clock.

Every source first becomes a `Table` of named columns (`sources`, by way of `decoding` and `layout`
for text, or `datasets`). `reading` then picks its columns (`matching`) and converts their cells
(`numbers`, `times`, `dates`), and `repeats` arranges them in rows, so the same rules hold for every
format.
"""

from dask_hhpf.observations.clock import add_time, model_times
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.reading import read_observations, read_truth

__all__ = ["FileFormat", "add_time", "model_times", "read_observations", "read_truth"]
