"""One shard's way from one row of observations to the next, which a proposal may steer."""

from functools import partial

import numpy as np

from dask_hhpf.analysis.gaussian import dot
from dask_hhpf.dynamics.base import Prediction, Stepper
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import RESTART
from dask_hhpf.ensemble.time_means import TimeMeans, Values
from dask_hhpf.ensemble.totals import RunningTotals
from dask_hhpf.ensemble.windows import Moment, Window, has_open_totals
from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.random import Stream
from dask_hhpf.sensors.rows import Predicted


def has_aim(readings: Readings) -> bool:
    """Whether the readings give values for the state at the row's time to be steered to."""
    is_plain = readings.censored is None and readings.spans is None
    return bool(readings.size) and is_plain and not Window.is_needed(readings)


class Trajectories:
    """`steps` equal steps of length `step`, of which `done` are taken. The shard is not changed.

    If it `senses_blanks`, it also predicts the readings that the row lacks, for `unsteered`.
    """

    def __init__(self, readings: Readings, shard: Shard, senses_blanks: bool = False) -> None:
        problem = readings.problem
        self.readings = readings
        self._sensed = readings.whole_row if senses_blanks else readings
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
        # What the sensor gives for all that is sensed, before the law has had its say.
        self._unsteered: np.ndarray | None = None
        self._expectation: tuple[np.ndarray, Moment] | None = None
        self._start = shard
        self._integral: np.ndarray | float = 0.0  # Of the sensor, for increments.
        self._stream = problem.stream("move", readings.row.number, shard.first)

        self._stepper = problem.stepper
        self._error_variance = None
        self._own = values = problem.particle_values(shard)
        if values is not None:
            self._stepper = self._stepper.of_particles(
                values.parameters, values.noise_variance, values.members
            )
            if problem.filter.capabilities.assimilates:
                self._error_variance = values.error_variance

        self._restart = {}
        if problem.restart is not None:
            self._restart[RESTART] = shard.blocks[RESTART].copy()
            self._stepper = self._stepper.with_restart(self._restart[RESTART])

        totals = problem.system.accumulated
        if totals and self.steps and not has_open_totals(shard):
            self.slow = self.slow.copy()
            self.slow[:, totals] = 0
        self.totals = RunningTotals(problem.totals, shard.blocks) if problem.totals else None
        self._time_means = None
        if problem.histories:
            at_start = partial(self._remembered, Moment(self.slow, self.fast, 0))
            self._time_means = TimeMeans(self._sensed, shard.blocks, at_start)
        self._window = None
        if Window.is_needed(readings):
            self._window = Window(readings, self.steps, self.step)
            self._pass_window()

    @property
    def blocks(self) -> dict[str, np.ndarray]:
        """Those that change along the way, in the order of the problem's `moving_blocks`."""
        totals = self.totals.blocks if self.totals else {}
        return totals | (self._time_means.blocks if self._time_means else {}) | self._restart

    @property
    def unsteered(self) -> np.ndarray:
        """At the end: the sensor's values in its own units, as they would be without steering."""
        if self._unsteered is None:
            self.observe()
        assert self._unsteered is not None
        return self._unsteered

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
        return bool(self.steps) and has_aim(self.readings)

    def coast(self, steps: int | None = None) -> None:
        """Take `steps` steps of the model as it is; by default, all."""
        steps = self.steps if steps is None else steps
        if not steps:
            return
        at_once = steps
        if self.readings.problem.takes_single_steps or self._window is not None:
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
        if self._time_means is not None:
            values = self._remembered(Moment(slow, fast, self.done))
            self._time_means.arrive(values, self._time(self.done - steps), self._time(self.done))
        self._pass_window()
        if self.observer.increments:
            self._integral = self._integral + self.step * self._sense(slow, fast, self.done).mean

    def _pass_window(self) -> None:
        if self._window is not None:
            self.slow = self._window.arrive(Moment(self.slow, self.fast, self.done), self._sense)

    def _remembered(self, moment: Moment) -> Values:
        """What the histories keep of these states."""
        slow, fast, steps = moment
        of_function = None
        if (function := self.observer.function) is not None:
            stream = self._stream.split("sense", steps)
            of_function, _ = self._at(steps).sense(function, slow, fast, stream)
        return [history.values(slow, of_function) for history in self.readings.problem.histories]

    def _as_read(self, sensed: Predicted) -> Predicted:
        """The readings that are present, in the law's terms."""
        readings = self.readings
        mean, unexplained = sensed
        if self._sensed is not readings:
            columns = self._sensed.present.searchsorted(readings.present)
            mean = mean.take(columns, axis=1)
            unexplained = None if unexplained is None else unexplained.take(columns, axis=1)
        if not readings.size:
            unexplained = None
        if self._error_variance is not None:
            # The sensor has the least variance of any particle. A reading's own stays as it is.
            outputs = readings.selection.outputs
            least = self.observer.variance[outputs]
            own = np.broadcast_to(self._error_variance, (self.count, self.observer.size))
            beyond = np.where(readings.variance == least, own[:, outputs] - least, 0.0)
            unexplained = beyond if unexplained is None else beyond + unexplained
        return readings.as_read(Predicted(mean, unexplained))

    def _sense(self, slow: np.ndarray, fast: np.ndarray, steps: int) -> Predicted:
        """What the operator gives for these states, after so many steps."""
        observer = self.observer
        readings = self._sensed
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
        return Predicted(mean, readings.selection.pick_variance(variance))

    def _unwound(self, mixed: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Readings that are `mixed` from `values`, the short way round for angles."""
        if self._sensed.periods is None:
            return mixed
        return mixed - self._sensed.selection.whole_turns(values, self._sensed.periods)

    def observe(self) -> Predicted:
        """What the sensor gives for each particle now."""
        if self.observer.increments:
            sensed = Predicted(self._integral + np.zeros((self.count, self._sensed.size)))
        elif self._window is not None:
            sensed = self._window.predicted(self.count)
        else:
            sensed = self._sense(self.slow, self.fast, self.done)
        if self._time_means is not None and (spans := self._sensed.spans) is not None:
            # A mean over time averages the fast scale out.
            unexplained = None if sensed.unexplained is None else sensed.unexplained * (spans == 0)
            sensed = Predicted(self._time_means.with_means(sensed.mean), unexplained)
        if self.predicted is None or self._unsteered is None:
            self._unsteered = sensed.mean
        return self._as_read(sensed)

    def sense_at_end(self) -> Predicted:
        """What the sensor gives for the starting states, were they those at the row's time."""
        return self._as_read(self._sense(self._start.slow, self._start.fast, self.steps))

    def expect(self, slow: np.ndarray, fast: np.ndarray) -> Predicted:
        """What the sensor will give if the last step ends in this state."""
        mean, unexplained = self._sense(slow, fast, self.steps)
        mean = self._integral + self.slope * mean
        self._expectation = mean, Moment(slow, fast, self.steps)
        return self._as_read(Predicted(mean, unexplained))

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

    def preview(self, ahead: Predicted, noise: np.ndarray) -> np.ndarray:
        """Before the first steered step: estimate `predicted` from a look ahead and its noise.

        Returns the noise's share of that.
        """
        later = (self.steps - self.done - 1) / self._stepper.late_share
        spread = self.slope * (later + 1) ** 0.5
        seen_noise = spread * multiply(self.readings.matrices()[0], noise)
        self.predicted = ahead._replace(mean=ahead.mean + seen_noise)
        if self._expectation is not None:
            self._unsteered, end = self._expectation
            if self._time_means is not None and self._sensed.spans is not None:
                times = [self._time(steps) for steps in range(self.done, self.steps + 1)]
                values = self._remembered(end)
                self._unsteered = self._time_means.foreseen(self._unsteered, values, times)
        return seen_noise

    def log_weight(self) -> np.ndarray:
        """At the end: the likelihood, times the model's density over the proposal's."""
        observed = self.observe()
        self.predicted = self.predicted or observed
        return self.log_ratio + self.readings.log_likelihood(observed, self.first, self._own)
