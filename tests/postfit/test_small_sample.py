"""t and F tests, against lmerTest, pbkrtest, clubSandwich and dense matrices."""

import designs
import numpy as np
import pytest
import reference
from helpers import estimates
from oracle import Dense, Serial, dummies
from scipy import linalg, stats

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents
from ecpanel.numerics import memory
from ecpanel.vcov import cluster_pairs

CASES = reference.cases("small_sample")
SERIAL = reference.cases("cr2_serial")
WAYS = {
    "satterthwaite_ml": ("ml", "satterthwaite"),
    "satterthwaite_reml": ("reml", "satterthwaite"),
    "kenward_roger": ("reml", "kenward_roger"),
    "cr2": ("reml", "satterthwaite"),
}


def model(name, **changes):
    return ErrorComponents.from_formula(**reference.arguments(CASES[name]) | changes)


@pytest.mark.parametrize(
    ("name", "way"), [(name, way) for name in CASES for way in WAYS if way in CASES[name]]
)
def test_agrees_with_r(name, way):
    case, (method, calibration) = CASES[name], WAYS[way]
    fit, wanted = model(name).fit(method), case[way]
    if way == "cr2":
        labels = reference.data(case["data"])[case["clusters"]]
        fit = fit.model.fit(method, "clustered", clusters=labels)
    # lmerTest differentiates numerically, and lme4's estimates are good to about 1e-6.
    table = fit.tidy(method="wald", calibration=calibration)
    np.testing.assert_allclose(table.std_error, wanted["std_errors"], rtol=1e-5)
    np.testing.assert_allclose(table.df_denom, wanted["df"], rtol=1e-4)
    terms = fit.test_terms(calibration=calibration)
    np.testing.assert_allclose(np.log(terms.pval), np.log(wanted["pvalues"][1:]), rtol=1e-4)
    null = dict(zip(table.index[-2:], wanted["null"], strict=True))
    joint = fit.test(null, calibration=calibration)
    found = joint.stat, joint.df_denom, np.log(joint.pval)
    stat, df, pval = wanted["joint"].values()
    np.testing.assert_allclose(found, [stat, df, np.log(pval)], rtol=1e-4)


@pytest.mark.parametrize("name", SERIAL)
def test_cr2_with_serial_errors_is_clubsandwichs_on_the_whitened_rows(name):
    case = SERIAL[name]
    built = ErrorComponents.from_formula(**reference.arguments(case), errors="ar1")
    table = built.fit("reml", "clustered").tidy(calibration="satterthwaite")
    np.testing.assert_allclose(table.std_error, case["whitened"]["std_errors"], rtol=1e-5)
    np.testing.assert_allclose(table.df_denom, case["whitened"]["df"], rtol=1e-5)
    # The distance from the other choice of a root, which the manual states.
    np.testing.assert_allclose(table.std_error, case["original"]["std_errors"], rtol=0.063)


@pytest.mark.parametrize("cells", [1, 400, 2**20])
@pytest.mark.parametrize("way", [cluster_pairs._by_pairs, cluster_pairs._by_moments])
def test_either_sum_over_pairs_of_clusters_is_the_plain_one(way, cells, monkeypatch):
    monkeypatch.setattr(memory, "_PIECE_CELLS", cells)
    rng, q, size = np.random.default_rng(0), 5, 7
    root = rng.normal(size=(size, size))
    batches = [
        cluster_pairs.Influence(
            rng.normal(size=(g, r, q)), rng.normal(size=(g, r, u)), rng.integers(size, size=(g, u))
        )
        for g, r, u in [(3, 2, 4), (1, 5, 7), (4, 1, 2)]
    ]
    parts = [f.T @ d @ root[used] for batch in batches for f, d, used in zip(*batch, strict=True)]
    pairs = [one @ other.T for one in parts for other in parts]
    wanted = sum(np.trace(pair) ** 2 + np.trace(pair @ pair) for pair in pairs)
    assert way(batches, root) == pytest.approx(wanted, rel=1e-12)


def test_a_balanced_contrast_gets_the_exact_f_test():
    frame = reference.data("grunfeld").assign(size=lambda f: f.firm % 3)
    fit = model("grunfeld_entity", formula="inv ~ C(size)", data=frame).fit("reml")
    means = frame.groupby("firm")[["inv", "size"]].mean()
    exact = stats.f_oneway(*(group for _, group in means.groupby("size").inv))
    for calibration in ("satterthwaite", "kenward_roger"):
        found = fit.test_terms(calibration=calibration).loc["C(size)"]
        np.testing.assert_allclose(found, [exact.statistic, 2, 7, exact.pvalue], rtol=1e-7)


def test_tests_and_intervals_agree():
    fit, options = model("grunfeld_twoway").fit("reml"), {"calibration": "kenward_roger"}
    for quantity in ("Intercept", "value / capital"):
        lower = fit.conf_int(0.9, parameters=quantity, **options).lower.item()
        result = fit.test({quantity: lower}, **options)
        assert result.pval == pytest.approx(0.1)
        assert f"F(1, {result.df_denom:.2f})" in repr(result) and "Kenward-Roger" in repr(result)
        one_sided = fit.test({quantity: lower}, alternative="greater", **options)
        assert (one_sided.stat**2, one_sided.pval) == pytest.approx((result.stat, 0.05))
        limits = fit.conf_int(parameters=quantity, alternative="greater", **options).iloc[0]
        assert limits.tolist() == pytest.approx([lower, np.inf])


def serial_or_not(name, serial, seed):
    rng = np.random.default_rng(seed)
    if serial:
        frame = designs.draw_serial(name, rng, 0.5, 18, 5, variance=1, weighted=True)
    else:
        frame = designs.draw(name, rng, weighted=True)
    built = designs.build(name, frame, errors="ar1" if serial else "independent")
    return frame, built, designs.dense(name, frame, True, Serial if serial else Dense)


def derivative(function, theta, place):
    step = 1e-4 * np.eye(len(theta))[place]
    return (function(theta + step) - function(theta - step)) / 2e-4


@pytest.mark.parametrize(("name", "serial"), [("villages", False), ("two", True), ("nested", True)])
def test_satterthwaite_with_weights_and_serial_errors(name, serial):
    _, built, oracle = serial_or_not(name, serial, 3)
    fit = built.fit("reml")
    theta = estimates(fit).to_numpy()
    free = [place for place in range(len(theta)) if theta[place]]

    def variances(at):
        return np.diag(
            np.linalg.inv(oracle.X.T @ np.linalg.solve(oracle.covariance(at[3:]), oracle.X))
        )

    slopes = np.array([derivative(variances, theta, place) for place in free])
    spread = np.linalg.inv(-oracle.hessian(theta)[np.ix_(free, free)])
    wanted = 2 * variances(theta) ** 2 / np.diag(slopes.T @ spread @ slopes)
    np.testing.assert_allclose(fit.tidy(calibration="satterthwaite").df_denom, wanted, rtol=1e-4)


def test_kenward_roger_with_weights_and_four_factors():
    _, built, oracle = serial_or_not("villages", False, 4)
    fit = built.fit("reml")
    variances, x = fit.variance_components.to_numpy(), oracle.X
    parts, inverse = map(oracle.covariance, np.eye(5)), np.linalg.inv(oracle.covariance(variances))
    moved = [part @ inverse @ x for part in parts]
    phi = np.linalg.inv(x.T @ inverse @ x)
    spread = np.linalg.inv(oracle.information(estimates(fit).to_numpy())[3:, 3:])
    left = inverse - inverse @ x @ phi @ x.T @ inverse
    bias = sum(spread[a, b] * moved[a].T @ left @ moved[b] for a, b in np.ndindex(5, 5))
    wanted = np.sqrt(np.diag(phi + 2 * phi @ bias @ phi))
    np.testing.assert_allclose(fit.tidy(calibration="kenward_roger").std_error, wanted, rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "serial", "by"),
    [
        ("two", False, "entity"),
        ("two", True, "group"),
        ("five", False, "group"),
        ("one", False, "time"),
    ],
)
def test_cr2_with_crossing_effects_weights_and_serial_errors(name, serial, by):
    frame, built, oracle = serial_or_not(name, serial, 5)
    fit = built.fit("reml", "clustered", clusters=frame[by])
    theta, same = estimates(fit).to_numpy(), np.equal.outer(*[frame[by].to_numpy()] * 2)
    count, nested = len(fit.variance_components) - 1, theta[3:].copy()
    for factor in range(count):
        part = oracle.covariance(np.eye(len(nested))[factor])
        nested[factor] *= not part[~same].any()
    errors = oracle.covariance(np.append(np.zeros(count), nested[count:]))
    white = np.linalg.inv(linalg.sqrtm(errors))  # which root does not matter
    total, own = (white @ oracle.covariance(v) @ white for v in (theta[3:], nested))
    x, inverse = white @ oracle.X, np.linalg.inv(total)
    influence = inverse @ x @ np.linalg.inv(x.T @ inverse @ x)
    left = inverse - influence @ x.T @ inverse
    residual, shown = own @ left @ white @ oracle.y, own @ left @ own
    root = linalg.sqrtm(own)
    stretch = root @ np.linalg.inv(linalg.sqrtm(root @ (shown * same) @ root)) @ root
    adjusted = [member[:, None] * (stretch @ influence) for member in dummies(frame[by]).T]
    scores = np.array([residual @ part for part in adjusted])
    crossing = influence.T @ (total - own) @ influence
    table = fit.tidy(calibration="satterthwaite")
    np.testing.assert_allclose(table.std_error**2, np.diag(scores.T @ scores + crossing), rtol=1e-6)

    pairs = np.einsum("gik,ij,hjk->kgh", adjusted, shown, adjusted, optimize=True)
    places = [f for f in range(count) if nested[f] != theta[3 + f]]
    parts = [white @ oracle.covariance(np.eye(len(nested))[f]) @ white for f in places]
    slopes = [np.diag(influence.T @ part @ influence) for part in parts]
    spread = np.linalg.inv(oracle.information(theta))[3:, 3:][np.ix_(places, places)]
    noise = 2 * np.sum(pairs**2, axis=(1, 2)) + np.diag(np.transpose(slopes) @ spread @ slopes)
    mean = np.trace(pairs, axis1=1, axis2=2) + np.diag(crossing)
    np.testing.assert_allclose(mean, np.diag(np.linalg.inv(x.T @ inverse @ x)), rtol=1e-7)
    np.testing.assert_allclose(table.df_denom, 2 * mean**2 / noise, rtol=1e-6)


def test_cr2_says_what_the_clusters_cannot_show():
    fit = model("grunfeld_entity", formula="inv ~ value + I(firm == 1)").fit(cov_type="clustered")
    with pytest.warns(EcpanelWarning, match="single cluster"):
        fit.conf_int(parameters=fit.params.index[-1], calibration="satterthwaite")
    fit = model("grunfeld_entity", formula="inv ~ value + C(year)").fit(cov_type="clustered")
    with pytest.warns(EcpanelWarning, match=r"'C\(year\)' was not tested.*10 clusters cannot"):
        terms = fit.test_terms(calibration="satterthwaite")
    assert terms.pval.isna().tolist() == [False, True] and terms.df.tolist() == [1, 19]


@pytest.mark.parametrize(
    ("fitted", "null", "options", "message"),
    [
        ({}, "value = 0", {}, "needs REML"),
        ({"method": "reml", "cov_type": "robust"}, "value = 0", {}, "use calibration='satterth"),
        ({"method": "reml"}, "sigma2_entity = 1", {}, "coefficients alone"),
        ({"method": "reml"}, "value = 0", {"method": "lr"}, "Use method='wald'"),
        ({"method": "reml"}, "value = 0", {"information": "observed"}, "without information="),
        ({"method": "reml"}, lambda t: [t[1], 2 * t[1]], {}, "rank"),
    ],
)
def test_refusals(fitted, null, options, message):
    with pytest.raises(EcpanelError, match=message):
        model("grunfeld_entity").fit(**fitted).test(null, calibration="kenward_roger", **options)
