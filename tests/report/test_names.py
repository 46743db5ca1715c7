"""The user's names in LaTeX, in plots and in maketables."""

import io
import re
import shutil
import subprocess

import maketables
import numpy as np
import pytest
from linearmodels.panel import PanelOLS
from matplotlib.figure import Figure
from oracle import random_panel

import ecpanel
from ecpanel import EcpanelWarning, ErrorComponents

LIKE_OURS = ["rho_ar", "sigma2_x", "R-squared", "chi2(3)", "LRC_alpha", "the sigma2_entity share"]
AS_TEXT = [name.replace("_", r"\_") for name in LIKE_OURS]
FRAME = random_panel(np.random.default_rng(0), 24, 6, regressors=len(LIKE_OURS))
INDEXED = FRAME.set_index(["entity", "time"])
EXOG = INDEXED.filter(like="x").set_axis(LIKE_OURS, axis=1)


def fit_of(formula="y ~ x1", effect=None, frame=FRAME, **options):
    if effect is not None:
        frame, options = frame.assign(**{effect: frame.entity % 4}), {"other_effects": [effect]}
    keys = {"entity": "entity", "time": "time"}
    return ErrorComponents.from_formula(formula, frame, **keys, **options).fit()


def latex_of(report):
    return re.sub(" +", " ", report.as_latex())


def assert_compiles(body, folder):
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    preamble = r"\documentclass{article}\usepackage{booktabs,longtable}"
    document = rf"{preamble}\begin{{document}}{body}\end{{document}}"
    (folder / "names.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "names.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True)
    assert done.returncode == 0 and b"Overfull" not in done.stdout, done.stdout.decode("latin-1")


def test_names_like_ours_stay_text(tmp_path):
    fit = ErrorComponents(INDEXED.y.rename("sigma2_y"), EXOG).fit()
    other = PanelOLS(INDEXED.y.rename("inf"), EXOG).fit()
    reports = [fit.summary, ecpanel.compare([fit, other]), ecpanel.compare([fit_of(), other])]
    for latex in map(latex_of, reports):
        assert all(f"\n{name} &" in latex for name in AS_TEXT)
        assert r"$\sigma^2_{\mathrm{entity}}$ &" in latex
    assert r"components: sigma2\_y" in latex_of(reports[0])
    assert r"& sigma2\_y & inf \\" in latex_of(reports[1])
    assert r"& the rho\_ar &" in latex_of(ecpanel.compare({"the rho_ar": fit_of(), "b": fit_of()}))
    assert_compiles("".join(report.as_latex() for report in reports), tmp_path)


def test_labels_beyond_ascii_compile(tmp_path):
    labels = {
        "x1": "≥ 65",
        "x2": "β",
        "x3": "CO₂ per m², € ±",
        "x4": "«Płeć» Wąs đ",
        "y": "e\u0301",
    }
    report = fit_of("y ~ x1 * x2 + x3 + x4").summary(labels=labels)
    latex = latex_of(report)
    assert r"\ensuremath{\geq} 65 {\texttimes} \ensuremath{\beta} &" in latex
    assert r"CO\textsubscript{2}" in latex and r"components: \'e}" in latex
    assert_compiles(latex, tmp_path)


def test_a_character_that_pdflatex_lacks_is_kept_with_a_warning():
    report = fit_of().summary(labels={"x1": "收入 Ж"})
    with pytest.warns(EcpanelWarning, match="no form for '收', '入', 'Ж'.*XeLaTeX"):
        assert report.as_latex() == report._repr_latex_()
    assert "收入 Ж" in report._repr_latex_()


def test_our_own_names_are_symbols():
    rows = ["rho_ar", "sigma2_entity / sigma2_resid"]
    latex = latex_of(fit_of(errors="ar1").summary(parameters=rows))
    ratio = r"$\sigma^2_{\mathrm{entity}}$ / $\sigma^2_{\mathrm{resid}}$"
    for symbol in (r"$\rho$ &", ratio, "$R^2$ within", r"$\chi^2$(1)", r"LRC$_\alpha$"):
        assert symbol in latex


@pytest.mark.parametrize(
    ("effect", "written"),
    [
        ("farm size", "farm size"),
        ("time zone", "time zone"),
        ("rho_ar", r"rho\_ar"),
        ("a$^$", r"a\$\textasciicircum{}\$"),
    ],
)
def test_an_effects_whole_name_is_in_the_subscript(effect, written, tmp_path):
    fit = fit_of(effect=effect)
    for report in (ecpanel.compare([fit]), fit.summary):
        assert rf"$\sigma^2_{{\mbox{{\tiny {written}}}}}$" in latex_of(report)
        assert f"Levels of {written} &" in latex_of(report)
        assert "sigma2" not in latex_of(report)
    assert_compiles(fit.summary.as_latex(), tmp_path)


@pytest.mark.filterwarnings("ignore::ecpanel.EcpanelWarning")
@pytest.mark.parametrize("shift", [0, 5], ids=["at zero", "positive"])
def test_plots_take_no_name_for_mathematics(shift):
    name, group = "a$^$", FRAME.entity % 4
    y = FRAME.y - 0.9 * FRAME.y.groupby(group).transform("mean") + shift * group
    frame = FRAME.assign(y=y, **{name: name + group.astype(str), "b$^$": FRAME.x1})
    keys = {"entity": "entity", "time": "time", "other_effects": [name]}
    fit = ErrorComponents.from_formula("y ~ `b$^$`", frame, **keys).fit()
    assert (fit.variance_components[f"sigma2_{name}"] == 0) == (not shift)
    figure = Figure()
    effects, intervals, curve = figure.subplots(3)
    fit.plot_effects(name, ax=effects)
    fit.plot_intervals(methods="lr", ax=intervals)
    fit.plot_statistic(f"sigma2_{name}", ax=curve)
    figure.savefig(io.BytesIO())
    assert name in (effects.texts[0].get_text() if shift else effects.get_title())
    assert "b$^$" in [label.get_text() for label in intervals.get_yticklabels()]


def test_our_rows_in_maketables_are_plain_text():
    fits = [fit_of(), fit_of(errors="ar1"), fit_of(effect="farm_size")]
    latex = maketables.ETable(fits).make(type="tex")
    assert not re.search("[_#]", latex)
    for label in ("Variance (farm size)", "Levels of farm size", "AR(1) correlation"):
        assert f"\n{label} &" in latex
    chosen = {"model_stats": ["sigma2_time"], "model_stats_labels": {"sigma2_time": "Years"}}
    found = maketables.ETable(fits[:1], **chosen).df.droplevel(0).loc["Years"].item()
    assert float(found) == pytest.approx(fits[0].variance_components["sigma2_time"], abs=1e-3)


def test_effects_whose_labels_would_be_alike_keep_their_rows():
    frame = FRAME.assign(**{"a_b": FRAME.entity % 4, "a b": FRAME.entity % 5})
    rows = maketables.ETable([fit_of(frame=frame, other_effects=["a_b", "a b"])]).df.droplevel(0)
    assert {"sigma2_a_b", "sigma2_a b"} <= set(rows.index)


@pytest.mark.parametrize("formulas", [["y ~ 0"], ["y ~ 0", "y ~ x1"], ["y ~ x1", "y ~ 0"]])
def test_maketables_takes_a_fit_without_regressors(formulas):
    fits = [fit_of(formula) for formula in formulas]
    table = maketables.ETable(fits)
    found = table.df.droplevel(0).loc["Residual variance"].astype(float)
    wanted = [fit.variance_components["sigma2_resid"] for fit in fits]
    np.testing.assert_allclose(found, wanted, atol=1e-3)
    assert "Residual variance &" in table.make(type="tex")
