"""Notice when single precision is too coarse for a model's spreads."""

import numpy as np

from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.system.component import Component

# Rounding to a tenth of a spread adds a thousandth to its variance, several times in each step.
_COARSEST = 0.1


def precision_warning(stepper: Stepper) -> str | None:
    """The cause and the cure, if float32 cannot resolve the prior or one step's noise."""
    if stepper.dtype != np.float32:
        return None
    system = stepper.system
    scales = [(system.slow, stepper.step * stepper.noise_inflation)]
    if system.fast:
        scales.append((system.fast, stepper.settings.micro_step / system.epsilon))
    for part, step in scales:
        with np.errstate(over="ignore", invalid="ignore"):
            gaps = np.spacing(np.abs(part.prior_mean).astype(np.float32)).astype(np.float64)
        spreads = {
            "the prior's spread": np.sqrt(part.prior.variance),
            "one step's noise": np.sqrt(step * noise_variance(part)),
        }
        for what, spread in spreads.items():
            # A mean beyond float32's range has a gap of NaN.
            is_unresolved = (spread > 0) & ~(gaps <= _COARSEST * spread)
            if is_unresolved.any():
                at = is_unresolved.argmax()
                name = repr(system.names[at]) if part is system.slow else f"fast variable {at + 1}"
                return (
                    f"Single precision cannot resolve {what} of {spread[at]:.2g} in {name} near "
                    f"{part.prior_mean[at]:.7g}, so rounding will distort the results: set "
                    'dynamics.precision = "float64", or measure the variable from a nearer origin.'
                )
    return None


def noise_variance(part: Component) -> np.ndarray:
    """Per unit time. A diffusion is averaged over a few states near the prior."""
    if not part.diffusion:
        return part.noise.variance
    squares = np.square(part.diffusion.sample, dtype=np.float64).mean(axis=0)
    return squares.sum(axis=1) if part.diffusion.is_matrix else squares
