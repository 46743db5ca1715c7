"""The summary's figures, notes and three forms."""

import io
import pickle
import re
import shutil
import subprocess
from contextlib import redirect_stdout
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import reference
from linearmodels.panel import RandomEffects
from oracle import random_panel

import ecpanel
from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents
from ecpanel.lrc.intervals.inversion import Inversion

ODD_NAMES = ["<b>a&b</b>", r"\input{x}_100%$#~^", '[é]|"', "*x\ny"]


def panel(*shape, **options):
    return random_panel(np.random.default_rng(0), *shape, **options)


def fit_of(frame, formula="y ~ x1 + x2", effects=None, **options):
    keys = {"entity": "entity", "time": "time", "effects": effects}
    return ErrorComponents.from_formula(formula, frame, **keys).fit(**options)


def named(names):
    frame = panel(10, 8, regressors=len(names)).set_index(["entity", "time"])
    exog = frame.filter(like="x").set_axis(names, axis=1) * np.logspace(-12, 12, len(names))
    return ErrorComponents(frame.y.rename(names[0] + "!"), exog).fit()


def words(fit):
    return " ".join(fit.summary.as_text().split())


def case(name):
    return ErrorComponents.from_formula(**reference.arguments(reference.cases("lme4")[name])).fit()


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e12, 0), (1e-12, 0), (1, 1e9)])
def test_printed_figures_resolve_the_interval_at_any_scale(scale, shift):
    frame = panel(25, 20)
    fit = fit_of(frame.assign(y=frame.y * scale + shift, x2=frame.x2 * 1e12))
    lines = {line.split()[0]: line.split() for line in str(fit.summary).splitlines() if line}
    for name, row in fit.tidy().iterrows():
        printed = [float(lines[name][position]) for position in (1, -2, -1)]
        expected = row[["estimate", "lower", "upper"]].tolist()
        assert printed == pytest.approx(expected, rel=0, abs=0.006 * row.std_error)
    assert max(map(len, str(fit.summary).splitlines())) <= 100
    assert str(fit.summary).count("\n* ") == 1  # a regular fit has no note of caution


def test_facts():
    frame = panel(30, 5)
    frame.loc[:2, "x1"] = np.nan
    with pytest.warns(EcpanelWarning, match="Dropped 3"):
        fit = fit_of(frame, effects="entity", method="reml", cov_type="clustered")
    facts = "Observations 147|Entities 30|Periods 5|Balanced no|Rows dropped 3|Method REML"
    for fact in [*facts.split("|"), "Covariance clustered", f"likelihood {fit.loglik:.3f}"]:
        assert fact in words(fit)
    assert "sigma2_time" not in words(fit)


def test_no_regressor():
    summary = fit_of(panel(10, 6), "y ~ 0").summary
    for form in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert "Coefficient" not in form and "Variance" in form


def test_notes_on_boundaries_levels_and_maxima():
    grunfeld = words(case("grunfeld"))
    assert "sigma2_time is estimated at exactly 0: the periods differ no more" in grunfeld
    assert "only 10 entities and 15 periods" in grunfeld and "'bootstrap'" in grunfeld
    assert "pooled" not in grunfeld and "local maxima" not in grunfeld
    assert "pooled least squares" in words(case("dyestuff2"))
    assert "2 local maxima" in words(case("gasoline"))


def test_notes_on_robust_fits():
    many, few = (words(fit_of(panel(n, 6), cov_type="robust")) for n in (100, 30))
    assert "6 periods cannot reveal" in many and "rests on only" not in many
    assert "rests on only 30 entities" in few


def test_an_empty_set_is_noted_in_a_summary_and_warns_at_the_callers_line_elsewhere():
    frame = panel(10, 12)
    frame["y"] -= frame.groupby("time").y.transform("mean")
    text = words(fit := fit_of(frame, "y ~ 1"))
    assert "ask for a negative sigma2_time" in text and "valid estimate" not in text
    assert text.split("sigma2_time ")[1].split()[4:6] == ["empty", "empty"]
    assert "nan" not in text.lower()
    with pytest.warns(EcpanelWarning, match="empty") as caught:
        assert fit.conf_int().loc["sigma2_time"].isna().all()
    assert caught[0].filename == __file__


def test_a_summary_with_options_does_not_warn_of_the_default_one():
    frame = panel(10, 12)
    frame["y"] -= frame.groupby("time").y.transform("mean")
    assert "(LR)" not in fit_of(frame, "y ~ 1").summary(method="lr").as_text()


def test_reports_name_the_regressors_that_were_dropped():
    frame = panel(10, 6).eval("twice = 2 * x1")
    with pytest.warns(EcpanelWarning, match="dropped 1"):
        fit = ErrorComponents.from_formula(
            "y ~ x1 + twice", frame, entity="entity", time="time", drop_collinear=True
        ).fit()
    assert "Left out as collinear: 'twice'" in words(fit)
    assert "Left out as collinear" in ecpanel.compare([fit]).as_text()


def test_notes_on_unbounded_intervals_and_non_convergence(monkeypatch):
    fit = fit_of(panel(10, 6))
    record = replace(fit.convergence, converged=False)
    limit = Inversion._limit
    monkeypatch.setattr(Inversion, "_limit", lambda *a, **k: np.inf if a[2] > 0 else limit(*a, **k))
    monkeypatch.setitem(vars(fit._estimator), "convergence", record)
    assert "unbounded (inf) for 'Intercept', 'x1'" in words(fit)
    assert "Converged NO" in words(fit) and "stopped short" in words(fit)
    assert r"$\infty$" in fit.summary.as_latex()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437", "utf-8"])
def test_prints_in_any_console(encoding):
    summary, console = named(["β", "收入"]).summary, io.TextIOWrapper(io.BytesIO(), encoding)
    with redirect_stdout(console):
        print(summary, flush=True)
    printed = console.buffer.getvalue().decode(encoding)
    assert ("收入" if encoding == "utf-8" else r"\u6536\u5165") in printed
    assert "β" in summary.as_text()


def test_html_keeps_names_as_text():
    summary = named(ODD_NAMES).summary
    tree = ElementTree.fromstring(summary._repr_html_())
    assert {name.replace("\n", " ") for name in ODD_NAMES} <= {th.text for th in tree.iter("th")}
    assert not list(tree.iter("b"))
    assert pickle.loads(pickle.dumps(summary)) == summary


def test_latex_keeps_names_as_text():
    latex = named(ODD_NAMES).summary.as_latex()
    assert r"\textbackslash{}input\{x\}\_100\%\$\#\textasciitilde{}" in latex
    assert r"{\times}10^{-12}$" in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_stays_on_the_page(tmp_path):
    long = fit_of(panel(10, 12, regressors=45), "y ~ . - w", effects="entity")
    rice = case("rice_farms")
    reports = [fit.summary for fit in (case("grunfeld"), rice, long)]
    reports += [rice.summary(digits=6), ecpanel.compare([long, long]), ecpanel.compare([rice] * 5)]
    body = "\n".join(report.as_latex() for report in reports)
    assert body.count(r"\begin{longtable}") == body.count("{booktabs, longtable}") == 2
    body += r"\hfuzz=\maxdimen " + named(ODD_NAMES).summary.as_latex()  # too wide for any type
    for size in (10, 11, 12):
        preamble = rf"\documentclass[{size}pt]{{article}}\usepackage{{booktabs,longtable}}"
        document = rf"{preamble}\begin{{document}}{body}\end{{document}}"
        (tmp_path / "summary.tex").write_text(document, encoding="utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "summary.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True)
        log = done.stdout.decode(errors="replace")
        assert done.returncode == 0 and "Overfull" not in log, log


def test_latex_is_a_plain_booktabs_table():
    latex = ecpanel.compare({"A": case("grunfeld")}, parameters="value").as_latex()
    layout = "usepackage begin end small footnotesize setlength tabcolsep multicolumn textbf"
    layout += " toprule midrule bottomrule medskip raggedright par"
    assert set(re.findall(r"\\([a-z]+)", latex)) == {*layout.split(), "sigma", "mathrm", "alpha"}
    assert re.findall(r"\\begin(.*)", latex) == ["{center}", "{tabular}{lr}"]


def test_weights_are_called_precisions():
    frame, keys = panel(30, 25, weighted=True), {"entity": "entity", "time": "time"}
    weighted = ErrorComponents.from_formula("y ~ x1", frame, weights="w", **keys).fit()
    table = ecpanel.compare([fit_of(frame), weighted])
    assert table.to_frame().loc["Weighted"].tolist() == ["no", "precisions"]
    for report in (weighted.summary, table, ecpanel.compare([weighted.marginal_effects("x1")])):
        assert report.as_markdown().count("precisions, not sampling weights") == 1
    assert "precisions" not in words(fit_of(frame))


def test_a_negative_r_squared_is_explained():
    wages = reference.data("wages").set_index(["id", "year"])
    fit = ErrorComponents.from_formula("lwage ~ exp", wages, effects="entity").fit()
    assert fit.summary.to_frame().loc["R-squared overall", "Estimate"].startswith("-")
    for report in (fit.summary, ecpanel.compare([fit])):
        assert "predict worse than a constant" in report.as_markdown()


def test_latex_carries_no_advice():
    for fit in (case("gasoline"), case("grunfeld"), fit_of(panel(9, 6), cov_type="robust")):
        calls = r"fit\.|summary\(|calibration"
        assert re.search(calls, words(fit)) and not re.search(calls, fit.summary.as_latex())


@pytest.mark.parametrize(
    ("fitted", "options"),
    [
        ({}, {}),
        ({}, {"method": "wald"}),
        ({}, {"alternative": "greater"}),
        ({}, {"calibration": "bootstrap", "draws": 99, "seed": 1}),
        ({"method": "reml"}, {"calibration": "kenward_roger"}),
        ({"method": "swar"}, {}),
        ({"cov_type": "clustered"}, {}),
        ({"cov_type": "clustered"}, {"calibration": "satterthwaite"}),
    ],
)
def test_a_rows_p_value_and_limits_come_from_one_test(fitted, options):
    frame = panel(12, 8, variances=(0.3, 0.1, 1))
    fit = fit_of(frame.assign(y=frame.y - 0.9 * (1 + frame.x1)), **fitted)
    text, table = (
        fit.summary(0.9, digits=7, **options).as_text(),
        fit.tidy(0.9, pvalues=True, **options),
    )
    lines = {line.split()[0]: line.split() for line in text.splitlines() if line}
    for name, row in table.drop("sigma2_resid", errors="ignore").iterrows():
        assert row.pvalue == pytest.approx(fit.test({name: 0}, **options).pval, abs=1e-9)
        assert (row.pvalue > 0.1 + 1e-9) == (row.lower <= 0 <= row.upper)
        printed = [float(cell.lstrip("<")) for cell in lines[name][-3:]]
        assert printed == pytest.approx(row[["pvalue", "lower", "upper"]].tolist(), abs=1e-4)
    assert "Lower 90%" in text and "sigma2_resid" in lines


def test_unseeded_p_values_share_the_intervals_draws(monkeypatch):
    seeds, generator = set(), ecpanel.lrc.bootstrap.generator
    monkeypatch.setattr(
        "ecpanel.lrc.bootstrap.generator", lambda *a: seeds.add(a[0]) or generator(*a)
    )
    fit_of(panel(10, 6)).tidy(parameters="x1", pvalues=True, calibration="bootstrap", draws=19)
    assert len(seeds) == 1


def test_the_overall_test_and_r_squared():
    frame = reference.data("grunfeld").set_index(["firm", "year"])
    theirs = RandomEffects.from_formula("inv ~ 1 + value + capital", frame).fit(debiased=True)
    text = words(ecpanel.from_linearmodels(theirs, effects="entity").fit("swar"))
    assert f"Wald chi2(2) {2 * theirs.f_statistic.stat:.2f}" in text
    for kind in ("within", "between", "overall"):
        assert f"R-squared {kind} {getattr(theirs, f'rsquared_{kind}'):.4f}" in text
    assert "Std. dev." not in text and "slopes" not in words(case("dyestuff2"))
    assert "slopes" not in words(
        fit_of(panel(6, 30, regressors=7), "y ~ . - w", cov_type="clustered")
    )


def test_the_summary_takes_rows_and_refuses_bad_options():
    summary = fit_of(panel(10, 6)).summary
    text = summary(parameters=["x1 + x2", "sigma2_time"]).as_text()
    assert "Expression" in text and "Coefficient " not in text and summary() == summary
    for options, message in [({"digits": 2.5}, "decimal"), ({"levl": 0.9}, "mean 'level'")]:
        with pytest.raises(EcpanelError, match=message):
            summary(**options)
