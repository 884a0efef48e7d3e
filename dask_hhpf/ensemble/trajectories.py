"""One shard's way from one row of observations to the next, which a proposal may steer."""

import numpy as np

from dask_hhpf.analysis.gaussian import dot
from dask_hhpf.dynamics.base import Prediction, Stepper
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.totals import RunningTotals
from dask_hhpf.ensemble.windows import Moment, Window, has_open_totals
from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.random import Stream
from dask_hhpf.sensors.rows import Predicted


class Trajectories:
    """`steps` equal steps of length `step`, of which `done` are taken. The shard is not changed."""

    def __init__(self, readings: Readings, shard: Shard) -> None:
        problem = readings.problem
        self.readings = readings
        self.observer = problem.observer
        self.slow = shard.slow
        self.fast = shard.fast
        self.first = shard.first
        self.count = len(shard.slow)
        self.steps, self.step = problem.stepper.cut(readings.row.interval)
        self.done = 0
        # log(model's density / proposal's) of the path so far.
        self.log_ratio: np.ndarray | float = 0.0
        self.out_of_range = np.zeros(self.count, bool)
        # What the sensor would give if nothing were steered, for the innovations.
        self.predicted: Predicted | None = None
        self._start = shard
        self._integral: np.ndarray | float = 0.0  # Of the sensor, for increments.
        self._stream = problem.stream("move", readings.row.number, shard.first)

        self._stepper = problem.stepper
        self._error_variance = None
        if (values := problem.particle_values(shard)) is not None:
            self._stepper = self._stepper.of_particles(
                values.parameters, values.noise_variance, values.members
            )
            if problem.filter.capabilities.assimilates:
                self._error_variance = values.error_variance

        totals = problem.system.accumulated
        if totals and self.steps and not has_open_totals(shard):
            self.slow = self.slow.copy()
            self.slow[:, totals] = 0
        self.totals = RunningTotals(problem.totals, shard.blocks) if problem.totals else None
        self._window = None
        if Window.is_needed(readings):
            self._window = Window(readings, self.steps, self.step)
            self._pass_window()

    @property
    def stepper(self) -> Stepper:
        """The dynamics of the next step."""
        return self._at(self.done)

    def _at(self, steps: int) -> Stepper:
        return self._stepper.at(self._time(steps), self.readings.row.interval)

    def _time(self, steps: int) -> float:
        row = self.readings.row
        return row.time if steps == self.steps else row.time - row.interval + steps * self.step

    def stream(self, purpose: str) -> Stream:
        return self._stream.split(purpose, self.done)

    @property
    def can_steer(self) -> bool:
        """Whether there is both a value to aim for at the row's time, and a step to do it in."""
        is_plain = self.readings.censored is None and self._window is None
        return bool(self.steps and self.readings.size) and is_plain

    def coast(self, steps: int | None = None) -> None:
        """Take `steps` steps of the model as it is; by default, all."""
        steps = self.steps if steps is None else steps
        if not steps:
            return
        at_once = steps
        if self.observer.increments or self._window is not None:
            at_once = 1
        elif self.totals is not None:
            at_once = max(int(self.totals.finest / self.step * (1 + 1e-9)), 1)
        for done in range(0, steps, at_once):
            self._run(min(at_once, steps - done))

    def _depart(self, steps: int) -> None:
        if self.totals is not None:
            start = self._time(self.done)
            self.slow = self.totals.before(self.slow, start, self._time(self.done + steps))

    def _run(self, steps: int) -> None:
        self._depart(steps)
        moved = self.stepper.run(self.slow, self.fast, self.step, steps, self.stream("run"))
        self._arrive(steps, *moved)

    def predict(self) -> tuple[Prediction, np.ndarray]:
        """The next step without its slow noise, and a draw β of that noise."""
        self._depart(1)
        prediction = self.stepper.predict(self.slow, self.fast, self.step, self.stream("run"))
        return prediction, prediction.noise.draw(self.stream("noise"), self.count)

    def land(self, prediction: Prediction, slow: np.ndarray) -> None:
        """Finish the predicted step at `slow`."""
        slow = self._stepper.landed(self.slow, slow, prediction, self.stream("bounds"))
        self._arrive(1, slow, prediction.fast, prediction.out_of_range)

    def steer(self, prediction: Prediction, noise: np.ndarray, pull: np.ndarray) -> None:
        """Finish the predicted step with the control Q v, for v = `pull`, and weigh it exactly."""
        control = prediction.noise.times(pull)
        self.log_ratio = self.log_ratio - dot(pull, control / 2 + noise)
        self.land(prediction, prediction.mean + control + noise)

    def _arrive(
        self, steps: int, slow: np.ndarray, fast: np.ndarray, out_of_range: np.ndarray | bool
    ) -> None:
        if self.totals is not None:
            self.totals.after(self.slow, slow, self._time(self.done), self._time(self.done + steps))
        self.slow = slow
        self.fast = fast
        self.done += steps
        if out_of_range is not False:
            self.out_of_range |= out_of_range
        self._pass_window()
        if self.observer.increments:
            self._integral = self._integral + self.step * self._sense(slow, fast, self.done).mean

    def _pass_window(self) -> None:
        if self._window is not None:
            self.slow = self._window.arrive(Moment(self.slow, self.fast, self.done), self._sense)

    def _sense(self, slow: np.ndarray, fast: np.ndarray, steps: int) -> Predicted:
        """What the operator gives for these states, after so many steps."""
        predicted = self._operated(slow, fast, steps)
        if self._error_variance is None:
            return predicted
        # The sensor has the least variance of any particle. A reading's own stays as it is.
        least = self.observer.variance[0]
        beyond = (self._error_variance - least) * (self.readings.variance == least)
        if predicted.unexplained is not None:
            beyond = beyond + predicted.unexplained
        return Predicted(predicted.mean, beyond)

    def _operated(self, slow: np.ndarray, fast: np.ndarray, steps: int) -> Predicted:
        observer = self.observer
        readings = self.readings
        if not readings.size:
            return Predicted(np.empty((self.count, 0)))
        if observer.is_whole_state:
            return Predicted(np.asarray(readings.select(slow), np.float64))
        if observer.function is None:
            return Predicted(self._unwound(multiply(readings.matrices()[0], slow), slow))
        stream = self._stream.split("sense", steps)
        values, variance = self._at(steps).sense(observer.function, slow, fast, stream)
        mean = self._unwound(readings.selection.pick(values), values)
        if observer.has_linear_part:
            mean = mean + multiply(readings.matrices()[0], slow)
        # An increment is itself a time average, which leaves the fast variance of order ε.
        if variance is None or observer.increments:
            return Predicted(mean)
        return Predicted(mean, readings.selection.pick(variance))

    def _unwound(self, mixed: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Readings that are `mixed` from `values`, the short way round for angles."""
        if self.readings.periods is None:
            return mixed
        return mixed - self.readings.selection.whole_turns(values, self.readings.periods)

    def observe(self) -> Predicted:
        """What the sensor gives for each particle now."""
        if self.observer.increments:
            total = self._integral + np.zeros((self.count, self.readings.size))
            return self.readings.as_read(Predicted(total))
        if self._window is not None:
            return self.readings.as_read(self._window.predicted(self.count))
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
        ahead = self._at(self.done + 1).look_ahead(prediction, duration, self.first)
        if self.totals is not None:
            span = self._time(self.done), self._time(self.steps)
            ahead = self.totals.foreseen(self.slow, ahead, *span)
        return self.expect(ahead, prediction.fast)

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
