"""The page: what it says, that it stands alone, and that names stay text in a browser."""

import base64
import io
import json
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import image, pyplot

from dask_hhpf.diagnostics import rendering, scores
from tests.support import browser
from tests.support.reference_runs import as_truth, kalman_run, twin

pytestmark = pytest.mark.filterwarnings("error")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.pictures, self.text = set(), {}, ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            found = dict(attributes)
            self.pictures[found["alt"].removeprefix("Plot: ")] = found["src"]

    def handle_data(self, data):
        self.text += data


def test_a_full_report_stands_alone_and_leaves_matplotlib_as_it_was():
    signal, observations = twin(40, 3600)
    observations[:, :2] = np.nan
    run, truth = kalman_run(observations, members=4).chunk(time=16), as_truth(signal)[:, 1:]
    before = pyplot.get_fignums(), dict(matplotlib.rcParams)
    page = Page(rendering.render(run, truth, skip=4))
    assert (pyplot.get_fignums(), dict(matplotlib.rcParams)) == before

    result = scores.score(run, truth, skip=4)
    assert page.text.index(result.attrs["verdict"]) < page.text.index(f"{result['rmse']:.4g}")
    assert "filter.particles4" in page.text
    assert list(page.pictures)[:2] == ["x3", "x2"]  # observed, then hidden and with a truth
    assert {"State", "Error", "Error and spread", "Coverage", "Ranks"} < set(page.pictures)
    assert not page.tags & {"script", "link", "a", "iframe"}
    for source in page.pictures.values():
        png = base64.b64decode(source.removeprefix("data:image/png;base64,"), validate=True)
        assert image.imread(io.BytesIO(png)).std() > 0.05


def test_one_row_of_one_variable_on_calendar_time_without_a_truth():
    run = kalman_run(twin(1)[1]).assign_coords(time=pd.to_datetime(["1871-06-01"]))
    page = Page(rendering.render(run.assign_attrs(status="running", planned_rows=1200)))
    assert "still going: the page shows 1 of 1,200 rows" in page.text
    assert "1871-06-01" in page.text
    assert "RMSE" not in page.text
    assert {"x1", "Spread", "Effective sample size"} < set(page.pictures)


def test_a_run_without_rows_shows_its_settings():
    signal, observations = twin(3, 2)
    page = Page(rendering.render(kalman_run(observations).isel(time=slice(0)), as_truth(signal)))
    assert "no rows yet" in page.text
    assert "filter.methodenkf" in page.text
    assert not page.pictures


@pytest.mark.system
def test_names_stay_text_in_a_browser(tmp_path):
    names = ["<script>document.body.remove()</script>", '"><u onclick=x>$\\no$ {{7*7}} 温度']
    signal, observations = twin(30, 2)
    observations[20, 0] = 500
    run = kalman_run(observations).assign_coords(slow=names, observed=names)
    run.attrs["configuration"] = json.dumps(
        {"model": {"name": "</title><i>model", "<em>": 1}, "filter": {"method": "enkf"}}
    )
    path = tmp_path / "rendering.html"
    path.write_text(rendering.render(run, as_truth(signal).assign_coords(slow=names)), "utf-8")

    page = Page(browser.dumped_dom(path))
    assert not page.tags & {"script", "u", "i", "em"}
    assert list(page.pictures)[:2] == names
    for text in [*names, f"at worst {names[0]!r}", "</title><i>model", "model.<em>"]:
        assert text in page.text
    pixels = image.imread(browser.screenshot(path, tmp_path / "rendering.png"))[..., :3]
    estimate_blue = np.abs(pixels - np.array([0x1F, 0x6F, 0xB2]) / 255).max(axis=-1) < 0.1
    assert estimate_blue.sum() > 100  # the page's content policy lets its own pictures through
