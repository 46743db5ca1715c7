"""Marginal means and effects: against emmeans, against predictions, and at their edges."""

import datetime
import pickle
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import reference
from linearmodels.panel import RandomEffects
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracle import random_panel

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents, compare, from_linearmodels

CASES = reference.cases("margins")
TESTS = {
    "asymptotic": {"method": "wald", "information": "expected"},
    "satterthwaite": {"calibration": "satterthwaite"},
    "kenward-roger": {"calibration": "kenward_roger"},
}
KEYS = {"entity": "entity", "time": "time"}


def panel():
    rng = np.random.default_rng(0)
    frame = random_panel(rng, 25, 6).sample(frac=1, random_state=0)
    count = len(frame)
    return frame.assign(
        p=rng.uniform(1, 5, count), g=rng.choice(list("abc"), count), d=rng.integers(0, 2, count)
    )


FRAME = panel()


def fit_of(right, frame=FRAME, **options):
    return ErrorComponents.from_formula(f"y ~ {right}", frame, **KEYS, **options).fit()


def overwriting(values):
    values += 1
    return np.log(values)


def powers(values):
    return pd.DataFrame({"square": values**2, "cube": values**3})


def mean_prediction(fit, frame=FRAME, **changes):
    return fit.predict(frame.assign(**changes), effects=False)["predictions"].mean()


def in_emmeans_order(table, keys):
    """emmeans lets the first factor vary fastest, and writes contrasts otherwise."""
    if "contrast" in keys:
        name = table.index.get_level_values("contrast")[0].partition(":")[0]
        labels = [f"{name}: {label.replace(name, '')}" for label in keys["contrast"]]
        return table.set_axis(table.index.get_level_values("contrast")).loc[labels]
    return table.sort_index(level=list(keys)[::-1]) if len(keys) > 1 else table


@pytest.mark.parametrize("name", CASES, ids=lambda name: name.replace("sleepstudy", "slopes"))
def test_against_emmeans(name):
    case = CASES[name]
    formula = case["formula"].replace("factor(", "C(")
    fit = ErrorComponents.from_formula(formula, reference.data(case["data"])).fit("reml")
    for answer in case["answers"]:
        method = fit.marginal_effects if "variable" in answer["asked"] else fit.marginal_means
        found = method(**answer["asked"], **TESTS[case["df"]], pvalues=True)
        found = in_emmeans_order(found, answer["keys"])
        wanted = pd.DataFrame(answer["figures"], found.index, dtype=float)
        for column in ("estimate", "std_error", "lower", "upper"):
            assert ((found[column] - wanted[column]).abs() < 1e-4 * wanted.std_error).all(), column
        assert_allclose(found.pvalue, wanted.pvalue, atol=1e-5)
        if "df_denom" in found:
            assert_allclose(found.df_denom, wanted.df_denom, rtol=1e-4)


@pytest.mark.parametrize(
    "right",
    [
        "log(p) * g + x1:p",
        "cr(p, df=4, constraints='center') + d * x1 + g",
        "poly(p, 3) + g + scale(x1):center(p)",
        "bs(p, df=4, include_intercept=True, lower_bound=0, upper_bound=6):g",
        "overwriting(p) + powers(p):g",
        "I(p * x1 / (1 + p)) + C(g, contr.sum) + I(p - p.mean()):x2",
    ],
)
def test_they_are_mean_predictions_and_their_derivatives(right):
    fit = fit_of(right)
    found = fit.marginal_means(["g", "p"], at={"p": [2, 3.5]})
    assert_allclose(found.estimate, [mean_prediction(fit, g=g, p=p) for g, p in found.index])
    found = fit.marginal_effects("p", by="g")["estimate"].loc["p"]
    for level, slope in found.items():
        low, high = (mean_prediction(fit, g=level, p=FRAME.p + step) for step in (-1e-5, 1e-5))
        assert slope == pytest.approx((high - low) / 2e-5, abs=1e-6)
    found = fit.marginal_effects("g")["estimate"]
    assert found.index.tolist() == ["g: b - a", "g: c - a"]
    assert_allclose(found, [mean_prediction(fit, g=g) - mean_prediction(fit, g="a") for g in "bc"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "lr"},
        {"alternative": "greater"},
        {"calibration": "satterthwaite"},
        {"calibration": "bootstrap", "draws": 39, "seed": 1},
    ],
)
def test_an_interval_is_the_fits_own(options):
    fit = fit_of("x1 * p")
    found = fit.marginal_effects("x1", at={"p": 2}, level=0.9, pvalues=True, **options)
    wanted = fit.tidy(0.9, parameters="x1 + 2 * x1:p", pvalues=True, **options)
    assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "fitting"),
    [
        ({"weights": "p"}, {"cov_type": "clustered"}),
        ({"solver": "iterative"}, {"method": "reml"}),
        ({}, {"method": "swar"}),
        ({"effects": "entity"}, {"method": "hausman_taylor", "correlated": ["x1", "x1:d"]}),
    ],
)
def test_every_kind_of_fit_has_them(model, fitting):
    fit = ErrorComponents.from_formula("y ~ x1 * d", FRAME, **KEYS, **model).fit(**fitting)
    wanted = fit.tidy(parameters=f"x1 + {FRAME.d.mean()} * x1:d")
    assert_allclose(fit.marginal_effects("x1"), wanted, rtol=1e-5)


def test_lags_follow_a_variable_and_its_means_do_not():
    with pytest.warns(EcpanelWarning, match="Dropped"):
        fit = fit_of("x1 + lag(x1) + diff(x1, 2) + entity_mean(x1) + time_mean(x1)")
    assert_allclose(fit.marginal_effects("x1"), fit.tidy(parameters="x1 + lag(x1)"), rtol=1e-6)
    means = fit.marginal_means("x1", at={"x1": [0, 2]}, contrast="reference")
    assert_allclose(means, fit.tidy(parameters="2 * (x1 + lag(x1))"), rtol=1e-6)


def test_a_lagged_outcome_is_held():
    fit = fit_of("lag(y) + x1", dynamic=True, effects="entity")
    assert_allclose(fit.marginal_effects("x1"), fit.tidy(parameters="x1"), rtol=1e-6)
    assert fit.marginal_means().estimate.item() == pytest.approx(fit.fitted_values.mean().item())


def test_only_the_rows_in_use_count_and_later_changes_do_not():
    frame = FRAME.assign(y=FRAME.y.where(FRAME.p > 2))
    with pytest.warns(EcpanelWarning, match="Dropped"):
        fit = fit_of("x1 * p", frame)
    wanted = fit.params["x1"] + fit.params["x1:p"] * FRAME.p[FRAME.p > 2].mean()
    frame.loc[:, "p"] = 0.0
    for own in (fit, pickle.loads(pickle.dumps(fit))):
        assert own.marginal_effects("x1").estimate.item() == pytest.approx(wanted)


def test_without_a_formula_the_regressors_are_the_columns():
    data = FRAME.set_index(["entity", "time"])
    fit = ErrorComponents(data.y, data[["x1", "g"]].assign(const=1.0)).fit()
    assert_allclose(fit.marginal_effects(["x1", "g"]).estimate, fit.params.drop("const"))


@pytest.mark.parametrize("right", ["p + I(p**2)", "p * x1", "p * g", "p + np.log(p + x1**2)"])
def test_a_converted_formula_has_lost_its_terms(right):
    theirs = RandomEffects.from_formula(f"y ~ 1 + x2 + {right}", FRAME.set_index([*KEYS]))
    fit = from_linearmodels(theirs).fit()
    for call in (fit.marginal_effects, fit.marginal_means):
        with pytest.raises(EcpanelError, match=r"made from 'p'.*from_formula"):
            call("p")
    assert fit.marginal_effects("x2").estimate.item() == pytest.approx(fit.params["x2"])


@pytest.mark.parametrize(
    ("name", "recipe"),
    [
        ("p", "p**2"),
        ("p", "abs(p - 3)"),
        ("p", "(p - 3) * x1"),
        ("d", "d * p"),
        ("k", "k**2 / 9"),
        ("p", "p * (x2 > 0)"),
    ],
)
def test_a_column_made_from_the_variable_is_noticed(name, recipe):
    frame = FRAME.assign(k=FRAME.p.round(), const=1.0).eval(f"made = {recipe}", engine="python")
    data = frame.set_index([*KEYS])
    fit = ErrorComponents(data.y, data[["const", "p", "x1", "d", "k", "made"]]).fit()
    with pytest.raises(EcpanelError, match=f"made from '{name}'.*'made'"):
        fit.marginal_effects(name)
    with pytest.warns(EcpanelWarning, match="'made'. They are held"):
        fit_of("p + x1 + d + k + made", frame).marginal_effects(name)


@pytest.mark.parametrize("right", ["v", "C(v)", "I(v > 0.1)"])
@pytest.mark.parametrize("dtype", [pl.Decimal(5, 2), pl.Float32])
def test_a_grid_does_not_depend_on_how_numbers_are_stored(right, dtype):
    frame = FRAME.assign(v=np.where(FRAME.d, 0.1, 0.3))
    fit = fit_of(right, pl.from_pandas(frame).with_columns(pl.col("v").cast(dtype)))
    for at in (None, {"v": [0.1, Decimal("0.3")]}, {"v": [np.array(0.1), 0.3]}):
        assert_allclose(
            fit.marginal_means("v", at=at), fit_of(right, frame).marginal_means("v"), 1e-5
        )


def test_a_date_may_be_given_in_any_form():
    days = pd.to_datetime(FRAME.d, unit="D")
    for column in (days, days.dt.date, days.dt.tz_localize("UTC"), days.dt.to_period("D")):
        fit = fit_of("C(day)", FRAME.assign(day=column))
        for day in ("1970-01-02", datetime.date(1970, 1, 2), np.datetime64("1970-01-02", "ns")):
            mean = fit.marginal_means(at={"day": day}).estimate.item()
            assert mean == pytest.approx(fit.params.sum())


def test_a_huge_value_has_its_interval():
    fit = fit_of("p")
    assert_allclose(fit.marginal_means(at={"p": 1e300}) / 1e300, fit.tidy(parameters="p"), 1e-6)


def test_a_contrast_of_slopes_is_an_interaction():
    fit = fit_of("x1 * g * d")
    found = fit.marginal_effects("x1", by="g", at={"d": [0, 1]}, contrast="pairwise")
    b, c = "`x1:g[T.b]`", "`x1:g[T.c]`"
    wanted = fit.tidy(parameters=[b, f"{c} - {b}", f"{b} + `x1:g[T.b]:d`"])
    rows = [("x1", "g: b - a", 0), ("x1", "g: c - b", 0), ("x1", "g: b - a", 1)]
    assert_allclose(found.loc[rows], wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("right", "totals"),
    [
        ("p + diff(p) + diff(x1)", {"p": "p"}),
        ("I(p - lag(p)) + lead(x1)", {"x1": "lead(x1)"}),
        ("log(p) + lag(log(p)) + diff(log(p), 2)", {"log(p)": "log(p) + lag(log(p))"}),
        ("p + I(p**2)", {"p": "p + 2 * {p} * `I(p ** 2)`"}),
        ("log(p) + lag(p)", {"p": "{inverse} * log(p) + lag(p)"}),
        ("p * d", {"p": "p + {d} * p:d", "d": "d + {p} * p:d"}),
        ("d * lag(d)", {"d": "d + lag(d) + d:lag(d)"}),
        ("g + lag(g)", {f"g[T.{g}]": f"`g[T.{g}]` + `lag(g)[T.{g}]`" for g in "bc"}),
        ("p + I(p > 3) + lag(p > 3)", {"p": "p", "I(p > 3)": "`I(p > 3)` + `lag(p > 3)`"}),
        ("I(x1 / p) + log(p)", {"I(x1 / p)": "`I(x1 / p)`", "log(p)": "log(p)"}),
        ("late * treated", {"late:treated": "late:treated"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_the_long_run_is_that_of_a_lasting_change(right, totals):
    frame = FRAME.assign(late=1 * (FRAME.time > 2), treated=FRAME.entity % 2)
    fit = fit_of(f"lag(y) + {right}", frame, dynamic=True, effects="entity")
    used = frame[frame.time >= frame.time.max() + 1 - fit.nobs // 25]
    means = {"p": used.p.mean(), "d": used.d.mean(), "inverse": (1 / used.p).mean()}
    wanted = [f"({total.format(**means)}) / (1 - lag(y))" for total in totals.values()]
    rows = fit._reported.estimates(0.95, None, {"method": "wald"}, False).table
    rows = rows[rows.pop("kind") == "Long-run effect"]
    assert rows.index.tolist() == [f"{name}, long run" for name in totals]
    assert_allclose(rows, fit.tidy(parameters=wanted, method="wald"), rtol=1e-6)


def test_the_base_is_the_formulas():
    fit = fit_of("C(g, contr.treatment('b')) + d")
    found = fit.marginal_effects(["g", "d"]).estimate
    assert found.index.tolist() == ["g: a - b", "g: c - b", "d: 1 - 0"]
    assert_allclose(found, fit.params.iloc[1:])


@pytest.mark.parametrize("adjust", ["bonferroni", "tukey"])
def test_an_adjusted_limit_has_the_familys_p_value(adjust):
    fit, asked = fit_of("g * x1"), {"by": "g", "contrast": "pairwise", "pvalues": True}
    plain, found = fit.marginal_means(**asked), fit.marginal_means(**asked, adjust=adjust)
    assert (found.lower < plain.lower).all() and (found.pvalue > plain.pvalue).all()
    row = found.pvalue.idxmin()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ecpanel.lrc.options.warn", lambda *_: None)  # of a level below a half
        at_edge = fit.marginal_means(**asked, adjust=adjust, level=1 - found.pvalue[row])
    assert at_edge.loc[row, ["lower", "upper"]].abs().min() < 1e-5


def test_what_is_not_estimable_is_nan_with_the_reason():
    frame = FRAME[(FRAME.g != "c") | (FRAME.d == 0)]
    with pytest.warns(EcpanelWarning, match="drop_collinear"):
        fit = fit_of("g * d", frame, drop_collinear=True)
    with pytest.warns(EcpanelWarning, match="g = c, d = 1.*no rows"):
        found = fit.marginal_means(["g", "d"])
    assert found.isna().all(axis=1).tolist() == [False] * 5 + [True]
    assert found.estimate["c", 0] == pytest.approx(mean_prediction(fit, frame, g="c", d=0))
    with pytest.warns(EcpanelWarning, match="p = -1"):
        found = fit_of("log(p)").marginal_means("p", at={"p": [-1, 1]})
    assert found.estimate.isna().tolist() == [True, False]
    with pytest.warns(EcpanelWarning, match="No regressor moves"):
        assert fit_of("entity_mean(p)").marginal_effects("p").isna().all(axis=None)
    with pytest.warns(EcpanelWarning, match="No regressor moves"):
        assert fit_of("I(p > 3)").marginal_effects("p").isna().all(axis=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.marginal_effects("log(p)"), "no column 'log\\(p\\)'.*'p'"),
        (lambda fit: fit.marginal_effects([]), "at least one"),
        (lambda fit: fit.marginal_effects("g", by="g"), "cannot be held"),
        (lambda fit: fit.marginal_means("g", at={"g": "z"}), "no level 'z'"),
        (lambda fit: fit.marginal_means("p", at={"p": "two"}), "finite number"),
        (lambda fit: fit.marginal_means("p", at={"p": [1, 1]}), "each once"),
        (lambda fit: fit.marginal_means(at={"p": pd.NA}), "finite number"),
        (lambda fit: fit.marginal_means(at={"p": 10**400}), "finite number"),
        (lambda fit: fit.marginal_means(at={"g": pd.NA}), "no level <NA>"),
        (lambda fit: fit.marginal_means(at={"p": np.eye(2)}), "flat list"),
        (lambda fit: fit.marginal_means(at={"p": range(10**9), "g": FRAME.g}), "150,000,000,000"),
        (lambda fit: fit.marginal_means("p", at={"p": range(500)}, contrast="pairwise"), "124,750"),
        (lambda fit: fit.plot_margins("p", by="g", contrast="pairwise"), "'contrast'. The choices"),
        (lambda fit: fit.marginal_means(at=[1]), "must be a dict"),
        (lambda fit: fit.marginal_means(contrast="pairwise"), "two or more"),
        (lambda fit: fit.marginal_means("g", contrast="pairs"), "'pairwise'"),
        (lambda fit: fit.marginal_means("g", adjust="tukey"), "for contrasts"),
        (lambda fit: fit.marginal_means("g", contrast="reference", adjust="tukey"), "pairwise"),
        (lambda fit: fit.marginal_means("g", levle=0.9), "Did you mean 'level'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(EcpanelError, match=message):
        call(fit_of("log(p) + g"))


def test_a_dask_fit_has_no_rows_to_average():
    with pytest.raises(EcpanelError, match="compute"):
        fit_of("x1", dd.from_pandas(FRAME.sort_index(), 2)).marginal_effects("x1")


def test_the_plot_draws_the_table():
    fit, (ax, bars) = fit_of("x1 * p + g * d"), Figure().subplots(2)
    assert fit.plot_margins("p", effect="x1", level=0.9, ax=ax) is ax
    grid, line = ax.lines[0].get_data()
    wanted = fit.marginal_effects("x1", at={"p": grid}, level=0.9)
    assert (grid[0], grid[-1]) == (FRAME.p.min(), FRAME.p.max())
    assert_allclose(line, wanted.estimate)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(band), np.sort([*wanted.lower, *wanted.upper]))
    fit.plot_margins("g", by="d", ax=bars)
    assert [text.get_text() for text in bars.get_legend().get_texts()] == ["d = 0", "d = 1"]
    assert_allclose(bars.lines[1].get_ydata(), fit.marginal_means("g", at={"d": 1}).estimate)


def test_a_table_of_them_is_a_column():
    effects = fit_of("x1 * d").marginal_effects(["x1", "d"])
    frame = compare({"Mean": effects}, labels={"d: 1 - 0": "Treated"}, digits=5).to_frame()
    assert frame.loc["Treated", "Mean"] == f"{effects.estimate.iloc[1]:.5f}"
    assert frame.loc["Observations", "Mean"] == str(len(FRAME))
    for options, message in [({"level": 0.9}, "same level"), ({"stars": True}, "pvalues=True")]:
        with pytest.raises(EcpanelError, match=message):
            compare([effects], **options)
