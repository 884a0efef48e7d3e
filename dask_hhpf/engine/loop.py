"""The one filter loop: advance, record, checkpoint, and start again from the checkpoint."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from dask_hhpf.engine.ensemble import Ensemble
from dask_hhpf.engine.graph import Graph, WorkersLost
from dask_hhpf.engine.journal import Journal
from dask_hhpf.engine.signals import stop_on_signal
from dask_hhpf.ensemble.estimate import Summary
from dask_hhpf.ensemble.problem import Row
from dask_hhpf.errors import Diverged, InputError, Interrupted, RunError
from dask_hhpf.models.functions import describe_failure
from dask_hhpf.sections import Output

log = logging.getLogger("dask_hhpf")

_BATCH_SECONDS = 0.3  # How long a lone chunk works between reports.
_CHECKPOINT_SECONDS = 600.0
_RESTARTS = 3

Watcher = Callable[[int, list[Summary]], None]  # The rows done, and the newest of them.


class Loop(NamedTuple):
    graph: Graph
    journal: Journal
    rows: list[Row]
    output: Output
    chunk_size: Callable[[], int]  # Asked again at each checkpoint, as workers come and go.
    watch: Watcher

    def run(self) -> None:
        """Filter the rows after the journal's checkpoint. Finished rows are always kept."""
        status = "failed"
        try:
            with stop_on_signal("at the end of this row") as stop:
                self.graph.stop_requested = stop.is_set
                self._until_done(stop)
            status = "finished"
        except (Interrupted, KeyboardInterrupt):
            status = "interrupted"
            raise
        except (InputError, RunError):
            raise
        except Exception as error:
            raise RunError(f"The run failed {self._where()}: {describe_failure(error)}") from error
        finally:
            self.graph.close()
            with suppress(*(() if status == "finished" else (RunError,))):
                self.journal.finish(status)

    def _where(self) -> str:
        row = min(self.journal.rows, len(self.rows) - 1)
        when = str(self.journal.given["time"][row]).removesuffix(".000000000")
        return f"at time {when} (row {row + 1} of {len(self.rows)})"

    def _until_done(self, stop: threading.Event) -> None:
        journal, restarts = self.journal, 0
        while journal.saved < len(self.rows):
            if stop.is_set():
                raise Interrupted(f"Stopped after row {journal.saved} of {len(self.rows)}.")
            try:
                self._to_next_checkpoint(stop)
                restarts = 0
            except WorkersLost:
                if (restarts := restarts + 1) > _RESTARTS:
                    raise
                log.warning("Workers were lost. Going back to row %d.", journal.saved + 1)
                journal.rewind()
            # Or a worker lost now would have the scheduler replay the interval that has just ended.
            self.graph.close()

    def _to_next_checkpoint(self, stop: threading.Event) -> None:
        """A new graph begins at each checkpoint, so a lost worker never replays more than this."""
        journal, began, batch = self.journal, time.monotonic(), 1
        ensemble = Ensemble(self.graph, self.chunk_size(), journal.origin)
        if journal.centre is not None:
            ensemble.centre = journal.centre
        cadences = filter(None, (self.output.checkpoint_every, self.output.particles_every))
        end = min(len(self.rows), *((journal.saved // n + 1) * n for n in cadences))
        while journal.rows < end:
            started = time.monotonic()
            summaries = ensemble.advance(self.rows[journal.rows : min(journal.rows + batch, end)])
            now = time.monotonic()
            if len(ensemble.bounds) == 1:
                batch = 1 + min(int(batch * _BATCH_SECONDS / (now - started + 1e-6)), 16 * batch)
            last = None if "mean" in summaries[-1] else summaries.pop()
            journal.append(summaries)
            self.watch(journal.rows, summaries)
            if last is not None:
                raise Diverged(self._all_lost(last, ensemble.size))
            if stop.is_set() or (journal.keeps_particles and now - began > _CHECKPOINT_SECONDS):
                break
        every = self.output.particles_every
        journal.checkpoint(ensemble, keep=bool(every) and journal.rows % every == 0)

    def _all_lost(self, summary: Summary, particles: int) -> str:
        if 2 * summary.get("dead", particles) < particles:
            return (
                f"Every particle has likelihood zero {self._where()}. Check that observation, or "
                "give the sensor a wider error."
            )
        observer = self.graph.context.observer
        sensor = ""
        if observer.function or callable(observer.error):
            sensor = " Or else sensor.function or sensor.error gave NaN there."
        return (
            f"The particles became NaN or infinite {self._where()}. Most often a time step is too "
            "long: lower dynamics.macro_step or dynamics.micro_step, and run `dask-hhpf check`."
            + sensor
        )
