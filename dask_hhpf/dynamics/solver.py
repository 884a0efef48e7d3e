"""Integrate a model, on the compiled kernel if its functions allow and otherwise in NumPy."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dask_hhpf.dynamics.blocks import block_size, in_blocks
from dask_hhpf.dynamics.parameters import ParticleParameters
from dask_hhpf.kernels.integrate import Averages, Scale, integrate
from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.random import Stream
from dask_hhpf.kernels.tiles import lanes_for
from dask_hhpf.system.component import Component
from dask_hhpf.system.correlated import Correlated
from dask_hhpf.system.covariance import Covariance
from dask_hhpf.system.functions import Role, StateFunction
from dask_hhpf.system.system import System

_NO_CLOCK = np.zeros((1, 1, 2))


class Task(NamedTuple):
    """What to integrate. A scale whose step is 0 is frozen."""

    steps: int = 1
    slow_step: float = 0.0
    slow_noise: float = 0.0  # Multiplies the slow noise covariance.
    fast_step: float = 0.0
    fast_noise: float = 1.0
    skip: int = 0
    average: StateFunction | None = None  # Over the states after `skip` steps.
    average_square: StateFunction | None = None  # For a matrix σ, the square is σσᵀ.
    centred: bool = False  # Both are one function, and the square is its variance.


class Result(NamedTuple):
    slow: Any
    fast: Any
    average: Any
    average_square: Any


class Solver:
    """RK4 or Euler on the drift, then the noise, for a part of an ensemble of `rows` states.

    With "strang" the noise is `split`: half of it comes before the drift. A scale with a stepper
    takes that in place of RK4. With a `batch`, NumPy functions get so many rows and no padding.
    """

    def __init__(
        self, system: System, precision: str, integrator: str, rows: int, batch: int | None = None
    ) -> None:
        self.system, self.dtype, self.rk4 = system, np.dtype(precision), integrator != "euler"
        self.split = integrator == "strang"
        size = system.slow.size + system.fast_size
        self.lanes, self.block = lanes_for(self.dtype, rows, size), batch or block_size(size, rows)
        self.pads = batch is None
        self.parameters: ParticleParameters | None = None  # The particles' own parameters.
        self.time, self.span = system.forcing.origin, 1.0  # Now, and a sensor's `dt`.
        self._roots = [_compressed(part or system.slow) for part in (system.slow, system.fast)]
        self._roots_fit = all(_fits_single(part) for part in (system.slow, system.fast) if part)

    def with_noise(self, noise: Covariance) -> "Solver":
        """For the same model with another constant slow noise."""
        other, system, slow = copy.copy(self), copy.copy(self.system), copy.copy(self.system.slow)
        other.system, system.slow, slow.noise = system, slow, noise
        other._roots = [_compressed(slow), self._roots[1]]
        other._roots_fit = self._roots_fit and _fits_single(slow)
        return other

    def solve(
        self, task: Task, x: np.ndarray, z: np.ndarray, stream: Stream, offset: Any = None
    ) -> Result:
        """`x` is (rows, slow), and `z` (rows, fast) or one frozen row. `offset` adds to b."""
        x, z = np.asarray(x, self.dtype), np.asarray(z, self.dtype)
        offset = x[:0] if offset is None else np.asarray(offset, self.dtype)
        moves, functions = self._moves(task), [task.average, task.average_square]
        for part, step, noise in moves:
            functions += [part.drift, part.diffusion if noise else None] if step else []
        noise_fits = self._roots_fit or not any(noise for _, _, noise in moves)
        # The kernel takes a stepper only for the slow scale, when that moves alone.
        is_rates = not (
            task.fast_step and any(step and part.has_stepper for part, step, _ in moves)
        )
        clock = self._clock(task, [function for function in functions if function])
        is_compiled = noise_fits and is_rates and all(f.is_compiled for f in functions if f)
        names = self.parameters.names if self.parameters else ()
        if asking := [
            f for f in functions if f and not f.keywords.constants.keys().isdisjoint(names)
        ]:
            arrays = x, z, offset if len(offset) else np.zeros_like(x)
            result = self._each_its_own(task, moves, clock, stream, arrays, asking, is_compiled)
        elif is_compiled:
            result = self._compiled(task, moves, x, z, offset, stream, clock)
        else:
            arrays = x, z, offset if len(offset) else np.zeros_like(x)
            result = in_blocks(
                lambda slot, *block: self._numpy(
                    task, moves, clock, Stream(stream.key, slot), *block
                ),
                self.block,
                stream.first,
                *arrays,
                pad=self.pads,
            )
        return Result(
            result[0] if task.slow_step else x, result[1] if task.fast_step else z, *result[2:]
        )

    def _each_its_own(
        self,
        task: Task,
        moves: Any,
        clock: np.ndarray,
        stream: Stream,
        arrays: tuple[np.ndarray, ...],
        asking: list[StateFunction],
        is_compiled: bool,
    ) -> Any:
        """With the `given` parameters: one particle at a time, unless every function takes many."""
        assert self.parameters
        names, values, shapes = self.parameters
        for function in asking:
            if function.is_compiled:
                function.address(self.lanes)  # So that its copy has a record to write to.
        own: dict[Any, Any] = {function: function.private() for function in asking}
        task = task._replace(
            average=own.get(task.average, task.average),
            average_square=own.get(task.average_square, task.average_square),
        )
        moves = [(copy.copy(part), *rest) for part, *rest in moves]
        for part in (part for part, _, _ in moves if part):
            part.drift, part.diffusion = (own.get(f, f) for f in (part.drift, part.diffusion))
        at_once = all(function.name in shapes for function in asking)

        def solved(slot: int, given: np.ndarray, *block: np.ndarray) -> Any:
            for function in own.values():
                function.assign(names, given, shapes[function.name] if at_once else None)
            if is_compiled:
                return self._compiled(
                    task, moves, block[0], block[1], block[2], Stream(stream.key, slot), clock
                )
            return self._numpy(task, moves, clock, Stream(stream.key, slot), *block)

        values = values.repeat(len(arrays[0]) // len(values), axis=0)  # For the replicas.
        return in_blocks(
            solved, self.block if at_once else 1, stream.first, values, *arrays, pad=self.pads
        )

    def evaluate(self, function: StateFunction, x: np.ndarray, z: np.ndarray, first: int) -> Any:
        return self.sample(function, x, z, Stream(0, first))

    def sample(self, function: StateFunction, x: np.ndarray, z: np.ndarray, stream: Stream) -> Any:
        """`evaluate`, for a function that may draw."""
        if function.is_compiled or self.parameters:
            return self.solve(Task(average=function), x, z, stream).average
        now = self._clock(Task(), [function])[0, 0]
        x, z = np.asarray(x, self.dtype), np.asarray(z, self.dtype)

        def value(slot: int, *states: np.ndarray) -> list[np.ndarray]:
            own = Stream(stream.key, slot)
            own = own.split(0, function.name) if function.keywords.draws else own
            return [np.asarray(function(states[0], states[-1], now, own), self.dtype)]

        states = (x, z) if function.reads_fast else (x,)
        return in_blocks(value, self.block, stream.first, *states, pad=self.pads)[0]

    def _clock(self, task: Task, functions: list[StateFunction]) -> np.ndarray:
        """At each step's start, middle and end. Time stands still while the slow scale does."""
        if not any(function.keywords.columns for function in functions):
            return _NO_CLOCK
        forcing, step = self.system.forcing, task.slow_step
        if not step or not task.steps:
            return forcing.clock(np.full((1, 1), self.time), self.span, 1e-6 * self.span)
        times = self.time + step * (np.arange(task.steps)[:, None] + [0, 0.5, 1])
        return forcing.clock(times, step, 1e-6 * step * np.array([1, 0, -1]))

    def _moves(self, task: Task) -> list[tuple[Any, float, float]]:
        """For each scale: its component, its step in its own time, and its noise amplitude."""
        system = self.system
        moves = []
        for part, step, inflation in (
            (system.slow, task.slow_step, task.slow_noise),
            (system.fast, task.fast_step / system.epsilon, task.fast_noise),
        ):
            noisy = part is not None and part.has_noise
            variance = step * inflation / (2 if self.split else 1)
            moves.append((part, float(step), variance**0.5 if noisy else 0.0))
        return moves

    def _compiled(
        self,
        task: Task,
        moves: Any,
        x: np.ndarray,
        z: np.ndarray,
        offset: Any,
        stream: Stream,
        clock: np.ndarray,
    ) -> Any:
        def address(function: Any) -> int:
            return function.address(self.lanes) if function else 0

        slow, fast = (
            Scale(
                address(step and part.drift),
                address(noise and part.diffusion),
                step,
                float(noise),
                bool(step and part.has_stepper),
                *root,
            )
            for (part, step, noise), root in zip(moves, self._roots, strict=True)
        )
        averaged = task.average or task.average_square
        averages = Averages(
            task.skip,
            address(task.average),
            address(task.average_square),
            averaged.size if averaged else 0,
            task.centred,
        )
        steps, key, first = int(task.steps), stream.key, int(stream.first)
        return integrate(
            self.lanes,
            x,
            z,
            offset,
            slow,
            fast,
            averages,
            clock,
            steps,
            self.rk4 and not slow.is_map,
            self.split,
            key,
            first,
        )

    def _numpy(
        self,
        task: Task,
        moves: Any,
        clock: np.ndarray,
        stream: Stream,
        x: np.ndarray,
        z: np.ndarray,
        offset: Any,
    ) -> Any:
        index = 0

        def value(function: StateFunction, state: list[np.ndarray], moment: int = 0) -> np.ndarray:
            now = clock[index, moment] if clock.shape[1] > 1 else clock[0, 0]
            own = stream.split(index, function.name) if function.keywords.draws else stream
            if function.role is Role.STEP and function is not moves[0][0].drift:
                now = np.r_[now[0], moves[1][1], now[2:]]  # Its `dt` is in its own time.
            if not function.is_compiled:
                return np.asarray(function(state[0], state[1], now, own), self.dtype)
            once = Task(average=function)
            return self._compiled(
                once, self._moves(once), state[0], state[1], x[:0], own, now[None, None]
            )[2]

        steps = [0.0 if step and part.has_stepper else step for part, step, _ in moves]

        def slopes(state: list[np.ndarray], moment: int) -> list[Any]:
            pairs = zip(moves, steps, strict=True)
            slow, fast = (
                value(move[0].drift, state, moment) if step else None for move, step in pairs
            )
            return [None if slow is None else slow + offset, fast]

        def kicked(
            state: list[np.ndarray], at: list[np.ndarray], moment: int, *purpose: int | str
        ) -> Any:
            """`state` plus the noise that the states `at` have."""
            state = list(state)
            for scale, (part, _, noise) in enumerate(moves):
                if noise:
                    amplitude = part.diffusion and value(part.diffusion, at, moment)
                    size = part.noise.root.shape[1] if amplitude is None else amplitude.shape[-1]
                    draws = stream.split(*purpose, scale).normal(len(x), size)
                    kick = shaped_noise(part, amplitude, draws)
                    state[scale] = (state[scale] + noise * kick).astype(self.dtype, copy=False)
            return state

        state, share = [x, z], 1 / max(task.steps - task.skip, 1)
        average: Any = 0 if task.average else None
        square: Any = 0 if task.average_square else None
        for index in range(task.steps):
            if self.split:
                state = kicked(state, state, 0, index, "early")
            moved = _drift_step(slopes, state, steps, self.rk4) if any(steps) else list(state)
            for scale, (part, step, _) in enumerate(moves):
                if step and part.has_stepper:
                    moved[scale] = value(part.drift, state)
            state = kicked(moved, moved if self.split else state, 2 * self.split, index)
            if index >= task.skip and task.average and task.centred:
                gap, newest = value(task.average, state) - average, 1 / (index - task.skip + 1)
                average, square = average + newest * gap, square + share * (1 - newest) * gap * gap
                continue
            if index >= task.skip and task.average:
                average = average + share * value(task.average, state)
            if index >= task.skip and task.average_square:
                root = value(task.average_square, state)
                square = square + share * (root @ root.mT if root.ndim == 3 else root * root)
        return *state, average, square


def _fits_single(part: Component) -> bool:
    """Whether the noise is well within float32's range, in which the kernel mixes it."""
    variance = part.noise.variance
    if isinstance(part.noise, Correlated):  # Its root is not square.
        return False
    return bool(((variance == 0) | ((variance > 1e-60) & (variance < 1e60))).all())


def _compressed(part: Component) -> tuple[np.ndarray, ...]:
    """Single precision, like the draws that it mixes."""
    none = np.empty(0, np.uint32)
    if not _fits_single(part):
        return none, none, np.empty(0, "f4")
    root = part.noise.root
    if sparse.tril(root, -2).nnz == 0:
        pairs = np.column_stack([np.r_[0, root.diagonal(-1)], root.diagonal()])
        return none, none, pairs.ravel().astype("f4")
    return root.indptr.astype(np.uint32), root.indices.astype(np.uint32), root.data.astype("f4")


def _drift_step(slopes: Callable[..., Any], state: Any, steps: list[float], rk4: bool) -> list[Any]:
    def along(slope: Any, share: float) -> list[Any]:
        parts = zip(state, slope, steps, strict=True)
        return [u + (share * step) * k if step else u for u, k, step in parts]

    a = slopes(state, 0)
    if not rk4:
        return along(a, 1.0)
    b = slopes(along(a, 0.5), 1)
    c = slopes(along(b, 0.5), 1)
    d = slopes(along(c, 1.0), 2)
    parts = zip(a, b, c, d, strict=True)
    return along([None if p is None else p + s + 2 * (q + r) for p, q, r, s in parts], 1 / 6)


def shaped_noise(part: Component, amplitude: np.ndarray | None, draws: np.ndarray) -> np.ndarray:
    """σ times each row of `draws`, where σ is `amplitude` or else the constant noise's root."""
    if amplitude is None:
        return multiply(part.noise.root, draws)
    return (amplitude @ draws[..., None])[..., 0] if amplitude.ndim == 3 else amplitude * draws
