"""Every note on a fit or a first stage: its code, its check and its words.

A note is a warning (a reason to distrust an estimate or its interval) or a remark (what was done).
Each is one function below, marked with `@check`, which returns the note's text or None. The
functions at the end of the file say which checks run, and in what order. Notes about the data and
the formula arise before any fit, in `formula/lint.py` and `formula/specification.py`.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from .errors import listing, number, percent
from .estimation.censoring import Bounds, is_ambiguous, tolerated
from .estimation.estimator import Influence
from .estimation.inverse import SearchedEstimate, ended_at_edge
from .estimation.problem import Problem, has_many_instruments
from .estimation.smoothed import SmoothedEstimate
from .estimation.split_panel import SplitPanelEstimate
from .inference.density import Window, mid_ranks
from .inference.distribution import Draws, drawn_std_errors
from .inference.first_stage import FirstStage, effective_sample_size, first_stage_if_any
from .inference.fit import Fit
from .inference.robust_sets import (
    has_robust_set,
    is_unbounded,
    other_minima,
    overidentification_bound,
    overidentification_test,
)
from .sampling.reference import MANY_CLUSTERS
from .sampling.schemes import Sampling

# --------------------------------------------------------------------------------------------------
# A note, and the check that gives it.


class Note(str):
    """A sentence for the user.

    Attributes
    ----------
    code : str
        It names the kind of note, and stays the same when the words change.
    is_doubt : bool
        Whether it is a warning about the estimate or its interval, and not just a remark.
    brief : str
        The same in one short sentence, for the foot of a table.
    """

    code: str
    is_doubt: bool
    brief: str

    def __new__(cls, text: str, code: str = "", is_doubt: bool = False, brief: str = "") -> Note:
        note = super().__new__(cls, text)
        note.code, note.is_doubt, note.brief = code, is_doubt, brief or str(text)
        return note


class Labels(NamedTuple):
    """What notes know of the model. A column that stands for absorbed effects has an empty name."""

    outcome: str
    exog: list[str]
    endog: list[str]
    instruments: list[str]
    is_unconditional: bool = False
    # It finds each observation's predecessor in time, or -1; or None if the order is unknown.
    previous: Callable[[], np.ndarray | None] = lambda: None


class Check(NamedTuple):
    code: str
    is_doubt: bool
    brief: str
    words: Callable[[Any, Labels], str | None]

    def note(self, text: str) -> Note:
        if isinstance(text, Note):  # It has a brief form of its own.
            return text
        return Note(text, self.code, self.is_doubt, self.brief)


def check(
    code: str, brief: str = "", is_doubt: bool = True
) -> Callable[[Callable[[Any, Labels], str | None]], Check]:
    """Declare a note. Its function returns the words, or None where there is nothing to say."""
    return lambda words: Check(code, is_doubt, brief, words)


def _run(checks: Iterable[Check], subject: object, labels: Labels) -> list[Note]:
    return [each.note(text) for each in checks if (text := each.words(subject, labels))]


# --------------------------------------------------------------------------------------------------
# Outcomes that pile up: at a bound, or anywhere under the fitted quantile.

UNIDENTIFIED = (
    "Censoring hides this quantile, so it has no estimate. Too few observations have a fitted "
    "quantile clear of the bound, or the instruments do not vary among those observations. Use a "
    "quantile further from the bound, or add controls that predict the outcome."
)
_FEWEST_TIES = 3  # Observations. A continuous outcome has one at each end, or two by rounding.
_FEWEST_AT_MASS_POINT = 10  # Observations. In a small window, fewer can tie by chance.
_HEAP = 1 / 3  # The share of the window's weight on one value of the outcome.
_ATOM = 0.1  # The share on one value of both the outcome and the residual, which no density allows.


@check("unidentified-quantile", "Censoring hides this quantile, so it has no estimate.")
def unidentified(fit: Fit, labels: Labels) -> str | None:
    return None if fit.problem.is_identified else UNIDENTIFIED


@check("censored-outcome", "The outcome looks censored, which biases the estimates.")
def censored(fit: Fit, labels: Labels) -> str | None:
    piles = _piles_at_the_ends(fit)
    if not piles:
        return None
    outcome = fit.problem.outcome
    found = [
        f"{(outcome == value).sum():,} observations are at its {end} value, {number(value)}, and "
        f"for {count:,} of them the fitted quantile is at or beyond that value"
        for end, (value, count) in piles.items()
    ]
    diagnosis = (
        f"{labels.outcome!r} looks censored: {'; '.join(found)}. Censoring biases the estimates, "
        "usually towards zero, and makes every confidence interval unreliable."
    )
    if labels.is_unconditional:
        return f"{diagnosis} Use a quantile further from the bound."
    advised = _stated_bounds(fit) | {end: value for end, (value, _) in piles.items()}
    lower, upper = advised.get("lowest"), advised.get("highest")
    return (
        f"{diagnosis} State the bound when you build the model, or use a quantile further from the "
        f"bound. In code: censored=({lower}, {upper})."
    )


def _stated_bounds(fit: Fit) -> dict[str, object]:
    """Each end's bound, or an ellipsis for one that differs between observations."""
    observed, moved = fit.selection.outcomes(fit.problem)
    stated: dict[str, object] = {}
    for end, is_at_bound in (("lowest", moved < observed), ("highest", moved > observed)):
        if len(values := np.unique(observed[is_at_bound])):
            stated[end] = float(values[0]) if len(values) == 1 else "..."
    return stated


def _piles_at_the_ends(fit: Fit) -> dict[str, tuple[float, int]]:
    """The value and the number of ambiguous observations, for each end where they matter."""
    outcome, weights, piles = fit.problem.outcome, fit.problem.weights, {}
    observed, stated = fit.selection.outcomes(fit.problem)[0], _stated_bounds(fit)
    ends = {"lowest": Bounds(lower=observed.min()), "highest": Bounds(upper=observed.max())}
    for end, bounds in ends.items():
        sides = bounds.sides(outcome)
        if end in stated or np.count_nonzero(sides) < _FEWEST_TIES:
            continue
        ambiguous = is_ambiguous(sides, fit.resids)
        is_many = weights[ambiguous].sum() > tolerated((weights**2).sum(), fit.tau)
        if is_many and ambiguous.sum() >= _FEWEST_TIES:
            piles[end] = float(outcome[ambiguous][0]), int(ambiguous.sum())
    return piles


@check("mass-point", "The outcome has a mass point here, so standard errors are unreliable.")
def mass_point(fit: Fit, labels: Labels) -> str | None:
    """Heaping does harm only where the fitted quantile runs along the heap, not across it."""
    problem = fit.problem
    weights = problem.weights * Window(problem.design, fit.tau).weights(fit.resids)
    is_uncensored = fit.selection.taken(np.equal(*fit.selection.outcomes(problem)))
    near = np.flatnonzero(weights * is_uncensored)
    if not len(near):
        return None
    value, share, rows = _commonest(problem.outcome[near], weights[near] / weights.sum())
    heap = near[rows]
    ranks = mid_ranks(fit.resids[heap], weights[heap])
    tied_share = _commonest(ranks, weights[heap] / weights.sum())[1]
    if len(heap) < _FEWEST_AT_MASS_POINT or (share < _HEAP and tied_share < _ATOM):
        return None
    if any(value == end for end, _ in _piles_at_the_ends(fit).values()):
        return None
    return (
        f"{labels.outcome!r} has a mass point at this quantile: it equals {number(value)} for "
        f"{percent(share)} of the observations near the fitted quantile. The theory needs a "
        "continuous outcome, so standard errors and tests are unreliable here. Compare with a "
        "bootstrap, and with neighbouring quantiles."
    )


def _commonest(values: np.ndarray, shares: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The value with the largest share, that share, and a mask of its observations."""
    distinct, codes = np.unique(values, return_inverse=True)
    totals = np.bincount(codes, shares)
    return distinct[totals.argmax()], totals.max(), codes == totals.argmax()


@check("categories-censored", is_doubt=False)
def lost_categories(fit: Fit, labels: Labels) -> str | None:
    names = labels.exog + labels.endog
    is_lost = fit.selection.lost_params(len(names)).any(axis=1)
    if not is_lost.any():
        return None
    return (
        "In some categories the fitted quantile is censored for every observation, so there is no "
        f"estimate for {listing(np.array(names)[is_lost])}. The other estimates are not affected."
    )


# --------------------------------------------------------------------------------------------------
# Features of the data that undermine inference at a quantile.

_FEW_IN_TAIL = 10  # Observations beyond the quantile: the usual rule for a normal approximation.
_FEW_CLUSTERS = 20  # The low end of what Cameron and Miller (2015) call few.
# In effective clusters. A policy dummy in 4 of 40 clusters rejects about 9% of true nulls at the 5%
# level, and in 2 about 25%. An IV estimate is a ratio, and needs more.
_FEW_BEHIND_COEFFICIENT, _FEW_BEHIND_EFFECT = 5.0, 10.0
_MAIN_SHARE = 0.1  # A coefficient rests on each cluster with this share of its leverage.
_NEARLY_ALL = 0.8  # A term that rests on this share of the clusters has an effect for each.
_SHORT_PANEL = 20  # Observations in a group. With fewer, simulated intervals miss too often.
_FEW_GROUPS = 5  # With fewer groups, that bias is small beside the standard errors.
_CLEARLY_CORRELATED = 3  # A t ratio. Chance seldom gives it at any of a process's many quantiles.
_NO_LONG_PANEL = (
    "Unconditional effects need no long panel, but answer another question: they are effects on "
    "the outcome's own quantiles, and not on quantiles within a group."
)


def why_unidentified(problem: Problem) -> str:
    if not problem.is_identified:
        return UNIDENTIFIED
    size = problem.group_size
    subject = "The typical group" if problem.has_many_effects else "The typical category"
    if size == problem.nobs:
        subject = "The sample"
    lowest = Decimal(f"{1 / size:.3g}")  # So that 1 - lowest is not rounded to 1.
    advice = f"Only quantiles strictly between {lowest} and {1 - lowest} are supported."
    return (
        f"{subject} has only {size} observations, too few to identify this quantile. The fit "
        "passes through the lowest or highest observation, as it would at any more extreme "
        "quantile, so there are no standard errors, tests or confidence bands. "
        + (advice if size > 2 else "No quantile is supported; use larger groups.")
        + (f" {_NO_LONG_PANEL} In code: unconditional=True." if problem.has_many_effects else "")
    )


@check(
    "unresolved-quantile",
    "The groups are too small to identify this quantile, so it has no standard errors.",
)
def unresolved(fit: Fit, labels: Labels) -> str | None:
    problem = fit.problem
    return why_unidentified(problem) if problem.is_identified else None


@check("thin-tail", "Few observations lie beyond this quantile.")
def thin_tail(fit: Fit, labels: Labels) -> str | None:
    design, tau = fit.problem.design, fit.tau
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


@check("few-rows-near-quantile", "A few observations hold most of the sampling weight.")
def few_rows_near_quantile(fit: Fit, labels: Labels) -> str | None:
    """With equal weights `thin_tail` covers this case."""
    design = fit.problem.design
    if not design.is_weighted:
        return None
    count = effective_sample_size(design.weights * Window(design, fit.tau).weights(fit.resids))
    if count >= 2 * max(_FEW_IN_TAIL, design.ncols):
        return None
    return (
        "A few observations hold most of the sampling weight near this quantile. The effective "
        f"sample size there is {count:.0f}, for {design.ncols} coefficients, so standard errors "
        "are unreliable. Compare with a bootstrap, or with an unweighted fit."
    )


@check("few-clusters", "There are few clusters, so standard errors are approximate.")
def few_clusters(fit: Fit, labels: Labels) -> str | None:
    problem, sampling = fit.problem, fit.sampling
    if not sampling.ways:
        return None
    count = min(way.count for way in sampling.ways)
    advice = "standard errors and tests are only approximate."
    if count < _FEW_CLUSTERS:
        return f"There are only {count} clusters. With so few, clustered {advice}"
    effective = min(effective_sample_size(way.totals(problem.weights)) for way in sampling.ways)
    if effective < _FEW_BEHIND_EFFECT:
        return (
            f"A few of the {count:,} clusters hold most of the sample, so there are in effect only "
            f"{effective:.0f}. With so few, clustered {advice}"
        )
    return None


@check("few-clusters")
def few_clusters_behind_coefficients(fit: Fit, labels: Labels) -> str | None:
    fit = fit.uncorrected
    if not fit.sampling.ways:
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
        "Some coefficients rest on only a few clusters, as when a policy changes in only one or "
        f"two states. The effective numbers of clusters are: {found}. Clustered standard errors "
        "can then be far too small, so do not rely on these coefficients' p-values or intervals.",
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


@check("short-panel", "With few observations in each group, fixed effects can bias the estimates.")
def short_panel(fit: Fit, labels: Labels) -> str | None:
    problem = fit.problem
    is_long = problem.group_size >= min(_SHORT_PANEL, problem.nobs / _FEW_GROUPS)
    if is_long or isinstance(fit.estimate, SplitPanelEstimate):
        return None
    return (
        f"The typical group has only {problem.group_size} observations, so its fixed effect is "
        "noisy. If the true coefficients vary with tau, this noise biases the estimates of both "
        "stages towards their average over quantiles, and confidence intervals miss too often. The "
        "split-panel jackknife removes most of the bias, if the groups are long enough to halve "
        "and the instruments are strong in each half. "
        f"{_NO_LONG_PANEL} In code: absorb the fixed effects and pass "
        "bias_correction='split-panel' with periods=, or build the model with unconditional=True."
    )


@check("serial-correlation", "The scores are autocorrelated, so standard errors are too small.")
def serial_correlation(fit: Fit, labels: Labels) -> str | None:
    """A t test that the products of the effects' scores in successive periods have mean zero."""
    if fit.sampling.name != "robust" or (previous := labels.previous()) is None:
        return None
    influence = fit.influence.of(np.eye(len(fit.estimate.params))[-max(len(labels.endog), 1) :])
    scores, has_previous = fit.selection.padded(influence.contributions()), previous >= 0
    products = scores[has_previous] * scores[previous[has_previous]]
    if not (products.sum(axis=0) > _CLEARLY_CORRELATED * np.linalg.norm(products, axis=0)).any():
        return None
    return (
        "The estimator's scores are correlated from one period to the next, so standard errors "
        "that assume independent observations are too small. Use HAC standard errors for a time "
        "series, or cluster a panel by its units. In code: cov_type='kernel' or 'clustered'."
    )


@check("cautious-exogeneity-test", is_doubt=False)
def cautious_exogeneity_test(fit: Fit, labels: Labels) -> str | None:
    """Printed with that test only."""
    if all(way.count >= MANY_CLUSTERS for way in fit.sampling.ways):
        return None
    return (
        "With few clusters this test rejects too seldom: with 50 clusters, it rejects about 2% of "
        "true nulls at the 5% level. A rejection can be trusted, but a large p-value is weak "
        "evidence of exogeneity."
    )


# --------------------------------------------------------------------------------------------------
# Instruments that are many, weak, or at odds with each other.

_WEAK_F = 10.0  # Staiger and Stock's (1997) rule, checked by tests/studies/rule_of_thumb.py.
_LOWEST_THRESHOLD = 2.0  # In units of F, which with very many instruments exceeds 1 by chance.
_DISAGREEMENT = 0.01  # The J test's level. At 5%, one of many quantiles would often reject.


@check("many-instruments", "Many instruments can bias the estimate.")
def many(fit: Fit, labels: Labels) -> str | None:
    problem, projection = fit.problem, fit.estimate.estimator.projection
    if not has_many_instruments(problem) or projection.kind != "none":
        return None
    return (
        f"With {problem.ninstr} instruments the estimate can be biased and its confidence interval "
        "too short. Combine the instruments first. In code: project_instruments='jackknife'."
    )


def weak_threshold(stage: FirstStage) -> float:
    """The F below which the usual interval for the effect cannot be trusted.

    The jackknife combines p instruments of concentration m = p (F - 1) into one whose squared t
    ratio is about m² / (m + p). The threshold is the F at which that equals `_WEAK_F`.
    """
    if not stage.is_combined:
        return _WEAK_F
    count = stage.problem.ninstr - stage.problem.nendog + 1
    concentration = _WEAK_F / 2 * (1 + np.sqrt(1 + 4 * count / _WEAK_F))
    return round(min(max(1 + concentration / count, _LOWEST_THRESHOLD), _WEAK_F), 1)


@check("weak-instruments", "The instruments are weak at this quantile.")
def weak(stage: FirstStage, labels: Labels) -> str | Note | None:
    threshold = weak_threshold(stage)
    in_a_half = _weak_in_a_half(stage, threshold)
    if in_a_half or not stage.has_std_errors or stage.f_statistic >= threshold:
        return in_a_half
    advice = "Report the weak-IV-robust confidence interval. In code: weak_iv_conf_int()."
    if np.isnan(stage.f_statistic):
        brief = "The first-stage F cannot be computed, so the instruments may be weak."
        text = f"{brief} There are too few clusters or observations for so many instruments."
        return Note(text, "weak-instruments", is_doubt=True, brief=brief)
    return (
        f"The instruments are weak at this quantile: the first-stage F statistic is below "
        f"{threshold:g}. The standard error and p-value of the effect can mislead. {advice}"
    )


def _weak_in_a_half(stage: FirstStage, threshold: float) -> Note | None:
    """The split-panel estimate inherits half of each half's estimation error."""
    for name, half in zip(("early", "late"), stage.parts[1:], strict=False):
        if half.f_statistic < threshold <= stage.parts[0].f_statistic:
            return Note(
                f"The instruments are weak in the {name} half of the panel, where the first-stage "
                f"F is {half.f_statistic:.1f}. The split-panel correction uses that half's "
                "estimate, so the corrected estimate and its standard error can mislead. Compare "
                "with the fit without bias_correction.",
                "weak-instruments",
                is_doubt=True,
                brief="The instruments are weak in one half of the panel.",
            )
    return None


@check("unbounded-set", "The weak-IV-robust confidence interval is unbounded.")
def unbounded(fit: Fit, labels: Labels) -> str | None:
    if not (has_robust_set(fit) and is_unbounded(fit)):
        return None
    return (
        "The weak-IV-robust confidence interval is unbounded: the data cannot rule out a very "
        "large effect at this quantile, however short the usual interval looks. Report the "
        "weak-IV-robust interval. In code: weak_iv_conf_int()."
    )


@check("instruments-disagree", "The instruments disagree about the effect.")
def disagree(fit: Fit, labels: Labels) -> str | None:
    problem = fit.problem
    spare = problem.ninstr - problem.nendog
    if not spare or not fit.sampling.reference.can_test(problem.ninstr):
        return None
    bound = overidentification_bound(fit)
    if not (bound.pvalue < _DISAGREEMENT and overidentification_test(fit).pvalue < _DISAGREEMENT):
        return None
    return (
        "The instruments disagree about the effect: the overidentifying restrictions are rejected "
        f"at the {percent(_DISAGREEMENT)} level. An instrument may be invalid, or the model may be "
        "misspecified at this quantile. In code: j_stat."
    )


@check(
    "instruments-combined",
    "The instruments are combined by a jackknife projection.",
    is_doubt=False,
)
def combined(fit: Fit, labels: Labels) -> str | None:
    if not fit.estimate.estimator.projection.automatic:
        return None
    return (
        f"The {fit.problem.ninstr} instruments are combined into their jackknife least-squares "
        "prediction of the regressor. Entered separately, so many instruments would make the "
        "confidence interval too short. In code: project_instruments=False keeps them apart."
    )


# --------------------------------------------------------------------------------------------------
# What can go wrong with each estimator.


@check("minimum-at-edge", "The estimate is at the edge of the search.")
def minimum_at_edge(fit: Fit, labels: Labels) -> str | None:
    fits = [part for _, _, part in fit.parts] or [fit]
    estimate = next((each.estimate for each in fits if ended_at_edge(each.estimate)), None)
    if not isinstance(estimate, SearchedEstimate):
        return None
    if estimate.estimator.grid is not None:
        return "The minimum is at the edge of the grid. Widen the grid, or leave it out."
    return (
        "The minimum is at the edge of the search: the objective keeps falling as the effect "
        "grows, so the instruments do not identify the effect at this quantile."
    )


@check("rival-value", "The objective has a second local minimum that fits almost as well.")
def second_minimum(fit: Fit, labels: Labels) -> str | None:
    estimate, problem = fit.estimate.uncorrected, fit.problem
    if not isinstance(estimate, SearchedEstimate):
        return None
    trace, cov = estimate.trace, fit.covariance.cov(np.eye(len(estimate.params))[problem.nexog :])
    others = other_minima(estimate.instrumented(problem), estimate.tau, trace, cov)
    if not others:
        return None
    is_one = len(others) == 1
    minima = "a second local minimum" if is_one else "other local minima"
    fit_well = "fits" if is_one else "fit"

    def place(at: int) -> str:
        pairs = zip(labels.endog, trace.points.alphas[at], strict=True)
        values = ", ".join(f"{name} = {number(value)}" for name, value in pairs)
        return values if problem.nendog == 1 else f"({values})"

    return (
        f"The objective has {minima} at {listing(map(place, others), 3)}, which {fit_well} almost "
        f"as well as the estimate, {place(trace.best)}. The standard error does not reflect this, "
        "so report the weak-IV-robust confidence interval. In code: weak_iv_conf_int()."
    )


@check("smoothed-off-quantile", "Smoothing has moved the fit off its quantile.")
def smoothed_off_quantile(fit: Fit, labels: Labels) -> str | None:
    fit = fit.uncorrected
    estimate, problem, tau = fit.estimate, fit.problem, fit.tau
    if not isinstance(estimate, SmoothedEstimate) or estimate.estimator.is_default:
        return None
    share = problem.weights @ (fit.resids < 0) / problem.nobs
    chance = 2 * np.sqrt(tau * (1 - tau) / problem.nobs) + problem.design.rank / problem.nobs
    if abs(share - tau) <= max(chance, 0.05 * min(tau, 1 - tau)):
        return None
    return (
        f"With bandwidth {number(estimate.bandwidth)}, {percent(share)} of the residuals are "
        f"negative, not {percent(tau)}: smoothing has moved the fit off its quantile. Use a "
        "smaller bandwidth."
    )


@check(
    "split-panel",
    "The split-panel bias correction applies to the estimates, not to weak-IV-robust intervals.",
    is_doubt=False,
)
def split_panel(fit: Fit, labels: Labels) -> str | None:
    if not isinstance(fit.estimate, SplitPanelEstimate):
        return None
    return (
        "The estimates, and the first stage under window or kernel weights, are corrected for the "
        "short panel by the split-panel jackknife. Weak-IV-robust tests and confidence intervals "
        "are not corrected."
    )


# --------------------------------------------------------------------------------------------------
# Bootstrap draws that failed, are too few, or are wild.

_ENOUGH_DRAWS = 20  # With 20 draws a standard error is itself uncertain by a sixth or more.
_WILD = 3  # The draws' standard deviation over what their quartiles imply, which is 1 if normal.


@check("failed-draws", "Some bootstrap draws failed.")
def failed_draws(bootstrap: Draws, labels: Labels) -> str | None:
    if not bootstrap.failed:
        return None
    reps = len(bootstrap.values) + bootstrap.failed
    return f"{bootstrap.failed} of {reps} bootstrap draws failed and are left out."


@check("few-draws", "There are too few bootstrap draws.")
def few_draws(bootstrap: Draws, labels: Labels) -> str | None:
    if _has_enough(bootstrap, labels):
        return None
    return f"{len(bootstrap.values)} bootstrap draws are too few for standard errors. Use more."


@check("wild-draws", "Some bootstrap draws are extreme.")
def wild_draws(bootstrap: Draws, labels: Labels) -> str | None:
    is_wild = drawn_std_errors(bootstrap.values, "sd") > _WILD * drawn_std_errors(
        bootstrap.values, "iqr"
    )
    pairs = zip(labels.exog + labels.endog, is_wild, strict=True)
    names = [name for name, wild in pairs if name and wild]
    if not (names and _has_enough(bootstrap, labels)):
        return None
    effect = "dominate" if bootstrap.resampling.errors == "sd" else "do not enter"
    return (
        f"Some bootstrap draws of {listing(names)} are extreme, a sign of weak instruments. They "
        f"{effect} the standard errors."
    )


def _has_enough(bootstrap: Draws, labels: Labels) -> bool:
    shown = sum(map(bool, labels.exog + labels.endog))
    return len(bootstrap.values) >= max(_ENOUGH_DRAWS, shown + 1)


# --------------------------------------------------------------------------------------------------
# Why a first stage may not be trustworthy, and how to read it.

USE_ROBUST = Note(
    "This test can reject too often: it ignores that the weights are estimated, which matters when "
    "the other instruments do not identify the model. Use the default window weights.",
    "test-lacks-instruments",
    is_doubt=True,
)
# Rules of thumb for a weighted regression that rests on too little of the sample.
_FEW_EFFECTIVE = 50  # Observations, as an effective sample size.
_SMALL_EFFECTIVE_SHARE = 0.05  # The effective sample size as a share of the sample.
_MUCH_CROSSING = 0.1  # The share of the observations that get no weight.


@check("few-effective-rows", "The first stage rests on few observations.")
def few_effective_rows(stage: FirstStage, labels: Labels) -> str | None:
    effective, nobs = stage.effective_nobs, stage.problem.nobs
    # A window is meant to hold a small share of a large sample. Only sparsity weights are not.
    share = _SMALL_EFFECTIVE_SHARE if stage.density in ("sparsity", "given") else 0
    if effective >= max(min(_FEW_EFFECTIVE, nobs / 2), share * nobs):
        return None
    advice = {
        "sparsity": "Lower the cap" if stage.cap else "Cap the weights",
        "given": "Use weights that are more even",
    }.get(stage.density, "Use a wider window. In code: fit_first_stage(bandwidth=...)")
    return (
        "Do not trust these tests: a few observations carry the weight, so the effective sample "
        f"size is only {effective:,.1f} of {nobs:,}. {advice}."
    )


@check("few-clusters")
def few_clusters_behind_instruments(stage: FirstStage, labels: Labels) -> str | None:
    if not stage.sampling.ways:
        return None
    instruments = np.eye(len(stage.params))[len(labels.exog) :]
    influence = stage.regression.influences[0].of(instruments)
    names = np.where(stage.supported[len(labels.exog) :], labels.instruments, "").tolist()
    return few_clusters_behind(names, influence, stage.sampling)


@check("crossing-quantiles", "The quantiles behind the first stage's weights cross.")
def crossing(stage: FirstStage, labels: Labels) -> str | None:
    if stage.crossing_share <= _MUCH_CROSSING:
        return None
    return (
        f"The fitted quantiles cross for {percent(stage.crossing_share)} of the observations, "
        "which get no weight. Do not trust these tests unless window weights agree."
    )


@check(
    "weights-at-edge",
    "A fit behind the first stage's weights ended at the edge of its search.",
)
def weights_at_edge(stage: FirstStage, labels: Labels) -> str | None:
    if not stage.at_edge:
        return None
    return (
        "These weights rest on fits at two neighbouring quantiles, and one of those ended at the "
        "edge of its search. Use window weights."
    )


@check("unidentified-columns", "The first stage cannot identify every coefficient.")
def unidentified_columns(stage: FirstStage, labels: Labels) -> str | None:
    pairs = zip(labels.exog + labels.instruments, stage.supported, strict=True)
    names = [name for name, is_supported in pairs if name and not is_supported]
    if not names:
        return None
    return (
        f"The first stage has no estimate for {listing(names)}: among the observations with "
        "weight, the variables are collinear. A larger bandwidth takes in more observations."
    )


@check("fitted-exactly", "The first stage fits exactly, so it has no standard errors.")
def fitted_exactly(stage: FirstStage, labels: Labels) -> str | None:
    sentences = []
    for column in np.flatnonzero(stage.fitted_exactly):
        is_constant = np.ptp(stage.problem.endog[stage.weights > 0, column]) == 0
        state = "constant" if is_constant else "determined exactly by the other variables"
        sentences.append(
            f"{labels.endog[column]} is {state} among the observations near this quantile, so its "
            "first stage has no standard errors."
        )
    advice = "A larger bandwidth takes in more observations."
    return " ".join([*sentences, advice]) if sentences else None


@check("exact-coefficients", is_doubt=False)
def exact_coefficients(stage: FirstStage, labels: Labels) -> str | None:
    pairs = zip(labels.exog + labels.instruments, stage.is_exact.sum(axis=1), strict=True)
    if not (names := [name for name, is_exact in pairs if name and is_exact]):
        return None
    return (
        f"No standard error is shown for {listing(names)} in the first stage. The regressor never "
        "varies among the observations that determine that coefficient, as when nobody can be "
        "treated without an offer."
    )


@check("sparsity-weights", is_doubt=False)
def sparsity_guide(stage: FirstStage, labels: Labels) -> str | None:
    if stage.density != "sparsity":
        return None
    return (
        "Sparsity weights measure how tightly the fitted quantiles are packed. They do not pick "
        "out the observations near tau, so with an endogenous regressor this first stage is close "
        "to an average over all quantiles."
    )


# --------------------------------------------------------------------------------------------------
# Which checks run, in the order that their notes are printed.

_SAMPLE_CHECKS = [
    censored,
    mass_point,
    thin_tail,
    few_clusters,
    few_clusters_behind_coefficients,
    short_panel,
]
SAMPLE_CODES = {each.code for each in (unresolved, unidentified, *_SAMPLE_CHECKS)}
_FIRST_STAGE_CHECKS = [
    few_effective_rows,
    few_clusters_behind_instruments,
    crossing,
    weights_at_edge,
    unidentified_columns,
    fitted_exactly,
    exact_coefficients,
    sparsity_guide,
]


def sample_notes(fit: Fit, labels: Labels) -> list[Note]:
    """The notes that bear on both stages. Each is also a Python warning."""
    return _run(_SAMPLE_CHECKS if fit.has_std_errors else [unresolved, unidentified], fit, labels)


def fit_notes(fit: Fit, labels: Labels) -> list[Note]:
    """Everything else to know about one fit, in the order that it is printed."""
    if not fit.has_std_errors:
        return _run([combined], fit, labels)
    notes = _run([few_rows_near_quantile, serial_correlation], fit, labels)
    notes += _run([minimum_at_edge, second_minimum, many], fit, labels)
    if stage := first_stage_if_any(fit):
        notes += weakness_notes(stage, labels)
    notes += _run([unbounded, disagree, smoothed_off_quantile], fit, labels)
    if fit.draws is not None:
        notes += _run([failed_draws, few_draws, wild_draws], fit.draws, labels)
    return notes + _run([lost_categories, combined, split_panel], fit, labels)


def weakness_notes(stage: FirstStage, labels: Labels) -> list[Note]:
    """The warning on weak instruments, by this first stage's F."""
    return _run([weak], stage, labels)


def least_squares_notes(f_statistic: float, cluster_counts: Sequence[int]) -> list[Note]:
    """The two warnings that apply to 2SLS and OLS as they do to a quantile."""
    found = []
    if cluster_counts and min(cluster_counts) < _FEW_CLUSTERS:
        found.append(few_clusters.note(few_clusters.brief))
    if f_statistic < _WEAK_F:
        brief = "The instruments are weak in the least-squares first stage."
        text = f"{brief} Its F statistic is below {_WEAK_F:g}, so the 2SLS estimates can mislead."
        found.append(Note(text, weak.code, is_doubt=True, brief=brief))
    return found


def exogeneity_test_notes(fit: Fit, labels: Labels) -> list[Note]:
    return _run([cautious_exogeneity_test], fit, labels)


def first_stage_notes(stage: FirstStage, labels: Labels) -> list[Note]:
    """Why a first stage may not be trustworthy, and how to read it."""
    if not stage.has_std_errors:
        cause = unresolved if stage.problem.is_identified else unidentified
        return [cause.note(why_unidentified(stage.problem))]
    return _run(_FIRST_STAGE_CHECKS, stage, labels)
