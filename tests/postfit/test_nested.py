"""A smaller fit as the null, and the tests of a formula's terms."""

import numpy as np
import pytest
import reference

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents

PRODUC = reference.data("produc")


def fit(right="log(pc) + log(emp) + unemp", data=PRODUC, left="log(gsp)", fitted=(), **options):
    options = {"entity": "state", "time": "year"} | options
    return ErrorComponents.from_formula(f"{left} ~ {right}", data, **options).fit(*fitted)


@pytest.mark.parametrize(
    ("larger", "smaller", "null"),
    [
        ({}, {"right": "log(emp)"}, "log(pc) = 0, unemp = 0"),
        ({}, {"effects": "entity"}, "sigma2_time = 0"),
        ({}, {"effects": "entity", "entity": "year", "time": None}, "sigma2_entity = 0"),
        ({"other_effects": "region"}, {}, "sigma2_region = 0"),
        ({"errors": "ar1"}, {"right": "unemp + log(emp)"}, "log(pc) = 0, rho_ar = 0"),
        ({"errors": "ar1"}, {"errors": "ar1", "effects": "entity"}, "sigma2_time = 0"),
        ({}, {"right": "I(log(pc) + log(emp)) + scale(unemp)"}, "log(pc) = log(emp)"),
        ({}, {"right": "0 + log(emp)", "data": PRODUC[::-1]}, "Intercept = log(pc) = unemp = 0"),
    ],
)
def test_a_nested_fit_is_the_null_that_it_implies(larger, smaller, null):
    larger, smaller = fit(**larger), fit(**smaller)
    found, wanted = larger.test(smaller), larger.test(null)
    assert (found.stat, found.df) == pytest.approx((wanted.stat, wanted.df), rel=1e-6)
    ratio = larger.test(smaller, method="lr").stat
    assert ratio == pytest.approx(2 * (larger.loglik - smaller.loglik), rel=1e-7)


@pytest.mark.parametrize(
    ("fitted", "options"),
    [(["reml"], {"calibration": "kenward_roger"}), (["ml", "clustered"], {}), (["swar"], {})],
)
def test_the_larger_fit_decides_the_test(fitted, options):
    larger = fit(fitted=fitted)
    found = larger.test(fit("log(pc) + log(emp)"), **options)
    assert found == larger.test({"unemp": 0}, **options)


@pytest.mark.parametrize(
    ("smaller", "message"),
    [
        ({}, "same model"),
        ({"right": "lag(unemp)"}, "different rows: 816 and 768"),
        ({"right": "1", "left": "gsp"}, "dependent variable"),
        ({"right": "1", "weights": "unemp"}, "different weights"),
        ({"right": "log(pc) + water"}, "lacks the regressor 'water'. Fit a model"),
        ({"right": "unemp", "data": PRODUC.assign(unemp=PRODUC.hwy)}, "regressor 'unemp'"),
        ({"right": "1", "other_effects": "region"}, "lacks the effect 'region'"),
        ({"errors": "ar1"}, "AR.*nested the other way"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_other_fits_are_refused(smaller, message):
    with pytest.raises(EcpanelError, match=message):
        fit().test(fit(**smaller))


def test_a_rejection_for_a_negative_variance_is_explained():
    frame = PRODUC.assign(
        y=np.log(PRODUC.gsp).groupby(PRODUC.year).transform(lambda y: y - y.mean())
    )
    larger, smaller = (fit("1", frame, "y", effects=effects) for effects in ("twoway", "entity"))
    with pytest.warns(EcpanelWarning, match="ask for a negative 'sigma2_time'"):
        assert larger.test(smaller).pval < 0.05


def test_terms_are_tested_jointly():
    whole = fit("C(region) + poly(unemp, 2) + log(emp):log(pc)")
    table = whole.test_terms()
    assert table.df.to_dict() == {"C(region)": 8, "poly(unemp, 2)": 2, "log(emp):log(pc)": 1}
    wanted = whole.test(fit("poly(unemp, 2) + log(emp):log(pc)"))
    assert table.loc["C(region)"].tolist() == pytest.approx([wanted.stat, 8, wanted.pval])
    assert fit("1").test_terms().empty
    with pytest.raises(EcpanelError, match="Did you mean 'method'"):
        whole.test_terms(methd="lr")


def test_terms_of_arrays_and_of_dropped_columns():
    frame = PRODUC.set_index(["state", "year"]).assign(const=1.0, twin=lambda f: 2 * f.unemp)
    exog = frame[["const", "unemp", "twin"]].assign(region="r" + frame.region.astype(str))
    with pytest.warns(EcpanelWarning, match="dropped 1"):
        model = ErrorComponents(np.log(frame.gsp), exog, drop_collinear=True)
    assert model.fit().test_terms().df.to_dict() == {"const": 1, "unemp": 1, "region": 8}
