"""What was released keeps working: each name, and each argument in its place."""

import inspect
from operator import attrgetter

import numpy as np
import pytest

import ivqrformula
from ivqrformula import datasets, simulation  # noqa: F401

FIT = "method grid weighting project_instruments bandwidth cov_type clusters reps seed n_jobs"
# Arguments before * can be given by position. Those marked ! are required.
SIGNATURES = {
    "IVQR": "dependent! exog endog instruments * weights",
    "IVQR.from_formula": "formula! data! * weights context",
    "IVQR.fit": f"tau * {FIT} progress",
    "IVQR.fit_process": "taus *",
    "IVQR.compare": "taus * controls density",
    "IVQR.to_2sls": "*",
    "IVQRResults.conf_int": "level *",
    "IVQRResults.wald_test": "restriction value * formula",
    "IVQRResults.predict": "exog endog * data fitted idiosyncratic missing",
    "IVQRResults.plot_profile": "ax * level endog",
    "IVQRResults.fit_first_stage": "density * bandwidth cap",
    "IVQRResults.robust_conf_set": "level *",
    "IVQRResults.robust_test": "value *",
    "QuantileFirstStage.test": "instruments * endog",
    "QuantileFirstStage.conf_int": "level * endog",
    "IVQRProcess.conf_band": "level * param reps seed",
    "IVQRProcess.test": "hypothesis! * param reps seed",
    "IVQRProcess.first_stage_band": "instrument level * endog density reps seed",
    "IVQRProcess.first_stage_test": "instrument * endog density reps seed",
    "IVQRProcess.plot": "param ax * level uniform",
    "IVQRProcess.plot_first_stage": "instruments ax * endog density level uniform",
    "IVQRComparison.to_frame": "*",
    "explore": "model! data * tau taus weights context",
    "datasets.load_card": "*",
    "simulation.location_scale": "a b phi rho *",
    "simulation.appendix_example": "number! * a b c rho",
    "simulation.Design": "formula! draw! instruments! known_weights endog *",
    "simulation.rejection_rates": "design! nobs * taus levels tests draws seed n_jobs progress",
}
MEMBERS = {
    "model": "formula dependent exog endog instruments has_constant notnull",
    "fit": "params std_errors tstats pvalues cov nobs cov_type model resids wresids fitted_values "
    "summary tau bandwidth notes instrument_params profile first_stage j_stat f_statistic rsquared",
    "stage": "params std_errors pvalues diagnostics individual weights tau density bandwidth cap "
    "notes summary",
    "process": "taus params std_errors pvalues cov summary",
    "comparison": "summary process",
    "set": "intervals level hull is_empty is_bounded",
    "summary": "as_text as_html as_latex as_csv",
    "package": "IVQRError FormulaError DataError OptionError EstimationError IVQRWarning "
    "CollinearityWarning DataWarning",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_calls_still_bind(name):
    found = inspect.signature(attrgetter(name)(ivqrformula)).parameters
    found = {key: each for key, each in found.items() if key != "self"}
    positional, keywords = (part.split() for part in SIGNATURES[name].split("*"))
    in_place = [key for key, each in found.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
    assert in_place[: len(positional)] == [each.rstrip("!") for each in positional]
    assert set(keywords) <= set(found)
    required = [
        key
        for key, each in found.items()
        if each.default is each.empty and each.kind is not each.VAR_KEYWORD
    ]
    assert required == [each.rstrip("!") for each in positional if each.endswith("!")]


def test_released_members_exist(example):
    comparison = example.compare([0.5])
    fit = comparison.process[0.5]
    owners = {"model": example, "fit": fit, "stage": fit.first_stage, "process": comparison.process}
    owners |= {
        "comparison": comparison,
        "set": fit.robust_conf_set(),
        "summary": fit.summary,
        "package": ivqrformula,
    }
    lacking = [
        (key, name)
        for key, names in MEMBERS.items()
        for name in names.split()
        if not hasattr(owners[key], name)
    ]
    assert lacking == []


def test_options_keep_their_defaults():
    expected = {"method": "inverse", "weighting": "robust", "cov_type": "robust", "reps": 200}
    expected |= {"cov_density": "window", "bootstrap_errors": "iqr", "seed": 0, "progress": True}
    for name in ("fit", "fit_process", "compare"):
        given = inspect.signature(getattr(ivqrformula.IVQR, name)).parameters
        assert {key: given[key].default for key in expected} == expected


def test_arguments_give_the_released_numbers(example, card):
    """The expected values were printed by the first release."""
    fit = example.fit(0.25, cov_density="kernel", refit_controls=False)
    clustered = example.fit(
        0.25,
        cov_type="clustered",
        clusters=card.age * 2 + card.south,
        cov_density="kernel",
        refit_controls=False,
    )
    smoothed = example.fit(0.25, method="smoothed", bandwidth="plug-in", cov_density="kernel")
    found = [
        fit.params.educ,
        fit.std_errors.educ,
        fit.fit_first_stage("sparsity").std_errors.educ.nearc2,
        fit.fit_first_stage("kernel", adjust=False).std_errors.educ.nearc2,
        *fit.robust_conf_set(statistic="wald").hull,
        fit.j_test(statistic="wald").stat,
        clustered.std_errors.educ,
        clustered.fit_first_stage("sparsity", adjust=False).pvalues.educ.nearc2,
        smoothed.params.educ,
        smoothed.std_errors.educ,
        example.fit(0.25, cov_type="bootstrap", reps=10, bootstrap_errors="sd").std_errors.educ,
    ]
    np.testing.assert_allclose(
        found,
        [
            0.297772,
            0.0449031,
            0.100782,
            0.094221,
            0.190182,
            0.368563,
            2.42181,
            0.0586447,  # Once 0.057472, when rows on the plane were all scored as above it.
            0.0811745,
            0.288958,
            0.0389724,
            0.0512013,
        ],
        rtol=1e-4,
    )
