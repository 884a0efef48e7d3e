"""One shard's way from one row of observations to the next, which a proposal may steer."""

from typing import Any

import numpy as np

from dask_hhpf.analysis.gaussian import dot
from dask_hhpf.dynamics.base import Prediction, Stepper
from dask_hhpf.dynamics.tracked import NOISE, VARIANCE
from dask_hhpf.ensemble.readings import Predicted, Readings
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.random import Stream


class Trajectories:
    """`steps` equal steps of length `step`, of which `done` are taken. The shard is not changed."""

    def __init__(self, readings: Readings, shard: Shard) -> None:
        problem, row = readings.problem, readings.row
        self._stepper, self.observer, self.readings = problem.stepper, problem.observer, readings
        self.slow, self.fast, self.first = shard.slow, shard.fast, shard.first
        self.count, self._start = len(shard.slow), shard
        self.steps, self.step = problem.stepper.cut(row.interval)
        if self.steps and (accumulated := problem.stepper.system.accumulated):
            self.slow = self.slow.copy()
            self.slow[:, accumulated] = 0
        self._own_variance = None
        if tracked := problem.tracked:
            scaled = shard.extra[:, problem.extra.tracked]
            self._stepper = problem.stepper.of_particles(
                tracked.given(scaled), tracked.column(NOISE, scaled)
            )
            if problem.filter.learns:
                self._own_variance = tracked.column(VARIANCE, scaled)
        self.done = 0
        self.log_ratio: Any = 0.0  # log(model's density / proposal's) of the path so far.
        self.out_of_range = np.zeros(self.count, bool)
        # What the sensor would give if nothing were steered, for the innovations.
        self.predicted: Predicted | None = None
        self._integral: Any = 0.0  # Of the sensor, for increments.
        self._stream = problem.stream("move", row.number, shard.first)
        self._gathered: list[Any] = [0.0, 0.0]  # Of readings at their own times.
        self._gather()

    def _gather(self) -> None:
        """A reading between two steps is compared with a mix of the two states."""
        if (lags := self.readings.lags) is None:
            return
        place = np.clip(self.steps - lags / (self.step or 1.0), 0, self.steps)
        if (share := np.maximum(1 - np.abs(place - self.done), 0)).any():
            pairs = zip(self._gathered, self._sense(self.slow, self.fast, self.done), strict=True)
            self._gathered = [None if new is None else old + share * new for old, new in pairs]

    @property
    def stepper(self) -> Stepper:
        """The dynamics of the next step."""
        return self._at(self.done)

    def _at(self, steps: int) -> Stepper:
        row = self.readings.row
        time = row.time if steps == self.steps else row.time - row.interval + steps * self.step
        return self._stepper.at(time, row.interval)

    def stream(self, purpose: str) -> Stream:
        return self._stream.split(purpose, self.done)

    @property
    def can_steer(self) -> bool:
        """Whether there is both a reading to aim for and a step in which to do it."""
        readings = self.readings
        return bool(self.steps and readings.size) and readings.censored is readings.lags is None

    def coast(self, steps: int | None = None) -> None:
        """Take `steps` steps of the model as it is; by default, all."""
        steps = self.steps if steps is None else steps
        is_watched = self.observer.increments or self.readings.lags is not None
        for count in [1] * steps if is_watched else [steps] * (steps > 0):
            self._arrive(
                count, *self.stepper.run(self.slow, self.fast, self.step, count, self.stream("run"))
            )

    def predict(self) -> tuple[Prediction, np.ndarray]:
        """The next step without its slow noise, and a draw β of that noise."""
        prediction = self.stepper.predict(self.slow, self.fast, self.step, self.stream("run"))
        return prediction, prediction.noise.draw(self.stream("noise"), self.count)

    def land(self, prediction: Prediction, slow: np.ndarray) -> None:
        """Finish the predicted step at `slow`."""
        slow = self._stepper.confine(slow.astype(self._stepper.dtype, copy=False))
        self._arrive(1, slow, prediction.fast, prediction.out_of_range)

    def steer(self, prediction: Prediction, noise: np.ndarray, pull: np.ndarray) -> None:
        """Finish the predicted step with the control Q v, for v = `pull`, and weigh it exactly."""
        control = prediction.noise.times(pull)
        self.log_ratio = self.log_ratio - dot(pull, control / 2 + noise)
        self.land(prediction, prediction.mean + control + noise)

    def _arrive(self, steps: int, slow: np.ndarray, fast: np.ndarray, out_of_range: Any) -> None:
        self.slow, self.fast, self.done = slow, fast, self.done + steps
        if out_of_range is not False:
            self.out_of_range |= out_of_range
        self._gather()
        if self.observer.increments:
            self._integral = self._integral + self.step * self._sense(slow, fast, self.done).mean

    def _sense(self, slow: np.ndarray, fast: np.ndarray, at: int) -> Predicted:
        mean, unexplained = predicted = self._sensed(slow, fast, at)
        if self._own_variance is None:
            return predicted
        # The sensor has the least variance that is tracked. A reading's own stays as it is.
        least = self.observer.variance[0]
        beyond = (self._own_variance - least) * (self.readings.variance == least)
        return Predicted(mean, beyond if unexplained is None else beyond + unexplained)

    def _sensed(self, slow: np.ndarray, fast: np.ndarray, at: int) -> Predicted:
        observer, readings = self.observer, self.readings
        if not readings.size:
            return Predicted(np.empty((self.count, 0)))
        if observer.is_whole_state:
            return Predicted(np.asarray(readings.select(slow), np.float64))
        linear = multiply(readings.matrices()[0], slow) if observer.is_linear else 0.0
        if observer.function is None:
            return Predicted(np.asarray(linear))
        stream = self._stream.split("sense", at)
        mean, variance = self._at(at).sense(observer.function, slow, fast, stream)
        mean = readings.pick(mean) + linear
        # An increment is itself a time average, which leaves the fast variance of order ε.
        if variance is None or observer.increments:
            return Predicted(mean)
        return Predicted(mean, readings.pick(variance))

    def observe(self) -> Predicted:
        """What the sensor gives for each particle now."""
        if self.observer.increments:
            total = self._integral + np.zeros((self.count, self.readings.size))
            return self.readings.as_read(Predicted(total))
        if self.readings.lags is not None:
            return self.readings.as_read(Predicted(*self._gathered))
        return self.readings.as_read(self._sense(self.slow, self.fast, self.done))

    def sense_at_end(self) -> Predicted:
        """What the sensor gives for the starting states, were they those at the row's time."""
        return self.readings.as_read(self._sense(self._start.slow, self._start.fast, self.steps))

    def expect(self, slow: np.ndarray, fast: np.ndarray) -> Predicted:
        """What the sensor will give if the last step ends in this state."""
        mean, unexplained = self._sense(slow, fast, self.steps)
        return self.readings.as_read(Predicted(self._integral + self.slope * mean, unexplained))

    @property
    def slope(self) -> float:
        """The observation's derivative in the last slow state is this times H."""
        return self.step if self.observer.increments else 1.0

    def look_ahead(self, prediction: Prediction) -> Predicted:
        """`expect` for a noiseless forecast from the prediction to the last step's end."""
        duration = (self.steps - self.done - 1) * self.step
        return self.expect(
            self._at(self.done + 1).look_ahead(prediction, duration, self.first), prediction.fast
        )

    def preview(self, ahead: Predicted, noise: np.ndarray) -> None:
        """Before the first steered step: estimate `predicted` from a look ahead and its noise."""
        later = (self.steps - self.done - 1) / self._stepper.late_share
        spread = self.slope * (later + 1) ** 0.5
        seen_noise = spread * multiply(self.readings.matrices()[0], noise)
        self.predicted = ahead._replace(mean=ahead.mean + seen_noise)

    def log_weight(self) -> np.ndarray:
        """At the end: the likelihood, times the model's density over the proposal's."""
        observed = self.observe()
        self.predicted = self.predicted or observed
        return self.log_ratio + self.readings.log_likelihood(observed, self.first)
