"""One self-contained HTML page about a run: verdict, scores, plots and settings."""

import base64
import io
import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from importlib.resources import files

import jinja2
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dask_hhpf.diagnostics import (
    access,
    drawing,
    field_scores,
    fit_plots,
    fits,
    flat,
    forecast_scores,
    hindcasts,
    outlines,
    path_plots,
    plots,
    score_tables,
    scores,
)
from dask_hhpf.diagnostics.findings.advice import KALMAN_METHODS

_HEADLINES = (
    "rmse",
    "spread",
    "smoothed_rmse",
    "observation_rmse",
    "reading_rmse",
    "mean_ess",
    "log_likelihood",
)
_LONGEST_SETTING = 240
_MOST_SERIES = 6


@dataclass(frozen=True)
class _Picture:
    title: str
    caption: str
    png: str


def render(run: xr.Dataset, truth: flat.Truth | None = None, *, skip: int = 0) -> str:
    """The page. Scores and calibration leave out the first `skip` rows; time series show all."""
    fields = flat.fields_of(run)
    has_rows = run.sizes["time"] > 0
    facts = list(_facts(run))
    sections: dict[str, list[_Picture]] = {}
    if fields:
        scored = field_scores.score(run, truth, skip=skip)
        if has_rows:
            sections |= _map_sections(run, truth)
    flat_truth = flat.view_of_truth(run, truth)
    run = scores.in_memory(flat.view(run))
    if not fields:
        scored = scores.score(run, flat_truth, skip=skip)
    if has_rows:
        sections |= {
            "Passes": list(_passes(run)),
            "Estimates": [] if fields else list(_estimates(run, flat_truth)),
            "Readings": [] if "scattered" in run.attrs else list(_readings(run)),
            "Parameters": list(_parameters(run)),
            "Space and time": [] if fields else list(_maps(run, flat_truth)),
            "Over time": list(_histories(run, flat_truth, list(fields))),
            "Calibration": list(_calibration(run, flat_truth, scored, skip)),
        }
    return _page(run, facts=facts, progress=_progress(run), sections=sections, **_tables(scored))


def render_forecast(forecast: xr.Dataset, truth: flat.Truth | None = None, *, skip: int = 0) -> str:
    times = forecast["time"].values
    sections = _map_sections(forecast, truth)
    if not flat.fields_of(forecast):
        sections["Forecasts"] = [
            _picture(name, "", partial(plots.estimate, forecast, truth, variable=name))
            for name in access.names(forecast, "slow")[:_MOST_SERIES]
        ]
    if "predicted_mean" in forecast:
        caption = "The bands include the readings' own error."
        sections["Readings"] = [
            _picture(name, caption, partial(plots.forecast_readings, forecast, output=name))
            for name in access.names(forecast, "observed")[:_MOST_SERIES]
        ]
    facts = ["a forecast", f"{access.count(len(times), 'row')}, to {access.time_text(times[-1])}"]
    tables = _tables(forecast_scores.score(forecast, truth, skip=skip))
    return _page(forecast, facts=facts, progress="", sections=sections, **tables)


def _tables(scored: xr.Dataset) -> dict[str, object]:
    """Several fields have their own headlines, since their units differ."""
    table = score_tables.table(scored)
    by_field = score_tables.by_field(scored)
    names = ("mean_ess", "log_likelihood") if by_field else _HEADLINES
    labels = {score_tables.LABELS[name] for name in names}
    field_headlines = [entry for entry in by_field if not entry[0].endswith("smoothed")]
    return {
        "health": scored.attrs,
        "headlines": field_headlines + [entry for entry in table if entry[0] in labels],
        "scores": table if scored["rows"] else [],
        "worst": score_tables.worst_variables(scored),
    }


def render_fit(result: xr.Dataset) -> str:
    names = access.names(result, "parameter")
    if "draws" in result:
        draw = plots.marginal
        heading = "Marginals"
    else:
        draw = plots.profile
        heading = "Profiles"
    sections = {
        heading: [_picture(name, "", partial(draw, result, name), (5, 3)) for name in names]
    }
    if result.sizes.get("start", 0) > 1:
        caption = "The starts agree if all lines meet at one peak."
        sections["Starts"] = [
            _picture(name, caption, partial(fit_plots.starts, result, name), (5, 3))
            for name in names
        ]
    return _page(
        result,
        facts=["a fit", f"{access.settings(result, 'filter')['method']} filter"],
        progress=fits.likelihood_text(result),
        health=_health(result, "this fit"),
        sections=sections,
        estimates=fits.table(result),
    )


def render_paths(result: xr.Dataset) -> str:
    sections = _map_sections(result, None)
    if not flat.fields_of(result):
        sections["Paths"] = [
            _picture(name, "", partial(path_plots.paths, result, name))
            for name in access.names(result, "slow")[:_MOST_SERIES]
        ]
    caption = "Where few are distinct, their spread is too small."
    sections["Diversity"] = [
        _picture("Distinct paths", caption, partial(path_plots.distinct, result))
    ]
    facts = [access.count(result.sizes["draw"], "path"), result.attrs["method"]]
    health = _health(result, "these paths")
    return _page(result, facts=facts, progress="", health=health, sections=sections)


def _health(result: xr.Dataset, what: str) -> dict[str, object]:
    """For a result that has findings, but no verdict."""
    findings = list(result.attrs["findings"])
    return {
        "health": "warning" if findings else "healthy",
        "verdict": f"Use {what} with care." if findings else f"No sign of trouble in {what}.",
        "findings": findings,
    }


def render_hindcast(hindcast: xr.Dataset) -> str:
    pictures = []
    for name in access.names(hindcast, "observed")[:_MOST_SERIES]:
        caption = "Errors by lead. Persistence repeats the last reading."
        pictures.append(
            _picture(name, caption, partial(plots.skill, hindcast, output=name), (5, 3))
        )
        draw = partial(plots.band_coverage, hindcast, output=name)
        pictures.append(_picture(name, "Below the line is overconfident.", draw, (5, 3)))
    method = access.settings(hindcast, "filter")["method"]
    return _page(
        hindcast,
        facts=[
            "a hindcast",
            f"{method} filter",
            access.count(hindcast.attrs["forecasts"], "forecast"),
        ],
        progress="",
        health=_health(hindcast, "these forecasts"),
        sections={"Skill by lead": pictures},
        estimates=hindcasts.table(hindcast),
    )


def _page(result: xr.Dataset, **contents: object) -> str:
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
    options = access.settings(run, "filter")
    times = run["time"].values
    if kind := access.settings(run, "dynamics").get("kind"):
        yield f"{kind} dynamics"
    if method := options.get("method"):
        yield f"{method} filter"
    if particles := options.get("particles"):
        yield access.count(particles, "particle")
    fields = flat.fields_of(run)
    for name in fields:
        shape = run[f"{name}_mean"].shape[1:]
        cells = " × ".join(map(str, shape)) if shape else "1"
        yield f"{name} on {cells}"
    if not fields:
        yield access.count(run.sizes["slow"], "slow variable")
    if "reading" in run.dims:
        yield access.count(run.sizes["reading"], "reading")
    else:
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


def _passes(run: xr.Dataset) -> Iterator[_Picture]:
    if "misfit" in run:
        caption = "The members' mean squared miss of a reading, in units of its error."
        yield _picture("Misfit, pass by pass", caption, partial(plots.misfit, run))


def _estimates(run: xr.Dataset, truth: xr.DataArray | None) -> Iterator[_Picture]:
    """All of a few variables, or else an observed and a hidden one, with a truth if possible."""
    slow = access.names(run, "slow")
    observed = ~np.isnan(access.state_observations(run)).all(axis=0)
    order = np.arange(len(slow))
    if truth is not None:
        order = np.argsort(np.isnan(access.aligned_truth(run, truth)).all(axis=0), stable=True)
    if len(slow) <= _MOST_SERIES:
        chosen = list(order)
    elif observed.any() and not observed.all():
        chosen = [order[observed[order]][0], order[~observed[order]][0]]
    else:
        chosen = list(order[:2])
    for column in chosen:
        caption = "Observed." if observed[column] else "Not observed directly."
        draw = partial(plots.estimate, run, truth, variable=slow[column])
        yield _picture(slow[column], caption, draw)


def _readings(run: xr.Dataset) -> Iterator[_Picture]:
    """Those of the state itself are with its estimate."""
    if run.attrs.get("observes_state"):
        return
    for name in access.names(run, "observed")[:3]:
        draw = partial(plots.readings, run, output=name)
        beside = "the last run" if "misfit" in run else "its forecast from the row before"
        yield _picture(name, f"Each beside {beside}.", draw)


def _parameters(run: xr.Dataset) -> Iterator[_Picture]:
    if "parameter_mean" in run:
        for name in access.names(run, "parameter"):
            yield _picture(name, "With its 95% band.", partial(plots.parameter, run, name))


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


def _map_sections(run: xr.Dataset, truth: flat.Truth | None) -> dict[str, list[_Picture]]:
    """One for each field that lies along some axis."""
    return {
        f"Maps of {name}": list(_field_maps(run, truth, name))
        for name, axes in flat.fields_of(run).items()
        if axes
    }


def _field_maps(run: xr.Dataset, truth: flat.Truth | None, field: str) -> Iterator[_Picture]:
    captions = {
        "estimate": "The ensemble's mean.",
        "readings": "Where they were made, and their values.",
        "spread": "The error that the filter believes it makes.",
        "error": "Estimate minus truth.",
    }
    if not _is_read(run, field):
        del captions["readings"]
    for quantity, caption in captions.items():
        if quantity != "error" or (truth is not None and field in truth):
            draw = partial(plots.field_map, run, truth, field=field, quantity=quantity)
            yield _picture(quantity.capitalize(), caption, draw, (5, 4))


def _is_read(run: xr.Dataset, field: str) -> bool:
    """Itself, or through a function."""
    if "reading_output" not in run:
        return bool(outlines.outputs_on(run, field))
    outputs = access.names(run, "output")
    if field not in outputs:
        return outputs[0] not in flat.fields_of(run)
    return bool((run["reading_output"].values == outputs.index(field)).any())


def _histories(
    run: xr.Dataset, truth: xr.DataArray | None, fields: list[str]
) -> Iterator[_Picture]:
    size = (10, 2.3)
    if len(fields) <= 1:
        yield _error_and_spread(run, truth, "", size)
    else:
        for field in fields:
            cells = [name for name in access.names(run, "slow") if name.rpartition("[")[0] == field]
            field_truth = truth if truth is not None and cells[0] in truth["slow"] else None
            yield _error_and_spread(run.sel(slow=cells), field_truth, f" of {field}", size)

    caption = "Observation minus forecast. A lasting rise means that the signal is lost."
    if "misfit" in run:
        caption = "Observation minus the last run. A rise is a time that the members do not fit."
    yield _picture("Innovations", caption, partial(plots.innovations, run), size)

    method = access.settings(run, "filter").get("method")
    caption = "How many particles carry the weight, before resampling. Near 1 is a collapse."
    if method in KALMAN_METHODS:
        caption = "A Kalman filter has no weights: this is the number of live members."
    elif method == "local":
        caption = "How many particles carry the local weights, averaged over the variables."
    elif method == "block":
        caption = "How many particles carry a block's weights, averaged over the blocks."
    draw = partial(plots.effective_sample_size, run)
    yield _picture("Effective sample size", caption, draw, size)


def _error_and_spread(
    run: xr.Dataset, truth: xr.DataArray | None, title_suffix: str, size: tuple[float, float]
) -> _Picture:
    if truth is None:
        title = "Spread"
        caption = "The error that the filter believes it makes."
    else:
        title = "Error and spread"
        caption = "A calibrated filter's spread is as large as its error."
    return _picture(
        title + title_suffix, caption, partial(plots.error_and_spread, run, truth), size
    )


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


def _flattened(tree: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Nested settings under the dotted names that `--set` takes, with long values cut short."""
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            if len(text) > _LONGEST_SETTING:
                text = text[:_LONGEST_SETTING] + " …"
            yield prefix + key, text
