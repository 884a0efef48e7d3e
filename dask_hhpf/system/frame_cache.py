"""An input's frames on the model's grid: read when needed, checked, and a few of them kept."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.observations.frames import NETCDF_LOCK, Frames
from dask_hhpf.observations.input_source import MEMBER_NAMES
from dask_hhpf.observations.times import spell_time
from dask_hhpf.system.fields import Field
from dask_hhpf.system.grids import placement

_LEAST_KEPT = 3  # Blocks.
_MOST_BYTES = 2**29


class Summary(NamedTuple):
    digest: int
    members_differ: bool


class FrameCache:
    """A frame is (members, *sizes), or without members `sizes` less its leading lengths of 1.

    The one at the position `first` is read at once. It shows later that the source is the same.
    """

    def __init__(self, name: str, source: Frames, fields: Sequence[Field], first: int) -> None:
        self.name = name
        self._source = source
        sizes = dict(source.sizes)
        on_grid = {dim for field in fields for dim in field.dims}
        dim = next((dim for dim in MEMBER_NAMES if dim in sizes.keys() - on_grid), "")
        self.members = sizes.pop(dim, 0)
        self.labels = source.coords[dim].values.tolist() if dim in source.coords else None
        self._placement = placement(name, sizes, source.coords, fields)
        self.sizes = self._placement.sizes
        dims = ([dim] if dim else []) + list(self._placement.orders)
        self._axes = [0, *(1 + list(source.sizes).index(dim) for dim in dims)]
        self._shape = (self.members, *self.sizes.values())
        if not self.members:
            self._shape = self._shape[1 + np.argmax(np.array(self._shape[1:]) > 1) :]
        self.clear()
        self._first = first
        self._version = source.version()
        block = self._read(first // source.at_once)
        frame = block[first % source.at_once]
        # Sea-only forcing serves a model that also has a field on land.
        masks = [mask.ravel() for mask in self._placement.needed]
        covered = [mask for mask in masks if np.isfinite(self._rows(frame)[:, mask]).all()]
        self._needed = np.logical_or.reduce(covered or masks)
        self._first_digest = self._checked(frame, first).digest
        self._blocks[first // source.at_once] = block
        self._is_verified = True

    def clear(self) -> None:
        self._blocks: dict[int, np.ndarray] = {}
        self._summaries: dict[int, Summary] = {}
        self._dropped: set[int] = set()
        self._kept = _LEAST_KEPT
        self._is_verified = False

    def frame(self, position: int) -> np.ndarray:
        number, row = divmod(position, self._source.at_once)
        block = self._blocks.get(number)
        try:
            frame = (self._fetched(number) if block is None else block)[row]
            if position not in self._summaries:
                self._summaries[position] = self._checked(frame, position)
        except InputError as error:
            raise InputError(f"model.inputs: {error}") from None
        return frame

    def summary(self, position: int) -> Summary:
        while (summary := self._summaries.get(position)) is None:
            self.frame(position)
        return summary

    def _fetched(self, number: int) -> np.ndarray:
        with NETCDF_LOCK:
            if (block := self._blocks.get(number)) is not None:  # Another thread has read it.
                return block
            block = self._read(number)
            self._require_same_source(number, block)
            # Each batch of particles goes through all of a row's frames, so those must fit.
            if number in self._dropped and (self._kept + 1) * block.nbytes <= _MOST_BYTES:
                self._kept += 1
            while len(self._blocks) >= self._kept:
                oldest = next(iter(self._blocks))
                self._dropped.add(oldest)
                del self._blocks[oldest]
            self._blocks[number] = block
            return block

    def _require_same_source(self, number: int, block: np.ndarray) -> None:
        version = self._source.version()
        if self._is_verified and version == self._version:
            return
        first_number, row = divmod(self._first, self._source.at_once)
        first = (block if number == first_number else self._read(first_number))[row]
        if _digest(first) != self._first_digest:
            raise InputError(
                f"{self._source.label} has other values of {self.name!r} than when the model was "
                "made. Make the model again, and on a cluster give every worker the same file."
            )
        self._version = version
        self._is_verified = True

    def _read(self, number: int) -> np.ndarray:
        at_once = self._source.at_once
        block = self._source.read(number * at_once, (number + 1) * at_once).transpose(self._axes)
        orders = self._placement.orders.values()
        for axis, order in enumerate(orders, block.ndim - len(orders)):
            if (np.diff(order) != 1).any():
                block = block.take(order, axis)
        block = np.ascontiguousarray(block).reshape(len(block), *self._shape)
        block[~np.isfinite(block)] = np.nan  # One pattern of bits, for the digests.
        block.flags.writeable = False
        return block

    def _rows(self, frame: np.ndarray) -> np.ndarray:
        return frame.reshape(self.members or 1, -1)

    def _checked(self, frame: np.ndarray, position: int) -> Summary:
        needed = self._rows(frame)
        if not self._needed.all():
            needed = needed.compress(self._needed, axis=1)
        if missing := np.count_nonzero(np.isnan(needed)):
            member = np.isnan(needed).any(axis=1).argmax()
            of_member = f" of member {member}" if self.members else ""
            raise InputError(
                f"{self.name!r}{of_member} lacks values at time {self._when(position)}: "
                f"{missing:,} of the {needed.size:,} that the model needs. Fill them in, or "
                "drop that time, which is then bridged."
            )
        if (code := self._source.suspect_code(needed)) is not None:
            raise InputError(
                f"{self.name!r} is {code:g} at time {self._when(position)}, which looks like a "
                "code for a missing value. Fill it in; or if it is data, set "
                "model.input_format.missing = []."
            )
        return Summary(_digest(frame), bool((needed[1:] != needed[0]).any()))

    def _when(self, position: int) -> str:
        return spell_time(self._source.times[self._source.positions == position][0])

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {
            "_blocks": {},
            "_summaries": {},
            "_dropped": set(),
            "_is_verified": False,
        }


def _digest(frame: np.ndarray) -> int:
    return zlib.crc32(frame.data)
