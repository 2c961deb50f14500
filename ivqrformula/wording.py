"""How numbers are spelled, in tables and in sentences."""

from __future__ import annotations

import math

LARGE = 1000  # From here up, as with dollars, decimals are noise.
_MOST_DECIMALS, _HUGE = 9, 1e15  # Beyond these, only an exponent is readable.


def fixed(value: float, decimals: int) -> str:
    if math.isnan(value):
        return ""
    if decimals > _MOST_DECIMALS or abs(value) >= _HUGE:
        return f"{value:.3e}"
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"  # Adding zero turns -0 into 0.


def number(value: float) -> str:
    """A number in a sentence: four significant digits, with thousands marked."""
    return fixed(value, 0) if LARGE <= abs(value) < math.inf else f"{value:.4g}"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"
