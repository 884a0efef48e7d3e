"""Programs started as a user would start them, and a tiny run to give them."""

import ipaddress
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import psutil
import pytest
import xarray as xr

import dask_hhpf as hh

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
COMMAND = sys.executable, "-m", "dask_hhpf"
PATIENCE = 180  # Seconds before a test calls it a hang.
ROWS = 12
_PARTICLES = "slow_state", "fast_state", "log_weight"
_CONFIG = """
[model]
name = "lorenz63"
[sensor]
variance = 1.0
[filter]
method = "direct"
particles = 100
"""


def unavailable(reason):
    """CI must have everything, so there a skip would hide a test that never runs."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def program(*names):
    """The first of these programs that is installed. Daemons live outside a user's PATH."""
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    found = (shutil.which(name, path=path) for name in names)
    return next(filter(None, found), None) or unavailable(f"{names[0]} is not installed")


def package(name):
    try:
        return metadata.distribution(name)
    except metadata.PackageNotFoundError:
        unavailable(f"the Python package {name} is not installed")


def listening(*pids):
    """The hosts and ports on which these processes and their descendants listen."""
    found = set()
    for pid in pids:
        for process in (psutil.Process(pid), *psutil.Process(pid).children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                sockets = process.net_connections("inet")
                found |= {tuple(s.laddr) for s in sockets if s.status == psutil.CONN_LISTEN}
    return found


def assert_loopback(addresses, at_least):
    assert len(addresses) >= at_least
    assert all(ipaddress.ip_address(host).is_loopback for host, _ in addresses), addresses


class Programs:
    """Runs programs in `folder`, keeps their output there, and ends them and their children."""

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def start(self, *words, **variables):
        environment = os.environ | {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "DASK_TEMPORARY_DIRECTORY": str(self.folder),
        }
        log = self.folder / f"{len(self.started)}-{Path(words[0]).name}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                list(map(str, words)),
                cwd=self.folder,
                env=environment | {name: str(value) for name, value in variables.items()},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        process.output = log.read_text
        self.started.append(process)
        return process

    def run(self, *words, code=0, **variables):
        return self.finish(self.start(*words, **variables), code)

    def finish(self, process, code=0):
        assert self.until(lambda: process.poll() is not None)
        assert process.returncode == code, self.logs()
        return process.output()

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (value := condition()):
            assert time.monotonic() < deadline, f"Gave up waiting.\n{self.logs()}"
            time.sleep(0.1)
        return value

    def logs(self):
        return "\n".join(f"--- {process.args}\n{process.output()}" for process in self.started)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in reversed(self.started):
            if process.poll() is None:
                for child in psutil.Process(process.pid).children(recursive=True):
                    with suppress(psutil.NoSuchProcess):
                        child.kill()
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()


class TinyRun:
    """A configuration and observations in `folder`, and the result that every cluster must give."""

    def __init__(self, folder):
        self.config, self.observations = folder / "config.toml", folder / "observations.csv"
        self.config.write_text(_CONFIG)
        loaded = hh.load_config(self.config)
        self.parts = {name: getattr(loaded, name) for name in ("model", "sensor", "filter", "seed")}
        twin = hh.simulate(loaded.model, loaded.sensor, duration=ROWS * 0.05, interval=0.05)
        self.table = twin["observation"].to_pandas()
        self.table.to_csv(self.observations)
        # Made first, so that the kernels are compiled once and not by every worker.
        self.unbroken = self.assimilate(scheduler="sync", chunk_size=None)

    def words(self, out, *flags):
        """The command's arguments. Two chunks make the workers exchange particles."""
        return (
            "run",
            self.config,
            "--obs",
            self.observations,
            "--out",
            out,
            "--chunk-size=50",
            *flags,
        )

    def assimilate(self, **changes):
        usual = {"observations": self.observations, "chunk_size": 50}
        return hh.assimilate(**self.parts | usual | changes)

    def assert_result(self, store):
        found = store if isinstance(store, xr.Dataset) else xr.open_zarr(store, chunks=None)
        assert found.attrs["status"] == "finished"
        xr.testing.assert_equal(found, self.unbroken.drop_vars(_PARTICLES))
