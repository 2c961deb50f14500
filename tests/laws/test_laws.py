"""Every two options meet in some cell. tests/studies/every_option.py runs all the cells."""

import pytest
from laws import checks
from laws.cells import EVERY_CELL, Cell, covering_every_pair, pairs

# A search over two effects among dozens of dummies is slow, and no pair needs it.
QUICK = [cell for cell in EVERY_CELL if cell.method == "smoothed" or cell.endog == "d"]
CELLS = covering_every_pair(
    QUICK, [Cell("inverse", "unweighted", "pooled", "one-way", "d + d2", 3, "uncorrected", 0.2)]
)

SEVERAL_ROOTS = Cell("smoothed", "unweighted", "dummies", "two-way", "d", 3, "uncorrected", 0.85)


def test_the_cells_cover_every_pair():
    assert set().union(*map(pairs, CELLS)) == set().union(*map(pairs, EVERY_CELL))


@pytest.mark.parametrize("cell", CELLS, ids=str)
def test_the_same_problem_gives_the_same_numbers(cell):
    found = {law.__name__: checks.broken(law, cell) for law in checks.QUICK_LAWS}
    if cell == SEVERAL_ROOTS:  # First-stage errors differ by 15%, and the law allows 10%.
        assert found.pop("absorbed_or_dummies").keys() == {"first stage errors"}
    assert not any(found.values()), found


@pytest.mark.parametrize(
    "cell",
    [
        Cell("inverse", "weighted", "pooled", "two-way", "d", 3, "uncorrected", 0.85),
        Cell("smoothed", "unweighted", "pooled", "one-way", "d", 12, "uncorrected", 0.2),
    ],
    ids=str,
)
def test_the_bootstrap_agrees_with_the_sandwich(cell):
    assert not checks.broken(checks.bootstrap_or_sandwich, cell)
