"""Pairs of workers that cannot reach each other, and whom to do without."""

import time
from collections import Counter
from collections.abc import Collection

from dask_hhpf.engine.dask.network import out_of_reach
from dask_hhpf.engine.dask.worker_monitor import WorkerMonitor
from dask_hhpf.engine.mailbox import WorkersLost

_RETRY_SECONDS = 60.0


class Cuts:
    def __init__(self, monitor: WorkerMonitor) -> None:
        self._monitor = monitor
        self._tried: dict[tuple[str, str], float] = {}  # When each pair was last found apart.

    def look_between(self, some: Collection[str], others: Collection[str]) -> WorkersLost | None:
        """Note any cut between the two groups, and say what follows. Raises if a worker is gone."""
        pairs = self._apart(some, others) | self._apart(others, some)
        if not pairs:
            return None
        self._tried |= dict.fromkeys(pairs, time.monotonic())
        first, second = min(pairs)
        left_out = " and ".join(sorted(self.left_out() & {first, second}))
        so = f", so the run does without {left_out}" if left_out else ""  # One may be retiring.
        return WorkersLost(f"The workers {first} and {second} cannot reach each other{so}.")

    def _apart(self, sources: Collection[str], targets: Collection[str]) -> set[tuple[str, str]]:
        monitor = self._monitor

        def require_all() -> None:
            monitor.require({*sources, *targets}, to_start=False)

        answers = monitor.dispatcher.run_on(sources, require_all, out_of_reach, sorted(targets))
        monitor.refresh(force=True)
        require_all()
        return {
            (min(source, target), max(source, target))
            for source, failed in answers.items()
            for target in failed
        }

    def try_again(self) -> None:
        """Forget the cuts that have healed, or whose workers have left."""
        for pair, tried in list(self._tried.items()):
            if not self._monitor.workers.keys() >= set(pair):
                del self._tried[pair]
            elif time.monotonic() - tried > _RETRY_SECONDS:
                del self._tried[pair]
                self.look_between(pair[:1], pair[1:])

    def left_out(self) -> set[str]:
        """As few as a greedy choice finds: first the worker that is cut off from most."""
        present = self._monitor.workers.keys()
        pairs = [pair for pair in self._tried if present >= set(pair)]
        chosen = set()
        while pairs:
            counts = Counter(worker for pair in pairs for worker in pair)
            worst = max(counts, key=lambda worker: (counts[worker], worker))
            chosen.add(worst)
            pairs = [pair for pair in pairs if worst not in pair]
        return chosen
