"""Agreement with a 60-digit computation where cross-products cancel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Precise, random_panel
from scipy import stats

RATIOS = [(1e8, 1.0), (1.0, 1e8), (1e8, 1e8)]
PRESENT = pytest.mark.parametrize("present", [1.0, 0.8], ids=["balanced", "unbalanced"])


def check(fit, oracle):
    theta, value = Precise(oracle).maximize()
    assert fit.loglik == pytest.approx(value, abs=1e-7)
    assert_allclose(fit.variance_components, theta[oracle.k :], rtol=1e-6)
    assert (np.abs(fit.params - theta[: oracle.k]) < 1e-6 * fit.std_errors).all()

    # The likelihood ratio at the upper limits of two variances, with both likelihoods in 60 digits.
    limits = fit.conf_int(parameters=fit.variance_components.index, method="lr")
    for name, limit in limits.upper.iloc[[0, -1]].items():
        variances = fit.test({name: limit}, method="lr").restricted[oracle.k :]
        ratio = 2 * (value - Precise(oracle).profile(variances)[1])
        assert ratio == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-6)


@PRESENT
@pytest.mark.parametrize("ratios", RATIOS, ids=str)
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_large_variance_ratios(build, dense, present, ratios, method):
    data = random_panel(np.random.default_rng(0), 5, 4, present, (*ratios, 1.0), regressors=1)
    check(build(data, "y ~ x1").fit(method), dense(data, ["one", "x1"], reml=method == "reml"))


@PRESENT
def test_a_nearly_perfect_fit(build, dense, present):
    data = random_panel(np.random.default_rng(0), 5, 4, present, (4e-11, 2e-11, 4e-11), 1)
    fit = build(data, "y ~ x1").fit()
    assert fit.resids.var() / data.y.var() < 2e-10
    check(fit, dense(data, ["one", "x1"]))


@PRESENT
@pytest.mark.parametrize("ratios", RATIOS, ids=str)
def test_the_bootstrap_at_large_ratios(build, present, ratios):
    """The statistics are nearly pivotal there, so the same draws give the same p-value at 1e4."""
    pvalues = []
    for power in (0.5, 1.0):
        variances = (*np.power(ratios, power), 1.0)
        fit = build(random_panel(np.random.default_rng(0), 12, 5, present, variances)).fit()
        nulls = [{"x1": 1.0}, {"sigma2_entity": variances[0]}, {"sigma2_resid": 1.0}]
        tests = [fit.test(null, calibration="bootstrap", draws=199, seed=0) for null in nulls]
        assert not any(test.failed_draws for test in tests)
        pvalues.append([test.pval for test in tests])
    assert_allclose(*pvalues, atol=0.03)


def test_weights_over_twelve_orders_of_magnitude(build, dense):
    rng = np.random.default_rng(0)
    data = random_panel(rng, 5, 4, 0.9, (1.0, 1.0, 0.0), regressors=1)
    data["w"] = 10 ** rng.permutation(np.linspace(-6, 6, len(data)))
    data["y"] += rng.normal(size=len(data)) / np.sqrt(data.w)
    check(build(data, "y ~ x1", weights="w").fit(), dense(data, ["one", "x1"], weights=data.w))
