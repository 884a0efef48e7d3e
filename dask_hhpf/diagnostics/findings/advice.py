"""Cures that suit one run's filter, model and sensor. Every list has the best cure first."""

import json

import numpy as np
import xarray as xr

from dask_hhpf.capabilities import BUILT_IN, Capabilities, Demand
from dask_hhpf.diagnostics import access

KALMAN_METHODS = tuple(name for name, able in BUILT_IN.items() if able.is_kalman)
LOCALIZED_METHODS = tuple(name for name, able in BUILT_IN.items() if able.is_localized)
MORE_PARTICLES = "raise filter.particles"
LESS_INFLATION = "lower filter.inflation"

NARROWER_PRIOR = "lower model.prior_covariance"
RESCUE = "set filter.rescue = true"
VAGUE = 0.1  # the sensor's share of an innovation's variance, when the forecast is far vaguer

_ADDITIVE = ("gaussian", "student-t", "laplace")
_COUNTS = ("poisson", "negative-binomial")
_FEW_SENSORS = 3  # global weights bear about this many readings in a row
_MOST_JITTERED = 1000  # variables
_AMPLE_INFLATION = 1.2  # more than sampling error ever calls for


class Advice:
    """What a run's records say of its setup. What they leave out is taken to allow any cure."""

    def __init__(self, run: xr.Dataset) -> None:
        self.filter = access.settings(run, "filter")
        self.sensor = access.settings(run, "sensor")
        self.dynamics = access.settings(run, "dynamics")
        self.method = self.filter.get("method")
        self.capabilities = BUILT_IN.get(str(self.method), Capabilities())
        self.particles = self.filter.get("particles") or run["ess"].values.max(initial=1)
        inflation = self.filter.get("inflation")
        self.inflation = inflation if isinstance(inflation, (int, float)) and inflation else 1.0
        self.error = self.sensor.get("likelihood") or self.sensor.get("error", "gaussian")
        self.has_own_error = self.error not in (*_ADDITIVE, "lognormal", *_COUNTS)
        self.is_additive = "likelihood" not in self.sensor and self.error not in (
            "lognormal",
            *_COUNTS,
        )
        self.has_limits = bool(access.flagged(run, "censored").any())
        self.variables = run.sizes["slow"]
        self.many_sensors = run.sizes["observed"] > _FEW_SENSORS
        self.variance = "sensor.variance"
        if self.sensor and "variance" not in self.sensor:
            self.variance = "the variances in the observations"

        # A sketch's second number is the mean magnitude of an array, or of a function's values.
        fingerprint = json.loads(run.attrs.get("fingerprint", "{}"))
        sketches = fingerprint.get("behaviour", {})
        self.traits = fingerprint.get("traits", {})
        self.noise = f"model.{'diffusion' if 'model.diffusion' in sketches else 'noise_covariance'}"
        self.has_noise = self.noise not in sketches or sketches[self.noise][1] > 0
        self.is_random = self.has_noise or self.traits.get("draws") or self.filter.get("jitter")
        self.is_correlated = "sensor.variance" in sketches
        self.is_linear = not sketches or "sensor.matrix" in sketches
        outputs = self.sensor.get("names") or access.names(run, "observed")
        self.is_scattered = "scattered" in run.attrs  # A column is then no one sensor.
        placed = self.is_linear or "gridded" in run.attrs or "positions" in self.sensor
        placed = placed or set(outputs) <= set(access.names(run, "slow"))
        self.has_positions = "model.positions" in sketches
        self.has_layout = not sketches or (self.has_positions and placed)
        self.demands = self._demands(run, has_function="sensor.function" in sketches)

        # Stores without `least_ess` date from when inflation could exceed what an update took.
        self.inflation_may_feed = self.inflation > 1 and (
            "least_ess" not in run or self.inflation >= _AMPLE_INFLATION
        )
        self.spread_grows = False
        # Global weights thin out exponentially with the information in a row's readings.
        self.is_too_small = _information(run) > np.log(self.particles) / 2
        if self.is_kalman:
            self.is_too_small = self.particles < self.variables
        self._for_start = self._for_vague_start(run)

    def _demands(self, run: xr.Dataset, has_function: bool) -> set[Demand]:
        """What the run asked of its filter, as far as its records tell."""
        tracked = access.settings(run, "track")
        is_asked = {
            Demand.NON_ADDITIVE_ERROR: not self.is_additive,
            Demand.NONLINEAR_SENSOR: not self.is_linear,
            Demand.SENSOR_FUNCTION: has_function,
            Demand.NON_GAUSSIAN_ERROR: self.error not in ("gaussian", "lognormal"),
            Demand.LIKELIHOOD_ALONE: "likelihood" in self.sensor and "variance" not in self.sensor,
            Demand.CORRELATED_ERRORS: self.is_correlated,
            Demand.LIMITS: self.has_limits,
            Demand.INCREMENTS: self.sensor.get("increments"),
            Demand.WINDOW: "window" in self.sensor,
            Demand.SPAN: "histories" in run.attrs,
            Demand.TRACKING: tracked,
            Demand.RANDOM_STEP: self.traits.get("draws"),
            Demand.NO_POSITIONS: not self.has_layout,
            Demand.UNKNOWN_VARIANCE: tracked.keys() & {"model.noise_covariance", "sensor.variance"},
        }
        return {demand for demand in is_asked if is_asked[demand]}

    def _for_vague_start(self, run: xr.Dataset) -> list[str]:
        """A collapse onto one particle of a vague prior is the root of the trouble after it."""
        row = observed_rows(run)[:1]
        if self.is_kalman or not (least_ess(run)[row] < self.collapsed_below).any():
            return []
        first = run.isel(time=row)
        # If later forecasts are as vague, the sensor is precise and the prior is not to blame.
        if sensor_share(first) > min(VAGUE, sensor_share(run.isel(time=slice(1, None))) / 10 or 1):
            return []
        return [*self.rescue(), NARROWER_PRIOR]

    @property
    def collapsed_below(self) -> float:
        """The ESS under which a single row has collapsed."""
        return float(np.clip(self.particles / 10, 1.5, 3))

    def rescue(self) -> list[str]:
        able = self.method not in ("equal-weights", "block") and not (
            self.method == "local" and self.has_own_error
        )
        return [RESCUE] if able and not self.filter.get("rescue") else []

    @property
    def is_kalman(self) -> bool:
        return self.capabilities.is_kalman

    def suits(self, method: str) -> bool:
        """Whether another method would accept this model and sensor, and make use of them."""
        able = BUILT_IN[method]
        demands = self.demands
        if method == "block" and self.has_positions:  # It finds out what each output reads.
            demands = demands - {Demand.NO_POSITIONS}
        if method == self.method or not able.cannot_use.isdisjoint(demands):
            return False
        if self.has_own_error and not able.uses_error_law:
            return False
        if self.traits.get("has_counts") and not able.keeps_whole_numbers:
            return False
        steers_by_noise = Demand.NONLINEAR_SENSOR in able.cannot_use
        return self.has_noise or not steers_by_noise

    def switch(self, *methods: str) -> list[str]:
        """To the first of `methods` that suits, if any does."""
        return [f'set filter.method = "{name}"' for name in methods if self.suits(name)][:1]

    def for_many_sensors(self) -> list[str]:
        if not self.many_sensors or self.capabilities.is_localized:
            return []
        if self.traits.get("has_counts") and self.suits("block"):
            return self.switch("block")
        if "iterations" in self.filter or "passes" in self.filter:  # They localize themselves.
            if self.filter.get("half_width"):
                return ["lower filter.half_width"]
            return ["set filter.half_width"] if self.has_layout and not self.is_correlated else []
        if self.is_kalman:
            return self.switch("letkf")
        # Without localization, a Kalman filter needs more members than variables.
        also = f" and {MORE_PARTICLES}" if self.particles < 2 * self.variables else ""
        return self.switch("local", "letkf") or [cure + also for cure in self.switch("enkf")]

    def by_density(self) -> list[str]:
        """To a filter that weighs by the error's whole density."""
        localized = ["local"] if self.many_sensors else []
        return self.switch(*localized, "optimal", "direct")

    def more_noise(self) -> str:
        if self.has_noise:
            return "raise filter.noise_inflation"
        if self.traits.get("draws"):
            mover = "model.program" if "program" in self.traits else "model.step"
            return f"make the draws of {mover} larger, or add noise with {self.noise}"
        cure = f"give the model some noise with {self.noise}"
        if not self.capabilities.weighs_paths or "jitter" not in self.filter:
            return cure
        if self.filter["jitter"]:
            return f"{cure}, or raise filter.jitter"
        return f"{cure}, or set filter.jitter = 1" if self.variables <= _MOST_JITTERED else cure

    def sharper_weights(self) -> list[str]:
        """Against weights that fall on few particles."""
        if self.method == "equal-weights":
            return self.unbiased()
        if self.method == "local":
            narrower = ["lower filter.half_width"] if self.many_sensors else []
            return [*self._for_start, *narrower, MORE_PARTICLES, *self.switch("letkf")]
        if self.method == "block":
            smaller = [] if self.filter.get("blocks") == 1 else ["make filter.blocks smaller"]
            return [*self._for_start, *smaller, MORE_PARTICLES]
        cures = self._for_start + self.for_many_sensors()
        if self.filter.get("resample_below", 1) < 0.1:
            cures.insert(0, "raise filter.resample_below")
        if self.method == "direct":
            cures += self.switch("optimal")
        return [*cures, MORE_PARTICLES, *([] if self.many_sensors else self.switch("enkf"))]

    def wider(self) -> list[str]:
        """Against a filter that is too sure of itself."""
        if self.method == "equal-weights":
            return self.unbiased()
        if self.capabilities.uses_whole_series:
            return [MORE_PARTICLES, *self.for_many_sensors(), "widen the prior"]
        cures = [LESS_INFLATION] if self.spread_grows and self.inflation_may_feed else []
        cures += self._for_start
        if self.is_kalman and self.has_own_error:
            cures += self.by_density()
        if self.is_too_small:
            cures += self.for_many_sensors()
        inflates = self.capabilities.has_equal_weights
        inflate = []
        if inflates and self.inflation < _AMPLE_INFLATION and LESS_INFLATION not in cures:
            inflate = ["raise filter.inflation"]
        # Inflation makes up for a small ensemble; only noise makes up for an imperfect model.
        if self.is_kalman and not self.has_noise and self.particles < 4 * self.variables:
            cures += inflate
        cures += [self.more_noise(), *inflate, MORE_PARTICLES, *self.for_many_sensors()]
        return cures + ([LESS_INFLATION] if self.inflation >= _AMPLE_INFLATION else [])

    def narrower(self, sensor_share: float) -> list[str]:
        """Against too wide a spread, given the sensor's share of the innovations' variance."""
        forecast = []
        if self.has_noise:
            forecast.append("lower filter.noise_inflation")
        if self.inflation > 1:
            first = self.inflation >= _AMPLE_INFLATION or self.spread_grows
            forecast.insert(0 if first else len(forecast), LESS_INFLATION)
        sensor = [] if self.error in _COUNTS else [f"lower {self.variance}"]
        return sensor + forecast if sensor_share > 0.5 else forecast + sensor

    def noisier_sensor(self) -> str:
        if self.error == "poisson":
            return 'set sensor.error = "negative-binomial" with a sensor.dispersion'
        if "likelihood" in self.sensor:
            return "widen sensor.likelihood"
        return "lower sensor.dispersion" if self.error in _COUNTS else f"raise {self.variance}"

    def heavy_tails(self) -> list[str]:
        """To Student-t errors, with a filter that uses them."""
        if self.error in _COUNTS:
            return [self.noisier_sensor()]
        if self.error not in ("gaussian", "student-t") or self.is_correlated:
            return []
        if self.capabilities.uses_error_law:
            return ['set sensor.error = "student-t"'] if self.error == "gaussian" else []
        also = ' and sensor.error = "student-t"' if self.error == "gaussian" else ""
        return [cure + also for cure in self.by_density()]

    def unbiased(self) -> list[str]:
        return self.for_many_sensors() or self.switch("optimal", "enkf", "direct")

    def shorter_steps(self) -> str:
        if "program" in self.traits:
            return "mend model.program, whose last lines are in the log"
        if self.traits.get("is_map"):
            return "keep model.step finite"
        if "micro_step" not in self.dynamics:
            return "shorten dynamics.macro_step"
        if self.dynamics.get("kind") == "full":
            return "shorten dynamics.micro_step"
        return "shorten dynamics.macro_step and dynamics.micro_step"

    @property
    def rounding(self) -> float:
        """The relative spacing of the numbers that hold the state."""
        return float(np.finfo(self.dynamics.get("precision", "float64")).eps)


def observed_rows(run: xr.Dataset) -> np.ndarray:
    return np.flatnonzero(~np.isnan(access.values(run, "observation")).all(axis=1))


def least_ess(run: xr.Dataset) -> np.ndarray:
    """Each row's least ESS; NaN where `local` left out a reading, which it marks with 0."""
    least = access.values(run, "least_ess" if "least_ess" in run else "ess")
    return np.where(least > 0, least, np.nan)


def _information(run: xr.Dataset) -> float:
    """The logarithm of the factor by which a typical row's readings shrink the variances."""
    ratios = access.values(run, "innovation_std") ** 2
    ratios /= access.values(run, "observation_variance")
    ratios = ratios[np.isfinite(ratios).any(axis=1)]
    return float(np.median(np.nansum(np.log(ratios), axis=1))) if len(ratios) else 0.0


def sensor_share(run: xr.Dataset) -> float:
    """The sensor error's typical share of the predicted variance of an innovation."""
    shares = access.values(run, "observation_variance")
    shares = shares / access.values(run, "innovation_std") ** 2
    shares = shares[np.isfinite(shares)]
    return float(np.median(shares)) if shares.size else 0.0
