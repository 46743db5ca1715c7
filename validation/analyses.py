"""Seven analyses, from a frame to tables and plots: python validation/analyses.py FOLDER [NAME]

Needs Rscript with plm and mlmRev, pdflatex, and the `plot` and `linearmodels` extras. Each table is
written in every form, and its LaTeX is compiled. Exits with 1 if that is wider than the text.
"""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from iterative_solver import from_r
from linearmodels.datasets import wage_panel
from linearmodels.panel import PanelOLS, PooledOLS

from ecpanel import ErrorComponents, compare

ARTICLE = (
    r"\documentclass{article}\usepackage{booktabs,longtable}"
    r"\begin{document}\input{%s}\end{document}"
)


def grunfeld():
    data, formula = from_r("plm", "Grunfeld"), "inv ~ 1 + value + capital"
    data = data.set_index(["firm", "year"])
    fit = ErrorComponents.from_formula(formula, data).fit()
    fits = {
        "Pooled": PooledOLS.from_formula(formula, data).fit(),
        "Fixed effects": PanelOLS.from_formula(f"{formula} + EntityEffects", data).fit(),
        "One-way": ErrorComponents.from_formula(formula, data, effects="entity").fit(),
        "Two-way": fit,
    }
    labels = {"inv": "Investment", "value": "Market value", "capital": "Capital stock"}
    return compare(fits, labels=labels, stars=True), [fit.plot_statistic("sigma2_time")]


def produc():
    data, keys = from_r("plm", "Produc"), {"entity": "state", "time": "year"}
    formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
    options = {"Two-way": {}, "Regions": {"other_effects": "region"}}
    options |= {"AR(1)": {"errors": "ar1"}, "Both": {"errors": "ar1", "other_effects": "region"}}
    fits = {
        name: ErrorComponents.from_formula(formula, data, **keys, **own).fit()
        for name, own in options.items()
    }
    labels = {"log(pcap)": "Public capital", "log(pc)": "Private capital", "log(emp)": "Labour"}
    labels |= {"unemp": "Unemployment", "log(pcap) + log(pc) + log(emp)": "Returns to scale"}
    plots = [fits["Regions"].plot_intervals(), fits["Regions"].plot_effects("entity")]
    return compare(fits, labels=labels), [*plots, fits["AR(1)"].plot_statistic("rho_ar")]


def wages():
    data = from_r("plm", "Wages").assign(id=np.arange(4165) // 7, year=1976 + np.arange(4165) % 7)
    correlated = ["ed", "exp", "I(exp**2)", "wks", "married", "union"]
    formula = f"lwage ~ 1 + {' + '.join(correlated)} + south + smsa + bluecol + ind + sex + black"
    data = data.set_index(["id", "year"])
    model = ErrorComponents.from_formula(formula, data, effects="entity")
    fits = {
        "Pooled": ErrorComponents.from_formula(formula, data, effects="none").fit(),
        "One-way": model.fit(),
        "Two-way": ErrorComponents.from_formula(formula, data).fit(),
        "Hausman-Taylor": model.fit("hausman_taylor", correlated=correlated),
    }
    labels = {"ed": "Schooling", "exp": "Experience", "I(exp**2)": "Experience squared"}
    return compare(fits, labels=labels), [fits["Two-way"].plot_margins("exp", effect="exp")]


def empluk():
    data = from_r("plm", "EmplUK").eval("n = log(emp)").eval("w = log(wage)")
    formula = "n ~ lag(n) + w + lag(w) + log(capital)"
    keys = {"entity": "firm", "time": "year"}
    fits = {
        name: ErrorComponents.from_formula(own, data, dynamic=True, **keys).fit("ml", "clustered")
        for name, own in {"One lag": formula, "Two lags": f"{formula} + lag(n, 2)"}.items()
    }
    labels = {"n": "Employment", "w": "Wage", "lag(w)": "Wage, a year earlier"}
    table = compare(fits, labels=labels, precision="std_errors", stars=True)
    return table, [fits["Two lags"].plot_intervals(["lag(n)", "lag(n, 2)", "w", "lag(w)"])]


def cigar():
    data = from_r("plm", "Cigar").eval("p = price / cpi").eval("y = ndi / cpi")
    keys, panel = {"entity": "state", "time": "year"}, data.set_index(["state", "year"])
    panel["before"] = np.log(panel.sales).groupby("state").shift()
    within = "np.log(sales) ~ before + np.log(p) + np.log(y) + EntityEffects + TimeEffects"
    formula = "log(sales) ~ lag(log(sales)) + log(p) + log(y)"
    fits = {
        "Fixed effects": PanelOLS.from_formula(within, panel.dropna()).fit(),
        "Dynamic": ErrorComponents.from_formula(formula, data, dynamic=True, **keys).fit(),
    }
    labels = {"log(p)": "Price", "log(y)": "Income"}
    for lag in ("before", "lag(log(sales))"):
        labels |= {lag: "Last year's sales", f"log(p) / (1 - {lag})": "Price, long run"}
    table = compare(fits, parameters=list(labels), labels=labels, stars=True)
    return table, [fits["Dynamic"].plot_statistic("log(p) / (1 - lag(log(sales)))")]


def interaction():
    formula = "lwage ~ exper + I(exper**2) + educ * union + married + black"
    model = ErrorComponents.from_formula(formula, wage_panel.load(), entity="nr", time="year")
    fits = {"Plain": model.fit(), "Clustered": model.fit(cov_type="clustered")}
    variables = ["exper", "educ", "union", "married"]
    effects = {name: fit.marginal_effects(variables, pvalues=True) for name, fit in fits.items()}
    labels = {"exper": "Experience", "educ": "Schooling"}
    labels |= {"union: 1 - 0": "Union member", "married: 1 - 0": "Married"}
    fit = fits["Clustered"]
    plots = [fit.plot_margins("educ", effect="union"), fit.plot_margins("exper", by="union")]
    return compare(effects, labels=labels, stars=True), plots


def growth():
    data, mean = from_r("mlmRev", "egsingle"), "math ~ year * black + lowinc"
    effects = {
        "Intercepts": "(1 | childid) + (1 | schoolid)",
        "Pupils' growth": "(year | childid) + (1 | schoolid)",
        "Schools' too": "(year | childid) + (year | schoolid)",
    }
    fits = {
        name: ErrorComponents.from_formula(f"{mean} + {terms}", data).fit("reml")
        for name, terms in effects.items()
    }
    fit, labels = fits["Schools' too"], {"year": "Growth", "lowinc": "Low income, %"}
    plots = [fit.plot_margins("year", by="black"), fit.plot_effects("schoolid[year]")]
    return compare(fits, labels=labels), plots


ANALYSES = {f.__name__: f for f in (grunfeld, produc, wages, empluk, cigar, interaction, growth)}


def publish(name, folder):
    """Write an analysis, and return whether its LaTeX needs no work."""
    table, plots = ANALYSES[name]()
    forms = {"txt": table.as_text(), "html": table.as_html(), "md": table.as_markdown()}
    for suffix, text in (forms | {"tex": table.as_latex()}).items():
        (folder / f"{name}.{suffix}").write_text(text, encoding="utf-8")
    table.to_frame().to_csv(folder / f"{name}.csv")
    for number, ax in enumerate(plots, 1):
        ax.figure.savefig(folder / f"{name}{number}.png")
    command = ["pdflatex", "-interaction=nonstopmode", f"-jobname={name}", ARTICLE % name]
    log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    pages, overfull = int(re.search(r"\((\d+) page", log)[1]), log.count("Overfull")
    print(f"{name}: {pages} page(s), {overfull} overfull line(s)", flush=True)
    return not overfull


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    done = [publish(name, folder) for name in sys.argv[2:] or ANALYSES]
    sys.exit(not all(done))
