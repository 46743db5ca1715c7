"""Maximum likelihood with a lagged outcome, given each run's initial rows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from ecpanel.covariance.errors import ErrorStructure
from ecpanel.data import Layout, Panel
from ecpanel.data.dynamic.dynamics import Outline
from ecpanel.data.tables.indicators import other_places
from ecpanel.estimators.likelihood import MaximumLikelihood
from ecpanel.likelihood.objective import PanelObjective
from ecpanel.likelihood.parameters import Parameters
from ecpanel.likelihood.sums.rows import Fold, Rows, rows_of
from ecpanel.lrc.objective import Constraint, Objective, Point
from ecpanel.lrc.small_sample import Approximator
from ecpanel.lrc.testing import TestResult
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.postfit.fitted import Sample
from ecpanel.postfit.margins.long_run import lasting_effects
from ecpanel.postfit.note import Note

_MOST_SHARED = 0.999  # a squared canonical correlation between the two blocks' scores
_SINGULAR = 25.0  # the factor by which freeing the bounds may raise a coefficient's variance


@dataclass(frozen=True, eq=False)
class Rebuilder:
    """Draws samples, period by period, that have the fit's initial values and other regressors."""

    panel: Panel
    parameters: Parameters
    errors: ErrorStructure

    @cached_property
    def _rounds(self) -> list[Integers]:
        """The places, in the runs' order, of each one's first row, second row and so on."""
        assert self.panel.dynamics is not None
        runs = self.panel.dynamics.runs
        depth = np.arange(len(runs.order)) - runs.starts[runs.codes[runs.order]]
        return np.split(np.argsort(depth, kind="stable"), np.cumsum(np.bincount(depth))[:-1])

    def _disturbances(self, rows: Rows, theta: Floats, rng: np.random.Generator) -> Floats:
        """Draw the errors and the effects, in working units."""
        variances, levels = theta[self.parameters.error_variances], self.errors.levels
        spread = variances[0 if levels is None else levels.codes] / self.panel.row_weights
        total = np.sqrt(spread) * rng.standard_normal(len(spread))
        effects = zip(rows.codes, rows.levels, theta[self.parameters.effects], strict=True)
        return total + sum(np.sqrt(v) * rng.standard_normal(count)[c] for c, count, v in effects)

    def __call__(self, theta: Floats, rng: np.random.Generator) -> Rows:
        """Return the rows of a sample at the likelihood's θ."""
        panel, parameters = self.panel, self.parameters
        assert panel.dynamics is not None
        rows, order = rows_of(panel, parameters.layout), panel.dynamics.runs.order
        slopes = np.append(parameters.coordinates.to_user(theta)[parameters.coefficients], 0.0)
        stored = other_places(panel.dense, panel.sets).tolist()
        lags = {panel.names.index(name): k for name, k in panel.dynamics.history.lags.items()}
        rest = np.where(np.isin(np.arange(len(slopes)), list(lags)), 0.0, slopes)
        values = panel.dense.copy()
        values[-1] = panel.combine(rest) + self._disturbances(rows, theta, rng) / parameters.scale
        for depth, places in enumerate(self._rounds):
            for column, steps in lags.items():
                lag = values[stored.index(column)]
                if depth >= steps:
                    lag[order[places]] = values[-1, order[places - steps]]
                values[-1, order[places]] += slopes[column] * lag[order[places]]
        return replace(rows, values=values)


@dataclass(eq=False)
class DynamicObjective(PanelObjective):
    """The likelihood when some regressors are lags of the outcome."""

    rebuilder: Rebuilder | None = None  # a fit supplies it

    def __post_init__(self) -> None:
        super().__post_init__()
        self.orthogonal = 0

    def with_cross_block(self, point: Point) -> Point:
        """Give the expected information its block between coefficients and variances.

        A lag holds earlier errors, so X'V⁻¹VₐV⁻¹u does not expect zero. Like X'V⁻¹X, it is taken
        as observed, which needs no model of how the regressors and the initial rows arose.
        """
        if not math.isfinite(point.value):
            return point
        head = self.parameters.coefficients
        tail, expected = slice(head.stop, None), point.expected.copy()
        cross = point.observed[head, tail]
        with suppress(np.linalg.LinAlgError):  # noise must not make it indefinite
            shared = cross @ np.linalg.solve(expected[tail, tail], cross.T)
            most = eigh(shared, expected[head, head], eigvals_only=True, check_finite=False)[-1]
            cross = cross * math.sqrt(_MOST_SHARED / max(most, _MOST_SHARED))
        expected[head, tail], expected[tail, head] = cross, cross.T
        return point._replace(expected=expected)

    def evaluate(self, theta: Floats) -> Point:
        return self.with_cross_block(super().evaluate(theta))

    def maximize(self, constraint: Constraint, near: Sequence[Point], explore: bool) -> list[Point]:
        explore = explore or constraint.curved is None  # a second maximum is common
        return list(map(self.with_cross_block, super().maximize(constraint, near, explore)))

    def search_further(self, constraint: Constraint, found: Sequence[Point]) -> list[Point]:
        return list(map(self.with_cross_block, super().search_further(constraint, found)))

    def narrowing(self, maxima: Sequence[Point]) -> None:
        """Offer none, as the maxima come and go."""

    def small_sample(self, calibration: str, estimate: Point) -> Approximator:
        bootstrap = ", or use calibration='bootstrap'" * (self.score_variance is None)
        raise EcpanelError(
            f"calibration={calibration!r} needs exogenous regressors, and a lagged outcome is "
            f"none. Leave it out{bootstrap}."
        )

    def simulate(self, theta: Floats, rng: np.random.Generator) -> Objective:
        assert self.rebuilder is not None
        return replace(self, likelihood=self.likelihood.of_rows(self.rebuilder(theta, rng)))

    def batch_size(self, constraint: Constraint) -> int:
        return 0


class DynamicLikelihood(MaximumLikelihood):
    """The estimator of a model with dynamic=True."""

    model_kind, dropped_rows, has_t_tests = "Dynamic", "Rows initial or dropped", False
    cause_of_maxima = ""

    @classmethod
    def serves(cls, layout: Layout) -> bool:
        return layout.dynamic is not None

    @classmethod
    def objective_of(cls, layout: Layout, errors: ErrorStructure, fold: Fold) -> PanelObjective:
        if layout.structures:
            raise EcpanelError(
                "dynamic=True does not go with effects that are correlated over time. Give the "
                "periods dummies in the formula."
            )
        static = super().objective_of(layout, errors, fold)
        if errors.is_incidental:
            raise EcpanelError(
                "dynamic=True needs 20 rows in a level of variance_by=, or the noise in the "
                f"variances would shorten its intervals. {errors.simpler}"
            )
        return DynamicObjective(static.likelihood, static.parameters)

    @classmethod
    def _search(
        cls, objective: PanelObjective, sample: Sample
    ) -> tuple[PanelObjective, list[Point]]:
        if objective.likelihood.reml:
            raise EcpanelError(
                "REML takes the regressors as fixed, and a lagged outcome is not. With "
                "dynamic=True, use method='ml'."
            )
        assert isinstance(objective, DynamicObjective)
        maxima = list(map(objective.with_cross_block, objective.likelihood.find_maxima()))
        rebuilder = Rebuilder(sample.panel, sample.parameters, sample.errors)
        return replace(objective, rebuilder=rebuilder), maxima

    @cached_property
    def covariance(self) -> Floats:
        """The usual one or, if a bound makes that all but singular, the one with the bound held."""
        free, held = super().covariance, self._held_covariance
        inflated = np.diag(free) > _SINGULAR * np.diag(held)
        return held if inflated[self.fitted.parameters.coefficients].any() else free

    def hausman(self, clustered: bool) -> TestResult:
        raise EcpanelError(
            "With dynamic=True the regressors' means are in the model already. To test them "
            "with the initial values, see the last row of fit.test_terms()."
        )

    @property
    def _outline(self) -> Outline:
        assert self.fitted.layout.dynamic is not None
        return self.fitted.layout.dynamic

    @property
    def _persistence(self) -> float:
        """The sum of the lags' coefficients."""
        places = list(map(self.fitted.layout.names.index, self._outline.lags))
        return float(self.fitted.theta[places].sum())

    @property
    def initial_conditions(self) -> tuple[str, ...]:
        return self._outline.added

    def long_run(self) -> dict[str, str]:
        if self._persistence >= 1:
            return {}
        rest, labels = " - ".join(["1", *(f"`{name}`" for name in self._outline.lags)]), {}
        for variable, weights in lasting_effects(self.fitted).items():
            pairs = zip(weights.tolist(), self.fitted.layout.names, strict=True)
            total = " + ".join(f"{weight!r} * `{name}`" for weight, name in pairs if weight)
            expression = f"({total}) / ({rest})"
            while expression in labels:  # x and z in poly(x + z, 2) each keep their row
                expression += " "
            labels[expression] = f"{variable}, long run"
        return labels

    def count_levels(self, key: str, label: str) -> dict[str, int]:
        count = self.fitted.layout.levels[key]
        if key == "entity" and self._outline.entities < count:
            return {label: self._outline.entities, "Runs": count}
        return {label: count}

    def notes(self, level: float) -> Iterator[Note]:
        constant = (
            f" The coefficient of {listing(self._outline.constant)} takes up part of the effects: "
            "it is no causal effect, and has no long run."
        )
        yield Note(
            "The fit is conditional on each run's initial rows, and sigma2_entity is the variance "
            "that they leave." + constant * bool(self._outline.constant)
        )
        if self._persistence >= 1:
            yield Note(
                f"The lags' coefficients add up to {self._persistence:.3f}, so the outcome does "
                "not settle, and there are no long-run effects.",
                tag="no long run",
            )
        yield from super().notes(level)
