"""Draw the rice-farm pictures in this folder: python docs/images/make_rice_plots.py"""

from pathlib import Path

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

pictures = {
    "rice_elasticities": final.plot_intervals([*SLOPES, " + ".join(SLOPES)], methods=["lrc"]),
    "sigma2_time": fit.plot_statistic("sigma2_time"),
    "rice_intervals": fit.plot_intervals(),
    "rice_effects": fit.plot_effects("entity"),
}
for name, ax in pictures.items():
    ax.figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=110)
