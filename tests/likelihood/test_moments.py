"""The classical estimators, against plm and their own expectations."""

import pickle

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import estimates, model_of
from linearmodels.panel import PanelOLS, RandomEffects
from oracle import random_panel

from ecpanel import EcpanelError, ErrorComponents, from_linearmodels

CASES = reference.cases("classical")
METHODS = ["swar", "amemiya", "walhus", "nerlove"]


def model(name, **changes):
    return ErrorComponents.from_formula(**reference.arguments(CASES[name]) | changes)


def words(fit):
    return " ".join(fit.summary.as_text().split())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_equals_plm(name, method):
    fit, wanted = model(name).fit(method), CASES[name][method]
    if (name, method) == ("empluk_twoway", "nerlove"):
        # plm's value here changes with the numbering of the firms; lm's dummies give the effects.
        checks = CASES[name]["nerlove_checks"]
        assert checks["renumbered"][1] != pytest.approx(wanted["variances"][1], rel=1e-2)
        np.testing.assert_allclose(fit.variance_components, checks["by_dummies"], rtol=1e-8)
        return
    np.testing.assert_allclose(fit.variance_components, wanted["variances"], rtol=1e-8)
    np.testing.assert_allclose(fit.params, wanted["params"], rtol=1e-8)
    if name != "empluk_twoway":  # there plm leaves the residual variance out of its covariance
        np.testing.assert_allclose(fit.std_errors, wanted["std_errors"], rtol=1e-8)


def test_swar_equals_linearmodels_on_a_balanced_panel():
    frame = reference.data("grunfeld").set_index(["firm", "year"])
    theirs = RandomEffects.from_formula("inv ~ 1 + value + capital", frame).fit(debiased=True)
    fit = from_linearmodels(theirs, effects="entity").fit("swar")
    np.testing.assert_allclose(fit.cov, theirs.cov, rtol=1e-8)
    assert fit.to_linearmodels().rsquared == pytest.approx(theirs.rsquared)


@pytest.mark.parametrize("method", ["ml", "reml", "swar", "walhus"])
@pytest.mark.parametrize("name", ["grunfeld_entity", "empluk_entity"])
def test_entity_means_give_the_fixed_effects_slopes(name, method):
    case = CASES[name]
    terms = case["formula"].split(" + ")[1:]
    formula = " + ".join([case["formula"], *(f"entity_mean({term})" for term in terms)])
    frame = reference.data(case["data"]).set_index(["firm", "year"])
    within = PanelOLS.from_formula(f"{case['formula']} + EntityEffects", frame).fit()
    slopes = model(name, formula=formula).fit(method).params[terms]
    np.testing.assert_allclose(slopes, within.params[terms], rtol=1e-9)


@pytest.mark.parametrize("method", METHODS[:3])
def test_unbalanced_estimates_are_unbiased(method):
    """With repeated cells and a regressor that no period moves, which plm does not cover."""
    rng = np.random.default_rng(0)
    frame = random_panel(rng, 9, 7, 0.7)
    frame = pd.concat([frame, frame[:8].assign(x1=rng.normal(size=8))], ignore_index=True)
    if method != "amemiya":
        frame["x2"] = rng.normal(size=9)[frame.entity]
    truth, same = np.array([2.0, 3.0, 0.5]), [frame.entity, frame.time, frame.index]
    spread = sum(v * np.equal.outer(*[np.asarray(k)] * 2) for v, k in zip(truth, same, strict=True))

    def raw(y):
        fit = model_of(frame.assign(y=y), allow_repeats=True).fit(method)
        found = dict(fit.variance_components) | fit._estimator.negative
        return np.array(list(found.values()))

    # The estimates are quadratic in y, so their mean is their sum over the columns of a root. The
    # frame's own y, which cancels, keeps each residual variance positive.
    steps = np.linalg.cholesky(spread).T
    total = sum(raw(frame.y + step) + raw(frame.y - step) for step in steps) / 2
    np.testing.assert_allclose(total - len(steps) * raw(frame.y), truth, rtol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_order_units_and_roles_do_not_matter(method):
    ratio = 10 if method == "walhus" else 1e6  # pooled residuals cannot bear more; see below
    frame = random_panel(np.random.default_rng(1), 12, 8, 0.8, (ratio, 0.5, 1))
    fit = model_of(frame).fit(method)
    changed = frame.sample(frac=1, random_state=0).assign(y=lambda f: 1e5 * f.y + 1e7)
    other = model_of(changed.rename(columns={"entity": "time", "time": "entity"})).fit(method)
    np.testing.assert_allclose(
        other.variance_components.iloc[[1, 0, 2]], 1e10 * fit.variance_components, rtol=1e-6
    )
    np.testing.assert_allclose(other.params[1:], 1e5 * fit.params[1:], rtol=1e-6)


def test_a_negative_residual_variance_is_refused():
    frame = random_panel(np.random.default_rng(1), 12, 8, 0.8, (1e6, 0.5, 1))
    with pytest.raises(EcpanelError, match="sigma2_resid is not positive"):
        model_of(frame).fit("walhus")


@pytest.mark.parametrize("cov_type", ["unadjusted", "clustered"])
def test_coefficients_get_walds_test_and_variances_the_likelihoods(cov_type):
    grunfeld = model("grunfeld_entity")
    fit, ml = grunfeld.fit("swar", cov_type), grunfeld.fit("ml", cov_type)
    table = pickle.loads(pickle.dumps(fit)).conf_int()
    assert list(table.index) == list(grunfeld.param_names)
    np.testing.assert_allclose(table.upper[:3], fit.params + 1.959963985 * fit.std_errors)
    assert table[3:].equals(ml.conf_int()[3:])
    assert fit.conf_int(method="lrc").equals(ml.conf_int())
    for name, limit in table.lower.items():
        assert fit.test({name: limit}).pval == pytest.approx(0.05, abs=1e-6)
    assert fit.test("value = 0").stat == pytest.approx(fit.tstats["value"] ** 2)
    assert fit.loglik == pytest.approx(grunfeld.loglike(estimates(fit))) and fit.loglik < ml.loglik
    assert fit.convergence.converged
    np.testing.assert_allclose(fit.predict().predictions + fit.idiosyncratic.idiosyncratic,
                               reference.data("grunfeld").inv)  # fmt: skip


def test_the_statistic_would_break_down_at_moment_estimates():
    wages = ErrorComponents.from_formula(
        "lwage ~ exp + wks + ed", reference.data("wages"), entity="id", effects="entity"
    )
    fit = wages.fit("swar")
    null = {"sigma2_entity": fit.conf_int(parameters="sigma2_entity").upper.item()}
    assert fit.test(null).stat == pytest.approx(3.8415, abs=1e-4)
    assert abs(fit.test(null, unrestricted=estimates(fit)).stat) > 100


def test_the_summary_reports_a_negative_estimate_and_a_rejected_one():
    fit = model("grunfeld_twoway").fit("swar")
    assert fit.variance_components["sigma2_time"] == 0
    assert "Method Swamy-Arora" in words(fit) and "AIC" not in words(fit)
    assert "estimate of sigma2_time is negative (-41.69) and was set to 0" in words(fit)
    assert "rejects" not in words(fit)
    wages = ErrorComponents.from_formula(
        "lwage ~ exp + wks + ed", reference.data("wages"), entity="id", effects="entity"
    )
    assert "likelihood rejects the moment estimate of 'sigma2_entity'" in words(wages.fit("swar"))
    assert "(LR)" not in words(wages.fit("swar"))


@pytest.mark.parametrize(
    ("method", "changes", "message"),
    [
        ("swar", {"weights": "unemp"}, "it has weights"),
        ("walhus", {"other_effects": "region"}, "it has other_effects"),
        ("swar", {"errors": "ar1"}, r"AR\(1\) errors"),
        ("swar", {"formula": "log(gsp) ~ 0 + unemp"}, "no intercept"),
        ("amemiya", {"formula": "log(gsp) ~ unemp + region"}, "vary only between"),
        ("nerlove", {"formula": "log(gsp) ~ unemp + year"}, "vary only between"),
        ("swar", {"data": reference.data("produc").query("year < 1975")}, "5 periods fits them"),
        ("swar", {"data": reference.data("produc").query("(year < 1978) == (region < 5)")},
         "share no period"),
    ],
)  # fmt: skip
def test_other_models_are_refused(method, changes, message):
    with pytest.raises(EcpanelError, match=f"{method}.*does not cover.*{message}"):
        model("produc_twoway", **changes).fit(method)


def test_calibrations_that_need_likelihood_estimates_are_refused():
    fit = model("grunfeld_entity").fit("swar")
    with pytest.raises(EcpanelError, match=r"fit\('reml'\)"):
        fit.conf_int(calibration="satterthwaite")
    with pytest.raises(EcpanelError, match="Leave out method="):
        fit.test("value = 0", method="wald", calibration="bootstrap")
