"""What a run's particles say of readings that are not yet made."""

import json
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
import xarray as xr
from pydantic import InstanceOf
from scipy import special

from dask_hhpf.api.target.variance_reduction import Prospect
from dask_hhpf.capabilities import Capabilities
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Variables
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.neighbours import gaspari_cohn
from dask_hhpf.sensors.operators.fields import FieldOperator
from dask_hhpf.sensors.rows import wrapped
from dask_hhpf.system.layout import Layout


class Lookout(Filter):
    """Gives the client what each particle would read, and its values of the `goals`."""

    method: ClassVar[str] = "target"
    capabilities: ClassVar[Capabilities] = Capabilities(assimilates=False)
    goals: InstanceOf[np.ndarray]

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        ensemble.recorded["ess"] = np.nan  # No weight changes, so there is none to watch.
        predicted, unexplained = ensemble.latest.predicted
        arrays = {
            "log_weight": ensemble.log_weight,
            "goals": ensemble.slow[:, self.goals],
            "predicted": predicted,
        }
        if unexplained is not None:
            arrays["unexplained"] = unexplained
        for name, here in arrays.items():
            if (whole := ensemble.peers.gather(here, np.concatenate)) is not None:
                ensemble.recorded[name] = whole


def goals_of(variables: Sequence[str] | xr.Dataset | None, layout: Layout) -> np.ndarray:
    """The columns of the state whose variance is to be cut."""
    if variables is None:
        return np.arange(layout.size)
    goals = layout.selection([variables] if isinstance(variables, str) else variables, "variables")
    if not goals.size:
        raise InputError("variables is empty. Name some, or leave it out for all.")
    return goals


def prospect_of(
    when_read: Variables, when_judged: Variables, readings: Readings, worth: float
) -> Prospect:
    """From what the `Lookout` gave at the time of the readings, and at that of the goals."""
    log_weight = np.asarray(when_judged["log_weight"])
    alive = log_weight > -np.inf
    weight = special.softmax(log_weight[alive])
    squares = weight @ weight
    if not squares < 0.5:
        raise InputError("The run has under two effective particles, and so no spread to cut.")

    def anomalies(values: np.ndarray) -> np.ndarray:
        return np.sqrt(weight / (1 - squares))[:, None] * (values - weight @ values)

    observer = readings.observer
    error = np.nan_to_num(observer.variance[readings.selection.outputs], nan=1e-9)
    if observer.increments:
        error = error * readings.row.interval
    if "unexplained" in when_read:
        error = error + weight @ np.asarray(when_read["unexplained"])[alive]
    predicted = np.asarray(when_read["predicted"])[alive]
    if readings.periods is not None:
        predicted = _about_circular_mean(predicted, weight, readings.periods)
    goals = np.asarray(when_judged["goals"])[alive]
    return Prospect(anomalies(predicted), anomalies(goals), error, worth)


def _about_circular_mean(values: np.ndarray, weight: np.ndarray, periods: np.ndarray) -> np.ndarray:
    is_angle = periods > 0
    radians = 2 * np.pi / periods[is_angle]
    angles = values[:, is_angle]
    mean = np.angle(weight @ np.exp(1j * radians * angles)) / radians
    values = values.copy()
    values[:, is_angle] = mean + wrapped(angles - mean, periods[is_angle])
    return values


def localized(
    prospect: Prospect,
    readings: Readings,
    goals: np.ndarray,
    half_width: float | None,
    is_later: bool,
) -> tuple[Prospect, Callable[[int], np.ndarray | float]]:
    """As the run's filter is. Later, an effect has moved, so chance is subtracted instead.

    Also gives each reading's taper on the others.
    """
    space = readings.problem.system.space
    if not half_width or space is None or not readings.observer.is_placed:
        return prospect, lambda _: 1.0
    extents = readings.selection.extents(space)
    reach = 2 * half_width
    if is_later:
        prospect = prospect._replace(chance=1 / (len(prospect.goals) - 1))
    else:
        tapers = extents.gaps(goals, np.arange(readings.size), reach, 0.0).horizontal.T.tocsr()
        tapers.data = gaspari_cohn(tapers.data / half_width)
        prospect = prospect._replace(tapers=tapers)
    return prospect, lambda index: gaspari_cohn(extents.gaps_from(index, reach) / half_width)


def labelled(readings: Readings, gain: np.ndarray, chosen: list[int]) -> xr.Dataset:
    names = np.array(readings.observer.names)
    operator = readings.observer.operator
    places = readings.row.places
    if not isinstance(operator, FieldOperator) or places is None:
        return xr.Dataset(
            {"gain": ("observed", gain), "chosen": ("pick", names[chosen])}, {"observed": names}
        )
    gain = readings.widen(gain)
    picks = readings.present[chosen]
    variables = {"chosen": xr.Variable("pick", names[places.outputs[picks]])}
    for axis, at in places.coordinates.items():
        variables[f"chosen_{axis}"] = xr.Variable("pick", at[picks])
    fields = [operator.fields.by_name[name] for name in readings.observer.names]
    coords = {}
    for output, field in enumerate(fields):
        grid = field.grid(gain[places.outputs == output])
        variables[f"{field.name}_gain"] = xr.Variable(field.dims, grid)
        coords.update(field.coords)
    if len(fields) == 1:
        variables["gain"] = variables[f"{names[0]}_gain"]
    axes = {field.name: field.axes for field in fields}
    return xr.Dataset(variables, coords, {"fields": json.dumps(axes)})
