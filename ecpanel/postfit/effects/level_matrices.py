"""A t×t matrix for each level of a factor. They are stored as (t, t, levels), as t is small."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ecpanel.numerics.compiled import Floats


def shrinkage_roots(grams: Floats, ratios: Floats) -> Floats:
    """Return R with RR' = Λ(I + ΛAΛ)⁻¹Λ, for each level's A = Z'WZ and Λ² = diag(ratios).

    RR' turns a level's totals into its effects. Where the level has too few rows to tell its terms
    apart, that product would lose the digits which its factors keep.
    """
    scales = np.sqrt(ratios)[:, None, None]
    scaled, roots = scales * scales.swapaxes(0, 1) * grams, np.zeros_like(grams)
    for j in range(len(ratios)):  # the inverse of Cholesky's factor, a column at a time
        above = np.einsum("ikl,il->kl", roots[:j, :j], scaled[:j, j])
        roots[:j, j], roots[j, j] = -np.einsum("ikl,kl->il", roots[:j, :j], above), 1.0
        roots[:, j] /= np.sqrt(np.maximum(1.0 + scaled[j, j] - np.sum(above**2, axis=0), 1.0))
    return scales * roots


def kept_shares(grams: Floats, ratios: Floats) -> Floats:
    """Return (I + AΛ²)⁻¹: what is left of a level's totals once its effects are taken out."""
    inverse = np.linalg.inv(np.eye(len(ratios)) + grams.transpose(2, 0, 1) * ratios)
    return np.asarray(inverse, float).transpose(1, 2, 0)


def product(left: Floats, right: Floats) -> Floats:
    """Multiply level by level."""
    return np.einsum("ijl,jkl->ikl", left, right)


def block_diagonal(matrices: Floats) -> sparse.csr_array:
    """Return the one matrix that they make, in the order of Z's columns."""
    terms, _, levels = matrices.shape
    columns = np.tile(np.arange(terms * levels).reshape(terms, levels).T.ravel(), terms)
    entries = matrices.swapaxes(1, 2).ravel(), columns, np.arange(0, matrices.size + 1, terms)
    return sparse.csr_array(entries, shape=(terms * levels, terms * levels))
