"""A wind-driven ocean in a square basin: the quasi-geostrophic model of Sakov and Oke (2008).

q = ∇²ψ - F ψ, and ∂q/∂t = -ψ_x - r J(ψ, q) - A ∇⁶ψ - 2π sin 2πy. Arrays are indexed [y, x], and ψ,
q and each Laplacian are zero on the boundary.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.vorticity import advance, sine_solver
from dask_hhpf.system.model import Model
from dask_hhpf.system.recipe import built_in


def _step(
    fields: Mapping[str, np.ndarray], *, dt: float, froude: float, rossby: float, friction: float
) -> dict[str, np.ndarray]:
    psi = np.asarray(fields["psi"], np.float64)
    return {"psi": advance(psi, dt, sine_solver(psi.shape[1], froude), froude, rossby, friction)}


@built_in("double-gyre")
def double_gyre(
    *, points: int = 129, froude: float = 1600.0, rossby: float = 1e-5, friction: float = 2e-12
) -> Model:
    """The stream function `psi` on `points` × `points` of the unit square, without noise."""
    if not hasattr(points, "__index__") or points < 5 or points % 2 == 0:
        raise InputError(f"model.points = {points!r} must be an odd number of at least 5.")
    axis = np.linspace(0, 1, points)
    psi = ("y", "x"), np.zeros((points, points)), {"long_name": "stream function"}
    return Model(
        variables=xr.Dataset({"psi": psi}, {"y": axis, "x": axis}),
        step=_step,
        macro_step=1.25,
        parameters={"froude": froude, "rossby": rossby, "friction": friction},
        prior_length=0.1,
    )
