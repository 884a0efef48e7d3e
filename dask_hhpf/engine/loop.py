"""The one filter loop: advance, record, checkpoint, and after a loss go back to the checkpoint."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np

from dask_hhpf.engine.cadence import Cadence
from dask_hhpf.engine.journal import Journal, Progress
from dask_hhpf.engine.mailbox import WorkerLeaving, WorkersLost
from dask_hhpf.engine.segment import Held, Runner
from dask_hhpf.engine.signals import Interruption, stop_on_signal
from dask_hhpf.ensemble.estimate import AllLost
from dask_hhpf.ensemble.row_result import Result, RowResult
from dask_hhpf.errors import Diverged, InputError, Interrupted, RunError
from dask_hhpf.sections import Output
from dask_hhpf.system.functions import describe_failure

log = logging.getLogger("dask_hhpf")

_RESTARTS = 12  # In a row, with no progress between them.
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
        self._has_told_trouble = False
        self._cadence = Cadence()
        self._furthest = self.state.rows  # Of the rows that no loss has undone.
        self._setbacks = 0  # Since then.

    def undo_last_row(self) -> None:
        """Go back to before it. It must not be in the journal's checkpoint."""
        if self.state.rows == len(self.journal.expected):
            self.state = self._before_last or self.journal.saved
            self._is_checkpoint_due = False

    def run(self, watch: Watcher, then: Callable[[], Value]) -> Value:
        """Filter all rows, and `then` do something with the particles. Finished rows are kept."""
        self._setbacks = 0
        try:
            with stop_on_signal("after the last whole row") as stop:
                return self._surviving(watch, then, stop)
        except (InputError, RunError):
            raise
        except AllLost as error:
            raise Diverged(self._all_lost(*error.args)) from None
        except Exception as error:
            raise RunError(f"The run failed {self._where()}: {describe_failure(error)}") from error

    def _surviving(self, watch: Watcher, then: Callable[[], Value], stop: Interruption) -> Value:
        journal = self.journal
        while True:
            try:
                while self.state.rows < len(journal.expected) and not stop.is_asked():
                    if trouble := self._advance(watch, stop):
                        self._go_on_after(trouble, stop)
                if self.state.rows == len(journal.expected):
                    self._keep_state()
                    return then()
                self.checkpoint()
            except WorkersLost as error:
                self._go_back_after(error)
                if not stop.is_asked():
                    log.warning("%s Going back to %s.", error, journal.name_of(self.state.rows))
                    continue
            if self.state.rows <= 0 and journal.beginning:
                raise Interrupted(f"Stopped before {journal.name_of(self.state.rows)}.")
            raise Interrupted(f"Stopped after row {self.state.rows} of {len(journal.expected)}.")

    def _go_on_after(self, trouble: WorkersLost, stop: Interruption) -> None:
        """The segment was cut short, but its whole rows were saved."""
        self._count_setback(trouble, self.state.rows)
        if self.state.rows < len(self.journal.expected) and not stop.is_asked():
            level = logging.INFO if isinstance(trouble, WorkerLeaving) else logging.WARNING
            log.log(level, "%s Going on with %s.", trouble, self.journal.name_of(self.state.rows))

    def _go_back_after(self, error: WorkersLost) -> None:
        """To the segment's start if its particles are still there, and else to the checkpoint."""
        self._cadence.note_loss()
        self._unsaved_seconds = 0.0
        # Without a checkpoint, all that a run can gain is to get further than before.
        saved = self.journal.saved.rows
        self._count_setback(error, saved if saved > self.journal.beginning else self.state.rows)
        origin = self.state.origin
        if self._setbacks == 1 and isinstance(origin, Held):
            with suppress(WorkersLost):
                if self.runner.holds(origin):
                    return
        self.state = self.journal.saved
        self._before_last = None
        self._is_checkpoint_due = False

    def _count_setback(self, error: WorkersLost, rows: int) -> None:
        self._setbacks = 1 if rows > self._furthest else self._setbacks + 1
        self._furthest = max(rows, self._furthest)
        if self._setbacks > _RESTARTS:
            raise RunError(
                f"Workers keep being lost, and the run gets no further. {error} Look at their "
                "logs. If they run out of memory, give them more or add workers; if they are "
                "short-lived, let them last for longer than a row."
            ) from error

    def _keep_state(self) -> None:
        if isinstance(self.state.origin, Held):
            self.state = self.state._replace(origin=self.runner.kept(self.state.origin))

    def _advance(self, watch: Watcher, stop: Interruption) -> WorkersLost | None:
        """One segment, and what cut it short. A lost worker never costs more than this."""
        if self._is_checkpoint_due:
            self.checkpoint()
        last = len(self.journal.expected) - 1
        self._before_last = None
        if self._may_be_redone and self.state.rows == last:
            self._keep_state()
            self._before_last = self.state
        journal = self.journal
        start, origin, centre = self.state
        cadences = filter(None, (self.output.checkpoint_every, self.output.particles_every))
        due = min((start // cadence + 1) * cadence for cadence in cadences)
        if start < 0:
            due = min(due, journal.end_of_run(start))
        interval = self._cadence.seconds()
        began = time.monotonic()
        deadline = began + interval - self._unsaved_seconds
        end = min(due, last) if self._may_be_redone and start < last else due

        def report(results: list[Result]) -> None:
            nonlocal centre
            if not results:
                return
            centre = results[-1].centre
            for result in results:
                if isinstance(result, RowResult):
                    self._warn_of(result)
            journal.note_processors(self.runner.processors)
            journal.append(results)
            watch(journal.rows, results)

        def is_over() -> bool:
            return stop.is_asked() or (journal.rows > start and time.monotonic() > deadline)

        journal.rewind(start)
        rows = journal.between(start, end)
        fitting = np.searchsorted(np.cumsum([row.to_fetch for row in rows]), _FETCHED_READINGS)
        rows = [row.loaded() for row in rows[: max(int(fitting), 1)]]
        held = self.runner.advance(origin, rows, centre, report, is_over, stop)
        self.state = Progress(journal.rows, held, centre)
        self._unsaved_seconds += time.monotonic() - began
        is_late = self._unsaved_seconds > interval
        self._is_checkpoint_due = journal.rows == due or is_late or held.trouble is not None
        if self._is_checkpoint_due and self._before_last is None:
            self.checkpoint()
        if held.trouble and journal.saved.rows == journal.rows:
            self.state = journal.saved  # So that no worker has to stay for its particles.
        return held.trouble

    def _warn_of(self, result: RowResult) -> None:
        for failure in result.failures:
            log.warning("%s", failure)
        if result.troubles and not self._has_told_trouble:
            self._has_told_trouble = True
            log.warning("%s", " ".join(result.troubles))

    def checkpoint(self) -> None:
        state = self.state
        every = self.output.particles_every
        if state.rows > self.journal.saved.rows:
            began = time.monotonic()
            is_kept = bool(every) and state.rows > 0 and state.rows % every == 0
            self.journal.checkpoint(self.runner, state, keep=is_kept)
            self._cadence.note_checkpoint(time.monotonic() - began)
            is_saved = self.journal.saved.rows == state.rows < len(self.journal.expected)
            if is_saved and not self.runner.is_remote:
                self.state = self.journal.saved  # Or they would be held all through a segment.
        self._unsaved_seconds = 0.0
        self._is_checkpoint_due = False

    def in_memory(self) -> Held:
        """The particles, drawn from the prior or read from the checkpoint if they have to be."""
        _, origin, centre = self.state
        if not isinstance(origin, Held) or not self.runner.holds(origin):
            origin = self.runner.kept(self.runner.advance(origin, [], centre, lambda _: None))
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
        time = str(times[row % len(times)]).removesuffix(".000000000")
        total = f" of {len(times)}" if row >= 0 else ""
        return f"at time {time} ({self.journal.name_of(row)}{total})"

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
