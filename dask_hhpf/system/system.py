"""A `Model` in the form that the dynamics use: checked, with its functions tried and bound."""

import os
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.memo import Memo
from dask_hhpf.system.bounds import Bounds
from dask_hhpf.system.clock import Clock, as_time, is_same_time
from dask_hhpf.system.component import Component, ScaleSettings
from dask_hhpf.system.fields import Fields
from dask_hhpf.system.forcing import Forcing
from dask_hhpf.system.functions import Role, StateFunction
from dask_hhpf.system.integers import integer_columns, require_kept_whole
from dask_hhpf.system.layout import Layout, Names
from dask_hhpf.system.loading import load
from dask_hhpf.system.member_files import FileMembers
from dask_hhpf.system.model_settings import GAUSSIAN_PRIOR, Function, ModelSettings
from dask_hhpf.system.prior_function import Sampler
from dask_hhpf.system.priors import EarlierRun, Members, open_source, read_members
from dask_hhpf.system.program import Program
from dask_hhpf.system.space import GridSpace, Space

MOST_VARIABLES = 5_000_000
_LARGE_FIELD_CELLS = 2**14
_LARGEST_COUNT = 10**6


def require_size(variables: int) -> None:
    if variables > MOST_VARIABLES:
        raise InputError(
            f"The model has {variables:,} variables. Give it at most {MOST_VARIABLES:,}: every "
            "worker holds whole particles."
        )


_OF_THE_GRID = "bounds", "climatology", "grid_mapping"  # Attributes that name variables.


class System:
    """If the prior is an earlier run that ends where this one starts, this one `continues` it.

    Its clock and its noise then go on from there, unless it may not.
    """

    def __init__(self, model: ModelSettings, may_continue: bool = True) -> None:
        _require_one_way_to_move(model)
        prior = _prior(model)
        self.fields = _read_fields(model.variables, "model.variables")
        members = None
        if prior is not None and not (callable(prior) or isinstance(prior, FileMembers)):
            members = read_members(prior, self.fields, model.variables)
            self.fields = self.fields or members.fields
        self.layout: Layout = self.fields or Names(_names(model, members))
        if members is not None:
            members = members.in_order(self.layout)
        fast_fields = _read_fields(model.fast_variables, "model.fast_variables")
        self.fast_size = model.fast_variables if isinstance(model.fast_variables, int) else 0
        if fast_fields:
            self.fast_size = fast_fields.size
        require_size(self.layout.size + self.fast_size)
        self.layouts = self.fields, fast_fields  # As the functions are given x and z.
        self.epsilon = model.epsilon or 1.0
        self.macro_step = model.macro_step
        self.drift_matrix: np.ndarray | None = None  # A, if the drift is known to be A x.

        self.earlier_run = None if members is None else members.run
        self.clock, self.continues = _clock(model, self.earlier_run, may_continue)
        grids = [field for fields in self.layouts if fields for field in fields.each]
        self.forcing = Forcing(
            model.parameters,
            model.inputs,
            model.interpolation,
            model.input_format,
            self.clock,
            grids,
        )
        self.space = _space(model, self.fields, self.layout.size)
        self.bounds = Bounds(
            self.layout.per_cell(model.lower, "model.lower", -np.inf),
            self.layout.per_cell(model.upper, "model.upper", np.inf),
            self.layout,
        )
        self.memo = Memo()  # For what every run derives from it alike.
        self.accumulated, self.spans = _totals(model, self.layout)

        slow = ScaleSettings.slow(model)
        fast = ScaleSettings.fast(model)
        self.slow = Component(slow, self.layout.size, self.fields, self.space, self.bounds)
        self.slow.integers = integer_columns(model, self.layout)
        self.fast = Component(fast, self.fast_size, fast_fields) if self.fast_size else None
        if members is not None:
            self.slow.start_from(members)
        elif isinstance(prior, FileMembers):
            self.slow.start_from_files(prior)
        elif callable(prior):
            self.slow.start_from(Sampler(prior, self.forcing, self.slow.size, self.fields))
        elif self.bounds:
            is_known = self.slow.prior.variance[self.bounds.columns] == 0
            if (self.bounds.outside(self.slow.prior_mean[None]) & is_known).any():
                raise InputError("model.prior_mean is beyond model.lower or model.upper. Mend it.")
        self.program = None
        if model.program:
            self.program = Program(model, self.layout, self.forcing)
        states = self.probe()
        self.slow.attach(slow, partial(self._bind, self.slow, self.macro_step or 0.01, states))
        require_kept_whole(self.slow, self.layout)
        if self.fast:
            self.fast.attach(fast, partial(self._bind, self.fast, 1 / 16, states))

    def _bind(
        self,
        part: Component,
        step: float,
        states: tuple[np.ndarray, np.ndarray],
        function: Function,
        name: str,
        role: Role,
    ) -> StateFunction:
        if isinstance(function, str):
            function = load(function, name)
        layouts = *self.layouts, part.fields
        return StateFunction(function, name, part.size, *states, self.forcing, role, step, layouts)

    @property
    def has_large_fields(self) -> bool:
        """Whether they are too large for dense matrices, and for each row's mean to travel."""
        return self.layout.is_gridded and self.layout.size >= _LARGE_FIELD_CELLS

    def probe(self) -> tuple[np.ndarray, np.ndarray]:
        """A few fixed states near the prior; not as many as variables, so a transposition shows.

        Stores record the functions' values on them, so they must never change.
        """
        count = min({5, 6, 7} - {self.slow.size, self.fast_size})

        def states(part: Component | None, phase: float) -> np.ndarray:
            values = np.empty((count, 0))
            has_members = part and isinstance(part.members, (Members, Sampler))
            if part and (has_members or part.bounds or part.integers.size):
                values = part.draw(Stream(0), count, 8).astype(float)
            elif part:
                wiggle = np.sin(np.arange(1.0, count * part.size + 1) ** 2 + phase).reshape(
                    count, -1
                )
                spread = np.sqrt(part.prior.variance)
                values = part.prior_mean + wiggle * np.where(spread > 0, spread, 0.01)
            values.flags.writeable = False
            return values

        return states(self.slow, 0.0), states(self.fast, 2.0)

    def whole_numbers(self) -> np.ndarray:
        """Those of `integer`, or else the columns that a step or a program's prior shows to be."""
        slow = self.slow
        if slow.integers.size:
            return slow.integers
        if not (slow.has_stepper or self.program) or slow.diffusion:
            return np.empty(0, int)
        before, _ = self.probe()
        after = before if self.program else slow.drift.sample
        is_whole = (after == after.round()).all(axis=0) & (slow.noise.variance == 0)
        # Beyond this a state is whole by rounding alone, or so large that fractions do no harm.
        is_whole &= np.abs(after).min(axis=0) < _LARGEST_COUNT
        return np.flatnonzero(is_whole & (np.ptp(after, axis=0) > 0))

    @property
    def driving(self) -> Forcing:
        """`forcing`, with every input if a program may read any of them."""
        return self.program.forcing if self.program else self.forcing

    @property
    def names(self) -> Sequence[str]:
        """Of each slow variable or cell."""
        return self.layout

    @property
    def is_compiled(self) -> bool:
        return all(function.is_compiled for function in self.functions())

    def functions(self) -> list[StateFunction]:
        parts = filter(None, (self.slow, self.fast))
        return [function for part in parts for function in (part.drift, part.diffusion) if function]


def _require_one_way_to_move(model: ModelSettings) -> None:
    if sum(way is not None for way in (model.drift, model.step, model.program)) != 1:
        raise InputError("A model needs exactly one of drift, step and program. Give it one.")
    if model.fast_drift and model.fast_step:
        raise InputError("Give model.fast_drift or model.fast_step, not both.")
    two_scale = {
        "fast_variables": bool(model.fast_variables),
        "fast_drift": model.fast_drift or model.fast_step,
        "epsilon": model.epsilon,
    }
    if any(two_scale.values()) and (absent := [k for k, v in two_scale.items() if not v]):
        raise InputError(f"A model with a fast scale also needs {' and '.join(absent)}.")
    if model.program and model.fast_variables:
        raise InputError("A program advances the whole state. Count its fast variables as slow.")


def _read_fields(given: object, setting: str) -> Fields | None:
    if isinstance(given, (str, os.PathLike)):
        given = open_source(os.fspath(given), setting)
    if not isinstance(given, xr.Dataset):
        return None
    require_size(max(array.size for array in [xr.DataArray(), *given.data_vars.values()]) // 10)
    return Fields(_as_grids(given).data_vars, setting)


def _as_grids(output: xr.Dataset) -> xr.Dataset:
    """A model's own output, without CF's bounds and grid mappings, or a time of length one."""
    described = (each.encoding | each.attrs for each in output.variables.values())
    words = (str(each.get(key, "")) for each in described for key in _OF_THE_GRID)
    of_the_grid = {name.removesuffix(":") for word in words for name in word.split()}
    grids = output.drop_vars(of_the_grid & output.data_vars.keys())
    single = [dim for dim, size in grids.sizes.items() if size == 1 and _is_time(grids, str(dim))]
    return grids.isel(dict.fromkeys(single, 0), drop=True)


def _is_time(data: xr.Dataset, dim: str) -> bool:
    along = [each for each in data.coords.variables.values() if each.dims == (dim,)]
    return "time" in dim.lower() or any(
        each.dtype.kind == "M"
        or each.attrs.get("axis") == "T"
        or " since " in str((each.encoding | each.attrs).get("units"))
        for each in along
    )


def _names(model: ModelSettings, members: Members | None) -> list[str]:
    given = model.variables
    if given is None and members is not None:
        given = members.names or members.slow.shape[1]
    if not given:
        raise InputError("model.variables is required. Give their names or their number.")
    if isinstance(given, int):
        require_size(given)
        return [f"x{i + 1}" for i in range(given)]
    names = [str(name) for name in given]
    name, times = Counter(name.lower() for name in names).most_common(1)[0]
    if times > 1:
        raise InputError(f"model.variables repeats {name!r}. Names must differ beyond case.")
    return names


def _prior(model: ModelSettings) -> object:
    if model.prior is not None and GAUSSIAN_PRIOR & model.model_fields_set:
        raise InputError("Give model.prior, or prior_mean and prior_covariance, not both.")
    if isinstance(model.prior, str) and ".py:" in model.prior:
        return load(model.prior, "model.prior")
    return model.prior


def _clock(
    model: ModelSettings, earlier: EarlierRun | None, may_continue: bool
) -> tuple[Clock, EarlierRun | None]:
    """The clock, and the earlier run if it is that one's."""
    if earlier is None:
        return Clock(as_time(model.start), model.time_unit), None
    record = earlier.record
    start = as_time(model.start) if "start" in model.model_fields_set else record.end
    if not (may_continue and is_same_time(start, record.end)):
        return Clock(start, model.time_unit), None
    epoch = record.start if record.epoch is None else record.epoch
    return Clock(record.end, model.time_unit, epoch), earlier


def _totals(model: ModelSettings, layout: Layout) -> tuple[list[int], dict[float, list[int]]]:
    """The columns that return to zero after each row, and those that are totals over each span."""
    given = model.accumulate
    if not isinstance(given, dict):
        return layout.columns([given] if isinstance(given, str) else given, "model.accumulate"), {}
    spans = {}
    for span in sorted(set(given.values())):
        names = [name for name in given if given[name] == span]
        spans[span] = sorted(layout.columns(names, "model.accumulate"))
    return [], spans


def _space(model: ModelSettings, fields: Fields | None, size: int) -> Space | None:
    if fields and model.positions is not None:
        raise InputError("Fields lie at their coordinates. Remove model.positions.")
    if fields and fields.axes:
        return GridSpace(fields, model.period)
    if model.positions is not None:
        return Space(model.positions, model.period, size)
    return None
