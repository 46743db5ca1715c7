"""Maximum likelihood and REML."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from ecpanel.covariance.structure import Comment
from ecpanel.estimators.interface import Estimator, RejectedBounds
from ecpanel.likelihood.objective import PanelObjective
from ecpanel.lrc.objective import Convergence, Point, record
from ecpanel.lrc.small_sample import Approximator
from ecpanel.lrc.statistics import Statistic
from ecpanel.lrc.step import Step, null_space_rows
from ecpanel.lrc.testing import TestResult
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import each_cone
from ecpanel.numerics.tolerances import PROBED
from ecpanel.postfit.diagnostics.advice.differences import advice_on
from ecpanel.postfit.fitted import FittedModel, Sample
from ecpanel.postfit.nested import within_unstructured
from ecpanel.postfit.note import Note
from ecpanel.vcov.small_sample import KenwardRoger, Satterthwaite, on_coefficients

CORRELATED = "This often means that regressors are correlated with the effects."
# With a dummy for each of N entities, ρ is too low by about √(N/T) standard errors.
_ROWS_EACH, _IN_SPAN = 10, 1e-7
_SHORT_SERIES = Comment(
    "With a coefficient for each entity, maximum likelihood understates the errors' correlation "
    "and variance, and the intervals are too short.",
    "biased by entity dummies",
    warns=True,
    advice="Use model.fit('reml').",
)


def _approximator(
    fitted: FittedModel, reml: bool, calibration: str, estimate: Point
) -> Approximator:
    """Return what gives a null on the coefficients its covariance and degrees of freedom."""
    robust, parameters = fitted.cov_type != "unadjusted", fitted.parameters
    of_rows: Approximator
    if calibration == "satterthwaite":
        of_rows = fitted.cr2 if robust else Satterthwaite(parameters, estimate)
    elif robust:
        raise EcpanelError(
            "calibration='kenward_roger' is for cov_type='unadjusted'. With this fit, use "
            "calibration='satterthwaite'."
        )
    elif not reml:
        raise EcpanelError(
            "calibration='kenward_roger' needs REML estimates. Use it on model.fit('reml')."
        )
    else:
        of_rows = KenwardRoger(parameters, estimate)
    return on_coefficients(of_rows, parameters.coefficients, calibration)


def with_covariance(objective: PanelObjective, fitted: FittedModel) -> PanelObjective:
    """Give the objective the sandwich that a fit asks for, and its t tests."""
    likelihood = objective.likelihood
    objective = replace(objective, small_samples=partial(_approximator, fitted, likelihood.reml))
    if fitted.cov_type != "unadjusted":
        objective.score_variance = fitted.score_variance(likelihood.flat(fitted.estimate))
    return objective


def _log_volume(fitted: FittedModel) -> float:
    """Return ½ log|X'X|, with which REML's criterion is the same in any coding of X."""
    lengths = np.diag(np.linalg.cholesky(fitted.columns()[:-1].cross()))
    return float(np.sum(np.log(lengths / np.abs(np.diag(fitted.parameters.basis)[:-1]))))


def _has_entity_dummies(fitted: FittedModel) -> bool:
    """Tell whether each entity has a coefficient, and too few rows for that not to matter."""
    entity, layout = fitted.panel.keys["entity"], fitted.layout
    if not (1 < (count := len(entity.labels)) <= len(layout.names)):
        return False
    regressors, target = fitted.columns()[:-1], np.cos(entity.codes, dtype=float)[None]
    left = regressors.regress(target, regressors.inverse())[1]
    return layout.nobs < count**2 * _ROWS_EACH and bool(np.abs(left).max() < _IN_SPAN)


@dataclass(frozen=True, eq=False)
class MaximumLikelihood(Estimator):
    """It covers every model, and has every test."""

    objective: PanelObjective
    _rejected: dict[float, RejectedBounds] = field(default_factory=dict)  # by the level

    titles: ClassVar = {"ml": "ML", "reml": "REML"}
    maximises = True
    cause_of_maxima: ClassVar[str] = CORRELATED

    @classmethod
    def fit(cls, method: str, objective: PanelObjective, sample: Sample, **options: Any) -> Self:
        likelihood = replace(objective.likelihood, reml=method == "reml")
        objective, maxima = cls._search(replace(objective, likelihood=likelihood), sample)
        fitted = sample.at(maxima[0])
        return cls(with_covariance(objective, fitted), tuple(maxima), fitted, method)

    @classmethod
    def _search(
        cls, objective: PanelObjective, sample: Sample
    ) -> tuple[PanelObjective, list[Point]]:
        """Return the objective for this sample's tests, and its maxima."""
        return objective, objective.likelihood.find_maxima()

    @property
    def is_reml(self) -> bool:
        return self.objective.likelihood.reml

    @property
    def loglik(self) -> float:
        return self.maxima[0].value + self.fitted.parameters.constant(self.is_reml)

    @cached_property
    def convergence(self) -> Convergence:
        likelihood, search = self.objective.likelihood, record(self.maxima)
        constant = self.fitted.parameters.constant(self.is_reml)
        error, loglik_error = likelihood.errors(self.maxima[0])
        search = replace(search, maxima=tuple(value + constant for value in search.maxima))
        return replace(search, solver=likelihood.solver, error=error, loglik_error=loglik_error)

    def test_smaller(self, smaller: Estimator, keywords: Mapping[str, Any]) -> TestResult:
        """Few structures are linear in an unstructured one, so there the two fits are compared."""
        if not self.fitted.errors.by_period or smaller.fitted.errors.by_period:
            return super().test_smaller(smaller, keywords)
        same_regressors = within_unstructured(self.fitted, smaller.fitted)
        is_plain = dict(keywords) in ({}, {"method": "lr"}) and self.fitted.cov_type == "unadjusted"
        if not is_plain or smaller.method != self.method or (self.is_reml and not same_regressors):
            raise EcpanelError(
                "Unstructured errors are tested against others by the likelihood ratio. Leave out "
                "the options and cov_type=, and fit both by ML, or by REML with the same "
                "regressors."
            )
        values = [fit.loglik + fit.is_reml * _log_volume(fit.fitted) for fit in (self, smaller)]
        statistic = max(2 * (values[0] - values[1]), 0.0)
        if (df := self.fitted.parameters.rank - smaller.fitted.parameters.rank) < 1:
            raise EcpanelError("The fit given has as many parameters, so there is nothing to test.")
        null = f"the model is the smaller one, with {smaller.fitted.errors.title} errors"
        return TestResult(statistic, float(special.chdtrc(df, statistic)), df, null, "lr")

    def rejected_bounds(self, level: float) -> RejectedBounds:
        if level not in self._rejected:
            self._rejected[level] = self._test_bounds(level)
        return self._rejected[level]

    def _test_bounds(self, level: float) -> RejectedBounds:
        if self.is_weakly_identified:  # the step beyond the bounds then means nothing
            return RejectedBounds([], [])
        objective, best = self.objective, self.objective.with_variance(self.maxima[0])
        step = Step(objective, best, Statistic("lrc", observed=False, robust=True))
        on_bound = objective.coordinates.to_user(best.theta) == objective.user_bounds[0]
        on_bound[[place for matrix in objective.matrices for place in matrix.places.flat]] = False

        def is_rejected(rows: list[Floats]) -> bool:
            return len(rows) > 0 and step.is_on_rejected_bound(np.array(rows), 1 - level)

        rows, cones = objective.coordinates.matrix, each_cone(objective.cones)
        pairs = zip(objective.matrices, cones, strict=True)
        return RejectedBounds(
            [objective.names[p] for p in np.flatnonzero(on_bound) if is_rejected([rows[p]])],
            [matrix for matrix, cone in pairs if is_rejected(null_space_rows(best.theta, *cone))],
        )

    @cached_property
    def _comments(self) -> list[Comment]:
        fitted, names = self.fitted, self.objective.names
        flat = [names[place] for place in self.objective.likelihood.flat(self.maxima[0])]
        flat += compress(names, np.abs(self.objective.weak_directions()).sum(axis=0))
        comments = list(fitted.errors.comments(fitted.error_values, flat))
        for factor, structure in fitted.layout.structures.items():
            comments += structure.comments(fitted.structure_values(factor), flat)
        can_be_biased = fitted.layout.linked and fitted.layout.without_effect and not self.is_reml
        return comments + [_SHORT_SERIES] * bool(can_be_biased and _has_entity_dummies(fitted))

    def error_notes(self) -> Iterator[Note]:
        for comment in self._comments:
            yield Note(comment.text, advice_on(comment, self.fitted), comment.tag)

    def warnings(self) -> Iterator[str]:
        for comment in self._comments:
            if comment.warns:
                yield f"{comment.text} {advice_on(comment, self.fitted)}".strip()
        if not (error := self.convergence.error) < PROBED:
            yield (
                f"The iterative solver's error may be {error:.2g} standard errors, and it could "
                f"not bring that under {PROBED}. The levels may be barely connected. If they are "
                "few enough, use solver='exact'."
            )
        if not self.convergence.converged:
            yield (
                "The optimiser stopped short of convergence, so the estimates may be inexact. See "
                "fit.convergence; the data may hardly identify a variance."
            )

    def notes(self, level: float) -> Iterator[Note]:
        search = self.convergence
        if search.solver == "iterative":
            inexact = not search.error < PROBED
            yield Note(
                f"The iterative solver was used. It puts its error at {search.error:.1g} standard "
                f"errors in the estimates, and at {search.loglik_error:.1g} in the log-likelihood.",
                "If the levels are few enough, use solver='exact'." * inexact,
                "inexact" * inexact,
            )
        if not search.converged:
            yield Note(
                "The optimiser stopped short of convergence, so the figures may be inexact.",
                "See fit.convergence.",
                "not converged",
            )
        if len(search.maxima) > 1:
            is_usual = self.singular or self.is_weakly_identified or self.fitted.errors.many_maxima
            cause = "" if is_usual else self.cause_of_maxima
            gap = search.maxima[0] - search.maxima[1]
            yield Note(
                f"The likelihood has {len(search.maxima)} local maxima. These estimates are at the "
                f"highest, and the next is {gap:.3g} lower. {cause}",
                "See fit.diagnostics().",
            )
