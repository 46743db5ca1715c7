"""Joint, linear and nonlinear hypotheses, and intervals for expressions, on panels."""

import warnings

import numpy as np
import pytest
import reference
from helpers import estimates, model_and_oracle, model_of
from oracle import random_panel
from scipy import optimize, stats

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents
from ecpanel.lrc import Restriction

SHARE = "sigma2_entity / (sigma2_entity + sigma2_time + sigma2_resid)"


def panel(seed=1, variances=(1, 0.05, 1), shape=(12, 6), present=0.85):
    return random_panel(np.random.default_rng(seed), *shape, present, variances)


@pytest.fixture(scope="module")
def fit():
    return model_of(panel()).fit()


@pytest.fixture(scope="module")
def rice():
    arguments = reference.arguments(reference.cases("lme4")["rice_farms"])
    return ErrorComponents.from_formula(**arguments).fit()


EQUIVALENT = [
    [
        "x1 + x2 = 1.5",
        "x1 = 1.5 - x2",
        {"x1 + x2": 1.5},
        "exp(x1) * exp(x2) = exp(1.5)",
        lambda theta: theta["x1"] + theta["x2"] - 1.5,
        Restriction(lambda theta: theta[1] + theta[2] - 1.5, lambda theta: [0, 1, 1, 0, 0, 0]),
    ],
    [
        "x1 / x2 = 2, sigma2_time = 0",
        ["sqrt(sigma2_time) = 0", "x1 = 2 * x2"],
        "log(x1) - log(x2) = log(2), sigma2_time = 0",
        lambda theta: [theta[1] / theta[2] - 2, theta["sigma2_time"]],
    ],
    [
        f"{SHARE} = 0.2",
        "4 * sigma2_entity = sigma2_time + sigma2_resid",
        lambda theta: theta[3] / theta[3:].sum() - 0.2,
    ],
]


@pytest.mark.parametrize("method", ["lrc", "c_alpha", "lr", "lm"])
@pytest.mark.parametrize("forms", EQUIVALENT)
def test_equivalent_ways_to_write_a_hypothesis_agree(fit, forms, method):
    results = [fit.test(form, method=method) for form in forms]
    assert {result.df for result in results} == {results[0].df}
    assert [result.stat for result in results] == pytest.approx(
        [results[0].stat] * len(forms), 1e-5
    )


@pytest.mark.parametrize(
    ("null", "equation"),
    [
        ("x1 * x2 = 0.5", lambda t: t[1] * t[2] - 0.5),
        ("x1 + sigma2_time = 0.6", lambda t: t[1] + t[4] - 0.6),
        ("sigma2_entity + sigma2_time = 0.1", lambda t: t[3] + t[4] - 0.1),
        ("sigma2_entity + sigma2_resid = 0.05", lambda t: t[3] + t[5] - 0.05),
        ("sigma2_entity * sigma2_resid = 4", lambda t: t[3] * t[5] - 4),
        ("x1 / sqrt(sigma2_resid) = 0.6", lambda t: t[1] / np.sqrt(t[5]) - 0.6),
    ],
)
def test_restricted_fit_is_as_good_as_scipys_on_the_oracle(null, equation):
    model, oracle = model_and_oracle(panel())
    fit = model.fit()
    found = fit.test(null).restricted
    assert equation(found) == pytest.approx(0, abs=1e-9)
    assert (found[3:] >= 0).all()
    peer = optimize.minimize(
        lambda theta: -oracle.loglike(theta) / 100,
        estimates(fit).to_numpy(),
        bounds=[(None, None)] * 3 + [(0, None), (0, None), (1e-2, None)],
        constraints={"type": "eq", "fun": equation},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert oracle.loglike(found) == pytest.approx(-100 * peer.fun, abs=1e-5)


def test_lrc_is_lr_at_the_interior_maxima_of_the_rice_data(rice):
    null = "log(seed) + log(totlabor) + log(size) = 1"
    assert rice.test(null).stat == pytest.approx(rice.test(null, method="lr").stat, abs=1e-9)
    np.testing.assert_allclose(rice.conf_int(), rice.conf_int(method="lr"), rtol=1e-7)


def test_observed_information_warns_but_passes_its_singular_point(rice):
    with pytest.warns(EcpanelWarning, match="not positive definite"):
        limits = rice.conf_int(parameters="sigma2_time", information="observed")
    np.testing.assert_allclose(limits, rice.conf_int(parameters="sigma2_time"), rtol=1e-7)

    def determinant(value):
        return np.linalg.det(rice.model.hessian(rice.test({"sigma2_time": value}).restricted))

    singular = optimize.brentq(determinant, 0.05, 0.08, xtol=1e-15)
    assert singular == pytest.approx(0.064, abs=1e-3)
    with warnings.catch_warnings(action="ignore", category=EcpanelWarning):
        result = rice.test({"sigma2_time": singular}, information="observed")
    assert result.stat == pytest.approx(rice.test({"sigma2_time": singular}).stat, abs=1e-7)


def test_wald_is_the_delta_method(fit):
    theta = estimates(fit).to_numpy()
    gradient = np.array([0, 1 / theta[2], -theta[1] / theta[2] ** 2, 0, 0, 0])
    variance = gradient @ np.linalg.solve(fit.model.information(theta), gradient)
    options = {"method": "wald", "information": "expected"}
    wanted = (theta[1] / theta[2] - 2) ** 2 / variance
    assert fit.test("x1 / x2 = 2", **options).stat == pytest.approx(wanted)
    limits = stats.norm.interval(0.95, theta[1] / theta[2], np.sqrt(variance))
    np.testing.assert_allclose(fit.conf_int(parameters="x1 / x2", **options), [limits])


@pytest.mark.filterwarnings("ignore:The confidence set .* is empty")
@pytest.mark.parametrize("variances", [(0, 0, 1), (0.1, 1, 1), (1e4, 0, 1)])
def test_the_share_stays_between_zero_and_one(variances):
    for seed in range(5):
        fit = model_of(panel(seed, variances, (5, 4), 1)).fit()
        lower, upper = fit.conf_int(parameters=[SHARE]).iloc[0]
        assert 0 <= lower < upper < 1 or np.isnan([lower, upper]).all()
        assert np.isnan(upper) or fit.test({SHARE: upper}).pval == pytest.approx(0.05, abs=1e-6)


def test_intervals_follow_a_monotone_function(fit):
    limits = fit.conf_int(
        parameters=["sigma2_time", "sqrt(sigma2_time)", "x1", "exp(-x1)"]
    ).to_numpy()
    assert limits[0, 0] == limits[1, 0] == 0
    np.testing.assert_allclose(limits[1], np.sqrt(limits[0]), rtol=1e-7)
    np.testing.assert_allclose(limits[3], np.exp(-limits[2, ::-1]), rtol=1e-7)


def test_a_ratio_with_a_weak_denominator_is_unbounded():
    frame = panel()
    frame["y"] -= frame["x2"] * (model_of(frame).fit().params["x2"] - 0.05)
    fit = model_of(frame).fit()
    with pytest.warns(EcpanelWarning, match="also accepts x1 / x2 = -"):
        lower, upper = fit.conf_int(parameters="x1 / x2").iloc[0]
    assert upper == np.inf
    assert fit.test(f"x1 = {lower} * x2").pval == pytest.approx(0.05)


def test_data_that_ask_for_a_negative_variance_give_an_empty_set():
    frame = panel(shape=(60, 4), present=1)
    frame["y"] = frame.y - frame.x1 - frame.x2
    frame["y"] -= frame.groupby("entity").y.transform("mean")
    fit = model_of(frame).fit()
    with pytest.warns(EcpanelWarning, match="empty"):
        assert fit.conf_int(parameters="sigma2_entity").isna().all(axis=None)
    assert fit.test({"sigma2_entity": 0}, alternative="greater").pval > 0.999
    remedy = fit.conf_int(parameters="sigma2_entity", method="lr", calibration="bootstrap", seed=0)
    assert remedy.iloc[0, 0] == 0 < remedy.iloc[0, 1]


def moment_estimates(frame, period_variance=None):
    """Least squares, and the analysis of variance of its residuals, for a balanced panel."""
    design = np.column_stack([np.ones(len(frame)), frame[["x1", "x2"]]])
    slopes = np.linalg.lstsq(design, frame.y, rcond=None)[0]
    table = frame.assign(u=frame.y - design @ slopes).pivot(
        index="entity", columns="time", values="u"
    )
    (entities, periods), u = table.shape, table.to_numpy()
    within = u - u.mean(0) - u.mean(1, keepdims=True) + u.mean()
    resid = np.square(within).sum() / (entities - 1) / (periods - 1)
    if period_variance is None:
        period_variance = max(u.mean(0).var(ddof=1) - resid / entities, 0)
    return [*slopes, max(u.mean(1).var(ddof=1) - resid / periods, 0), period_variance, resid]


def test_moment_estimates_can_stand_in_for_the_maximisers():
    rejected, gaps = 0, []
    for seed in range(200):
        frame = panel(seed, (0, 0.02, 1), (60, 60), 1)
        model = ErrorComponents.from_formula("y ~ x1 + x2", frame, entity="entity", time="time")
        fit, null = model.fit(), {"sigma2_time": 0.02}
        free, restricted = moment_estimates(frame), moment_estimates(frame, 0.02)
        result = fit.test(null, unrestricted=free, restricted=restricted)
        rejected += result.pval < 0.05
        gaps.append(result.stat - fit.test(null).stat)
    assert stats.binomtest(rejected, 200, 0.05).pvalue > 0.01
    assert 1e-6 < np.median(np.abs(gaps)) < 0.05
    supplied = fit.conf_int(
        parameters="sigma2_time",
        unrestricted=free,
        restricted=lambda value: moment_estimates(frame, value),
    )
    np.testing.assert_allclose(supplied, fit.conf_int(parameters="sigma2_time"), rtol=0.02)


@pytest.mark.parametrize(
    "null",
    [
        {"sigma2_time": -1},
        {"sigma2_resid": 0},
        "sigma2_entity + sigma2_time = -1",
        f"{SHARE} = 1",
        "sigma2_entity + sigma2_time = 1, sigma2_time = 2",
        "sigma2_entity + sigma2_resid = 1, sigma2_entity = 1",
        "x1 + sigma2_time = 0, x1 = 1",
    ],
)
def test_an_infeasible_null_is_an_error(fit, null):
    with pytest.raises(EcpanelError, match="infeasible"):
        fit.test(null)


@pytest.fixture(scope="module")
def on_boundary():
    data = reference.data("grunfeld_1940")
    return ErrorComponents.from_formula(
        "inv ~ value + capital", data, entity="firm", time="year"
    ).fit()


def test_a_curved_quantity_that_is_flat_at_the_estimate(on_boundary):
    limits = on_boundary.conf_int(parameters=["sigma2_time", "sigma2_time**2"]).to_numpy()
    np.testing.assert_allclose(limits[1], limits[0] ** 2, rtol=1e-6)


def test_a_quantity_with_no_derivative_at_the_estimate_is_refused(on_boundary):
    with pytest.raises(EcpanelError, match="no derivative"):
        on_boundary.conf_int(parameters="sqrt(sigma2_time) + sqrt(sigma2_entity)")


@pytest.mark.parametrize("method", ["lrc", "c_alpha", "lr"])
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("sigma2_entity + sigma2_time = 0", ""),
        ("sigma2_entity = -1e-6 * sigma2_time", ""),
        ("sigma2_resid / (sigma2_entity + sigma2_time + sigma2_resid) = 1", ""),
        ("sigma2_entity + sigma2_time = 0, value = 0.1", ", value = 0.1"),
        ("sigma2_entity + sigma2_time = value - 0.1 = 0", ", value = 0.1"),
        ("sigma2_entity + sigma2_resid = 9000 - sigma2_time, sigma2_resid = 9000",
         ", sigma2_resid = 9000"),
    ],
)  # fmt: skip
def test_a_null_that_pins_two_variances_is_tested_as_such(on_boundary, written, meant, method):
    found = on_boundary.test(written, method=method)
    joint = on_boundary.test("sigma2_entity = sigma2_time = 0" + meant, method=method)
    assert (found.df, found.stat) == (joint.df, pytest.approx(joint.stat))
    assert found.null.endswith("(so sigma2_entity = 0, sigma2_time = 0)")
    assert found.stat > 100


def test_a_null_that_merely_ends_on_two_bounds_keeps_its_one_equation():
    frame = panel(present=1)
    for key in ("entity", "time"):  # so that the data ask for two negative variances
        frame["y"] -= (frame.y - frame.x1 - frame.x2).groupby(frame[key]).transform("mean")
    result = model_of(frame).fit().test("sigma2_entity = sigma2_time")
    assert not result.restricted[-3:-1].any()
    assert (result.df, result.null) == (1, "sigma2_entity = sigma2_time")


def test_a_pinning_null_is_refused_where_it_cannot_be_spelled_out(on_boundary):
    with pytest.raises(EcpanelError, match="means that sigma2_entity = 0, sigma2_time = 0"):
        on_boundary.test(lambda theta: theta["sigma2_entity"] + theta["sigma2_time"])
    with pytest.raises(EcpanelError, match="single restriction"):
        on_boundary.test("sigma2_entity + sigma2_time = 0", alternative="greater")


def test_a_null_beside_the_corner_is_rejected_too(on_boundary):
    for value in (1e-9, 1e-3, 1.0, 30.0):
        assert on_boundary.test({"sigma2_entity + sigma2_time": value}).pval < 1e-6
    with pytest.warns(EcpanelWarning, match="overshoot.*Leave out calibration="):
        papers = on_boundary.test("sigma2_entity + sigma2_time = 1", calibration="asymptotic")
    assert papers.stat < 0


def test_an_interval_includes_a_corner_that_its_test_accepts():
    accepted = 0
    for seed in range(40):
        fit = model_of(panel(seed, (0.15, 0.15, 1))).fit()
        if fit.test("sigma2_entity + sigma2_time = 0").pval > 0.05:
            accepted += 1
            assert fit.conf_int(parameters="sigma2_entity + sigma2_time").lower.iloc[0] == 0
    assert 5 < accepted < 35
