"""Estimates along the quantiles with their joint covariance: the source of every band and test."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .. import options
from ..errors import EstimationError, listing
from ..estimation.clusters import clustered_square, with_blocks
from ..inference.bootstrap import bootstrap_scale, drawn_cov
from ..inference.error_noise import Noise, error_noise, jitter, noise_cov
from ..inference.groups import Combination
from ..inference.influence import joint_cov
from ..inference.uniform import largest_t, largest_t_draws, whitener
from ..inference.window import Window
from ..kinds import Seed
from .record import Record, coefficients
from .restrictions import Linear
from .stage import Stage
from .statistics import SupTestStatistic

REPS = 10_000


class JointEstimates(NamedTuple):
    """`size` values for each quantile in turn."""

    values: np.ndarray
    cov: np.ndarray
    clusters: np.ndarray | None
    size: int = 1
    noise: Noise | None = None

    def critical(self, level: float, reps: int, seed: Seed) -> float:
        return float(np.quantile(self._draws(reps, seed), options.fraction(level, "level")))

    def band(self, level: float, reps: int, seed: Seed, index: pd.Index) -> pd.DataFrame:
        margin = self.critical(level, reps, seed) * np.sqrt(np.diag(self.cov))
        return pd.DataFrame({"lower": self.values - margin, "upper": self.values + margin}, index)

    def test(
        self, reps: int, seed: Seed, null: str, title: str, one_sided: bool = False
    ) -> SupTestStatistic:
        white = whitener(self.cov, self.size)
        if not np.allclose(np.diag(white.T @ self.cov @ white), 1, atol=1e-3):
            raise EstimationError(
                "The covariance of these estimates is singular, so they cannot be tested. Test "
                "fewer columns, or use more clusters or bootstrap draws."
            )
        stat = float(largest_t(self.values @ white, self.size, one_sided))
        return SupTestStatistic(stat, self._draws(reps, seed, one_sided), null, title)

    def _draws(self, reps: int, seed: Seed, one_sided: bool = False) -> np.ndarray:
        reps, sequence = options.count(reps, "reps", 19), options.seed_sequence(seed)
        return largest_t_draws(
            self.cov, self.clusters, reps, sequence, self.size, one_sided, self.noise
        )


def about_the_mean(count: int, size: int = 1) -> np.ndarray:
    """The matrix that takes from each of `count` blocks the mean of them all."""
    return np.kron(np.eye(count) - 1 / count, np.eye(size))


def joint_parameter_cov(records: Sequence[Record]) -> np.ndarray:
    """The covariance of every coefficient of every fit."""
    each = coefficients(records[0].design)
    return _joint_cov(records, each.slopes, None) + _group_cov(records, each)


def _group_cov(records: Sequence[Record], combination: Combination) -> np.ndarray:
    """Across quantiles, a group's fitted values are correlated as a Brownian bridge is."""
    if not combination.groups.nnz:
        return np.zeros((len(records) * len(combination.slopes),) * 2)
    taus, fits = (
        np.array([each.tau for each in records]),
        [each.groups_in(combination) for each in records],
    )
    bridge, sd = np.minimum.outer(taus, taus) - np.outer(taus, taus), np.sqrt(taus * (1 - taus))
    return np.block(
        [
            [
                each * combination.group_cov(one, other)
                for each, other in zip(row, fits, strict=True)
            ]
            for row, one in zip(bridge / np.outer(sd, sd), fits, strict=True)
        ]
    )


def _sandwich(
    records: Sequence[Record], rows: np.ndarray, clusters: np.ndarray | None
) -> np.ndarray:
    influences = [
        each.influence._replace(loadings=rows @ each.influence.loadings) for each in records
    ]
    joint = joint_cov(influences, clusters)
    if clusters is None or clusters.ndim == 1:
        return joint
    return with_blocks(
        joint, [rows @ each.influence.cov(clusters) @ rows.T for each in records], clusters
    )


def _joint_cov(
    records: Sequence[Record], rows: np.ndarray, change: np.ndarray | None
) -> np.ndarray:
    first = records[0]
    change = sparse.eye_array(len(rows) * len(records)).tocsr() if change is None else change
    if draws := [record.draws @ rows.T for record in records if record.draws is not None]:
        scale = bootstrap_scale(partial(_sandwich, records, rows), change, first.clusters)
        return drawn_cov(np.hstack(draws) @ change.T * scale, first.options.bootstrap_errors)
    return change @ _sandwich(records, rows, first.clusters) @ change.T


def parameter_path(
    records: Sequence[Record], linear: Linear, change: np.ndarray | None = None
) -> JointEstimates:
    """The combinations of each fit in turn, times `change`. Its errors are the fits' own."""
    first, combination = records[0], coefficients(records[0].design).combined(linear.rows)
    values = np.concatenate([each.values_of(combination) + linear.constants for each in records])
    change, rows = np.eye(len(values)) if change is None else change, combination.slopes
    added = change @ _group_cov(records, combination) @ change.T
    if first.draws is not None:
        return JointEstimates(
            change @ values, _joint_cov(records, rows, change) + added, first.clusters
        )
    influences = [
        each.influence._replace(loadings=rows @ each.influence.loadings) for each in records
    ]
    cov, noise = _sandwich(records, rows, first.clusters), None
    # One estimate is left to its ordinary interval.
    if first.options.cov_density == "window" and len(change) > 1:
        noises = clustered_square(
            np.hstack([_noise(each, rows) for each in records]), first.clusters
        )
        jitters = np.concatenate(
            [jitter(*pair) for pair in zip(influences, [each.tau for each in records], strict=True)]
        )
        noise = Noise(change * jitters @ change.T, noise_cov(noises, cov, change))
    return JointEstimates(
        change @ values, change @ cov @ change.T + added, first.clusters, 1, noise
    )


def _noise(record: Record, rows: np.ndarray) -> np.ndarray:
    window = Window(record.problem.design, record.tau, record.options.cov_bandwidth)
    return error_noise(record.problem, record.influence, window, record.centred[0], rows)


def first_stage_path(
    stages: Sequence[Stage], positions: np.ndarray, column: int, centred: bool = False
) -> JointEstimates:
    """The first-stage coefficients at `positions`, less their mean over tau if `centred`."""
    values = np.array([stage.params[positions, column] for stage in stages])
    unknown = np.isnan(values).any(axis=1) | [stage.fit.exact[column] for stage in stages]
    if unknown.any():
        names = listing(stages[0].design.first_stage_names[at] for at in positions)
        taus = listing(stage.tau for stage, bad in zip(stages, unknown, strict=True) if bad)
        raise EstimationError(
            f"The rows with weight give {names} no standard error at tau = {taus}. Leave those "
            "quantiles out."
        )
    clusters = stages[0].clusters
    rows = np.hstack([each.fit.influences[column].contributions(positions) for each in stages])
    change = about_the_mean(*values.shape) if centred else np.eye(values.size)
    blocks = [each.covs[column][np.ix_(positions, positions)] for each in stages]
    cov = with_blocks(clustered_square(rows, clusters), blocks, clusters)
    return JointEstimates(change @ values.ravel(), change @ cov @ change, clusters, len(positions))
