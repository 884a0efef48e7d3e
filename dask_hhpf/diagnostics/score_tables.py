"""Scores as JSON values, as lines for a terminal, and as the rows of a table."""

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import access

LABELS = {
    "rows": "Rows scored",
    "truth_rows": "Rows with a truth",
    "rmse": "RMSE",
    "spread": "Spread",
    "smoothed_rmse": "RMSE, smoothed",
    "smoothed_spread": "Spread, smoothed",
    "observation_rmse": "RMSE of the raw observations",
    "reading_rmse": "RMSE of the forecast readings",
    "crps": "CRPS",
    "log_likelihood": "Log-likelihood",
    "mean_ess": "Mean effective sample size",
    "readings": "Readings",
    "outside": "Readings outside the domain",
    "on_land": "Readings on land",
    "rejected": "Readings rejected",
    "censored": "Readings that are limits",
    "innovation_bias": "Innovation bias",
    "innovation_rms": "Innovation RMS",
    "innovation_variance_ratio": "Innovation variance / predicted",
    "innovation_autocorrelation": "Innovation lag-1 autocorrelation",
}

_LISTED_VARIABLES = 8


def as_dict(scores: xr.Dataset) -> dict[str, object]:
    """The scores as strict JSON values; a number that is not finite becomes None."""
    plain: dict[str, object] = {}
    for name, variable in scores.data_vars.items():
        numbers = [x if np.isfinite(x) else None for x in variable.values.ravel().tolist()]
        if not variable.dims:
            plain[str(name)] = numbers[0]
        elif variable.dims == ("rank",):
            plain[str(name)] = numbers
        else:
            labels = access.names(variable, str(variable.dims[0]))
            plain[str(name)] = dict(zip(labels, numbers, strict=True))
    return plain | scores.attrs


def as_text(scores: xr.Dataset) -> str:
    """The verdict and the scores as lines for a terminal."""
    lines = [f"{scores.attrs['health'].capitalize()}: {scores.attrs['verdict']}"]
    lines += [f"- {finding}" for finding in scores.attrs["findings"]]
    entries = table(scores)
    width = max(len(label) for label, _ in entries)
    lines += ["", *(f"{label:<{width}}  {text}" for label, text in entries)]
    if worst := worst_variables(scores):
        entries_by_variable = [("Largest errors", "RMSE", "Correlation"), *worst]
        width = max(width, *(len(name) for name, _, _ in worst))
        lines.append("")
        for name, rmse, correlation in entries_by_variable:
            lines.append(f"{name:<{width}}  {rmse:<9}  {correlation}")
    return "\n".join(lines)


def in_columns(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def table(scores: xr.Dataset) -> list[tuple[str, str]]:
    """A label and a formatted value for each overall score."""
    entries = [
        (label, f"{scores[name].item():,.2f}" if name == "log_likelihood" else _text(scores[name]))
        for name, label in LABELS.items()
        if name in scores and not np.isnan(scores[name])
    ]
    entries += by_field(scores)
    if "parameter_mean" in scores:
        columns = (scores[name].values for name in ("parameter", "parameter_mean", "parameter_std"))
        entries += [
            (str(key), f"{mean:.6g} ± {std:.2g}") for key, mean, std in zip(*columns, strict=True)
        ]
    if "misfit" in scores:
        entries += [
            (f"Misfit after pass {number}" if number else "Misfit of the prior", _text(value))
            for number, value in enumerate(scores["misfit"].values)
        ]
    if "coverage" in scores:
        entries += [
            (f"Truth inside the {level:.0%} interval", f"{share:.1%}")
            for level, share in scores["coverage"].to_series().dropna().items()
        ]
    if "reading_coverage" in scores:
        entries += [
            (f"Readings inside the {band:.0%} band", f"{share:.1%}")
            for band, share in scores["reading_coverage"].to_series().dropna().items()
        ]
    return entries


def by_field(scores: xr.Dataset) -> list[tuple[str, str]]:
    """Each field's own scores, if there are several."""
    if scores.sizes.get("field", 0) <= 1:
        return []
    return [
        (f"{field}: {LABELS[name]}", _text(scores[f"field_{name}"].sel(field=field)))
        for field in access.names(scores, "field")
        for name in ("rmse", "spread", "smoothed_rmse", "smoothed_spread")
        if f"field_{name}" in scores
    ]


def worst_variables(scores: xr.Dataset) -> list[tuple[str, str, str]]:
    """Name, RMSE and correlation, formatted, of the few variables with the largest errors."""
    if "variable_rmse" not in scores:
        return []
    rmse = scores["variable_rmse"].to_series().dropna().nlargest(_LISTED_VARIABLES)
    return [
        (name, _text(error), _text(scores["correlation"].sel(slow=name)))
        for name, error in rmse.items()
    ]


def _text(value: float | xr.DataArray) -> str:
    number = float(value)
    if np.isnan(number):
        return "n/a"
    return f"{number:,.0f}" if 1e3 <= abs(number) < 1e9 else f"{number:.4g}"
