"""Check that each variable of a formula has one role."""

from __future__ import annotations

from ..errors import FormulaError
from .expression import Expression
from .formulaic_adapter import Term, variable_factors
from .parse import Parts


def check_roles(parts: Parts, expressions: dict[str, Expression]) -> list[str]:
    """No term may be a function of the outcome, nor a control one of an endogenous term.

    An instrument may, which is seldom meant: the warnings for those are returned.
    """

    def reads(term: Term) -> set[str]:
        keys = (factor.expr for factor in variable_factors(term))
        used = (expressions.get(key) or expressions[f"|{key}"] for key in keys)
        return {name for each in used if not each.shifts for name in each.inputs.values()}

    def depends(term: Term, on: Term) -> bool:
        return bool(reads(on)) and reads(on) <= reads(term)

    label = parts.term_label
    for term in parts.exog + parts.endog + parts.instruments + parts.effects:
        if depends(term, parts.outcome):
            raise FormulaError(
                f"The outcome {label(parts.outcome)!r} is also on the right of ~, in "
                f"{label(term)!r}. Remove it there."
            )
    for inside, outside in ((d, x) for d in parts.endog for x in parts.exog + parts.effects):
        name, other = label(inside), label(outside)
        if inside == outside:
            raise FormulaError(
                f"{name!r} is both exogenous and endogenous. Keep it only inside the bracket "
                "block, or only outside."
            )
        if depends(outside, inside):
            raise FormulaError(
                f"{other!r} depends on the endogenous {name!r}, so it is endogenous too. Move "
                f"it into the bracket block, with an instrument of its own: [{name} + {other} "
                "~ ...]."
            )
    return [
        f"The instrument {label(z)!r} is computed from the endogenous {label(d)!r}, so it is "
        "unlikely to be exogenous."
        for d in parts.endog
        for z in parts.instruments
        if z not in parts.endog and depends(z, d)
    ]
