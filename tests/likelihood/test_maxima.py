"""Free and restricted maxima against the oracle's multi-start search and against lme4."""

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import estimates, model_and_oracle, model_of
from oracle import random_panel

from ecpanel import EcpanelError, ErrorComponents

LME4 = reference.cases("lme4")


def small_panels(count):
    """Yield fits with their oracles; most have trending regressors that follow the effects."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        frame = random_panel(
            rng,
            *rng.integers(3, 10, 2),
            present=rng.choice([1, 0.7]),
            variances=(*rng.choice([0, 0.1, 1, 10], 2), 1),
            regressors=rng.integers(4),
            correlated=rng.random() < 0.8,
        )
        reml = rng.random() < 0.3
        try:
            model, oracle = model_and_oracle(frame, reml=reml)
        except EcpanelError:
            assert len(frame) < frame.entity.nunique() + frame.time.nunique() + 4
            continue
        yield rng, model.fit("reml" if reml else "ml"), oracle


def test_no_fit_is_below_a_multi_start_search():
    fits = several = on_boundary = 0
    for _, fit, oracle in small_panels(500):
        assert fit.convergence.converged
        assert fit.loglik == pytest.approx(oracle.loglike(estimates(fit).to_numpy()), abs=1e-8)
        assert fit.loglik > oracle.maximize()[1] - 1e-7
        variances = fit.variance_components
        assert not variances.between(0, 1e-9, inclusive="right").any()
        fits, several = fits + 1, several + (len(fit.convergence.maxima) > 1)
        on_boundary += (variances == 0).any()
    assert fits > 450
    assert several > 10
    assert on_boundary > 100


@pytest.mark.filterwarnings("ignore:The observed information is not positive definite")
@pytest.mark.filterwarnings("ignore:LRC_alpha is far below zero")  # some nulls are that remote
def test_restricted_fits_and_statistics_agree_with_the_oracle():
    for rng, fit, oracle in small_panels(120):
        theta = estimates(fit)
        index = rng.integers(len(theta))
        value = theta.iloc[index] * rng.choice([0.3, 2.5]) + 0.05
        null, fixed = {theta.index[index]: value}, {index: value}
        restricted = fit.loglik - fit.test(null, method="lr").stat / 2
        assert restricted == pytest.approx(oracle.maximize(fixed)[1], abs=1e-7)
        for information in ("expected", "observed"):
            found = fit.test(null, information=information, calibration="asymptotic").stat
            assert found == pytest.approx(oracle.lrc(fixed, information), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", LME4)
def test_estimates_agree_with_lme4(name, method):
    fit = ErrorComponents.from_formula(**reference.arguments(LME4[name])).fit(method)
    wanted = LME4[name][method]
    for key in ("loglik", "aic", "bic", "nobs"):
        assert getattr(fit, key) == pytest.approx(wanted[key], abs=1e-7)
    for key in ("params", "std_errors", "variance_components"):
        assert getattr(fit, key).to_dict() == pytest.approx(wanted[key], rel=1e-5)
    lower = [maximum["loglik"] for maximum in wanted.get("lower_maxima", [])]
    assert fit.convergence.maxima[1:] == pytest.approx(lower, abs=1e-6)


@pytest.mark.parametrize("name", LME4)
def test_likelihood_ratio_limits_agree_with_lme4s_profile(name):
    fit = ErrorComponents.from_formula(**reference.arguments(LME4[name])).fit()
    limits = fit.conf_int(method="lr")
    for parameter, wanted in LME4[name]["ml"]["profile_limits"].items():
        found = limits.loc[parameter].to_numpy()
        # lme4 reads its limits off a spline.
        assert found == pytest.approx(wanted, abs=2e-4 * np.ptp(found))


def test_a_zero_variance_is_exactly_zero():
    fit = ErrorComponents.from_formula(**reference.arguments(LME4["dyestuff2"])).fit()
    assert fit.variance_components["sigma2_entity"] == 0.0
    assert fit.conf_int().loc["sigma2_entity", "lower"] == 0.0


@pytest.mark.parametrize("seed", range(6))
def test_searching_the_sketch_finds_the_maximum_of_a_costly_likelihood(seed):
    rng = np.random.default_rng(seed)
    frame = random_panel(rng, 40, 34, present=0.35, variances=(3, 0.5, 1), correlated=True)
    model, _ = model_and_oracle(frame)
    fit, likelihood = model.fit(), model._objective.likelihood
    assert likelihood.cost > 2e4
    free = likelihood.no_equations
    climbs = [
        likelihood._climb(likelihood.statistics, free, start, None) for start in likelihood.starts
    ]
    assert fit._estimator.maxima[0].value == pytest.approx(
        max(point.value for point in climbs), abs=1e-8
    )


def test_a_nested_factor_is_fitted_and_an_identical_one_refused():
    rng = np.random.default_rng(0)
    entity = np.repeat(np.arange(300), 2)
    frame = pd.DataFrame({"entity": entity, "time": entity, "y": rng.normal(size=600)})
    with pytest.raises(EcpanelError, match="same way"):
        model_of(frame, allow_repeats=True)
    frame["time"] //= 5
    frame["y"] += rng.normal(size=300)[entity] + rng.normal(size=60)[frame.time]
    model, oracle = model_and_oracle(frame, allow_repeats=True)
    theta = estimates(model.fit()).to_numpy()
    assert oracle.score(theta) == pytest.approx(0, abs=1e-7)
