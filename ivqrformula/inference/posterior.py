"""The effects that the data leave open, as the quasi-posterior of Chernozhukov and Hong (2003).

    pi(alpha) ∝ prior(alpha) exp(-S(alpha) / 2)

S is the score statistic, so pi is as wide as the instruments are weak. The prior is Cauchy, with
the search's own centre and unit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from .fit import Fit
from .score import ScoreProfile, trace_line

_NEGLIGIBLE = 1e-3  # A probability. Values below it are left out, to save their regressions.
_POINTS_PER_EFFECT = 64  # With several effects. About a quarter fall near the estimate.
_OVERDISPERSION = 1.5  # In standard errors. Points near the estimate must cover pi's tails.


class Posterior(NamedTuple):
    alphas: np.ndarray  # A row for each value of the effects.
    probabilities: np.ndarray


def quasi_posterior(fit: Fit) -> Posterior:
    if "posterior" in fit.memo:
        return fit.memo["posterior"]
    problem, law = fit.problem, fit.sampling.law
    can_test = law.can_test(problem.ninstr)
    # With no more clusters than instruments S does not exist, so the instruments are combined.
    profile = ScoreProfile(problem if can_test else problem.projected, fit.tau, fit.sampling)
    if problem.nendog > 1:
        alphas, prior = _importance_sample(fit)
        scores = profile.evaluate(alphas).values
    else:
        if can_test:
            profile = fit.score_profile
        else:
            trace_line(profile, fit.search_range, fit.alpha)
        alphas, scores = profile.points.alphas, profile.points.values
        # A Cauchy prior is uniform in the angle.
        gaps = np.diff(fit.search_range.angles(alphas)[:, 0])
        prior = np.r_[0, gaps] + np.r_[gaps, 0]
    deviances = law.deviance(scores)
    masses = prior * np.exp((deviances.min() - deviances) / 2)
    kept = masses >= _NEGLIGIBLE * masses.sum()
    fit.memo["posterior"] = Posterior(alphas[kept], masses[kept] / masses[kept].sum())
    return fit.memo["posterior"]


def _importance_sample(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Quasi-random values of several effects, and the prior mass that each stands for.

    Along each principal axis of the estimate's covariance, a point lies either near the estimate
    or anywhere in the prior. So some points follow a ridge on which one combination of the effects
    is identified and another is not. The axes do not depend on the regressors' order or units.
    """
    problem, search_range, count = fit.problem, fit.search_range, fit.problem.nendog
    variation = problem.endog_variation / search_range.scale
    to_units = np.linalg.cholesky(variation.T @ (variation.T * problem.weights).T / problem.nobs).T
    cov = fit.influence.cov(fit.sampling)[-count:, -count:]
    variances, axes = np.linalg.eigh(to_units @ cov @ to_units.T)
    to_units = axes.T @ to_units
    estimate = to_units @ (fit.alpha - search_range.centre)
    to_units, estimate = to_units * np.where(estimate < 0, -1, 1)[:, None], np.abs(estimate)
    near = stats.norm(estimate, _OVERDISPERSION * np.sqrt(np.maximum(variances, 1e-20)))

    levels = stats.qmc.Halton(count, scramble=False).random(_POINTS_PER_EFFECT * count + 1)[1:]
    levels = (levels + 1 / np.pi) % 1  # Off the simple fractions, where quantiles are infinite.
    share = 1 / count  # Of the points that come from the prior, along each axis.
    from_prior = stats.cauchy.ppf(np.minimum(levels / share, 1))
    from_near = near.ppf(np.maximum((levels - share) / (1 - share), 0))
    units = np.where(levels < share, from_prior, from_near)
    prior = stats.cauchy.pdf(units)
    masses = (prior / (share * prior + (1 - share) * near.pdf(units))).prod(axis=1)
    return search_range.centre + np.linalg.solve(to_units, units.T).T, masses
