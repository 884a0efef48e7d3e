"""The variables that are whole numbers, and what a model must be to keep them so."""

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.system.component import Component
from dask_hhpf.system.layout import Layout
from dask_hhpf.system.model_settings import ModelSettings


def integer_columns(model: ModelSettings, layout: Layout) -> np.ndarray:
    given = model.integer
    if isinstance(given, bool):
        return np.arange(layout.size if given else 0)
    return layout.selection([given] if isinstance(given, str) else given, "model.integer")


def require_kept_whole(slow: Component, layout: Layout) -> None:
    """As far as the tried states show."""
    columns = slow.integers
    if not columns.size:
        return

    def refuse(is_broken: np.ndarray, cause: str, cure: str) -> None:
        if is_broken.any():
            name = layout[int(columns[is_broken.argmax()])]
            raise InputError(f"model.integer has {name!r}, but {cause}. {cure}, or leave it out.")

    drawing = "Draw its changes from `random` in model.step"
    if slow.drift is not None and not slow.has_stepper:
        refuse(np.ones(len(columns), bool), "a drift moves it by fractions", drawing)
    refuse(slow.noise.variance[columns] > 0, "model.noise_covariance adds fractions", drawing)
    if slow.diffusion:
        sample = slow.diffusion.sample
        is_noisy = np.abs(sample).reshape(len(sample), slow.size, -1).sum(axis=(0, 2)) > 0
        refuse(is_noisy[columns], "model.diffusion adds fractions", drawing)
    if slow.has_stepper:
        after = slow.drift.sample[:, columns]
        refuse((after % 1 > 0).any(axis=0), "model.step gives it a fraction", "Round it there")
    if slow.bounds:
        limits = slow.bounds.limits(slow.size, np.dtype(float))[columns]
        is_fraction = (limits != np.floor(limits)).any(axis=1)
        refuse(is_fraction, "its bound is no whole number", "Mend model.lower or model.upper")
