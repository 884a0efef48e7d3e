"""Fill a user's function's keyword-only arguments by name."""

import inspect
from functools import partial
from typing import Any

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.arguments import Place
from dask_hhpf.kernels.draws import Draws
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.forcing import Forcing
from dask_hhpf.tracing.trace import Argument


class Keywords:
    """What the function `name` asks for. A keyword that nothing fills keeps its default."""

    def __init__(self, function: Any, name: str, forcing: Forcing, may_draw: bool = False) -> None:
        try:
            every = list(inspect.signature(function).parameters.values())
        except ValueError:
            every = []
        self.name, self.constants = name, dict[str, Any]()
        self.columns: dict[str, int] = {}  # In the forcing's clock.
        self.starts: dict[str, int] = {}  # In the compiled form's record.
        self.draws = False
        self._optional = [p for p in every if p.kind == p.KEYWORD_ONLY or p.default is not p.empty]
        self._has_keywords = any(p.kind == p.KEYWORD_ONLY for p in every)
        bound = function.keywords if isinstance(function, partial) else {}
        is_rate = name.endswith(("drift", "diffusion"))
        for parameter in self._optional:
            key, is_needed = parameter.name, parameter.default is parameter.empty
            is_own = key in bound or (key == "dt" and is_rate and not is_needed)
            if is_own and key not in forcing.parameters and key not in forcing.inputs:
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
            elif forcing.has_input(key, is_needed, name):
                self.columns[key] = 2 + list(forcing.inputs).index(key)

    @property
    def varies_in_time(self) -> bool:
        return bool(self.columns.keys() - {"dt"})

    def values(self, now: np.ndarray, stream: Stream, count: int) -> dict[str, Any]:
        """`now` is a row of the forcing's clock."""
        values = self.without_draws(now)
        if self.draws:
            values["random"] = Draws(stream, count)
        return values

    def without_draws(self, now: np.ndarray) -> dict[str, Any]:
        values = self.constants.copy()
        for key, column in self.columns.items():
            values[key] = float(now[column])
        return values

    def arguments(self) -> dict[str, Argument]:
        """For a trace: those that are filled, with their places as `record` has them."""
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
