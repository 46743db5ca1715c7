import numpy as np
import pytest
from oracle import Dense, random_panel

from ecpanel import ErrorComponents


@pytest.fixture(params=[1.0, 0.8], ids=["balanced", "unbalanced"])
def frame(request):
    return random_panel(np.random.default_rng(0), 14, 6, request.param, weighted=True)


@pytest.fixture(scope="session")
def build():
    def build(data, formula="y ~ x1 + x2", **options):
        keys = {"entity": "entity", "time": "time"}
        return ErrorComponents.from_formula(formula, data, **{**keys, **options})

    return build


@pytest.fixture(scope="session")
def dense():
    def dense(data, columns=("one", "x1", "x2"), **options):
        X = data.assign(one=1.0)[list(columns)]
        return Dense(data.y, X, data.entity, data.time, **options)

    return dense


@pytest.fixture(scope="session")
def check_against():
    """Assert that a fit, and the test at two of its limits, are those of the dense oracle."""

    def check(fit, oracle):
        theta, value = oracle.maximize()
        assert fit.loglik == pytest.approx(value, abs=1e-8)
        found = np.r_[fit.params, fit.variance_components]
        np.testing.assert_allclose(found, theta, rtol=1e-6, atol=1e-9)
        limits = fit.conf_int()
        assert np.isfinite(limits.to_numpy()).all()
        for row in (0, oracle.size - 1):
            assert oracle.lrc({row: limits.upper.iloc[row]}) == pytest.approx(3.8414588, abs=1e-5)

    return check
