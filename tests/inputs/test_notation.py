"""R's functions and operators, means of categories, and labels that only look alike."""

import re

import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents
from ecpanel.covariance import assembly

SMALL = reference.data("small")


def model(formula, data=SMALL, **options):
    keys = {"entity": "id", "time": "t", "effects": "entity"}
    return ErrorComponents.from_formula(formula, data, **keys | options)


def test_factor_is_c():
    assert_allclose(model("y ~ factor(site)").fit().params, model("y ~ C(site)").fit().params)
    assert model("y ~ x + (1 | factor(id))").fit().loglik == model("y ~ x").fit().loglik


@pytest.mark.parametrize(
    ("term", "equivalent"),
    [
        ("as.factor(site)", "C(site)"),
        ("relevel(factor(f), ref='b')", "C(factor(f), contr.treatment('b'))"),
        ("ordered(site)", "C(site, contr.poly)"),
        ("ns(z, df=4)", "cr(z, df=4, constraints='center')"),
        ("splines::ns(z, 4)", "cr(z, df=4, constraints='center')"),
        ("cut(t, 3)", "C(np.digitize(t, [1, 2], right=True))"),
        ("as.numeric(flag)", "I(flag.astype(float))"),
        ("ceiling(z)", "np.ceil(z)"),
        ("Within(z)", "I(z - entity_mean(z))"),
    ],
)
def test_a_function_of_rs_names_an_equivalent_that_works(term, equivalent):
    with pytest.raises(EcpanelError, match=re.escape(f"Write {equivalent}")):
        model(f"y ~ {term}")
    assert model(f"y ~ {equivalent}").fit().convergence.converged


@pytest.mark.parametrize(
    ("term", "hint"),
    [
        ("offset(z)", "y - (z) ~"),
        ("sin(z)", "np.sin"),
        ("poly(z, 2, raw=TRUE)", "write True"),
        ("I(t %% 2)", "write %."),
        ("I(t %in% c(1, 2))", "isin"),
        ("log(z, 2)", "log2(x)"),
    ],
)
def test_other_notation_of_rs_is_explained(term, hint):
    with pytest.raises(EcpanelError, match=re.escape(hint)):
        model(f"y ~ {term}")


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("y ~ log(1 + (t^site))", "write log(1 + (t**site))"),
        ("y ~ I(t^(2 + site))", "write I(t**(2 + site))"),
        ("y + (t^site) ~ x", "write y + (t**site)"),
        ("y ~ I(flag | t > 0)", "each comparison in parentheses"),
        ("y ~ x %in% f", "it adds f"),
        ("y ~ (0 + x)", "does not remove the intercept"),
        ("y ~ x + (0 + I(z > 0) | id)", "C(I(z > 0))"),
    ],
)
def test_notation_with_another_meaning_warns(formula, hint):
    with pytest.warns(EcpanelWarning, match=re.escape(hint)):
        model(formula)


@pytest.mark.parametrize(
    "terms",
    ["I((x > 0) ^ (z > 0))", "I(f.str.contains('^a'))", "I(flag & (t > 2))", "f + x %in% f"],
)
def test_notation_with_one_meaning_does_not(terms):
    assert model(f"y ~ {terms}").nobs == len(SMALL)


@pytest.mark.parametrize("argument", ["C(f)", "f"])
def test_a_category_has_a_mean_for_each_dummy(argument):
    data = SMALL.sample(frac=0.7, random_state=0).eval("w = 1 + t % 3")
    fit = model(f"y ~ f + entity_mean({argument})", data, weights="w").fit()
    by_hand = model(
        "y ~ f + entity_mean(f == 'b') + entity_mean(f == 'c')", data, weights="w"
    ).fit()
    assert list(fit.params.index[3:]) == [f"entity_mean({argument})[T.{v}]" for v in "bc"]
    assert_allclose(fit.params, by_hand.params)
    new = pd.concat([data[:4], SMALL[:2].assign(id=99, w=2)], ignore_index=True)
    assert_allclose(fit.predict(new, weights="w"), by_hand.predict(new, weights="w"))


LOOK_ALIKE = [
    ("a {}", "a\xa0{}"),
    ("a{}", "a\xa0{}"),
    ("a {}", "a\t{}"),
    ("a{}", "a\u200b{}"),
    ("a{}", "\ufeffa{}"),
    ("a {}", "A  {}"),
    ("\xe9{}", "e\u0301{}"),
]


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize(("plain", "odd"), LOOK_ALIKE)
def test_labels_that_look_alike_warn_with_a_remedy_that_joins_them(plain, odd, count):
    labels = SMALL.id.map(plain.format)
    labels = labels.mask((SMALL.t == 0) & (SMALL.id < count), SMALL.id.map(odd.format))
    with pytest.warns(EcpanelWarning, match="unseen characters") as caught:
        model("y ~ x", SMALL.assign(id=labels))
    remedy = str(caught[0].message).rpartition(" use ")[2].removesuffix(".")
    assert eval(f"labels{remedy}").nunique() == SMALL.id.nunique()


def test_they_warn_in_every_role():
    data = SMALL.assign(g=SMALL.site.map("site {}".format))
    odd = data.assign(g=data.g.mask(data.index < 9, data.g.str.replace(" ", "\t")))
    uses = [
        lambda: model("y ~ g", odd),
        lambda: model("y ~ x", odd, other_effects="g"),
        lambda: model("y ~ x", odd, variance_by="g"),
        lambda: model("y ~ x").fit(cov_type="clustered", clusters=odd.g),
        lambda: model("y ~ x", data, other_effects="g").fit().predict(odd, effects=True),
    ]
    for use in uses:
        with pytest.warns(EcpanelWarning) as caught:
            use()
        assert "unseen characters" in str(caught[0].message)


def test_labels_whose_spaces_fall_elsewhere_are_distinct():
    labels = SMALL.id.astype(str).replace({"0": "1 11", "1": "11 1", "2": "2\t22", "3": "22\t2"})
    assert model("y ~ x", SMALL.assign(id=labels)).fit().loglik == model("y ~ x").fit().loglik


@pytest.mark.parametrize("terms", ["(1 | id) + (1 | g)", "(x | id) + (1 | g)"])
@pytest.mark.parametrize("options", [{"variance_by": "k"}, {"errors": "ar1+noise"}])
def test_a_model_too_large_for_its_errors_is_refused_before_any_fit(terms, options, monkeypatch):
    rng, row = np.random.default_rng(0), np.arange(120_000)
    x, y = rng.normal(size=(2, len(row)))
    columns = {"id": row // 10, "t": row % 10, "g": rng.integers(9000, size=len(row)), "k": row % 3}
    monkeypatch.setattr(assembly, "prepare", lambda *_: pytest.fail("the rows were reduced"))
    with pytest.raises(EcpanelError, match="too large for these errors"):
        model(f"y ~ x + {terms}", pd.DataFrame(columns).assign(x=x, y=y), **options)
