"""Hausman and Taylor's instruments that are made of a regressor which is named as correlated."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ecpanel.messages import listing
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.diagnostics.advice.variation import Variation, cleaned
from ecpanel.postfit.fitted import FittedModel

_SAMPLE = 10_000  # rows, which are enough to show that one column follows another
_LEAST_STEPS = 10  # of a curve; a column with fewer values could follow another by chance
_MOST_TURNS = 2  # as of a cubic


def _follows(column: Floats, source: Floats) -> bool:
    """Tell whether a column is a simple curve in another, as a square made beforehand is."""
    order = np.argsort(source)
    steps, ties = np.diff(column[order]), np.diff(source[order]) == 0
    signs = np.sign(steps[steps != 0])
    is_curve = len(signs) >= _LEAST_STEPS and np.count_nonzero(np.diff(signs)) <= _MOST_TURNS
    return bool(is_curve and not steps[ties].any())


def doubt_instruments(fitted: FittedModel, correlated: Collection[str]) -> str:
    """Return a warning about the exogenous regressors that are functions of correlated ones."""
    panel = fitted.panel
    values, design = panel.values[:-1], panel.design
    by_term = {t.text: {name for f in t.factors for name in f.names} for t in design.terms}
    used = {name: by_term[design.term_of[name]] & {*design.variables} for name in panel.names}
    sample = dict(zip(panel.names, values[:, :: 1 + values.shape[1] // _SAMPLE], strict=True))

    def is_made_of(name: str, source: str) -> bool:
        written = bool(used[source]) and used[source] <= used[name]
        same_term = design.term_of[name] == design.term_of[source]
        other_level = same_term and not np.any(sample[name] * sample[source])
        return not other_level and (written or _follows(sample[name], sample[source]))

    def serves(name: str) -> bool:
        """Only its entity means are instruments, so one whose means are all equal is none."""
        column = values[[panel.names.index(name)]]
        means = Variation(fitted, column).means("entity")
        return bool(cleaned(means - means[:, :1], column).any())

    pairs = [
        (name, source)
        for name in panel.names
        for source in correlated
        if name not in correlated and is_made_of(name, source) and serves(name)
    ]
    if not pairs:
        return ""
    made, sources = (listing(dict.fromkeys(names)) for names in zip(*pairs, strict=True))
    return (
        f"A function of a correlated regressor serves as an instrument: {made}, of {sources}. That "
        "can bias every coefficient. Name it in correlated= too."
    )
