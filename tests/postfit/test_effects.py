"""Predicted effects, predictions and weights, against lme4 and dense matrices."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import estimates, model_and_oracle
from numpy.testing import assert_allclose
from oracle import random_panel
from scipy import stats

from ecpanel import EcpanelError, ErrorComponents

CASES = reference.cases("lme4")
PREDICTED = [name for name, case in CASES.items() if "effects" in case["ml"]]
WEIGHTED = [name for name, case in CASES.items() if case["weights"]]


@cache
def fitted(name, method="ml"):
    return ErrorComponents.from_formula(**reference.arguments(CASES[name])).fit(method)


@pytest.mark.parametrize("name", PREDICTED)
def test_effects_and_fitted_values_are_lme4s(name):
    fit, expected = fitted(name), CASES[name]["ml"]
    tolerance = 2e-6 * np.sqrt(fit.variance_components.sum())
    for factor, values in expected["effects"].items():
        table = fit.predicted_effects(factor)
        assert sorted(table.index) == sorted(values["label"])
        assert_allclose(table.effect[values["label"]], values["effect"], rtol=0, atol=tolerance)
        assert_allclose(table.std_dev[values["label"]], values["sd"], rtol=1e-5, atol=1e-12)
    whole = fit.fitted_values.fitted_values + fit.estimated_effects.estimated_effects
    assert_allclose(whole, expected["fitted"], rtol=0, atol=tolerance)
    assert_allclose(fit.predict().predictions, whole, rtol=1e-12)


@pytest.mark.parametrize("name", PREDICTED)
def test_predictions_are_lme4s(name):
    fit, expected = fitted(name), CASES[name]["ml"]["predictions"]
    rows, tolerance = pd.DataFrame(expected["rows"]), 2e-6 * np.sqrt(fit.variance_components.sum())
    for effects, key in ((True, "with_effects"), (False, "without_effects")):
        found = fit.predict(rows, effects=effects).predictions
        assert_allclose(found, expected[key], rtol=0, atol=tolerance)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", WEIGHTED)
def test_weighted_fits_are_lme4s(name, method):
    fit, expected = fitted(name, method), CASES[name][method]
    for field in ("params", "std_errors", "variance_components"):
        assert getattr(fit, field).to_dict() == pytest.approx(expected[field], rel=1e-5)
    for field in ("loglik", "aic", "bic"):
        assert getattr(fit, field) == pytest.approx(expected[field], abs=1e-6)
    for parameter, limits in expected.get("profile_limits", {}).items():
        found = fit.conf_int(parameters=parameter, method="lr").iloc[0]
        assert_allclose(found, limits, rtol=1e-4)


@pytest.mark.parametrize("cov_type", ["unadjusted", "robust", "clustered"])
def test_the_scale_of_the_weights_moves_only_the_residual_variance(cov_type):
    frame = random_panel(np.random.default_rng(0), 60, 6, 0.8, weighted=True)
    frames = frame, frame.assign(w=1000 * frame.w)
    plain, scaled = (model_and_oracle(f)[0].fit(cov_type=cov_type).tidy() for f in frames)
    scaled.loc["sigma2_resid"] /= 1000
    assert_allclose(scaled, plain, rtol=1e-6)


def dense_prediction(dense, theta, frame, new, factors, use_effects):
    """Each new y's best linear unbiased predictor and its error, from the joint covariance."""
    variances, X = theta[dense.k :], dense.X
    inverse = np.linalg.inv(dense.covariance(variances))
    shared = sum(
        variance * (new[factor].to_numpy()[:, None] == frame[factor].to_numpy())
        for factor, variance in zip(factors, variances, strict=False)
    )
    shared = shared * use_effects
    design = np.column_stack([np.ones(len(new)), new.filter(like="x")])
    gls = np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    loadings = design @ gls + shared @ inverse @ (np.eye(dense.n) - X @ gls)
    own = variances[:-1].sum() + variances[-1] / new.w
    through = np.diag(loadings @ dense.covariance(variances) @ loadings.T)
    return loadings @ dense.y, np.sqrt(own + through - 2 * (loadings * shared).sum(axis=1))


@pytest.mark.parametrize("effects", ["twoway", "entity", "time"])
@pytest.mark.parametrize(
    ("shape", "options", "flat"),
    [
        ((12, 5), {}, []),
        ((12, 5, 0.7), {"weighted": True}, []),
        ((4, 15, 0.7), {}, []),
        ((5, 9, 0.8), {"weighted": True, "repeats": True}, []),
        ((30, 25, 0.12), {}, []),
        ((9, 6), {"regressors": 0}, ["time"]),
        ((9, 6), {"regressors": 0}, ["entity"]),
        ((6, 9), {"regressors": 0}, ["entity", "time"]),
    ],
)
def test_effects_and_prediction_intervals_match_dense_matrices(shape, options, flat, effects):
    rng = np.random.default_rng(1)
    frame = random_panel(rng, *shape, **options)
    for factor in flat:  # equal means put that variance at zero
        frame["y"] -= frame.groupby(factor).y.transform("mean")
    model, dense = model_and_oracle(frame, effects, allow_repeats=True)
    fit, factors = model.fit(), ["entity", "time"] if effects == "twoway" else [effects]
    theta = estimates(fit).to_numpy()
    assert all(fit.variance_components.get(f"sigma2_{factor}", 0) == 0 for factor in flat)

    mean, covariance = dense.effects(theta)
    table = pd.concat([fit.predicted_effects(factor) for factor in factors])
    assert_allclose(table, np.column_stack([mean, np.sqrt(np.diag(covariance))]), atol=1e-9)

    new = frame.sample(12, random_state=0).assign(entity=[0, 1, 2, 99] * 3, time=[0, 3, 99] * 4)
    new[new.filter(like="x").columns] += 1.5
    for rows, data, weights in ((new, new, "w"), (frame, None, None)):
        for use in (True, False):
            found = fit.predict(data, effects=use, level=0.9, weights=weights)
            centre, error = dense_prediction(dense, theta, frame, rows, factors, use)
            assert found.index.equals(rows.index)
            assert_allclose(found.predictions, centre, atol=1e-8)
            assert_allclose(found.std_error, error, rtol=1e-8)
            limits = np.transpose(stats.norm.interval(0.9, centre, error))
            assert_allclose(found[["lower", "upper"]], limits, atol=1e-7)


def test_prediction_uses_the_fits_centring_and_keeps_incomplete_rows():
    frame = random_panel(np.random.default_rng(2), 10, 6).assign(kind=list("abc") * 20)
    formula = "y ~ center(x1) + kind"
    fit = ErrorComponents.from_formula(formula, frame, entity="entity", time="time").fit()
    new = frame.iloc[[7, 1, 4]].assign(x1=lambda rows: rows.x1.mask(rows.index == 1))
    found = fit.predict(new, level=0.95)
    assert_allclose(found.loc[[7, 4]], fit.predict(level=0.95).loc[[7, 4]])
    assert found.loc[1].isna().all()
    assert fit.predict(new.iloc[:0], level=0.95).shape == (0, 4)
    without_keys = fit.predict(frame[["x1", "kind"]], effects=False)
    assert_allclose(without_keys, fit.fitted_values)


def test_a_weighted_interval_needs_the_new_rows_weights():
    fit, rows = fitted("produc_weighted"), reference.data("produc").head()
    assert_allclose(fit.predict(rows, level=0.95), fit.predict(level=0.95).head())
    frame = random_panel(np.random.default_rng(3), 8, 5, weighted=True)
    unnamed = model_and_oracle(frame)[0].fit()
    with pytest.raises(EcpanelError, match="weights="):
        unnamed.predict(frame, level=0.95)
    with pytest.raises(EcpanelError, match="new data"):
        unnamed.predict(weights=frame.w)


def test_bad_requests():
    with pytest.raises(EcpanelError, match="The choices are 'entity'"):
        fitted("empluk_entity").predicted_effects("time")
    with pytest.raises(EcpanelError, match=r"level=0\.95"):
        fitted("produc").predict(level=95)
    with pytest.raises(EcpanelError, match="True"):
        fitted("produc").predict(effects=0.5)


def test_the_interval_of_the_mean_leaves_out_the_new_error_and_unseen_effects():
    frame = random_panel(np.random.default_rng(8), 12, 6, 0.8, weighted=True)
    fit = model_and_oracle(frame)[0].fit()
    new = frame[:3].assign(entity=[0, 0, 99], time=[1, 99, 99])
    mean = fit.predict(new.drop(columns="w"), level=0.9, interval="mean")
    observation = fit.predict(new, level=0.9, weights="w")
    entity, time, resid = fit.variance_components
    noise = resid / new.w + [0, time, entity + time]
    np.testing.assert_allclose(mean.std_error**2 + noise, observation.std_error**2)
    np.testing.assert_allclose(mean.predictions, observation.predictions)
    design = np.column_stack([np.ones(3), new.x1, new.x2])
    plain = fit.predict(new, effects=False, level=0.9, interval="mean")
    np.testing.assert_allclose(plain.std_error**2, np.diag(design @ fit.cov.to_numpy() @ design.T))
    with pytest.raises(EcpanelError, match="needs its level"):
        fit.predict(new, interval="mean")
