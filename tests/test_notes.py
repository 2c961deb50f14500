import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from models import SIMPLE, simulate, simulate_panel

import ivqrformula
from ivqrformula import IVQR, DataWarning, simulation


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
        assert notes[0] == "Dropped 3 of 500 observations because of missing values."
        assert type(notes) is list


@pytest.mark.parametrize("pattern", [r'@check\(\s*"([a-z-]+)"', r'Warning,\s+"([a-z-]+)",'])
def test_the_manual_lists_every_code(pattern):
    source = "".join(
        path.read_text("utf-8") for path in Path(ivqrformula.__file__).parent.rglob("*.py")
    )
    manual = (Path(__file__).parents[1] / "docs" / "notes.md").read_text("utf-8")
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


def test_instruments_are_weak_below_an_f_of_10():
    fits = [IVQR.from_formula(SIMPLE, simulate(1000, seed, 0.15)).fit() for seed in range(12)]
    strengths = np.array([fit.first_stage.f_statistic for fit in fits])
    is_weak = ["weak-instruments" in [note.code for note in fit.notes] for fit in fits]
    assert is_weak == list(strengths < 10)
    assert ((strengths > 8) & (strengths < 10)).any() and (
        (strengths > 10) & (strengths < 12)
    ).any()


def test_many_instruments_that_are_combined_need_a_lower_f():
    def fit(strength):
        design = simulation.many(count=20, strength=strength)
        return IVQR.from_formula(design.formula, design.draw(2000, np.random.default_rng(0))).fit()

    enough, too_little = fit(0.08), fit(0.02)
    assert enough.first_stage.f_statistic < 10
    assert "weak-instruments" not in [note.code for note in enough.notes]
    assert "weak-instruments" in [note.code for note in too_little.notes]


BY_FIRM = {"cov_type": "clustered", "clusters": "firm"}


def panel_with_policy(treated):
    data = simulate_panel(40, 24)
    return data.assign(policy=1.0 * ((data.firm < treated) & (data.year > 12)))


@pytest.mark.parametrize("effects", ["| firm + year", "+ C(firm) + C(year)"])
@pytest.mark.parametrize("treated", [1, 2])
def test_a_policy_in_one_or_two_clusters_is_named(effects, treated):
    model = IVQR.from_formula(f"{SIMPLE} + policy {effects}", panel_with_policy(treated))
    with pytest.warns(DataWarning, match=rf"numbers of clusters are: policy \({treated}\.\d\)\. "):
        fit = model.fit(**BY_FIRM)
    (note,) = fit.notes
    assert note.code == "few-clusters" and note.is_doubt and "policy" in note.brief


def test_an_event_study_in_one_treated_cluster_is_named():
    data = simulate_panel(40, 200).eval("event_time = (firm == 0) * (year // 10)")
    model = IVQR.from_formula(f"{SIMPLE} + C(event_time) | firm", data)
    with pytest.warns(DataWarning, match=r"C\(event_time\)\[T.1\] \(1\.0\)"):
        model.fit(grid=[1.0], **BY_FIRM)


def test_dummies_for_the_clusters_made_by_hand_are_quiet():
    data = simulate_panel(40, 24)
    dummies = pd.get_dummies(data.firm, prefix="firm", drop_first=True)
    model = IVQR.from_formula(f"{SIMPLE} + {' + '.join(dummies)}", data.join(dummies))
    assert model.fit(**BY_FIRM).notes == []


@pytest.mark.parametrize(
    "effects", ["| firm + year", "+ C(firm) + C(year)", "+ C(firm):year | firm"]
)
def test_difference_in_differences_with_twenty_treated_states_is_quiet(effects):
    model = IVQR.from_formula(f"{SIMPLE} + policy {effects}", panel_with_policy(20))
    fit = model.fit(**BY_FIRM)
    assert fit.notes == [] and fit.first_stage.notes == []


def test_an_instrument_that_varies_in_one_cluster_is_named_in_the_first_stage():
    model = IVQR.from_formula("y ~ x + [d ~ z1 + policy] | firm", panel_with_policy(1))
    (note,) = model.fit(**BY_FIRM).first_stage.notes
    assert note.code == "few-clusters" and "policy (1." in note


def test_uneven_weights_are_blamed_for_a_thin_tail_at_the_median():
    data = simulate(500)
    with pytest.warns(DataWarning, match="weights are so uneven.*1 observation lies") as caught:
        IVQR.from_formula(SIMPLE, data, weights=np.where(data.g < 2, 1e4, 1)).fit()
    assert not any("nearer the median" in str(each.message) for each in caught)
