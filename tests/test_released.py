"""What was released keeps working: each name, and each argument in its place."""

import inspect
import re
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from models import CENSORED, simulate_censored, simulate_panel

import ivqrformula
from ivqrformula import IVQR, datasets, simulation  # noqa: F401

FIT = (
    "method grid weighting project_instruments bandwidth bias_correction periods cov_type "
    "cov_density cov_bandwidth bootstrap_errors clusters reps seed n_jobs debiased"
)
# Arguments before * can be given by position. Those marked ! are required.
SIGNATURES = {
    "IVQR": "dependent! exog endog instruments * weights censored",
    "IVQR.from_formula": "formula! data! * weights context absorb censored",
    "IVQR.fit": f"tau * {FIT} progress",
    "IVQR.fit_process": "taus *",
    "IVQR.compare": "taus * controls density",
    "IVQR.to_2sls": "*",
    "IVQRResults.conf_int": "level *",
    "IVQRResults.wald_test": "restriction value * formula",
    "IVQRResults.predict": "exog endog * data fitted idiosyncratic missing level latent",
    "IVQRResults.plot_profile": "ax * level endog statistic labels",
    "IVQRResults.fit_first_stage": "density * bandwidth cap adjust",
    "IVQRResults.robust_conf_set": "level * statistic endog projected seed",
    "IVQRResults.robust_test": "value * statistic seed",
    "IVQRResults.j_test": "* statistic",
    "IVQRResults.lincom": "combination! level *",
    "IVQRResults.nlcom": "expression! level *",
    "IVQRResults.to_frame": "level *",
    "IVQRResults.save": "path! *",
    "QuantileFirstStage.robust_test": "instruments * endog",
    "IVQRProcess.lincom": "combination! level * uniform",
    "IVQRProcess.nlcom": "expression! level *",
    "IVQRProcess.difference": "tau! other! level *",
    "IVQRProcess.predict": "exog endog * data rearrange missing level latent",
    "IVQRProcess.robust_band": "level * statistic endog",
    "IVQRProcess.to_frame": "level *",
    "IVQRProcess.save": "path! *",
    "table": "results! * keep drop labels first_stage",
    "load": "path! *",
    "QuantileFirstStage.test": "instruments * endog",
    "QuantileFirstStage.conf_int": "level * endog",
    "IVQRProcess.conf_band": "level * param reps seed",
    "IVQRProcess.test": "hypothesis! * param reps seed",
    "IVQRProcess.first_stage_band": "instrument level * endog density reps seed",
    "IVQRProcess.first_stage_test": "instrument * hypothesis endog density reps seed",
    "IVQRProcess.plot": "param ax * level uniform robust color label labels",
    "IVQRProcess.plot_first_stage": (
        "instruments ax * endog density level uniform color label labels"
    ),
    "IVQRComparison.to_frame": "*",
    "explore": "model! data * tau taus weights context density",
    "datasets.load_card": "*",
    "simulation.location_scale": "a b phi rho *",
    "simulation.appendix_example": "number! * a b c rho",
    "simulation.Design": "formula! draw! instruments! known_weights endog true_delta true_alpha *",
    "simulation.fade": "clusters *",
    "simulation.many": "clusters * count strength",
    "simulation.rejection_rates": "design! nobs * taus levels tests draws seed n_jobs progress",
}
MEMBERS = {
    "model": "formula dependent exog endog instruments weights has_constant notnull isnull",
    "fit": "params std_errors tstats pvalues cov nobs cov_type model resids wresids fitted_values "
    "summary tau bandwidth notes instrument_params profile first_stage j_stat f_statistic rsquared "
    "df_model df_resid informative fixed_effects",
    "stage": "params std_errors pvalues diagnostics individual weights tau density bandwidth cap "
    "notes summary means",
    "process": "taus params std_errors pvalues cov summary",
    "comparison": "summary process",
    "set": "intervals level hull is_empty is_bounded statistic assumption",
    "summary": "as_text as_html as_latex as_csv",
    "package": "IVQRError FormulaError DataError OptionError EstimationError IVQRWarning "
    "CollinearityWarning DataWarning FormulaWarning ConfidenceSet",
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
    assert set(required) <= {each.rstrip("!") for each in positional if each.endswith("!")}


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


def test_absorbed_effects_give_the_released_numbers():
    """Here and below, the expected values were printed by the third release."""
    data = simulate_panel(30, 21)
    model = IVQR.from_formula("y ~ x + [d ~ z1]", data, absorb=["firm", "year"])
    fit = model.fit(0.3, cov_type="clustered", clusters="firm")
    found = [fit.params.d, fit.std_errors.d, *fit.lincom("d - x").iloc[0, :2]]
    np.testing.assert_allclose(found, [0.985403, 0.0642904, 0.0233207, 0.0662063], rtol=1e-4)


def test_a_censored_outcome_gives_the_released_numbers():
    fit = IVQR.from_formula(CENSORED, simulate_censored(), censored=(-1.2, None)).fit()
    found = [fit.params.d, fit.std_errors.d, *fit.nlcom("exp(d) - 1").iloc[0, :2]]
    np.testing.assert_allclose(found, [0.997261, 0.0903119, 1.71085, 0.244822], rtol=1e-4)
    assert fit.informative.sum() == 667


def test_a_table_of_a_released_file_shows_the_numbers_that_were_saved():
    saved = ivqrformula.load(Path(__file__).parent / "reference" / "process_version_1.json")
    printed = ivqrformula.table(saved, first_stage=True).as_text() + str(saved[0.6].first_stage)
    numbers = re.findall(r"-?\d+\.\d+\**", printed)
    released = (
        "0.3 0.6 0.0124 -0.0376 0.0364 0.0754 0.0080 0.1193 0.0511 0.0914 0.0787** -0.0313 "
        "0.0370 0.0869 -0.674 -0.149 0.574 0.178 -3.07 1.70*** 7.29 0.58 1.134 0.942*** 0.704 "
        "0.059 -1.84 1.24*** 4.89 0.11 0.1 1.5 0.01 0.05 1.93 0.587 0.012 200.0 -0.50 0.618 "
        "0.119 0.091 1.31 0.192 -0.84 0.402 -0.36 0.719 0.4 "
    )
    assert set(released.split()) <= set(numbers)
