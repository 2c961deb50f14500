"""An estimate's influence function, from which every analytic covariance follows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..sampling.scheme import OneWay, Sampling
from ..solver.regression import Regression
from .selection import Selection


class FirstStep(NamedTuple):
    """The error that an earlier estimate passes on (Newey 1984): `slopes @ sum(rows)`."""

    slopes: np.ndarray
    rows: np.ndarray  # What each row adds to the earlier estimate's error.


class Influence(NamedTuple):
    """estimate - truth ≈ bread @ sum(w_i * row_i * score_i), over the rows of `design`."""

    design: Regression
    bread: np.ndarray
    scores: np.ndarray
    density: np.ndarray  # Each row's weight in the Jacobian behind the bread.
    indicator_tau: float | None = None  # Set where scores are tau - 1{u < 0}.
    first_step: FirstStep | None = None
    adjusted: bool = False  # For small samples. If not, it gives the sandwich of linearmodels.

    def of(self, rows: np.ndarray) -> Influence:
        """The influence of linear combinations of the estimates."""
        step = self.first_step and self.first_step._replace(slopes=rows @ self.first_step.slopes)
        return self._replace(bread=rows @ self.bread, first_step=step)

    def cov(self, sampling: Sampling) -> np.ndarray:
        cov = sampling.over_ways(self._one_way, floored=self.adjusted)
        np.fill_diagonal(cov, np.maximum(np.diag(cov), 0))
        return cov

    def contributions(self) -> np.ndarray:
        """What each row adds to the error of each estimate."""
        rows = self.design.matrix @ self.bread.T
        rows *= (self.design.weights * self.scores)[:, None]
        if self.first_step is not None:
            rows += self.first_step.rows @ self.first_step.slopes.T
        return rows

    def partial_leverages(self, clusters: np.ndarray) -> np.ndarray:
        """Each cluster's share of the variation that identifies each estimate, in a row for each
        estimate (MacKinnon, Nielsen and Webb 2023)."""
        design = self.design
        squares = (design.weights * (design.storage.rows @ row) ** 2 for row in self.bread)
        totals = np.array([np.bincount(clusters, each) for each in squares])
        return totals / np.maximum(totals.sum(axis=1, keepdims=True), 1e-300)

    def _one_way(self, way: OneWay) -> np.ndarray:
        design, tau = self.design, self.indicator_tau
        if tau is not None and way.knows_variance(design):
            meat = tau * (1 - tau) * design.cross
        else:
            meat = way.meat(design, self.scores)
        cov = self.bread @ meat @ self.bread.T
        if self.first_step is not None:
            slopes, totals = self.first_step.slopes, way.totals(self.first_step.rows)
            summands = design.weights * self.scores
            between = design.transposed @ (way.by_row(totals) * summands[:, None])
            cov += (2 * self.bread @ between + slopes @ (totals.T @ totals)) @ slopes.T
        return (cov + cov.T) / 2


def joint_cov(
    influences: Sequence[Influence], selections: Sequence[Selection], sampling: Sampling
) -> np.ndarray:
    """The covariance of several fits' estimates, stacked. Each has its `selection` of the rows."""
    taus = np.array([each.indicator_tau or np.nan for each in influences])
    pairs, design = list(zip(influences, selections, strict=True)), influences[0].design
    is_known = all(sampling.knows_variance(each.design) for each in influences)
    if np.isnan(taus).any() or not is_known:
        return sampling.variance(
            np.hstack([own.padded(each.contributions()) for each, own in pairs])
        )
    bridge = brownian_bridge(np.repeat(taus, [len(each.bread) for each in influences]))
    if all(each.design is design for each in influences):
        bread = np.vstack([each.bread for each in influences])
        return bridge * (bread @ design.cross @ bread.T)
    rows = np.hstack([own.padded(each.design.matrix @ each.bread.T) for each, own in pairs])
    return bridge * (rows.T @ rows)


def brownian_bridge(taus: np.ndarray) -> np.ndarray:
    """min(s, t) - s t: the covariance of one row's scores at two quantiles."""
    return np.minimum.outer(taus, taus) - np.outer(taus, taus)


def summed_influence(
    parts: Sequence[tuple[float, np.ndarray, Influence]], shared: int
) -> Influence:
    """That of a weighted sum of fits, each on a mask of the rows. The first has them all.

    Only the last `shared` estimates are summed. The others are the first fit's.
    """
    whole = parts[0][2]
    rows = whole.contributions()
    rows[:, -shared:] *= parts[0][0]
    for weight, mask, influence in parts[1:]:
        rows[mask, -shared:] += weight * influence.contributions()[:, -shared:]
    ones = np.ones(len(rows))
    design = Regression(sparse.csr_array(rows), ones)
    return Influence(design, np.eye(design.ncols), ones, whole.density, adjusted=whole.adjusted)
