"""Choose what to draw of a fit's profile."""

from __future__ import annotations

from ..plots.profile import ProfileView
from .record import Record, objective_curve
from .robust import RobustSet

_NEAR, _FAR = 4, 15  # In standard errors: the least and the most that is shown on each side.


def profile_view(record: Record, found: RobustSet | None, level: float, endog: str) -> ProfileView:
    """The curve that a robust set was cut from; without a set, the objective that was minimised."""
    estimate, error = record.frame().loc[endog, ["estimate", "std_error"]]
    error = error if error > 0 else abs(estimate) or 1.0
    low, high = estimate - _NEAR * error, estimate + _NEAR * error
    if found is None:
        curve, grid = objective_curve(record), record.estimate.settings.grid
        curve = curve.set_axis(curve.index.get_level_values(endog))
        if grid is not None and curve.index.nunique() > 1:
            low, high = curve.index.min(), curve.index.max()
        is_line = record.problem.nendog == 1
        return ProfileView(curve.sort_index() if is_line else curve, estimate, (low, high), is_line)
    if found.intervals:
        low = max(min(low, found.intervals[0][0] - error), estimate - _FAR * error)
        high = min(max(high, found.intervals[-1][1] + error), estimate + _FAR * error)
    return ProfileView(
        found.curve, estimate, (low, high), True, level, found.critical, found.intervals
    )
