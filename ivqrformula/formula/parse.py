"""Split `y ~ x + [d ~ z] | firm` into the terms of each part of the model.

`parse` first replaces quoted names and strings with plain aliases, so that nothing in them is read
as syntax. It then checks the brackets, and looks for Stata's or R's syntax. Last, `_fill` cuts the
formula at |, ~ and the bracket block, and has formulaic parse each piece into terms.
"""

from __future__ import annotations

import ast
import contextlib
import keyword
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ..errors import FormulaError
from .formulaic_adapter import Term, Token, read_terms, tokens
from .lint import EXAMPLE, operator_pitfalls, split, translation

_BLOCK = "_ivqr_block_"
_STRING = r"""[rR]?"(?:[^"\\]|\\.)*"|[rR]?'(?:[^'\\]|\\.)*'"""
_QUOTED = re.compile(rf"""`([^`]*)`|\bQ\((["'])(.*?)\2\)|{_STRING}""")
_QUOTED_OR_WORD = re.compile(rf"{_QUOTED.pattern}|(\w+)")
_ALIAS = re.compile(r"_ivqr_\d+_")


@dataclass
class Parts:
    """The terms of a formula. Awkward names and strings appear in them under plain aliases."""

    outcome: Term = field(init=False)
    exog: list[Term] = field(default_factory=list)
    endog: list[Term] = field(default_factory=list)
    instruments: list[Term] = field(default_factory=list)
    effects: list[Term] = field(default_factory=list)  # The fixed effects to absorb.
    aliases: dict[str, str] = field(default_factory=dict)
    strings: dict[str, str] = field(default_factory=dict)
    pitfalls: list[str] = field(default_factory=list)  # Warnings about likely mistakes.

    def label(self, expression: object) -> str:
        """Return an expression as the user wrote it."""
        name = self.aliases.get(str(expression), "1")  # A bare 1 would mean the intercept.
        return self.restore(str(expression)) if name == "1" else name

    def term_label(self, term: Term) -> str:
        return ":".join(self.label(factor.expr) for factor in term.factors)

    def restore(self, text: str) -> str:
        def original(match: re.Match[str]) -> str:
            if match[0] in self.strings:
                return repr(self.strings[match[0]])
            return f"`{self.aliases.get(match[0], match[0])}`"

        return _ALIAS.sub(original, text)

    def hide_name(self, name: str) -> str:
        """Return the name if Python and formulaic read it unchanged, or else an alias."""
        plain = name.isidentifier() and re.fullmatch(r"\w+", name) and not keyword.iskeyword(name)
        if plain and unicodedata.is_normalized("NFKC", name):
            return name
        return self._alias(self.aliases, name)

    def hide(self, match: re.Match[str]) -> str:
        """Return quoted text in a form in which nothing can be read as syntax."""
        if (name := match[1] if match[1] is not None else match[3]) is not None:
            return self.hide_name(name)
        if match[4] is not None:  # Python would read the micro sign as a Greek mu.
            return match[4] if match[4].isascii() else self.hide_name(match[4])
        if re.search(r"[][(){}`~|\\]", match[0]):
            with contextlib.suppress(SyntaxError, ValueError):
                return self._alias(self.strings, ast.literal_eval(match[0]))
        return match[0]

    def _alias(self, table: dict[str, str], text: str) -> str:
        fresh = f"_ivqr_{len(self.aliases) + len(self.strings)}_"
        alias = next((alias for alias, known in table.items() if known == text), fresh)
        table[alias] = text
        return alias


def parse(formula: str, spare: Sequence[str] = (), absorb: Sequence[list[str]] = ()) -> Parts:
    """Read a formula, or raise an error that says what is wrong with it.

    `spare` are the columns that `.` may stand for. `absorb` holds the columns of each further set
    of fixed effects.
    """
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be a string, such as {EXAMPLE!r}. Pass the formula as the first "
            "argument."
        )
    parts = Parts()
    text = " ".join(line.strip() for line in _QUOTED_OR_WORD.sub(parts.hide, formula).splitlines())
    try:
        _check_brackets(text)
        if hint := translation(text, _parses):
            raise FormulaError(hint)
        sets = " + ".join("^".join(map(parts.hide_name, names)) for names in absorb)
        if sets:
            text += f" + {sets}" if len(split(text, "|")) > 1 else f" | {sets}"
        _fill(parts, text, spare)
    except FormulaError as error:
        raise FormulaError(parts.restore(str(error))) from None
    return parts


def _check_brackets(text: str) -> None:
    closers = {"(": ")", "[": "]", "{": "}"}
    expected = []
    for character in _QUOTED.sub("", text):
        if character in closers:
            expected.append(closers[character])
        elif character in "`'\"":
            raise FormulaError(f"Unbalanced quote in {text!r}: add the closing {character}.")
        elif character in ")]}" and (not expected or expected.pop() != character):
            raise FormulaError(
                f"Unbalanced brackets in {text!r}: a {character!r} has no opening bracket. Remove "
                f"the {character!r}, or add the opening bracket."
            )
    if expected:
        raise FormulaError(f"Unbalanced brackets in {text!r}: add the closing {expected[-1]!r}.")


def _parses(text: str) -> bool:
    try:
        _fill(Parts(), text, ())
    except FormulaError:
        return False
    return True


def _fill(parts: Parts, text: str, spare: Sequence[str]) -> None:
    text, *absorbed = split(text, "|", keep_empty=True)
    if len(absorbed) > 1:
        raise FormulaError(
            "The formula has more than one |. Use one, and join the fixed effects with +, as in "
            "... | firm + year."
        )
    if absorbed:
        parts.effects = _effects(parts, absorbed[0])
    tilde, blocks = _find_tildes(text)
    if len(blocks) > 1:
        left, right = (
            " + ".join(text[b[at] + 1 : b[at + 1]].strip() for b in blocks) for at in (0, 1)
        )
        raise FormulaError(f"Use one bracket block for all endogenous terms: [{left} ~ {right}].")

    right, elsewhere = text[tilde + 1 :], " ".join([text[:tilde], *absorbed])
    if blocks:
        start, middle, end = blocks[0]
        if start < tilde:
            raise FormulaError(f"The bracket block goes on the right of ~, as in {EXAMPLE!r}.")
        parts.endog = _terms(parts, text[start + 1 : middle], "left side of the bracket block")
        parts.instruments = _terms(parts, text[middle + 1 : end], "right side of the bracket block")
        if not parts.endog or "1" in parts.endog:
            raise FormulaError(
                "The left side of the bracket block must list the endogenous regressors, without a "
                f"constant, as in {EXAMPLE!r}."
            )
        right = f"{text[tilde + 1 : start]} {_BLOCK} {text[end + 1 :]}"
        elsewhere = elsewhere + text[start:end]

    parts.outcome = _outcome(parts, text[:tilde])
    right = _expand_dot(parts, right, elsewhere, spare)
    exog = _terms(parts, right, "right side of ~", intercept=True)
    if blocks and [term for term in exog if _BLOCK in str(term)] != [_BLOCK]:
        raise FormulaError(
            "Join the bracket block to the other terms with +. Interactions with an endogenous "
            "regressor go inside the block: [d + d:x ~ z + z:x]."
        )
    parts.exog = [term for term in exog if term != _BLOCK]
    if parts.effects and "1" not in parts.exog:
        # The fixed effects include an intercept, so each categorical control omits a category.
        parts.exog.insert(0, read_terms("1")[0])
    # Controls are instruments for themselves already, so repeating a control changes nothing.
    parts.instruments = [term for term in parts.instruments if term not in parts.exog]


def _effects(parts: Parts, text: str) -> list[Term]:
    """Return the sets of fixed effects after |, where a^b is the interaction of a and b."""
    found = _tokens(text)
    if any(
        each.kind in ("context", "value") or (each.kind == "operator" and each.text not in "+^:")
        for each in found
    ) or re.search(r"\w\[", text):
        raise FormulaError(
            f"Only the fixed effects to absorb may follow |, as in {EXAMPLE} | firm + state^year. "
            "Put other terms, and slopes that vary by group, before the |."
        )
    for each in found:
        if each.kind == "operator" and each.text == "^":
            text = f"{text[: each.start]}:{text[each.end :]}"
    return _terms(parts, text, "right side of |")


def _find_tildes(text: str) -> tuple[int, list[tuple[int, int, int]]]:
    """Return the position of the main ~, and the positions of each block's [, ~ and ]."""
    opened: list[list[int]] = []
    main: list[int] = []
    blocks = []
    for token in _tokens(text):
        kind, start = token.kind, token.start
        if kind == "context" and token.text in "([":
            opened.append([start])
        elif kind == "context":
            group = opened.pop()
            if len(group) == 2 and token.text == "]":
                blocks.append((group[0], group[1], start))
            elif len(group) > 1 or token.text == "]":
                raise FormulaError(
                    "Write the endogenous regressors and their instruments in square brackets with "
                    f"one ~, as in {EXAMPLE!r}."
                )
        elif kind == "operator":
            marks = [at for at in range(start, token.end) if text[at] == "~"]
            (opened[-1] if opened else main).extend(marks)
        elif kind == "python" and re.match(r"[\w.]+\[[^\]]*\w\s*~", token.text):
            raise FormulaError(f"A + is missing before the bracket block, as in {EXAMPLE!r}.")
    if len(main) != 1:
        raise FormulaError(
            f"A formula needs one ~ outside the brackets, but {text!r} has {len(main)}. Write the "
            f"formula like {EXAMPLE!r}."
        )
    return main[0], blocks


def _outcome(parts: Parts, text: str) -> Term:
    """Return the one term on the left of ~. formulaic would read y - y0 or y**2 as plain y."""
    if any(token.kind == "operator" for token in _tokens(text)):
        raise FormulaError(
            "Put one outcome on the left of ~. For arithmetic, write "
            f"I({text.strip().replace('^', '**')}) ~ ..."
        )
    terms = _terms(parts, text, "left side of ~")
    if len(terms) != 1 or terms[0] == "1":
        raise FormulaError("Put one outcome on the left of ~.")
    return terms[0]


def _expand_dot(parts: Parts, text: str, elsewhere: str, spare: Sequence[str]) -> str:
    """Spell out `.` as the columns that the outcome and the block do not use."""
    dots = [token for token in _tokens(text) if token.text == "."]
    if not dots:
        return text
    used = set(re.findall(r"(?<![\w.])\w+\b(?!\()", _QUOTED.sub("", elsewhere)))
    names = [name for name in map(parts.hide_name, spare) if name not in used]
    if not names:
        raise FormulaError(
            "'.' stands for the remaining columns of the data, but no columns remain. Remove '.' "
            "from the formula."
        )
    for dot in reversed(dots):
        text = f"{text[: dot.start]}({' + '.join(names)}){text[dot.end :]}"
    return text


def _terms(parts: Parts, text: str, where: str, intercept: bool = False) -> list[Term]:
    if not text.strip():
        raise FormulaError(
            f"The {where} is empty. Name at least one variable there, as in {EXAMPLE!r}."
        )
    found = _tokens(text)
    if any(token.text == "." for token in found):
        raise FormulaError(
            f"'.' stands for the remaining controls, so it cannot be used on the {where}. Name the "
            "variables there."
        )
    with _reading(text):
        terms = read_terms(text, intercept)
    parts.pitfalls += map(parts.restore, operator_pitfalls(found))
    return terms


def _tokens(text: str) -> list[Token]:
    with _reading(text):
        return tokens(text)


@contextlib.contextmanager
def _reading(text: str) -> Iterator[None]:
    """Turn whatever formulaic raises into an error that quotes the text."""
    try:
        yield
    except Exception as error:  # formulaic lets several built-in errors through.
        reason = str(error).split("\n")[0]
        message = (
            f"Cannot read {' '.join(text.split())!r}: {reason} Join terms with +, put names with "
            "spaces or symbols in `backticks`, and arithmetic in I(...)."
        )
        raise FormulaError(message.replace(_BLOCK, "[...]")) from None
