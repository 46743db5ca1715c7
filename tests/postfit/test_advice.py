"""The remedies that are printed, followed; and the caveats that every report carries."""

import ast
import re

import dynamic_panels
import formulaic
import numpy as np
import pandas as pd
import pytest
import reference
from linearmodels import PanelOLS

import ecpanel
from ecpanel import ErrorComponents
from ecpanel.postfit.diagnostics import specification

pytestmark = pytest.mark.filterwarnings("ignore:Dropped|The regressors use|The confidence set")
ENTITIES = {"wages": "id", "empluk": "firm", "grunfeld": "firm", "produc": "state"}
ENTITIES["cigar"] = "state"
WAGES = "lwage ~ exp + I(exp**2) + wks + ed"
PRODUC = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
GRUNFELD = "inv ~ value + capital"


def model(name, formula, data=None, **options):
    data = reference.data(name) if data is None else data
    return ErrorComponents.from_formula(
        formula, data, entity=ENTITIES[name], time="year", **options
    )


def words(report):
    return " ".join(str(report).split())


def follow(name, remedy, data=None, **options):
    call = ast.parse(remedy[remedy.index("ErrorComponents") :], mode="eval").body
    options |= {keyword.arg: keyword.value.value for keyword in call.keywords}
    return model(name, call.args[0].value, data, **options).fit()


def periods_remedy(fit):
    return fit.diagnostics().remedy["persistent periods"]


def hausman_remedy(fit):
    return fit.diagnostics().remedy["correlated effects"]


def within(name, formula, data, effects, weights=None):
    indexed = data.set_index([ENTITIES[name], "year"], drop=False)
    y, x = map(pd.DataFrame, formulaic.model_matrix(formula, indexed))
    chosen = {"entity_effects": effects != "time", "time_effects": effects != "entity"}
    weights = None if weights is None else indexed[weights]
    fit = PanelOLS(y, x, weights=weights, drop_absorbed=True, **chosen).fit()
    return fit.params.drop("Intercept")


@pytest.mark.filterwarnings("ignore::linearmodels.panel.utility.AbsorbingEffectWarning")
@pytest.mark.parametrize(
    ("name", "formula", "options", "written"),
    [
        ("wages", WAGES, {"effects": "entity"}, "entity_mean(exp)"),
        ("wages", WAGES, {}, "C(year)"),
        ("grunfeld", GRUNFELD, {}, "time_mean(value)"),
        ("grunfeld", GRUNFELD, {"weights": "capital"}, "C(firm) + C(year)"),
        ("empluk", "log(emp) ~ log(wage) + log(year)", {}, "the place of 'log(year)'"),
        ("empluk", "log(emp) ~ wage + capital", {"effects": "time"}, "effects='none'"),
        ("empluk", "emp ~ poly(wage, 2) + bs(output, df=4)", {}, "entity_mean(year == 1976)"),
        ("produc", "gsp ~ C(region, contr.helmert):unemp + {pc + hwy}:emp", {}, "(pc + hwy) * emp"),
    ],
)
def test_one_step_reaches_the_within_estimates(name, formula, options, written):
    data = reference.data(name)
    remedy = hausman_remedy(model(name, formula, **options).fit())
    assert written in remedy
    wanted = within(name, formula, data, options.get("effects"), options.get("weights"))
    mended = follow(name, remedy, **options)
    np.testing.assert_allclose(mended.params[wanted.index], wanted, rtol=1e-7)
    assert "from_formula" not in hausman_remedy(mended)


def test_experience_keeps_its_return_beside_period_dummies():
    remedy = hausman_remedy(model("wages", WAGES).fit())
    assert "'exp' moves like a common trend" in remedy
    assert follow("wages", remedy).params["exp"] == pytest.approx(0.038, abs=0.001)


@pytest.mark.parametrize("effects", ["(1 | firm) + (1 | year)", "EntityEffects + TimeEffects"])
def test_dummies_replace_an_effect_that_the_formula_writes(effects):
    data = reference.data("empluk")
    wanted = within("empluk", "emp ~ wage", data, "twoway")["wage"]
    data["year"] = pd.PeriodIndex(data.year.astype(str), freq="Y")
    remedy = hausman_remedy(model("empluk", f"emp ~ wage + {effects}", data).fit())
    assert follow("empluk", remedy, data).params["wage"] == pytest.approx(wanted)


def test_a_printed_remedy_can_be_pasted():
    table = model("wages", WAGES).fit().diagnostics()
    call = table.remedy["correlated effects"].partition("  # ")[0]
    assert len(call) > 100
    lines = [line.strip() for line in repr(table).splitlines()]
    assert lines.count(call) == 1 and lines[lines.index(call) + 1].startswith("# ")


def test_the_regressors_are_lagged_with_the_outcome():
    formula = "log(sales) ~ lag(log(sales)) + log(price / cpi) + log(ndi / cpi)"
    row = model("cigar", formula, dynamic=True).fit().diagnostics().loc["serial correlation"]
    assert row.pval < 0.05
    mended = follow("cigar", row.remedy, dynamic=True)
    assert mended.pvalues["lag(log(price / cpi))"] < 1e-6
    assert "lag(log(ndi / cpi))" in mended.params


def test_the_serial_test_keeps_its_level_beside_the_advised_lags():
    """The variance of a score test all but vanishes here."""
    formula, statistics = "y ~ lag(y) + lag(y, 2) + x + lag(x) + lag(x, 2)", []
    for seed in range(30):
        frame = dynamic_panels.sample(("48x17", 0.8, "stationary"), np.random.default_rng(seed))
        fit = ErrorComponents.from_formula(
            formula, frame, entity="entity", time="time", effects="entity", dynamic=True
        ).fit()
        statistics.append(specification._serial_score(fit._estimator).stat)
    assert 0.25 < np.mean(statistics) < 1 + 3 * np.sqrt(2 / 30)  # χ²(1) has mean 1 and variance 2


def test_no_lag_is_advised_that_the_model_has_in_another_spelling():
    formula = "log(sales) ~ lag(log(sales)) + price + diff(price) + year"
    table = model("cigar", formula, dynamic=True).fit().diagnostics()
    assert f"{formula} + lag(log(sales), 2) + lag(price, 2)'" in table.remedy["serial correlation"]


def test_a_clustered_fit_with_dummies_is_not_told_to_give_up_its_clusters():
    data = reference.data("grunfeld").assign(law=lambda f: (f.firm > 5) & (f.year > 1945))
    dummies = model("grunfeld", "inv ~ law + C(firm) + C(year)", data, effects="none")
    with pytest.warns(ecpanel.EcpanelWarning, match="own dummy") as caught:
        dummies.fit(cov_type="clustered")
    assert not any(re.search("unadjusted|law", str(own.message)) for own in caught)


def test_what_rests_on_persistent_periods_is_named_and_mended():
    data, prices = reference.data("cigar"), "log(sales) ~ log(price / cpi)"
    data["z"] = np.cumsum(np.random.default_rng(0).normal(size=30))[data.year - 63]
    fit = model("cigar", f"{prices} + z", data).fit()
    assert "'z' take the period effects as independent" in words(fit.summary(parameters="z"))
    row = fit.diagnostics().loc["persistent periods"]
    assert row.pval < 1e-6
    assert row.remedy == "ErrorComponents.from_formula(..., persistent='time').fit('reml')"
    mended = model("cigar", f"{prices} + z", data, persistent="time").fit("reml")
    assert fit.test("z = 0").pval < 0.05 < mended.test("z = 0").pval
    assert "as independent" not in words(mended.summary(parameters="z"))
    clustered = fit.model.fit(cov_type="clustered").diagnostics().remedy["persistent periods"]
    assert clustered.endswith("persistent='time').fit('reml', cov_type='clustered')")

    # The moment estimators take no such effects.
    assert "diff(z)" in follow("cigar", periods_remedy(fit.model.fit("swar")), data).params
    mended = follow("cigar", periods_remedy(model("cigar", prices).fit("swar")))
    assert "C(year)[T.92]" in mended.params
    assert "period effects" not in words(mended.summary(parameters="Intercept"))


def test_the_note_on_few_levels_names_what_rests_on_them():
    """Only a treatment that is given to whole blocks has the blocks' degrees of freedom."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"block": np.arange(240) // 40, "dose": rng.normal(size=240)})
    frame = frame.assign(treated=frame.block % 2, y=rng.normal(size=240))
    for spread in (0, 1):
        frame["y"] += spread * rng.normal(size=6)[frame.block]
        fit = ErrorComponents.from_formula("y ~ treated + dose + (1 | block)", frame).fit("reml")
        assert "sigma2_block and for 'Intercept', 'treated'. Use" in words(fit.summary)
    frame["y"] += rng.normal(size=6)[frame.block] * frame.dose
    fit = ErrorComponents.from_formula("y ~ dose + (dose | block)", frame).fit("reml")
    assert fit.test("dose = 0", calibration="kenward_roger").df_denom < 6
    assert "'Intercept', 'dose'. Use" in words(fit.summary(parameters="dose"))


@pytest.mark.parametrize(
    ("effect", "moves"),
    [("firm", True), ("industry", False), ("industry:year", False), ("half", False)],
)
def test_sorting_is_a_caveat_only_where_entities_move(effect, moves):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(600) // 6, "year": np.arange(600) % 6})
    frame = frame.assign(industry=frame.id % 25, half=frame.year // 3, y=rng.normal(size=600))
    frame["firm"] = rng.integers(25, size=200).repeat(3)
    keyed = {"entity": "id", "time": "year"}
    for data, keys in [(frame, {}), (frame.sample(frac=0.8, random_state=0), keyed)]:
        fit = ErrorComponents.from_formula(f"y ~ (1 | id) + (1 | {effect})", data, **keys).fit()
        assert ("If they sort" in words(fit.summary(parameters="Intercept"))) == moves


def test_main_effects_are_said_to_be_at_the_base_level():
    table = model("grunfeld", "inv ~ value * capital + year", effects="entity").fit().test_terms()
    for shown in (table, table.round(3), table[["pval"]], table._repr_html_()):
        assert "is tested at the base level" in words(shown)
    assert "('value', 'capital')" in words(table)
    assert "base level" not in str(model("grunfeld", GRUNFELD).fit().test_terms())


@pytest.mark.parametrize("term", ["lag(log(emp))", "before"])
def test_a_lagged_outcome_gets_no_mean(term):
    data = reference.data("empluk")
    data["before"] = np.log(data.emp).groupby(data.firm).shift()
    remedy = hausman_remedy(model("empluk", f"log(emp) ~ {term} + log(wage)", data).fit())
    assert "_mean(" not in remedy and f"'{term}'" in remedy and "dynamic=True" in remedy


def test_no_remedy_is_in_place_or_weaker():
    grunfeld, rows = model("grunfeld", GRUNFELD), ["serial correlation", "heteroskedasticity"]
    clustered = grunfeld.fit(cov_type="clustered").diagnostics().remedy
    assert not clustered.drop("persistent periods").str.contains("cov_type").any()
    serial, unequal = grunfeld.fit("reml", "robust").diagnostics().remedy[rows]
    assert "model.fit('reml', cov_type='clustered')" in serial and "cov_type" not in unequal
    by_year = grunfeld.fit(cov_type="clustered", clusters="year").diagnostics().remedy
    assert "split entities" in by_year["serial correlation"]


def test_the_differences_leave_out_what_has_none():
    formula = f"{PRODUC} + C(region) + entity_mean(unemp) + C(year)"
    options = {"effects": "entity", "errors": "ar1"}
    text = words(model("produc", formula, **options).fit().summary(parameters="unemp"))
    fit = follow(
        "produc", re.search(r"ErrorComponents.from_formula.*?\.\.\.\)", text)[0], **options
    )
    slopes = [name for name in fit.params.index[1:] if not name.startswith("C(year)")]
    assert slopes == [f"diff({term})" for term in PRODUC.split(" ~ ")[1].split(" + ")]
    assert "diff(diff" not in words(fit.summary)


def holed_grunfeld():
    data = reference.data("grunfeld")
    with pytest.warns(ecpanel.EcpanelWarning, match="no row lies between"):
        return model("grunfeld", GRUNFELD, data[data.year != 1940], errors="ar1").fit()


@pytest.mark.parametrize(
    ("make", "caveat", "tag"),
    [
        (lambda: model("produc", PRODUC, errors="ar1").fit(), "reject the model", "model rejected"),
        (lambda: model("grunfeld", GRUNFELD).fit(cov_type="clustered"), "10 entities", "only 10"),
        (lambda: model("grunfeld", GRUNFELD).fit(cov_type="robust"), "over periods", "by period"),
        (
            lambda: model("wages", WAGES, effects="entity").fit("swar"),
            "rejects the moment estimate", "variances rejected",
        ),
        (lambda: model("grunfeld", "inv ~ lag(inv)").fit(), "are inconsistent", "summary"),
        (holed_grunfeld, "1939 and 1941", "summary"),
    ],
)  # fmt: skip
def test_every_report_carries_the_caveat(make, caveat, tag):
    fit = make()
    row = fit.params.index[-1]
    reports = [fit.summary, fit.summary(parameters=row), ecpanel.compare([fit], parameters=row)]
    for report in [*reports, ecpanel.compare([fit], precision="std_errors")]:
        assert caveat in words(report) and caveat in report.as_latex()
    assert tag in fit.__maketables_stat__("Caveats")


def test_entities_in_few_groups_are_told_how_to_cluster_by_them():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(900) // 5, "t": np.arange(900) % 5})
    frame = frame.assign(group=frame.id % 9, x=rng.normal(size=900))
    frame["y"] = rng.normal(1, 0.4, 9)[frame.group] * frame.x + rng.normal(size=900)
    built = ErrorComponents.from_formula(
        "y ~ x", frame, entity="id", time="t", effects="entity", other_effects="group"
    )
    advice = (
        "model.fit(cov_type='clustered', clusters='group').summary(calibration='satterthwaite')"
    )
    by_entity = built.fit(cov_type="clustered")
    assert advice in words(by_entity.summary(parameters="x"))
    by_group = built.fit(cov_type="clustered", clusters="group")
    assert by_group.std_errors["x"] > 2 * by_entity.std_errors["x"]
    assert "clusters=" not in words(by_group.summary(parameters="x", calibration="satterthwaite"))
