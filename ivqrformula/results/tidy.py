"""The tidy frame that tables, plots and the explorer draw from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .. import options
from ..formula.specification import Specification
from ..inference.groups import (
    NO_GROUPS,
    Combination,
    GroupFits,
    dummy_coefficients,
    least_squares_groups,
)
from ..inference.reference import critical_value, single_pvalues
from ..inference.two_stage import two_stage_least_squares
from ..tables.cells import Entry, Name, Number


def tidy(
    estimates: np.ndarray,
    errors: np.ndarray,
    labels: Sequence[object] | pd.Index,
    clusters: np.ndarray | None,
    level: float = 0.95,
) -> pd.DataFrame:
    """A row for each label: estimate, std_error, pvalue, lower and upper."""
    margin = np.sqrt(critical_value(options.fraction(level, "level"), 1, clusters)) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalues = single_pvalues((estimates / errors) ** 2, clusters)
    values = np.column_stack([estimates, errors, pvalues, estimates - margin, estimates + margin])
    return pd.DataFrame(values, labels, ["estimate", "std_error", "pvalue", "lower", "upper"])


def mean_second_stage(
    design: Specification, clusters: np.ndarray | None, level: float = 0.95
) -> pd.DataFrame:
    """The tidy frame of 2SLS, with linearmodels' normal p-values."""
    params, influence = two_stage_least_squares(design.problem)
    outcome, weights = design.dependent.to_numpy()[:, 0], design.problem.weights
    each, groups = listed_coefficients(design, design.endog, weights, outcome, influence.scores)
    values, errors = each.estimates(params, influence.cov(clusters), groups)
    return tidy(values, errors, design.all_names, None, level)


def listed_coefficients(
    design: Specification,
    others: pd.DataFrame,
    weights: np.ndarray,
    outcome: np.ndarray,
    resids: np.ndarray,
) -> tuple[Combination, GroupFits]:
    """Each named coefficient of a weighted regression on the controls and `others`."""
    effects = design.problem.effects
    if design.listed_names is None:
        count = design.nhidden + design.exog.shape[1] + others.shape[1]
        return Combination.of_slopes(np.eye(count)[design.nhidden :]), NO_GROUPS
    means = effects.means(np.hstack([design.exog.to_numpy(), others.to_numpy()]), weights)
    is_slope = np.r_[design.is_estimated, np.ones(others.shape[1], dtype=bool)]
    groups = least_squares_groups(effects, weights, outcome, resids)
    return dummy_coefficients(is_slope, means), groups


def stacked_rows(name: str, term: object, frames: Sequence[pd.DataFrame]) -> list[list[Entry]]:
    """One term's estimates across models, over their errors in parentheses."""
    cells = [frame.loc[name] for frame in frames]
    return [
        [Name(name), *(Number(each["estimate"], term, each["pvalue"]) for each in cells)],
        [
            "",
            *(
                Number(each["std_error"], term, is_error=True, in_parentheses=True)
                for each in cells
            ),
        ],
    ]


def wide_rows(frame: pd.DataFrame, group: object = None) -> list[list[Entry]]:
    """A row for each term: estimate, error, t, p-value, and the interval's ends."""
    rows: list[list[Entry]] = []
    for name, value, error, pvalue, lower, upper in frame.itertuples():
        term, ratio = (group, name), value / error if error > 0 else np.nan
        row: list[Entry] = [
            Name(name),
            Number(value, term, pvalue),
            Number(error, term, is_error=True),
        ]
        rows.append([*row, Number(ratio), Number(pvalue), Number(lower, term), Number(upper, term)])
    return rows
