"""Add two-way random effects to a linearmodels script, on linearmodels' wage panel."""

from linearmodels.datasets import wage_panel
from linearmodels.panel import PanelOLS, RandomEffects, compare

from ecpanel import from_linearmodels

data = wage_panel.load().set_index(["nr", "year"])
varying = "lwage ~ 1 + expersq + married + union"
fixed = PanelOLS.from_formula(f"{varying} + EntityEffects + TimeEffects", data).fit()
random = RandomEffects.from_formula(f"{varying} + exper + educ + black + hisp", data).fit()

fit = from_linearmodels(random).fit()  # the one new line

print(compare({"Fixed": fixed, "Random": random, "Two-way random": fit.to_linearmodels()}))
print(fit.summary)

print("\nDo the years differ?")
print(fit.test({"sigma2_time": 0}, alternative="greater", calibration="bootstrap", seed=1))

print("\nAre the union and marriage premiums equal?")
print(fit.wald_test(formula="union = married"))

print("\nAre random effects tenable?")
print(fit.hausman("clustered"))

print("\nThe men's share of the variance, and the experience at which wages peak")
share = "sigma2_entity / (sigma2_entity + sigma2_time + sigma2_resid)"
print(fit.tidy(parameters=[share, "-exper / (2 * expersq)"]).to_string())

print("\nThe highest predicted effects")
print(fit.predicted_effects("entity").nlargest(3, "effect"))

print("\nLog wages in 1988, a year that is not in the data")
last = data.xs(1987, level="year", drop_level=False).head(3)
ahead = last.rename(index={1987: 1988}, level="year").assign(
    Intercept=1.0, exper=lambda rows: rows.exper + 1, expersq=lambda rows: rows.exper**2
)
print(fit.predict(ahead, level=0.95))
