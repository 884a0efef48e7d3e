"""Pictures of a run. Each function draws on `ax`, or on a new figure, and returns the axes.

`truth` is a DataArray (time, slow) that may cover only some times and variables, or for
fields a Dataset of them.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dask_hhpf.diagnostics import access, drawing, flat, scores, statistics
from dask_hhpf.diagnostics.bands import band
from dask_hhpf.diagnostics.drawing import BLUE, GREEN, GREY, INK, ORANGE
from dask_hhpf.diagnostics.error_growth import gain, spectrum
from dask_hhpf.diagnostics.findings.misfit import by_pass
from dask_hhpf.diagnostics.fit_plots import marginal, profile
from dask_hhpf.diagnostics.forecast_plots import band_coverage, forecast_readings, skill
from dask_hhpf.diagnostics.maps import field_map
from dask_hhpf.errors import InputError, nearest

__all__ = [
    "band_coverage",
    "coverage",
    "effective_sample_size",
    "error_and_spread",
    "error_map",
    "estimate",
    "field_map",
    "forecast_readings",
    "gain",
    "innovation_histogram",
    "innovations",
    "marginal",
    "misfit",
    "parameter",
    "profile",
    "rank_histogram",
    "readings",
    "skill",
    "spectrum",
    "state_map",
]


def _of_any_run(draw: Callable[..., Axes]) -> Callable[..., Axes]:
    """Of fields, it draws a sample of the cells."""

    @functools.wraps(draw)
    def drawn(run: xr.Dataset, *truths: flat.Truth | None, **keywords: Any) -> Axes:
        if "truth" in keywords:
            keywords["truth"] = flat.view_of_truth(run, keywords["truth"])
        view = flat.view(run)
        truth_views = [flat.view_of_truth(run, truth) for truth in truths]
        return draw(view, *truth_views, **keywords)

    return drawn


@_of_any_run
def estimate(
    run: xr.Dataset,
    truth: xr.DataArray | None = None,
    *,
    variable: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One slow variable (by default the first): mean, 95% band, observations and truth."""
    slow = access.names(run, "slow")
    variable = slow[0] if variable is None else variable
    if variable not in slow:
        raise InputError(f"The run has no variable {variable!r}. {nearest(variable, slow)}")
    column = slow.index(variable)
    selected = run.isel(slow=[column])
    last = access.is_last(run)
    actual = None if truth is None else access.aligned_truth(run, truth)[last, column]
    mean = access.values(selected, "mean")[last, 0]
    low, high = (edge[last] for edge in band(run, column))
    observations = access.state_observations(selected)[:, 0]

    ax, row_time = drawing.time_axes(run, ax)
    time = row_time[last]
    if len(time) == 1:
        ax.vlines(time, low, high, BLUE, alpha=0.25, lw=8, label="95% band")
    else:
        ax.fill_between(time, low, high, color=BLUE, alpha=0.22, lw=0, label="95% band")
    drawing.line(ax, time, mean, BLUE, "estimate", width=1.4)
    if "smoothed_mean" in run:
        drawing.line(
            ax,
            time,
            access.values(selected, "smoothed_mean")[last, 0],
            GREEN,
            "smoothed",
            width=1.2,
        )
    if actual is not None:
        drawing.line(ax, time, actual, INK, "truth", width=0.8)
    drawing.dots(ax, row_time, observations, ORANGE, "observations")
    if run.attrs.get("observes_state", 0) and variable in access.names(run, "observed"):
        _mark_limits_and_rejections(ax, row_time, run.sel(observed=[variable]))
    ax.set_ylabel(drawing.shortened(variable), parse_math=False, usetex=False)
    return drawing.finish(ax)


def _mark_limits_and_rejections(ax: Axes, time: np.ndarray, run: xr.Dataset) -> None:
    """`run` has a single observed variable."""
    read = access.values(run, "observation")[:, 0]
    is_limit = access.flagged(run, "censored")[:, 0]
    is_rejected = access.flagged(run, "rejected")[:, 0]
    if is_limit.any():
        ax.plot(time[is_limit], read[is_limit], "_", color=ORANGE, label="limits")
    if is_rejected.any():  # At the edge if need be, since they may lie far out.
        shown = read[is_rejected].clip(*ax.get_ylim())
        ax.plot(time[is_rejected], shown, "x", color=GREY, label="rejected")


def readings(run: xr.Dataset, *, output: str | None = None, ax: Axes | None = None) -> Axes:
    """One output's readings (by default the first's), beside their forecasts and 95% bands."""
    if "reading" in run.dims:
        raise InputError('Readings of fields have places. Use field_map(quantity="readings").')
    names = access.names(run, "observed")
    if not output:
        output = names[0]
    if output not in names:
        raise InputError(f"The run has no output {output!r}. {nearest(output, names)}")
    selected = run.isel(observed=[names.index(output)])
    read = access.values(selected, "observation")[:, 0]
    miss = access.values(selected, "innovation")[:, 0]
    std = access.values(selected, "innovation_std")[:, 0]
    law = access.settings(run, "sensor").get("error")
    offsets = np.outer([-1.96, 0, 1.96], std)
    with np.errstate(over="ignore"):
        curves = read * np.exp(offsets - miss) if law == "lognormal" else read - miss + offsets
    low, mean, high = curves.clip(0) if law in ("poisson", "negative-binomial") else curves
    ax, time = drawing.time_axes(run, ax)
    known = np.isfinite(mean)
    ax.fill_between(
        time[known], low[known], high[known], color=BLUE, alpha=0.22, lw=0, label="95% band"
    )
    drawing.line(ax, time, mean, BLUE, "forecast", width=1.4)
    drawing.dots(ax, time, read, ORANGE, "observations")
    ax.set_ylabel(drawing.shortened(output), parse_math=False, usetex=False)
    return drawing.finish(ax)


def parameter(run: xr.Dataset, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A tracked parameter (by default the first) over time, with its 95% band."""
    names = access.names(run, "parameter") if "parameter_mean" in run else []
    if not name:
        name = names[0] if names else ""
    if name not in names:
        what = repr(name) if name else "parameter"
        raise InputError(f"The run tracks no {what}. Give `assimilate` its key in `track`.")
    mean = run["parameter_mean"].sel(parameter=name).values
    std = run["parameter_std"].sel(parameter=name).values
    ends = access.settings(run, "track").get(name, (None, None))
    low, high = np.clip([mean - 1.96 * std, mean + 1.96 * std], *ends)
    ax, time = drawing.time_axes(run, ax)
    ax.fill_between(time, low, high, color=BLUE, alpha=0.22, lw=0)
    drawing.line(ax, time, mean, BLUE, "estimate", width=1.4)
    ax.set_ylabel(drawing.shortened(name), parse_math=False, usetex=False)
    return drawing.finish(ax)


@_of_any_run
def state_map(run: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The posterior mean of every slow variable over time."""
    run = access.estimates(run)
    return drawing.space_time(run, access.values(run, "mean"), "estimate", ax, centred=False)


@_of_any_run
def error_map(run: xr.Dataset, truth: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """The posterior mean minus the truth, over time; grey where the truth is not known."""
    run = access.estimates(run)
    error = access.values(run, "mean") - access.aligned_truth(run, truth)
    return drawing.space_time(run, error, "estimate − truth", ax, centred=True)


@_of_any_run
def error_and_spread(
    run: xr.Dataset, truth: xr.DataArray | None = None, *, ax: Axes | None = None
) -> Axes:
    """Root mean squares over variables of the spread and, given a truth, of the error."""
    run = access.estimates(run)
    std = access.values(run, "std")
    actual = None if truth is None else access.aligned_truth(run, truth)
    known = np.ones(std.shape, dtype=bool) if actual is None else ~np.isnan(actual)
    ax, time = drawing.time_axes(run, ax)
    if actual is not None:
        error = statistics.root_mean_square(access.values(run, "mean") - actual, known, 1)
        drawing.line(ax, time, error, INK, "error", width=0.8)
    drawing.line(ax, time, statistics.root_mean_square(std, known, 1), BLUE, "spread", width=1.4)
    if "smoothed_mean" in run:
        if actual is None:
            label = "smoothed spread"
            smoothed = access.values(run, "smoothed_std")
        else:
            label = "smoothed error"
            smoothed = access.values(run, "smoothed_mean") - actual
        size = statistics.root_mean_square(smoothed, known, 1)
        drawing.line(ax, time, size, GREEN, label, width=1.0)
    ax.set_ylabel("root mean square")
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    return drawing.finish(ax)


@_of_any_run
def effective_sample_size(run: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The effective sample size, with a mark below each row that was resampled."""
    ax, time = drawing.time_axes(run, ax)
    ess = access.values(run, "ess")
    drawing.line(ax, time, ess, BLUE, "effective sample size", width=1.0)
    if particles := access.settings(run, "filter").get("particles"):
        ax.axhline(particles, color=GREY, ls="--", lw=1, label="particles")
    marks = time[access.values(run, "resampled") > 0]
    if len(marks):
        along_bottom = ax.get_xaxis_transform()
        height = np.full(len(marks), 0.03)
        ax.plot(marks, height, "|", color=ORANGE, ms=6, transform=along_bottom, label="resampled")
    top = np.nanmax(ess, initial=particles if particles else 1)
    ax.set_ylim(-0.08 * top, 1.06 * top)
    ax.set_ylabel("particles")
    return drawing.finish(ax)


@_of_any_run
def misfit(run: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Of an ES-MDA run, pass by pass: the members' mean χ² for each reading; 1 is ideal."""
    if "misfit" not in run:
        raise InputError('Only a run with filter.method = "es-mda" has passes. Plot innovations.')
    misfits = by_pass(run)
    passes = np.arange(len(misfits))
    ax = drawing.axes(ax)
    ax.plot(passes, misfits, "o-", color=BLUE, label="misfit")
    ax.axhline(1, color=INK, ls="--", lw=1, label="a right fit")
    ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("passes done")
    return drawing.finish(ax)


@_of_any_run
def innovations(run: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Each row's root mean square innovation in predicted standard deviations; 1 is ideal."""
    normalised = access.normalised_innovations(run)
    size = statistics.root_mean_square(normalised, ~np.isnan(normalised), 1)
    ax, time = drawing.time_axes(run, ax)
    drawing.dots(ax, time, size, ORANGE, "innovations")
    ax.axhline(1, color=INK, ls="--", lw=1, label="calibrated")
    if (size > 20).any():
        ax.set_yscale("symlog", linthresh=1)
    ax.set_ylim(0, 1.15 * np.max(size, where=np.isfinite(size), initial=1.5))
    ax.set_ylabel("actual / predicted size")
    return drawing.finish(ax)


@_of_any_run
def innovation_histogram(run: xr.Dataset, *, skip: int = 0, ax: Axes | None = None) -> Axes:
    """Normalised innovations against the standard Gaussian; the end bars hold all beyond ±5."""
    normalised = access.normalised_innovations(access.after(run, skip))
    normalised = np.clip(normalised[~np.isnan(normalised)], -5, 5)
    ax = drawing.axes(ax)
    if len(normalised):
        density, edges = np.histogram(normalised, 41 if len(normalised) > 2000 else 21, (-5, 5))
        density = density / (len(normalised) * np.diff(edges))
        ax.stairs(density, edges, fill=True, color=ORANGE, alpha=0.7, label="innovations")
    z = np.linspace(-5, 5, 201)
    ax.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), "--", color=INK, lw=1, label="Gaussian")
    ax.set(xlabel="predicted standard deviations", ylabel="density")
    return drawing.finish(ax)


@_of_any_run
def coverage(
    run: xr.Dataset, truth: xr.DataArray | None = None, *, skip: int = 0, ax: Axes | None = None
) -> Axes:
    """How often forecast intervals held the observations, and posterior intervals the truth."""
    run = access.after(run, skip)
    curves = [("observations", ORANGE, access.innovations(run), "innovation_std")]
    if truth is not None:
        actual = access.aligned_truth(run, truth)
        error = statistics.difference(access.values(run, "mean"), actual)
        curves.append(("truth", BLUE, error, "std"))
    ax = drawing.axes(ax)
    ax.plot([0.45, 1], [0.45, 1], "--", color=INK, lw=1)
    for label, colour, error, spread in curves:
        shares = statistics.coverage(error, access.values(run, spread), ~np.isnan(error))
        ax.plot(statistics.LEVELS, shares, "o-", color=colour, ms=4, lw=1.2, label=label)
    ax.set(xlabel="interval", ylabel="share inside")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    return drawing.finish(ax)


@_of_any_run
def rank_histogram(
    run: xr.Dataset, truth: xr.DataArray, *, skip: int = 0, ax: Axes | None = None
) -> Axes:
    """The truth's rank in the posterior sample: flat if calibrated, a U if overconfident."""
    run = access.after(run, skip)
    _, counts = scores.sample_scores(run, access.aligned_truth(run, truth))
    return drawing.ranks(counts, ax)
