"""Tell which axis a coordinate or a column lies along, from its CF attributes or its name."""

import re
from collections.abc import Mapping
from typing import Any

from dask_hhpf.observations.names import key

_BY_NAME = {
    "lon": r"(nav_|geo|x|t|u|v)?(lon|long|longitude)([_-].*|[cgtuv])?",
    "lat": r"(nav_|geo|y|t|u|v)?(lat|latitude)([_-].*|[cgtuv])?",
    "x": r"x([_-].*|[cfghqtuv])?",
    "y": r"y([_-].*|[cfghqtuv])?",
    "z": r"(z|depth|lev|level|plev|height|altitude)([_-].*|[cfiltuvw])?",
}
_BY_ATTRIBUTE = {"longitude": "lon", "degrees_east": "lon", "latitude": "lat"}
_BY_ATTRIBUTE |= {"degrees_north": "lat", "degree_east": "lon", "degree_north": "lat"}


def axis_of(name: str, attributes: Mapping[Any, Any] | None = None) -> str:
    """One of "lon", "lat", "x", "y" and "z"; for any other, its own name in lower case."""
    attributes = attributes or {}
    for word in (attributes.get("standard_name"), attributes.get("units")):
        if isinstance(word, str) and word in _BY_ATTRIBUTE:
            return _BY_ATTRIBUTE[word]
    for axis, pattern in _BY_NAME.items():
        if re.fullmatch(pattern, key(name)):
            return axis
    if str(attributes.get("axis")) in ("X", "Y", "Z"):
        return attributes["axis"].lower()
    return "z" if "positive" in attributes else key(name)
