"""The options of a fit. Each is declared here, once, with its type and its default."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, TypedDict, TypeVar, cast, get_type_hints

from numpy.typing import ArrayLike

from .errors import OptionError
from .kinds import (
    Bandwidth,
    BiasCorrection,
    BootstrapErrors,
    CovDensity,
    CovType,
    Grid,
    Method,
    PerRow,
    ProjectInstruments,
    Seed,
    WeightingName,
)
from .options import refuse_unknown

Function = TypeVar("Function", bound=Callable[..., Any])


class SharedOptions(TypedDict, total=False):
    """The options that a simulation passes on. `IVQR.fit` describes them."""

    method: Annotated[Method, "inverse"]
    grid: Annotated[Grid | None, None]
    weighting: Annotated[WeightingName | ArrayLike, "robust"]
    project_instruments: Annotated[ProjectInstruments, None]
    refit_controls: Annotated[bool | None, None]
    bandwidth: Annotated[Bandwidth, None]
    bias_correction: Annotated[BiasCorrection, None]
    periods: Annotated[PerRow | None, None]
    cov_type: Annotated[CovType, "robust"]
    cov_density: Annotated[CovDensity, "window"]
    cov_bandwidth: Annotated[float | None, None]
    bootstrap_errors: Annotated[BootstrapErrors, "iqr"]
    clusters: Annotated[PerRow | None, None]
    reps: Annotated[int, 200]
    debiased: Annotated[Literal[False], False]


class FitOptions(SharedOptions, total=False):
    """All the options."""

    seed: Annotated[Seed, 0]
    n_jobs: Annotated[int | None, None]
    progress: Annotated[bool, True]


DEFAULTS = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(FitOptions, include_extras=True).items()
}


def with_defaults(given: Mapping[str, Any]) -> FitOptions:
    for name in {"tau", "q", "quantile", "quantiles"} & set(given):
        raise OptionError(f"Unknown keyword {name!r}. Give several quantiles as taus=[...].")
    refuse_unknown(given, list(DEFAULTS))
    return cast(FitOptions, {**DEFAULTS, **given})


def lists_fit_options(function: Function) -> Function:
    """Spell out a function's `**options` for help() and for tab completion."""
    signature, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    *own, _ = signature.parameters.values()
    listed = [inspect.Parameter(name, kind, default=value) for name, value in DEFAULTS.items()]
    function.__signature__ = signature.replace(parameters=own + listed)  # type: ignore[attr-defined]
    return function
