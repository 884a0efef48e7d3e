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


def suspect_codes(values: np.ndarray, precision: type) -> list[float]:
    """Of one series. How often a code occurs does not excuse it."""
    stored: np.ndarray = _EVERY.astype(precision)
    ordered = np.sort(stored)
    is_code = ordered.take(ordered.searchsorted(values), mode="clip") == values
    if not is_code.any():
        return []
    found, present = list[float](), np.isin(stored, values[is_code])
    others = values[~np.isin(values, stored[: len(_USUAL)]) & ~np.isnan(values)]
    plain = values[~is_code & ~np.isnan(values)]
    for code, own in zip(_EVERY[present].tolist(), stored[present].tolist(), strict=True):
        repeats, ratio = (
            np.count_nonzero(values == own) > 1,
            (others if code in _USUAL else plain) / own,
        )
        # 999 among river flows near 1,000 is a measurement; among temperatures it is not.
        if np.any((ratio > 0.5) & (ratio < 2)):
            continue
        is_odd_sign = bool(plain.size) and code < 0 < plain.min()
        if code in _BARE:
            is_suspect = is_odd_sign and bool(found or (repeats and (plain != 1).any()))
        elif code in _SMALL and plain.size:
            gap = max(plain.min() - code, code - plain.max())
            is_suspect = is_odd_sign or ((repeats or plain.size > 1) and gap > 1.5 * np.ptp(plain))
        else:
            is_suspect = code in _USUAL or repeats
        found += [code] * bool(is_suspect)
    return found
