"""Turn a model's specification into that of its unconditional effects."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from ..errors import OptionError
from ..estimation.unconditional import unconditional
from .encode import Encoder
from .formulaic_adapter import Term, variable_factors
from .specification import Specification


def without_controls(spec: Specification) -> Specification:
    """The specification of y ~ 1 + [D ~ Z~], which keeps the user's own as `conditional`."""
    problem = spec.problem
    if not problem.nendog:
        raise OptionError(
            "unconditional=True needs to know which regressor is the treatment, and which are "
            "controls. Write an exogenous treatment as its own instrument: y ~ x + [d ~ d]."
        )
    if not problem.has_constant:
        raise OptionError(
            "unconditional=True needs an intercept, which is the outcome's quantile without "
            "treatment. Add an intercept to the controls."
        )
    if spec.bounds.exist:
        raise OptionError(
            "unconditional=True cannot be combined with censored=. Leave out censored=, and use "
            "quantiles at which the outcome is clear of the bound with and without treatment."
        )
    if spec.source.encoder is not None:
        _refuse_interactions_with_controls(spec.source.encoder)
    if problem.nexog == 1 and not problem.effects.count and (spec.exog == 1).all(axis=None):
        # There is nothing to partial out.
        return replace(spec, conditional=spec)
    problem, residuals = unconditional(problem, spec.instruments.to_numpy(float))
    name = spec.constant_name
    is_intercept = name is not None and spec.exog[name].iloc[0] == 1
    return replace(
        spec,
        exog=pd.DataFrame({name if is_intercept else "Intercept": 1.0}, spec.index),
        instruments=pd.DataFrame(residuals, spec.index, spec.instruments.columns),
        problem=problem,
        absorbed=None,
        conditional=spec,
    )


def _refuse_interactions_with_controls(encoder: Encoder) -> None:
    """The control's main effect would leave the quantile function, and its interaction stay."""

    def variables(term: Term) -> list[set[str]]:
        return [set(encoder.expressions[f.expr].inputs.values()) for f in variable_factors(term)]

    parts = encoder.parts
    controls = {name for term in parts.exog for names in variables(term) for name in names}
    for codes in encoder.effects.values():
        controls.update(
            name for code in codes for name in encoder.expressions[code].inputs.values()
        )
    for term in parts.endog:
        factors = variables(term)
        if len(factors) > 1 and any(names <= controls for names in factors):
            raise OptionError(
                f"{parts.term_label(term)!r} interacts a treatment with a control. With "
                "unconditional=True the controls are not in the quantile function, so this would "
                "not be a difference between groups' effects. Fit each group separately."
            )
