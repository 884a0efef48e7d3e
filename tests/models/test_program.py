"""External programs: a shell script that misbehaves on request, and the C example."""

import shutil
import signal
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

import dask_hhpf as hh
from tests.support.examples import EXAMPLES
from tests.support.processes import wait_until

SCRIPT = """#!/bin/sh
# Its arguments are the member, the time, and a folder in which to leave word of a hang.
case "$1 at $2" in
    "5 at 1.0") echo "first line"; echo "negative depth" >&2; kill -SEGV $$ ;;
    "6 at 1.0") sleep 600 & echo $! > "$3/part"; mv "$3/part" "$3/child"; wait ;;
    "7 at 1.0") head -c 40 input.nc > output.nc; exit ;;
esac
cp input.nc output.nc
"""
TABLE = pd.DataFrame({"time": [1.0, 2.0, 3.0], "x1": 0.5})


@pytest.fixture
def words(tmp_path, monkeypatch):
    (script := tmp_path / "a model; $x").write_text(SCRIPT)
    script.chmod(0o755)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return [str(script), "{member}", "{time}", str(tmp_path)]


def is_cleared(folder):
    try:
        is_gone = psutil.Process(int((folder / "child").read_text())).status() == "zombie"
    except psutil.NoSuchProcess:
        is_gone = True
    return is_gone and not list(folder.glob("scratch/dask-hhpf-member*"))


@pytest.mark.system
def test_a_crash_a_hang_and_a_bad_file_each_cost_one_member(words, tmp_path, caplog):
    model, sensor = hh.Model(variables=2, program=words, timeout=2), hh.Sensor(variance=9.0)
    one, two = (
        hh.assimilate(model, sensor, TABLE, filter=hh.EnKF(particles=10), **where)
        for where in ({"scheduler": "sync"}, {"scheduler": "local", "workers": 2})
    )
    xr.testing.assert_equal(one, two)
    assert one["dead"].values.tolist()[:2] == [0, 3]
    assert np.isfinite(one["mean"]).all()
    for told in ("signal 11", "negative depth", "model.timeout = 2", "no readable `state`"):
        assert caplog.text.count(told) == 2
    assert "mend model.program" in hh.score(one).attrs["findings"][0]
    assert is_cleared(tmp_path)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_nothing_is_left_after_a_stop(words, tmp_path, stop):
    TABLE.to_csv(tmp_path / "obs.csv", index=False)
    config = f"[model]\nvariables = 2\nprogram = {words}\n[sensor]\nvariance = 1.0\n"
    (tmp_path / "c.toml").write_text(config + "[filter]\nparticles = 8\n")
    command = [sys.executable, "-m", "dask_hhpf", "run", "c.toml", "--obs=obs.csv", "--out=run"]
    with subprocess.Popen(command, cwd=tmp_path) as run:
        wait_until(lambda: (tmp_path / "child").exists() or run.poll() is not None)
        wait_until(lambda: run.send_signal(stop) or run.poll() is not None)
    wait_until(lambda: is_cleared(tmp_path))


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux tells a process's folder.")
def test_a_program_dies_with_a_run_that_was_killed_just_as_it_began(tmp_path):
    (folder := tmp_path / "member").mkdir()
    note = f"from dask_hhpf.dynamics.program.cleanup import note; note({str(folder)!r}, 0)"
    with subprocess.Popen(["sleep", "20"], cwd=folder, start_new_session=True) as program:
        subprocess.run([sys.executable, "-c", note], check=True)
        assert program.wait() == -signal.SIGKILL
    wait_until(lambda: not folder.exists())


def test_a_program_that_never_works_is_refused_before_any_store(tmp_path):
    model = hh.Model(variables=1, program=["sh", "-c", "echo no licence; exit 3"])
    with pytest.raises(hh.InputError, match=r"(?s)exited with code 3.*no licence"):
        hh.assimilate(model, hh.Sensor(variance=1), TABLE, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
    assert not hh.check(model).passed


@pytest.mark.system
def test_the_c_example_is_lorenz96(tmp_path):
    from tests.deploy.harness import program

    shutil.copytree(EXAMPLES / "program", tmp_path, dirs_exist_ok=True)
    build = [program("cc"), "-O2", "-o", "lorenz96", "lorenz96.c", "-lnetcdf", "-lm"]
    subprocess.run(build, cwd=tmp_path, check=True)
    c = hh.load_config(tmp_path / "lorenz96.toml", ["twin.duration=0.5", "model.forcing=7.5"])
    twin, same = hh.simulate(c.model, c.sensor, **c.twin), {"filter": c.filter}
    assert hh.check(c.model, c.sensor).passed
    run = hh.assimilate(c.model, c.sensor, twin, out=tmp_path / "run", **same)
    built_in = hh.models.lorenz96(K=12, forcing=7.5, prior_covariance=9.0)
    expected = hh.assimilate(built_in, c.sensor, twin, **same)
    np.testing.assert_allclose(run["mean"], expected["mean"], atol=1e-9)
    two = hh.assimilate(c.model, c.sensor, twin, scheduler="local", workers=2, **same)
    xr.testing.assert_equal(two["mean"], run["mean"])
    ahead = hh.forecast(expected, 0.2, interval=0.1)["mean"]
    np.testing.assert_allclose(hh.forecast(tmp_path / "run", 0.2)["mean"], ahead, atol=1e-9)
