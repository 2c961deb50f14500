"""A file with a value that `save` never writes is refused, and not shown as a result."""

import json
from pathlib import Path

import pytest
from models import simulate_censored

from ivqrformula import IVQR, DataError, load, table

REFERENCE = Path(__file__).parents[1] / "reference"
# These parts are null in some sound files.
OPTIONAL = {"formula", "constant", "bandwidth", "cap", "objective", "first_stage", "dummies"}
OPTIONAL |= {"joint_spread", "noise"}
FIT = ("fits", 0)


def read(name):
    return json.loads((REFERENCE / f"{name}_version_1.json").read_text())


def places(node, place=()):
    """The keys that lead to each value. Of a list, the first entry stands for all."""
    keys = list(node) if isinstance(node, dict) else [0] if isinstance(node, list) and node else []
    for key in keys:
        yield (*place, key), node[key]
        yield from places(node[key], (*place, key))


def opens_with(name, place, value, folder):
    document = node = read(name)
    for key in place[:-1]:
        node = node[key]
    node[place[-1]] = value
    (folder / "a.json").write_text(json.dumps(document).replace("Infinity", "1e999"))
    try:
        load(folder / "a.json")
    except DataError:
        return False
    return True


@pytest.mark.parametrize("name", ["fit", "process"])
def test_null_is_refused_wherever_a_value_is_needed(name, tmp_path):
    needed = [place for place, _ in places(read(name)) if place[-1] not in OPTIONAL]
    assert len(needed) > 80
    assert [place for place in needed if opens_with(name, place, None, tmp_path)] == []


@pytest.mark.parametrize("name", ["fit", "process"])
@pytest.mark.parametrize("damage", [float("inf"), float("nan"), 10**400, True, "1"], ids=type)
def test_every_number_must_be_a_number(name, damage, tmp_path):
    numbers = [place for place, value in places(read(name)) if type(value) in (int, float)]
    assert len(numbers) > 25
    assert [place for place in numbers if opens_with(name, place, damage, tmp_path)] == []


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (("fits",), []),
        (("kind",), "fit"),
        (("model", "nobs"), 0),
        (("model", "nobs"), 300.5),
        (("model", "censored_rows"), 10**9),
        (("model", "weighted"), "false"),
        ((*FIT, "tau"), "nan"),
        ((*FIT, "tau"), 1.5),
        ((*FIT, "tau"), 0.99),  # The quantiles are then out of order.
        ((*FIT, "informative_rows"), 10**9),
        ((*FIT, "first_stage_f"), -3.0),
        ((*FIT, "coefficients", "params", 0), "nan"),
        ((*FIT, "coefficients", "params", 0), "inf"),
        (
            (*FIT, "coefficients", "spread"),
            {"kind": "covariance", "cov": [[-1], [0, 1], [0, 0, 1]]},
        ),
        ((*FIT, "coefficients", "law"), {"kind": "hotelling", "clusters": 0}),
        ((*FIT, "robust_sets", 0, "level"), 95),
        ((*FIT, "robust_sets", 0, "endog"), 1),
        ((*FIT, "robust_sets", 0, "intervals"), [[2, 1]]),
        ((*FIT, "robust_sets", 0, "intervals"), [["nan", 1]]),
        ((*FIT, "first_stage", "equations", "d", "std_errors", 0), -0.1),
        ((*FIT, "first_stage", "crossing_share"), 2),
        (("least_squares", "tau"), 0.5),
    ],
)
def test_a_value_out_of_its_range_is_refused(place, value, tmp_path):
    assert opens_with("process", ("version",), 1, tmp_path)
    assert not opens_with("process", place, value, tmp_path)


@pytest.mark.filterwarnings("ignore::ivqrformula.DataWarning")
def test_a_hidden_quantile_that_was_saved_without_a_first_stage_is_a_gap(tmp_path):
    """Version 1 allows null there, and the first release that could save often wrote it."""
    data, path = simulate_censored(500, bound=0.0), tmp_path / "a.json"
    process = IVQR.from_formula("y ~ x + [d ~ z]", data, censored=(0, None)).fit_process(
        [0.01, 0.8]
    )
    process.save(path)
    document = json.loads(path.read_text())
    document["fits"][0]["first_stage"] = None
    path.write_text(json.dumps(document))
    loaded = load(path)
    assert loaded.to_frame().equals(process.to_frame())
    assert str(table(loaded, first_stage=True)) == str(table(process, first_stage=True))
    assert "Censoring hides" in str(loaded[0.01].first_stage)
    assert loaded.plot_first_stage().lines
