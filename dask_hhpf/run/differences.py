"""Name what differs between two descriptions of a run, when one is resumed or carried on."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.sections import CODE_KEYS, FILE_KEYS, Tables
from dask_hhpf.sensors.sensor import Sensor

_PARTS = ("model", "dynamics", "sensor", "filter")
_NOT_OF_EXTENSIONS = {*_PARTS, "seed", "observations", "output", "fit"}


def changed_constants(stored: Tables, current: Tables) -> list[str]:
    def same(old: list[float], new: list[float]) -> bool:
        return len(old) == len(new) and np.allclose(old, new, rtol=1e-12, atol=0)

    return [
        f"{name} was {_short(old).strip('[]')} and is now {_short(current[name]).strip('[]')}"
        for name, old in stored.items()
        if name in current and not same(old, current[name])
    ]


def changed_behaviour(stored: Tables, current: Tables, tolerance: float = 1e-11) -> list[str]:
    def same(old: list[float] | None, new: list[float] | None) -> bool:
        if not old or not new or old[0] != new[0]:
            return False
        return bool(np.allclose(old[1:], new[1:], rtol=0, atol=tolerance * old[1]))

    names = dict.fromkeys([*stored, *current])
    return [
        f"{name} has changed" for name in names if not same(stored.get(name), current.get(name))
    ]


def changed_settings(stored: Tables, current: Tables) -> list[str]:
    """Settings that affect the result. A file may have moved; its text is compared apart."""
    changes = []
    if stored["seed"] != current["seed"]:
        changes.append(f"seed was {stored['seed']} and is now {current['seed']}")
    for section in sorted((stored.keys() | current.keys()) - _NOT_OF_EXTENSIONS):
        old = stored.get(section, {})
        new = current.get(section, {})
        if list(old.items()) != list(new.items()):
            changes.append(f"[{section}] was {_short(old)} and is now {_short(new)}")
    unset = {key: None for key, field in Sensor.model_fields.items() if field.default is None}
    for section in _PARTS:
        blanks = unset if section == "sensor" else {}
        before = blanks | stored[section]
        now = blanks | current[section]
        # Any other setting on one side only is new in a later release, or shows in the behaviour.
        for key in (key for key in before if key in now and key != "path"):
            old = before[key]
            new = now[key]
            if section == "model" and key in (*FILE_KEYS, "timeout", "restart"):
                continue  # Its contents are compared.
            if (section, key) == ("sensor", "matrix") and _is_on_grids(old) and _is_on_grids(new):
                continue  # So are its weights.
            if old != new and not _same_code((section, key), old, new):
                changes.append(f"{section}.{key} was {_short(old)} and is now {_short(new)}")
    return changes


def _is_on_grids(matrix: object) -> bool:
    """Whether a configuration's sensor.matrix is a file or an xarray object."""
    return isinstance(matrix, str) and not matrix.startswith(("<array", "<sparse"))


def _same_code(setting: tuple[str, str], old: object, new: object) -> bool:
    if setting not in CODE_KEYS or not all(
        isinstance(n, str) and (":" in n or n.startswith("<")) for n in (old, new)
    ):
        return False
    # Functions are compared by their values, but of a filter only the name can be.
    old, new = (str(name).rpartition(":")[2].strip("<>") for name in (old, new))
    return setting != ("filter", "method") or old == new


def _short(value: object) -> str:
    text = "unset" if value is None else json.dumps(value)
    return text if len(text) < 60 else f"{text[:56]}..."


def changed_sources(stored: dict[str, str], current: dict[str, str]) -> list[str]:
    edited = (key for key in stored if current.get(key, stored[key]) != stored[key])
    return [f"the file that {key} names has been edited" for key in edited]


def changed_description(stored: Mapping[Any, str], current: Mapping[Any, str]) -> list[str]:
    """Of the attributes `configuration` and `fingerprint`."""
    old, new = (json.loads(attrs["configuration"]) for attrs in (stored, current))
    if changes := changed_settings(old, new):
        return changes
    old, new = (json.loads(attrs["fingerprint"]) for attrs in (stored, current))
    return [
        *changed_sources(old["sources"], new["sources"]),
        *changed_constants(old.get("constants", {}), new["constants"]),
        *changed_behaviour(old["behaviour"], new["behaviour"]),
    ]


def refuse(changes: list[str], what: str, cure: str) -> None:
    if changes:
        raise InputError(f"{what}: {'; '.join(changes[:6])}. {cure}")
