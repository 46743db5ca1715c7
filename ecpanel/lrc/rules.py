"""The default test: the rules by which it departs from the paper's statistic.

`docs/method.md` gives the reason for each rule, and `validation/coverage_rules.py` measures what
is lost without it. The rules read the model and the data, and never how the likelihood is computed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ecpanel.lrc.hypotheses.faces import span, squeezed_rows
from ecpanel.lrc.hypotheses.quantities import Null
from ecpanel.lrc.incidental import Widening
from ecpanel.lrc.maximize import definite, natural_units
from ecpanel.lrc.objective import Constraint, Objective, Point
from ecpanel.lrc.statistics import Statistic, covariance, jacobian_at, likelihood_ratio
from ecpanel.lrc.step import Step
from ecpanel.numerics.compiled import Floats

SCALED = "scaled"
REJECTED_BOUND, DRAGGED, SINGULAR = "rejected bound", "dragged", "singular information"
BAND, NEAR_ZERO = "band", "covariances near zero"
VANISHING, INCIDENTAL = "vanishing parameters", "incidental variances"
RULES = (SCALED, REJECTED_BOUND, DRAGGED, SINGULAR, BAND, NEAR_ZERO, VANISHING, INCIDENTAL)

_NARROW = 0.1  # of the likelihood ratio's root, or of 2 if that is more
_FLOOR_SIZE = 0.01  # the chance that the bounds explain more of the ratio than the floor allows
_MANY_INCIDENTAL = 50  # variances, beside which the likelihood ratio misjudges the other ones
_DECISIVE = 25.0 - 3.84  # so that a statistic of 25 rejects at 5%, whatever C(α) says
_DISCOUNT = 5.0  # of a joint p-value, which then adds at most 1% to a size of 5%
_NEXT_TO_ZERO = 2e-3  # in standard errors
_ROUNDING = 1e-6  # a rule that moves the statistic by less has not acted


class Evidence(NamedTuple):
    """What a rule may compare the statistic with: for one fit or a stack, and on one scale."""

    null: Null
    free: Point
    restricted: Point
    ratio: Any
    c_alpha: Any
    steady_scale: Any  # a robust test's factor, taken where no remote null can shrink it


class Rule(NamedTuple):
    """A named change to the statistic."""

    name: str
    apply: Callable[[Any, Evidence], Any]


def _ratio_where_singular(statistic: Any, evidence: Evidence) -> Any:
    """A restricted fit can run to a place where H is singular, as at ρ = 1."""
    if evidence.null.constraint.curved is not None:  # the fault may lie in the hypothesis
        return statistic
    return np.where(np.isnan(statistic), evidence.ratio, statistic)


def _narrow_band(statistic: Any, evidence: Evidence) -> Any:
    """Keep the statistic's root near that of the likelihood ratio, where that is χ² too."""
    root = np.sqrt(np.maximum(evidence.ratio, 0.0))
    slack = _NARROW * np.maximum(root, 2.0)
    least = (root - slack) * np.abs(root - slack)
    return np.minimum(np.maximum(statistic, least), (root + slack) ** 2)


def _floor(allowance: float, statistic: Any, evidence: Evidence) -> Any:
    """Let the corrections lower the likelihood ratio by no more than the bounds can explain."""
    ratio = likelihood_ratio(evidence.free, evidence.restricted)
    return np.maximum(statistic, evidence.steady_scale * (ratio - allowance))


def _confirmed_by_score(statistic: Any, evidence: Evidence) -> Any:
    """Count the statistic only as far as C(α) agrees, unless it is decisive."""
    return np.minimum(statistic, np.fmax(evidence.c_alpha, statistic - _DECISIVE))


def _with_more_degrees(more: int, statistic: Any, evidence: Evidence) -> Any:
    """Return the χ²(q) statistic with the p-value that this one has under χ²(q + more)."""
    p_value = special.chdtrc(evidence.null.df + more, np.maximum(statistic, 0.0))
    return np.minimum(special.chdtri(evidence.null.df, p_value), statistic)


def _with_joint_test(
    test: Test, rows: Floats, nearness: float, statistic: Any, evidence: Evidence
) -> Any:
    """Also reject if the joint test of a variance and its covariances does, at a smaller size.

    A variance near zero leaves its covariances no room. LRC_α frees them by one long step, which
    can make a poor restricted fit look good. At a `nearness` of 1, which is a variance of zero, the
    joint test counts in full; elsewhere its likelihood ratio must reject too.
    """
    held = Constraint(rows, np.zeros(len(rows)))
    fits = Null(len(rows), held, held), evidence.free, evidence.restricted
    joint, ratio = test.evaluate(*fits)[0], test.as_ratio().evaluate(*fits)[0]
    joint = joint - (1 - nearness) * np.maximum(joint - ratio, 0.0)
    discount = 1 + (1 - nearness) * (_DISCOUNT - 1)
    p_value = discount * special.chdtrc(len(rows), np.maximum(joint, 0.0))
    on_one_degree = np.where(p_value < 1, np.fmin(special.chdtri(1, p_value), joint), -math.inf)
    return np.fmax(statistic, on_one_degree)


class Test(NamedTuple):
    """One of the paper's statistics, and the rules that are applied to it in turn."""

    statistic: Statistic
    scaled: bool = False  # I enters as the factor C(α; I) / C(α; H), and not as in the paper
    excess: float = 1.0  # a factor by which the statistic is known to be too large
    rules: tuple[Rule, ...] = ()
    reasons: tuple[str, ...] = ()  # the names of the rules that made the choices above

    def as_ratio(self) -> Test:
        """Return the likelihood ratio, on the same scale."""
        return Test(self.statistic._replace(method="lr"), self.scaled)

    def evaluate(
        self, null: Null, free: Point, restricted: Point, correction: Any = None
    ) -> tuple[Any, tuple[str, ...]]:
        """Return the statistic, and the names of the rules that acted on it."""
        if not (self.scaled or self.rules):
            value = self.statistic.value(null, free, restricted, correction)
            return value / self.excess, self.reasons
        jacobian, ratio = jacobian_at(null, restricted), likelihood_ratio(free, restricted)
        parts = self.statistic.split(restricted, restricted.score, jacobian)
        factor = at_estimate = 1.0
        if self.scaled:
            # A Hessian can flatten or turn far from the estimate, where the factor then fails.
            at_estimate = self.statistic.split(free, restricted.score, jacobian).factor
            factor = np.where(parts.factor > 0, parts.factor, at_estimate)
            parts = parts._replace(c_alpha=parts.plain_c_alpha)
        value = factor * self.statistic.of_parts(ratio, parts, free, correction)
        steady = at_estimate if self.statistic.observed else factor
        peers = factor * ratio, factor * abs(parts.c_alpha), steady
        evidence = Evidence(null, free, restricted, *peers)
        acted = self.reasons
        for rule in self.rules:
            before, value = value, rule.apply(value, evidence)
            if np.ndim(value) == 0 and not (math.isnan(value) or abs(value - before) < _ROUNDING):
                acted += (rule.name,) * (rule.name not in acted)
        return value / self.excess, acted


class Rules:
    """Chooses the test of each function of the parameters, at the unrestricted estimate.

    The choice does not depend on the null value, so tests and intervals agree. Only the rules that
    are `enabled` are used.
    """

    def __init__(
        self, objective: Objective, estimate: Point, asked: Test, enabled: Collection[str]
    ) -> None:
        self._objective, self._estimate, self._enabled = objective, estimate, enabled
        self._asked = asked._replace(reasons=(SCALED,) * (asked.scaled and SCALED in enabled))
        self.step = Step(objective, estimate, asked.statistic)

    @cached_property
    def unidentified(self) -> Floats:
        """As rows, the directions of the parameters that the data may not identify."""
        return self._objective.weak_directions()

    def is_on_coefficients(self, jacobian: Floats) -> bool:
        """Tell whether some functions are orthogonal to every parameter that has a bound."""
        others = jacobian[:, self._objective.orthogonal :]
        return bool(np.isfinite(jacobian).all() and not others.any())

    def choose(self, jacobian: Floats) -> Test:
        """Return the test of the functions that have this Jacobian at the estimate."""
        test, on_coefficients = self._asked, self.is_on_coefficients(jacobian)
        if not self._enabled:
            return test
        if reasons := self._reasons_for_ratio(jacobian, on_coefficients):
            test = test.as_ratio()._replace(reasons=(*test.reasons, reasons[0]))
        rules = []
        if self._asked.statistic.method == "lrc":
            band = _narrow_band if on_coefficients else partial(_floor, self._allowance)
            rules += [Rule(SINGULAR, _ratio_where_singular), Rule(BAND, band)]
        if more := self._vanishing(jacobian):
            rules.append(Rule(VANISHING, partial(_with_more_degrees, more)))
        incidental = self._objective.incidental
        if on_coefficients and incidental and INCIDENTAL in self._enabled:
            test = self._widened(test, jacobian)
        elif len(incidental) > _MANY_INCIDENTAL and not jacobian[:, incidental].any():
            rules.append(Rule(INCIDENTAL, _confirmed_by_score))
        return test._replace(rules=tuple(rule for rule in rules if rule.name in self._enabled))

    def _reasons_for_ratio(self, jacobian: Floats, on_coefficients: bool) -> list[str]:
        """Say why the step beyond the bounds cannot be trusted for some functions."""
        step, singular = self.step, len(self.unidentified) or math.isnan(self.step.squared_length)
        if self._asked.statistic.method != "lrc":
            return []
        singular = singular or self._objective.is_on_margin(self._estimate)
        if on_coefficients:
            faults = {SINGULAR: singular, DRAGGED: step.drags_coefficients(jacobian)}
        elif not singular and step.is_on_rejected_bound(jacobian):
            return []  # an empty set then says that the data reject the model
        else:
            faults = {
                SINGULAR: singular,
                REJECTED_BOUND: step.rejects_bounds,
                DRAGGED: step.drags(jacobian),
            }
        return [name for name, found in faults.items() if found and name in self._enabled]

    @cached_property
    def _allowance(self) -> float:
        return float(special.chdtri(max(self._objective.count_bounds(), 1), _FLOOR_SIZE))

    def _vanishing(self, jacobian: Floats) -> int:
        """Count the parameters that a null can leave unidentified (Andrews and Cheng, 2012)."""
        if not len(self.unidentified):
            return 0
        tested = np.linalg.matrix_rank(np.nan_to_num(jacobian @ self.unidentified.T, posinf=1.0))
        return int(len(self.unidentified) - tested) if tested else 0

    @cached_property
    def _widening(self) -> Widening:
        return Widening(self._estimate, self._objective.orthogonal)

    def _widened(self, test: Test, jacobian: Floats) -> Test:
        """Allow for the noise in many small variances (Neyman and Scott, 1948)."""
        if test.statistic.method == "wald":
            narrow = covariance(definite(self._estimate.expected), self._estimate.variance)
            excess = self._widening.of_wald(jacobian, narrow)
        else:
            excess = self._widening.of_ratio(jacobian)
        return test._replace(excess=excess, reasons=(*test.reasons, INCIDENTAL))

    def near_zero(self, test: Test, null: Null, objective: Objective, restricted: Point) -> Test:
        """Add the rule for a single null on a variance that has covariances."""
        single = null.df == 1 and test.statistic.method == "lrc"
        if objective.cones is None or not single or NEAR_ZERO not in self._enabled:
            return test
        row = null.constraint.linearize(restricted.theta)[1][0]
        if not (np.isfinite(row).all() and len(rows := squeezed_rows(row, objective))):
            return test
        variance, nearness = row * rows.any(axis=0), 0.0
        if null.constraint.curved is None:
            error = np.linalg.norm(variance * natural_units(definite(restricted.expected)))
            nearness = max(1 - abs(variance @ restricted.theta) / (_NEXT_TO_ZERO * error), 0.0)
        joint = partial(_with_joint_test, test, span(np.vstack([row, rows])), nearness)
        return test._replace(rules=(*test.rules, Rule(NEAR_ZERO, joint)))
