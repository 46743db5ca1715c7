"""Random terms of a category that is constant within each level, such as the arm in (arm | id).

The data show a variance for each arm, but not those of an intercept and of a contrast. So such
terms are coded with a dummy for every arm, which spans the same columns.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.data.formulas.context import Captured
from ecpanel.data.formulas.design import Design, factor_values
from ecpanel.data.formulas.parsing import Term
from ecpanel.data.formulas.variables import Category
from ecpanel.data.slopes import SlopeDesign
from ecpanel.data.tables.columns import is_numeric
from ecpanel.data.tables.labels import Coded
from ecpanel.messages import listing


def code_between_levels(
    slopes: SlopeDesign,
    columns: Mapping[str, pd.Series],
    keep: np.ndarray | None,
    keys: Mapping[str, Coded],
) -> tuple[SlopeDesign, list[str]]:
    """Return the slopes with such terms recoded, and what a reader must know of that."""
    sets, intercepts, caveats = [], set(slopes.intercepts), []
    for own in slopes.sets:
        key, design = keys.get(own.factor), own.design
        constant = design.has_own_constant and own.factor in intercepts
        terms = {_parts(term): term for term in (Term(()),) * constant + design.terms}
        crossed = [text for text in design.factors if _is_crossed(text, terms)]
        between = {}  # each with whether C() marks it
        if key is not None and crossed and own.only is None:
            values = factor_values(design, columns, keep, len(key.codes))
            between = {t: c for t, v, c in values if t in crossed and _is_between(v, c, key)}
        if between:
            own = replace(own, design=_recoded(design, terms, between, constant))
            intercepts -= {own.factor} if constant and not own.design.has_own_constant else set()
            caveats.append(
                f"No level of {own.factor!r} has two values of {listing(between)}, so a random "
                "contrast is not identified. Each value has its own random terms instead."
            )
        sets.append(own)
    return replace(slopes, sets=tuple(sets), intercepts=frozenset(intercepts)), caveats


def _parts(term: Term) -> frozenset[str]:
    return frozenset(factor.text for factor in term.factors)


def _is_crossed(text: str, terms: Mapping[frozenset[str], Term]) -> bool:
    """Tell whether each term with this factor is also there without it."""
    return all(parts - {text} in terms for parts in terms if text in parts)


def _is_between(values: Any, marked: bool, key: Coded) -> bool:
    """Tell whether a factor is a category, or a number with two values, that no level changes."""
    if isinstance(values, dict) or np.ndim(values) != 1:
        return False
    numeric = is_numeric(values) and not marked
    values = np.asarray(values) if numeric else pd.factorize(pd.Series(values))[0]
    by_level = np.empty(len(key.labels), values.dtype)
    by_level[key.codes] = values
    if not np.array_equal(by_level[key.codes], values):
        return False
    return len(np.unique(by_level)) == 2 or (not numeric and bool(by_level.any()))


def _recoded(
    design: Design,
    terms: Mapping[frozenset[str], Term],
    between: Mapping[str, bool],
    constant: bool,
) -> Design:
    """Leave out each term that is crossed with such a category, whose dummies then span it."""
    spanned = {parts - {text} for parts in terms for text in between if text in parts}
    kept = [
        term for parts, term in terms.items() if parts not in spanned and (parts or not constant)
    ]
    kept.sort(key=lambda term: not _parts(term) <= set(between))  # the first gets every dummy
    return replace(
        design,
        terms=tuple(kept),
        has_own_constant=design.has_own_constant and frozenset() not in spanned,
        codings=Captured({text: Category(None) for text in between if not between[text]}),
    )
