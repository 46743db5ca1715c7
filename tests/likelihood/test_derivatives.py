"""The likelihood and its derivatives against the dense oracle and finite differences."""

import numpy as np
import pytest
from helpers import assert_close, assert_derivatives, model_and_oracle
from oracle import random_panel

from ecpanel import EcpanelError

SHAPES = {
    "balanced, N > T": {"n_entities": 9, "n_periods": 4},
    "balanced, T > N": {"n_entities": 4, "n_periods": 9},
    "unbalanced, N > T": {"n_entities": 40, "n_periods": 4, "present": 0.7},
    "unbalanced, T > N": {"n_entities": 5, "n_periods": 12, "present": 0.7},
    "sparse, many periods": {"n_entities": 45, "n_periods": 40, "present": 0.12},
    "weighted": {"n_entities": 8, "n_periods": 5, "present": 0.9, "weighted": True},
    "repeats": {"n_entities": 6, "n_periods": 4, "present": 0.8, "repeats": True},
}
VARIANCES = [
    (0.7, 0.3, 1.2),
    (0, 0.3, 1.2),
    (0.7, 0, 1.2),
    (0, 0, 0.5),
    (1e-9, 1e-7, 1),
    (90, 400, 1),
]
KEPT = {"twoway": [0, 1, 2], "entity": [0, 2], "time": [1, 2]}


def build(shape, effects, reml=False):
    rng = np.random.default_rng(list(SHAPES).index(shape))
    frame = random_panel(rng, **SHAPES[shape], variances=(1, 1, 1), correlated=True)
    thetas = [np.append(rng.normal(1, 0.3, 3), np.take(v, KEPT[effects])) for v in VARIANCES]
    return *model_and_oracle(frame, effects, reml, shape == "repeats"), thetas


@pytest.mark.parametrize("effects", KEPT)
@pytest.mark.parametrize("shape", SHAPES)
def test_agree_with_the_dense_oracle(shape, effects):
    model, oracle, thetas = build(shape, effects)
    for theta in thetas:
        information = oracle.information(theta)
        assert model.loglike(theta) == pytest.approx(oracle.loglike(theta), rel=1e-10)
        assert_close(model.score(theta), oracle.score(theta), information)
        assert_close(model.hessian(theta), oracle.hessian(theta), information)
        assert_close(model.information(theta), information, information)


def derivative(function, theta, steps):
    """Seven-point differences: central, or one-sided at a variance that is too near zero."""
    rows = []
    for j, step in enumerate(np.diag(steps)):
        offsets = np.arange(7) - (3 if j < 3 or theta[j] > 3 * steps[j] else 0)
        weights = np.linalg.solve(np.vander(offsets, increasing=True).T, np.eye(7)[1])
        centre = function(theta)
        rows.append(weights @ [function(theta + k * step) - centre for k in offsets] / steps[j])
    return np.array(rows)


@pytest.mark.parametrize("shape", SHAPES)
def test_agree_with_finite_differences(shape):
    model, _, thetas = build(shape, "twoway")
    for theta in thetas:
        information = model.information(theta)
        steps = 4e-3 / np.sqrt(np.diag(information))
        score = derivative(model.loglike, theta, steps)
        assert_close(model.score(theta), score, information)
        assert_close(model.hessian(theta), derivative(model.score, theta, steps), information)


@pytest.mark.parametrize("effects", KEPT)
@pytest.mark.parametrize("shape", SHAPES)
def test_reml_criterion_agrees_with_the_dense_oracle(shape, effects):
    model, oracle, thetas = build(shape, effects, reml=True)
    for theta in thetas:
        assert_derivatives(model, oracle, theta)


@pytest.mark.parametrize(
    ("theta", "message"),
    [
        ([1, 1, 1, 1, 1], "6 finite numbers"),
        ([1, 1, np.nan, 1, 1, 1], "6 finite numbers"),
        ([1, 1, 1, -1, 1, 1], "sigma2_entity = -1, outside its bounds"),
        ([1, 1, 1, 1, 1, 0], "not finite"),
    ],
)
def test_bad_theta_is_refused(theta, message):
    model = build("balanced, N > T", "twoway")[0]
    with pytest.raises(EcpanelError, match=message):
        model.loglike(theta)
