"""How a problem is written down for the package: its units, origins, calendar and order."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from tests.laws.problem import DEGREES_APART, LATITUDES, RING

DATE = pd.Timestamp("2024-02-26")


@dataclass(frozen=True)
class Labels:
    """A value x is written as `unit` (x + origin), and a time t as `start` + `time_unit` t."""

    unit: float = 1.0
    origin: float = 0.0
    angle_origin: float = 0.0
    time_unit: float = 1.0
    length_unit: float = 1.0
    start: float | pd.Timestamp = 0.0
    first_longitude: float = 0.0
    is_reordered: bool = False

    @classmethod
    def usual(cls, problem):
        return cls(start=DATE if problem.has_dates else 0.0)

    @property
    def has_dates(self):
        return isinstance(self.start, pd.Timestamp)

    def write_times(self, times):
        elapsed = self.time_unit * np.asarray(times, float)
        if self.has_dates:
            return self.start + pd.to_timedelta(elapsed, unit="D")
        return self.start + elapsed

    def read_times(self, written):
        if self.has_dates:
            return (written - self.start.to_datetime64()) / np.timedelta64(1, "D") / self.time_unit
        return (written - self.start) / self.time_unit

    def read_clock(self, t):
        """The problem's time, from the `t` that a model's function is given."""
        return (t if self.has_dates else t - self.start) / self.time_unit


class Layout:
    """Turns the problem's states into the package's, flat or as fields, and back."""

    def __init__(self, problem, labels):
        self.labels = labels
        self.has_fields = problem.has_fields
        self.origins = np.repeat(
            [origin_of(quantity, labels) for quantity in problem.quantities], problem.sites
        )
        self.quantities = [quantity.name for quantity in problem.quantities]
        self.dims = ("lat", "lon")
        self.coords = {
            "lat": LATITUDES,
            "lon": labels.first_longitude + DEGREES_APART * np.arange(RING),
        }
        index = np.arange(problem.size).reshape(-1, problem.rings, RING)
        if labels.is_reordered:
            # Quantities and both axes run backwards, the axes swap, and the seam moves a site.
            index = np.roll(index, 1, axis=2)[::-1, ::-1, ::-1].transpose(0, 2, 1)
            self.quantities.reverse()
            self.dims = ("lon", "lat")
            self.coords = {
                "lat": LATITUDES[::-1],
                "lon": self.coords["lon"][::-1] - DEGREES_APART,
            }
        self.grid_shape = index.shape[1:]
        self.order = index.ravel()  # For each of the package's variables, the problem's.
        self.inverse = np.argsort(self.order)

        sites = self.order % problem.sites
        names = problem.per_variable("name")[self.order]
        self.names = [f"{name}{site + 1}" for name, site in zip(names, sites, strict=True)]
        direction = -1 if labels.is_reordered else 1
        self.positions = labels.length_unit * (direction * sites % RING)

    def write(self, states):
        return self.labels.unit * (states + self.origins)[..., self.order]

    def read(self, written):
        return written[..., self.inverse] / self.labels.unit - self.origins

    def write_differences(self, differences):
        return self.labels.unit * differences[..., self.order]

    def read_differences(self, written):
        return written[..., self.inverse] / self.labels.unit

    def split(self, flat):
        """What a function returns: the array itself, or a mapping of fields."""
        if not self.has_fields:
            return flat
        grids = flat.reshape(len(flat), -1, *self.grid_shape)
        return {name: grids[:, index] for index, name in enumerate(self.quantities)}

    def join(self, given):
        if not self.has_fields:
            return given
        grids = [given[name] for name in self.quantities]
        return np.hstack([grid.reshape(len(grid), -1) for grid in grids])

    def setting(self, flat):
        """A value for each variable as a setting: a list, or a number for each field."""
        if not self.has_fields:
            return flat.tolist()
        return {name: float(grid.flat[0]) for name, grid in self.split(flat[None]).items()}

    def dataset(self, flat):
        """Members as fields."""
        dims = ("member", *self.dims)
        fields = {name: (dims, grids) for name, grids in self.split(flat).items()}
        return xr.Dataset(fields, self.coords)

    def flat_result(self, result, name, dim="slow"):
        """A result such as `mean`, with the package's variables along its last axis."""
        if not self.has_fields or (name in result and dim in result[name].dims):
            return result[name].sel({dim: self.names}).values
        parts = []
        for quantity in self.quantities:
            grids = result[f"{quantity}_{name}"].sel(self.coords).transpose(..., *self.dims).values
            parts.append(grids.reshape(*grids.shape[:-2], -1))
        return np.concatenate(parts, axis=-1)


def origin_of(quantity, labels):
    if quantity.accumulates or quantity.span:
        return 0.0  # It returns to zero, wherever that is.
    return labels.angle_origin if quantity.period else labels.origin
