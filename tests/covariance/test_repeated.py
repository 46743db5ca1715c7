"""The structures for repeated measures, beside nlme, mmrm and the oracle."""

import pickle

import numpy as np
import pytest
import reference
from error_oracle import error_panel, general_pair, some_theta
from helpers import assert_derivatives, estimates
from numpy.testing import assert_allclose
from scipy import stats

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents, compare

NLME, MMRM = reference.cases("repeated"), reference.cases("mmrm")
KEYS = {"entity": "entity", "time": "time"}
FRAME = error_panel(entities=30, periods=5)


def model_of(case, **options):
    keys = ("entity", "time", "errors", "effects", "variance_formula")
    options = {key: case[key] for key in keys if key in case} | options
    frame = reference.data(case["data"])
    frame["visit"] = frame[case["time"]].map("t{:04}".format)
    frame["turn"] = frame[case["time"]].rank(method="dense")  # mmrm's lags count visits
    return ErrorComponents.from_formula(case["formula"], frame, **options)


def build(errors, frame=FRAME, formula="y ~ x1", **options):
    options = KEYS | ({} if errors == "unstructured" else {"effects": "entity"}) | options
    return ErrorComponents.from_formula(formula, frame, errors=errors, **options)


@pytest.mark.filterwarnings("ignore:The errors have a unit root")
@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", NLME)
def test_the_likelihood_is_nlmes_or_higher(name, method):
    fit, theirs = model_of(NLME[name]).fit(method), NLME[name][method]
    assert fit.convergence.converged
    assert theirs is None or fit.loglik > theirs["loglik"] - 1e-6
    if theirs and fit.loglik < theirs["loglik"] + 1e-5:
        assert_allclose(fit.standardized_resids[:12], theirs["residuals"], atol=2e-3)


def test_the_textbook_estimates():
    assert model_of(NLME["orthodont"]).fit().params["Sex[T.Male]:age"] == pytest.approx(
        0.350438, abs=2e-6
    )
    found = estimates(model_of(NLME["wages"]).fit())[["phi_1", "theta_1"]]
    assert_allclose(found, [0.921025, -0.402984], atol=5e-5)


@pytest.mark.parametrize("calibration", ["satterthwaite", "kenward_roger"])
@pytest.mark.parametrize("name", MMRM)
def test_t_and_f_tests_are_mmrms(name, calibration):
    case, theirs = MMRM[name], MMRM[name][calibration]
    fit = model_of(case, effects="none", time="turn", **case["options"]).fit("reml")
    table = fit.tidy(calibration=calibration)
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-7)
    wanted = [theirs[key] for key in ("params", "std_errors", "df")]
    assert_allclose(table[["estimate", "std_error", "df_denom"]].T, wanted, rtol=1e-5)
    joint = fit.test(dict.fromkeys(table.index[-2:], 0), calibration=calibration)
    assert_allclose([joint.stat, joint.df_denom], [*theirs["joint"].values()], rtol=1e-5)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"errors": "arma(2,2)", "weights": "w"},
        {"errors": "arma(0,1)", "variance_by": "half", "effects": "entity"},
        {"errors": "arma(2,1)", "variance_formula": "x1 + x2"},
        {"errors": "random_walk", "variance_formula": "x2", "effects": "none"},
        {"errors": "random_walk", "variance_by": "half", "slopes": {"entity": "x1"}},
        {"errors": "random_walk+noise", "other_effects": "region"},
        {"variance_formula": "x1 + x2", "weights": "w"},
        {"errors": "unstructured", "effects": "time", "other_effects": "region", "weights": "w"},
    ],
    ids=str,
)
def test_derivatives(options, reml):
    periods = 4 if options.get("errors") == "unstructured" else 7
    model, oracle = general_pair(error_panel(entities=16, periods=periods), reml=reml, **options)
    floor = 0.1 * np.array([name.startswith("sigma2") for name in model.param_names])
    assert_derivatives(model, oracle, some_theta(model.param_names) ** 2 + floor, 1e-7)


def test_arma_coefficients_have_names_tests_and_intervals():
    fit = model_of(NLME["milk"]).fit()
    partial, table = estimates(fit), fit.tidy(parameters=["phi_1", "phi_2"])
    wanted = [partial.pacf_ar1 * (1 - partial.pacf_ar2), partial.pacf_ar2]
    assert_allclose(table.estimate, wanted)
    assert fit.test({"phi_1": table.upper["phi_1"]}).pval == pytest.approx(0.05, abs=1e-5)
    text = fit.summary.as_text()
    assert "phi_2" in text and "pacf" not in text and np.isnan(fit.rho_ar)


@pytest.mark.parametrize(("errors", "same"), [("ARMA(1, 0)", "ar1"), ("arma(0,0)", "independent")])
def test_low_orders_are_the_simpler_structures(errors, same):
    assert build(errors).errors == same


def test_arma_of_white_noise_says_what_is_not_identified():
    noise = FRAME.assign(y=np.random.default_rng(0).normal(size=len(FRAME)))
    fit = build("arma(1,1)", noise).fit()
    assert "terms are not identified" in " ".join(fit.summary.as_text().split())
    assert "vanishing parameters" in fit.test({"phi_1": 0.5}).rules


@pytest.mark.parametrize(
    ("larger", "smaller", "df"),
    [
        (("arma(2,1)", {}), ("arma(1,1)", {}), 1),
        (("arma(1,1)", {}), ("ar1", {}), 1),
        (("random_walk+noise", {}), ("random_walk", {}), 1),
        (("random_walk+noise", {}), ("independent", {}), 1),
        (("ar1", {"variance_formula": "x1 + x2"}), ("independent", {"variance_formula": "x2"}), 2),
        (("unstructured", {}), ("ar1", {"variance_by": "time"}), 8),
        (("unstructured", {}), ("random_walk", {"slopes": {"entity": "time"}}), 11),
    ],
)
def test_a_smaller_structure_is_tested_by_the_difference_of_the_likelihoods(larger, smaller, df):
    big, small = (build(errors, **options).fit("reml") for errors, options in (larger, smaller))
    found = big.test(small, method="lr")
    assert found.df == df and found.stat == pytest.approx(2 * (big.loglik - small.loglik), abs=1e-6)
    with pytest.raises(EcpanelError, match="the other way"):
        small.test(big)


@pytest.mark.parametrize(
    ("larger", "smaller"),
    [
        (("ar1", {}), ("random_walk", {})),
        (("random_walk", {}), ("independent", {})),
        (("arma(2,0)", {}), ("arma(0,1)", {})),
        (("ar1", {"variance_formula": "x1"}), ("ar1", {"variance_by": "half"})),
        (("unstructured", {}), ("independent", {"slopes": {"entity": "x1"}})),
        (("unstructured", {}), ("independent", {"effects": "twoway"})),
    ],
)
def test_structures_that_are_not_nested_are_refused(larger, smaller):
    big, small = (build(errors, **options).fit() for errors, options in (larger, smaller))
    with pytest.raises(EcpanelError, match="not nested"):
        big.test(small)


def test_visits_are_labels_in_any_order():
    names = np.array(["screening", "Week 2", "Week 12", "end", "follow-up"])
    plain, named = (
        build("unstructured", f).fit() for f in (FRAME, FRAME.assign(time=names[FRAME.time]))
    )
    assert named.loglik == pytest.approx(plain.loglik)
    assert_allclose(named.effect_covariance().loc[names, names], plain.effect_covariance("resid"))


def test_a_rotating_panel_has_no_covariance_for_periods_that_never_meet():
    frame = error_panel(entities=80, periods=4, present=1)
    frame = frame[
        frame.time - frame.entity % 3 * 1.0 == np.clip(frame.time - frame.entity % 3, 0, 1)
    ]
    model, oracle = general_pair(frame, errors="unstructured")
    fit = model.fit()
    assert fit.loglik == pytest.approx(oracle.loglike(estimates(fit).to_numpy()))
    assert fit.effect_covariance().isna().sum().sum() == 6 and "3 pairs" in fit.summary.as_text()
    with pytest.raises(EcpanelError, match="No entity of the fit has both"):
        fit.predict(frame[frame.entity == 0].head(1).assign(time=3))


def test_a_correlation_of_two_visits_has_the_interval_of_a_bivariate_sample():
    """There the likelihood ratio is n log((1 − rρ)² / ((1 − r²)(1 − ρ²)))."""
    frame = error_panel(entities=12, periods=2, present=1, rho=0.99, noise=0.01)
    fit = build("unstructured", frame, "y ~ C(time)").fit()
    r = frame.pivot(index="entity", columns="time", values="y").corr().iloc[0, 1]
    rho = fit.conf_int(parameters="corr_resid[0, 1]", method="lr").to_numpy()
    ratio = 12 * np.log((1 - r * rho) ** 2 / (1 - r**2) / (1 - rho**2))
    assert_allclose(ratio, stats.chi2.ppf(0.95, 1), rtol=1e-6)


def test_a_row_s_own_period_gives_its_prediction_interval():
    for errors in ("unstructured", "random_walk"):
        model, oracle = general_pair(FRAME, errors=errors, effects="none")
        fit = model.fit()
        wanted = np.diag(
            oracle.covariance(estimates(fit).to_numpy()[3:])
            + oracle.X @ fit.cov.to_numpy() @ oracle.X.T
        )
        for data, effects in ((None, True), (FRAME, False)):
            assert_allclose(fit.predict(data, effects=effects, level=0.9).std_error ** 2, wanted)


def test_a_walk_has_nothing_before_its_start():
    fit, early = build("random_walk").fit(), FRAME[:1].assign(time=-1)
    for call in (lambda: fit.predict(early, level=0.9), lambda: fit.simulate(data=early)):
        with pytest.raises(EcpanelError, match="says nothing of earlier"):
            call()


def test_the_units_and_the_origin_of_a_variance_term_change_nothing():
    plain, moved = (
        build("independent", FRAME.assign(z=z), variance_formula="z").fit().tidy()
        for z in (FRAME.x2, 2e9 + 1e6 * FRAME.x2)
    )
    moved.loc["logvar[z]"] *= 1e6
    assert_allclose(moved, plain, rtol=1e-6)


def test_a_category_in_the_variance_formula_is_variance_by():
    by, formula = (
        build("ar1", **{option: "half"}).fit() for option in ("variance_by", "variance_formula")
    )
    assert formula.loglik == pytest.approx(by.loglik)
    assert_allclose(formula.variance_decomposition, by.variance_decomposition, rtol=1e-7)
    assert_allclose(
        formula.predict(FRAME.assign(time=9), level=0.9),
        by.predict(FRAME.assign(time=9), level=0.9),
        rtol=1e-7,
    )


def test_a_variance_term_drops_its_missing_rows_and_takes_lags():
    with pytest.warns(EcpanelWarning, match="Dropped"):
        model = build("independent", variance_formula="~ lag(x2)")
    assert model.param_names[-1] == "logvar[lag(x2)]" and model.nobs < len(FRAME) - 29


@pytest.mark.parametrize(
    ("errors", "options", "message"),
    [
        ("unstructured", {"effects": "entity"}, "holds the entity's effect"),
        ("unstructured", {"frame": FRAME[FRAME.entity < 4]}, "too few.*errors='ar1'"),
        ("unstructured", {"time": "age"}, "limit is 20.*errors='ar1'"),
        ("unstructured", {"time": None}, "needs the time"),
        ("arma(p,q)", {}, "two orders"),
        ("arma", {}, "arma\\(p,q\\)"),
        ("arma(7,0)", {}, "at most 6"),
        ("arma(4,1)", {}, "cannot be estimated.*lower orders"),
        ("random_walk", {"frame": FRAME.drop_duplicates("entity")}, "only one"),
        ("ar1", {"variance_formula": "y"}, "dependent variable"),
        ("ar1", {"variance_formula": "y ~ x1"}, "without a left side"),
        ("ar1", {"variance_formula": "I(0 * x1)"}, "constant"),
        ("ar1", {"variance_formula": "x1 + I(2 * x1)"}, "cannot be estimated.*fewer terms"),
        ("ar1", {"variance_formula": "1"}, "cannot use"),
    ],
)
def test_refusals(errors, options, message):
    with pytest.raises(EcpanelError, match=message):
        build(errors, **options)


def test_a_matrix_that_runs_to_a_singular_one_is_refused():
    frame = error_panel(entities=6, periods=5, present=1)
    model = build("unstructured", frame, "y ~ C(time) * C(region)")
    with pytest.raises(EcpanelError, match=r"singular.*errors='ar1'"):
        model.fit()


def test_a_random_term_for_each_visit_points_to_unstructured_errors():
    with pytest.raises(EcpanelError, match="errors='unstructured'"):
        ErrorComponents.from_formula("y ~ x1 + (0 + C(time) | entity)", FRAME)


FLAT_RIDGE = pytest.mark.filterwarnings("ignore:A restricted fit stopped short")


@FLAT_RIDGE
def test_a_limit_is_found_far_along_the_ridge_of_a_common_root():
    fit = build("arma(2,1)").fit()
    lower = fit.conf_int(parameters="phi_1").lower.item()
    assert lower < -1.3 and fit.test({"phi_1": lower}).pval == pytest.approx(0.05, abs=1e-3)


@FLAT_RIDGE
def test_they_print_in_every_form_and_pickle():
    fits = [build(errors).fit() for errors in ("unstructured", "arma(2,1)", "random_walk+noise")]
    fits.append(build("ar1", variance_formula="x1").fit())
    table = compare([pickle.loads(pickle.dumps(fit)) for fit in fits])
    for text in (table.as_text(), table.as_latex(), table.as_html(), table.as_markdown()):
        assert "logvar" in text and "theta" in text and "3, 4" in text and "0, 4" not in text
