"""A closure as a store, and back."""

import json

import xarray as xr
from scipy import sparse

from dask_hhpf import store
from dask_hhpf.dynamics.closure.fluctuation import Fluctuation
from dask_hhpf.dynamics.closure.regression import Polynomial
from dask_hhpf.dynamics.closure.stepper import ClosureStepper, Fit
from dask_hhpf.dynamics.mixing import measure_mixing
from dask_hhpf.run import differences
from dask_hhpf.sections import Tables


def as_dataset(fit: Fit, basis: Tables) -> xr.Dataset:
    """`basis` says what the closure was fitted to: its settings, sources and behaviour."""
    variables: dict[str, object] = {"low": ("slow", fit.low), "high": ("slow", fit.high)}
    for name, polynomial in fit.polynomials.items():
        output = f"{name}_output"
        term = f"{name}_term"
        dimensions = (output, f"{name}_input"), term, term, (output, term)
        for field, dims, values in zip(Polynomial._fields, dimensions, polynomial, strict=True):
            variables[f"{name}_{field}"] = dims, values
    attrs: dict[str, object] = {
        "basis": json.dumps(basis),
        "errors": json.dumps(fit.errors),
        "lengths": list(fit.lengths) if fit.lengths else [],
        "caution": fit.caution,
    }
    if fluctuation := fit.fluctuation:
        attrs["format_version"] = store.FORMAT_VERSION
        variables["floor"] = "slow", fluctuation.floor
        variables["memory"] = "slow", fluctuation.memory
        if fluctuation.mixer is not None:
            entries = fluctuation.mixer.tocoo()
            variables["mixer_row"] = "entry", entries.row
            variables["mixer_col"] = "entry", entries.col
            variables["mixer_data"] = "entry", entries.data
    return xr.Dataset(variables, attrs=attrs)


def read(path: str, basis: Tables, stepper: ClosureStepper) -> Fit:
    """The closure at `path`, which is refused unless it was fitted to this `basis`."""
    saved = store.open_run(path)
    stored = json.loads(saved.attrs["basis"])
    errors = json.loads(saved.attrs["errors"])
    _require_same_basis(path, stored, basis)
    names = [str(key).removesuffix("_stencils") for key in saved if str(key).endswith("_stencils")]
    polynomials = {
        name: Polynomial(*(saved[f"{name}_{field}"].values for field in Polynomial._fields))
        for name in names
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
        size = len(fit.low)
        mixer = sparse.csr_array((saved["mixer_data"].values, places), (size, size))
    return fit._replace(
        fluctuation=Fluctuation(saved["floor"].values, saved["memory"].values, mixer)
    )


def _require_same_basis(path: str, stored: Tables, basis: Tables) -> None:
    if "sensor.function" not in basis["behaviour"]:  # A fitted sensor may go unused.
        stored["behaviour"].pop("sensor.function", None)
    changes = differences.changed_behaviour(stored["behaviour"], basis["behaviour"])
    changes += differences.changed_sources(stored["sources"], basis["sources"])
    for key, value in stored["settings"].items():
        if basis["settings"][key] != value:
            changes.append(f"dynamics.{key} was {value}")
    differences.refuse(
        changes,
        f"The closure in {path} was fitted to something else",
        "Give another dynamics.path, or delete that one, to fit anew.",
    )
