"""Give parameters, or single entries of them such as "level.0", a value for each particle."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

Constants = Mapping[str, float | np.ndarray]

# How one particle's value of a parameter may be shaped, for a function to take all of them at once:
# to go with whole states, with single columns, or with grids of two or three dimensions.
PARAMETER_SHAPES = ((1,), (), (1, 1), (1, 1, 1))


class Stacking(NamedTuple):
    """How the particles' values are put together in one array, for one call of a function.

    A number becomes (particles, *`axes`). A list becomes (particles, entries), which goes with
    whole states; or if the function `picks_entries`, (entries, particles, *`axes`).
    """

    axes: tuple[int, ...]
    picks_entries: bool = False


def parameter_of(name: str) -> str:
    return name.partition(".")[0]


def is_entry(name: str) -> bool:
    return "." in name


def taken_of(names: Iterable[str], constants: Collection[str]) -> list[str]:
    """Those of the `names` that are among the `constants`, or entries of them."""
    return [name for name in names if parameter_of(name) in constants]


def stackings_for(names: Iterable[str]) -> list[Stacking]:
    """All that are worth a trial."""
    ways = (False, True) if any(map(is_entry, names)) else (False,)
    return [Stacking(axes, picks_entries) for picks_entries in ways for axes in PARAMETER_SHAPES]


def varied(
    constants: Constants, names: Iterable[str], values: np.ndarray, stacking: Stacking | None
) -> dict[str, float | np.ndarray]:
    """The `constants` that `values`, (particles, names), changes.

    With no `stacking` they are the first particle's, and keep their own shapes.
    """
    count = len(values)
    tables: dict[str, np.ndarray] = {}  # Each is (particles, *entries).
    for name, column in zip(names, values.T, strict=True):
        parameter, *entry = name.split(".")
        if parameter not in constants:
            continue
        if not entry:
            tables[parameter] = column
            continue
        if parameter not in tables:
            tables[parameter] = np.repeat(np.asarray(constants[parameter])[None], count, axis=0)
        np.moveaxis(tables[parameter], 0, -1)[tuple(map(int, entry))] = column
    if stacking is None:
        return {name: _shaped_as(table[0], constants[name]) for name, table in tables.items()}
    return {name: _stacked(table, stacking) for name, table in tables.items()}


def _shaped_as(value: np.ndarray, usual: float | np.ndarray) -> float | np.ndarray:
    return np.reshape(value, usual.shape) if isinstance(usual, np.ndarray) else float(value)


def _stacked(table: np.ndarray, stacking: Stacking) -> np.ndarray:
    if table.ndim == 1:
        return table.reshape(-1, *stacking.axes)
    if not stacking.picks_entries:
        return table
    return np.moveaxis(table, 0, -1).reshape(*table.shape[1:], len(table), *stacking.axes)


def stacking_by_trial(
    result: Callable[[slice, Stacking | None], np.ndarray], count: int, names: Iterable[str]
) -> Stacking | None:
    """The first with which the `result` for `count` particles at once is that of each alone."""
    for stacking in stackings_for(names):
        try:
            singly = np.concatenate([result(slice(row, row + 1), None) for row in range(count)])
            at_once = result(slice(0, count), stacking)
        except Exception:  # It may need plain numbers.
            continue
        if at_once.shape == singly.shape and np.allclose(at_once, singly, 1e-12, 0, True):
            return stacking
    return None
