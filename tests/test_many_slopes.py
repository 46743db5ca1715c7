"""Several slopes on each of two crossed factors."""

import numpy as np
import pytest
from experiments import experiment, maximal_formula
from helpers import assert_derivatives, estimates
from slope_cases import model_and_slopes, random_theta, sloped_frame
from slope_oracle import Slopes

from ecpanel import ErrorComponents
from ecpanel.likelihood.units.few_levels import FewLevels
from ecpanel.lrc.intervals.inversion import Inversion
from ecpanel.numerics import short_cuts


def model_and_oracle(seed, terms, subjects, items):
    frame = experiment(np.random.default_rng(seed), terms, subjects, items)
    design = frame.filter(like="x").assign(one=1.0).iloc[:, np.r_[-1, : terms - 1]].to_numpy()
    effects = [(frame[factor], [design]) for factor in ("subject", "item")]
    model = ErrorComponents.from_formula(maximal_formula(frame), frame)
    return model, Slopes(frame.y, design, effects)


@pytest.mark.parametrize("rank", [None, 1, 0])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("design", ["beside periods", "on the periods", "crossed", "all"])
def test_both_eliminations_have_the_dense_derivatives(design, dense, rank, monkeypatch):
    monkeypatch.setattr(FewLevels, "is_cheaper", lambda *sizes: dense)
    for varied in (False, True):
        model, oracle = model_and_slopes(sloped_frame(1), design, varied, reml=varied)
        assert_derivatives(model, oracle, random_theta(oracle, np.random.default_rng(2), rank))
        assert isinstance(model._objective.likelihood.statistics.parts[0], FewLevels) == dense


@pytest.mark.parametrize("seed", range(2))
def test_a_remote_null_is_climbed_to_the_end_of_its_ridge(seed):
    """With the intercept held at 0, one variance is a thousand times the others."""
    model, oracle = model_and_oracle(seed, 2, 10, 8)
    restricted = model.fit().test("Intercept = 0", method="lr").restricted
    assert oracle.loglike(restricted) > oracle.maximize({0: 0.0})[1] - 1e-6


@pytest.mark.parametrize("seed", range(2))
def test_the_mixed_starts_find_nothing_more(seed):
    found = []
    for starts in (short_cuts.always("NO_MIXTURES_FROM"), short_cuts.switched_off()):
        with starts:
            fit = model_and_oracle(seed, 3, 24, 20)[0].fit()
            found.append([*estimates(fit), *fit.conf_int(parameters="x1").iloc[0]])
    np.testing.assert_allclose(*found, atol=1e-6)


@pytest.mark.parametrize(
    "options, inverted",
    [
        ({"parameters": ["x1", "sigma2_item"]}, ["x1", "sigma2_item"]),
        ({"parameters": ["x1", "sigma2_item"], "calibration": "satterthwaite"}, ["sigma2_item"]),
    ],
)
def test_a_summary_computes_only_what_it_shows(options, inverted, monkeypatch):
    labels, interval = [], Inversion.interval
    monkeypatch.setattr(Inversion, "interval", lambda s: labels.append(s._label) or interval(s))
    text = model_and_oracle(0, 2, 10, 8)[0].fit("reml").summary(**options).as_text()
    assert labels == inverted
    assert "sigma2_subject" not in text
