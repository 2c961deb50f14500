"""Choose what to draw of a fit's profile."""

from __future__ import annotations

from ..plots.profile import ProfileView
from .record import Record, objective_curve
from .robust import RobustSet


def profile_view(record: Record, found: RobustSet | None, level: float, endog: str) -> ProfileView:
    """The objective that was minimised, on the range where something happens."""
    estimate, error = record.frame().loc[endog, ["estimate", "std_error"]]
    error = error or 1.0
    low, high = estimate - 4 * error, estimate + 4 * error
    if found is None:
        curve = objective_curve(record)
        curve = curve.set_axis(curve.index.get_level_values(endog))
        return ProfileView(curve, estimate, (low, high), level, None, None)

    curve = found.curve
    critical: float | None = found.critical
    if found.intervals:
        low = max(min(low, found.intervals[0][0] - error), estimate - 15 * error)
        high = min(max(high, found.intervals[-1][1] + error), estimate + 15 * error)
    settings = record.estimate.settings
    is_wald = isinstance(settings.weighting, str) and settings.weighting == "robust"
    if settings.method == "inverse" and not (is_wald and record.clusters is None):
        curve, critical = objective_curve(record).sort_index(), None
    if settings.grid is not None and len(set(settings.grid[:, 0])) > 1:
        curve = objective_curve(record).sort_index()
        low, high = settings.grid.min(), settings.grid.max()
    return ProfileView(curve, estimate, (low, high), level, critical, found.intervals)
