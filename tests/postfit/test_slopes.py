"""What follows a fit with random slopes, against dense matrices and against R."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
import reference
from helpers import estimates, user_score_variance
from numpy.testing import assert_allclose
from oracle import dummies, random_panel
from scipy import linalg
from slope_oracle import SerialSlopes, Slopes

from ecpanel import EcpanelError, ErrorComponents
from ecpanel.covariance.structure import Comment
from ecpanel.postfit.diagnostics.advice.differences import advice_on

CASES = reference.cases("slopes_postfit")
KEYS = {"entity": "entity", "time": "time"}
WALK = Comment._make([True] * len(Comment._fields))  # one for which differences help
# Each factor's groups of terms, and the model's options
MODELS = {
    "crossed": ({"entity": ["1 + x1"], "time": ["1 + x2"]}, KEYS),
    "keyless": ({"person": ["0 + x1"], "village": ["1", "0 + x2"]}, {}),
    "serial": ({"entity": ["1 + x1"], "time": ["1"]}, KEYS | {"errors": "ar1"}),
}


@cache
def panel():
    rng = np.random.default_rng(0)
    frame = random_panel(rng, 14, 7, 0.85, weighted=True)
    frame = frame.assign(
        person=frame.entity, village=frame.entity // 2, x3=rng.normal(size=len(frame))
    )
    for key, column in (("entity", "x1"), ("time", "x2"), ("village", "x2")):
        frame["y"] += rng.normal(size=14)[frame[key]] * frame[column]
    return frame


def fit_of(effects, frame=None, cov_type="unadjusted", **options):
    frame, formula = panel() if frame is None else frame, f"y ~ x1 + x2 + x3 + {effects}"
    return ErrorComponents.from_formula(formula, frame, weights="w", **options).fit("ml", cov_type)


@cache
def fitted(name, cov_type="unadjusted", shift=0):
    factors, options = MODELS[name]
    bars = " + ".join(f"({group} | {key})" for key, own in factors.items() for group in own)
    return fit_of(bars, panel().assign(x1=panel().x1 + shift), cov_type, **options)


def terms(frame, group):
    return frame.assign(**{"1": 1.0})[[t for t in group.split(" + ") if t != "0"]].to_numpy()


def dense(name, frame):
    effects = [(frame[k], [terms(frame, g) for g in own]) for k, own in MODELS[name][0].items()]
    given = frame.y, terms(frame, "1 + x1 + x2 + x3"), effects
    if name == "serial":
        return SerialSlopes(*given, frame.entity, frame.time, frame.w)
    return Slopes(*given, frame.w)


def design(name, key):
    columns = np.hstack([terms(panel(), group) for group in MODELS[name][0][key]])
    return np.hstack([dummies(panel()[key]) * column[:, None] for column in columns.T])


@pytest.mark.parametrize("name", MODELS)
def test_effects_match_dense_matrices(name):
    fit, oracle = fitted(name), dense(name, panel())
    inverse = np.linalg.inv(oracle.covariance(estimates(fit).to_numpy()[4:]))
    whole, variance = 0.0, 0.0
    for key in MODELS[name][0]:
        matrix, Z = fit.effect_covariance(key), design(name, key)
        G = np.kron(matrix, np.eye(Z.shape[1] // len(matrix)))
        labels = [key if term == "Intercept" else f"{key}[{term}]" for term in matrix]
        effect, spread = np.vstack([fit.predicted_effects(label) for label in labels]).T
        assert_allclose(effect, G @ Z.T @ inverse @ fit.resids, atol=1e-9)
        assert_allclose(spread**2, np.diag(G - G @ Z.T @ inverse @ Z @ G), atol=1e-9)
        whole, variance = whole + Z @ effect, variance + np.diag(Z @ G @ Z.T).mean()
    assert_allclose(fit.estimated_effects.squeeze(), whole, atol=1e-9)
    assert_allclose(fit.predict().squeeze() + fit.idiosyncratic.squeeze(), panel().y)
    assert fit.variance_decomposition["Effects"] == pytest.approx(variance)


@pytest.mark.parametrize("rows", [[0, 20, 40], [0, 10, 20, 30, 40, 50]])
@pytest.mark.parametrize("name", MODELS)
def test_forecasts_match_dense_matrices(name, rows):
    fit, frame = fitted(name), panel()
    both = frame.iloc[[*range(len(frame)), *rows]].reset_index(drop=True)
    both.loc[len(frame) :, ["time", "x1", "x2"]] += [7, 1.5, -1.0]
    both.loc[len(frame), ["entity", "person", "time"]] = 99, 99, 2
    both.loc[len(frame) + 1, ["entity", "person", "village"]] = 98
    new, theta, oracle = both[len(frame) :], estimates(fit).to_numpy(), dense(name, both)
    wanted = oracle.forecast(theta, len(frame), fit.cov.to_numpy())
    assert_allclose(fit.predict(new, level=0.9).iloc[:, :2].T, wanted, rtol=1e-8)
    X, alone = oracle.X[len(frame) :], np.diag(oracle.covariance(theta[4:]))[len(frame) :]
    found = fit.predict(new[["x1", "x2", "x3", "w"]], effects=False, level=0.9)
    assert_allclose(found.std_error**2, alone + np.diag(X @ fit.cov.to_numpy() @ X.T))


def test_the_names_of_terms():
    fit = fitted("keyless")
    assert fit.predicted_effects().equals(fit.predicted_effects("person[x1]"))
    assert fit.predicted_effects("person").equals(fit.predicted_effects("person[x1]"))
    with pytest.raises(EcpanelError, match=r"village\[x2\]"):
        fit.predicted_effects("village[x1]")
    with pytest.raises(EcpanelError, match="'village'"):
        fit.effect_covariance("village[x2]")


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_r(name):
    case = CASES[name]
    frame = reference.data(case["data"])
    frame = frame[frame.index % 7 != 6] if case["thinned"] else frame
    model = ErrorComponents.from_formula(case["formula"], frame)
    fit, group = model.fit("reml"), case["group"]
    assert case["singular"] == (name == "singular")
    assert_allclose(fit.effect_covariance(), case["covariance"], rtol=1e-5)
    found = [fit.predicted_effects(label) for label in (group, f"{group}[{fit.params.index[1]}]")]
    assert_allclose(np.vstack(found).T, [case["effect"], case["sd"]], rtol=1e-5, atol=1e-5)
    for way in ("satterthwaite", "kenward_roger", "cr2"):
        wanted, calibration = case[way], way.replace("cr2", "satterthwaite")
        own = model.fit("reml", "clustered") if way == "cr2" else fit
        table = own.tidy(calibration=calibration)
        assert_allclose(table.std_error, wanted["std_errors"], rtol=1e-5)
        assert_allclose(table.df_denom, wanted["df"], rtol=1e-4)
        if way != "cr2":
            null = dict(zip(table.index, wanted["null"], strict=True))
            joint = fit.test(null, calibration=calibration)
            assert_allclose([joint.stat, joint.df_denom], wanted["joint"], rtol=1e-4)


def test_the_score_variance_matches_dense_matrices():
    fit, frame = fit_of("(1 + x1 | person)", cov_type="clustered"), panel()
    theta, members = estimates(fit).to_numpy(), dummies(frame.person).T
    X, Z = terms(frame, "1 + x1 + x2 + x3"), terms(frame, "1 + x1")
    inverse = np.linalg.inv(
        Slopes(frame.y, X, [(frame.person, [Z])], frame.w).covariance(theta[4:])
    )
    solved = inverse @ fit.resids
    totals = members @ (Z * solved[:, None])
    expected = np.array([(Z.T * own) @ inverse @ Z for own in members])
    totals = totals @ linalg.sqrtm(expected.sum(axis=0) @ np.linalg.inv(totals.T @ totals)).T
    scores = (totals[:, :, None] * totals[:, None] - expected)[:, [0, 1, 0], [0, 1, 1]] / [2, 2, 1]
    leverages = np.diag(scores @ np.linalg.pinv(scores))
    n, count = len(frame), len(members)
    factor = count / (count - 1) * (n - 1) / (n - 4)
    found = user_score_variance(fit, theta) / factor
    assert_allclose(found[4:7, 4:7], scores.T * (1 + 0.6 * leverages) @ scores, rtol=1e-7)
    sums = members @ (inverse @ X * fit.resids.to_numpy()[:, None])
    assert_allclose(found[:4, :4], sums.T @ sums, rtol=1e-7)


@pytest.mark.parametrize(("name", "method"), [("crossed", "lrc"), ("serial", "wald")])
def test_a_shift_of_the_regressor_changes_no_robust_test(name, method):
    fits = [fitted(name, "robust", shift) for shift in (0, 2000)]
    for null in ({"x1": 0.5}, {"sigma2_entity[x1]": 0.5}, {"sigma2_time": 1}):
        assert_allclose(*(fit.test(null, method=method).pval for fit in fits), rtol=1e-5)
    tables = [fit.tidy(calibration="satterthwaite")[1:] for fit in fits]
    assert_allclose(*tables, rtol=1e-6)


def test_cr2_with_crossing_slopes():
    fit, frame = fitted("crossed", "clustered"), panel()
    theta, oracle, members = (
        estimates(fit).to_numpy(),
        dense("crossed", frame),
        dummies(frame.entity),
    )
    white, places = np.diag(np.sqrt(frame.w)), [3, 4, 5]
    parts = white @ oracle.parts @ white
    total, crossing = np.tensordot(theta[4:], parts, 1), np.tensordot(theta[7:10], parts[places], 1)
    x, inverse, own = white @ oracle.X, np.linalg.inv(total), total - crossing
    influence = inverse @ x @ np.linalg.inv(x.T @ inverse @ x)
    left = inverse - influence @ x.T @ inverse
    residual, shown, root = own @ left @ white @ oracle.y, own @ left @ own, linalg.sqrtm(own)
    stretch = (
        root @ np.linalg.inv(linalg.sqrtm(root @ (shown * (members @ members.T)) @ root)) @ root
    )
    adjusted = members.T[:, :, None] * (stretch @ influence)
    variances = np.sum((residual @ adjusted) ** 2, axis=0) + np.diag(
        influence.T @ crossing @ influence
    )
    table = fit.tidy(calibration="satterthwaite")
    assert_allclose(table.std_error**2, variances, rtol=1e-6)

    pairs = np.einsum("gik,ij,hjk->kgh", adjusted, shown, adjusted, optimize=True)
    slopes = np.einsum("ik,aij,jk->ak", influence, parts[places], influence)
    spread = np.linalg.inv(oracle.information(theta))[7:10, 7:10]
    noise = 2 * np.sum(pairs**2, axis=(1, 2)) + np.diag(slopes.T @ spread @ slopes)
    assert_allclose(table.df_denom, 2 * np.diag(influence.T @ total @ influence) ** 2 / noise, 1e-6)


@pytest.mark.parametrize("name", ["crossed", "keyless"])
def test_hausman_compares_what_the_levels_own_lines_leave(name):
    fit, oracle = fitted(name), dense(name, panel())
    Z, root = np.hstack([design(name, key) for key in MODELS[name][0]]), np.sqrt(oracle.w)
    x3 = oracle.X[:, 3]  # the others have random slopes
    within = x3 - Z @ np.linalg.lstsq(Z * root[:, None], x3 * root, rcond=1e-10)[0]
    factor = np.linalg.cholesky(oracle.covariance(estimates(fit).to_numpy()[4:]))
    white = np.linalg.solve(factor, np.column_stack([oracle.X, within, oracle.y]))
    short, long = (np.linalg.lstsq(white[:, :k], white[:, -1], rcond=None)[1][0] for k in (4, 5))
    found = fit.hausman()
    assert (found.stat, found.df) == pytest.approx(((short / long - 1) * (oracle.n - 5), 1))
    assert fit.hausman("clustered").df == 1


def test_diagnostics_have_a_row_for_each_variance():
    fit = fit_of("(1 + x1 | entity)", **KEYS)
    table = fit.diagnostics()
    assert table.index[:3].tolist() == ["entity effect", "entity[x1] effect", "time effect"]
    assert table.pval.notna().all()
    assert table.pval.iloc[1] == fit.test({"sigma2_entity[x1]": 0}).pval
    assert "(1 + x1 | entity) + (1 | time)'" in table.remedy["time effect"]
    assert "(1 + x1 | entity) + entity_mean(x1)" in table.remedy["correlated effects"]


def test_the_differences_keep_the_formulas_intercepts():
    fit = fit_of("(1 | entity)", errors="ar1", **KEYS)
    assert "diff(x3) + (1 | entity)'" in advice_on(WALK, fit._fitted)
    assert "slope on a trend" in advice_on(WALK, fitted("serial")._fitted)


def test_diagnostics_without_keys():
    table = fitted("keyless", "robust").diagnostics()
    assert table.index[table.pval.isna()].tolist() == ["serial correlation"]
    assert table.index[:3].tolist() == ["person[x1] effect", "village effect", "village[x2] effect"]
    assert "within the levels of 'person'" in table.remedy["correlated effects"]
    keys_alone = fit_of("(1 | village)", **KEYS)
    assert "(1 | village) + (1 | entity)'" in keys_alone.diagnostics().remedy["entity effect"]


def test_a_smaller_fit_may_drop_slopes_effects_and_covariances():
    chain = {
        "(x1 | person) + (1 | village)": 4,
        "(x1 | person)": 3,
        "(x1 || entity)": 2,  # the same levels
        "(1 | person)": 1,
    }
    fits = {fit_of(effects): count for effects, count in chain.items()}
    for larger, smaller in combinations(fits, 2):
        found = larger.test(smaller, method="lr")
        assert found.df == fits[larger] - fits[smaller]
        assert found.stat == pytest.approx(2 * (larger.loglik - smaller.loglik), abs=1e-6)
        with pytest.raises(EcpanelError, match="nested the other way"):
            smaller.test(larger)
    with pytest.raises(EcpanelError, match="slope on 'x1' for 'person', with the same values"):
        next(iter(fits)).test(fit_of("(x1 || person)", panel().assign(x1=panel().x1 + 1)))


def test_the_moment_estimators_refuse_slopes():
    model = ErrorComponents.from_formula("y ~ x1 + (x1 | entity)", panel(), **KEYS)
    with pytest.raises(EcpanelError, match="it has random slopes"):
        model.fit("swar")
