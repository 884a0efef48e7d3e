import numpy as np

from dask_hhpf.paper import figures, theorem
from dask_hhpf.paper.experiments import Plan
from dask_hhpf.paper.reproduce import run_plan


def test_writes_table_and_figures_and_goes_on_where_it_stopped(tmp_path, monkeypatch):
    plan, runs = Plan("tiny", 4, (1,), (2,), {"odd": 3}), tmp_path / "paper-runs/tiny"
    run_plan(tmp_path, plan, {"scheduler": "sync"})
    assert len(list(tmp_path.glob("*.png"))) == 10
    assert (tmp_path / "table.md").read_text().count(" s, ") == 9

    (lost := runs / "1-odd-pf-2.json").unlink()
    kept = {path: path.read_bytes() for path in runs.iterdir()}
    monkeypatch.setattr(figures, "draw_all", lambda *_: None)
    run_plan(tmp_path, plan, {"scheduler": "sync"})
    assert lost.exists()
    assert {path: path.read_bytes() for path in kept} == kept  # A repeated run has other seconds.


def test_the_homogenized_filter_approaches_the_exact_one_at_least_as_root_epsilon():
    measured = theorem.distances(theorem.EPSILONS, rows=40, particles=2000, seed=1)
    assert (np.diff(measured) < 0).all()
    assert np.polyfit(np.log(theorem.EPSILONS), np.log(measured), 1)[0] >= 0.5
