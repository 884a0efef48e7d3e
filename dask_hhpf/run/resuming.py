"""Refuse to resume a store with anything but the model, settings and past that made it."""

import json
import logging
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress, islice

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError
from dask_hhpf.extensions.input_digests import NAMES, VARIABLE, digest_of
from dask_hhpf.observations.clock import Time
from dask_hhpf.run import differences, provenance
from dask_hhpf.run.histories import stored_histories
from dask_hhpf.run.series import Series as Observations
from dask_hhpf.run.series import rows_of, times_of
from dask_hhpf.sensors.rows import Row
from dask_hhpf.sensors.spans import OwnSpans

_ARITHMETIC = ("dask-hhpf", "numba", "numpy", "scipy")
_CURE = "Undo the change, or start a new run with another --out or with --overwrite."

Series = tuple[np.ndarray, list[Row]]  # Times, and their rows.


def columns(stored: xr.Dataset, given: set[str], otherwise: list[str]) -> list[str]:
    """The store's outputs if they include those `given`: a live run has a column for every one."""
    names = stored["observed" if "observed" in stored.dims else "output"].values.tolist()
    return names if given <= set(names) else otherwise


def own_spans(stored: xr.Dataset, given: OwnSpans) -> OwnSpans:
    """The longest are those that the run began with, since they shape its particles."""
    return {
        name: (given.get(name, (np.inf, 0.0))[0], record.longest_span)
        for record in stored_histories(stored.attrs.get("histories", "[]"))
        for name in record.outputs
    }


def read_so_far(rows: Sequence[Row], names: list[str]) -> list[str]:
    """The outputs that have a reading in some row."""
    if rows and rows[0].fetch:
        return names
    present = np.zeros(len(names), bool)
    for row in rows:
        present |= ~np.isnan(row.values)
        if present.all():
            break
    return list(compress(names, present))


def require_same_run(stored: xr.Dataset, template: xr.Dataset) -> None:
    if not (changes := differences.changed_description(stored.attrs, template.attrs)):
        old, new = (json.loads(run.attrs["fingerprint"]) for run in (stored, template))
        _warn_of_other_files(old.get("traits", {}), new["traits"])
    if "fast_mean" in template and "fast_mean" not in stored:
        changes.append("output.report_fast was false")
    if provenance.variables_of(stored) != provenance.variables_of(template):
        changes.append("model.variables has changed")
    if not changes and stored.attrs.get("series_digest") != template.attrs.get("series_digest"):
        changes.append("the observations or inputs have changed, and each row rests on all of them")
    differences.refuse(changes, f"{stored.encoding['source']} cannot be resumed", _CURE)
    old, new = (json.loads(run.attrs["versions"]) for run in (stored, template))
    if others := [f"{name} {old[name]}" for name in _ARITHMETIC if old[name] != new[name]]:
        logging.getLogger("dask_hhpf").warning(
            "The run began with %s. It goes on, but perhaps not bit for bit as it would have.",
            " and ".join(others),
        )


def series_digest(problem: FilterProblem, rows: Sequence[Row]) -> int:
    """A number that changes with any reading or input."""
    system = problem.system
    digest = 0
    for row in map(Row.loaded, rows):
        parts: list[ArrayLike] = [[row.time], system.forcing.series_at(np.array(row.time))]
        parts.append([digest_of(problem, name, row) for name in system.driving.arrays])
        if row.places is None:
            parts += [row.values, row.variance, [] if row.spans is None else row.spans]
        else:
            parts.append([row.digest(), *row.places.outputs])
        digest = zlib.crc32(np.nan_to_num(np.concatenate(parts), nan=-0.5).tobytes(), digest)
    return digest


def _warn_of_other_files(old: Mapping[str, object], new: Mapping[str, object]) -> None:
    """Of a program. Release 0.2.0 recorded nothing of its folders."""
    changed = {key for key in new.keys() | old.keys() if old.get(key) != new.get(key)}
    is_changed = {
        "model.program": "program" in changed or "program_folders" in changed.intersection(old),
        "model.template": "template" in changed,
    }
    for setting in compress(is_changed, is_changed.values()):
        logging.getLogger("dask_hhpf").warning(
            "The files of %s have changed. The run goes on with the new ones.", setting
        )


def require_same_inputs(stored: xr.Dataset, rows: Sequence[Row], problem: FilterProblem) -> None:
    """Inputs may be extended, and revised beyond the stored rows."""
    changes = list(islice(_changed_inputs(stored, rows, problem), 1))
    differences.refuse(changes, f"{stored.encoding['source']} cannot be resumed", _CURE)


def _changed_inputs(
    stored: xr.Dataset, rows: Sequence[Row], problem: FilterProblem
) -> Iterator[str]:
    forcing = problem.system.forcing
    times = stored["time"].values
    series = stored["input_name"].values.tolist() if "input" in stored else []
    arrays = stored[NAMES].values.tolist() if VARIABLE in stored else []
    for name in sorted(
        {*series} - forcing.inputs.keys() | {*arrays} - problem.system.driving.arrays.keys()
    ):
        yield f"model.inputs has another kind of {name!r}, or none"
    if series:
        now = forcing.series_at(np.array([row.time for row in rows]))
        now = now[:, [list(forcing.inputs).index(name) for name in series]]
        for row, column in np.argwhere(~np.isclose(stored["input"].values, now, 1e-12, 0)):
            yield f"model.inputs has another {series[column]!r} at time {times[row]}"
    for time, row, digests in zip(
        times, rows, stored[VARIABLE].values if arrays else (), strict=False
    ):
        for name, digest in zip(arrays, digests, strict=True):
            if digest != digest_of(problem, name, row):
                yield f"model.inputs has another {name!r} on the way to time {time}"


def require_same_closure(stored: xr.Dataset, template: xr.Dataset) -> None:
    old, new = (json.loads(run.attrs["closure"])["sketch"] for run in (stored, template))
    if not np.allclose(old, new, rtol=0, atol=1e-6 * old[1]):
        raise InputError(
            f"{stored.encoding['source']} cannot be resumed: the closure's fit has changed. Set "
            "dynamics.path to the closure that the run began with, or start a new run."
        )


def require_same_past(
    what: str,
    problem: FilterProblem,
    past: Series,
    now: Series,
    digests: Iterable[int] | None = None,
) -> None:
    """The `digests` of past readings of fields save loading them."""
    differences.refuse(_changed_past(problem.observer.names, past, now, digests), what, _CURE)


def repeated_rows(
    data: Observations, problem: FilterProblem, times: list[Time], rows: list[Row]
) -> int:
    """A program that starts again may give a resumed run its stored rows once more."""
    given = times_of(data)
    if given.dtype.kind != np.asarray(times[0]).dtype.kind or given[0] != times[0]:
        return 0
    past = np.array(times[: len(given)]), rows[: len(given)]
    require_same_past("The run cannot be resumed", problem, past, (given, rows_of(data, problem)))
    return min(len(rows), len(given))


def _changed_past(
    names: list[str], past: Series, now: Series, digests: Iterable[int] | None
) -> list[str]:
    times, rows = past
    new_times, new_rows = now
    if len(new_times) < len(times):
        return [f"it has {len(times)} rows, and the observations now have {len(new_times)}"]
    if times.dtype.kind != new_times.dtype.kind:
        return ["the times changed between numbers and dates"]
    if (is_other := times != new_times[: len(times)]).any():
        row = is_other.argmax()
        return [f"the time of row {row + 1} was {times[row]} and is now {new_times[row]}"]
    if rows and rows[0].fetch:
        digests = (row.loaded().digest() for row in rows) if digests is None else digests
        for time, before, new_row in zip(times, digests, new_rows, strict=False):
            if before != new_row.loaded().digest():
                return [f"the readings of the row at time {time} have changed"]
        return []
    new_rows = new_rows[: len(rows)]
    tables: dict[str, tuple[list[np.ndarray | None], list[np.ndarray | None]]] = {
        "observation": ([row.values for row in rows], [row.values for row in new_rows]),
        "observation variance": (
            [row.variance for row in rows],
            [row.variance for row in new_rows],
        ),
    }
    if rows and rows[0].spans is not None:
        tables["span"] = [row.spans for row in rows], [row.spans for row in new_rows]
    for name, pair in tables.items():
        old, new = map(np.array, pair)
        changed = np.argwhere((old != new) & ~(np.isnan(old) & np.isnan(new)))
        if len(changed):
            row, column = changed[0]
            return [
                f"the {name} of {names[column]} at time {times[row]} was {old[row, column]} and "
                f"is now {new[row, column]}"
            ]
    for time, old_row, new_row in zip(times, rows, new_rows, strict=False):
        if np.any(old_row.flags() != new_row.flags()):
            return [f"a reading at time {time} has changed between a value and a limit"]
    return []
