"""The block of state that holds a program's restart files, and how large it must be."""

import logging
import math

from dask_hhpf.dynamics.program.restart import row_size
from dask_hhpf.dynamics.program.stepper import ProgramStepper
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.state import RESTART, Block
from dask_hhpf.errors import InputError
from dask_hhpf.system.saved_run import RunRecord

_GROWTH = 1.5  # Allowed for, over what one call leaves.
_SPARE_BYTES = 2**14


def restart_block(problem: FilterProblem, earlier: RunRecord | None) -> Block | None:
    """`earlier` is the run whose particles it takes as they are, if there is one."""
    program = problem.system.program
    stepper = problem.stepper
    if not (program and program.restart and isinstance(stepper, ProgramStepper)):
        return None
    if earlier is not None:
        if RESTART not in (earlier.blocks or {}):
            raise InputError(
                "The run has kept no restart files. Remove model.restart, or run anew."
            )
        return Block(RESTART, (earlier.blocks or {})[RESTART], setting="model.restart")
    size = (problem.inherited_blocks or {}).get(RESTART, 0)
    if program.restart_bytes:
        size = max(size, row_size(program.restart_bytes + _SPARE_BYTES))
    if not size:
        size = row_size(math.ceil(_GROWTH * _measured_bytes(problem, stepper)) + _SPARE_BYTES)
    return Block(RESTART, size, setting="model.restart")


def _measured_bytes(problem: FilterProblem, stepper: ProgramStepper) -> int:
    starts = stepper.slow_prior(problem.stream("prior", 0), min(problem.filter.particles, 4))
    size, absent = stepper.restart_after_one_call(starts)
    if absent:
        logging.getLogger("dask_hhpf").warning(
            "model.restart: a trial call of the program left no %s. Correct the name, unless "
            "only later calls leave it.",
            " or ".join(map(repr, absent)),
        )
    return size
