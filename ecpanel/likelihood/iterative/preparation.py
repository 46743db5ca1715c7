"""Whether to take the iterative solver, and its likelihood before any refinement."""

from __future__ import annotations

import numpy as np

from ecpanel.likelihood.domain import ParameterBlock
from ecpanel.likelihood.iterative.determinant import Estimator
from ecpanel.likelihood.iterative.expansion import CrossedStatistics
from ecpanel.likelihood.iterative.likelihood import FIRST_GROUPS, IterativeLikelihood
from ecpanel.likelihood.iterative.probes import linked_order
from ecpanel.likelihood.iterative.sums import ColumnSums, Crossing
from ecpanel.likelihood.iterative.system import SparseSystem
from ecpanel.likelihood.search.maxima import WITHIN_RATIO
from ecpanel.likelihood.search.unweighted_means import fixed_effects, moment_estimates, stand_in
from ecpanel.likelihood.sums.nesting import Nesting
from ecpanel.likelihood.sums.strata import Strata
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.memory import check_memory
from ecpanel.numerics.tolerances import EPSILON, UNSHRUNK

ITERATIVE_FROM = 1500.0**3  # the cost of an exact fit that takes seconds with its intervals
MOST_LINKS = 100_000_000  # ordered pairs of sparse dummies that share a major level
_ROUGH_STEPS = 200  # for fixed effects, which only give starts
_STEPS, _PAIR_WORK = 15, 20  # what an evaluation takes, as measured
_COPIES_OF_LINKS, _COPIES_OF_TOTALS = 20, 6
_LEAST_COST = 1e9  # so that every short cut is taken, and no climb aims at rounding error


def _links(crossing: Crossing) -> float:
    """Return a bound on the number of C's entries."""
    return min(crossing.pairs, float(crossing.spans[-1].stop) ** 2)


def _width(crossing: Crossing, columns: int) -> int:
    return columns + sum(crossing.rows.levels[crossing.factors :])


def iterative_cost(crossing: Crossing, columns: int) -> float:
    """Return roughly an evaluation's time, in dense multiplications; ∞ beyond the limit."""
    if _links(crossing) > MOST_LINKS:
        return np.inf
    count, width = crossing.factors, _width(crossing, columns)
    probes = (count + 1) * (count + 2) * (count - 1) * FIRST_GROUPS
    product = min(_links(crossing), 2 * crossing.cells.nnz) + 5 * crossing.spans[-1].stop
    solves = _STEPS * (probes + 2 * (count + 1) * width) * product
    dense = (count + 2) * crossing.rows.levels[0] * width**2
    return solves + _PAIR_WORK * crossing.pairs + dense


def _check_size(crossing: Crossing, columns: int) -> None:
    links, totals = _links(crossing), crossing.rows.levels[0] * _width(crossing, columns)
    remedy = "Merge levels, or leave out an effect"
    if links > MOST_LINKS:
        raise EcpanelError(
            f"The levels are too densely crossed: up to {links / 2:,.0f} pairs of them meet in a "
            f"level of the largest factor, and the limit is {MOST_LINKS // 2:,}. {remedy}."
        )
    cells = _COPIES_OF_LINKS * links + _COPIES_OF_TOTALS * totals
    check_memory(cells, "The iterative solver", f"{remedy}, or use fewer regressors")


def _approximation(crossing: Crossing, sums: ColumnSums, nesting: Nesting, nobs: int) -> Strata:
    """Return the unweighted-means approximation, from a fixed-effects fit that may be rough."""
    dense, weights = sum(nesting.levels[crossing.factors :]), crossing.overlaps.diagonal()
    system = SparseSystem(crossing.cross(np.inf), np.full(len(weights), UNSHRUNK / weights.max()))
    effects = system.effects(sums.by_dummy, np.sqrt(np.diag(sums.within)), most=_ROUGH_STEPS)
    explained = effects.T @ (2 * sums.by_dummy - system.cross.times(effects))
    within = sums.within - (explained + explained.T) / 2

    small, totals = np.split(sums.totals, [dense], axis=1)
    weights = np.append(weights, small.sum(axis=0))
    ridge = np.eye(dense) * weights.max() / UNSHRUNK
    own = np.linalg.solve(within[:dense, :dense] + ridge, within[:dense, dense:])
    left = np.vstack([-own, np.eye(own.shape[1])])

    def between(effects: Floats) -> tuple[Floats, Floats]:
        large, own = np.split(effects, [len(effects) - dense])
        rest = totals - crossing.cells @ large - small @ own
        means = rest / crossing.weights[:, None]
        return rest.T @ means, np.vstack([crossing.cells.T @ means, small.T @ means])

    effects, weight = np.vstack([effects @ left, own]), float(crossing.weights.sum())
    fit = fixed_effects(effects, left.T @ within @ left, between, weights[:, None], nesting, weight)
    return stand_in(fit, nesting, weight, nobs)


def iterative_likelihood(
    crossing: Crossing, nesting: Nesting, basis: Floats, parameters: tuple[ParameterBlock, ...]
) -> IterativeLikelihood:
    """Read the rows, and choose the first probes. Raise if the job is too large."""
    _check_size(crossing, len(basis))
    sums, nobs = ColumnSums.of(crossing, basis), len(crossing.rows.codes[0])
    approximation = _approximation(crossing, sums, nesting, nobs)
    moments, factors = moment_estimates(approximation, nobs), crossing.factors
    # Where a ratio is 0 there is no link to go by, and where it is huge no solve converges.
    unit = np.array(nesting.levels[:factors]) / crossing.weights.sum()
    ratios = np.clip(moments[:factors] / max(moments[-1], EPSILON), unit, WITHIN_RATIO * unit)
    system = crossing.system(ratios)
    order = linked_order(system)
    statistics = CrossedStatistics(sums, Estimator.near(crossing, ratios, order, FIRST_GROUPS))
    cost = max(iterative_cost(crossing, len(basis)), _LEAST_COST)
    return IterativeLikelihood(
        statistics, len(basis) - 1, moments, nobs, cost, len(sums.within), parameters,
        approximation=approximation, basis=basis, linked=order,
    )  # fmt: skip
