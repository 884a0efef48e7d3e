"""Learn a closure: sample the micro-solver along free trajectories, fit, and test the fit."""

import numpy as np

from dask_hhpf.dynamics.closure.regression import Samples, best_fit, likeliest
from dask_hhpf.dynamics.closure.stepper import ClosureStepper, Fit
from dask_hhpf.dynamics.solver import Task
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.random import Stream
from dask_hhpf.system.functions import StateFunction
from dask_hhpf.system.space import Space
from dask_hhpf.system.system import System

_HELD_OUT_EVERY = 4  # Whole trajectories are held out, since states along one are correlated.
_REPEAT_EVERY = 4
_MARGIN = 0.1
_TOLERATED_MISS = 0.35
_NEGLIGIBLE_MISS = 1e-3  # Of the whole function's variation, where the fast scale adds little.
_ROUNDING = 256  # Units in the last place that averaging over a window may cost.
_ENOUGH_REPEATS = 100  # To know one output's sampling noise.


def averaged_functions(
    stepper: ClosureStepper, sensor: StateFunction | None
) -> list[StateFunction]:
    """The drift, and the sensor if it reads the fast scale."""
    functions = [stepper.system.slow.drift]
    if sensor and sensor.reads_fast:
        functions.append(sensor)
    return functions


def sample(
    stepper: ClosureStepper, sensor: StateFunction | None, first: int, count: int
) -> dict[str, np.ndarray]:
    """States and targets, shape (trajectories, steps, size), for the trajectories from `first` on.

    Every few steps the micro-solver is run again on the same state; the change, under
    "<target> repeat", measures its sampling noise. "<target> base" is the value at the typical
    fast state, which the target leaves out.
    """
    settings = stepper.settings
    slow = stepper.system.slow
    stream = Stream(settings.training_seed, first).split("closure")
    functions = averaged_functions(stepper, sensor)
    x, _ = stepper.prior(stream, count)
    z = stepper.spun_up(x, stream)
    frozen = stepper.typical_fast()
    step = settings.macro_step
    record: dict[str, list[np.ndarray]] = {}
    for index in range(settings.training_steps):
        values = {"states": x}
        for function in functions:
            z, measured = stepper.measure(function, x, z, stream.split(index, function.name))
            values |= measured
            base = "drift base" if function is slow.drift else "sensor base"
            values[base] = stepper.solver.evaluate(function, x, frozen, first)
            if index % _REPEAT_EVERY == 0:
                z, again = stepper.measure(function, x, z, stream.split(index, function.name, 2))
                values |= {f"{name} repeat": again[name] - measured[name] for name in again}
        for name, value in values.items():
            record.setdefault(name, []).append(value)
        noise = stepper.noise_at(x, z[:, 0], step, first).draw(stream.split(index), count)
        solver = stepper.at(stepper.solver.time + index * step).solver
        moved = solver.solve(Task(slow_step=step), x, frozen, stream, values["drift"])
        x = stepper.confine((moved.slow + noise).astype(stepper.dtype))
    return {name: np.stack(values, axis=1) for name, values in record.items()}


def placed(system: System) -> Space | None:
    """The model's space, if every variable has a place in it."""
    return None if system.space is None or np.isnan(system.space.points).any() else system.space


def learn(
    stepper: ClosureStepper,
    sensor_points: np.ndarray | None,
    parts: list[dict[str, np.ndarray]],
    visited: np.ndarray | None = None,
    is_rough: bool = False,
) -> Fit:
    """Fit every target in the samples `parts`, or unless `is_rough` refuse if none follows one.

    Samples that were drawn from `visited` states are independent, and are all fitted.
    """
    data = {name: np.concatenate([p[name] for p in parts], dtype=np.float64) for name in parts[0]}
    if not all(np.isfinite(values).all() for values in data.values()):
        raise InputError(
            "The closure's training runs are not finite. Run `dask-hhpf check` to test the time "
            "steps, and give model.fast_prior_mean a value at which the drift is defined."
        )
    states = data.pop("states")
    space = placed(stepper.system)
    low, high = _range(states if visited is None else visited, alike=space is not None)
    fit = Fit(low, high, polynomials={}, errors={})
    held = np.arange(len(states)) % _HELD_OUT_EVERY == 0
    scaled = fit.scale(states)

    for name in [name for name in data if not name.endswith((" repeat", " base"))]:
        if visited is None:
            training = _pooled(scaled[~held], data[name][~held])
            held_out = _pooled(scaled[held], data[name][held])
        else:
            training = held_out = _pooled(scaled, data[name])
        if name.startswith("sensor"):
            centres = sensor_points
        else:
            centres = None if space is None else space.points
        if centres is not None and len(centres) != data[name].shape[2]:
            centres = None
        rounding, negligible = _floors(name, data, stepper.dtype)
        degree = stepper.settings.degree
        if visited is None:
            polynomial = best_fit(training, held_out, space, centres, degree, rounding)
        else:
            polynomial = likeliest(training, space, centres, degree, rounding)
        fit.polynomials[name] = polynomial
        repeats = data[f"{name} repeat"].reshape(-1, data[name].shape[2])
        errors = {
            "held_out_error": _sizes(polynomial(held_out.states) - held_out.values),
            "sampling_noise": _sizes(repeats) / 2**0.5,
            "spread": _sizes(held_out.values - training.values.mean(axis=0)),
        }
        fit.errors[name] = {key: float(_sizes(sizes)) for key, sizes in errors.items()}
        if name != "sensor_variance" and not is_rough:  # A variance only widens the likelihood.
            negligible = np.maximum(negligible, 1e-5 * _sizes(held_out.values))
            _require_adequate(name, **errors, negligible=negligible, repeats=len(repeats))
        if name == "sensor":  # What the window's mean strays from the true mean is variance too.
            fitted = polynomial(scaled.reshape(-1, scaled.shape[2])).reshape(data[name].shape)
            data["sensor_variance"] = data["sensor_variance"] + (data[name] - fitted) ** 2
    return fit


def _pooled(states: np.ndarray, values: np.ndarray) -> Samples:
    """From arrays (trajectories, steps, size)."""
    return Samples(states.reshape(-1, states.shape[2]), values.reshape(-1, values.shape[2]))


def _sizes(values: np.ndarray) -> np.ndarray:
    """The root mean square of each column."""
    return np.sqrt(np.mean(values**2, axis=0))


def _floors(name: str, data: dict[str, np.ndarray], dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """For each output of a target, in its own units: its rounding, and a miss of no consequence."""
    whole = data.get(f"{name.removesuffix('_variance')} base", data[name])
    whole = whole.reshape(-1, whole.shape[2])
    rounding = _ROUNDING * float(np.finfo(dtype).eps) * _sizes(whole)
    if name == "sensor_variance":
        return rounding**2, rounding**2
    return rounding, np.maximum(rounding, _NEGLIGIBLE_MISS * whole.std(axis=0))


def _range(states: np.ndarray, alike: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's range; the joint one for sites that look alike, which is better sampled."""
    low = states.min(axis=(0, 1))
    high = states.max(axis=(0, 1))
    # Judged by spreads, since among thousands of sites some always have a short range by chance.
    # One site of many in other units, or from another origin, barely moves the joint spread.
    joint = states.std()
    reach = _sizes(states.reshape(-1, len(low)) - states.mean())
    if alike and states.std(axis=(0, 1)).min() > 0.4 * joint and reach.max() < 4 * joint:
        low = np.full_like(low, low.min())
        high = np.full_like(high, high.max())
    # A variable that never moved still needs a range, with room for its rounding.
    margin = np.maximum(_MARGIN * (high - low), 1e-12 * np.abs(high) + 1e-100)
    return low - margin, high + margin


def _require_adequate(
    name: str,
    held_out_error: np.ndarray,
    sampling_noise: np.ndarray,
    spread: np.ndarray,
    negligible: np.ndarray,
    repeats: int,
) -> None:
    """Each output's miss counts against its own tolerance, so that its units do not matter."""
    missed_square = held_out_error**2 - sampling_noise**2
    # A miss below the noise cannot be told from it.
    tolerated = np.max([_TOLERATED_MISS * spread, sampling_noise, negligible], axis=0)
    excess = missed_square / (tolerated**2 + 1e-300)
    # Among many outputs one may pass its tolerance by chance, but not twice over.
    if excess.mean() > 1 or (repeats >= _ENOUGH_REPEATS and excess.max() > 2**2):
        worst = excess.argmax()
        raise InputError(
            f"No closure fits the averaged {name}: on held-out states the best polynomial misses "
            f"its entry {worst + 1} by {missed_square[worst] ** 0.5:.3g}, where that varies by "
            f"{spread[worst]:.3g}. The coupling may not be local, or not smooth. Check "
            "model.positions, raise dynamics.degree or dynamics.trajectories, or use "
            'dynamics.kind = "homogenized".'
        )
