"""The types of the arguments that users pass, and their checks."""

from __future__ import annotations

import contextvars
import functools
import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, ParamSpec, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .errors import IVQRWarning, OptionError, listing, suggestion, warn

# --------------------------------------------------------------------------------------------------
# The types of what users pass.


class OtherFrame(Protocol):
    """A Polars frame or an Arrow table, named without importing either."""

    @property
    def schema(self) -> object: ...


Frame: TypeAlias = pd.DataFrame | OtherFrame | Mapping[str, ArrayLike] | np.ndarray
Columns: TypeAlias = pd.DataFrame | pd.Series | OtherFrame | ArrayLike
PerRow: TypeAlias = str | pd.Series | pd.DataFrame | ArrayLike  # A name, or a value for each row.
Censored: TypeAlias = Sequence[float | PerRow | None] | None  # The lower and the upper bound.
Names: TypeAlias = str | Sequence[str]
Grid: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | pd.DataFrame
Seed: TypeAlias = int | np.random.Generator | None
Context: TypeAlias = Mapping[str, Any]

Method = Literal["inverse", "smoothed"]
WeightingName = Literal["robust", "iid", "identity"]
CovType = Literal[
    "robust",
    "clustered",
    "kernel",
    "unadjusted",
    "bootstrap",
    "hac",
    "homoskedastic",
    "homo",
    "heteroskedastic",
    "hccm",
    "one-way",
]
CovDensity = Literal["window", "kernel"]
BootstrapErrors = Literal["iqr", "sd"]
ProjectInstruments: TypeAlias = bool | Literal["jackknife", "row-jackknife"] | None
Bandwidth: TypeAlias = float | Literal["plug-in"] | None
BiasCorrection: TypeAlias = Literal["split-panel"] | None
Statistic = Literal["score", "wald"]
RobustStatistic = Literal["score", "conditional", "wald"]
DensityName = Literal["window", "kernel", "sparsity"]
FirstStageHypothesis = Literal["irrelevant", "constant"]
ProcessHypothesis = Literal["no_effect", "constant", "dominance", "exogeneity"]


# --------------------------------------------------------------------------------------------------
# Checks of the arguments that users pass, each with an error that says how to fix it.

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Choice = TypeVar("Choice", bound=str)
_OTHER_NAMES = {"q": "tau", "quantile": "tau", "vce": "cov_type", "random_state": "seed"}
# One public method may pass its level on to another, and the user should be warned once.
_LEVEL_WAS_CHECKED = contextvars.ContextVar("level_was_checked", default=False)


def known_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Answer a mistyped keyword with the nearest ones, and question a low confidence `level`."""
    parameters = list(inspect.signature(function).parameters)
    known = [name for name in parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        refuse_unknown(kwargs, known)
        if "level" not in known or _LEVEL_WAS_CHECKED.get():
            return function(*args, **kwargs)
        by_position = dict(zip(parameters, args, strict=False))
        _question_low_level(kwargs.get("level", by_position.get("level")))
        before = _LEVEL_WAS_CHECKED.set(True)
        try:
            return function(*args, **kwargs)
        finally:
            _LEVEL_WAS_CHECKED.reset(before)

    return checked


def _question_low_level(level: Any) -> None:
    """In statsmodels and pyfixest the argument is the significance level, so 0.05 means 95%."""
    if _is_number(level) and 0 < level < 0.5:
        low, high = float(level), 1 - float(level)
        warn(
            f"level={low:g} asks for a {100 * low:g}% confidence interval, because level is the "
            f"confidence level and not the significance level. For a {100 * high:g}% interval, "
            f"pass level={high:g}.",
            IVQRWarning,
        )


def refuse_unknown(keywords: Mapping[str, Any], known: Sequence[str]) -> None:
    for name in keywords:
        if name not in known:
            hint = suggestion(_OTHER_NAMES.get(name, name), known)
            raise OptionError(f"Unknown keyword {name!r}. {hint}")


def choice(value: Any, name: str, allowed: Sequence[Choice]) -> Choice:
    if not isinstance(value, str) or value not in allowed:
        raise OptionError(f"{name} cannot be {value!r}. {suggestion(value, allowed)}")
    return allowed[allowed.index(value)]


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def fraction(value: Any, name: str) -> float:
    """A number strictly between 0 and 1."""
    if _is_number(value) and 1e-9 < value < 1 - 1e-9:
        return float(value)
    hint = ""
    if _is_number(value) and 1 < value < 100:
        hint = f" For {value:g}%, use {value / 100:g}."
    elif name == "tau" and isinstance(value, list | tuple | np.ndarray):
        hint = " For several quantiles, use fit_process."
    raise OptionError(f"{name} must be a number strictly between 0 and 1, not {value!r}.{hint}")


def quantiles(values: Any) -> list[float]:
    """Distinct quantiles in increasing order."""
    listed = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if not listed:
        raise OptionError("taus is empty. Give at least one quantile, such as [0.25, 0.5, 0.75].")
    # Rounding makes the 0.15000000000000002 of numpy.arange the same label as 0.15.
    return sorted({round(fraction(value, "tau"), 12) for value in listed})


def positive(value: Any, name: str) -> float | None:
    if value is not None and not (_is_number(value) and 0 < value < np.inf):
        raise OptionError(f"{name} must be a positive number or None, not {value!r}.")
    return None if value is None else float(value)


def count(value: Any, name: str, least: int) -> int:
    if not (_is_number(value) and isinstance(value, numbers.Integral) and int(value) >= least):
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def workers(value: Any) -> int | None:
    if value is not None and not (isinstance(value, numbers.Integral) and value != 0):
        raise OptionError(f"n_jobs must be a number of workers, or -1 for all, not {value!r}.")
    return None if value is None else int(value)


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    return np.random.SeedSequence(None if seed is None else count(seed, "seed", 0))


def one_of(name: Any, known: Sequence[str], what: str) -> str:
    """A name among `known`, which may be left out when there is only one."""
    if name is None and len(known) == 1:
        return known[0]
    if name is None:
        raise OptionError(f"Say which one with {what}=. Choose from: {listing(known)}.")
    return choice(name, what, known)


def floats(values: Any, name: str) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.full(1, np.nan)
    if not array.size or not (np.abs(array) < 1e100).all():
        raise OptionError(f"{name} must hold finite numbers, and at least one.")
    return array
