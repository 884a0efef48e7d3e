"""Where to observe next."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from pydantic import NonNegativeFloat, PositiveInt
from scipy import special

from dask_hhpf import store
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.ensemble import targeting
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.peers import chain
from dask_hhpf.ensemble.problem import Filter, Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.scattered import readings_of
from dask_hhpf.errors import InputError, nearest
from dask_hhpf.experiment.parts import outputs_of, problem_for
from dask_hhpf.experiment.twins import everywhere
from dask_hhpf.jobs.assimilation import Assimilation
from dask_hhpf.kernels.neighbours import gaspari_cohn
from dask_hhpf.models.model import Model
from dask_hhpf.models.sensor import Observer, Sensor
from dask_hhpf.models.system import System
from dask_hhpf.settings import Settings
from dask_hhpf.stored import ending_of

_MOST_GOALS = 2000  # Of more variables, a random sample stands for all.


class _Request(Settings):
    after: NonNegativeFloat
    lead: NonNegativeFloat
    count: PositiveInt


class _Lookout(Filter):
    """Gives the client what each particle would read, and its values of the `goals`."""

    method: ClassVar[str] = "target"
    learns: ClassVar[bool] = False
    goals: Any

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        own = ensemble.log_weight, ensemble.slow[:, self.goals], *ensemble.latest.predicted
        ensemble.estimate()
        ensemble.recorded |= {"ess": None, "members": ensemble.peers.gather([own], chain)}


def target(
    run: xr.Dataset | str | Path | Assimilation,
    sensor: Sensor,
    *,
    after: float,
    lead: float = 0.0,
    variables: Sequence[str] | xr.Dataset | None = None,
    count: int = 1,
    model: Model | None = None,
    dynamics: Dynamics | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    scheduler: Any = "auto",
    workers: int | None = None,
) -> xr.Dataset:
    """The `gain` of reading each of the sensor's outputs `after` the last row, and the `chosen`.

    A gain is the cut in the summed variance of `variables`, a further `lead` later. They are names
    of variables or fields, or a Dataset that is true where it matters; by default, all. `chosen`
    has the `count` outputs that are best together. For fields, every cell is an output.
    """
    request = _Request(after=after, lead=lead, count=count)
    if out is not None:
        store.check_writable(out, overwrite=overwrite)
    ending = run._ending() if isinstance(run, Assimilation) else ending_of(run, model, dynamics)
    outputs, system, settings = (
        outputs_of(ending.model, sensor),
        ending.model.system,
        ending.settings["filter"],
    )
    observer = Observer(outputs, sensor.observe or outputs.names)
    if not observer.is_count and np.isnan(observer.variance).any():
        raise InputError("A reading's worth depends on its error. Set sensor.variance.")
    goals = every = _goals(variables, system)
    if len(every) > _MOST_GOALS:
        goals = np.sort(np.random.default_rng(0).choice(every, _MOST_GOALS, replace=False))
    lookout = _Lookout(
        goals=goals, **{key: settings[key] for key in ("particles", "noise_inflation")}
    )
    problem = problem_for(
        ending.model,
        observer,
        ending.dynamics,
        lookout,
        ending.settings["seed"],
        ending.settings.get("track"),
    )
    times, rows = ending.rows(problem, np.cumsum([request.after, *[request.lead] * (lead > 0)]))
    rows[0] = everywhere(rows[0], times[0], problem)
    rows[1:] = [
        everywhere(row, time, problem, missing=True)
        for row, time in zip(rows[1:], times[1:], strict=True)
    ]
    readings = readings_of(problem, rows[0])
    if count > readings.size:
        raise InputError(f"count = {count} is more than the sensor's {readings.size:,} outputs.")
    journal = ending.carry_on(
        problem, xr.Dataset(), times, rows, ending.compute(scheduler, workers, None), False
    )

    prospect = _prospect(
        [row["members"] for row in journal.pending], readings, len(every) / len(goals)
    )
    prospect, near = _localized(prospect, readings, goals, settings, is_later=lead > 0)
    gain = targeting.gains(prospect)
    chosen, added = targeting.choose(prospect, count, near, spaced=bool(system.fields))
    result = _labelled(problem, readings, gain, chosen).assign(
        chosen_gain=("pick", added), variance=prospect.worth * np.sum(prospect.goals**2)
    )
    result = result.assign_coords(time=times[0])
    if out is not None:
        store.write_dataset(result, out, overwrite=overwrite, kind="target")
    return result


def _goals(variables: Any, system: System) -> np.ndarray:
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


def _prospect(rows: list[Any], readings: Readings, worth: float) -> targeting.Prospect:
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
    return targeting.Prospect(
        anomalies(joined(rows[0], 2)), anomalies(joined(rows[-1], 1)), error, worth
    )


def _localized(
    prospect: targeting.Prospect,
    readings: Readings,
    goals: np.ndarray,
    settings: dict[str, Any],
    is_later: bool,
) -> tuple[targeting.Prospect, Any]:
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


def _labelled(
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
