"""Lyapunov exponents from nearby trajectories, kept orthogonal as they grow (Benettin's method)."""

from collections.abc import Iterator

import numpy as np

from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.dynamics.program.stepper import supervised
from dask_hhpf.errors import RunError
from dask_hhpf.kernels.random import Stream

_MOST_STRETCH = 4.0  # The logarithm of how far the lengths may part between two QR factorisations.
_NUDGE = 1e-7  # Of a variable's range.


class Bundle:
    """One trajectory and `count` neighbours, which all meet the same noise."""

    def __init__(self, stepper: Stepper, count: int, stream: Stream) -> None:
        self.stepper, self._stream, self._calls = stepper, stream, 0
        self.time, self._size = stepper.system.forcing.origin, stepper.system.slow.size
        slow, fast = stepper.prior(stream.split("prior"), 1)
        self.state = np.hstack([slow, fast[:, 0]])[0].astype(float)
        self._scale, self._steps = np.ones(len(self.state)), 1
        self._basis = np.linalg.qr(stream.split("basis").normal(count, len(self.state)).T)[0].T

    def settle(self, steps: int) -> None:
        """Run the trajectory alone, and learn each variable's range as its unit."""
        visited = [self.state]
        for part in np.array_split(np.arange(steps), min(steps, 50)):
            visited.append(self._advance(visited[-1][None], len(part))[0])
        self.state, reach = visited[-1], np.ptp(visited, axis=0)
        self._scale = np.maximum(reach, 1e-3 * np.abs(self.state))
        self._scale[self._scale == 0] = self._scale.max() or 1.0

    def growths(self, steps: int) -> np.ndarray:
        """The logarithm of each direction's growth over so many steps."""
        return sum(self._stretches(steps), np.zeros(len(self._basis)))

    def _stretches(self, left: int) -> Iterator[np.ndarray]:
        while left:
            steps, nudge = (
                min(self._steps, left),
                _NUDGE * np.maximum(self._scale, 1e-2 * np.abs(self.state)),
            )
            self._scale = nudge / _NUDGE
            states = self._advance(np.vstack([self.state, self.state + nudge * self._basis]), steps)
            q, r = np.linalg.qr(((states[1:] - states[0]) / nudge).T)
            with np.errstate(divide="ignore"):
                stretch = np.log(np.abs(r.diagonal()))
            self.state, self._basis, left = states[0], q.T, left - steps
            rate = np.ptp(np.append(stretch, 0)) / steps
            self._steps = int(np.clip(_MOST_STRETCH / 2 / (rate + 1e-9), 1, 2 * self._steps))
            self._steps = min(self._steps, 1000)
            yield stretch

    def _advance(self, states: np.ndarray, steps: int) -> np.ndarray:
        stepper, self._calls = self.stepper.at(self.time), self._calls + 1
        stream, self.time = self._stream.split(self._calls), self.time + steps * stepper.step
        # Noise belongs to a slot, so with any, each state takes the first slot in turn.
        parts = np.split(states, len(states)) if stepper.is_random else [states]
        with supervised() as failures, np.errstate(all="ignore"):
            moved = [
                stepper.run(
                    p[:, : self._size], p[:, None, self._size :], stepper.step, steps, stream
                )
                for p in parts
            ]
        states = np.vstack([np.hstack([slow, fast[:, 0]]) for slow, fast, _ in moved])
        if not np.isfinite(states).all():
            raise RunError(
                failures[0]
                if failures
                else f"The model became NaN or infinite by t = {self.time:g}. Run `dask-hhpf "
                "check`."
            )
        return states


def kaplan_yorke(exponents: np.ndarray) -> float:
    """NaN if the exponents given do not yet sum to less than zero."""
    sums = np.concatenate([[0], np.cumsum(exponents)])
    if sums[-1] >= 0:
        return np.nan
    whole = int(np.argmax(sums < 0)) - 1
    return float(whole + sums[whole] / -exponents[whole])
