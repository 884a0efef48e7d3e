"""A user's function of the state, in the NumPy or the compiled form, checked on first sight."""

import inspect
import traceback
from pathlib import Path
from typing import Any

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.compiled import Compiled, address
from dask_hhpf.kernels.lanes import Lanes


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


class _Assignments:
    """Stands in for `out` when a compiled function is tried in plain Python."""

    def __init__(self, size: int, count: int) -> None:
        self.values, self.times = np.zeros((size, count)), np.zeros(size, int)

    def __len__(self) -> int:
        return len(self.times)

    def __setitem__(self, index: int, value: Any) -> None:
        self.values[index] = value
        self.times[index] += 1

    def __getitem__(self, index: int) -> None:
        raise TypeError("`out` cannot be read; add up in a local variable and assign it once")


class StateFunction:
    """f(x) or f(x, z) with `size` results per particle, or a matrix of them for a diffusion.

    It is tried at once on the states `x` and `z`, which catches wrong shapes and, for the compiled
    form, indices out of range. `sample` keeps the result.
    """

    def __init__(
        self,
        function: Any,
        name: str,
        size: int | None,
        x: np.ndarray,
        z: np.ndarray,
        may_be_matrix: bool = False,
    ) -> None:
        if not callable(function):
            raise InputError(f"{name} must be a function, not {function!r}.")
        self.name = name
        self.is_compiled = isinstance(function, Compiled)
        self.function = function.function if self.is_compiled else function
        self.reads_fast = self._arguments(has_fast=z.shape[1] > 0) == 2
        self.sample = self._try(size or x.shape[1], x, z)
        self.size = size or self.sample.shape[-1]
        self.is_matrix = may_be_matrix and self.sample.ndim == 3
        if self.sample.shape[: 2 if self.is_matrix else None] != (len(x), self.size):
            raise InputError(
                f"{name} returned shape {self.sample.shape} for {len(x)} particles; it must be "
                f"({len(x)}, {size or 'outputs'}). Particles are rows: index a variable as x[:, i]."
            )
        self._sizes = x.shape[1], z.shape[1], self.size
        self._addresses: dict[Lanes, int] = {}

    def _arguments(self, has_fast: bool) -> int:
        try:
            parameters = inspect.signature(self.function).parameters.values()
        except ValueError:
            return 1
        positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
        required = sum(p.default is p.empty and p.kind in positional for p in parameters)
        count = required - self.is_compiled
        if count != 1 and not (count == 2 and has_fast):
            out = ", out" if self.is_compiled else ""
            forms = f"(x{out}) or (x, z{out})" if has_fast else f"(x{out}): there is no fast state"
            raise InputError(f"{self.name} takes {required} arguments. It must take {forms}.")
        return count

    def _try(self, size: int, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        out = _Assignments(size, len(x))
        try:
            with np.errstate(all="ignore"):
                if not self.is_compiled:
                    return np.asarray(self(x, z), np.float64)
                # Lists, so that `value += ...` on a variable rebinds, as it does when compiled.
                states = [[column.view(_Value) for column in state.T] for state in (x, z)]
                self.function(*states[: 1 + self.reads_fast], out)
        except Exception as error:
            form = (
                "Index one variable as x[i], within range, and use np.where in place of `if`."
                if self.is_compiled
                else f"It is given read-only arrays with one row per particle, such as {x.shape}."
            )
            raise InputError(f"{self.name} failed: {describe_failure(error)}\n{form}") from error
        if (wrong := np.flatnonzero(out.times != 1)).size:
            raise InputError(
                f"{self.name} assigns out[{wrong[0]}] {out.times[wrong[0]]} times. Assign each of "
                f"the {size} entries exactly once."
            )
        return out.values.T

    def __call__(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The NumPy form's value."""
        return self.function(x, z) if self.reads_fast else self.function(x)

    def address(self, lanes: Lanes) -> int:
        """The compiled form's machine code in this process."""
        if lanes not in self._addresses:
            self._addresses[lanes] = address(self.function, self.reads_fast, lanes, self._sizes)
        return self._addresses[lanes]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_addresses": {}}


class _Value(np.ndarray):
    """One variable of several particles that, like a number, is never changed in place."""

    def _not_in_place(self, other: Any) -> Any:
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = _not_in_place
