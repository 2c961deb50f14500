"""The options of a fit: each one's declaration, and what it chooses."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import (
    Annotated,
    Any,
    NamedTuple,
    TypedDict,
    TypeVar,
    cast,
    get_args,
    get_type_hints,
)

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .errors import OptionError, listing
from .estimation.estimator import Estimator
from .estimation.inverse import InverseEstimator
from .estimation.problem import Projection, has_many_instruments
from .estimation.smoothed import SmoothedEstimator
from .estimation.split_panel import SplitPanel
from .formula.sample_options import early_rows, read_sampling
from .formula.specification import Specification
from .formula.time_order import read_hac
from .inference.density import DensityRule, KernelDensity, WindowDensity
from .inference.distribution import Resampling
from .options import (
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
    choice,
    count,
    flag,
    floats,
    positive,
    refuse_unknown,
    seed_sequence,
    workers,
)
from .sampling.schemes import Independent, Sampling

# --------------------------------------------------------------------------------------------------
# The options of a fit. Each is declared here, once, with its type and its default.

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
    kernel: Annotated[str, "bartlett"]
    lags: Annotated[int | None, None]
    reps: Annotated[int, 200]
    debiased: Annotated[bool, False]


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


# --------------------------------------------------------------------------------------------------
# Check a fit's options against a model, and choose one kind of each thing that varies.

_MAX_GRID_POINTS = 1_000_000
# Coefficients for each observation. The draws' variance is too small by about this share.
_MOST_PARTIALLED = 0.1
_COV_TYPES = {  # Each with linearmodels' other names for it, in lower case.
    "robust": ["heteroskedastic", "hccm", "heteroskedasticcovariance"],
    "clustered": ["one-way", "onewayclusteredcovariance", "clusteredcovariance"],
    "kernel": ["hac", "kernelcovariance", "driscoll-kraay"],
    "unadjusted": ["homoskedastic", "homo", "homoskedasticcovariance"],
    "bootstrap": [],
}


class FitPlan(NamedTuple):
    estimator: Estimator
    sampling: Sampling
    density: DensityRule
    resampling: Resampling | None  # None for the sandwich.
    cov_type: str
    n_jobs: int | None
    progress: bool
    debiased: bool


def plan_fit(spec: Specification, keywords: Mapping[str, Any]) -> FitPlan:
    given = with_defaults(keywords)
    debiased = flag(given["debiased"], "debiased")
    if given["refit_controls"] is not None:
        flag(given["refit_controls"], "refit_controls")
    n_jobs, progress = workers(given["n_jobs"]), flag(given["progress"], "progress")
    cov_type = given["cov_type"] = cov_type_name(given["cov_type"])
    sampling = _sampling(spec, given)
    method = _ESTIMATORS[choice(given["method"], "method", list(_ESTIMATORS))]
    estimator = _corrected(spec, given, method(spec, given, _projection(spec, given, sampling)))
    density = _DENSITIES[choice(given["cov_density"], "cov_density", list(_DENSITIES))]
    width = positive(given["cov_bandwidth"], "cov_bandwidth")

    seed, reps = seed_sequence(given["seed"]), count(given["reps"], "reps", 2)
    errors = choice(given["bootstrap_errors"], "bootstrap_errors", get_args(BootstrapErrors))
    resampling = None
    if cov_type == "bootstrap":
        _check_bootstrap(spec, sampling)
        resampling = Resampling(seed.spawn(reps), errors, n_jobs, progress)
    rule = density(width, is_constant=cov_type == "unadjusted")
    return FitPlan(estimator, sampling, rule, resampling, cov_type, n_jobs, progress, debiased)


def _sampling(spec: Specification, given: FitOptions) -> Sampling:
    cov_type, has_clusters = given["cov_type"], given["clusters"] is not None
    if has_clusters and cov_type not in ("clustered", "bootstrap"):
        raise OptionError("clusters= needs cov_type='clustered' or cov_type='bootstrap'.")
    if cov_type == "kernel":
        bandwidth, is_smoothed = given["bandwidth"], _is(given["method"], "smoothed")
        may_be_lags = isinstance(bandwidth, int | np.integer) and given["lags"] is None
        if may_be_lags or (bandwidth is not None and not is_smoothed):
            raise OptionError(
                "Give the HAC bandwidth as lags=. Here bandwidth= belongs to method='smoothed'."
            )
        return read_hac(spec, given["periods"], given["kernel"], given["lags"])
    if given["lags"] is not None or given["kernel"] != DEFAULTS["kernel"]:
        more = " There is no bootstrap for serially correlated data." * (cov_type == "bootstrap")
        raise OptionError(f"lags= and kernel= need cov_type='kernel'.{more}")
    if cov_type == "clustered" and not has_clusters:
        raise OptionError("cov_type='clustered' needs clusters=, a column name or an array.")
    if cov_type == "unadjusted" and spec.is_unconditional:
        raise OptionError(
            "The errors of an unconditional fit depend on the controls, so cov_type cannot be "
            "'unadjusted'. Use 'robust'."
        )
    if given["debiased"] and not has_clusters:
        problem = spec.as_written.problem
        return Independent(problem.nobs - problem.df_model)
    return read_sampling(spec, given["clusters"])


def _check_bootstrap(spec: Specification, sampling: Sampling) -> None:
    """A draw partials out the controls again, which absorbs part of its own weights' variation."""
    problem = spec.as_written.problem
    count = problem.nexog + problem.effects.count
    if spec.is_unconditional and not sampling.ways and count > _MOST_PARTIALLED * problem.nobs:
        raise OptionError(
            f"With {count:,} controls and fixed effects for {problem.nobs:,} observations, the "
            "bootstrap would understate the standard errors of unconditional effects. In a panel, "
            "draw whole groups with clusters=. Otherwise use cov_type='robust'."
        )


def _inverse(spec: Specification, given: FitOptions, projection: Projection) -> Estimator:
    if given["bandwidth"] is not None:
        raise OptionError(
            "bandwidth belongs to method='smoothed'. For the standard errors' bandwidth, use "
            "cov_bandwidth; for the first stage's, fit_first_stage(bandwidth=...)."
        )
    names = spec.instrument_names
    if projection.kind != "none":
        names = [f"{name}.fitted" for name in spec.endog_names]
    weighting = _weighting(given["weighting"], names)
    grid, refit = _grid(given["grid"], spec.endog_names), given["refit_controls"]
    return InverseEstimator(projection, weighting, grid, grid is None if refit is None else refit)


def _smoothed(spec: Specification, given: FitOptions, projection: Projection) -> Estimator:
    if given["grid"] is not None or not _is(given["weighting"], "robust"):
        raise OptionError("method='smoothed' has no grid and no weighting. Leave them out.")
    rule = given["bandwidth"]
    bandwidth = rule if _is(rule, "plug-in") else positive(rule, "bandwidth")
    return SmoothedEstimator(projection, bandwidth)


_ESTIMATORS = {"inverse": _inverse, "smoothed": _smoothed}
_DENSITIES: dict[str, type[DensityRule]] = {"window": WindowDensity, "kernel": KernelDensity}


def _corrected(spec: Specification, given: FitOptions, estimator: Estimator) -> Estimator:
    if given["bias_correction"] is None:
        if given["periods"] is not None and given["cov_type"] != "kernel":
            raise OptionError(
                "periods belongs to bias_correction='split-panel' or cov_type='kernel'. Add one."
            )
        return estimator
    choice(given["bias_correction"], "bias_correction", ["split-panel"])
    if spec.is_unconditional:
        raise OptionError(
            "Unconditional effects have no short-panel bias to correct, because no fixed effect "
            "enters the quantile function. Leave out bias_correction."
        )
    return SplitPanel(estimator.projection, estimator, early_rows(spec, given["periods"]))


def _projection(spec: Specification, given: FitOptions, sampling: Sampling) -> Projection:
    asked = given["project_instruments"]
    if asked is None:
        is_needed = _is(given["weighting"], "robust") and has_many_instruments(spec.problem)
        return Projection("jackknife", sampling, automatic=True) if is_needed else Projection()
    if _is(asked, "jackknife"):
        return Projection("jackknife", sampling)
    if _is(asked, "row-jackknife"):
        return Projection("jackknife")
    projects = flag(asked, "project_instruments, unless it is 'jackknife' or 'row-jackknife',")
    return Projection("least squares" if projects else "none")


def cov_type_name(name: Any) -> Any:
    """The kind of covariance, under any of linearmodels' names."""
    name = name.lower() if isinstance(name, str) else name
    main = next((each for each, others in _COV_TYPES.items() if str(name) in others), name)
    return choice(main, "cov_type", list(_COV_TYPES))


def _is(value: object, name: str) -> bool:
    return isinstance(value, str) and value == name


def _weighting(value: Any, names: Sequence[str]) -> str | np.ndarray:
    size = len(names)
    if isinstance(value, pd.DataFrame):
        for axis, labels in enumerate(value.axes):
            if not labels.equals(pd.RangeIndex(len(labels))):
                if sorted(map(str, labels)) != sorted(names):
                    raise OptionError(f"Label weighting's rows and columns with: {listing(names)}.")
                value = value.set_axis(labels.map(str), axis=axis).reindex(names, axis=axis)
            elif not value.axes[1 - axis].equals(labels):
                raise OptionError("Label both the rows and the columns of weighting, or neither.")
    if isinstance(value, str):
        name = choice(value, "weighting", get_args(WeightingName))
        return np.eye(size) if name == "identity" else name
    matrix = np.atleast_2d(floats(value, "weighting"))
    if matrix.shape == (size, size) and (np.diag(matrix) > 0).all():
        scale = np.sqrt(np.diag(matrix))
        unit = matrix / scale / scale[:, None]
        if np.allclose(unit, unit.T) and np.linalg.eigvalsh(unit)[0] > 1e-12:
            return (matrix + matrix.T) / 2
    raise OptionError(
        f"A weighting matrix must be {size} x {size} (a row per instrument), symmetric and "
        "positive definite."
    )


def _is_list_of_axes(value: Any, size: int) -> bool:
    """A nested list holds points. Only where it cannot, it may hold each column's values."""
    is_nested = isinstance(value, list | tuple) and len(value) == size > 1
    return is_nested and any(np.size(each) != size for each in value)


def _grid(value: Any, endog: Sequence[str]) -> np.ndarray | None:
    """Trial values with a row per point and a column per endogenous regressor."""
    if value is None:
        return None
    if not endog:
        raise OptionError("The model has nothing endogenous to search over. Leave out grid.")
    if isinstance(value, Mapping | pd.DataFrame):
        if sorted(map(str, value)) != sorted(endog):
            raise OptionError(f"grid must have one entry for each of: {listing(endog)}.")
        axes = [floats(value[name], "grid").ravel() for name in endog]
        if isinstance(value, pd.DataFrame):
            return np.column_stack(axes)
    elif _is_list_of_axes(value, len(endog)):
        axes = [floats(axis, "grid").ravel() for axis in value]
    else:
        points = floats(value, "grid")
        points = points[:, None] if points.ndim == 1 and len(endog) == 1 else points
        if points.ndim == 2 and points.shape[1] == len(endog) and len(points) <= _MAX_GRID_POINTS:
            return points
        raise OptionError(
            f"grid must list up to {_MAX_GRID_POINTS:,} trial values for {listing(endog)}, such as "
            "numpy.linspace(0, 1, 251), or be a dict with such a list for each endogenous column."
        )
    if np.prod([float(len(axis)) for axis in axes]) > _MAX_GRID_POINTS:
        raise OptionError(f"grid has more than {_MAX_GRID_POINTS:,} points. Use fewer values.")
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(endog))
