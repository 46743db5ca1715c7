"""Which groups of rows a robust or clustered covariance takes as independent."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecpanel.data import Layout, Panel
from ecpanel.data.clusters import Clusters, read_clusters
from ecpanel.data.layout import FACTORS
from ecpanel.likelihood.sums.nesting import parents_of
from ecpanel.lrc.objective import Objective, Point
from ecpanel.lrc.statistics import covariance
from ecpanel.messages import EcpanelError, listing, warn
from ecpanel.numerics.compiled import Integers

# Fewer groups than this estimate a variance so poorly that it is better to keep finer ones, and to
# trust the model for the coarse factor's own effects.
ENOUGH_GROUPS = 30
_CANCELLED = 1e-4  # a robust variance with this share of the plain one comes of scores that cancel


def holders(groups: Integers, count: int, panel: Panel, layout: Layout) -> list[str]:
    """Return the factors with fewer levels that hold these groups whole, the coarsest first."""
    coarser = (
        f for f in layout.ranked[len(layout.without_effect) :][::-1] if layout.levels[f] < count
    )
    return [f for f in coarser if parents_of(groups, count, panel.keys[f].codes) is not None]


def _coarsest(key: str, panel: Panel, layout: Layout) -> str:
    """Return the coarsest factor with enough levels that holds the key, or the key itself."""
    if not layout.others:
        return key
    found = holders(panel.keys[key].codes, len(panel.keys[key].labels), panel, layout)
    return next((factor for factor in found if layout.levels[factor] >= ENOUGH_GROUPS), key)


def keeps_entities_whole(groups: Integers, panel: Panel) -> bool:
    """Tell whether each entity's rows lie in one of the groups."""
    entity = panel.keys["entity"]
    return parents_of(entity.codes, len(entity.labels), groups) is not None


def choose_groupings(cov_type: str, panel: Panel, layout: Layout) -> list[str]:
    """Return the keys to group by; the variances that several give are averaged.

    "clustered" starts from the entity, and "robust" from the key with most levels,
    unless the errors are correlated within entities. Without entities, the factor with most levels
    stands in for them.
    """
    if panel.sampling is not None:
        return [panel.sampling.key]
    if cov_type == "clustered" and "entity" not in layout.levels and not layout.without_effect:
        keys = [layout.ranked[0]]
    elif cov_type == "clustered" or layout.linked or layout.dynamic:
        if layout.levels.get("entity", 1) < 2:
            raise EcpanelError(
                "A covariance that is clustered by entity needs entity=, with at least two "
                "entities. Give that key, or other groups as clusters=."
            )
        keys = ["entity"]
    else:
        counts = {key: len(coded.labels) for key, coded in panel.keys.items()}
        if not set(FACTORS) & set(layout.levels):
            del counts["entity"]  # it stands in for a factor, which is there by its own name
        keys = [key for key, count in counts.items() if count == max(counts.values())]
    return list(dict.fromkeys(_coarsest(key, panel, layout) for key in keys))


def choose_clusters(cov_type: str, panel: Panel, given: Any) -> Clusters:
    """Read `clusters=`, and raise if it does not suit the fit."""
    if cov_type != "clustered":
        raise EcpanelError(f"clusters= needs cov_type='clustered', not {cov_type!r}.")
    clusters = read_clusters(panel, given)
    if panel.linked_by is not None and not keeps_entities_whole(clusters.key.codes, panel):
        raise EcpanelError(
            f"{panel.linked_by} links the rows of an entity, so each entity must lie within one "
            f"cluster, and {clusters.name!r} splits some. Use clusters that hold whole entities."
        )
    if panel.dynamics and not keeps_entities_whole(clusters.key.codes, panel):
        raise EcpanelError(
            f"With dynamic=True each run of an entity must lie within one cluster, and "
            f"{clusters.name!r} splits some. Use clusters that hold whole entities."
        )
    return clusters


def check_groups(objective: Objective, estimate: Point) -> None:
    """Warn of parameters on which the groups' scores cancel, leaving no variance to estimate."""
    rows = objective.coordinates.matrix
    plain, robust = (
        np.sum(rows @ covariance(estimate.expected, variance) * rows, axis=1)
        for variance in (None, objective.with_variance(estimate).variance)
    )
    lost = [objective.names[index] for index in np.flatnonzero(robust < _CANCELLED * plain)]
    if lost:
        warn(
            f"With this cov_type too few groups bear on {listing(lost)}, whose variance comes out "
            "as all but zero: a group's own dummy, for one, rests on that group alone. Ignore "
            "the tests and intervals of these, and of any such dummy. No other depends on them."
        )
