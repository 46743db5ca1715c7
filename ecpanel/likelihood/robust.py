"""I_n, the variance of the score, without Gaussian or homoskedastic components.

The rows' scores are dependent, but given one factor's effects the groups of the other factor are
independent. So I_n is the sum of the groups' outer products, given the predicted effects of the
*crossing* factor, plus those effects' own part.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecpanel.compiled import Floats, Integers
from ecpanel.likelihood.effects import Effects, Split, totals_by


class Groups(NamedTuple):
    """Independent groups of rows. The factors are 0 (major), 1 (minor) or None (not modelled)."""

    codes: Integers
    size: int
    factor: int | None
    crossing: int | None


def _inflation(effects: Effects, groups: Groups, regressors: int) -> float:
    """Return the usual correction of a clustered variance for the estimated coefficients."""
    nobs = len(effects.weights)
    return groups.size / (groups.size - 1) * (nobs - 1) / (nobs - regressors)


def _coefficient_scores(effects: Effects, groups: Groups, split: Split) -> Floats:
    """Return each group's X'V⁻¹ε, from the split of [X, residual]; ε has no crossing effect."""
    errors = split.remainder[-1]
    if groups.factor is not None:
        errors = errors + split.effects[groups.factor][-1, groups.codes]
    return totals_by(groups.codes, groups.size, split.remainder[:-1] * (effects.weights * errors))


def _crossing_part(effects: Effects, groups: Groups, split: Split, resid: float) -> Floats | float:
    """Return the variance that the crossing effects add to X'V⁻¹u."""
    if groups.crossing is None:
        return 0.0
    totals = split.totals[groups.crossing][:-1]
    return effects.ratios[groups.crossing] * resid * totals @ totals.T


def coefficient_variance(effects: Effects, groups: Groups, columns: Floats, resid: float) -> Floats:
    """Return the variance of X'V⁻¹u, for `columns` [X, residual] of shape (k + 1, n)."""
    split = effects.split(columns)
    scores = _coefficient_scores(effects, groups, split)
    between = _inflation(effects, groups, len(scores)) * scores @ scores.T
    return between + _crossing_part(effects, groups, split, resid)


def _deviations(squares: Floats, expected: Floats) -> Floats:
    """Return quadratic forms less their expectations, after scaling them to the same total.

    Without the scaling, data that ask for a negative variance would also seem to have light tails.
    """
    total = squares.sum()
    return squares * (expected.sum() / total) - expected if total else 0.0 * squares


def _variance_scores(squares: Floats, expected: Floats, resid: float) -> Floats:
    """Return the groups' scores for a variance, from their quadratic forms.

    The sum of their squares is a noisy fourth moment, and the statistic divides by it. So it is
    raised by its own squared coefficient of variation, which leaves its reciprocal unbiased to
    first order.
    """
    scores = _deviations(squares, expected) / (2 * resid)
    total = scores @ scores
    return scores * np.sqrt(1.0 + np.sum(scores**4) / total**2) if total else scores


def estimate_score_variance(
    effects: Effects, groups: Groups, columns: Floats, resid: float, information: Floats
) -> Floats:
    """Return I_n at the estimate, for `columns` [X, residual] and the expected information."""
    regressors, split = len(columns) - 1, effects.split(columns)
    scores = np.zeros((len(information), groups.size))
    scores[:regressors] = _coefficient_scores(effects, groups, split) / resid

    dimensions = np.bincount(groups.codes, minlength=groups.size).astype(float)
    if groups.factor is not None:
        weight = np.bincount(groups.codes, effects.weights, groups.size)
        kept = 1.0 / (1.0 + effects.ratios[groups.factor] * weight)
        dimensions -= 1.0 - kept
        squares = np.square(split.totals[groups.factor][-1])
        scores[regressors + groups.factor] = _variance_scores(squares, weight * kept, resid)
    squares = totals_by(groups.codes, groups.size, effects.weights * split.remainder[-1:] ** 2)[0]
    scores[-1] = _variance_scores(squares, dimensions, resid)

    variance = _inflation(effects, groups, regressors) * scores @ scores.T
    variance[:regressors, :regressors] += _crossing_part(effects, groups, split, resid) / resid**2
    if groups.crossing is not None:
        # The Gaussian part that runs through this variance, raised if its effects have heavy
        # tails. A few levels always look light-tailed, so it is never lowered.
        own = information[regressors + groups.crossing]
        codes = effects.rows.minor if groups.crossing else effects.rows.major
        assert codes is not None
        weight = np.bincount(codes, effects.weights)
        shape = weight / (1.0 + effects.ratios[groups.crossing] * weight)
        squares = np.square(split.totals[groups.crossing][-1])
        tails = np.square(_deviations(squares, shape)).sum() / (2 * shape @ shape)
        variance += max(tails, 1.0) * np.outer(own, own) / own[regressors + groups.crossing]
    return variance


class ScoreVariance:
    """I_n at any parameter value, from its estimate at the maximum.

    What the data say of tails and heteroskedasticity is in the ratio of I_n to the expected
    information H, which is free of scale. That ratio is held: I(θ) = M Î M' with
    M = (H(θ)Ĥ⁻¹)^½. So the rows are read once, and no parametrisation is favoured.
    """

    def __init__(self, variance: Floats, information: Floats) -> None:
        self._whiten = np.linalg.inv(np.linalg.cholesky(information))
        self._ratio = self._whiten @ variance @ self._whiten.T

    def at(self, information: Floats) -> Floats:
        """Return I_n where the expected information is as given."""
        try:
            root = np.linalg.cholesky(information)
            # The polar form of M stays accurate when the parameters are orders of magnitude apart.
            left, _, right = np.linalg.svd(self._whiten @ root)
        except np.linalg.LinAlgError:  # the test then reports the singular information
            return np.full_like(information, np.nan)
        carry = root @ (left @ right).T
        return carry @ self._ratio @ carry.T
