"""AR(1) errors: against the dense oracle, nlme and stored dense computations."""

import designs
import numpy as np
import pytest
import reference
from designs import DESIGNS
from helpers import assert_derivatives, assert_draws_match_the_information, estimates
from numpy.testing import assert_allclose
from oracle import Serial

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents

NLME = reference.cases("nlme")
PRODUC = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", ["one", "two", "cells", "finer than the entity", "five"])
def test_derivatives_agree_with_the_dense_oracle(name, weighted, arrangement, request):
    rng = np.random.default_rng([list(DESIGNS).index(name), weighted])
    frame = designs.draw(name, rng, 12, 7, weighted=weighted, correlated=True)
    frame = frame.sample(frac=0.85, random_state=0)
    model = designs.build(name, frame, errors="ar1")
    checks = []
    for reml in (False, True):
        oracle = designs.dense(name, frame, reml, Serial)
        for rho in (-0.9, -0.2, 0, 1e-9, 0.5, 0.9, 0.99, 0.999):
            variances = rng.choice([0, 0, 1e-3, 0.4, 30], len(model.param_names) - 5)
            theta = np.r_[rng.normal(1, 0.3, 3), variances, 0.8, rho]
            checks.append((rho, oracle, theta))
    for rho, oracle, theta in sorted(checks, key=lambda check: check[0]):
        if rho == 0.99 and weighted and name == "finer than the entity":
            reason = "a strong effect within the entity cancels that entity's sums; see docs/ar1.md"
            request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError))
        # R⁻¹ is of order 1 / (1 − ρ), so at 0.999 an entry near zero has fewer digits.
        assert_derivatives(model, oracle, theta, floor=1e-7 if rho == 0.999 else 1e-9)


def test_more_periods_than_entities_and_singletons():
    frame = designs.draw("two", np.random.default_rng(0), 18, 25)
    frame = frame[(frame.entity < 4) | (frame.time == frame.entity)]
    model, oracle = (
        designs.build("two", frame, errors="ar1"),
        designs.dense("two", frame, True, Serial),
    )
    assert_derivatives(model, oracle, np.array([1, 1, 1, 0.5, 0.2, 0.8, 0.6]))


@pytest.mark.parametrize("name", ["one", "villages"])
def test_without_correlation_the_likelihood_is_the_independent_one(name):
    frame = designs.draw(name, np.random.default_rng(0), weighted=True)
    plain, serial = designs.build(name, frame).fit(), designs.build(name, frame, errors="ar1")
    theta = estimates(plain).to_numpy()
    assert serial.loglike([*theta, 0]) == pytest.approx(plain.loglik, abs=1e-10)
    assert_allclose(serial.hessian([*theta, 0])[:-1, :-1], plain.model.hessian(theta), atol=1e-8)
    fit = serial.fit()
    assert fit.test("rho_ar = 0", method="lr").stat == pytest.approx(
        2 * (fit.loglik - plain.loglik)
    )
    assert (plain.rho_ar, plain.model.errors, serial.errors) == (0.0, "independent", "ar1")
    assert fit.aic == pytest.approx(2 * (len(theta) + 1) - 2 * fit.loglik)


@pytest.mark.filterwarnings("ignore:rho_ar has run")
@pytest.mark.parametrize("rho", [-0.8, 0, 0.6, 0.97])
@pytest.mark.parametrize("name", ["one", "two", "nested"])
def test_no_fit_is_below_a_multi_start_search(name, rho):
    for seed in range(4):
        rng = np.random.default_rng([list(DESIGNS).index(name), seed])
        frame = designs.draw_serial(name, rng, rho, 10, 5, correlated=True, weighted=seed == 3)
        fit = designs.build(name, frame, errors="ar1").fit("reml" if seed % 2 else "ml")
        oracle = designs.dense(name, frame, bool(seed % 2), Serial)
        assert fit.convergence.converged
        assert fit.loglik == pytest.approx(oracle.loglike(estimates(fit).to_numpy()), abs=1e-8)
        assert fit.loglik > oracle.maximize()[1] - 1e-7


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", NLME)
def test_one_way_fits_agree_with_nlme(name, method):
    arguments, wanted = reference.arguments(NLME[name]), NLME[name][method]
    arguments["data"] = arguments["data"].drop(index=NLME[name].get("deleted", []))
    fit = ErrorComponents.from_formula(**arguments, errors="ar1").fit(method)
    # nlme climbs in the logarithm of a variance, so it stops a little short of one that is 0.
    gains = np.array(fit.convergence.maxima) - wanted["loglik"]
    assert ((gains > -1e-7) & (gains < 1e-5)).any()
    if name == "wages":  # it stops at the lower of two maxima
        assert gains[0] > 20
    else:
        assert (np.abs(fit.params - wanted["params"]) < 1e-2 * fit.std_errors).all()
        assert fit.rho_ar == pytest.approx(wanted["rho"], abs=1e-4)


@pytest.fixture(scope="module")
def grunfeld():
    data = reference.data("grunfeld")
    return ErrorComponents.from_formula(
        "inv ~ value + capital", data, entity="firm", time="year", errors="ar1"
    ).fit()


def test_grunfeld(grunfeld):
    assert grunfeld.loglik == pytest.approx(-1038.3905830, abs=1e-7)
    assert_allclose(grunfeld.variance_components, [5257.63, 52.130, 5044.95], rtol=1e-5)
    limits = grunfeld.conf_int()
    assert limits.index[-1] == grunfeld.model.param_names[-1] == "rho_ar"
    assert_allclose([grunfeld.rho_ar, *limits.iloc[-1]], [0.825640, 0.688729, 0.955349], atol=1e-6)
    assert_allclose(limits.loc["sigma2_entity"], [0, 18090.3], atol=0.05)


def test_produc_rejects_the_model_and_its_summary_says_so():
    fit = ErrorComponents.from_formula(
        PRODUC, reference.data("produc"), entity="state", time="year", errors="ar1"
    ).fit()
    assert fit.loglik == pytest.approx(1968.4022437, abs=1e-7)
    assert_allclose(fit.variance_components, [0, 0.0003057, 0.0185394], atol=1e-7)
    assert fit.variance_components["sigma2_entity"] == 0
    assert fit.rho_ar == pytest.approx(0.990681, abs=1e-6)
    options = {"calibration": "asymptotic"}, {"method": "lr"}
    found = [fit.test("log(pcap) = 0", **own).stat for own in options]
    assert_allclose(found, [3.05881, 2.25299], atol=1e-5)
    with pytest.warns(EcpanelWarning, match="empty"):
        limits, text = fit.conf_int(), str(fit.summary)
    assert limits.index[limits.isna().any(axis=1)].tolist() == ["sigma2_entity"]
    assert "rho_ar (LR)" in text and "nan" not in text.lower() and "diff(log(gsp))" in text


@pytest.mark.parametrize(
    "quantity",
    ["rho_ar", "sigma2_resid * (1 - rho_ar**2)", "rho_ar + value", "rho_ar + sigma2_time / 1000"],
)
def test_intervals_of_expressions_invert_their_tests(grunfeld, quantity):
    for limit in grunfeld.conf_int(parameters=quantity).iloc[0]:
        assert grunfeld.test({quantity: limit}).pval == pytest.approx(0.05, abs=1e-6)


@pytest.mark.parametrize("method", ["lrc", "c_alpha", "lr", "lm", "wald", "clr"])
def test_the_limits_of_rho_stay_within_its_bounds(method, recwarn):
    frame = designs.draw_serial("one", np.random.default_rng(0), 0.9, 8, 3)
    fit = designs.build("one", frame, errors="ar1").fit()
    options = {"method": method, "information": "expected", "seed": 0}
    lower, upper = fit.conf_int(0.999, parameters="rho_ar", **options).iloc[0]
    assert -1 <= lower < fit.rho_ar < upper <= 1


@pytest.mark.filterwarnings("ignore:The periods in")
@pytest.mark.parametrize("seed", range(6))
def test_waves_that_are_never_adjacent(seed):
    """The score and the information of ρ both vanish at 0, where half of these estimates lie."""
    frame = designs.draw_serial("one", np.random.default_rng(seed), 0.0, 100, 11, variance=1)
    frame = frame[frame.time.isin([0, 2, 5, 7, 10])]
    model = designs.build("one", frame, errors="ar1")
    independent = designs.build("one", frame).fit()
    fit = model.fit()
    ratio = fit.conf_int(method="lr")
    assert fit.convergence.converged
    assert_allclose(fit.conf_int(), ratio, atol=1e-6)  # as no variance is at zero
    # On normal data the clustered limits differ only by the sandwich's noise. From G scores of
    # kurtosis κ, a standard error has the relative error √((κ − 1) / 4G). A slope's score sums five
    # products of normals, and that of a variance is at worst a single square.
    kurtosis = np.where(ratio.index.isin(fit.params.index), 3 + 6 / 5, 15)
    reach = ratio.sub(estimates(fit), axis=0).abs()
    bound = reach.mul(3 * np.sqrt((kurtosis - 1) / 400), axis=0).clip(upper=0.3)
    assert ((model.fit(cov_type="clustered").conf_int() - ratio).abs() <= bound).all(axis=None)
    assert fit.test("rho_ar = 0").stat == pytest.approx(
        2 * (fit.loglik - independent.loglik), abs=1e-8
    )
    assert ("flat in rho_ar" in str(fit.summary)) == (abs(fit.rho_ar) < 1e-6)


def test_nulls_outside_the_domain_are_refused(grunfeld):
    with pytest.raises(EcpanelError, match="strictly between -1 and 1"):
        grunfeld.test("rho_ar = 1")
    with pytest.raises(EcpanelError, match="from -1 to 1"):
        grunfeld.test("rho_ar = 1.5")
    with pytest.raises(EcpanelError, match="sigma2_resid must be positive"):
        grunfeld.test("sigma2_resid = 0, rho_ar = 0.5")


@pytest.mark.parametrize("name", ["one", "villages"])
def test_simulated_statistics_have_the_models_distribution(name, arrangement):
    frame = designs.draw(name, np.random.default_rng(0), 12, 6, weighted=True)
    assert_draws_match_the_information(designs.build(name, frame, errors="ar1")._objective, 1500)


@pytest.mark.parametrize("shift", [-3.0, 3.0])
def test_a_huge_period_variance_can_take_up_a_remote_intercept(shift):
    frame = designs.draw_serial("two", np.random.default_rng(0), 0.5, 90, 7)
    frame["y"] -= 0.9 * (frame.groupby("time").y.transform("mean") - frame.y.mean())
    fit = designs.build("two", frame, errors="ar1").fit("reml")
    null = {"Intercept": fit.params["Intercept"] + shift}
    nested = fit.test(null | {"sigma2_time": shift**2}, method="lr")
    assert fit.test(null, method="lr").stat <= nested.stat


def test_the_bootstrap_agrees_with_the_limit_on_a_large_panel():
    frame = designs.draw_serial("one", np.random.default_rng(0), 0.5, 150, 6)
    fit = designs.build("one", frame, errors="ar1").fit()
    null = {"rho_ar": fit.conf_int(0.8, parameters="rho_ar").lower.iloc[0]}
    result = fit.test(null, calibration="bootstrap", draws=999, seed=0, progress=False)
    assert result.failed_draws == 0
    assert result.pval == pytest.approx(0.2, abs=4 * np.sqrt(0.2 * 0.8 / 999))


@pytest.mark.parametrize("rho", [0.5, 0.98])
def test_a_large_panels_short_search_finds_the_limits_of_the_full_one(rho, monkeypatch):
    frame = designs.draw_serial("one", np.random.default_rng(1), rho, 1000, 6, correlated=True)
    model = designs.build("one", frame, errors="ar1")
    names = ["x1", "sigma2_resid", "rho_ar"]
    short = model.fit().conf_int(parameters=names, method="lr")
    monkeypatch.setattr("ecpanel.numerics.short_cuts.FEW_STARTS_FROM", np.inf)
    assert_allclose(short, model.fit().conf_int(parameters=names, method="lr"), rtol=1e-6)
