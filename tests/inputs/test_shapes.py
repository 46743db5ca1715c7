"""Panels and models that must simply work."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import dummies, random_panel

from ecpanel import EcpanelError


def draw(*shape, **options):
    return random_panel(np.random.default_rng(0), *shape, **options)


def with_mean_squares(n, t, entity, time, within):
    """A balanced panel whose analysis of variance has exactly these mean squares."""
    cells = np.random.default_rng(0).normal(size=(n, t))
    cells -= cells.mean()
    rows, columns = cells.mean(axis=1, keepdims=True), cells.mean(axis=0, keepdims=True)
    parts = [np.broadcast_to(part, (n, t)) for part in (rows, columns, cells - rows - columns)]
    squares = entity * (n - 1), time * (t - 1), within * (n - 1) * (t - 1)
    y = 1 + sum(p * np.sqrt(s / (p**2).sum()) for p, s in zip(parts, squares, strict=True))
    return draw(n, t).assign(y=y.ravel())


def test_both_variances_at_zero_give_least_squares(build):
    data = with_mean_squares(40, 4, 0.7, 0.6, 1.0)
    data["treated"] = data.entity % 2
    fit = build(data, "y ~ x1 + treated").fit()
    X = np.column_stack([np.ones(160), data.x1, data.treated])
    beta, (squares,), *_ = np.linalg.lstsq(X, data.y, rcond=None)
    assert_allclose(fit.params, beta, rtol=1e-9)
    assert_allclose(fit.variance_components, [0.0, 0.0, squares / 160], rtol=1e-9)
    assert_allclose(fit.predict(data).predictions, X @ beta, rtol=1e-9)
    assert (fit.conf_int().lower[["sigma2_entity", "sigma2_time"]] == 0.0).all()
    text = " ".join(str(fit.summary).lower().split())
    assert "sigma2_entity is estimated at exactly 0" in text
    assert "pooled least squares" in text


@pytest.mark.parametrize("excess", [1e-2, 1e-5])
def test_a_small_positive_estimate_is_not_rounded_to_zero(build, excess):
    fit = build(with_mean_squares(10, 5, 1 + excess, 3.0, 1.0), "y ~ 1").fit("reml")
    # The search stops within a share of a standard error, so its error is absolute.
    assert_allclose(fit.variance_components, [excess / 5, 2 / 10, 1.0], rtol=0, atol=1e-9)


def test_a_tiny_true_variance_has_an_interval_from_zero(build, dense):
    data = draw(10, 20, variances=(1e-4, 1e-4, 1.0))
    limits = build(data).fit().conf_int()
    for row in (3, 4):
        assert limits.lower.iloc[row] == 0.0
    assert dense(data).lrc({3: limits.upper.iloc[3]}) == pytest.approx(3.8414588, abs=1e-5)


SHAPES = {
    "singletons": lambda data: data[(data.entity < 5) | (data.time == data.entity % 6)],
    "disconnected": lambda data: data[(data.entity < 7) == (data.time < 3)],
    "staircase": lambda data: data[(data.time - data.entity // 3).isin([0, 1])],
    "two periods": lambda data: data[data.time < 2],
    "constant within entity": lambda data: data.assign(x1=data.entity % 3, x2=data.entity**2),
    "constant within period": lambda data: data.assign(x1=data.time % 2, x2=data.time),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_awkward_shapes(build, dense, check_against, shape):
    data = SHAPES[shape](draw(14, 6))
    check_against(build(data).fit(), dense(data))


@pytest.mark.parametrize(("formula", "columns"), [("y ~ 1", ["one"]), ("y ~ 0", [])])
def test_no_slopes(frame, build, dense, check_against, formula, columns):
    check_against(build(frame, formula).fit(), dense(frame, columns))


def test_year_dummies_with_entity_effects(frame, build, dense, check_against):
    years = pd.DataFrame(dummies(frame.time)[:, 1:], columns=list("abcde"))
    oracle = dense(frame.join(years), ["one", *years, "x1"], effects="entity")
    check_against(build(frame, "y ~ C(time) + x1", effects="entity").fit(), oracle)


def test_repeated_cells_on_request(build, dense, check_against):
    data = draw(8, 4, 0.8, repeats=True)
    check_against(build(data, allow_repeats=True).fit(), dense(data))


@pytest.mark.parametrize(("n", "t"), [(125_000, 2), (10, 1_000)])
def test_long_and_wide_panels_match_the_analysis_of_variance(build, n, t):
    fit = build(with_mean_squares(n, t, 1 + 0.7 * t, 1 + 0.4 * n, 1.0), "y ~ 1").fit("reml")
    assert_allclose(fit.variance_components, [0.7, 0.4, 1.0], rtol=1e-7)
    assert fit.std_errors.iloc[0] ** 2 == pytest.approx(0.7 / n + 0.4 / t + 1 / (n * t))


@pytest.mark.parametrize("shape", [(125_000, 2), (10, 1_000)])
def test_long_and_wide_panels_with_gaps(build, shape):
    fit = build(draw(*shape, 0.9)).fit()
    assert fit.convergence.converged
    limits, truth = fit.conf_int(0.9999), [1, 1, 1, 1, 0.5, 1]
    assert ((limits.lower < truth) & (truth < limits.upper) & (limits.upper < np.inf)).all()


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_a_broken_search_changes_nothing(frame, build, failure):
    original = frame.copy(deep=True)
    fit = build(frame, weights="w").fit()
    before, calls = fit.tidy(), []
    start = pd.concat([fit.params, fit.variance_components])

    def restricted(value):
        calls.append(value)
        if len(calls) == 3:
            raise failure
        return {**start, "x1": value}

    with pytest.raises(failure):
        fit.conf_int(parameters="x1", restricted=restricted)
    with pytest.raises(EcpanelError):
        fit.conf_int(parameters=["x1", "log(-sigma2_resid)"])
    fit.predict(frame, level=0.9)
    pd.testing.assert_frame_equal(fit.tidy(), before, check_exact=True)
    pd.testing.assert_frame_equal(frame, original, check_exact=True)


def test_later_changes_to_the_frame_or_the_output_do_not_reach_the_fit(frame, build):
    expected, fit = build(frame.copy()).fit(), build(frame).fit()
    frame.loc[:, ["y", "x1"]] = 0.0
    for table in (fit.params, fit.variance_components, fit.resids, fit.predicted_effects()):
        table.iloc[:] = 0.0
    assert fit.tidy().equals(expected.tidy())
    assert fit.predict().equals(expected.predict())


def test_predictions_use_the_fits_centring_and_levels(frame, build):
    data = frame.assign(kind=np.array(["a", "b", "c"])[frame.entity % 3])
    fit = build(data, "y ~ center(x1) + kind").fit()
    new = pd.DataFrame({"x1": [10.0, 20.0], "kind": "c", "entity": [2, 99], "time": 99})
    beta = fit.params
    mean = beta["Intercept"] + beta["kind[T.c]"] + beta["center(x1)"] * (new.x1 - data.x1.mean())
    assert_allclose(fit.predict(new, effects=False).predictions, mean)
    effect = fit.predicted_effects("entity").effect[2]
    assert_allclose(fit.predict(new).predictions, mean + np.array([effect, 0.0]))
