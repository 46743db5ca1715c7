"""Marginal means and effects, as linear combinations of the coefficients."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ecpanel.data.made_columns import made_from
from ecpanel.data.sources import Variable
from ecpanel.messages import EcpanelError, listing, warn
from ecpanel.postfit.fitted import FittedModel
from ecpanel.postfit.margins.averaging import NO_ROWS
from ecpanel.postfit.margins.contrasts import Contrast
from ecpanel.postfit.margins.grid import (
    CONTRAST,
    EFFECT,
    Grid,
    Margin,
    as_list,
    combined,
    describe,
    sources_of,
)

_DIFFERENCING = 1e-6  # the relative error of a slope, as the test of estimability allows for it


def _check_followed(fitted: FittedModel, names: Iterable[str]) -> None:
    """Object if other columns were made from these. Only a formula's terms can follow a change."""
    sources = sources_of(fitted)
    sample = sources.sample()
    for name in names:
        if made := made_from(name, sample, sources.design.variables):
            cause = (
                f"Other columns seem to be made from {name!r}, and cannot follow a change in it: "
                f"{listing(made)}."
            )
            remedy = "write them as terms of the formula, such as I(x**2) or x:z."
            if fitted.panel.formula is None:
                raise EcpanelError(f"{cause} Use ErrorComponents.from_formula, and {remedy}")
            warn(f"{cause} They are held. If they should follow, {remedy}")


def _contrasted(grid: Grid, margins: list[Margin], contrasts: list[Contrast]) -> list[Margin]:
    """Take the contrasts among the cells of `by` at each of the other values, if there are any."""
    if not contrasts:
        return [margin for margin in margins if margin.reason != NO_ROWS] or margins
    others, found = grid.cells(name for name in grid.values if name not in grid.by), []
    effect = {EFFECT: margins[0].key[EFFECT]} if EFFECT in margins[0].key else {}
    for place, cell in enumerate(others):
        family = margins[place :: len(others)]
        for label, weights in contrasts:
            parts = [(weight, family[own]) for own, weight in weights.items()]
            found.append(combined({**effect, CONTRAST: label, **cell}, parts))
    return found


def means(grid: Grid, contrasts: list[Contrast]) -> list[Margin]:
    """Return the mean in each cell, or their contrasts."""
    _check_followed(grid.fitted, grid.values)
    return _contrasted(grid, [grid.mean(cell) for cell in grid.cells(grid.values)], contrasts)


def _effects_of(grid: Grid, variable: Variable) -> list[list[Margin]]:
    """Return each of a variable's effects, in all the cells."""
    name = variable.name
    if variable.is_discrete and name in grid.values:
        raise EcpanelError(
            f"The effect of {name!r} is a difference between its levels, so it cannot be held "
            "too. Leave it out of by= and at=, or use marginal_means with contrast=."
        )
    by_cell = [grid.effects(variable, cell) for cell in grid.cells(grid.values)]
    if not any(margin.weights.any() for margins in by_cell for margin in margins):
        reason = (
            f"No regressor moves with a small, lasting change in {name!r} there, as when it "
            "enters only through differences, means or steps. Read the coefficients, or "
            "compare marginal_means at two values."
        )
        by_cell = [[Margin(m.key, m.weights * np.nan, reason) for m in row] for row in by_cell]
    if steps := dict.fromkeys(step for row in by_cell for margin in row for step in margin.steps):
        warn(
            f"The slope in {name!r} leaves out the jumps of {listing(steps)}. To count them, "
            "compare marginal_means at two values."
        )
    return list(map(list, zip(*by_cell, strict=True)))


def effects(grid: Grid, names: Any, contrasts: list[Contrast]) -> list[Margin]:
    """Return each variable's effects in each cell, or their contrasts."""
    variables = {each.name: each for each in map(grid.sources.variable, as_list(names))}
    if not variables:
        raise EcpanelError("Name at least one variable.")
    _check_followed(grid.fitted, variables | grid.variables)
    series = [margins for each in variables.values() for margins in _effects_of(grid, each)]
    return [margin for margins in series for margin in _contrasted(grid, margins, contrasts)]


def estimable(
    fitted: FittedModel, margins: list[Margin], outcome: str = "Not estimable, and so NaN"
) -> list[Margin]:
    """Restate the margins in the regressors that were kept; warn of each without an estimate."""
    if (selection := fitted.selection) is not None:
        weights = np.nan_to_num([margin.weights / margin.unit for margin in margins])
        broken = selection.dependence.broken_by(weights.T, fitted.layout.nobs, _DIFFERENCING)
        margins = [m._replace(weights=m.weights[selection.dependence.kept]) for m in margins]
        for place in np.unique(broken[:, 0]):
            dropped = listing(selection.dropped[r] for r in broken[broken[:, 0] == place, 1])
            reason = (
                f"The data cannot tell it apart from {dropped}, which drop_collinear=True dropped, "
                "as when a combination of categories has no rows."
            )
            margins[place] = Margin(margins[place].key, margins[place].weights * np.nan, reason)
    for reason in dict.fromkeys(margin.reason for margin in margins if margin.reason):
        names = [
            describe(margin.key) or "the mean" for margin in margins if margin.reason == reason
        ]
        warn(f"{outcome}: {listing(names)}. {reason}")
    return margins
