"""A few strata that stand in for many, as continuous weights or long uneven series make.

A major level of weight w adds its cross-product times 1 / (1 + wγ), and log(1 + wγ). For every
γ ≥ 0 these and their derivatives are analytic in log w, so over a narrow band of weights a short
polynomial equals them to rounding error. Each level is therefore shared out among the band's
Chebyshev nodes, by its Lagrange coefficients.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ecpanel.likelihood.sums.strata import Strata, add_levels_by, select_levels, summing_cost
from ecpanel.numerics import short_cuts
from ecpanel.numerics.compiled import Floats, Integers

_NODES, _BAND = 8, 0.2  # in log w; the relative error is then about (_BAND / 4π) ** _NODES
_LEAST_GAIN = 3.0


class Sources(NamedTuple):
    """The data's own strata, and where they went. Samples are drawn in these.

    There is a row for each stratum and then, if they were shared out too, for each single level.
    """

    strata: Strata
    first: Integers  # (rows,) of the consecutive strata that it went to
    shares: Floats  # (rows, nodes); some are negative

    @classmethod
    def unchanged(cls, strata: Strata) -> Sources:
        """Return the sources of strata that were not condensed."""
        return cls(strata, np.arange(len(strata.counts)), np.ones((len(strata.counts), 1)))


def condense(strata: Strata) -> tuple[Strata, Sources]:
    """Return strata with the same likelihood, which are the same unless others are much cheaper."""
    cost, (count, order, _), singles = summing_cost(strata), strata.products.shape, strata.singles
    if cost < short_cuts.CONDENSE_FROM or strata.loadings.shape[1] > 1:
        return strata, Sources.unchanged(strata)
    blocks, weight = np.arange(len(strata.first) - 1), np.append(strata.loadings, singles.weight)
    block = np.repeat(
        np.tile(blocks, 2), np.append(np.diff(strata.first), np.diff(strata.first_single))
    )
    within, least = weight == 0, weight[weight > 0].min()
    band, offset = np.divmod(np.log(np.maximum(weight / least, 1.0)) / _BAND, 1.0)
    pairs, group = np.unique(block + 1j * np.where(within, -1, band), return_inverse=True)
    sizes = np.where(pairs.imag < 0, 1, _NODES)
    if _LEAST_GAIN * 3 * sizes.sum() * order**2 > cost:
        return strata, Sources.unchanged(strata)

    nodes, starts = chebyshev.chebpts1(_NODES), np.append(0, np.cumsum(sizes))
    to_nodes = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    shares, first = chebyshev.chebvander(2 * offset - 1, _NODES - 1) @ to_nodes, starts[group]
    shares[within] = np.eye(_NODES)[0]
    products, counts = np.zeros((starts[-1], order, order)), np.zeros(starts[-1])
    add_levels_by(products, first[count:], singles, shares[count:])
    for node, share in enumerate(shares.T):
        target = first + node * ~within
        for index, part, product in zip(target, share, strata.products, strict=False):
            products[index] += part * product
        np.add.at(counts, target, share * np.append(strata.counts, np.ones(len(singles.weight))))

    at_nodes = least * np.exp(_BAND * (pairs.imag[:, None] + (nodes + 1) / 2))
    loadings = np.where(pairs.imag[:, None] < 0, 0.0, at_nodes)[np.arange(_NODES) < sizes[:, None]]
    by_block = starts[np.searchsorted(pairs.real, np.append(blocks, len(blocks)))]
    none = select_levels(singles, np.empty(0, np.int64))
    condensed = Strata(products, loadings[:, None].copy(), counts, by_block, none, 0 * by_block)
    return condensed, Sources(strata, first, shares)
