"""Every kind of model with every kind of fit gives usable numbers from every method."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import random_panel

MODELS = {
    "two-way": ("y ~ x1 + x2", {}),
    "weighted": ("y ~ x1 + x2", {"weights": "w"}),
    "entity only": ("y ~ x1 + x2", {"effects": "entity", "time": None}),
    "time only": ("y ~ x1 + x2", {"effects": "time"}),
    "no regressor": ("y ~ 0", {}),
    "repeats": ("y ~ x1 + x2", {"allow_repeats": True}),
}
FITS = [("ml", "unadjusted"), ("reml", "unadjusted"), ("ml", "robust"), ("reml", "clustered")]


@pytest.mark.parametrize(("method", "cov_type"), FITS)
@pytest.mark.parametrize("kind", MODELS)
def test_the_results_are_finite_and_consistent(build, kind, method, cov_type):
    rng, (formula, options) = np.random.default_rng(0), MODELS[kind]
    data = random_panel(rng, 12, 5, 0.7, weighted=True, repeats=kind == "repeats")
    fit = build(data, formula, **options).fit(method, cov_type)

    table = fit.tidy()
    assert np.isfinite(table.to_numpy()).all()
    assert ((table.lower <= table.estimate) & (table.estimate < table.upper)).all()
    assert table.lower["sigma2_resid"] > 0
    assert_allclose(table.std_error[fit.params.index], fit.std_errors)
    assert pickle.loads(pickle.dumps(fit)).tidy().equals(table)

    variance = fit.variance_components.index[0]
    share = fit.conf_int(parameters=f"{variance} / ({variance} + sigma2_resid)").iloc[0]
    assert 0 <= share.lower < share.upper <= 1
    for statistic in ("lrc", "c_alpha", "lm", "wald"):
        assert 0 <= fit.test({variance: 0}, method=statistic).pval <= 1

    parts = np.hstack([fit.fitted_values, fit.estimated_effects, fit.idiosyncratic])
    assert_allclose(parts.sum(axis=1), data.y, atol=1e-10)
    assert_allclose(fit.predict(data, level=0.9), fit.predict(level=0.9), atol=1e-10)
    assert variance in str(fit.summary)
