"""The record of a fit's runs, from which it can resume."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dask_hhpf.run import differences
from dask_hhpf.sensors.rows import Row
from dask_hhpf.system.system import System


def digests(rows: Sequence[Row], system: System) -> dict[str, str]:
    """Attributes that change with anything in the observations, or in the inputs that they use."""
    values = hashlib.sha256()
    details = hashlib.sha256()
    for row in rows:
        values.update(np.r_[row.time, row.values, row.variance].tobytes())
        details.update(row.flags().astype(np.int8).tobytes())
        if row.spans is not None:
            details.update(row.spans.tobytes())
        if row.places is not None:
            details.update(np.r_[row.digest(), row.places.outputs.astype(np.int64)].tobytes())
    inputs = hashlib.sha256()
    forcing = system.forcing
    for series in forcing.inputs.values():
        first = max(series.times.searchsorted(forcing.origin, "right") - 1, 0)
        used = slice(first, series.times.searchsorted(rows[-1].time) + 1)
        inputs.update(np.r_[series.times[used], series.values[used]].tobytes())
    for array in system.driving.arrays.values():
        inputs.update(str(array.digest(forcing.origin, rows[-1].time, at_end=True)).encode())
    return {
        "observations_digest": values.hexdigest(),
        "details_digest": details.hexdigest(),
        "inputs_digest": inputs.hexdigest(),
    }


def require_same_fit(stored: dict[Any, Any], current: dict[str, str], where: str | Path) -> None:
    changes = differences.changed_description(stored, current)
    old, new = (json.loads(attrs["configuration"])["fit"] for attrs in (stored, current))
    changes += [
        f"fit.{key} has changed" for key in old | new if str(old.get(key)) != str(new.get(key))
    ]
    # Release 0.2.0 stored only the first digest.
    differing = {key for key in current if key in stored and stored[key] != current[key]}
    if differing & {"observations_digest", "details_digest"}:
        changes.append("the observations have changed")
    if "inputs_digest" in differing:
        changes.append("model.inputs has changed")
    differences.refuse(changes, f"{where} is of another fit", "Undo that, or choose another --out.")


def description_in(path: Path) -> dict[str, str]:
    """That of a stopped fit's ledger; empty if there is none."""
    if not path.exists():
        return {}
    with path.open() as file:
        line = file.readline()
    return json.loads(line) if line.endswith("\n") else {}


class Ledger:
    """The runs so far. With a `path`, each is appended there, so that a search can be replayed."""

    def __init__(self, path: Path | None, description: dict[str, str], resume: bool) -> None:
        self.path = path
        self.points: list[list[float]] = []
        self.parts: list[list[float]] = []
        if path is None:
            return
        lines = path.read_text().split("\n")[:-1] if resume and path.exists() else []  # Whole ones.
        if not lines:
            self._forget_arrays()
        else:
            require_same_fit(json.loads(lines[0]), description, path)
        for point, parts in map(json.loads, lines[1:]):
            self.points.append(point)
            self.parts.append(parts)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            file.truncate(sum(len(line) + 1 for line in lines))
            file.write("" if lines else json.dumps(description) + "\n")

    def add(self, point: np.ndarray, parts: np.ndarray) -> None:
        self.points.append(point.tolist())
        self.parts.append(parts.tolist())
        if self.path:
            with self.path.open("a") as file:
                file.write(json.dumps([self.points[-1], self.parts[-1]]) + "\n")

    def keep(self, name: str, values: np.ndarray) -> None:
        """An array that took long to work out, for `recall` after a resume."""
        if self.path:
            self._folder.mkdir(exist_ok=True)
            np.save(self._folder / "unfinished.npy", values)
            (self._folder / "unfinished.npy").replace(self._folder / f"{name}.npy")

    def recall(self, name: str) -> np.ndarray | None:
        if self.path and (file := self._folder / f"{name}.npy").exists():
            return np.load(file)
        return None

    def delete(self) -> None:
        if self.path:
            self._forget_arrays()
            self.path.unlink()

    @property
    def _folder(self) -> Path:
        return Path(f"{self.path}.arrays")

    def _forget_arrays(self) -> None:
        for file in self._folder.glob("*.npy"):
            file.unlink()
        with suppress(OSError):
            self._folder.rmdir()

    def has(self, number: int, point: np.ndarray) -> bool:
        """A search that takes another way, as on another processor, forgets the rest."""
        if number < len(self.points) and not np.allclose(self.points[number], point, 0, 1e-9):
            del self.points[number:], self.parts[number:]
            if self.path:
                lines = self.path.read_text().split("\n")[: number + 1]
                self.path.write_text("\n".join([*lines, ""]))
        return number < len(self.points)
