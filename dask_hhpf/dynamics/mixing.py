"""Watch the fast scale with the slow one frozen: how long it remembers, and what noise it leaves.

A drift that fluctuates about its average moves the slow state as a noise would. The variance that
it adds per unit time is the integral of its autocovariance over all lags.
"""

import copy
from typing import NamedTuple, Protocol

import numpy as np

from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.dynamics.checks.precision import noise_variance
from dask_hhpf.dynamics.solver import Solver, Task
from dask_hhpf.kernels.random import Stream

_REPLICAS = 8
_BLOCKS = 64  # Of micro-steps, over each of which the drift is averaged.
_LONGEST_LAG = 8  # Blocks.
_MOST_WATCHED = 256  # Variables.
_FORGOTTEN = 0.05  # The mean autocorrelation of all variables.
_FORGOTTEN_BY_EACH = 0.3  # That of any one.
_NEGLIGIBLE = 0.1  # Of a variable's whole noise variance.


class Averaging(Protocol):
    """The settings of homogenized dynamics, with the model's defaults filled in."""

    macro_step: float
    micro_step: float
    window: int
    replicas: int


class Mixing(NamedTuple):
    """Arrays have an entry for each of the slow `variables` whose drift fluctuates."""

    lag: int  # Micro-steps after which the fluctuation has forgotten its past.
    variables: np.ndarray
    diffusion: np.ndarray  # What it adds to the variance per unit time.
    noise: np.ndarray  # What the model's own noise adds.
    windows: np.ndarray  # Some lengths in micro-steps,
    variances: np.ndarray  # and the variance of the drift's mean over each.

    @classmethod
    def none(cls, lag: int = 1) -> "Mixing":
        """For a drift that does not fluctuate."""
        nothing = np.empty(0)
        return cls(lag, np.empty(0, int), nothing, nothing, np.ones(1), np.empty((1, 0)))

    @property
    def matters(self) -> bool:
        return _nearly_largest(self.diffusion / (self.diffusion + self.noise)) > _NEGLIGIBLE

    def carried(self, settings: Averaging) -> np.ndarray:
        """The variance per unit time of the averaged steps, over the true one."""
        window = settings.window
        longest = self.windows[-1]
        variance = np.array(
            [np.interp(window, self.windows, column) for column in self.variances.T]
        )
        if window > longest:
            beyond = (window - longest) * self.diffusion / settings.micro_step
            variance = (variance * longest**2 + beyond) / window**2
        sampling = settings.macro_step * variance / settings.replicas
        return (self.noise + sampling) / (self.noise + self.diffusion)

    def worst(self, settings: Averaging) -> tuple[int, float]:
        """The variable whose `carried` is about the furthest from 1, and that."""
        if not self.variables.size:
            return 0, 1.0
        carried = self.carried(settings)
        errors = np.abs(np.log(np.maximum(carried, 1e-9)))
        index = int(np.argmax(errors == _nearly_largest(errors)))
        return int(self.variables[index]), float(carried[index])


def _nearly_largest(values: np.ndarray) -> float:
    """Among many, the very largest owes much to chance."""
    return float(np.quantile(values, 0.9, method="higher")) if values.size else 0.0


def measure_mixing(stepper: Stepper) -> Mixing:
    """Near the prior. A model that fails there is for the run to report."""
    try:
        with np.errstate(all="ignore"):
            return _measured(stepper)
    except Exception:
        return Mixing.none()


def _measured(stepper: Stepper) -> Mixing:
    system = stepper.system
    settings = stepper.settings
    stream = Stream(0).split("mixing")
    groups = int(np.clip(1024 // system.fast_size, 2, 8))
    rows = groups * _REPLICAS
    solver = copy.copy(stepper.solver)  # It keeps the compiled code.
    solver.block = rows
    x = _slow_states(stepper, solver, stream, groups).repeat(_REPLICAS, axis=0)
    z = stepper.fast_prior(stream, rows, 1, system.fast_size)[:, 0]
    watched = np.unique(np.linspace(0, system.slow.size - 1, _MOST_WATCHED).astype(int))

    # The blocks grow until the fluctuation forgets within a few of them.
    block = 4
    lag = 0
    while True:
        earlier_lag = max(lag * block // 4, 1)  # In micro-steps, as the shorter blocks gave it.
        spin_up = Task(2 * _LONGEST_LAG * block, fast_step=settings.micro_step)
        z = solver.solve(spin_up, x, z, stream.split(block)).fast
        task = Task(block, fast_step=settings.micro_step, average=system.slow.drift)
        means = []
        for index in range(_BLOCKS):
            _, z, mean, _ = solver.solve(task, x, z, stream.split(block, index))
            means.append(mean[:, watched])
        series = np.array(means, float).reshape(_BLOCKS, groups, _REPLICAS, -1)
        series = series[:, np.isfinite(series).all(axis=(0, 2, 3))]
        if not series.size:  # The micro-step is unstable, which `check` and the run report.
            return Mixing.none(earlier_lag)
        size = np.sqrt(np.mean(series**2, axis=(0, 1, 2)))
        series = series - series.mean(axis=(0, 2), keepdims=True)
        series = series.reshape(_BLOCKS, -1, len(watched))
        grain = max(1e-6, 100 * float(np.finfo(solver.dtype).eps))
        varies = np.sqrt(np.mean(series**2, axis=(0, 1))) > grain * size
        if not varies.any():
            return Mixing.none(earlier_lag)
        series = series[..., varies]
        lag = _lag_of(series)
        if lag < _LONGEST_LAG or block >= max(256, (settings.skip + settings.window) // 4):
            break
        block *= 4

    # Beyond the lag, the mean square of a sum of blocks grows in proportion to their number.
    counts = np.arange(1, 2 * lag + 1)
    sums = np.cumsum(np.insert(series, 0, 0, axis=0), axis=0)
    squares = np.array([np.mean((sums[n:] - sums[:-n]) ** 2, axis=(0, 1)) for n in counts])
    growth = np.maximum(squares[-1] - squares[lag - 1], 1e-3 * squares[lag - 1]) / lag
    return Mixing(
        lag=lag * block,
        variables=watched[varies],
        diffusion=growth * block * settings.micro_step,
        noise=noise_variance(system.slow)[watched[varies]],
        windows=block * counts,
        variances=squares / counts[:, None] ** 2,
    )


def _slow_states(stepper: Stepper, solver: Solver, stream: Stream, count: int) -> np.ndarray:
    """Half are moved on from the prior, since a fluctuation may vanish where the prior lies."""
    x = stepper.system.slow.draw(stream, count)
    task = Task(8, stepper.settings.macro_step, 1.0)
    moved = solver.solve(task, x, stepper.typical_fast(), stream).slow
    is_moved = np.isfinite(moved).all(axis=1) & (np.arange(count) % 2 == 1)
    return stepper.confine(np.where(is_moved[:, None], moved, x))


def _lag_of(series: np.ndarray) -> int:
    """The blocks after which (blocks, rows, variables) is uncorrelated, or the most allowed."""
    lags = range(1, 2 * _LONGEST_LAG)
    products = np.array([np.mean(series[k:] * series[:-k], axis=(0, 1)) for k in lags])
    correlation = products / np.mean(series**2, axis=(0, 1))
    chance = 2 * np.sqrt(_LONGEST_LAG / series.size)
    remembers = np.abs(correlation.mean(axis=1)) > max(_FORGOTTEN, chance)
    remembers |= np.abs(correlation).max(axis=1) > _FORGOTTEN_BY_EACH
    for lag in range(1, _LONGEST_LAG):
        if not remembers[lag - 1 : 2 * lag].any():
            return lag
    return _LONGEST_LAG
