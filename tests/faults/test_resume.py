"""A resumed run goes on bit for bit, or is refused with the difference named."""

import json
import re
import shutil
from functools import partial

import numpy as np
import pytest

import dask_hhpf as hh
from tests.support import traps
from tests.support.processes import wait_until
from tests.support.stores import open_plainly, snapshot
from tests.support.unbroken import LORENZ63, PAPER, Case

OWN_MODEL = """
import dask_hhpf as hh
from rates import RATE

def model():
    return hh.Model(
        variables=3, drift=lambda x: -RATE * x.clip(-50, 50), noise_covariance=1.0, macro_step=0.1
    )
"""
CLOSURE = "dynamics.kind=closure", "dynamics.trajectories=8", "dynamics.training_steps=12"


@pytest.mark.parametrize(
    "overrides",
    [
        ("filter.method=direct", "filter.resample_below=0"),
        ("filter.method=optimal", "dynamics.replicas=2"),
        ("filter.method=control",),
        ("filter.method=equal-weights", "dynamics.kind=full"),
        ("filter.method=enkf",),
        ("filter.method=letkf",),
        ("filter.method=local",),
        ("filter.method=control", *CLOSURE),
        ("filter.method=local", *CLOSURE, "dynamics.path=closure.zarr"),
    ],
    ids=" ".join,
)
def test_a_growing_file_is_assimilated_as_it_arrives(tmp_path, store, monkeypatch, overrides):
    monkeypatch.chdir(tmp_path)
    case = Case(tmp_path, PAPER, 6, *overrides, macro_steps=2)
    so_far = tmp_path / "so far.csv"
    for rows, chunk_size in [(1, 13), (4, 5), (4, 2), (6, 13)]:
        case.table[:rows].to_csv(so_far)
        run = case.run(observations=so_far, out=store, resume=True, chunk_size=chunk_size)
        assert run.sizes["time"] == run.attrs["planned_rows"] == rows
    case.assert_as_unbroken(store)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return Case(tmp_path_factory.mktemp("lorenz63"), LORENZ63, 12)


@pytest.fixture
def begun(case, store, tmp_path):
    case.table[:7].to_csv(tmp_path / "begun.csv")
    case.run(observations=tmp_path / "begun.csv", out=store)
    return store


def assert_refused(store, difference, resume):
    def chunks():
        return {key: data for key, data in snapshot(store).items() if "zarr.json" not in key}

    before = chunks(), open_plainly(store, chunks=None)
    with pytest.raises(hh.InputError, match=f"cannot be resumed: .*{re.escape(difference)}"):
        resume(out=store, resume=True)
    assert chunks() == before[0]
    assert open_plainly(store, chunks=None).identical(before[1])


@pytest.mark.parametrize(
    ("override", "difference"),
    [
        ("seed=2", "seed was 0 and is now 2"),
        ("filter.particles=14", "filter.particles was 13 and is now 14"),
        ("filter.method=direct", 'filter.method was "optimal" and is now "direct"'),
        ("filter.resampling=residual", "filter.resampling was"),
        ("dynamics.macro_step=0.005", "dynamics.macro_step was 0.01 and is now 0.005"),
        ("model.rho=28.5", "model.rho was 28.0 and is now 28.5"),
        ("model.noise_covariance=1.01", "model.noise_covariance has changed"),
        ("model.start=-1", "model.start was 0.0 and is now -1.0"),
        ("sensor.variance=2.0", "sensor.variance was 1.0 and is now 2.0"),
        ("sensor.observe=[x,z]", "sensor.observe was"),
        ("sensor.positions=[2,1,0]", "sensor.positions was unset and is now [2, 1, 0]"),
    ],
)
def test_a_changed_setting_is_named(case, begun, override, difference):
    assert_refused(begun, difference, partial(case.run, override))


def test_a_changed_past_is_named(case, begun, tmp_path):
    def refused(table, difference):
        table.to_csv(tmp_path / "changed.csv")
        assert_refused(begun, difference, partial(case.run, observations=tmp_path / "changed.csv"))

    was = case.table.iloc[1, 2]
    for now in (was + 1e-9, np.nan):
        table = case.table.copy()
        table.iloc[1, 2] = now
        refused(table, f"observation of z at time 0.02 was {was} and is now {now}")
    refused(case.table.rename(index={0.02: 0.025}), "time of row 2 was 0.02 and is now 0.025")
    refused(case.table[:5], "it has 7 rows, and the observations now have 5")


def test_how_often_to_checkpoint_may_change(case, begun):
    case.run("output.checkpoint_every=2", out=begun, resume=True)
    case.assert_as_unbroken(begun)


def test_other_versions_are_warned_of(case, begun, caplog):
    root = json.loads((begun / "zarr.json").read_text())
    versions = json.loads(root["attributes"]["versions"]) | {"numpy": "1.0"}
    root["attributes"]["versions"] = json.dumps(versions)
    (begun / "zarr.json").write_text(json.dumps(root))
    case.run(out=begun, resume=True)
    assert "began with numpy 1.0." in caplog.text


def test_an_edited_model_file_is_named_and_a_moved_or_commented_one_is_not(tmp_path, store):
    (first := tmp_path / "first").mkdir()
    (first / "own.py").write_text(OWN_MODEL)
    (first / "rates.py").write_text("RATE = 0.5")
    case = Case(first, LORENZ63.replace("lorenz63", "own.py:model"), 9)
    case.table[:4].to_csv(tmp_path / "begun.csv")
    case.run(observations=tmp_path / "begun.csv", out=store)
    moved = shutil.copytree(first, tmp_path / "moved")
    resume = partial(case.run, f"model.name={moved / 'own.py'}:model")

    (moved / "own.py").write_text(OWN_MODEL.replace("-50", "-60"))
    assert_refused(store, "the file that model.name names has been edited", resume)
    (moved / "own.py").write_text(f"# A remark.\n{OWN_MODEL}")
    (moved / "rates.py").write_text("RATE = 0.6")
    assert_refused(store, "model.drift has changed", resume)
    (moved / "rates.py").write_text("RATE = 0.5")
    resume(out=store, resume=True)
    case.assert_as_unbroken(store)


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"rates": np.array([0.5, 0.5, 0.5 + 1e-8])}, "model.drift has changed"),
        ({"limit": 60.0}, "limit in model.drift was 50.0 and is now 60.0"),
        ({"edited": True}, "in model.drift was -50.0, 1.0 and is now -60.0, 1.0"),
    ],
)
def test_a_constant_changed_in_a_python_object_is_named(case, store, change, difference):
    """The limits act only on states far from the prior. A counter is not a constant."""
    calls = 0

    def run(rates=0.5, limit=50.0, edited=False, **arguments):
        def original(x):
            nonlocal calls
            calls += 1
            return -rates * x.clip(-50, limit)

        def other(x):
            return -rates * x.clip(-60, limit) * 1

        drift = other if edited else original
        model = hh.Model(variables=list("xyz"), drift=drift, noise_covariance=1.0, macro_step=0.1)
        return case.run(model=model, **arguments)

    run(out=store)
    assert_refused(store, difference, partial(run, **change))
    run(out=store, resume=True)


def test_a_closure_that_was_fitted_anew_to_other_settings_is_refused(tmp_path, store):
    case = Case(tmp_path, PAPER, 2, *CLOSURE)
    case.run(out=store)
    assert_refused(store, "dynamics.degree was 3", partial(case.run, "dynamics.degree=2"))


@pytest.mark.parametrize("flags", [["--resume"], ["--overwrite"]], ids=str)
def test_a_second_writer_is_refused_and_harms_nothing(processes, case, store, tmp_path, flags):
    gate, words = tmp_path / "gate", case.words(store, "--scheduler=sync", "--chunk-size=5")
    first = processes.command(words, partial(traps.client_waits, 9, gate))
    wait_until(gate.exists)
    before = snapshot(store)
    second = processes.command([*words, *flags])
    assert second.wait() == 2
    assert "Another writer is active" in second.output
    assert snapshot(store) == before
    gate.unlink()
    assert first.wait() == 0
    case.assert_as_unbroken(store)
