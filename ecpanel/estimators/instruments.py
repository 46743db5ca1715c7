"""Two-stage least squares on quasi-demeaned rows, and the tests of its estimates.

M is [X y]. An estimator supplies the variances, and the instruments' parts within and between the
entities. It may use those parts apart, as Hausman and Taylor do, or add them up.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from ecpanel.estimators.interface import FEW_GROUPS, FEW_LEVELS, WaldEstimator
from ecpanel.estimators.moments import check_covered
from ecpanel.likelihood.sums.nesting import parents_of
from ecpanel.likelihood.sums.rows import totals_by
from ecpanel.lrc.maximize import ascend_from
from ecpanel.lrc.objective import Constraint, Objective, Point, distinct
from ecpanel.lrc.options import Options
from ecpanel.lrc.testing import TestResult, read_labels
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.memory import check_memory
from ecpanel.postfit.fitted import FittedModel, Sample
from ecpanel.postfit.inference import Findings, Inference, Labels, read_options
from ecpanel.postfit.note import Note
from ecpanel.vcov.sandwich import inflation

WEAK = 10.0  # Staiger and Stock's (1997) rule for a first stage's F
CONSTANT = 1e-12  # a share of a column's sum of squares that is only rounding
_REJECTED = 0.05


def check_one_way(method: str, sample: Sample) -> None:
    """Raise unless the model has entity effects and nothing else."""
    layout, panel = sample.layout, sample.panel
    check_covered(method, layout, sample.errors)
    if layout.effects != "entity":
        raise EcpanelError(
            f"method={method!r} is for entity effects alone. Use effects='entity', and give the "
            "periods dummies in the formula."
        )
    if panel.design.outcome_terms:
        raise EcpanelError(
            f"method={method!r} takes {listing(sorted(panel.design.outcome_terms))} as exogenous, "
            "which it cannot be. For a lagged outcome, use dynamic=True."
        )
    width = len(layout.names) * (1 + bool(layout.instruments))
    check_memory(3 * layout.nobs * width, f"method={method!r}", "Use fewer regressors")


def whitening(gram: Floats, nobs: int) -> Floats:
    """Return orthonormal combinations of the parts of columns whose squares sum to `nobs`."""
    sizes, axes = np.linalg.eigh(gram)
    kept = sizes > CONSTANT * nobs
    return axes[:, kept] / np.sqrt(sizes[kept])


class Strata:
    """The (k + 1, n) columns of M, split into their parts within and between the entities."""

    def __init__(self, columns: Floats, entity: Integers) -> None:
        self.entity, self.counts = entity, np.bincount(entity)
        means = totals_by(entity, len(self.counts), columns) / self.counts
        self.within = columns - means[:, entity]
        self.between = (means * np.sqrt(self.counts)).T  # a row for each entity
        self.gram = self.within @ self.within.T

    def shrunk(self, variances: Floats) -> Floats:
        """Return the part between, of the quasi-demeaned columns."""
        ratio = max(variances[0], 0.0) / variances[1]
        return self.between / np.sqrt(1 + self.counts * ratio)[:, None]


class TwoStages:
    """The fit, given the effects' variance, which may be negative, and the errors'.

    The m rows of `within` and the r columns of `between` are laid out as in `Strata`. The
    (m + r, q) `mixture` combines them into q orthonormal instruments.
    """

    def __init__(
        self, strata: Strata, variances: Floats, within: Floats, between: Floats, mixture: Floats
    ) -> None:
        self._strata, self._instruments = strata, (within, between, mixture)
        self.variances = variances
        self._shrunk = strata.shrunk(variances)
        # The instruments' products with the quasi-demeaned columns
        self.moments = mixture.T @ np.vstack([within @ strata.within.T, between.T @ self._shrunk])
        self.slopes = np.linalg.lstsq(self.moments[:, :-1], self.moments[:, -1], rcond=None)[0]
        self._residual = residual = np.append(-self.slopes, 1.0)
        self._squares = residual @ strata.gram @ residual, np.sum((self._shrunk @ residual) ** 2)
        self._spread = sum(self._squares) / (len(strata.entity) - len(self.slopes))
        self.information = self.moments[:, :-1].T @ self.moments[:, :-1] / self._spread
        self.count = len(self.moments)  # of the instruments

    def scores(self, column: Floats, clusters: Integers, unexplained: bool = False) -> Floats:
        """Return by cluster the moments of a combination of M, or of what they leave of it."""
        strata, (within, between, mixture) = self._strata, self._instruments
        rows, means = column @ strata.within, self._shrunk @ column
        if unexplained:
            own, shared = np.split(mixture @ self.moments @ column, [len(within)])
            rows, means = rows - own @ within, means - between @ shared
        by_entity = totals_by(strata.entity, len(strata.counts), within * rows)
        scores = mixture.T @ np.vstack([by_entity, between.T * means])
        return totals_by(clusters, int(clusters.max()) + 1, scores)

    def inflation(self, clusters: Integers, regressors: int) -> float:
        """Return the usual correction of those scores' variance."""
        return inflation(int(clusters.max()) + 1, len(self._strata.entity), regressors)

    def _moment_variance(self, clusters: Integers) -> Floats:
        """Return the moments' variance, given each entity's cluster."""
        scores = self.scores(self._residual, clusters)
        return scores @ scores.T

    def score_variance(self, clusters: Integers) -> Floats:
        """Return the middle of the sandwich around `information`."""
        slopes = self.moments[:, :-1] / self._spread
        factor = self.inflation(clusters, len(self.slopes))
        return factor * slopes.T @ self._moment_variance(clusters) @ slopes

    def misfit(self) -> tuple[float, float]:
        """Return the factor between the residuals' mean squares in the strata, and its p-value."""
        entities = len(self._strata.counts)
        rest = len(self._strata.entity) - entities
        ratio = self._squares[1] / entities / (self._squares[0] / rest)
        above = float(special.fdtrc(entities, rest, ratio))
        return max(ratio, 1 / ratio), 2 * min(above, 1 - above)

    def sargan(self) -> float:
        """Return Sargan's statistic for the instruments beyond those that are needed."""
        return float(np.sum(np.square(self.moments @ self._residual)) / self._spread)

    def hansen(self, clusters: Integers) -> float:
        """Return Hansen's, which allows any correlation within a cluster."""
        if clusters.max() < self.count:
            raise EcpanelError(
                f"The {clusters.max() + 1:,} clusters are too few to test {self.count:,} "
                "instruments. Leave out some regressors."
            )
        values, axes = np.linalg.eigh(self._moment_variance(clusters))
        white = (axes / np.sqrt(values)).T @ self.moments
        left = white[:, -1] - white[:, :-1] @ np.linalg.lstsq(white[:, :-1], white[:, -1], None)[0]
        return float(left @ left)


class _Quadratic(Objective):
    """The criterion that an estimate and its covariance imply: all that Wald's test needs."""

    def __init__(self, fitted: FittedModel, variance: Floats | None) -> None:
        parameters, self._estimate, self._variance = fitted.parameters, fitted.estimate, variance
        self.names, self.coordinates = parameters.names, parameters.coordinates
        self.lower, self.upper = parameters.bounds
        self._user_bounds, self.has_expected = parameters.user_bounds, True
        self.order, self.orthogonal = len(self.names), parameters.coefficients.stop

    @property
    def user_bounds(self) -> tuple[Floats, Floats]:
        return self._user_bounds

    def evaluate(self, theta: Floats) -> Point:
        step, information = theta - self._estimate.theta, self._estimate.expected
        score = -information @ step
        return Point(theta, score @ step / 2, score, information, information)

    def maximize(self, constraint: Constraint, near: Sequence[Point], explore: bool) -> list[Point]:
        return distinct([ascend_from(self, constraint, start) for start in near])

    def with_variance(self, point: Point) -> Point:
        return point._replace(variance=self._variance)


def _clusters(fitted: FittedModel, method: str) -> Integers:
    """Return each entity's cluster."""
    entity, (name, groups) = fitted.panel.keys["entity"], *fitted.groupings("clustered").items()
    if (clusters := parents_of(entity.codes, len(entity.labels), groups.codes)) is None:
        raise EcpanelError(
            f"With method={method!r} each entity must lie within one cluster, and {name!r} splits "
            "some. Use clusters that hold whole entities."
        )
    return clusters


@dataclass(frozen=True, eq=False)
class InstrumentalEstimator(WaldEstimator):
    """It has Wald's tests of its coefficients, and none of its variances."""

    stages: TwoStages

    has_likelihood = has_t_tests = False
    assumption: ClassVar[str]  # the null of the test of overidentification
    more_instruments: ClassVar[str]  # the advice if there are none to spare

    @classmethod
    def of(cls, method: str, sample: Sample, stages: TwoStages, *fields: Any) -> Self:
        """Make the estimator of a fit in two stages, with any `fields` of a subclass."""
        theta = np.append(stages.slopes, stages.variances.clip(0))
        untested = np.eye(len(stages.variances))  # it only keeps the matrices invertible
        information = block_diag(stages.information, untested)
        fitted = sample.at(Point(theta, 0.0, np.zeros(len(theta)), information, information))
        variance = None
        if sample.cov_type != "unadjusted":
            variance = block_diag(stages.score_variance(_clusters(fitted, method)), untested)
        return cls(
            _Quadratic(fitted, variance), (fitted.estimate,), fitted, method, stages, *fields
        )

    def _tester(self, keywords: Mapping[str, Any], jacobian: Floats) -> Inference:
        options = read_options(keywords)
        if jacobian[:, self.fitted.parameters.variances].any():
            raise EcpanelError(
                f"The {self.title} fit has no test or interval for a variance: its estimates are "
                "consistent, and no more is known of them. Ask for coefficients."
            )
        other = keywords.get("method", "wald") != "wald" or options.information == "observed"
        if other or options.supplied or options.calibration not in (None, "asymptotic"):
            raise EcpanelError(
                f"The {self.title} fit has no likelihood, so it takes Wald's test. Leave out "
                "method=, calibration= and information=."
            )
        return self

    def name_test(self, options: Options) -> str:
        return "Wald's test"

    def intervals(self, level: float, labels: Labels, keywords: Mapping[str, Any]) -> pd.DataFrame:
        """Return the limits of some quantities; by default, of the coefficients."""
        return super().intervals(level, read_labels(labels, self.fitted.layout.names), keywords)

    def tidy(
        self,
        level: float,
        labels: Labels,
        keywords: Mapping[str, Any],
        pvalues: bool,
        explained: bool = False,
    ) -> Findings:
        """Do as for any fit, but give a variance only its estimate."""
        rows = list(dict.fromkeys(read_labels(labels, self.objective.names)))
        layout = self.fitted.layout
        tested = [row for row in rows if row not in layout.variance_names] or [layout.names[0]]
        findings = super().tidy(level, tested, keywords, pvalues, explained)
        findings = findings.reindexed(list(map(str, rows)))
        findings.table["estimate"] = [self._estimate_of(row)[0] for row in rows]
        return findings

    @cached_property
    def clusters(self) -> Integers:
        """Each entity's cluster."""
        return _clusters(self.fitted, self.method)

    def hausman(self, clustered: bool) -> TestResult:
        """Test the instruments that are not needed."""
        if not (df := self.stages.count - len(self.stages.slopes)):
            raise EcpanelError(
                f"The {self.title} fit is just identified, so there is nothing to test. "
                + self.more_instruments
            )
        if clustered:
            name, statistic = "Hansen", self.stages.hansen(self.clusters)
        else:
            name, statistic = "Sargan", self.stages.sargan()
        p_value = float(special.chdtrc(df, statistic))
        return TestResult(statistic, p_value, df, self.assumption, name)

    @cached_property
    def overidentification(self) -> TestResult | None:
        """That test with the fit's own covariance, if it can be made."""
        try:
            return self.hausman(self.fitted.cov_type != "unadjusted")
        except EcpanelError:
            return None

    @property
    def is_rejected(self) -> bool:
        """Whether that test rejects the instruments."""
        return self.overidentification is not None and self.overidentification.pval < _REJECTED

    def described(self, instruments: str) -> Note:
        """Follow a sentence on the instruments with one on the variances."""
        negative = " That of sigma2_entity was negative, and is set to 0."
        negative *= bool(self.stages.variances[0] < 0)
        return Note(
            f"{instruments} The variances are moment estimates, without intervals.{negative}"
        )

    def facts(self) -> dict[str, TestResult | str]:
        return {"Instruments": self.overidentification} if self.overidentification else {}

    def notes(self, level: float) -> Iterator[Note]:
        groups = self.fitted.group_counts
        count = min(groups.values(), default=self.fitted.layout.levels["entity"])
        if count <= (FEW_GROUPS if groups else FEW_LEVELS):
            kind = "clusters" if groups else "entities"
            remark = f"With only {count} {kind}, the intervals can be too short."
            yield Note(remark, tag=f"few {kind}")
