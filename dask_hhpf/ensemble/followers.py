"""The regressed blocks as an update by regions sees them: columns that each lie at a variable."""

from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble.state import Block


class Layer(NamedTuple):
    """Values of the particles, (particles, columns), that an update changes in place."""

    values: np.ndarray
    #: The slow variable at which each column lies, ascending. None if the layer is a whole state.
    variables: np.ndarray | None = None

    def columns_at(self, region: slice) -> slice:
        """Its columns that lie at these slow variables."""
        if self.variables is None:
            return region
        first, stop = self.variables.searchsorted([region.start, region.stop]).tolist()
        return slice(first, stop)


class Follower:
    """A copy of one block as `layers`, for a state of so many `variables`."""

    def __init__(self, block: Block, values: np.ndarray, variables: int) -> None:
        self.name = block.name
        self._order = None
        if block.variables is None:
            self._values = values.copy()
            states = np.split(self._values, block.size // variables, axis=1)
            self.layers = [Layer(state) for state in states]
            return
        lies_at = block.sites(variables)
        self._order = np.argsort(lies_at, stable=True)
        self._values = values.take(self._order, axis=1)
        self.layers = [Layer(self._values, lies_at[self._order])]

    def block(self) -> np.ndarray:
        """As its layers now are."""
        if self._order is None:
            return self._values
        values = np.empty_like(self._values)
        values[:, self._order] = self._values
        return values
