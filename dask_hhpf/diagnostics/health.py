"""Say in plain words whether a run can be trusted, and what to change if not."""

import json
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import access
from dask_hhpf.diagnostics.access import count
from dask_hhpf.diagnostics.findings import (
    confidence,
    growth,
    innovations,
    iterations,
    misfit,
    places,
    weights,
)
from dask_hhpf.diagnostics.findings.advice import Advice, observed_rows
from dask_hhpf.diagnostics.findings.fault import Fault

_FEW_ROWS = 8  # fewer cannot tell a lost signal from bad luck
_READ_LAZILY = "observation", "mean", "std", "smoothed_mean", "smoothed_std"
_READ_WHOLE = (
    "ess",
    "least_ess",
    "rescued",
    "resampled",
    "dead",
    "out_of_range",
    "innovation",
    "innovation_std",
    "observation_variance",
    "rejected",
    "censored",
    "readings",
    "outside",
    "on_land",
    "ancestors",
    "misfit",
    "converged",
)


@dataclass(frozen=True)
class Health:
    """A one-word level, a one-sentence verdict, and the cause and cure of each fault found."""

    level: Literal["healthy", "warning", "lost", "failed", "unknown"]
    verdict: str
    findings: tuple[str, ...] = ()


def assess(
    run: xr.Dataset, truth: xr.DataArray | None = None, *, skip: int = 0, is_in_memory: bool = False
) -> Health:
    """Judge a run after its first `skip` rows. Harm that outlasts a row counts in every row."""
    if not is_in_memory:
        whole = run[[name for name in _READ_WHOLE if name in run]].compute()
        run = whole.assign({name: run[name] for name in _READ_LAZILY if name in run})
    scored = access.after(run, skip)
    rows = scored.sizes["time"]
    faults = _faults(run, scored, truth) if rows else []
    for caution in json.loads(run.attrs.get("cautions", "[]")):
        faults.append(Fault("its settings spoil the result", caution, []))
    findings = tuple(fault.finding for fault in faults)

    if run.attrs.get("status") == "failed":
        done = count(run.sizes["time"], "row")
        return Health("failed", f"The run stopped with an error after {done}.", findings)
    if faults and faults[0].lost:
        return Health("lost", f"Do not trust this run: {faults[0].summary}.", findings)
    if faults:
        *others, last = dict.fromkeys(fault.summary for fault in faults)
        listed = f"{', '.join(others)} and {last}" if others else last
        return Health("warning", f"Use this run with care: {listed}.", findings)
    if not rows:
        return Health("unknown", "The run has no rows yet.")
    if truth is None and np.isnan(access.normalised_innovations(scored)).all():
        if len(observed_rows(scored)):
            return Health(
                "unknown",
                "The weights show no trouble, but readings that are limits, or whose law has no "
                "variance, cannot show a lost signal. Compare log-likelihoods, or give a truth.",
            )
        return Health("unknown", "There are no observations to judge the run by.")
    if "misfit" in run:
        fit = f"a misfit of {misfit.by_pass(scored)[-1]:.2g}, where 1 is ideal"
        readings = count(misfit.readings_used(scored).sum(), "reading")
        return Health("healthy", f"No sign of trouble: the members meet {readings} with {fit}.")
    if rows < _FEW_ROWS:
        return Health("unknown", f"It takes more than {count(rows, 'row')} to judge a run.")
    evidence = "the observations" if truth is None else "the observations and the truth"
    verdict = f"No sign of trouble in {count(rows, 'row')}, judged by {evidence}."
    if truth is not None:
        verdict += confidence.caveat(scored, access.aligned_truth(scored, truth), Advice(run))
    return Health("healthy", verdict)


def _faults(run: xr.Dataset, scored: xr.Dataset, truth: xr.DataArray | None) -> list[Fault]:
    """A lost signal comes first."""
    advice = Advice(run)
    # A spread that runs away changes the cure of the other faults.
    runaway = growth.growth(run, advice)
    advice.spread_grows = bool(runaway)
    row_cures: dict[int, list[str]] = {}
    if "misfit" in run:  # Its rows have seen their own readings, so they are no forecasts.
        faults = misfit.faults(scored, advice)
    else:
        faults, row_cures = innovations.faults(scored, advice)
    ensemble = weights.collapse(scored, advice, row_cures) + growth.copies(run, advice)
    faults += ensemble
    faults += weights.parameters_after_collapse(run, advice)
    faults += runaway
    faults += weights.bias(advice)
    faults += iterations.faults(scored, advice)
    faults += weights.rescues(scored, advice)
    faults += weights.unexplained(run, advice)
    faults += weights.deaths(run, advice)
    faults += innovations.rejections(scored, advice)
    faults += weights.fall_back(scored, advice)
    faults += places.misplaced(scored)
    faults += weights.few_ancestors(scored, advice)
    if truth is not None:
        # Too small a spread is a symptom, so the cure is that of its cause if one was found.
        wider = advice.wider()
        if ensemble:
            wider = ensemble[0].cures + wider
        if len(row_cures) > scored.sizes["time"] / 2:
            wider = row_cures[max(row_cures)]
        actual = access.aligned_truth(scored, truth)
        miscalibration = confidence.faults(scored, actual, advice, wider)
        if not miscalibration:
            miscalibration = confidence.of_smoother(scored, actual, advice)
        faults += miscalibration
    return faults
