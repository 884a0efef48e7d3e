"""What a run leaves for whatever carries it on: a forecast, `target`, or `prior = run`."""

import json
import logging
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from dask_hhpf import store
from dask_hhpf.errors import InputError
from dask_hhpf.observations.clock import Time
from dask_hhpf.sections import Tables
from dask_hhpf.system.clock import as_time

Particles = store.Checkpoint | xr.Dataset


class RunRecord(NamedTuple):
    """What a run's attributes say of it, and the `times` of the rows behind its particles."""

    times: np.ndarray
    settings: Tables
    #: The columns of `extra_state`, as each block's size. Releases before 0.3 did not record them.
    blocks: dict[str, int] | None
    #: How many rows the runs had that this one carried on.
    earlier_rows: int
    #: Where the first of those began, or None if this one did.
    epoch: Time | None
    #: Of the variables or fields that were read as angles.
    periods: dict[str, float]
    #: What the particles remember for means over time, as JSON.
    histories: str = "[]"

    @classmethod
    def of(cls, attrs: Mapping[Hashable, str], times: np.ndarray) -> "RunRecord":
        continues = json.loads(attrs.get("continues", "{}"))
        return cls(
            times=times,
            settings=json.loads(attrs["configuration"]),
            blocks=json.loads(attrs.get("state_blocks", "null")),
            earlier_rows=continues.get("rows", 0),
            epoch=as_time(continues["epoch"]) if continues else None,
            periods=json.loads(attrs.get("periods", "{}")),
            histories=attrs.get("histories", "[]"),
        )

    @property
    def start(self) -> Time:
        return as_time(self.settings["model"].get("start", 0.0))

    @property
    def end(self) -> Time:
        return as_time(self.times[-1]) if len(self.times) else self.start


def final_particles(run: xr.Dataset) -> tuple[Particles, RunRecord]:
    """The last particles that a run's Dataset holds, or else its store."""
    times = run["time"].values
    if "log_weight" in run and len(times) == run.attrs.get("planned_rows"):
        return run, RunRecord.of(run.attrs, times)
    checkpoint = None
    if "source" in run.encoding:
        checkpoint = store.latest_checkpoint(run.encoding["source"])
    if checkpoint is None or not 0 < checkpoint.rows <= len(times):
        raise InputError("The run holds no particles for its rows. Give a whole, finished run.")
    if checkpoint.rows < len(times):
        logging.getLogger("dask_hhpf").warning(
            "The run is unfinished; what carries it on starts at its checkpoint, row %d.",
            checkpoint.rows,
        )
    return checkpoint, RunRecord.of(run.attrs, times[: checkpoint.rows])


def particles_at(run: xr.Dataset, start: object) -> tuple[Particles, RunRecord]:
    """Those that the run has kept from the row at that time."""
    times = run["time"].values
    kept: Mapping[int, Particles] = {}
    if "log_weight" in run:
        kept = {len(times): run}
    elif "source" in run.encoding:
        kept = store.kept_checkpoints(run.encoding["source"])
    rows = sorted(count for count in kept if 0 < count <= len(times))
    try:
        wanted = np.array(start, times.dtype)
    except (TypeError, ValueError):
        raise InputError(f"start = {start!r} is no time like those of the run.") from None
    gaps = np.diff(np.unique(times))
    slack = gaps.min() * 1e-3 if len(gaps) else wanted - wanted
    for count in reversed(rows):
        if abs(times[count - 1] - wanted) <= slack:
            return kept[count], RunRecord.of(run.attrs, times[:count])
    nearest = sorted(rows, key=lambda count: abs(times[count - 1] - wanted))[:3]
    listed = ", ".join(
        str(times[count - 1]).removesuffix(".000000000") for count in sorted(nearest)
    )
    raise InputError(
        f"The run has kept no particles at time {start}. The nearest are at: {listed or 'none'}. "
        "To keep more, give the run a store and output.particles_every."
    )


def log_weights_of(particles: Particles) -> np.ndarray:
    if isinstance(particles, store.Checkpoint):
        return particles.log_weights()
    return particles["log_weight"].values


def arrays_of(particles: Particles) -> store.ParticleArrays:
    """All the particles, in this process's memory."""
    if isinstance(particles, store.Checkpoint):
        return particles.read(0, particles.particles)
    log_weight = particles["log_weight"].values
    extra = np.empty((len(log_weight), 0))
    if "extra_state" in particles:
        extra = particles["extra_state"].values
    return store.ParticleArrays(
        particles["slow_state"].values, particles["fast_state"].values, log_weight, extra
    )
