"""Integrate a model, on the compiled kernel if its functions allow and otherwise in NumPy."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_hhpf.dynamics.blocks import block_size, in_blocks
from dask_hhpf.dynamics.noise_roots import compressed_root, fits_single
from dask_hhpf.dynamics.numpy_integrator import Move, NumpyIntegrator, State, shaped_noise
from dask_hhpf.dynamics.numpy_map import mapped
from dask_hhpf.dynamics.parameters import ParticleParameters
from dask_hhpf.dynamics.tasks import Plan, Plans, Result, Task, functions_called, with_functions
from dask_hhpf.kernels.integrate import Averages, Scale, evaluate, integrate
from dask_hhpf.kernels.many_rows import Motion
from dask_hhpf.kernels.random import Stream
from dask_hhpf.kernels.tiles import lanes_for
from dask_hhpf.system.covariance import Covariance
from dask_hhpf.system.entries import taken_of
from dask_hhpf.system.forcing import RK4_PARTS, WHOLE_STEP
from dask_hhpf.system.functions import Role, StateFunction
from dask_hhpf.system.system import System

__all__ = ["Result", "Solver", "Task", "shaped_noise"]

_NO_CLOCK = np.zeros((1, 1, 2))
_MOST_PLANS = 64
_NO_PARAMETERS = ParticleParameters([], np.empty((1, 0)), {})
_FIRST_MEMBER = np.zeros((1, 2), int)

# The fields of a `Result`, before the frozen scales are put back.
_Arrays = Sequence[np.ndarray | None]


class Solver:
    """RK4 or Euler on the drift, then the noise, for a part of an ensemble of `rows` states.

    With "strang" the noise is `split`: half of it comes before the drift. A scale with a stepper
    takes that in place of RK4. With a `batch`, NumPy functions get so many rows and no padding.
    """

    def __init__(
        self, system: System, precision: str, integrator: str, rows: int, batch: int | None = None
    ) -> None:
        self.system = system
        self.dtype = np.dtype(precision)
        self.rk4 = integrator != "euler"
        self.split = integrator == "strang"
        size = system.slow.size + system.fast_size
        self.lanes = lanes_for(self.dtype, rows, size)
        self.block = batch if batch else block_size(size, rows)
        self.pads = batch is None
        self.parameters: ParticleParameters | None = None  # The particles' own parameters.
        self.members: np.ndarray | None = None  # Their slots, and their members of the inputs.
        self.time = system.forcing.origin  # Now.
        self.span = 1.0  # A sensor's `dt`.
        slow_root = compressed_root(system.slow)  # The kernel takes two roots regardless.
        self._roots = [slow_root, compressed_root(system.fast) if system.fast else slow_root]
        self._roots_fit = all(fits_single(part) for part in (system.slow, system.fast) if part)
        self._plans = Plans()
        self._limits = np.empty((0, 2), self.dtype)
        if system.bounds and system.is_compiled:
            self._limits = system.bounds.limits(system.slow.size, self.dtype)

    def with_noise(self, noise: Covariance) -> "Solver":
        """For the same model with another constant slow noise."""
        slow = copy.copy(self.system.slow)
        slow.noise = noise
        other = copy.copy(self)
        other.system = copy.copy(self.system)
        other.system.slow = slow
        other._plans = Plans()
        other._roots = [compressed_root(slow), self._roots[1]]
        other._roots_fit = self._roots_fit and fits_single(slow)
        return other

    def solve(
        self,
        task: Task,
        x: np.ndarray,
        z: np.ndarray,
        stream: Stream,
        offset: np.ndarray | None = None,
    ) -> Result:
        """`x` is (rows, slow), and `z` (rows, fast) or one frozen row. `offset` adds to b."""
        x = np.asarray(x, self.dtype)
        z = np.asarray(z, self.dtype)
        plan = self._plans.get(task) or self._plan(task)
        moves = plan.moves
        functions = plan.functions
        clock = self._clock(task, functions) if plan.has_clock else _NO_CLOCK
        names = self.parameters.names if self.parameters else ()
        asking = []
        if names or plan.is_personal:
            asking = [f for f in functions if f.keywords.personal or _takes(f, names)]
        if plan.is_map and not asking:
            return Result(mapped(moves[0], x, task.steps, clock, stream, self.block), z, None, None)
        offset = x[:0] if offset is None else np.asarray(offset, self.dtype)
        if plan.is_compiled and not asking:
            result = self._compiled(task, moves, x, z, offset, stream, clock, plan.for_kernel)
        else:
            arrays = x, z, offset if len(offset) else np.zeros(x.shape, x.dtype)
            if asking:
                result = self._with_parameters(task, moves, clock, stream, arrays, asking)
            else:
                result = self._numpy_in_blocks(task, moves, clock, stream, arrays)
        slow, fast, average, average_square = result
        if not task.slow_step:
            slow = x
        if not task.fast_step:
            fast = z
        assert slow is not None
        assert fast is not None
        return Result(slow, fast, average, average_square)

    def _plan(self, task: Task) -> Plan:
        moves = self._moves(task)
        functions = functions_called(task, moves)
        is_compiled = self._fits_kernel(task, moves, functions)
        only = functions[0] if len(functions) == 1 and moves[0].is_map else None
        is_plain = only and not (only.is_compiled or only.reads_fast or any(only.layouts))
        if len(self._plans) > _MOST_PLANS:
            self._plans.clear()
        self._plans[task] = plan = Plan(
            moves,
            functions,
            has_clock=any(function.keywords.columns for function in functions),
            is_personal=any(function.keywords.personal for function in functions),
            is_compiled=is_compiled,
            is_map=bool(is_plain) and not (self.split or self.pads),
            for_kernel=self._for_kernel(task, moves)
            if is_compiled and not self.parameters
            else None,
        )
        return plan

    def is_compiled(self, task: Task) -> bool:
        """Whether one call of the kernel does the whole task."""
        plan = self._plans.get(task) or self._plan(task)
        shapes = self.parameters.shapes if self.parameters else {}
        names = self.parameters.names if self.parameters else ()
        if plan.is_personal or not plan.is_compiled:
            return False
        return all(not _takes(f, names) or shapes.get(f.name) == "lanes" for f in plan.functions)

    def motion(self, tasks: Sequence[Task], chosen: np.ndarray, starts: np.ndarray) -> Motion:
        """What `solve` would give the kernel in each row, which has a `chosen` task and a start.

        The last task takes steps. The keys are left for the caller.
        """
        moves = [self._moves(task) for task in tasks]
        numbers = np.array([[slow.step, slow.noise, fast.step, fast.noise] for slow, fast in moves])
        steps = np.array([task.steps for task in tasks], np.int64)[chosen]
        clock = _NO_CLOCK
        if any(function.keywords.columns for function in functions_called(tasks[-1], moves[-1])):
            in_row = np.arange(steps.sum()) - np.repeat(np.cumsum(steps) - steps, steps)
            lengths = np.repeat(numbers[chosen, 0], steps)[:, None]
            clock = self._clock_of_steps(np.repeat(starts, steps)[:, None], in_row, lengths)
        slow, fast = map(self._kernel_scale, moves[-1], self._roots)
        return Motion(
            slow,
            fast,
            numbers[chosen],
            steps,
            clock,
            np.empty(0, np.int64),
            self._limits if tasks[-1].is_bounded else self._limits[:0],
            np.array(self.system.accumulated, np.int64),
            self.rk4 and not slow.is_map,
            self.split,
        )

    def _fits_kernel(self, task: Task, moves: list[Move], functions: list[StateFunction]) -> bool:
        """Whether the compiled kernel can do the whole task."""
        if not self._roots_fit and any(move.noise for move in moves):
            return False
        # The kernel takes a stepper only for the slow scale, when that moves alone.
        if task.fast_step and any(move.is_map for move in moves):
            return False
        return all(function.is_compiled for function in functions)

    def _numpy_in_blocks(
        self,
        task: Task,
        moves: list[Move],
        clock: np.ndarray,
        stream: Stream,
        arrays: tuple[np.ndarray, ...],
    ) -> _Arrays:
        def solved(slot: int, x: np.ndarray, z: np.ndarray, offset: np.ndarray) -> _Arrays:
            return self._numpy(task, moves, x, z, offset, Stream(stream.key, slot), clock)

        return in_blocks(solved, self.block, stream.first, *arrays, pad=self.pads)

    def _with_parameters(
        self,
        task: Task,
        moves: list[Move],
        clock: np.ndarray,
        stream: Stream,
        arrays: tuple[np.ndarray, ...],
        asking: list[StateFunction],
    ) -> _Arrays:
        """Solve with each particle's parameters and member, which the functions in `asking` take.

        It goes one particle at a time, unless every function takes many.
        """
        names, values, shapes = self.parameters or _NO_PARAMETERS
        for function in asking:
            # So that its copy has a record, which lasts.
            if shapes.get(function.name) == "lanes":
                function.address(self.lanes, tuple(names))
            elif function.fills_out:
                function.address(self.lanes)
        is_compiled = self._fits_kernel(task, moves, functions_called(task, moves))
        copies = {function: function.private() for function in asking}
        task, moves = with_functions(task, moves, copies)
        varied = [function for function in copies.values() if _takes(function, names)]
        personal = [function for function in copies.values() if function.keywords.personal]
        at_once = all(function.name in shapes for function in varied)
        at_once &= all(function.keywords.shapes is not None for function in personal)
        clock = clock.copy()
        writers = [each.keywords.clock_writer(clock) for each in personal if each.fills_out]

        def solved(
            slot: int,
            given: np.ndarray,
            members: np.ndarray,
            x: np.ndarray,
            z: np.ndarray,
            offset: np.ndarray,
        ) -> _Arrays:
            for function in varied:
                shape = shapes.get(function.name)
                function.assign(names, given, shape if at_once or shape == "lanes" else None)
            for function in personal:
                function.keywords.members = members
            for write in writers:
                write(*members[0])
            is_compiled = self._fits_kernel(task, moves, functions_called(task, moves))
            solve_block = self._compiled if is_compiled else self._numpy
            return solve_block(task, moves, x, z, offset, Stream(stream.key, slot), clock)

        count = len(arrays[0])
        members = _FIRST_MEMBER if self.members is None else self.members
        # Replicas share their particle's.
        own = [each.repeat(count // len(each), axis=0) for each in (values, members)]
        is_in_lanes = all(shapes.get(function.name) == "lanes" for function in varied)
        if is_in_lanes and is_compiled and not personal:
            return solved(stream.first, *own, *arrays)
        block = self.block if at_once else 1
        return in_blocks(solved, block, stream.first, *own, *arrays, pad=self.pads)

    def evaluate(
        self, function: StateFunction, x: np.ndarray, z: np.ndarray, first: int
    ) -> np.ndarray:
        """The function's value for each row. The rows are the slots from `first` on."""
        return self.sample(function, x, z, Stream(0, first))

    def sample(
        self, function: StateFunction, x: np.ndarray, z: np.ndarray, stream: Stream
    ) -> np.ndarray:
        """`evaluate`, for a function that may draw."""
        if self.parameters or function.keywords.personal:
            return self.solve(Task(average=function), x, z, stream).average
        now = self._clock(Task(), [function])[0, 0]
        x = np.asarray(x, self.dtype)
        z = np.asarray(z, self.dtype)
        if function.is_compiled:
            code = function.address(self.lanes)
            key = (stream.key or 1) if function.keywords.draws else 0
            return evaluate(self.lanes, code, function.size, x, z, now, key, int(stream.first))

        def value(slot: int, *states: np.ndarray) -> list[np.ndarray]:
            draws = Stream(stream.key, slot)
            if function.keywords.draws:
                draws = draws.split(0, function.name)
            return [np.asarray(function(states[0], states[-1], now, draws), self.dtype)]

        states = (x, z) if function.reads_fast else (x,)
        (values,) = in_blocks(value, self.block, stream.first, *states, pad=self.pads)
        assert values is not None
        return values

    def _clock(self, task: Task, functions: list[StateFunction]) -> np.ndarray:
        """At each step's start, middle and end. Time stands still while the slow scale does."""
        if not any(function.keywords.columns for function in functions):
            return _NO_CLOCK
        forcing = self.system.forcing
        step = task.slow_step
        if not step or not task.steps:
            now = np.full((1, 1), self.time)
            if any(function.role is Role.SENSOR for function in functions):
                return forcing.clock_of_readings(now, self.span)
            return forcing.clock(now, self.span, 1e-6 * self.span)
        return self._clock_of_steps(self.time, np.arange(task.steps), step)

    def _clock_of_steps(
        self, start: np.ndarray | float, numbers: np.ndarray, step: np.ndarray | float
    ) -> np.ndarray:
        """For steps that are so many steps after their `start`."""
        forcing = self.system.forcing
        times = start + step * (numbers[:, None] + [0, 0.5, 1])
        table = forcing.clock(times, step, 1e-6 * step * np.array([1, 0, -1]))
        has_stages = self.rk4 and not self.system.slow.has_stepper
        return forcing.with_means(table, RK4_PARTS if has_stages else WHOLE_STEP)

    def _moves(self, task: Task) -> list[Move]:
        """The slow scale's move and the fast scale's."""
        system = self.system
        moves = []
        for part, step, inflation in (
            (system.slow, task.slow_step, task.slow_noise),
            (system.fast, task.fast_step / system.epsilon, task.fast_noise),
        ):
            noisy = part is not None and part.has_noise
            variance = step * inflation / (2 if self.split else 1)
            noise = variance**0.5 if noisy else 0.0
            is_map = bool(step and part and part.has_stepper)
            moves.append(Move(part, float(step), noise, is_map))
        return moves

    def _compiled(
        self,
        task: Task,
        moves: list[Move],
        x: np.ndarray,
        z: np.ndarray,
        offset: np.ndarray,
        stream: Stream,
        clock: np.ndarray,
        for_kernel: tuple[Scale, Scale, Averages] | None = None,
    ) -> _Arrays:
        slow, fast, averages = for_kernel or self._for_kernel(task, moves)
        own = x[:0]
        if self.parameters:
            for function in functions_called(task, moves):
                if function.own_values is not None:
                    own = function.own_values.astype(self.dtype)
        return integrate(
            self.lanes,
            x,
            z,
            offset,
            own,
            self._limits if task.is_bounded else self._limits[:0],
            slow,
            fast,
            averages,
            clock,
            int(task.steps),
            self.rk4 and not slow.is_map,
            self.split,
            stream.key,
            int(stream.first),
        )

    def _for_kernel(self, task: Task, moves: list[Move]) -> tuple[Scale, Scale, Averages]:
        averaged = task.average if task.average else task.average_square
        averages = Averages(
            task.skip,
            self._address(task.average),
            self._address(task.average_square),
            averaged.size if averaged else 0,
            task.centred,
        )
        slow, fast = map(self._kernel_scale, moves, self._roots)
        return slow, fast, averages

    def _kernel_scale(self, move: Move, root: tuple[np.ndarray, ...]) -> Scale:
        drift = 0
        diffusion = 0
        if move.part and move.step:
            drift = self._address(move.part.drift)
        if move.part and move.noise:
            diffusion = self._address(move.part.diffusion)
        return Scale(drift, diffusion, move.step, float(move.noise), move.is_map, *root)

    def _address(self, function: StateFunction | None) -> int:
        return function.address(self.lanes) if function else 0

    def _call_compiled(
        self, function: StateFunction, state: State, now: np.ndarray, stream: Stream
    ) -> np.ndarray:
        """A compiled function's value, as its average over one step in which nothing moves."""
        task = Task(average=function)
        x, z = state
        value = self._compiled(task, self._moves(task), x, z, x[:0], stream, now[None, None])[2]
        assert value is not None
        return value

    def _numpy(
        self,
        task: Task,
        moves: list[Move],
        x: np.ndarray,
        z: np.ndarray,
        offset: np.ndarray,
        stream: Stream,
        clock: np.ndarray,
    ) -> _Arrays:
        """What `_compiled` does, for one block of rows."""
        integrator = NumpyIntegrator(
            moves, clock, stream, offset, self.dtype, self.rk4, self.split, self._call_compiled
        )
        state = [x, z]
        share = 1 / max(task.steps - task.skip, 1)
        # A wanted average starts as 0 and becomes an array.
        average: Any = 0 if task.average else None
        square: Any = 0 if task.average_square else None
        for index in range(task.steps):
            state = integrator.step(state, index)
            if index < task.skip:
                continue
            if task.average and task.centred:  # Welford's running mean and variance.
                gap = integrator.value(task.average, state, index) - average
                newest = 1 / (index - task.skip + 1)
                average = average + newest * gap
                square = square + share * (1 - newest) * gap * gap
                continue
            if task.average:
                average = average + share * integrator.value(task.average, state, index)
            if task.average_square:
                root = integrator.value(task.average_square, state, index)
                square = square + share * (root @ root.mT if root.ndim == 3 else root * root)
        return *state, average, square


def _takes(function: StateFunction, parameters: Sequence[str]) -> bool:
    return bool(taken_of(parameters, function.keywords.constants))
