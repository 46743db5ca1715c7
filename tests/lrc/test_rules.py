"""The default test: one for every report and every engine, and named in every result."""

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import model_and_oracle
from linearmodels.datasets import wage_panel
from numpy.testing import assert_allclose
from oracle import random_panel

import ecpanel
from ecpanel import EcpanelError, ErrorComponents
from ecpanel.covariance.ar1.structure import AR1
from ecpanel.covariance.general import GeneralModel
from ecpanel.covariance.independent import Independent
from ecpanel.datasets import load_rice_farms
from ecpanel.lrc import Criterion
from ecpanel.numerics import short_cuts

pytestmark = pytest.mark.filterwarnings("ignore:The confidence set")
RICE = "log(goutput) ~ log(seed) + log(totlabor) + log(size)"
PAPER = {"calibration": "asymptotic"}


def produc(**options):
    formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
    return ErrorComponents.from_formula(
        formula, reference.data("produc"), entity="state", time="year", **options
    )


def words(report):
    return " ".join(str(report).split())


@pytest.fixture(scope="module")
def rice():
    return ErrorComponents.from_formula(RICE, load_rice_farms(), entity="id", time="season").fit()


@pytest.fixture(scope="module")
def rejected():
    """The data ask for an entity variance that is five standard errors below zero."""
    return produc(errors="ar1").fit()


def test_where_no_rule_acts_the_default_is_the_papers_statistic():
    untouched = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        model, oracle = model_and_oracle(random_panel(rng, 12, 5, variances=(0.02, 0.02, 1)))
        fit, name = model.fit(), model.param_names[rng.integers(len(model.param_names))]
        null = {name: rng.uniform(0.05, 1.5)}
        default, paper = fit.test(null), fit.test(null, **PAPER)
        wanted = oracle.lrc({model.param_names.index(name): null[name]})
        assert paper.stat == pytest.approx(wanted, abs=1e-5) and paper.rules == ()
        assert (default.stat == pytest.approx(wanted, abs=1e-5)) == (default.rules == ())
        untouched += not default.rules
    assert 15 < untouched < 30


@pytest.mark.filterwarnings("ignore:LRC_alpha is far below zero")
def test_a_remote_null_names_the_rule_that_rejects_it(rice):
    null = "sigma2_entity + sigma2_time = 1e-6"
    result, ratio = rice.test(null), rice.test(null, method="lr")
    assert rice.test(null, **PAPER).stat < -1000
    assert result.rules == ("band",) and "Rules: band" in repr(result)
    assert 0.9 * ratio.stat < result.stat < ratio.stat and ratio.rules == ()


def test_heavy_tails_do_not_loosen_the_floor():
    """Near ρ = 1 the correction takes up nearly all of a likelihood ratio of over 50."""
    model = ErrorComponents.from_formula(
        "lwage ~ exper + expersq + educ + C(year)", wage_panel.load(), entity="nr", time="year",
        effects="entity", errors="ar1+noise",
    )  # fmt: skip
    fit = model.fit(cov_type="robust")
    result = fit.test("rho_ar = 0.97")
    assert result.pval < 0.05 and result.rules == ("scaled", "band")
    assert fit.test("sigma2_entity = 0.11").rules == ("scaled",)  # where no bound binds


def test_the_column_of_tests(rice):
    assert "test" not in rice.tidy() and set(rice.tidy(tests=True)["test"]) == {"LRC_alpha"}
    robust = rice.model.fit(cov_type="robust")
    assert robust.test("log(seed) = 0.2").rules == ("scaled",)
    tables = {
        "Scaled LRC_alpha": robust.test_terms(tests=True),
        "Wald": rice.model.fit("swar").marginal_effects("size", tests=True),
        "Satterthwaite Wald": rice.tidy(tests=True, calibration="satterthwaite"),
        "LR (bootstrap)": rice.test_terms(
            tests=True, method="lr", calibration="bootstrap", draws=19, seed=0
        ),
        "LRC_alpha, adjusted by Tukey's method": rice.marginal_means(
            "size", at={"size": [1, 2, 3]}, contrast="pairwise", adjust="tukey", tests=True
        ),
    }
    for name, table in tables.items():
        assert table.columns[-1] == "test" and set(table["test"]) == {name}
    assert rice.pvalues.attrs["test"] == "Wald"
    with pytest.raises(EcpanelError, match="tests must be"):
        rice.tidy(tests="yes")


def test_only_the_parameter_on_a_rejected_bound_has_no_interval(rejected):
    table = rejected.tidy(pvalues=True, tests=True)
    entity, others = table.loc["sigma2_entity"], table.drop("sigma2_entity")
    assert np.isnan(entity["lower"]) and entity["pvalue"] < 1e-6 and entity["test"] == "LRC_alpha"
    assert others["estimate"].between(others["lower"], others["upper"]).all()
    assert others["std_error"].notna().all()
    spreads = others.index[-3:]
    assert set(others.loc[spreads, "test"]) == {"LR (rejected bound)"}
    ratio = rejected.conf_int(parameters=spreads, method="lr")
    assert_allclose(table.loc[spreads, ["lower", "upper"]], ratio)
    for name, row in table.dropna(subset="pvalue").iterrows():
        assert rejected.test({name: 0}).pval == pytest.approx(row["pvalue"], rel=1e-3)
        assert (row["pvalue"] < 0.05) != (row["lower"] <= 0 <= row["upper"])


def test_the_reports_show_that_test_with_one_note(rejected):
    summary, compared = words(rejected.summary), words(ecpanel.compare([rejected]))
    assert "sigma2_entity 0 0 0.0% <0.0001 empty empty" in summary and "[empty]" in compared
    assert "0.98069 0.99408" in summary and "[0.9807, 0.9941]" in compared
    for text in (summary, compared):
        assert text.count("negative sigma2_entity") == text.count("likelihood ratio") == 1
        assert "valid estimate" not in text


def test_that_notes_advice_can_be_followed(rejected):
    assert "Use effects='time'." in words(rejected.summary)
    simpler = produc(errors="ar1", effects="time").fit()
    assert simpler.loglik == pytest.approx(rejected.loglik, abs=1e-6)
    assert "reject the model" not in words(simpler.summary)
    assert "empty" not in words(rejected.summary(method="lr", parameters="sigma2_entity"))


def quadratic(peak, correlation):
    """A criterion in two nonnegative parameters, with standard errors of 1."""
    precision = np.linalg.inv([[1, correlation], [correlation, 1]])
    return Criterion(
        lambda theta: -(theta - peak) @ precision @ (theta - peak) / 2,
        lambda theta: -precision @ (theta - peak),
        lambda theta: -precision,
        nobs=1,
        scale="sum",
        names=["a", "b"],
        bounds={"a": (0, None), "b": (0, None)},
    ).fit([1, 1])


def test_a_step_that_is_not_rejected_can_still_drag_a_parameter_out_of_its_range():
    fit = quadratic(np.array([-2.1, -2.5]), 0.95)
    assert np.isnan(fit.conf_int(parameters="a", **PAPER)["a"]).all()
    assert fit.conf_int(parameters="a")["a"].upper > fit.params[0] > 0
    assert fit.test("a = 0.5").rules == ("dragged",)


@pytest.mark.parametrize("cov_type", ["unadjusted", "clustered"])
@pytest.mark.parametrize("structure", [Independent, AR1])
def test_the_general_kernel_gives_the_same_tests(structure, cov_type, monkeypatch):
    options = {"errors": structure.name, "effects": "entity"}
    rows = {"parameters": produc(**options).param_names[4:], "pvalues": True, "tests": True}
    wanted = produc(**options).fit(cov_type=cov_type).tidy(**rows)
    monkeypatch.setattr(structure, "is_plain", False)
    monkeypatch.setattr(GeneralModel, "_has_closed_form", False)
    general = produc(**options)
    assert general._objective.likelihood.arrangement is not None
    found = general.fit(cov_type=cov_type).tidy(**rows)
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-3, atol=1e-9)


def test_a_short_cut_does_not_change_the_scale_of_a_robust_test():
    """With sigma2_resid at 0 there is no information on rho_ar to carry the scale with."""
    fit = produc(errors="ar1+noise", effects="entity").fit(cov_type="robust")
    assert fit._objective.likelihood.cost > short_cuts.PROFILE_FROM
    row = fit.tidy(parameters="sigma2_resid", pvalues=True).iloc[0]
    assert row["pvalue"] == pytest.approx(fit.test("sigma2_resid = 0").pval, rel=1e-3)
