"""Draw the footprints of readings on a map."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dask_hhpf.diagnostics import access, drawing, flat

_EARTH_RADIUS = 6371.0  # Kilometres.
_MOST_DRAWN = 500
_BEARINGS = np.linspace(0, 2 * np.pi, 97)


def draw(
    ax: Axes,
    run: xr.Dataset,
    output: str,
    across: list[str],
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    """Of the readings of `output` at `x` and `y`, on a map along the axes `across`.

    With one axis, `x` is the time.
    """
    footprint = access.settings(run, "sensor").get("footprint")
    radius = footprint.get(output) if isinstance(footprint, dict) else footprint
    if not radius or not len(x):
        return
    stride = 1 + len(x) // _MOST_DRAWN
    x = np.asarray(ax.convert_xunits(x[::stride]), float)[:, None]
    y = y[::stride, None]
    ends = np.array([-radius, radius])
    if len(across) == 1:
        every_axis = {axis for axes in flat.fields_of(run).values() for axis in axes}
        if across == ["z"] and len(every_axis) > 1:
            return  # It is a column, and the footprint lies across it.
        lines = x + 0 * ends, y + ends
    elif across[1] == "z":
        lines = x + ends, y + 0 * ends
    elif across == ["lon", "lat"]:
        lines = _circles_on_sphere(x, y, radius)
    else:
        lines = x + radius * np.sin(_BEARINGS), y + radius * np.cos(_BEARINGS)
    rims = np.stack(lines, axis=-1)
    if across[0] == "lon" and len(across) == 2:  # What crosses the seam comes in at the other side.
        rims = np.concatenate([rims + [turn, 0] for turn in (-360, 0, 360)])
    ax.add_collection(LineCollection(list(rims), colors=drawing.INK, linewidths=0.5, alpha=0.6))


def _circles_on_sphere(
    lon: np.ndarray, lat: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """In degrees, for a radius in kilometres. One around a pole runs through every longitude."""
    arc = min(radius / _EARTH_RADIUS, np.pi)
    lat = np.radians(lat)
    north = np.sin(arc) * np.cos(_BEARINGS)
    east = np.sin(arc) * np.sin(_BEARINGS)
    height = np.sin(lat) * np.cos(arc) + np.cos(lat) * north
    outward = np.cos(lat) * np.cos(arc) - np.sin(lat) * north
    turn = np.unwrap(np.arctan2(east, outward))
    return lon + np.degrees(turn), np.degrees(np.arcsin(height.clip(-1, 1)))
