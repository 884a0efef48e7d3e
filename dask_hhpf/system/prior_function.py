"""A prior that is a user's function, `(count, *, random)`."""

import copy
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.entries import Stacking, stackings_for, taken_of, varied
from dask_hhpf.system.fields import Fields
from dask_hhpf.system.forcing import Forcing
from dask_hhpf.system.functions import describe_failure
from dask_hhpf.system.keywords import MEMBER, Keywords

_MOST_VALUES_AT_ONCE = 10**7
_TRIED_MEMBERS = 7

# For a first slot and a count, each member's value of some parameters, by name.
MemberValues = Callable[[int, int], Mapping[str, np.ndarray]]


class _PerMember(NamedTuple):
    values: MemberValues
    #: How each member's value is shaped for one call to take them all; None if no shape will do.
    shape: Stacking | None


class Sampler:
    """It gives `count` members, and may take parameters by name."""

    def __init__(
        self, function: Callable[..., object], forcing: Forcing, size: int, fields: Fields | None
    ) -> None:
        self.function = function
        self.keywords = Keywords(
            function, "model.prior", forcing, may_draw=True, sees_particles=True
        )
        if of_members := [key for key in self.keywords.personal if key != MEMBER]:
            raise InputError(
                f"model.prior cannot take {of_members[0]!r}, which has members. Let it take "
                "`member`, or give the starting members as an array."
            )
        self._size = size
        self._layout = fields
        self._now = forcing.clock(np.array(forcing.origin), 0.0)
        self._per_member: _PerMember | None = None

    def with_parameters(self, values: MemberValues) -> "Sampler":
        """For members that each have their own values of some parameters."""
        tried = values(0, _TRIED_MEMBERS)
        if not taken_of(tried, self.keywords.constants):
            return self
        sampler = copy.copy(self)
        sampler._per_member = _PerMember(values, self._shape_for_all(tried))
        return sampler

    def draw(self, stream: Stream, count: int, total: int) -> np.ndarray:
        """It is called for fixed blocks of slots, so a member may depend on its number."""
        block = min(total, max(_MOST_VALUES_AT_ONCE // self._size, 1))
        start = stream.first
        stop = start + count
        parts = []
        for first in range(start - start % block, stop, block):
            wanted = range(max(start - first, 0), min(stop - first, block))
            parts.append(self._rows(Stream(stream.key, first), min(block, total - first), wanted))
        return np.concatenate(parts)

    def _rows(self, stream: Stream, count: int, wanted: range) -> np.ndarray:
        """The `wanted` members of a block of `count`."""
        if self._per_member is None:
            return self._call(stream, count, {})[wanted.start : wanted.stop]
        values = self._per_member.values(stream.first, count)
        if self._per_member.shape is None:
            return self._one_by_one(stream, count, values, wanted)
        members = self._at_once(stream, count, values, self._per_member.shape)
        return members[wanted.start : wanted.stop]

    def _at_once(
        self, stream: Stream, count: int, values: Mapping[str, np.ndarray], shape: Stacking
    ) -> np.ndarray:
        table = np.column_stack(list(values.values()))
        return self._call(stream, count, varied(self.keywords.constants, values, table, shape))

    def _one_by_one(
        self, stream: Stream, count: int, values: Mapping[str, np.ndarray], wanted: range
    ) -> np.ndarray:
        """Each member is its row of the whole block that its own values give."""
        members = np.empty((len(wanted), self._size))
        table = np.column_stack(list(values.values()))
        for index, row in enumerate(wanted):
            numbers = varied(self.keywords.constants, values, table[[row]], None)
            members[index] = self._call(stream, count, numbers)[row]
        return members

    def _shape_for_all(self, values: Mapping[str, np.ndarray]) -> Stacking | None:
        # Not as many members as variables, so that a value that lands on the wrong axis shows.
        count = _TRIED_MEMBERS - (self._size == _TRIED_MEMBERS)
        values = {name: column[:count] for name, column in values.items()}
        expected = self._one_by_one(Stream(0), count, values, range(count))
        for shape in stackings_for(values):
            try:
                members = self._at_once(Stream(0), count, values, shape)
            except InputError:  # It may need plain numbers.
                continue
            if np.allclose(members, expected, rtol=1e-12, atol=0):
                return shape
        return None

    def _call(self, stream: Stream, count: int, parameters: Mapping[str, object]) -> np.ndarray:
        keywords = self.keywords.values(self._now, stream, count)
        if self.keywords.personal:
            keywords[MEMBER] = stream.first + np.arange(count)
        keywords = {name: parameters.get(name, value) for name, value in keywords.items()}
        try:
            given = self.function(count, **keywords)
            members = np.asarray(self._layout.pack(given, count) if self._layout else given, float)
        except Exception as error:
            raise InputError(f"model.prior(count) failed: {describe_failure(error)}") from error
        if members.ndim == 1:
            members = members[:, None]
        if members.shape != (count, self._size) or not np.isfinite(members).all():
            raise InputError(
                f"model.prior returned shape {members.shape} for {count} members; it must give "
                f"({count}, {self._size}) finite numbers."
            )
        return members
