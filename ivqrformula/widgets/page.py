"""The explorer's sentences and tables. They never claim more than the fit's warnings allow."""

from __future__ import annotations

import math

from ..errors import fixed, listing, percent
from ..results.summaries import HUGE_F, absorbed_lines, kind_lines
from ..tables.cells import Entry, Name, Number, Style, Text
from ..tables.html import escaped
from ..tables.summary import Table, without_code
from .session import Point, TermResult
from .view import Band, Interval, View

_LONG_FORMULA = 80  # Characters. More may not fit the box, so it is repeated in full.


def answer(view: View, point: Point) -> str:
    """The effect, any warnings about the effect, and the significance of the first stage."""
    sentences = [_effect(view, point)]
    briefs = dict.fromkeys(without_code(note.brief) for note in point.effect_warnings)
    sentences += [f"Warning: {brief}" for brief in briefs]
    sentences.append(_first_stage(view, point))
    return " ".join(sentences)


def basis(view: View, point: Point) -> str:
    """The interval that the headline lacks, the sample size and the kind of standard errors."""
    return f"{_other_interval(view, point)}The fit uses {_sample(view, point)}."


def _sample(view: View, point: Point) -> str:
    model = point.fit.model
    errors = f"{point.fit.cov_name} standard errors"
    if model.cluster_counts:
        column = view.session.fit_options.get("clusters")
        by = f", by {view.session.label(column)}" if isinstance(column, str) else ""
        errors += f" ({model.clusters} clusters{by})"
    return f"{model.nobs:,} {'weighted ' * model.is_weighted}observations and {errors}"


def warning_lines(view: View, point: Point) -> list[str]:
    lines = [without_code(note) for note in point.warnings]
    if point.failure:
        advice = f" {point.failure}" if point.fit.has_std_errors else ""  # Or no weights can help.
        lines.append(f"The first stage with {point.stage.density} weights failed here.{advice}")
    for pin in view.pins:
        if (own := view.of(pin).point(point.tau)) is not None and own.warnings:
            briefs = dict.fromkeys(without_code(note.brief) for note in own.warnings)
            lines.append(f"{pin.name}: {' '.join(briefs)}")
    return lines


def remarks(view: View, point: Point) -> list[str]:
    model, label, lines = point.fit.model, view.session.label, []
    if _has_stage(point):
        lines.append(
            f"The first stage uses {_weights(view, point)}. Its effective sample size is "
            f"{point.stage.effective_nobs:,.0f} observations."
        )
    if view.shows_tests:
        lines.append("Joint tests are shown as F statistics (Wald statistic / restrictions).")
    if view.uniform_critical_values:
        lines.append("The table's p-values are for this quantile alone, unlike the uniform band.")
    if (found := view.robust_set(point.tau)) is not None:
        claim = (
            "The weak-IV-robust confidence interval is valid under weak instruments, and is based "
            f"on the {found.statistic} test."
        )
        lines += [claim, found.assumption]
    absorbed = {label(name): levels for name, levels in model.absorbed.items()}
    controls = model.partialled_out and list(map(label, model.partialled_out))
    lines += kind_lines([model])
    lines += absorbed_lines(model._replace(absorbed=absorbed, partialled_out=controls))
    lines += map(without_code, point.remarks)
    if len(formula := view.session.model.formula or "") > _LONG_FORMULA:
        lines.append(f"Model: {formula}.")
    return list(filter(None, lines))


def pin_lines(view: View, tau: float) -> list[str]:
    """What each pin is."""
    lines = []
    for pin in view.pins:
        own = view.of(pin)
        if (point := own.point(tau) or own.nearest()) is not None:
            model = point.fit.model
            weights = (
                _weights(own, point) if _has_stage(point) else f"{pin.choices.density} weights"
            )
            lines.append(
                f"{pin.name}: {model.effect_kind} effects in {model.formula or 'your model'}, with "
                f"{_sample(own, point)}. Its first stage uses {weights}."
            )
    return lines


def _has_stage(point: Point) -> bool:
    return point.fit.has_std_errors and not point.failure


def _weights(view: View, point: Point) -> str:
    density, width = point.stage.density, point.stage.bandwidth or 0
    if density == "sparsity":
        return f"sparsity weights, from the fits at τ ± {width:.2g}"
    if density == "kernel":
        return f"kernel weights on the residuals, with a bandwidth of {width:.3g}"
    if width > 1:
        return "a window so wide that all observations have the same weight, as in 2SLS"
    widened = "a widened" if view.choices.width else "the default"
    return f"{widened} window, which weights the residuals whose ranks are within {width:.2g} of τ"


def _effect(view: View, point: Point) -> str:
    effect, subject = point.effect, f"{view.effect_title} at τ = {point.tau:g}"
    if math.isnan(effect.value):
        return f"{subject}: no estimate."
    if not point.fit.has_std_errors:
        return f"{subject}: not identified."
    (value,), found = effect.spell(view.mean.effect, effect.value), view.interval(point)
    return f"{subject}: {value} ({percent(view.level)} {found.name} {_ends(view, point, found)})."


def _ends(view: View, point: Point, found: Interval) -> str:
    lower, upper = point.effect.spell(view.mean.effect, found.lower, found.upper)
    return f"{lower} to {upper}" if lower else "empty"


def _first_stage(view: View, point: Point) -> str:
    if not _has_stage(point):
        return "There is no first-stage test at this quantile."
    if point.stage_warnings or any(math.isnan(each.pvalue) for each in point.terms.values()):
        return "The first-stage tests are not reliable at this quantile."
    strong = [name for name in point.terms if view.interval(point, name).is_significant]
    weak = [name for name in point.terms if name not in strong]
    claim = f"significant at {percent(1 - view.level)}"

    def subject(names: list[str]) -> str:
        *firsts, last = map(view.session.label, names)
        if firsts:
            return f"{listing(firsts)} and {last} are"
        is_term = names[0] in view.session.spec.instrument_terms
        return f"{last} is" if is_term else "the instruments are jointly"

    if view.uniform_critical_values:
        claim += " under the uniform band"
    if view.choices.density == "sparsity":
        claim += " with sparsity weights, which mix all quantiles"
    elif view.choices.density == "kernel":
        claim += " with kernel weights"
    elif view.choices.width:
        claim += " in a widened window"
    if not strong:
        return f"In the first stage, {subject(weak)} not {claim}.".replace(
            "jointly not", "not jointly"
        )
    exception = f" but {subject(weak)} not" if weak else ""
    return f"In the first stage, {subject(strong)} {claim}{exception}."


def _other_interval(view: View, point: Point) -> str:
    if not point.fit.has_robust_set:
        return ""
    title = f"{percent(view.level)} weak-IV-robust CI"
    if view.robust_set(point.tau) is None:
        return f"{title}: {'being computed' if view.is_being_computed(point.tau) else 'failed'}. "
    caveat = " The weak-IV-robust CI is not bias-corrected." * point.fit.is_bias_corrected
    other: Band = "Wald" if view.band == "robust" else "robust"
    title = f"Usual {percent(view.level)} CI" if other == "Wald" else title
    return f"{title}: {_ends(view, point, view._replace(band=other).interval(point))}.{caveat} "


# --------------------------------------------------------------------------------------------------
# The explorer's two tables for one quantile.

_MOST_MEANS = 6  # Variables in the table of means. More would push the notes off the screen.
_EFFECT = "Effect of {}"


def estimates_table(view: View, point: Point) -> Table:
    """Both stages, beside 2SLS and a column for each pin."""
    own, mean = _readings(view, point, view), _readings(view, view.mean, view)
    pinned = [view.of(pin).point(point.tau) for pin in view.pins]
    others = [
        _readings(view.of(pin), each, view) for pin, each in zip(view.pins, pinned, strict=True)
    ]
    names = dict.fromkeys(name for each in (mean, *others) for name in each)
    rows: list[list[Entry]] = []
    for name in sorted(names, key=lambda name: not name.phrase.startswith(_EFFECT)):
        row: list[Entry] = [name]
        for readings in (own, mean):
            row += readings[name].numbers(name) if name in readings else ["", "", ""]
        rows.append(row + [_pin_cell(each.get(name), mean.get(name)) for each in others])
    strength, of_mean, *of_pins = map(_strength, (point, view.mean, *pinned))
    rows.append(["First-stage F", strength, "", "", of_mean, "", "", *of_pins])
    statistics: list[Entry] = ["Std. Err.", "P-value"]
    header: list[Entry] = ["", f"tau = {point.tau:g}", *statistics, "2SLS", *statistics]
    header += [Text(pin.name) for pin in view.pins]
    return Table(rows, header, style=Style(labels=view.session.labels))


def _readings(view: View, point: Point | None, shown: View) -> dict[Name, TermResult]:
    """By the name of their row, which says how a pin's variables differ from those `shown`.

    Like the plots, the table leaves out a quantile that is not identified.
    """

    def literal(text: str) -> str:
        return text.replace("{", "{{").replace("}", "}}")

    if point is None or not point.fit.has_std_errors:
        return {}
    readings = {Name(view.endog, _EFFECT + literal(view.other_outcome(shown))): point.effect}
    regressor = "" if view.endog == shown.endog else f" of {literal(view.endog_label)}"
    for term, reading in point.terms.items():
        joint = ", joint test" if len(view.session.terms[term]) > 1 else ""
        readings[Name(term, f"First stage{regressor}: {{}}{joint}")] = reading
    return readings


def _pin_cell(reading: TermResult | None, mean: TermResult | None) -> str:
    """The estimate, with its standard error in parentheses."""
    if reading is None or math.isnan(reading.value):
        return fixed(reading.statistic(), 2) if reading else ""
    value, error = reading.spell(mean or reading, reading.value, reading.error)
    return f"{value} ({error})".removesuffix(" ()").replace("−", "-")


def _strength(point: Point | None) -> str:
    return f"{point.stage.f_statistic:,.1f}" if point and point.stage.f_statistic < HUGE_F else ""


def means_table(view: View, point: Point) -> Table:
    """Who is at this quantile. Until that is known, its cells are blank."""
    model, rows = point.fit.model, []
    means = view.session.who.get((point.tau, view.choices))
    names = [name for name in model.endog + model.controls if name != model.constant]
    for name in names[:_MOST_MEANS]:
        row: list[Entry] = [Name(name), "", ""]
        if means is not None:
            row[1:] = [Number(value, name) for value in means.loc[name]]
        rows.append(row)
    header: list[Entry] = ["Who is at this quantile", "Mean at tau", "Overall"]
    return Table(rows, header, style=Style(labels=view.session.labels))


# --------------------------------------------------------------------------------------------------
# The explorer's words and tables as HTML.

STYLE = """<style>
.ivqr-explorer .widget-html-content {line-height: 1.35; overflow-wrap: anywhere; min-width: 0}
.ivqr-explorer table {border-collapse: collapse; margin: 0 !important}
.ivqr-explorer td, .ivqr-explorer th {padding: 1px 0 1px 14px !important; font-weight: normal}
.ivqr-explorer tr > :first-child {padding-left: 0 !important; white-space: nowrap}
.ivqr-explorer thead {border-bottom: 1px solid #999}
.ivqr-explorer .ivqr-answer {font-size: 115%}
.ivqr-explorer .ivqr-tables {display: flex; flex-wrap: wrap; align-items: start; gap: 8px 40px}
.ivqr-explorer .ivqr-warning {border-left: 4px solid #D55E00; padding-left: 6px; margin-bottom: 6px}
.ivqr-explorer .ivqr-small {font-size: 90%; opacity: 0.8; margin: 6px 0}
.ivqr-explorer .ivqr-chart {color: var(--jp-ui-font-color1, inherit)}
.ivqr-explorer .ivqr-tables table {display: block; max-width: 100%; overflow-x: auto}
.ivqr-explorer .ivqr-chart .mark-symbol.role-mark path {cursor: pointer}
.ivqr-explorer .jupyter-widget-Collapse-header {padding: 1px 6px; font-weight: normal}
.ivqr-explorer .jupyter-widget-Collapse-contents {padding: 6px}
.ivqr-explorer pre {margin: 0 0 6px; line-height: 1.35; white-space: pre-wrap; user-select: all}
.ivqr-explorer .ivqr-dead {display: none}
.ivqr-explorer.ivqr-is-dead .ivqr-dead {display: block}
.ivqr-explorer.ivqr-is-dead > :not(:has(.ivqr-dead)) {opacity: 0.4; pointer-events: none}
</style>"""
DEAD = (
    '<div class="ivqr-warning ivqr-dead">The kernel was restarted or shut down, so this explorer '
    "no longer responds. Run its cell again.</div>"
)


def headline(view: View, point: Point) -> str:
    sentence = f'<b class="ivqr-answer">{escaped(answer(view, point))}</b>'
    below = escaped(basis(view, point))
    if view.failure(view.tau):
        below = f"<i>The nearest fit is shown, because the fit at τ = {view.tau:g} failed.</i>"
    elif point.tau != view.tau:
        below = f"<i>The nearest finished fit is shown while τ = {view.tau:g} is estimated.</i>"
    return f"{sentence}<div>{below}</div>"


def details(view: View, point: Point) -> str:
    """The warnings, the tables and the remarks."""
    warnings = [
        f'<div class="ivqr-warning">{escaped(each)}</div>' for each in warning_lines(view, point)
    ]
    tables = estimates_table(view, point).as_html() + means_table(view, point).as_html()
    small = [*pin_lines(view, point.tau), " ".join(remarks(view, point))]
    return (
        f'{"".join(warnings)}<div class="ivqr-tables">{tables}</div>'
        f'<div class="ivqr-small">{"<br>".join(map(escaped, small))}</div>'
    )


def code(script: str) -> str:
    button = '<button class="ivqr-copy jupyter-button">Copy</button>'
    return f'<pre class="tex2jax_ignore mathjax_ignore">{escaped(script)}</pre>{button}'


def problem(message: str) -> str:
    return f'<div role="alert" class="ivqr-warning">{escaped(message)}</div>'
