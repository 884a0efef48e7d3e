"""Fill a user's function's keyword-only arguments by name."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.arguments import Place
from dask_hhpf.kernels.draws import Draws
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.array_input import ArrayInput
from dask_hhpf.system.forcing import Forcing, span_in
from dask_hhpf.tracing.trace import Argument

MEMBER = "member"


class Keywords:
    """What the function `name` asks for. A keyword that nothing fills keeps its default.

    Only a function that `sees_particles` may take what differs between them.
    """

    def __init__(
        self,
        function: Any,
        name: str,
        forcing: Forcing,
        may_draw: bool = False,
        sees_particles: bool = False,
    ) -> None:
        try:
            every = list(inspect.signature(function).parameters.values())
        except ValueError:
            every = []
        self.name, self.constants = name, dict[str, Any]()
        self.columns: dict[str, int] = {}  # In the forcing's clock.
        self.starts: dict[str, int] = {}  # In the compiled form's record.
        self.draws = False
        self.arrays: dict[str, ArrayInput] = {}
        #: Those that differ between particles: `member`, and inputs with members.
        self.personal: list[str] = []
        #: How one particle's number is shaped, to take all at once. None if it needs plain ones.
        self.shapes: dict[str, tuple[int, ...]] | None = {}
        #: Each row's slot, and its member of the inputs. By default both are 0.
        self.members: np.ndarray | None = None
        self._optional = [p for p in every if p.kind == p.KEYWORD_ONLY or p.default is not p.empty]
        self._has_keywords = any(p.kind == p.KEYWORD_ONLY for p in every)
        bound = function.keywords if isinstance(function, partial) else {}
        is_rate = name.endswith(("drift", "diffusion"))
        for parameter in self._optional:
            key, is_needed = parameter.name, parameter.default is parameter.empty
            is_own = key in bound or (key == "dt" and is_rate and not is_needed)
            if is_own and key not in forcing.parameters and key not in forcing.timings:
                continue
            if parameter.kind != parameter.KEYWORD_ONLY:
                if key in forcing.parameters:
                    raise InputError(
                        f"{name} would keep its own default for the parameter {key!r}. Make that "
                        f"argument keyword-only, as in (x, *, {key})."
                    )
            elif key in ("t", "dt"):
                self.columns[key] = ("t", "dt").index(key)
            elif key == "random":
                if not may_draw:
                    raise InputError(
                        f"{name} cannot take `random`, which is for a step, a prior or a sensor's "
                        "function. Give model.noise_covariance or model.diffusion, or write a step."
                    )
                self.draws = True
            elif key in forcing.parameters:
                self.constants[key] = forcing.parameters[key]
            elif key == MEMBER:
                self.columns[key] = forcing.column(key)
                self.personal.append(key)
            elif forcing.has_input(key, is_needed, name):
                self.columns[key] = forcing.columns[key]
                if key in forcing.arrays:
                    self.arrays[key] = forcing.arrays[key]
        self.personal += [key for key, array in self.arrays.items() if array.members]
        if self.personal and not sees_particles:
            raise InputError(
                f"{name} cannot take {self.personal[0]!r}, which differs between particles. "
                "Use it in the model's equations or in sensor.function."
            )

    @property
    def varies_in_time(self) -> bool:
        return bool(self.columns.keys() - {"dt"})

    def values(self, now: np.ndarray, stream: Stream, count: int) -> dict[str, Any]:
        """`now` is a row of the forcing's clock."""
        values = self.without_draws(now)
        if self.personal:
            members = np.zeros((count, 2), int) if self.members is None else self.members
            values |= {key: self._shaped(key, self.own(key, now, members)) for key in self.personal}
        if self.draws:
            values["random"] = Draws(stream, count)
        return values

    def without_draws(self, now: np.ndarray) -> dict[str, Any]:
        values = self.constants.copy()
        for key, column in self.columns.items():
            values[key] = float(now[column])
        for key, array in self.arrays.items():
            if not array.members:
                values[key] = array.shared(span_in(now, self.columns[key]))
        return values

    def own(self, key: str, now: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Each particle's value of a `personal` keyword."""
        if key == MEMBER:
            return members[:, 0].copy()
        return self.arrays[key].of_members(span_in(now, self.columns[key]), members[:, 1])

    def _shaped(self, key: str, values: np.ndarray) -> np.ndarray | float:
        if values.ndim > 1:
            return values
        if self.shapes is None:
            return values[0].item()
        return values.reshape(-1, *self.shapes.get(key, ()))

    def clock_writer(self, clock: np.ndarray) -> Callable[[int, int], None]:
        """For machine code: what writes the values of one slot and one member into the clock."""
        rows = clock.reshape(-1, clock.shape[-1])
        tables = {
            self.columns[key]: np.array(
                [array.of_members(span_in(now, self.columns[key]), slice(None)) for now in rows]
            )
            for key, array in self.arrays.items()
        }

        def write(slot: int, member: int) -> None:
            for column, table in tables.items():
                rows[:, column] = table[:, member]
            if MEMBER in self.personal:
                rows[:, self.columns[MEMBER]] = slot

        return write

    @property
    def untraceable(self) -> str | None:
        """A keyword that no trace can be given."""
        return next(iter([*self.personal, *self.arrays]), None)

    def arguments(self) -> dict[str, Argument]:
        """For a trace: those that are filled, with their places as `record` has them."""
        if key := self.untraceable:
            raise InputError(
                f"{self.name} cannot be compiled, since it takes {key!r}, which is not one number "
                "for all particles. Remove hh.compiled."
            )
        places = dict(zip(self._filled(), self.record(only_filled=True)[1], strict=True))
        return {key: Argument(place, self.constants.get(key)) for key, place in places.items()}

    def _filled(self) -> list[str]:
        filled = {*self.columns, *self.constants, *(["random"] if self.draws else [])}
        return [parameter.name for parameter in self._optional if parameter.name in filled]

    def record(self, only_filled: bool = False) -> tuple[np.ndarray, tuple[Place, ...]]:
        """For the compiled form: room for its address, its constants, and each argument's place."""
        parts, places = [np.zeros(1)], []
        for parameter in self._optional if self._has_keywords else ():
            key = parameter.name
            if only_filled and key not in self._filled():
                continue
            if key in self.columns:
                places.append(Place("clock", self.columns[key]))
            elif key == "random" and self.draws:
                places.append(Place("random"))
            else:
                value = np.asarray(self.constants.get(key, parameter.default))
                if value.dtype.kind not in "biuf":
                    raise InputError(f"{self.name}: the default of {key!r} must be numbers.")
                places.append(
                    Place("record", sum(map(len, parts)), value.shape, value.dtype.kind != "f")
                )
                self.starts[key] = places[-1].start
                parts.append(value.ravel())
        return np.concatenate(parts), tuple(places)
