"""Starting members: from an array, a Dataset, a file or an earlier run."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from dask_hhpf import store
from dask_hhpf.errors import InputError, nearest
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.fields import Fields
from dask_hhpf.system.member_files import member_paths, names_member_files, stacked_members
from dask_hhpf.system.saved_run import RunRecord, arrays_of, final_particles

_MEMBER_DIMENSIONS = ("member", "particle")
_PARTICLES = frozenset({"slow_state", "fast_state", "log_weight", "extra_state"})


class EarlierRun(NamedTuple):
    """What a run that serves as a prior leaves besides its slow and fast states and weights."""

    record: RunRecord
    extra: np.ndarray  # Its `extra_state`.
    mean: np.ndarray | None  # Its last; None if the model's variables are not the run's, in order.

    @property
    def label(self) -> str:
        """Names it, so that a run which starts elsewhere in time draws other noise than it did."""
        return f"{self.record.settings['seed']} at {self.record.times[-1]}"


class Members(NamedTuple):
    """`slow` has the shape (members, variables). The rest is known only of some sources."""

    slow: np.ndarray
    names: list[str] | None = None
    fast: np.ndarray | None = None
    log_weight: np.ndarray | None = None
    fields: Fields | None = None
    run: EarlierRun | None = None

    def in_order(self, names: Sequence[str]) -> "Members":
        if self.names is None:
            if self.slow.shape[1] != len(names):
                raise InputError(
                    f"model.prior has shape {self.slow.shape}. Give one row per member, with "
                    f"{len(names)} columns."
                )
            return self
        if self.names == list(names):
            return self
        column_of = {name: column for column, name in enumerate(self.names)}
        for name in names:
            if name not in column_of:
                hint = nearest(name, self.names)
                raise InputError(f"model.prior has no variable {name!r}. {hint}")
        return self._replace(
            slow=self.slow[:, [column_of[name] for name in names]],
            names=list(names),
            run=None if self.run is None else self.run._replace(mean=None),
        )

    def chosen(self, stream: Stream, count: int, total: int) -> np.ndarray:
        """The member for each of the stream's `count` slots, of `total`."""
        size = len(self.slow)
        slots = np.arange(stream.first, stream.first + count)
        if size == total:
            return slots
        shared = Stream(stream.key).split("members")
        if self.log_weight is None:  # In a random order, since neighbours are often alike.
            return np.argsort(shared.uniform(size))[slots % size]
        edges = np.cumsum(np.exp(self.log_weight))
        return np.searchsorted(edges / edges[-1], (slots + shared.uniform(1)) / total).clip(
            max=size - 1
        )


def read_members(source: object, fields: Fields | None, variables: object) -> Members:
    """`variables` is the model's setting. Without that, the source may define fields."""
    may_be_fields = variables is None
    if names_member_files(source):
        named = variables if isinstance(variables, (list, tuple)) else []
        wanted = list(fields.by_name) if fields else named
        source = stacked_members(member_paths(source, "model.prior"), wanted, "model.prior")
    if isinstance(source, (str, os.PathLike)):
        source = open_source(os.fspath(source), "model.prior")
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "slow_state")
    if fields and isinstance(source, dict):
        arrays = {
            f.name: (("member", *f.dims), source[f.name]) for f in fields.each if f.name in source
        }
        source = xr.Dataset(arrays)
    if isinstance(source, xr.Dataset):
        if "innovation" in source:
            members = _of_run(source, fields)
        elif fields or (may_be_fields and _has_grids(source)):
            members = _of_fields(source, fields)
        else:
            members = _of_dataset(source)
    elif hasattr(source, "columns"):
        members = Members(_numbers(source), [str(name) for name in source.columns])
    else:
        members = Members(_numbers(source))
    weighted = slice(None) if members.log_weight is None else members.log_weight > -np.inf
    if not len(members.slow) or not np.isfinite(members.slow[weighted]).all():
        raise InputError("model.prior must have members, all finite. Leave out those that are not.")
    return members


def _numbers(values: object) -> np.ndarray:
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError):
        array = np.empty(())
    if array.ndim not in (1, 2):
        raise InputError(
            "model.prior must be an array with a row per member, a Dataset or file with a `member` "
            "dimension, a file for each member, an earlier run, or a function (count, *, random)."
        )
    return array[:, None] if array.ndim == 1 else array


def open_source(location: str, setting: str) -> xr.Dataset | np.ndarray:
    if "://" not in location and not Path(location).exists():
        raise InputError(f"{setting}: there is no file {location}. Correct the path.")
    is_folder = "://" in location or Path(location).is_dir()
    if is_folder and store.exists(location):
        return store.open_run(location)
    try:
        if location.endswith(".npy"):
            return np.load(location)
        return xr.load_dataset(location, engine="zarr" if is_folder else None)
    except Exception as error:  # Each storage library has exceptions of its own.
        raise InputError(
            f"{setting}: {location} cannot be read ({type(error).__name__}). Give a NetCDF or "
            ".npy file, or a Zarr store."
        ) from error


def _by_member(data: xr.Dataset) -> tuple[str, dict[str, xr.DataArray]]:
    member = next((name for name in _MEMBER_DIMENSIONS if name in data.dims), "")
    arrays = {str(name): a for name, a in data.data_vars.items() if member in a.dims}
    if not arrays:
        raise InputError(f"model.prior has the dimensions {list(data.dims)}. Call one `member`.")
    return member, arrays


def _has_grids(data: xr.Dataset) -> bool:
    """Whether some variable has a dimension that is not one of names."""
    member, arrays = _by_member(data)
    dims = {dim for name in arrays.keys() - _PARTICLES for dim in arrays[name].dims} - {member}
    return any(data[dim].dtype.kind in "fiu" for dim in dims)


def _of_fields(data: xr.Dataset, fields: Fields | None) -> Members:
    member, arrays = _by_member(data)
    log_weight = arrays["log_weight"].values if "log_weight" in arrays else None
    fast = arrays["fast_state"].values if "fast_state" in arrays else None
    arrays = {name: array for name, array in arrays.items() if name not in _PARTICLES}
    if fields is None:
        first = 0 if log_weight is None else int(log_weight.argmax())
        grids = {name: array.isel({member: first}, drop=True) for name, array in arrays.items()}
        fields = Fields(grids, "model.prior")
    for name in fields.by_name:
        if name not in arrays:
            raise InputError(f"model.prior has no field {name!r}. {nearest(name, arrays)}")
    values = {f.name: f.aligned(arrays[f.name], "model.prior", member) for f in fields.each}
    return Members(fields.pack(values, data.sizes[member]), None, fast, log_weight, fields=fields)


def _of_dataset(data: xr.Dataset) -> Members:
    member, arrays = _by_member(data)
    log_weight = arrays.pop("log_weight").values if "log_weight" in arrays else None
    fast = arrays.pop("fast_state").values if "fast_state" in arrays else None
    arrays.pop("extra_state", None)
    if all(array.ndim == 1 for array in arrays.values()):
        return Members(
            np.column_stack(list(arrays.values())).astype(float), list(arrays), fast, log_weight
        )
    table, *others = arrays.values()
    if others or table.ndim != 2:
        raise InputError(
            "model.prior must have a variable over `member` for each of the model's, or one over "
            "`member` and a second dimension."
        )
    table = table.transpose(member, ...)
    labels = table[table.dims[1]].values
    names = [str(label) for label in labels] if labels.dtype.kind in "OUT" else None
    return Members(table.values.astype(float), names, fast, log_weight)


def _of_run(run: xr.Dataset, fields: Fields | None) -> Members:
    """With `fields`, on those, however the run had ordered its own."""
    try:
        particles, record = final_particles(run)
    except InputError as error:
        raise InputError(f"model.prior: {error}") from None
    slow, fast, log_weight, extra = arrays_of(particles)
    last = len(record.times) - 1
    if "fields" not in run.attrs:
        earlier = EarlierRun(record, extra, run["mean"].isel(time=last).values)
        names = run["slow"].values.tolist()
        return Members(slow.astype(float), names, fast, log_weight, run=earlier)

    grids = {
        name: run[f"{name}_mean"].isel(time=last, drop=True)
        for name in json.loads(run.attrs["fields"])
    }
    stored = Fields(grids, "model.prior")
    earlier = EarlierRun(record, extra, stored.state_in(run, "mean", last))
    if fields is None or fields.is_like(stored):
        return Members(slow, None, fast, log_weight, stored, earlier)
    on_grids = xr.Dataset(dict(stored.variables("", slow, "member")), stored.coords)
    slow = _of_fields(on_grids, fields).slow
    return Members(slow, None, fast, log_weight, fields, earlier._replace(mean=None))
