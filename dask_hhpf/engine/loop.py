"""The one filter loop: advance, record, checkpoint, and after a loss go back to the checkpoint."""

import logging
import threading
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dask_hhpf.engine.journal import Journal, Progress
from dask_hhpf.engine.mailbox import WorkersLost
from dask_hhpf.engine.segment import Held, Runner
from dask_hhpf.engine.signals import stop_on_signal
from dask_hhpf.ensemble.estimate import AllLost
from dask_hhpf.ensemble.row_result import Result, RowResult
from dask_hhpf.errors import Diverged, InputError, Interrupted, RunError
from dask_hhpf.sections import Output
from dask_hhpf.system.functions import describe_failure

log = logging.getLogger("dask_hhpf")

_CHECKPOINT_SECONDS = 600.0
_RESTARTS = 12
_FETCHED_READINGS = 10**6  # For one segment.

Watcher = Callable[[int, list[Result]], None]  # The rows done, and the newest of them.
Value = TypeVar("Value")


class Loop:
    """Carries the particles, which are at `state`, through the rows that the journal expects.

    If the last row `may_be_redone`, the particles before it are kept, and a checkpoint that falls
    due after it waits until another row follows.
    """

    def __init__(
        self, runner: Runner, journal: Journal, output: Output, may_be_redone: bool = False
    ) -> None:
        self.runner = runner
        self.journal = journal
        self.output = output
        self.state = journal.saved
        self._unsaved_seconds = 0.0
        self._may_be_redone = may_be_redone
        self._before_last: Progress | None = None
        self._is_checkpoint_due = False

    def undo_last_row(self) -> None:
        """Go back to before it. It must not be in the journal's checkpoint."""
        if self.state.rows == len(self.journal.expected):
            self.state = self._before_last or self.journal.saved
            self._is_checkpoint_due = False

    def run(self, watch: Watcher, then: Callable[[], Value]) -> Value:
        """Filter all rows, and `then` do something with the particles. Finished rows are kept."""
        try:
            with stop_on_signal("at the end of this row") as stop:
                return self._surviving(watch, then, stop)
        except (InputError, RunError):
            raise
        except AllLost as error:
            raise Diverged(self._all_lost(*error.args)) from None
        except Exception as error:
            raise RunError(f"The run failed {self._where()}: {describe_failure(error)}") from error

    def _surviving(self, watch: Watcher, then: Callable[[], Value], stop: threading.Event) -> Value:
        journal = self.journal
        restarts = 0
        saved = journal.saved.rows
        while True:
            try:
                while self.state.rows < len(journal.expected) and not stop.is_set():
                    self._advance(watch, stop)
                if self.state.rows == len(journal.expected):
                    return then()
                self.checkpoint()
            except WorkersLost as error:
                restarts = restarts + 1 if journal.saved.rows == saved else 1
                saved = journal.saved.rows
                self.state = journal.saved
                self._before_last = None
                self._is_checkpoint_due = False
                if restarts > _RESTARTS:
                    raise RunError(
                        f"Workers keep being lost before the next checkpoint. {error} Look at "
                        "their logs. If they run out of memory, give them more or add workers; if "
                        "they are short-lived, lower output.checkpoint_every."
                    ) from error
                if not stop.is_set():
                    log.warning("%s Going back to row %d.", error, saved + 1)
                    continue
            raise Interrupted(f"Stopped after row {self.state.rows} of {len(journal.expected)}.")

    def _advance(self, watch: Watcher, stop: threading.Event) -> None:
        """One segment, so that a lost worker never costs more than this."""
        if self._is_checkpoint_due:
            self.checkpoint()
        journal = self.journal
        start, origin, centre = self.state
        cadences = filter(None, (self.output.checkpoint_every, self.output.particles_every))
        due = min((start // cadence + 1) * cadence for cadence in cadences)
        deadline = time.monotonic() + _CHECKPOINT_SECONDS - self._unsaved_seconds
        last = len(journal.expected) - 1
        end = min(due, last) if self._may_be_redone and start < last else due
        self._before_last = self.state if self._may_be_redone and start == last else None

        def report(results: list[Result]) -> None:
            nonlocal centre
            if not results:
                return
            centre = results[-1].centre
            for result in results:
                for failure in result.failures if isinstance(result, RowResult) else ():
                    log.warning("%s", failure)
            journal.append(results)
            watch(journal.rows, results)

        def is_over() -> bool:
            return stop.is_set() or (journal.rows > start and time.monotonic() > deadline)

        journal.rewind(start)
        rows = journal.expected[start:end]
        fitting = np.searchsorted(np.cumsum([row.to_fetch for row in rows]), _FETCHED_READINGS)
        rows = [row.loaded() for row in rows[: max(int(fitting), 1)]]
        held = self.runner.advance(origin, rows, centre, report, is_over)
        self.state = Progress(journal.rows, held, centre)
        self._unsaved_seconds = time.monotonic() + _CHECKPOINT_SECONDS - deadline
        self._is_checkpoint_due = journal.rows == due or self._unsaved_seconds > _CHECKPOINT_SECONDS
        if self._is_checkpoint_due and self._before_last is None:
            self.checkpoint()

    def checkpoint(self) -> None:
        state = self.state
        every = self.output.particles_every
        if state.rows > self.journal.saved.rows:
            self.journal.checkpoint(
                self.runner, state, keep=bool(every) and state.rows % every == 0
            )
            if self.journal.saved.rows == state.rows < len(self.journal.expected):
                self.state = self.journal.saved  # The workers need not hold the particles twice.
        self._unsaved_seconds = 0.0
        self._is_checkpoint_due = False

    def in_memory(self) -> Held:
        """The particles, drawn from the prior or read from the checkpoint if they have to be."""
        _, origin, centre = self.state
        if not isinstance(origin, Held) or not self.runner.holds(origin):
            origin = self.runner.advance(origin, [], centre, lambda _: None, lambda: False)
            self.state = self.state._replace(origin=origin)
        return origin

    def close(self) -> None:
        self.state = self.state._replace(origin=None)
        self._before_last = None
        self.runner.close()

    def _where(self) -> str:
        times = self.journal.times
        if not times:
            return "before its first row"
        row = min(self.journal.rows, len(times) - 1)
        return (
            f"at time {str(times[row]).removesuffix('.000000000')} (row {row + 1} of {len(times)})"
        )

    def _all_lost(self, dead: int) -> str:
        if 2 * dead < self.runner.problem.filter.particles:
            return (
                f"Every particle has likelihood zero {self._where()}. Check that observation, or "
                "give the sensor a wider error."
            )
        problem = self.runner.problem
        cure = (
            "Most often a time step is too long: lower dynamics.macro_step or dynamics.micro_step, "
            "and run `dask-hhpf check`."
        )
        if problem.system.slow.has_fixed_step:
            cure = "Guard model.step against such states, or bound them with model.lower and upper."
        if problem.observer.function or not problem.observer.law.has_faithful_stand_in:
            cure += " Or else a function of the sensor gave NaN there."
        return f"The particles became NaN or infinite {self._where()}. {cure}"
