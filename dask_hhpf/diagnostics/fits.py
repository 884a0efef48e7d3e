"""A fit's result in words and numbers."""

import xarray as xr

from dask_hhpf.diagnostics.score_tables import in_columns

_COLUMNS = {
    "estimate": "Estimate",
    "standard_error": "Standard error",
    "monte_carlo_error": "Monte Carlo error",
    "interval_lower": "95% from",
    "interval_upper": "to",
    "r_hat": "R-hat",
    "effective_draws": "Effective draws",
}


def table(result: xr.Dataset) -> list[list[str]]:
    """The headings, and a line for each parameter."""
    names = [name for name in _COLUMNS if name in result]
    lines = [["Parameter", *(_COLUMNS[name] for name in names)]]
    for index, key in enumerate(result["parameter"].values):
        cells = [_rounded(result[name].values[index], name) for name in names]
        lines.append([str(key), *cells])
    return lines


def _rounded(value: float, column: str) -> str:
    digits = 2 if column.endswith("error") else 5
    # Formatted twice, so that 1200 to two digits is not written as 1.2e+03.
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:g}"


def likelihood_text(result: xr.Dataset) -> str:
    value = result["log_likelihood"].item()
    error = result["log_likelihood_error"].item()
    what = "log-likelihood at the peak" if "peak_log_prior" in result else "highest log-likelihood"
    text = f"The {what} is {value:,.2f} ± {error:.2f}, from {result.attrs['runs']:,} runs."
    if result.sizes.get("start", 0) > 1:
        text += f" {_agreement(result)}"
    if "log_evidence" in result:
        evidence = result["log_evidence"].item()
        text += f" The log-evidence is {evidence:,.2f} ± {result['log_evidence_error'].item():.2f}."
    return text


def _agreement(result: xr.Dataset) -> str:
    reached = result["start_peak"].values
    text = f"{(reached == 0).sum()} of {len(reached)} starts led there."
    if others := [f"{height:,.2f}" for height in result["peak_log_likelihood"].values[1:]]:
        text += f" Other peaks have {', '.join(others)}."
    return text


def as_text(result: xr.Dataset) -> str:
    return f"{in_columns(table(result))}\n{likelihood_text(result)}"
