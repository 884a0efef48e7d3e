"""An input that has a whole array at each time: a field, the members of an ensemble, or both."""

import zlib
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dask_hhpf.memo import Memo
from dask_hhpf.system.frame_cache import FrameCache
from dask_hhpf.system.inputs import Input

_ROUNDING = 1e-9  # A frame with so small a share is met only by rounding in the times.


class Span(NamedTuple):
    """The mean from `since` to `until`; or if those are one, the value then, with some `slack`."""

    since: float
    until: float
    slack: float = 0.0


class Difference(NamedTuple):
    """A frame in which the members differ."""

    time: float
    digest: int


class ArrayInput:
    """`timing` is the series of its frames' positions. Values are interpolated as a series' are."""

    def __init__(self, timing: Input, frames: FrameCache) -> None:
        self.timing = timing
        self.frames = frames
        self.members = frames.members  # 0 if all particles share it.
        self.is_series = not frames.sizes
        self._latest = Memo()

    def shared(self, span: Span) -> np.ndarray:
        """Of one without members, shaped to broadcast against a field."""
        return self._latest.get("value", span, lambda: self._combined(span, slice(None)))

    def of_members(self, span: Span, members: np.ndarray | slice) -> np.ndarray:
        """A row for each of these members."""
        return self._combined(span, members)

    def digest(self, since: float, until: float, at_end: bool) -> int:
        """Of the frames that drive that span, and of the one that a sensor sees `at_end`."""
        indices = self._used(since, until, at_end)
        digests = [self.frames.summary(self._position(index)).digest for index in indices]
        return zlib.crc32(np.r_[self.timing.times[indices], digests].tobytes())

    def last_difference(self, since: float, until: float, at_end: bool) -> Difference | None:
        for index in reversed(self._used(since, until, at_end)):
            summary = self.frames.summary(self._position(index))
            if summary.members_differ:
                return Difference(float(self.timing.times[index]), summary.digest)
        return None

    def has(self, difference: Difference) -> bool:
        index = int(np.abs(self.timing.times - difference.time).argmin())
        if not np.isclose(self.timing.times[index], difference.time, rtol=1e-12, atol=1e-12):
            return False
        return self.frames.summary(self._position(index)).digest == difference.digest

    def refresh(self) -> None:
        """Before a job, which must not mix what a file held earlier with what it holds now."""
        self.frames.clear()
        self._latest = Memo()

    def _used(self, since: float, until: float, at_end: bool) -> list[int]:
        used = set(self._shares(Span(since, until))) if until > since else set()
        if at_end:
            slack = 1e-6 * (until - since) * (-1 if self.timing.interpolation == "before" else 1)
            used.update(self._shares(Span(until, until, slack)))
        return sorted(used)

    def _combined(self, span: Span, rows: np.ndarray | slice) -> np.ndarray:
        (first, _), *others = self._shares(span).items()
        value = start = self.frames.frame(self._position(first))[rows]
        for index, share in others:  # A constant then stays exactly so.
            value = value + share * (self.frames.frame(self._position(index))[rows] - start)
        value.flags.writeable = False
        return value

    def _shares(self, span: Span) -> dict[int, float]:
        """Each frame's, by the index of its time."""
        if span.until <= span.since:
            shares = self._shares_at(span.since, span.slack)
        else:
            shares = defaultdict(float)
            for weight, middle in zip(*self.timing.middles(span.since, span.until), strict=True):
                for index, share in self._shares_at(middle, 0.0).items():
                    shares[index] += weight * share
        return {index: share for index, share in shares.items() if share > _ROUNDING}

    def _shares_at(self, time: float, slack: float) -> dict[int, float]:
        times = self.timing.times
        last = len(times) - 1
        if self.timing.interpolation == "before":
            return {min(int(times.searchsorted(time + slack)), last): 1.0}
        if self.timing.is_held:
            return {max(int(times.searchsorted(time + slack, "right")) - 1, 0): 1.0}
        after = int(times.searchsorted(time, "right"))
        if not 0 < after <= last:
            return {min(after, last): 1.0}
        share = float((time - times[after - 1]) / (times[after] - times[after - 1]))
        return {after - 1: 1 - share, after: share}

    def _position(self, index: int) -> int:
        return int(self.timing.values[index])
