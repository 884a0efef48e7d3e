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
        self.stepper = stepper
        self.time = stepper.system.forcing.origin
        self._stream = stream
        self._calls = 0
        self._slow_size = stepper.system.slow.size
        slow, fast = stepper.prior(stream.split("prior"), 1)
        self.state = np.hstack([slow, fast[:, 0]])[0].astype(float)
        self._scale = np.ones(len(self.state))
        self._steps = 1  # Between two QR factorisations.
        directions = stream.split("basis").normal(count, len(self.state))
        self._basis = np.linalg.qr(directions.T).Q.T  # (count, variables)

    def settle(self, steps: int) -> None:
        """Run the trajectory alone, and learn each variable's range as its unit."""
        visited = [self.state]
        for part in np.array_split(np.arange(steps), min(steps, 50)):
            visited.append(self._advance(visited[-1][None], len(part))[0])
        self.state = visited[-1]
        self._scale = np.maximum(np.ptp(visited, axis=0), 1e-3 * np.abs(self.state))
        largest = self._scale.max()
        self._scale[self._scale == 0] = largest if largest else 1.0

    def growths(self, steps: int) -> np.ndarray:
        """The logarithm of each direction's growth over so many steps."""
        return sum(self._stretches(steps), np.zeros(len(self._basis)))

    def _stretches(self, left: int) -> Iterator[np.ndarray]:
        """The logarithm of each direction's growth, from one QR factorisation to the next."""
        while left:
            steps = min(self._steps, left)
            nudge = _NUDGE * np.maximum(self._scale, 1e-2 * np.abs(self.state))
            self._scale = nudge / _NUDGE
            states = self._advance(np.vstack([self.state, self.state + nudge * self._basis]), steps)
            q, r = np.linalg.qr(((states[1:] - states[0]) / nudge).T)
            with np.errstate(divide="ignore"):
                stretch = np.log(np.abs(r.diagonal()))
            self.state = states[0]
            self._basis = q.T
            left -= steps
            rate = np.ptp(np.append(stretch, 0)) / steps
            self._steps = int(np.clip(_MOST_STRETCH / 2 / (rate + 1e-9), 1, 2 * self._steps))
            self._steps = min(self._steps, 1000)
            yield stretch

    def _advance(self, states: np.ndarray, steps: int) -> np.ndarray:
        """Move the states, (any, slow + fast), and the time on by so many steps."""
        stepper = self.stepper.at(self.time)
        self._calls += 1
        stream = self._stream.split(self._calls)
        self.time = self.time + steps * stepper.step
        # Noise belongs to a slot, so with any, each state takes the first slot in turn.
        parts = np.split(states, len(states)) if stepper.is_random else [states]
        moved = []
        with supervised() as failures, np.errstate(all="ignore"):
            for part in parts:
                slow = part[:, : self._slow_size]
                fast = part[:, None, self._slow_size :]
                slow, fast, _ = stepper.run(slow, fast, stepper.step, steps, stream)
                moved.append(np.hstack([slow, fast[:, 0]]))
        states = np.vstack(moved)
        if np.isfinite(states).all():
            return states
        if failures:
            raise RunError(failures[0])
        raise RunError(
            f"The model became NaN or infinite by t = {self.time:g}. Run `dask-hhpf check`."
        )


def kaplan_yorke(exponents: np.ndarray) -> float:
    """NaN if the exponents given do not yet sum to less than zero."""
    sums = np.concatenate([[0], np.cumsum(exponents)])
    if sums[-1] >= 0:
        return np.nan
    whole = int(np.argmax(sums < 0)) - 1
    return float(whole + sums[whole] / -exponents[whole])
