"""Numbers that look like codes for a missing value."""

import numpy as np

_NINES = [99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 1e20, 1e30, 1e35, 1e36]
# These are suspect unless other values come near them.
_USUAL = np.array([*_NINES, *np.negative(_NINES), -99, -99.9, -32767, -32768])
# These are also common measurements, and suspect only far outside all the other values.
_SMALL = np.array([99, 99.9, 9.99, 9.999, 99.999, 999.999, 32767, 65535, 99999.9, 9999999, 8888])
_SMALL = np.concatenate([_SMALL, -_SMALL[2:6], [-9.9, -0.99, -888, -8888, -777, -7777, -99999.9]])
_BARE = np.array([-1.0, -9.0])  # And these only among positive values, if there is more to go by.
_EVERY = np.concatenate([_USUAL, _SMALL, _BARE])


def may_have_codes(values: np.ndarray) -> bool:
    """Whether any float64 value equals one, however likely it is as a measurement."""
    return bool(np.isin(values, _EVERY).any())


def suspect_codes(values: np.ndarray, precision: type) -> list[float]:
    """The codes in one series, which was stored with the NumPy type `precision`.

    How often a code occurs does not excuse it.
    """
    stored: np.ndarray = _EVERY.astype(precision)
    ordered = np.sort(stored)
    is_code = ordered.take(ordered.searchsorted(values), mode="clip") == values
    if not is_code.any():
        return []
    is_present = np.isin(stored, values[is_code])
    without_usual_codes = values[~np.isin(values, stored[: len(_USUAL)]) & ~np.isnan(values)]
    measured = values[~is_code & ~np.isnan(values)]
    found: list[float] = []
    for code, as_stored in zip(
        _EVERY[is_present].tolist(), stored[is_present].tolist(), strict=True
    ):
        # 999 among river flows near 1,000 is a measurement; among temperatures it is not.
        others = without_usual_codes if code in _USUAL else measured
        ratio = others / as_stored
        if np.any((ratio > 0.5) & (ratio < 2)):
            continue
        repeats = np.count_nonzero(values == as_stored) > 1
        is_odd_sign = bool(measured.size) and code < 0 < measured.min()
        if code in _BARE:
            has_more_evidence = bool(found) or (repeats and (measured != 1).any())
            is_suspect = is_odd_sign and has_more_evidence
        elif code in _SMALL and measured.size:
            gap = max(measured.min() - code, code - measured.max())
            is_far_out = (repeats or measured.size > 1) and gap > 1.5 * np.ptp(measured)
            is_suspect = is_odd_sign or is_far_out
        else:
            is_suspect = code in _USUAL or repeats
        if is_suspect:
            found.append(code)
    return found
