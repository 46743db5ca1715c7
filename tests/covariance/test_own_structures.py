"""Structures written outside the package, as CONTRIBUTING.md describes, work everywhere."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_draws_match_the_information, assert_follows_covariance
from numpy.testing import assert_allclose
from scipy import stats

from ecpanel import EcpanelError, ErrorComponents, compare
from ecpanel.covariance import registry
from ecpanel.covariance.effects import EffectStructure
from ecpanel.covariance.errors import ErrorStructure
from ecpanel.covariance.structure import Covariances, parameter


class MovingAverage(ErrorStructure):
    """Errors one period apart have the correlation rho_ma, and others none."""

    name, title, stationary = "ma1", "MA(1)", True

    @property
    def blocks(self):
        return (parameter("rho_ma", -0.5, 0.5, start=0.2),)

    def covariance(self, first, second, values):
        variance, rho = values
        adjacent = 1.0 * (np.abs(first - second) == 1)
        correlation = (first == second) + rho * adjacent
        gradient = np.array([correlation, variance * adjacent])
        return Covariances(variance * correlation, gradient, {(0, 1): adjacent})


class RandomWalk(ErrorStructure):
    """It is not stationary, and has no parameter but its variance."""

    name, title = "walk", "random walk"

    def covariance(self, first, second, values):
        steps = 1.0 + np.minimum(first, second)
        return Covariances(values[0] * steps, steps[None], {})


class Cycles(EffectStructure):
    """Effects h periods apart have the correlation rho^h."""

    name, title = "cycles", "AR(1)"

    @property
    def blocks(self):
        return (parameter(f"rho_{self.factor}", -1.0, 1.0, start=0.5, singular=True),)

    def covariance(self, first, second, values):
        (variance, rho), h = values, np.abs(first - second)
        power = rho**h
        slope = h * rho ** np.maximum(h - 1, 0)
        curve = h * (h - 1) * rho ** np.maximum(h - 2, 0)
        gradient = np.array([power, variance * slope])
        return Covariances(variance * power, gradient, {(0, 1): slope, (1, 1): variance * curve})


class Drift(EffectStructure):
    """A random walk from the first period, whose variance grows."""

    name, title, covariance = "drift", "random walk", RandomWalk.covariance


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for structure in (MovingAverage, RandomWalk):
        monkeypatch.setitem(registry.ERRORS, structure.name, structure)
    for structure in (Cycles, Drift):
        monkeypatch.setitem(registry.EFFECTS, structure.name, structure)


MODELS = {
    "errors": {"errors": "ma1"},
    "not stationary": {"errors": "walk"},
    "effects": {"cycles": "time"},
    "both, weighted": {"errors": "ma1", "cycles": "time", "weights": "w"},
    "the only effect": {"effects": "time", "cycles": "time"},
    "within groups": {"effects": "entity", "other_effects": "half:time", "cycles": "half:time"},
    "beside AR(1) errors": {"errors": "ar1", "cycles": "time"},
    "beside slopes": {"slopes": {"entity": "x"}, "cycles": "time"},
}
TRUTH = {"rho_ma": 0.3, "rho_ar": 0.3, "rho_time": 0.6, "rho_half:time": 0.6}


def covariance(rows, options, values):
    """Return the dense covariances of the effects and of the errors."""
    time, same = rows.time.to_numpy(), np.equal.outer(*[rows.entity.to_numpy()] * 2)
    lags, x = np.abs(time[:, None] - time), rows.x.to_numpy()
    effects = values.get("sigma2_entity", 0.0) * same
    effects += values.get("sigma2_entity[x]", 0) * same * np.outer(x, x)
    effects += values.get("cov_entity[Intercept, x]", 0) * same * np.add.outer(x, x)
    effects += values.get("sigma2_time", 0) * values.get("rho_time", 0) ** lags
    halves = np.equal.outer(*[rows.half.to_numpy()] * 2)
    effects += values.get("sigma2_half:time", 0) * values.get("rho_half:time", 0) ** lags * halves
    errors = values.get("rho_ar", 0) ** lags + values.get("rho_ma", 0) * (lags == 1)
    if options.get("errors") == "walk":
        errors = 1 + np.minimum.outer(time, time)
    weights = rows.w.to_numpy() if "weights" in options else np.ones(len(rows))
    return effects, values["sigma2_resid"] * same * errors / np.sqrt(np.outer(weights, weights))


def build(name):
    rng = np.random.default_rng(3)
    entity, time = np.nonzero(rng.random((14, 12)) < 0.85)
    rows = pd.DataFrame({"entity": entity, "time": time, "half": entity % 2})
    rows = rows.assign(
        x=rng.normal(size=len(rows)), w=rng.uniform(0.5, 2, len(rows)), y=rng.random(len(rows))
    )

    def model():
        options = {"entity": "entity", "time": "time"} | MODELS[name]
        return ErrorComponents.from_formula("y ~ x", rows, **options)

    truth = {n: TRUTH.get(n, 0.1 if n.startswith("cov") else 1.0) for n in model().param_names}
    root = np.linalg.cholesky(sum(covariance(rows, MODELS[name], truth)))
    rows["y"] = 1 + rows.x + root @ rng.normal(size=len(rows))
    return model(), rows, truth


def dense_loglike(rows, options, values):
    mean = values["Intercept"] + values["x"] * rows.x
    return stats.multivariate_normal.logpdf(rows.y, mean, sum(covariance(rows, options, values)))


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_its_derivatives_are_the_dense_ones(name):
    model, rows, truth = build(name)
    assert_follows_covariance(
        model, rows, truth, lambda at: sum(covariance(rows, MODELS[name], at))
    )


@pytest.mark.parametrize("name", ["not stationary", "both, weighted", "within groups"])
def test_draws_follow_the_structure(name):
    objective = build(name)[0]._objective
    assert_draws_match_the_information(objective, 800)


@pytest.mark.parametrize("name", MODELS)
def test_predictions_are_the_conditional_means(name):
    model, rows, _ = build(name)
    fit = model.fit("reml")
    values = dict(zip(model.param_names, fit._estimator.fitted.theta, strict=True))
    effects, errors = covariance(rows, MODELS[name], values)
    residuals = rows.y - values["Intercept"] - values["x"] * rows.x
    wanted = rows.y - residuals + effects @ np.linalg.solve(effects + errors, residuals)
    predicted = fit.predict(level=0.9)
    assert_allclose(predicted.predictions, wanted, atol=1e-8)
    assert (predicted.lower < wanted).all() and (wanted < predicted.upper).all()
    if "cycles" in MODELS[name]:
        factor = MODELS[name]["cycles"]
        only = {n: v for n, v in values.items() if n.endswith(factor)} | {"sigma2_resid": 0}
        part = covariance(rows, {}, only)[0]
        variance = np.diag(part - part @ np.linalg.solve(effects + errors, part))
        by_level = pd.Series(variance).groupby([rows[key] for key in factor.split(":")]).mean()
        assert_allclose(fit.predicted_effects(factor).std_dev ** 2, by_level, rtol=1e-7)


@pytest.mark.parametrize(("name", "rho"), [("errors", "rho_ma"), ("effects", "rho_time")])
def test_they_fit_test_bootstrap_diagnose_and_print(name, rho):
    model, rows, _ = build(name)
    fit = model.fit()
    table = fit.tidy(pvalues=True)
    assert fit.loglik == pytest.approx(dense_loglike(rows, MODELS[name], table.estimate), abs=1e-9)
    assert np.abs(model.score(table.estimate)).max() < 1e-6
    assert fit.test({rho: table.lower[rho]}).pval == pytest.approx(0.05, abs=1e-6)
    drawn = fit.test({"x": table.upper["x"]}, calibration="bootstrap", draws=99, seed=0)
    assert drawn.failed_draws == 0 and 0.01 <= drawn.pval < 0.2
    plain = ErrorComponents.from_formula("y ~ x", rows, entity="entity", time="time").fit()
    assert fit.test(plain, method="lr").stat == pytest.approx(2 * (fit.loglik - plain.loglik))
    assert fit.diagnostics().pval.notna().all()
    assert fit.predict(rows.tail(3).assign(time=12), level=0.9).notna().all(axis=None)
    robust = model.fit(cov_type="robust")
    upper = robust.conf_int(parameters="x").upper["x"]
    assert upper != table.upper["x"] and robust.test({"x": upper}).pval == pytest.approx(0.05)
    for report in (fit.summary, compare([plain, fit])):
        for text in (report.as_text(), report.as_markdown(), report.as_html(), report.as_latex()):
            assert rho in text.replace("\\_", "_").replace("_{\\mathrm{", "_")


def test_forecasts_of_effects_that_are_not_stationary_widen_by_their_steps():
    rows, keys = build("effects")[1], {"entity": "entity", "time": "time"}
    fit = ErrorComponents.from_formula("y ~ x", rows, **keys, drift="time").fit()
    errors = fit.predict(rows.iloc[[0] * 3].assign(time=[11, 12, 17]), level=0.9).std_error
    assert_allclose(np.diff(errors**2), np.array([1, 5]) * fit.variance_components["sigma2_time"])
    for other in ({}, {"cycles": "time"}):
        with pytest.raises(EcpanelError, match="not nested"):
            fit.test(ErrorComponents.from_formula("y ~ x", rows, **keys, **other).fit())
    with pytest.raises(EcpanelError, match="Choose one"):
        ErrorComponents.from_formula("y ~ x", rows, **keys, drift="time", cycles="time")


@pytest.mark.filterwarnings("ignore:Dropped")
def test_what_does_not_go_with_a_structure_of_the_effects_is_refused():
    model, rows, _ = build("effects")
    keys = {"entity": "entity", "time": "time"}
    for formula, options, message in [
        ("y ~ x", {"cycles": "entity"}, "one level for each period"),
        ("y ~ x", {"cycles": "tim"}, "time"),
        ("y ~ x", {"cycles": "time", "slopes": {"time": "x"}}, "random intercept"),
        ("y ~ x", {"cycles": "time", "solver": "iterative"}, "correlated over time"),
        ("y ~ lag(y)", {"cycles": "time", "dynamic": True}, "correlated over time"),
    ]:
        with pytest.raises(EcpanelError, match=message):
            ErrorComponents.from_formula(formula, rows, **keys, **options)
    with pytest.raises(EcpanelError, match="correlated over time"):
        model.fit("swar")
    with pytest.raises(EcpanelError, match="CR2"):
        model.fit(cov_type="robust").conf_int(calibration="satterthwaite")
    with pytest.raises(TypeError, match="cycle"):
        ErrorComponents.from_formula("y ~ x", rows, **keys, cycle="time")
