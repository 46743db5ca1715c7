"""The remedy for a rejection by the Hausman test: the model with the slopes of fixed effects.

Some means without the others leave a bias, and can enlarge it. So each key gets the mean of every
regressor or, where means cannot do the job, a dummy for each level in place of its effect.
"""

from __future__ import annotations

from itertools import compress
from typing import NamedTuple

import numpy as np

from ecpanel.data.layout import unit
from ecpanel.messages import listing
from ecpanel.postfit.diagnostics.advice.rewriting import Rewriting, can_fix, level_code
from ecpanel.postfit.diagnostics.advice.variation import Variation
from ecpanel.vcov.independent_groups import holders

# The levels needed for each coefficient that rests on differences between them. Periods need more,
# as their means trend together, and dummies serve as well.
_LEVELS_EACH = {"entity": 2, "time": 5}
_MOST_CELLS = 3 * 10**7  # of the dummies whose means are formed
_FIXED = "compare the slopes with fixed effects, as in linearmodels' PanelOLS"
_WITH_SLOPES = (
    "Means allow for a correlation with the random intercepts. For one with a random slope, add "
    "their products with that slope's regressor too."
)


class _Plan(NamedTuple):
    """The changes to a model."""

    fixed: list[str]  # the keys whose effects become dummies
    absorbed: np.ndarray  # marks the regressors that those make redundant
    means: dict[str, list[str]]  # by other key, the regressors that get a mean
    dummy_means: dict[str, list[str]]  # likewise, the code of the dummies that do
    crowded: list[str]  # the keys whose levels are too few for those


def _plan(variation: Variation, averaged: list[str], fixed: list[str], balanced: bool) -> _Plan:
    """Choose the means that add to the regressors, beside dummies for the `fixed` keys."""
    panel, levels = variation.fitted.panel, variation.fitted.layout.levels
    kept = ~variation.absorbed_by(fixed)
    design = variation.regressors[kept]
    plan = _Plan(fixed, ~kept, {}, {}, [])
    # Age has a mean for only one of the keys. With the period's, it is no proxy for the trend.
    for key in reversed(averaged):
        means, codes = [], []
        for other in () if balanced else fixed:  # these come first, for the same reason
            dummies = np.equal.outer(np.arange(levels[other]), panel.keys[other].codes)
            means.append(variation.means(key, dummies))
            codes += level_code(panel, other)
        columns = np.vstack([design, *means, variation.means(key)[kept]])
        adds = variation.adding(columns, fixed)
        new = adds[len(design) :]
        between = new.sum() + np.sum(variation.constant_within(key) & kept)
        if new.any() and _LEVELS_EACH[key] * between > levels[key]:
            plan.crowded.append(key)
            continue
        design = columns[adds]
        plan.means[key] = list(compress(compress(panel.names, kept), new[len(codes) :]))
        plan.dummy_means[key] = list(compress(codes, new))
    return plan


def _exact_plan(variation: Variation, keys: list[str]) -> _Plan | None:
    """Return the plan with the fewest keys as dummies that gives the within estimates.

    Two keys' means give them only in a balanced panel. In any other, one key takes dummies, and
    those have means too.
    """
    layout = variation.fitted.layout
    balanced = len(keys) == 1 or (layout.balanced and not layout.weighted)
    choices = [[], keys] if len(keys) == 1 else [[]] * balanced + [["time"], ["entity"], keys]
    has_slopes = not np.any([variation.constant_within(key) for key in keys], axis=0).all()
    for fixed in choices:
        if fixed and not has_slopes:  # dummies would leave nothing to estimate
            break
        averaged = [key for key in keys if key not in fixed]
        cells = layout.nobs * sum(layout.levels[key] for key in fixed)
        too_large = averaged and not balanced and cells > _MOST_CELLS
        if too_large or not all(can_fix(variation.fitted, key) for key in fixed):
            continue
        if not (plan := _plan(variation, averaged, fixed, balanced)).crowded:
            return plan
    return None


def for_other_effects(factors: list[str]) -> str:
    """Answer a correlation with effects whose means a formula cannot take."""
    return f"Add as regressors their own means within the levels of {listing(factors)}."


def _age_remark(variation: Variation, keys: list[str], absorbed: np.ndarray) -> list[str]:
    """Say what the slope of an entity's term plus a period's will mean."""
    if not (ages := list(compress(variation.fitted.panel.names, variation.trending & ~absorbed))):
        return []
    source = "takes that up" if keys == ["entity"] else "rests on differences between entities"
    return [f"Within entities {listing(ages)} moves like a common trend, so its slope {source}."]


def for_correlated_effects(variation: Variation) -> str:
    """Write the model whose slopes are those of fixed effects, and say what is left."""
    panel, layout = variation.fitted.panel, variation.fitted.layout
    if layout.dynamic:
        return "None is needed: dynamic=True has added the regressors' means."
    if not layout.names:
        return "None is needed: the model has no regressor."
    if variation.from_outcome:
        return (
            f"No means can mend this, as {listing(variation.from_outcome)} holds the effects "
            f"themselves. Use dynamic=True, with lag({panel.dependent}) in the formula."
        )
    keys = [key for key in variation.keys if key in layout.factors]
    nests = (holders(panel.keys[key].codes, layout.levels[key], panel, layout) for key in keys)
    covered = {factor for nest in nests for factor in nest}  # a finer key's means serve them too
    others = [factor for factor in layout.others if factor not in covered]
    remarks = [for_other_effects(others)] * bool(others) + [_WITH_SLOPES] * bool(layout.slopes)
    if not keys:
        keyed = "If you pass one of them as entity=, this table writes the formula."
        return " ".join([*remarks, keyed])
    if (plan := _exact_plan(variation, keys)) is None:
        plan = _plan(variation, keys, [], True)
        remarks += [
            f"The {layout.levels[key]:,} {unit(key, True)} are too few for {key}_mean terms."
            for key in plan.crowded
        ] or ["In an unbalanced panel the means only come close to fixed effects."]

    terms = Rewriting(panel)
    terms.fix(plan.fixed, plan.absorbed, layout)
    for key in keys:
        for name in plan.means.get(key, ()):
            terms.apply(f"{key}_mean", name)
        for code in plan.dummy_means.get(key, ()):
            terms.add(f"{key}_mean({code})")
    if not terms:
        return " ".join([*remarks, f"{'Or' if others else 'No further mean can help:'} {_FIXED}."])
    return terms.extending([*_age_remark(variation, keys, plan.absorbed), *remarks])
