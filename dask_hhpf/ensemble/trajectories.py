"""One shard's way from one row of observations to the next, which a filter may steer."""

from typing import Any

import numpy as np

from dask_hhpf.dynamics.base import Prediction, cut
from dask_hhpf.ensemble.gaussian import dot
from dask_hhpf.ensemble.problem import Moved, Problem, Row, Shard, finite_rows
from dask_hhpf.ensemble.readings import Reading
from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.random import Stream

Observed = tuple[np.ndarray, np.ndarray | None]  # A sensor's value and unexplained variance.


class Journey:
    """`steps` equal steps of length `step`, of which `done` are taken. The shard is not changed."""

    def __init__(self, problem: Problem, shard: Shard, row: Row) -> None:
        self.stepper, self.observer, self.shard = problem.stepper, problem.observer, shard
        self.reading = Reading(problem, row)
        self.slow, self.fast, self.first = shard.slow, shard.fast, shard.first
        self.count = len(shard.slow)
        self.steps, self.step = cut(row.interval, self.stepper.step)
        self.done = 0
        self.log_ratio: Any = 0.0  # log(model's density / proposal's) of the path so far.
        self.integral: Any = 0.0  # Of the sensor, for increments.
        self._out_of_range: Any = False
        self._stream = problem.stream("move", row.number, shard.first)

    def stream(self, purpose: str) -> Stream:
        return self._stream.split(purpose, self.done)

    @property
    def can_steer(self) -> bool:
        """Whether there is both an observation to aim for and a step in which to do it."""
        return bool(self.steps) and not self.reading.is_empty

    def unsteered(self) -> Moved:
        """Go the whole way as the model does, and weigh by the likelihood."""
        self.coast(self.steps)
        return self.weighed()

    def unweighed(self) -> Moved:
        """Go the whole way as the model does, and leave the observation to a later pass."""
        self.coast(self.steps)
        return self.finish(self.observe())

    def coast(self, steps: int) -> None:
        """Take `steps` steps of the model as it is."""
        for count in [1] * steps if self.observer.increments else [steps] * (steps > 0):
            self._arrive(
                count, *self.stepper.run(self.slow, self.fast, self.step, count, self.stream("run"))
            )

    def predict(self) -> tuple[Prediction, np.ndarray]:
        """The next step without its slow noise, and a draw β of that noise."""
        prediction = self.stepper.predict(self.slow, self.fast, self.step, self.stream("run"))
        return prediction, prediction.noise.draw(self.stream("noise"), self.count)

    def land(self, prediction: Prediction, slow: np.ndarray) -> None:
        """Finish the predicted step at `slow`."""
        slow = slow.astype(self.stepper.dtype, copy=False)
        self._arrive(1, slow, prediction.fast, prediction.out_of_range)

    def steer(self, prediction: Prediction, noise: np.ndarray, pull: np.ndarray) -> None:
        """Finish the predicted step with the control Q v, for v = `pull`, and weigh it exactly."""
        control = prediction.noise.times(pull)
        self.log_ratio = self.log_ratio - dot(pull, control / 2 + noise)
        self.land(prediction, prediction.mean + control + noise)

    def _arrive(self, steps: int, slow: np.ndarray, fast: np.ndarray, out_of_range: Any) -> None:
        self.slow, self.fast, self.done = slow, fast, self.done + steps
        self._out_of_range = self._out_of_range | out_of_range
        if self.observer.increments:
            self.integral = self.integral + self.step * self._sense(slow, fast, self.done)[0]

    def _nonlinear(self, slow: np.ndarray, fast: np.ndarray, at: int) -> tuple[Any, Any]:
        if self.observer.function is None:
            return 0.0, None
        stream = self._stream.split("sense", at)
        values = self.stepper.sense(self.observer.function, slow, fast, stream)
        mean, variance = (
            None if part is None else part.take(self.observer.columns, axis=1).astype(np.float64)
            for part in values
        )
        # An increment is itself a time average, which leaves the fast variance of order ε.
        return mean, None if self.observer.increments else variance

    def _sense(self, slow: np.ndarray, fast: np.ndarray, at: int) -> Observed:
        if self.observer.is_whole_state:
            return np.asarray(slow, np.float64), None
        value, unexplained = self._nonlinear(slow, fast, at)
        if self.observer.matrix is not None:
            value = value + multiply(self.observer.matrix, slow)
        return value, unexplained

    def observe(self) -> Observed:
        """What the sensor gives for each particle now."""
        if self.observer.increments:
            return self.integral + np.zeros((self.count, self.observer.size)), None
        return self._sense(self.slow, self.fast, self.done)

    def expect(self, slow: np.ndarray, fast: np.ndarray) -> Observed:
        """What the sensor will give if the journey ends in this state."""
        value, unexplained = self._sense(slow, fast, self.steps)
        return self.integral + self.slope * value, unexplained

    @property
    def slope(self) -> float:
        """The observation's derivative in the last slow state is this times H."""
        return self.step if self.observer.increments else 1.0

    def look_ahead(self, prediction: Prediction) -> Observed:
        """`expect` for a noiseless forecast from the prediction to the journey's end."""
        duration = (self.steps - self.done - 1) * self.step
        return self.expect(
            self.stepper.look_ahead(prediction, duration, self.first), prediction.fast
        )

    def preview(self, ahead: Observed, noise: np.ndarray) -> Observed:
        """Roughly what the sensor would give if nothing were steered, for innovation statistics."""
        value, unexplained = ahead
        later = (self.steps - self.done - 1) / self.stepper.late_share
        spread = self.slope * (later + 1) ** 0.5
        return value + spread * multiply(self.observer.matrix, noise), unexplained

    def weighed(self, preview: Observed | None = None) -> Moved:
        """End here, weighted by the likelihood."""
        observed = self.observe()
        return self.finish(preview or observed, self.reading.log_likelihood(*observed, self.first))

    def finish(self, observed: Observed, log_factor: Any = 0.0, notes: Any = None) -> Moved:
        """End here, with each weight multiplied by exp(`log_factor`). The lost get weight zero."""
        before = self.shard.log_weight
        log_weight = before + (self.log_ratio + log_factor)
        values = (part for part in observed if part is not None)
        usable = finite_rows(self.slow, self.fast, *values) & (log_weight < np.inf)
        dead = self.count - int(np.count_nonzero(usable))
        if dead:
            before, log_weight = (np.where(usable, w, -np.inf) for w in (before, log_weight))
        shard = Shard(self.first, self.slow, self.fast, log_weight)
        out_of_range = int(np.count_nonzero(self._out_of_range))
        return Moved(shard, before, *observed, dead, out_of_range, notes)
