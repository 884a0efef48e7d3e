"""A user's function of the state, in the NumPy or the compiled form, checked on first sight."""

import copy
import logging
import traceback
from collections.abc import Callable, Mapping
from enum import Enum, auto
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.arguments import Place
from dask_hhpf.kernels.compiled import Compiled, address
from dask_hhpf.kernels.lanes import Lanes
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.entries import Stacking, is_entry, taken_of, varied
from dask_hhpf.system.fields import Fields
from dask_hhpf.system.forcing import Forcing
from dask_hhpf.system.keywords import MEMBER, Keywords
from dask_hhpf.system.member_shapes import shapes_by_trial
from dask_hhpf.system.one_particle import (
    Assignments,
    OneParticleDraws,
    Variable,
    fills_out,
    required_arguments,
)
from dask_hhpf.tracing.arrays import traced
from dask_hhpf.tracing.form import TracedForm


def describe_failure(error: BaseException) -> str:
    """An exception from a user's code, with the last line of theirs that it passed through."""
    package = str(Path(__file__).parents[1])
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((package, "<frozen"))
        and "site-packages" not in frame.filename
    ]
    where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{where}"


Shape = Stacking | Literal["lanes"]  # The second is for machine code.

# The fields of x, of z and of the result, where they are fields.
Layouts = tuple[Fields | None, Fields | None, Fields | None]


class Role(Enum):
    DRIFT = auto()
    STEP = auto()
    DIFFUSION = auto()
    SENSOR = auto()


class StateFunction:
    """f(x) or f(x, z) with `size` results per particle, or a matrix of them for a diffusion.

    It is tried at once on the states `x` and `z`, which catches wrong shapes and, for the compiled
    form, indices out of range. `sample` keeps the result.
    """

    def __init__(
        self,
        function: Callable[..., Any] | str | None,
        name: str,
        size: int | None,
        x: np.ndarray,
        z: np.ndarray,
        forcing: Forcing,
        role: Role,
        step: float = 1.0,
        layouts: Layouts = (None, None, None),
    ) -> None:
        if not callable(function):
            raise InputError(f"{name} must be a function, not {function!r}.")
        self.name = name
        self.role = role
        self.layouts = layouts
        self.is_compiled = isinstance(function, Compiled)
        self.function: Callable[..., Any] = (
            function.py_func if isinstance(function, Compiled) else function
        )
        #: Whether it is written for one particle, and fills `out`.
        self.fills_out = self.is_compiled and fills_out(self.function, has_fast=z.shape[1] > 0)
        self.reads_fast = self._arguments(has_fast=z.shape[1] > 0) == 2
        is_rate = role in (Role.DRIFT, Role.DIFFUSION)
        self.keywords = Keywords(
            self.function, name, forcing, may_draw=not is_rate, sees_particles=True
        )
        if is_rate and "dt" in self.keywords.columns:
            raise InputError(f"{name} is a rate, and cannot take `dt`. Write it as a step instead.")
        now = forcing.clock(np.array(forcing.origin), step)
        if self.is_compiled:
            self._require_compilable_inputs()
        if self.keywords.personal:
            self._shape_personal_keywords(x, z, now, size)
        self.sample = self._try(size or x.shape[1], x, z, now)
        self.sample_time = now
        self.size = size or self.sample.shape[-1]
        self.is_matrix = role is Role.DIFFUSION and self.sample.ndim == 3
        if self.sample.shape[: 2 if self.is_matrix else None] != (len(x), self.size):
            raise InputError(
                f"{name} returned shape {self.sample.shape} for {len(x)} particles; it must be "
                f"({len(x)}, {size or 'outputs'}). Particles are rows: index a variable as x[:, i]."
            )
        has_land = layouts[0] and any(field.cells is not None for field in layouts[0].each)
        if has_land and np.isnan(self.sample).all(axis=0).any():
            raise InputError(
                f"{name} gives NaN in cells of the state. Cells outside it, such as land, are NaN "
                "in what it is given: fill them first, as with np.nan_to_num."
            )
        self._sizes = x.shape[1], z.shape[1], self.size
        self._records: dict[tuple[Lanes, tuple[str, ...]], np.ndarray] = {}
        self.traced = self.trace() if self.is_compiled and not self.fills_out else None
        #: The parameters that differ from lane to lane, and each particle's values of them.
        self.own_names: tuple[str, ...] = ()
        self.own_values: np.ndarray | None = None
        self._usual_constants = self.keywords.constants  # A `private` copy's are assigned to.

    def _require_compilable_inputs(self) -> None:
        """Machine code is given single numbers. The NumPy form can do without it."""
        keywords = self.keywords
        fields = [key for key, array in keywords.arrays.items() if not array.is_series]
        if self.fills_out and fields:
            raise InputError(
                f"{self.name} is written for one particle, and so cannot take the array "
                f"{fields[0]!r} from model.inputs. Write it in NumPy, without hh.compiled."
            )
        if not self.fills_out and keywords.untraceable:
            self.is_compiled = False
            logging.getLogger("dask_hhpf").warning(
                "%s runs in NumPy and is not compiled, since it takes %r, which is not one number "
                "for all particles.",
                self.name,
                keywords.untraceable,
            )

    def _shape_personal_keywords(
        self, x: np.ndarray, z: np.ndarray, now: np.ndarray, size: int | None
    ) -> None:
        """Made-up values are tried, since the members may all be alike at the start."""
        keywords = self.keywords
        rows = np.arange(len(x))
        first = np.zeros((len(x), 2), int)
        values = {key: keywords.own(key, now, first) for key in keywords.personal}
        numbers = {
            key: rows % 2 if key == MEMBER else each + (0.1 * np.abs(each) + 0.1) * rows
            for key, each in values.items()
            if each.ndim == 1
        }
        if not numbers:
            return

        def trial(some: slice, given: Mapping[str, object]) -> np.ndarray:
            result = self.value_with(given, x[some], z[some], now, some.start)
            is_flat = result.ndim == 2 or self.role is Role.DIFFUSION
            if not is_flat or len(result) != len(x[some]) or size not in (None, result.shape[1]):
                raise ValueError(result.shape)
            return result

        axes = max(len(field.dims) for field in self.layouts[0].each) if self.layouts[0] else 1
        keywords.shapes = None if self.fills_out else shapes_by_trial(trial, numbers, axes)
        if keywords.shapes is None:
            logging.getLogger("dask_hhpf").warning(
                "%s is called for one particle at a time, which is slow, since it cannot take a "
                "value of %s for each. Write it in NumPy, for an array of shape (particles, 1) or "
                "(particles,).",
                self.name,
                " and ".join(numbers),
            )

    def value_with(
        self,
        given: Mapping[str, object],
        x: np.ndarray,
        z: np.ndarray,
        now: np.ndarray,
        first: int = 0,
    ) -> np.ndarray:
        """The NumPy form's value, with other values of some keywords."""
        other = copy.copy(self)
        other.function = lambda *states, **keywords: self.function(*states, **keywords | {**given})
        with np.errstate(all="ignore"):
            return np.asarray(other(x, z, now, Stream(0, first)), np.float64)

    def trace(self) -> TracedForm:
        """Of the NumPy form. Raises `InputError` if it cannot be compiled."""
        if self.is_matrix:
            raise InputError(
                f"{self.name} cannot be compiled, since it gives a matrix for each particle. "
                "Remove hh.compiled."
            )
        arguments = self.keywords.arguments()
        return TracedForm(self.name, self.function, self._on_arrays, self._sizes[:2], arguments)

    def _on_arrays(
        self,
        function: Callable[..., Any],
        x: np.ndarray,
        z: np.ndarray,
        keywords: dict[str, object],
    ) -> np.ndarray:
        """The arrays may hold symbols."""
        states = [x, z] if self.reads_fast else [x]
        given = [
            {name: traced(grid) for name, grid in fields.unpack(state).items()} if fields else state
            for fields, state in zip(self.layouts, states, strict=False)
        ]
        result = function(*given, **keywords)
        return self.layouts[2].pack(result, len(x)) if self.layouts[2] else result

    def verify(self, width: int, x: np.ndarray, z: np.ndarray, now: np.ndarray) -> None:
        """Refuse a trace that does not give the function's own results on these states."""
        if self.traced:
            self.traced.verify(width, self.keywords.record(only_filled=True)[0], x, z, now)

    def value_at(self, x: np.ndarray, z: np.ndarray, now: np.ndarray) -> np.ndarray:
        """As `sample` was made, for other states or another row of the forcing's clock."""
        return self._try(self.size, x, z, now)

    def _arguments(self, has_fast: bool) -> int:
        required = len(required_arguments(self.function))
        count = required - self.fills_out
        if count != 1 and not (count == 2 and has_fast):
            out = ", out" if self.fills_out else ""
            forms = f"(x{out}) or (x, z{out})" if has_fast else f"(x{out}): there is no fast state"
            raise InputError(f"{self.name} takes {required} arguments. It must take {forms}.")
        return count

    def _try(self, size: int, x: np.ndarray, z: np.ndarray, now: np.ndarray) -> np.ndarray:
        out = Assignments(size, len(x))
        try:
            with np.errstate(all="ignore"):
                if not self.fills_out:
                    return np.asarray(self(x, z, now, Stream(0)), np.float64)
                # Lists, so that `value += ...` on a variable rebinds, as it does when compiled.
                states = [[column.view(Variable) for column in state.T] for state in (x, z)]
                keywords = self.keywords.values(now, Stream(0), len(x))
                if self.keywords.draws:
                    keywords["random"] = OneParticleDraws(Stream(0), len(x))
                self.function(*states[: 1 + self.reads_fast], out, **keywords)
        except Exception as error:
            form = (
                "Index one variable as x[i], within range, and use np.where in place of `if`."
                if self.fills_out
                else f"It is given read-only arrays with one row per particle, such as {x.shape}."
            )
            if not self.fills_out and self.layouts[0]:
                form = "It is given a mapping of read-only arrays, each (particles, *grid)."
            raise InputError(f"{self.name} failed: {describe_failure(error)}\n{form}") from error
        if (wrong := np.flatnonzero(out.times != 1)).size:
            raise InputError(
                f"{self.name} assigns out[{wrong[0]}] {out.times[wrong[0]]} times. Assign each of "
                f"the {size} entries exactly once."
            )
        return out.values.T

    def __call__(self, x: np.ndarray, z: np.ndarray, now: np.ndarray, stream: Stream) -> np.ndarray:
        """The NumPy form's value. `now` is a row of the forcing's clock."""
        result = self.as_returned(x, z, now, stream)
        return self.layouts[2].pack(result, len(x)) if self.layouts[2] else result

    def as_returned(self, x: np.ndarray, z: np.ndarray, now: np.ndarray, stream: Stream) -> Any:
        """With fields, a mapping of arrays on their grids."""
        states = [x, z] if self.reads_fast else [x]
        if self.role is Role.STEP:  # It may work in place.
            states = [state.copy() for state in states]
        given = [f.unpack(s) if f else s for f, s in zip(self.layouts, states, strict=False)]
        return self.function(*given, **self.keywords.values(now, stream, len(x)))

    def address(self, lanes: Lanes, own: tuple[str, ...] | None = None) -> int:
        """That of the compiled form's record in this process, which lasts as long as we do.

        `own` is `own_names` by default.
        """
        key = lanes, self.own_names if own is None else own
        if key not in self._records:
            record, places = self.keywords.record(only_filled=not self.fills_out)
            if self.traced:
                code = self.traced.address(*key)
            else:
                rows = {self.keywords.starts.get(name): row for row, name in enumerate(key[1])}
                places = tuple(
                    Place("own", rows[place.start])
                    if place.source == "record" and place.start in rows
                    else place
                    for place in places
                )
                code = address(self.function, self.reads_fast, lanes, self._sizes, places)
            record[:1].view(np.int64)[0] = code
            self._records.setdefault(key, record)  # Another thread may be using its own.
        return self._records[key].ctypes.data

    def takes_in_lanes(self, lanes: Lanes, names: list[str]) -> bool:
        """Whether its machine code can have each particle's own value of these parameters."""
        if any(map(is_entry, taken_of(names, self.keywords.constants))):
            return False
        if self.traced:
            return self.traced.trace.fixed.isdisjoint(names)
        if not self.is_compiled or any(np.ndim(self.keywords.constants.get(n, 0)) for n in names):
            return False
        try:
            self.address(lanes, tuple(names))
        except InputError:  # It branches on one, or gives one to a function of plain numbers.
            return False
        return True

    def private(self) -> "StateFunction":
        """A copy to `assign` to."""
        other = object.__new__(StateFunction)
        other.__dict__.update(vars(self))
        other.keywords = copy.copy(self.keywords)
        other.keywords.constants = dict(self.keywords.constants)
        other._records = {key: record.copy() for key, record in list(self._records.items())}
        return other

    def assign(self, names: list[str], values: np.ndarray, shape: Shape | None) -> None:
        """Give parameters one particle's values, or with a `shape`, one so shaped for each."""
        if shape == "lanes":
            self.own_names = tuple(names)
            self.own_values = values
            return
        if self.traced:  # Its machine code has their present values in it.
            self.is_compiled = False
        changed = varied(self._usual_constants, names, values, shape)
        self.keywords.constants.update(changed)
        if self.traced:
            return
        for name, value in changed.items():
            for record in self._records.values():
                start = self.keywords.starts[name]
                record[start : start + np.size(value)] = np.ravel(value)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_records": {}}
