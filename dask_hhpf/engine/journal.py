"""Where a run's rows and checkpoints go: to a store, or to the client's memory."""

import time
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf.engine.ensemble import Ensemble
from dask_hhpf.ensemble.estimate import Summary
from dask_hhpf.ensemble.problem import Shard
from dask_hhpf.store import RunStore

_FLUSH_SECONDS = 3.0


class Journal:
    """Keeps everything in memory.

    `template` has the result's variables with no rows, and `given` the columns that are known
    beforehand, `time` among them. `origin` holds the particles after `saved` rows.
    """

    keeps_particles = True

    def __init__(self, template: xr.Dataset, given: dict[str, np.ndarray], origin: Any = None):
        self.template, self.given, self.origin = template, given, origin
        self.saved = self.first = 0
        self.centre: np.ndarray | None = None
        self.pending: list[Summary] = []  # The rows from `first` on.

    @property
    def rows(self) -> int:
        return self.first + len(self.pending)

    def append(self, summaries: list[Summary]) -> None:
        self.pending += summaries

    def checkpoint(self, ensemble: Ensemble, keep: bool) -> None:
        _, *arrays = zip(*ensemble.save(None), strict=True)
        self._commit(Shard(0, *map(np.concatenate, arrays)), ensemble)

    def _commit(self, origin: Any, ensemble: Ensemble) -> None:
        self.origin, self.saved, self.centre = origin, self.rows, ensemble.centre

    def rewind(self) -> None:
        """Forget the rows after the checkpoint, which are about to be computed again."""
        del self.pending[max(self.saved - self.first, 0) :]
        self.first = min(self.first, self.saved)

    def finish(self, status: str) -> None:
        self.template.attrs["status"] = status

    def columns(self) -> dict[str, np.ndarray]:
        columns = {name: column[self.first : self.rows] for name, column in self.given.items()}
        for name, variable in self.template.data_vars.items():
            if name not in columns:
                values = np.array([summary[str(name)] for summary in self.pending], variable.dtype)
                columns[str(name)] = values.reshape(len(self.pending), *variable.shape[1:])
        return columns

    def dataset(self) -> xr.Dataset:
        template = self.template
        variables = {name: (template[name].dims, values) for name, values in self.columns().items()}
        return xr.Dataset(variables, template.drop_dims("time").coords, template.attrs)


class PassingJournal(Journal):
    """Keeps the rows alone. Its particles stay on the workers, and are dropped at the end."""

    keeps_particles = False

    def checkpoint(self, ensemble: Ensemble, keep: bool) -> None:
        self.saved = self.rows


class StoreJournal(Journal):
    """Commits rows every few seconds; workers write the particles."""

    def __init__(self, template: xr.Dataset, given: dict[str, np.ndarray], store: RunStore):
        super().__init__(template, given, store.checkpoint)
        self.store, self._flushed = store, time.monotonic()
        if self.origin is not None:
            self.saved = self.first = self.origin.rows
            self.centre = store.read()["mean"][self.saved - 1].values

    def append(self, summaries: list[Summary]) -> None:
        super().append(summaries)
        if time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self._flush("running")

    def checkpoint(self, ensemble: Ensemble, keep: bool) -> None:
        stepper = ensemble.problem.stepper
        checkpoint = self.store.begin_checkpoint(
            self.rows,
            self.given["time"][self.rows - 1],
            particles=ensemble.size,
            chunk_size=ensemble.chunk_size,
            replicas=stepper.fast_shape[0],
            fast_size=stepper.fast_shape[1],
            dtype=stepper.dtype,
        )
        ensemble.save(checkpoint)
        self._flush("running", checkpoint=checkpoint, keep=keep)
        self._commit(self.store.checkpoint, ensemble)

    def finish(self, status: str) -> None:
        self._flush(status)

    def _flush(self, status: str, **checkpoint: Any) -> None:
        attrs = {"status": status, "planned_rows": len(self.given["time"])}
        self.store.write(self.first, self.columns(), attrs=attrs, **checkpoint)
        self.first, self.pending, self._flushed = self.rows, [], time.monotonic()

    def dataset(self) -> xr.Dataset:
        return self.store.read()
