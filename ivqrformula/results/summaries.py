"""The frames and printed summaries of a fit, a first stage and a process."""

from __future__ import annotations

import itertools
import math
import string
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import EstimationError, listing, number, percent
from ..notes import Note
from ..sampling.reference import TestStatistic
from ..tables.cells import Entry, Marked, Name, Number
from ..tables.html import escaped
from ..tables.summary import Summary, Table, without_code
from .estimates import ConfidenceSet, ModelFacts
from .restrictions import Nonlinear, Quantity
from .state import FitState, StageState

_MOST_NAMES = 30  # Variables named under a summary. A longer list would bury the notes.
_COLUMNS: list[Entry] = ["", "Parameter", "Std. Err.", "T-stat", "P-value", "Lower CI", "Upper CI"]


def fit_summary(fit: FitState) -> Summary:
    model = fit.model
    lines = []
    if model.instrumented:
        roles = [("Endogenous", model.endog), ("Instruments", model.instruments)]
        lines = [f"{role}: {listing(names, _MOST_NAMES)}." for role, names in roles]
    if model.is_unconditional and fit.is_quantile:
        lines += kind_lines([model])
    lines += absorbed_lines(model)
    if fit.summary_set is not None:
        lines.insert(0, _interval_line(fit.summary_set, model.endog[0]))
    if fit.is_quantile and (count := fit.coefficients.reference.clusters):
        lines.append(f"P-values and confidence intervals use the t({count - 1}) distribution.")
        if not fit.coefficients.reference.is_unbiased:
            lines[-1] += f" Its critical values are multiplied by the root of {count}/{count - 1}."
    method = "IVQR" if model.endog else "Quantile Regression"
    title = f"{method if fit.is_quantile else fit.estimator} Estimation Summary"
    rows = wide_rows(fit.estimates.frame().loc[model.controls + model.endog])
    tables = [Table(_facts(fit), title=title), Table(rows, _COLUMNS[:], "Parameter Estimates")]
    lines += [f"Note: {note}" for note in fit.notes]
    lines += [IGNORES_CENSORING] if model.ncensored and not fit.is_quantile else []
    lines += [f"Note on the first-stage F: {note.brief}" for note in fit.warnings_about_f]
    return Summary(tables, lines)


def _interval_line(found: ConfidenceSet, endog: str) -> str:
    title = f"{percent(found.level)} weak-IV-robust confidence interval for {endog}"
    ends = "empty" if found.is_empty else "[{}, {}]".format(*map(number, found.hull))
    return f"{title}: {ends} ({found.statistic} test). {found.assumption}".strip()


def _facts(fit: FitState) -> list[list[Entry]]:
    model = fit.model
    facts: list[list[Entry]] = [
        ["Dep. Variable", Name(model.outcome)],
        ["Estimator", fit.estimator],
    ]
    if fit.is_quantile:
        facts += [["Quantile (tau)", f"{fit.tau:g}"], ["Quantile Effects", model.effect_kind]]
    facts.append(["No. Observations", f"{model.nobs:,}"])
    if model.ncensored and fit.is_quantile:
        facts.append(["No. Observations Used at tau", f"{fit.informative:,}"])
    facts.append(["Cov. Estimator", fit.cov_name])
    if model.cluster_counts:
        facts.append(["No. Clusters", model.clusters])
    facts += [[name, number(value)] for name, value in fit.tuning.items()]
    if fit.f_statistic < HUGE_F:
        facts.append(["First-stage F", f"{fit.f_statistic:,.1f}"])
    if model.is_weighted:
        facts.append(["Sampling Weights", "yes"])
    return facts


def _strength_rows(stage: StageState, saved_tests: Sequence[TestStatistic]) -> list[list[Entry]]:
    """The F, and the test of all the instruments for each regressor."""
    model = stage.model
    rows: list[list[Entry]] = []
    tests = saved_tests or [each.wald_test(model.instruments) for each in stage.equations.values()]
    if stage.f_statistic < HUGE_F:
        label = "First-stage F" if len(model.endog) == 1 else "First-stage F, weakest combination"
        rows.append([label, *[f"{stage.f_statistic:,.1f}"] * len(model.endog)])
    if all(pd.isna(each.value) for each in tests):
        return rows
    more: list[list[Entry]] = []
    if saved_tests:
        more.append(
            ["Identification-robust test", *(Number(t.printed, role="ratio") for t in tests)]
        )
    elif len(model.endog) > 1:
        more.append(["F, each regressor alone", *(f"{t.per_restriction:,.1f}" for t in tests)])
    more.append(["P-value, all instruments", *(Number(t.pvalue, role="pvalue") for t in tests)])
    distributions = [
        t.distribution if saved_tests else f"F({t.df},{t.denominator_df or 'inf'})" for t in tests
    ]
    return [*rows, *more, ["Distribution", *distributions]]


def first_stage_summary(
    stage: StageState, diagnostics: pd.DataFrame, saved_tests: Sequence[TestStatistic] = ()
) -> Summary:
    """`saved_tests` are the tests of all instruments that format version 1 showed."""
    model, count = stage.model, len(stage.model.endog)
    facts, lines = _strength_rows(stage, saved_tests), []
    for label, key in (("Partial", "partial.rsquared"), ("Shea's", "shea.rsquared")):
        facts.append([f"{label} R-squared", *(Number(r2, role="end") for r2 in diagnostics[key])])
    facts.append(["Effective sample size", *[f"{stage.effective_nobs:,.1f}"] * count])
    if stage.density == "sparsity":
        facts.append(["Crossing share", *[percent(stage.crossing_share)] * count])
    rows: list[list[Entry]] = []
    for endog, equation in stage.equations.items():
        frame = equation.frame().loc[model.instruments + model.controls]
        rows += [[Name(endog, "First stage of {}")], *(row[:5] for row in wide_rows(frame, endog))]

    weights = f"Weights: {stage.density}"
    weights += f", bandwidth {stage.bandwidth:.4g}" if stage.bandwidth else ""
    weights += f", capped at {stage.cap:g} times the median" if stage.cap else ""
    errors = model.covariance or ("clustered" if model.cluster_counts else "robust")
    lines.append(f"{weights}. Standard errors: {errors}. Observations: {model.nobs:,}.")
    lines += absorbed_lines(model)
    if stage.density in ("window", "kernel") and not stage.allows_for_effect:
        cause = (
            "This result was saved by an earlier release" if saved_tests else "With adjust=False"
        )
        lines.append(
            f"{cause}: the standard errors and F do not fully allow for the estimated effect, and "
            "overstate the strength of weak instruments."
        )
    lines += [note for note in stage.notes if not note.is_doubt]
    lines += [f"Note: {note}" for note in (*stage.notes, *stage.weakness) if note.is_doubt]
    title = (
        f"{'Unconditional ' * model.is_unconditional}Quantile First Stage at tau = {stage.tau:g}"
    )
    return Summary(
        [Table(facts, ["", *map(Name, model.endog)], title), Table(rows, _COLUMNS[:5])], lines
    )


def process_summary(fits: Sequence[FitState]) -> Summary:
    model = fits[0].model
    names, has_sets = model.endog or model.controls, any(fit.summary_set for fit in fits)
    header: list[Entry] = ["tau"]
    for name in names:
        header += [Name(name), "Std. Err."]
    if has_sets:
        header += ["Lower CI", "Upper CI", "Weak-IV lower", "Weak-IV upper"]
    if model.ncensored:
        header.append("Obs. used")

    marks, warnings = footnotes([fit.warnings() for fit in fits])
    rows = []
    for fit, letters in zip(fits, marks, strict=True):
        row: list[Entry] = [Marked(f"{fit.tau:g}", letters)]
        for _, estimate, error, _, _, lower, upper in wide_rows(fit.estimates.frame().loc[names]):
            row += [estimate, error]
            if has_sets:
                row += [lower, upper, *set_ends(fit.summary_set, (None, names[0]))]
        if model.ncensored:
            row.append(f"{fit.informative:,}")
        rows.append(row)

    lines = [
        f"{capitalised(fits[0].cov_name)} standard errors. Tests and 95% confidence intervals "
        "are pointwise, not uniform across quantiles."
    ]
    lines += robust_set_lines(fit.summary_set for fit in fits)
    lines += kind_lines([model]) + absorbed_lines(model)
    lines += remark_lines({(f"tau = {fit.tau:g}",): fit.notes for fit in fits})
    title = Name(model.outcome, "Quantile process for {}")
    return Summary([Table(rows, header, title)], lines, warnings, starred=True)


# --------------------------------------------------------------------------------------------------
# The rows and the lines that several summaries share.

# A larger F statistic is not printed. It means an exact fit, as when an instrument copies d.
HUGE_F = 1e9
IGNORES_CENSORING = "Least squares ignores the censoring."


def wide_rows(frame: pd.DataFrame, group: object = None) -> list[list[Entry]]:
    """A row for each term: estimate, standard error, t, p-value and confidence limits."""
    rows: list[list[Entry]] = []
    for name, value, error, pvalue, lower, upper in frame.itertuples():
        term, ratio = (group, name), value / error if error > 0 else np.nan
        row: list[Entry] = [
            Name(name),
            Number(value, term, pvalue),
            Number(error, term, role="error"),
        ]
        row += [Number(ratio, role="ratio"), Number(pvalue, role="pvalue")]
        rows.append([*row, Number(lower, term, role="end"), Number(upper, term, role="end")])
    return rows


def set_ends(found: ConfidenceSet | None, term: object) -> list[Entry]:
    """The lower and the upper end of a weak-IV-robust confidence interval."""
    if found is not None and found.is_empty:
        return ["empty", "empty"]
    ends = (math.nan, math.nan) if found is None else found.hull
    return [Number(end, term, role="end") for end in ends]


def robust_set_lines(sets: Iterable[ConfidenceSet | None]) -> list[str]:
    """The sentence that explains the weak-IV-robust confidence intervals, if there are any."""
    tests = " or ".join(sorted({each.statistic for each in sets if each is not None}))
    if not tests:
        return []
    return [
        "The weak-IV limits give 95% confidence intervals that are valid under weak instruments "
        f"(Chernozhukov and Hansen 2008), based on the {tests} test."
    ]


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def kind_lines(models: Iterable[ModelFacts]) -> list[str]:
    """What each kind of effect means, for the kinds among these models."""
    meanings = {
        "conditional": "quantiles among observations with the same controls",
        "unconditional": "the outcome's own quantiles (Powell 2020)",
    }
    kinds = sorted({model.effect_kind for model in models})
    return [f"{kind.capitalize()} effects are on {meanings[kind]}." for kind in kinds]


def absorbed_lines(model: ModelFacts) -> list[str]:
    """What the model allows for without showing a coefficient."""
    sets = [f"{label} ({levels:,})" for label, levels in model.absorbed.items()]
    lines = [f"Absorbed fixed effects (number of levels): {listing(sets)}."] if sets else []
    if model.partialled_out:
        names = listing(model.partialled_out, _MOST_NAMES)
        lines.append(f"Controls, partialled out of the instruments: {names}.")
    return lines


def footnotes(warnings: Sequence[Iterable[Note]]) -> tuple[list[str], list[str]]:
    """The letters that mark each fit, and a short footnote for each letter."""
    letters: dict[str, str] = {}
    marks = []
    for notes in warnings:
        found = {
            letters.setdefault(each.brief, string.ascii_letters[len(letters)]) for each in notes
        }
        marks.append("".join(sorted(found)))
    return marks, [f"[{letter}] {without_code(brief)}" for brief, letter in letters.items()]


Place = tuple[str, ...]  # Where a fit stands in a table: its panel, its group and its heading.


def remark_lines(notes: Mapping[Place, Iterable[Note]]) -> list[str]:
    """Each note that is not a warning, once, naming its fits unless it applies to all of them."""
    places: dict[str, list[Place]] = {}
    for place, found in notes.items():
        for brief in dict.fromkeys(note.brief for note in found if not note.is_doubt):
            places.setdefault(without_code(brief), []).append(place)
    where = {brief: named_places(chosen, list(notes)) for brief, chosen in places.items()}
    return [f"For {names}: {brief}" if names else brief for brief, names in where.items()]


def named_places(chosen: Sequence[Place], places: Sequence[Place]) -> str:
    """The shortest description, such as "Boys and Girls (tau = 0.25 and 0.5)". It is "" for all."""
    if set(chosen) == set(places):
        return ""

    def under(name: str, among: Sequence[Place]) -> list[Place]:
        return [each[1:] for each in among if each[0] == name]

    names = list(dict.fromkeys(each[0] for each in chosen))
    inner = [named_places(under(name, chosen), under(name, places)) for name in names]
    if len(set(inner)) == 1 and set(names) == {each[0] for each in places}:
        return inner[0]
    phrases = []
    for name, part in zip(names, inner, strict=True):
        if name:
            phrases.append(f"{name} ({part})" if part else name)
        else:  # Columns without a name go by their headings.
            phrases.append(part or _joined([each[-1] for each in under(name, chosen)]))
    return _joined(phrases)


def _joined(phrases: Sequence[str]) -> str:
    """A list in words. "tau = " and "column" are not repeated."""
    words = list(phrases)
    for prefix, several in (("tau = ", "tau = "), ("column ", "columns ")):
        places = [at for at, each in enumerate(words) if each.startswith(prefix)]
        if len(places) > 1:
            values = [words[at].removeprefix(prefix) for at in places]
            words = [each for at, each in enumerate(words) if at not in places]
            words += [several + values[0], *values[1:]]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


# --------------------------------------------------------------------------------------------------
# Results as data frames, with their warnings.


class FrameWithNotes(pd.DataFrame):
    """An ordinary frame that prints the notes in `attrs["notes"]` under itself."""

    @property
    def _constructor(self) -> type[FrameWithNotes]:
        return FrameWithNotes

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("notes", ())])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        notes = [f"<p>{escaped(note)}</p>" for note in self.attrs.get("notes", ())]
        return table and "\n".join([table, *notes])


def with_warnings(
    frame: pd.DataFrame, fits: Sequence[FitState], stages: Sequence[StageState | None] = ()
) -> pd.DataFrame:
    """The frame, with the fits' warnings printed under it. Its columns remain numbers."""
    places: dict[str, dict[str, Any]] = {}
    for fit, stage in itertools.zip_longest(fits, stages):
        for note in fit.warnings(stage):
            places.setdefault(note.brief, {})[f"{fit.tau:g}"] = None
    notes = [
        f"Warning at tau = {', '.join(taus)}: {brief}"
        if fits[0].is_quantile
        else f"Warning: {brief}"
        for brief, taus in places.items()
    ]
    return with_notes(frame, notes)


def with_notes(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    if notes:
        frame = FrameWithNotes(frame)
        frame.attrs["notes"] = notes
    return frame


def interval_frame(sets: Sequence[ConfidenceSet | None], index: pd.Index) -> pd.DataFrame:
    """The lowest and the highest value of each confidence set, with any assumptions as notes."""
    ends = [(np.nan, np.nan) if each is None else each.hull for each in sets]
    assumed = dict.fromkeys(each.assumption for each in sets if each and each.assumption)
    return with_notes(pd.DataFrame(ends, index, ["lower", "upper"]), list(assumed))


def quantity_frame(fit: FitState, quantity: Quantity, level: float) -> pd.DataFrame:
    """The frame of `lincom`, for a combination or a function of the coefficients."""
    found = fit.coefficients.of(quantity)
    if isinstance(quantity, Nonlinear):
        has_inputs = np.isfinite(fit.estimates.errors[quantity.places]).all()
        if has_inputs and not np.isfinite(found.values + found.errors).all():
            place = "some bootstrap draws" if np.isfinite(found.values).all() else "the estimates"
            where = f"tau = {fit.tau:g}" if fit.is_quantile else fit.estimator
            raise EstimationError(
                f"{quantity.label!r} is not defined at {place}, for {where}. Check for a division "
                "by zero, or the log or root of a negative number."
            )
    return found.frame(level)


def tidy_frame(fit: FitState, level: float) -> pd.DataFrame:
    """A row for each stage and term, with the codes of the warnings about that stage."""
    stages = {}
    for endog in fit.model.instrumented:
        frame, warnings = fit.stage().equations[endog].frame(level), fit.stage_warnings(fit.stage())
        stages[f"First stage: {endog}"] = frame.assign(notes=_codes(warnings))
    title = "Second stage" if fit.model.instrumented else "Estimates"
    stages[title] = fit.estimates.frame(level).assign(notes=_codes(fit.warnings()))
    return pd.concat(stages, names=["stage", "term"])


def _codes(notes: Iterable[Note]) -> str:
    return " ".join(dict.fromkeys(note.code for note in notes))
