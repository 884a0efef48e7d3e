"""Dynamics by an external program, one member at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from dask_hhpf.dynamics.base import Dynamics, Prediction, Stepper
from dask_hhpf.dynamics.program import restart
from dask_hhpf.dynamics.program.call import Call, Caller
from dask_hhpf.dynamics.program.state_file import MemberFailed
from dask_hhpf.errors import InputError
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
        require_wanted, failures = _supervision.get() or _Supervision(lambda: None, [])
        caller = Caller(self.system.program, require_wanted)
        mean = np.full(x.shape, np.nan)
        for index, call in self._calls(x, step, stream):
            try:
                restart_row = None if self.restart is None else self.restart[index]
                mean[index] = caller.advance(call, restart_row)
            except MemberFailed as failure:
                failures.append(_told(call, failure))
        return Prediction(mean, z, self.noise_at(x, z[:, 0], step, stream.first), z[:, 0])

    def restart_after_one_call(self, x: np.ndarray) -> tuple[int, list[str]]:
        """The bytes that are left by the first member that works, and the names that it lacks."""
        program = self.system.program
        assert program
        caller = Caller(program, lambda: None)
        failures = []
        for _, call in self._calls(x, self.settings.macro_step or 1.0, Stream(0)):
            with caller.working_folder() as folder:
                try:
                    caller.advance_in(folder, call)
                except MemberFailed as failure:
                    failures.append(_told(call, failure))
                    continue
                absent = [name for name in program.restart if not restart.files_named(folder, name)]
                return len(restart.gathered(folder, program.restart)), absent
        raise InputError(
            "model.program failed in the trial that measures its restart files. If that trial's "
            "interval is at fault, set macro_step, or give the files' largest sizes in bytes, as "
            f'in model.restart = {{"state.bin" = 5_000_000}}. {failures[0]}'
        )

    def _calls(self, x: np.ndarray, step: float, stream: Stream) -> Iterator[tuple[int, Call]]:
        """For each row of `x` that is not lost."""
        forcing = self.system.driving
        at_start = forcing.clock(np.full((1, 1), self.solver.time), step, 1e-6 * step)
        now = forcing.with_means(at_start, WHOLE_STEP)[0, 0]
        seeds = 1 + stream.split("seed").uniform(len(x)) * (2**31 - 1)
        for index in np.flatnonzero(np.isfinite(x).all(axis=1)).tolist():
            input_member = 0 if self.solver.members is None else int(self.solver.members[index, 1])
            parameters = {}
            if given := self.solver.parameters:
                parameters = dict(zip(given.names, given.values[index].tolist(), strict=True))
            member = stream.first + index
            yield index, Call(x[index], now, int(seeds[index]), member, input_member, parameters)


def _told(call: Call, failure: MemberFailed) -> str:
    return f"From t = {call.now[0]:g}, the program of member {call.member} {failure}"
