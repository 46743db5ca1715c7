"""Random terms that the data do not all identify, and R's notation for them, against lme4."""

import re
import warnings

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents

CASES = reference.cases("unidentified")
KEYS = {"entity": "id", "time": "t"}
ARMS = "cov_id[arm[ctl], arm[trt]]"


def frame(name="small"):
    data = reference.data(name)
    data = data.assign(three=np.array(list("abc"))[data.id // 2 % 3], dose=data.id % 7 / 3)
    return data.assign(treated=1 * (data.arm == "trt")) if "arm" in data else data


def build(formula, data, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = ErrorComponents.from_formula(formula, data, **options)
    assert all(each.category is EcpanelWarning for each in caught)
    return model, [str(each.message) for each in caught]


def assert_reaches_lme4(model, case):
    for method in ("ml", "reml"):
        assert model.fit(method).loglik == pytest.approx(case[method], abs=1e-5)


@pytest.mark.parametrize(
    ("terms", "left_out"),
    [
        ("(0 + arm | id)", ARMS),
        ("(0 + arm || id)", ARMS),
        ("(arm | id)", ARMS),
        ("(arm * x | id)", "cov_id[arm[ctl]:x, arm[trt]:x]"),
        ("(0 + three | id)", "cov_id[three[b], three[c]]"),
        ("(three | id)", "cov_id[three[a], three[c]]"),
        ("(treated | id)", "cov_id[treated[0], treated[1]]"),
        ("(dose | id)", None),
        ("(f || id)", "intercept by 'id'"),
        ("(arm || id)", "intercept by 'id'"),
        ("(arm | site/id)", "cov_site:id[arm[ctl], arm[trt]]"),
        ("(1 | id) + (x | id)", "intercept by 'id'"),
        ("(1 | id) + (1 | id)", "'Intercept (2)' by 'id'"),
        ("(x + I(2 * x) | id)", "'I(2 * x)' by 'id'"),
        ("(arm | id) + (arm | t)", ARMS),
        ("(0 + f | id) + (1 | id:f)", "intercept by 'id:f'"),
        ("(1 | id) + (1 | id:arm)", "intercept by 'id:arm'"),
        ("arm + (1 | arm/id)", "intercept by 'arm'"),
        ("(arm + x | id)", ARMS),
        ("(x | id) + (z | id)", "sigma2_id, sigma2_id[Intercept (2)]"),
        ("(arm + three | id)", "sigma2_id[three[T.b]]"),
        ("(dose + I(dose * dose) | id)", "sigma2_id[dose], cov_id[Intercept, I(dose * dose)]"),
        ("factor(t) + (1 | id) + (x | t)", "sigma2_t, cov_t[Intercept, x]"),
        ("(1 | id) + ((0 + x) | id)", None),
        ("((x) || id)", None),
        ("two waves", None),
    ],
)
def test_lme4s_likelihood_is_reached_and_what_is_left_out_is_named(terms, left_out):
    case = CASES[terms]
    model, notes = build(case["formula"], frame(case["data"]))
    assert_reaches_lme4(model, case)
    assert all(note.startswith("Left out as not identified") for note in notes)
    assert left_out in " ".join(notes) if left_out else not notes


@pytest.mark.parametrize(
    ("terms", "hint", "respelt", "todays"),
    [
        ("(0 + flag | id)", "C(flag)", "(0 + C(flag) | id)", -657.716),
        ("(flag:x | id)", "C(flag)", "(C(flag):x | id)", -616.392),
        ("(x %in% f | id)", "a:b", "(x:f | id)", -612.036),
        ("I(t^2 + id) + (1 | id)", "I(t**2 + id)", "I(t**2 + id) + (1 | id)", -615.742),
    ],
)
def test_notation_with_another_meaning_gives_the_spelling_for_lme4s(terms, hint, respelt, todays):
    model, (note,) = build(CASES[terms]["formula"], frame())
    assert hint in note and model.fit().loglik == pytest.approx(todays, abs=1e-3)
    assert_reaches_lme4(ErrorComponents.from_formula(f"y ~ x + {respelt}", frame()), CASES[terms])


@pytest.mark.parametrize("terms", ["(arm | id)", "(arm + x | id)"])
def test_a_fit_shows_and_uses_what_is_identified(terms):
    data = frame()
    model = build(f"y ~ x + {terms}", data)[0]
    fit = model.fit()
    assert f"Left out as not identified: {ARMS}" in " ".join(str(fit.summary).split())
    known = fit.variance_components.dropna()
    assert fit.aic == pytest.approx(2 * (2 + len(known)) - 2 * fit.loglik)
    for table in (fit.tidy(), model.fit(cov_type="clustered").tidy()):
        assert list(table.index) == [*fit.params.index, *known.index]
        assert table.estimate.between(table.lower, table.upper).all()

    # GLS and its predictions from the dense V, in which the arms' covariance has no part
    x = np.column_stack([np.ones(len(data)), data.x])
    columns = {"arm[ctl]": 1 - data.treated, "arm[trt]": data.treated, "x": data.x}
    matrix = fit.effect_covariance().fillna(0.0)
    z = np.column_stack([columns[term] for term in matrix])
    effects = z @ matrix.to_numpy() @ z.T * np.equal.outer(*[data.id.to_numpy()] * 2)
    precision = np.linalg.inv(effects + known["sigma2_resid"] * np.eye(len(data)))
    assert_allclose(fit.std_errors**2, np.diag(np.linalg.inv(x.T @ precision @ x)), rtol=1e-8)
    mean = x @ fit.params
    predicted = mean + effects @ precision @ (data.y - mean)
    assert_allclose(fit.predict(data, effects=True).iloc[:, 0], predicted, atol=1e-8)

    null = {"x": fit.params["x"] + fit.std_errors["x"]}
    drawn = fit.test(null, calibration="bootstrap", draws=99, seed=0)
    assert drawn.pval == pytest.approx(fit.test(null).pval, abs=0.15)


def test_a_parameter_that_is_not_identified_has_no_value_and_no_test():
    fit = build("y ~ x + (arm + x | id)", frame())[0].fit()
    assert np.isnan(fit.variance_components[ARMS])
    with pytest.raises(EcpanelError, match="do not identify"):
        fit.test({ARMS: 0})
    with pytest.raises(EcpanelError, match="do not identify"):
        fit.conf_int(parameters=ARMS.replace("cov", "corr"))
    smaller = build("y ~ x + (arm | id)", frame())[0].fit()
    assert fit.test(smaller).stat == pytest.approx(fit.test("sigma2_id[x] = 0").stat)


def test_flat_directions_serve_other_errors_too():
    fit = build("y ~ x + (arm + x | id)", frame(), variance_by="arm")[0].fit()
    assert fit.convergence.converged and np.isnan(fit.variance_components[ARMS])
    equal = fit.test("sigma2_resid[ctl] = sigma2_resid[trt]", method="lr")
    assert fit.loglik - equal.stat / 2 == pytest.approx(CASES["(arm + x | id)"]["ml"], abs=1e-5)


def test_terms_that_act_as_the_errors_are_refused_with_a_remedy():
    waves = frame("two_waves")
    with pytest.raises(EcpanelError, match=r"act just as the errors do.*variance_by"):
        ErrorComponents.from_formula("y ~ x + (t | id)", waves)
    by_wave = ErrorComponents.from_formula("y ~ x + (1 | id)", waves, variance_by="t").fit()
    assert by_wave.convergence.converged


@pytest.mark.parametrize("others", ["", " + (1 | t)"])
def test_an_exact_fit_with_rows_to_spare_is_still_refused(others):
    data = frame().eval("y = sin(id) + cos(id) * x")
    with pytest.raises(EcpanelError, match=re.escape("fit 'y' exactly")):
        ErrorComponents.from_formula(f"y ~ x + (x | id){others}", data)


def test_a_key_keeps_its_role_when_its_effect_is_left_out():
    model, (note,) = build("y ~ x + C(t) + (1 | id) + (1 | t)", frame(), **KEYS)
    plain = ErrorComponents.from_formula("y ~ x + C(t)", frame(), effects="entity", **KEYS)
    assert "intercept by 't'" in note and model.effects == "entity"
    assert_allclose(model.fit().predict(frame()[:5]), plain.fit().predict(frame()[:5]))


def test_a_dask_frame_gets_the_same_warnings_and_a_remedy():
    parts = pytest.importorskip("dask.dataframe").from_pandas(frame(), npartitions=2)
    assert "C(flag)" in build("y ~ x + (0 + flag | id)", parts)[1][0]
    with pytest.raises(EcpanelError, match=r"sigma2_id cannot be estimated.*Leave it out"):
        ErrorComponents.from_formula("y ~ x + (f || id)", parts)
    assert_reaches_lme4(build("y ~ x + (0 + f | id)", parts)[0], CASES["(f || id)"])
