"""Lorenz's systems: 1963, 1996, and the two-scale 1996 system of the HHPF paper."""

from typing import Any

from scipy import sparse

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.compiled import compiled
from dask_hhpf.system.model import Model
from dask_hhpf.system.recipe import built_in
from dask_hhpf.system.system import require_size


def _require_count(name: str, value: Any, least: int) -> None:
    if not hasattr(value, "__index__") or value < least:
        raise InputError(f"model.{name} = {value!r} must be a whole number of at least {least}.")


def _tridiagonal(size: int) -> sparse.dia_array:
    """The paper's noise covariance. It is not cyclic: cyclic, it would be singular."""
    return sparse.diags_array([0.5, 1.0, 0.5], offsets=[-1, 0, 1], shape=(size, size))


@built_in("lorenz63")
def lorenz63(*, sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3) -> Model:
    """The three-variable convection model."""

    @compiled
    def drift(state: Any, out: Any, *, sigma: float, rho: float, beta: float) -> None:
        x, y, z = state[0], state[1], state[2]
        out[0] = sigma * (y - x)
        out[1] = x * (rho - z) - y
        out[2] = x * y - beta * z

    return Model(
        variables=["x", "y", "z"],
        drift=drift,
        parameters={"sigma": sigma, "rho": rho, "beta": beta},
        noise_covariance=1.0,
        prior_mean=[0.0, 0.0, 25.0],
        prior_covariance=64.0,
        macro_step=0.01,
    )


@built_in("lorenz96")
def lorenz96(*, K: int = 40, forcing: float = 8.0) -> Model:
    """`K` variables on a ring, without noise unless `noise_covariance` is given."""
    _require_count("K", K, 4)

    @compiled
    def drift(x: Any, out: Any, *, forcing: float) -> None:
        for k in range(K):
            out[k] = x[k - 1] * (x[k + 1 - K] - x[k - 2]) - x[k] + forcing

    return Model(
        variables=K,
        drift=drift,
        parameters={"forcing": forcing},
        prior_covariance=3.0,
        positions="ring",
        macro_step=0.05,
    )


@built_in("lorenz96-two-scale")
def lorenz96_two_scale(
    *,
    K: int = 36,
    J: int = 10,
    forcing: float = 10.0,
    slow_coupling: float = -0.8,
    fast_coupling: float = 1.0,
    epsilon: float = 1 / 128,
) -> Model:
    """`K` slow variables, each with `J` fast ones; all the fast variables form one ring.

    The paper writes F_x, h_x and h_z for `forcing`, `slow_coupling` and `fast_coupling`.
    """
    _require_count("K", K, 4)
    _require_count("J", J, 1)
    require_size(K + K * J)
    size = K * J

    @compiled
    def drift(x: Any, z: Any, out: Any, *, forcing: float, slow_coupling: float) -> None:
        share = slow_coupling / J
        for k in range(K):
            total = 0.0
            for j in range(J):
                total += z[k * J + j]
            out[k] = x[k - 1] * (x[k + 1 - K] - x[k - 2]) - x[k] + forcing + share * total

    @compiled
    def fast_drift(x: Any, z: Any, out: Any, *, fast_coupling: float) -> None:
        # A window slides round the ring, so each variable is read from memory once.
        before, here, after = z[-1], z[0], z[1]
        for k in range(K):
            force = fast_coupling * x[k]
            for j in range(J):
                further = z[k * J + j + 2 - size]
                out[k * J + j] = force - here - after * (further - before)
                before, here, after = here, after, further

    return Model(
        variables=K,
        drift=drift,
        parameters={
            "forcing": forcing,
            "slow_coupling": slow_coupling,
            "fast_coupling": fast_coupling,
        },
        noise_covariance=_tridiagonal(K),
        prior_covariance=3.0,
        fast_variables=size,
        fast_drift=fast_drift,
        fast_noise_covariance=_tridiagonal(size),
        fast_prior_covariance=5.0,
        epsilon=epsilon,
        positions="ring",
        macro_step=2.0**-4,
    )
