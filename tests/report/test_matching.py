"""Which rows of several fits are one, what labels make of them, and which likelihoods compare."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.panel import PanelOLS
from oracle import random_panel

from ecpanel import EcpanelError, ErrorComponents, compare
from ecpanel.report.labels import Labels
from ecpanel.report.spelling import meaning

DATA = random_panel(np.random.default_rng(0), 30, 6).rename(columns={"x1": "x", "x2": "z"})
DATA["f"] = np.random.default_rng(1).choice(list("abc"), len(DATA))
DATA = DATA.assign(d=(DATA.z > 0) * 1).set_index(["entity", "time"])
BASE_B = DATA.assign(f=pd.Categorical(DATA.f, list("bac")))


def fit_of(terms, data=DATA, method="ml", outcome="y"):
    return ErrorComponents.from_formula(f"{outcome} ~ {terms}", data, effects="entity").fit(method)


def pooled(terms, data=DATA):
    return PanelOLS.from_formula(f"y ~ 1 + {terms}", data).fit()


def estimates(*fits, **options):
    """The rows above the facts, with NaN for a blank."""
    frame = compare(fits, precision="std_errors", method="wald", digits=8, **options).to_frame()
    frame = frame.iloc[: frame.index.tolist().index("Observations")].drop(index="")
    return frame.map(lambda cell: float(cell or "nan"))


def notes(*fits, **options):
    return compare(fits, method="wald", **options).as_markdown().replace("\\", "")


@pytest.mark.parametrize(
    "spellings",
    [
        ["x:z", "z:x", "I(z * x)", "x : z"],
        ["f[T.b]:log(x)", "np.log(x):C(f)[T.b]", "factor(f)[T.b]:log( x )"],
        ["C(f, Sum)[S.a]", "C(f, contr.sum)[S.a]"],
        ["C(f, Helmert)[H.b]", "C(f, contr.helmert())[H.b]"],
        ["Intercept", "const"],
        ["f[a]", "C(f, Sum)[a]"],
        ["lag(x)", "lag(x, 1)", "lag(x, k=1)"],
        ["C(year)[T.1990]", "C(year)[T.1990.0]"],
        ["g[T.(0, 1]]:x", "x:g[T.(0, 1]]"],
        ["cov_entity[x, z:f[T.b]]", "cov_entity[C(f)[T.b]:z, x]"],
        ["x:z, long run", "z:x, long run"],
        ["a b:x", "x:Q('a b')", "`a b`:x"],
    ],
)
def test_spellings_of_one_column(spellings):
    assert len(set(map(meaning, spellings))) == 1


def test_names_of_different_columns():
    names = ["x:z", "x * z", "x + z", "I(x + z)", "I(x * z + 1)", "I(x ** z)", "I(z ** x)", "x"]
    names += ["f[b]", "f[T.b]", "C(f, Sum)[S.b]", "C(f, A)[1]", "C(f, B)[1]", "lag(x)", "lag(x, 2)"]
    names += ["lead(x)", "g[T.a:b]", "g[T.b:a]", "g[T.1.05]", "g[T.15]", "a + b:c", "c:a + b"]
    assert len(set(map(meaning, names))) == len(names)


def test_two_bases_are_two_rows():
    fits = fit_of("x * f"), fit_of("f * x", BASE_B), fit_of("x * C(f, Treatment('b'))")
    rows, first = estimates(*fits), fits[0].params
    for name, prefix in (("f[T.c vs. {}]", ""), ("x:f[T.c vs. {}]", "x:")):
        less_a, less_b = (
            first[f"{prefix}f[T.c]"],
            first[f"{prefix}f[T.c]"] - first[f"{prefix}f[T.b]"],
        )
        shown = rows.set_axis(map(meaning, rows.index)).loc[[meaning(name.format(x)) for x in "ab"]]
        wanted = [[less_a, np.nan, np.nan], [np.nan, less_b, less_b]]
        np.testing.assert_allclose(shown, wanted, atol=1e-6)
    assert "code 'f' differently, which changes the meaning of 'Intercept', 'x'." in notes(*fits)
    assert "differently" not in notes(*fits[1:]) + notes(*fits, parameters="f[T.c]")


def test_rows_of_two_bases_are_chosen_and_labelled_apart():
    fits = fit_of("f"), fit_of("f", BASE_B)
    chosen = estimates(*fits, parameters=["f[T.c vs. b]", "exp(f[T.c])"])
    assert list(chosen.index) == ["f[T.c vs. b]", "exp(f[T.c vs. a])", "exp(f[T.c vs. b])"]
    assert chosen.notna().sum(axis=1).eq(1).all()
    for labels, name in (({"f[T.c]": "C"}, "C"), ({"f": "Soil"}, "Soil: c")):
        rows = estimates(*fits, parameters="f[T.c]", labels=labels)
        assert list(rows.index) == [f"{name} vs. a", f"{name} vs. b"]


def test_the_base_of_a_linearmodels_fit():
    theirs = pooled("f"), pooled("C(f)", BASE_B)
    rows = estimates(*theirs, parameters="f[T.c]")
    assert list(rows.index) == [f"f[T.c vs. the base of fit {number}]" for number in (1, 2)]
    rows = estimates(*theirs, fit_of("f"), parameters="f[T.c]").notna()
    assert rows.T.to_dict("list") == {
        "f[T.c vs. a]": [True, False, True],
        "f[T.c vs. b]": [False, True, False],
    }


def test_other_codings():
    fits = (
        fit_of("f"),
        fit_of("0 + f"),
        fit_of("C(f, Sum)"),
        fit_of("C(f, Sum)", DATA[DATA.f < "c"]),
    )
    rows = estimates(*fits).filter(regex=r"\[", axis=0)
    assert len(rows) == 8 and rows.notna().sum(axis=1).eq(1).all()
    assert "changes the meaning of 'Intercept'" in notes(fits[0], fits[2])


def test_one_model_in_several_spellings_has_no_blank():
    fits = fit_of("x * z + f + d"), fit_of("z * x + C(f) + C(d)"), fit_of("x + z + I(z*x) + f + d")
    for options in ({}, {"parameters": ["z:x", "C(f)[T.b]", "d", "(x + z:x)/2", "x+x:z"]}):
        rows = estimates(*fits, **options)
        np.testing.assert_allclose(rows, rows.iloc[:, [0, 0, 0]], atol=1e-6, equal_nan=False)
    rows = estimates(*fits, parameters="C(d)[T.1]", labels={"C(d)[T.1]": "D"})
    assert rows.loc["D"].notna().all()
    assert estimates(fits[0], pooled("z * x"), parameters="x:z").notna().all(axis=None)


def test_the_variances_of_slopes_are_matched_and_labelled():
    keys = {"entity": "entity", "time": "time"}
    fits = [
        ErrorComponents.from_formula(f"y ~ x + z + ({terms} | entity)", DATA, **keys).fit()
        for terms in ("x + z", "z + x")
    ]
    rows = estimates(*fits, parameters=["cov_entity[z, x]", "sigma2_entity[x]"], labels={"x": "A"})
    assert list(rows.index) == ["sigma2_entity[A]", "cov_entity[A, z]"]
    np.testing.assert_allclose(rows["(1)"], rows["(2)"], atol=1e-5, equal_nan=False)
    latex = fits[0].summary(parameters="sigma2_entity[x]", labels={"x": "A"}).as_latex()
    assert r"$\sigma^2_{\mathrm{entity}}$[A]" in latex
    assert "Fixed slopes: p-value" in latex and "All slopes" not in latex


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("x:np.log(z)", "Seed × Land"),
        ("w:C(f)[T.x]", "w × Soil: x"),
        ("f[b]:x", "Soil (b) × Seed"),
        ("g[T.m]:x", "Male × Seed"),
        ("lag(log(z), 2)", "Land (t-2)"),
        ("I(x ** 2)", "Seed squared"),
        ("entity_mean(x)", "entity_mean(Seed)"),
        ("x:f[T.b], long run", "Seed × Soil: b, long run"),
        ("x / (1 - lag(x))", "Seed / (1 - Seed (t-1))"),
        ("x at f = a", "Seed at Soil = a"),
        ("w:x2", "w:x2"),
        ("h[T.x]", "h[T.x]"),
    ],
)
def test_a_label_reaches_wherever_its_variable_is(name, label):
    assert Labels({"x": "Seed", "log(z)": "Land", "f": "Soil", "g[T.m]": "Male"})(name) == label


def test_likelihoods_that_do_not_compare():
    ml, reml = fit_of("x + f"), fit_of("x + f", method="reml")
    for fits, reason in [
        ((reml, fit_of("z + f", method="reml")), "depends on the regressors"),
        ((reml, fit_of("x + C(f, Sum)", method="reml")), "and their coding"),
        ((reml, fit_of("x + f", DATA.assign(x=2 * DATA.x), "reml")), "and their coding"),
        ((reml, fit_of("x", method="reml").marginal_effects("x")), "does not record"),
        ((ml, reml), "not on the scale"),
        ((ml, fit_of("x", DATA[1:])), "different rows"),
        ((fit_of("x", DATA[:-1]), fit_of("x", DATA[1:])), "different data"),
        ((ml, fit_of("x", outcome="z")), "different dependent variables"),
        ((ml, reml, fit_of("z")), "except among (1), (3):"),
    ]:
        assert reason in notes(*fits, parameters="Intercept").partition("do not compare")[2]


def test_likelihoods_that_do():
    codings = ("x + f", DATA), ("f + x", BASE_B[::-1]), ("0 + f + center(x)", DATA)
    reml = [fit_of(terms, data, "reml") for terms, data in codings]
    assert [fit.loglik for fit in reml] == pytest.approx([reml[0].loglik] * 3)
    renamed = fit_of("z", DATA.assign(v=DATA.y), outcome="v")
    assert "do not compare" not in notes(*reml) + notes(fit_of("x"), renamed, pooled("x", DATA[1:]))


def test_margins_with_repeated_names():
    means = fit_of("f").marginal_means("f")
    assert compare([pd.concat([means, means])]) == compare([means])
    with pytest.raises(EcpanelError, match="different rows are named 'f = a'"):
        compare([means.rename({"b": "a"})])
