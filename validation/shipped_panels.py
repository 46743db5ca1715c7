"""Fit every panel that ships with plm and linearmodels, beside lme4.

    python validation/shipped_panels.py

Needs linearmodels, and Rscript with plm, lme4 and jsonlite. Where the log-likelihoods differ, the
dense oracle of the tests evaluates both estimates. Exits with 1 if a fit fails, is the lower one,
or a shipped data set is not accounted for.
"""

from __future__ import annotations

import importlib
import json
import pkgutil
import subprocess
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import formulaic
import linearmodels.datasets
import numpy as np
import pandas as pd

from ecpanel import ErrorComponents, ErrorComponentsResults

HERE = Path(__file__).resolve().parent
AGREEMENT = 1e-6  # in the log-likelihood


@dataclass(frozen=True)
class Case:
    """A data set with its keys, and a formula that reads the same in R and Python."""

    name: str
    entity: str
    time: str | None
    formula: str

    @property
    def factors(self) -> list[str]:
        return [self.entity] if self.time is None else [self.entity, self.time]

    def model(self, data: pd.DataFrame) -> ErrorComponents:
        effects = "entity" if self.time is None else "twoway"
        return ErrorComponents.from_formula(
            self.formula, data, entity=self.entity, time=self.time, effects=effects
        )


CASES = [
    Case("Cigar", "state", "year", "log(sales) ~ log(price) + log(ndi) + log(pimin)"),
    Case("Crime", "county", "year", "lcrmrte ~ lprbarr + lprbconv + lpolpc + ldensity + region"),
    Case("EmplUK", "firm", "year", "log(emp) ~ log(wage) + log(capital) + log(output)"),
    Case("Gasoline", "country", "year", "lgaspcar ~ lincomep + lrpmg + lcarpcap"),
    Case("Grunfeld", "firm", "year", "inv ~ value + capital"),
    Case("Hedonic", "townid", None, "mv ~ crim + zn + indus + chas + nox + rm + age + dis + lstat"),
    Case("LaborSupply", "id", "year", "lnhr ~ lnwg + kids + age + disab"),
    Case("Males", "nr", "year", "wage ~ school + exper + union + ethn + married + residence"),
    Case("Parity", "country", "time", "ls ~ ld"),
    Case("Produc", "state", "year", "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"),
    Case("RiceFarms", "id", "season", "log(goutput) ~ log(seed) + log(totlabor) + log(size)"),
    Case("Snmesp", "firm", "year", "n ~ w + k + y"),
    Case("SumHes", "country", "year", "log(gdp) ~ log(pop) + sr + opec + com"),
    Case("Wages", "id", "year", "lwage ~ exp + I(exp**2) + wks + ed + union + sex + black"),
    Case("french", "portfolio", "dates", "excess ~ MktRF + SMB + HML + Mom"),
    Case("jobtraining", "fcode", "year", "lscrap ~ grant + grant_1 + union"),
    Case("munnell", "STATE", "YR", "log(GSP) ~ log(HWY) + log(WATER) + log(PC) + log(EMP) + UNEMP"),
    Case("wage_panel", "nr", "year", "lwage ~ educ + exper + expersq + married + union + black"),
]
NOT_PANELS = ["birthweight", "card", "fertility", "fringe", "meps", "mroz", "wage"]


def run_r(task: str, folder: Path) -> None:
    subprocess.run(["Rscript", HERE / "shipped_panels.R", task, folder], check=True)


def load_all(folder: Path) -> dict[str, pd.DataFrame]:
    """Read both packages' data sets, and add the keys that some leave to the order of the rows."""
    run_r("export", folder)
    frames = {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}
    for module in pkgutil.iter_modules(linearmodels.datasets.__path__):
        frames[module.name] = importlib.import_module(f"linearmodels.datasets.{module.name}").load()
    rice, wages = frames["RiceFarms"], frames["Wages"]
    rice["season"] = rice.groupby("id").cumcount()
    wages["id"], wages["year"] = np.divmod(np.arange(len(wages)), 7)
    common = ["dates", "MktRF", "SMB", "HML", "Mom", "RF"]
    returns = frames["french"].melt(common, var_name="portfolio")
    frames["french"] = returns.assign(excess=returns["value"] - returns["RF"])
    return frames


def fit_with_lme4(frames: dict[str, pd.DataFrame], folder: Path) -> dict[str, Any]:
    for case in CASES:
        frames[case.name].to_csv(folder / f"{case.name}.rows.csv", index=False, na_rep="NA")
    cases = {c.name: {"name": c.name, "formula": c.formula, "factors": c.factors} for c in CASES}
    (folder / "cases.json").write_text(json.dumps(cases))
    run_r("fit", folder)
    return json.loads((folder / "lme4.json").read_text())


def arbitrate(case: Case, data: pd.DataFrame, fit: ErrorComponentsResults, theirs: Any) -> float:
    """Return our log-likelihood less lme4's, both evaluated with n×n matrices."""
    sys.path.insert(0, str(HERE.parent / "tests"))
    from oracle import Dense

    rows = data.loc[fit.resids.index]
    y, X = formulaic.model_matrix(case.formula, rows)
    keys = rows[case.entity], rows[case.factors[-1]]
    oracle = Dense(y.iloc[:, 0], X, *keys, fit.model.effects, reml=fit.method == "reml")
    return oracle.profile(fit.variance_components)[1] - oracle.profile(theirs["variances"])[1]


def compare(case: Case, data: pd.DataFrame, method: str, theirs: Any) -> bool:
    """Print one line, with any warnings under it, and say whether the fit passes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = case.model(data).fit(method)
        limits = fit.conf_int()
    gain = fit.loglik - theirs["loglik"]
    apart = (np.abs(fit.params - theirs["params"]) / fit.std_errors).max()
    finite = int(np.isfinite(limits).all(axis=1).sum())
    zeros = ", ".join(fit.variance_components.index[fit.variance_components == 0])
    shape = " × ".join(str(data.loc[fit.resids.index, key].nunique()) for key in case.factors)
    print(
        f"{case.name:12}{method:5}{shape:>11}{fit.nobs:7}{fit.loglik:14.5f}{gain:10.1e}{apart:9.1e}"
        f"{finite:4}/{len(limits):<3}{zeros}"
    )
    notes = [f"ecpanel: {warning.message}" for warning in caught]
    for note in notes + [f"lme4: {note}" for note in theirs["notes"]]:
        print(f"    {' '.join(note.split())[:150]}")
    confirmed = True
    if abs(gain) > AGREEMENT:
        dense = arbitrate(case, data, fit, theirs)
        confirmed = abs(dense - gain) < AGREEMENT
        print(f"    oracle: the gain is {dense:.2e}")
    same_rows = fit.nobs == theirs["nobs"]
    return gain > -AGREEMENT and confirmed and same_rows and fit.convergence.converged


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        frames = load_all(Path(name))
        reference = fit_with_lme4(frames, Path(name))
    print(f"linearmodels {linearmodels.__version__}")
    print("Columns: levels, rows, log-likelihood, its gain over lme4's, largest gap between")
    print("coefficients in standard errors, finite intervals, variances estimated at zero.\n")
    passed = [
        compare(case, frames[case.name], method, reference[case.name][method])
        for case in CASES
        for method in ("ml", "reml")
    ]
    unlisted = set(frames) - {case.name for case in CASES} - set(NOT_PANELS)
    print(f"\n{sum(passed)} of {len(passed)} fits pass. Not panels: {', '.join(NOT_PANELS)}.")
    if unlisted:
        print(f"Not accounted for: {', '.join(sorted(unlisted))}.")
    return 0 if all(passed) and not unlisted else 1


if __name__ == "__main__":
    sys.exit(main())
