"""Tell which axis a coordinate or a column lies along, from its CF attributes or its name."""

import re
from collections.abc import Hashable, Mapping

from dask_hhpf.observations.names import key

_BY_NAME = {
    "lon": r"(nav_|geo|x|t|u|v)?(lon|long|longitude)([_-].*|[cgtuv])?",
    "lat": r"(nav_|geo|y|t|u|v)?(lat|latitude)([_-].*|[cgtuv])?",
    "x": r"x([_-].*|[cfghqtuv])?",
    "y": r"y([_-].*|[cfghqtuv])?",
    "z": r"(z|depth|lev|level|plev|height|altitude)([_-].*|[cfiltuvw])?",
}
_BY_ATTRIBUTE = {
    "lon": r"longitude|degrees?(_east|_?E)",
    "lat": r"latitude|degrees?(_north|_?N)",
}


def axis_of(name: str, attributes: Mapping[Hashable, object] | None = None) -> str:
    """One of "lon", "lat", "x", "y" and "z"; for any other, its own name in lower case."""
    if attributes is None:
        attributes = {}
    for word in (attributes.get("standard_name"), attributes.get("units")):
        for axis, pattern in _BY_ATTRIBUTE.items():
            if isinstance(word, str) and re.fullmatch(pattern, word):
                return axis
    for axis, pattern in _BY_NAME.items():
        if re.fullmatch(pattern, key(name)):
            return axis
    cf_axis = str(attributes.get("axis"))
    if cf_axis in ("X", "Y", "Z"):
        return cf_axis.lower()
    return "z" if "positive" in attributes else key(name)
