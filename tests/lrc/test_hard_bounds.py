"""Coefficients, and standard errors, beside a variance whose bound binds hard."""

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import model_of
from numpy.testing import assert_allclose
from oracle import random_panel

import ecpanel
from ecpanel import ErrorComponents

pytestmark = pytest.mark.filterwarnings("ignore:The confidence set")
FORMULAS = {
    "produc": ("log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp", "state"),
    "gasoline": ("lgaspcar ~ lincomep + lrpmg + lcarpcap", "country"),
    "wages": ("lwage ~ exp + I(exp**2) + wks + ed", "id"),
}


def model(name="produc", **options):
    formula, entity = FORMULAS[name]
    options = {"effects": "entity", "errors": "ar1"} | options
    return ErrorComponents.from_formula(
        formula, reference.data(name), entity=entity, time="year", **options
    )


@pytest.fixture(scope="module")
def produc():
    return model().fit()


def test_three_standard_errors_from_zero_is_significant_in_every_report(produc):
    row = produc.tidy(parameters="log(pc)", pvalues=True).iloc[0]
    assert_allclose(row, [0.0689, 0.0214, 0.023, 0.115, 0.003], atol=6e-4)
    result = produc.test("log(pc) = 0")
    assert (result.method, result.pval) == ("lr", pytest.approx(row.pvalue))
    assert "log(pc) (LR)" in str(produc.summary(parameters="log(pc)"))
    assert "(LR) 0.069" in str(ecpanel.compare([produc], parameters="log(pc)"))
    assert produc.__maketables_coef_table__.p["log(pc)"] == pytest.approx(row.pvalue)
    assert "model rejected" in produc.__maketables_stat__("Caveats")


def test_the_papers_statistic_is_still_there(produc):
    with pytest.warns(ecpanel.EcpanelWarning, match="far below zero"):
        row = produc.tidy(parameters="log(pc)", pvalues=True, calibration="asymptotic").iloc[0]
    assert (row.upper, row.pvalue) == pytest.approx((0.086, 1.0), abs=6e-4)


@pytest.mark.parametrize("cov_type", ["unadjusted", "clustered"])
@pytest.mark.parametrize("name", FORMULAS)
def test_default_limits_are_near_the_likelihood_ratios(name, cov_type):
    fit = model(name).fit(cov_type=cov_type)
    rows = {"parameters": fit.params.index}
    apart = fit.conf_int(**rows) - fit.conf_int(**rows, method="lr", calibration="scaled")
    assert (apart.abs().max(axis=1) < 0.5 * fit.std_errors).all()


@pytest.mark.parametrize("quantity", ["log(pc) + log(emp)", "log(pc) / log(emp)"])
def test_any_function_of_the_coefficients_gives_way_at_every_null_value(produc, quantity):
    limits = produc.conf_int(parameters=quantity).iloc[0]
    assert_allclose(limits, produc.conf_int(parameters=quantity, method="lr").iloc[0])
    for limit in limits:
        result = produc.test({quantity: limit})
        assert (result.method, result.pval) == ("lr", pytest.approx(0.05, abs=1e-6))


def test_joint_and_simulated_tests_give_way_but_not_that_on_the_bound(produc):
    joint = "log(pc) = 0, unemp = 0"
    assert produc.test(joint).stat == produc.test(joint, method="lr").stat
    assert produc.test("log(pc) = 0", calibration="bootstrap", draws=99, seed=0).pval < 0.05
    assert produc.test("log(pc) + sigma2_resid = 0.1").method == "lr"
    assert produc.test("sigma2_entity = 0.01").method == "lrc"


def test_the_default_stays_near_the_ratio_at_any_null_value():
    kept = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        fit = model_of(random_panel(rng, 8, 4, variances=(0.05, 0.05, 1), correlated=True)).fit()
        null = {"x1": fit.params["x1"] + rng.uniform(-6, 6) * fit.std_errors["x1"]}
        result, ratio = fit.test(null), np.sqrt(fit.test(null, method="lr").stat)
        kept += result.method == "lrc"
        assert abs(np.sqrt(max(result.stat, 0)) - ratio) <= 0.1 * max(ratio, 2) + 1e-9
    assert 0 < kept < 40


def test_a_standard_error_fits_its_interval_or_is_missing():
    fit = model(effects="twoway", other_effects=["region", "region:year"]).fit()
    table = fit.tidy(parameters=["rho_ar", "sigma2_entity"], method="lr")
    rho = table.loc["rho_ar"]
    assert_allclose(rho[["lower", "upper"]], [0.982, 0.994], atol=6e-4)
    assert rho.std_error == pytest.approx((rho.upper - rho.lower) / 3.92, rel=0.5)
    assert pd.isna(table.std_error["sigma2_entity"])
    line = next(line for line in str(fit.summary).splitlines() if line.startswith("rho_ar"))
    assert float(line.split()[3]) == pytest.approx(rho.std_error, rel=0.01)
