"""Censored outcomes: any estimator, on a subsample in which the censoring does not matter.

An estimator needs to know only on which side of its fitted quantile each true outcome lies. That is
known except for the ambiguous observations, which are at a bound with their fitted quantile on or
beyond it. Following Chernozhukov and Hong (2002), we keep a subsample in which those are rare. It
is chosen on X and Z alone, because choosing on D or y would break the moment condition.

`fit_within_bounds` alternates between fitting and choosing the subsample. The `Selection` classes
at the end of this file tell the rest of the package which observations a fit used.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..errors import EstimationError
from ..sampling.schemes import Sampling
from ..solver.matrices import condition, supported_columns
from ..solver.quantile import quantile_fit
from ..solver.regression import Regression
from .density import residual_scale, rounding
from .estimator import Estimate, Estimator, FittedQuantile
from .inverse import InverseEstimate, InverseEstimator
from .problem import Problem, Projection

# In standard deviations of the number of observations below a quantile. So few ambiguous
# observations move the estimate little, compared with its sampling error.
_TOLERATED = 0.3
_FREE_ROUNDS = 3  # Rounds in which the subsample may grow. Later it only shrinks, so it settles.
_MOST_ROUNDS = 10  # If the subsample has not settled by then, the quantile gets no estimate.
# The first fit's censored share, over the share that lies beyond the quantile on that side. It is
# well below one, so that the fitted quantile starts inside the bounds.
_FIRST_SHARE = 0.25
_FEWEST_BEYOND = 5  # Observations on the thinner side of the quantile. With fewer it is an extreme.
_ROUNDING = 1e-7  # A loading below this, on a column of unit size, is rounding error.
# A relative change for each standard deviation of the outcome. It is far above rounding error, yet
# so small that it only decides between observations that would otherwise tie.
_TIE_BREAK = 1e-6


def fit_within_bounds(
    estimator: Estimator, problem: Problem, bounds: Bounds, tau: float
) -> tuple[Estimate, Selection]:
    """The estimate, and the observations that it uses.

    1. Start from observations with little censoring.
    2. Fit, and order all observations by how far inside the bounds X and Z put their quantile.
    3. Keep the longest run in that order with a tolerable number of ambiguous observations.
    4. Repeat from step 2 until the subsample settles.

    The iteration and its constants are our own.
    """
    sides, weights = bounds.sides(problem.outcome), problem.weights
    if not sides.any():
        return estimator.fit(problem, tau), ALL_OBSERVATIONS
    outcome = _beyond_the_bounds(problem, sides)
    chosen = _first_subsample(problem, bounds, tau)
    for number in range(_MOST_ROUNDS):
        selection = _identifying_subsample(problem, chosen, outcome)
        if selection is None or chosen.sum() < _fewest_observations(problem, tau):
            break
        try:
            estimate = estimator.among(selection.rows).fit(selection.problem(problem), tau)
        except EstimationError:
            if chosen.all():
                raise
            break

        fitted = _fitted(problem, estimate, selection)
        ambiguous = weights * is_ambiguous(sides, problem.outcome - fitted)
        order, is_cut = _safest_first(problem, bounds, fitted)
        most = tolerated(np.cumsum(weights[order] ** 2), tau)
        following = _longest_run(order, is_cut & (np.cumsum(ambiguous[order]) <= most))
        is_late = number >= _FREE_ROUNDS
        is_acceptable = ambiguous[chosen].sum() <= 2 * tolerated((weights[chosen] ** 2).sum(), tau)
        if (following == chosen).all() or (is_late and is_acceptable):
            return estimate, selection
        chosen = following & chosen if is_late else following
    return _unidentified(problem, tau)


class Bounds(NamedTuple):
    """The censoring points, which may differ by observation. An absent bound is infinite."""

    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf

    def sides(self, outcome: np.ndarray) -> np.ndarray:
        """-1 for an observation at its lower bound, 1 at its upper bound, and 0 between them."""
        return (outcome >= self.upper).astype(np.int8) - (outcome <= self.lower)

    @property
    def exist(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def clipped(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, self.lower, self.upper)

    def margins(self, values: np.ndarray) -> np.ndarray:
        """How far each value is inside its nearer bound."""
        return np.minimum(values - self.lower, self.upper - values)


NO_BOUNDS = Bounds()


def is_ambiguous(sides: np.ndarray, resids: np.ndarray) -> np.ndarray:
    """Whether an observation is at a bound, with its fitted quantile on or beyond that bound."""
    return (sides != 0) & (sides * resids <= rounding(resids))


def tolerated(squared_weights: np.ndarray | float, tau: float) -> np.ndarray:
    """How many ambiguous observations are tolerated: 0.3 sqrt(n tau (1 - tau)).

    With weights, n is the sum of their squares.
    """
    return _TOLERATED * np.sqrt(tau * (1 - tau) * squared_weights)


def _beyond_the_bounds(problem: Problem, sides: np.ndarray) -> np.ndarray:
    """y, with each censored observation moved one typical residual beyond its bound.

    Any value beyond the bound serves for an observation that is not ambiguous. An ambiguous one
    that is kept has its quantile just past the bound, so its true outcome most likely lies further
    out. Leaving it at the bound would also crowd the residuals near zero, and understate the
    standard errors.
    """
    design = problem.design
    resids = problem.outcome - design.matrix @ design.least_squares(problem.outcome)
    return problem.outcome + sides * residual_scale(resids[None], problem.weights).item()


def _first_subsample(problem: Problem, bounds: Bounds, tau: float) -> np.ndarray:
    """A mask of observations with little censoring, enlarged until they identify the model."""
    sides, weights = bounds.sides(problem.outcome), problem.weights
    order, is_cut = _safest_first(problem, bounds, problem.outcome)
    censored = np.cumsum((weights * ((sides < 0) / tau + (sides > 0) / (1 - tau)))[order])
    has_few_censored = censored <= _FIRST_SHARE * np.cumsum(weights[order])
    count = max(
        int(_longest_run(order, has_few_censored & is_cut).sum()),
        2 * _fewest_observations(problem, tau),
    )
    while count < problem.nobs:
        count += int(is_cut[count - 1 :].argmax())
        chosen = _longest_run(order, np.arange(problem.nobs) < count)
        if _identifying_subsample(problem, chosen, problem.outcome) is not None:
            return chosen
        count *= 2
    return np.ones(problem.nobs, dtype=bool)


def _safest_first(
    problem: Problem, bounds: Bounds, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The observations in order of how far inside the bounds the fit of `values` on W puts them.

    Also returns where in that order a run may end. Observations that tie stay together, so that
    their order in the data cannot matter.
    """
    margins = bounds.margins(problem.design.matrix @ problem.design.least_squares(values))
    margins = np.minimum(margins, 1e100)  # Observations with no bound tie.
    order = np.argsort(-margins)
    return order, np.append(-np.diff(margins[order]) > 1e-9 * values.std(), True)


def _longest_run(order: np.ndarray, may_end: np.ndarray) -> np.ndarray:
    """A mask of the first observations in `order`, up to the last place where the run may end."""
    chosen = np.zeros(len(order), dtype=bool)
    chosen[order[: np.flatnonzero(may_end).max(initial=-1) + 1]] = True
    return chosen


def _fewest_observations(problem: Problem, tau: float) -> int:
    """The smallest subsample worth fitting: a few beyond the quantile, and two for each column."""
    enough = max(_FEWEST_BEYOND / min(tau, 1 - tau), 2 * problem.design.ncols)
    return min(round(enough), problem.nobs)


def _fitted(problem: Problem, estimate: Estimate, selection: _Subsample) -> np.ndarray:
    """Each observation's fitted quantile. A category that was left out gets a level of its own."""
    fitted = problem.structural_fit(estimate.params)
    if lost := list(map(problem.structural_fit, selection.lost_params(len(estimate.params)).T)):
        conditioned = condition([np.column_stack(lost)])
        design = Regression(conditioned.matrix, problem.weights)
        resids = selection.outcome - fitted
        coefs = quantile_fit(design, resids, estimate.tau, highest=problem.is_right_skewed)[0]
        fitted += design.matrix @ coefs
    return fitted


def _unidentified(problem: Problem, tau: float) -> tuple[Estimate, Selection]:
    """A placeholder estimate, for a quantile that censoring hides."""
    params, coefs = np.zeros(problem.nexog + problem.nendog), np.zeros(problem.design.ncols)
    estimator, nothing = InverseEstimator(Projection()), FittedQuantile(coefs, np.empty(0))
    return InverseEstimate(
        estimator, tau, params, nothing, nothing, np.empty((0, 0))
    ), _NoObservations()


def _identifying_subsample(
    problem: Problem, chosen: np.ndarray, outcome: np.ndarray
) -> _Subsample | None:
    """The selection for the mask `chosen`, or None if those observations do not identify alpha.

    They identify alpha if the endogenous regressors, and at least as many instruments, vary among
    them.
    """
    design, k = problem.design, problem.nexog
    gram = design.gram(problem.weights * chosen)
    supported = supported_columns(gram)
    if supported[k:].sum() < problem.nendog or not _endog_varies(problem, chosen, gram, supported):
        return None

    lost = np.eye(design.ncols)[:, ~supported]
    lost[supported] = -np.linalg.solve(gram[supported][:, supported], gram[supported] @ lost)
    rows = chosen.copy()
    if lost.size:
        # Pivoting adds one observation for each unidentified direction. Among observations with
        # the same regressors it takes the most extreme outcome, so their order does not matter.
        loadings = (design.matrix @ lost).T * (1 + design.leverage)
        deviations = np.abs(problem.outcome - problem.outcome.mean())
        loadings *= 1 + _TIE_BREAK * deviations / outcome.std()
        pivots = linalg.qr(loadings, mode="r", pivoting=True)[-1]
        rows[pivots[: lost.shape[1]]] = True

    inverse = linalg.solve_triangular(problem.transform, np.eye(design.ncols))
    sizes = np.sqrt(np.diag(inverse.T @ design.metric @ inverse))
    lost = problem.transform @ lost
    lost[np.abs(lost) * sizes[:, None] < _ROUNDING] = 0
    return _Subsample(rows, lost, k, outcome, problem.outcome)


def _endog_varies(
    problem: Problem, chosen: np.ndarray, gram: np.ndarray, supported: np.ndarray
) -> bool:
    """Whether every endogenous regressor varies given X, among the chosen observations."""
    if not problem.nendog:
        return True
    controls = np.flatnonzero(supported[: problem.nexog])
    endog = problem.endog_variation / problem.endog_variation.std(axis=0)
    weighted = endog * (problem.weights * chosen)[:, None]
    cross = (problem.design.transposed @ weighted)[controls]
    joint = np.block([[gram[np.ix_(controls, controls)], cross], [cross.T, endog.T @ weighted]])
    return bool(supported_columns(joint)[len(controls) :].all())


class Selection:
    """The observations that a fit uses. This class keeps all of them."""

    def problem(self, whole: Problem) -> Problem:
        return whole

    def sampling(self, whole: Sampling) -> Sampling:
        return whole

    def taken(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of the model's observations, the values for the fit's."""
        return values

    def padded(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `taken`, with zero for an observation that is left out."""
        return values

    def outcomes(self, own: Problem) -> tuple[np.ndarray, np.ndarray]:
        """The whole sample's outcome, as observed and with censored values moved past the bound."""
        return own.outcome, own.outcome

    def lost_params(self, count: int) -> np.ndarray:
        """A column for each direction of (beta, alpha) that the observations do not identify."""
        return np.zeros((count, 0))

    def misses_columns(self, count: int) -> np.ndarray:
        """Which coefficients of a regression on W the observations do not identify."""
        return np.zeros(count, dtype=bool)


ALL_OBSERVATIONS = Selection()


class _NoObservations(Selection):
    """The selection for a quantile that is not identified. Its fit is only a placeholder."""

    def problem(self, whole: Problem) -> Problem:
        return replace(whole, is_identified=False)

    def lost_params(self, count: int) -> np.ndarray:
        return np.eye(count)

    def misses_columns(self, count: int) -> np.ndarray:
        return np.ones(count, dtype=bool)


@dataclass(frozen=True, eq=False)
class _Subsample(Selection):
    """Some of the observations, chosen on X and Z.

    A category that is left out entirely keeps one observation, so that every column keeps its
    place. That observation is fitted exactly, and moves no other coefficient.
    """

    rows: np.ndarray  # A mask of the observations that are kept.
    lost: np.ndarray  # A column for each direction of W's coefficients that is not identified.
    nexog: int
    outcome: np.ndarray = field(repr=False)  # All of y, with censored values moved past the bound.
    observed: np.ndarray = field(repr=False)

    def problem(self, whole: Problem) -> Problem:
        weights = whole.weights[self.rows] / whole.weights[self.rows].mean()
        conditioned = condition([whole.design.matrix[np.flatnonzero(self.rows)].toarray()])
        return Problem(
            outcome=whole.outcome[self.rows],
            endog=whole.endog[self.rows],
            net_outcome=self.outcome[self.rows],
            net_endog=whole.net_endog[self.rows],
            design=Regression(conditioned.matrix, weights),
            transform=whole.transform @ conditioned.transform,
            nexog=whole.nexog,
            group_size=max(round(whole.group_size * self.rows.mean()), 1),
        )

    def sampling(self, whole: Sampling) -> Sampling:
        return whole.among(self.rows)

    def taken(self, values: np.ndarray) -> np.ndarray:
        return values[self.rows]

    def padded(self, values: np.ndarray) -> np.ndarray:
        every = np.zeros((len(self.rows), *values.shape[1:]), values.dtype)
        every[self.rows] = values
        return every

    def outcomes(self, own: Problem) -> tuple[np.ndarray, np.ndarray]:
        return self.observed, self.outcome

    def lost_params(self, count: int) -> np.ndarray:
        of_controls = self.lost[: self.nexog, ~self.lost[self.nexog :].any(axis=0)]
        return np.pad(of_controls, [(0, count - self.nexog), (0, 0)])

    def misses_columns(self, count: int) -> np.ndarray:
        return np.count_nonzero(self.lost, axis=1) > 0
