"""How to read and resume what earlier releases have stored."""

import json
import logging
from typing import TypeVar

import xarray as xr

from dask_hhpf.filters.local import Local
from dask_hhpf.release import VERSION
from dask_hhpf.settings import Settings
from dask_hhpf.system.clock import is_same_time
from dask_hhpf.system.model import Model
from dask_hhpf.system.saved_run import RunRecord

# What a run did that began before a setting existed.
_WITHOUT_SETTING = {"rescue": False, "jitter": 0.0, "kalman_share": 0.0, "fluctuations": False}

Section = TypeVar("Section", bound=Settings)


def settings_as_begun(given: Section, stored: xr.Dataset) -> Section:
    """`given`, with the defaults of the release that began the run where it sets nothing."""
    is_up_to_0_2 = "state_blocks" not in stored.attrs
    if json.loads(stored.attrs["versions"])["dask-hhpf"] == VERSION and not is_up_to_0_2:
        return given
    then = _WITHOUT_SETTING | json.loads(stored.attrs["configuration"])[given.section]
    unset = type(given).model_fields.keys() - given.model_fields_set - {"path"}
    changes = {key: then[key] for key in unset if key in then}
    if is_up_to_0_2 and isinstance(given, Local) and then["jitter"] and given.jitter:
        changes["jitter"] = 1.0  # Any amount was a whole rotation.
    return given.model_copy(update=changes)


def model_as_begun(model: Model, record: RunRecord) -> Model:
    """Up to 0.2.0, a run whose prior was an earlier one began a clock and a noise of its own."""
    clock = model.system.clock
    was_restarted = record.epoch is None and is_same_time(record.start, clock.start)
    if not (model.system.continues and was_restarted):
        return model
    if clock.has_dates:
        logging.getLogger("dask_hhpf").warning(
            "The run began under a release in which `t` restarted at 0 after model.prior, and it "
            "goes on so. If the model's functions take `t`, run it again from its start."
        )
    return model.restarted()


def stored_blocks(record: RunRecord, columns: int) -> dict[str, int]:
    """The blocks in a run's `extra_state`, which has so many `columns`."""
    if record.blocks is not None:
        return record.blocks
    is_adaptive = record.settings["filter"].get("inflation") == "adaptive"
    lag = record.settings.get("smoother", {}).get("lag", 0)
    tracked = len(record.settings.get("track", {}))
    variables = (columns - lag - tracked) // max(is_adaptive + lag, 1)
    sizes = {
        "inflation": variables if is_adaptive else 0,
        "past": lag * variables,
        "ancestors": lag,
        "tracked": tracked,
    }
    return {name: size for name, size in sizes.items() if size}
