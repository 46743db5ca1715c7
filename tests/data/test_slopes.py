"""lme4's terms and `slopes=` give each effect the right terms, with the right values."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import read_arrays, read_formula
from numpy.testing import assert_allclose, assert_array_equal

from ecpanel import ErrorComponents
from ecpanel.data import layout_of
from ecpanel.datasets import load_rice_farms
from ecpanel.messages import EcpanelError, EcpanelWarning

ONE = "Intercept"
KEYS = {"entity": "id", "time": "year"}


def values_of(frame, term):
    dummies = {f"g[{t}{level}]": frame.g == level for level in "abc" for t in ("", "T.")}
    made = {ONE: np.ones(len(frame)), "log(x)": np.log(frame.x), "I(x ** 2)": frame.x**2}
    made["Intercept (2)"] = made[ONE]
    made |= {"x:z": frame.x * frame.z, "center(x)": frame.x - frame.x.mean()}
    made["I((x > 1.5) | (z > 1.5))"] = (frame.x > 1.5) | (frame.z > 1.5)
    return np.asarray({**frame, **dummies, **made}[term], float)


def assert_slopes(panel, frame, wanted):
    assert panel.slope_terms == layout_of(panel, False).slopes == wanted
    new = panel.new_rows(frame.iloc[[4, 0]], need_labels=True).slopes
    assert set(panel.slopes) == set(new) == set(wanted)
    for factor, groups in wanted.items():
        expected = np.array([values_of(frame, term) for group in groups for term in group])
        assert panel.slopes[factor].flags.c_contiguous and panel.slopes[factor].dtype == float
        assert_allclose(panel.slopes[factor], expected)
        assert_allclose(new[factor], expected[:, [4, 0]])


@pytest.mark.parametrize(
    ("terms", "groups"),
    [
        ("(1 | id)", None),
        ("(x | id)", ((ONE, "x"),)),
        ("(1+x|`id`)", ((ONE, "x"),)),
        ("(0 + x | id)", (("x",),)),
        ("(x - 1 | id)", (("x",),)),
        ("(-1 + x + z || id)", (("x",), ("z",))),
        ("(x || id)", ((ONE,), ("x",))),
        ("(0 + x | id) + (z | id)", ((ONE, "z"), ("x",))),
        ("(log(x) + I(x**2) + center(x) | id)", ((ONE, "log(x)", "I(x ** 2)", "center(x)"),)),
        ("((x + z)**2 | id)", ((ONE, "x", "z", "x:z"),)),
        ("(I((x > 1.5) | (z > 1.5)) | id)", ((ONE, "I((x > 1.5) | (z > 1.5))"),)),
        ("(1 | id) + (x | id)", ((ONE,), ("Intercept (2)", "x"))),
        ("(g | id)", ((ONE, "g[T.b]", "g[T.c]"),)),
        ("(0 + g | id)", (("g[a]", "g[b]", "g[c]"),)),
        ("(g || id)", ((ONE,), ("g[a]", "g[b]", "g[c]"))),
    ],
)
@pytest.mark.parametrize(("keys", "factor"), [({}, "id"), (KEYS, "entity")])
def test_terms_before_the_bar(frame, terms, groups, keys, factor):
    panel = read_formula(f"y ~ {terms}", frame, **keys)
    assert panel.names == (ONE,) and layout_of(panel, False).factors == (factor,)
    assert_slopes(panel, frame, {factor: groups} if groups else {})


@pytest.mark.parametrize(
    ("terms", "options", "effects", "factors"),
    [
        ("(1 | g/id/year)", {}, "none", ("g", "g:id", "g:id:year")),
        ("(1 | g:id) + (0 + x | id:g)", {}, "none", ("g:id",)),
        ("(1 | g)", KEYS, "none", ("g",)),
        ("(1 | year) + (1 | id)", KEYS | {"effects": "twoway"}, "twoway", ("entity", "time")),
        ("(1 | year) + EntityEffects", KEYS, "twoway", ("entity", "time")),
        ("(1 | year)", KEYS | {"other_effects": "g"}, "time", ("time", "g")),
        ("(1 | id)", {"other_effects": "g"}, "none", ("id", "g")),
        ("(1 | id:g)", {"entity": ["g", "id"]}, "entity", ("entity",)),
    ],
)
def test_the_groups_select_the_effects(frame, terms, options, effects, factors):
    panel = read_formula(f"y ~ x + {terms}", frame, **options)
    assert (panel.effects, layout_of(panel, False).factors) == (effects, factors)
    assert {"entity", "time"} <= set(panel.keys)


def test_a_key_is_recognised_by_its_values(frame):
    assert read_formula("y ~ (1 | id)", frame.set_index(["id", "year"])).effects == "entity"
    assert read_formula("y ~ (1 | id)", frame, entity=frame.id).effects == "entity"
    assert read_formula("y ~ (1 | id)", frame, entity=frame.id // 20).effects == "none"


def test_the_fixed_part_is_what_the_bars_leave(frame):
    assert read_formula("y ~ (x | id) - 1 + z", frame).names == ("z",)
    assert read_formula("y ~ . + (1 | id/g)", frame).names == (ONE, "year", "x", "z")
    assert_slopes(
        read_formula("y ~ (x | id/g)", frame), frame, dict.fromkeys(["id", "id:g"], ((ONE, "x"),))
    )


def test_cells_may_be_repeated_unless_both_keys_were_given(frame):
    frame = frame.assign(year=[1, 1, 2, 3] + [1, 2, 3, 4] * 2)
    read_formula("y ~ (1 | id) + (1 | year)", frame, entity="id")
    with pytest.raises(EcpanelError, match="repeated"):
        read_formula("y ~ (1 | g)", frame, **KEYS)
    frame = frame.rename(columns={"id": "entity", "year": "time"})
    layout = layout_of(read_formula("y ~ (1 | entity) + (1 | time)", frame), False)
    assert layout.factors == ("entity", "time") and not layout.balanced


def test_lags_and_missing_values(frame, build):
    frame.loc[2, "z"] = np.nan
    with pytest.warns(EcpanelWarning, match="Dropped 4 rows"):
        panel = build("y ~ x + (center(lag(z)) | id)", frame)
    lagged = frame.groupby("id").z.shift()
    assert_array_equal(panel.index, lagged.dropna().index)
    assert_allclose(panel.slopes["entity"][1], lagged.dropna() - lagged.mean())
    new = pickle.loads(pickle.dumps(panel)).new_rows(frame[:4], need_labels=True)
    assert_allclose(new.slopes["entity"], [np.ones(4), lagged[:4] - lagged.mean()])
    assert_allclose(new.regressors[1], frame.x[:4])
    assert panel.new_rows(frame[["x"]], need_labels=False).slopes == {}
    assert panel.new_rows(frame[:0], need_labels=True).slopes["entity"].shape == (2, 0)
    with pytest.raises(EcpanelError, match="lack 'z'"):
        panel.new_rows(frame.drop(columns="z"), need_labels=True)


@pytest.mark.parametrize(
    ("slopes", "wanted"),
    [
        ({"entity": "x"}, {"entity": ((ONE, "x"),)}),
        (
            {"id": ["z", "log(x)"], "year": "x"},
            {"entity": ((ONE, "z", "log(x)"),), "time": ((ONE, "x"),)},
        ),
        ({"time": ["z", "g[T.c]", "x"]}, {"time": ((ONE, "z", "g[T.c]", "x"),)}),
        ({"time": "g"}, {"time": ((ONE, "g[T.b]", "g[T.c]"),)}),
    ],
)
def test_slopes_by_name(frame, build, slopes, wanted):
    assert_slopes(build("y ~ x + g", frame, slopes=slopes), frame, wanted)


def test_slopes_join_the_intercept_of_a_formula(frame):
    panel = read_formula("y ~ (x || id)", frame, slopes={"id": "z"})
    assert_slopes(panel, frame, {"id": ((ONE, "z"), ("x",))})


def test_slopes_as_values(frame):
    def read(value):
        return read_arrays(frame.y, frame[["id", "year", "x"]], **KEYS, slopes={"id": value})

    frame["slope1"] = frame.z
    for value, terms in [
        ("x", ["x"]),
        (frame.z[::-1], ["z"]),
        (frame[["z", "x"]][::-1], ["z", "x"]),
        (["x", frame.z], ["x", "z"]),
        (frame.z.to_numpy(), ["slope1"]),
        (frame.z.tolist(), ["slope1"]),
    ]:
        assert read(value).names == ("x",)
        assert_slopes(read(value), frame, {"entity": ((ONE, *terms),)})
    for value, message in [(2 * frame.x, "rename"), (np.ones(5), "5 rows"), ("z", "regressor 'z'")]:
        with pytest.raises(EcpanelError, match=message):
            read(value)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | id) + EntityEffects", KEYS, "'entity' has the term 'Intercept' twice"),
        ("(1 | g)", {"other_effects": "g"}, "'Intercept' twice"),
        ("(0 + x | g)", {"other_effects": {"g": "id"}}, "another name"),
        ("(x | id)", {"slopes": {"id": "x"}}, "'x' twice"),
        ("(1 | id)", KEYS | {"effects": "twoway"}, "mean effects='entity'"),
        ("(1 | g)", KEYS | {"effects": "entity"}, "neither"),
        ("(1 | id)", KEYS | {"effects": "none"}, "mean effects='entity'"),
        ("(1 | idd)", {}, "Did you mean 'id'"),
        ("(1 | id + g)", {}, "must be a column"),
        ("(1 | )", {}, "must be a column"),
        ("(0 | id)", {}, "before the bar"),
        ("( | id)", {}, "before the bar"),
        ("(y | id)", {}, "dependent variable"),
        ("(x^2 | id)", {}, r"I\(x\*\*2\)"),
        ("x:(1 | id)", {}, "interaction"),
        ("x - (1 | id)", {}, "subtracted"),
        ("(1 | id | g)", {}, "one part"),
        ("((1 | id) | g)", {}, "one part"),
        ("(1 | id", {}, "one part"),
        ("x", KEYS | {"slopes": ["x"]}, "must be a dict"),
        ("x", KEYS | {"slopes": {"g": "x"}}, "no effect in this model"),
        ("x", KEYS | {"slopes": {"id": []}}, "is empty"),
        ("x", KEYS | {"slopes": {"id": "1"}}, "cannot use"),
        ("x", KEYS | {"slopes": {"id": "xx"}}, "Unknown column 'xx'"),
        ("g", KEYS | {"slopes": {"id": "g[T.q]"}}, "Unknown regressor"),
        ("(0 + x | id)", {"slopes": {"id": "z"}}, "gives 'id' none"),
    ],
)
def test_refusals(frame, terms, options, message):
    with pytest.raises(EcpanelError, match=message):
        read_formula(f"y ~ {terms}", frame, **options)


def test_a_model_without_keys_is_the_model_with_them():
    rice, fixed = load_rice_farms(), "log(goutput) ~ log(seed)"
    found = ErrorComponents.from_formula(f"{fixed} + (1 | region/id) + (1 | season)", rice).fit()
    wanted = ErrorComponents.from_formula(
        fixed, rice, entity="id", time="season", other_effects="region"
    ).fit()
    assert_allclose(found.loglik, wanted.loglik, rtol=1e-10)
    assert_allclose(
        found.variance_components[["sigma2_region:id", "sigma2_season"]],
        wanted.variance_components[["sigma2_entity", "sigma2_time"]],
        rtol=1e-6,
    )


def test_the_remedy_for_a_group_is_in_the_formula(frame):
    with pytest.raises(EcpanelError, match="effect of 'id:year' out of the formula"):
        ErrorComponents.from_formula("y ~ x + (1 | id/year)", frame)


def test_the_values_of_a_slope_may_have_gaps(frame, build):
    with pytest.warns(EcpanelWarning, match="w: 1"):
        panel = build("y ~ x", frame, slopes={"id": pd.Series([np.nan, *range(11)], name="w")})
    assert_array_equal(panel.slopes["entity"][1], range(11))
