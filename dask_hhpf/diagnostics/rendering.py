"""One self-contained HTML page about a run: verdict, scores, plots and settings."""

import base64
import io
import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dask_hhpf.diagnostics import (
    access,
    drawing,
    field_scores,
    fits,
    flat,
    forecast_scores,
    plots,
    score_tables,
    scores,
)
from dask_hhpf.diagnostics.findings.advice import KALMAN_METHODS

_HEADLINES = ("rmse", "spread", "smoothed_rmse", "observation_rmse", "mean_ess", "log_likelihood")
_LONGEST_SETTING = 240
_MOST_SERIES = 6


@dataclass(frozen=True)
class _Picture:
    title: str
    caption: str
    png: str


def render(run: xr.Dataset, truth: Any = None, *, skip: int = 0) -> str:
    """The page. Scores and calibration leave out the first `skip` rows; time series show all."""
    fields, times, facts = flat.fields_of(run), run["time"].values, list(_facts(run))
    sections: dict[str, list[_Picture]] = {}
    if fields:
        scored = field_scores.score(run, truth, skip=skip)
        for name in (name for name, axes in fields.items() if axes and len(times)):
            sections[f"Maps of {name}"] = list(_field_maps(run, truth, name))
        run, truth = flat.view(run), flat.view_of_truth(run, truth)
    run = scores.in_memory(run)
    if not fields:
        scored = scores.score(run, truth, skip=skip)
    if len(times):
        sections |= {
            "Estimates": [] if fields else list(_estimates(run, truth)),
            "Readings": [] if fields else list(_readings(run)),
            "Parameters": [
                _picture(name, "With its 95% band.", partial(plots.parameter, run, name))
                for name in (access.names(run, "parameter") if "parameter_mean" in run else ())
            ],
            "Space and time": [] if fields else list(_maps(run, truth)),
            "Over time": list(_histories(run, truth, list(fields))),
            "Calibration": list(_calibration(run, truth, scored, skip)),
        }
    return _page(run, facts=facts, progress=_progress(run), sections=sections, **_tables(scored))


def render_forecast(forecast: xr.Dataset, truth: Any = None, *, skip: int = 0) -> str:
    fields, times = flat.fields_of(forecast), forecast["time"].values
    sections = {
        f"Maps of {name}": list(_field_maps(forecast, truth, name))
        for name, axes in fields.items()
        if axes
    }
    sections["Forecasts"] = [
        _picture(name, "", partial(plots.estimate, forecast, truth, variable=name))
        for name in ([] if fields else access.names(forecast, "slow")[:_MOST_SERIES])
    ]
    facts = ["a forecast", f"{access.count(len(times), 'row')}, to {access.time_text(times[-1])}"]
    tables = _tables(forecast_scores.score(forecast, truth, skip=skip))
    return _page(forecast, facts=facts, progress="", sections=sections, **tables)


def _tables(scored: xr.Dataset) -> dict[str, Any]:
    """Several fields have their own headlines, since their units differ."""
    table, by_field = score_tables.table(scored), score_tables.by_field(scored)
    names = ("mean_ess", "log_likelihood") if by_field else _HEADLINES
    labels = {score_tables.LABELS[name] for name in names}
    own = [entry for entry in by_field if not entry[0].endswith("smoothed")]
    return {
        "health": scored.attrs,
        "headlines": own + [entry for entry in table if entry[0] in labels],
        "scores": table if scored["rows"] else [],
        "worst": score_tables.worst_variables(scored),
    }


def render_fit(result: xr.Dataset) -> str:
    names, findings = access.names(result, "parameter"), list(result.attrs["findings"])
    draw, heading = (
        (plots.marginal, "Marginals") if "draws" in result else (plots.profile, "Profiles")
    )
    verdict = "Use this fit with care." if findings else "No sign of trouble in this fit."
    return _page(
        result,
        facts=["a fit", f"{access.settings(result, 'filter')['method']} filter"],
        progress=fits.likelihood_text(result),
        health={
            "health": "warning" if findings else "healthy",
            "verdict": verdict,
            "findings": findings,
        },
        sections={
            heading: [_picture(name, "", partial(draw, result, name), (5, 3)) for name in names]
        },
        estimates=fits.table(result),
    )


def _page(result: xr.Dataset, **contents: Any) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = files("dask_hhpf.diagnostics").joinpath("report.html.jinja").read_text("utf-8")
    return environment.from_string(template).render(
        dict.fromkeys(("headlines", "scores", "estimates"), ()) | contents,
        model=access.settings(result, "model").get("name", "Filter run"),
        settings=list(_flattened(json.loads(result.attrs.get("configuration", "{}")))),
        versions=list(_flattened(json.loads(result.attrs.get("versions", "{}")))),
    )


def _facts(run: xr.Dataset) -> Iterator[str]:
    options, times = access.settings(run, "filter"), run["time"].values
    if kind := access.settings(run, "dynamics").get("kind"):
        yield f"{kind} dynamics"
    if method := options.get("method"):
        yield f"{method} filter"
    if particles := options.get("particles"):
        yield access.count(particles, "particle")
    for name in (fields := flat.fields_of(run)):
        yield f"{name} on {' × '.join(map(str, run[f'{name}_mean'].shape[1:] or [1]))}"
    if fields:
        yield access.count(run.sizes["reading"], "reading")
    else:
        yield access.count(run.sizes["slow"], "slow variable")
        yield f"{run.sizes['observed']:,} observed"
    if len(times):
        span = " to ".join(access.time_text(time) for time in np.unique(times[[0, -1]]))
        yield f"{access.count(len(times), 'row')}, time {span}"


def _progress(run: xr.Dataset) -> str:
    states = {"running": "is still going", "interrupted": "was interrupted", "failed": "failed"}
    state = states.get(run.attrs.get("status", ""))
    if state is None:
        return ""
    planned = run.attrs.get("planned_rows", run.sizes["time"])
    return f"This run {state}: the page shows {run.sizes['time']:,} of {planned:,} rows."


def _estimates(run: xr.Dataset, truth: xr.DataArray | None) -> Iterator[_Picture]:
    """All of a few variables, or else an observed and a hidden one, with a truth if possible."""
    slow = access.names(run, "slow")
    observed = ~np.isnan(access.state_observations(run)).all(axis=0)
    order = np.arange(len(slow))
    if truth is not None:
        order = np.argsort(np.isnan(access.aligned_truth(run, truth)).all(axis=0), stable=True)
    chosen = [*order[observed[order]][:1], *order[~observed[order]][:1]]
    chosen = chosen if len(chosen) == 2 else list(order[:2])
    for column in order if len(slow) <= _MOST_SERIES else chosen:
        caption = "Observed." if observed[column] else "Not observed directly."
        draw = partial(plots.estimate, run, truth, variable=slow[column])
        yield _picture(slow[column], caption, draw)


def _readings(run: xr.Dataset) -> Iterator[_Picture]:
    """Those of the state itself are with its estimate."""
    for name in [] if run.attrs.get("observes_state") else access.names(run, "observed")[:3]:
        draw = partial(plots.readings, run, output=name)
        yield _picture(name, "Each beside its forecast from the row before.", draw)


def _maps(run: xr.Dataset, truth: xr.DataArray | None) -> Iterator[_Picture]:
    if run.sizes["slow"] == 1:
        return
    size = (10, 3.2 if run.sizes["slow"] > 8 else 2.0)
    yield _picture(
        "State", "The estimate of every slow variable.", partial(plots.state_map, run), size
    )
    if truth is not None:
        caption = "Lasting streaks are places where the filter went astray. Grey has no truth."
        yield _picture("Error", caption, partial(plots.error_map, run, truth), size)


def _field_maps(run: xr.Dataset, truth: Any, field: str) -> Iterator[_Picture]:
    captions = {
        "estimate": "The ensemble's mean.",
        "readings": "Where they were made, and their values.",
        "spread": "The error that the filter believes it makes.",
        "error": "Estimate minus truth.",
    }
    if "reading_output" not in run or not _is_read(run, field):
        del captions["readings"]
    for quantity, caption in captions.items():
        if quantity != "error" or (truth is not None and field in truth):
            draw = partial(plots.field_map, run, truth, field=field, quantity=quantity)
            yield _picture(quantity.capitalize(), caption, draw, (5, 4))


def _is_read(run: xr.Dataset, field: str) -> bool:
    """Itself, or through a function."""
    outputs = access.names(run, "output")
    if field not in outputs:
        return outputs[0] not in flat.fields_of(run)
    return bool((run["reading_output"].values == outputs.index(field)).any())


def _histories(
    run: xr.Dataset, truth: xr.DataArray | None, fields: list[str]
) -> Iterator[_Picture]:
    size = (10, 2.3)
    for field in fields if len(fields) > 1 else [""]:
        own, known = run, truth
        if field:
            cells = [name for name in access.names(run, "slow") if name.rpartition("[")[0] == field]
            own = run.sel(slow=cells)
            known = truth if truth is not None and cells[0] in truth["slow"] else None
        title, caption = (
            "Error and spread",
            "A calibrated filter's spread is as large as its error.",
        )
        if known is None:
            title, caption = "Spread", "The error that the filter believes it makes."
        draw = partial(plots.error_and_spread, own, known)
        yield _picture(f"{title} of {field}" if field else title, caption, draw, size)

    caption = "Observation minus forecast. A lasting rise means that the signal is lost."
    yield _picture("Innovations", caption, partial(plots.innovations, run), size)

    method = access.settings(run, "filter").get("method")
    caption = "How many particles carry the weight, before resampling. Near 1 is a collapse."
    if method in KALMAN_METHODS:
        caption = "A Kalman filter has no weights: this is the number of live members."
    elif method == "local":
        caption = "How many particles carry the local weights, averaged over the variables."
    draw = partial(plots.effective_sample_size, run)
    yield _picture("Effective sample size", caption, draw, size)


def _calibration(
    run: xr.Dataset, truth: xr.DataArray | None, scored: xr.Dataset, skip: int
) -> Iterator[_Picture]:
    size = (3.3, 2.9) if "rank_histogram" in scored else (5, 2.9)
    draw = partial(plots.coverage, run, truth, skip=skip)
    yield _picture("Coverage", "Below the line is overconfident.", draw, size)
    draw = partial(plots.innovation_histogram, run, skip=skip)
    yield _picture("Innovation sizes", "Wider than the curve is overconfident.", draw, size)
    if "rank_histogram" in scored:
        draw = partial(drawing.ranks, scored["rank_histogram"].values)
        yield _picture("Ranks", "A U is overconfident, a slope biased.", draw, size)


def _picture(
    title: str, caption: str, draw: Callable[..., object], size: tuple[float, float] = (10, 2.8)
) -> _Picture:
    figure = Figure(figsize=size, layout="constrained")
    draw(ax=figure.subplots())
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # The browser shows the name above the picture, in whatever font has its script.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(buffer, format="png", dpi=150, facecolor="white")
    return _Picture(title, caption, base64.b64encode(buffer.getvalue()).decode())


def _flattened(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Nested settings under the dotted names that `--set` takes, with long values cut short."""
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            cut = len(text) > _LONGEST_SETTING
            yield prefix + key, text[:_LONGEST_SETTING] + (" …" if cut else "")
