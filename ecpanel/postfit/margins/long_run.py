"""What a lasting change in each variable does to a dynamic model, before the outcome feeds back.

A row is a column's marginal effect. But a column that enters only as log(x), say, with its lags and
differences, is changed in those units.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecpanel.data.derivatives.dual import Dual
from ecpanel.data.dynamic.dynamics import is_constant_within
from ecpanel.data.dynamic.history import unlagged
from ecpanel.data.formulas.design import factor_values
from ecpanel.data.formulas.expressions import Expression
from ecpanel.data.formulas.parsing import Term
from ecpanel.data.formulas.parts import Sheet
from ecpanel.data.formulas.variables import MEANS, standard_calls
from ecpanel.data.panel import Panel
from ecpanel.data.tables.columns import is_numeric
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.fitted import FittedModel
from ecpanel.postfit.margins.combinations import estimable
from ecpanel.postfit.margins.grid import EFFECT, Grid, Margin

_SHIFTS = ("lag", "lead", "diff")
_SCALES = ("scale", "standardize")


class _Factor(NamedTuple):
    """A factor of the formula, as a lasting change sees it."""

    base: str  # without its shifts: log(x) for lag(log(x)), log(lag(x)) and diff(log(x))
    slope: float | None  # in its base: 1, or 0 for a difference; None if it is not that simple
    columns: frozenset[str]  # those that it follows
    is_step: bool  # a category or a comparison
    is_number: bool  # one a row
    varies: bool  # within runs and within periods


def _varies(panel: Panel, values: np.ndarray) -> bool:
    return not any(is_constant_within(panel.keys[key].codes, values) for key in ("entity", "time"))


def _base(factor: Expression, sheet: Sheet) -> tuple[str, float | None]:
    """Return a factor's base, and its slope in that."""
    slope = 1.0
    calls = standard_calls(factor, _SHIFTS, sheet.columns, sheet.captured)
    while calls and ast.unparse(calls[-1][1]) == factor.code:
        name, call = calls.pop()
        factor, slope = factor.part(call.args[0]), 0.0 if name == "diff" else slope
    base, steps = unlagged(Term((factor,)), sheet)
    return base, slope if len(calls) == bool(steps) else None


def _followed(factor: Expression, sheet: Sheet) -> frozenset[str]:
    """Return a factor's columns, but for those of which it takes only a mean or a first value."""
    calls = standard_calls(factor, ("initial", *MEANS), sheet.columns, sheet.captured)
    held = {use for _, call in calls for use in factor.part(call).uses}
    uses = (use for use in factor.uses if not use.is_function and use not in held)
    return frozenset(use.name for use in uses if use.name in sheet.columns)


def _read_factors(grid: Grid) -> dict[str, _Factor]:
    panel, sources, factors = grid.fitted.panel, grid.sources, {}
    assert panel.dynamics is not None
    design, sheet = sources.design, Sheet(sources.columns, sources.index, sources.design.captured)
    written = {factor.text: factor for term in panel.dynamics.terms for factor in term.factors}
    spellings: dict[str, str] = {}  # x > 0 is I(x > 0)
    for text, values, _ in factor_values(design, sheet.columns, sources.kept, len(panel.index)):
        if text not in panel.dynamics.history.lags:
            base, slope = _base(written[text], sheet)
            base = spellings.setdefault(re.sub(r"^I\((.*)\)$", r"\1", base), base)
            columns = _followed(written[text], sheet)
            is_number = text not in design.levels and np.ndim(values) == 1 and is_numeric(values)
            is_comparison = is_number and values.dtype == bool and base.strip("`") not in columns
            is_step = text in design.levels or is_comparison
            varies = is_number and _varies(panel, np.asarray(values))
            factors[text] = _Factor(base, slope, columns, is_step, is_number, varies)
    for text, factor in factors.items():  # scale(x) and scale(lag(x)) have different units
        scales = standard_calls(written[text], _SCALES, sheet.columns, sheet.captured)
        if scales and sum(other.base == factor.base for other in factors.values()) > 1:
            factors[text] = factor._replace(slope=None)
    return factors


def _free_bases(factors: dict[str, _Factor], terms: tuple[Term, ...]) -> list[str]:
    """List the bases in which the regressors are linear, and that can change while others stay.

    One can if it has a column to itself, as log(k / l) has. After it, so has log(l).
    """
    free = list[str]()
    products = ([factors[f.text].base for f in term.factors if f.text in factors] for term in terms)
    squared = {base for bases in products for base in bases if bases.count(base) > 1}

    def is_free(factor: _Factor) -> bool:
        if not factor.is_number or factor.base in {*free, *squared}:
            return False
        rivals = [f for f in factors.values() if f.base != factor.base or f.slope is None]
        if not (factor.is_step or factor.base.strip("`") in factor.columns):
            # A smooth function leaves the steps alone, and the free bases that do not contain it.
            rivals = [f for f in rivals if f.base not in free or factor.base in f.base]
            rivals = [f for f in rivals if not f.is_step]
        return bool(factor.columns.difference(*(rival.columns for rival in rivals)))

    while more := [factor.base for factor in factors.values() if is_free(factor)]:
        free += dict.fromkeys(more)
    return free


def _of_base(grid: Grid, base: str, factors: dict[str, _Factor]) -> Margin:
    rising = Dual(np.zeros(len(grid.fitted.panel.index)), 1.0)
    moving = {text: rising for text, f in factors.items() if f.base == base and f.slope}
    return grid.margin({EFFECT: base}, partial(grid.sources.product_rule, moving))


def _of_column(grid: Grid, name: str, factors: dict[str, _Factor]) -> Iterator[Margin]:
    """Yield a column's marginal effects. Each is named after its regressor, if it has one."""
    variable, names = grid.sources.variable(name), grid.sources.design.term_of
    if not _varies(grid.fitted.panel, pd.factorize(variable.used)[0]):
        return
    levels = [level for place, level in enumerate(variable.levels) if place != variable.base]
    users = {text: f.base for text, f in factors.items() if f.columns == {name}}
    for level, margin in zip(levels, grid.effects(variable, {}), strict=False):
        label = next((base for base in users.values() if base.strip("`") == name), name)
        if variable.is_category:
            dummy = f"[T.{level}]"
            dummies = (base + dummy for text, base in users.items() if text + dummy in names)
            label = next(dummies, margin.key[EFFECT])
        yield margin._replace(key={EFFECT: label})


def _of_regressors(grid: Grid, factors: dict[str, _Factor], served: set[str]) -> Iterator[Margin]:
    """Yield, with its lags, each regressor that varies but has no factor among those `served`.

    Such are a step, and the product of a period's dummy and a group's.
    """
    design, outline = grid.sources.design, grid.fitted.layout.dynamic
    assert outline is not None
    parts = {term.text: [factor.text for factor in term.factors] for term in design.terms}
    bases = {t: {factors[x].base for x in texts if x in factors} for t, texts in parts.items()}
    totals = dict[str, Floats]()
    for place, name in enumerate(design.names or ()):
        term = design.term_of[name]
        if name not in outline.varying or served & set(parts[term]):
            continue
        is_interacted = any(bases[term] < others for others in bases.values())
        if not is_interacted and all(factors[text].slope for text in parts[term]):
            for text in parts[term]:
                name = name.replace(text, factors[text].base, 1)
            totals.setdefault(name, np.zeros(len(design.names or ())))[place] = 1.0
    for name, weights in totals.items():
        yield grid.margin({EFFECT: name}, weights.copy)


def lasting_effects(fitted: FittedModel) -> dict[str, Floats]:
    """Return the regressors' weights in the effect of each variable that has one, by its name."""
    grid = Grid.of(fitted)
    design, factors = grid.sources.design, _read_factors(grid)
    free = _free_bases(factors, design.terms)
    bases = [base for base in free if any(f.base == base and f.varies for f in factors.values())]
    margins = [_of_base(grid, base, factors) for base in bases]
    served = {text for text, factor in factors.items() if factor.base in bases}
    for name in design.variables:
        users = [t for t, f in factors.items() if name in f.columns and f.base not in free]
        followers = [text for text in users if not factors[text].is_step]
        coded = [text for text in users if text in design.levels]
        terms = sum(any(f.text in coded for f in term.factors) for term in design.terms)
        if not followers and terms < 2:  # a category's dummies in one term are its effects
            continue
        if rows := list(_of_column(grid, name, factors)):
            margins += rows
            served |= set(users if grid.sources.variable(name).is_discrete else followers)
    margins += _of_regressors(grid, factors, served)
    margins = [margin for margin in margins if margin.weights.any()]
    margins.sort(key=lambda margin: np.flatnonzero(margin.weights)[0])
    margins = estimable(fitted, margins, "Left out of the long-run effects") if margins else []
    return {margin.key[EFFECT]: margin.weights for margin in margins if not margin.reason}
