"""Small things that several test files need."""

from dataclasses import replace

import numpy as np
import pandas as pd
from oracle import Dense
from scipy import optimize, stats

from ecpanel import ErrorComponents
from ecpanel.covariance.registry import structure_named
from ecpanel.data import Specification, panel_from_arrays, panel_from_formula
from ecpanel.lrc.objective import Constraint


def _specification(errors="independent", **options):
    return Specification(**options, linked_by=structure_named(errors).linked_by)


def read_formula(formula, data, context=None, **options):
    """The panel that a model with these arguments would read."""
    return panel_from_formula(formula, data, _specification(**options), context or {})


def read_arrays(dependent, exog, **options):
    return panel_from_arrays(dependent, exog, _specification(**options))


def _regressors_and_weights(frame):
    weights = frame["w"] if "w" in frame and (frame["w"] != 1).any() else None
    return [name for name in frame if name.startswith("x")], weights


def model_of(frame, effects="twoway", allow_repeats=False):
    """The model of a frame from `random_panel`."""
    regressors, weights = _regressors_and_weights(frame)
    return ErrorComponents.from_formula(
        " + ".join(["y ~ 1", *regressors]), frame, entity="entity", time="time",
        effects=effects, weights=weights, allow_repeats=allow_repeats,
    )  # fmt: skip


def model_and_oracle(frame, effects="twoway", reml=False, allow_repeats=False):
    """That model, and its dense counterpart."""
    model = model_of(frame, effects, allow_repeats)
    regressors, weights = _regressors_and_weights(frame)
    design = np.column_stack([np.ones(len(frame)), frame[regressors]])
    return model, Dense(frame.y, design, frame.entity, frame.time, effects, weights, reml)


def estimates(fit):
    """All parameters, in the order of theta."""
    further = pd.Series(fit._fitted.error_values, dtype=float)
    return pd.concat([fit.params, fit.variance_components, *[further][: len(further)]])


def assert_follows_covariance(model, rows, values, covariance):
    """Check the likelihood of y ~ x and its derivatives, given the n×n covariance of any values."""
    theta, close = np.array([*values.values()]), np.testing.assert_allclose
    wanted = stats.multivariate_normal.logpdf(
        rows.y, theta[0] + theta[1] * rows.x, covariance(values)
    )
    close(model.loglike(theta), wanted, rtol=0, atol=1e-9)
    close(model.score(theta), optimize.approx_fprime(theta, model.loglike), atol=1e-4)
    close(model.hessian(theta), optimize.approx_fprime(theta, model.score), atol=1e-3)
    steps = [
        covariance(values | {name: value + 1e-5}) - covariance(values | {name: value - 1e-5})
        for name, value in [*values.items()][2:]
    ]
    moved = np.linalg.solve(covariance(values), np.array(steps)) / 2e-5
    information = np.einsum("aij,bji->ab", moved, moved) / 2
    close(model.information(theta)[2:, 2:], information, rtol=1e-6, atol=1e-8)


def assert_close(found, wanted, information, floor=1e-9):
    """Compare in standard units, in which an entry that should be zero has a size."""
    units = 1 / np.sqrt(np.diag(information))
    units = units if np.ndim(wanted) == 1 else np.outer(units, units)
    np.testing.assert_allclose(found * units, wanted * units, rtol=1e-7, atol=floor)


def assert_derivatives(model, oracle, theta, floor=1e-9):
    """The value and derivatives of the oracle's criterion, ML or REML."""
    likelihood = replace(model._objective.likelihood, reml=oracle.reml)
    coordinates, information = model._objective.coordinates, oracle.information(theta)
    point = likelihood.evaluate(coordinates.to_working(theta))
    value = point.value + model._objective.parameters.constant(oracle.reml)
    np.testing.assert_allclose(value, oracle.loglike(theta), rtol=1e-10)
    assert_close(point.score @ coordinates.inverse, oracle.score(theta), information, floor)
    assert_close(-model._to_user(point.observed), oracle.hessian(theta), information, floor)
    assert_close(model._to_user(point.expected), information, information, floor)


def simulated_scores(objective, truth, draws):
    free, rng = Constraint.none(len(truth.theta)), np.random.default_rng(0)
    if objective.batch_size(free):
        return objective.replicate(free, truth, truth, rng, draws)[0].score
    samples = (objective.simulate(truth.theta, rng) for _ in range(draws))
    return np.array([sample.evaluate(truth.theta).score for sample in samples])


def assert_draws_match_the_information(objective, draws=40_000):
    """The scores of simulated statistics have mean zero, and the information as their variance."""
    theta = np.linspace(0.9, 0.2, len(objective.names))
    truth = objective.evaluate(theta)
    scores = simulated_scores(objective, truth, draws)
    standard = np.linalg.solve(np.linalg.cholesky(truth.expected), scores.T)
    assert np.abs(standard.mean(axis=1)).max() < 4 / np.sqrt(draws)
    products = standard[:, None] * standard
    error = products.mean(axis=2) - np.eye(len(theta))
    assert (np.abs(error) < 4 * products.std(axis=2) / np.sqrt(draws)).all()


def user_score_variance(fit, theta):
    objective = fit._objective
    point = objective.with_variance(objective.evaluate(objective.coordinates.to_working(theta)))
    return fit.model._to_user(point.variance)
