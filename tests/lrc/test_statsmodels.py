import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ecpanel.lrc import from_statsmodels
from ecpanel.messages import EcpanelError, EcpanelWarning

sm = pytest.importorskip("statsmodels.api")


def counts(rng, size):
    """Overdispersed counts on which x2 has no effect."""
    x = sm.add_constant(rng.normal(size=(size, 2)))
    return rng.poisson(np.exp(x @ [1.0, 0.3, 0.0]) * rng.gamma(1.5, 1 / 1.5, size)), x


Y, X = counts(np.random.default_rng(0), 300)
GROUPS = np.arange(300) // 5
MODELS = {
    "Poisson": lambda x: sm.Poisson(Y, x, exposure=1 + GROUPS / 100),
    "Logit": lambda x: sm.Logit(Y > 2, x),
    "Probit": lambda x: sm.Probit(Y > 2, x),
    "NegativeBinomial": lambda x: sm.NegativeBinomial(Y, x),
    "NegativeBinomialP": lambda x: sm.NegativeBinomialP(Y, x, p=1),
    "GLM Poisson": lambda x: sm.GLM(Y, x, sm.families.Poisson()),
    "GLM Binomial": lambda x: sm.GLM(np.column_stack([Y, 1 + GROUPS]), x, sm.families.Binomial()),
}


def fitted(model, **options):
    return model.fit(method="newton", disp=0, **options)


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_estimates_lr_and_wald_match_statsmodels(make):
    full, restricted = fitted(make(X)), fitted(make(X[:, :2]))
    # The model is unfitted, which is when NegativeBinomial works with log(alpha).
    fit = from_statsmodels(make(X), robust=False).fit(0.9 * full.params)
    assert_allclose(fit.params, full.params, atol=1e-6)
    assert_allclose(fit.value, full.llf, rtol=1e-10)
    for method in ("lr", "lrc"):
        stat = fit.test("x2 = 0", method=method).stat
        assert_allclose(stat, 2 * (full.llf - restricted.llf), atol=1e-6)
    joint = "x1 = 0.2, x2 = 0"
    wald = full.wald_test(joint, scalar=True)
    assert_allclose(fit.test(joint, method="wald").stat, wald.statistic, rtol=1e-5)


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_robust_wald_intervals_match_the_sandwich(make):
    result = fitted(make(X), cov_type="HC0")
    limits = from_statsmodels(result).at(result.params).conf_int(method="wald")
    assert list(limits) == result.model.exog_names
    assert_allclose(list(limits.values()), result.conf_int(), atol=1e-6)


def test_robust_c_alpha_matches_the_robust_score_test():
    restricted = fitted(sm.GLM(Y, X[:, [0, 2]], sm.families.Poisson()))
    expected = restricted.score_test(exog_extra=X[:, [1]], cov_type="HC0")[0]
    stat = from_statsmodels(sm.Poisson(Y, X)).fit(np.zeros(3)).test("x1 = 0", method="c_alpha").stat
    # statsmodels centres the scores and divides by n - 1, which maps our statistic to this.
    assert_allclose(stat * (len(Y) - 1) / (len(Y) - stat), expected, rtol=1e-6)


def test_frequency_weights_count_as_repeated_rows():
    repeats = 1 + np.arange(300) % 4
    weighted = sm.GLM(Y, X, sm.families.Poisson(), freq_weights=repeats)
    repeated = sm.Poisson(Y.repeat(repeats), X.repeat(repeats, axis=0))
    fits = [from_statsmodels(model).fit(np.zeros(3)) for model in (weighted, repeated)]
    assert_allclose(*(fit.test("x1 = 0.2").stat for fit in fits), rtol=1e-7)


def test_an_estimated_glm_scale_is_set_aside_and_the_model_is_unchanged():
    quasi = sm.GLM(Y, X, sm.families.Poisson()).fit(scale="X2")
    fits = [from_statsmodels(model).fit(quasi.params) for model in (quasi, sm.Poisson(Y, X))]
    assert_allclose(*(fit.test("x1 = 0.2").stat for fit in fits), rtol=1e-7)
    assert quasi.model.scaletype.upper() == "X2"
    with pytest.warns(EcpanelWarning, match="scale=.* is not carried over"):
        from_statsmodels(quasi, robust=False)


def test_a_clustered_covariance_is_not_dropped_silently():
    result = fitted(sm.Poisson(Y, X), cov_type="cluster", cov_kwds={"groups": GROUPS})
    with pytest.warns(EcpanelWarning, match="'cluster' is not carried over"):
        from_statsmodels(result)


def glm():
    return sm.GLM(Y, X, sm.families.Poisson())


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    ("make", "lost"),
    [
        (lambda: glm().fit_constrained("x1 = 0"), "constraints"),
        (lambda: sm.Poisson(Y, X).fit_constrained("x1 = 0", disp=0), "constraints"),
        (lambda: sm.Logit(Y > 2, X).fit_constrained("x1 = x2", disp=0), "constraints"),
        (lambda: sm.Poisson(Y, X).fit_regularized(alpha=20, disp=0), "penalty"),
        (lambda: sm.Logit(Y > 2, X).fit_regularized(alpha=5, disp=0), "penalty"),
        (lambda: glm().fit_regularized(alpha=0.1), "penalty"),
        (lambda: glm().fit_regularized(alpha=0.1, L1_wt=0), "penalty"),
        (lambda: glm().fit_regularized(alpha=0.3, refit=True), "penalty"),
        (lambda: glm().fit(use_t=True), "use_t"),
    ],
)
def test_options_of_the_fit_are_not_dropped_silently(make, lost):
    result = make()
    with pytest.warns(EcpanelWarning, match=f"{lost}.* not carried over.*result.model") as caught:
        criterion = from_statsmodels(result)
    assert [warning.filename for warning in caught] == [__file__]
    plain = fitted(sm.Logit(Y > 2, X) if isinstance(result.model, sm.Logit) else glm())
    for made in (criterion, from_statsmodels(result.model)):
        assert_allclose(made.fit(np.zeros(3)).params, plain.params, atol=1e-6)


def test_constraints_given_as_the_hypothesis_restore_the_constrained_estimate():
    result = glm().fit_constrained("x1 = x2")
    found = from_statsmodels(result.model).fit(result.params).test("x1 = x2")
    assert_allclose(found.restricted, result.params, atol=1e-6)


def test_the_optimisers_bounds_are_not_dropped_silently():
    from_statsmodels(sm.Poisson(Y, X).fit(method="lbfgs", disp=0))  # which has no bounds to lose
    limits = [(None, None), (None, 0), (None, None)]
    result = sm.Poisson(Y, X).fit(np.zeros(3), method="lbfgs", bounds=limits, disp=0)
    with pytest.warns(EcpanelWarning, match="bounds .* not carried over.*bounds="):
        from_statsmodels(result)
    fit = from_statsmodels(result, bounds={"x1": (None, 0)}).fit(np.zeros(3))
    assert_allclose(fit.params, result.params, atol=1e-4)


def test_a_scale_is_noticed_after_the_model_was_fitted_again():
    quasi = glm().fit(scale="X2")
    from_statsmodels(quasi.model.fit(), robust=False)
    with pytest.warns(EcpanelWarning, match="scale=.* is not carried over"):
        from_statsmodels(quasi, robust=False)


def test_a_binding_bound_gives_the_fit_without_that_regressor():
    fit = from_statsmodels(sm.Poisson(Y, X), bounds={"x1": (None, 0)}).fit(np.zeros(3))
    assert fit.params[1] == 0
    assert_allclose(fit.params[[0, 2]], fitted(sm.Poisson(Y, X[:, [0, 2]])).params, atol=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.OLS(Y, X).fit(), "concentrates the error variance"),
        (lambda: sm.GLM(Y, X), "scale of its Gaussian family"),
        (lambda: sm.GLM(Y, X, sm.families.Poisson(), freq_weights=GROUPS), "weight is zero"),
        (lambda: sm.MNLogit(Y % 3, X), "form a matrix"),
        (lambda: sm.GEE(Y, X, GROUPS), "no likelihood"),
        (lambda: sm.RLM(Y, X), "no likelihood"),
        (lambda: sm.MixedLM(Y, X, GROUPS), "concentrates"),
        (lambda: sm.tsa.SARIMAX(Y), "transforms"),
        (lambda: sm.PHReg(Y + 1, X[:, 1:]), "robust=False"),
        (lambda: X, "not a statsmodels model"),
    ],
)
def test_unsuitable_models_are_refused(make, message):
    with pytest.raises(EcpanelError, match=message):
        from_statsmodels(make())


def test_under_overdispersion_lr_over_rejects_and_lrc_holds_its_level():
    rng, samples = np.random.default_rng(1), 1_000
    pvalues = []
    for _ in range(samples):
        fit = from_statsmodels(sm.Poisson(*counts(rng, 500))).fit([1.0, 0.3, 0.0])
        lrc = fit.test({"x2": 0})
        pvalues.append([lrc.pval, fit.test({"x2": 0}, method="lr", restricted=lrc.restricted).pval])
    lrc_size, lr_size = np.mean(np.less(pvalues, 0.05), axis=0)
    assert abs(lrc_size - 0.05) < 3 * np.sqrt(0.05 * 0.95 / samples)
    assert lr_size > 0.2


def test_the_manual_page_runs():
    page = (Path(__file__).parents[2] / "docs" / "own-models.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, flags=re.DOTALL)), names)
    # The page writes by hand the criterion that it first gets from statsmodels.
    assert_allclose(names["by_hand"].params, names["fit"].params, atol=1e-6)
    assert_allclose(*(names[fit].test("dose = 0.2").stat for fit in ("by_hand", "fit")), rtol=1e-5)
