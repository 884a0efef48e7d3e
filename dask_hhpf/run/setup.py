"""Check the user's model, sensor, dynamics and filter against each other, and bind them."""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from dask_hhpf.capabilities import BUILT_IN
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.dynamics.checks.traces import verify_all
from dask_hhpf.dynamics.homogenized import Homogenized
from dask_hhpf.ensemble.extension import Extension
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.state import State
from dask_hhpf.ensemble.windows import OPEN_TOTALS
from dask_hhpf.errors import InputError
from dask_hhpf.extensions.registry import extensions_of_inputs
from dask_hhpf.extensions.rounding import Rounding
from dask_hhpf.filters.registry import default_filter
from dask_hhpf.run.earlier_releases import stored_blocks
from dask_hhpf.run.histories import histories_for, stored_histories
from dask_hhpf.run.restart_files import restart_block
from dask_hhpf.sections import Seed
from dask_hhpf.sensors.observer import Observer, operator_for
from dask_hhpf.sensors.operators.base import Operator
from dask_hhpf.sensors.rows import Row
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.model import Model
from dask_hhpf.system.priors import Members
from dask_hhpf.system.saved_run import RunRecord

MOST_STEPS = 10**7  # Between two rows.
_MOST_SAMPLED = 100_000  # Variables. Beyond, a row's sample would be most of the store.


def require(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be an object such as {example}, not {value!r:.80}.")


def require_parts(model: Model, sensor: Sensor) -> None:
    require("model", model, Model, "Model(...) or models.lorenz63()")
    require("sensor", sensor, Sensor, "Sensor(variance=1.0)")


def operator_of(model: Model, sensor: Sensor) -> Operator:
    require_parts(model, sensor)
    return operator_for(sensor, model.system)


def no_observer(model: Model) -> Observer:
    """For a job that reads nothing."""
    return Observer(operator_of(model, Sensor()), [])


def chosen(
    model: Model, sensor: Sensor, dynamics: Dynamics | None, filter: Filter | None
) -> tuple[Dynamics, Filter]:
    """Those that are given, or else the defaults."""
    dynamics = dynamics or Homogenized()
    filter = filter or default_filter(model, sensor)()
    require("dynamics", dynamics, Dynamics, "Homogenized() or Full()")
    require("filter", filter, Filter, "Optimal(particles=100) or Local()")
    if type(filter).assimilate is Filter.assimilate:
        raise InputError(
            f"{type(filter).__name__} has no method assimilate(self, ensemble, readings). Add one."
        )
    return dynamics, filter


def problem_for(
    model: Model,
    observer: Observer,
    dynamics: Dynamics | None,
    filter: Filter | None,
    seed: int,
    extensions: Sequence[Extension] = (),
    earlier: RunRecord | None = None,
    log_weight: Callable[[], np.ndarray] | None = None,
) -> FilterProblem:
    """`earlier` is the run whose particles it takes as they are, if that is not the prior.

    `log_weight` gives that of those particles, if the problem is to carry them on unweighed.
    """
    system = model.system
    dynamics, filter = chosen(model, observer.operator.sensor, dynamics, filter)
    for extension in extensions:
        dynamics = extension.suited_dynamics(dynamics, system)
    stepper = dynamics.stepper(system, filter.particles, filter.noise_inflation)
    if observer.needs_fast_state and not stepper.estimates_fast:
        raise InputError(
            "The sensor reads the fast scale, and only an error that is added can be averaged over "
            'that. Set dynamics.kind = "full".'
        )
    problem = FilterProblem(
        stepper,
        observer,
        filter,
        Seed(seed=seed).seed,
        keeps_sample=not system.layout.is_gridded and system.slow.size <= _MOST_SAMPLED,
        has_equal_weights=filter.capabilities.has_equal_weights,
        extensions=tuple(extensions),
    )
    verify_all(stepper, observer)
    _follow_earlier_run(problem)
    _provide_histories(problem, earlier)
    problem.restart = restart_block(problem, earlier)
    problem.filter = filter.bound_to(problem)
    of_inputs = extensions_of_inputs(problem, log_weight)
    extensions = [*of_inputs, *problem.filter.required_extensions(), *extensions]
    if system.slow.integers.size and _may_make_fractions(problem.filter):
        extensions.append(Rounding())
    problem.extensions = tuple(extension.bound_to(problem) for extension in extensions)
    problem.state = _state_of(problem)
    return problem


def tell_of_series(problem: FilterProblem, rows: Sequence[Row]) -> None:
    """If its filter uses the whole series, whose size then shapes the particles."""
    if problem.filter.capabilities.uses_whole_series:
        problem.extensions = tuple(each.for_series(problem, rows) for each in problem.extensions)
        problem.state = _state_of(problem)


def _state_of(problem: FilterProblem) -> State:
    system = problem.system
    blocks = [block for extension in problem.extensions for block in extension.blocks(system)]
    blocks += problem.moving_blocks
    if system.accumulated and problem.observer.window:
        blocks.append(OPEN_TOTALS)
    return State(blocks)


def _may_make_fractions(method: Filter) -> bool:
    able = method.capabilities
    is_copying = able.keeps_whole_numbers and not method.update_traits().jitters
    return able.assimilates and not (is_copying and method.method in BUILT_IN)


def _follow_earlier_run(problem: FilterProblem) -> None:
    """If the prior is one. Either way, this run does not draw the numbers that that one drew."""
    earlier = problem.system.earlier_run
    if earlier is None:
        return
    problem.inherited_blocks = stored_blocks(earlier.record, earlier.extra.shape[1])
    if problem.system.continues:
        problem.earlier_rows = earlier.record.earlier_rows + len(earlier.record.times)
    else:
        problem.noise_label = f" after {earlier.label}"


def _provide_histories(problem: FilterProblem, earlier: RunRecord | None) -> None:
    system = problem.system
    clock = system.clock
    now = clock.t_at_start
    if earlier is not None and len(earlier.times):
        now = clock.t_at_epoch + float(clock.since_epoch(earlier.times[-1:], may_precede=True)[0])
    if earlier is None and system.continues and system.continues.mean is not None:
        earlier = system.continues.record
    brought = [] if earlier is None else stored_histories(earlier.histories)
    problem.histories = histories_for(problem.observer, problem.stepper, brought, now)
    # The draws depend on it, so a forecast's must not depend on whether it has the run's sensor.
    problem.takes_single_steps = bool(problem.observer.increments or problem.histories or brought)


def warn_of_few_members(problem: FilterProblem) -> None:
    members = problem.system.slow.members
    particles = problem.filter.particles
    if isinstance(members, Members) and 1 < (count := len(members.slow)) < particles:
        logging.getLogger("dask_hhpf").warning(
            "model.prior has %d members, so the %d particles start as copies of them. Set "
            "filter.particles = %d to use them as they are.",
            *(count, particles, count),
        )
