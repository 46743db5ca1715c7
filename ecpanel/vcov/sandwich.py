"""I_n, the variance of the score, without Gaussian or homoskedastic components.

The rows' scores are dependent. But given the effects of the factors that *cross* some groups, those
groups are independent. So I_n is the sum of the groups' outer products, given the predicted
crossing effects, plus those effects' own part.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ecpanel.covariance.row_errors import VariancePart
from ecpanel.data.sampling import Sampling
from ecpanel.likelihood.domain import ParameterBlock, each_parameter, effect_entries
from ecpanel.likelihood.sums.nesting import parents_of
from ecpanel.likelihood.sums.rows import totals_by
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.memory import check_memory
from ecpanel.postfit.effects.equations import Effects, Split
from ecpanel.postfit.effects.level_matrices import kept_shares, product
from ecpanel.postfit.lazy_columns import Columns
from ecpanel.vcov.fourth_moments import entry_scores, raised, tails, transformed
from ecpanel.vcov.free_directions import effect_places

_FEW_GROUPS = 10


class Groups(NamedTuple):
    """Independent groups of rows."""

    codes: Integers
    size: int
    nested: dict[int, Integers]  # for each factor that lies within the groups, its levels' groups
    crossing: list[int]  # the other factors

    @classmethod
    def of(cls, codes: Integers, size: int, effects: Effects) -> Groups:
        """Find which factors lie within these groups. One with correlated levels crosses them."""
        found = [
            None if f.is_linked else parents_of(f.codes, f.levels, codes) for f in effects.loadings
        ]
        nested = {factor: parents for factor, parents in enumerate(found) if parents is not None}
        return cls(codes, size, nested, [f for f in range(len(found)) if f not in nested])

    def own_errors(self, effects: Effects, split: Split) -> Floats:
        """Return the split's last column, less the predicted effects that cross the groups."""
        errors = split.remainder[-1].copy()
        for factor in self.nested:
            errors += effects.loadings[factor].values(split.effects[factor][-1:])[0]
        return errors


def inflation(groups: int, nobs: int, regressors: int) -> float:
    """Return the usual correction of a clustered variance for the estimated coefficients."""
    return groups / (groups - 1) * (nobs - 1) / (nobs - regressors)


def _sandwich(
    effects: Effects,
    groups: Groups,
    design: Iterable[Floats],
    count: int,
    errors: Floats,
    others: Floats,
    resid: float,
) -> Floats:
    """Return the variance of X'V⁻¹u and of some other sums, whose groups' parts are `others`.

    `design` yields the `count` columns of X, a few at a time. `errors` has no crossing effect.
    """
    shapes = [(len(effects.factors[f].ratios), effects.loadings[f].levels) for f in groups.crossing]
    check_memory(
        count * (groups.size + sum(terms * levels for terms, levels in shapes)),
        f"The scores of {count:,} regressors in {groups.size:,} clusters",
        "Use fewer regressors or larger clusters",
    )
    scores, start = np.empty((count + len(others), groups.size)), 0
    scores[count:] = others
    crossing = [np.empty((count, *shape)) for shape in shapes]
    for some in design:
        split, part = effects.split(some), slice(start, start + len(some))
        scores[part] = totals_by(groups.codes, groups.size, split.solved * errors)
        for totals, factor in zip(crossing, groups.crossing, strict=True):
            totals[part] = split.totals[factor] * np.sqrt(effects.factors[factor].ratios)[:, None]
        start = part.stop
    variance = inflation(groups.size, len(groups.codes), count) * (scores @ scores.T)
    for totals, shape in zip(crossing, shapes, strict=True):
        flat = totals.reshape(count, shape[0] * shape[1])
        variance[:count, :count] += resid * (flat @ flat.T)
    return variance


def coefficient_variance(
    effects: Effects,
    groups: Groups,
    design: Iterable[Floats],
    count: int,
    residual: Floats,
    resid: float,
) -> Floats:
    """Return the variance of X'V⁻¹u, for X as `_sandwich` takes it and a residual of (1, n)."""
    errors = groups.own_errors(effects, effects.split(residual))
    return _sandwich(effects, groups, design, count, errors, np.empty((0, groups.size)), resid)


def _level_moments(effects: Effects, split: Split, factor: int, expected: Floats) -> Floats:
    """Return the squares of each level's totals and their expectations, in the likelihood's terms.

    The shape is (2, t, t, levels), and `expected` is in the principal terms.
    """
    totals, axes = split.totals[factor][-1], effects.factors[factor].axes
    return np.array([transformed(axes, own) for own in (totals[:, None] * totals, expected)])


def _of_terms(moments: Floats, terms: range) -> Floats:
    return moments[:, terms.start : terms.stop, terms.start : terms.stop]


def _uncertainty(
    nested: Effects | None, effects: Effects, major: Integers, combinations: sparse.csr_array
) -> Floats:
    """Return the variance of combinations of the nested effects, given the crossing ones."""
    if nested is None:
        return np.zeros(len(major))
    if nested.loadings[0] is not effects.loadings[0]:  # the errors then link no rows
        major = nested.loadings[0].codes
    return nested.combined_variance(major, combinations)


def in_few_groups(owner: Integers, groups: Groups) -> np.ndarray:
    """Mark the levels of the errors' variances whose rows lie in too few groups for a sandwich."""
    cells = np.unique(owner.astype(np.int64) * groups.size + groups.codes)
    return np.bincount(cells // groups.size) < min(_FEW_GROUPS, groups.size)


def _part_scores(part: VariancePart, moments: Floats, groups: Groups) -> Iterator[Floats]:
    """Yield the scores of some of the errors' variances; zero for one that lies in few groups."""
    cells = part.owner.astype(np.int64) * groups.size + groups.codes
    summed = totals_by(cells, part.size * groups.size, moments).reshape(2, part.size, 1, 1, -1)
    for squares, expected, few in zip(*summed, in_few_groups(part.owner, groups), strict=True):
        yield raised(entry_scores(squares, expected)) * (not few)


def _structure_places(blocks: Sequence[ParameterBlock]) -> list[int]:
    """Return the places of the further parameters of the effects' structures."""
    return [
        place for place, b in enumerate(each_parameter(blocks).values()) if b.effect is not None
    ]


class _Sums(NamedTuple):
    """Some effects and residuals, whose quadratic forms and expectations are summed by group."""

    effects: Effects
    groups: Groups
    nested: Effects | None  # the equations of the factors that lie within the groups
    split: Split
    counts: Floats | None = None  # how many times each row and its levels count

    @classmethod
    def of(cls, effects: Effects, groups: Groups, split: Split) -> _Sums:
        return cls(
            effects, groups, effects.only([*groups.nested]) if groups.nested else None, split
        )

    def further(self, sampling: Sampling) -> list[_Sums]:
        """Return, without residuals, the log-determinants that sampling weights add to these."""
        _, _, of_group, of_major, _ = sampling
        nothing = self.effects.split(np.zeros((1, len(of_group))))
        sums = [self._replace(split=nothing, counts=of_group - 1)]
        if of_major is not of_group:
            major = self.groups._replace(nested={0: self.groups.nested[0]})
            sums.append(self.of(self.effects, major, nothing)._replace(counts=of_major - of_group))
        return sums

    def _counted(self, values: Floats, rows: Any = slice(None)) -> Floats:
        return values if self.counts is None else values * self.counts[rows]

    def of_effects(self) -> tuple[dict[int, Floats], Floats]:
        """Return the nested factors' moments, and the dimensions that they leave to the errors."""
        effects, groups, moments = self.effects, self.groups, {}
        dimensions = np.bincount(groups.codes, self.counts, groups.size).astype(float)
        precisions = self.nested.precisions() if self.nested else []
        for (factor, parents), precision in zip(groups.nested.items(), precisions, strict=True):
            if self.counts is not None:
                codes = effects.loadings[factor].codes
                precision = precision * np.bincount(codes, self.counts) / np.bincount(codes)
            by_level = _level_moments(effects, self.split, factor, precision)
            summed = totals_by(parents, groups.size, by_level.reshape(-1, len(parents)))
            moments[factor] = summed.reshape(*by_level.shape[:-1], groups.size)
            taken = np.diagonal(precision) @ effects.factors[factor].ratios
            dimensions -= np.bincount(parents, taken, groups.size)
        return moments, dimensions

    def of_errors(self, scale: float, parts: Sequence[VariancePart]) -> list[Floats]:
        """Return each part's moments by row, and last the errors' further scores by group."""
        errors, groups = self.effects.errors, self.groups
        given = scale * self.split.remainder[-1], partial(_uncertainty, self.nested, self.effects)
        rows, own = errors.scores(*given)
        scores = (
            totals_by(groups.codes[rows], groups.size, self._counted(own, rows)),
            totals_by(groups.codes, groups.size, self._counted(errors.term_scores(*given))),
        )
        return [*(self._counted(errors.moments(part, *given)) for part in parts), np.vstack(scores)]


def _variance_scores(
    sums: Sequence[_Sums],
    resid: float,
    blocks: Sequence[ParameterBlock],
    parts: Sequence[VariancePart],
) -> Floats:
    """Return the scores, times `resid`, of V's parameters; zero for a crossing factor."""
    groups, split = sums[0].groups, sums[0].split
    moments, left = zip(*(each.of_effects() for each in sums), strict=True)
    scores, dimensions = [], np.sum(left, axis=0)
    for factor, terms, place in effect_places(blocks):
        if found := [each[factor] for each in moments if factor in each]:
            scores.append(raised(entry_scores(*_of_terms(np.sum(found, axis=0), terms))))
        else:
            scores.append(np.zeros((place.stop - place.start, groups.size)))
    squares = totals_by(groups.codes, groups.size, split.solved[-1:] * split.remainder[-1])
    scale = np.sqrt(dimensions.sum() / squares.sum())
    if not parts:
        scores.append(raised(entry_scores(squares[None], dimensions[None, None])))
    each = zip(*(each.of_errors(scale, parts) for each in sums), strict=True)
    *of_parts, own = (np.sum(found, axis=0) for found in each)
    for part, of_part in zip(parts, of_parts, strict=True):
        scores += _part_scores(part, of_part, groups)
    own -= np.outer(own.sum(axis=1), dimensions) / dimensions.sum()
    of_structures = np.zeros((len(_structure_places(blocks)), groups.size))
    further = list(each_parameter(blocks).values())[sum(map(len, scores)) :]
    for row, block in zip(own, further, strict=False):  # a covariance's is in its ratio to `resid`
        scores.append(raised(row[None] * (1.0 if block.scales else resid)))
    return np.vstack([*scores, of_structures])


def _crossing_tails(
    effects: Effects, groups: Groups, split: Split, blocks: Sequence[ParameterBlock]
) -> dict[int, float]:
    """Return the tails of the crossing effects, by the place of each of their parameters."""
    moments, found = {}, dict[int, float]()
    for factor in groups.crossing:
        grams = effects.rough_grams(factor)
        alone = product(kept_shares(grams, effects.factors[factor].ratios), grams)
        moments[factor] = _level_moments(effects, split, factor, alone)
    for factor, terms, place in effect_places(blocks):
        if factor in moments:
            heavier = tails(*_of_terms(moments[factor], terms))
            found |= dict.fromkeys(range(place.start, place.stop), heavier)
    return found


def estimate_score_variance(
    effects: Effects,
    groups: Groups,
    columns: Columns,
    resid: float,
    information: Floats,
    blocks: Sequence[ParameterBlock],
    parts: Sequence[VariancePart],
    sampling: Sampling | None,
) -> Floats:
    """Return I_n at the estimate, for `columns` [X, residual] and the expected information.

    With `sampling`, the effects are those of the rows `within_groups`.
    """
    root = 1.0 if sampling is None else np.sqrt(sampling.of_group)
    split, count = effects.split(root * columns[-1:].form()), len(columns) - 1
    errors, sums = root * groups.own_errors(effects, split), _Sums.of(effects, groups, split)
    further = [] if sampling is None else sums.further(sampling)
    others = _variance_scores([sums, *further], resid, blocks, parts)
    variance = _sandwich(effects, groups, columns[:-1].formed(), count, errors, others, resid)
    variance /= resid**2
    heavier = _crossing_tails(effects, groups, split, blocks)
    heavier |= dict.fromkeys(_structure_places(blocks), 1.0)
    if parts:
        few = np.concatenate([in_few_groups(part.owner, groups) for part in parts])
        squares = np.square(effects.errors.whiten(split.remainder[-1:]))
        places = len(effect_entries(blocks)) + np.flatnonzero(few)
        heavier |= dict.fromkeys(places, tails(squares[None], np.ones_like(squares)[None]))
    if heavier:
        # The Gaussian part that runs through the variances without scores, raised for heavy tails.
        places = count + np.array([*heavier])
        own = information[np.ix_(places, places)]
        loadings = np.sqrt([*heavier.values()])[:, None] * np.linalg.solve(own, information[places])
        variance += loadings.T @ own @ loadings
    return variance
