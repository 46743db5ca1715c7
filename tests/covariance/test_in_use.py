"""Unequal, noisy and unevenly spaced errors, as users meet them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import reference
from error_oracle import error_panel, general_pair
from helpers import estimates
from scipy import stats
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents, compare
from ecpanel.numerics import short_cuts

FRAME = error_panel(entities=30, periods=8)
KEYS = {"entity": "entity", "time": "time", "effects": "entity"}


def model_of(frame=FRAME, formula="y ~ x1 + x2", **options):
    return ErrorComponents.from_formula(formula, frame, **KEYS | options)


def test_levels_can_be_given_in_any_form():
    frame = FRAME.assign(year=FRAME.time, cell=FRAME.half + ":" + FRAME.region.astype(str))
    for forms in (["year", "time", frame.year, frame.year.to_numpy()], ["cell", "half:region"]):
        first, *others = (model_of(frame, variance_by=form).fit() for form in forms)
        for other in others:
            pd.testing.assert_series_equal(estimates(other), estimates(first))
    indexed = frame.set_index(["entity", "time"])
    arrays = ErrorComponents(indexed.y, indexed[["x1", "half"]], variance_by="half")
    assert arrays.param_names[-2:] == ("sigma2_resid[early]", "sigma2_resid[late]")


def test_a_row_without_a_level_is_dropped():
    frame = FRAME.assign(half=FRAME.half.mask(FRAME.entity == 0))
    with pytest.warns(EcpanelWarning, match=r"Dropped .* \(half: "):
        assert model_of(frame, variance_by="half").nobs == frame.half.count()


@pytest.mark.parametrize(
    ("labels", "formula", "message"),
    [
        (np.where(np.arange(len(FRAME)) < 2, "rare", "usual"), "y ~ x1", "too small.*'rare'"),
        ("same", "y ~ x1", "only one level"),
        (np.minimum(np.arange(len(FRAME)), 3) // 3, "y ~ x1 + x2", r"sigma2_resid\[0\].*exactly"),
    ],
)
def test_a_level_that_cannot_have_a_variance_is_named(labels, formula, message):
    frame = FRAME.assign(level=labels)
    if "exactly" in message:  # its three rows lie on the line
        frame["y"] = frame.y.where(frame.level == 1, 1 + frame.x1 + frame.x2)
    with pytest.raises(EcpanelError, match=message):
        model_of(frame, formula, variance_by="level", effects="none").fit()


def test_too_many_levels_are_refused():
    with pytest.raises(EcpanelError, match="595 levels, and the limit is 500"):
        ErrorComponents.from_formula(
            "lwage ~ exp", reference.data("wages"), entity="id", time="year", variance_by="id"
        )


def test_two_hundred_levels_are_fitted_and_their_reports_stay_short():
    fit = model_of(error_panel(entities=200, periods=8, present=1), variance_by="entity").fit()
    assert fit.convergence.converged and len(fit.variance_components) == 201
    largest = fit.variance_components.iloc[1:].idxmax()
    for report in (str(fit.summary), str(compare([fit]))):
        assert (
            report.count("sigma2_resid[") == 3 and largest in report and "200 variances" in report
        )
    assert fit.test_equal_variances().df == 199


def test_beside_noisy_variances_errors_and_intervals_are_widened_alike():
    """With ν degrees of freedom each, the standard error grows by about ν / (ν − 2)."""
    frame = error_panel(entities=150, periods=7, present=1, rho=0)
    model, oracle = general_pair(frame, variance_by="entity", effects="twoway")
    fit = model.fit()
    weighted = np.linalg.solve(oracle.covariance(estimates(fit).to_numpy()[3:]), oracle.X)
    plain = np.sqrt(np.diag(np.linalg.inv(oracle.X.T @ weighted)))
    row = fit.tidy(parameters="x1").iloc[0]
    assert 1.25 < row.std_error / plain[1] < 1.75
    assert (row.upper - row.lower) / 3.92 == pytest.approx(row.std_error, rel=0.05)
    assert fit.wald_test(formula="x1 = 0").stat == pytest.approx(fit.tstats["x1"] ** 2)


def test_beside_many_noisy_variances_the_score_must_confirm_a_rejection():
    frame, rng, rejected = (
        error_panel(entities=80, periods=6, present=1),
        np.random.default_rng(0),
        [],
    )
    for _ in range(12):
        fit = model_of(frame.assign(y=rng.normal(size=len(frame))), variance_by="entity").fit()
        default, *both = (
            fit.test("sigma2_entity = 0", **options).stat
            for options in ({}, {"calibration": "asymptotic"}, {"method": "c_alpha"})
        )
        rejected.append(both[0] > both[1])
        assert default == pytest.approx(min(both), abs=1e-6)
    assert any(rejected)


def test_very_small_levels_warn():
    with pytest.warns(EcpanelWarning, match="only 5 rows"):
        model_of(error_panel(entities=40, periods=5, present=1), variance_by="entity").fit()


def test_a_level_may_have_no_variance_beside_an_effect():
    grunfeld = reference.data("grunfeld").rename(
        columns={"firm": "entity", "year": "time", "inv": "y"}
    )
    model, oracle = general_pair(grunfeld, "y ~ value + capital", variance_by="entity")
    fit = model.fit()
    assert fit.variance_components["sigma2_resid[10]"] == 0
    assert fit.loglik == pytest.approx(oracle.loglike(estimates(fit).to_numpy()))
    lower, upper = fit.conf_int(parameters="sigma2_resid[10]").iloc[0]
    assert lower == 0 and fit.test({"sigma2_resid[10]": upper}).pval == pytest.approx(
        0.05, abs=1e-6
    )
    assert np.abs(fit.idiosyncratic[grunfeld.entity == 10]).max().item() < 1e-3


def test_an_unseen_level_gets_the_mean_variance_and_a_warning():
    model, oracle = general_pair(FRAME, variance_by="half", effects="entity")
    fit, new = model.fit(), FRAME.head(2).assign(half=["early", "never"], time=9)
    assert fit.predict(new.drop(columns="half")).notna().all(axis=None)
    with pytest.warns(EcpanelWarning, match="'never'.*mean variance"):
        found = fit.predict(new, level=0.9).std_error
    mean = fit.variance_decomposition["Residual"]
    assert mean == pytest.approx(np.diag(oracle.errors(dict(fit.variance_components))).mean())
    own = found**2 - fit.predict(new, level=0.9, interval="mean").std_error ** 2
    assert own.tolist() == pytest.approx([fit.variance_components["sigma2_resid[early]"], mean])
    with pytest.raises(EcpanelError, match="'half'"):
        fit.predict(new.drop(columns="half"), level=0.9)


def test_coarser_levels_are_nested_in_finer_ones():
    fine, coarse, crossed = (model_of(variance_by=by).fit() for by in ("time", "half", "region"))
    found = fine.test(coarse, method="lr")
    assert found.df == 6 and found.stat == pytest.approx(2 * (fine.loglik - coarse.loglik))
    with pytest.raises(EcpanelError, match="not nested"):
        fine.test(crossed)


def test_without_serial_correlation_the_split_is_not_identified():
    model = model_of(
        error_panel(entities=100, periods=6, rho=0), effects="twoway", errors="ar1+noise"
    )
    fit = model.fit()
    table = fit.tidy(parameters=["x1", "sigma2_resid", "sigma2_noise", "rho_ar"])
    plain = model_of(error_panel(entities=100, periods=6, rho=0), effects="twoway").fit()
    np.testing.assert_allclose(table.loc["x1"], plain.tidy(parameters="x1").iloc[0], atol=0.01)
    assert table.lower.tolist()[1:] == [0, 0, -1] and table.upper["rho_ar"] == 1
    assert table.std_error[1:].isna().all()
    assert "sigma2_noise and rho_ar are not identified" in " ".join(str(fit.summary).split())
    with pytest.warns(EcpanelWarning, match="may not be identified"):
        fit.test("sigma2_noise = 0", method="clr", seed=0)
    ratio = fit.test("rho_ar = 0", method="lr").stat
    assert fit.test("rho_ar = 0").pval == pytest.approx(stats.chi2.sf(ratio, 2))


def test_three_periods_cannot_carry_noise_beside_an_effect():
    with pytest.raises(EcpanelError, match=r"too few to tell it from.*errors='ar1'"):
        model_of(FRAME[FRAME.time < 3], errors="ar1+noise")


def test_beside_a_rejected_bound_the_other_parameters_keep_their_intervals():
    formula, keys = "log(gsp) ~ log(pcap) + log(pc) + log(emp)", {"entity": "state", "time": "year"}
    fit = model_of(reference.data("produc"), formula, errors="ar1+noise", **keys).fit()
    assert fit.variance_components["sigma2_noise"] == 0
    table = fit.tidy(parameters=["sigma2_resid", "rho_ar"])
    assert table.estimate.between(table.lower, table.upper).all()


@pytest.mark.filterwarnings("ignore:The periods in 't' have a step of 1")
@pytest.mark.parametrize("errors", ["ar1", "ar1+noise"])
def test_one_long_series_agrees_with_a_kalman_filter(errors):
    rng, count = np.random.default_rng(0), 20_000
    series = pd.DataFrame({"t": np.arange(count), "x": rng.normal(size=count)})
    series["y"] = (
        series.x + lfilter([1], [1, -0.8], rng.normal(size=count)) + rng.normal(size=count)
    )
    series.loc[rng.choice(count - 10, 500), "y"] = np.nan
    fit = ErrorComponents.from_formula("y ~ 0 + x", series.dropna(), time="t", errors=errors).fit()
    resid, *noise = fit.variance_components
    theirs = SARIMAX(
        series.y, series.x, order=(1, 0, 0), measurement_error=bool(noise), tolerance=0
    )
    theirs = theirs.filter([*fit.params, fit.rho_ar, *noise, resid * (1 - fit.rho_ar**2)])
    assert fit.model.effects == "none" and fit.loglik == pytest.approx(theirs.llf, abs=1e-6)
    found = fit.predict(pd.DataFrame({"t": [count, count + 1], "x": 0.0}), level=0.9)
    forecast = theirs.get_forecast(2, exog=[0.0, 0.0])
    np.testing.assert_allclose(found.predictions, forecast.predicted_mean)
    np.testing.assert_allclose(found.std_error, forecast.se_mean, rtol=1e-4)


def test_rows_without_entities_must_be_one_series():
    with pytest.raises(EcpanelError, match="some periods have several"):
        ErrorComponents.from_formula("y ~ x1", FRAME, time="time", errors="ar1")


def test_maximum_likelihood_beside_entity_dummies_points_to_reml():
    model = model_of(formula="y ~ x1 + C(entity)", effects="none", errors="ar1")
    with pytest.warns(EcpanelWarning, match=r"fit\('reml'\)"):
        biased = model.fit()
    assert biased.rho_ar < model.fit("reml").rho_ar - 0.1


@pytest.mark.parametrize("errors", ["ar1", "ar1+noise"])
def test_times_on_no_grid_are_forecast_and_their_unit_is_kept(errors):
    later = FRAME.time == 7
    fit = model_of(FRAME[~later], time="age", errors=errors).fit()
    _, oracle = general_pair(
        pd.concat([FRAME[~later], FRAME[later]]), time="age", errors=errors, effects="entity"
    )
    wanted = oracle.forecast(estimates(fit).to_numpy(), (~later).sum(), fit.cov.to_numpy())
    found = fit.predict(FRAME[later], level=0.9)[["predictions", "std_error"]].T
    np.testing.assert_allclose(found, wanted, rtol=1e-7)
    for unit, step in ((12, 1), (0.01, 0.01)):
        other = model_of(FRAME[~later].eval(f"age = {unit} * age"), time="age", errors=errors).fit()
        assert other.loglik == pytest.approx(fit.loglik, abs=1e-7)
        assert other.rho_ar ** (unit / step) == pytest.approx(fit.rho_ar, rel=1e-5)


def test_a_lag_still_needs_a_grid():
    with pytest.raises(EcpanelError, match="how many steps apart"):
        model_of(formula="y ~ lag(x1)", time="age", errors="ar1")


def test_the_diagnostics_offer_the_new_models():
    wages = reference.data("wages")
    keys = {"entity": "id", "time": "year", "errors": "ar1"}
    table = model_of(wages, "lwage ~ exp + I(exp**2) + C(year)", **keys).fit().diagnostics()
    assert (
        table.loc["noise", "pval"] < 1e-6 and "errors='ar1+noise'" in table.loc["noise", "remedy"]
    )
    assert "variance_by='year'" in table.loc["variances by period", "remedy"]
    assert "variance_by" not in table.loc["variances by entity", "remedy"]


@pytest.mark.parametrize("cov_type", ["unadjusted", "clustered"])
@pytest.mark.parametrize(
    "options", [{"variance_by": "time"}, {"errors": "ar1+noise", "time": "age"}]
)
def test_short_cuts_and_pickling_change_nothing(options, cov_type, monkeypatch):
    frame = error_panel(entities=700, periods=8, rho=0.8)
    options = options | {"formula": "y ~ x1 + x2 + C(time)"}  # the panel has period effects
    monkeypatch.setattr(short_cuts, "SAMPLE_STACKS_FROM", 3)
    found = pickle.loads(pickle.dumps(model_of(frame, **options).fit(cov_type=cov_type))).tidy()
    with short_cuts.switched_off():
        wanted = model_of(frame, **options).fit(cov_type=cov_type).tidy()
    assert ((found - wanted).abs().div(wanted.std_error, axis=0) < 1e-4).all(axis=None)
