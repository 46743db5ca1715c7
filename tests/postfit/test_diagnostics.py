"""The table of specification tests, against plm, statsmodels and dense matrices."""

import ast

import designs
import numpy as np
import pandas as pd
import pytest
import reference
from helpers import estimates
from oracle import Dense, Serial, dummies
from scipy import linalg, signal, stats
from statsmodels.stats.diagnostic import het_breuschpagan
from statsmodels.stats.stattools import durbin_watson

from ecpanel import EcpanelWarning, ErrorComponents

CASES = reference.cases("classical")


def model(name, **changes):
    return ErrorComponents.from_formula(**reference.arguments(CASES[name]) | changes)


@pytest.mark.parametrize("name", [name for name in CASES if "tests" in CASES[name]])
def test_agrees_with_plm(name):
    table = model(name).fit("swar").diagnostics()
    rows = {"honda": f"{CASES[name]['effects']} effect", "baltagi_li": "serial correlation"}
    for test, wanted in CASES[name]["tests"].items():
        found = table.loc[rows.get(test, "correlated effects")]
        # pbltest rests on nlme's fit, which is good to about 1e-6.
        assert (found.stat, found.pval) == pytest.approx(tuple(wanted.values()), rel=1e-5)


def efficient_score(oracle, theta, place):
    step = np.linalg.solve(oracle.information(theta), oracle.score(theta))[place]
    return step / np.sqrt(np.linalg.inv(oracle.information(theta))[place, place])


def test_what_the_model_lacks_is_tested_by_its_score():
    frame = designs.draw("nested", np.random.default_rng(0), periods=6, weighted=True)
    fit = designs.build("nested", frame).fit()
    table, theta = fit.diagnostics(), estimates(fit).to_numpy()
    x = np.column_stack([np.ones(len(frame)), frame.x1, frame.x2])
    twoway = Dense(frame.y, x, frame.entity, frame.time, "twoway", frame.w, others=[frame.group])
    wanted = efficient_score(twoway, np.insert(theta, 4, 0.0), 4)
    assert table.stat["time effect"] == pytest.approx(wanted)
    assert table.pval["time effect"] == pytest.approx(stats.norm.sf(wanted))
    assert "effects='twoway'" in table.remedy["time effect"]
    serial = designs.dense("nested", frame, oracle=Serial)
    wanted = efficient_score(serial, np.append(theta, 0.0), -1)
    assert table.stat["serial correlation"] == pytest.approx(wanted**2)
    assert table.stat["group effect"] == pytest.approx(
        fit.test("sigma2_group = 0", method="c_alpha", alternative="greater").stat
    )


@pytest.mark.parametrize("name", ["one", "two", "five"])
@pytest.mark.parametrize("variance", [1, 1e6])
def test_the_residual_tests_use_gls_residuals(name, variance):
    frame = designs.draw(name, np.random.default_rng(1), variances=(variance, 1, 1), weighted=True)
    fit, oracle = designs.build(name, frame).fit(), designs.dense(name, frame)
    roots = np.sqrt(frame.w.to_numpy())
    spread = roots[:, None] * oracle.covariance(fit.variance_components.to_numpy()) * roots
    white = np.linalg.solve(linalg.sqrtm(spread), roots * fit.resids.to_numpy())
    table, columns = fit.diagnostics(), np.column_stack([oracle.X, oracle.X[:, 1:] ** 2])
    wanted = [het_breuschpagan(white, columns)[:2], stats.jarque_bera(white)[:2]]
    np.testing.assert_allclose(
        table.loc[["heteroskedasticity", "non-normality"], ["stat", "pval"]], wanted, rtol=1e-4
    )
    by_period = het_breuschpagan(white, np.c_[np.ones(len(frame)), dummies(frame.time)[:, 1:]])[:2]
    np.testing.assert_allclose(
        [*table.loc["variances by period", ["stat", "pval"]]], by_period, rtol=1e-4
    )


def test_serial_residuals_are_white():
    frame = designs.draw_serial("villages", np.random.default_rng(2), 0.7, 18, 5, 1, weighted=True)
    fit = designs.build("villages", frame, errors="ar1").fit()
    spread = designs.dense("villages", frame, oracle=Serial).covariance(
        estimates(fit)[3:].to_numpy()
    )
    whitener = fit._fitted.effects.whiten(np.eye(len(frame))).T
    resid = fit.variance_components["sigma2_resid"]
    np.testing.assert_allclose(
        whitener @ spread @ whitener.T / resid, np.eye(len(frame)), atol=1e-4
    )
    assert "Keep errors='ar1'" in fit.diagnostics().remedy["serial correlation"]


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("grunfeld_entity", "value + capital + C(year) + I(firm > 4)"),
        ("grunfeld_twoway", "value + capital"),
        ("empluk_entity", "log(wage) * C(size) + sector + `net output`"),
    ],
)
def test_the_hausman_remedy_runs_and_leaves_nothing_to_reject(name, terms):
    frame = reference.data(CASES[name]["data"])
    frame["size"] = pd.qcut(frame.capital, 3, ["small", "middle", "large"]).astype(str)
    frame["net output"] = frame.get("output")
    left = CASES[name]["formula"].split("~")[0]
    fit = model(name, data=frame, formula=f"{left}~ {terms}").fit()
    remedy = fit.diagnostics().remedy["correlated effects"]
    formula = ast.parse(remedy, mode="eval").body.args[0].value
    mended = model(name, data=frame, formula=formula).fit()
    assert len(mended.params) - len(fit.params) >= fit.hausman().df
    assert "nothing to compare" in mended.diagnostics().remedy["correlated effects"] or (
        mended.hausman().stat < 1e-10
    )


def test_the_remedy_names_terms_that_it_cannot_write_and_serves_arrays():
    term = "np.column_stack([output, capital])"
    fit = model("empluk_entity", formula=f"log(emp) ~ wage + {term}").fit()
    remedy = fit.diagnostics().remedy["correlated effects"]
    assert "+ entity_mean(wage)'" in remedy and f"columns of '{term}'" in remedy
    frame = reference.data("grunfeld").set_index(["firm", "year"]).assign(const=1.0)
    fit = ErrorComponents(frame.inv, frame[["const", "value"]], effects="entity").fit()
    assert "'inv ~ 0 + const + value + entity_mean(value)'" in fit.diagnostics().remedy.iloc[3]


def twoway_gls(frame, fit, x):
    """Return the dense V⁻¹ of a two-way fit, and (X'V⁻¹X)⁻¹."""
    oracle = Dense(frame.y, x, frame.entity, frame.time, "twoway")
    precision = np.linalg.inv(oracle.covariance(fit.variance_components.to_numpy()))
    return precision, np.linalg.inv(x.T @ precision @ x)


def test_each_factor_has_its_own_hausman_row():
    """The regressor rises with the entity effects and falls with the periods'."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"entity": np.arange(625) // 25, "time": np.arange(625) % 25})
    first, second = rng.normal(size=25)[frame.entity], rng.normal(size=25)[frame.time]
    frame["x"] = first / first.std() - second / second.std() + rng.normal(size=625)
    frame["y"] = first / first.std() + second / second.std() + rng.normal(size=625)
    frame = frame.sample(frac=0.9, random_state=0)
    fit = ErrorComponents.from_formula("y ~ x", frame, entity="entity", time="time").fit()
    table, rows = fit.diagnostics(), ["correlated entity effects", "correlated time effects"]
    assert table.pval["correlated effects"] > 0.05 and table.pval[rows].max() < 1e-4

    means = [frame.groupby(key).x.transform("mean") for key in ("entity", "time")]
    x = np.column_stack([np.ones(len(frame)), frame.x, *means])
    precision, inverse = twoway_gls(frame, fit, x)
    slopes = inverse @ x.T @ precision @ frame.y
    residual = frame.y.to_numpy() - x @ slopes
    scale = residual @ precision @ residual / (len(frame) - 4)
    np.testing.assert_allclose(table.stat[rows], (slopes**2 / np.diag(inverse) / scale)[2:])


def test_the_period_effects_test_is_durbin_and_watsons_with_an_exact_level():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"entity": np.arange(120) // 10, "time": np.arange(120) % 10})
    effects = rng.normal(size=12)[frame.entity] + rng.normal(size=10)[frame.time]
    frame["y"] = effects + rng.normal(size=120)

    def row(data):
        fit = ErrorComponents.from_formula("y ~ time", data, entity="entity", time="time").fit()
        return fit, fit.diagnostics().loc["persistent periods"]

    detrended = signal.detrend(frame.groupby("time").y.mean())
    assert row(frame)[1].stat == pytest.approx(durbin_watson(detrended))

    frame = frame.sample(frac=0.6, random_state=0)
    (fit, found), x = row(frame), np.column_stack([np.ones(len(frame)), frame.time])
    precision, inverse = twoway_gls(frame, fit, x)
    to_totals = dummies(frame.time).T @ (precision - precision @ x @ inverse @ x.T @ precision)
    assert found.stat == pytest.approx(durbin_watson(to_totals @ frame.y))
    draws = rng.multivariate_normal(np.zeros(len(frame)), np.linalg.inv(precision), 100_000)
    simulated = np.mean(durbin_watson(to_totals @ draws.T) < found.stat)
    assert found.pval == pytest.approx(simulated, abs=0.005)  # three standard errors


def test_a_test_that_does_not_apply_says_why():
    table = model("grunfeld_entity", formula="inv ~ 1", time=None).fit().diagnostics()
    assert list(table.index[table.stat.isna()]) == [
        "serial correlation", "correlated effects", "heteroskedasticity"
    ]  # fmt: skip
    assert "Not tested. It needs both entity= and time=" in repr(table)
    frame = reference.data("grunfeld").assign(year=lambda f: "y" + f.year.astype(str))
    table = model("grunfeld_entity", data=frame).fit().diagnostics()
    assert "how many steps apart" in table.remedy["serial correlation"]


def test_ordered_periods_keep_their_order_when_rows_are_dropped():
    frame = reference.data("grunfeld").assign(inv=lambda f: f.inv.mask(f.index == 7))
    named = frame.assign(year=pd.Categorical("y" + frame.year.astype(str), ordered=True))
    with pytest.warns(EcpanelWarning, match="Dropped"):
        first, second = (model("grunfeld_twoway", data=f).fit() for f in (frame, named))
    tables = (fit.diagnostics().drop(columns="remedy") for fit in (first, second))
    pd.testing.assert_frame_equal(*tables)


def test_remedies_are_shown_whole():
    table = model("empluk_entity").fit().diagnostics()
    assert list(table.columns) == ["test", "null", "stat", "df", "pval", "remedy"]
    for shown in (repr(table), table._repr_html_()):
        assert "entity_mean(log(output))" in shown
    assert type(table[["stat"]]) is pd.DataFrame
