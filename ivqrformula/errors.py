"""The package's errors and warnings, and how its messages spell things."""

from __future__ import annotations

import contextvars
import difflib
import inspect
import math
import warnings
from collections import ChainMap
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any

# --------------------------------------------------------------------------------------------------
# The package's errors and warnings.

# The filters of the warnings module are shared by all threads, and this is not.
WARNINGS_ARE_SHOWN_AS_NOTES = contextvars.ContextVar("as_notes", default=False)


class IVQRError(ValueError):
    """Base class of every error the package raises on purpose."""


class FormulaError(IVQRError):
    """The formula cannot be read, or does not describe an IV model."""


class DataError(IVQRError):
    """The data cannot support the model."""


class OptionError(IVQRError, TypeError):
    """An argument is unknown, or has a value or type that cannot be used."""


class EstimationError(IVQRError):
    """The input is valid, but the estimate asked for does not exist on these data."""


class IVQRWarning(UserWarning):
    """Base class of every warning the package gives."""


class CollinearityWarning(IVQRWarning):
    """Redundant columns were dropped."""


class FormulaWarning(IVQRWarning):
    """The formula runs, but may not mean what was intended."""


class DataWarning(IVQRWarning):
    """The model runs, but a feature of the data makes its results less reliable."""


def _users_frame() -> tuple[FrameType, int]:
    """The first frame on the stack that is not the package's own, and how far up it is."""
    frame, depth = inspect.currentframe(), 0
    assert frame is not None
    ours = (__package__, "functools")
    while frame.f_back and str(frame.f_globals.get("__name__")).split(".")[0] in ours:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[IVQRWarning]) -> None:
    """Warn at the user's own line."""
    if not WARNINGS_ARE_SHOWN_AS_NOTES.get():
        warnings.warn(message, category, stacklevel=_users_frame()[1])


def users_names() -> Mapping[str, Any]:
    """The variables that the line which called the package can see."""
    frame = _users_frame()[0]
    return ChainMap(frame.f_locals, frame.f_globals)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names for a message, cut short when there are many."""
    shown = [str(name) for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence naming what a mistyped name may have meant."""
    choices, typed = [str(choice) for choice in known], str(name).strip().lower()
    lowered = [choice.strip().lower() for choice in choices]
    close = difflib.get_close_matches(typed, lowered, n=3)
    close += sorted((c for c in lowered if len(typed) > 1 and c.startswith(typed)), key=len)
    nearest = [repr(choices[lowered.index(match)]) for match in dict.fromkeys(close)][:3]
    if nearest:
        return f"Did you mean {' or '.join(nearest)}?"
    return f"Choose from: {listing(choices, 12)}."


# --------------------------------------------------------------------------------------------------
# How numbers are spelled, in tables and in sentences.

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
