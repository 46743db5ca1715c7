"""What the engine knows of the covariance's parameters: where each may go, and how it scales."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.cones import Cones, each_cone, entries_of, null_axes, unpack

RESID = "sigma2_resid"
_OUTSIDE = 1e-9  # of a matrix's trace: a lower eigenvalue is negative by more than rounding

# The rows of a domain table, which has a column for each parameter. It is one array because each
# further one that Python hands to a kernel slows a small fit.
LEAST, MOST, LOW_POLE, HIGH_POLE, SCALES, NULL, LEAST_INFORMATION, RESTART, IN_CONE = range(9)
VARIANCE = 9  # the place of the variance to which a correlation belongs, or −1
FLAT_FROM = 10  # any further rows are directions along which the likelihood does not change


class ParameterBlock(NamedTuple):
    """Parameters that lie each in an interval, or together in a cone. The defaults suit an effect.

    An effect's block has the entries of its terms' covariance matrix, in the order of `entries_of`.
    With several terms it lies in the cone of positive semidefinite matrices.
    """

    names: tuple[str, ...]
    kind: str = "Variance"  # the heading of their table in a report
    lower: float = 0.0
    upper: float = math.inf
    # Values at which the covariance is singular. A step goes only part of the way to one, and no
    # estimate comes nearer than the margin.
    poles: tuple[float, float] = (-math.inf, math.inf)
    margin: float = 0.0
    at_pole: str = ""  # why a null cannot lie there
    scales: bool = True  # with the square of y's unit; the covariance is linear in such a parameter
    null: float = 0.0  # the value at which the model does without the parameter
    # If the likelihood can be flat around the null: a floor for the information, so that steps are
    # not ratios of rounding errors, and a value outside the flat stretch to climb from again.
    least_information: float = 0.0
    restart: float = math.nan
    exact_within: float = math.inf  # the size beyond which rounding spoils its information
    factor: int | None = None  # an effect's rank
    terms: range = range(1)  # among that factor's
    effect: str | None = None  # the factor whose structure has this further parameter
    variance: str = RESID  # to which it belongs, if it does not scale
    # For each of the model's directions that the data do not identify, its entries in this block
    flat: tuple[tuple[float, ...], ...] = ()


def with_flat(effects: Sequence[ParameterBlock], directions: Floats) -> tuple[ParameterBlock, ...]:
    """Give each of the effects' blocks its part of the unidentified `directions`, in rows."""
    parts = np.split(directions, np.cumsum([len(block.names) for block in effects]), axis=1)
    return tuple(
        block._replace(flat=tuple(map(tuple, part.tolist())))
        for block, part in zip(effects, parts, strict=False)
    )


def flat_directions(blocks: Sequence[ParameterBlock]) -> Floats:
    """Return those directions as rows, over the parameters of all the blocks."""
    count = max(len(block.flat) for block in blocks)
    return np.hstack([block.flat or np.zeros((count, len(block.names))) for block in blocks])


def domain_table(blocks: Sequence[ParameterBlock]) -> Floats:
    """Lay the blocks out for the kernels."""
    columns, block_of = [], each_parameter(blocks)
    places = {name: place for place, name in enumerate(block_of)}
    for block in block_of.values():
        low, high = block.poles
        reach = max(block.lower, low + block.margin), min(block.upper, high - block.margin)
        flat, in_cone = (block.least_information, block.restart), len(block.terms) > 1
        variance = -1 if block.scales else places.get(block.variance, -1)
        columns.append((*reach, low, high, block.scales, block.null, *flat, in_cone, variance))
    return np.vstack([np.array(columns, float).T, flat_directions(blocks)]).copy()


def each_parameter(blocks: Sequence[ParameterBlock]) -> dict[str, ParameterBlock]:
    """Return each parameter's block, by name and in order. A covariance's has its own bounds."""
    found: dict[str, ParameterBlock] = {}
    for block in blocks:
        variances = len(block.terms) if len(block.terms) > 1 else len(block.names)
        found |= dict.fromkeys(block.names[:variances], block)
        covariance = block._replace(kind="Covariance", lower=-math.inf)
        found |= dict.fromkeys(block.names[variances:], covariance)
    return found


def effect_entries(blocks: Sequence[ParameterBlock]) -> Integers:
    """Return for each of the effects' parameters its factor, and its row and column there."""
    return np.array(
        [
            (block.factor, block.terms[i], block.terms[j])
            for block in blocks
            if block.factor is not None
            for i, j in entries_of(len(block.terms))
        ],
        np.int64,
    ).reshape(-1, 3)


def cones_of(blocks: Sequence[ParameterBlock], first: int = 0) -> Cones:
    """Return the cones of a vector in which the blocks' parameters begin at `first`."""
    starts = accumulate((len(block.names) for block in blocks), initial=first)
    pairs = zip(starts, blocks, strict=False)
    return [(start, len(block.terms)) for start, block in pairs if len(block.terms) > 1] or None


def margins_of(blocks: Sequence[ParameterBlock]) -> dict[str, float]:
    """Return by name the margins of the parameters that do not scale."""
    return {name: block.margin for block in blocks if not block.scales for name in block.names}


def has_known_reach(blocks: Sequence[ParameterBlock]) -> bool:
    """Tell whether each parameter's size, or its distance from a pole, bounds how it changes V."""
    return all(b.lower == 0 if b.scales else math.isfinite(b.poles[1]) for b in blocks)


def in_cones(values: Floats, cones: Cones) -> bool:
    """Tell whether the matrices among some values are positive semidefinite, but for rounding."""
    matrices = (unpack(values, *cone) for cone in each_cone(cones))
    return all(np.linalg.eigvalsh(own)[0] >= -_OUTSIDE * np.trace(own) for own in matrices)


def on_boundary(values: Floats, lower: Floats, cones: Cones) -> NDArray[np.bool_]:
    """Mark the values that are on their lower bounds, or in a singular matrix."""
    marks = values == lower
    for first, order in each_cone(cones):
        marks[first : first + len(entries_of(order))] = len(null_axes(unpack(values, first, order)))
    return marks


def on_margin(domain: Floats, values: Floats) -> NDArray[np.bool_]:
    """Mark the parameters that do not scale, and are as near to their upper pole as can be."""
    has_pole = np.isfinite(domain[HIGH_POLE]) & (domain[SCALES] == 0)
    poles, most = (np.where(has_pole, domain[row], 0.0) for row in (HIGH_POLE, MOST))
    return has_pole & (poles - values < 2 * (poles - most))


def admits(domain: Floats, values: Floats) -> bool:
    """Tell whether the covariance is regular at values that lie within the blocks' bounds."""
    near = (values < domain[LEAST]) | (values > domain[MOST])
    singular = np.isfinite(domain[[LOW_POLE, HIGH_POLE]]).any(axis=0)
    inside = (domain[LOW_POLE] < values) & (values < domain[HIGH_POLE]) & ~near
    return bool(inside[singular].all())
