"""Tests and intervals from a criterion and its maxima, which every estimator inherits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ecpanel.lrc.hypotheses.nulls import Hypothesis, Stated, read_hypothesis
from ecpanel.lrc.hypotheses.quantities import Quantity, Reader
from ecpanel.lrc.incidental import Widening
from ecpanel.lrc.objective import Objective, Point
from ecpanel.lrc.options import Options
from ecpanel.lrc.statistics import covariance
from ecpanel.lrc.testing import Finding, TestResult, find_intervals, read_labels, run_test
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.fitted import FittedModel
from ecpanel.vcov.free_directions import face_of

Labels = str | Iterable[str] | None
Route = tuple["Inference", list[str], Mapping[str, Any]]
_MISFIT = 2.0  # the factor by which a standard error may differ from what its interval implies


class Findings(NamedTuple):
    """A row for each quantity, and those for which the default gave way to the likelihood ratio."""

    table: pd.DataFrame
    tests: pd.Series  # the name of each row's test
    by_ratio: list[str]

    @classmethod
    def joined(cls, parts: Sequence[Findings]) -> Findings:
        """Stack some."""
        tables, tests, by_ratio = zip(*parts, strict=True)
        return cls(pd.concat(tables), pd.concat(tests), list(chain(*by_ratio)))

    def reindexed(self, rows: Sequence[str]) -> Findings:
        """Keep these rows, in this order. One that was not tested is NaN."""
        return Findings(self.table.reindex(rows), self.tests.reindex(rows), self.by_ratio)

    def figures(self, tests: bool) -> pd.DataFrame:
        """Return the table, with the names of the tests if they are asked for."""
        return self.table.assign(test=self.tests.array) if tests else self.table


@dataclass(frozen=True, eq=False)
class Inference:
    """The tests of a fit that maximises its `objective`. `maxima` starts with the estimate."""

    objective: Objective
    maxima: tuple[Point, ...]
    fitted: FittedModel

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of all working parameters."""
        point = self.objective.with_variance(self.maxima[0])
        plain, count = covariance(point.expected, point.variance), self.objective.orthogonal
        return Widening(point, count).covariance(plain) if self.objective.incidental else plain

    def test(self, hypothesis: Hypothesis | Stated, keywords: Mapping[str, Any]) -> TestResult:
        """Test a hypothesis."""
        if self.fitted.layout.unidentified:
            null = read_hypothesis(hypothesis, self.objective, self.maxima[0])[0]
            self.fitted.parameters.check_identifies(null.written.linearize(self.maxima[0].theta)[1])
        return run_test(self.objective, self.maxima, hypothesis, keywords)

    def quantity(self, label: str) -> Quantity:
        """Read a name or an expression."""
        return Reader(self.objective, self.maxima[0]).quantity(label)

    def _estimate_of(self, label: str) -> tuple[float, Floats]:
        """Return a quantity's value and gradient."""
        return self.quantity(label).at(self.maxima[0].theta)

    def _routes(self, labels: list[str], keywords: Mapping[str, Any]) -> list[Route]:
        """Say which fit tests which of the quantities, and with which options."""
        return [(self, labels, keywords)]

    @cached_property
    def _held_covariance(self) -> Floats:
        """The covariance, with the parameters that are estimated on a bound taken as known."""
        point = self.objective.with_variance(self.maxima[0])
        free = face_of(self.fitted.parameters, point).directions
        variance = None if point.variance is None else free.T @ point.variance @ free
        return free @ covariance(free.T @ point.expected @ free, variance) @ free.T

    def _find(
        self,
        level: float,
        labels: Labels,
        keywords: Mapping[str, Any],
        pvalues: bool = False,
        explained: bool = False,
    ) -> Findings:
        layout, options = self.fitted.layout, read_options(keywords)
        findings: dict[str, Finding] = {}
        names = layout.names if options.small_sample and layout.names else self.objective.names
        rows = read_labels(labels, [name for name in names if name not in layout.unidentified])
        for row in rows if layout.unidentified else ():
            self.fitted.parameters.check_identifies(self._estimate_of(row)[1][None])
        for fit, tested, chosen in self._routes(rows, keywords):
            findings |= find_intervals(
                fit.objective, fit.maxima, level, tested, chosen, pvalues, explained
            )
        rows = list(dict.fromkeys(rows))
        limits = np.array([findings[row].interval for row in rows])
        if options.method == "wald":
            limits = limits.clip(*np.transpose([*map(self._range, rows)])[..., None])
        table = pd.DataFrame(limits, list(map(str, rows)), ["lower", "upper"])
        if pvalues:
            table["pvalue"] = [findings[row].p_value for row in rows]
        tests = pd.Series([findings[row].test for row in rows], table.index)
        gave_way = [row for row in rows if options.method != "lr" == findings[row].method]
        return Findings(table, tests, gave_way)

    def _range(self, label: str) -> tuple[float, float]:
        """Return what Wald's limits are kept within: a correlation's bounds, not a variance's."""
        block = self.fitted.parameters.block_of.get(label)
        if block is not None and not block.scales:
            return block.lower, block.upper
        if label in self.fitted.parameters.named:
            return self.quantity(label).range
        return (-1.0, 1.0) if label in self.fitted.parameters.correlations else (-np.inf, np.inf)

    def intervals(self, level: float, labels: Labels, keywords: Mapping[str, Any]) -> pd.DataFrame:
        """Return the limits of some quantities; by default, of all that the test applies to."""
        return self._find(level, labels, keywords).table

    def tidy(
        self,
        level: float,
        labels: Labels,
        keywords: Mapping[str, Any],
        pvalues: bool,
        explained: bool = False,
    ) -> Findings:
        """Return the intervals, with the estimates, standard errors and p-values that they suit."""
        options, best = read_options(keywords), self.maxima[0]
        labels = None if labels is None else read_labels(labels, ())
        table, tests, by_ratio = self._find(level, labels, keywords, pvalues, explained)
        quantities = list(map(self._estimate_of, dict.fromkeys(labels or table.index)))
        estimates, gradients = map(np.array, zip(*quantities, strict=True))
        if options.small_sample:
            approximate = self.objective.small_sample(options.small_sample, best)
            laws = [approximate(gradient[None]) for gradient in gradients]
            errors = np.sqrt([law.covariance[0, 0] for law in laws])
            table["df_denom"] = [law.df_denom for law in laws]
        else:
            arms = np.sort([table["upper"] - estimates, estimates - table["lower"]], axis=0)
            errors = self._fitting_errors(gradients, *arms / special.ndtri((1 + level) / 2))
        perfect = table.index.isin(self.fitted.parameters.correlations) & (abs(estimates) == 1)
        weak_directions = (gradients @ self.objective.weak_directions().T).any(axis=1)
        table.insert(0, "std_error", np.where(perfect | weak_directions, np.nan, errors))
        table.insert(0, "estimate", estimates)
        return Findings(table, tests, by_ratio)

    def _fitting_errors(self, gradients: Floats, least: Floats, most: Floats) -> Floats:
        """Return standard errors, given those that each interval's two arms imply.

        The information knows no bounds. Beside one that binds, it can give another parameter an
        error that dwarfs its interval. The error with that bound held is then tried, and else none.
        """
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(np.sum(gradients @ self.covariance * gradients, axis=1))
            unfit = gradients[:, self.fitted.parameters.coefficients.stop :].any(axis=1)
            unfit &= ~(errors <= _MISFIT * most)
            if unfit.any():
                held = np.sqrt(np.sum(gradients @ self._held_covariance * gradients, axis=1))
                fits = (held <= _MISFIT * most) & (np.maximum(least, 0.0) < _MISFIT * held)
                errors[unfit] = np.where(fits, held, np.nan)[unfit]
        return errors


def read_options(keywords: Mapping[str, Any]) -> Options:
    """Check the options of a test or of an interval."""
    return Options.of(keywords, "level", "parameters")
