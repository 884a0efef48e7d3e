"""How the variables that users know lie in the flat state that filters work on."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, overload

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError, nearest


class Layout(Sequence[str]):
    """As a sequence, the name of each column of the flat state.

    A `kind` is a quantity that a result has for every column, such as "mean" or "std".
    """

    size: int
    is_gridded: ClassVar[bool]

    def __len__(self) -> int:
        return self.size

    @abstractmethod
    def columns(self, names: Sequence[str], setting: str) -> list[int]:
        """Those of the variables or fields that `setting` lists."""

    @abstractmethod
    def selection(self, wanted: Sequence[str] | xr.Dataset, setting: str) -> np.ndarray:
        """Sorted columns, for names or for a Dataset that is true in the wanted cells."""

    @abstractmethod
    def per_cell(self, given: object, setting: str, unset: float) -> object:
        """A setting in the terms of the flat state, if it was given in those of the layout."""

    @abstractmethod
    def variable_names(self, kind: str) -> list[str]:
        """The variables of a result that hold this kind."""

    @abstractmethod
    def as_variables(self, kind: str, states: np.ndarray) -> dict[str, np.ndarray]:
        """The values of those variables, from an array whose last axis is the flat state."""

    @abstractmethod
    def dataset(self, kinds: Mapping[str, np.ndarray], *leading: str) -> xr.Dataset:
        """`as_variables` of each kind, with coordinates. `leading` names the other axes."""

    @abstractmethod
    def labelled(self, particles: xr.Dataset) -> xr.Dataset:
        """Particles whose `slow_state` is a Dask array, with what tells its columns apart."""

    @abstractmethod
    def state_in(self, result: xr.Dataset, kind: str, row: int) -> np.ndarray:
        """One row of a result's kind, as a flat state."""

    @abstractmethod
    def description(self) -> list[str] | dict[str, dict[str, str]]:
        """What a result records of the layout."""


class Names(Layout):
    """A list of named variables, which results have along the dimension `slow`."""

    is_gridded = False

    def __init__(self, names: Sequence[str]) -> None:
        self._names = list(names)
        self.size = len(self._names)

    @overload
    def __getitem__(self, index: int) -> str: ...

    @overload
    def __getitem__(self, index: slice) -> list[str]: ...

    def __getitem__(self, index: int | slice) -> str | list[str]:
        return self._names[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def columns(self, names: Sequence[str], setting: str) -> list[int]:
        if not names:
            return []
        column_of = {name: column for column, name in enumerate(self._names)}
        for name in names:
            if name not in column_of:
                hint = nearest(name, self._names)
                raise InputError(f"{setting}: there is no variable {name!r}. {hint}")
        return [column_of[name] for name in names]

    def selection(self, wanted: Sequence[str] | xr.Dataset, setting: str) -> np.ndarray:
        return np.unique(self.columns([str(name) for name in wanted], setting)).astype(int)

    def per_cell(self, given: object, setting: str, unset: float) -> object:
        return given

    def variable_names(self, kind: str) -> list[str]:
        return [kind]

    def as_variables(self, kind: str, states: np.ndarray) -> dict[str, np.ndarray]:
        return {kind: states}

    def dataset(self, kinds: Mapping[str, np.ndarray], *leading: str) -> xr.Dataset:
        variables = {kind: ((*leading, "slow"), states) for kind, states in kinds.items()}
        return xr.Dataset(variables, {"slow": self._names})

    def labelled(self, particles: xr.Dataset) -> xr.Dataset:
        return particles.assign_coords(slow=self._names)

    def state_in(self, result: xr.Dataset, kind: str, row: int) -> np.ndarray:
        return result[kind].isel(time=row).values

    def description(self) -> list[str]:
        return self._names
