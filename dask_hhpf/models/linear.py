"""Linear models, for which the Kalman filter gives the exact answer."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.compiled import compiled
from dask_hhpf.system.covariance import numbers
from dask_hhpf.system.model import Model
from dask_hhpf.system.recipe import built_in


def _matrix(value: Any, name: str, shape: tuple[int, int] | None = None) -> np.ndarray:
    """The setting `name` as a matrix of this shape, or else a square one."""
    matrix = np.atleast_2d(numbers(value, f"model.{name}"))
    if shape is None:
        shape = len(matrix), len(matrix)
    if matrix.shape != shape:
        raise InputError(f"model.{name} has shape {matrix.shape}. Give a matrix of shape {shape}.")
    return matrix


def _default_step(*terms: np.ndarray) -> float:
    """A tenth of the shortest time scale of a drift that is the sum of the matrices `terms`.

    Eigenvalues do not depend on the variables' units, as a norm would. Those of the squared
    entries also see rates that cancel.
    """

    def radius(matrix: np.ndarray) -> float:
        return float(np.abs(np.linalg.eigvals(matrix)).max())

    largest = max(np.abs(term).max() for term in terms)
    if not largest:
        return 1.0
    squares = np.sum([(term / largest) ** 2 for term in terms], axis=0)
    rate = max(largest * radius(squares) ** 0.5, *map(radius, terms))
    # A chain of integrators has no time scale but what its units give it.
    step = 0.1 / rate if rate else 0.1
    # Rounded twice, so that the last bits break no tie.
    step = float(f"{step:.8g}")
    return float(f"{step:.2g}")


def _apply(on_slow: Any, x: Any, on_fast: Any, z: Any, out: Any) -> None:
    for i in range(len(on_slow)):
        total = 0.0
        for j in range(len(x)):
            total += on_slow[i, j] * x[j]
        for j in range(len(z)):
            total += on_fast[i, j] * z[j]
        out[i] = total


@compiled
def _slow_drift(x: Any, z: Any, out: Any, *, drift: Any, slow_coupling: Any) -> None:
    _apply(drift, x, slow_coupling, z, out)


@compiled
def _fast_drift(x: Any, z: Any, out: Any, *, fast_coupling: Any, fast_drift: Any) -> None:
    _apply(fast_coupling, x, fast_drift, z, out)


@built_in("linear")
def linear(*, drift: Any, variables: Sequence[str] | None = None) -> Model:
    """dX = `drift` X dt + noise."""
    matrix = _matrix(drift, "drift")
    size = len(matrix)
    if isinstance(variables, (list, tuple)) and len(variables) != size:
        raise InputError(f"model.variables has {len(variables)} names for {size} rows of drift.")

    @compiled
    def product(x: Any, out: Any, *, drift: Any) -> None:
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += drift[i, j] * x[j]
            out[i] = total

    model = Model(
        variables=variables if variables else size,
        drift=product if size <= 64 else lambda x, *, drift: x @ drift.T,
        parameters={"drift": matrix},
        noise_covariance=1.0,
        macro_step=_default_step(matrix),
    )
    model.system.drift_matrix = matrix
    return model


@built_in("linear-two-scale")
def linear_two_scale(
    *,
    drift: Any = -1.0,
    slow_coupling: Any = 1.0,
    fast_coupling: Any = 0.5,
    fast_drift: Any = -1.0,
    epsilon: float = 1 / 128,
) -> Model:
    """dX = (A X + B Z) dt + noise and dZ = (C X + D Z) / ε dt + noise.

    A, B, C and D are `drift`, `slow_coupling`, `fast_coupling` and `fast_drift`. The averaged drift
    is (A - B D⁻¹ C) X.
    """
    a = _matrix(drift, "drift")
    d = _matrix(fast_drift, "fast_drift")
    b = _matrix(slow_coupling, "slow_coupling", (len(a), len(d)))
    c = _matrix(fast_coupling, "fast_coupling", (len(d), len(a)))
    if np.linalg.eigvals(d).real.max() >= 0:
        raise InputError("model.fast_drift must be stable: give eigenvalues negative real parts.")
    return Model(
        variables=len(a),
        drift=_slow_drift,
        parameters={"drift": a, "slow_coupling": b, "fast_coupling": c, "fast_drift": d},
        noise_covariance=1.0,
        fast_variables=len(d),
        fast_drift=_fast_drift,
        fast_noise_covariance=1.0,
        epsilon=epsilon,
        macro_step=_default_step(a, b @ np.linalg.solve(d, c)),
    )
