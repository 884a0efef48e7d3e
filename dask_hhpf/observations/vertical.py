"""Put the vertical coordinate of readings into the units and the direction of the model's."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.observations.names import key, unit_in

# What each measures, and its size in metres or pascals.
_UNITS = {
    spelling: (quantity, size)
    for quantity, size, spellings in (
        ("a length", 1.0, "m meter metre"),
        ("a length", 1e3, "km kilometer kilometre"),
        ("a length", 1e-2, "cm centimeter centimetre"),
        ("a length", 1e-3, "mm millimeter millimetre"),
        ("a length", 0.3048, "ft foot feet"),
        ("a pressure", 1.0, "pa pascal"),
        ("a pressure", 1e2, "hpa hectopascal mb mbar millibar"),
        ("a pressure", 1e3, "kpa kilopascal"),
        ("a pressure", 1e4, "db dbar decibar"),
        ("a pressure", 1e5, "bar"),
        ("a number of a level", 1.0, "level layer"),
        ("a scale height", 1.0, "scale_height"),
    )
    for spelling in spellings.split()
}
_DIRECTIONS = {"depth": "down", "height": "up", "altitude": "up"}


class Vertical(NamedTuple):
    """Either is empty if nothing says."""

    units: str = ""
    positive: str = ""

    @classmethod
    def of(cls, name: str, attributes: Mapping[Hashable, object], values: np.ndarray) -> "Vertical":
        """A name such as `depth` tells the direction, unless some value is negative."""
        positive = str(attributes.get("positive", "")).lower()
        if positive not in ("up", "down"):
            positive = "" if (values < 0).any() else _DIRECTIONS.get(key(name), "")
        return cls(str(attributes.get("units") or unit_in(name)), positive)

    @property
    def measure(self) -> tuple[str, float] | None:
        word = self.units.strip().lower()
        return _UNITS.get(word, _UNITS.get(word.removesuffix("s")))

    def factor_to(self, model: "Vertical", what: str) -> float:
        """What takes a value of ours to the `model`'s. `what` names the readings."""
        ours = self.measure
        theirs = model.measure
        if ours and theirs and ours[0] != theirs[0]:
            raise InputError(
                f"{what} lie at {ours[0]}, in {self.units!r}, and the model's levels at "
                f"{theirs[0]}, in {model.units!r}. Convert them; or if the numbers will do as they "
                f'are, set observations.vertical_units = "{model.units}".'
            )
        factor = ours[1] / theirs[1] if ours and theirs else 1.0
        is_length = all(each[0] == "a length" for each in (ours, theirs) if each)
        is_opposed = {self.positive, model.positive} == {"up", "down"}
        return -factor if is_length and is_opposed else factor


def converted(
    values: np.ndarray, kinds: list[Vertical], kind_of_each: np.ndarray, model: Vertical, what: str
) -> np.ndarray:
    """Each value is of one of the `kinds`."""
    used = np.unique(kind_of_each).tolist()
    units = {kinds[index].units for index in used} - {""}
    if len(units) > 1 and not model.measure:
        raise InputError(
            f"{what} have vertical coordinates in {' and '.join(map(repr, sorted(units)))}. Give "
            "the model's its attribute `units`, or keep the readings of one kind."
        )
    factors = np.ones(len(kinds))
    factors[used] = [kinds[index].factor_to(model, what) for index in used]
    return values * factors[kind_of_each] + 0.0  # Which turns -0 into 0.
