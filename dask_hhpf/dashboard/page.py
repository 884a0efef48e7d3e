"""Serve the page. It is plain HTML and SVG, which the browser fetches again every second."""

import math
from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from importlib.resources import files
from typing import NamedTuple

import jinja2
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.server.tornado import BokehTornado
from distributed import Scheduler
from tornado.web import RequestHandler

from dask_hhpf.dashboard.board import PAGE, Board, Run

_TEMPLATE = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
    files("dask_hhpf.dashboard").joinpath("page.html.jinja").read_text("utf-8")
)
_LARGEST_INNOVATION = 10  # One outlier must not flatten the rest of the chart.


class Chart(NamedTuple):
    """Lines are SVG paths in a square of side 100."""

    low: float
    high: float
    lines: list[str]
    guide: float | None  # The height of a dashed line.


def chart(
    low: float, high: float, *series: Sequence[float], guide: float | None = None
) -> Chart | None:
    """Each value is a level stretch, as it stands for a bin of rows. NaN leaves a gap."""

    def height(value: float) -> float:
        return round(100 * (high - min(max(value, low), high)) / (high - low), 2)

    def path(values: Sequence[float]) -> str:
        steps = []
        width = 100 / max(len(values), 1)
        for index, value in enumerate(values):
            if not math.isnan(value):
                joined = index > 0 and not math.isnan(values[index - 1])
                start = "V" if joined else f"M{index * width:.2f},"
                steps.append(f"{start}{height(value)}H{(index + 1) * width:.2f}")
        return "".join(steps)

    lines = [path(values) for values in series]
    if not any(lines):
        return None
    return Chart(low, high, lines, None if guide is None else height(guide))


def _view(run: Run) -> dict[str, object]:
    """What the template shows of a run."""
    report = run.report
    seconds = Counter(report["phases"]) + Counter(run.seconds)
    new_rows = report["rows"] - report["first"]
    pace = report["seconds"] / new_rows if new_rows else None
    seconds_left = 0 if pace is None else pace * (report["total"] - report["rows"])
    peak = max((value for value in report["innovation_rms"] if not math.isnan(value)), default=0)
    reach = math.ceil(min(max(peak, 2), _LARGEST_INNOVATION))
    innovations = report["innovation_rms"], report["innovation_mean"]
    return report | {
        "pace": pace,
        "elapsed": timedelta(seconds=round(report["seconds"])),
        "left": timedelta(seconds=round(seconds_left)),
        "ess_chart": chart(0, report["particles"], report["ess"], guide=report["threshold"]),
        "resampling_chart": chart(0, 1, report["resampled"]),
        "innovation_chart": chart(-reach, reach, *innovations, guide=1),
        "phases": sorted(seconds.items(), key=lambda phase: -phase[1]),
        "busy": sum(seconds.values()),
    }


def render(board: Board) -> str:
    newest_first = list(board.runs.values())[::-1]
    runs = sorted(newest_first, key=lambda run: run.report["status"] != "running")
    return _TEMPLATE.render(runs=[_view(run) for run in runs])


class _Page(RequestHandler):
    def initialize(self, board: Board) -> None:
        self.board = board

    def get(self) -> None:
        self.set_header("Cache-Control", "no-store")
        self.write(render(self.board))


def _add_link(document: Document) -> None:
    if pages := document.template_variables.get("pages"):
        document.template_variables["pages"] = [*pages, PAGE]


def add_page(scheduler: Scheduler, board: Board) -> None:
    """Serve the page beside Dask's own, and link to it from their navigation bar."""
    prefix = ""
    for dashboard in scheduler.http_application.applications:
        if isinstance(dashboard, BokehTornado):
            prefix = dashboard.prefix
            for context in dashboard.applications.values():
                context.application.add(FunctionHandler(_add_link))
    scheduler.http_application.add_handlers(".*", [(f"{prefix}/{PAGE}", _Page, {"board": board})])
