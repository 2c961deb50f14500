"""Features of the data that undermine inference at a quantile."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from ..errors import listing
from ..estimation.influence import Influence
from ..estimation.problem import Problem
from ..estimation.split_panel import SplitPanelEstimate
from ..inference.uncertainty import Measured, Unresolved
from ..inference.weighted_regression import effective_sample_size
from ..inference.window import Window
from ..sampling.scheme import Sampling
from .note import Labels, Note, check
from .outcome import UNIDENTIFIED

_FEW_IN_TAIL, _FEW_CLUSTERS = 10, 20
# In effective clusters. A policy dummy in 4 of 40 clusters rejects about 9% of true nulls at the 5%
# level, and in 2 about 25%. An IV estimate is a ratio, and needs more.
_FEW_BEHIND_COEFFICIENT, _FEW_BEHIND_EFFECT = 5.0, 10.0
_MAIN_SHARE, _NEARLY_ALL = 0.1, 0.8  # Of a coefficient's leverage; of the clusters.
_SHORT_PANEL = 20  # Rows in a group. Below it, simulated intervals miss too often.
_FEW_GROUPS = 5  # With fewer, that bias is small beside the errors.
_MANY_CLUSTERS = 200


def unresolved_words(problem: Problem) -> str:
    if not problem.is_identified:
        return UNIDENTIFIED
    size = problem.group_size
    subject = "The sample" if size == problem.nobs else "The typical group"
    advice = f"Only quantiles strictly between {1 / size:.3g} and {1 - 1 / size:.3g} are supported."
    return (
        f"{subject} has only {size} rows, too few to resolve this quantile: the fit runs along the "
        "lowest or highest row, as it would for any more extreme one. So there are no standard "
        "errors, tests or bands. "
        + (advice if size > 2 else "No quantile is supported; use larger groups.")
    )


@check(
    "unresolved-quantile",
    Unresolved,
    "The groups are too short to resolve this quantile, so it has no errors.",
)
def unresolved(subject: Unresolved, labels: Labels) -> str | None:
    problem = subject.fit.problem
    return unresolved_words(problem) if problem.is_identified else None


@check("thin-tail", Measured, "Few rows lie beyond this quantile.")
def thin_tail(subject: Measured, labels: Labels) -> str | None:
    design, tau = subject.fit.problem.design, subject.fit.tau
    beyond = design.effective_nobs * min(tau, 1 - tau)
    if beyond >= max(_FEW_IN_TAIL, design.ncols):
        return None
    count = f"{beyond:.0f} observations lie" if round(beyond) != 1 else "1 observation lies"
    found = f"about {count} beyond tau = {tau:g}, for {design.ncols} coefficients"
    if design.nobs * min(tau, 1 - tau) >= max(_FEW_IN_TAIL, design.ncols):
        return (
            f"The sampling weights are so uneven that in effect only {found}. Standard errors are "
            "unreliable. Check the largest weights, and compare with an unweighted fit."
        )
    is_median_enough = design.effective_nobs / 2 >= max(_FEW_IN_TAIL, design.ncols)
    advice = "a quantile nearer the median" if is_median_enough else "more data or fewer controls"
    return f"Only {found}. Standard errors are unreliable with so few. Use {advice}."


@check("few-rows-near-quantile", Measured, "A few rows hold most of the sampling weight.")
def few_rows_near_quantile(subject: Measured, labels: Labels) -> str | None:
    """With equal weights `thin_tail` has the count. Otherwise it depends on the heavy rows."""
    fit, design = subject.fit, subject.fit.problem.design
    if not design.is_weighted:
        return None
    count = effective_sample_size(design.weights * Window(design, fit.tau).weights(fit.resids))
    if count >= 2 * max(_FEW_IN_TAIL, design.ncols):
        return None
    return (
        f"A few rows hold most of the sampling weight near this quantile. Together they are as "
        f"informative as {count:.0f} equally weighted rows, for {design.ncols} columns, so "
        "standard errors are unreliable. Compare with a bootstrap, or with an unweighted fit."
    )


@check("few-clusters", Measured, "There are few clusters, so errors are approximate.")
def few_clusters(subject: Measured, labels: Labels) -> str | None:
    problem, sampling = subject.fit.problem, subject.fit.sampling
    if not sampling.cluster_counts:
        return None
    count, advice = min(sampling.cluster_counts), "errors and tests are only approximate."
    if count < _FEW_CLUSTERS:
        return f"There are only {count} clusters. With so few, clustered {advice}"
    if (effective := sampling.effective_count(problem.weights)) < _FEW_BEHIND_EFFECT:
        return (
            f"A few of the {count:,} clusters hold most of the sample, so there are in effect only "
            f"{effective:.0f}. With so few, clustered {advice}"
        )
    return None


@check("few-clusters", Measured)
def few_clusters_behind_coefficients(subject: Measured, labels: Labels) -> str | None:
    fit = subject.fit.uncorrected
    if not fit.sampling.cluster_counts:
        return None
    limits = [_FEW_BEHIND_COEFFICIENT] * len(labels.exog) + [_FEW_BEHIND_EFFECT] * len(labels.endog)
    return few_clusters_behind(labels.exog + labels.endog, fit.influence, fit.sampling, limits)


def few_clusters_behind(
    names: list[str],
    influence: Influence,
    sampling: Sampling,
    limits: list[float] | float = _FEW_BEHIND_COEFFICIENT,
) -> Note | None:
    """A warning that names the coefficients with fewer effective clusters than their limits."""
    few: dict[str, float] = {}
    for way in sampling.ways:
        shares = influence.partial_leverages(way.codes)
        counts = 1 / np.maximum((shares**2).sum(axis=1), 1e-300)
        # Where all coefficients rest on few clusters, the note on the whole sample says so.
        is_few = counts.round() < np.minimum(limits, way.count / 2)
        is_few &= ~_is_cluster_effect(names, shares * is_few[:, None])
        few |= {names[at]: counts[at] for at in np.flatnonzero(is_few)}
    if not few:
        return None
    found = listing(f"{name} ({count:.1f})" for name, count in few.items())
    return Note(
        f"Some coefficients rest on only a few clusters. They are, with their "
        f"effective numbers of clusters: {found}. Their clustered standard errors can be far too "
        "small, as when a policy changes in only one or two states, so do not rely on their "
        "p-values or intervals.",
        "few-clusters",
        is_doubt=True,
        brief=f"Few clusters identify {listing(few, 4)}, whose standard errors can be too small.",
    )


def _is_cluster_effect(names: list[str], shares: np.ndarray) -> np.ndarray:
    """Nobody tests the intercept, or a term with an effect or a trend for every cluster.

    Each coefficient of such a term rests on another cluster. Those of an event study in one
    treated state all rest on the same one.
    """
    terms = np.array([re.sub(r"\[.*?\]|\d+", "", name) for name in names])
    is_effect = np.isin(names, ["", "Intercept", "const"])
    for term, size in Counter(terms).items():
        covered = (shares[terms == term] > _MAIN_SHARE).any(axis=0).mean() if size > 1 else 0
        is_effect |= (terms == term) & (covered >= _NEARLY_ALL)
    return is_effect


@check("short-panel", Measured, "The panel is short, which can bias the estimates.")
def short_panel(subject: Measured, labels: Labels) -> str | None:
    problem = subject.fit.problem
    is_long = problem.group_size >= min(_SHORT_PANEL, problem.nobs / _FEW_GROUPS)
    if is_long or isinstance(subject.fit.estimate, SplitPanelEstimate):
        return None
    return (
        f"The typical group has only {problem.group_size} rows, so its fixed effect is noisy. "
        "Where the truth varies with tau, that pulls the estimates of both stages towards their "
        "average over quantiles, and intervals miss too often. The split-panel jackknife removes "
        "most of that bias, if the groups are long enough to halve and the instruments are strong "
        "in each half. In code: absorb the effects, and pass bias_correction='split-panel' with "
        "periods=."
    )


@check("cautious-exogeneity-test", Measured, is_doubt=False)
def cautious_exogeneity_test(subject: Measured, labels: Labels) -> str | None:
    """Printed with that test only."""
    if min(subject.fit.sampling.cluster_counts, default=_MANY_CLUSTERS) >= _MANY_CLUSTERS:
        return None
    return (
        "With few clusters this test rejects too seldom: with 50, about 1% of true nulls at the 5% "
        "level. A rejection can be trusted, but a large p-value is weak evidence of exogeneity."
    )
