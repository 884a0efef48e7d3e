"""A problem as the package's public objects, under some labels."""

import numpy as np
import pandas as pd
import xarray as xr

import dask_hhpf as hh
from tests.laws.equations import members
from tests.laws.functions import TEMPLATE, Functions, gaussian_error, gaussian_likelihood
from tests.laws.labels import Labels, Layout
from tests.laws.problem import (
    BURST_TIMES,
    BURSTS,
    DEGREES_APART,
    EPSILON,
    LATITUDES,
    MICRO_STEP,
    RAIN,
    RAIN_BY_MEMBER,
    RAIN_BY_SITE,
    RAIN_TIMES,
    RING,
)

IN_PROCESS = {"scheduler": "sync", "progress": False}


class Experiment:
    def __init__(self, problem, labels=None):
        self.problem = problem
        self.labels = labels or Labels.usual(problem)
        self.layout = Layout(problem, self.labels)
        self.functions = Functions(problem, self.layout)
        self.reading_unit = self.labels.unit
        if problem.has_increments:
            self.reading_unit *= self.labels.time_unit

    def run(self, observations=None, model=None, **keywords):
        """By default, of the problem's model on all its readings."""
        if observations is None:
            observations = self.observations()
        model = model or self.model()
        return hh.assimilate(model, self.sensor(), observations, **self.keywords() | keywords)

    def paths(self, draws):
        keywords = {key: value for key, value in self.keywords().items() if key != "lag"}
        return hh.smooth(self.model(), self.sensor(), self.observations(), draws=draws, **keywords)

    def keywords(self):
        """Those of `assimilate`."""
        problem = self.problem
        method = getattr(hh, problem.filter)(particles=problem.particles, **problem.filter_settings)
        chosen = {"filter": method, "dynamics": self.dynamics(), "seed": problem.seed}
        return chosen | problem.options | IN_PROCESS

    def dynamics(self, **changes):
        settings = self.problem.dynamics_settings | changes
        if self.problem.fast:
            settings["micro_step"] = MICRO_STEP * self.labels.time_unit
        return getattr(hh, self.problem.dynamics)(**settings)

    def model(self, **changes):
        return hh.Model(**self.equation_settings() | self.start_settings() | changes)

    def continued_model(self, run):
        """The model that takes its members and its start from a run."""
        return hh.Model(**self.equation_settings(), prior=run)

    def equation_settings(self):
        problem = self.problem
        labels = self.labels
        layout = self.layout
        settings = {
            problem.motion: getattr(self.functions, problem.motion)(),
            "macro_step": problem.step * labels.time_unit,
            "noise_covariance": self._variances("noise", per=labels.time_unit),
            "parameters": problem.parameters,
        }
        if problem.motion == "program":
            settings |= {"template": TEMPLATE, "restart": ["clock.txt"]}
        if problem.has_fields:
            grids = layout.dataset(np.zeros((1, problem.size)))
            settings["variables"] = grids.isel(member=0)
        else:
            settings["variables"] = layout.names
            settings["positions"] = layout.positions.tolist()
            settings["period"] = [RING * labels.length_unit]
        if labels.has_dates:
            settings["time_unit"] = "days"
        if "rain" in self.functions.keywords:
            settings["inputs"] = self.inputs()
        if problem.has_bursts:
            settings["interpolation"] = "before" if problem.is_dated_by_end else "hold"
        for side in ("lower", "upper"):
            bounds = self._by_name(layout.write(problem.per_variable(side)))
            if finite := {name: bound for name, bound in bounds.items() if np.isfinite(bound)}:
                settings[side] = finite
        if problem.has_whole_numbers:
            flags = self._by_name(problem.per_variable("is_whole")[layout.order])
            settings["integer"] = [name for name, is_whole in flags.items() if is_whole]
        if problem.accumulates:
            flags = self._by_name(problem.per_variable("accumulates")[layout.order])
            settings["accumulate"] = [name for name, is_total in flags.items() if is_total]
        spans = self._by_name(problem.per_variable("span")[layout.order] * labels.time_unit)
        if any(spans.values()):
            settings["accumulate"] = {name: span for name, span in spans.items() if span}
        if problem.fast:
            settings["fast_variables"] = problem.sites
            settings["fast_drift"] = self.functions.fast_drift()
            settings["fast_noise_covariance"] = problem.fast.noise
            settings["fast_prior_covariance"] = problem.fast.variance
            settings["epsilon"] = EPSILON * labels.time_unit
        return self._marked(settings)

    def _marked(self, settings):
        if not self.problem.is_compiled:
            return settings
        return {key: hh.compiled(it) if callable(it) else it for key, it in settings.items()}

    def start_settings(self):
        problem = self.problem
        layout = self.layout
        settings = {"start": self.labels.start}
        if problem.prior == "function":
            settings["prior"] = self.functions.prior()
        elif problem.prior == "members":
            states = layout.write(members(problem))
            settings["prior"] = layout.dataset(states) if problem.has_fields else states
        else:
            settings["prior_mean"] = layout.setting(layout.write(problem.per_variable("mean")))
            settings["prior_covariance"] = self._variances("variance")
        return settings

    def inputs(self, since=0.0):
        times, rain = (BURST_TIMES, BURSTS) if self.problem.has_bursts else (RAIN_TIMES, RAIN)
        kept = since <= times
        if self.problem.is_dated_by_end:
            times = times + (times[1] - times[0])
        table = pd.DataFrame({"time": self.labels.write_times(times[kept]), "rain": rain[kept]})
        if not self.problem.rain_dimension:
            return table
        return table.set_index("time").to_xarray() * self._rain_factors()

    def _rain_factors(self):
        problem = self.problem
        if problem.rain_dimension == "member":
            return xr.DataArray(RAIN_BY_MEMBER, dims="member")
        if not problem.has_fields:
            return xr.DataArray(RAIN_BY_SITE[self.layout.order[:RING] % RING], dims="site")
        # In the problem's own order, whatever the model's is.
        longitudes = self.labels.first_longitude + DEGREES_APART * np.arange(RING)
        return xr.DataArray(RAIN_BY_SITE.reshape(-1, RING), {"lat": LATITUDES, "lon": longitudes})

    def sensor(self):
        return hh.Sensor(**self.sensor_settings())

    def sensor_settings(self):
        problem = self.problem
        settings = problem.sensor_settings | self._error_settings()
        if problem.footprint:
            settings["footprint"] = problem.footprint
        if problem.sensor == "matrix" and problem.has_fields:
            weights = self.layout.dataset(self.functions.sensor_matrix()).rename(member="observed")
            settings["matrix"] = weights.assign_coords(observed=self.layout.names)
        elif problem.sensor == "matrix":
            settings["matrix"] = self.functions.sensor_matrix().tolist()
            settings["names"] = self.layout.names
        if problem.sensor == "function":
            settings["function"] = self.functions.sensor_function()
        periods = self._by_name(problem.per_variable("period")[self.layout.order])
        if angles := {name: turn * self.reading_unit for name, turn in periods.items() if turn}:
            settings["period"] = angles
        if problem.window:
            settings["window"] = problem.window * self.labels.time_unit
        if problem.mean_over:
            outputs = self.layout.quantities if problem.is_scattered else self.layout.names
            of_u = [name for name in outputs if name.startswith("u")]
            settings["span"] = dict.fromkeys(of_u, problem.mean_over * self.labels.time_unit)
        if problem.has_increments:
            settings["increments"] = True
        return self._marked(settings)

    def observations(self, after=-np.inf, until=np.inf):
        """The readings in a span of time, as a table with a column for every output."""
        problem = self.problem
        columns = self.layout.quantities if problem.is_scattered else self.layout.names
        lines = {}
        for reading in problem.readings:
            if not after < reading.time <= until:
                continue
            place = {}
            column = f"{reading.quantity}{int(RING * reading.ring + reading.site) + 1}"
            if problem.is_scattered:
                place = self._place(reading)
                column = reading.quantity
            blank = {"time": reading.time} | place | dict.fromkeys(columns, np.nan)
            line = lines.setdefault((reading.time, *place.values()), blank)
            line[column] = self._written(reading)
            if not np.isnan(reading.span):
                line[f"{column}_span"] = reading.span * self.labels.time_unit
        table = pd.DataFrame(lines.values())
        return table.assign(time=self.labels.write_times(table["time"]))

    def _error_settings(self):
        problem = self.problem
        if problem.has_counts:
            return {"error": problem.error}
        if problem.error == "lognormal":
            per = self.labels.time_unit if problem.has_increments else 1.0
            return {"error": problem.error, "variance": problem.error_variance / per}
        variance = problem.error_variance * self.reading_unit**2
        if problem.error == "own-likelihood":
            turns = problem.per_variable("period")[self.layout.order]
            if problem.is_scattered:  # Columns are readings, and only an angle's nears half a turn.
                turns = np.float64(360)
            error = {"likelihood": gaussian_likelihood(variance, turns * self.reading_unit)}
        elif problem.error == "own-error":
            error = {"error": gaussian_error}
        else:
            error = {"error": problem.error}
        if problem.has_increments:
            variance /= self.labels.time_unit
        if problem.error_correlation:
            outputs = len(problem.quantities) if problem.is_scattered else problem.size
            correlation = np.full((max(outputs, 2),) * 2, problem.error_correlation)
            np.fill_diagonal(correlation, 1.0)
            variance = (variance * correlation).tolist()
        return error | {"variance": variance}

    def _place(self, reading):
        longitude = self.labels.first_longitude + DEGREES_APART * reading.site
        latitude = LATITUDES[0] + reading.ring * (LATITUDES[1] - LATITUDES[0])
        return {"lat": latitude, "lon": (longitude + 180) % 360 - 180}

    def _written(self, reading):
        problem = self.problem
        origin = self.layout.origins[problem.span(reading.quantity).start]
        if problem.has_increments:
            earlier = [other.time for other in problem.readings if other.time < reading.time]
            origin *= reading.time - max(earlier, default=0.0)
        value = reading.value + origin
        if period := problem.quantity(reading.quantity).period:
            value %= period
        value = float(self.reading_unit * value)
        return f"<{value!r}" if reading.is_limit else value

    def _variances(self, attribute, per=1.0):
        variances = self.problem.per_variable(attribute)[self.layout.order]
        return self.layout.setting(variances * self.labels.unit**2 / per)

    def _by_name(self, flat):
        if self.problem.has_fields:
            return self.layout.setting(flat)
        return dict(zip(self.layout.names, flat.tolist(), strict=True))
