"""Numbers as a report prints them."""

import math

import numpy as np

# A value is not printed to more digits than this, however small its error.
_MOST_DIGITS = 10


def percent(share: float) -> str:
    """Two digits, rounded up so that it never claims more than was measured."""
    if not abs(share) < 1e100:
        return "any amount"
    value = max(100 * share, 1e-4)
    unit = 10.0 ** (np.floor(np.log10(value)) - 1)
    return f"{np.ceil(value / unit - 1e-9) * unit:.6g}%"


def span(low: float, high: float) -> str:
    """A range, with enough digits to show two of half its width."""
    return " to ".join(rounded(end, (high - low) / 2)[0] for end in (low, high))


def rounded(value: float, error: float) -> tuple[str, str]:
    """An error to two digits, and its value to the same decimal place: ("112.2", "1.4")."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}", f"{error:.2g}"
    place = _exponent(error, digits=2) - 1
    leading = max(_exponent(value, _MOST_DIGITS), place + 1) if value else place + 1
    if leading - place >= _MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g}", f"{error:.1e}"
    # Adding 0.0 turns -0.0 into 0.0.
    value, error = (round(float(number), -place) + 0.0 for number in (value, error))
    if -4 <= leading < 6:
        return f"{value:.{max(-place, 0)}f}", f"{error:.{max(-place, 0)}f}"
    digits = max(_exponent(value, _MOST_DIGITS) - place, 0)
    return f"{value:.{digits}e}" if value else "0", f"{error:.1e}"


def _exponent(number: float, digits: int) -> int:
    """The power of ten of the first digit, after rounding to so many `digits`."""
    return int(f"{number:.{digits - 1}e}".partition("e")[2])


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
