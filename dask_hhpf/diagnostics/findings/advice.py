"""Cures that suit one run's filter, model and sensor. Every list has the best cure first."""

import json

import numpy as np
import xarray as xr

from dask_hhpf.diagnostics import reading

KALMAN_METHODS = ("enkf", "letkf")
LOCALIZED_METHODS = ("local", "letkf")
MORE_PARTICLES = "raise filter.particles"
LESS_INFLATION = "lower filter.inflation"

_FEW_SENSORS = 3  # global weights bear about this many readings in a row
_AMPLE_INFLATION = 1.2  # more than sampling error ever calls for


class Advice:
    """What a run's records say of its setup. What they leave out is taken to allow any cure."""

    def __init__(self, run: xr.Dataset) -> None:
        self.filter, self.sensor = reading.settings(run, "filter"), reading.settings(run, "sensor")
        self.dynamics = reading.settings(run, "dynamics")
        self.method = self.filter.get("method")
        self.particles = self.filter.get("particles") or run["ess"].values.max(initial=1)
        self.inflation = self.filter.get("inflation") or 1.0
        self.error = self.sensor.get("error", "gaussian")
        self.has_own_error = self.error not in ("gaussian", "student-t")
        self.variables, self.many_sensors = run.sizes["slow"], run.sizes["observed"] > _FEW_SENSORS
        self.variance = "sensor.variance"
        if self.sensor and "variance" not in self.sensor:
            self.variance = "the variances in the observations"

        # A sketch's second number is the mean magnitude of an array, or of a function's values.
        sketches = json.loads(run.attrs.get("fingerprint", "{}")).get("behaviour", {})
        self.noise = f"model.{'diffusion' if 'model.diffusion' in sketches else 'noise_covariance'}"
        self.has_noise = self.noise not in sketches or sketches[self.noise][1] > 0
        self.is_correlated = "sensor.variance" in sketches
        self.is_linear = not sketches or "sensor.matrix" in sketches
        outputs = self.sensor.get("names") or reading.names(run, "observed")
        placed = self.is_linear or "positions" in self.sensor
        placed = placed or set(outputs) <= set(reading.names(run, "slow"))
        self.has_layout = not sketches or ("model.positions" in sketches and placed)

        # Stores without `least_ess` date from when inflation could exceed what an update took.
        self.inflation_may_feed = self.inflation > 1 and (
            "least_ess" not in run or self.inflation >= _AMPLE_INFLATION
        )
        self.spread_grows = False

    @property
    def is_kalman(self) -> bool:
        return self.method in KALMAN_METHODS

    def suits(self, method: str) -> bool:
        """Whether another method would accept this model and sensor, and make use of them."""
        if method == self.method or (method in KALMAN_METHODS and self.has_own_error):
            return False
        if method in LOCALIZED_METHODS and (self.is_correlated or not self.has_layout):
            return False
        if method in ("optimal", "control") and not self.is_linear:
            return False
        return self.has_noise or method not in ("optimal", "control", "local")

    def switch(self, *methods: str) -> list[str]:
        """To the first of `methods` that suits, if any does."""
        return [f'set filter.method = "{name}"' for name in methods if self.suits(name)][:1]

    def for_many_sensors(self) -> list[str]:
        if not self.many_sensors or self.method in LOCALIZED_METHODS:
            return []
        return self.switch("letkf") if self.is_kalman else self.switch("local", "letkf", "enkf")

    def by_density(self) -> list[str]:
        """To a filter that weighs by the error's whole density."""
        localized = ["local"] if self.many_sensors else []
        return self.switch(*localized, "optimal", "direct")

    def more_noise(self) -> str:
        if self.has_noise:
            return "raise filter.noise_inflation"
        return f"give the model some noise with {self.noise}"

    def sharper_weights(self) -> list[str]:
        """Against weights that fall on few particles."""
        if self.method == "local":
            narrower = ["lower filter.half_width"] if self.many_sensors else []
            return [*narrower, MORE_PARTICLES, *self.switch("letkf")]
        cures = self.for_many_sensors()
        if self.filter.get("resample_below", 1) < 0.1:
            cures.insert(0, "raise filter.resample_below")
        if self.method == "direct":
            cures += self.switch("optimal")
        return [*cures, MORE_PARTICLES, *([] if self.many_sensors else self.switch("enkf"))]

    def wider(self) -> list[str]:
        """Against a filter that is too sure of itself."""
        if self.method == "equal-weights":
            return self.unbiased()
        cures = [LESS_INFLATION] if self.spread_grows and self.inflation_may_feed else []
        if self.is_kalman and self.has_own_error:
            cures += self.by_density()
        # An ensemble of several times the variables has little to gain from localization.
        if not self.is_kalman or self.particles < 2 * self.variables:
            cures += self.for_many_sensors()
        inflates = self.is_kalman or self.method == "local"
        inflate = []
        if inflates and self.inflation < _AMPLE_INFLATION and LESS_INFLATION not in cures:
            inflate = ["raise filter.inflation"]
        if self.is_kalman and not self.has_noise:
            cures += inflate
        cures += [self.more_noise(), *inflate, MORE_PARTICLES]
        return cures + ([LESS_INFLATION] if self.inflation >= _AMPLE_INFLATION else [])

    def narrower(self, sensor_share: float) -> list[str]:
        """Against too wide a spread, given the sensor's share of the innovations' variance."""
        forecast = []
        if self.has_noise:
            forecast.append("lower filter.noise_inflation")
        if self.inflation > 1:
            first = self.inflation >= _AMPLE_INFLATION or self.spread_grows
            forecast.insert(0 if first else len(forecast), LESS_INFLATION)
        sensor = [f"lower {self.variance}"]
        return sensor + forecast if sensor_share > 0.5 else forecast + sensor

    def heavy_tails(self) -> list[str]:
        """To Student-t errors, with a filter that uses them."""
        if self.has_own_error or self.is_correlated:
            return []
        if not self.is_kalman and self.method != "equal-weights":
            return ['set sensor.error = "student-t"'] if self.error == "gaussian" else []
        also = ' and sensor.error = "student-t"' if self.error == "gaussian" else ""
        return [cure + also for cure in self.by_density()]

    def unbiased(self) -> list[str]:
        return self.for_many_sensors() or self.switch("optimal", "enkf", "direct")

    def shorter_steps(self) -> str:
        if "micro_step" not in self.dynamics:
            return "shorten dynamics.macro_step"
        if self.dynamics.get("kind") == "full":
            return "shorten dynamics.micro_step"
        return "shorten dynamics.macro_step and dynamics.micro_step"

    @property
    def rounding(self) -> float:
        """The relative spacing of the numbers that hold the state."""
        return float(np.finfo(self.dynamics.get("precision", "float64")).eps)


def sensor_share(run: xr.Dataset) -> float:
    """The sensor error's typical share of the predicted variance of an innovation."""
    shares = reading.values(run, "observation_variance")
    shares = shares / reading.values(run, "innovation_std") ** 2
    shares = shares[np.isfinite(shares)]
    return float(np.median(shares)) if shares.size else 0.0
