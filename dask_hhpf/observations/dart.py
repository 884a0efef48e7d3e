"""DART's `obs_seq` files, in their text form."""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.observations.dates import FIRST_YEAR
from dask_hhpf.observations.table import Table

_MISSING = -888888.0
_FAILED_INCOMING_CHECK = 6  # Of DART's own quality control.
_EPOCH = np.datetime64("1601-01-01", "s")

# Seconds since the epoch, name, value, variance, and the coordinates if they are asked for.
_Row = tuple[int, str, float, float, *tuple[float, ...]]


class _Header(NamedTuple):
    """What the head of the file says about each observation's block of lines."""

    titles: list[str]  # Of the numbers that open a block: the copies, then the quality controls.
    numbers: int  # How many of those a block has.
    copy: int  # Which of those is read.
    kinds: dict[str, str]  # The names of the kinds of observation, by their number.


def is_obs_seq(text: str) -> bool:
    return text.lstrip()[:13].split() == ["obs_sequence"]


def dart_table(text: str, source: str, is_truth: bool, axes: Sequence[str] | None) -> Table:
    """A long table in order of time. Without a model's `axes`, a name holds its place."""
    head, *blocks = re.split(r"(?m)^\s*OBS\s+\d+\s*$", text)
    try:
        header = _read_header(head, len(blocks), is_truth)
        rows = [_read_observation(block, header, has_axes=axes is not None) for block in blocks]
        rows.sort(key=lambda row: row[0])
        columns = [np.array(column) for column in zip(*rows, strict=True)]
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
    names = ["time", "variable", "value", "variance"]
    coordinates = len(columns) - len(names)
    if coordinates == 1:
        names.append("x")
    elif coordinates == 3:
        names += ["lon", "lat"]
        if axes is not None and "z" in axes:
            names.append("z")
        else:
            del columns[-1]
    return Table(source, names, columns, len(rows), time_column=0)


def _read_header(head: str, block_count: int, is_truth: bool) -> _Header:
    def count(word: str) -> int:
        return int(re.findall(rf"\b{word}:\s*(\d+)", head)[0])

    copies = count("num_copies")
    checks = count("num_qc")
    observations = count("num_obs")
    kinds = dict(re.findall(r"(?m)^\s*(\d+)\s+(\w+)\s*$", head.partition("num_copies")[0]))
    titles = head.partition("max_num_obs")[2].lower().splitlines()[1 : 1 + copies + checks]
    copy_titles = list(enumerate(titles[:copies]))
    wanted = [at for at, title in copy_titles if "truth" in title and is_truth]
    wanted += [at for at, title in copy_titles if "observation" in title or copies == 1]
    if not wanted:
        raise ValueError("it has no copy of the observed values")
    if block_count != observations:
        raise ValueError(f"it has {block_count} of {observations} readings")
    return _Header(titles, copies + checks, wanted[0], kinds)


def _read_observation(block: str, header: _Header, has_axes: bool) -> _Row:
    lines = [line.strip() for line in block.splitlines() if line.strip()]
    values = [_number(line) for line in lines[: header.numbers]]
    kind_line = lines.index("kind")
    is_bad = any(
        "dart" in title and value == _FAILED_INCOMING_CHECK
        for title, value in zip(header.titles, values, strict=True)
    )
    value = np.nan if is_bad or values[header.copy] == _MISSING else values[header.copy]
    place_lines = lines[lines.index("obdef") + 2 : kind_line]
    place = [_number(word) for line in place_lines for word in line.split()]
    kind = lines[kind_line + 1]
    seconds, days = map(int, lines[-2].split())
    is_state_variable = kind.startswith("-")  # The kind is then minus its index.
    name = f"x{kind[1:]}" if is_state_variable else header.kinds[kind]
    place = [*np.degrees(place[:2]), place[2]] if len(place) > 2 else place[:1]
    time = 86_400 * days + seconds
    variance = _number(lines[-1])
    if has_axes:
        return time, name, value, variance, *place
    if not is_state_variable:
        name += "@" + ",".join(f"{coordinate:.6g}" for coordinate in place)
    return time, name, value, variance


def _number(text: str) -> float:
    return float(text.upper().replace("D", "E"))
