"""Random slopes: the likelihood, its maximum on the cone, and the tests that rest on it."""

import pickle

import numpy as np
import pytest
import reference
from helpers import assert_derivatives, assert_draws_match_the_information, estimates
from matplotlib.figure import Figure
from scipy import stats
from slope_cases import (
    DESIGNS,
    model_and_slopes,
    random_theta,
    sloped_frame,
    sloped_model,
    stored_fit,
    stored_model,
)
from slope_oracle import Slopes

import ecpanel
from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents
from ecpanel.datasets import load_rice_farms
from ecpanel.numerics import short_cuts

CORR, COV, SLOPE = "corr_entity[Intercept, x]", "cov_entity[Intercept, x]", "sigma2_entity[x]"
RICE = "log(goutput) ~ log(seed) + log(totlabor) + log(size) + (1 + log(size) | id)"


@pytest.fixture(scope="module")
def fit():
    return sloped_model(sloped_frame(0, 100), "beside periods").fit()


@pytest.fixture(scope="module")
def rice():
    return ErrorComponents.from_formula(RICE, load_rice_farms(), entity="id", time="season").fit()


@pytest.mark.parametrize("rank", [None, 1, 0])
@pytest.mark.parametrize("errors", ["independent", "ar1"])
@pytest.mark.parametrize("design", DESIGNS)
def test_derivatives_match_the_dense_ones(design, errors, rank):
    for varied in (False, True):
        model, oracle = model_and_slopes(sloped_frame(1), design, varied, errors, reml=varied)
        assert_derivatives(model, oracle, random_theta(oracle, np.random.default_rng(2), rank))


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", reference.cases("slopes"))
def test_fits_match_lme4_and_nlme(name, method):
    fit, theirs = stored_fit(name, method), reference.cases("slopes")[name][method]
    stops_short = name in ("sleepstudy_ar1", "empluk_ar1")  # nlme cannot reach a correlation of 1
    assert -1e-8 < fit.loglik - theirs["loglik"] < (1e-4 if stops_short else 1e-8)
    wanted, rtol = theirs["params"] | theirs["variance_components"], 1e-3 if stops_short else 2e-5
    assert estimates(fit).to_dict() == pytest.approx(wanted, rel=rtol)
    assert fit.std_errors.to_dict() == pytest.approx(theirs["std_errors"], rel=rtol)


@pytest.mark.parametrize("design", ["correlated", "independent", "three terms", "crossed"])
@pytest.mark.parametrize("seed", range(3))
def test_the_maximum_is_no_lower_than_a_dense_search_finds(seed, design):
    model, oracle = model_and_slopes(sloped_frame(seed, 8, 5, spread=0.2), design, reml=seed == 2)
    found = model.fit("reml" if oracle.reml else "ml")
    assert found.convergence.converged
    assert found.loglik > oracle.maximize()[1] - 1e-7
    assert found.loglik == pytest.approx(oracle.loglike(estimates(found).to_numpy()), abs=1e-9)


def test_a_singular_fit_lies_exactly_on_its_face_and_has_the_dense_statistics():
    orange = stored_fit("orange")
    assert orange.loglik == pytest.approx(-138.3789904, abs=1e-7)
    assert orange.tidy(parameters="corr_Tree[Intercept, a]")["estimate"].item() == -1.0
    for null, lrc, ratio in [
        ("a = 31.5401", 3.06206, 2.94327),
        ("sigma2_Tree[a] = 30.5942", 0.79204, 1.06661),
    ]:
        assert orange.test(null).stat == pytest.approx(lrc, abs=2e-5)
        assert orange.test(null, method="lr").stat == pytest.approx(ratio, abs=2e-5)


def test_a_face_that_binds_hard_is_reported():
    loblolly = stored_fit("loblolly")
    theta = estimates(loblolly).to_numpy()
    score, information = loblolly.model.score(theta), loblolly.model.information(theta)
    assert loblolly.loglik == pytest.approx(-207.4875137, abs=1e-7)
    assert score @ np.linalg.solve(information, score) == pytest.approx(7.3477, abs=1e-4)
    text = " ".join(loblolly.summary.as_text().split())  # which does not warn
    assert "is singular" in text and "reject the model" in text and "nan" not in text
    with pytest.warns(EcpanelWarning, match="correlation beyond"):
        paper = loblolly.conf_int(parameters="sigma2_Seed", calibration="asymptotic")
    assert paper.isna().all(axis=None)
    default, ratio = (loblolly.conf_int(parameters="sigma2_Seed", method=m) for m in ("lrc", "lr"))
    np.testing.assert_allclose(default, ratio)


@pytest.mark.parametrize("errors", ["independent", "ar1"])
@pytest.mark.parametrize("place, value", [(1, 0.6), (2, 0.3), (3, 0.02), (3, 0.0), (4, 0.3)])
def test_statistics_match_the_dense_ones(place, value, errors):
    model, oracle = model_and_slopes(sloped_frame(3, spread=0.2), "correlated", errors=errors)
    found = model.fit().test({model.param_names[place]: value}, calibration="asymptotic")
    fixed = oracle.pinned({place: value})
    assert found.df == len(fixed)
    assert found.stat == pytest.approx(oracle.lrc(fixed), abs=2e-5)


@pytest.mark.parametrize("design, size", [("crossed", 9), ("mixed", 7)])
@pytest.mark.parametrize("errors", ["independent", "ar1"])
def test_draws_have_the_information_as_their_variance(design, size, errors):
    model = sloped_model(sloped_frame(4), design, True, errors)
    assert len(model.param_names) == size + (errors == "ar1")
    assert_draws_match_the_information(model._objective, draws=3000)


def test_a_variance_of_zero_takes_its_covariances(fit):
    alone, both = fit.test({SLOPE: 0}), fit.test({SLOPE: 0, COV: 0})
    assert (alone.df, both.df) == (2, 2) and f"(so {COV} = 0)" in alone.null
    frame = sloped_frame(0, 100)
    smaller = ErrorComponents.from_formula("y ~ x", frame, entity="entity", time="time").fit()
    assert both.stat == pytest.approx(alone.stat) == fit.test(smaller).stat
    assert fit.test({SLOPE: 0}, method="lr").stat == pytest.approx(
        2 * (fit.loglik - smaller.loglik)
    )
    assert fit.test(f"{SLOPE} + sigma2_time = 0").df == 3
    with pytest.raises(EcpanelError, match="single restriction"):
        fit.test({SLOPE: 0}, alternative="greater")
    with pytest.raises(EcpanelError, match="infeasible"):
        fit.test({SLOPE: 0, COV: 0.1})


def test_the_default_does_not_turn_as_a_variance_nears_zero(rice):
    values = [8e-4, 8e-5, 1e-6, 1e-9]
    papers = [rice.test({"sigma2_entity": v}, calibration="asymptotic").stat for v in values]
    assert papers == pytest.approx([4.54, 3.98, 3.36, 3.27], abs=0.02)
    ours = [rice.test({"sigma2_entity": value}).pval for value in values]
    assert max(ours) < 0.05
    assert ours[-1] == pytest.approx(rice.test("sigma2_entity = 0").pval, rel=0.02)
    assert rice.conf_int(parameters="sigma2_entity")["lower"].item() > 8e-4


def test_limits_match_lme4s_profile():
    """From lme4 1.1-31: confint(lmer(Reaction ~ Days + (Days | Subject), sleepstudy))."""
    names = ["sqrt(sigma2_Subject)", "sqrt(sigma2_Subject[Days])", "corr_Subject[Intercept, Days]"]
    limits = stored_fit("sleepstudy").conf_int(parameters=names, method="lr")
    wanted = [[14.3815, 37.7160], [3.8012, 8.7534], [-0.4815, 0.6850]]
    np.testing.assert_allclose(limits, wanted, atol=5e-4)


@pytest.mark.parametrize("value", [-1, -0.9, -0.2, 0.5, 1])
@pytest.mark.parametrize("design", ["correlated", "three terms"])
def test_a_held_correlation_is_met_at_a_maximum(design, value):
    model, oracle = model_and_slopes(sloped_frame(5, 20), design)
    found = model.fit()
    test = found.test({CORR: value}, method="lr")
    matrix = oracle.matrices(test.restricted)[0]
    assert matrix[0, 1] == pytest.approx(value * np.sqrt(matrix[0, 0] * matrix[1, 1]), abs=1e-7)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-9
    assert test.stat == pytest.approx(2 * (found.loglik - oracle.loglike(test.restricted)))
    for ratio in np.geomspace(0.05, 20, 9):
        ray = f"{SLOPE} = {ratio**2} * sigma2_entity, {COV} = {value * ratio} * sigma2_entity"
        assert abs(value) == 1 or found.test(ray, method="lr").stat > test.stat - 1e-6
    if abs(value) < 1 and np.diag(matrix).min() > 1e-9:  # where the general maximiser can go
        other = found.test(f"2 * {CORR} = {2 * value}", method="lr")
        assert other.stat == pytest.approx(test.stat, abs=1e-5)
    elif abs(value) < 1:
        with pytest.warns(EcpanelWarning, match="may reject too readily"):
            assert found.test(f"2 * {CORR} = {2 * value}", method="lr").stat > test.stat


@pytest.mark.parametrize("cov_type", ["unadjusted", "clustered"])
@pytest.mark.parametrize("method", ["lrc", "lr", "wald"])
def test_each_limit_has_the_p_value_of_its_level(fit, method, cov_type):
    own = fit.model.fit(cov_type=cov_type)
    limits = own.conf_int(0.8, parameters=["x", "sigma2_entity", SLOPE, COV, CORR], method=method)
    for name, pair in limits.iterrows():
        found = [own.test({name: limit}, method=method).pval for limit in pair]
        assert found == pytest.approx([0.2, 0.2], abs=1e-5)


def test_a_correlation_beside_a_zero_variance_can_be_anything():
    frame = sloped_frame(6)
    lines = frame.groupby("entity")[["x", "y"]].apply(
        lambda rows: rows.y - np.polyval(np.polyfit(rows.x, rows.y, min(len(rows) - 1, 1)), rows.x)
    )
    found = sloped_model(frame.assign(y=lines.droplevel(0)), "correlated").fit()
    assert not found.effect_covariance("entity").any(axis=None)
    row = found.tidy(parameters=CORR).iloc[0]
    assert np.isnan(row["estimate"]) and (row["lower"], row["upper"]) == (-1, 1)
    assert found.test({CORR: 0.9}).pval == 1
    assert "a correlation has no estimate" in " ".join(found.summary.as_text().split())


def test_uncentred_years_change_nothing_that_they_should_not():
    rows = reference.data("produc")
    fits = [
        ErrorComponents.from_formula("log(gsp) ~ year + unemp + (year | state)", own).fit()
        for own in (rows, rows.assign(year=rows.year - 1978))
    ]
    names = ["year", "sigma2_state[year]", "sigma2_resid"]
    np.testing.assert_allclose(*(own.conf_int(parameters=names) for own in fits), rtol=1e-6)


def test_the_bootstrap_is_near_the_limit_with_many_entities():
    found = sloped_model(sloped_frame(7, 150), "correlated").fit()
    for name, draws in ((SLOPE, 999), (CORR, 199)):
        limit = found.conf_int(0.7, parameters=name)["upper"].item()
        test = found.test({name: limit}, calibration="bootstrap", draws=draws, seed=0)
        assert test.failed_draws == 0
        assert abs(test.pval - 0.3) < 3 * stats.binom.std(draws, 0.3) / draws


@pytest.mark.parametrize("spread", [0.7, 0.0])
def test_short_cuts_move_no_limit(spread):
    frame = sloped_frame(8, 9000, spread=spread)

    def limits():
        found = sloped_model(frame, "beside periods").fit()
        return found.tidy(parameters=["x", "sigma2_entity", SLOPE, COV, CORR][: 4 + bool(spread)])

    fast = limits()
    with short_cuts.switched_off():
        plain = limits()
    errors = (fast - plain)[["lower", "upper"]].div(plain["upper"] - plain["lower"], axis=0)
    assert np.abs(errors).max(axis=None) < 1e-6


def test_bounds_follow_the_users_order():
    found = sloped_model(sloped_frame(9, 5, 12), "on the periods").fit()
    assert np.isfinite(found.test("cov_time[Intercept, z] = -0.01").stat)
    with pytest.raises(EcpanelError, match="never a negative"):
        found.test("sigma2_time[z] = -0.01")
    theta = estimates(found)
    theta["cov_time[Intercept, z]"] = 100.0
    with pytest.raises(EcpanelError, match="not finite"):
        found.test("x = 0", unrestricted=theta)


def test_reports_show_covariances_and_correlations(fit):
    plain = stored_fit("uncorrelated")
    for report in (fit.summary, ecpanel.compare({"slopes": fit, "other": plain})):
        text = report.as_text()
        assert text.index(SLOPE) < text.index(COV) < text.index(CORR) and "Share" not in text
        assert r"\rho_" in report.as_latex()
    assert "corr_" not in plain.summary.as_text()
    assert fit.plot_effects("entity[x]", ax=Figure().subplots()).get_ylabel() == "Entity[x] effect"
    assert fit.plot_statistic(CORR, ax=Figure().subplots()).lines
    assert "Entity[x] (random)" in fit.to_linearmodels().included_effects
    assert pickle.loads(pickle.dumps(fit)).test({CORR: 0.5}) == fit.test({CORR: 0.5})


def test_a_dask_frame_gives_the_same_fit_and_limits():
    dd = pytest.importorskip("dask.dataframe")
    frame, formula = sloped_frame(10, 40), "y ~ x + (x | entity) + (z | time)"
    whole, parts = (
        ErrorComponents.from_formula(formula, rows, entity="entity", time="time", weights="w").fit()
        for rows in (frame, dd.from_pandas(frame.sample(frac=1, random_state=0), 3, sort=False))
    )
    assert parts.loglik == pytest.approx(whole.loglik, abs=1e-9)
    np.testing.assert_allclose(parts.conf_int(), whole.conf_int(), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "terms, message",
    [
        ("(C(time) | entity)", "sigma2_resid cannot be estimated"),
        ("(poly(x, 10) | group)", "limit is 10"),
    ],
)
def test_slopes_that_cannot_be_identified_are_refused_by_name(terms, message):
    frame = sloped_frame(11)
    with pytest.raises(EcpanelError, match=message):
        ErrorComponents.from_formula(f"y ~ x + {terms}", frame, entity="entity", time="time").fit()


def test_what_does_not_cover_slopes_says_so(fit):
    with pytest.raises(EcpanelError, match="slope"):
        stored_model("sleepstudy").fit("swar")
    with pytest.raises(EcpanelError, match="semidefinite"):
        fit.test("x = 1", method="clr")


def test_a_constant_slope_is_the_model_of_intercepts():
    frame = sloped_frame(12)
    plain = ErrorComponents.from_formula(
        "y ~ 0 + x", frame, entity="entity", effects="entity"
    ).fit()
    ones = ErrorComponents.from_formula(
        "y ~ 0 + x + (0 + one | entity)", frame.assign(one=1.0)
    ).fit()
    oracle = Slopes(frame.y, frame[["x"]], [(frame.entity, [np.ones(len(frame))])])
    assert ones.loglik == pytest.approx(plain.loglik) == oracle.maximize()[1]
    np.testing.assert_allclose(ones.conf_int(), plain.conf_int(), rtol=1e-6)
