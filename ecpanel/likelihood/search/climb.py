"""The maximiser: projected scoring and Newton steps in the variances themselves.

"The variances" are all the covariance's parameters, which `Terms.domain` describes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecpanel.interrupts import allow_interrupt
from ecpanel.likelihood.derivatives import Terms, differentiate, ratios_of, scale_of
from ecpanel.likelihood.domain import (
    HIGH_POLE,
    IN_CONE,
    LEAST,
    LEAST_INFORMATION,
    LOW_POLE,
    MOST,
    NULL,
    RESTART,
    SCALES,
    VARIANCE,
)
from ecpanel.likelihood.expansion import Expansion, Statistics, along, expand
from ecpanel.numerics.batches import times_vector
from ecpanel.numerics.compiled import Floats, kernel
from ecpanel.numerics.cones import deficiency
from ecpanel.numerics.elimination import eliminate, solve
from ecpanel.numerics.quadratic import Region, ascend, damped, squared_length
from ecpanel.numerics.tolerances import (
    EPSILON,
    FLAT,
    MAX_EVALUATIONS,
    NEWTON_ZONE,
    SHORTENING,
    STALLED,
    VALUE_NOISE,
)

_MOST_SHORTENINGS = 25  # of one step
_LEAST_DAMPING, _MORE_DAMPING = 2.0**-12, 8.0  # shares of the expected information
_SHRINK = 0.1  # the share of its distance from a pole that a step leaves, if the equations allow
_SMALLEST_SHRINK = 1e-12
_RIDGE = 1e-6  # a share of the information's diagonal, which is added if no step can be found
_RELEASE = 1e-2  # the decrement at which variances that were held at zero may move
_GAIN = 1e-9  # in the log-likelihood, for which an estimate may leave its null value
_PACE_FROM = 10  # evaluations; most climbs have ended by then, and the others crawl
_BASIN = 0.25  # squared standard errors from a maximum, within which a step is bound for it


class Equations(NamedTuple):
    """Linear restrictions, each on the coefficients alone or on the variances alone."""

    coefficient_rows: Floats
    coefficient_values: Floats
    variance_rows: Floats
    variance_values: Floats


class Maxima(NamedTuple):
    """Maxima that are known already, in the variances."""

    places: Floats  # (m, p)
    information: Floats  # (m, p, p)
    values: Floats  # (m,)


NO_MAXIMA = Maxima(np.empty((0, 0)), np.empty((0, 0, 0)), np.empty(0))


class Search(NamedTuple):
    """How to climb."""

    tolerance: float  # of the decrement
    # Variances that start at zero stay there until the others have settled, so that a maximum on
    # that face is not stepped over.
    hold_zeros: bool = False
    known: Maxima = NO_MAXIMA  # a climb that is bound for one of these is given up
    # And so is one that, at its pace, would still be below this value when its evaluations run out
    to_beat: float = -math.inf


class Climb(NamedTuple):
    """Where a climb ended, laid out as a `Point`. The value is −∞ if it was given up."""

    theta: Floats
    value: float
    score: Floats
    observed: Floats
    expected: Floats
    decrement: float
    evaluations: int
    expansion: Expansion


def climb(
    statistics: Statistics,
    terms: Terms,
    equations: Equations,
    start: Floats,
    expansion: Expansion,
    search: Search,
) -> Climb:
    """Climb from the variances `start` to a local maximum, with the coefficients profiled out.

    `start` need not meet the equations, but the climb is given up if no point does. `expansion` is
    reused if it is at the same ratios.

    A climb that reaches a stretch where the likelihood is flat in a parameter cannot leave it. It
    is repeated from that parameter's restart, on each side of its null, and at last from the null.
    """
    first, domain = equations.coefficient_rows.shape[1], terms.domain
    best = climb_once(statistics, terms, equations, start, expansion, search)
    for u in domain[LEAST_INFORMATION].nonzero()[0]:
        null, restart = domain[NULL, u], domain[RESTART, u]
        for value in (restart, max(2 * null - restart, domain[LEAST, u]), null):
            flat = best.expected[first + u, first + u] <= domain[LEAST_INFORMATION, u]
            if flat and value != best.theta[first + u]:
                start = best.theta[first:].copy()
                start[u] = value
                end = climb_once(statistics, terms, equations, start, expansion, search)
                if end.value > best.value + (-_GAIN if value == null else _GAIN):
                    best = end
    return best


@kernel(seconds=20)
def climb_once(
    statistics: Statistics,
    terms: Terms,
    equations: Equations,
    start: Floats,
    expansion: Expansion,
    search: Search,
) -> Climb:
    """Do as `climb` does, without the repetitions."""
    regressors, count = equations.coefficient_rows.shape[1], len(start)
    theta, base, target = np.zeros(regressors + count), np.empty(count), start
    variances, gap = theta[regressors:], np.empty(len(equations.variance_values))
    region = Region(equations.variance_rows, gap, np.empty(count), np.empty(count), terms.cones)
    for u in range(count):
        base[u] = variances[u] = start[u]  # `base` is where the last step began
        alone = terms.domain[SCALES, u] > 0.0 and terms.domain[IN_CONE, u] == 0.0
        held = search.hold_zeros and alone and start[u] == 0.0
        region.lower[u] = terms.domain[LEAST, u]
        region.upper[u] = 0.0 if held else terms.domain[MOST, u]
    feasible, reached, decrement, evaluations, shortenings = False, -math.inf, math.inf, 0, 0
    newton_from = tolerance = search.tolerance
    curvature = information = np.empty((0, 0))  # they and the `slope` are those at the `base`
    slope, damping = np.empty(0), 1.0

    while True:
        ratios = ratios_of(variances, terms)
        if not _same(ratios, expansion.ratios):
            expansion = expand(statistics, terms.reml, ratios)
        gls = _fit_coefficients(expansion.forms.value, equations, theta)
        value, score, observed, expected = differentiate(along(expansion, theta), terms, theta)
        evaluations += 1
        if terms.costly:
            allow_interrupt()
        if shortenings > _MOST_SHORTENINGS:
            if not feasible or newton_from == math.inf:
                value = value if feasible else -math.inf
                break
            newton_from, decrement = math.inf, math.inf  # scoring always starts uphill
        noise = _noise(expected, theta, regressors, decrement)
        if not value >= reached - noise or math.isinf(value):
            if damping < 1.0:
                damping *= _MORE_DAMPING
                blend = damped(curvature, information, damping)
                target, _ = _propose(base, slope, blend, information, terms, region, newton_from)
                _move(variances, base, target, 1.0, terms, region)
                continue
            shortenings += 1
            feasible &= reached > -math.inf  # a shorter step meets the equations if `base` does
            share = SHORTENING**shortenings if shortenings <= _MOST_SHORTENINGS else 0.0
            _move(variances, base, target, share, terms, region)
            continue

        feasible |= _measure_gap(equations, variances, gap)
        previous, slope = decrement, score[regressors:]
        curvature, information = _profile(observed, expected, gls, scale_of(variances, terms))
        target, decrement = _propose(
            variances, slope, curvature, information, terms, region, newton_from
        )
        if decrement == math.inf:
            value = value if feasible else -math.inf
            break
        settled = decrement < tolerance or STALLED + noise**2 > decrement > 0.5 * previous
        for u in range(count):  # a variance that is bound for zero must get there exactly
            bound = target[u] == 0.0 == region.lower[u] and terms.domain[SCALES, u] > 0.0
            settled &= not bound or variances[u] == 0.0
        if settled:
            settled = deficiency(target, terms.cones) <= deficiency(variances, terms.cones)
        if feasible and (settled or evaluations >= MAX_EVALUATIONS):
            break
        pace = max(value - reached, decrement) if evaluations > _PACE_FROM else math.inf
        hopeless = value + (MAX_EVALUATIONS - evaluations) * pace / 2 < search.to_beat
        if feasible and (hopeless or _is_bound_for(search.known, target, information, value)):
            value = -math.inf
            break
        reached = value if feasible else -math.inf
        # A step that follows a cone's face is curved. It is shortened by damping, for its chord
        # can leave the ridge that it climbs.
        curved = feasible and terms.cones is not None and newton_from < decrement < NEWTON_ZONE
        feasible, shortenings, damping = True, 0, _LEAST_DAMPING if curved else 1.0
        for u in range(count):
            base[u] = variances[u]
        _move(variances, base, target, 1.0, terms, region)
    return Climb(theta, value, score, observed, expected, decrement, evaluations, expansion)


def _is_bound_for(known: Maxima, target: Floats, information: Floats, value: float) -> bool:
    """Tell whether a step ends beside a higher maximum, by the information here and by its own."""
    for place in range(len(known.values)):
        away = target - known.places[place]
        distance = max(
            squared_length(away, information), squared_length(away, known.information[place])
        )
        if distance < _BASIN and value < known.values[place]:
            return True
    return False


def _move(
    variances: Floats, base: Floats, target: Floats, share: float, terms: Terms, region: Region
) -> None:
    """Go a share of the way from `base` to `target`.

    For a parameter that does not scale and is in no equation, it is its product with its
    variance that moves in a straight line. A correlation's is the autocovariance, which follows the
    ridge on which a series grows ever more persistent.
    """
    for u in range(len(variances)):
        variances[u] = target[u] - (1.0 - share) * (target[u] - base[u]) if share else base[u]
    for u in range(len(variances)):
        own = int(terms.domain[VARIANCE, u])
        free = share > 0.0 and own >= 0
        for r in range(len(region.gap)):
            free &= region.jacobian[r, u] == 0.0
        if free and base[own] > 0.0 and variances[own] > 0.0:
            moved = base[u] + (variances[u] - base[u]) * base[own] / variances[own]
            variances[u] = min(max(moved, region.lower[u]), region.upper[u])


def _same(ratios: Floats, known: Floats) -> bool:
    same = len(ratios) == len(known)
    for a in range(len(known) * same):
        same &= abs(ratios[a] - known[a]) <= EPSILON * abs(ratios[a])
    return same


def _fit_coefficients(form: Floats, equations: Equations, theta: Floats) -> Floats:
    """Put the restricted GLS coefficients in `theta`, and return `eliminate`'s W."""
    gls, _ = eliminate(form[:-1, :-1].copy(), equations.coefficient_rows)
    for i, value in enumerate(solve(gls, form[-1, :-1], equations.coefficient_values)):
        theta[i] = value
    return gls[:, : len(gls)]


def _noise(expected: Floats, theta: Floats, regressors: int, decrement: float) -> float:
    """Return how much the value may seem to fall, by rounding, on a step that is still right."""
    noise = VALUE_NOISE if decrement < FLAT else 0.0
    for i in range(regressors):
        noise += 10 * EPSILON * theta[i] ** 2 * expected[i, i]
    return noise


def _measure_gap(equations: Equations, variances: Floats, gap: Floats) -> bool:
    """Put in `gap` by how much the variances miss their equations; tell whether they meet them."""
    met = True
    for r in range(len(gap)):
        value = gap[r] = equations.variance_values[r]
        for u in range(len(variances)):
            gap[r] -= equations.variance_rows[r, u] * variances[u]
        met &= abs(gap[r]) <= EPSILON * abs(value)
    return met


def _profile(
    observed: Floats, expected: Floats, gls: Floats, resid: float
) -> tuple[Floats, Floats]:
    """Return the variances' observed and expected information, as the coefficients follow them."""
    regressors = len(gls)
    crossed, curvature = (
        observed[regressors:, :regressors],
        observed[regressors:, regressors:].copy(),
    )
    for u in range(len(curvature)):
        for v, followed in enumerate(times_vector(crossed, times_vector(gls, crossed[u]))):
            curvature[u, v] -= resid * followed
    return curvature, expected[regressors:, regressors:].copy()


def _propose(
    variances: Floats,
    score: Floats,
    observed: Floats,
    expected: Floats,
    terms: Terms,
    region: Region,
    tolerance: float,
) -> tuple[Floats, float]:
    """Return the next variances and the decrement, widening the region only as far as needed."""
    shrink, domain, ridge = _SHRINK, terms.domain, _RIDGE
    while True:
        for u in range(len(variances)):
            low, high = domain[LOW_POLE, u], domain[HIGH_POLE, u]
            if low > -math.inf:
                region.lower[u] = max(low + shrink * (variances[u] - low), domain[LEAST, u])
            if high < math.inf:
                region.upper[u] = min(high - shrink * (high - variances[u]), domain[MOST, u])
        target, decrement = ascend(variances, score, observed, expected, region, tolerance)
        if decrement == math.inf and shrink > _SMALLEST_SHRINK:
            shrink *= _SHRINK  # the equations may call for a far smaller residual variance
        elif (decrement < _RELEASE or decrement == math.inf) and _release(region.upper, domain):
            shrink = _SHRINK
        elif decrement == math.inf and ridge:  # near a pole, rounding can leave it indefinite
            expected = expected.copy()
            for u in range(len(variances)):
                expected[u, u] *= 1.0 + ridge
            shrink, ridge = _SHRINK, 0.0
        else:
            return target, decrement


def _release(upper: Floats, domain: Floats) -> bool:
    """Let the variances that are held at zero move; tell whether there were any."""
    held = False
    for u in range(len(upper)):
        if upper[u] == 0.0 and domain[SCALES, u]:
            held, upper[u] = True, domain[MOST, u]
    return held
