"""What is said where groups are too short to have a tau quantile."""

from __future__ import annotations

from ..formula.specification import Specification


def unresolved(design: Specification) -> str:
    size = design.problem.group_size
    whole = size == design.problem.nobs
    supported = (
        f"Only quantiles strictly between {1 / size:.3g} and {1 - 1 / size:.3g} are supported."
    )
    return (
        f"{'The sample' if whole else 'The typical group'} has only {size} rows, too few to "
        "resolve this quantile: the fit runs along the lowest or highest row, as it would for any "
        "more extreme one. So there are no standard errors, tests or bands. "
        + (supported if size > 2 else "No quantile is supported; use larger groups.")
    )
