"""The Filter page: its numbers, its bounds, and what a browser makes of it."""

import asyncio
import html
import threading
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream
from hypothesis import given, settings
from hypothesis import strategies as st

import dask_hhpf as hh
from dask_hhpf.dashboard import page
from dask_hhpf.dashboard.board import MOST_RUNS, NAME
from dask_hhpf.engine.dask import reporter
from dask_hhpf.engine.dask.history import BINS, History
from tests.deploy.harness import PATIENCE, ROWS, TinyRun, program
from tests.support.browser import dumped_dom
from tests.support.processes import wait_until
from tests.support.unbroken import SleepyCase

MARKUP = "<img src=x id=injected>&{{7*7}}"


def summaries(count, observed=2, seed=0):
    random = np.random.default_rng(seed)
    innovations = random.normal(size=(count, observed))
    innovations[random.random((count, observed)) < 0.3] = np.nan
    spread = np.full(observed, 2.0)
    return [
        {"ess": ess, "resampled": ess < 50, "innovation": row, "innovation_std": spread, "dead": 1}
        for ess, row in zip(random.uniform(1, 100, count), innovations, strict=True)
    ]


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
@settings(derandomize=True, deadline=None, max_examples=20)
@given(
    st.integers(0, 99),
    st.lists(st.tuples(st.integers(1, 300), st.integers(0, 50)), min_size=1, max_size=5),
)
def test_bins_hold_the_means_of_their_rows_however_those_arrive(first, batches):
    rows, done = summaries(sum(size for size, _ in batches)), 0
    history = History(first, ["a", "b"])
    for size, repeated in batches:
        history.add(first + done + size, rows[max(done - repeated, 0) : done + size])
        done += size
    report = history.report()
    bins = [rows[start : start + report["width"]] for start in range(0, done, report["width"])]
    scaled = [np.array([row["innovation"] for row in part]) / 2 for part in bins]
    assert min(done, BINS // 2) <= len(bins) <= BINS
    expected = {
        "ess": [np.mean([row["ess"] for row in part]) for part in bins],
        "resampled": [np.mean([row["resampled"] for row in part]) for part in bins],
        "innovation_mean": [np.nanmean(part) for part in scaled],
        "innovation_rms": [np.sqrt(np.nanmean(part**2)) for part in scaled],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(report[name], values, atol=1e-12)
    sizes = dict(zip("ab", np.sqrt(np.nanmean(np.vstack(scaled) ** 2, axis=0)), strict=True))
    assert dict(report["worst"]) == pytest.approx({n: s for n, s in sizes.items() if s >= 0})
    assert (report["dead"], report["resamplings"]) == (done, sum(r["resampled"] for r in rows))


def test_a_report_stays_small_for_many_rows_and_variables():
    history, rows = History(0, [f"{i}{'x' * 999}" for i in range(200)]), summaries(1024, 200)
    for batch in range(1, 33):
        history.add(1024 * batch, rows)
    assert len(msgpack.packb(history.report())) < 10_000


def test_a_chart_clips_outliers_and_leaves_gaps():
    drawn = page.chart(0, 10, [0, 2.5, np.nan, np.inf], guide=5)
    assert drawn.lines == ["M0.00,100.0H25.00V75.0H50.00M75.00,0.0H100.00"]
    assert drawn.guide == 50
    assert page.chart(0, 1, [np.nan]) is None


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return TinyRun(tmp_path_factory.mktemp("tiny"))


def own_cluster(**scheduler):
    """Workers in this process, so that a test can hold them up."""
    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    workers = {"n_workers": 2, "threads_per_worker": 1, "processes": False}
    return LocalCluster(
        host="127.0.0.1", protocol="tcp://", **addresses, **workers, scheduler_kwargs=scheduler
    )


@pytest.fixture(scope="module")
def cluster():
    with own_cluster(preload=["dask_hhpf.dashboard"]) as cluster:
        cluster.board = cluster.scheduler.plugins[NAME]
        cluster.page = cluster.dashboard_link.replace("/status", "/filter")
        yield cluster


@pytest.fixture(autouse=True)
def _forget_runs(request):
    if "cluster" in request.fixturenames:
        request.getfixturevalue("cluster").board.runs.clear()


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        return response.read().decode()


def test_the_page_shows_the_runs_own_numbers(cluster, tiny):
    assert "No run yet" in fetch(cluster.page)
    run = tiny.assimilate(scheduler=cluster)
    (shown,) = cluster.board.runs.values()
    np.testing.assert_array_equal(shown.report["ess"], run["ess"])
    np.testing.assert_array_equal(shown.report["resampled"], run["resampled"])
    scaled = run["innovation"] / run["innovation_std"]
    np.testing.assert_allclose(shown.report["innovation_rms"], (scaled**2).mean("observed") ** 0.5)
    text = fetch(cluster.page)
    assert f"Row {ROWS} of {ROWS}" in text
    assert "status finished" in text
    assert f"Effective sample size: {run['ess'][-1].item():.1f}" in text
    assert f"Resampling: {run['resampled'].sum().item()} of {ROWS} rows" in text
    for phase in ("forecast", "analysis", "reduce", "resample", "wait"):
        assert f"<td>{phase}</td>" in text
        assert shown.report["phases"][phase] > 0
    assert '<a href="filter">Filter</a>' in fetch(cluster.dashboard_link)


def test_regrouping_and_checkpoints_are_timed(cluster, tmp_path):
    model, sensor = hh.models.lorenz96(noise_covariance=1.0), hh.Sensor(variance=1.0)
    twin, where = hh.simulate(model, sensor, duration=0.2), {"out": tmp_path / "run.zarr"}
    hh.assimilate(model, sensor, twin, filter=hh.Local(), scheduler=cluster, workers=2, **where)
    for phase in ("regroup", "checkpoint"):
        assert f"<td>{phase}</td>" in fetch(cluster.page)


def test_the_page_shows_the_workers_and_dasks_own_pages_show_the_rows(cluster, tmp_path):
    case = SleepyCase(tmp_path, 16, seconds=0.03)
    with Client(cluster, set_as_default=False) as client, get_task_stream(client) as stream:
        case.run(scheduler=cluster, workers=2)
    (shown,) = cluster.board.runs.values()
    workers = shown.report["workers"]
    assert {worker["name"] for worker in workers} == set(cluster.scheduler.workers)
    for worker in workers:
        assert 0 < worker["speed"] <= 1 / 0.03
        assert 0 <= worker["waiting"] < 1
        assert f"<td>{worker['name']}</td>" in fetch(cluster.page)
    assert sum(worker["particles"] for worker in workers) == pytest.approx(12, abs=2)
    assert sum(task["key"][0].startswith("progress") for task in stream.data) >= 2
    assert not [key for key in cluster.scheduler.task_metadata if "progress" in str(key)]
    wait_until(lambda: not cluster.scheduler.tasks)


def test_a_forecast_has_progress_but_no_weights(cluster, tiny):
    hh.forecast(tiny.unbroken, 0.03, scheduler=cluster)
    text = fetch(cluster.page)
    assert "Row 3 of 3" in text
    assert "This job has no weights." in text


def test_reports_follow_the_clock_and_not_the_rows(cluster, tiny, monkeypatch):
    received, handlers = [], cluster.scheduler.handlers
    monkeypatch.setitem(handlers, "dask_hhpf_report", lambda token, report: received.append(report))
    monkeypatch.setattr(reporter, "time", SimpleNamespace(monotonic=lambda: 5.0))
    tiny.assimilate(scheduler=cluster)
    assert [(r["rows"], r["status"]) for r in received] == [(0, "running"), (ROWS, "finished")]


def test_a_failed_run_says_so(cluster, tiny):
    table = tiny.table.copy()
    table.iloc[3] = 1e200
    with pytest.raises(hh.RunError):
        tiny.assimilate(observations=table, scheduler=cluster)
    assert "status failed" in fetch(cluster.page)


def test_old_runs_make_room_and_a_lost_client_shows(cluster):
    with Client(cluster, set_as_default=False) as client:
        for number in range(3 * MOST_RUNS):
            report = {"status": "finished" if number else "running", "client": client.id}
            client.sync(client.scheduler.dask_hhpf_report, token=str(number), report=report)
    newest = range(2 * MOST_RUNS + 1, 3 * MOST_RUNS)
    assert list(cluster.board.runs) == ["0", *map(str, newest)]
    wait_until(lambda: cluster.board.runs["0"].report["status"] == "disconnected")


def test_a_scheduler_without_the_preload_is_sent_nothing(tiny, caplog):
    caplog.set_level("INFO", "dask_hhpf")
    with own_cluster() as plain:
        received = []
        plain.scheduler.handlers["dask_hhpf_report"] = lambda **report: received.append(report)
        tiny.assimilate(scheduler=plain)
        assert f"Dashboard: {plain.dashboard_link}" in caplog.text
        with pytest.raises(urllib.error.HTTPError, match="404"):
            fetch(plain.dashboard_link.replace("/status", "/filter"))
    assert received == []


@pytest.mark.system
def test_an_open_page_follows_the_run_and_names_stay_text(cluster, tiny, monkeypatch):
    program("chromium", "chromium-browser")
    monkeypatch.setattr(reporter, "_PERIOD_SECONDS", 0.0)
    loaded, halfway, seen = threading.Event(), threading.Event(), threading.Event()
    watch, get = reporter.Reporter.watch, page._Page.get

    def watch_and_pause(self, rows, summaries):
        for number, summary in enumerate(summaries, rows - len(summaries) + 1):
            self._sending.result()
            watch(self, number, [summary])
            if number == ROWS // 2:
                self._sending.result()
                halfway.set()
                seen.wait(PATIENCE)

    async def get_in_step(self):
        """The browser loads the page before the run, and its first refresh comes halfway."""
        if loaded.is_set():
            await asyncio.to_thread(halfway.wait, PATIENCE)
        get(self)
        loaded.set()

    def run():
        sensor = hh.Sensor(matrix=np.eye(3), names=[MARKUP, "b", "c"], variance=1.0)
        table = tiny.table.set_axis(list(sensor.names), axis="columns")
        loaded.wait(PATIENCE)
        tiny.assimilate(sensor=sensor, observations=table, scheduler=cluster)

    monkeypatch.setattr(reporter.Reporter, "watch", watch_and_pause)
    monkeypatch.setattr(page._Page, "get", get_in_step)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run)
        try:
            dom = dumped_dom(cluster.page, wait=2.5)
        finally:
            seen.set()
        running.result()
    assert f"Row {ROWS // 2} of {ROWS}" in dom
    assert "status running" in dom
    assert dom.count('<path class="line') == 4
    assert f"<td>{html.escape(MARKUP)}</td>" in dom
    assert '<img src="x"' not in dom
