"""The likelihood as an objective for `ecpanel.lrc`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from ecpanel.compiled import Floats
from ecpanel.likelihood.climb import Equations
from ecpanel.likelihood.robust import ScoreVariance
from ecpanel.likelihood.search import NOT_EXPANDED, Likelihood, no_equations
from ecpanel.likelihood.simulate import (
    Fits,
    Sampler,
    blank_copy,
    make_sampler,
    random_numbers,
    redraw,
    refit_draws,
)
from ecpanel.lrc.maximize import ascend_from
from ecpanel.lrc.objective import (
    Constraint,
    Coordinates,
    InfeasibleError,
    Objective,
    Point,
    distinct,
    outside,
)
from ecpanel.messages import EcpanelError

_UNBOUNDED = 3  # a status of linprog


def coordinates_of(basis: Floats, order: Sequence[int]) -> Coordinates:
    """Map from the parameters of [X y] @ basis; the user's variance i is the working order[i]."""
    regressors, scale = len(basis) - 1, basis[-1, -1]
    size = regressors + len(order)
    offset, matrix, inverse = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    head = slice(regressors)
    offset[head] = -basis[head, -1] / scale
    matrix[head, head] = basis[head, head] / scale
    inverse[head, head] = solve_triangular(basis / scale, np.eye(len(basis)))[head, head]
    for user, working in enumerate(order, regressors):
        matrix[user, regressors + working] = scale**-2
        inverse[regressors + working, user] = scale**2
    return Coordinates(offset, matrix, inverse)


def _check_positive_residual(rows: Floats, values: Floats) -> None:
    """Raise unless equations in the variances leave room for a positive residual variance."""
    if len(rows) == 1:
        room = values[0] / rows[0, -1] > 0.0 or min(rows[0] / rows[0, -1]) < 0.0
    else:
        from scipy.optimize import linprog

        lengths = np.abs(rows).max(axis=1)
        targets = values / lengths
        unit = np.abs(targets).max() or 1.0
        best = linprog(
            -np.eye(rows.shape[1])[-1], A_eq=rows / lengths[:, None], b_eq=targets / unit
        )
        room = best.status == _UNBOUNDED or (best.success and -best.fun > 1e-14)
    if not room:
        raise InfeasibleError(
            "The null is infeasible: sigma2_resid must be positive, and no variance negative."
        )


@dataclass(eq=False)
class PanelObjective(Objective):
    """Linear restrictions take the compiled path; any others use the general maximiser."""

    likelihood: Likelihood
    names: tuple[str, ...]
    coordinates: Coordinates
    score_variance: ScoreVariance | None = None

    def __post_init__(self) -> None:
        size, regressors = len(self.names), self.likelihood.regressors
        self.lower = np.where(np.arange(size) < regressors, -math.inf, 0.0)
        self.upper = np.full(size, math.inf)
        self.has_expected = True
        self._free = no_equations(regressors, size - regressors)

    @cached_property
    def _sampler(self) -> Sampler:
        return make_sampler(self.likelihood.strata)

    def admits(self, theta: Floats) -> bool:
        return bool(theta[-1] > 0.0)

    def evaluate(self, theta: Floats) -> Point:
        if not self.admits(theta):
            return outside(theta)
        return self.likelihood.evaluate(theta)

    def _equations(self, constraint: Constraint) -> Equations | None:
        """Split the constraint for the compiled maximiser, if that can take it."""
        if constraint.curved is not None:
            return None
        regressors, (rows, values, _) = self.likelihood.regressors, constraint
        listed = rows.tolist()
        on_variances = [any(row[regressors:]) for row in listed]
        if any(on and any(row[:regressors]) for on, row in zip(on_variances, listed, strict=True)):
            return None
        if any(row[-1] for row in listed):
            _check_positive_residual(rows[on_variances, regressors:], values[on_variances])
        if all(on_variances):
            return Equations(*self._free[:2], rows[:, regressors:].copy(), values)
        if not any(on_variances):
            return Equations(rows[:, :regressors].copy(), values, *self._free[2:])
        mask = np.array(on_variances)
        first, second = rows[~mask, :regressors].copy(), rows[mask, regressors:].copy()
        return Equations(first, values[~mask], second, values[mask])

    def maximize(self, constraint: Constraint, near: Sequence[Point], explore: bool) -> list[Point]:
        equations = self._equations(constraint)
        if equations is not None:
            return self.likelihood.maximize(equations, near, explore)
        found = distinct([ascend_from(self, constraint, start) for start in near])
        if not explore:
            return found
        # Other maxima of the variances show where the coefficients are held at those just found.
        regressors, best = self.likelihood.regressors, found[0]
        held = Equations(np.eye(regressors), best.theta[:regressors].copy(), *self._free[2:])
        others = self.likelihood.maximize(held, [best], True)
        return distinct(found + [ascend_from(self, constraint, start) for start in others])

    def with_variance(self, point: Point) -> Point:
        if self.score_variance is None:
            return point
        return point._replace(variance=self.score_variance.at(point.expected))

    def check_simulation(self) -> None:
        if self.score_variance is not None:
            raise EcpanelError(
                "calibration='bootstrap' draws Gaussian, homoskedastic errors, which would undo a "
                "robust or clustered cov_type. Leave out calibration= with this fit, or "
                "bootstrap a fit with cov_type='unadjusted'."
            )

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Objective:
        strata = blank_copy(self.likelihood.strata)
        normals, spare = random_numbers(strata, self._sampler, rng, 1)
        redraw(strata, self._sampler, theta, normals[0], spare[0])
        sample = replace(
            self.likelihood, strata=strata, moments=theta[self.likelihood.regressors :]
        )
        return replace(self, likelihood=sample)

    def batch_size(self, constraint: Constraint) -> int:
        if self._equations(constraint) is None:
            return 0
        return int(np.clip(2e7 / self.likelihood.cost, 1, 250))

    def replicate(
        self,
        constraint: Constraint,
        restricted: Point,
        recycled: Point | None,
        rng: np.random.Generator,
        draws: int,
    ) -> tuple[Point, Point]:
        likelihood, equations = self.likelihood, self._equations(constraint)
        assert equations is not None
        estimates = np.array([point.theta for point in (restricted, recycled) if point is not None])
        fits = Fits.empty(draws, len(self.names))
        refit_draws(
            blank_copy(likelihood.strata), self._sampler, likelihood.reml, likelihood.dof,
            (equations, self._free), estimates, NOT_EXPANDED,
            *random_numbers(likelihood.strata, self._sampler, rng, draws), fits,
        )  # fmt: skip
        return Point(*(part[1] for part in fits)), Point(*(part[0] for part in fits))
