"""What was read, in a few lines for a terminal."""

import numpy as np
import pandas as pd
import xarray as xr

from dask_hhpf.observations.times import spell_time

_MOST_COLUMNS = 60
_GAP = 1.5  # Times the usual step.


def summary(data: xr.Dataset) -> str:
    times = np.unique(data["time"].values)
    lines = [f"{data.sizes['time']:,} rows, from {spell_time(times[0])} to {spell_time(times[-1])}"]
    steps = np.diff(times)
    if len(steps):
        usual = np.sort(steps)[(len(steps) - 1) // 2]
        gaps = np.count_nonzero(steps / usual > _GAP)
        longest = int(steps.argmax())
        about_gaps = (
            f"Gaps: {gaps:,}, the longest {_span(steps[longest])} after "
            f"{spell_time(times[longest])}"
        )
        lines.append(f"Usual step: {_span(usual)}. {about_gaps if gaps else 'No gaps'}.")
    if repeats := data.sizes["time"] - len(times):
        lines.append(f"Rows that repeat a time: {repeats:,}.")
    part = data.isel(observed=slice(_MOST_COLUMNS))
    values = part["observation"].to_pandas()
    table = {
        "column": [
            name if name.isprintable() else repr(name) for name in part["observed"].values.tolist()
        ],
        "values": values.count(),
        "missing": values.isna().sum(),
        "least": values.min(),
        "median": values.median(),
        "most": values.max(),
    }
    if "censored" in part:
        table["limits"] = np.count_nonzero(part["censored"], axis=0)
    if "observation_variance" in part:
        table["own variances"] = part["observation_variance"].count("time").values
    lines += [
        "",
        pd.DataFrame(table).to_string(index=False, na_rep="-", float_format="{:.7g}".format),
    ]
    if (more := data.sizes["observed"] - _MOST_COLUMNS) > 0:
        lines.append(f"and {more:,} more columns")
    return "\n".join(lines)


def _span(step: np.generic) -> str:
    if isinstance(step, np.timedelta64):
        return str(pd.Timedelta(step)).removesuffix(" 00:00:00").removeprefix("0 days ")
    return f"{step:.7g}"
