"""An ocean with land on an uneven global grid, and its geometry in plain NumPy."""

import numpy as np
import xarray as xr

from tests.support.grids import members

LAT = np.array([-80.0, -60, -35, -20, -5, 5, 15, 30, 50, 65, 85])
LAT_EDGES = np.array([-90, -70, -47.5, -27.5, -12.5, 0, 10, 22.5, 40, 57.5, 75, 90])
LON = np.arange(0.0, 360, 20)
AREAS = np.diff(np.sin(np.radians(LAT_EDGES)))[:, None] * np.ones(len(LON))
IS_SEA = np.ones(AREAS.shape, bool)
IS_SEA[5:8, 1:3] = False


def ocean(count=12):
    prior = members(count, lat=LAT, lon=LON)
    return prior.where(xr.DataArray(IS_SEA, dims=("lat", "lon")))


def kilometres(lon, lat):
    """From a place to every cell, by the haversine."""
    lats = np.radians(LAT)[:, None]
    lat = np.radians(lat)
    across = np.cos(lat) * np.cos(lats) * np.sin(np.radians(LON - lon) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt((np.sin((lats - lat) / 2) ** 2 + across).clip(max=1)))


def mean_over(is_in, field):
    """By area, over the sea, for each member."""
    weights = AREAS * (is_in & IS_SEA)
    return np.sum(np.nan_to_num(field) * weights, axis=(-2, -1)) / weights.sum()


def boxes():
    """The first spans the seam of the longitudes, and holds land."""
    lat = xr.DataArray(LAT, {"lat": LAT})
    lon = xr.DataArray(LON, {"lon": LON})
    masks = [
        (lat > -30) & (lat < 60) & ((lon > 310) | (lon < 50)),
        (abs(lat) <= 5) & (lon >= 190) & (lon <= 240),
    ]
    return xr.concat(masks, "observed").assign_coords(observed=["coast", "nino"]).rename("h")
