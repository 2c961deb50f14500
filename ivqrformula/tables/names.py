"""Which names mean the same term, and what a term is called under the user's labels.

`x:a` is `a:x`, and `np.log(x)` is `log(x)`. A variable's label also serves its categories and its
interactions.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from typing import NamedTuple

from ..errors import OptionError


class _Factor(NamedTuple):
    """One part of an interaction, such as `C(region, contr.sum)[S.West]`."""

    written: str
    variable: str  # region
    coding: str  # ,contr.sum
    level: str  # [S.West]


def checked_labels(labels: object) -> Mapping[str, str]:
    if not isinstance(labels, Mapping | None):
        raise OptionError("labels must map names to text, such as {'educ': 'Schooling'}.")
    return labels or {}


def label(name: str, labels: Mapping[str, str]) -> str:
    """What to print for a name."""
    if (own := _own_label(name, labels)) is not None:
        return own
    factors = _factors(name)
    parts = [_factor_label(factor, labels) for factor in factors]
    return name if parts == [factor.written for factor in factors] else " × ".join(parts)


def meaning(name: str, labels: Mapping[str, str] = {}) -> tuple[str, ...]:
    """Names with the same meaning are spellings of one term, or have one label."""
    if (own := _own_label(name, labels)) is not None:
        return (own,)
    parts = []
    for factor in _factors(name):
        variable = _own_label(factor.variable, labels) or factor.variable
        parts.append(_own_label(factor.written, labels) or variable + factor.coding + factor.level)
    return tuple(sorted(parts))


def dummy_of(name: str) -> tuple[str, str] | None:
    """The variable and the level of a category's dummy, or None for any other term."""
    factor, *others = _factors(name)
    return (factor.variable, factor.level) if factor.level and not others else None


def _own_label(name: str, labels: Mapping[str, str]) -> str | None:
    if name in labels:
        return str(labels[name])
    spellings = (key for key in labels if meaning(str(key)) == meaning(name))
    return next((str(labels[key]) for key in spellings), None)


def _factor_label(factor: _Factor, labels: Mapping[str, str]) -> str:
    if (own := _own_label(factor.written, labels)) is not None:
        return own
    if (variable := _own_label(factor.variable, labels)) is None:
        return factor.written
    is_dummy = factor.written.startswith("C(") and not factor.coding
    if factor.level.startswith("[T.") or (factor.level and is_dummy):
        return f"{variable} = {factor.level[1:-1].removeprefix('T.')}"
    return variable + factor.level


@functools.lru_cache(maxsize=2**14)
def _factors(name: str) -> list[_Factor]:
    """A colon joins regressors, and a caret joins fixed effects, unless it gives a power."""
    parts, depth = [""], 0
    for at, character in enumerate(name):
        depth += (character in "([{") - (character in ")]}")
        joins = character == ":" or (character == "^" and not name[at + 1 : at + 2].isdigit())
        if joins and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [_factor(part) for part in parts]


def _factor(written: str) -> _Factor:
    found = re.fullmatch(r"(.*?\)|[^(]*?)(\[.*\])", written)
    variable, level = found.groups() if found else (written, "")
    variable = re.sub(r"\(.*\)", lambda call: "".join(call[0].split()), variable)
    variable = re.sub(r"\b(np|numpy)\.(?=\w+\()", "", variable)
    if category := re.fullmatch(r"C\(([^,()]+)(.*)\)", variable):
        return _Factor(written, category[1].strip("`"), category[2], level)
    return _Factor(written, variable, "", level)
