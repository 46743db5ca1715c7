"""The likelihood as an objective for `ecpanel.lrc`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from ecpanel.likelihood import domain, refits
from ecpanel.likelihood.expansion import Statistics
from ecpanel.likelihood.feasibility import check_feasible
from ecpanel.likelihood.parameters import Parameters
from ecpanel.likelihood.profile.exact import ExactExpansion
from ecpanel.likelihood.profile.one_quantity import Profile
from ecpanel.likelihood.score_variance import ScoreVariance
from ecpanel.likelihood.search.climb import Equations
from ecpanel.likelihood.search.maxima import SMALL, Likelihood
from ecpanel.lrc.hypotheses.faces import pin_faces
from ecpanel.lrc.maximize import ascend_from
from ecpanel.lrc.objective import (
    Constraint,
    Narrowed,
    Objective,
    Point,
    distinct,
    outside,
)
from ecpanel.lrc.small_sample import Approximator
from ecpanel.messages import EcpanelError
from ecpanel.numerics import short_cuts
from ecpanel.numerics.compiled import Floats

_MOST_IN_A_POLYNOMIAL = 60  # parameters; its work grows with their cube


@dataclass(eq=False)
class PanelObjective(Objective):
    """Linear restrictions take the compiled path; any others use the general maximiser."""

    likelihood: Likelihood
    parameters: Parameters
    score_variance: ScoreVariance | None = None
    small_samples: Callable[[str, Point], Approximator] | None = None  # a fit supplies both

    def __post_init__(self) -> None:
        self.names, self.coordinates = self.parameters.names, self.parameters.coordinates
        self.lower, self.upper = self.parameters.bounds
        self.has_expected, self.order = True, self.likelihood.order
        likelihood = self.likelihood
        self.orthogonal = likelihood.regressors
        own = self.parameters.error_variances
        self.incidental = range(own.start, own.stop) if likelihood.incidental else range(0)
        self.cones = domain.cones_of(likelihood.blocks, likelihood.regressors)
        self.named = {name: each.expression for name, each in self.parameters.named.items()}
        self.matrices, self.margins = self.parameters.matrices, domain.margins_of(likelihood.blocks)

    @property
    def user_bounds(self) -> tuple[Floats, Floats]:
        return self.parameters.user_bounds

    def reach(self, theta: Floats) -> tuple[Floats, Floats]:
        table, first = self.likelihood.terms.domain, self.likelihood.regressors
        upper = self.upper.copy()
        np.copyto(upper[first:], table[domain.MOST], where=domain.on_margin(table, theta[first:]))
        return self.lower, upper

    def admits(self, theta: Floats) -> bool:
        variances = theta[self.likelihood.regressors :]
        return self.likelihood.admits(variances) and domain.in_cones(theta, self.cones)

    def evaluate(self, theta: Floats) -> Point:
        if not self.admits(theta):
            return outside(theta)
        point = self.likelihood.evaluate(theta)
        return point._replace(value=-math.inf) if math.isnan(point.value) else point

    def count_bounds(self) -> int:
        """Count all but those that end at a pole, and the variances that rest on a few rows."""
        blocks = enumerate(self.parameters.block_of.values(), self.likelihood.regressors)
        return sum(
            place not in self.incidental and (block.lower > block.poles[0] or len(block.terms) > 1)
            for place, block in blocks
        )

    def is_on_margin(self, point: Point) -> bool:
        values = point.theta[self.likelihood.regressors :]
        return bool(domain.on_margin(self.likelihood.terms.domain, values).any())

    def value_at_pole(self, constraint: Constraint, restricted: Point) -> float | None:
        return self.likelihood.value_at_pole(constraint, restricted)

    def weak_directions(self) -> Floats:
        return np.pad(self.likelihood.weak_directions(), ((0, 0), (self.likelihood.regressors, 0)))

    def _equations(self, constraint: Constraint) -> Equations | None:
        """Split the constraint for the compiled maximiser, if that can take it."""
        if constraint.curved is not None:
            return None
        regressors, (rows, values, *_) = self.likelihood.regressors, pin_faces(constraint, self)
        listed, free = rows.tolist(), self.likelihood.no_equations
        on_variances = [any(row[regressors:]) for row in listed]
        if not any(on_variances):
            return self._on_coefficients(rows[:, :regressors], values)
        if any(any(row[:regressors]) for row in compress(listed, on_variances)):
            return None
        first, first_values = free.coefficient_rows, free.coefficient_values
        if not all(on_variances):
            mask = np.array(on_variances)
            first, first_values = rows[~mask, :regressors].copy(), values[~mask]
            rows, values = rows[mask], values[mask]
        second = rows[:, regressors:].copy()
        if any(any(row[self.parameters.resid :]) for row in listed):
            blocks = list(self.parameters.block_of.values())
            check_feasible(second, values, self.likelihood.terms, blocks)
        return Equations(first, first_values, second, values)

    def _on_coefficients(self, rows: Floats, values: Floats) -> Equations:
        free = self.likelihood.no_equations
        return Equations(rows.copy(), values, free.variance_rows, free.variance_values)

    def maximize(self, constraint: Constraint, near: Sequence[Point], explore: bool) -> list[Point]:
        equations = self._equations(constraint)
        if equations is not None:
            return self.likelihood.maximize(equations, near, explore)
        found = distinct([ascend_from(self, constraint, start) for start in near])
        if not explore:
            return found
        # Other maxima of the variances show where the coefficients are held at those just found.
        beta = found[0].theta[self.parameters.coefficients]
        held = self._on_coefficients(np.eye(len(beta)), beta.copy())
        others = self.likelihood.maximize(held, found[:1], True)
        if self.cones is not None and self.likelihood.nobs < short_cuts.FEW_STARTS_FROM:
            others += [self.evaluate(np.append(beta, start)) for start in self.likelihood.starts]
        return distinct(found + [ascend_from(self, constraint, start) for start in others])

    def search_further(self, constraint: Constraint, found: Sequence[Point]) -> list[Point]:
        if (equations := self._equations(constraint)) is None:
            return super().search_further(constraint, found)
        return self.likelihood.ranked(
            equations, [*found, *self.likelihood.explore(equations, found)]
        )

    def narrowing(self, maxima: Sequence[Point]) -> Callable[[Floats], Narrowed | None] | None:
        likelihood, head = self.likelihood, self.parameters.coefficients
        too_wide = len(likelihood.moments) > _MOST_IN_A_POLYNOMIAL
        if likelihood.cost < short_cuts.PROFILE_FROM or likelihood.nobs < SMALL or too_wide:
            return None
        if len(likelihood.weak_directions()):  # its maxima come and go
            return None
        if self.parameters.layout.unidentified:  # the polynomial needs one maximum to expand at
            return None
        if not domain.has_known_reach(likelihood.blocks):
            return None
        cubic = likelihood.regressors >= short_cuts.CUBIC_FROM and self.cones is None
        cubic &= likelihood.in_ratios
        peaks = [(point, ExactExpansion(likelihood, point.state, cubic, True)) for point in maxima]

        def narrow(row: Floats) -> Narrowed | None:
            on_coefficients = row[head].any()
            if on_coefficients == row[head.stop :].any():
                return None
            rows = row[None, head][: int(on_coefficients)]
            profile = Profile(
                likelihood,
                self._equations,
                self.score_variance,
                rows,
                peaks,
                self.parameters.bounds,
            )
            return Narrowed(profile, profile.maxima, profile.offset, profile.matrix)

        return narrow

    def with_variance(self, point: Point) -> Point:
        if self.score_variance is None:
            return point
        return point._replace(variance=self.score_variance.trailing(point.expected))

    def has_exact_information(self, point: Point) -> bool:
        return self.likelihood.has_exact_information(point)

    def small_sample(self, calibration: str, estimate: Point) -> Approximator:
        assert self.small_samples is not None
        return self.small_samples(calibration, estimate)

    def check_simulation(self) -> None:
        if self.score_variance is not None:
            raise EcpanelError(
                "calibration='bootstrap' draws Gaussian, homoskedastic errors, which would undo a "
                "robust or clustered cov_type. Leave out calibration= with this fit, or bootstrap "
                "a fit with cov_type='unadjusted'."
            )

    def _of_sample(self, theta: Floats, statistics: Statistics) -> PanelObjective:
        moments = theta[self.likelihood.regressors :]
        sample = replace(self.likelihood, statistics=statistics, moments=moments)
        return replace(self, likelihood=sample)

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Objective:
        return self._of_sample(theta, self.likelihood.drawn(theta, rng))

    def batch_size(self, constraint: Constraint) -> int:
        is_linear = self._equations(constraint) is not None
        return refits.in_lockstep(self.likelihood) or is_linear * refits.in_turn(self.likelihood)

    def replicate(
        self,
        constraint: Constraint,
        restricted: Point,
        recycled: Point | None,
        rng: np.random.Generator,
        draws: int,
    ) -> tuple[Point, Point]:
        truth, estimate = restricted.theta, None if recycled is None else recycled.theta
        if refits.in_lockstep(self.likelihood):
            samples = refits.Samples(
                self, partial(self._of_sample, truth), self.likelihood, truth, rng, draws
            )
            return samples.fits(pin_faces(constraint, self), estimate)
        equations = self._equations(constraint)
        assert equations is not None
        return refits.fit_in_turn(self.likelihood, equations, truth, estimate, rng, draws)
