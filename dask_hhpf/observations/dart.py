"""DART's `obs_seq` files, in their text form."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.observations.dates import FIRST_YEAR
from dask_hhpf.observations.table import Table

_MISSING = -888888.0
_FAILED_INCOMING_CHECK = 6  # Of DART's own quality control.
_EPOCH = np.datetime64("1601-01-01", "s")


def is_obs_seq(text: str) -> bool:
    return text.lstrip()[:13].split() == ["obs_sequence"]


def dart_table(text: str, source: str, is_truth: bool, axes: Sequence[str] | None) -> Table:
    """A long table in order of time. Without a model's `axes`, a name holds its place."""
    head, *blocks = re.split(r"(?m)^\s*OBS\s+\d+\s*$", text)
    try:
        copies, checks, count = (
            int(re.findall(rf"\b{word}:\s*(\d+)", head)[0])
            for word in ("num_copies", "num_qc", "num_obs")
        )
        kinds = dict(re.findall(r"(?m)^\s*(\d+)\s+(\w+)\s*$", head.partition("num_copies")[0]))
        titles = head.partition("max_num_obs")[2].lower().splitlines()[1 : 1 + copies + checks]
        wanted = [at for at, title in enumerate(titles[:copies]) if "truth" in title and is_truth]
        wanted += [
            at for at, title in enumerate(titles[:copies]) if "observation" in title or copies == 1
        ]
        if len(blocks) != count or not wanted:
            raise ValueError(
                f"it has {len(blocks)} of {count} readings"
                if wanted
                else "it has no copy of the observed values"
            )
        rows = []
        for block in blocks:
            lines = [line.strip() for line in block.splitlines() if line.strip()]
            values, at = [_number(line) for line in lines[: copies + checks]], lines.index("kind")
            is_bad = any(
                "dart" in title and value == _FAILED_INCOMING_CHECK
                for title, value in zip(titles, values, strict=True)
            )
            value = np.nan if is_bad or values[wanted[0]] == _MISSING else values[wanted[0]]
            place = [
                _number(word)
                for line in lines[lines.index("obdef") + 2 : at]
                for word in line.split()
            ]
            kind, (seconds, days) = lines[at + 1], map(int, lines[-2].split())
            name = f"x{kind[1:]}" if kind.startswith("-") else kinds[kind]
            place = [*np.degrees(place[:2]), place[2]] if len(place) > 2 else place[:1]
            if axes is None and not kind.startswith("-"):
                name += "@" + ",".join(f"{own:.6g}" for own in place)
            rows.append(
                (
                    86_400 * days + seconds,
                    name,
                    value,
                    _number(lines[-1]),
                    *(() if axes is None else place),
                )
            )
        columns = [np.array(own) for own in zip(*sorted(rows, key=lambda row: row[0]), strict=True)]
    except (ValueError, IndexError, KeyError) as error:
        raise InputError(
            f"{source} cannot be read as DART's obs_seq ({error}). Write it again, whole and as "
            "text."
        ) from None
    if not rows:
        raise InputError(f"{source}: the obs_seq has no readings. Give one that has.")
    dates = _EPOCH + columns[0].astype("timedelta64[s]")
    columns[0] = dates if dates[0] >= np.datetime64(str(FIRST_YEAR)) else columns[0].astype(float)
    logging.getLogger("dask_hhpf").info("%s: read as DART's obs_seq.", source)
    names = [
        "time",
        "variable",
        "value",
        "variance",
        *{1: ["x"], 3: ["lon", "lat", "z"]}.get(len(columns) - 4, []),
    ]
    if names[-1] == "z" and "z" not in (axes or ()):
        del names[-1], columns[-1]
    return Table(source, names, columns, len(rows), time_column=0)


def _number(text: str) -> float:
    return float(text.upper().replace("D", "E"))
