"""Two-stage least squares on the conditioned columns, as the benchmark beside IVQR.

linearmodels gives the same numbers, but refuses columns on very different scales.
"""

from __future__ import annotations

import numpy as np

from .influence import Influence
from .problem import Problem, solve_identified
from .smoothed_equations import Equations


def two_stage_least_squares(problem: Problem) -> tuple[np.ndarray, Influence]:
    """(beta, alpha) and their influence. The scores are the residuals."""
    equations = Equations(problem, 0.5)
    design, recode = equations.design, equations.to_params()
    bread = solve_identified(equations.jacobian(design.weights), np.eye(design.ncols))
    theta = np.zeros(design.ncols)
    for _ in range(2):  # The second pass recovers digits lost to a large mean.
        theta += bread @ (design.transposed @ (design.weights * equations.residuals(theta)))
    resids = equations.residuals(theta)
    return recode @ theta, Influence(design, recode @ bread, resids, np.ones(problem.nobs))
