"""What the solver is asked to integrate, what it gives, and what it keeps for the next time."""

import copy
from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.dynamics.numpy_integrator import Move
from dask_hhpf.kernels.integrate import Averages, Scale
from dask_hhpf.system.functions import StateFunction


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
    is_bounded: bool = False  # Whether each step stops at the bounds; only if it `is_compiled`.


class Result(NamedTuple):
    """The final states, and the averages: arrays if the task asked for them."""

    slow: np.ndarray
    fast: np.ndarray
    average: Any
    average_square: Any


class Plan(NamedTuple):
    """What is the same whenever a task is solved."""

    moves: list[Move]
    functions: list[StateFunction]
    has_clock: bool
    is_personal: bool  # Whether a function takes `member`, or an input with members.
    is_compiled: bool
    is_map: bool  # Whether it is nothing but a NumPy step and a constant noise.
    for_kernel: tuple[Scale, Scale, Averages] | None


class Plans(dict[Task, Plan]):
    """They hold addresses, so a copy that is sent to a worker starts empty."""

    def __reduce__(self) -> tuple[type["Plans"], tuple[()]]:
        return Plans, ()


def functions_called(task: Task, moves: list[Move]) -> list[StateFunction]:
    functions = [task.average, task.average_square]
    for move in moves:
        if move.step:
            assert move.part
            functions.append(move.part.drift)
            if move.noise:
                functions.append(move.part.diffusion)
    return [function for function in functions if function]


def with_functions(
    task: Task, moves: list[Move], copies: dict[StateFunction, StateFunction]
) -> tuple[Task, list[Move]]:
    """The task and the moves, with these copies in place of the functions that they copy."""

    def replaced(function: StateFunction | None) -> StateFunction | None:
        return copies.get(function, function) if function else None

    task = task._replace(
        average=replaced(task.average), average_square=replaced(task.average_square)
    )
    new_moves = []
    for move in moves:
        part = copy.copy(move.part)
        if part:
            part.drift = replaced(part.drift)
            part.diffusion = replaced(part.diffusion)
        new_moves.append(move._replace(part=part))
    return task, new_moves
