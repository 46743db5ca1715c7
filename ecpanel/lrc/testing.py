"""Tests and intervals for any objective. Every public `test` and `conf_int` ends here."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ecpanel.lrc.calibration import rejection_rank
from ecpanel.lrc.hypotheses.corners import on_faces
from ecpanel.lrc.hypotheses.nulls import Hypothesis, Stated, read_hypothesis
from ecpanel.lrc.hypotheses.quantities import Null, Quantity, Reader
from ecpanel.lrc.intervals.inversion import Interval, Inversion, around, warn_empty
from ecpanel.lrc.objective import Objective, Point
from ecpanel.lrc.options import ANDERSON_RUBIN, Options, check_level
from ecpanel.lrc.procedure import Outcome, Procedure
from ecpanel.lrc.rules import RULES, SCALED
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.threads import threads_for
from ecpanel.progress import Task, task

METHOD_NAMES = {  # in ASCII, which any console can print
    "lrc": "LRC_alpha",
    "c_alpha": "C(alpha)",
    "lr": "LR",
    "lm": "LM",
    "wald": "Wald",
    "clr": "Conditional LR",
    ANDERSON_RUBIN: "Anderson-Rubin",
}
_KINDS = {"scaled": "Scaled ", "satterthwaite": "Satterthwaite ", "kenward_roger": "Kenward-Roger "}
_KINDS["bartlett"] = "Bartlett-corrected "


def _title(method: str, calibration: str) -> str:
    return _KINDS.get(calibration, "") + METHOD_NAMES.get(method, method)


def describe_test(method: str, calibration: str, rules: Iterable[str]) -> str:
    """Name a test in a table's cell, as in "LR (rejected bound)"."""
    acted = set(rules) - {SCALED} if calibration == "scaled" else set(rules)
    details = [calibration] * (calibration in ("weighted", "bootstrap"))
    details += [rule for rule in RULES if rule in acted]
    return _title(method, calibration) + f" ({', '.join(details)})" * bool(details)


@dataclass(frozen=True, repr=False)
class TestResult:
    """The outcome of a test. It prints its null, statistic, p-value and distribution.

    Attributes
    ----------
    stat : float
        The statistic, on the chi-square scale; F in a small-sample test. Against a one-sided
        alternative it is the signed root, or t: positive where the data lie above the null.
    pval : float
        The p-value.
    df : int
        The number of restrictions.
    df_denom : float or None
        The denominator degrees of freedom of a t or F test.
    null : str
        The hypothesis in words.
    method : str
        The statistic that was used: "lr" where the default has given way to the likelihood ratio.
    calibration : str
        How the p-value was found.
    alternative : str
        The side of the null that was tested.
    draws : int
        The number of simulated samples.
    failed_draws : int
        How many of them gave no statistic.
    restricted : ndarray or None
        The estimate under the null, if the test used one.
    rules : tuple of str
        Each of the default's departures from the paper's statistic that acted. The manual's page
        on the test explains them. If there are none, the default is the paper's statistic.

    Examples
    --------
    >>> result = fit.test("log(seed) = 0.2")
    >>> result.df, round(result.pval, 3)
    (1, 0.908)
    """

    __test__ = False  # not a case for pytest to collect

    stat: float
    pval: float
    df: int
    null: str
    method: str = "lrc"
    calibration: str = "asymptotic"
    alternative: str = "two-sided"
    draws: int = 0
    failed_draws: int = 0
    restricted: Floats | None = field(default=None, compare=False)
    df_denom: float | None = None
    rules: tuple[str, ...] = ()

    def __repr__(self) -> str:
        one_sided = self.alternative != "two-sided"
        distribution = "normal" if one_sided else f"chi2({self.df})"
        if self.draws:
            distribution = f"simulated, {self.draws} draws, {self.failed_draws} failed"
        elif self.calibration == "weighted":
            distribution = f"weighted {distribution}"
        elif self.df_denom is not None:
            distribution = f"{'t(' if one_sided else f'F({self.df}, '}{self.df_denom:.2f})"
        lines = [
            f"{_title(self.method, self.calibration)} test",
            f"H0: {self.null}" + (f" (alternative: {self.alternative})" if one_sided else ""),
            f"{'Signed root' if one_sided else 'Statistic'}: {self.stat:.4f}",
            f"P-value: {self.pval:.4g}",
            f"Distributed: {distribution}",
            *[f"Rules: {', '.join(self.rules)}"] * bool(self.rules),
        ]
        return "\n".join(lines)


def _check_sides(options: Options, null: Null, label: str) -> None:
    if options.one_sided and null.df != 1:
        raise EcpanelError(
            f"alternative={options.alternative!r} needs a single restriction; {label!r} has "
            f"{null.df}. Leave out alternative=."
        )


def run_test(
    objective: Objective,
    maxima: Sequence[Point],
    hypothesis: Hypothesis | Stated,
    keywords: Mapping[str, Any],
) -> TestResult:
    """Test a hypothesis; `maxima` starts with the unrestricted estimate."""
    options = Options.of(keywords)
    draws = options.draws if options.calibration == "bootstrap" else None
    work = task("Bootstrap" if draws else "Test", draws, options.progress)
    with work as progress, threads_for(objective.order):
        return _test(Procedure(objective, maxima, options), hypothesis, progress)


def _test(procedure: Procedure, hypothesis: Hypothesis | Stated, progress: Task) -> TestResult:
    objective, options, procedure.task = procedure.objective, procedure.options, progress
    with np.errstate(all="ignore"):  # a wild null overflows on its way to being found infeasible
        null, label = read_hypothesis(hypothesis, objective, procedure.free)
        procedure.choose(null.written.linearize(procedure.free.theta)[1])
    _check_sides(options, null, label)
    if options.small_sample:
        excess, jacobian = null.written.linearize(procedure.free.theta)
        law = procedure.approximate(jacobian)
        return TestResult(
            *law.test(excess, options.alternative), null.df, label, options.method,
            options.small_sample, options.alternative, df_denom=law.df_denom,
        )  # fmt: skip
    restricted = procedure.restrict(null, procedure.maxima, True, options.restricted)
    outcome, null, label = judge_in_full(procedure, null, label, restricted)
    estimate = None
    if restricted:  # rounding can take a zero variance of turned terms below zero
        estimate = objective.coordinates.to_user(restricted[0].theta).clip(*objective.user_bounds)
    procedure.report()
    return TestResult(
        -outcome.statistic + 0.0 if options.alternative == "less" else outcome.statistic + 0.0,
        outcome.p_value,
        null.df,
        label,
        procedure.statistic.method,
        procedure.calibration,
        options.alternative,
        options.draws if options.simulates else 0,
        outcome.distribution.failed,
        estimate,
        rules=outcome.rules,
    )


def judge_in_full(
    procedure: Procedure, null: Null, label: str, restricted: list[Point]
) -> tuple[Outcome, Null, str]:
    """Judge a null with the equations that the bounds imply, and return it so completed."""
    if restricted:
        procedure.check_regular(null, restricted[0])
        null, implied = procedure.spell_out(null, restricted)
        label += f" (so {implied})" if implied else ""
        _check_sides(procedure.options, null, label)
    return procedure.judge(null, restricted), null, label


def read_labels(parameters: str | Iterable[str] | None, names: Sequence[str]) -> list[str]:
    """Return the names or expressions that `parameters=` asks for."""
    if parameters is None:
        return list(names)
    single = isinstance(parameters, str) or not isinstance(parameters, Iterable)
    labels = [parameters] if single else list(parameters)
    if not labels:
        raise EcpanelError("parameters is empty; leave it out to get every parameter.")
    return labels  # type: ignore[return-value]


class Finding(NamedTuple):
    """What one test says of a quantity."""

    interval: Interval
    p_value: float  # of the null that it is 0; NaN if that was not asked for, or cannot be tested
    method: str  # of the statistic that was used
    test: str  # its description, with the rules that acted on the p-value or at a limit


def find_intervals(
    objective: Objective,
    maxima: Sequence[Point],
    level: float,
    parameters: str | Iterable[str] | None,
    keywords: Mapping[str, Any],
    pvalues: bool = False,
    explained: bool = False,
) -> dict[str, Finding]:
    """Invert a test for each quantity. An empty set warns, unless it will be `explained`."""
    options, level = Options.of(keywords, "level", "parameters"), check_level(level)
    labels = read_labels(parameters, objective.names)
    if options.restricted is not None and not (callable(options.restricted) and len(labels) == 1):
        raise EcpanelError(
            "For an interval, restricted= is a function from the null value to the restricted "
            "estimate, and parameters= names the one quantity that it is for."
        )
    if options.simulates and not rejection_rank(1 - level, options.draws):
        raise EcpanelError(
            f"With {options.draws} draws no value can be rejected at level {level:g}. Use at "
            f"least draws={math.ceil(1 / (1 - level) - 1 - 1e-9)}."
        )
    with task("Intervals", len(labels), options.progress) as progress, threads_for(objective.order):
        procedure, found = Procedure(objective, maxima, options), {}
        quantities = list(map(Reader(objective, procedure.free).quantity, labels))
        find = _find_by_t if options.small_sample else find_by_inversion
        for label, quantity in zip(labels, quantities, strict=True):
            tests_zero = pvalues and quantity.range[0] <= 0 <= quantity.range[1]
            procedure.choose(quantity.at(procedure.free.theta)[1][None])
            interval, p_value, rules = find(procedure, quantity, label, level, tests_zero)
            inverted = options.method != "wald" or options.simulates
            if math.isnan(interval.lower) and inverted and not (explained or options.small_sample):
                warn_empty(label, objective, procedure.free.variance is not None)
            method = procedure.statistic.method
            test = describe_test(method, procedure.calibration, rules)
            found[label] = Finding(interval, p_value, method, test)
            progress.done += 1
    procedure.report()
    return found


def _find_by_t(
    procedure: Procedure, quantity: Quantity, label: str, level: float, tests_zero: bool
) -> tuple[Interval, float, tuple[str, ...]]:
    options = procedure.options
    estimate, gradient = quantity.at(procedure.free.theta)
    law = procedure.approximate(gradient[None])
    reach = law.reach((1 - level) / (1 if options.one_sided else 2))
    p_value = law.test(np.array([estimate]), options.alternative)[1] if tests_zero else math.nan
    return around(estimate, reach, quantity, options.alternative), p_value, ()


def find_by_inversion(
    whole: Procedure, quantity: Quantity, label: str, level: float, tests_zero: bool
) -> tuple[Interval, float, tuple[str, ...]]:
    if quantity.is_undefined:
        return Interval(*quantity.range), math.nan, whole.test.reasons
    procedure, narrow = whole.narrowed(quantity)
    inversion = Inversion(procedure, narrow, label, level)
    interval = inversion.interval()
    p_value, rules = math.nan, inversion.rules_at(interval)
    if tests_zero:
        with suppress(EcpanelError):
            null, supplied = narrow.null(0.0), procedure.options.restricted_at(0.0)
            if procedure is not whole and on_faces(null, procedure.objective) is not null:
                procedure, null = whole, quantity.null(0.0)
            restricted = procedure.restrict(null, procedure.maxima, True, supplied)
            if procedure is whole:
                outcome = judge_in_full(whole, null, label, restricted)[0]
            else:  # the null is linear
                outcome = procedure.judge(procedure.spell_out(null, restricted)[0], restricted)
            p_value, rules = outcome.p_value, rules + outcome.rules
    return interval, p_value, rules
