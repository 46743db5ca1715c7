"""AR(1) errors where an entity's rows lie many steps of the calendar apart."""

import tracemalloc

import designs
import numpy as np
import pandas as pd
import pytest
import reference
from helpers import assert_derivatives, assert_draws_match_the_information, estimates
from numpy.testing import assert_allclose
from oracle import Serial

from ecpanel import EcpanelError, ErrorComponents

CAR1 = reference.cases("car1")
VISITS = reference.data("visits")


def model(name, **changes):
    arguments = reference.arguments(CAR1[name]) | {"errors": "ar1"} | changes
    return ErrorComponents.from_formula(**arguments)


def words(report):
    return " ".join(str(report).split())


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", CAR1)
def test_fits_reach_nlme(name, method):
    fit, wanted = model(name).fit(method), CAR1[name][method]
    assert fit.convergence.converged
    assert fit.loglik == pytest.approx(wanted["loglik"], abs=1e-6)
    assert_allclose(fit.params, wanted["params"], atol=1e-5)
    periods = CAR1[name]["gap"] / fit.model._errors.spacing.unit
    assert fit.rho_ar**periods == pytest.approx(wanted["correlation"], abs=1e-4)
    for limit in fit.conf_int(parameters="rho_ar").iloc[0]:
        assert fit.test({"rho_ar": limit}).pval == pytest.approx(0.05, abs=1e-5)


def test_reports_are_in_terms_of_the_typical_gap():
    dates = pd.Timestamp("2001-06-01") + pd.to_timedelta(VISITS.yearly, "D")
    for periods in (dates, dates.dt.strftime("%Y%m%d").astype(int)):
        fit = model("yearly", data=VISITS.assign(yearly=periods)).fit()
        text = words(fit.summary)
        assert "correlation over 1 day" in text and "364 days apart, where it is 0.872" in text
        assert "diff(" not in text and "random walk" not in text
        shown = text.partition("rho_ar**364")[2].split()[:5]
        limits = fit.conf_int(parameters="rho_ar**364").iloc[0]
        assert_allclose(np.array(shown, object)[[3, 4]].astype(float), limits, atol=1e-3)


def test_nanosecond_stamps_fit_and_forecast_as_coarser_times_do():
    days = pd.Timestamp("2001-06-01") + pd.to_timedelta(VISITS.yearly, "D")
    stamps = days.dt.as_unit("ns") + pd.to_timedelta(np.arange(len(days)) % 7, "ns")
    found = []
    for times in (days, stamps):
        frame = VISITS.assign(yearly=times)
        fit = model("yearly", data=frame).fit()
        new = pd.concat([frame[:3], frame[:3].assign(yearly=times[:3] + pd.Timedelta(days=100))])
        found.append(np.append(fit.predict(new, level=0.9), fit.loglik))
    assert_allclose(*found, rtol=1e-6)


def test_a_fine_calendar_has_no_negative_correlation():
    with pytest.raises(EcpanelError, match="from 0 to 1"):
        model("monthly").fit().test("rho_ar = -0.5")


@pytest.mark.parametrize("name", ["monthly", "daily", "stamped"])
def test_the_diagnostics_see_correlation_between_consecutive_rows(name):
    table = model(name, errors="independent").fit().diagnostics()
    by_visit = VISITS.assign(**{name: VISITS.groupby("id").cumcount()})
    wanted = model(name, errors="independent", data=by_visit).fit().diagnostics()
    assert table.stat["serial correlation"] == pytest.approx(wanted.stat["serial correlation"])
    assert table.pval["serial correlation"] < 1e-6
    assert model(name).fit().diagnostics().pval["serial correlation"] < 1e-6


def test_independent_errors_give_zero_and_a_bootstrap_that_can_leave_it():
    pvalues, zeros = [], 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=len(VISITS)) + rng.normal(size=61)[VISITS.id]
        fit = model("monthly", data=VISITS.assign(y_monthly=y)).fit()
        zeros += fit.rho_ar == 0
        assert fit.rho_ar == 0 or fit.test("rho_ar = 0", method="lr").stat > 0
        pvalues.append(fit.test("rho_ar = 0", calibration="bootstrap", draws=39, seed=rng).pval)
    # Half of the estimates are positive. Draws that could not leave 0 would reject them all.
    assert 0 < zeros < 12 and np.sum(np.array(pvalues) <= 0.05) <= 3


@pytest.mark.parametrize("name", ["one", "two", "cells"])
def test_crossing_the_rows_gives_what_the_sums_by_gap_do(name, arrangement, monkeypatch):
    monkeypatch.setattr("ecpanel.covariance.ar1.entities.Entities._by_gap", None)
    frame = designs.draw(name, np.random.default_rng(0), 12, 7, weighted=True)
    frame = frame.sample(frac=0.8, random_state=0)
    built = designs.build(name, frame, errors="ar1")
    theta = np.r_[estimates(built.fit())[:-1], 0.6]
    assert_derivatives(built, designs.dense(name, frame, True, Serial), theta)
    assert_draws_match_the_information(built._objective, 1000)


def test_timestamps_and_dummies_take_memory_in_proportion_to_the_rows():
    rng, rows = np.random.default_rng(0), 4000
    frame = pd.DataFrame({"id": np.arange(rows) // 8, "g": rng.integers(40, size=rows)})
    frame = frame.assign(t=rng.permutation(10**6)[:rows], y=rng.normal(size=rows))

    def work():
        options = {"entity": "id", "time": "t", "effects": "entity"}
        ErrorComponents.from_formula("y ~ C(g)", frame, **options).fit().diagnostics()
        ErrorComponents.from_formula("y ~ C(g)", frame, **options, errors="ar1")

    work()  # compiles
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * 8 * rows * 40  # a cross-product for each gap would take 70 copies
