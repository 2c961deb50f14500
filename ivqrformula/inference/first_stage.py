"""The density-weighted first stage of Alejo, Galvao and Montes-Rojas."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import EstimationError
from ..estimation import density as densities
from ..estimation.estimate import Estimate, estimate
from ..estimation.problem import Problem
from ..parallel import in_threads
from ..solver.conditioning import supported_columns
from .influence import Influence, centred_residuals

DEFAULT_CAP = 5.0


class Density(NamedTuple):
    """First-stage weights, before any cap, and how they came about."""

    values: np.ndarray
    bandwidth: float | None = None
    crossing_share: float = 0.0
    at_edge: bool = False  # Whether a neighbouring fit ended at the edge of its grid.


class WeightedFit(NamedTuple):
    """mu = (W'FW)⁻¹ W'F d for each endogenous column, on the user's columns."""

    params: np.ndarray  # A column per endogenous regressor.
    influences: list[Influence]
    supported: np.ndarray  # The columns that the rows with weight can tell apart.
    gram: np.ndarray  # W'FW, on the conditioned columns.
    coefs: np.ndarray


def sparsity_weights(problem: Problem, fit: Estimate, bandwidth: float | None = None) -> Density:
    """The difference quotient of two full IVQR fits at tau ± H (the paper's equation for f)."""
    tau = fit.tau
    wide = bandwidth or 2 * densities.hall_sheather(tau, problem.nobs)
    wide = densities.inside_unit_interval(tau, wide)
    (low,), (high,) = in_threads(
        lambda level: iter([estimate(problem, level, fit.settings)]), [tau - wide, tau + wide]
    )
    gaps = low.inner_residuals(problem) - high.inner_residuals(problem)
    scale = densities.spread(fit.inner_residuals(problem)[None], problem.weights).item()
    values = densities.sparsity_density(gaps, wide, scale)
    at_edge = any(each.trace is not None and each.trace.at_edge for each in (low, high))
    return Density(values, wide, float(np.mean(values == 0)), at_edge)


def kernel_weights(problem: Problem, fit: Estimate, bandwidth: float | None = None) -> Density:
    """A Gaussian kernel of the structural residuals."""
    resids = centred_residuals(problem, fit)[0]
    wide = bandwidth or densities.kernel_bandwidth(resids[None], problem.weights, fit.tau).item()
    return Density(densities.kernel_density(resids, wide), wide)


def weighted_fit(problem: Problem, density: np.ndarray) -> WeightedFit:
    """Weighted least squares of D on W, with the influence that gives the HC0 sandwich."""
    design = problem.design
    if (count := np.count_nonzero(density)) <= design.ncols:
        raise EstimationError(
            f"Only {count} rows get a positive first-stage weight, too few for {design.ncols} "
            "columns. Sparsity weights vanish where the fitted quantiles coincide or cross, as at "
            "a mass point. Try density='kernel', a larger bandwidth or another tau."
        )
    density = density / density.mean()
    weights = design.weights * density
    gram = design.gram(weights)
    supported = supported_columns(gram)
    inverse, block = np.zeros_like(gram), np.ix_(supported, supported)
    inverse[block] = np.linalg.inv(gram[block])
    coefs, resids = np.zeros((design.ncols, problem.nendog)), problem.endog
    for _ in range(2):  # The second pass recovers digits lost to a large mean.
        coefs += inverse @ (design.matrix.T @ (resids * weights[:, None]))
        resids = problem.endog - design.matrix @ coefs
    loadings = problem.transform @ inverse
    influences = [Influence(design, loadings, density * resid) for resid in resids.T]
    return WeightedFit(problem.transform @ coefs, influences, supported, gram, coefs)


def r_squareds(problem: Problem, density: np.ndarray, fit: WeightedFit) -> np.ndarray:
    """The weighted R², partial R² and Shea's R² of each endogenous column, as three rows."""
    matrix, endog = problem.design.matrix, problem.endog
    weights = problem.weights * density / density.mean()

    def cross(columns: np.ndarray) -> np.ndarray:
        return columns.T @ (columns * weights[:, None])

    controls = np.flatnonzero(fit.supported[: problem.nexog])
    short = np.zeros_like(fit.coefs)
    short[controls] = np.linalg.solve(
        fit.gram[np.ix_(controls, controls)], fit.gram[controls] @ fit.coefs
    )
    left, partial_total = cross(endog - matrix @ fit.coefs), cross(endog - matrix @ short)
    centre = weights @ endog / weights.sum() if problem.has_constant else 0
    with np.errstate(divide="ignore", invalid="ignore"):  # D can be constant on the weighted rows.
        unit = np.outer(endog.std(axis=0), endog.std(axis=0)) + 1e-300
        explained = np.linalg.pinv((partial_total - left) / unit)
        return np.array(
            [
                1 - np.diag(left) / np.diag(cross(endog - centre)),
                1 - np.diag(left) / np.diag(partial_total),
                np.diag(np.linalg.pinv(partial_total / unit)) / np.diag(explained),
            ]
        )
