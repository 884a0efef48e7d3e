"""Where the members of an update come from, and where they go."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from dask_hhpf.api.update import writing
from dask_hhpf.engine.compute import Compute
from dask_hhpf.errors import InputError, nearest
from dask_hhpf.system.member_files import FileMembers, member_in, member_paths
from dask_hhpf.system.system import System

_MOST_DIMENSIONS = 3


def _holds_real_numbers(array: xr.DataArray) -> bool:
    """Whole numbers with a fill value are read as real ones, but are masks or counts."""
    is_packed = "scale_factor" in array.encoding
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    return array.dtype.kind == "f" and (is_packed or stored.kind == "f")


class _Members(ABC):
    """`usable` are the variables that can be in a state, and `chosen` those that are to change."""

    count: int

    def __init__(self, first: Mapping[str, xr.DataArray], chosen: Sequence[str] | None) -> None:
        self._known = list(first)
        self.usable = [
            name
            for name, array in first.items()
            if _holds_real_numbers(array)
            and array.ndim <= _MOST_DIMENSIONS
            and array.notnull().any()
        ]
        # Beside fields, a single number is a clock or a setting.
        usual = [name for name in self.usable if first[name].ndim] or self.usable
        self.chosen = usual if chosen is None else list(dict.fromkeys(chosen))
        for name in self.chosen:
            if name not in first:
                raise InputError(f"variables: the members have no {name!r}. {nearest(name, first)}")
        if not self.chosen:
            raise InputError("There is nothing to update. Name it in `variables`.")

    def state_with(self, read: Iterable[str]) -> list[str]:
        """The chosen variables and those that are `read`, in the members' own order."""
        wanted = {*self.chosen, *read}
        return [name for name in self._known if name in wanted]

    @abstractmethod
    def settings(self, state: Sequence[str]) -> dict[str, object]:
        """Those of a `Model` that starts from these variables."""

    @abstractmethod
    def updated(
        self, states: xr.DataArray, system: System, compute: Compute
    ) -> tuple[xr.Dataset, list[str]]:
        """The chosen variables unless they went to files, and what the user must be told."""


class InDataset(_Members):
    def __init__(self, members: xr.Dataset, chosen: Sequence[str] | None) -> None:
        if "member" not in members.dims:
            raise InputError(f"members has the dimensions {list(members.dims)}. Call one `member`.")
        self._members = members
        self.count = members.sizes["member"]
        arrays = {str(k): array for k, array in members.data_vars.items() if "member" in array.dims}
        super().__init__({name: array.isel(member=0) for name, array in arrays.items()}, chosen)

    def settings(self, state: Sequence[str]) -> dict[str, object]:
        return {"prior": self._members[list(state)]}

    def updated(
        self, states: xr.DataArray, system: System, compute: Compute
    ) -> tuple[xr.Dataset, list[str]]:
        values = states.values
        updated = {}
        for name in self.chosen:
            old = self._members[name]
            if system.fields:
                field = system.fields.by_name[name]
                new = xr.Variable(("member", *field.dims), field.grid(values[:, field.span]))
            elif old.ndim == 1:
                new = xr.Variable("member", values[:, list(system.names).index(name)])
            else:
                new = xr.Variable(old.transpose("member", ...).dims, values)
            dtype = old.dtype if old.dtype.kind == "f" else float
            updated[name] = old.copy(data=new.transpose(*old.dims).values.astype(dtype))
        return xr.Dataset(updated), []


class InFiles(_Members):
    """Only the first file is read here."""

    def __init__(
        self, given: object, chosen: Sequence[str] | None, out: str | Path | None, overwrite: bool
    ) -> None:
        self._paths = [Path(path).absolute() for path in member_paths(given, "members")]
        self.count = len(self._paths)
        for path in self._paths:
            if not path.is_file():
                raise InputError(f"members: there is no file {path}. Correct the path.")
        if not self.count:
            raise InputError("members is empty. Give a file for each member.")
        self._targets = None if out is None else writing.targets(self._paths, Path(out), overwrite)
        self._first = member_in(str(self._paths[0]), [], "members")
        super().__init__({str(name): array for name, array in self._first.items()}, chosen)

    def settings(self, state: Sequence[str]) -> dict[str, object]:
        first = self._first[list(state)]
        paths = [str(path) for path in self._paths]
        return {"variables": first, "prior": FileMembers(paths, first, "members")}

    def updated(
        self, states: xr.DataArray, system: System, compute: Compute
    ) -> tuple[xr.Dataset, list[str]]:
        assert system.fields
        if self._targets is None:
            grids = xr.Dataset(dict(system.fields.variables("", states.values, "member")))
            return grids[self.chosen], []
        fields = [system.fields.by_name[name] for name in self.chosen]
        rewrites = [
            writing.Rewrite(path, target)
            for path, target in zip(self._paths, self._targets, strict=True)
        ]
        is_done = False
        try:
            clipped = compute.of_rows(writing.write_drafts, states, rewrites, fields)
            is_done = True
        finally:
            writing.settle(rewrites, is_done)
        counts = np.sum(clipped, axis=0).tolist()
        return xr.Dataset(), [
            f"{count:,} new values of {field.name!r} are beyond what its type and packing can "
            "hold, and are written as the nearest that they can: store it as floating-point "
            "numbers, or with a wider range."
            for field, count in zip(fields, counts, strict=True)
            if count
        ]
