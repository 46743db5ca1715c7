"""The result as an object: immutable, picklable, and tidy on request."""

import contextlib
import pickle
import subprocess
import sys
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest
from helpers import estimates, model_and_oracle
from numpy.testing import assert_allclose
from oracle import random_panel

from ecpanel import ErrorComponents

TABLES = """params cov std_errors tstats pvalues variance_components variance_decomposition
fitted_values resids estimated_effects idiosyncratic predict predicted_effects conf_int tidy"""


@pytest.fixture
def frame():
    return random_panel(np.random.default_rng(0), 60, 6, 0.8, weighted=True)


def table(fit, name):
    found = getattr(fit, name)
    return found() if callable(found) else found


def test_nothing_that_the_caller_does_changes_the_fit(frame):
    fit = model_and_oracle(frame)[0].fit()
    before = {name: pickle.dumps(table(fit, name)) for name in TABLES.split()}
    frame.iloc[:] = 0
    for name in before:
        found = table(fit, name)
        with contextlib.suppress(ValueError):  # pandas 3 hands out read-only arrays
            found.to_numpy()[:] = 0.0
        found.iloc[:] = 0.0
        found.index.name = "changed"
    for name, stored in before.items():
        assert table(fit, name).equals(pickle.loads(stored)), name
        assert table(fit, name).index.name != "changed"
    for name in ("params", "method", "summary", "anything"):
        with pytest.raises(FrozenInstanceError):
            setattr(fit, name, None)


def test_a_pickled_fit_works_in_another_process(frame):
    formula = "y ~ center(x1) + np.exp(x2)"
    model = ErrorComponents.from_formula(formula, frame, entity="entity", time="time", weights="w")
    fit = model.fit("reml", "robust")
    expected = [fit.conf_int(), fit.predict(frame.head(), level=0.9), fit.summary.as_text()]
    script = """
import pickle, sys
fit, rows = pickle.load(sys.stdin.buffer)
found = [fit.conf_int(), fit.predict(rows, level=0.9), fit.summary.as_text(), fit.hausman()]
heavy = {"matplotlib", "linearmodels", "statsmodels", "jinja2"} & set(sys.modules)
pickle.dump((found, heavy), sys.stdout.buffer)
"""
    sent = pickle.dumps((fit, frame.head()))
    done = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    found, heavy = pickle.loads(done.stdout)
    pd.testing.assert_frame_equal(found[0], expected[0])
    pd.testing.assert_frame_equal(found[1], expected[1])
    assert found[2:] == [expected[2], fit.hausman()]
    assert not heavy


def test_tidy(frame):
    model, dense = model_and_oracle(frame)
    fit = model.fit()
    tidy, theta = fit.tidy(0.9, method="lr"), estimates(fit)
    covariance = np.linalg.inv(dense.information(theta.to_numpy()))
    assert list(tidy) == ["estimate", "std_error", "lower", "upper"]
    assert_allclose(tidy.estimate, theta, rtol=1e-12)
    assert_allclose(tidy.std_error, np.sqrt(np.diag(covariance)), rtol=1e-8)
    pd.testing.assert_frame_equal(tidy[["lower", "upper"]], fit.conf_int(0.9, method="lr"))

    ratio = fit.tidy(parameters="x1 / x2").iloc[0]
    gradient = np.array([1, -theta.x1 / theta.x2]) / theta.x2
    assert ratio.estimate == pytest.approx(theta.x1 / theta.x2)
    assert ratio.std_error == pytest.approx(np.sqrt(gradient @ covariance[1:3, 1:3] @ gradient))


def test_rows_add_up_in_the_users_order(frame):
    frame = frame.sample(frac=1, random_state=0).rename(index=lambda row: f"r{row // 2}")
    fit = model_and_oracle(frame)[0].fit()
    parts = [fit.fitted_values, fit.estimated_effects, fit.idiosyncratic]
    assert all(part.index.equals(frame.index) for part in [*parts, fit.resids])
    assert_allclose(np.hstack(parts).sum(axis=1), frame.y, atol=1e-12)
    assert_allclose(
        fit.resids, frame.y - fit.params.Intercept - frame[["x1", "x2"]] @ fit.params[1:]
    )
