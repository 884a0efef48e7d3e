"""Score a run of fields over every cell, a few rows at a time."""

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import access, flat, scores, statistics
from dask_hhpf.diagnostics.scores import Scores


def score(run: xr.Dataset, truth: flat.Truth | None = None, *, skip: int = 0) -> xr.Dataset:
    """As for any run, with `field` in place of `slow`. The CRPS is that of a Gaussian."""
    view = scores.score(flat.view(run), flat.view_of_truth(run, truth), skip=skip)
    view = view.drop_dims("slow", errors="ignore")
    scored = access.after(run, skip)
    # The view has only a sample of the cells and of scattered readings, so these replace its own.
    exact: Scores = {}
    if "reading" in run.dims:
        view = view.drop_vars("innovation_autocorrelation")
        scored = scored.isel(reading=slice(int(run["readings"][:skip].sum()), None))
        exact = _innovation_scores(scored)
        for name in ("readings", "outside", "on_land", *({"rejected", "censored"} & set(view))):
            exact[name] = scored[name].values.sum()
    truth = None if truth is None else flat.on_grid(run, truth)
    if "ancestors" in run:
        smoothed = state_scores(scored, truth, "smoothed_")
        for name in ("rmse", "spread"):
            if name in smoothed:
                exact[f"smoothed_{name}"] = smoothed[name]
                exact[f"field_smoothed_{name}"] = smoothed[f"field_{name}"]
    return view.assign(exact | state_scores(scored, truth))


def _innovation_scores(run: xr.Dataset) -> Scores:
    """Of all the readings, taken as a single row."""
    names = [name for name in ("innovation", "innovation_std", "rejected") if name in run]
    readings = run.drop_dims("time").rename_dims(reading="observed")
    found = scores.innovation_scores(readings[names].expand_dims("time"))
    del found["innovation_autocorrelation"]
    return found


def state_scores(run: xr.Dataset, truth: xr.Dataset | None, prefix: str = "") -> Scores:
    """The spread and, given a truth on the run's grid, the errors: overall and by field.

    With the `prefix` "smoothed_", they are those of the smoothed estimate.
    """
    rows = np.flatnonzero(access.is_last(run))
    names = [name for name in flat.fields_of(run) if truth is None or name in truth]
    if not len(rows):
        return {}
    true_rows = np.full(run.sizes["time"], -1)
    if truth is not None:
        true_rows[rows] = access.matching_rows(run["time"].values[rows], truth["time"].values)
        rows = np.flatnonzero(true_rows >= 0)
    # By field and row: the cells, their squared spreads and errors, their CRPS, and those covered.
    sums = np.zeros((4 + len(statistics.LEVELS), len(names), run.sizes["time"]))
    for field, name in enumerate(names):
        for block in flat.row_blocks(rows, run[f"{name}_mean"][0].size):
            mean = run[f"{name}_{prefix}mean"][block].values.reshape(len(block), -1)
            std = run[f"{name}_{prefix}std"][block].values.reshape(len(block), -1)
            if truth is None:
                error = 0 * mean  # It stays NaN where the field has no cell.
            else:
                actual = truth[name][true_rows[block]].values.reshape(mean.shape).astype(float)
                error = statistics.difference(mean, actual)
            known = np.isfinite(error)
            terms = [known, std**2, error**2]
            if truth is not None:
                terms += [
                    statistics.gaussian_crps(error, std),
                    *(np.abs(error) <= z * std for z in statistics.HALF_WIDTHS),
                ]
            for total, term in zip(sums, terms, strict=False):
                total[field, block] = np.sum(term, axis=1, where=known)
    cells, spreads, errors, crps, *covered = sums

    def mean_rms(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return statistics.mean_where(np.sqrt(squares / counts), counts > 0, -1)

    def by_field(values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(values, {"field": names}).reindex(field=list(flat.fields_of(run)))

    found: Scores = {
        "spread": mean_rms(spreads.sum(axis=0), cells.sum(axis=0)),
        "field_spread": by_field(mean_rms(spreads, cells)),
    }
    if truth is None:
        return found
    return found | {
        "rmse": mean_rms(errors.sum(axis=0), cells.sum(axis=0)),
        "field_rmse": by_field(mean_rms(errors, cells)),
        "crps": crps.sum() / cells.sum(),
        "coverage": xr.DataArray(
            np.sum(covered, axis=(1, 2)) / cells.sum(), {"level": statistics.LEVELS}
        ),
    }
