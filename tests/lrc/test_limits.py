"""Options that are too large to serve, or that follow another library's habit."""

import re
import tracemalloc

import numpy as np
import pytest
from helpers import model_of
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracle import random_panel
from scipy import stats

from ecpanel import EcpanelError, EcpanelWarning
from ecpanel.lrc.options import MAX_BOOTSTRAP_DRAWS, MAX_CLR_DRAWS, Options

SIMULATIONS = pytest.mark.parametrize(
    ("options", "limit"),
    [({"calibration": "bootstrap"}, MAX_BOOTSTRAP_DRAWS), ({"method": "clr"}, MAX_CLR_DRAWS)],
    ids=["bootstrap", "clr"],
)


@pytest.fixture(scope="module")
def fit():
    return model_of(random_panel(np.random.default_rng(0), 12, 5)).fit()


@SIMULATIONS
def test_too_many_draws_are_refused_before_any_is_made(fit, options, limit):
    assert Options(draws=limit, **options).draws == limit
    tracemalloc.start()
    try:
        for draws in (limit + 1, np.int64(10**12), 10**400):
            with pytest.raises(EcpanelError, match=f"limit .* is {limit:,}"):
                fit.test("x1 = 1", draws=draws, **options)
            with pytest.raises(EcpanelError, match=f"limit .* is {limit:,}"):
                fit.conf_int(draws=draws, **options)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


@SIMULATIONS
def test_the_advised_draws_run(fit, options, limit):
    with pytest.raises(EcpanelError) as refusal:
        fit.test("x1 = 1", draws=limit + 1, **options)
    draws = int(re.search(r"With draws=(\w+)", str(refusal.value))[1])
    found = fit.test("x1 = 1", draws=draws, seed=0, progress=False, **options)
    assert found.draws == draws
    assert np.sqrt(found.pval * (1 - found.pval) / draws) < 0.004


def test_a_test_that_makes_no_draws_ignores_their_number(fit):
    assert fit.test("x1 = 1", draws=10**12) == fit.test("x1 = 1")


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, level: fit.conf_int(level),
        lambda fit, level: fit.tidy(level),
        lambda fit, level: fit.predict(level=level),
        lambda fit, level: fit.to_linearmodels().conf_int(level),
        lambda fit, level: fit.plot_statistic("x1", level=level, ax=Figure().subplots()),
        lambda fit, level: fit.plot_intervals("x1", level=level, ax=Figure().subplots()),
        lambda fit, level: fit.plot_effects(level=level, ax=Figure().subplots()),
    ],
)
def test_a_level_that_looks_like_alpha_warns(fit, call):
    with pytest.warns(EcpanelWarning, match=r"5% interval.*not alpha.*level=0\.95\.") as caught:
        call(fit, 0.05)
    assert {warning.filename for warning in caught} == {__file__}
    call(fit, 0.95)


def test_a_small_level_is_still_the_coverage(fit):
    with pytest.warns(EcpanelWarning, match="not alpha"):
        found = fit.conf_int(0.05, parameters="x1", method="wald", information="expected")
    assert_allclose(found.loc["x1"], stats.norm.interval(0.05, fit.params.x1, fit.std_errors.x1))
    fit.conf_int(0.5, parameters="x1")  # the quartiles are nobody's alpha


@pytest.mark.parametrize("percent", [5, 95])
def test_a_percentage_is_pointed_to_the_coverage(fit, percent):
    with pytest.raises(EcpanelError, match=r"For 95% write level=0\.95"):
        fit.conf_int(percent)
