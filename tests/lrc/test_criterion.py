"""The paper's formulas, written out with inverses, on a criterion that is not a likelihood."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from ecpanel import EcpanelError, EcpanelWarning
from ecpanel.lrc import Criterion, Restriction

NAMES = ["a", "b", "c"]


def poisson(counts, design, robust=True, bounds=None):
    def mean(theta):
        return np.exp(design @ theta)

    def simulate(theta, rng):
        return poisson(rng.poisson(mean(theta)), design, robust, bounds)

    return Criterion(
        lambda theta: counts @ design @ theta - mean(theta).sum(),
        lambda theta: (counts - mean(theta)) @ design,
        lambda theta: -design.T * mean(theta) @ design,
        names=NAMES,
        nobs=len(counts),
        scale="sum",
        bounds=bounds,
        score_variance=(lambda t: design.T * (counts - mean(t)) ** 2 @ design) if robust else None,
        simulate=simulate,
    )


def overdispersed(**options):
    rng = np.random.default_rng(3)
    design = np.column_stack([np.ones(300), rng.normal(size=(300, 2)) @ [[1, 0.5], [0, 1]]])
    counts = rng.poisson(np.exp(design @ [0.5, 0.3, -0.05]) * rng.gamma(2, 0.5, 300))
    return poisson(counts, design, **options)


def gaussian(estimate, covariance, bounds):
    """A criterion that is exactly quadratic."""
    precision = np.linalg.inv(covariance)
    return Criterion(
        lambda theta: -0.5 * (theta - estimate) @ precision @ (theta - estimate),
        lambda theta: precision @ (estimate - theta),
        lambda theta: -precision,
        names=NAMES[: len(estimate)],
        nobs=100,
        scale="sum",
        bounds=bounds,
    )


def by_the_paper(criterion, free, restricted, jacobian):
    """LRC_α and C(α) as section 2 defines them."""

    def pieces(theta):
        return (
            criterion.value(theta),
            criterion.score(theta),
            np.linalg.inv(-criterion.hessian(theta)),
        )

    value, score, inverse = pieces(free)
    unrestricted = value + score @ inverse @ score / 2
    value, score, inverse = pieces(restricted)
    variance = np.linalg.inv(inverse)
    if criterion.score_variance:
        variance = criterion.score_variance(restricted)
    middle = np.linalg.inv(jacobian @ inverse @ variance @ inverse @ jacobian.T)
    tested = inverse @ jacobian.T @ middle @ jacobian @ inverse
    return 2 * (
        unrestricted - value - score @ (inverse - tested) @ score / 2
    ), score @ tested @ score


@pytest.mark.parametrize("robust", [False, True])
def test_general_form_at_arbitrary_estimates(robust):
    criterion = overdispersed(robust=robust)
    free, restricted = np.array([0.45, 0.33, 0.01]), np.array([0.5, 0.4, -0.1])
    jacobian = np.array([[0.4, 0.5, 0.0], [0.0, 1.0, 1.0]])
    fit = criterion.at(free)
    options = {"restricted": restricted, "calibration": "asymptotic"}
    found = [
        fit.test("a * b = 0.2, b + c = 0.3", method=method, **options).stat
        for method in ("lrc", "c_alpha")
    ]
    assert found == pytest.approx(by_the_paper(criterion, free, restricted, jacobian), rel=1e-9)


def test_general_and_subvector_forms_agree():
    criterion = overdispersed(robust=False, bounds={"c": (0, None)})
    fit = criterion.fit(np.zeros(3))
    result = fit.test({"b": 0.35})
    assert fit.params[2] == result.restricted[2] == 0.0
    general = by_the_paper(criterion, fit.params, result.restricted, np.eye(3)[[1]])[0]

    def adjusted(theta, block):
        score, hessian = (
            criterion.score(theta)[block],
            criterion.hessian(theta)[np.ix_(block, block)],
        )
        return criterion.value(theta) - score @ np.linalg.solve(hessian, score) / 2

    subvector = 2 * (adjusted(fit.params, [0, 1, 2]) - adjusted(result.restricted, [0, 2]))
    assert result.stat == pytest.approx(general) == pytest.approx(subvector)
    assert abs(result.stat - fit.test({"b": 0.35}, method="lr").stat) > 0.1


@pytest.mark.parametrize("null", ["b = 0.2", "a * b = 0.1, c = 0", "exp(a) + b**2 = 2"])
def test_lrc_is_lr_at_interior_maxima(null):
    fit = overdispersed(robust=False).fit(np.zeros(3))
    assert fit.test(null).stat == pytest.approx(fit.test(null, method="lr").stat, abs=1e-8)
    lm, c_alpha = (fit.test(null, method=method).stat for method in ("lm", "c_alpha"))
    assert lm == pytest.approx(c_alpha, abs=1e-8)


@pytest.mark.parametrize("robust", [False, True])
def test_lrc_is_c_alpha_when_the_estimates_coincide(robust):
    theta = [0.5, 0.25, 0.0]
    fit = overdispersed(robust=robust).at(theta)
    lrc, c_alpha = (fit.test("b = 0.25", method=m, restricted=theta) for m in ("lrc", "c_alpha"))
    assert lrc.stat == pytest.approx(c_alpha.stat, abs=1e-9)
    assert lrc.stat > 0.01


def test_restricted_fit_honours_a_curved_restriction_and_the_bounds_together():
    criterion = overdispersed(bounds={"c": (0, None), "b": (None, 0.25)})
    found = criterion.fit(np.zeros(3)).test("a**2 + b**2 + c**2 = 0.4").restricted
    wanted = optimize.minimize(
        lambda theta: -criterion.value(theta) / 300,
        [0.5, 0.2, 0.1],
        bounds=[(None, None), (None, 0.25), (0, None)],
        constraints={"type": "eq", "fun": lambda theta: theta @ theta - 0.4},
        tol=1e-14,
    ).x
    np.testing.assert_allclose(found, wanted, atol=1e-6)
    assert found[2] == 0.0


def test_weighted_calibration_keeps_i_out_of_the_statistic():
    criterion = overdispersed()
    fit, plain = criterion.fit(np.zeros(3)), overdispersed(robust=False).fit(np.zeros(3))
    result = fit.test("b = 0.2, c = 0", calibration="weighted")
    assert result.stat == pytest.approx(plain.test("b = 0.2, c = 0").stat)
    inverse = np.linalg.inv(-criterion.hessian(result.restricted))
    sandwich = inverse @ criterion.score_variance(result.restricted) @ inverse
    weights = np.linalg.eigvals(np.linalg.solve(inverse[1:, 1:], sandwich[1:, 1:]))
    draws = np.random.default_rng(0).chisquare(1, (400_000, 2)) @ weights
    assert result.pval == pytest.approx((draws > result.stat).mean(), abs=3e-3)


@pytest.mark.parametrize("null", ["b = 0.2", "b = 0.2, c = 0", "a * b = 0.1"])
def test_the_default_with_a_score_variance_is_the_scaled_statistic(null):
    fit, plain = (overdispersed(robust=robust).fit(np.zeros(3)) for robust in (True, False))
    factor = fit.test(null, method="c_alpha").stat / plain.test(null, method="c_alpha").stat
    result = fit.test(null)
    assert (result.calibration, plain.test(null).calibration) == ("scaled", "asymptotic")
    assert result.stat == pytest.approx(plain.test(null).stat * factor, rel=1e-9)
    assert result.pval == pytest.approx(stats.chi2.sf(result.stat, result.df))
    assert plain.test(null, calibration="scaled").stat == plain.test(null).stat
    ratio = fit.test(null, method="lr")
    assert ratio.stat == pytest.approx(plain.test(null, method="lr").stat)
    scaled = fit.test(null, method="lr", calibration="scaled")
    assert scaled.stat == pytest.approx(ratio.stat * factor, rel=1e-9)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_one_scaled_restriction_has_the_weighted_p_value(alternative):
    fit = overdispersed(bounds={"c": (0, None)}).fit(np.zeros(3))
    for value in (0.2, fit.params[1], 0.35, 0.45):
        found, weighted = (
            fit.test({"b": value}, alternative=alternative, calibration=calibration)
            for calibration in (None, "weighted")
        )
        if value < 0.45:
            assert found.rules == ("scaled",)
            assert found.pval == pytest.approx(weighted.pval, abs=1e-9)
        else:  # the correction is 7.8, which is more than one bound explains
            assert found.rules == ("scaled", "band")
            assert abs(found.pval - 0.5) > abs(weighted.pval - 0.5)


def test_remote_nulls_are_rejected_even_where_the_hessian_vanishes():
    fit = overdispersed().fit(np.zeros(3))
    for value in (-1.0, -3.0, -10.0, -20.0, 3.0, 8.0):
        assert fit.test({"a": value}).pval < 1e-6
        side = "greater" if value < 0 else "less"
        assert fit.test({"a": value}, alternative=side).pval < 1e-6


def test_signed_root_is_the_z_statistic_of_a_quadratic_criterion():
    covariance = np.array([[0.04, 0.03], [0.03, 0.09]])
    fit = gaussian(np.array([-0.1, -0.2]), covariance, {"a": (0, None), "b": (0, 1)}).fit([1, 1])
    for method in ("lrc", "c_alpha"):
        greater, less = (
            fit.test("a = 0", method=method, alternative=a) for a in ("greater", "less")
        )
        assert greater.stat == less.stat == pytest.approx(-0.5)
        assert greater.pval == pytest.approx(stats.norm.sf(-0.5)) == pytest.approx(1 - less.pval)
    upper = -0.1 + 0.2 * stats.norm.ppf(0.95)
    assert fit.conf_int(parameters="a", alternative="less")["a"] == pytest.approx((0, upper))


def test_interval_is_found_when_the_estimate_itself_is_rejected():
    covariance = np.array([[1.0, 0.95], [0.95, 1.0]])
    fit = gaussian(np.array([0.0, -9.0]), covariance, {"b": (0, None)}).fit([1, 1])
    assert fit.params[0] > 8
    paper = fit.conf_int(parameters="a", calibration="asymptotic")["a"]
    assert paper == pytest.approx(stats.norm.interval(0.95))
    given_b = stats.norm.interval(0.95, 0.95 * 9, np.sqrt(1 - 0.95**2))  # b is held at its bound
    assert fit.conf_int(parameters="a")["a"] == pytest.approx(given_b)
    with pytest.warns(EcpanelWarning, match="empty.*method='lr', calibration='bootstrap'"):
        assert np.isnan(fit.conf_int(parameters="b")["b"]).all()


def test_conditional_test_matches_its_definition():
    estimate, covariance = np.array([0.5, -0.1]), np.array([[0.09, -0.06], [-0.06, 0.16]])
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))

    def ratio(centre):
        held = optimize.nnls(whiten[:, 1:], whiten @ (centre - [0.1, 0]))[1]
        return held**2 - optimize.nnls(whiten, whiten @ centre)[1] ** 2

    slope = covariance[0] / covariance[0, 0]
    tested = 0.1 + 0.3 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    draws = np.array([ratio(estimate + slope * (value - estimate[0])) for value in tested])
    fit = gaussian(estimate, covariance, {"a": (0, None), "b": (0, None)}).fit([1, 1])
    result = fit.test({"a": 0.1}, method="clr", draws=99_999, seed=0)
    assert result.stat == pytest.approx(ratio(estimate))
    assert result.pval == pytest.approx((draws >= result.stat).mean(), abs=5e-3)


def test_means_give_the_same_answer_as_sums():
    sums = overdispersed()
    parts = ("value", "score", "hessian", "score_variance")

    def mean_of(function):
        return lambda theta: function(theta) / 300

    scaled = {name: mean_of(getattr(sums, name)) for name in parts}
    means = replace(sums, scale="mean", **scaled)
    wanted = sums.fit(np.zeros(3)).test("b = 0.2").stat
    assert means.fit(np.zeros(3)).test("b = 0.2").stat == pytest.approx(wanted)
    for name in parts[:3]:
        with pytest.raises(EcpanelError, match="sum and the other a mean"):
            replace(sums, **{name: scaled[name]}).fit(np.zeros(3))
    with pytest.warns(EcpanelWarning, match="score_variance is .* times"):
        replace(sums, score_variance=scaled["score_variance"]).fit(np.zeros(3))
    with pytest.raises(EcpanelError, match="sign"):
        replace(sums, hessian=lambda theta: -sums.hessian(theta)).fit(np.zeros(3))
    with pytest.raises(TypeError, match="scale"):
        Criterion(sums.value, sums.score, sums.hessian, names=NAMES, nobs=300)


@pytest.mark.parametrize("recycle", [False, True])
def test_bootstrap_of_a_correct_model_is_close_to_the_chi_square(recycle):
    fit = overdispersed(robust=False).fit(np.zeros(3))
    null = {"b": fit.params[1] + 0.06}
    options = {"calibration": "bootstrap", "draws": 399, "seed": 0, "recycle": recycle}
    result = fit.test(null, **options)
    assert result == fit.test(null, **options)
    assert result.failed_draws == 0
    assert result.pval == pytest.approx(fit.test(null).pval, abs=0.07)


def test_failed_draws_are_counted_and_reported():
    criterion = overdispersed(robust=False)

    def sometimes_broken(theta, rng):
        sample = criterion.simulate(theta, rng)
        return replace(sample, value=lambda theta: np.nan) if rng.random() < 0.3 else sample

    fit = replace(criterion, simulate=sometimes_broken).fit(np.zeros(3))
    with pytest.warns(EcpanelWarning, match=r"\d+ of 59 bootstrap draws failed"):
        result = fit.test("b = 0", calibration="bootstrap", draws=59, seed=0)
    assert 5 < result.failed_draws < 35
    assert result.pval == 1 / (60 - result.failed_draws)


def test_the_ratio_stands_in_where_only_the_restricted_information_is_singular():
    criterion = Criterion(
        lambda theta: -0.5 * np.sum((theta - 2) ** 2),
        lambda theta: 2 - theta,
        lambda theta: -np.eye(2),
        information=lambda theta: np.diag([1.0, theta[0] > 0.5]),
        names=["a", "b"], nobs=100, scale="sum",
    )  # fmt: skip
    fit = criterion.fit(np.ones(2))
    with pytest.warns(EcpanelWarning, match="likelihood ratio stands in"):
        assert fit.test("a = 0").stat == pytest.approx(4)
    with pytest.raises(EcpanelError, match="singular"):
        fit.test("a = 0", calibration="asymptotic")


def test_a_singular_hessian_is_an_error():
    twin = np.random.default_rng(0).normal(size=50)
    criterion = poisson(np.arange(50) % 3, np.column_stack([np.ones(50), twin, twin]))
    with pytest.raises(EcpanelError, match="singular"):
        criterion.fit(np.zeros(3)).test("a = 0")


@pytest.mark.parametrize(
    ("null", "options", "message"),
    [
        ("b**2 = 0", {}, "rank deficient"),
        ("a * b = 0.1, 2 * a * b = 0.2", {}, "rank deficient"),
        (lambda t: [t[0] - 1, 2 * t[0] - 2], {}, "rank deficient"),
        ("a = 1, 2 * a = 2", {}, "redundant"),
        ("a = 1, a = 2", {}, "contradictory"),
        ("c = -1", {}, "infeasible"),
        ("a + c = 1, a = 2", {}, "infeasible"),
        (lambda t: t["a"] ** 2 + 1, {}, "infeasible"),
        ("b = 0", {"restricted": [0.5, 0.1, 0]}, "violates the null"),
        ("b = 0", {"restricted": [0.5, 0, -1]}, "outside its bounds"),
        ("b = 0", {"restricted": {"a": 0.5, "b": 0}}, "no value for 'c'"),
        ("b = 0", {"restricted": [0.5, 0, 0], "calibration": "bootstrap"}, "recycle=True"),
        (Restriction(lambda t: t[0] * t[1], lambda t: [1, 1, 0]), {}, "not the derivative"),
        (Restriction(lambda t: t[0], lambda t: [1, 0]), {}, "shape"),
        ("a = 0, b = 0", {"alternative": "less"}, "single restriction"),
        ("a = 0", {"information": "expected"}, "only its Hessian"),
        ("a = 0", {"metod": "lr"}, "Did you mean 'method'"),
        ("a = 0", {"method": "clr", "calibration": "bootstrap"}, "its own critical value"),
        ({}, {}, "at least one entry"),
        ({"a": np.nan}, {}, "finite number"),
    ],
)
def test_bad_requests_get_clear_errors(null, options, message):
    fit = overdispersed(bounds={"c": (0, None)}).fit(np.zeros(3))
    with pytest.raises(EcpanelError, match=message):
        fit.test(null, **options)
