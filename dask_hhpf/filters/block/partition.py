"""Which block each variable and each reading belongs to."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.errors import InputError, nearest
from dask_hhpf.memo import Memo
from dask_hhpf.sensors.operators.base import Selection
from dask_hhpf.sensors.rows import Row
from dask_hhpf.system.space import Space
from dask_hhpf.system.system import System

_UNKNOWN = -1


class Partition:
    """`blocks` is the filter's setting. Blocks are numbered from 0 to `count`."""

    def __init__(self, blocks: int | Sequence[Sequence[str]], problem: Problem) -> None:
        self._problem = problem
        self._memo = Memo()
        system = problem.system
        listed: dict[str, int] = {}
        if isinstance(blocks, int):
            self.of_variables = _by_sites(system, blocks)
        else:
            listed = _numbered(blocks, problem)
            self.of_variables = _by_names(system, listed)
        self.count = int(self.of_variables.max()) + 1
        #: Those that read several blocks, as far as is known.
        self.shared_outputs: list[str] = []
        self._of_outputs = None
        if not problem.observer.operator.is_scattered:
            self._of_outputs = self._outputs(listed)
        elif not isinstance(blocks, int):
            self._of_outputs = self._of_listed_fields(listed)

    def of_readings(self, readings: Readings) -> np.ndarray:
        selection = readings.selection
        if self._of_outputs is not None:
            return self._of_outputs[selection.outputs]
        return self._memo.get("readings", selection.key, lambda: self._near(selection.points()[0]))

    def _near(self, points: np.ndarray) -> np.ndarray:
        space = self._problem.system.space
        assert space is not None
        tree = self._memo.get("tree", None, lambda: space.tree(space.points))
        return self.of_variables[tree.query(space.tree(points).data)[1]]

    def _of_listed_fields(self, listed: dict[str, int]) -> np.ndarray:
        names = self._problem.observer.names
        for name in set(names) - listed.keys():
            raise _unplaced(name)
        return np.array([listed[name] for name in names], int)

    def _outputs(self, listed: dict[str, int]) -> np.ndarray:
        """As listed; or else by what each reads; or else by where it is."""
        observer = self._problem.observer
        found, is_shared = self._by_matrix()
        if observer.function is not None:
            by_function, is_function_shared = self._by_function()
            is_split = (found != by_function) & (np.minimum(found, by_function) != _UNKNOWN)
            is_shared |= is_function_shared | is_split
            found = np.where(found == _UNKNOWN, by_function, found)
        is_open = (found == _UNKNOWN) | is_shared
        space = self._problem.system.space
        if is_open.any() and observer.is_placed and space and not space.unplaced:
            found[is_open] = self._near(self._every_output().points()[0][is_open])
        for output, name in enumerate(observer.names):
            # An output may have a variable's name and yet read another.
            is_variable = name in listed and name in self._variable_names()
            if name in listed and (found[output] == _UNKNOWN or not is_variable):
                found[output] = listed[name]
            if found[output] == _UNKNOWN:
                raise _unplaced(name)
        self.shared_outputs = [observer.names[output] for output in np.flatnonzero(is_shared)]
        return found

    def _every_output(self) -> Selection:
        observer = self._problem.observer
        return observer.operator.select(Row.of_every(observer.size), observer.columns, Memo())

    def _variable_names(self) -> set[str]:
        return self._memo.get("names", None, lambda: set(_names_of(self._problem.system)))

    def _by_matrix(self) -> tuple[np.ndarray, np.ndarray]:
        """The block with most of each output's weight, and whether others have some too."""
        observer = self._problem.observer
        if not observer.has_linear_part or not observer.size:
            return np.full(observer.size, _UNKNOWN), np.zeros(observer.size, bool)
        assert observer.operator.matrix is not None
        size = len(self.of_variables)
        membership = sparse.csr_array((np.ones(size), (np.arange(size), self.of_variables)))
        weights = sparse.csr_array(abs(observer.operator.matrix[observer.columns]) @ membership)
        weights.eliminate_zeros()
        reached = np.diff(weights.indptr)
        return np.where(reached, np.ravel(weights.argmax(axis=1)), _UNKNOWN), reached > 1

    def _by_function(self) -> tuple[np.ndarray, np.ndarray]:
        """The same by trial. Two trials tell each binary digit of every output's block."""
        observer = self._problem.observer
        function = observer.function
        assert function is not None
        x, z = self._problem.system.probe()
        selection = self._every_output()

        def sensed(states: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return selection.pick(function.value_at(states, z, function.sample_time))

        usual = sensed(x)
        moved = x + np.maximum(np.rint(np.abs(x) / 8), 1.0)

        def responds(is_moved: np.ndarray) -> np.ndarray:
            other = sensed(np.where(is_moved, moved, x))
            return ~((other == usual) | (np.isnan(other) & np.isnan(usual))).all(axis=0)

        found = np.zeros(observer.size, int)
        is_shared = np.zeros(observer.size, bool)
        is_silent = np.zeros(observer.size, bool)
        for digit in range((self.count - 1).bit_length()):
            is_one = (self.of_variables >> digit) & 1 == 1
            to_ones = responds(is_one)
            to_zeros = responds(~is_one)
            found += to_ones.astype(int) << digit
            is_shared |= to_ones & to_zeros
            is_silent |= ~to_ones & ~to_zeros
        return np.where(is_shared | is_silent | (found >= self.count), _UNKNOWN, found), is_shared


def _unplaced(name: str) -> InputError:
    return InputError(
        f"The block filter cannot tell which one block the output {name!r} reads. Give "
        "sensor.positions, or add its name to that block's list in filter.blocks."
    )


def _names_of(system: System) -> Sequence[str]:
    return list(system.fields.by_name) if system.fields else system.names


def _numbered(blocks: Sequence[Sequence[str]], problem: Problem) -> dict[str, int]:
    variables = set(_names_of(problem.system))
    known = variables | set(problem.observer.operator.names)
    numbers: dict[str, int] = {}
    for number, names in enumerate(blocks):
        for name in names:
            if name not in known:
                raise InputError(f"filter.blocks: there is no {name!r}. {nearest(name, known)}")
            if numbers.setdefault(name, number) != number:
                raise InputError(f"filter.blocks has {name!r} in two blocks. Keep it in one.")
        if variables.isdisjoint(names):
            raise InputError(f"filter.blocks: list {number + 1} has no variable. Remove it.")
    return numbers


def _by_names(system: System, listed: dict[str, int]) -> np.ndarray:
    names = _names_of(system)
    if absent := [name for name in names if name not in listed]:
        raise InputError(f"filter.blocks leaves out {absent[0]!r}. Put every variable in a block.")
    numbers = np.array([listed[name] for name in names])
    return numbers.repeat([field.size for field in system.fields.each] if system.fields else 1)


def _by_sites(system: System, sites_in_each: int) -> np.ndarray:
    space = system.space
    if space is None or space.unplaced:
        raise InputError(
            "The block filter needs to know which variables belong together. Give model.positions, "
            "with one position for all the variables of a site, or list their names in "
            'filter.blocks, as in [["S1", "I1"], ["S2", "I2"]].'
        )
    points = space.points
    if system.fields:  # The cells of a staggered field join the nearest site of the largest.
        points = points[max(system.fields.each, key=lambda field: field.size).span]
    sites = np.unique(points, axis=0)
    return _grouped(sites, sites_in_each)[_nearest_sites(space, sites)]


def _nearest_sites(space: Space, sites: np.ndarray) -> np.ndarray:
    return space.tree(sites).query(space.tree(space.points).data)[1]


def _grouped(sites: np.ndarray, size: int) -> np.ndarray:
    """Compact groups of that `size`, by halving along the longest side. One may be smaller."""
    if size == 1:
        return np.arange(len(sites))
    numbers = np.empty(len(sites), int)
    waiting = [np.arange(len(sites))]
    count = 0
    while waiting:
        some = waiting.pop()
        groups = -(-len(some) // size)
        if groups == 1:
            numbers[some] = count
            count += 1
            continue
        longest = np.ptp(sites[some], axis=0).argmax()
        some = some[np.argsort(sites[some, longest], stable=True)]
        waiting += reversed(np.split(some, [groups // 2 * size]))
    return numbers
