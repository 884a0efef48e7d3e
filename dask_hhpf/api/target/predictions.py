"""What a run's particles say of readings that are not yet made."""

import json
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from scipy import special

from dask_hhpf.api.target import variance_reduction
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.peers import chain
from dask_hhpf.ensemble.problem import Filter, Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.errors import InputError, nearest
from dask_hhpf.kernels.neighbours import gaspari_cohn
from dask_hhpf.system.system import System


class Lookout(Filter):
    """Gives the client what each particle would read, and its values of the `goals`."""

    method: ClassVar[str] = "target"
    learns: ClassVar[bool] = False
    goals: Any

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        own = ensemble.log_weight, ensemble.slow[:, self.goals], *ensemble.latest.predicted
        ensemble.estimate()
        ensemble.recorded |= {"ess": None, "members": ensemble.peers.gather([own], chain)}


def goals_of(variables: Any, system: System) -> np.ndarray:
    fields, listed = system.fields, [variables] if isinstance(variables, str) else variables
    if variables is None:
        return np.arange(system.slow.size)
    if fields:
        masks = variables if isinstance(variables, xr.Dataset) else dict.fromkeys(listed, 1)
        goals = np.flatnonzero(fields.per_cell(masks, "variables", 0.0))
    else:
        column = {name: index for index, name in enumerate(system.names)}
        for name in (name for name in listed if name not in column):
            raise InputError(f"variables: there is no {name!r}. {nearest(name, system.names)}")
        goals = np.unique([column[name] for name in listed]).astype(int)
    if not goals.size:
        raise InputError("variables is empty. Name some, or leave it out for all.")
    return goals


def prospect_of(rows: list[Any], readings: Readings, worth: float) -> variance_reduction.Prospect:
    def joined(row: list[Any], part: int) -> np.ndarray:
        return np.concatenate([own[part] for own in row])

    alive = (log_weight := joined(rows[-1], 0)) > -np.inf
    weight, observer, row = special.softmax(log_weight[alive]), readings.observer, readings.row
    if not (squares := weight @ weight) < 0.5:
        raise InputError("The run has under two effective particles, and so no spread to cut.")

    def anomalies(values: np.ndarray) -> np.ndarray:
        return np.sqrt(weight / (1 - squares))[:, None] * (values[alive] - weight @ values[alive])

    outputs = readings.present if row.places is None else row.places.outputs[readings.present]
    error = np.nan_to_num(observer.variance[outputs], nan=1e-9) * (
        row.interval if observer.increments else 1
    )
    if rows[0][0][3] is not None:
        error = error + weight @ joined(rows[0], 3)[alive]
    return variance_reduction.Prospect(
        anomalies(joined(rows[0], 2)), anomalies(joined(rows[-1], 1)), error, worth
    )


def localized(
    prospect: variance_reduction.Prospect,
    readings: Readings,
    goals: np.ndarray,
    settings: dict[str, Any],
    is_later: bool,
) -> tuple[variance_reduction.Prospect, Any]:
    """As the run's filter is. Later, an effect has moved, so chance is subtracted instead."""
    space, width, observer = (
        readings.problem.stepper.system.space,
        settings.get("half_width"),
        readings.observer,
    )
    if not width or space is None or (observer.points is None and not observer.interpolators):
        return prospect, lambda _: 1.0
    points = readings.points()[0]

    def tapers(some: np.ndarray, others: np.ndarray) -> Any:
        found = space.distances(some, others, 2 * width)
        found.data = gaspari_cohn(found.data / width)
        return found

    if is_later:
        prospect = prospect._replace(chance=1 / (len(prospect.goals) - 1))
    else:
        prospect = prospect._replace(tapers=tapers(points, space.points[goals]))
    return prospect, lambda index: tapers(points[[index]], points).toarray()[0]


def labelled(
    problem: Problem, readings: Readings, gain: np.ndarray, chosen: list[int]
) -> xr.Dataset:
    names, places = np.array(problem.observer.names), readings.row.places
    if places is None:
        return xr.Dataset(
            {"gain": ("observed", gain), "chosen": ("pick", names[chosen])}, {"observed": names}
        )
    every: Any = problem.observer.interpolators
    gain, picks = readings.widen(gain), readings.present[chosen]
    variables: dict[str, Any] = {"chosen": ("pick", names[places.outputs[picks]])}
    variables |= {f"chosen_{axis}": ("pick", at[picks]) for axis, at in places.coordinates.items()}
    fields, coords = {name: every[name].field for name in names.tolist()}, dict[str, Any]()
    for output, (name, field) in enumerate(fields.items()):
        variables[f"{name}_gain"] = field.dims, field.grid(gain[places.outputs == output])
        coords |= field.coords
    if len(fields) == 1:
        variables["gain"] = variables[f"{names[0]}_gain"]
    return xr.Dataset(
        variables, coords, {"fields": json.dumps({name: f.axes for name, f in fields.items()})}
    )
