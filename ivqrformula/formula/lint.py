"""Recognise formulas and data that probably do not mean what the user intended.

The first half translates a model typed in Stata's or R's syntax, so that the error can show the
formula to write. The second half gives warnings about valid input: arithmetic outside I(),
categories that differ only in spelling, amounts that become dummies, and codes for missing values.
"""

from __future__ import annotations

import contextlib
import numbers
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd

from ..errors import DataWarning, IVQRWarning, listing
from .data import VALUE_LABELS
from .formulaic_adapter import Token, read_terms
from .panel import is_dated

# --------------------------------------------------------------------------------------------------
# Recognise a model typed in Stata's or R's syntax, and spell it in ours.

EXAMPLE = "y ~ x + [d ~ z]"
_COMMAND = re.compile(r"^\s*(ivqregress\s+\w+|ivregress\s+\w+|ivreg2|ivqreg2?|sivqr)\s+")
_STATA_TERM = re.compile(r"([ic]\.)?\w+(##?([ic]\.)?\w+)*")
_EFFECT = re.compile(r"\w+(\s*\^\s*\w+)*")


class _Unsure(Exception):
    """The text is in another package's syntax, but a translation could change its meaning."""


def translation(text: str, parses: Callable[[str], bool]) -> str | None:
    """Return an error message for a model in another package's syntax, or else None.

    The message gives the formula in this package's syntax if the translation is certain.
    """
    ways = {"'|' is R's way": _from_r, "'(d = z)' is Stata's way": _from_stata}
    for way, translate in ways.items():
        try:
            model, more = translate(text) or (None, "")
        except _Unsure:
            model, more = "", ""
        more += _as_effects(text) if translate is _from_r else ""
        if model and parses(model):
            return f"{way} to give instruments. Here the same model is: {model}{more}"
        if model is not None:
            return f"{way} to give instruments. Here they go in a bracket block: {EXAMPLE}{more}"
    return None


def _as_effects(text: str) -> str:
    """Return advice for a user who means g in y ~ x | g as fixed effects, as fixest does."""
    model, *others = split(text, "|") or [""]
    names = split(others[0], "+") if len(others) == 1 else []
    repeated = set(names) & set(split(model, "~+"))
    if not names or repeated or not all(map(_EFFECT.fullmatch, names)):
        return ""
    return (
        ". If you mean fixed effects in a plain quantile regression, as fixest does, write "
        f"IVQR.from_formula({model!r}, data, absorb={names!r})."
    )


def split(text: str, separators: str, keep_empty: bool = False) -> list[str]:
    """Split at the separators that stand outside all brackets."""
    pieces, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character in separators and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += character
    return [piece.strip() for piece in pieces if keep_empty or piece.strip()]


def _spell(outcome: str, exog: list[str], endog: list[str], instruments: list[str]) -> str:
    if not endog or not instruments or set(endog) & {*exog, *instruments}:
        raise _Unsure
    block = f"[{' + '.join(endog)} ~ {' + '.join(instruments)}]"
    return f"{outcome} ~ {' + '.join([*exog, block])}"


def _from_stata(text: str) -> tuple[str, str] | None:
    model, *settings = split(_COMMAND.sub("", text), ",") or [""]
    pieces = split(model, " +~")
    blocks = [
        piece
        for piece in pieces
        if piece[0] in "(["
        and len(split(piece[1:-1], "=")) == 2
        and not re.search("[=<>!]=|~", piece)
    ]
    if not blocks or len(pieces) < 2:
        return None
    exog = [piece for piece in pieces[1:] if piece != blocks[0]]
    endog, instruments = (split(side, " +") for side in split(blocks[0][1:-1], "="))
    if len(blocks) > 1 or blocks[0] == pieces[0] or {"if", "in"} & set(exog):
        raise _Unsure
    if re.fullmatch(r"[afip]w(eight)?", " ".join(endog)):
        raise _Unsure
    is_formula = len(split(model, "~")) == 2  # Only the bracket block is in Stata's syntax.
    exog, endog, instruments = (
        words if is_formula else list(map(_stata_term, words))
        for words in (exog, endog, instruments)
    )
    exog = ["0", *exog] if re.search(r"\bnocons", " ".join(settings)) else exog
    return _spell(pieces[0], exog, endog, instruments), ""


def _stata_term(word: str) -> str:
    if not _STATA_TERM.fullmatch(word):  # A range, a wildcard, a lag or a base level.
        raise _Unsure

    def factor(match: re.Match[str]) -> str:
        is_category = match[1] == "i." or ("#" in word and not match[1])
        return f"C({match[2]})" if is_category else match[2]

    return re.sub(r"([ic]\.)?(\w+)", factor, word).replace("##", "*").replace("#", ":")


def _from_r(text: str) -> tuple[str, str] | None:
    text = re.sub(r"\b(as\.)?factor\(", "C(", text)
    first, *others = split(text, "|") or [""]
    sides = split(first, "~")
    if not others or len(sides) != 2 or re.search(r"\[[^]]*~", first):  # A block means our syntax.
        return None
    outcome, regressors = sides[0], _terms(sides[1])
    blocks = [split(re.sub(r"^[(\[](.*)[)\]]$", r"\1", part), "~") for part in others]
    at = next((at for at, block in enumerate(blocks) if len(block) == 2), None)
    if at is not None:  # fixest: y ~ x | effects | d ~ z. lfe adds | clusters.
        if at > 1 or len(others) > at + 2:
            raise _Unsure
        effects = [name for part in others[:at] for name in split(part, "+") if name not in "01"]
        if not all(map(_EFFECT.fullmatch, effects)):
            raise _Unsure
        endog = _terms(blocks[at][0].replace("|", "+"))
        instruments = _terms(blocks[at][1])
        clusters = [name for part in others[at + 1 :] for name in split(part, "+") if name != "0"]
        given = repr(clusters[0] if len(clusters) == 1 else clusters)
        more = f", fitted with cov_type='clustered', clusters={given}" if clusters else ""
        absorbed = f" | {' + '.join(effects)}" if effects else ""
        return _spell(outcome, regressors, endog, instruments) + absorbed, more
    if len(others) == 2:
        return _three_parts(outcome, regressors, _terms(others[0]), _terms(others[1]))
    listed = _terms(others[0]) if len(others) == 1 else []  # ivreg: y ~ x + d | x + z
    exog = [term for term in regressors if term in listed or term == "0"]
    endog = [term for term in regressors if term not in exog]
    return _spell(outcome, exog, endog, [term for term in listed if term not in (*exog, "0")]), ""


def _three_parts(
    outcome: str, first: list[str], second: list[str], third: list[str]
) -> tuple[str, str]:
    """ivreg writes y ~ x | d | z and the IVQR package y ~ d | z | x, so only the user can tell."""
    orders = {"ivreg": (first, second, third), "the IVQR package": (third, first, second)}
    readings = {}
    for package, (exog, endog, instruments) in orders.items():
        if "0" not in endog + instruments:
            with contextlib.suppress(_Unsure):
                readings[package] = _spell(outcome, exog, endog, instruments)
    if not readings:
        raise _Unsure
    (package, model), *others = readings.items()
    more = "".join(f", but {other} if it was written for {name}" for name, other in others)
    return model, f" if it was written for {package}{more}."


def _terms(text: str) -> list[str]:
    """Return the terms that R would make of `text`, with "0" for a removed intercept."""
    try:
        terms = [":".join(each.expr for each in term.factors) for term in read_terms(text, True)]
    except Exception:  # formulaic raises several kinds.
        raise _Unsure from None
    if re.search(r"(?<![\w.])\.(?!\w)|\^", text):
        raise _Unsure
    return terms[1:] if "1" in terms else ["0", *terms]


# --------------------------------------------------------------------------------------------------
# Formulas, categories and values that are valid, but seldom mean what they seem to.

Caution = tuple[type[IVQRWarning], str, str]  # A warning's class, its note's code, and its text.

_DATE = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/]\d\d?[-/]\d\d(\d\d)?)([ T]\d.*)?")
_NINES = re.compile(r"9{2,}[6-9]?|-9{2,}[6-9]?")
# The limits of 16-, 32- and 64-bit integers, which some programs write for a missing value.
_INTEGER_LIMITS = {2.0**bits - less for bits in (15, 16, 31, 32, 63) for less in (0, 1)}
# A distance in the variable's units. Surveys use neighbours, such as 997 to 999, for kinds of
# missing answers.
_NEIGHBOURING_CODES = 3
# In ranges of the other values. A code lies at least this far from them, and a top code does not.
_OUTLIER_RANGES = 5
_LOWEST_SMALL_CODE = -9  # Surveys code kinds of missing answers as -1 to -9.
_FIRST_LOOK = 1000  # Observations.
_FEWEST_CODED = 3  # Observations. Fewer negative values may be the tail of the variable itself.
# In median steps between values. Event time without its base period has a gap of two steps.
_WIDEST_NATURAL_GAP = 2
# Negative values for each positive value that is as close to zero. A variable that runs smoothly
# through zero has about one.
_PILE_UP_RATIO = 3


def operator_pitfalls(tokens: list[Token]) -> Iterator[str]:
    """Warn of arithmetic outside I(), where operators build terms and do not compute."""
    texts = [token.text for token in tokens]
    variables = [token.text if token.kind in ("name", "python") else None for token in tokens]
    for at in range(1, len(tokens) - 1):
        operator = texts[at]
        left = variables[at - 1]
        right = texts[at + 1]
        if texts[max(at - 3, 0) : at : 2] == ["(", ")"]:
            left = variables[at - 2]
        if left is None:
            continue
        if operator in ("**", "^") and right != "1":
            yield _read_as_itself(f"{left}{operator}{right}", left, right)
        elif operator in (":", "*") and right in _product_before(texts, at):
            yield _read_as_itself(f"{right}{operator}{right}", right, "2")
        elif operator == "-" and variables[at + 1] and right not in texts[:at]:
            yield (
                f"'- {right}' removes a term that is not in the formula, so it has no effect. For "
                f"the difference of the two variables, write I({left} - {right})."
            )


def _read_as_itself(written: str, name: str, power: str) -> str:
    return (
        f"In a formula, {written} means the same as {name}. For the power, write "
        f"I({name}**{power})."
    )


def _product_before(texts: list[str], at: int) -> Iterator[str]:
    """Yield the factors that the operator at position `at` multiplies on its left."""
    while at > 0 and texts[at] in (":", "*"):
        yield texts[at - 1]
        at -= 2


def near_twins(label: str, levels: Iterable[object]) -> Iterator[Caution]:
    """Warn of categories that differ only in case or spacing."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            spellings.setdefault("".join(level.casefold().split()), []).append(repr(level))
    if twins := [" and ".join(each) for each in spellings.values() if len(each) > 1]:
        message = (
            f"{label!r} has categories that differ only in case or spacing, and that are treated "
            f"as different: {listing(twins, 4)}. To merge the categories, clean the column with "
            ".str.strip().str.lower()."
        )
        yield DataWarning, "near-twin-levels", message


def unintended_dummies(label: str, values: pd.Series) -> Iterator[Caution]:
    """Warn of a column of amounts or dates that gets a dummy for each value without a C()."""
    levels = pd.Index(list(values.dropna().unique()))
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    are_numbers = [
        isinstance(level, numbers.Real)
        for level in (values.cat.categories if is_categorical else ())
    ]
    confirm = f"If you want the dummies, write C({label}) in a formula."
    if any(are_numbers) and not all(are_numbers):
        message = f"{label!r} mixes numbers and text, so each value gets a dummy. {VALUE_LABELS}"
    elif any(are_numbers) and values.cat.ordered and len(levels) > 2:
        # This is what read_stata makes of a number whose only labels are on missing values.
        message = (
            f"{label!r} holds numbers stored as categories, so each value gets a dummy. "
            f"{confirm} If not, note that {VALUE_LABELS}"
        )
    elif not is_categorical and (
        is_dated(levels) or all(_DATE.fullmatch(str(each)) for each in levels)
    ):
        message = (
            f"{label!r} holds dates, so each date gets a dummy. For a trend, convert the dates to "
            f"numbers, such as the year. {confirm}"
        )
    else:
        return
    yield DataWarning, "partly-labelled", message


def missing_value_codes(label: str, values: np.ndarray) -> Iterator[Caution]:
    """Warn of values that surveys and programs write in place of a missing value."""
    if not (found := _extreme_codes(values) or _negative_codes(values)):
        return
    codes, rest = found
    listed = " or ".join(f"{code:.0f}" for code in codes)
    message = (
        f"{label!r} is {listed} in {np.isin(values, codes).sum():,} of the observations, and "
        f"otherwise lies between {rest.min():g} and {rest.max():g}. If the data use such a code "
        "for missing values, replace the code with NaN."
    )
    yield DataWarning, "missing-value-code", message


def _extreme_codes(values: np.ndarray) -> tuple[list[float], np.ndarray] | None:
    """Find codes such as -999 far from the other values. Return the codes and the other values."""
    ends = np.fmin.reduce(values), np.fmax.reduce(values)
    codes = [end for end in ends if abs(end) in _INTEGER_LIMITS or _NINES.fullmatch(f"{end:.17g}")]
    if not codes:
        return None
    is_code = np.logical_or.reduce([np.abs(values - code) <= _NEIGHBOURING_CODES for code in codes])
    rest = values[~is_code & ~np.isnan(values)]
    if not len(rest) or np.ptp(rest) == 0:
        return None
    low, high = rest.min(), rest.max()
    margin = _OUTLIER_RANGES * (high - low)
    codes = [code for code in codes if max(low - code, code - high) > margin]
    return (codes, rest) if codes else None


def _negative_codes(values: np.ndarray) -> tuple[list[float], np.ndarray] | None:
    """Find codes such as -1 to -9 in a variable that is otherwise never negative.

    Returns the codes and the other values. Event time or a change in a count also takes small
    negative values, but runs smoothly through zero.
    """
    start = values[:_FIRST_LOOK]
    if (start[start < 0] % 1).any():  # This settles it for most continuous variables.
        return None
    negative = values[values < 0]
    if len(negative) < _FEWEST_CODED or (negative % 1).any():
        return None
    codes = np.unique(negative)
    if not all(code >= _LOWEST_SMALL_CODE or _NINES.fullmatch(f"{code:.0f}") for code in codes):
        return None
    rest = values[values >= 0]
    distinct = np.unique(rest)
    if len(distinct) < 2:
        return None
    if np.isin([-2, -1, 0, 1, 2], values).all():  # Never-treated units are often put at -1.
        return None
    step = max(np.median(np.diff(distinct)), 1)
    stands_apart = distinct[0] - codes[-1] > _WIDEST_NATURAL_GAP * step
    as_small = np.count_nonzero((rest > 0) & (rest <= -codes[0]))
    piles_up = len(negative) > _PILE_UP_RATIO * as_small and np.median(rest[rest > 0]) > -codes[0]
    return (list(codes), rest) if stands_apart or piles_up else None
