"""Step a model whose one moving part is a NumPy `step`, with little Python around its calls."""

import numpy as np

from dask_hhpf.dynamics.numpy_integrator import Move, shaped_noise
from dask_hhpf.kernels.draws import Draws
from dask_hhpf.kernels.random import Stream


def mapped(
    move: Move, x: np.ndarray, steps: int, clock: np.ndarray, stream: Stream, batch: int
) -> np.ndarray:
    """What `NumpyIntegrator` gives in blocks of `batch` slots, for a constant noise that is whole.

    The keywords and the keys of a step are the same for all batches, so they are made once.
    """
    assert move.part
    function = move.part.drift
    count = len(x)
    first = stream.first
    for index in range(steps):
        keywords = function.keywords.without_draws(clock[index if clock.shape[1] > 1 else 0, 0])
        key = stream.split(index, function.name).key if function.keywords.draws else None
        keys: list[int] = []
        moved = np.empty_like(x)
        for start in range(-(first % batch), count, batch):
            rows = slice(start if start > 0 else 0, start + batch)
            states = x[rows].copy()  # A step may work in place.
            if key is not None:
                keywords["random"] = Draws(Stream(key, first + rows.start), len(states), keys)
            result = function.function(states, **keywords)
            if np.shape(result) != states.shape:
                raise ValueError(f"{function.name} gave {np.shape(result)} for {states.shape}")
            moved[rows] = result
        if move.noise:
            draws = stream.split(index, 0).normal(count, move.part.noise.root.shape[1])
            moved += move.noise * shaped_noise(move.part, None, draws)
        x = moved
    return x
