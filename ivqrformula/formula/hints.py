"""Recognise a model typed in Stata's or R's syntax, and spell it in ours."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable

from .formulaic_adapter import read_terms

EXAMPLE = "y ~ x + [d ~ z]"
_COMMAND = re.compile(r"^\s*(ivqregress\s+\w+|ivregress\s+\w+|ivreg2|ivqreg2?|sivqr)\s+")
_STATA_TERM = re.compile(r"([ic]\.)?\w+(##?([ic]\.)?\w+)*")
_EFFECT = re.compile(r"\w+(\s*\^\s*\w+)*")


class _Unsure(Exception):
    """The text is in another package's syntax, but a translation could change its meaning."""


def translation(text: str, parses: Callable[[str], bool]) -> str | None:
    """A message for a model in another package's syntax, with ours if that is certain."""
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
    """fixest's reading of y ~ x | g, where that is possible."""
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
    is_formula = len(split(model, "~")) == 2  # Only its block is Stata's.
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
    if not others or len(sides) != 2 or re.search(r"\[[^]]*~", first):  # With a block it is ours.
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
    """The terms that R would make of `text`, with "0" for a removed intercept."""
    try:
        terms = [":".join(each.expr for each in term.factors) for term in read_terms(text, True)]
    except Exception:  # formulaic raises several kinds.
        raise _Unsure from None
    if re.search(r"(?<![\w.])\.(?!\w)|\^", text):
        raise _Unsure
    return terms[1:] if "1" in terms else ["0", *terms]
