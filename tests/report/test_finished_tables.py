"""Labels, stars, formats and the forms in which a table leaves Python."""

import io
import re
import shutil
import subprocess
from html import escape

import numpy as np
import pandas as pd
import pytest
import reference
from linearmodels.panel import PanelOLS
from markdown_it import MarkdownIt

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents, compare
from ecpanel.report.figures import common_style, formatted

GRUNFELD = reference.data("grunfeld")
INDEXED = GRUNFELD.set_index(["firm", "year"])
NAMES = ["=1+1", "@SUM(A1)", "-x", "+y", "a|b", "*c* _d_", "<b>&amp;", "$e$ [f](g)", "`h` ^i^ ~j~"]


def fit_of(formula="inv ~ value + capital", data=INDEXED, **options):
    return ErrorComponents.from_formula(formula, data, **options).fit()


def with_names():
    exog = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 9)), INDEXED.index, NAMES)
    return ErrorComponents(INDEXED.inv, exog).fit()


def test_spellings_and_labels_merge_rows():
    data = INDEXED.assign(k=np.log(INDEXED.capital))
    fixed = PanelOLS.from_formula("np.log(inv) ~ np.log(value) + k + EntityEffects", data).fit()
    ours = fit_of("log(inv) ~ log(value) + log(capital)")
    labels = {"k": "Capital", "np.log(capital)": "Capital", "log(inv)": "Investment"}
    frame = compare([fixed, ours], labels=labels, digits=4).to_frame()
    assert frame.index.name == "Dependent variable: Investment"
    for row, names in {
        "log(value)": ["np.log(value)"] * 2,
        "Capital": ["k", "log(capital)"],
    }.items():
        wanted = fixed.params[names[0]], ours.params[names[1].removeprefix("np.")]
        assert frame.loc[row].tolist() == [f"{value:.4f}" for value in wanted]


def test_a_labelled_expression_is_a_row_in_every_kind_of_fit():
    fit, pooled = fit_of(), PanelOLS.from_formula("inv ~ 1 + value + capital", INDEXED).fit()
    labels, gradient = {"value + capital": "Sum"}, np.array([0, 1, 1])
    frame = compare([fit, pooled], labels=labels, precision="std_errors", digits=6).to_frame()
    shown = frame.iloc[frame.index.tolist().index("Sum") :][:2].to_numpy().T.tolist()
    for own, cells in zip((fit, pooled), shown, strict=True):
        error = np.sqrt(gradient @ own.cov.to_numpy()[:3, :3] @ gradient)
        assert cells == [f"{gradient @ own.params:.6f}", f"({error:.6f})"]
    assert fit.summary(labels=labels, digits=6).to_frame().loc["Sum", "Estimate"] == shown[0][0]


def test_a_long_run_effect_takes_its_regressors_label():
    fit = fit_of("inv ~ lag(inv) + value", dynamic=True, effects="entity")
    for report in (fit.summary, lambda **options: compare([fit], **options)):
        assert "Value, long run" in report(labels={"value": "Value"}).to_frame().index


def test_labels_that_would_lose_a_row_or_name_none():
    fit = fit_of()
    for report in (fit.summary, lambda **options: compare([fit], **options)):
        with pytest.raises(EcpanelError, match="share the row 'X'"):
            report(labels={"value": "X", "capital": "X"})
        with pytest.raises(EcpanelError, match="must be a dict"):
            report(labels=["X"])
        with pytest.warns(EcpanelWarning, match="'valeu'"):
            report(labels={"valeu": "X"})


def test_stars_follow_the_p_values_and_spare_the_variances():
    fit = fit_of()
    pvalue = fit.tidy(pvalues=True).pvalue["Intercept"]
    levels = [1.01 * pvalue, 0.99 * pvalue]
    for report in (fit.summary(stars=levels), compare([fit], stars=levels)):
        cells = report.to_frame().iloc[:, 0]
        assert [cells[row].count("*") for row in ("Intercept", "value", "sigma2_entity")] == [
            1,
            2,
            0,
        ]
        assert "^{**}$" in report.as_latex() and "Stars: * p <" in report.as_text()
    with pytest.raises(EcpanelError, match="stars"):
        compare([fit], stars=[5])


def test_variances_share_a_row_only_with_the_same_grouping():
    formula = "inv ~ value + capital"
    fits = [
        fit_of(formula, GRUNFELD, entity="firm", time="year"),
        fit_of(formula, GRUNFELD, entity="year", time="firm"),
        fit_of(f"{formula} + (1 | firm) + (1 | year)", GRUNFELD.iloc[::-1]),
    ]
    frame = compare(fits).to_frame()
    assert [row for row in frame.index if row.startswith("sigma2")] == [
        "sigma2_firm", "sigma2_year", "sigma2_resid",
    ]  # fmt: skip
    assert frame.loc["sigma2_firm"].nunique() == 1 and frame.loc["Levels of year"].eq("20").all()
    one_way = [fit_of(formula, GRUNFELD, entity=key, effects="entity") for key in ("firm", "year")]
    frame = compare(one_way, method="lr").to_frame()
    assert frame.loc["sigma2_firm", "(2)"] == frame.loc["sigma2_year", "(1)"] == ""
    renamed = fit_of(formula, GRUNFELD.assign(id=-GRUNFELD.firm), entity="id", time="year")
    assert compare([fits[0], renamed]).to_frame().loc["sigma2_entity"].nunique() == 1


def test_a_row_has_one_format_with_the_digits_that_its_errors_warrant():
    assert common_style([([0.0082634, 0.005447, 0.0132561], 0.002)], None, 2, 2) == "z.4f"
    rng = np.random.default_rng(0)
    for _ in range(500):
        values = 10 ** (rng.uniform(-9, 9) + rng.uniform(0, 3, 3))
        errors = values * 10 ** rng.uniform(-2, 0, 3)
        style = common_style([([v], e) for v, e in zip(values, errors, strict=True)], None, 2, 2)
        shown = formatted(values, style)
        assert len({("e" in x, len(x.partition("e")[0].partition(".")[2])) for x in shown}) == 1
        assert (np.abs(np.array(shown, float) - values) <= errors / 2).all()


def test_a_spreadsheet_gets_no_formula():
    fit = with_names()
    for report in (fit.summary, compare({"=A1": fit}, labels={"inv": "=B1"})):
        cells = pd.read_csv(io.StringIO(report.to_frame().to_csv()), header=None).stack().dropna()
        live = [x for x in cells if x.startswith(("=", "+", "-", "@"))]
        assert all(re.fullmatch(r"-[\d.]+", x) for x in live)
        assert {"'=1+1", "'@SUM(A1)", "'-x", "'+y", "a|b"} <= set(cells)


def test_markdown_keeps_names_as_text():
    markdown = compare([with_names()], stars=True).as_markdown()
    rows = [re.split(r"(?<!\\)\|", x)[1:-1] for x in markdown.splitlines() if x.startswith("|")]
    assert {len(row) for row in rows} == {2}
    assert set(NAMES) <= {re.sub(r"\\(.)", r"\1", row[0].strip()) for row in rows}
    if shutil.which("pandoc"):
        command = ["pandoc", "--to=plain", "--wrap=none"]
        read = subprocess.run(command, input=markdown, capture_output=True, text=True).stdout
        assert all(f" {name} " in read for name in NAMES)


@pytest.mark.parametrize("name", ["12. x", "3) x", "    x", " - x", "+ x", "# x", "> x", "~~~"])
def test_markdown_keeps_a_note_that_opens_with_a_fits_name(name):
    html = MarkdownIt().render(compare({name: fit_of()}).as_markdown())
    assert html.count("<ul>") == 1 and f"<li>{escape(name.strip())}: With only" in html


def test_four_fits_of_wages_stay_side_by_side():
    wages = reference.data("wages").join(reference.data("wages_more")).set_index(["id", "year"])
    formula = "lwage ~ exp + I(exp**2) + " + " + ".join(wages.columns[2:])
    model = ErrorComponents.from_formula(formula, wages, effects="entity")
    fits = {"Two-way": fit_of(formula, wages), "Persistent": fit_of(formula, wages, errors="ar1")}
    fits |= {"One-way": model.fit(), "Hausman-Taylor": model.fit("hausman_taylor", correlated="ed")}
    latex = compare(fits).as_latex()
    assert re.findall(r"\\begin\{longtable\}(.*)", latex) == ["{lrrrr}"]
    assert re.search(r"\$, +\\\\\*\n +& ", latex)  # an interval on two lines of one page
