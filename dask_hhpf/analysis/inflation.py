"""Inflation that follows the innovations: up where they exceed their predicted size, else down."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

Inflation = Annotated[float, Field(ge=1)] | Literal["adaptive"]

# The factor on variances is 1 + _BASE + an excess. Innovations cannot show a small lack of spread
# before the signal is lost, so there is a base, and the excess is quick to rise and slow to fade.
_BASE, _LARGEST_EXCESS, _KEPT = 0.05, 1.25, 0.97
_DOUBT = 0.06**2  # The variance of the excess's own error.
_LARGEST_SQUARE = 16.0  # Of a normalised innovation, so that one outlier does little.


def adapted(
    excess: Any, tapers: Any, miss: np.ndarray, spread: np.ndarray, error: np.ndarray
) -> Any:
    """The excess after a row, by a Kalman step on it.

    Each reading has an innovation `miss`, and the forecast's and the error's variance. `tapers`,
    (variables, readings), says how much it counts.
    """
    share = np.nan_to_num(spread / (spread + error))
    surprise = np.nan_to_num(np.minimum(miss**2 / (spread + error), _LARGEST_SQUARE) - 1)
    slope, information = tapers @ (share * surprise) / 2, tapers @ share**2 / 2
    return np.clip(
        _KEPT * excess + (1 + excess) * _DOUBT * slope / (1 + _DOUBT * information),
        0,
        _LARGEST_EXCESS,
    )


def factor_of(excess: Any) -> Any:
    """On the anomalies."""
    return np.sqrt(1 + excess + _BASE)
