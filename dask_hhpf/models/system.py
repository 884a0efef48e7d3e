"""A `Model` in the form that the dynamics use: checked, with its functions tried and bound."""

import datetime
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.kernels.random import Stream
from dask_hhpf.models.bounds import Bounds
from dask_hhpf.models.covariance import Covariance, vector
from dask_hhpf.models.forcing import Forcing
from dask_hhpf.models.functions import Role, StateFunction
from dask_hhpf.models.loading import load
from dask_hhpf.models.priors import Members, Sampler, read_members
from dask_hhpf.models.program import Program
from dask_hhpf.models.space import Space

if TYPE_CHECKING:
    from dask_hhpf.models.model import Model

MOST_VARIABLES = 5_000_000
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
        self, model: "Model", prefix: str, size: int, bounds: Bounds | None = None
    ) -> None:
        def setting(name: str) -> tuple[Any, int, str]:
            return getattr(model, prefix + name), size, f"model.{prefix}{name}"

        self.size, self._prefix, self.bounds = size, prefix, bounds
        self.prior_mean = vector(*setting("prior_mean"))
        self.prior = Covariance(*setting("prior_covariance"))
        self.noise = Covariance(*setting("noise_covariance"))
        self.members: Members | Sampler | None = None  # In place of the Gaussian.

    def start_from(self, members: Members | Sampler) -> None:
        """`prior_mean` and `prior` then describe the members."""
        self.members = members
        count = _TYPICAL_MEMBERS if isinstance(members, Sampler) else len(members.slow)
        typical = self.draw(Stream(0), count)
        typical = typical[np.isfinite(typical).all(axis=1)]
        self.prior_mean = typical.mean(axis=0)
        self.prior = Covariance(typical.var(axis=0), self.size, "model.prior")

    def attach(self, model: "Model", system: "System", x: np.ndarray, z: np.ndarray) -> None:
        def bound(kind: str, role: Role) -> StateFunction | None:
            name, function = f"model.{self._prefix}{kind}", getattr(model, self._prefix + kind)
            step = 1 / 16 if self._prefix else system.macro_step or 0.01
            if isinstance(function, str):
                function = load(function, name)
            return function and StateFunction(
                function, name, self.size, x, z, system.forcing, role, step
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
                return self.bounds.truncate(
                    x, self.prior_mean, np.sqrt(self.prior.matrix.diagonal())
                )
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
        if prior is not None and {"prior_mean", "prior_covariance"} & model.model_fields_set:
            raise InputError("Give model.prior, or prior_mean and prior_covariance, not both.")
        if isinstance(prior, str) and ".py:" in prior:
            prior = load(prior, "model.prior")
        members = None if prior is None or callable(prior) else read_members(prior)
        self.names = _names(model, members)
        self.fast_size, self.epsilon = model.fast_variables, model.epsilon or 1.0
        self.macro_step, self.time_unit = model.macro_step, model.time_unit
        self.drift_matrix: np.ndarray | None = None  # A, if the drift is known to be A x.
        is_continued = (
            members and members.time is not None and "start" not in model.model_fields_set
        )
        self.start = _start(members.time if members and is_continued else model.start)
        self.has_dates = not isinstance(self.start, float)
        inputs = model.inputs, model.interpolation, model.input_format
        self.forcing = Forcing(model.parameters, *inputs, self.start, self.time_unit)
        self.space = None
        if model.positions is not None:
            self.space = Space(model.positions, model.period, len(self.names))
        self.bounds = Bounds(model.lower, model.upper, self.names)
        self.accumulated = _columns(model.accumulate, self.names)

        self.slow = Component(model, "", len(self.names), self.bounds)
        self.fast = Component(model, "fast_", self.fast_size) if self.fast_size else None
        if members is not None:
            self.slow.start_from(members.in_order(self.names))
        elif prior is not None:
            self.slow.start_from(Sampler(prior, self.forcing, self.slow.size))
        elif self.bounds:
            is_known = self.slow.prior.matrix.diagonal()[self.bounds.columns] == 0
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
                values = part.draw(Stream(0), count, 8)
            elif part:
                wiggle = np.sin(np.arange(1.0, count * part.size + 1) ** 2 + phase).reshape(
                    count, -1
                )
                spread = np.sqrt(part.prior.matrix.diagonal())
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
        "fast_variables": model.fast_variables,
        "fast_drift": model.fast_drift or model.fast_step,
        "epsilon": model.epsilon,
    }
    if any(two_scale.values()) and (absent := [k for k, v in two_scale.items() if not v]):
        raise InputError(f"A model with a fast scale also needs {' and '.join(absent)}.")
    if model.program and model.fast_variables:
        raise InputError("A program advances the whole state. Count its fast variables as slow.")


def _names(model: "Model", members: Members | None) -> list[str]:
    given = model.variables or (members and (members.names or members.slow.shape[1]))
    if not given:
        raise InputError("model.variables is required. Give their names or their number.")
    require_size((given if isinstance(given, int) else len(given)) + model.fast_variables)
    names = [f"x{i + 1}" for i in range(given)] if isinstance(given, int) else list(given)
    name, times = Counter(name.lower() for name in names).most_common(1)[0]
    if times > 1:
        raise InputError(f"model.variables repeats {name!r}. Names must differ beyond case.")
    return names


def _columns(accumulate: Any, names: list[str]) -> list[int]:
    listed = [accumulate] if isinstance(accumulate, str) else accumulate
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
