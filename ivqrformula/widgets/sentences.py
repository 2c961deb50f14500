"""The explorer's words for one quantile. They never say more than the notes allow."""

from __future__ import annotations

import math

from ..errors import listing
from ..report.rows import HUGE_F
from ..report.tables.summary import without_code
from ..wording import percent
from .point import Point
from .view import View

_LONG_FORMULA = 80  # Characters. More may not fit the box, so it is repeated in full.


def answer(view: View, point: Point) -> str:
    """The effect and the first stage, in one sentence."""
    return f"At τ = {point.tau:g}, {_effect(view, point)}, and {_first_stage(view, point)}."


def basis(view: View, point: Point) -> str:
    """The robust set, the sample and the kind of errors."""
    model = point.fit.model
    errors = f"{point.fit.cov_type} standard errors"
    if model.cluster_counts:
        errors += f" ({' and '.join(f'{each:,}' for each in model.cluster_counts)} clusters)"
    rows = f"{model.nobs:,} {'weighted ' * model.is_weighted}rows"
    return f"{_robust_set(view, point)}The sample has {rows}, with {errors}."


def doubts(point: Point) -> list[str]:
    return [without_code(note) for note in point.doubts]


def remarks(view: View, point: Point) -> list[str]:
    lines = [
        "The first stage uses the rows near this quantile, which are as informative as "
        f"{point.stage.effective_nobs:,.0f} equally weighted rows."
    ]
    if point.stage.f_statistic < HUGE_F:
        lines.append(f"The first-stage F is {point.stage.f_statistic:,.1f}.")
    if view.session.shows_tests:
        lines.append("A joint test's statistic is divided by its degrees of freedom.")
    if (found := view.robust_set(point.tau)) is not None:
        claim = f"The robust set allows for weak instruments ({found.statistic} test)."
        lines += [claim, found.assumption]
    lines += map(without_code, point.remarks)
    if len(formula := view.session.model.formula or "") > _LONG_FORMULA:
        lines.append(f"Model: {formula}")
    return list(filter(None, lines))


def _effect(view: View, point: Point) -> str:
    effect, subject = point.effect, f"the effect of {view.endog}"
    if math.isnan(effect.value):
        return f"{subject} has no estimate"
    margin = point.fit.estimates.reach(view.level) * effect.error
    ends = effect.value - margin, effect.value + margin
    value, lower, upper = effect.spell(view.mean.effect, effect.value, *ends)
    if point.fit.doubts:
        return f"{subject} is a doubtful {value}"
    return f"{subject} is {value} ({percent(view.level)} interval {lower} to {upper})"


def _first_stage(view: View, point: Point) -> str:
    size = 1 - view.level
    pvalues = {name: each.pvalue for name, each in point.terms.items()}
    if point.fit.first_stage_doubts or any(map(math.isnan, pvalues.values())):
        return "the first stage cannot be judged"
    strong = [name for name, pvalue in pvalues.items() if pvalue < size]
    weak = [name for name in pvalues if name not in strong]
    claim = f"significant at {percent(size)}"

    def subject(names: list[str]) -> str:
        if len(names) > 1:
            return f"{listing(names[:-1])} and {names[-1]} are"
        is_term = names[0] in view.session.spec.instrument_terms
        return f"{names[0]} is" if is_term else "the instruments are jointly"

    if view.choices.density == "sparsity":
        claim += " on sparsity weights, which mix all quantiles"
    elif view.choices.width:
        claim += " in a widened window"
    if not strong:
        return f"in the first stage {subject(weak)} not {claim}".replace(
            "jointly not", "not jointly"
        )
    exception = f" but {subject(weak)} not" if weak else ""
    return f"in the first stage {subject(strong)} {claim}{exception}"


def _robust_set(view: View, point: Point) -> str:
    if not point.fit.has_robust_set:
        return ""
    found, title = view.robust_set(point.tau), f"{percent(view.level)} robust set"
    if found is None or found.is_empty:
        return f"{title}: {'…' if found is None else 'empty.'} "
    lower, upper = point.effect.spell(view.mean.effect, *found.hull)
    caveat = ", not bias-corrected" * point.fit.is_bias_corrected
    return f"{title}: {lower} to {upper}{caveat}. "
