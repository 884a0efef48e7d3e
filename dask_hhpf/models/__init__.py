"""The built-in models. They use nothing that a user's model cannot."""

from dask_hhpf.models.gyre import double_gyre
from dask_hhpf.models.linear import linear, linear_two_scale
from dask_hhpf.models.lorenz import lorenz63, lorenz96, lorenz96_two_scale
from dask_hhpf.system.recipe import BUILT_IN as BUILT_IN  # The imports above fill it.

__all__ = [
    "double_gyre",
    "linear",
    "linear_two_scale",
    "lorenz63",
    "lorenz96",
    "lorenz96_two_scale",
]
