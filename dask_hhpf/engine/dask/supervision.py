"""Decide when a running segment is to end, and save its whole rows if something goes wrong."""

import logging
import time
from collections import Counter
from collections.abc import Callable

from distributed import Future

from dask_hhpf.engine.dask import commands
from dask_hhpf.engine.dask.following import RunningSegment
from dask_hhpf.engine.dask.network import Unreachable
from dask_hhpf.engine.dask.placement import Placement
from dask_hhpf.engine.dask.worker_monitor import WorkerMonitor
from dask_hhpf.engine.mailbox import WorkerLeaving, WorkersLost
from dask_hhpf.engine.signals import Interruption

_START_SECONDS = 15.0  # How long ranks may take to begin before we look for the cause.
_GRACE_SECONDS = 1.0  # For the row in hand, when a worker is leaving.
_MOST_GRACE_SECONDS = 240.0
_MOST_ASKED = 8  # Of the workers that are late.
_SALVAGE_SECONDS = 20.0  # For ranks to come to a whole row, after a fault.


class Supervisor:
    """`futures` are the segment's tasks, which fetch their particles from the `holders`."""

    def __init__(
        self,
        segment: RunningSegment,
        futures: list[Future],
        holders: list[str],
        monitor: WorkerMonitor,
        placement: Placement,
    ) -> None:
        self._segment = segment
        self._futures = futures
        self._holders = holders
        self._monitor = monitor
        self._placement = placement
        self._next_inquiry = time.monotonic() + _START_SECONDS
        self._has_warned = False

    def follow(
        self, should_end: Callable[[], bool], interruption: Interruption, patience: float
    ) -> WorkersLost | None:
        """Until the ranks stand at the last row reported. Returns any trouble that they met.

        The row in hand gets `patience` times the usual time to end, when a worker is leaving.
        """
        grace = min(patience * _GRACE_SECONDS, _MOST_GRACE_SECONDS)
        try:
            leaving = self._until_the_end(should_end, interruption, grace)
            if not self._segment.halt(self._require_health):
                self._await_failure()
        except WorkersLost as error:
            trouble = self._true_cause(error)
            if self._salvage():
                return trouble
            raise trouble from error.__cause__
        if leaving:
            return WorkerLeaving(f"The worker {leaving} is leaving, and hands its particles over.")
        return None

    def _until_the_end(
        self, should_end: Callable[[], bool], interruption: Interruption, grace: float
    ) -> str | None:
        """Returns a worker that is leaving, if one is."""
        segment = self._segment
        leaving: list[str] = []
        deadline = float("inf")
        should_stop = False
        while not segment.has_ended:
            should_stop = should_stop or bool(leaving) or should_end()
            should_stop = should_stop or (segment.has_begun and self._placement.would_gain())
            segment.pass_on_news(should_stop, self._require_workers)
            self._require_health()
            if not segment.has_begun:
                self._look_into_delay(interruption)
                continue
            if leaving := self._monitor.leaving(segment.workers):
                deadline = min(deadline, time.monotonic() + grace)
                run_on = self._monitor.dispatcher.run_on
                run_on(leaving, self._require_workers, commands.ranks_started, segment.token)
            if time.monotonic() > deadline or interruption.is_overdue():
                return leaving[0] if leaving else None
        if segment.has_failed:
            self._await_failure()
        return leaving[0] if leaving else None

    def _require_workers(self) -> None:
        segment = self._segment
        if segment.has_begun:
            segment.require_workers()
        else:
            self._monitor.require(segment.workers, to_start=True)
            self._monitor.require(self._holders, to_start=False)

    def _require_health(self) -> None:
        try:
            self._monitor.dispatcher.raise_failure(self._futures)
        except WorkersLost:
            raise
        except Exception:  # The rows before a user's error stand.
            self._segment.pass_on_news(True, self._require_workers, wait=0.0)
            raise
        self._require_workers()

    def _await_failure(self) -> None:
        """A rank has ended early, and the scheduler is about to say why."""
        deadline = time.monotonic() + _SALVAGE_SECONDS
        while time.monotonic() < deadline:
            self._require_health()
            if self._monitor.leaving(self._segment.workers):  # Its tasks are heard of no more.
                break
            time.sleep(0.02)
        raise WorkersLost("A worker has given up its part of the run.")

    def _look_into_delay(self, interruption: Interruption) -> None:
        segment = self._segment
        if interruption.is_overdue():
            raise WorkersLost("Stopped before the workers had begun.")
        if time.monotonic() < self._next_inquiry:
            return
        started = segment.ask_all(commands.ranks_started)
        late = [name for name, ranks in Counter(segment.workers).items() if started[name] < ranks]
        # Dask tries for ever to fetch what a task needs.
        sources = {segment.workers[0], *self._holders}
        if late and (cut := self._placement.cuts.look_between(late[:_MOST_ASKED], sources)):
            raise cut
        if late and not self._has_warned:
            self._has_warned = True
            logging.getLogger("dask_hhpf").warning(
                "Waiting for a free thread on the worker %s, which is busy or still starting.",
                late[0],
            )
        self._next_inquiry = time.monotonic() + _START_SECONDS

    def _true_cause(self, error: WorkersLost) -> WorkersLost:
        """A broken connection may be a worker that has died, a cut, or only a blink."""
        if not isinstance(error, Unreachable):
            return error
        first, second = error.args
        try:
            return self._placement.cuts.look_between([first], [second]) or error
        except WorkersLost as cause:
            return cause

    def _salvage(self) -> bool:
        segment = self._segment
        deadline = time.monotonic() + _SALVAGE_SECONDS

        def meanwhile() -> None:
            segment.require_workers()
            if time.monotonic() > deadline:
                raise WorkersLost

        try:
            self._monitor.refresh(force=True)
            segment.require_workers()
            return segment.has_begun and segment.halt(meanwhile)
        except WorkersLost:
            return False
