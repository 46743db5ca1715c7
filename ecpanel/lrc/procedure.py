"""One choice of test, applied to one estimate: from a null to a statistic and its distribution."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ecpanel.lrc.bootstrap import Bootstrap, generator
from ecpanel.lrc.calibration import ChiSquare, Simulated, limit_weights
from ecpanel.lrc.conditional import conditional_statistics
from ecpanel.lrc.hypotheses.corners import spell_out
from ecpanel.lrc.hypotheses.quantities import Null, Quantity
from ecpanel.lrc.maximize import RANK_DEFICIENT, definite, natural_units
from ecpanel.lrc.objective import Constraint, InfeasibleError, Narrowed, Objective, Point
from ecpanel.lrc.options import ANDERSON_RUBIN, Options
from ecpanel.lrc.rules import INCIDENTAL, RULES, SCALED, SINGULAR, Rules, Test
from ecpanel.lrc.small_sample import Approximator
from ecpanel.lrc.statistics import Statistic, covariance, signed_root
from ecpanel.lrc.supplied import read_estimate, read_restricted
from ecpanel.messages import EcpanelError, warn
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.elimination import DEPENDENT, eliminate
from ecpanel.numerics.tolerances import USABLE
from ecpanel.progress import Task

_OVERSHOOT = -3.84  # a statistic as far below zero as the 5% critical value is above it
_SINGULAR = (
    "The Hessian or the information matrix is singular at the {where} estimate, so the statistic "
    "does not exist. Check that every parameter is identified{remedy}."
)


def _check_smooth(jacobian: Floats) -> None:
    if not np.isfinite(jacobian).all():
        raise EcpanelError(
            "The hypothesis has no derivative at the estimate, as with the root or the logarithm "
            "of a zero variance, so the test does not apply. State it in the parameters themselves."
        )


def _asked_for(options: Options, objective: Objective, has_variance: bool) -> Test:
    """Fill in the defaults. An explicit "asymptotic" or "weighted" is the paper's statistic."""
    expected = objective.has_expected and options.method != "wald"
    observed = options.information == "observed" if options.information else not expected
    robust = has_variance and options.calibration != "weighted"
    scaled = robust and (options.is_default or options.calibration == "scaled")
    return Test(Statistic(options.method, observed, robust), scaled and options.method != "wald")


def _rules_for(options: Options, asked: Statistic) -> tuple[str, ...]:
    """Name the rules that apply. They lean on the likelihood ratio, which needs true maxima."""
    if options.is_default:
        return (SCALED,) if options.supplied or options.recycle else RULES
    return (INCIDENTAL,) if asked.method == "wald" and not asked.observed else ()


class Outcome(NamedTuple):
    """A statistic (or its signed root), its null distribution, and what it rests on."""

    statistic: float
    distribution: ChiSquare | Simulated
    restricted: list[Point]
    rules: tuple[str, ...] = ()  # those that acted
    at_pole: bool = False  # it rests on `Objective.value_at_pole`, as would any remoter null

    @property
    def p_value(self) -> float:
        """The chance of a statistic at least as large, under the null."""
        return self.distribution.p_value(self.statistic)


class Procedure:
    """Serves one call of `test` or `conf_int`, and gathers the warnings that the call owes."""

    def __init__(self, objective: Objective, maxima: Sequence[Point], options: Options) -> None:
        if options.method == ANDERSON_RUBIN:
            raise EcpanelError(
                f"method={ANDERSON_RUBIN!r} is for a formula with instruments. Leave out method=."
            )
        if options.information == "expected" and not objective.has_expected:
            raise EcpanelError(
                "information='expected' needs a criterion with information=; this one has only "
                "its Hessian."
            )
        if options.method == "clr" and objective.cones is not None:
            raise EcpanelError(
                "method='clr' allows for bounds on single parameters, but not for a covariance "
                "matrix that must stay positive semidefinite. Leave out method=."
            )
        if options.calibration == "bootstrap":
            objective.check_simulation()
        self.objective, self.options, self.maxima = objective, options, list(maxima)
        self.free = maxima[0]
        if options.unrestricted is not None:
            self.free = read_estimate(options.unrestricted, objective, "unrestricted")
        self.free = objective.with_variance(self.free)
        self.test = _asked_for(options, objective, self.free.variance is not None)  # until `choose`
        self.rules = Rules(objective, self.free, self.test, _rules_for(options, self.statistic))
        self.calibration = options.calibration or ("scaled" if self.test.scaled else "asymptotic")
        self.entropy = options.entropy() if options.simulates else 0
        self.task = Task("", None)  # counts a bootstrap's draws
        self.total_draws = self.failed_draws = 0
        self._doubts: set[str] = set()

    @property
    def statistic(self) -> Statistic:
        """The paper's statistic on which the present test is built."""
        return self.test.statistic

    def choose(self, jacobian: Floats) -> None:
        """Choose the test of nulls on the functions that have this Jacobian at the estimate."""
        self.test = self.rules.choose(jacobian)
        exempt = self.options.supplied or self.statistic.method == "lr"
        if len(self.rules.unidentified) and not (exempt or self.rules.is_on_coefficients(jacobian)):
            self._doubts.add("loose")

    @cached_property
    def correction(self) -> float:
        """Return S'H⁻¹S at the unrestricted estimate."""
        return self._at_estimate(self.rules.step.squared_length)

    @cached_property
    def covariance(self) -> Floats:
        """Return the estimates' asymptotic covariance, a sandwich if the model has an I_n."""
        return self._at_estimate(
            covariance(self.statistic.curvature(self.free), self.free.variance)
        )

    @cached_property
    def approximate(self) -> Approximator:
        """Return what gives a small-sample test its covariance and degrees of freedom."""
        assert self.options.small_sample
        return self.objective.small_sample(self.options.small_sample, self.free)

    def _at_estimate(self, result: Any) -> Any:
        """Pass on something that was computed from H_n at the unrestricted estimate."""
        if np.isnan(result).any():
            raise self._singular("unrestricted")
        self._watch(self.free)
        return result

    @cached_property
    def step_covariance(self) -> Floats:
        """Return a covariance that always exists, to give searches their scale."""
        return covariance(definite(self.free.expected), self.free.variance)

    @contextmanager
    def quietly(self) -> Iterator[None]:
        """Try a null that no result depends on: its errors and warnings are dropped."""
        earlier = set(self._doubts)
        with suppress(EcpanelError):
            yield
        self._doubts &= earlier

    @cached_property
    def _narrow(self) -> Callable[[Floats], Narrowed | None] | None:
        options = self.options
        plain = options.simulates or options.supplied or self.statistic.observed
        by_ratio = options.method in ("lrc", "lr") and not plain
        return self.objective.narrowing(self.maxima) if by_ratio else None

    def narrowed(self, quantity: Quantity) -> tuple[Procedure, Quantity]:
        """Restate the tests of a quantity in fewer parameters, if the objective can."""
        if self._narrow is None or (support := quantity.support) is None:
            return self, quantity
        if (found := self._narrow(support)) is None:
            return self, quantity
        procedure = Procedure(found.objective, found.maxima, self.options)
        procedure.test, procedure.rules, procedure._doubts = self.test, self.rules, self._doubts
        return procedure, quantity.narrowed(found)

    def needs_restricted(self, null: Null) -> bool:
        """Tell whether judging this null takes a restricted estimate."""
        if self.options.method == "wald":
            return self.options.calibration == "bootstrap"
        return self.options.method != "clr" or null.constraint.curved is not None

    def restrict(
        self, null: Null, near: Sequence[Point], explore: bool, supplied: Any = None
    ) -> list[Point]:
        """Return the restricted estimate, followed by any lower local maxima."""
        if supplied is not None:
            return [read_restricted(supplied, self.objective, null.constraint)]
        if not self.needs_restricted(null):
            return []
        if null.constraint.curved is not None:
            _check_smooth(null.constraint.linearize(self.free.theta)[1])
        return null.constraint.maximize(self.objective, near, explore)

    def judge(self, null: Null, maxima: list[Point]) -> Outcome:
        """Compute the statistic and its null distribution."""
        options, method = self.options, self.statistic.method
        point = self.objective.with_variance(maxima[0]) if maxima else self.free
        if self.test.scaled and not self.objective.has_exact_information(point):
            point = point._replace(
                variance=point.expected * math.nan
            )  # the estimate's factor serves
        if not point.decrement < USABLE:
            self._doubts.add("unconverged")
        if null.vacuous and method != "wald":
            return Outcome(0.0, ChiSquare((1.0,) * null.df, options.one_sided), maxima)
        test = self.test
        if maxima:
            test = self.rules.near_zero(test, null, self.objective, point)
            self._check_blind_spots(null, point)
        if method == "clr":
            return self._conditional(null, point, maxima)
        by_ratio = method in ("lrc", "lr") and not options.supplied
        value = self.objective.value_at_pole(null.constraint, point) if by_ratio else None
        if value is not None and null.df > 1:
            self._doubts.add("pole")
        if at_pole := value is not None and null.df == 1:
            test, method = test.as_ratio()._replace(scaled=False, rules=test.rules), "lr"
            point = point._replace(value=value, decrement=0.0)
        correction = self.correction if method in ("lrc", "wald") else None
        unsigned, acted = test.evaluate(null, self.free, point, correction)
        if method == "lrc" and SINGULAR in acted:
            self._doubts.add("singular")
        elif method == "lrc" and unsigned < _OVERSHOOT:
            self._doubts.add("overshot")
        statistic = float(self._directed(unsigned, null, self.free, point))
        at = self.free if method == "wald" else point
        form = null.written if method == "wald" else null.constraint
        if math.isnan(statistic):
            jacobian = form.linearize(at.theta)[1]
            _check_smooth(jacobian)
            if eliminate(definite(at.expected), jacobian)[1] == DEPENDENT:
                raise EcpanelError(RANK_DEFICIENT)
            raise self._singular("restricted")
        if method != "lr":
            self._watch(at)

        if options.calibration == "bootstrap":
            return Outcome(statistic, self._bootstrap(test, null, point), maxima, acted, at_pole)
        weights = (1.0,) * null.df
        if options.calibration == "weighted" and at.variance is not None:
            jacobian = form.linearize(at.theta)[1]
            weights = limit_weights(self.statistic.curvature(at), at.variance, jacobian)
        return Outcome(statistic, ChiSquare(weights, options.one_sided), maxima, acted, at_pole)

    def _check_blind_spots(self, null: Null, restricted: Point) -> None:
        """Note a fit that is better than the restricted one, and that its search could not see."""
        for row in null.blind_spots:
            rows, values, *_ = null.constraint
            at_zero = Constraint(np.vstack([rows, row]), np.append(values, 0.0))
            with suppress(InfeasibleError):
                best = self.objective.maximize(at_zero, [restricted], False)[0]
                if best.value > restricted.value + USABLE:
                    self._doubts.add("blind")

    def spell_out(self, null: Null, maxima: list[Point]) -> tuple[Null, str]:
        """Add the equations that the bounds imply. Wald's and Ketz's tests do not need them."""
        if self.options.method in ("wald", "clr"):
            return null, ""
        return spell_out(null, self.objective, maxima[0])

    def check_regular(self, null: Null, restricted: Point) -> None:
        """Raise if the Jacobian all but vanishes at the restricted estimate, as for a**2 = 0."""
        if null.constraint.curved is None or null.constraint.search is not None:
            return
        units = natural_units(definite(restricted.expected))
        away = self.free.theta - restricted.theta
        nearby = restricted.theta + away / max(1e3 * np.abs(away / units).max(), 1.0)
        here, there = (
            null.constraint.linearize(at)[1] * units for at in (restricted.theta, nearby)
        )
        if np.isfinite(here).all() and np.isfinite(there).all() and there.any(axis=1).all():
            lengths = np.linalg.norm(there, axis=1)[:, None]
            least = [np.linalg.svd(j / lengths, compute_uv=False)[-1] for j in (here, there)]
            if least[0] < max(1e-2 * least[1], 1e-9):
                raise EcpanelError(RANK_DEFICIENT)

    def _directed(self, value: Any, null: Null, free: Point, restricted: Point) -> Any:
        """Return a statistic as it is, or its signed root against a one-sided alternative."""
        if not self.options.one_sided:
            return value
        sign = self.statistic.sign(null, free, restricted)
        return signed_root(value, sign, self.options.alternative)

    def _bootstrap(self, test: Test, null: Null, restricted: Point) -> Simulated:
        def statistic(free: Point, point: Point) -> Any:
            return self._directed(test.evaluate(null, free, point)[0], null, free, point)

        recycled = self.free if self.options.recycle else None
        bootstrap = Bootstrap(
            self.objective, null.constraint, restricted, recycled, statistic, self.entropy
        )
        batches = []
        with closing(bootstrap.batches(self.options.draws)) as drawn:  # Ctrl-C frees its threads
            for batch in drawn:
                batches.append(batch)
                self.task.done += len(batch)
        distribution = Simulated.of(np.concatenate(batches))
        self.total_draws += self.options.draws
        self.failed_draws += distribution.failed
        return distribution

    def _conditional(self, null: Null, restricted: Point, maxima: list[Point]) -> Outcome:
        spread, free = self.covariance, self.free
        one_step = free.theta + covariance(self.statistic.curvature(free), None) @ free.score
        excess, jacobian = null.constraint.linearize(restricted.theta)
        excess = excess + jacobian @ (one_step - restricted.theta)
        normals = generator(self.entropy, 0).standard_normal((self.options.draws, null.df))
        values, signs = conditional_statistics(
            self.objective, one_step, spread, jacobian, excess, normals
        )
        if self.options.one_sided:
            values = signed_root(values, signs, self.options.alternative)
        return Outcome(float(values[0]), Simulated.of(values[1:]), maxima)

    def _singular(self, where: str) -> EcpanelError:
        other = self.statistic.observed and self.objective.has_expected
        remedy = ", or use information='expected'" if other else ""
        return EcpanelError(_SINGULAR.format(where=where, remedy=remedy))

    def _watch(self, point: Point) -> None:
        unknown = self.statistic.observed and "indefinite" not in self._doubts
        if unknown and definite(point.observed) is not point.observed:
            self._doubts.add("indefinite")

    def report(self) -> None:
        """Issue each warning that arose, once."""
        if "indefinite" in self._doubts:
            remedy = "Use information='expected'"
            if not self.objective.has_expected:
                remedy = "Give the criterion its expected information="
            warn(
                "The observed information is not positive definite at a point where it was used, "
                f"so the result may be unreliable. {remedy}."
            )
        if "overshot" in self._doubts:
            remedy = "Use method='lr'" if self.options.is_default else "Leave out calibration="
            warn(
                "LRC_alpha is far below zero at a null value: far from the estimate its "
                "corrections overshoot and it falls again. That the test accepts such a value is "
                f"no support for it. {remedy}."
            )
        if "singular" in self._doubts:
            warn(
                "The information matrix is singular at a restricted estimate, so the likelihood "
                "ratio stands in for LRC_alpha there."
            )
        if "loose" in self._doubts:
            warn(
                "Some parameters may not be identified, as the summary explains, and this test "
                "takes them to be. Its result may be far off. Use the default, without options."
            )
        if "blind" in self._doubts:
            warn(
                "A variance of 0 fits better than the restricted estimate, and leaves a "
                "correlation in the hypothesis free. So the test may reject too readily. Test that "
                "correlation by itself."
            )
        if "pole" in self._doubts:
            warn(
                "The hypothesis restricts a level or a variance that a random walk leaves open, so "
                "the test may reject too readily. Leave that equation out."
            )
        if "unconverged" in self._doubts:
            warn("A restricted fit stopped short of convergence, so the result may be inexact.")
        if self.failed_draws:
            warn(
                f"{self.failed_draws} of {self.total_draws} bootstrap draws failed and were left "
                "out of the p-values."
            )
