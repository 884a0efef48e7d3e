"""The paper's two-scale Lorenz '96 system in plain vectorised NumPy, for the baseline and DAPPER.

Arrays are (variables, particles). A neighbour on the ring is then one contiguous slice, which is
faster than `np.roll` along the last axis.
"""

from collections.abc import Callable

import numpy as np

SLOW, SECTOR, FAST = 36, 10, 360
FORCING, SLOW_COUPLING, EPSILON = 10.0, -0.8, 1 / 128
MICRO_STEP, MACRO_STEP, SKIP, WINDOW = 2.0**-11, 2.0**-4, 32, 64
SLOW_PRIOR_VARIANCE, FAST_PRIOR_VARIANCE = 3.0, 5.0
UPDATES = FAST * (SKIP + WINDOW)  # Fast variables times micro-steps, per particle and macro-step.


def generator(seed: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seed))  # NumPy's fastest.


def prior(count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    return (
        random.normal(0, SLOW_PRIOR_VARIANCE**0.5, (SLOW, count)),
        random.normal(0, FAST_PRIOR_VARIANCE**0.5, (FAST, count)),
    )


def noise_bands(size: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The bidiagonal Cholesky factor of `step` times the covariance with 1 on and ½ beside."""
    row = np.arange(1.0, size + 1)[:, None]
    return np.sqrt(step * (row + 1) / (2 * row)), np.sqrt(step * row / (2 * row + 2))[:-1]


def noise(like: np.ndarray, step: float, random: np.random.Generator) -> Callable[[], np.ndarray]:
    """A source of one step's noise."""
    on, below = (
        band.repeat(like.shape[1], axis=1).astype(like.dtype)
        for band in noise_bands(len(like), step)
    )

    def draw() -> np.ndarray:
        white = random.standard_normal(like.shape, like.dtype)
        mixed = on * white
        mixed[1:] += below * white[:-1]
        return mixed

    return draw


def slow_drift(x: np.ndarray, push: np.ndarray) -> np.ndarray:
    """`push` is the fast scale's effect."""
    ring = np.concatenate([x[-2:], x, x[:1]])
    return ring[1:-2] * (ring[3:] - ring[:-3]) - x + FORCING + push


def fast_drift(z: np.ndarray, force: np.ndarray) -> np.ndarray:
    """Without the 1/ε. `force` is each sector's slow variable."""
    ring = np.concatenate([z[-1:], z, z[:2]])
    return ring[2:-1] * (ring[:-3] - ring[3:]) - z + force


def sector_sums(z: np.ndarray) -> np.ndarray:
    return z.reshape(SLOW, SECTOR, -1).sum(axis=1)


def runge_kutta(
    drift: Callable[[np.ndarray], np.ndarray], state: np.ndarray, step: float
) -> np.ndarray:
    first = drift(state)
    second = drift(state + step / 2 * first)
    third = drift(state + step / 2 * second)
    fourth = drift(state + step * third)
    return state + step / 6 * (first + fourth + 2 * (second + third))


def micro_solve(
    x: np.ndarray, z: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The fast state after the window, with x frozen, and its mean over window and sector."""
    force, total, step = x.repeat(SECTOR, axis=0), np.zeros_like(z), MICRO_STEP / EPSILON
    draw = noise(z, step, random)
    for index in range(SKIP + WINDOW):
        z = runge_kutta(lambda z: fast_drift(z, force), z, step) + draw()
        if index >= SKIP:
            total += z
    return z, sector_sums(total) / (SECTOR * WINDOW)


def advance_full(state: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """One macro-step's worth of micro-steps of both scales; the slow variables come first."""
    sums = np.kron(np.eye(SLOW), np.full(SECTOR, SLOW_COUPLING / SECTOR)).astype(state.dtype)

    def drift(state: np.ndarray) -> np.ndarray:
        x, z = state[:SLOW], state[SLOW:]
        fast = fast_drift(z, x.repeat(SECTOR, axis=0)) * (1 / EPSILON)
        return np.concatenate([slow_drift(x, sums @ z), fast])

    slow_noise = noise(state[:SLOW], MICRO_STEP, random)
    fast_noise = noise(state[SLOW:], MICRO_STEP / EPSILON, random)
    for _ in range(round(MACRO_STEP / MICRO_STEP)):
        state = runge_kutta(drift, state, MICRO_STEP)
        state[:SLOW] += slow_noise()
        state[SLOW:] += fast_noise()
    return state
