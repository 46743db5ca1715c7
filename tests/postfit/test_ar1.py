"""What follows a fit with AR(1) errors, against dense matrices."""

import designs
import numpy as np
import pandas as pd
import pytest
from helpers import estimates, user_score_variance
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracle import Serial, dummies, mundlak, score_variance

from ecpanel import EcpanelError

NAMES = ["one", "two", "villages", "finer than the entity"]


def fitted(name, rho=0.6, **options):
    """Fit part of a panel; the other rows fill gaps, lie ahead and behind, or have new entities."""
    whole = designs.draw_serial(name, np.random.default_rng(3), rho, 16, 9, weighted=True)
    seen = whole.time.between(1, 6) & (whole.entity > 1) & (whole.index % 7 > 0)
    frame = whole[seen].sample(frac=1, random_state=0)
    fit = designs.build(name, frame, errors="ar1").fit(**options)
    return frame, whole[~seen], fit, designs.dense(name, frame, oracle=Serial)


@pytest.mark.parametrize("name", NAMES)
def test_predicted_effects(name, arrangement):
    _, _, fit, oracle = fitted(name)
    mean, covariance = oracle.effects(estimates(fit).to_numpy())
    factors = fit.variance_components.index[:-1].str.removeprefix("sigma2_")
    found = np.vstack([fit.predicted_effects(factor) for factor in factors])
    assert_allclose(found, np.column_stack([mean, np.sqrt(np.diag(covariance))]), atol=1e-8)


@pytest.mark.parametrize("rho", [-0.6, 0.6])
@pytest.mark.parametrize("name", NAMES)
def test_forecasts_are_the_conditional_means_and_variances(name, rho):
    frame, new, fit, _ = fitted(name, rho)
    whole = designs.dense(name, pd.concat([frame, new]), oracle=Serial)
    mean, spread = whole.forecast(estimates(fit).to_numpy(), len(frame), fit.cov.to_numpy())
    assert_allclose(fit.predict(new).predictions, mean, atol=1e-8)
    found = fit.predict(new, level=0.9)
    assert_allclose(found[["predictions", "std_error"]], np.column_stack([mean, spread]), atol=1e-8)


def test_the_fits_own_cells_carry_nothing_over():
    frame, new, fit, _ = fitted("two")
    assert_allclose(fit.predict(frame[:9], level=0.9), fit.predict(level=0.9)[:9])
    assert_allclose(fit.predict(), fit.fitted_values + fit.estimated_effects.to_numpy())
    plain = fit.predict(new[["x1", "x2"]], effects=False).predictions
    assert_allclose(plain, fit.params @ [np.ones(len(new)), new.x1, new.x2])
    with pytest.raises(EcpanelError, match=r"forecast.*weights="):
        fit.predict(new.drop(columns="w"))
    with pytest.raises(EcpanelError, match="not on the fit's calendar"):
        fit.predict(new.assign(time=new.time + 0.5))


@pytest.mark.parametrize("cov_type", ["robust", "clustered"])
@pytest.mark.parametrize("name", NAMES)
def test_score_variance(name, cov_type):
    frame, _, fit, oracle = fitted(name, cov_type=cov_type)
    theta = estimates(fit).to_numpy()
    wanted = score_variance(oracle, theta, dummies(frame.entity))[0]
    assert_allclose(user_score_variance(fit, theta), wanted, rtol=1e-7, atol=1e-8)
    assert fit.test("rho_ar = 0").calibration == "scaled"


def test_robust_errors_match_the_spread_of_the_estimates():
    rng, found, errors = np.random.default_rng(0), [], []
    for _ in range(300):
        frame = designs.draw_serial("one", rng, 0.5, 300, 6, variance=0)
        noise = frame.y - 1 - frame.x1 - frame.x2
        scale, effect = rng.choice([0.4, 2.0], 300, p=[0.8, 0.2]), rng.laplace(size=300)
        frame["y"] = 1 + frame.x1 + noise * scale[frame.entity] + effect[frame.entity]
        fit = designs.build("one", frame, errors="ar1").fit(cov_type="robust")
        table = fit.tidy(method="wald", information="expected")
        found.append(table.estimate)
        errors.append(table.std_error)
    # The spread itself is known to about 5%.
    assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), np.std(found, axis=0), rtol=0.15)


@pytest.mark.parametrize("name", ["one", "two"])
def test_hausman_is_the_mundlak_regression(name):
    _, _, fit, oracle = fitted(name)
    precision = np.linalg.inv(oracle.errors(fit.rho_ar))
    wanted = mundlak(oracle, estimates(fit).to_numpy(), precision)
    assert fit.hausman().stat == pytest.approx(wanted, rel=1e-6)


def test_plots_show_rho():
    fit = fitted("two")[2]
    curve = fit.plot_statistic("rho_ar", ax=Figure().subplots()).lines[0].get_xydata()
    assert np.abs(curve[np.isfinite(curve[:, 1]), 0]).max() < 1
    assert fit.plot_intervals(ax=Figure().subplots()).get_yticklabels()[-1].get_text() == "rho_ar"
