"""The two estimates of the error density that a sandwich can rest on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..estimation.density import kernel_bandwidth, kernel_density
from ..estimation.estimator import ErrorDensity
from ..estimation.influence import Influence
from ..estimation.scores import degrees_of_freedom_factor, rounding
from ..sampling.scheme import Sampling
from ..solver.regression import Regression
from .window import Window, row_counts


class Plane(NamedTuple):
    """An exact quantile regression, which passes through as many rows as it has coefficients."""

    design: Regression
    resids: np.ndarray
    tau: float
    copies: float  # How often each observation on it is repeated within its cluster, on average.


def copies_on_plane(design: Regression, resids: np.ndarray, sampling: Sampling) -> float:
    """Repeats arise where a variable of a family or a school is merged onto its members."""
    rows = np.flatnonzero(np.abs(resids) <= rounding(resids))
    if not sampling.cluster_counts or len(rows) <= design.rank:
        return 1.0
    fingerprints = design.matrix[rows] @ np.random.default_rng(0).normal(size=design.ncols)
    groups = np.broadcast_to(design.effects.by_row(np.arange(design.effects.count)), design.nobs)
    keys = np.column_stack(
        [*(way.codes[rows] for way in sampling.ways), groups[rows], fingerprints]
    )
    return len(rows) / max(len(np.unique(keys, axis=0)), design.rank)


@dataclass(frozen=True)
class WindowDensity:
    """The default, which comes with allowances for small samples."""

    width: float | None = None

    def estimate(self, plane: Plane, resids: np.ndarray) -> ErrorDensity:
        window = self._window(plane)
        mean = window.mean_density(plane.resids)
        values = mean * window.relative_density(plane.resids)
        return ErrorDensity(values, resids, window.width / mean, is_kernel=False)

    def mean(self, plane: Plane) -> float:
        return self._window(plane).mean_density(plane.resids)

    def adjusted(self, influence: Influence, design: Regression, sampling: Sampling) -> Influence:
        if influence.indicator_tau is not None and sampling.knows_variance(design):
            factor = degrees_of_freedom_factor(design, influence.density)
            return influence._replace(bread=influence.bread * np.sqrt(factor))
        scores = sampling.leave_out_scores(design, influence.scores, influence.density)
        return influence._replace(scores=scores, adjusted=True)

    def _window(self, plane: Plane) -> Window:
        counts = row_counts(plane.resids, plane.design.rank, plane.copies)
        return Window(plane.design, plane.tau, self.width, counts)


@dataclass(frozen=True)
class KernelDensity:
    """Powell's Gaussian kernel, with the textbook sandwich."""

    width: float | None = None

    def estimate(self, plane: Plane, resids: np.ndarray) -> ErrorDensity:
        width = self.width or kernel_bandwidth(resids[None], plane.design.weights, plane.tau).item()
        # The floor keeps J invertible when every row of a small category is far from the plane.
        values = kernel_density(resids, width) + 1e-12 / width
        return ErrorDensity(values, resids, width, is_kernel=True)

    def adjusted(self, influence: Influence, design: Regression, sampling: Sampling) -> Influence:
        return influence


DensityRule = WindowDensity | KernelDensity
