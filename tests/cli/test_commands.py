import json
import logging
import shlex
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import xarray as xr

from dask_hhpf.cli import main

CONFIG = """
[model]
name = "lorenz63"
[sensor]
variance = 2.0
[filter]
method = "enkf"
particles = 30
[twin]
duration = 4.0
interval = 0.1
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process; gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CONFIG)
    log = logging.getLogger("dask_hhpf")
    for name in ("handlers", "propagate"):
        monkeypatch.setattr(log, name, getattr(log, name))
    handler = signal.getsignal(signal.SIGTERM)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["dask-hhpf", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    yield run
    log.setLevel(logging.NOTSET)
    signal.signal(signal.SIGTERM, handler)


def test_from_twin_to_report(command):
    assert command("check case.toml")[0] == 0
    assert command("simulate case.toml --out twin.zarr")[0] == 0
    assert command("tune case.toml --obs twin.zarr --out tuned.toml")[0] == 0
    tuned = tomllib.loads(Path("tuned.toml").read_text())["filter"]
    assert set(tuned) == {"method", "particles", "inflation", "noise_inflation"}

    code, out, errors = command("run tuned.toml --obs twin.zarr --out run.zarr")
    assert (code, out) == (0, "Wrote 40 rows to run.zarr\n")
    assert "Scheduler: threads" in errors
    run = xr.open_zarr("run.zarr")
    assert run["mean"].dims == run["std"].dims == ("time", "slow")
    assert run["slow"].values.tolist() == ["x", "y", "z"]
    assert json.loads(run.attrs["configuration"])["dynamics"]["macro_step"] == 0.01

    scores = json.loads(command("score run.zarr --truth twin.zarr --skip 5 --json")[1])
    error = (run["mean"] - xr.open_zarr("twin.zarr")["truth"])[5:]
    assert scores["rmse"] == pytest.approx(((error**2).mean("slow") ** 0.5).mean().compute())
    assert scores["rmse"] < scores["observation_rmse"]
    assert command("forecast run.zarr --lead 0.05 --out ahead.zarr")[0] == 0
    assert xr.open_zarr("ahead.zarr")["time"][-1] == pytest.approx(4.05)
    for _ in range(2):
        assert command("report run.zarr --out page.html")[0] == 0
    assert "<img" in Path("page.html").read_text()

    for line, message in {
        "run case.toml --obs twin.zarr --out run.zarr": "--overwrite",
        "simulate case.toml --out twin.zarr": "--overwrite",
        "tune case.toml --obs twin.zarr --out case.toml": "exists",
        "report run.zarr --out case.toml": "exists",
        "score twin.zarr": "holds a twin",
        "forecast run.zarr --lead -1 --out back.zarr": "lead = -1.0 is not valid",
        "run case.toml --obs twin.zarr --out new.zarr --scheduler thread": "'threads'",
        "run case.toml --obs twin.zarr --out new.zarr --chunk-size 0": "at least 1",
        "run case.toml --obs absent.csv --out new.zarr": "absent.csv",
        "run absent.toml --obs twin.zarr --out new.zarr": "Cannot read",
        "paper --out .": "holds other files",
    }.items():
        code, out, errors = command(line)
        assert (code, out) == (2, ""), line
        assert message in errors
    assert Path("case.toml").read_text() == CONFIG
    assert not Path("new.zarr").exists()


def test_a_failed_run_exits_with_one_and_a_failed_check_with_two(command):
    Path("obs.csv").write_text("time,x\n20,1\n")
    code, _, errors = command("run case.toml --obs obs.csv --out r --set dynamics.macro_step=1")
    assert code == 1
    assert "at time 20.0" in errors
    assert command("check case.toml --set dynamics.macro_step=1")[0] == 2


def test_help_imports_neither_dask_nor_numba():
    line = [sys.executable, "-X", "importtime", "-m", "dask_hhpf", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {entry.split("|")[-1].strip() for entry in done.stderr.splitlines()}
    assert "forecast" in done.stdout
    assert "typer" in imported
    assert not imported & {"dask", "distributed", "numba", "numpy"}


def test_a_file_that_the_model_leaves_open_is_written_at_the_exit(tmp_path):
    (tmp_path / "model.py").write_text(
        "import dask_hhpf as hh\n"
        "log = open('own.log', 'w')\n"
        "def build():\n"
        "    log.write('built')\n"
        "    return hh.models.lorenz63()\n"
    )
    (tmp_path / "case.toml").write_text(CONFIG.replace('"lorenz63"', '"model.py:build"'))
    words = "-m", "dask_hhpf", "simulate", "case.toml", "--out", "twin.zarr"
    subprocess.run([sys.executable, *words], cwd=tmp_path, check=True)
    assert (tmp_path / "own.log").read_text() == "built"
