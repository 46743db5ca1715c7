"""Any number of components: against the dense oracle, lme4 and published values."""

import designs
import numpy as np
import pandas as pd
import pytest
import reference
from designs import DESIGNS
from helpers import assert_derivatives, assert_draws_match_the_information, estimates
from numpy.testing import assert_allclose
from oracle import Precise

from ecpanel import ErrorComponents

LME4 = reference.cases("components")


def seeded(name, *more):
    return np.random.default_rng([list(DESIGNS).index(name), *more])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", DESIGNS)
def test_derivatives_agree_with_the_dense_oracle(name, weighted, arrangement):
    rng = seeded(name, weighted)
    frame = designs.draw(name, rng, weighted=weighted, correlated=True)
    model = designs.build(name, frame)
    count = len(model.param_names) - 4
    choices = [np.zeros(count), *rng.choice([0, 0, 1e-8, 1e-3, 0.4, 3, 200], (8, count))]
    for reml in (False, True):
        oracle = designs.dense(name, frame, reml)
        for variances in choices:
            assert_derivatives(model, oracle, np.r_[rng.normal(1, 0.3, 3), variances, 0.8])


@pytest.mark.parametrize("name", DESIGNS)
def test_no_fit_is_below_a_multi_start_search(name):
    for seed in range(6):
        frame = designs.draw(name, seeded(name, seed), correlated=True, weighted=seed == 5)
        fit = designs.build(name, frame).fit("reml" if seed % 2 else "ml")
        oracle = designs.dense(name, frame, reml=bool(seed % 2))
        assert fit.convergence.converged
        assert fit.loglik == pytest.approx(oracle.loglike(estimates(fit).to_numpy()), abs=1e-8)
        assert fit.loglik > oracle.maximize()[1] - 1e-7


@pytest.mark.parametrize("name", ["deeply nested", "villages", "five"])
def test_the_sketch_leads_to_the_highest_maximum(name):
    for seed in range(6):
        frame = designs.draw(name, seeded(name, seed), 150, 5, correlated=True)
        model = designs.build(name, frame)
        fit, likelihood = model.fit(), model._objective.likelihood
        assert likelihood.cost > 2e4
        free, exact = likelihood.no_equations, likelihood.statistics
        best = max(likelihood._climb(exact, free, start, None).value for start in likelihood.starts)
        assert fit._estimator.maxima[0].value == pytest.approx(best, abs=1e-8)


def test_the_starts_do_not_double_with_each_component():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(6, size=(900, 9))).add_prefix("g")
    frame["y"] = rng.normal(size=900)
    model = ErrorComponents.from_formula("y ~ 1", frame, entity="g0", other_effects=[*frame][1:-1])
    assert len(model._objective.likelihood.starts) == 2 * 9 + 3
    assert model.fit().convergence.converged


@pytest.mark.parametrize("name", ["nested", "cells", "villages", "five, nested twice"])
def test_simulated_statistics_have_the_models_distribution(name, arrangement):
    frame = designs.draw(name, seeded(name), weighted=name == "cells")
    assert_draws_match_the_information(designs.build(name, frame)._objective, 8000)


@pytest.mark.parametrize("large", ["entity", "group", "group:time"])
def test_a_variance_ratio_of_1e8_keeps_its_precision(large, arrangement):
    rng = np.random.default_rng(0)
    frame = designs.draw("villages", rng, 12, 3).assign(group=lambda d: d.entity % 4)
    for effect in ("entity", "time", "group", "group:time"):
        labels = designs.labels_of(frame, effect)
        frame["y"] += (1e4 if effect == large else 2) * rng.normal(size=labels.max() + 1)[labels]
    fit = designs.build("villages", frame).fit()
    theta, value = Precise(designs.dense("villages", frame)).profile(fit.variance_components)
    assert fit.convergence.converged
    assert fit.loglik == pytest.approx(value, abs=1e-7)
    assert (np.abs(fit.params - theta[:3]) < 1e-6 * fit.std_errors).all()


def test_nested_cells_are_solved_in_small_blocks():
    entity, time = np.divmod(np.arange(12_000 * 4), 4)
    frame = pd.DataFrame({"entity": entity, "time": time, "group": entity % 3000})
    frame["y"] = np.random.default_rng(0).normal(size=len(frame)) + np.sin(frame.group)
    model = ErrorComponents.from_formula(
        "y ~ 1", frame, entity="entity", time="time", other_effects=["group", "group:time"]
    )
    assert model._objective.likelihood.statistics.strata.products.shape[1] < 20
    assert_allclose(model.fit().variance_components, [0, 0, 0.5, 0, 1], atol=0.04)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", LME4)
def test_fits_and_effects_agree_with_lme4(name, method):
    case, wanted = LME4[name], LME4[name][method]
    fit = ErrorComponents.from_formula(**reference.arguments(case)).fit(method)
    assert fit.loglik == pytest.approx(wanted["loglik"], abs=1e-7)
    assert_allclose(fit.params, wanted["params"], rtol=1e-5)
    assert_allclose(fit.std_errors, wanted["std_errors"], rtol=1e-5)
    assert_allclose(fit.variance_components, wanted["variances"], rtol=1e-5)
    found = fit.predicted_effects(case["other_effects"][-1])
    found.index = [":".join(map(str, np.atleast_1d(label))) for label in found.index]
    effects = pd.DataFrame(wanted["last_effect"]).set_index("label")
    assert_allclose(found.loc[effects.index], effects, atol=1e-5 * effects.sd.max())


def test_states_in_regions_are_as_baltagi_song_and_jung_have_them():
    fit = ErrorComponents.from_formula(**reference.arguments(LME4["produc_nested"])).fit()
    assert fit.loglik == pytest.approx(1430.5015928, abs=1e-7)
    assert_allclose(fit.variance_components, [0.0062757, 0.0014506, 0.0013461], atol=1e-7)


@pytest.fixture(scope="module")
def villages():
    return ErrorComponents.from_formula(**reference.arguments(LME4["rice_farms"])).fit()


def test_the_village_model(villages):
    assert villages.loglik == pytest.approx(-259.9602087, abs=1e-7)
    assert_allclose(villages.params, [5.7312666, 0.1542116, 0.2508737, 0.5768722], atol=1e-7)
    variances = [0.0235054, 0.0340635, 0, 0.0246726, 0.0745224]
    assert_allclose(villages.variance_components, variances, atol=1e-7)
    assert villages.variance_components["sigma2_region"] == 0
    assert_allclose(villages.conf_int().loc["sigma2_region"], [0, 0.0146416], atol=1e-7)


@pytest.mark.parametrize(
    ("null", "lrc", "lr"),
    [
        ("Intercept = 5.4", 2.94758, 2.95632),
        ("log(seed) = 0.2", 3.74418, 3.78640),
        ("sigma2_region = 0", 0.08947, 0),
        ("sigma2_region:season = 0.04", 2.02047, 2.46297),
    ],
)
def test_the_village_models_statistics(villages, null, lrc, lr):
    found = [villages.test(null, method=method).stat for method in ("lrc", "lr")]
    assert_allclose(found, [lrc, lr], rtol=0, atol=1e-5)


def test_a_share_inverts_its_test_and_has_a_compiled_bootstrap(villages):
    share = f"sigma2_region:season / ({' + '.join(villages.variance_components.index)})"
    lower, upper = villages.conf_int(parameters=share).iloc[0]
    assert 0 < lower < 0.157 < upper < 1
    assert villages.test({share: upper}).pval == pytest.approx(0.05, abs=1e-7)
    result = villages.test({share: upper}, calibration="bootstrap", draws=399, seed=0)
    assert result.failed_draws == 0
    assert 0.02 < result.pval < 0.15
