"""EC2SLS and G2SLS, beside plm and beside linearmodels on quasi-demeaned rows."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS, IVGMM
from numpy.testing import assert_allclose

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents, compare

CASES = reference.cases("instruments")
KEYS = {"entity": "entity", "time": "time", "effects": "entity"}
AR = {"method": "anderson_rubin"}
WEAK = pytest.mark.filterwarnings(
    "ignore:The instruments are weak", "ignore:The estimated variances"
)


def panel(strength=1.0, seed=0, entities=120, periods=5):
    rng = np.random.default_rng(seed)
    entity, time = np.nonzero(rng.random((entities, periods)) < 0.85)
    x, z, z2, u, v, v2 = rng.normal(size=(6, len(time))) + rng.normal(size=(6, entities))[:, entity]
    w, w2 = strength * (z + z2 / 2) + x + v + u, strength * (z2 - z) + v2 - u
    frame = pd.DataFrame({"x": x, "z": z, "z2": z2, "w": w, "w2": w2, "y": 1 + x + w / 2 + u})
    return frame.assign(entity=entity, time=time, region=entity % 40, one=1.0)


FRAME = panel()


def build(formula="y ~ x + [w ~ z + z2]", frame=FRAME, **options):
    return ErrorComponents.from_formula(formula, frame, **KEYS | options)


def quasi_demeaned(fit, frame=FRAME):
    entity, resid = fit.variance_components
    by = frame.groupby("entity")
    theta = 1 - (1 + by.y.transform("size") * entity / resid) ** -0.5
    return frame.drop(columns="entity") - by.transform("mean").mul(theta, axis=0)


def words(report):
    return " ".join(str(report).split())


@WEAK
@pytest.mark.parametrize("method", ["ec2sls", "g2sls"])
@pytest.mark.parametrize("name", CASES)
def test_the_estimates_are_plms(name, method):
    case, frame = CASES[name], reference.data(CASES[name]["data"])
    frame = frame[np.arange(1, len(frame) + 1) % 11 != 0] if case["thinned"] else frame
    formula = "{outcome} ~ [{endogenous} ~ {instruments}] + {exogenous}".format(**case)
    fit = build(formula, frame, entity=case["entity"], time="year").fit(method)
    found = fit.params, fit.std_errors, fit.variance_components
    for ours, key in zip(found, ("params", "std_errors", "variances"), strict=True):
        assert_allclose(ours, case[method][key], rtol=1e-9)


@pytest.mark.parametrize("method", ["ec2sls", "g2sls"])
def test_the_sandwich_and_the_tests_of_the_instruments_are_linearmodels(method):
    plain = build().fit(method)
    fit = build().fit(method, "clustered", clusters=FRAME.region)
    rows, names = quasi_demeaned(fit), ["one", "x", "z", "z2"]
    means = FRAME.groupby("entity")[names].transform("mean")
    both = pd.concat([means, (FRAME[names] - means).iloc[:, 1:].add_prefix("within ")], axis=1)
    data = rows.y, None, rows[["one", "x", "w"]], both if method == "ec2sls" else rows[names]
    clustered = {"cov_type": "clustered", "clusters": FRAME.region, "debiased": True}
    assert_allclose(fit.cov, IV2SLS(*data).fit(**clustered).cov, rtol=1e-8)
    hansen = IVGMM(*data, weight_type="clustered", clusters=FRAME.region).fit().j_stat
    assert (fit.hausman().stat, fit.hausman().df) == pytest.approx((hansen.stat, hansen.df))
    assert plain.hausman().method == "Sargan"


def test_the_first_stage_f_of_one_instrument_is_its_clustered_t_squared():
    fit = build("y ~ x + [w ~ z]").fit("g2sls")
    rows = quasi_demeaned(fit)
    first = sm.OLS(rows.w, rows[["one", "x", "z"]]).fit("pinv", "cluster", {"groups": FRAME.entity})
    assert fit._estimator.strengths["w"] == pytest.approx(first.tvalues["z"] ** 2)
    assert f"First-stage F: w {first.tvalues['z'] ** 2:.1f}" in words(fit.summary)


def test_two_regressors_that_share_one_strong_instrument_are_weak():
    frame = FRAME.assign(w2=FRAME.w + np.cos(np.arange(len(FRAME)) ** 2))
    with pytest.warns(EcpanelWarning, match="weak for 'w', 'w2'"):
        build("y ~ x + [w + w2 ~ z + z2]", frame).fit("g2sls", "clustered")
    with pytest.raises(EcpanelError, match="one endogenous"):
        build("y ~ x + [w + w2 ~ z + z2]").fit("g2sls").conf_int(**AR)


def test_anderson_and_rubins_statistic_is_the_score_test_of_the_instruments():
    fit = build().fit("ec2sls")
    rows = quasi_demeaned(fit)
    columns = np.column_stack([rows.y - 0.4 * rows.w, rows.z, rows.z2])
    left = sm.OLS(columns, rows[["one", "x"]].to_numpy()).fit().resid
    scores = pd.DataFrame(left[:, 1:] * left[:, :1]).groupby(FRAME.entity).sum().to_numpy()
    found = fit.test("2 * w = 0.8", **AR)
    assert found.stat == pytest.approx(
        scores.sum(0) @ np.linalg.solve(scores.T @ scores, scores.sum(0))
    )
    assert found.df == 2 and "Anderson-Rubin" in repr(found)
    table = fit.tidy(0.9, pvalues=True, **AR)
    for limit in table.lower.item(), table.upper.item():
        assert fit.test({"w": limit}, **AR).pval == pytest.approx(0.1)
    assert table.pvalue.item() == pytest.approx(fit.test("w = 0", **AR).pval)
    assert "Anderson and Rubin's test for 'w'" in words(fit.summary(**AR))


@WEAK
@pytest.mark.filterwarnings("ignore:Anderson and Rubin's set")
def test_with_weak_instruments_its_set_is_what_the_test_accepts():
    shapes = set()
    for seed in range(40):
        fit = build(frame=panel(0.08, seed)).fit("g2sls")
        test = fit._estimator._anderson_rubin
        pieces = test.accepted(0.95)
        for slope in np.tan(np.linspace(-1.57, 1.57, 60)):
            assert (test.statistic(slope) < 5.991465) == any(a < slope < b for a, b in pieces)
        shapes.add((len(pieces), bool(np.isinf(fit.conf_int(**AR)).all(axis=None))))
    assert shapes >= {(1, False), (1, True), (2, True)}


def test_an_instrument_that_is_constant_within_entities_still_gives_the_variances():
    frame = panel(entities=3000).assign(z=lambda d: d.groupby("entity").z.transform("mean"))
    fit = build("y ~ x + [w ~ z]", frame).fit("g2sls")
    assert_allclose(fit.variance_components, 1, atol=0.1)


def test_the_means_that_are_advised_give_the_within_estimates():
    means = "entity_mean(x) + entity_mean(z)"
    frame = FRAME[FRAME.groupby("entity").y.transform("size") == 5]
    fit = build(f"y ~ x + {means} + [w ~ z]", frame).fit("g2sls")
    within = IV2SLS.from_formula("y ~ C(entity) + x + [w ~ z]", frame).fit()
    assert_allclose(fit.params[["x", "w"]], within.params[["x", "w"]])


def test_instruments_may_be_lags_and_categories_in_any_units():
    frame = FRAME.assign(kind=np.where(FRAME.z2 > 0, "up", "down"), z=1e7 + FRAME.z * 1e3)
    with pytest.warns(EcpanelWarning, match="Dropped"):
        fit = build("y ~ x + [w ~ z + kind + lag(x) + x]", frame).fit("ec2sls")
    made = FRAME.merge(
        FRAME[["entity", "time", "x"]].eval("time = time + 1"), on=["entity", "time"]
    )
    wanted = build("y ~ x_x + [w ~ z + I(z2 > 0) + x_y]", made).fit("ec2sls")
    assert_allclose(fit.params, wanted.params, rtol=1e-8)
    assert fit.predict(FRAME[["x", "w", "entity"]]).notna().all(axis=None)


def test_a_dot_leaves_out_the_brackets_columns_and_margins_follow_interactions():
    fit = build("y ~ . + [w + w:x ~ z + z:x]", FRAME[["y", "x", "w", "z", "entity", "time"]]).fit(
        "g2sls"
    )
    assert list(fit.params.index) == ["Intercept", "x", "w", "w:x"]
    wanted = fit.params["w"] + fit.params["w:x"] * FRAME.x.mean()
    assert fit.marginal_effects("w").estimate.item() == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("terms", "made"),
    [("w:x + [w ~ z]", "w:x"), ("entity_mean(w) + [w ~ z]", "entity_mean"), ("[w ~ I(w**3)]", "I")],
)
def test_a_function_of_an_endogenous_regressor_that_is_taken_as_exogenous_warns(terms, made):
    with pytest.warns(EcpanelWarning, match=f"taken as exogenous: '{made}"):
        model = build(f"y ~ x + {terms}")
    assert "taken as exogenous" in model._layout.caveats[0]


def test_variances_that_a_weak_stratum_spoils_are_pointed_out():
    case, frame = "log(emp) ~ log(capital) + [log(wage) ~ log(output)]", reference.data("empluk")
    with pytest.warns(EcpanelWarning) as caught:
        build(case, frame, entity="firm", time="year").fit("g2sls")
    assert any("Use cov_type='clustered'" in str(each.message) for each in caught)


def test_the_usual_table():
    ols = smf.ols("y ~ x + w", FRAME).fit()
    iv = IV2SLS.from_formula("y ~ 1 + x + [w ~ z + z2]", FRAME).fit()
    unnamed = sm.OLS(FRAME.y.to_numpy(), FRAME[["one", "x"]].to_numpy()).fit(cov_type="HC1")
    fit = pickle.loads(pickle.dumps(build().fit("ec2sls")))
    text = words(compare([ols, iv, fit], precision="std_errors", digits=4))
    assert " ".join(f"{each.params['w']:.4f}" for each in (ols, iv, fit)) in text
    assert f"({ols.bse['w']:.4f}) ({iv.std_errors['w']:.4f})" in text
    assert "Method OLS IV-2SLS EC2SLS" in text
    low, high = ols.t_test("x + w").conf_int(0.1)[0]
    assert f"[{low:.4f}, {high:.4f}]" in words(compare([ols], 0.9, parameters="x + w", digits=4))
    assert "HC1" in compare([unnamed]).as_latex()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build().fit(), r"fit\('ec2sls'\) or fit\('g2sls'\)"),
        (lambda: build().fit("swar"), "would ignore"),
        (lambda: build().loglike(np.ones(5)), "would ignore"),
        (lambda: build("y ~ x").fit("g2sls"), "needs instruments"),
        (lambda: build("y ~ x").fit().conf_int(**AR), "formula with instruments"),
        (lambda: build(effects="twoway").fit("ec2sls"), "effects='entity'"),
        (lambda: build(errors="ar1").fit("ec2sls"), "none of that"),
        (lambda: build(sampling_weights="one").fit("ec2sls"), "sampling_weights"),
        (lambda: build("y ~ C(entity) + [w ~ z]"), "entity_mean"),
        (lambda: build("y ~ 0 + x + [w ~ z]").fit("ec2sls"), "intercept"),
        (lambda: build("y ~ x + [w + w2 ~ z + x]").fit("ec2sls"), "there are 1"),
        (lambda: build("y ~ x + [w ~ one]").fit("ec2sls"), "there are 0"),
        (lambda: build("y ~ w + [w ~ z]"), "only before the ~"),
        (lambda: build("y ~ [w ~ w + z]"), "only before the ~"),
        (lambda: build("y ~ [w ~ log(y**2)]"), "dependent variable"),
        (lambda: build("y ~ x:[w ~ z]"), "interaction"),
        (lambda: build("y ~ x + (w ~ z)"), "square brackets"),
        (lambda: build("y ~ [w ~ ]"), "instruments after it"),
        (lambda: build("y ~ [w ~ z] + [w2 ~ z2]"), "one pair"),
        (lambda: build("y ~ x + w | x + z"), r"\[w ~ z\]"),
        (lambda: build("y ~ lag(y) + [w ~ z]", dynamic=True), "instruments"),
        (lambda: build(frame=dd.from_pandas(FRAME, 1)), "in memory"),
        (lambda: build().fit("g2sls").conf_int(parameters="x", **AR), "'w' alone"),
        (lambda: build().fit("g2sls").test("w = x", **AR), "'w' alone"),
        (lambda: build().fit("g2sls").test("w = 0", alternative="less", **AR), "no other option"),
        (lambda: build().fit("g2sls").simulate(), "exogenous regressors"),
        (lambda: build().fit("g2sls").explained_variance(), "exogenous regressors"),
        (lambda: build().fit("g2sls").diagnostics(), "exogenous regressors"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(EcpanelError, match=message):
        call()
