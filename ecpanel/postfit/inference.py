"""Which estimate a fit's tests and intervals start from."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ecpanel.covariance.errors import Comment
from ecpanel.estimators.dynamic import Rebuilder
from ecpanel.estimators.moments import Moments, check_covered, generalised_least_squares
from ecpanel.likelihood.objective import PanelObjective
from ecpanel.likelihood.search.intercepts import InterceptLikelihood
from ecpanel.likelihood.sums.rows import rows_of
from ecpanel.lrc.hypotheses.nulls import Hypothesis, Stated, read_hypothesis
from ecpanel.lrc.hypotheses.quantities import Reader
from ecpanel.lrc.incidental import Widening
from ecpanel.lrc.objective import Matrix, Point
from ecpanel.lrc.options import Options
from ecpanel.lrc.statistics import Statistic, covariance
from ecpanel.lrc.step import Step, null_space_rows
from ecpanel.lrc.testing import Finding, TestResult, find_intervals, read_labels, run_test
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import each_cone
from ecpanel.postfit.fitted import RowView
from ecpanel.postfit.lazy_columns import Columns
from ecpanel.vcov.free_directions import face_of
from ecpanel.vcov.small_sample import approximator

Labels = str | Iterable[str] | None
_Route = tuple["Inference", list[str], Mapping[str, Any]]
_SINGULAR = 25.0  # the factor by which freeing the bounds may raise a coefficient's variance
_MISFIT = 2.0  # the factor by which a standard error may differ from what its interval implies
# With a dummy for each of N entities, ρ is too low by about √(N/T) standard errors.
_ROWS_EACH, _IN_SPAN = 10, 1e-7
_SHORT_SERIES = Comment(
    "With a coefficient for each entity, maximum likelihood understates the errors' correlation "
    "and variance, and the intervals are too short.",
    "biased by entity dummies",
    warns=True,
    advice="Use model.fit('reml').",
)


class Findings(NamedTuple):
    """A row for each quantity, and those for which the default gave way to the likelihood ratio."""

    table: pd.DataFrame  # its last column names each row's test
    by_ratio: list[str]

    def figures(self, tests: bool = False) -> pd.DataFrame:
        """Return the table, with the names of the tests only if they are asked for."""
        return self.table if tests else self.table.drop(columns="test")


class RejectedBounds(NamedTuple):
    """The parameters and the singular matrices that the data would put beyond their bounds."""

    names: list[str]
    matrices: list[Matrix]


@dataclass(frozen=True, eq=False)
class Inference:
    """The tests of a fit that maximises its criterion. `maxima` starts with the estimate."""

    objective: PanelObjective
    maxima: tuple[Point, ...]

    @staticmethod
    def of(objective: PanelObjective, maxima: Sequence[Point], view: RowView) -> Inference:
        """Give the objective the covariance that `view`, the rows at the estimate, asks for."""
        small_samples = partial(approximator, view, objective.likelihood.reml)
        rebuild = (
            Rebuilder(view.panel, view.parameters, view.errors) if view.layout.dynamic else None
        )
        objective = replace(objective, small_samples=small_samples, rebuild=rebuild)
        if view.cov_type != "unadjusted":
            objective.score_variance = view.score_variance(objective.likelihood.flat(view.estimate))
        return Inference(objective, tuple(maxima))

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of all working parameters."""
        point = self.objective.with_variance(self.maxima[0])
        found, count = covariance(point.expected, point.variance), self.objective.orthogonal
        if self.objective.likelihood.dynamic:  # beside a bound, it can be all but singular
            head, held = self.objective.parameters.coefficients, self._held_covariance
            return held if np.any((np.diag(found) > _SINGULAR * np.diag(held))[head]) else found
        return Widening(point, count).covariance(found) if self.objective.incidental else found

    def test(self, hypothesis: Hypothesis | Stated, keywords: Mapping[str, Any]) -> TestResult:
        """Test a hypothesis."""
        if self.objective.parameters.layout.unidentified:
            null = read_hypothesis(hypothesis, self.objective, self.maxima[0])[0]
            self.objective.parameters.check_identifies(
                null.written.linearize(self.maxima[0].theta)[1]
            )
        return run_test(self.objective, self.maxima, hypothesis, keywords)

    def _estimate_of(self, label: str) -> tuple[float, Floats]:
        """Return a quantity's value and gradient."""
        return Reader(self.objective, self.maxima[0]).quantity(label).at(self.maxima[0].theta)

    def _routes(self, labels: list[str], keywords: Mapping[str, Any]) -> list[_Route]:
        """Say which fit tests which of the quantities, and with which options."""
        return [(self, labels, keywords)]

    @cached_property
    def _held_covariance(self) -> Floats:
        """The same, with the parameters that are estimated on a bound taken as known."""
        point = self.objective.with_variance(self.maxima[0])
        free = face_of(self.objective.parameters, point).directions
        variance = None if point.variance is None else free.T @ point.variance @ free
        return free @ covariance(free.T @ point.expected @ free, variance) @ free.T

    def error_comments(self, view: RowView) -> list[Comment]:
        """Return what the errors' structure says of its estimates."""
        flat = [self.objective.names[p] for p in self.objective.likelihood.flat(self.maxima[0])]
        flat += compress(self.objective.names, np.abs(self.objective.loose()).sum(axis=0))
        comments, layout = list(view.errors.comments(view.error_values, flat)), view.layout
        if (
            layout.linked
            and layout.idle
            and not self.objective.likelihood.reml
            and _has_entity_dummies(view)
        ):
            comments.append(_SHORT_SERIES)
        return comments

    def rejected_bounds(self, level: float) -> RejectedBounds:
        """Test each bound that binds at the estimate."""
        objective, best = self.objective, self.objective.with_variance(self.maxima[0])
        step = Step(objective, best, Statistic("lrc", observed=False, robust=True))
        on_bound = objective.coordinates.to_user(best.theta) == objective.user_bounds[0]
        on_bound[[place for matrix in objective.matrices for place in matrix.places.flat]] = False
        regular = not len(objective.loose())  # or else the step means nothing

        def is_rejected(rows: list[Floats]) -> bool:
            tested = regular and len(rows) > 0
            return tested and step.is_on_rejected_bound(np.array(rows), 1 - level)

        rows, cones = objective.coordinates.matrix, each_cone(objective.cones)
        matrices = zip(objective.matrices, cones, strict=True)
        return RejectedBounds(
            [objective.names[p] for p in np.flatnonzero(on_bound) if is_rejected([rows[p]])],
            [own for own, cone in matrices if is_rejected(null_space_rows(best.theta, *cone))],
        )

    def _find(
        self,
        level: float,
        labels: Labels,
        keywords: Mapping[str, Any],
        pvalues: bool = False,
        explained: bool = False,
    ) -> Findings:
        layout, options = self.objective.parameters.layout, _options(keywords)
        found: dict[str, Finding] = {}
        names = layout.names if options.small_sample and layout.names else self.objective.names
        rows = read_labels(labels, [name for name in names if name not in layout.unidentified])
        for row in rows if layout.unidentified else ():
            self.objective.parameters.check_identifies(self._estimate_of(row)[1][None])
        for fit, own, chosen in self._routes(rows, keywords):
            found |= find_intervals(
                fit.objective, fit.maxima, level, own, chosen, pvalues, explained
            )
        rows = list(dict.fromkeys(rows))
        limits = np.array([found[row].interval for row in rows])
        if options.method == "wald":
            limits = limits.clip(*np.transpose([*map(self._range, rows)])[..., None])
        table = pd.DataFrame(limits, list(map(str, rows)), ["lower", "upper"])
        if pvalues:
            table["pvalue"] = [found[row].p_value for row in rows]
        table["test"] = [found[row].test for row in rows]
        gave_way = [row for row in rows if options.method != "lr" == found[row].method]
        return Findings(table, gave_way)

    def _range(self, label: str) -> tuple[float, float]:
        """Return what Wald's limits are kept within: a correlation's bounds, not a variance's."""
        block = self.objective.parameters.block_of.get(label)
        if block is not None and not block.scales:
            return block.lower, block.upper
        return (-1.0, 1.0) if label in self.objective.parameters.correlations else (-np.inf, np.inf)

    def intervals(self, level: float, labels: Labels, keywords: Mapping[str, Any]) -> pd.DataFrame:
        """Return the limits of some quantities; by default, of all that the test applies to."""
        return self._find(level, labels, keywords).figures()

    def tidy(
        self,
        level: float,
        labels: Labels,
        keywords: Mapping[str, Any],
        pvalues: bool,
        explained: bool = False,
    ) -> Findings:
        """Return the intervals, with the estimates, standard errors and p-values that they suit."""
        options, best = _options(keywords), self.maxima[0]
        labels = None if labels is None else read_labels(labels, ())
        table, by_ratio = self._find(level, labels, keywords, pvalues, explained)
        found = list(map(self._estimate_of, dict.fromkeys(labels or table.index)))
        estimates, gradients = map(np.array, zip(*found, strict=True))
        if options.small_sample:
            approximate = self.objective.small_sample(options.small_sample, best)
            laws = [approximate(gradient[None]) for gradient in gradients]
            errors = np.sqrt([law.covariance[0, 0] for law in laws])
            table.insert(len(table.columns) - 1, "df_denom", [law.df_denom for law in laws])
        else:
            arms = np.sort([table["upper"] - estimates, estimates - table["lower"]], axis=0)
            errors = self._fitting_errors(gradients, *arms / special.ndtri((1 + level) / 2))
        perfect = table.index.isin(self.objective.parameters.correlations) & (abs(estimates) == 1)
        loose = (gradients @ self.objective.loose().T).any(axis=1)
        table.insert(0, "std_error", np.where(perfect | loose, np.nan, errors))
        table.insert(0, "estimate", estimates)
        return Findings(table, by_ratio)

    def _fitting_errors(self, gradients: Floats, least: Floats, most: Floats) -> Floats:
        """Return standard errors, given those that each interval's two arms imply.

        The information knows no bounds. Beside one that binds, it can give another parameter an
        error that dwarfs its interval. The error with that bound held is then tried, and else none.
        """
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(np.sum(gradients @ self.covariance * gradients, axis=1))
            unfit = gradients[:, self.objective.likelihood.regressors :].any(axis=1)
            unfit &= ~(errors <= _MISFIT * most)
            if unfit.any():
                held = np.sqrt(np.sum(gradients @ self._held_covariance * gradients, axis=1))
                fits = (held <= _MISFIT * most) & (np.maximum(least, 0.0) < _MISFIT * held)
                errors[unfit] = np.where(fits, held, np.nan)[unfit]
        return errors


def _has_entity_dummies(view: RowView) -> bool:
    """Tell whether each entity has a coefficient, and too few rows for that not to matter."""
    entity, layout = view.panel.keys["entity"], view.layout
    if not (1 < (count := len(entity.labels)) <= len(layout.names)):
        return False
    regressors, target = view.columns()[:-1], np.cos(entity.codes, dtype=float)[None]
    left = regressors.regress(target, regressors.inverse())[1]
    return layout.nobs < count**2 * _ROWS_EACH and bool(np.abs(left).max() < _IN_SPAN)


def _options(keywords: Mapping[str, Any]) -> Options:
    return Options.of(keywords, "level", "parameters")


@dataclass(frozen=True, eq=False)
class MomentInference(Inference):
    """The tests of a moment fit: Wald's at its own estimates, and the others by the likelihood.

    LRC_α is the same test, to first order, at any root-n-consistent estimates. But on real panels
    moment estimates can lie too far from the maximum for its corrections, and Nerlove's are not
    consistent with few periods. So it is evaluated at the maximum, which costs little.
    """

    likelihood: Inference
    negative: dict[str, float]  # the estimates that were set to zero

    def _is_wald(self, keywords: Mapping[str, Any], jacobian: Floats) -> bool:
        """Wald's test is the default for coefficients, as it is in plm and Stata."""
        options = _options(keywords)
        if options.method != "wald":
            on_variances = jacobian[:, self.objective.parameters.variances].any()
            chosen = "method" in keywords or options.calibration or options.supplied
            return not (on_variances or chosen)
        if options.small_sample and self.objective.score_variance is None:
            raise EcpanelError(
                f"calibration={options.calibration!r} allows for the error in likelihood estimates "
                "of the variances. Use it on model.fit('reml')."
            )
        if options.calibration == "bootstrap":
            raise EcpanelError(
                "The bootstrap refits by maximum likelihood, so it does not fit the Wald statistic "
                "of moment estimates. Leave out method=."
            )
        return True

    def _wald(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """Away from the maximum, only the expected information is sure to be positive definite."""
        return {
            **keywords,
            "method": "wald",
            "information": keywords.get("information") or "expected",
        }

    def test(self, hypothesis: Hypothesis | Stated, keywords: Mapping[str, Any]) -> TestResult:
        """Test a hypothesis."""
        best = self.maxima[0]
        with np.errstate(all="ignore"):
            null = read_hypothesis(hypothesis, self.objective, best)[0]
        if self._is_wald(keywords, null.written.linearize(best.theta)[1]):
            return super().test(hypothesis, self._wald(keywords))
        return self.likelihood.test(hypothesis, keywords)

    def rejected_bounds(self, level: float) -> RejectedBounds:
        """Ask the likelihood, whose score a moment estimate does not make zero."""
        return self.likelihood.rejected_bounds(level)

    def refused_estimates(self, level: float) -> list[str]:
        """Name the variances whose moment estimates are positive and outside their intervals."""
        parameters = self.objective.parameters
        values = parameters.coordinates.to_user(self.maxima[0].theta)[parameters.variances]
        return [
            name
            for name, value in zip(parameters.layout.variance_names, values, strict=True)
            if value > 0 and self.likelihood.test({name: value}, {}).pval < 1 - level
        ]

    def _routes(self, labels: list[str], keywords: Mapping[str, Any]) -> list[_Route]:
        wald, others = list[str](), list[str]()
        for label in labels:
            gradient = self._estimate_of(label)[1]
            (wald if self._is_wald(keywords, gradient[None]) else others).append(label)
        routes = (self, wald, self._wald(keywords)), (self.likelihood, others, keywords)
        return [route for route in routes if route[1]]


def fit_moments(method: str, ml: Inference, view: RowView) -> tuple[MomentInference, RowView]:
    """Estimate by moments the model whose maximum-likelihood fit has these rows."""
    layout, parameters, likelihood = view.layout, view.parameters, ml.objective.likelihood
    check_covered(method, layout, view.errors)
    assert isinstance(likelihood, InterceptLikelihood)
    rows, columns = rows_of(view.panel, layout), Columns.working(view.panel, parameters.basis.T)
    variances = Moments(method, layout, rows, columns, likelihood).variances()
    negative = {
        f"sigma2_{factor}": float(value) / parameters.scale**2
        for factor, value in zip(layout.ranked, variances, strict=False)
        if value < 0
    }
    estimate = generalised_least_squares(
        likelihood, variances.clip(0), view.cov_type == "unadjusted"
    )
    view = replace(view, estimate=estimate)
    own = Inference.of(ml.objective, [estimate], view)
    return MomentInference(own.objective, own.maxima, ml, negative), view
