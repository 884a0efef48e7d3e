"""Try a model and its settings before a run, and say what to change."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.dynamics import trials
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.homogenized import HomogenizedStepper
from dask_hhpf.errors import InputError
from dask_hhpf.filters.base import Filter, Problem
from dask_hhpf.filters.direct import Direct
from dask_hhpf.jobs.setup import outputs_of, problem_for
from dask_hhpf.models.functions import describe_failure
from dask_hhpf.models.model import Model
from dask_hhpf.models.sensor import Observer, Sensor


class Finding(NamedTuple):
    name: str
    passed: bool
    message: str


class Checkup(NamedTuple):
    """What `check` found. Print it to read it."""

    findings: tuple[Finding, ...]

    @property
    def passed(self) -> bool:
        return all(finding.passed for finding in self.findings)

    def __repr__(self) -> str:
        lines = (f"{'ok  ' if ok else 'FAIL'}  {name}: {text}" for name, ok, text in self.findings)
        return "\n".join(lines)


def check(
    model: Model,
    sensor: Sensor | None = None,
    *,
    dynamics: Dynamics | None = None,
    filter: Filter | None = None,
) -> Checkup:
    """Test shapes, finiteness, both time steps and the mixing of the fast process.

    A wrong shape, or a filter that cannot use the sensor, raises `InputError`.
    """
    sensor = sensor or Sensor()
    outputs = outputs_of(model, sensor)
    observer = Observer(outputs, sensor.observe or outputs.names)
    problem = problem_for(model, observer, dynamics, filter or Direct(), 0)
    try:
        with np.errstate(all="ignore"):
            return Checkup(tuple(_findings(problem)))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The model failed: {describe_failure(error)}") from error


def _findings(problem: Problem) -> Iterator[Finding]:
    """Later trials rest on earlier ones, so the first failure is the last finding."""
    system, settings = problem.stepper.system, problem.stepper.settings
    functions = [*system.functions(), *filter(None, [problem.observer.function])]
    slow = [function.name for function in functions if not function.is_compiled]
    form = f"NumPy form: {', '.join(slow)}" if slow else "all functions are compiled"
    sizes = f"{system.slow.size} slow, {system.fast_size} fast and {problem.observer.size} observed"
    yield Finding("shapes", True, f"{sizes} variables; {form}.")
    tests: list[Any] = [lambda: _values(problem, functions)]
    averaged = isinstance(problem.stepper, HomogenizedStepper)
    if system.fast:
        tests.append(lambda: _step(problem, "micro_step", trials.micro_step_error))
    if averaged:
        tests.append(lambda: _mixing(problem, settings.skip, settings.window))
    if averaged or not system.fast:
        tests.append(lambda: _step(problem, "macro_step", trials.macro_step_error))
    for test in tests:
        yield (finding := test())
        if not finding.passed:
            return


def _values(problem: Problem, functions: list[Any]) -> Finding:
    stepper = problem.stepper
    for function in functions:
        share, mixes = trials.evaluate_on_prior(stepper.settings, stepper.system, function)
        if share:
            return Finding(
                "values",
                False,
                f"{function.name} is NaN or infinite on {share:.0%} of draws from the prior. "
                "Guard its roots, logarithms and divisions, or narrow the prior.",
            )
        if mixes:
            return Finding(
                "values",
                False,
                f"{function.name} gives one particle a value that depends on the others, or on "
                "chance. Sum and roll along axis=1 only, and leave the noise to the solver.",
            )
    return Finding("values", True, "every function is finite on draws from the prior.")


def _step(problem: Problem, name: str, measure: Any) -> Finding:
    settings, system = problem.stepper.settings, problem.stepper.system
    step = getattr(settings, name)

    def error_at(size: float) -> float:
        return measure(settings.model_copy(update={name: size}), system)

    error = error_at(step)
    told = f"errs by {error:.2g} of the state's spread" if np.isfinite(error) else "is unstable"
    if error < trials.TOLERATED_STEP_ERROR:
        return Finding(name, True, f"{step:g} is stable and {told}.")
    for halvings in range(1, 13):
        if error_at(shorter := step / 2**halvings) < trials.TOLERATED_STEP_ERROR:
            return Finding(name, False, f"{step:g} {told}. Set dynamics.{name} = {shorter:g}.")
    return Finding(name, False, f"{step:g} {told}, and no shorter step helps. Check the drift.")


def _mixing(problem: Problem, skip: int, window: int) -> Finding:
    memory, watched = trials.fast_memory(problem.stepper.settings, problem.stepper.system)
    if memory is None:
        return Finding(
            "mixing",
            False,
            f"the fast process still remembers its start after {watched} micro-steps. Raise "
            'dynamics.skip and dynamics.window far beyond that, or set dynamics.kind = "full".',
        )
    told = f"the fast process forgets its start in about {memory} micro-steps"
    if skip >= memory and window >= 2 * memory:
        return Finding("mixing", True, f"{told}, within skip = {skip} and window = {window}.")
    cure = f"Set dynamics.skip = {2 * memory} and dynamics.window = {4 * memory}."
    return Finding(
        "mixing", False, f"{told}, too long for skip = {skip}, window = {window}. {cure}"
    )
