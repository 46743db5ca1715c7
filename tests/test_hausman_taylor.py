"""Hausman and Taylor's estimator against plm, and against dense two-stage least squares."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
import reference
from linearmodels.iv import IV2SLS, IVGMM
from linearmodels.panel import PanelOLS

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents, compare

CASES = reference.cases("hausman_taylor")
METHOD = "hausman_taylor"


def model_of(name, formula=None, **options):
    given = reference.arguments(CASES[name]) | options
    if name == "wages":
        given["data"] = given["data"].join(reference.data("wages_more"))
    given["formula"] = formula or given["formula"].replace("^", "**")
    return ErrorComponents.from_formula(**given)


def fit_of(name, cov_type="unadjusted", **options):
    correlated = [term.replace("^", "**") for term in CASES[name]["correlated"]]
    return model_of(name).fit(METHOD, cov_type, correlated=correlated, **options)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("name", CASES)
def test_it_equals_plm(name):
    fit, case = fit_of(name), CASES[name]
    np.testing.assert_allclose(fit.params, case["params"], rtol=1e-8)
    np.testing.assert_allclose(fit.std_errors, case["std_errors"], rtol=1e-8)
    np.testing.assert_allclose(fit.variance_components, case["variances"], rtol=1e-8)


def test_the_return_to_schooling_is_that_of_plms_manual():
    fit = fit_of("wages")
    found = [fit.params["ed"], fit.std_errors["ed"], *fit.variance_components]
    assert found == pytest.approx([0.1379440, 0.0212485, 0.8869929, 0.0230441], abs=5e-8)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_the_sandwich_and_the_tests_of_the_instruments_are_linearmodels():
    frame, fit, clustered = (
        reference.data("empluk"),
        fit_of("empluk"),
        fit_of("empluk", "clustered"),
    )
    X = np.c_[np.ones(len(frame)), np.log(frame[["wage", "output", "capital"]]), frame.sector]
    slopes, instruments, white, errors = oracle.hausman_taylor(
        np.log(frame.emp), X, oracle.dummies(frame.firm), [0, 1, 2], *fit.variance_components
    )
    given, firms = (white @ slopes + errors, None, white, instruments), frame.firm.to_numpy()
    theirs = IV2SLS(*given).fit(cov_type="clustered", clusters=firms, debiased=True)
    np.testing.assert_allclose(clustered.cov, theirs.cov, rtol=1e-7)
    sargan = len(X) * np.sum((instruments.T @ errors) ** 2) / (errors @ errors)
    assert fit.hausman().stat == pytest.approx(sargan * (1 - 5 / len(X))) and fit.hausman().df == 1
    hansen = IVGMM(*given, weight_type="clustered", clusters=firms).fit().j_stat.stat
    assert clustered.hausman().stat == pytest.approx(hansen, rel=1e-6)


def test_a_just_identified_fit_has_the_fixed_effects_slopes():
    model = model_of("wages", "lwage ~ bluecol + wks + C(year) + ed")
    fit = model.fit(METHOD, correlated=["wks", "ed"])
    panel = reference.data("wages").join(reference.data("wages_more")).set_index(["id", "year"])
    within = PanelOLS.from_formula(
        "lwage ~ bluecol + wks + EntityEffects + TimeEffects", panel
    ).fit()
    np.testing.assert_allclose(fit.params[["bluecol", "wks"]], within.params)
    with pytest.raises(EcpanelError, match="just identified"):
        fit.hausman()
    assert "Sargan" not in str(fit.summary)


def test_missing_instruments_are_counted_and_period_dummies_are_none():
    model = model_of("wages", "lwage ~ south + C(year) + ed + sex + black")
    with pytest.raises(EcpanelError, match="short of 2 instruments"):
        model.fit(METHOD, correlated=["ed", "sex", "black"])


def test_experience_beside_period_dummies_needs_an_instrument_too():
    with pytest.raises(EcpanelError, match="short of 1 instrument\\."):
        model_of("wages", "lwage ~ exp + C(year)").fit(METHOD, correlated="exp")


def test_weak_instruments_are_noted():
    model = model_of("wages", "lwage ~ wks + ed")
    with pytest.warns(EcpanelWarning, match="instruments are weak"):
        fit = model.fit(METHOD, correlated="ed")
    means = reference.data("wages").groupby("id").mean()
    share = means.ed.corr(means.wks) ** 2
    assert f"F is {593 * share / (1 - share):.1f}" in " ".join(str(compare([fit])).split())


def test_reports_show_no_likelihood_and_no_interval_for_a_variance():
    fit = pickle.loads(pickle.dumps(fit_of("wages", "clustered")))
    table = fit.tidy(pvalues=True)
    assert table.loc["sigma2_entity"].isna().tolist() == [False, *[True] * 4]
    np.testing.assert_allclose(table.pvalue[:-2], fit.pvalues, atol=1e-12)
    np.testing.assert_allclose(fit.conf_int().upper, fit.params + 1.959963985 * fit.std_errors)
    assert np.isnan([fit.loglik, fit.aic, fit.bic]).all()
    for text in (str(fit.summary), compare([fit]).as_latex(), fit.summary.as_html()):
        assert "Hausman-Taylor" in text and "ikelihood" not in text and "nan" not in text
    assert fit.__maketables_stat__("ll") is None and fit.to_linearmodels().nobs == 4165
    assert fit.test_terms().loc["ed", "stat"] == pytest.approx(fit.tstats["ed"] ** 2)


def test_predictions_add_the_shrunken_mean_residual():
    fit, frame = fit_of("gasoline"), reference.data("gasoline")
    effect, resid = fit.variance_components
    wanted = fit.resids.groupby(frame.country).transform("mean") * effect / (effect + resid / 19)
    found = fit.predict(frame, level=0.9)
    pd.testing.assert_series_equal(
        found.predictions, fit.fitted_values.squeeze() + wanted, check_names=False
    )
    assert (found.std_error > np.sqrt(resid)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, f: m.fit(METHOD), "Name them"),
        (lambda m, f: m.fit(correlated="lrpmg"), "needs method="),
        (lambda m, f: m.fit(METHOD, correlated="lrpm"), "Did you mean 'lrpmg'"),
        (lambda m, f: m.fit(METHOD, correlated="Intercept"), "needs an intercept"),
        (lambda m, f: m.fit(METHOD, "clustered", clusters="year", correlated="lrpmg"), "splits"),
        (
            lambda m, f: model_of("gasoline", effects="twoway").fit(METHOD, correlated="lrpmg"),
            "alone",
        ),
        (lambda m, f: f.conf_int(parameters="sigma2_entity"), "no test or interval"),
        (lambda m, f: f.test("lrpmg = sigma2_resid"), "no test or interval"),
        (lambda m, f: f.test("lrpmg = 0", method="lr"), "no likelihood"),
        (lambda m, f: f.conf_int(calibration="bootstrap"), "no likelihood"),
        (lambda m, f: f.summary(calibration="satterthwaite"), "no likelihood"),
        (lambda m, f: f.diagnostics(), "fit.hausman"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(EcpanelError, match=message):
        call(model_of("gasoline"), fit_of("gasoline"))


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("term", ["I(exp ** 2)", "squared", "exp:south", "I(exp > 20)"])
def test_a_function_of_a_correlated_regressor_is_no_instrument(term):
    data = reference.data("wages").join(reference.data("wages_more"))
    data["squared"] = (data.exp - 20) ** 2
    formula = f"lwage ~ exp + ed + south + smsa + bluecol + {term}"
    keys = {"entity": "id", "time": "year", "effects": "entity"}
    model = ErrorComponents.from_formula(formula, data, **keys)
    with pytest.warns(EcpanelWarning, match="serves as an instrument.*of 'exp'") as caught:
        fit = model.fit(METHOD, correlated=["exp", "ed"])
    assert any(term in str(warning.message) for warning in caught)
    assert "serves as an instrument" in " ".join(str(fit.summary).split())
    mended = model.fit(METHOD, correlated=["exp", "ed", term])
    assert "serves as" not in " ".join(str(mended.summary).split())
