"""Try a model and its settings before a run, and say what to change."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dask_hhpf import store
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.checks import inputs, reduction, trials
from dask_hhpf.dynamics.checks.compiling import gain_of_compiling
from dask_hhpf.dynamics.closure.stepper import ClosureStepper
from dask_hhpf.dynamics.homogenized import HomogenizedStepper
from dask_hhpf.dynamics.mixing import measure_mixing
from dask_hhpf.dynamics.program.stepper import supervised
from dask_hhpf.engine.compute import Compute
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError
from dask_hhpf.filters.direct import Direct
from dask_hhpf.kernels.random import Stream
from dask_hhpf.run.closures import provide_fit
from dask_hhpf.run.idle_settings import warn_of_idle_settings
from dask_hhpf.run.setup import chosen, operator_of, problem_for
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.functions import StateFunction, describe_failure
from dask_hhpf.system.model import Model
from dask_hhpf.system.system import System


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
    """Test shapes, finiteness, both time steps, the fast mixing, and the reduced model.

    A wrong shape, or a filter that cannot use the sensor, raises `InputError`.
    """
    sensor = sensor or Sensor()
    observer = Observer(operator_of(model, sensor))
    dynamics, filter = chosen(model, sensor, dynamics, filter or Direct())
    warn_of_idle_settings(model, observer, dynamics, filter)
    problem = problem_for(model, observer, dynamics, filter, 0)
    try:
        with np.errstate(all="ignore"):
            return Checkup(tuple(_findings(problem, model)))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The model failed: {describe_failure(error)}") from error


def _findings(problem: FilterProblem, model: Model) -> Iterator[Finding]:
    """Later trials rest on earlier ones, so the first failure is the last finding."""
    system = problem.system
    settings = problem.stepper.settings
    functions = [*system.functions(), *filter(None, [problem.observer.function])]
    slow = [function.name for function in functions if not function.is_compiled]
    form = f"NumPy form: {', '.join(slow)}" if slow else "all functions are compiled"
    sizes = f"{system.slow.size} slow, {system.fast_size} fast and {problem.observer.size} observed"
    if system.fields:
        sizes = f"{system.slow.size:,} cells of {len(system.fields.each)} field(s) as slow"
    form = "an external program" if system.program else form
    yield Finding("shapes", True, f"{sizes} variables; {form}.")
    tests: list[Callable[[], Finding]] = [lambda: _values(problem, functions)]
    stepper = problem.stepper
    if stepper.system.driving.timings:
        tests.append(lambda: _inputs(problem))
    averaged = stepper if isinstance(stepper, HomogenizedStepper) else None
    if system.fast:
        tests.append(lambda: _step(problem, "micro_step", trials.micro_step_error))
    # Where fluctuations drive the state, a window's noise would spoil the trial of the macro-step.
    is_driven = averaged and settings.fluctuations and measure_mixing(averaged).matters
    if averaged and not isinstance(averaged, ClosureStepper):
        tests.append(lambda: _window(averaged, problem))
    if system.program:
        tests.append(lambda: _program(problem))
    elif not (stepper.is_interleaved or is_driven):
        tests.append(lambda: _step(problem, "macro_step", trials.macro_step_error))
    if averaged:
        tests.append(lambda: _reduction(averaged, problem, model))
    for test in tests:
        yield (finding := test())
        if not finding.passed:
            return
    if told := [gain_of_compiling(stepper, each) for each in functions if not each.is_compiled]:
        yield Finding("speed", True, " ".join(told))


def _values(problem: FilterProblem, functions: list[StateFunction]) -> Finding:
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
                "chance. Sum and roll along axis=1 only, and leave the noise to the solver or, in "
                "a step, draw it from the keyword `random`.",
            )
    return Finding("values", True, "every function is finite on draws from the prior.")


def _inputs(problem: FilterProblem) -> Finding:
    """Over all the time that they cover. A gap is only named, since a run may not reach it."""
    stepper = problem.stepper
    forcing = stepper.system.driving
    since = forcing.origin
    until = max(since, min(series.times[-1] for series in forcing.timings.values()))
    if unfelt := inputs.unfelt_inputs(stepper, since, until, stepper.step):
        return Finding("inputs", False, unfelt[0][0].lower() + unfelt[0][1:])
    made_up = inputs.made_up_inputs(stepper.system, since, until)
    covered = f"they reach time {stepper.system.clock.text(until)}, and the steps feel all of them."
    return Finding("inputs", True, " ".join([covered, *made_up]))


def _step(
    problem: FilterProblem, name: str, measure: Callable[[Dynamics, System], float]
) -> Finding:
    settings = problem.stepper.settings
    system = problem.system
    step = settings.macro_step if name == "macro_step" else settings.micro_step
    if settings.integrator == "exact":
        return Finding(name, True, f"the linear model's transition is exact at any {name}.")
    part = system.slow if name == "macro_step" else system.fast
    assert part is not None
    if not part.is_refinable:
        if measure(settings, system) == 0:
            return Finding(name, True, f"free runs of {part.drift.name} stay finite.")
        cure = "Check its equations, its parameters and the prior"
        cure += "" if part.has_fixed_step else f", or lower dynamics.{name}"
        return Finding(name, False, f"free runs of {part.drift.name} do not stay finite. {cure}.")

    def mends(change: dict[str, object]) -> bool:
        changed = settings.model_copy(update=change)
        return (
            measure(changed, system) < trials.TOLERATED_STEP_ERROR
            and abs(trials.spread_error(changed, system, name).error) < trials.ADVISED_SPREAD_ERROR
        )

    error = measure(settings, system)
    is_spread = False
    told = f"errs by {error:.2g} of the state's spread" if np.isfinite(error) else "is unstable"
    if error < trials.TOLERATED_STEP_ERROR:
        spread = trials.spread_error(settings, system, name)
        if abs(spread.error) < trials.TOLERATED_SPREAD_ERROR:
            told += f", and the spread itself by {abs(spread.error):.0%}"
            return Finding(name, True, f"{step:g} is stable and {told}.{_order(problem, name)}")
        told = trials.describe_spread(spread, system)
        is_spread = True
    other = ""
    if system.drift_matrix is not None:
        other = ', or keep it and set dynamics.integrator = "exact"'
    elif settings.integrator != "strang" and mends({"integrator": "strang"}):
        other = ', or keep it and set dynamics.integrator = "strang"'
    for halvings in range(1, 13):
        if mends({name: (shorter := step / 2**halvings)}):
            cure = f"Set dynamics.{name} = {shorter:g}{other}."
            return Finding(name, False, f"{step:g} {told}. {cure}{_order(problem, name)}")
    cause = "the drift and the noise" if is_spread else "the drift"
    return Finding(
        name, False, f"{step:g} {told}, and no shorter step helps. Check {cause}{other}."
    )


def _program(problem: FilterProblem) -> Finding:
    stepper = problem.stepper
    shard = problem.prior(0, min(problem.filter.particles, 2))
    step = stepper.settings.macro_step or 1.0
    with supervised() as failures:
        once, again = (stepper.run(shard.slow, shard.fast, step, 1, Stream(0))[0] for _ in range(2))
    if failures:
        return Finding("program", False, failures[0])
    if not np.array_equal(once, again):
        return Finding(
            "program",
            False,
            "it gives two results for one input, so a run cannot be repeated. Seed its random "
            "numbers with the `seed` that it is told.",
        )
    return Finding("program", True, f"it advances members by {step:g}, and repeats its results.")


def _order(problem: FilterProblem, name: str) -> str:
    system = problem.system
    parts = [system.slow] if name == "macro_step" or problem.stepper.is_interleaved else []
    parts += [system.fast] if name == "micro_step" and system.fast else []
    if problem.stepper.solver.split and any(part.diffusion for part in parts):
        return ' With noise that depends on the state, "strang" is first order in that dependence.'
    return ""


def _window(stepper: HomogenizedStepper, problem: FilterProblem) -> Finding:
    if stepper.is_coupled:
        return Finding(
            "mixing",
            True,
            "the window covers a macro-step, so both scales move together. That saves no time "
            'over dynamics.kind = "full", as "closure" would.',
        )
    if warning := stepper.variance_warning():
        return Finding("fluctuations", False, warning[0].lower() + warning[1:])
    return _mixing(problem, stepper.skip, stepper.window)


def _reduction(stepper: HomogenizedStepper, problem: FilterProblem, model: Model) -> Finding:
    settings = stepper.settings
    if isinstance(stepper, ClosureStepper):
        if settings.path and not store.exists(settings.path, "closure"):  # A check writes nothing.
            stepper.settings = settings.model_copy(update={"path": None})
        try:
            with Compute("threads") as compute:
                provide_fit(problem, model, compute)
        except InputError as refusal:
            return Finding("reduction", False, str(refusal))
        if warning := stepper.variance_warning():
            return Finding("fluctuations", False, warning[0].lower() + warning[1:])
    stepper.noise_inflation = 1.0
    if (found := reduction.compare(stepper)) is None:
        return Finding("reduction", True, "not tried: the full model would take too long.")
    told = (
        f"after {found.steps} macro-steps, the mean of {model.system.names[found.variable]} is "
        f"{found.mean:.2g} spreads from the full model's, and its spread is {found.spread:.2g} "
        "times its distance from the full model's members"
    )
    if found.excess <= 1:
        return Finding("reduction", True, f"{told}.")
    cures = [] if settings.fluctuations else ["set dynamics.fluctuations = true"]
    if isinstance(stepper, ClosureStepper):
        cures.append("raise dynamics.trajectories")
    cures += ["lower dynamics.macro_step", 'set dynamics.kind = "full"']
    return Finding(
        "reduction", False, f"it does not hold: {told}. To cure that, {', or '.join(cures)}."
    )


def _mixing(problem: FilterProblem, skip: int, window: int) -> Finding:
    memory, watched = trials.fast_memory(problem.stepper.settings, problem.system)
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
