"""A few draws of each study, which catch a gross failure and keep the studies running."""

import pytest
from studies import corrections, hard_designs, panels


@pytest.mark.parametrize(
    ("study", "name", "draws"),
    [
        (hard_designs, "instruments that vary by cluster", 15),
        (hard_designs, "12 clusters", 15),
        (hard_designs, "difference in differences", 4),
        (hard_designs, "short panel, smoothed, 20 rows, tau 0.25", 3),
        (panels, "tails, smoothed, weighted", 5),
        (corrections, "150 rows, tau 0.1", 15),
    ],
)
def test_small_simulations(study, name, draws):
    """At a true rate of 6%, more than one miss and a fifth of the draws is a rare event."""
    runs = study.STUDY.runs(name, draws)
    misses = [*runs.filter(like="size").sum(), *(draws - runs.filter(like="covers").sum())]
    assert max(misses) <= 1 + draws / 5
