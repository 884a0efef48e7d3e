"""DART's `obs_seq` files, in their text form."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.observations.dates import FIRST_YEAR
from dask_hhpf.observations.flags import accepted_by, require_known
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.names import fold
from dask_hhpf.observations.quality import Removed
from dask_hhpf.observations.table import Table
from dask_hhpf.observations.vertical import Vertical

_MISSING = -888888.0
_FAILED_INCOMING_CHECK = 6  # Of DART's own quality control.
_WORST_INCOMING = 3  # Of the data's own: DART's default `input_qc_threshold`.
_VERTICALS = {
    -2: Vertical(),
    -1: Vertical("m", "up"),  # The surface, at its elevation.
    1: Vertical("level"),
    2: Vertical("Pa"),
    3: Vertical("m", "up"),
    4: Vertical("scale_height"),
}
_EPOCH = np.datetime64("1601-01-01", "s")

# Seconds since the epoch, name, value, variance, and if asked for, the place and its vertical kind.
_Row = tuple[int, str, float, float, *tuple[float, ...]]


class _Header(NamedTuple):
    """What the head of the file says about each observation's block of lines."""

    titles: list[str]  # Of the numbers that open a block: the copies, then the quality controls.
    numbers: int  # How many of those a block has.
    copies: int
    copy: int  # Which of those is read.
    kinds: dict[str, str]  # The names of the kinds of observation, by their number.


def is_obs_seq(text: str) -> bool:
    return text.lstrip()[:13].split() == ["obs_sequence"]


def dart_table(
    text: str, source: str, is_truth: bool, axes: Sequence[str] | None, format: FileFormat
) -> Table:
    """A long table in order of time. Without a model's `axes`, a name holds its place."""
    head, *blocks = re.split(r"(?m)^\s*OBS\s+\d+\s*$", text)
    try:
        header = _read_header(head, len(blocks), is_truth)
        removed = Removed()
        checks = {} if is_truth else _checks(header, format, source)
        rows = [
            _read_observation(block, header, axes is not None, checks, removed) for block in blocks
        ]
        rows.sort(key=lambda row: row[0])
        columns = [np.array(column) for column in zip(*rows, strict=True)]
    except InputError:
        raise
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
    removed.report(source, "observation")
    verticals = None
    names = ["time", "variable", "value", "variance"]
    coordinates = len(columns) - len(names)
    if coordinates == 1:
        names.append("x")
    elif coordinates == 4:
        verticals = list(_VERTICALS.values()), columns.pop()
        names += ["lon", "lat"]
        if axes is not None and "z" in axes:
            names.append("z")
        else:
            del columns[-1]
    return Table(source, names, columns, len(rows), time_column=0, verticals=verticals)


def _read_header(head: str, block_count: int, is_truth: bool) -> _Header:
    def count(word: str) -> int:
        return int(re.findall(rf"\b{word}:\s*(\d+)", head)[0])

    copies = count("num_copies")
    checks = count("num_qc")
    observations = count("num_obs")
    kinds = dict(re.findall(r"(?m)^\s*(\d+)\s+(\w+)\s*$", head.partition("num_copies")[0]))
    titles = head.partition("max_num_obs")[2].lower().splitlines()[1 : 1 + copies + checks]
    titles = [title.strip() for title in titles]
    copy_titles = list(enumerate(titles[:copies]))
    wanted = [at for at, title in copy_titles if "truth" in title and is_truth]
    wanted += [at for at, title in copy_titles if "observation" in title or copies == 1]
    if not wanted:
        raise ValueError("it has no copy of the observed values")
    if block_count != observations:
        raise ValueError(f"it has {block_count} of {observations} readings")
    return _Header(titles, copies + checks, copies, wanted[0], kinds)


def _checks(header: _Header, format: FileFormat, source: str) -> dict[int, Callable[[float], bool]]:
    """Whether a value is good, by the place of its quality control among a block's numbers."""
    require_known(format, header.titles[header.copies :], source)
    checks: dict[int, Callable[[float], bool]] = {}
    for at, title in list(enumerate(header.titles))[header.copies :]:
        if title in map(fold, format.ignore):
            continue
        if (accepted := accepted_by(format, title)) is not None:
            checks[at] = accepted.__contains__
        elif "dart" in title:
            checks[at] = lambda value: value != _FAILED_INCOMING_CHECK
        elif at == header.copies:
            checks[at] = lambda value: value <= _WORST_INCOMING
    return checks


def _read_observation(
    block: str,
    header: _Header,
    has_axes: bool,
    checks: Mapping[int, Callable[[float], bool]],
    removed: Removed,
) -> _Row:
    lines = [line.strip() for line in block.splitlines() if line.strip()]
    values = [_number(line) for line in lines[: header.numbers]]
    kind_line = lines.index("kind")
    value = np.nan if values[header.copy] == _MISSING else values[header.copy]
    for at, is_good in checks.items():
        if not np.isnan(value) and not is_good(values[at]):
            removed[f"by {header.titles[at]!r}"] += 1
            value = np.nan
    place_lines = lines[lines.index("obdef") + 2 : kind_line]
    place = [_number(word) for line in place_lines for word in line.split()]
    kind = lines[kind_line + 1]
    seconds, days = map(int, lines[-2].split())
    is_state_variable = kind.startswith("-")  # The kind is then minus its index.
    name = f"x{kind[1:]}" if is_state_variable else header.kinds[kind]
    vertical: list[float] = []
    if len(place) > 2:
        vertical.append(list(_VERTICALS).index(int(place[3])))
    place = [*np.degrees(place[:2]), place[2]] if len(place) > 2 else place[:1]
    time = 86_400 * days + seconds
    variance = _number(lines[-1])
    if has_axes:
        return time, name, value, variance, *(place + vertical)
    if not is_state_variable:
        name += "@" + ",".join(f"{coordinate:.6g}" for coordinate in place)
    return time, name, value, variance


def _number(text: str) -> float:
    return float(text.upper().replace("D", "E"))
