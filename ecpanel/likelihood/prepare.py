"""From rows to a well-conditioned likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ecpanel.data import Layout
from ecpanel.data.layout import FACTORS
from ecpanel.likelihood.checks.estimability import check_range, check_rows, explained
from ecpanel.likelihood.checks.identification import (
    check_identified,
    check_residual,
    check_size,
    is_too_large,
)
from ecpanel.likelihood.checks.rank import check_rank, whitener
from ecpanel.likelihood.checks.redundancy import find_flat_directions
from ecpanel.likelihood.checks.terms import residual_variance, rotation_of
from ecpanel.likelihood.domain import ParameterBlock, effect_entries, flat_directions, with_flat
from ecpanel.likelihood.expansion import Expansion, Statistics
from ecpanel.likelihood.iterative.preparation import (
    ITERATIVE_FROM,
    iterative_cost,
    iterative_likelihood,
)
from ecpanel.likelihood.iterative.sorted_likelihood import SortedLikelihood
from ecpanel.likelihood.iterative.sums import Crossing
from ecpanel.likelihood.pooled.expansion import block_gram
from ecpanel.likelihood.search.intercepts import InterceptLikelihood
from ecpanel.likelihood.search.maxima import Likelihood
from ecpanel.likelihood.search.slopes import SlopeStarts
from ecpanel.likelihood.search.units import UnitLikelihood
from ecpanel.likelihood.search.unweighted_means import approximate_strata, moment_estimates
from ecpanel.likelihood.sums.arrangement import Blocks, arrange
from ecpanel.likelihood.sums.categories import first_pass_compactly, reduce_compactly
from ecpanel.likelihood.sums.condensing import condense
from ecpanel.likelihood.sums.first_pass import FirstPass
from ecpanel.likelihood.sums.henderson import BlockSystem
from ecpanel.likelihood.sums.reduction import Sums, reduce_rows
from ecpanel.likelihood.sums.rows import Fold
from ecpanel.likelihood.sums.sorting import SORTED
from ecpanel.likelihood.sums.strata import Crossed, StrataWithDummies, summing_cost
from ecpanel.likelihood.sums.terms import Placement, TermSums, reduce_terms
from ecpanel.likelihood.units.closed_form import units_of_sums
from ecpanel.likelihood.units.parts import Effect
from ecpanel.numerics import short_cuts
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.conjugate import NotConvergedError
from ecpanel.numerics.threads import one_thread

_LEVEL_WORK = 1000  # multiplications that a level with slopes takes, in effect, for each term
_TERM_WORK = 10  # times as much as intercepts: what dummies with correlated terms take
# Sums cancel if the errors have less than this share of the pooled residuals' variance, or if some
# combination of the columns has less than that share of its length under the effects' covariance.
_SMALL_ERRORS, _SMALL_COMBINATION = 1e-3, 1e-6


class Baseline(NamedTuple):
    """The coordinates of a model with independent errors, its maxima and its starts."""

    basis: Floats
    rotations: tuple[Floats, ...]
    log_weight: float
    maxima: list[Floats]
    starts: Floats = np.empty((0, 0))
    flat: Floats = np.empty((0, 0))  # the directions of the effects that the data do not identify


@dataclass(frozen=True, eq=False)
class Prepared:
    """The likelihood of the columns [X y] @ basis, where `basis` is upper triangular."""

    likelihood: Likelihood
    basis: Floats
    log_weight: float
    rotations: tuple[Floats, ...]  # as in `Parameters`

    @property
    def baseline(self) -> Baseline:
        """What a model with other errors takes over."""
        maxima = [peak.theta[len(self.basis) - 1 :] for peak in self.likelihood.find_maxima()]
        starts, flat = self.likelihood.starts, flat_directions(self.likelihood.blocks)
        return Baseline(self.basis, self.rotations, self.log_weight, maxima, starts, flat)


def _reduce(
    fold: Fold,
    reduce: Callable[..., Sums],
    first: FirstPass,
    blocks: Blocks,
    basis: Floats,
    shift: Floats,
    parameters: tuple[ParameterBlock, ...],
) -> InterceptLikelihood:
    shift, levels = np.ascontiguousarray(shift), first.nesting.levels
    sums: Sums = fold(partial(reduce, basis=basis, shift=shift, blocks=blocks))
    approximation = approximate_strata(sums, shift, blocks, first.nesting, first.nobs)
    strata, sources = condense(sums.strata() if blocks.count or len(levels) == 1 else approximation)
    statistics: Statistics = strata
    if blocks.count:
        factor = np.repeat(np.arange(1, len(levels)), levels[1:])
        dummies = Crossed(blocks.nested, blocks.border, factor, shift.T.copy())
        statistics = StrataWithDummies(strata, dummies)
    moments, order = moment_estimates(approximation, first.nobs), blocks.size + len(basis)
    cost = summing_cost(strata) + blocks.cost(len(basis))
    return InterceptLikelihood(
        statistics,
        len(basis) - 1,
        moments,
        first.nobs,
        cost,
        order,
        parameters,
        approximation=approximation,
        sources=sources,
    )


def _reduce_anew(
    blocks: Blocks, basis: Floats, parameters: tuple[ParameterBlock, ...], fold: Fold
) -> InterceptLikelihood:
    first: FirstPass = fold(first_pass_compactly)
    shift = first.rough_effects() @ basis
    return _reduce(fold, reduce_rows, first, blocks, basis, shift, parameters)


def _cancels(likelihood: InterceptLikelihood) -> bool:
    """Tell whether the effects so dwarf the errors that the pooled fit is no guide to precision."""
    approximation, (*effects, resid) = likelihood.approximation, likelihood.moments
    rough = np.tensordot(
        1.0 / (resid + approximation.loadings @ effects), approximation.products, 1
    )
    scale = np.sqrt(np.diag(rough))
    least = np.linalg.eigvalsh(rough / np.outer(scale, scale))[0]
    return likelihood.moments[-1] < _SMALL_ERRORS or least < _SMALL_COMBINATION


def _orthonormal_under(expansion: Expansion, nobs: int) -> Floats:
    """Return the change of basis that makes the columns orthonormal under some V."""
    return whitener(np.linalg.cholesky(expansion.forms.value).T.astype(float), nobs)


def _predict_dummies(statistics: StrataWithDummies, blocks: Blocks, ratios: Floats) -> Floats:
    """Return the dummies' predicted effects for each column of M, with the shift put back."""
    strata, dummies = statistics
    size, shift = blocks.size, dummies.shift.T
    grams = np.array([block_gram(strata, block, ratios) for block in range(len(blocks.nested))])
    cross = grams[:, :size, :size]
    totals = blocks.scatter(grams[:, :size, size:] + cross @ blocks.gather(shift))
    return BlockSystem(blocks, cross, ratios[dummies.factor]).effects(totals)


def sorted_iteratively(
    layout: Layout,
    fold: Fold,
    plain: tuple[ParameterBlock, ...],
    parameters: tuple[ParameterBlock, ...],
) -> Prepared | None:
    """Do as `prepare` does for a model with sorting, unless the exact solver is to be used.

    The `plain` parameters are those without the sorting.
    """
    check_rows(layout)
    with explained(layout):
        first: FirstPass = fold(first_pass_compactly)
        check_rank(first.triangle)
        basis, levels = whitener(first.triangle, first.nobs), first.nesting.levels
        blocks = Blocks.dense(sum(levels[1:]) + levels[SORTED])
        likelihood = _iterative(layout, fold, first, blocks, basis, plain, parameters)
    check_range(layout, basis)
    rotations = tuple(np.eye(len(layout.terms_of(factor))) for factor in layout.ranked)
    return None if likelihood is None else Prepared(likelihood, basis, first.log_weight, rotations)


def prepare(layout: Layout, fold: Fold, parameters: tuple[ParameterBlock, ...]) -> Prepared:
    """Reduce the rows to the likelihood with independent errors, or say why it has no maximum.

    `parameters` are the effects' variances, in the order of the factors, and the residual one.
    """
    check_rows(layout)
    with explained(layout):
        first: FirstPass = fold(first_pass_compactly)
        check_rank(first.triangle)
        prepared = (_with_slopes if layout.slopes else _with_intercepts)(
            layout, fold, first, parameters
        )
    check_range(layout, prepared.basis)
    return prepared


def without_effects(layout: Layout, fold: Fold) -> Baseline:
    """Return the baseline of least squares, or say why it has none."""
    check_rows(layout)
    with explained(layout):
        first: FirstPass = fold(first_pass_compactly)
        check_rank(first.triangle)
    basis = whitener(first.triangle, first.nobs)
    check_range(layout, basis)
    return Baseline(basis, (np.ones((1, 1)),), first.log_weight, [np.ones(1)])


def _iterative(
    layout: Layout,
    fold: Fold,
    first: FirstPass,
    blocks: Blocks,
    basis: Floats,
    parameters: tuple[ParameterBlock, ...],
    with_sorting: tuple[ParameterBlock, ...] = (),
) -> Likelihood | None:
    """Return the iterative solver's likelihood, unless the exact one is to be used."""
    exact_cost = blocks.cost(len(basis)) * (_TERM_WORK if with_sorting else 1)
    optional = layout.solver == "auto" and not is_too_large(blocks)
    if layout.solver == "exact" or (optional and exact_cost < ITERATIVE_FROM):
        return None
    crossing = fold(partial(Crossing, most=SORTED + 1 if with_sorting else None))
    if optional and exact_cost < iterative_cost(crossing, len(basis)):
        return None
    try:
        with one_thread():
            likelihood = iterative_likelihood(crossing, first.nesting, basis, parameters)
            check_identified(likelihood, first.nesting)
            check_residual(likelihood, first.nesting)
            if with_sorting:
                likelihood = SortedLikelihood.of(likelihood, with_sorting)
            return likelihood.refined()
    except NotConvergedError:
        if optional:
            return None
        raise


def _with_intercepts(
    layout: Layout, fold: Fold, first: FirstPass, parameters: tuple[ParameterBlock, ...]
) -> Prepared:
    # Such a panel needs no dummies.
    balanced = layout.balanced and layout.factors == FACTORS and not layout.weighted
    blocks = Blocks.dense(0) if balanced else arrange(first.nesting, len(first.triangle))
    # Orthonormal regressors, the pooled residual in place of y, and some means set aside.
    basis, rotations = (
        whitener(first.triangle, first.nobs),
        (np.ones((1, 1)),) * len(layout.factors),
    )
    if iterative := _iterative(layout, fold, first, blocks, basis, parameters):
        return Prepared(iterative, basis, first.log_weight, rotations)
    check_size(blocks)
    shift = first.rough_effects() @ basis
    likelihood = _reduce(fold, reduce_compactly, first, blocks, basis, shift, parameters)
    check_identified(likelihood, first.nesting)
    check_residual(likelihood, first.nesting)

    if _cancels(likelihood):
        # Read the rows once more, less the effects of a first fit and orthonormal under its V.
        expansion = likelihood.find_maxima()[0].state
        change = _orthonormal_under(expansion, first.nobs)
        if isinstance(likelihood.statistics, StrataWithDummies):
            shift = _predict_dummies(likelihood.statistics, blocks, expansion.ratios)
        basis = basis @ change
        likelihood = _reduce(fold, reduce_rows, first, blocks, basis, shift @ change, parameters)
    likelihood = replace(likelihood, reduce=partial(_reduce_anew, blocks, basis, parameters))
    return Prepared(likelihood, basis, first.log_weight, rotations)


def _reduce_terms(
    layout: Layout,
    fold: Fold,
    first: FirstPass,
    placement: Placement,
    basis: Floats,
    rotations: tuple[Floats, ...],
    parameters: tuple[ParameterBlock, ...],
) -> tuple[UnitLikelihood, TermSums]:
    """Return the likelihood of the turned terms, as yet without its starts, and its sums."""
    sums: TermSums = fold(
        partial(reduce_terms, basis=basis, rotations=rotations, placement=placement)
    )
    entries, blocks, order = effect_entries(parameters), placement.by_term, len(rotations[0])
    effects = {factor: Effect.of_terms(entries, factor) for factor in range(len(rotations))}
    major = len(effects[0].places)
    by_level = order * _LEVEL_WORK + major * np.square(order * (sums.lengths + len(basis)))
    cost = float(by_level.sum()) + blocks.cost(len(basis)) * len(entries)
    step, nothing = (
        int(len(sums.block) // short_cuts.SAMPLE_LEVELS_FROM) * 2,
        np.zeros(len(entries) + 1),
    )
    likelihood = UnitLikelihood(
        units_of_sums(sums, placement, effects), len(basis) - 1, nothing, first.nobs, cost,
        blocks.size + len(basis), parameters, usual=nothing[None],
        sample=units_of_sums(sums, placement, effects, step) if step else None,
    )  # fmt: skip
    # Dimensions that no term or regressor reaches identify sigma2_resid by themselves.
    spare = sums.dimensions.sum() > likelihood.regressors + blocks.count
    flat = find_flat_directions(layout, likelihood, rotations, spare)
    return replace(likelihood, blocks=(*with_flat(parameters[:-1], flat), parameters[-1])), sums


def _with_slopes(
    layout: Layout, fold: Fold, first: FirstPass, parameters: tuple[ParameterBlock, ...]
) -> Prepared:
    pairs = zip(layout.ranked, first.term_triangles, strict=True)
    rotations = tuple(rotation_of(layout, factor, triangle) for factor, triangle in pairs)
    basis, entries = whitener(first.triangle, first.nobs), effect_entries(parameters)
    levels, orders = first.nesting.levels, [len(turn) for turn in rotations]
    placement = Placement.of(arrange(first.nesting, len(basis), compiled=False), levels, orders)
    check_size(placement.by_term, int(np.sum(entries[:, 0] == 0)))
    likelihood, sums = _reduce_terms(layout, fold, first, placement, basis, rotations, parameters)
    starts = SlopeStarts(parameters[:-1], levels, first.weight)
    resid = residual_variance(layout, likelihood, sums, starts.unshrunk(1.0))
    # The pooled residuals have a mean square of one, and the terms share what the errors leave.
    each = max(1 - resid, resid / 10) * first.nobs / first.weight / sum(orders)
    moments = np.append((entries[:, 1] == entries[:, 2]) * each, resid)
    likelihood = likelihood.started(*starts.around(moments))

    if resid < _SMALL_ERRORS:
        # Read the rows once more, along a first fit's principal axes. A large variance in any other
        # direction would leave the information too few digits for the small ones.
        rough = likelihood.rough_maximum()
        change = _orthonormal_under(rough.state, first.nobs)
        axes, variances = starts.principal_axes(rough.theta[likelihood.regressors :])
        basis, rotations = basis @ change, tuple(map(np.matmul, rotations, axes))
        likelihood = _reduce_terms(layout, fold, first, placement, basis, rotations, parameters)[0]
        likelihood = likelihood.started(*starts.around(variances * change[-1, -1] ** 2))
    return Prepared(likelihood, basis, first.log_weight, rotations)
