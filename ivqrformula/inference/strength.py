"""How strongly the instruments move the endogenous regressors at a quantile."""

from __future__ import annotations

import numpy as np

from ..estimation.problem import Problem
from ..sampling.scheme import Sampling
from ..solver.matrices import inverse_root, wald_statistic


def first_stage_f(problem: Problem, density: np.ndarray, sampling: Sampling) -> float:
    """The instruments' robust Wald statistic in the weighted first stage, over p - r + 1.

    With several endogenous columns it is for the combination that the instruments move least.
    """
    problem = problem.within(density)
    design = problem.design
    k = problem.nexog
    weights = problem.weights * density
    inverse, endog = np.linalg.inv(design.gram(weights)), problem.endog_variation
    coefs = inverse @ (design.transposed @ (endog * weights[:, None]))
    resids = endog - design.matrix @ coefs
    explained = coefs[k:].T @ np.linalg.solve(inverse[k:, k:], coefs[k:])
    whitener = inverse_root(explained + resids.T @ (resids * weights[:, None]))
    weakest = whitener @ np.linalg.eigh(whitener.T @ explained @ whitener)[1][:, 0]
    cov = sampling.score_variance(design, density * (resids @ weakest), inverse[k:].T)
    wald = wald_statistic(coefs[k:] @ weakest, cov)
    return wald / (problem.ninstr - problem.nendog + 1)
