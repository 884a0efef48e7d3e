"""Dynamics by an external program, one member at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from dask_hhpf.dynamics.base import Dynamics, Prediction, Stepper
from dask_hhpf.dynamics.program.call import Caller
from dask_hhpf.dynamics.program.state_file import MemberFailed
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.forcing import WHOLE_STEP
from dask_hhpf.system.system import System


class _Supervision(NamedTuple):
    require_wanted: Callable[[], None]
    failures: list[str]


_supervision = ContextVar[_Supervision | None]("supervision", default=None)


@contextmanager
def supervised(require_wanted: Callable[[], None] = lambda: None) -> Iterator[list[str]]:
    """In this thread, collect members' failures, and kill a program if `require_wanted` raises."""
    supervision = _Supervision(require_wanted, [])
    token = _supervision.set(supervision)
    try:
        yield supervision.failures
    finally:
        _supervision.reset(token)


class ProgramStepper(Stepper):
    """Without a `macro_step`, one call covers the whole time between two rows."""

    fast_shape = 1, 0
    is_plain = False

    def __init__(
        self, settings: Dynamics, system: System, particles: int, noise_inflation: float
    ) -> None:
        super().__init__(settings, system, particles, noise_inflation)
        self.step = self.settings.macro_step if self.settings.macro_step else np.inf
        self.late_share = 1.0  # Its noise is never split.

    def predict(self, x: np.ndarray, z: np.ndarray, step: float, stream: Stream) -> Prediction:
        assert self.system.program
        program = Caller(self.system.program)
        supervision = _supervision.get()
        if supervision is None:
            supervision = _Supervision(lambda: None, [])
        require_wanted, failures = supervision
        forcing = self.system.program.forcing
        at_start = forcing.clock(np.full((1, 1), self.solver.time), step, 1e-6 * step)
        now = forcing.with_means(at_start, WHOLE_STEP)[0, 0]
        seeds = 1 + stream.split("seed").uniform(len(x)) * (2**31 - 1)
        mean = np.full(x.shape, np.nan)
        for index in np.flatnonzero(np.isfinite(x).all(axis=1)):
            member = stream.first + int(index)
            input_member = 0 if self.solver.members is None else int(self.solver.members[index, 1])
            parameters = {}
            if given := self.solver.parameters:
                parameters = dict(zip(given.names, given.values[index].tolist(), strict=True))
            try:
                mean[index] = program.advance(
                    x[index],
                    now,
                    int(seeds[index]),
                    member,
                    input_member,
                    require_wanted,
                    parameters,
                )
            except MemberFailed as failure:
                failures.append(f"From t = {now[0]:g}, the program of member {member} {failure}")
        return Prediction(mean, z, self.noise_at(x, z[:, 0], step, stream.first), z[:, 0])
