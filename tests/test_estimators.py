"""What `ErrorComponents.fit` and the reports ask of an estimator."""

import math
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

from ecpanel import ErrorComponents
from ecpanel.estimators import registry
from ecpanel.estimators.instruments import InstrumentalEstimator, Strata, TwoStages
from ecpanel.likelihood.search.maxima import Likelihood

ENTITIES, PERIODS = 300, 4


@pytest.fixture
def frame():
    rng, rows = np.random.default_rng(0), ENTITIES * PERIODS
    entity, time = np.divmod(np.arange(rows), PERIODS)
    x, z, error = rng.standard_normal((3, rows))
    effect = rng.standard_normal(ENTITIES)[entity]
    columns = {"x": x + z, "z": z, "effect": effect, "y": x + z + effect + error}
    return pd.DataFrame({"entity": entity, "time": time, **columns})


def one_way(formula, frame, **options):
    keys = {"entity": "entity", "time": "time", "effects": "entity"}
    return ErrorComponents.from_formula(formula, frame, **keys, **options)


def words(report):
    return " ".join(str(report).split())


def test_a_new_estimator_fits_and_reports(frame, monkeypatch):
    """G2SLS at equal variances, against two-stage least squares on the quasi-demeaned rows."""
    instruments = np.array([np.ones(len(frame)), frame["z"]])

    class G2SLS(InstrumentalEstimator):
        titles: ClassVar = {"own": "G2SLS"}
        assumption, more_instruments = "the instruments are valid", "Add one."

        @classmethod
        def fit(cls, method, objective, sample, **options):
            entity = sample.panel.keys["entity"].codes
            parts = Strata(instruments, entity)
            between = parts.between / math.sqrt(1 + PERIODS)
            white = np.linalg.inv(np.linalg.cholesky(parts.gram + between.T @ between)).T
            strata = Strata(sample.working_columns().form(), entity)
            stages = TwoStages(strata, np.ones(2), parts.within, between, np.vstack([white] * 2))
            return cls.of(method, sample, stages)

    monkeypatch.setattr(registry, "ESTIMATORS", [*registry.ESTIMATORS, G2SLS])
    fit = one_way("y ~ x", frame).fit("own")
    rows = frame.assign(one=1.0)[["one", "x", "z", "y"]]
    rows -= (1 - (1 + PERIODS) ** -0.5) * rows.groupby(frame["entity"]).transform("mean")
    x, z, y = (rows[names].to_numpy() for names in (["one", "x"], ["one", "z"], "y"))
    inverse = np.linalg.inv(z.T @ x)
    slopes = inverse @ z.T @ y
    spread = np.sum((y - x @ slopes) ** 2) / (len(y) - 2)
    np.testing.assert_allclose(fit.params, slopes)
    np.testing.assert_allclose(fit.cov, spread * inverse @ z.T @ z @ inverse.T)
    assert "Method G2SLS" in words(fit.summary) and "from Wald's test" in words(fit.summary)


def test_hausman_taylor_searches_no_likelihood(frame, monkeypatch):
    model = one_way("y ~ x + z", frame)
    monkeypatch.delattr(Likelihood, "find_maxima")
    assert math.isnan(model.fit("hausman_taylor", correlated="x").loglik)


def test_merging_levels_is_not_said_to_keep_the_estimates(frame):
    """The first period covaries with the others by more than its own variance."""
    frame["y"] = frame["y"].where(frame["time"] > 0, 0.5 * frame["effect"])
    fit = one_way("y ~ 1", frame, variance_by="time").fit()
    text = words(fit.summary(parameters="Intercept"))
    assert "negative sigma2_resid[0]" in text and "Merge levels" in text
    assert "has other estimates" in text and "same estimates" not in text
    merged = one_way("y ~ 1", frame.assign(late=frame["time"] > 1), variance_by="late").fit()
    assert merged.loglik < fit.loglik - 1
    assert "reject the model" not in words(merged.summary(parameters="Intercept"))
