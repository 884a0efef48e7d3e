"""Step a model in NumPy, where its functions cannot run on the compiled kernel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.component import Component
from dask_hhpf.system.functions import Role, StateFunction

State = list[np.ndarray]  # The slow values and the fast, each (rows, size).
Slopes = dict[int, np.ndarray]  # By index in a `State`, for the scales that follow a drift.
# Gives a compiled function's value at a state and a row of the clock.
CallCompiled = Callable[[StateFunction, State, np.ndarray, Stream], np.ndarray]

_START, _MIDDLE, _END = range(3)  # The moments of a step, as the clock has them.


class Move(NamedTuple):
    """How one scale moves in one step."""

    part: Component | None  # None is the fast scale of a model that has none.
    step: float  # In the scale's own time. With 0 the scale is frozen.
    noise: float  # Multiplies the noise's root or the diffusion.
    is_map: bool  # Whether it moves, and by a stepper, which gives the next state and not a rate.


class NumpyIntegrator:
    """Steps one block of rows. `moves` are the slow scale's and the fast's; `offset` adds to b."""

    def __init__(
        self,
        moves: list[Move],
        clock: np.ndarray,
        stream: Stream,
        offset: np.ndarray,
        dtype: np.dtype,
        rk4: bool,
        split: bool,
        call_compiled: CallCompiled,
    ) -> None:
        self._moves = moves
        self._clock = clock
        self._stream = stream
        self._offset = offset
        self._dtype = dtype
        self._rk4 = rk4
        self._split = split
        self._call_compiled = call_compiled
        # By scale: the functions that give a rate, and those that give the next state.
        self._drifts: dict[int, StateFunction] = {}
        self._steppers: dict[int, StateFunction] = {}
        for scale, move in enumerate(moves):
            if move.part and move.is_map:
                self._steppers[scale] = move.part.drift
            elif move.part and move.step:
                self._drifts[scale] = move.part.drift

    def step(self, state: State, index: int) -> State:
        """The state after the step of this number."""
        if self._split:
            state = self._with_noise(state, state, index, _START, "early")
        moved = self._drift_step(state, index) if self._drifts else list(state)
        for scale, stepper in self._steppers.items():
            moved[scale] = self.value(stepper, state, index)
        if self._split:
            return self._with_noise(moved, moved, index, _END)
        return self._with_noise(moved, state, index, _START)

    def value(
        self, function: StateFunction, state: State, index: int, moment: int = _START
    ) -> np.ndarray:
        """The function's value at a moment of the step of this number."""
        now = self._clock[index, moment] if self._clock.shape[1] > 1 else self._clock[0, 0]
        stream = self._stream
        if function.keywords.draws:
            stream = stream.split(index, function.name)
        if function.role is Role.STEP:
            slow, fast = self._moves
            if slow.part and function is not slow.part.drift:
                now = np.r_[now[0], fast.step, now[2:]]  # Its `dt` is in its own time.
        if function.is_compiled:
            return self._call_compiled(function, state, now, stream)
        return np.asarray(function(state[0], state[1], now, stream), self._dtype)

    def _drift_step(self, state: State, index: int) -> State:
        """One step of RK4 or Euler."""
        a = self._slopes(state, index, _START)
        if not self._rk4:
            return self._along(state, a, 1.0)
        b = self._slopes(self._along(state, a, 0.5), index, _MIDDLE)
        c = self._slopes(self._along(state, b, 0.5), index, _MIDDLE)
        d = self._slopes(self._along(state, c, 1.0), index, _END)
        total = {scale: a[scale] + d[scale] + 2 * (b[scale] + c[scale]) for scale in a}
        return self._along(state, total, 1 / 6)

    def _slopes(self, state: State, index: int, moment: int) -> Slopes:
        slopes = {
            scale: self.value(drift, state, index, moment) for scale, drift in self._drifts.items()
        }
        if 0 in slopes:  # The slow scale.
            slopes[0] = slopes[0] + self._offset
        return slopes

    def _along(self, state: State, slopes: Slopes, share: float) -> State:
        """The state after following the slopes for a share of the step."""
        moved = list(state)
        for scale, slope in slopes.items():
            moved[scale] = state[scale] + (share * self._moves[scale].step) * slope
        return moved

    def _with_noise(self, state: State, at: State, index: int, moment: int, *label: str) -> State:
        """`state` plus the noise that the states `at` have. A `label` gives other draws."""
        state = list(state)
        for scale, move in enumerate(self._moves):
            if not move.noise:
                continue
            part = move.part
            assert part
            if part.diffusion:
                amplitude = self.value(part.diffusion, at, index, moment)
                size = amplitude.shape[-1]
            else:
                amplitude = None
                size = part.noise.root.shape[1]
            draws = self._stream.split(index, *label, scale).normal(len(state[0]), size)
            kick = shaped_noise(part, amplitude, draws)
            state[scale] = (state[scale] + move.noise * kick).astype(self._dtype, copy=False)
        return state


def shaped_noise(part: Component, amplitude: np.ndarray | None, draws: np.ndarray) -> np.ndarray:
    """σ times each row of `draws`, where σ is `amplitude` or else the constant noise's root."""
    if amplitude is None:
        return multiply(part.noise.root, draws)
    return (amplitude @ draws[..., None])[..., 0] if amplitude.ndim == 3 else amplitude * draws
