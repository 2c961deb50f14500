"""Designs with a known truth, and a runner for the size and power of first-stage tests."""

from .design import Design
from .known_truth import earnings, fade, flip, many, skew, small, take_up, weak
from .paper import appendix_example, location_scale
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
