"""lag, lead, diff and the means follow the panel's entities and its calendar."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import reference
from linearmodels.panel import PanelOLS
from numpy.testing import assert_allclose, assert_array_equal

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
PLM = reference.cases("lags")


def column(panel, frame, row=1):
    """One row of the values, under the frame's labels, with NaN where a row was dropped."""
    return pd.Series(panel.values[row], panel.index).reindex(frame.index)


def predictors(panel, data, **options):
    return panel.new_rows(data, need_labels=False, **options).regressors[1:]


@pytest.mark.parametrize("term", PLM["terms"])
def test_agrees_with_plm(build, term):
    data = pd.DataFrame(PLM["rows"], dtype=float).assign(one=1.0)
    expected = pd.Series(PLM["terms"][term], dtype=float)
    if "mean" in term:
        expected = expected.where(data.wage.notna())
    shuffled = data.sample(frac=1, random_state=0)
    for formula in (f"one ~ {term}", f"{term} ~ 1"):
        found = column(build(formula, shuffled, entity="firm"), data)
        assert_allclose(found, expected, rtol=1e-12, atol=1e-13)


def dates(*texts):
    return pd.to_datetime(list(texts))


CALENDARS = [
    ([1990, 1995, 2000, 2005], "5"),
    ([2000.0, 2000.083, 2000.167, 2000.25], "0.08333"),
    (np.array([0.1, 0.2, 0.3, 0.4], "float32"), "0.1"),
    (pd.period_range("2000Q3", periods=4, freq="Q"), "1 quarter"),
    (pd.period_range("2000-11", periods=4, freq="M"), "1 month"),
    (pd.period_range("2000", periods=4, freq="Y"), "1 year"),
    (pd.date_range("1999-12-31", periods=4, freq="ME"), "1 month"),
    (pd.date_range("2000-01-01", periods=4, freq="BQE"), "1 quarter"),
    (dates("1999-07-15", "2001-07-15", "2003-07-15", "2005-07-15").date, "2 years"),
    (pd.date_range("2020-03-27", periods=4, tz="Europe/Paris"), "1 day"),
    (pd.date_range("2020-03-29", periods=4, freq="h", tz="Europe/Paris"), "1 hour"),
    (pd.date_range("2020-01-01", periods=4, freq="W"), "1 week"),
    (pd.to_timedelta([0, 30, 60, 90], unit="min"), "30 minutes"),
    (pd.Categorical(list("wxab"), list("wxab"), ordered=True), "1 category"),
]


@pytest.mark.parametrize(("periods", "step"), CALENDARS)
def test_calendars(frame, build, periods, step):
    data = frame.assign(year=pd.Series(periods).take(frame.year - 1990).array).drop(index=5)
    panel = build("y ~ lag(x)", data)
    expected = frame.x.drop(index=5).reindex(frame.index).groupby(frame.id).shift()
    assert_array_equal(column(panel, data), expected.drop(index=5))
    assert panel.calendar.step == step
    assert_array_equal(predictors(panel, data[-1:]), [[frame.x[10]]])
    early = build("y ~ lag(x)", data[frame.year.drop(index=5) < 1993])
    assert_array_equal(predictors(early, data[-1:]), [[frame.x[10]]])


@pytest.mark.parametrize(
    "periods",
    [
        [200011, 200012, 200101, 200102],
        dates("2024-01-04", "2024-01-05", "2024-01-08", "2024-01-09"),
    ],
)
def test_a_gap_in_the_whole_panel_warns_and_is_not_crossed(frame, build, periods):
    periods = pd.Series(np.tile(periods, 3))
    with pytest.warns(EcpanelWarning, match=r"no row lies between .*(12 and 200101|05 and 2024)"):
        assert len(build("y ~ lag(x)", frame.assign(year=periods)).index) == 6
    declared = frame.assign(year=pd.Categorical(periods, ordered=True))
    assert_array_equal(build("y ~ lag(x)", declared).values, build("y ~ lag(x)", frame).values)


def test_gaps_that_leave_no_row_are_named(frame, build):
    data = frame.assign(year=np.tile([1990, 1992, 1995, 1999], 3))
    with pytest.raises(EcpanelError, match=r"Every row.*step of 1,.*3 steps apart.*in_order"):
        build("y ~ lag(x)", data)


def test_an_unused_category_is_a_gap(frame, build):
    periods = pd.Series(pd.Categorical(frame.year, [1990, 1991, 0, 1992, 1993], ordered=True))
    with pytest.warns(EcpanelWarning, match="remove_unused_categories"):
        assert len(build("y ~ lag(x)", frame.assign(year=periods)).index) == 6
    assert (
        len(build("y ~ lag(x)", frame.assign(year=periods.cat.remove_unused_categories())).index)
        == 9
    )


def test_text_periods_need_an_order(frame, build):
    in_order = ["spring", "summer", "fall", "winter"]
    data = frame.assign(year=in_order * 3)
    with pytest.raises(EcpanelError, match="categories=in_order, ordered=True"):
        build("y ~ lag(x)", data)
    data["year"] = pd.Categorical(data.year, categories=in_order, ordered=True)
    assert_array_equal(build("y ~ lag(x)", data).values, build("y ~ lag(x)", frame).values)


def test_a_dropped_row_still_lends_its_value(frame, build):
    frame.loc[1, "y"], frame.loc[7, "x"] = np.nan, np.nan
    expected = frame.x.groupby(frame.id).shift().where(frame.y.notna())
    assert_array_equal(column(build("y ~ lag(x)", frame), frame), expected)
    assert_allclose(column(build("y ~ center(lag(x))", frame), frame), expected - expected.mean())


def test_categories_comparisons_and_keys_of_two_columns(frame, build):
    data = frame.assign(a=frame.id // 30, b=frame.id % 20)
    options = {"entity": ["a", "b"], "context": {"k": 1}}
    panel = build("y ~ lag(g) + I(lag(x, k) > 1.5) + C(lag(year))", data, **options)
    before = frame.groupby("id").shift().dropna()
    assert panel.names[1:3] == ("lag(g)[T.b]", "lag(g)[T.c]")
    assert panel.names[4] == "C(lag(year))[T.1991]"
    assert_array_equal(panel.values[1:4], [before.g == "b", before.g == "c", before.x > 1.5])
    assert_array_equal(predictors(panel, data[-1:]), panel.values[1:-1, -1:])


@pytest.mark.parametrize(
    "formula",
    ["y ~ lag(y)", "diff(log(y)) ~ lag(log(y), 2)", "lead(y) ~ y", "y ~ I(y.groupby(id).shift())"],
)
def test_a_lagged_dependent_variable_warns(frame, build, formula):
    with pytest.warns(EcpanelWarning, match="random-effects estimates are inconsistent"):
        build(formula, frame)


@pytest.mark.parametrize("formula", ["y ~ x + entity_mean(y)", "log(y) ~ time_mean(log(y))"])
def test_a_mean_of_the_dependent_variable_warns(frame, build, formula):
    with pytest.warns(EcpanelWarning, match="each row's own error"):
        build(formula, frame)


def test_a_difference_on_the_left_does_not_warn(frame, build):
    assert build("y - entity_mean(y) ~ x", frame).names == ("Intercept", "x")
    assert build("diff(y) ~ diff(x)", frame).dependent == "diff(y)"


def test_the_callers_own_function_comes_first(frame, build):
    panel = build("y ~ diff(x, z)", frame, context={"diff": np.subtract})
    assert_array_equal(panel.values[1], frame.x - frame.z)
    assert panel.calendar is None


@pytest.mark.parametrize("weights", [None, "output"])
def test_means_give_the_within_slopes(weights):
    data = reference.data("empluk")
    data.loc[::17, "emp"], data.loc[::23, "wage"], data.loc[::29, "output"] = np.nan, np.nan, np.nan
    formula = "emp ~ log(wage) + capital + entity_mean(log(wage)) + entity_mean(capital)"
    fit = ErrorComponents.from_formula(
        formula, data, entity="firm", effects="entity", weights=weights
    ).fit()
    used = data.loc[fit.resids.index].set_index(["firm", "year"])
    within = PanelOLS.from_formula(
        "emp ~ np.log(wage) + capital + EntityEffects", used, weights=weights and used[weights]
    ).fit()
    assert_allclose(fit.params.iloc[1:3], within.params[["np.log(wage)", "capital"]], rtol=1e-9)
    assert "Time step" not in str(fit.summary)


def test_the_summary_states_the_step():
    data = reference.data("grunfeld").query("year % 2 == 0")
    fit = ErrorComponents.from_formula("inv ~ lag(value)", data, entity="firm", time="year").fit()
    words = str(fit.summary).split()
    assert words[words.index("Time") :][:3] == ["Time", "step", "2"]


def test_new_rows_draw_on_themselves_and_then_on_the_fit(frame, build):
    panel = pickle.loads(pickle.dumps(build("y ~ lag(x) + diff(x)", frame)))
    last, frame["x"] = frame.x[3], 0.0
    new = pd.DataFrame({"id": [10, 10, 10, 99, 99, None], "x": [5.0, 7, 9, 1, 4, 2]})
    new["year"] = [1994, 1995, 1997, 1990, 1991, 1991]
    expected = [[last, 5, np.nan, np.nan, 1, np.nan], [5 - last, 2, np.nan, np.nan, 3, np.nan]]
    assert_array_equal(predictors(panel, new), expected)
    changed = pd.DataFrame({"id": 10, "year": [1991, 1992], "x": [8.0, 6.0]})
    assert_array_equal(predictors(panel, changed)[:, 1], [8, -2])
    with pytest.raises(EcpanelError, match="not on the fit's calendar"):
        predictors(panel, new.assign(year=new.year + 0.5))
    with pytest.raises(EcpanelError, match=r"named 'year', which lag\(x\) needs"):
        predictors(panel, new.drop(columns="year"))


def test_means_in_new_rows(frame, build):
    new = pd.DataFrame({"id": [10, 99, 99, None], "x": [50.0, 1, 4, 2], "z": [1, 2, 1, 1]})
    panel = build("y ~ entity_mean(x)", frame)
    assert_allclose(predictors(panel, new), [[frame.x[:4].mean(), 2.5, 2.5, np.nan]])
    weighted = build("y ~ entity_mean(x)", frame, weights="z")
    with pytest.raises(EcpanelError, match="Pass the new rows' weights="):
        predictors(weighted, new)
    assert_allclose(predictors(weighted, new, weights="z")[0, 1:3], 2)


@pytest.mark.parametrize(
    ("term", "message", "remedy"),
    [
        ("lag(x, 1.5)", "one whole number", "lag(x, 1)"),
        ("lag(x, [1, 2])", "add terms", "lag(x, 1) + lag(x, 2)"),
        ("lag(x, 10**400)", "one whole number", "lag(x, 10**0)"),
        ("lead(x, -np.inf)", "one whole number", "lead(x, -1.0)"),
        (
            "I(x.pipe(lambda v: lag(v)))",
            "'v', which belongs to a lambda",
            "I(lag(x).pipe(lambda v: v))",
        ),
        ("I(sum(lag(x, k) for k in (1, 2)))", "'k', which belongs", "I(lag(x, 1) + lag(x, 2))"),
        ("I(sum([entity_mean(v) for v in (x, z)]))", "a comprehension", "entity_mean(x + z)"),
        ("I(x.pipe(lag))", "cannot be passed", "lag(x.map(lambda v: v))"),
        ("lag(x, n=2)", r"lag\(x, k\)", "lag(x, k=2)"),
        ("lag()", "needs a column", "lag(x)"),
        ("lag(center(x))", r"center\(lag\(x\)\)", "center(lag(x))"),
        ("lag(C(g))", r"C\(lag\(g\)\)", "C(lag(g))"),
        ("lag(time_mean(x))", r"time_mean\(lag\(x\)\)", "time_mean(lag(x))"),
        ("diff(g)", "g == 'b'", "diff(g == 'b')"),
        ("entity_mean(x, z)", "one argument", "entity_mean(x)"),
        ("lag(log(year - 1991))", "infinite or undefined", "lag(asinh(year - 1991))"),
    ],
)
def test_refusals_and_their_remedies(frame, build, term, message, remedy):
    with pytest.raises(EcpanelError, match=message):
        build(f"y ~ {term}", frame)
    assert np.isfinite(build(f"y ~ {remedy}", frame).values).all()


def test_a_lag_needs_one_row_in_each_known_cell(frame, build):
    with pytest.raises(EcpanelError, match="Name its column with time="):
        build("y ~ lag(x)", frame, time=None, effects="entity")
    with pytest.raises(EcpanelError, match="needs rows that have their time"):
        build("y ~ lag(x)", frame.assign(year=np.nan))
    with pytest.raises(EcpanelError, match="ambiguous"):
        build("y ~ lag(x)", pd.concat([frame, frame[:1]]), allow_repeats=True)


@pytest.mark.parametrize("options", [{}, {"errors": "ar1"}])
def test_a_file_with_only_a_header(build, options):
    with pytest.raises(EcpanelError, match="The data have no rows"):
        build("y ~ lag(x)", pd.read_csv(io.StringIO("id,year,y,x\n")), **options)


@pytest.mark.parametrize(
    "term",
    [
        "I(diff(log(x)).clip(-1, 1))",
        "I(1 / lag(log(x)))",
        "np.tanh(lead(sqrt(x)))",
        "exp(-lag(lag(log(x))))",
        "entity_mean(np.minimum(lag(log(x)), 1))",
    ],
)
def test_an_undefined_value_stays_so_under_a_shift(frame, build, term):
    panel, spoilt = build(f"y ~ {term}", frame), frame.assign(x=frame.x.mask(frame.index == 5, -1))
    with pytest.raises(EcpanelError, match="infinite or undefined"):
        build(f"y ~ {term}", spoilt)
    with pytest.raises(EcpanelError, match="infinite or undefined"):
        predictors(panel, spoilt.assign(id=spoilt.id + 1))


def test_code_treats_an_undefined_value_alike_inside_and_outside_a_lag(frame, build):
    frame.loc[5, "x"] = -1
    for inside, outside in [
        ("lag(log(x) > 0)", "I(lag(log(x)) > 0)"),
        ("lag(log(x).fillna(0))", "np.where(lag(x) > 0, lag(log(x)), 0)"),
    ]:
        first, second = (build(f"y ~ {term}", frame) for term in (inside, outside))
        assert_array_equal(first.values, second.values)


@pytest.mark.parametrize("formula", ["y ~ lag(x)", "diff(y) ~ x", "y ~ I(x.groupby(id).shift())"])
def test_a_shift_does_not_hide_a_misspelt_label(frame, build, formula):
    data = frame.assign(id=list("aaaabbbbcccc"))
    data.loc[5, "id"] = "b "
    with pytest.warns(EcpanelWarning, match="'b' and 'b '"):
        build(formula, data)


def test_a_shift_does_not_hide_numbers_read_as_a_category(frame, build):
    data = frame.assign(k=pd.Categorical([1, 2, 3] * 4))
    with pytest.warns(EcpanelWarning, match=re.escape("write C(lag(k))")):
        doubted = build("y ~ lag(k)", data)
    assert_array_equal(build("y ~ C(lag(k))", data).values, doubted.values)


def test_several_scenarios_for_one_cell(frame, build):
    panel, last = build("y ~ lag(x) + diff(x)", frame), frame.x[3]
    new = pd.DataFrame({"id": 10, "year": [1994, 1994, 1995], "x": [5.0, 7, 9]})
    assert_array_equal(predictors(panel, new[:2]), [[last, last], [5 - last, 7 - last]])
    assert_array_equal(predictors(panel, new.assign(x=[5, 5, 9]))[:, 2], [5, 4])
    with pytest.raises(EcpanelError, match="each scenario on its own"):
        predictors(panel, new)


@pytest.mark.parametrize(
    ("stata", "meant"),
    [
        ("L.x", "lag(x)"),
        ("l2.x", "lag(x, 2)"),
        ("F.x", "lead(x)"),
        ("D.x", "diff(x)"),
        ("D2.x", "diff(diff(x))"),
        ("S2.x", "diff(x, 2)"),
        ("LD.x", "lag(diff(x))"),
        ("L.D.x", "lag(diff(x))"),
        ("log(L.x)", "lag(x)"),
        ("L.log(x)", "lag(log(x))"),
        ("L(1/2).x", "lag(x, k)"),
        ("L.(x z)", "lag(x)"),
    ],
)
def test_statas_operators_point_to_ours(frame, build, stata, meant):
    for formula in (f"y ~ z + {stata}", f"{stata} ~ z"):
        with pytest.raises(EcpanelError, match=f"Stata's notation. Write {re.escape(meant)}[:,]"):
            build(formula, frame)


def test_a_dot_is_not_always_statas(frame, build):
    assert_array_equal(build("y ~ L.x", frame.assign(**{"L.x": frame.z})).values[1], frame.z)
    for term in ("farm.x", "I(df.x)", "I(s.mean())"):
        with pytest.raises(EcpanelError, match="Unknown column"):
            build(f"y ~ {term}", frame)
    with pytest.raises(EcpanelError, match="Stata's notation"):
        build("y ~ log(L.x)", frame.assign(L=1.0))


@pytest.mark.filterwarnings("ignore:The regressors use")
@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("log(y) ~ lag(log(y)) + lag(x) + x:lag(y, 2)", {"lag(log(y))", "x:lag(y, 2)"}),
        ("y ~ entity_mean(y) + entity_mean(x)", {"entity_mean(y)"}),
        ("y ~ lag(y) + center(lag(lag(y)))", {"lag(y)", "center(lag(lag(y)))"}),
        ("y ~ I(y.groupby(id).transform('mean'))", {"I(y.groupby(id).transform('mean'))"}),
        ("lead(y) ~ y + x", {"y"}),
        ("diff(y) ~ diff(x)", set()),
    ],
)
def test_the_terms_that_use_the_outcome(frame, build, formula, terms):
    assert build(formula, frame).design.outcome_terms == terms
