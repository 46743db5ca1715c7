"""A factor into whose levels the major ones sort, as workers do into firms.

It has two terms: its dummy, and that dummy's mean in each major level. Between the major levels the
two are the same column, and within them the second is zero.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ecpanel.likelihood.sums.rows import Rows
from ecpanel.likelihood.sums.strata import Strata

SORTED = 1  # its rank


def shares_of(rows: Rows) -> sparse.csr_array:
    """Return the share of each major level's weight that lies in each of the factor's levels."""
    weights = np.ones(len(rows.codes[0])) if rows.weights is None else rows.weights
    shares = weights / np.bincount(rows.codes[0], weights)[rows.codes[0]]
    return sparse.csr_array((shares, rows.codes[: SORTED + 1]), rows.levels[: SORTED + 1])


def with_means(strata: Strata, levels: int) -> Strata:
    """Follow each of the first dummies with its mean, in strata of one block."""
    copies = 1 + (np.arange(strata.products.shape[1]) < levels)
    source, means = np.arange(len(copies)).repeat(copies), slice(1, 2 * levels, 2)
    products = strata.products.take(source, 1).take(source, 2)
    products[0, means] = products[0, :, means] = 0.0
    singles = strata.singles
    each = copies[singles.place]
    ends = np.cumsum(each)
    place = (np.cumsum(copies)[singles.place] - ends).repeat(each) + np.arange(each.sum())
    singles = singles._replace(
        start=np.append(0, ends)[singles.start],
        place=place.astype(np.int32),
        cell_weight=singles.cell_weight.repeat(each),
    )
    return strata._replace(products=products, singles=singles)
