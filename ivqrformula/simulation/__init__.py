"""Designs with a known truth, and a runner for the size and power of first-stage tests."""

from .designs import (
    Design,
    appendix_example,
    earnings,
    fade,
    flip,
    location_scale,
    many,
    skew,
    small,
    take_up,
    weak,
)
from .rates import rejection_rates

__all__ = [
    "Design",
    "appendix_example",
    "earnings",
    "fade",
    "flip",
    "location_scale",
    "many",
    "rejection_rates",
    "skew",
    "small",
    "take_up",
    "weak",
]
