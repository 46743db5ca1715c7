"""Effects that are AR(1) over the periods, against glmmTMB and against dense matrices."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import reference
from helpers import assert_draws_match_the_information, assert_follows_covariance
from linearmodels.panel import RandomEffects
from numpy.testing import assert_allclose
from scipy import optimize, stats

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents, compare, from_linearmodels
from ecpanel.numerics import short_cuts

GLMMTMB = reference.cases("persistent")
KEYS, TIME = {"entity": "entity", "time": "time"}, {"persistent": "time"}
CELLS = {"other_effects": "region:time", "persistent": "region:time"}
MODELS = {
    "periods": TIME,
    "weighted": TIME | {"weights": "w"},
    "the only effect": TIME | {"effects": "time"},
    "regions": CELLS | {"effects": "entity"},
    "both": CELLS | {"persistent": ["time", "region:time"]},
    "slopes": TIME | {"slopes": {"entity": "x"}},
    "AR(1) errors": TIME | {"errors": "ar1"},
    "noise": TIME | {"errors": "ar1+noise"},
    "by level": TIME | {"variance_by": "region"},
}


def panel(seed=0, entities=12, periods=10, spread=1.0):
    """An unbalanced panel, whose regions and periods have effects that wander."""
    rng = np.random.default_rng(seed)
    entity, time = np.nonzero(rng.random((entities, periods)) < 0.85)
    x, noise = rng.normal(size=(2, len(time)))
    walks = spread * rng.normal(size=(4, periods)).cumsum(axis=1) / 2
    y = 1 + x + rng.normal(size=entities)[entity] + walks[3, time] + walks[entity % 3, time] + noise
    frame = pd.DataFrame({"entity": entity, "time": time, "region": entity % 3, "x": x, "y": y})
    return frame.assign(w=rng.uniform(0.5, 2, len(y)))


def model_of(rows, options):
    return ErrorComponents.from_formula("y ~ x", rows, **KEYS | options)


def dense(rows, options, values):
    """Return the covariances of the effects and of the errors."""
    same, region = (np.equal.outer(*[rows[key].to_numpy()] * 2) for key in ("entity", "region"))
    lags, x, get = (
        np.abs(np.subtract.outer(*[rows.time.to_numpy()] * 2)),
        rows.x.to_numpy(),
        values.get,
    )
    effects = get("sigma2_entity", 0) + get("sigma2_entity[x]", 0) * np.outer(x, x)
    effects = same * (effects + get("cov_entity[Intercept, x]", 0) * np.add.outer(x, x))
    effects += get("sigma2_time", 0) * get("rho_time", 0) ** lags
    effects += get("sigma2_region:time", 0) * get("rho_region:time", 0) ** lags * region
    variances = np.array([get("sigma2_resid") or get(f"sigma2_resid[{r}]") for r in rows.region])
    spreads = np.sqrt(variances / (rows.w.to_numpy() if "weights" in options else 1))
    errors = same * get("rho_ar", 0) ** lags * np.outer(spreads, spreads)
    return effects, errors + get("sigma2_noise", 0) * np.eye(len(rows))


def dense_criterion(rows, options, values, reml=False):
    total, design = sum(dense(rows, options, values)), np.column_stack([np.ones(len(rows)), rows.x])
    value = stats.multivariate_normal.logpdf(
        rows.y, design @ [values["Intercept"], values["x"]], total
    )
    precision = design.T @ np.linalg.solve(total, design)
    return value + reml * (np.log(2 * np.pi) - np.linalg.slogdet(precision)[1] / 2)


def estimates_of(fit):
    return dict(zip(fit.model.param_names, fit._estimator.fitted.theta, strict=True))


@cache
def stored_fit(name, method):
    case = GLMMTMB[name]
    arguments = reference.arguments(case) | {"persistent": case.get("other_effects", "time")}
    arguments["data"] = arguments["data"][~arguments["data"].year.isin(case.get("without", []))]
    return ErrorComponents.from_formula(**arguments).fit(method)


@pytest.mark.filterwarnings("ignore:The periods in 'year' have a step")
@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", GLMMTMB)
def test_fits_reach_glmmtmb(name, method):
    fit, theirs = stored_fit(name, method), GLMMTMB[name][method]
    *_, variance, _, rho = estimates_of(fit).values()
    assert fit.convergence.converged
    if (name, method) == ("grunfeld", "ml"):  # glmmTMB is stuck where both variances are 0
        assert fit.loglik > theirs["loglik"] + 90
    elif theirs["rho"] > 0.9999:  # a random walk, which each approaches as near as it can
        assert fit.loglik == pytest.approx(theirs["loglik"], abs=2e-4)
        assert variance * (1 - rho) == pytest.approx(theirs["variance"] * (1 - theirs["rho"]), 2e-3)
    else:
        assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-7)
        assert [variance, rho] == pytest.approx([theirs["variance"], theirs["rho"]], rel=1e-4)
    if fit.loglik < theirs["loglik"] + 1:
        assert_allclose((fit.params - theirs["params"]) / fit.std_errors, 0, atol=2e-3)


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_its_derivatives_are_the_dense_ones(name):
    rows, options = panel(), MODELS[name]
    model = model_of(rows, options)
    values = {n: {"rho": 0.6, "cov": 0.1}.get(n[:3], 0.8) for n in model.param_names}
    assert_follows_covariance(model, rows, values, lambda at: sum(dense(rows, options, at)))


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("seed, spread", [(0, 1.0), (1, 0.3), (2, 0.0), (3, 0.0)])
def test_the_maximum_is_no_lower_than_a_dense_search_finds(seed, spread, method):
    rows = panel(seed, 6, 7, spread)
    fit = model_of(rows, TIME).fit(method)

    def loss(z):
        rho = np.tanh(np.clip(z[5], -4, 4))
        theta = [*z[:2], z[2] ** 2, z[3] ** 2 / (1 - rho**2), np.exp(z[4]), rho]
        values = dict(zip(fit.model.param_names, theta, strict=True))
        return -dense_criterion(rows, TIME, values, method == "reml")

    ends = [optimize.minimize(loss, [1, 1, 1, 0.5, 0, start]).fun for start in (-1.5, 0, 2)]
    assert fit.loglik > -min(ends) - 1e-6
    wanted = dense_criterion(rows, TIME, estimates_of(fit), method == "reml")
    assert fit.loglik == pytest.approx(wanted, abs=1e-7)


@pytest.mark.parametrize("name", ["periods", "weighted", "regions"])
def test_draws_follow_the_structure(name):
    assert_draws_match_the_information(model_of(panel(4, 40), MODELS[name])._objective, 800)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", [name for name in MODELS if name != "noise"])
def test_forecasts_are_the_conditional_means_with_their_spread(name, method):
    """The new rows are of later periods, of a new entity, and of a new region."""
    rows, options = panel(periods=13), MODELS[name]
    rows.loc[rows.entity == 11, "region"] = 0 if name == "by level" else 3
    new = ((rows.time >= 10) | (rows.entity >= 10)).to_numpy()
    fit = model_of(rows[~new], options).fit(method)
    total = sum(dense(rows, options, estimates_of(fit)))
    weights = np.linalg.solve(total[~new][:, ~new], total[~new][:, new]).T
    design = np.column_stack([np.ones(len(rows)), rows.x])
    exposure = design[new] - weights @ design[~new]
    variance = (
        total[new][:, new] - weights @ total[~new][:, new] + exposure @ fit.cov.values @ exposure.T
    )
    found = fit.predict(rows[new], level=0.9)
    assert_allclose(found.predictions, exposure @ fit.params + weights @ rows.y[~new], atol=1e-7)
    assert_allclose(found.std_error**2, np.diag(variance), rtol=1e-6)
    assert_allclose(fit.predict(rows[new], effects=False).predictions, design[new] @ fit.params)


def test_a_row_without_its_period_gets_no_effect_of_one():
    rows = panel()
    fit, new = model_of(rows, TIME).fit(), rows.head(3).assign(time=[np.nan, 10, 400])
    found = fit.predict(new, level=0.9)
    wanted = fit.predict(new.assign(time=[400, 10, 400]), level=0.9)
    assert_allclose(found, wanted, rtol=1e-6)


def test_a_random_walk_has_open_intervals_and_sound_slopes():
    fit = stored_fit("produc", "reml")
    table = fit.tidy(pvalues=True)
    assert table.loc["Intercept", ["lower", "upper"]].tolist() == [-np.inf, np.inf]
    assert table.pvalue["Intercept"] > 0.99 and fit.test("Intercept = 50").pval > 0.99
    assert (table.upper["sigma2_time"], table.upper["rho_time"]) == (np.inf, 1.0)
    for name in ("sigma2_time", "rho_time", "unemp"):
        assert fit.test({name: table.lower[name]}).pval == pytest.approx(0.05, abs=1e-5)
    assert "are a random walk" in " ".join(fit.summary(parameters="unemp").as_text().split())
    by_t = fit.conf_int(calibration="satterthwaite")
    assert by_t.loc["Intercept"].tolist() == [-np.inf, np.inf]
    assert_allclose(by_t.loc["unemp"], table.loc["unemp", ["lower", "upper"]], rtol=0.05)


@pytest.mark.parametrize("method, formula", [("ml", "y ~ x"), ("reml", "y ~ 0 + x")])
def test_only_a_level_that_reml_removes_is_left_open(method, formula):
    model = ErrorComponents.from_formula(formula, panel(0, 20, 12, 2.0), **KEYS | TIME)
    assert np.isfinite(model.fit(method).conf_int()).all(axis=None)


def test_a_rejected_random_walk_leaves_the_intervals_closed():
    rows = panel(0, 20, 40, 0.0)
    rows["y"] += np.random.default_rng(0).normal(size=40)[rows.time]
    fit = model_of(rows, TIME).fit("reml")
    assert np.isfinite(fit.conf_int()).all(axis=None)
    remote, walk = (
        fit.test(null, method="lr") for null in ("Intercept = 500", "rho_time = 0.99999")
    )
    assert remote.stat == pytest.approx(walk.stat, abs=0.01)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_at_a_variance_of_zero_any_correlation_is_accepted(method):
    rows = panel(spread=0.0)
    rows["y"] -= (rows.y - rows.x).groupby(rows.time).transform("mean")
    fit = model_of(rows, TIME).fit(method)
    table = fit.tidy(pvalues=True)
    assert table.loc["rho_time", ["lower", "upper"]].tolist() == [-1, 1]
    assert np.isnan(table.std_error["rho_time"])
    assert table.lower["sigma2_time"] == 0 and table.pvalue["sigma2_time"] > 0.5
    text = " ".join(fit.summary(parameters="x").as_text().split())
    assert "every rho_time fits alike" in text and "rho_ar" not in text


def test_at_a_random_walk_every_row_has_the_likelihood_ratio():
    """Gasoline's period effects are explosive, so a step beyond the bound would go far."""
    fit, rows = stored_fit("gasoline", "reml"), ["lrpmg", "sigma2_entity", "sigma2_resid"]
    assert_allclose(fit.conf_int(parameters=rows), fit.conf_int(parameters=rows, method="lr"))
    assert "correction for a correlation at 1" in " ".join(
        str(fit.summary(parameters=rows)).split()
    )
    new = reference.data("gasoline").head(2).assign(year=[1980, np.nan])
    assert np.isfinite(fit.predict(new, level=0.9).upper).tolist() == [True, False]
    assert np.isinf(fit.predict(new, effects=False, level=0.9).upper).all()
    with pytest.warns(EcpanelWarning, match="no finite variance"):
        assert fit.variance_decomposition.iloc[-1] > 0.99


def test_only_a_single_null_on_the_level_is_met_at_the_walk():
    fit, steps = stored_fit("produc", "reml"), "sigma2_time * (1 - rho_time**2)"
    assert fit.test({steps: 0.002}).pval < 1e-4  # the estimate is 0.000125
    with pytest.warns(EcpanelWarning, match="a random walk leaves open"):
        fit.test("Intercept = 50, unemp = 0")


def test_periods_alone_are_enough():
    rows = panel()
    alone = ErrorComponents.from_formula("y ~ x", rows, time="time", effects="time", **TIME).fit()
    assert alone.loglik == pytest.approx(model_of(rows, MODELS["the only effect"]).fit().loglik)
    assert np.isfinite(alone.predict(rows.head(2).assign(time=11), level=0.9)).all(axis=None)


def test_a_small_lower_limit_keeps_a_digit():
    text = stored_fit("empluk", "ml").summary(parameters="sigma2_time").as_text()
    (line,) = (line for line in text.splitlines() if line.startswith("sigma2_time"))
    assert float(line.split()[-2]) > 0
    assert "understates how much the period effects persist" in " ".join(text.split())


def test_remedies_keep_or_drop_the_option_with_its_effects():
    remedy = stored_fit("empluk", "reml").diagnostics().remedy["correlated effects"]
    assert "effects='entity', persistent=None)" in remedy
    remedy = model_of(panel(), CELLS).fit().diagnostics().remedy["persistent periods"]
    assert "persistent=('time', 'region:time')" in remedy


def test_a_smaller_fit_must_not_persist_where_the_larger_does_not():
    rows = panel(spread=2.0)
    fit, serial = model_of(rows, TIME).fit(), model_of(rows, {"errors": "ar1"}).fit()
    with pytest.raises(EcpanelError, match=r"lacks the AR\(1\) effects of 'time'"):
        serial.test(fit)
    both = model_of(rows, MODELS["AR(1) errors"]).fit()
    assert (both.test(fit).null, both.test(serial).null) == ("rho_ar = 0", "rho_time = 0")


def test_it_is_tested_bootstrapped_diagnosed_and_printed():
    rows = panel(periods=14, spread=2.0)
    fit, plain = model_of(rows, TIME).fit(), model_of(rows, {}).fit()
    assert fit.test(plain, method="lr").stat == pytest.approx(2 * (fit.loglik - plain.loglik))
    upper = fit.conf_int(parameters="x").upper["x"]
    drawn = fit.test({"x": upper}, calibration="bootstrap", draws=99, seed=0)
    assert drawn.failed_draws == 0 and 0.01 <= drawn.pval < 0.2
    assert "persistent periods" not in fit.diagnostics().index
    for cov_type in ("robust", "clustered"):
        robust = fit.model.fit(cov_type=cov_type)
        limit = robust.conf_int(parameters="x").upper["x"]
        assert limit != upper and robust.test({"x": limit}).pval == pytest.approx(0.05)
    for report in (fit.summary, compare([plain, fit])):
        assert all("rho_time" in text for text in (report.as_text(), report.as_html()))
        assert r"\rho_{\mathrm{time}}" in report.as_latex()


def test_short_cuts_change_nothing():
    model = model_of(panel(1, 60, 12), MODELS["weighted"])
    with short_cuts.always("PROFILE_FROM"), short_cuts.always("CONDENSE_FROM"):
        fast = model_of(panel(1, 60, 12), MODELS["weighted"]).fit("reml").conf_int()
    assert_allclose(fast, model.fit("reml").conf_int(), rtol=1e-5)


def test_every_form_of_the_data_gives_one_fit():
    rows = panel()
    wanted, indexed = model_of(rows, TIME).fit().loglik, rows.set_index(["entity", "time"])
    months = pd.date_range("2001-01-31", periods=10, freq="ME")[rows.time]
    arrays = rows.y.to_numpy(), np.column_stack([np.ones(len(rows)), rows.x])
    for model in (
        from_linearmodels(RandomEffects.from_formula("y ~ 1 + x", indexed), **TIME),
        ErrorComponents.from_formula("y ~ x", indexed, **TIME),
        ErrorComponents(*arrays, entity=rows.entity.to_numpy(), time=rows.time.to_numpy(), **TIME),
        ErrorComponents.from_formula("y ~ x + (1 | entity) + (1 | time)", rows, **KEYS | TIME),
        model_of(rows.assign(year=1990 + 5 * rows.time), {"time": "year", "persistent": "year"}),
        model_of(rows.assign(time=months).sample(frac=1, random_state=0), TIME),
        model_of(rows.assign(time=months.strftime("%Y-%m")), TIME),
    ):
        assert model.fit().loglik == pytest.approx(wanted, abs=1e-8)


def test_gaps_count_in_steps_and_are_pointed_out():
    rows = panel().query("time not in [4, 5]")
    with pytest.warns(EcpanelWarning, match="no row lies between 3 and 6"):
        fit = model_of(rows, TIME).fit()
    assert fit.loglik == pytest.approx(dense_criterion(rows, TIME, estimates_of(fit)), abs=1e-8)


def test_periods_on_no_grid_have_a_positive_correlation():
    rows = panel(spread=2.0)
    days = np.cumsum(np.random.default_rng(0).integers(200, 500, 10))
    fit = model_of(rows.assign(time=days[rows.time]), TIME).fit()
    wanted = dense_criterion(rows.assign(time=days[rows.time]), TIME, estimates_of(fit))
    assert fit.loglik == pytest.approx(wanted, abs=1e-8)
    assert fit.loglik > model_of(rows, {}).fit().loglik and fit.convergence.converged
    assert fit.conf_int(parameters="rho_time").lower.item() >= 0
    assert "rho_time**" in fit.summary.as_text()


def test_what_it_cannot_serve_is_refused():
    rows = panel()
    rows["cell"] = rows.region * 100 + rows.time
    for frame, options, message in [
        (rows, {"persistent": "entity"}, "one level for each period"),
        (rows, {"other_effects": "cell", "persistent": "cell"}, "as in 'region:year'"),
        (rows, {"persistent": "region:time"}, "has no effect 'region:time'"),
        (rows, {"persistent": True}, "takes the names of effects"),
        (rows, TIME | {"effects": "entity"}, "leave out persistent="),
        (rows, TIME | {"slopes": {"time": "x"}}, "random intercept"),
        (rows, TIME | {"solver": "iterative"}, "correlated over time"),
        (rows[rows.time < 2], TIME, "at least three periods"),
        (panel(0, 2, 2000), TIME, "the limit is 1,500"),
        (dd.from_pandas(rows, 1), TIME, "persistent="),
    ]:
        with pytest.raises(EcpanelError, match=message):
            model_of(frame, options)
    fit = model_of(rows, TIME).fit("reml")
    with pytest.raises(EcpanelError, match="strictly between"):
        fit.test("rho_time = 1")
