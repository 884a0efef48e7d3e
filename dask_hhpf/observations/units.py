"""Notice a source whose units are not the model's. Nothing is converted."""

import logging
import re
from collections.abc import Mapping

_SPELLINGS = {
    r"met(er|re)s?": "m",
    r"centi": "c",
    r"(°|deg(ree)?s?)[ _]?c(elsius)?|celsius|^c$": "degc",
    r"(deg(ree)?s?[ _]?)?kelvins?|deg(ree)?s?[ _]?k$": "k",
    r"sec(ond)?s?": "s",
    r"/([a-z]+)\^?(\d)": r"\1-\2",
    r"/([a-z]+)": r"\1-1",
    r"[\s.*^]": "",
}


def _normalised(units: str) -> str:
    units = units.strip().lower()
    for pattern, spelling in _SPELLINGS.items():
        units = re.sub(pattern, spelling, units)
    return units


class UnitCheck:
    """Warns once for each field. `expected` has their units, where the model names any."""

    def __init__(self, expected: Mapping[str, object]) -> None:
        self._expected = dict(expected)

    def __call__(self, label: str, field: str, units: object) -> None:
        expected = self._expected.get(field)
        if units and expected and _normalised(str(units)) != _normalised(str(expected)):
            del self._expected[field]
            logging.getLogger("dask_hhpf").warning(
                "%s gives %r in %r, and the model has it in %r. Nothing is converted: unless "
                "those are the same units, convert the values first.",
                label,
                field,
                units,
                expected,
            )
