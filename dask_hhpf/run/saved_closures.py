"""A closure as a store, and back."""

import json
from typing import Any

import xarray as xr
from scipy import sparse

from dask_hhpf import store
from dask_hhpf.dynamics.closure.fluctuation import Fluctuation
from dask_hhpf.dynamics.closure.regression import Polynomial
from dask_hhpf.dynamics.closure.stepper import ClosureStepper, Fit
from dask_hhpf.dynamics.mixing import measure_mixing
from dask_hhpf.run import differences


def as_dataset(fit: Fit, basis: dict[str, Any]) -> xr.Dataset:
    variables: dict[str, Any] = {"low": ("slow", fit.low), "high": ("slow", fit.high)}
    for name, polynomial in fit.polynomials.items():
        output, term = f"{name}_output", f"{name}_term"
        dimensions = (output, f"{name}_input"), term, term, (output, term)
        for field, dims, values in zip(Polynomial._fields, dimensions, polynomial, strict=True):
            variables[f"{name}_{field}"] = dims, values
    attrs: dict[str, Any] = {"basis": json.dumps(basis), "errors": json.dumps(fit.errors)}
    attrs |= {"lengths": list(fit.lengths or ()), "caution": fit.caution}
    if own := fit.fluctuation:
        attrs["format_version"] = store.FORMAT_VERSION
        variables |= {"floor": ("slow", own.floor), "memory": ("slow", own.memory)}
        if own.mixer is not None:
            entries = own.mixer.tocoo()
            variables |= {
                f"mixer_{part}": ("entry", getattr(entries, part))
                for part in ("row", "col", "data")
            }
    return xr.Dataset(variables, attrs=attrs)


def read(path: str, basis: dict[str, Any], stepper: ClosureStepper) -> Fit:
    saved = store.open_run(path)
    stored, errors = json.loads(saved.attrs["basis"]), json.loads(saved.attrs["errors"])
    if "sensor.function" not in basis["behaviour"]:  # A fitted sensor may go unused.
        stored["behaviour"].pop("sensor.function", None)
    changes = differences.changed_behaviour(stored["behaviour"], basis["behaviour"])
    changes += differences.changed_sources(stored["sources"], basis["sources"])
    for key, value in stored["settings"].items():
        changes += [f"dynamics.{key} was {value}"] * (basis["settings"][key] != value)
    differences.refuse(
        changes,
        f"The closure in {path} was fitted to something else",
        "Give another dynamics.path, or delete that one, to fit anew.",
    )
    polynomials = {
        name: Polynomial(*(saved[f"{name}_{field}"].values for field in Polynomial._fields))
        for name in (
            str(key).removesuffix("_stencils") for key in saved if str(key).endswith("_stencils")
        )
    }
    fit = Fit(saved["low"].values, saved["high"].values, polynomials, errors)
    if "lengths" not in saved.attrs:  # It is of a release that only averaged.
        if not (stepper.settings.fluctuations and measure_mixing(stepper).matters):
            return fit
        return fit._replace(
            caution=f"The closure in {path} has none of the noise that the fast scale leaves in "
            "the slow variables, so spreads are too small: give another dynamics.path to fit anew."
        )
    fit = fit._replace(lengths=tuple(saved.attrs["lengths"]), caution=saved.attrs["caution"])
    if "memory" not in saved:
        return fit
    mixer = None
    if "mixer_data" in saved:
        places = saved["mixer_row"].values, saved["mixer_col"].values
        mixer = sparse.csr_array((saved["mixer_data"].values, places), (len(fit.low),) * 2)
    return fit._replace(
        fluctuation=Fluctuation(saved["floor"].values, saved["memory"].values, mixer)
    )
