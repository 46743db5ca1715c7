"""Several fits side by side, and a fit in maketables."""

import re
from xml.etree import ElementTree

import maketables
import numpy as np
import pytest
import reference
from linearmodels.panel import PanelOLS, RandomEffects

import ecpanel
from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents

GRUNFELD = reference.data("grunfeld").set_index(["firm", "year"])


def model(formula="inv ~ value + capital", **options):
    return ErrorComponents.from_formula(formula, GRUNFELD, **options)


def cells(report):
    """The rows by name, each with the row of intervals or errors beneath it if there is one."""
    rows, name = {}, None
    for row in ElementTree.fromstring(report.as_html()).iter("tr"):
        first, *rest = (cell.text or "" for cell in row)
        rows.setdefault(name := first or name, []).append(rest)
    return rows


def numbers(cell):
    return [float(number) for number in re.findall(r"-?[\d.]+", cell)]


@pytest.mark.parametrize("options", [{}, {"method": "lr"}, {"calibration": "satterthwaite"}])
def test_each_column_has_its_fits_figures(options):
    fits = {
        "One": model("inv ~ value", effects="entity").fit(),
        "AR": model(errors="ar1").fit("reml"),
    }
    rows = cells(ecpanel.compare(fits, 0.9, digits=6, **options))
    assert list(rows)[:8] == [None, *fits["AR"].model.param_names]
    for place, fit in enumerate(fits.values()):
        for name, wanted in fit.tidy(0.9, **options).iterrows():
            found = numbers(" ".join(line[place] for line in rows[name]))
            assert found == pytest.approx(wanted[["estimate", "lower", "upper"]].tolist(), abs=1e-6)
    assert rows["rho_ar"][0][0] == rows["capital"][1][0] == ""
    assert rows["Entities"] == [["10", "10"]] and rows["Method"] == [["ML", "REML"]]
    assert rows["Log-likelihood"] == [[f"{fits['One'].loglik:.2f}", ""]]


def test_linearmodels_results_are_further_columns():
    exog = GRUNFELD[["value"]].assign(const=1.0)
    fixed = PanelOLS(GRUNFELD.inv, exog, entity_effects=True).fit(cov_type="robust")
    random, ours = RandomEffects(GRUNFELD.inv, exog).fit(), model("inv ~ value").fit()
    rows = cells(
        ecpanel.compare([fixed, random, ours.to_linearmodels()], precision="std_errors", digits=5)
    )
    assert rows[None] == [["(1)", "(2)", "(3)"]]
    assert rows["value"][1] == [f"({fit.std_errors['value']:.5f})" for fit in (fixed, random, ours)]
    assert rows["Intercept"][0][0] == f"{fixed.params['const']:.5f}"
    assert rows["sigma2_entity"][0][:2] == ["", f"{random.variance_decomposition['Effects']:.5f}"]
    assert rows["Covariance"] == [["robust", "unadjusted", "unadjusted"]]
    assert rows["Fixed effects"] == [["entity", "", ""]]
    assert rows["Log-likelihood"][0][:2] == ["", ""]
    shown = cells(ecpanel.compare({"FE": fixed}, 0.9, digits=5))["value"][1][0]
    assert numbers(shown) == pytest.approx(fixed.conf_int(0.9).loc["value"].tolist(), abs=1e-5)


def test_chosen_rows_other_samples_and_empty_sets():
    with pytest.warns(EcpanelWarning, match="Dropped"):
        fits = {"a": model().fit(), "b": model("log(inv) ~ lag(value)").fit()}
    report = ecpanel.compare(fits, parameters=["value + capital", "capital"])
    assert list(cells(report))[1:4] == ["capital", "value + capital", "Dependent variable"]
    assert "different rows" in report.as_text()
    flat = GRUNFELD.assign(inv=GRUNFELD.inv - GRUNFELD.inv.groupby("year").transform("mean"))
    report = ecpanel.compare([ErrorComponents.from_formula("inv ~ 1", flat).fit()])
    assert cells(report)["sigma2_time"] == [["0"], ["[empty]"]] and "nan" not in report.as_text()


@pytest.mark.parametrize(
    ("fits", "options", "message"),
    [
        (lambda fit: fit, {}, "dict or a list"),
        (lambda fit: {}, {}, "dict or a list"),
        (lambda fit: {1: fit, "1": fit}, {}, "print alike"),
        (lambda fit: {"m": fit.model}, {}, "'m' is a ErrorComponents"),
        (lambda fit: [fit], {"parameters": "valeu"}, "No fit has 'valeu'"),
        (lambda fit: [fit], {"precision": "std_error"}, "Did you mean 'std_errors'"),
        (lambda fit: [fit], {"digits": -1}, "decimal places"),
        (lambda fit: [fit], {"digit": 1}, "Did you mean 'digits'"),
        (lambda fit: {"ML": fit}, {"calibration": "kenward_roger"}, "column 'ML'.*needs REML"),
    ],
)
def test_refusals(fits, options, message):
    with pytest.raises(EcpanelError, match=message):
        ecpanel.compare(fits(model().fit()), **options)


def test_a_fit_goes_straight_into_maketables():
    fits = [model().fit(), model(errors="ar1").fit(cov_type="clustered"), model().fit("swar")]
    layout = "b:.4f se:.4f p:.4f ci95l:.4f ci95u:.4f"
    table = maketables.ETable(fits, coef_fmt=layout).df.droplevel(0)
    for place, fit in enumerate(fits):
        wanted = fit.tidy(parameters="Intercept", pvalues=True).iloc[0].iloc[[0, 1, 4, 2, 3]]
        np.testing.assert_allclose(numbers(table.loc["Intercept"].iloc[place]), wanted, atol=1e-4)
    assert table.loc["Observations"].tolist() == ["200"] * 3
    assert numbers(table.loc["AR(1) correlation"].iloc[1]) == pytest.approx(
        [fits[1].rho_ar], abs=1e-3
    )
    kinds = maketables.ETable(fits, model_stats=["se_type"]).df.iloc[-1].tolist()
    assert "firm" in kinds[1]
