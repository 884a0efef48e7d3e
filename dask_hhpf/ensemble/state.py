"""What particles carry from row to row besides their slow and fast states and their weights."""

from collections.abc import Iterable, Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

RESTART = "restart"  # The block of a program's own files.


class Update(Enum):
    """What an analysis does to a block. Resampling copies all but those that it leaves alone."""

    LEAVE = auto()
    #: It is copied with its particle's ancestor, and otherwise stays as it is.
    COPY = auto()
    #: It is layers of slow states side by side, which every move of the particles takes along.
    REGRESS = auto()
    #: Its extension updates it afterwards, from the forecast, which is kept for that.
    BY_EXTENSION = auto()


class Block(NamedTuple):
    """An array of float64 with the shape (particles, size), or (size,) if all particles share it.

    An analysis leaves a shared block alone.
    """

    name: str
    size: int
    update: Update = Update.COPY
    is_shared: bool = False
    setting: str = ""  # That asks for it, for messages.
    #: Of a block that is no whole states: the slow variable at which each column of its layers
    #: lies, for a localized update. Their bounds do not apply to it.
    variables: np.ndarray | None = None

    def sites(self, slow_size: int) -> np.ndarray:
        """The slow variable at which each column of a regressed block lies."""
        layer = np.arange(slow_size) if self.variables is None else self.variables
        return np.tile(layer, self.size // len(layer))


class State:
    """The blocks of one run. A store has them side by side, in this order, as `extra_state`."""

    def __init__(self, blocks: Iterable[Block] = ()) -> None:
        self.blocks = tuple(blocks)
        self.sizes = {block.name: block.size for block in self.blocks}
        if len(self.sizes) < len(self.blocks):
            raise ValueError(f"Two blocks share a name: {[block.name for block in self.blocks]}")
        self.size = sum(self.sizes.values())
        self.regressed = self._with(Update.REGRESS)
        self.left_to_extensions = self._with(Update.BY_EXTENSION)
        self.copied = [*self._with(Update.COPY), *self.regressed, *self.left_to_extensions]

    def _with(self, update: Update) -> list[Block]:
        return [block for block in self.blocks if block.update is update and not block.is_shared]

    def unpacked(
        self, extra: np.ndarray, sizes: Mapping[str, int] | None = None
    ) -> dict[str, np.ndarray]:
        """From an `extra_state` that has blocks of these `sizes`; by default, our own.

        A block that it lacks is zero.
        """
        stored = split(extra, self.sizes if sizes is None else sizes)
        arrays = {}
        for block in self.blocks:
            values = stored.get(block.name)
            if values is None:
                values = np.zeros((len(extra), block.size))
            arrays[block.name] = values[0].copy() if block.is_shared else np.array(values)
        return arrays


def split(extra: np.ndarray, sizes: Mapping[str, int]) -> dict[str, np.ndarray]:
    """The columns of each block that an `extra_state` holds."""
    blocks = {}
    first = 0
    for name, size in sizes.items():
        if first + size <= extra.shape[1]:
            blocks[name] = extra[:, first : first + size]
        first += size
    return blocks
