"""`sorting=`: good workers go to good firms.

Each firm has a premium, and a quality of its workers, which may be correlated. A worker's effect is
the mean of that quality over the worker's own rows, plus a part of its own.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ecpanel.data import Layout, Panel
from ecpanel.data.layout import unit
from ecpanel.data.tables.labels import Coded
from ecpanel.likelihood.sums.nesting import parents_of
from ecpanel.messages import EcpanelError, listing

FEW_MOVERS = 30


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
    of_movers, of_levels = (np.bincount(own, minlength=count) for own in np.split(sets, [movers]))
    if of_movers @ of_levels == links.nnz:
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


def count_movers(panel: Panel, mover: str, factor: str) -> int:
    """Count those that are seen in more than one of a factor's levels."""
    own, codes = panel.keys[mover], panel.keys[factor].codes
    some = np.empty(len(own.labels), codes.dtype)
    some[own.codes] = codes
    return len(np.unique(own.codes[codes != some[own.codes]]))


def with_sorting(name: Any, panel: Panel, layout: Layout) -> Layout:
    """Return the layout with sorting into the factor so named, or raise if there can be none."""
    known = {layout.key_names[f]: f for f in layout.others} | {f: f for f in layout.others}
    if not isinstance(name, str) or name not in known:
        raise EcpanelError(
            f"sorting= names one effect beside the keys', such as the firms', and this model has "
            f"{listing(layout.others) or 'none'}, not {name!r}. Add it, as with other_effects=."
        )
    factor, (mover, moved_in) = known[name], find_movers(panel, layout)
    refusals = {
        f"needs an effect of the {unit(mover, True)}. Add one": mover not in layout.factors,
        f"names the levels between which the {unit(mover, True)} move. Name another effect": (
            factor == mover
        ),
        f"needs {unit(mover, True)} that take different ways through the {unit(factor, True)}, "
        "and here none do. Leave it out": factor not in moved_in,
        f"is for a random intercept. Leave out the slopes and any structure of {factor!r}": (
            factor in layout.slopes or factor in layout.structures
        ),
        "does not go with dynamic=True. Leave out one of them": layout.dynamic,
        "does not go with sampling_weights=. Leave out one of them": layout.sampled,
    }
    if refusal := next((text for text, holds in refusals.items() if holds), None):
        raise EcpanelError(f"sorting= {refusal}.")
    return replace(layout, sorting=factor, leading=(mover, factor))
