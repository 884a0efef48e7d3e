"""What a measure reports, its JSON file, and the Markdown table of all the saved ones."""

import json
import os
import platform
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np


@dataclass
class Result:
    """`rows` go to the table, `points` to the plot, and `details` only to the file."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    points: list[dict[str, Any]] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)

    def add(self, label: str, values: Any, unit: str = "×") -> None:
        """One value per round, or none if there is nothing to report."""
        values = np.atleast_1d(values).astype(float).tolist()
        self.rows.append({"label": label, "values": values, "unit": unit})


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "dask"))
    return (
        f"{next(names, platform.processor())}, {os.cpu_count()} cores, {platform.system()} "
        f"{platform.machine()}; Python {platform.python_version()}, {libraries}"
    )


def save(folder: Path, name: str, result: Result) -> dict[str, Any]:
    date = datetime.now(UTC).isoformat(timespec="seconds")
    record = {"date": date, "hardware": hardware(), **asdict(result)}
    text = json.dumps(record, indent=1, ensure_ascii=False, default=np.ndarray.tolist)
    (folder / f"{name}.json").write_text(text + "\n", encoding="utf-8")
    return record


def load(folder: Path, names: list[str]) -> dict[str, dict[str, Any]]:
    files = (folder / f"{name}.json" for name in names)
    return {file.stem: json.loads(file.read_bytes()) for file in files if file.exists()}


def table(records: dict[str, dict[str, Any]]) -> str:
    lines = ["| Measure | Median | Range | Rounds |", "|---|---|---|---|"]
    machines: dict[str, list[str]] = {}
    for name, record in records.items():
        lines += [f"| {' | '.join(_cells(**row))} |" for row in record["rows"]]
        machines.setdefault(record["hardware"], []).append(name)
    for machine, names in machines.items():
        which = f" for {', '.join(names)}" if len(machines) > 1 else ""
        lines += ["", f"Hardware{which}: {machine}."]
    return "\n".join(lines)


def _cells(label: str, values: list[float], unit: str) -> list[str]:
    unit = unit if unit in ("", "×", "%") else f" {unit}"
    return [
        label,
        _number(float(np.median(values))) + unit if values else "none",
        f"{_number(min(values))} to {_number(max(values))}" if len(values) > 1 else "",
        str(len(values)),
    ]


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
