import threading

import ipywidgets
import matplotlib.pyplot as plt
import numpy as np
import pytest
from models import EXAMPLE, SIMPLE, TWO

from ivqrformula import IVQR, EstimationError, OptionError, explore

TAUS = [0.25, 0.5, 0.75]


def descendants(widget):
    return [
        widget,
        *(each for child in getattr(widget, "children", ()) for each in descendants(child)),
    ]


def control(ui, description):
    return next(each for each in descendants(ui) if getattr(each, "description", "") == description)


def text(ui):
    return " ".join(each.value for each in descendants(ui) if isinstance(each, ipywidgets.HTML))


def image(ui):
    return bytes(next(each for each in descendants(ui) if isinstance(each, ipywidgets.Image)).value)


@pytest.fixture
def ui(card):
    widget = explore(EXAMPLE, card, taus=TAUS)
    widget.wait()
    yield widget
    widget.close()


def test_the_slider_refits_and_redraws(ui, example):
    before, canvas = image(ui), ui._canvas[1]
    limits = [(ax.get_xlim(), ax.get_ylim(), len(ax.get_children())) for ax in canvas.figure.axes]
    control(ui, "tau").value = 0.31
    expected = example.fit(0.31)
    assert ui.tau == 0.31
    assert ui.results.params.equals(expected.params) and ui.results.cov.equals(expected.cov)
    assert f"{expected.first_stage.params.educ.nearc2:.4f}" in text(ui)
    assert image(ui) != before and image(ui).startswith(b"\x89PNG")
    first = ui.results
    ui.tau = 0.5
    assert image(ui) == before and control(ui, "tau").value == 0.5
    ui.tau = 0.31
    assert ui.results is first and ui._canvas[1] is canvas
    assert limits == [
        (ax.get_xlim(), ax.get_ylim(), len(ax.get_children())) for ax in canvas.figure.axes
    ]
    with pytest.raises(OptionError, match="range"):
        ui.tau = 0.9


def test_the_sentence_follows_the_controls(ui, example):
    ui.tau = 0.25
    control(ui, "Density").value = "sparsity"
    assert 0.05 < example.fit(0.25).fit_first_stage("sparsity").test("nearc2").pval < 0.1
    assert "At tau = 0.25, nearc4 is significant at 5%; nearc2 is not." in text(ui)
    control(ui, "Significance").value = 0.1
    assert "nearc2 and nearc4 are significant at 10%." in text(ui)
    control(ui, "Density").value = "kernel"
    assert f"{example.fit(0.25).fit_first_stage('kernel').params.educ.nearc2:.4f}" in text(ui)


def test_a_bad_formula_keeps_the_last_good_view(ui):
    before, results = image(ui), ui.results
    control(ui, "Formula").value = "lwage ~ `<i>exp` + [educ ~ nearc4]"
    assert "no column &#x27;&lt;i&gt;exp" in text(ui)
    assert image(ui) == before and ui.results is results
    control(ui, "Formula").value = "lwage ~ south + [educ ~ nearc4]"
    assert "no column" not in text(ui) and "south" in ui.results.params


def test_a_failed_fit_keeps_the_last_good_view(ui, monkeypatch):
    def fail(*_):
        raise EstimationError("No luck.")

    before = image(ui)
    monkeypatch.setattr("ivqrformula.widgets.session.fit_records", fail)
    ui.tau = 0.4
    assert "At tau = 0.4: No luck." in text(ui) and image(ui) == before
    ui.tau = 0.5
    assert "No luck" not in text(ui)


def test_the_last_position_wins_while_the_curves_fill_and_nothing_leaks(data):
    figures, widget = plt.get_fignums(), explore(SIMPLE, data)
    assert (control(widget, "tau").min, control(widget, "tau").max) == (0.05, 0.95)
    for tau in np.linspace(0.2, 0.62, 8):
        widget.tau = tau
    widget.wait()
    assert "At tau = 0.62," in text(widget)
    assert control(widget, "Filling in the curves").value == 19
    assert all(each._model_module == "@jupyter-widgets/controls" for each in descendants(widget))
    control(widget, "Density").value = "kernel"
    widget.close()
    for thread in threading.enumerate():
        if thread.name == "ivqr-explorer":
            thread.join(1)
            assert not thread.is_alive()
    assert plt.get_fignums() == figures


@pytest.mark.parametrize("method", ["inverse", "smoothed"])
def test_several_endogenous_regressors_and_a_weighted_model(data, method):
    model = IVQR.from_formula(TWO, data, weights=1 + data.g)
    widget = explore(model, taus=[0.5], method=method)
    control(widget, "Endogenous").value = "d:x"
    assert "Effect of d:x" in text(widget)
    control(widget, "Formula").value = SIMPLE
    expected = IVQR.from_formula(SIMPLE, data, weights=1 + data.g).fit(method=method)
    assert widget.results.params.equals(expected.params)
    assert control(widget, "Endogenous").layout.display == "none"
    widget.close()


def test_names_stay_text_in_a_model_from_arrays(data):
    model = IVQR(data.y, None, data.d.rename(r"$\x$"), data.z1.rename("<b>a&b</b>"))
    widget = explore(model, taus=[0.5])
    widget.wait()
    assert "&lt;b&gt;a&amp;b&lt;/b&gt; is significant" in text(widget) and "<b>a" not in text(
        widget
    )
    assert control(widget, "Formula").disabled
    widget.close()
