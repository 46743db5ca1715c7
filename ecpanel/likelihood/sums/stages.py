"""The pseudo-likelihood of a sample that was drawn in stages (Pfeffermann et al., 1998).

Each independent group's log-likelihood counts by its weight c. Within it, a major level's counts
by its weight over c, and a row's by its weight over its level's. The quadratic forms are then c
times those of an ordinary model, `within_groups`. To c times its log|V| each major level adds its
own, times its weight less c.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecpanel.data import Layout, Panel
from ecpanel.data.layout import unit
from ecpanel.data.sampling import Sampling
from ecpanel.likelihood.sums.nesting import parents_of
from ecpanel.likelihood.sums.rows import Rows
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats, Integers

_SAME = 1e-9  # weights that differ by less are equal


def _top_key(panel: Panel, layout: Layout) -> str:
    """Return the key whose levels hold the entities and all the effects."""
    keys = list(dict.fromkeys(["entity"] * ("entity" in layout.levels) + [*layout.ranked]))
    if keys[0] not in layout.levels:
        raise EcpanelError("sampling_weights= needs the sampled units. Name them with entity=.")

    def holds(outer: str, inner: str) -> bool:
        codes = panel.keys[outer].codes
        return parents_of(panel.keys[inner].codes, layout.levels[inner], codes) is not None

    top = min((key for key in keys if holds(key, keys[0])), key=layout.levels.__getitem__)
    if crossing := next((key for key in keys if not holds(top, key)), None):
        column = layout.key_names[crossing]
        way = "Use effects='entity'" if crossing == "time" else "Leave their effect out"
        raise EcpanelError(
            f"sampling_weights= needs independent groups, and the {unit(crossing, True)} cross the "
            f"{unit(top, True)}. {way}, and give them dummies in the formula, as in "
            f"{':'.join(f'C({name})' for name in column.split(':'))}."
        )
    if layout.levels[top] < 2:
        raise EcpanelError(f"sampling_weights= needs at least two {unit(top, True)}.")
    return top


def _means(finer: Floats, codes: Integers, shares: Floats | None = None) -> Floats:
    """Give each row its level's mean weight, or return the weights themselves if that is so."""
    totals = np.bincount(codes, finer if shares is None else finer * shares)
    means = (totals / np.bincount(codes, shares))[codes]
    return finer if np.allclose(means, finer, _SAME, 0.0) else means


def stages_of(panel: Panel, layout: Layout, weights: Floats) -> Sampling:
    """Split the rows' weights, or raise if the model has no independent groups."""
    key, major = _top_key(panel, layout), panel.keys[layout.ranked[0]].codes
    of_major, group = _means(weights, major), panel.keys[key].codes
    of_group = of_major
    if len(layout.ranked) > 1:
        of_group = _means(of_major, group, 1 / np.bincount(major)[major])
    return Sampling(key, group, of_group, of_major, weights)


def within_groups(rows: Rows, sampling: Sampling) -> Rows:
    """Return the rows whose errors and major effects have their variances over their weights."""
    _, _, of_group, of_major, of_row = sampling
    if of_row is not of_group:
        precisions = 1.0 if rows.weights is None else rows.weights
        rows = replace(rows, weights=precisions * of_row / of_group)
    if of_major is not of_group:
        others = rows.slopes[1:] or (None,) * (len(rows.codes) - 1)
        rows = replace(rows, slopes=(rows.terms(0) * np.sqrt(of_group / of_major), *others))
    return rows


def sampled_log_weight(rows: Rows) -> float:
    """Return the sum of the precisions' logarithms, each times its row's sampling weight."""
    assert rows.sampling is not None
    return 0.0 if rows.weights is None else float(rows.sampling.of_row @ np.log(rows.weights))
