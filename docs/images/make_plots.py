"""Draw the manual's pictures of fits: python docs/images/make_plots.py"""

from pathlib import Path

from linearmodels.datasets import wage_panel

from ecpanel import ErrorComponents
from ecpanel.datasets import load_rice_farms

FORMULA = "log(goutput) ~ 1 + log(seed) + log(totlabor) + log(size)"

fit = ErrorComponents.from_formula(FORMULA, load_rice_farms(), entity="id", time="season").fit()

# The tutorial's last model
SLOPES = FORMULA.split(" + ")[1:]
final = ErrorComponents.from_formula(
    " + ".join([FORMULA, *(f"entity_mean({term})" for term in SLOPES)]), load_rice_farms(),
    entity="id", time="season", other_effects=["region", "region:season"],
).fit(cov_type="clustered")  # fmt: skip

wages = ErrorComponents.from_formula(
    "lwage ~ exper + I(exper**2) + educ * union + married", wage_panel.load(),
    entity="nr", time="year",
).fit(cov_type="clustered")  # fmt: skip

pictures = {
    "margins": wages.plot_margins("exper", by="union"),
    "rice_elasticities": final.plot_intervals([*SLOPES, " + ".join(SLOPES)], methods=["lrc"]),
    "sigma2_time": fit.plot_statistic("sigma2_time"),
    "rice_intervals": fit.plot_intervals(),
    "rice_effects": fit.plot_effects("entity"),
}
for name, ax in pictures.items():
    ax.figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=110)
