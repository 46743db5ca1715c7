"""The correlated-random-effects formula that answers a rejection by the Hausman test."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import product

import numpy as np

from ecpanel.data import Panel
from ecpanel.data.expressions import Expression
from ecpanel.data.layout import FACTORS
from ecpanel.likelihood.rank import find_dependence
from ecpanel.likelihood.survey import upper_triangle
from ecpanel.messages import listing
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.view import RowView

_CATEGORY = re.compile(r"C\(\s*(\w+|`[^`]+`)\s*[,)]")
_NEGLIGIBLE = 1e-9  # means with this share of their column's length are rounding error


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _pieces(factor: Expression, panel: Panel) -> Iterator[tuple[str, str]]:
    """Yield what a factor can add to a regressor's name, with the code for that column."""
    code = _quoted(factor.text) if factor.code is None else factor.text
    if factor.text not in panel.design.levels:
        yield factor.text, code
        return
    source = found[1] if (found := _CATEGORY.match(code)) else code
    for level in panel.design.levels[factor.text].tolist():
        if isinstance(level, str | int | float):
            yield from (
                (f"{factor.text}[{t}{level}]", f"{source} == {level!r}") for t in ("T.", "")
            )


def _regressor_code(panel: Panel) -> dict[str, str]:
    """Write each regressor as a single column, where a formula can: not for a spline's, say."""
    code = {}
    for term in panel.design.terms:
        for pieces in product(*(_pieces(factor, panel) for factor in term.factors)):
            parts = [f"({p})" if "==" in p and len(pieces) > 1 else p for _, p in pieces]
            code[":".join(name for name, _ in pieces)] = " * ".join(parts)
    return code


def _independent(columns: Floats) -> list[int]:
    return find_dependence(upper_triangle(columns.copy().T)).kept.tolist()


def correlated_effects_remedy(view: RowView, regressors: Floats) -> str:
    """Add to the formula each regressor's mean that is new, while the levels can bear them."""
    panel, layout = view.panel, view.layout
    code, design, added, unwritten = _regressor_code(panel), regressors, [], []
    for factor in (factor for factor in FACTORS if factor in layout.factors):
        codes, count = panel.keys[factor].codes, layout.levels[factor]
        means = view.level_means(factor, regressors)[0]
        lengths = np.linalg.norm([means[:, codes], regressors], axis=2)
        means[lengths[0] < _NEGLIGIBLE * lengths[1]] = 0.0
        if len(_independent(means)) + 2 > count:  # they would leave nothing for the variance
            continue
        kept = _independent(np.vstack([design, means[:, codes]]))
        new = [column - len(design) for column in kept if column >= len(design)]
        design = np.vstack([design, means[new][:, codes]])
        names = [panel.names[column] for column in new]
        added += [f"{factor}_mean({code[name]})" for name in names if name in code]
        unwritten += [layout.terms[name] for name in names if name not in code]

    if not added and not unwritten:
        return "Too few levels for the regressors' means: use fixed effects, as in PanelOLS."
    own = dict.fromkeys(_quoted(layout.terms[name]) for name in panel.names)
    formula = panel.formula or f"{_quoted(panel.dependent)} ~ {' + '.join(['0', *own])}"
    call = f"ErrorComponents.from_formula({' + '.join([formula, *added])!r}, ...)"
    if unwritten:
        call += f", with the means of the columns of {listing(dict.fromkeys(unwritten))} too"
    return call
