"""Features of the data that undermine inference at a quantile."""

from __future__ import annotations

from ..estimation.problem import Problem
from ..estimation.split_panel import SplitPanelEstimate
from ..inference.uncertainty import Measured, Unresolved
from ..inference.weighted_regression import effective_sample_size
from ..inference.window import Window
from .note import Labels, check
from .outcome import UNIDENTIFIED

_FEW_IN_TAIL, _FEW_CLUSTERS = 10, 20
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
    rows = "rows, allowing for their uneven weights," if design.is_weighted else "rows"
    return (
        f"Only about {beyond:.0f} {rows} lie beyond tau = {tau:g}, for {design.ncols} columns. So "
        "few rows make standard errors unreliable; use a less extreme tau."
    )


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
    moved = problem.design.matrix @ problem.design.least_squares(problem.endog_variation)
    shares = {"the rows' weight": problem.weights}
    for name, column in zip(labels.endog, moved.T, strict=True):
        shares[f"the variation that the instruments give {name}"] = problem.weights * column**2
    for what, each in shares.items():
        if (effective := sampling.effective_count(each)) < _FEW_CLUSTERS / 2:
            return (
                f"A few of the {count:,} clusters hold most of {what}, so there are in effect only "
                f"{effective:.0f}. With so few, clustered {advice}"
            )
    return None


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
