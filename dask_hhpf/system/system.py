"""A `Model` in the form that the dynamics use: checked, with its functions tried and bound."""

import datetime
import os
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.bounds import Bounds
from dask_hhpf.system.correlated import Correlated
from dask_hhpf.system.covariance import Covariance, vector
from dask_hhpf.system.fields import Fields
from dask_hhpf.system.forcing import Forcing
from dask_hhpf.system.functions import Role, StateFunction
from dask_hhpf.system.loading import load
from dask_hhpf.system.priors import Members, Sampler, open_source, read_members
from dask_hhpf.system.program import Program
from dask_hhpf.system.space import GridSpace, Space

if TYPE_CHECKING:
    from dask_hhpf.system.model import Model

MOST_VARIABLES = 5_000_000
GAUSSIAN_PRIOR = frozenset({"prior_mean", "prior_covariance", "prior_length"})
_TYPICAL_VALUES = 4 * 10**6
_TYPICAL_MEMBERS = 64  # Of a prior that is a function, to learn its mean and spread from.


def require_size(variables: int) -> None:
    if variables > MOST_VARIABLES:
        raise InputError(
            f"The model has {variables:,} variables. Give it at most {MOST_VARIABLES:,}: every "
            "worker holds whole particles."
        )


class Component:
    """The slow or the fast part of a model. Its `drift` may be a stepper; a program has none."""

    drift: Any

    def __init__(
        self,
        model: "Model",
        prefix: str,
        size: int,
        fields: Fields | None,
        space: Space | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        def setting(key: str, unset: float) -> tuple[Any, int, str]:
            given, name = getattr(model, prefix + key), f"model.{prefix}{key}"
            return fields.per_cell(given, name, unset) if fields else given, size, name

        def covariance(kind: str, unset: float) -> Covariance:
            own = Covariance(*setting(f"{kind}_covariance", unset))
            if prefix or (length := getattr(model, f"{kind}_length")) is None or own.is_zero:
                return own
            spans = [field.span for field in fields.each] if fields else [slice(0, size)]
            return Correlated(own, length, space, spans, f"model.{kind}_length")

        self.size, self._prefix, self.bounds, self.fields = size, prefix, bounds, fields
        self.prior_mean = vector(*setting("prior_mean", 0.0))
        self.prior, self.noise = covariance("prior", 1.0), covariance("noise", 0.0)
        self.members: Members | Sampler | None = None  # In place of the Gaussian.

    def start_from(self, members: Members | Sampler) -> None:
        """`prior_mean` and `prior` then describe the members."""
        self.members = members
        count = _TYPICAL_MEMBERS if isinstance(members, Sampler) else len(members.slow)
        typical = self.draw(Stream(0), min(count, max(_TYPICAL_VALUES // self.size, 4)), count)
        typical = typical[np.isfinite(typical).all(axis=1)]
        self.prior_mean = typical.mean(axis=0, dtype=float)
        self.prior = Covariance(typical.var(axis=0, dtype=float), self.size, "model.prior")

    def attach(self, model: "Model", system: "System", x: np.ndarray, z: np.ndarray) -> None:
        def bound(kind: str, role: Role) -> StateFunction | None:
            name, function = f"model.{self._prefix}{kind}", getattr(model, self._prefix + kind)
            step = 1 / 16 if self._prefix else system.macro_step or 0.01
            if isinstance(function, str):
                function = load(function, name)
            return function and StateFunction(
                function,
                name,
                self.size,
                x,
                z,
                system.forcing,
                role,
                step,
                (*system.layouts, self.fields),
            )

        self.drift = bound("drift", Role.DRIFT) or bound("step", Role.STEP)
        self.diffusion = bound("diffusion", Role.DIFFUSION)
        if self.diffusion and not self.noise.is_zero:
            name = f"model.{self._prefix}"
            raise InputError(f"Give {name}diffusion or {name}noise_covariance, not both.")

    @property
    def has_stepper(self) -> bool:
        return self.drift is not None and self.drift.role is Role.STEP

    @property
    def has_fixed_step(self) -> bool:
        return self.has_stepper and "dt" not in self.drift.keywords.columns

    @property
    def is_refinable(self) -> bool:
        """Whether two half steps can be compared with a whole one."""
        return not (self.has_fixed_step or self.may_draw)

    @property
    def has_noise(self) -> bool:
        """Of the kind that the solver adds."""
        return bool(self.diffusion) or not self.noise.is_zero

    @property
    def may_draw(self) -> bool:
        """Whether its stepper or program may be random of itself."""
        return self.drift is None or self.drift.keywords.draws

    def draw(self, stream: Stream, count: int, total: int | None = None) -> np.ndarray:
        """The stream's `count` slots of an ensemble of `total`."""
        total = total or stream.first + count
        if self.members is None:
            x = self.prior_mean + self.prior.draw(stream, count)
            if self.bounds:
                return self.bounds.truncate(x, self.prior_mean, np.sqrt(self.prior.variance))
            return x
        if isinstance(self.members, Sampler):
            x = self.members.draw(stream, count, total)
        else:
            x = self.members.slow[self.members.chosen(stream, count, total)]
        if self.bounds and self.bounds.outside(x).any():
            raise InputError(
                "model.prior has members beyond model.lower or model.upper. Mend them."
            )
        return x


class System:
    def __init__(self, model: "Model") -> None:
        _require_one_way_to_move(model)
        prior = model.prior
        if prior is not None and GAUSSIAN_PRIOR & model.model_fields_set:
            raise InputError("Give model.prior, or prior_mean and prior_covariance, not both.")
        if isinstance(prior, str) and ".py:" in prior:
            prior = load(prior, "model.prior")
        fields = _read_fields(model.variables, "model.variables")
        members = None
        if prior is not None and not callable(prior):
            members = read_members(prior, fields, may_be_fields=model.variables is None)
            fields = fields or members.fields
        self.fields, self.names = fields, fields or _names(model, members)
        fast_fields = _read_fields(model.fast_variables, "model.fast_variables")
        self.fast_size: int = len(fast_fields) if fast_fields else model.fast_variables  # type: ignore[assignment]
        self.epsilon = model.epsilon or 1.0
        require_size(len(self.names) + self.fast_size)
        self.macro_step, self.time_unit = model.macro_step, model.time_unit
        self.drift_matrix: np.ndarray | None = None  # A, if the drift is known to be A x.
        is_continued = (
            members and members.time is not None and "start" not in model.model_fields_set
        )
        self.start = _start(members.time if members and is_continued else model.start)
        self.has_dates = not isinstance(self.start, float)
        inputs = model.inputs, model.interpolation, model.input_format
        self.forcing = Forcing(model.parameters, *inputs, self.start, self.time_unit)
        self.space: Space | None = None
        if fields and model.positions is not None:
            raise InputError("Fields lie at their coordinates. Remove model.positions.")
        if fields and fields.axes:
            self.space = GridSpace(fields, model.period)
        elif model.positions is not None:
            self.space = Space(model.positions, model.period, len(self.names))
        lower, upper = model.lower, model.upper
        if fields:
            lower = fields.per_cell(lower, "model.lower", -np.inf)
            upper = fields.per_cell(upper, "model.upper", np.inf)
        self.bounds = Bounds(lower, upper, self.names)
        self.accumulated = _columns(model.accumulate, self.names)

        self.slow = Component(model, "", len(self.names), fields, self.space, self.bounds)
        self.fast = (
            Component(model, "fast_", self.fast_size, fast_fields) if self.fast_size else None
        )
        self.layouts = fields, fast_fields
        if members is not None:
            self.slow.start_from(members.in_order(self.names))
        elif prior is not None:
            self.slow.start_from(Sampler(prior, self.forcing, self.slow.size, fields))
        elif self.bounds:
            is_known = self.slow.prior.variance[self.bounds.columns] == 0
            if (self.bounds.outside(self.slow.prior_mean[None]) & is_known).any():
                raise InputError("model.prior_mean is beyond model.lower or model.upper. Mend it.")
        self.program = model.program and Program(
            model.program, model.timeout, self.names, self.forcing
        )
        x, z = self.probe()
        for part in filter(None, (self.slow, self.fast)):
            part.attach(model, self, x, z)

    def probe(self) -> tuple[np.ndarray, np.ndarray]:
        """A few fixed states near the prior; not as many as variables, so a transposition shows.

        Stores record the functions' values on them, so they must never change.
        """
        count = min({5, 6, 7} - {self.slow.size, self.fast_size})

        def states(part: Component | None, phase: float) -> np.ndarray:
            values = np.empty((count, 0))
            if part and (part.members is not None or part.bounds):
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

    @property
    def is_compiled(self) -> bool:
        return all(function.is_compiled for function in self.functions())

    def functions(self) -> list[StateFunction]:
        parts = filter(None, (self.slow, self.fast))
        return [function for part in parts for function in (part.drift, part.diffusion) if function]


def _require_one_way_to_move(model: "Model") -> None:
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


def _read_fields(given: Any, setting: str) -> Fields | None:
    if isinstance(given, (str, os.PathLike)):
        given = open_source(os.fspath(given), setting)
    if not isinstance(given, xr.Dataset):
        return None
    require_size(max(array.size for array in [xr.DataArray(), *given.data_vars.values()]) // 10)
    return Fields(given.data_vars, setting)


def _names(model: "Model", members: Members | None) -> list[str]:
    given: Any = model.variables or (members and (members.names or members.slow.shape[1]))
    if not given:
        raise InputError("model.variables is required. Give their names or their number.")
    if isinstance(given, int):
        require_size(given)
        return [f"x{i + 1}" for i in range(given)]
    names = list(given)
    name, times = Counter(name.lower() for name in names).most_common(1)[0]
    if times > 1:
        raise InputError(f"model.variables repeats {name!r}. Names must differ beyond case.")
    return names


def _columns(accumulate: Any, names: Sequence[str]) -> list[int]:
    listed = [accumulate] if isinstance(accumulate, str) else accumulate
    if isinstance(names, Fields):
        spans = [names.require(name, "model.accumulate").span for name in listed]
        return [cell for span in spans for cell in range(span.start, span.stop)]
    for name in (name for name in listed if name not in names):
        raise InputError(f"model.accumulate: there is no variable {name!r}. {nearest(name, names)}")
    return [names.index(name) for name in listed]


def _start(value: Any) -> Any:
    if isinstance(value, (int, float, np.number)) and np.isfinite(value):
        return float(value)
    if isinstance(value, (datetime.date, np.datetime64)):
        return value
    try:
        return datetime.datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise InputError(
            f"model.start = {value!r} is neither a number nor a date such as 2024-01-31."
        ) from None
