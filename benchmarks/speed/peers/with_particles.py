"""The bootstrap filter of `particles` on Lorenz '63, with a model written for speed.

A Feynman-Kac class avoids the library's distribution objects and its slower global generator, and
the model works on contiguous blocks that stay in cache.
"""

import time
from typing import Any

import numpy as np
import particles
from particles.collectors import Moments

from benchmarks.speed.numpy_model import generator, runge_kutta
from benchmarks.speed.peers.serving import serve

_STEP, _BLOCK = 0.01, 4096
_PRIOR_MEAN, _PRIOR_DEVIATION = np.array([0.0, 0.0, 25.0]), 8.0


def _drift(state: np.ndarray) -> np.ndarray:
    x, y, z = state
    out = np.empty_like(state)
    out[0], out[1], out[2] = 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z
    return out


def _moments(weights: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ states
    return mean, weights @ (states * states) - mean * mean


class Bootstrap(particles.FeynmanKac):
    """The method names are the library's. The noise covariance is 1 per unit time."""

    def __init__(self, observations: np.ndarray, steps: int, variance: float, seed: int) -> None:
        super().__init__(len(observations))
        self.observations, self.steps, self.variance = observations, steps, variance
        self.random = generator(seed)

    def M0(self, N: int) -> np.ndarray:
        return self.M(0, _PRIOR_MEAN + _PRIOR_DEVIATION * self.random.standard_normal((N, 3)))

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        moved = np.empty((3, len(xp)))
        for start in range(0, len(xp), _BLOCK):
            state = np.ascontiguousarray(xp[start : start + _BLOCK].T)
            for _ in range(self.steps):
                state = runge_kutta(_drift, state, _STEP)
                state += _STEP**0.5 * self.random.standard_normal(state.shape)
            moved[:, start : start + _BLOCK] = state
        return moved.T

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        miss = x.T - self.observations[t][:, None]
        squares = np.einsum("in,in->n", miss, miss)
        return -0.5 / self.variance * squares - 1.5 * np.log(2 * np.pi * self.variance)


def answer(observations: Any, steps: int, variance: float, count: int) -> dict[str, Any]:
    model = Bootstrap(np.array(observations), steps, variance, seed=1)
    run = particles.SMC(fk=model, N=count, collect=[Moments(mom_func=_moments)])
    started = time.perf_counter()
    run.run()
    return {"seconds": time.perf_counter() - started, "log_likelihood": float(run.logLt)}


if __name__ == "__main__":
    serve(answer)
