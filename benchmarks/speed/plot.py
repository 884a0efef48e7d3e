"""Draw error against time: one panel per kind of dynamics, one colour per filter."""

from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from benchmarks.speed.scoring import GOAL, ROWS

_PANELS = {"closure": "Closure", "homogenized": "Homogenized", "full": "Full model"}
_SERIES = itemgetter("library", "method")


def draw(points: list[dict[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(12, 5.2), layout="constrained")
    panels = figure.subplots(1, len(_PANELS), sharex=True, sharey=True)
    points = sorted(points, key=itemgetter("library", "method", "particles"))
    colours = {key: f"C{index}" for index, key in enumerate(sorted(set(map(_SERIES, points))))}
    legend = {}
    for axes, (dynamics, title) in zip(panels, _PANELS.items(), strict=True):
        own = [point for point in points if point["dynamics"] == dynamics]
        for (library, method), group in groupby(own, _SERIES):
            series = list(group)
            times, errors = ([point[key] for point in series] for key in ("seconds", "rmse"))
            style, colour = "s--" if library == "DAPPER" else "o-", colours[library, method]
            (legend[f"{library} {method}"],) = axes.loglog(times, errors, style, color=colour, ms=5)
            for point, place in zip(series, zip(times, errors, strict=True), strict=True):
                beside: dict[str, Any] = {"xytext": (4, 4), "textcoords": "offset points"}
                axes.annotate(f"{point['particles']:,}", place, size=7, color=colour, **beside)
        legend[f"RMSE {GOAL}"] = axes.axhline(GOAL, color="0.4", linestyle=":", linewidth=1)
        axes.set(title=title, xlabel=f"Seconds for {ROWS} rows on one core")
        axes.grid(alpha=0.25)
    first = panels[0]
    first.set(xscale="log", yscale="log", ylabel="RMSE (labels give the ensemble size)")
    first.margins(x=0.1)
    low, high = first.get_ylim()
    first.set_yticks([tick for tick in (0.45, 0.5, 0.6, 0.8, 1, 1.5, 2, 3) if low < tick < high])
    for axis in (first.xaxis, first.yaxis):
        axis.set_major_formatter(FormatStrFormatter("%g"))
        axis.set_minor_formatter(NullFormatter())
    names = sorted(legend)
    figure.legend([legend[name] for name in names], names, loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=130)
