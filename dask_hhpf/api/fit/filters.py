"""The filter that a fit's runs use."""

from dask_hhpf.api.fit.maximum import MANY_NUMBERS
from dask_hhpf.api.fit.unknowns import Unknowns
from dask_hhpf.capabilities import BUILT_IN, methods_for, switch_to
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.extensions.tracking.ranges import NOISE
from dask_hhpf.filters.direct import Direct
from dask_hhpf.filters.optimal import Optimal
from dask_hhpf.system.system import System

# By default, for many numbers.
_PARTICLES = 1000
_STEERED_PARTICLES = 300


def with_enough_particles(method: Filter, system: System, unknowns: Unknowns) -> Filter:
    """Many numbers need a less noisy likelihood than the usual default gives."""
    is_set = "particles" in method.model_fields_set
    if is_set or len(unknowns.keys) < MANY_NUMBERS or method.capabilities.has_equal_weights:
        return method
    is_steered = isinstance(method, Optimal) and _may_have_noise(system, unknowns)
    return method.model_copy(update={"particles": _STEERED_PARTICLES if is_steered else _PARTICLES})


def quickest_alike(problem: FilterProblem, unknowns: Unknowns) -> Filter:
    """With no added noise to steer by, the optimal proposal is the model itself."""
    method = problem.filter
    if type(method) is Optimal and not _may_have_noise(problem.system, unknowns):
        return Direct(**dict(method))
    return method


def _may_have_noise(system: System, unknowns: Unknowns) -> bool:
    """An averaged fast scale may leave some."""
    is_fitted = any(key.startswith(NOISE) for key in unknowns.keys)
    return bool(system.slow.has_noise or system.fast or is_fitted)


def require_likelihood(problem: FilterProblem, is_for_posterior: bool) -> None:
    method = problem.filter
    likelihood = method.kind_of_likelihood
    able = methods_for(problem.demands())
    joint = [name for name in able if BUILT_IN[name].likelihood == "joint"]
    if likelihood == "none":
        raise method.refusal("`fit`, since it has no likelihood", f"{switch_to(joint)}.")
    if likelihood == "composite" and is_for_posterior:
        raise method.refusal(
            'fit.method = "posterior", since its likelihood takes the readings one by one',
            f"{switch_to(joint)}, or fit the maximum.",
        )
