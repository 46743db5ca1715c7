"""The paper's application, and a boundary case on which LRC_α and LR differ."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import reference
from helpers import estimates
from numpy.testing import assert_allclose

from ecpanel import ErrorComponents

EXAMPLE = runpy.run_path(Path(__file__).parents[1] / "examples" / "rice_farms.py")
INTERVALS = [
    (name, level, decimals, *published)
    for (_, level, decimals), table in EXAMPLE["PUBLISHED"].items()
    for name, published in table.items()
]
CASES = reference.cases("lme4")


@pytest.fixture(scope="module")
def rice():
    return ErrorComponents.from_formula(**reference.arguments(CASES["rice_farms"])).fit()


@pytest.fixture(scope="module")
def grunfeld():
    return ErrorComponents.from_formula(**reference.arguments(CASES["grunfeld"])).fit()


@pytest.mark.parametrize(("name", "level", "decimals", "lrc", "t"), INTERVALS)
def test_published_intervals(rice, name, level, decimals, lrc, t):
    step = 10.0**-decimals
    lower, upper = rice.conf_int(level, parameters=name).iloc[0]
    assert lrc[0] - step < lower <= lrc[0]
    assert lrc[1] <= upper < lrc[1] + step
    wald = rice.conf_int(level, parameters=name, method="wald").iloc[0]
    assert_allclose(wald, t, rtol=0, atol=step / 2)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_estimates_are_lme4s(rice, method):
    fit, expected = rice.model.fit(method), CASES["rice_farms"][method]
    values = expected["params"] | expected["variance_components"]
    assert estimates(fit).to_dict() == pytest.approx(values, rel=2e-6)
    assert fit.loglik == pytest.approx({"ml": -334.2589166, "reml": -344.7705171}[method], abs=1e-7)


def test_interior_limits_are_lme4s_profile_limits(rice):
    limits = CASES["rice_farms"]["ml"]["profile_limits"]
    assert_allclose(rice.conf_int().loc[list(limits)], list(limits.values()), rtol=0, atol=1e-5)


# The Grunfeld values are from a dense n×n computation.
def test_grunfeld_is_on_the_boundary(grunfeld):
    assert_allclose(grunfeld.variance_components, [7630.300, 0, 2340.069], rtol=1e-6)
    assert grunfeld.loglik == pytest.approx(-814.2371516, abs=1e-7)
    assert_allclose(grunfeld.conf_int().loc["sigma2_time"], [0, 341.4999], rtol=1e-6)


@pytest.mark.parametrize(
    ("null", "lrc", "lr"),
    [
        ({"Intercept": 0}, 5.17521, 5.26699),
        ({"sigma2_time": 0}, 0.03676, 0),
        ({"sigma2_time": 200}, 2.06240, 2.02565),
        ({"sigma2_resid": 2000}, 1.75943, 1.72267),
    ],
)
def test_grunfeld_statistics(grunfeld, null, lrc, lr):
    found = np.array([grunfeld.test(null, method=method).stat for method in ("lrc", "lr")])
    assert_allclose(found, [lrc, lr], rtol=0, atol=1e-5)


def test_example_prints_the_replication_then_the_rest(capsys):
    EXAMPLE["main"]()
    printed = capsys.readouterr().out
    replication, rest = printed.split("NOT IN THE PAPER")
    assert "20 of 20 intervals agree" in replication
    assert "bootstrap" in rest and "robust" in rest and "nan" not in rest
    assert "rises by 74.3" in rest and "from 0.197 to 0.154" in rest
    assert printed.isascii()
