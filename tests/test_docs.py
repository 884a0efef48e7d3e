"""Run the manual's code and the notebooks. The cluster pages' commands are run in tests/deploy."""

import re
import shlex
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import dask_hhpf as hh
from dask_hhpf.cli.commands import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", re.DOTALL | re.MULTILINE)
RUN_HERE = ("README", "models", "observations", "reference", "results", "store", "filters")
RUN_HERE += ("own-filter", "live", "fields", "predictability", "inference", "index", "forecasts")
RUN_HERE += ("update", "iterative")
MARKS = {"filters": pytest.mark.system}  # It is long.


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.stem, marks=MARKS.get(p.stem, ())) for p in PAGES if p.stem in RUN_HERE],
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    if page.stem in ("results", "store", "filters"):  # These pages start from a finished run.
        model, sensor = hh.models.lorenz96(noise_covariance=1.0), hh.Sensor(variance=1.0)
        twin = hh.simulate(model, sensor, out="twin.zarr")
        hh.assimilate(model, sensor, twin, filter=hh.Local(), out="run.zarr")
    names, ran = {}, 0
    for language, file, text in BLOCK.findall(page.read_text()):
        if file:
            Path(file).write_text(text)
        elif language == "python":
            exec(text, names)
            ran += 1
        elif language == "sh":
            for line in re.findall(r"^dask-hhpf (?!.*s3://)(.*)", text, re.MULTILINE):
                assert not app(shlex.split(line, comments=True), standalone_mode=False), line
                ran += 1
    sys.modules.pop("pendulum", None)
    assert ran


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("deploy/**/*.md")], ids=lambda p: p.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.system
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebook_runs(path, tmp_path):
    client = NotebookClient(nbformat.read(path, 4), resources={"metadata": {"path": tmp_path}})
    cells = [cell for cell in client.execute().cells if cell.cell_type == "code"]
    assert any("data" in output for cell in cells for output in cell.outputs)
