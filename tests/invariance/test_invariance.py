"""Every two options meet in some cell. tests/studies/every_option.py runs all the cells."""

import pytest
from invariance import checks
from invariance.cells import EVERY_CELL, Cell, covering_every_pair, pairs

# A search over two effects among dozens of dummies is slow, and no pair needs it.
QUICK = [cell for cell in EVERY_CELL if cell.method == "smoothed" or cell.endog == "d"]
CELLS = covering_every_pair(
    QUICK, [Cell("inverse", "unweighted", "pooled", "one-way", "d + d2", 3, "uncorrected", 0.2)]
)


def test_the_cells_cover_every_pair():
    assert set().union(*map(pairs, CELLS)) == set().union(*map(pairs, EVERY_CELL))


@pytest.mark.parametrize("cell", CELLS, ids=str)
def test_the_same_problem_gives_the_same_numbers(cell):
    found = {check.__name__: checks.broken(check, cell) for check in checks.QUICK_CHECKS}
    assert not any(found.values()), found


@pytest.mark.parametrize(
    "cell",
    [
        Cell("inverse", "unweighted", "pooled", "one-way", "d", 3, "uncorrected", 0.2),
        Cell("smoothed", "weighted", "pooled", "two-way", "d", 3, "uncorrected", 0.2),
        Cell("smoothed", "unweighted", "pooled", "one-way", "d", 3, "censored", 0.2),
        Cell("smoothed", "weighted", "absorbed", "one-way", "d", 3, "unconditional", 0.2),
    ],
    ids=str,
)
def test_the_bootstrap_agrees_with_the_sandwich(cell):
    assert not checks.broken(checks.bootstrap_or_sandwich, cell)


def test_a_clustered_conditional_set_has_a_mirror_image():
    cell = Cell("smoothed", "weighted", "pooled", "two-way", "d", 3, "censored", 0.2)
    assert checks.mirror(cell)["conditional set"] < 0.01


def absorbed_and_dummies(cell):
    models = [cell._replace(effects=each).model(cell.sample()) for each in ("absorbed", "dummies")]
    return [model.fit(cell.tau, **cell.options()) for model in models]


@pytest.mark.parametrize("method", ["inverse", "smoothed"])
def test_standard_errors_rest_on_the_same_one_of_many_tied_solutions(method):
    cell = Cell(method, "unweighted", "absorbed", "one-way", "d", 3, "uncorrected", 0.2)
    absorbed, dummies = absorbed_and_dummies(cell)
    assert absorbed.std_errors.d == pytest.approx(dummies.std_errors.d, rel=0.01)


def test_clustered_first_stage_errors_do_not_depend_on_how_effects_are_written():
    cell = Cell("inverse", "weighted", "absorbed", "one-way", "d", 3, "uncorrected", 0.85)
    absorbed, dummies = (fit.first_stage.std_errors.d.z1 for fit in absorbed_and_dummies(cell))
    assert absorbed == pytest.approx(dummies, rel=0.03)
