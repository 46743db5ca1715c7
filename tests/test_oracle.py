"""The oracle is checked before anything is checked against it."""

import formulaic
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from oracle import Dense, Precise, random_panel

LME4 = reference.cases("lme4")


def small(seed, effects="twoway", reml=False, **options):
    frame = random_panel(np.random.default_rng(seed), 5, 4, 0.8, weighted=True, **options)
    X = np.column_stack([np.ones(len(frame)), frame.x1, frame.x2])
    return Dense(frame.y, X, frame.entity, frame.time, effects, frame.w, reml)


def stored(name, method="ml"):
    """The oracle for an lme4 case, and lme4's theta."""
    case = LME4[name]
    frame = reference.data(case["data"])
    y, X = formulaic.model_matrix(case["formula"], frame)
    weights = frame[case["weights"]] if case["weights"] else None
    factors = frame[case["entity"]], frame[case["time"]]
    dense = Dense(y.iloc[:, 0], X, *factors, case["effects"], weights, method == "reml")
    fit = case[method]
    return dense, np.array([*fit["params"].values(), *fit["variance_components"].values()])


def differences(function, theta, step=1e-5):
    steps = step * np.eye(len(theta))
    return np.array([(function(theta + h) - function(theta - h)) / (2 * step) for h in steps])


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("effects", ["twoway", "entity", "time"])
def test_derivatives_match_finite_differences(effects, reml):
    dense = small(1, effects, reml, repeats=True)
    theta = np.linspace(0.5, 1.5, dense.size)
    assert_allclose(dense.score(theta), differences(dense.loglike, theta), rtol=1e-6)
    assert_allclose(dense.hessian(theta), differences(dense.score, theta), rtol=1e-6, atol=1e-8)


def test_information_is_minus_the_expected_hessian():
    # The Hessian is quadratic in y, so 2n points with the right two moments give its exact mean.
    dense, theta = small(2), np.linspace(0.5, 1.5, 6)
    root = np.sqrt(dense.n) * np.linalg.cholesky(dense.covariance(theta[3:]))
    hessians = []
    for error in [*root.T, *-root.T]:
        dense.y = dense.X @ theta[:3] + error
        hessians.append(dense.hessian(theta))
    assert_allclose(dense.information(theta), -np.mean(hessians, axis=0), atol=1e-10)


def test_grunfeld_has_its_time_variance_on_the_boundary():
    theta, value = stored("grunfeld")[0].maximize()
    assert_allclose(theta[3:], [7630.300, 0, 2340.069], rtol=1e-6)
    assert value == pytest.approx(-814.2371516, abs=1e-7)


@pytest.mark.parametrize(
    ("fixed", "lrc", "lr"),
    [
        ({0: 0}, 5.17521, 5.26699),
        ({4: 0}, 0.03676, 0),
        ({4: 200}, 2.06240, 2.02565),
        ({5: 2000}, 1.75943, 1.72267),
    ],
)
def test_grunfeld_statistics(fixed, lrc, lr):
    dense, _ = stored("grunfeld")
    assert dense.lrc(fixed) == pytest.approx(lrc, abs=1e-5)
    assert 2 * (dense.maximize()[1] - dense.maximize(fixed)[1]) == pytest.approx(lr, abs=1e-5)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", ["gasoline", "penicillin", "dyestuff2"])
def test_maximum_is_lme4s(name, method):
    dense, expected = stored(name, method)
    theta, value = dense.maximize()
    assert_allclose(theta, expected, rtol=1e-5)
    assert value == pytest.approx(LME4[name][method]["loglik"], abs=1e-8)


def test_weighted_likelihood_and_effects_are_lme4s():
    dense, theta = stored("empluk_weighted")
    fit = LME4["empluk_weighted"]["ml"]
    entity, time = fit["effects"]["entity"], fit["effects"]["time"]
    mean, covariance = dense.effects(theta)
    assert dense.loglike(theta) == pytest.approx(fit["loglik"], abs=1e-8)
    assert_allclose(mean, entity["effect"] + time["effect"], atol=1e-9)
    assert_allclose(np.sqrt(np.diag(covariance)), entity["sd"] + time["sd"], rtol=1e-9)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(("ratio", "tolerance"), [(1, 1e-9), (1e8, 1e-5)])
def test_high_precision_agrees_as_far_as_doubles_reach(ratio, tolerance, reml):
    dense = small(3, reml=reml, variances=(ratio, ratio, 1))
    (theta, value), (precise, precise_value) = dense.maximize(), Precise(dense).maximize()
    assert_allclose(theta, precise, rtol=tolerance)
    assert value == pytest.approx(precise_value, abs=tolerance)
    assert Precise(dense).profile(precise[3:])[1] == pytest.approx(precise_value, abs=1e-12)
