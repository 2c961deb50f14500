import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from models import SIMPLE, simulate

import ivqrformula
from ivqrformula import IVQR


def test_a_note_is_a_string_with_a_code():
    data = simulate(500, strength=0.05)
    fit = IVQR.from_formula(SIMPLE, data.assign(x=data.x.mask(data.index < 3))).fit(
        method="smoothed"
    )
    for notes in (fit.notes, pickle.loads(pickle.dumps(fit)).notes):
        found = [(note.code, note.is_doubt) for note in notes]
        assert found == [
            ("dropped-rows", False),
            ("weak-instruments", True),
            ("unbounded-set", True),
        ]
        assert notes[0] == "Dropped 3 of 500 rows for a missing value." and type(notes) is list


@pytest.mark.parametrize("pattern", [r'@check\(\s*"([a-z-]+)"', r'Warning,\s+"([a-z-]+)",'])
def test_the_manual_lists_every_code(pattern):
    source = "".join(
        path.read_text("utf-8") for path in Path(ivqrformula.__file__).parent.rglob("*.py")
    )
    manual = (Path(__file__).parents[2] / "docs" / "notes.md").read_text("utf-8")
    codes = re.findall(pattern, source)
    assert len(codes) > 8 and [code for code in codes if f"`{code}`" not in manual] == []


def codes(data, tau=0.5, weights=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivqrformula.DataWarning)
        fit = IVQR.from_formula(SIMPLE, data, weights=weights).fit(tau, **options)
    return [note.code for note in fit.notes]


def test_rows_are_counted_by_their_weight():
    data = simulate(2000)
    assert codes(data, 0.1, weights=1 + data.g % 3) == []
    assert "thin-tail" in codes(data, 0.1, weights=np.where(data.g < 40, 100, 1))
    is_central = (data.y - data.x - data.d - 1).abs().rank() <= 8
    assert "few-rows-near-quantile" in codes(data, weights=np.where(is_central, 400, 1))


def test_clusters_are_counted_by_their_weight_and_their_instruments():
    data, options = simulate(2000, clusters=50), {"cov_type": "clustered", "clusters": "g"}
    assert "few-clusters" not in codes(data, **options)
    assert "few-clusters" in codes(data.assign(g=data.g.where(data.g < 25, 25)), **options)
    treated = data.assign(z1=data.z1 * (data.g < 4), z2=data.z2 * (data.g < 4))
    assert "few-clusters" in codes(treated, **options)


def test_instruments_are_weak_below_an_f_of_15():
    fits = [IVQR.from_formula(SIMPLE, simulate(1000, seed, 0.15)).fit() for seed in range(12)]
    strengths = np.array([fit._fit.strength for fit in fits])
    is_weak = ["weak-instruments" in [note.code for note in fit.notes] for fit in fits]
    assert is_weak == list(strengths < 15)
    assert ((strengths > 10) & (strengths < 15)).any() and not all(is_weak)
