"""Small runs to break, and the unbroken ones that they must end up equal to."""

import json
import os
from functools import cached_property, partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr

import dask_hhpf as hh
from tests.support import sleepy
from tests.support.processes import wait_until
from tests.support.stores import open_plainly

PAPER = '[model]\nname = "lorenz96-two-scale"\n[sensor]\nvariance = 1.0\n'
LORENZ63 = '[model]\nname = "lorenz63"\n[sensor]\nvariance = 1.0\n'
_PARTICLES = "slow_state", "fast_state", "log_weight"


def sleepy_configuration(**arguments):
    lines = "".join(f"{name} = {value}\n" for name, value in arguments.items())
    file = Path(sleepy.__file__).as_posix()
    return f'[model]\nname = "{file}:model"\n{lines}[sensor]\nvariance = 1.0\n'


class Case:
    """A configuration and a table of observations in `folder`."""

    def __init__(self, folder, text, rows, *overrides, macro_steps=1):
        self.config, self.observations, self.rows = folder / "case.toml", folder / "obs.csv", rows
        self.config.write_text(text)
        self.overrides = "filter.particles=13", "output.checkpoint_every=8", *overrides
        loaded = hh.load_config(self.config)
        interval = macro_steps * loaded.model.macro_step
        twin = hh.simulate(loaded.model, loaded.sensor, duration=rows * interval, interval=interval)
        self.table = twin["observation"].to_pandas()
        self.table.to_csv(self.observations)

    def words(self, out, *flags):
        """The arguments of the command."""
        overrides = (f"--set={override}" for override in self.overrides)
        return ["run", self.config, "--obs", self.observations, "--out", out, *overrides, *flags]

    def arguments(self, *overrides):
        """The arguments of `assimilate`."""
        loaded = hh.load_config(self.config, [*self.overrides, *overrides])
        chosen = {name: getattr(loaded, name) for name in ("model", "sensor", "dynamics", "filter")}
        usual = {"observations": self.observations, "seed": loaded.seed, "scheduler": "sync"}
        return chosen | loaded.output | usual

    def run(self, *overrides, **changes):
        return hh.assimilate(**self.arguments(*overrides) | changes)

    @cached_property
    def unbroken(self):
        """In memory, in one chunk and with no checkpoint on the way."""
        return self.run(checkpoint_every=10**6)

    def assert_rows_so_far(self, store):
        """Plain xarray finds the unbroken run's first rows and a whole checkpoint."""
        found = open_plainly(store, chunks=None)
        expected = self.unbroken.drop_vars(_PARTICLES).isel(time=slice(found.sizes["time"]))
        xr.testing.assert_equal(found, expected)
        if saved := checkpoint_rows(store):
            particles = open_plainly(store, group=f"particles/{saved:08d}", chunks=None)
            assert saved <= found.sizes["time"]
            assert all(np.isfinite(values).all() for values in particles.data_vars.values())
        return found

    def assert_as_unbroken(self, store):
        """Every row and every final particle, bit for bit, and nothing left lying about."""
        found, group = self.assert_rows_so_far(store), f"{self.rows:08d}"
        assert (found.sizes["time"], found.attrs["status"]) == (self.rows, "finished")
        particles = open_plainly(store, group=f"particles/{group}", chunks=None)
        for name in _PARTICLES:
            if self.unbroken[name].size:
                assert particles[name].values.tobytes() == self.unbroken[name].values.tobytes()
        assert {path.name for path in (store / "particles").iterdir()} == {group, "zarr.json"}
        assert not list(store.rglob(".dask-hhpf.*"))


class SleepyCase(Case):
    """Of `sleepy.model`, which does not sleep for the twin and the unbroken run."""

    def __init__(self, folder, rows, *overrides, particles=12, **arguments):
        overrides = f"filter.particles={particles}", "output.checkpoint_every=200", *overrides
        with mock.patch.dict(os.environ, {sleepy.SLOWNESS: "0"}):
            text = sleepy_configuration(**arguments)
            self.config = folder / "case.toml"
            self.config.write_text(text)
            self.observations = folder / "obs.csv"
            self.rows = rows
            self.overrides = overrides
            times = np.arange(1.0, rows + 1)
            self.table = pd.DataFrame({"x1": np.sin(times)}, pd.Index(times, name="time"))
            self.table.to_csv(self.observations)
            self.steps = rows * particles
            self.ledger = folder / "steps"
            assert self.unbroken.sizes["time"] == rows

    def noting(self, slowness=1):
        """A preparation for a worker."""
        return partial(sleepy.set_environment, self.ledger, slowness)

    def wait_for_row(self, row):
        """Counted from 1."""
        wait_until(lambda: any(step.t >= row - 1 for step in sleepy.steps_in(self.ledger)))

    def repeated_steps(self):
        return len(sleepy.steps_in(self.ledger)) - self.steps


def checkpoint_rows(store):
    """The rows behind the committed checkpoint, found as docs/store.md describes; 0 for none."""
    try:
        root = json.loads((store / "zarr.json").read_text())
        current = root["consolidated_metadata"]["metadata"]["particles"]["attributes"]["current"]
    except (FileNotFoundError, KeyError):
        return 0
    return current["rows"] if current else 0
