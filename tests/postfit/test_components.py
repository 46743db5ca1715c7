"""What follows a fit with other_effects, against dense matrices."""

import designs
import numpy as np
import pandas as pd
import pytest
from designs import DESIGNS
from helpers import estimates, user_score_variance
from numpy.testing import assert_allclose
from oracle import dummies, mundlak, score_variance

from ecpanel.vcov import independent_groups


def fitted(name, weighted=True, entities=18, **options):
    rng = np.random.default_rng(list(DESIGNS).index(name))
    frame = designs.draw(name, rng, entities, weighted=weighted)
    return frame, designs.build(name, frame).fit(**options), designs.dense(name, frame)


@pytest.mark.parametrize("name", DESIGNS)
def test_predicted_effects(name, arrangement):
    _, fit, oracle = fitted(name)
    mean, covariance = oracle.effects(estimates(fit).to_numpy())
    factors = fit.variance_components.index[:-1].str.removeprefix("sigma2_")
    found = np.vstack([fit.predicted_effects(factor) for factor in factors])
    assert_allclose(found[:, 0], mean, atol=1e-9)
    assert_allclose(found[:, 1] ** 2, np.diag(covariance), atol=1e-9)
    assert_allclose(fit.estimated_effects.iloc[:, 0], np.hstack(oracle.Z) @ mean, atol=1e-9)


@pytest.mark.parametrize("name", DESIGNS)
def test_predictions_for_new_combinations_and_unseen_levels(name, arrangement):
    frame, fit, _ = fitted(name)
    rng = np.random.default_rng(0)
    new = frame.apply(lambda column: rng.permutation(column.to_numpy()))
    for column in ("entity", "time", "group", "region", "crew"):
        new.loc[rng.choice(len(new), 9), column] = 99
    whole = designs.dense(name, pd.concat([frame, new], ignore_index=True))
    wanted = whole.forecast(estimates(fit).to_numpy(), len(frame), fit.cov.to_numpy())
    assert_allclose(fit.predict(new, level=0.9)[["predictions", "std_error"]].T, wanted, atol=1e-8)


@pytest.mark.parametrize(("enough", "key"), [(30, "entity"), (5, "group")])
@pytest.mark.parametrize("name", ["nested", "deeply nested", "villages", "five"])
def test_score_variance(name, enough, key, arrangement, monkeypatch):
    monkeypatch.setattr(independent_groups, "ENOUGH_GROUPS", enough)
    frame, fit, oracle = fitted(name, cov_type="clustered")
    theta = estimates(fit).to_numpy()
    wanted = score_variance(oracle, theta, dummies(frame[key]))[0]
    assert_allclose(user_score_variance(fit, theta), wanted, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(("entities", "groups"), [(60, "60 entities"), (300, "levels of 'group'")])
def test_the_summary_says_what_a_sandwich_is_summed_over(entities, groups):
    _, fit, _ = fitted("nested", False, entities, cov_type="robust")
    assert groups in " ".join(str(fit.summary).split())


@pytest.mark.parametrize("name", ["nested", "crossed", "villages"])
def test_hausman_is_the_mundlak_regression(name, arrangement):
    _, fit, oracle = fitted(name)
    found, wanted = fit.hausman(), mundlak(oracle, estimates(fit).to_numpy(), np.diag(oracle.w))
    assert (found.df, found.stat) == (2, pytest.approx(wanted, rel=1e-6))
