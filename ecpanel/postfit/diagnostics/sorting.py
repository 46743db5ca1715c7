"""Which effects have levels between which the entities move, and so may sort themselves."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ecpanel.data import Layout, Panel
from ecpanel.data.tables.labels import Coded
from ecpanel.likelihood.sums.nesting import parents_of


def _moves(mover: Coded, factor: Coded, period: Coded | None) -> bool:
    """Tell whether the movers take different ways through a factor's levels.

    Within each connected set they do not if all of them meet all its levels, as with nesting or a
    full crossing; nor if it has one level at a time, as an industry has with its years.
    """
    movers, levels = len(mover.labels), len(factor.labels)
    if parents_of(mover.codes, movers, factor.codes) is not None:
        return False
    edges = np.ones(len(mover.codes), bool), (mover.codes, movers + factor.codes)
    links = sparse.csr_array(edges, shape=(movers + levels,) * 2)
    count, sets = connected_components(links, directed=False)
    pairs = np.bincount(sets[:movers], minlength=count) @ np.bincount(
        sets[movers:], minlength=count
    )
    if pairs == links.nnz:
        return False
    if period is None:
        return True
    cells = pd.factorize(sets[mover.codes].astype(np.int64) * len(period.labels) + period.codes)[0]
    return parents_of(cells, cells.max() + 1, factor.codes) is None


def find_movers(panel: Panel, layout: Layout) -> tuple[str, list[str]]:
    """Return the entity, or else the factor with most levels, and the factors that it moves in."""
    if "entity" in layout.levels or not layout.others:
        mover = "entity"
    else:
        mover = max(layout.others, key=layout.levels.__getitem__)
    period = panel.keys["time"] if "time" in layout.levels else None
    others = (factor for factor in layout.others if factor != mover)
    return mover, [f for f in others if _moves(panel.grouping(mover), panel.keys[f], period)]
