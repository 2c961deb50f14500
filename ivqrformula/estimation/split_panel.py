"""The split-panel jackknife (Dhaene and Jochmans 2015), around any estimator.

Fixed effects that rest on T observations each bias an estimate by about B / T. In half of the panel
the bias is 2B / T. So the leading bias cancels in

    corrected = 2 whole - (early half + late half) / 2
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..errors import EstimationError
from ..solver.effects import GroupEffects
from ..solver.matrices import condition
from ..solver.regression import Regression
from .estimator import ErrorDensity, Estimate, Estimator, Influence, Part, with_effects
from .problem import Problem, typical_group_size

_WEIGHTS = (2, -0.5, -0.5)  # Of the whole panel and its two halves. They cancel the bias B / T.
# A standard deviation. A column of unit size that keeps less after demeaning is rounding error.
_NO_VARIATION = 1e-7


@dataclass(frozen=True, eq=False)
class SplitPanel(Estimator):
    """Fits the `base` estimator to the whole panel and to each half, and combines the three."""

    base: Estimator
    is_early: np.ndarray  # Whether an observation is in the first half of its group's periods.

    def fit(self, problem: Problem, tau: float) -> Estimate:
        halves = self.halves(problem)
        size = min(half.group_size for _, half in halves)
        if not all(half.identifies(tau) for _, half in halves):
            advice = f"Use quantiles strictly between {1 / size:.3g} and {1 - 1 / size:.3g}"
            raise EstimationError(
                "The split-panel correction fits each half of the panel. In a half, the typical "
                f"group has {size} observations, which is too few to identify the quantile at "
                f"tau = {tau:g}. "
                f"{advice if size > 2 else 'Use a longer panel'}, or leave out bias_correction."
            )
        whole = self.base.fit(problem, tau)
        fits = (whole, *(self.base.among(rows).fit(half, tau) for rows, half in halves))
        params = _jackknifed(problem, [each.params for each in fits])

        # The fitted quantile regression takes the corrected slopes, and its effects are refitted.
        problem, k = whole.instrumented(problem), problem.nexog
        shift = np.zeros(problem.design.ncols)
        if k:
            correction = (params - whole.params)[:k]
            shift[:k] = linalg.solve_triangular(problem.transform[:k, :k], correction)
        structural, inner = (
            with_effects(problem, tau, params[k:], each.coefs + shift)
            for each in (whole.structural, whole.inner)
        )
        return SplitPanelEstimate(self, tau, params, structural, inner, fits)

    def halves(self, problem: Problem) -> list[tuple[np.ndarray, Problem]]:
        return [(rows, _half_of(problem, rows)) for rows in (self.is_early, ~self.is_early)]


@dataclass(frozen=True, eq=False)
class SplitPanelEstimate(Estimate):
    estimator: SplitPanel
    fits: tuple[Estimate, ...]  # Of the whole panel and its halves.

    @property
    def title(self) -> str:
        return f"{self.uncorrected.title}, split-panel"

    @property
    def tuning(self) -> dict[str, float]:
        return self.uncorrected.tuning

    @property
    def uncorrected(self) -> Estimate:
        return self.fits[0]

    def parts(self, problem: Problem) -> list[Part]:
        samples = [(np.ones(problem.nobs, dtype=bool), problem), *self.estimator.halves(problem)]
        return [
            Part(weight, *sample, fit)
            for weight, sample, fit in zip(_WEIGHTS, samples, self.fits, strict=True)
        ]

    def influence(self, problem: Problem, density: ErrorDensity, scores: np.ndarray) -> Influence:
        """The influence function to first order. Its `parts` add the halves' own noise."""
        return self.uncorrected.influence(problem, density, scores)

    def refit(self, problem: Problem) -> np.ndarray:
        parts = self.parts(problem)
        return _jackknifed(problem, [part.estimate.refit(part.problem) for part in parts])

    def exogenous_estimator(self) -> Estimator:
        base = self.uncorrected.exogenous_estimator()
        return replace(self.estimator, projection=base.projection, base=base)


def _jackknifed(problem: Problem, estimates: list[np.ndarray]) -> np.ndarray:
    """2 whole - (early + late) / 2. Dummies for smaller sets of effects are not corrected."""
    corrected = estimates[0].copy()
    count = len(estimates[0]) - problem.effects.columns
    corrected[-count:] = sum(
        weight * each[-count:] for weight, each in zip(_WEIGHTS, estimates, strict=True)
    )
    return corrected


def _half_of(problem: Problem, rows: np.ndarray) -> Problem:
    """The model on a mask of the observations, with fixed effects of its own."""
    assert isinstance(problem.effects, GroupEffects)
    effects, head = problem.effects.take(np.flatnonzero(rows)), problem.effects.columns
    weights = problem.weights[rows] / problem.weights[rows].mean()
    own = problem.design.matrix[np.flatnonzero(rows)][:, head:].toarray()
    endog = effects.demeaned(problem.net_endog[rows], weights)

    # D is the last block, and is there only to check that it still varies.
    blocks = [effects.dummies.toarray(), own, endog / problem.net_endog.std(axis=0)]
    blocks = [effects.demeaned(block, weights) for block in blocks]
    blocks = [block * (block.std(axis=0) > _NO_VARIATION) for block in blocks]
    conditioned = condition(blocks[:2])
    kept = conditioned.kept[conditioned.kept < head]
    if len(conditioned.kept) - len(kept) < own.shape[1] or not blocks[2].any(axis=0).all():
        raise EstimationError(
            "A regressor or an instrument has no variation left in one half of the panel, as "
            "happens with dummies for periods. Absorb the period effects (... | firm + year), drop "
            "that variable, or leave out bias_correction."
        )
    count = len(kept)
    effects = GroupEffects(
        effects.groups, effects.dummies[:, kept], conditioned.transform[:count, :count]
    )
    transform = conditioned.transform.copy()
    transform[count:] = problem.transform[head:, head:] @ transform[count:]
    return Problem(
        outcome=problem.outcome[rows],
        endog=problem.endog[rows],
        net_outcome=effects.demeaned(problem.net_outcome[rows], weights),
        net_endog=endog,
        design=Regression(conditioned.matrix, weights, effects),
        transform=transform,
        nexog=problem.nexog - head + count,
        group_size=typical_group_size(effects.by_observation(effects.sizes), weights),
    )
