"""A program with a namelist in its template, and a hidden state in its restart file."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dask_hhpf as hh
from dask_hhpf import store
from dask_hhpf.dynamics.program import restart
from dask_hhpf.dynamics.program.template import furnished
from tests.support.processes import wait_until

# It finds the one variable at the end of its classic NetCDF file.
SCRIPT = """\
import os, struct, sys, time
rate = float(open(sys.argv[1]).read().split("=")[1])
raw = open("input.nc", "rb").read()
(level,) = struct.unpack(">d", raw[-8:])
memory = float(open("state/memory.txt").read()) if os.path.exists("state/memory.txt") else 0.0
if os.environ.get("HANG_AT") == sys.argv[2]:
    open(os.environ["HANG_FLAG"], "w").close()
    time.sleep(600)
os.makedirs("state", exist_ok=True)
open("state/memory.txt", "w").write(repr(0.5 * memory + level))
open("output.nc", "wb").write(raw[:-8] + struct.pack(">d", rate * level + 0.25 * memory))
open(sys.argv[1], "w").write("rate = 100")
"""
STARTS = np.linspace(-2, 2, 8)
TABLE = pd.DataFrame({"time": [1.0, 2.0, 3.0, 4.0], "level": [0.6, 0.7, 0.9, 0.4]})
SENSOR = hh.Sensor(variance=0.5, observe=["level"])
FILTER = hh.Direct(particles=8, resample_below=1.0, rescue=False, jitter=0)
CONFIG = f"""
[model]
program = [{json.dumps(sys.executable)}, "-S", "model.py", "namelist", "{{time}}"]
template = "case"
restart = ["state"]
variables = ["level"]
prior = "members/start_*.nc"
macro_step = 1.0
[sensor]
variance = 0.5
[filter]
method = "direct"
particles = 8
resample_below = 1.0
rescue = false
jitter = 0
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    folder = tmp_path / "project [1]"
    (folder / "case").mkdir(parents=True)
    (folder / "case" / "model.py").write_text(SCRIPT)
    (folder / "case" / "namelist").write_text("rate = 0.8")
    (folder / "case" / "output.nc").write_text("left by the user's last run")
    (folder / "namelist").write_text("rate = -5")  # Not the template's.
    (folder / "members").mkdir()
    for number, level in enumerate(STARTS, 5):
        xr.Dataset({"level": level}).to_netcdf(folder / "members" / f"start_{number}.nc")
    (folder / "config.toml").write_text(CONFIG)
    TABLE.to_csv(folder / "readings.csv", index=False)
    monkeypatch.chdir(tmp_path)
    return folder


def run_of(project, table=TABLE, **keywords):
    model = hh.load_config(project / "config.toml").model
    return hh.assimilate(model, SENSOR, table, filter=FILTER, **{"scheduler": "sync"} | keywords)


def twin_model():
    def step(x):
        level, memory = x.T
        return np.column_stack([0.8 * level + 0.25 * memory, 0.5 * memory + level])

    prior = np.column_stack([STARTS, np.zeros(8)])
    return hh.Model(variables=["level", "memory"], step=step, prior=prior)


def twin(table=TABLE):
    return hh.assimilate(twin_model(), SENSOR, table, filter=FILTER, scheduler="sync")


def assert_is_twin(run, expected):
    for name in ("mean", "std"):
        np.testing.assert_allclose(run[name][:, 0], expected[name][:, 0], rtol=1e-12, atol=1e-12)


def test_restart_files_follow_the_member_through_resampling(project):
    assert_is_twin(run_of(project), twin())
    assert (project / "case" / "namelist").read_text() == "rate = 0.8"


def test_a_moved_run_is_forecast_resumed_and_carried_on(project, caplog):
    run_of(project, TABLE[:2], out=project / "run.zarr")
    moved = project.rename(project.with_name("moved"))
    ahead = hh.forecast(moved / "run.zarr", 2.0, interval=1.0, scheduler="sync")
    assert_is_twin(ahead, hh.forecast(twin(TABLE[:2]), 2.0, interval=1.0, model=twin_model()))

    model = hh.load_config(moved / "config.toml").model
    larger = {"prior": moved / "run.zarr", "restart": {"state": 10**5}}
    later = hh.assimilate(
        model.model_copy(update=larger), SENSOR, TABLE[2:], filter=FILTER, scheduler="sync"
    )
    assert_is_twin(later, twin().isel(time=slice(2, None)))
    assert_is_twin(run_of(moved, out=moved / "run.zarr", resume=True), twin())
    assert "have changed" not in caplog.text


def test_a_resume_notices_an_edit_to_the_template(project, caplog):
    run_of(project, TABLE[:1], out=project / "run.zarr")
    (project / "case" / "namelist").write_text("rate = 0.9")
    run = run_of(project, TABLE[:2], out=project / "run.zarr", resume=True)
    assert "The files of model.template have changed" in caplog.text
    assert run["mean"][1, 0] != pytest.approx(twin()["mean"][1, 0].item(), rel=1e-3)


def test_a_folder_among_the_words_is_found_and_its_edits_are_noticed(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    Path("data/rate").write_text("1")
    words = ["sh", "-c", 'cat "$0/rate" && cp input.nc output.nc', "data"]
    for rows in (1, 2):
        model = hh.Model(variables=["level"], program=words)
        keywords = {"filter": hh.EnKF(particles=3), "scheduler": "sync"}
        hh.assimilate(model, SENSOR, TABLE[:rows], out="run.zarr", resume=True, **keywords)
        assert ("The files of model.program have changed" in caplog.text) == (rows == 2)
        Path("data/rate").write_text("2")


@pytest.mark.system
def test_two_workers_and_a_kill_change_nothing(project):
    flag = project / "hangs"
    words = ["run", "config.toml", "--obs", "readings.csv", "--out", "run.zarr"]
    words += ["--scheduler", "sync", "--set", "output.checkpoint_every=1"]
    environment = os.environ | {"HANG_AT": "2.0", "HANG_FLAG": str(flag)}
    command = [sys.executable, "-m", "dask_hhpf", *words]
    with subprocess.Popen(command, cwd=project, env=environment) as process:
        try:
            wait_until(lambda: flag.exists() or process.poll() is not None)
        finally:
            process.send_signal(signal.SIGKILL)
    assert store.open_run(project / "run.zarr").sizes["time"] == 2
    where = {"scheduler": "local", "workers": 2, "chunk_size": 2}
    assert_is_twin(run_of(project, out=project / "run.zarr", resume=True, **where), twin())


def growing(restart):
    words = ["sh", "-c", "head -c 12000 /dev/zero >> history && cp input.nc output.nc"]
    model = hh.Model(variables=["level"], program=words, restart=restart)
    return hh.assimilate(model, SENSOR, TABLE, filter=hh.EnKF(particles=3), scheduler="sync")


def test_files_that_outgrow_their_room_are_refused_with_the_cure():
    with pytest.raises((hh.InputError, hh.RunError), match="Give their largest sizes"):
        growing("history")
    assert growing({"history": 48_000}).sizes["time"] == 4


def test_a_name_that_the_program_does_not_leave_is_warned_of(caplog):
    growing("histroy")
    assert "left no 'histroy'" in caplog.text


@pytest.mark.parametrize("name", ["../state", "/tmp/state", "output.nc", "."])
def test_a_restart_file_lies_in_the_working_folder(name):
    with pytest.raises(hh.InputError, match="model.restart cannot be"):
        hh.Model(variables=1, program=["true"], restart=name)


def test_exponents_are_refused_for_a_hidden_state():
    with pytest.raises(hh.InputError, match="model.restart hides"):
        hh.lyapunov(hh.Model(variables=1, program=["true"], restart="state", macro_step=1.0))


@given(st.dictionaries(st.sampled_from(["a", "b c", "in/d"]), st.binary(max_size=40)))
def test_any_bytes_come_back(tmp_path_factory, contents):
    before, after = tmp_path_factory.mktemp("before"), tmp_path_factory.mktemp("after")
    (before / "in").mkdir()
    for name, content in contents.items():
        (before / name).write_bytes(content)
    row = np.ones(40)
    restart.pack(restart.gathered(before, ["*"]), row)
    restart.unpack(row, after)
    files = [path for path in after.rglob("*") if path.is_file()]
    assert {path.relative_to(after).as_posix(): path.read_bytes() for path in files} == contents


def test_only_a_file_that_was_written_to_is_copied_again(tmp_path, monkeypatch):
    (template := tmp_path / "template").mkdir()
    for name in ("large", "namelist"):
        (template / name).write_text(name)
        os.utime(template / name, (1e9, 1e9))
    copied = []
    copy = shutil.copy2
    monkeypatch.setattr(shutil, "copy2", lambda old, new: copied.append(old.name) or copy(old, new))
    for call in range(3):
        (folder := tmp_path / str(call)).mkdir()
        with furnished(folder, template):
            assert [path.read_text() for path in sorted(folder.iterdir())] == ["large", "namelist"]
            (folder / "namelist").write_text("NAMELIST")
    assert copied == ["large", "namelist", "namelist", "namelist"]


def test_the_program_itself_may_lie_in_the_template(tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case" / "model").write_text("#!/bin/sh\ncp input.nc output.nc\n")
    (tmp_path / "case" / "model").chmod(0o755)
    table = '[model]\nprogram = ["./model"]\ntemplate = "case"\nvariables = ["level"]\n'
    (tmp_path / "config.toml").write_text(table)
    twin = hh.simulate(
        hh.load_config(tmp_path / "config.toml").model, SENSOR, duration=2, interval=1
    )
    assert twin["truth"][0] == twin["truth"][1]


def test_each_pass_of_es_mda_starts_without_restart_files(project):
    model = hh.load_config(project / "config.toml").model
    keywords = {"filter": hh.ESMDA(particles=8, passes=2), "scheduler": "sync"}
    runs = [hh.assimilate(each, SENSOR, TABLE, **keywords) for each in (model, twin_model())]
    assert_is_twin(*runs)
