"""The options of a fit, and their checks against a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypedDict, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .errors import OptionError, listing
from .estimation.estimate import Settings
from .kinds import (
    Bandwidth,
    BootstrapErrors,
    CovDensity,
    CovType,
    Grid,
    Method,
    PerRow,
    Projection,
    Seed,
    WeightingName,
)
from .options import choice, count, flag, floats, positive, refuse_unknown, workers

MANY_INSTRUMENTS = 10
_MAX_GRID_POINTS = 1_000_000
_SYNONYMS = {
    **dict.fromkeys(["heteroskedastic", "hccm", "HeteroskedasticCovariance"], "robust"),
    **dict.fromkeys(["one-way", "OneWayClusteredCovariance", "ClusteredCovariance"], "clustered"),
}
_NOT_OFFERED = {
    **dict.fromkeys(
        ["unadjusted", "homoskedastic", "homo"],
        "the error density varies with an endogenous regressor, so use 'robust'.",
    ),
    "kernel": "there are no HAC errors. Cluster by period. For a kernel density, see cov_density.",
}


class SharedKeywords(TypedDict, total=False):
    """The keywords of `IVQR.fit` that a simulation passes on."""

    method: Method
    grid: Grid | None
    weighting: WeightingName | ArrayLike
    project_instruments: Projection
    bandwidth: Bandwidth
    cov_type: CovType
    cov_density: CovDensity
    cov_bandwidth: float | None
    bootstrap_errors: BootstrapErrors
    clusters: PerRow | None
    reps: int
    debiased: Literal[False]


class FitKeywords(SharedKeywords, total=False):
    """All the keywords of `IVQR.fit`."""

    seed: Seed
    n_jobs: int | None
    progress: bool


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The keywords of `IVQR.fit`, which describes them."""

    method: Method = "inverse"
    grid: Grid | None = None
    weighting: WeightingName | ArrayLike = "robust"
    project_instruments: Projection = None
    bandwidth: Bandwidth = None
    cov_type: CovType = "robust"
    cov_density: CovDensity = "window"
    cov_bandwidth: float | None = None
    bootstrap_errors: BootstrapErrors = "iqr"
    clusters: PerRow | None = None
    reps: int = 200
    seed: Seed = 0
    n_jobs: int | None = None
    progress: bool = True
    debiased: Literal[False] = False

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> FitOptions:
        for name in {"tau", "q", "quantile", "quantiles"} & set(keywords):
            raise OptionError(f"Unknown keyword {name!r}. Give several quantiles as taus=[...].")
        refuse_unknown(keywords, list(FitKeywords.__annotations__))
        return cls(**keywords)

    def __post_init__(self) -> None:
        choice(self.method, "method", get_args(Method))
        if not (self.project_instruments is None or _is(self.project_instruments, "jackknife")):
            flag(self.project_instruments, "project_instruments, unless it is 'jackknife',")
        if not _is(self.bandwidth, "plug-in"):
            positive(self.bandwidth, "bandwidth")
        choice(self.cov_density, "cov_density", get_args(CovDensity))
        positive(self.cov_bandwidth, "cov_bandwidth")
        choice(self.bootstrap_errors, "bootstrap_errors", get_args(BootstrapErrors))
        if flag(self.debiased, "debiased"):
            raise OptionError(
                "Quantile errors have no degrees-of-freedom correction. Leave out debiased."
            )
        count(self.reps, "reps", 2)
        workers(self.n_jobs)
        flag(self.progress, "progress")
        if self.clusters is None and self.cov_kind == "clustered":
            raise OptionError("cov_type='clustered' needs clusters=, a column name or an array.")
        if self.clusters is not None and self.cov_kind == "robust":
            raise OptionError("clusters= needs cov_type='clustered' or cov_type='bootstrap'.")

    @property
    def cov_kind(self) -> str:
        """The kind of covariance, under any of linearmodels' names."""
        name = str(self.cov_type)
        if name in _NOT_OFFERED:
            raise OptionError(f"cov_type cannot be {name!r}: {_NOT_OFFERED[name]}")
        return choice(
            _SYNONYMS.get(name, self.cov_type), "cov_type", ["robust", "clustered", "bootstrap"]
        )

    def settings(self, endog: Sequence[str], instruments: Sequence[str]) -> Settings:
        """The options that decide the point estimate, for a model with these columns."""
        project, is_default = self.project_instruments, _is(self.weighting, "robust")
        is_many = len(instruments) > max(MANY_INSTRUMENTS, len(endog))
        automatic = project is None and is_default and is_many
        projection = "jackknife" if automatic or _is(project, "jackknife") else None
        if self.method == "smoothed":
            if self.grid is not None or not is_default:
                raise OptionError("method='smoothed' has no grid and no weighting. Leave them out.")
            return Settings(self.method, None, "robust", projection, automatic, self.bandwidth)
        if self.bandwidth is not None:
            raise OptionError(
                "bandwidth belongs to method='smoothed'. For the standard errors' bandwidth, use "
                "cov_bandwidth; for the first stage's, fit_first_stage(bandwidth=...)."
            )
        projection = projection or ("least squares" if project else None)
        weighting = _weighting(
            self.weighting, [f"{name}.fitted" for name in endog] if projection else instruments
        )
        return Settings(self.method, _grid(self.grid, endog), weighting, projection, automatic)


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
