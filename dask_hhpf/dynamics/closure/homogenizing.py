"""Learn a closure where the fast scale's fluctuations matter: a drift, and a noise in their place.

A short window's average is then mostly noise, and would throw a free run far off. So rough closures
explore the states first, and the micro-solver then works on many of those at once.
"""

import copy
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from dask_hhpf.dynamics.checks.precision import noise_variance
from dask_hhpf.dynamics.closure import probes
from dask_hhpf.dynamics.closure.fluctuation import MOST_WITH_MATRIX, Fluctuation, pairs_of
from dask_hhpf.dynamics.closure.learning import learn, placed
from dask_hhpf.dynamics.closure.regression import Polynomial, Samples, likeliest
from dask_hhpf.dynamics.closure.stepper import ClosureStepper, Fit
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.functions import StateFunction

# Runs a probe on a stepper's states, in parts if need be, and joins what they give.
Each = Callable[[Callable[..., probes.Arrays], ClosureStepper, np.ndarray, Stream], probes.Arrays]

_RUNS_PER_TRAJECTORY = 8  # Free runs of a rough closure, for each of `trajectories`.
_ROUGH_ROUNDS = 3
_BLOCKS = 8  # Of residuals, from each state.
# For a second try, if the rough closures run away. The reach is in half-ranges from the middle.
_WARY_ROUNDS = 16
_WARY_REACH = 2.0
_ROUGH_LAG = 128  # Micro-steps.
_MOST_VALUES = 2**21  # States times variables.
_LONGEST_WINDOW = 4096
_MOST_WORK = 2**29  # Fast variables times micro-steps.
# Errors of the drift, beside the slow state's usual speed.
_AIMED_ERROR = 0.03
_WORST_ERROR = 0.2
_WHITE = 0.8  # The least share of its long-run variance that a white noise has in one step.
_MOST_PAIRED = 32  # Variables. With more, only neighbours' correlations are measured.
_MOST_DENSE = 1024  # Variables. With more, the correlations' root comes from a series.


class _Runaway(Exception):
    """A rough closure's free runs grow without end."""


class Homogenizer:
    """`sensor_points` are the positions of the sensor's outputs, if they have any."""

    def __init__(
        self,
        trainer: ClosureStepper,
        sensor: StateFunction | None,
        sensor_points: np.ndarray | None,
        each: Each,
    ) -> None:
        self._trainer = trainer
        self._sensor = sensor
        self._sensor_points = sensor_points
        self._each = each
        self._settings = trainer.settings
        self._space = placed(trainer.system)
        self._stream = Stream(self._settings.training_seed).split("homogenize")

    def fit(self, lag: int, diffusion: np.ndarray) -> Fit:
        """`lag` and each variable's `diffusion` are first guesses, from the prior."""
        trainer = self._trainer
        settings = self._settings
        size = trainer.system.slow.size
        runs = min(
            _RUNS_PER_TRAJECTORY * settings.trajectories, max(_MOST_VALUES // size // 16, 16)
        )
        try:
            rough, visited = self._rough_fit(runs, lag, _ROUGH_ROUNDS, np.inf)
        except _Runaway:
            rough, visited = self._rough_fit(runs, lag, _WARY_ROUNDS, _WARY_REACH)
        count = min(settings.trajectories * settings.training_steps, max(_MOST_VALUES // size, 128))
        speed = self._speed(rough, visited, diffusion)
        moving = np.median(visited.std(axis=(0, 1)) / speed) / settings.micro_step
        lag = min(lag, max(math.ceil(3 * moving), _ROUGH_LAG // 2))  # No state stays for longer.
        # The micro-steps at each state that would average the drift to the aimed error.
        needed = np.max(diffusion / (_AIMED_ERROR * speed) ** 2) / settings.micro_step / count
        affordable = min(_LONGEST_WINDOW, _MOST_WORK / count / trainer.system.fast_size)
        window = max(math.ceil(min(needed / settings.replicas, affordable)), settings.window)
        fit = self._fitted(visited, count, lag, window, self._stream, is_rough=False)
        error = _AIMED_ERROR * (needed / settings.replicas / window) ** 0.5
        if error > _WORST_ERROR and fit.polynomials["drift"].coefficients.any():
            longer = math.ceil(4 * window * (error / _WORST_ERROR) ** 2)
            fit = fit._replace(
                caution=f"The fast scale's fluctuations leave the closure's drift uncertain by "
                f"{error:.0%}: set dynamics.window = {min(longer, 10**6)}, or raise "
                "dynamics.trajectories."
            )
        return fit

    def _rough_fit(self, runs: int, lag: int, rounds: int, reach: float) -> tuple[Fit, np.ndarray]:
        """A rough closure and the states that it visits, each found from the other in turn."""
        visited = self._trainer.slow_prior(self._stream, runs)[:, None]
        brief = min(lag, _ROUGH_LAG)
        for number in range(rounds):
            stream = self._stream.split(number)
            rough = self._fitted(visited, runs, brief, 2 * brief, stream, is_rough=True)
            visited = self._explored(rough, runs, reach)
            if np.mean(np.abs(rough.scale(visited)) > 1) < 0.01:
                break
        return rough, visited

    def _explored(self, fit: Fit, count: int, reach: float) -> np.ndarray:
        """Free runs of a closure, (runs, steps, variables), for as long as their range grows.

        Beyond its range a closure lacks any damping that grows with the state. So a run waits
        once it is `reach` half-ranges from the middle.
        """
        stepper = copy.copy(self._trainer)
        stepper.adopt(fit)
        stepper.falls_back = False
        x, z = stepper.prior(self._stream, count)
        steps = 2 * self._settings.training_steps
        every = 1 + steps * x.size // _MOST_VALUES  # Steps between the states that are kept.
        visited = [x]
        is_settled = False
        for part in range(8):
            before = np.nanstd(visited[-1], axis=0) + np.nanstd(visited, axis=(0, 1))
            for index in range(0, steps, every):
                new, z, _ = stepper.run(x, z, stepper.step, every, self._stream.split(part, index))
                waits = (np.abs(fit.scale(x)) > reach).any(axis=1, keepdims=True)
                x = np.where(waits, x, new)
                visited.append(np.where(np.abs(x) < 1e100, x, np.nan))
            if (np.nanstd(x, axis=0) + np.nanstd(visited, axis=(0, 1)) <= 1.25 * before).all():
                is_settled = True
                break
        runs = np.stack(visited, axis=1)
        finite = np.isfinite(runs).all(axis=(1, 2))
        if reach == np.inf and not (is_settled and finite.mean() >= 0.5):
            raise _Runaway
        if finite.mean() < 0.5:
            raise InputError(
                "The closure's training runs are not finite. Lower dynamics.macro_step, or narrow "
                "the prior."
            )
        return runs[finite]

    def _speed(self, fit: Fit, visited: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
        """Each variable's usual rate of change: by its drift, or by noise across its spread."""
        trainer = self._trainer
        x = self._drawn(visited, 1024)
        drift = trainer.solver.evaluate(trainer.system.slow.drift, x, trainer.typical_fast(), 0)
        drift = drift + fit.polynomials["drift"](fit.scale(x).clip(-1, 1))
        noise = (diffusion + noise_variance(trainer.system.slow)) / (x.std(axis=0) + 1e-300)
        return np.maximum(np.sqrt(np.mean(drift**2, axis=0)), noise) + 1e-300

    @staticmethod
    def _drawn(visited: np.ndarray, count: int) -> np.ndarray:
        """`count` of the states, evenly over the runs and their times."""
        runs, steps, _ = visited.shape
        index = np.arange(count)
        shares = index * (5**0.5 - 1) / 2 % 1  # Multiples of the golden ratio leave no gaps.
        return visited[index % runs, (shares * steps).astype(int)]

    def _fitted(
        self, visited: np.ndarray, count: int, lag: int, window: int, stream: Stream, is_rough: bool
    ) -> Fit:
        """The drift, then the noise, then the drift's correction, at `count` visited states."""
        settings = self._settings
        x = self._drawn(visited, count)
        stepper = copy.copy(self._trainer)
        stepper.skip = max(settings.skip, lag)
        stepper.window = max(window, 2 * lag)
        probe = partial(probes.averages, sensor=None if is_rough else self._sensor)
        samples = self._each(probe, stepper, x, stream.split("averages"))
        fit = learn(stepper, self._sensor_points, [samples], visited, is_rough)
        fit = fit._replace(lengths=(stepper.skip, stepper.window))
        stepper.fit = fit

        # What the fast scale remembers for longer than the slow state takes to move is of no use.
        drift = samples["drift base"][:, 0] + fit.polynomials["drift"](fit.scale(x))
        speed = np.sqrt(np.mean(drift**2, axis=0))
        moving = np.median(x.std(axis=0) / (speed + 1e-300)) if visited.shape[1] > 1 else np.inf
        span = max(min(lag * settings.micro_step, 0.5 * moving), settings.micro_step)
        step = min(span, stepper.step)
        steps = round(span / step)
        probe = partial(probes.residuals, step=step, steps=steps, blocks=2 if is_rough else _BLOCKS)
        residuals = self._each(probe, stepper, x, stream.split("residuals"))
        fit = self._with_noise(fit, residuals, step, steps)
        if is_rough:
            return fit
        probe = partial(probes.response, lag=round(span / settings.micro_step))
        correction = self._each(probe, stepper, x, stream.split("response"))["correction"]
        correction -= self._induced(fit, x, stream)
        polynomial = self._polynomial(fit, x, correction, 1e-9 * speed)
        if polynomial.coefficients.any():
            fit.polynomials["correction"] = polynomial
        return fit

    def _polynomial(
        self, fit: Fit, x: np.ndarray, values: np.ndarray, rounding: np.ndarray
    ) -> Polynomial:
        samples = Samples(fit.scale(x).clip(-1, 1), values)
        degree = self._settings.degree
        is_local = values.shape == x.shape and len(fit.low) > MOST_WITH_MATRIX
        if is_local and self._space is not None:
            return likeliest(samples, self._space, self._space.points, degree, rounding)
        return likeliest(samples, None, None, degree, rounding)

    def _with_noise(self, fit: Fit, found: probes.Arrays, step: float, steps: int) -> Fit:
        """A block's residual is correlated with the next at most, so C(0) + 2 C(1) is all of it."""
        finite = np.isfinite(found["sums"]).all(axis=(1, 2))
        if finite.mean() < 0.5:
            raise InputError("The model's own runs are not finite. Lower dynamics.micro_step.")
        sums = found["sums"][finite]
        size = sums.shape[2]
        span = step * steps
        early = sums[:, ::2].reshape(-1, size)
        late = sums[:, 1::2].reshape(-1, size)
        x = found["starts"][finite][:, ::2].reshape(-1, size)

        def products(i: np.ndarray | slice, j: np.ndarray | slice) -> np.ndarray:
            """Samples of the covariance per unit time of the variables `i` with `j`."""
            same = (early[:, i] * early[:, j] + late[:, i] * late[:, j]) / 2
            return (same + early[:, i] * late[:, j] + late[:, i] * early[:, j]) / span

        grain = (1e-13 * np.abs(x).max(axis=0) + 1e-100) ** 2 / span
        variances = products(slice(None), slice(None))
        least = 1e-2 * np.mean(sums**2, axis=(0, 1)) / span
        usual = np.maximum(variances.mean(axis=0), least) + grain
        fit.polynomials["variance"] = self._polynomial(fit, x, variances, grain)
        floor = usual * (1e-3 if fit.polynomials["variance"].coefficients.any() else 1.0)
        mixer = None
        if 1 < size <= MOST_WITH_MATRIX:
            i, j = pairs_of(size)
            polynomial = self._polynomial(fit, x, products(i, j), np.sqrt(grain[i] * grain[j]))
            if polynomial.coefficients.any():
                fit.polynomials["covariance"] = polynomial
        elif size > 1:
            i, j = self._neighbours(size)
            mixer = _mixer(i, j, products(i, j) / np.sqrt(usual[i] * usual[j]), size)

        # An autoregression with this memory has the variance of one macro-step, and of very many.
        macro_step = self._settings.macro_step
        one_step = found["squares"][finite].mean(axis=0)
        share = (one_step + usual * (macro_step - step)) / (usual * macro_step)
        if "covariance" in fit.polynomials or mixer is not None:
            share = np.full(size, share.mean())
        share = np.where(usual > 2 * grain, share.clip(1e-3, 1), 1.0)
        kept = np.maximum((1 - share) / (1 + share), 1e-9)
        memory = np.where(share < _WHITE, -macro_step / np.log(kept), 0.0)
        return fit._replace(fluctuation=Fluctuation(floor, memory, mixer))

    def _neighbours(self, size: int) -> tuple[np.ndarray, ...]:
        """The pairs of variables i < j whose correlation is measured."""
        if size <= _MOST_PAIRED:
            return pairs_of(size)
        if self._space is None:
            near = (np.arange(size)[:, None] + np.arange(-2, 3)) % size
        else:
            near = self._space.stencils(self._space.points, 9)
        pairs = np.sort([np.arange(size).repeat(near.shape[1]), near.ravel()], axis=0)
        return tuple(np.unique(pairs[:, pairs[0] < pairs[1]], axis=1))

    def _induced(self, fit: Fit, x: np.ndarray, stream: Stream) -> np.ndarray | float:
        """The drift that a forcing with a memory gives of itself, where its size depends on x."""
        if not fit.fluctuation or not fit.fluctuation.remembers:
            return 0.0
        kept = fit.fluctuation.kept(self._settings.macro_step)
        variance = fit.polynomials["variance"]
        nudge = 1e-4 * np.sign(stream.split("slope").normal(*x.shape))
        slope = (variance(fit.scale(x) + nudge) - variance(fit.scale(x) - nudge)) / nudge
        return slope / (fit.high - fit.low) * kept / (1 + kept) / 2


def _mixer(i: np.ndarray, j: np.ndarray, samples: np.ndarray, size: int) -> sparse.csr_array | None:
    """A root of the correlations that the `samples` of these pairs show, if they show any."""
    mean = samples.mean(axis=0)
    error = samples.std(axis=0) / len(samples) ** 0.5
    shown = np.abs(mean) > np.maximum(3.5 * error, 0.05)
    if not shown.any():
        return None
    upper = sparse.csr_array((mean[shown].clip(-1, 1), (i[shown], j[shown])), (size, size))
    off = upper + upper.T
    identity = sparse.eye_array(size)
    if size <= _MOST_DENSE:
        values, vectors = np.linalg.eigh((identity + off).toarray())
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        root = sparse.csr_array(np.where(np.abs(root) > 0.01, root, 0.0))
    else:
        root = identity + off / 2 - off @ off / 8
    return sparse.csr_array(sparse.diags_array(root.power(2).sum(axis=1) ** -0.5) @ root)
