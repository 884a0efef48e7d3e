"""The extensions that a configuration's sections ask for, and those that a model's inputs need."""

import logging
from collections.abc import Callable

import numpy as np

from dask_hhpf.ensemble.extension import Extension
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.extensions.input_digests import InputDigests
from dask_hhpf.extensions.input_members import InputMembers, Slots
from dask_hhpf.extensions.smoothing import Smoothing
from dask_hhpf.extensions.tracking.extension import Tracking
from dask_hhpf.extensions.tracking.ranges import name_of
from dask_hhpf.sections import Smoother, Tables, ranges_of


def extensions_in(tables: Tables) -> list[Extension]:
    extensions: list[Extension] = []
    if lag := Smoother(**tables.get("smoother", {})).lag:
        extensions.append(Smoothing(lag))
    if ranges := ranges_of(tables.get("track", {}), "track"):
        extensions.append(Tracking(ranges))
    return extensions


def extensions_of_inputs(
    problem: Problem, log_weight: Callable[[], np.ndarray] | None
) -> list[Extension]:
    """`log_weight` gives that of the particles which are to be carried on, if there are such."""
    forcing = problem.system.driving
    functions = [*problem.system.functions(), *filter(None, [problem.observer.function])]
    extensions: list[Extension] = []
    if forcing.arrays:
        extensions.append(InputDigests(tuple(forcing.arrays)))
    if forcing.members:
        extensions.append(InputMembers(forcing.members, log_weight() if log_weight else None))
    elif any(function.keywords.personal for function in functions):
        extensions.append(Slots())
    return extensions


def warn_of_what_is_dropped(earlier: Tables, tables: Tables) -> None:
    """For a run whose prior is one with the `earlier` configuration."""
    kept = {name_of(key) for key in ranges_of(tables.get("track", {}), "track")}
    if dropped := [key for key in earlier.get("track", {}) if name_of(key) not in kept]:
        logging.getLogger("dask_hhpf").warning(
            "model.prior is a run that tracked %s. This one does not, so every particle gets the "
            "value that is set. Give the same track to keep what was learned.",
            " and ".join(dropped),
        )
