"""The pseudo-likelihood of a sample with unequal chances of selection."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from ecpanel.covariance.errors import ErrorStructure
from ecpanel.data import Layout
from ecpanel.data.layout import unit
from ecpanel.estimators.likelihood import MaximumLikelihood
from ecpanel.likelihood.objective import PanelObjective
from ecpanel.likelihood.sums.nesting import parents_of
from ecpanel.likelihood.sums.rows import Fold
from ecpanel.lrc.hypotheses.nulls import Hypothesis, Stated
from ecpanel.lrc.testing import TestResult
from ecpanel.messages import EcpanelError
from ecpanel.postfit.fitted import Sample
from ecpanel.postfit.inference import Route, read_options
from ecpanel.postfit.note import Note
from ecpanel.vcov.sandwich import in_few_groups


@dataclass(frozen=True, eq=False)
class PseudoLikelihood(MaximumLikelihood):
    """Its criterion is no density, so only the sandwich gives its tests their distribution."""

    titles: ClassVar = dict.fromkeys(("ml", "reml"), "Pseudo-ML")
    criterion = "Pseudo-log-likelihood"
    has_t_tests = False

    @classmethod
    def serves(cls, layout: Layout) -> bool:
        return layout.sampled

    @classmethod
    def objective_of(cls, layout: Layout, errors: ErrorStructure, fold: Fold) -> PanelObjective:
        sampling = fold(lambda rows: rows.sampling)
        if sampling.of_row is not sampling.of_major and not errors.is_plain:
            raise EcpanelError(
                f"The sampling weights vary within the {unit(layout.ranked[0], True)}, which only "
                "independent errors of one variance allow. Give each one weight, such as its "
                "longitudinal one."
            )
        return super().objective_of(layout, errors, fold)

    @classmethod
    def covariance_for(cls, cov_type: str, has_clusters: bool) -> str:
        if cov_type == "unadjusted":
            return "clustered" if has_clusters else "robust"
        return cov_type

    @classmethod
    def fit(cls, method: str, objective: PanelObjective, sample: Sample, **options: Any) -> Self:
        if method != "ml":
            raise EcpanelError("REML has no form with sampling_weights=. Use method='ml'.")
        sampling, clusters = sample.panel.sampling, sample.clusters
        assert sampling is not None
        count = sample.layout.levels[sampling.key]
        if clusters is not None and parents_of(sampling.group, count, clusters.key.codes) is None:
            raise EcpanelError(
                f"With sampling_weights= each {unit(sampling.key)} must lie within one cluster, "
                f"and {clusters.name!r} splits some. Use the primary sampling units."
            )
        fit = super().fit(method, objective, sample)
        levels = sample.errors.levels
        if levels and in_few_groups(levels.codes, fit.fitted.groups(sample.cov_type)).any():
            raise EcpanelError(
                "With sampling_weights= each level of variance_by= needs rows in at least ten "
                "clusters. Give it a coarser grouping."
            )
        return fit

    @property
    def aic(self) -> float:
        return math.nan

    @property
    def bic(self) -> float:
        return math.nan

    def _with_sandwich(self, keywords: Mapping[str, Any]) -> Mapping[str, Any]:
        """Scale the likelihood ratio, and refuse the tests that rest on a model of the sample."""
        options = read_options(keywords)
        if options.small_sample or options.calibration == "bootstrap":
            raise EcpanelError(
                f"calibration={options.calibration!r} does not allow for sampling weights. Leave "
                "it out."
            )
        is_plain = options.method == "lr" and options.calibration in (None, "asymptotic")
        return {**keywords, "calibration": "scaled"} if is_plain else keywords

    def test(self, hypothesis: Hypothesis | Stated, keywords: Mapping[str, Any]) -> TestResult:
        return super().test(hypothesis, self._with_sandwich(keywords))

    def _routes(self, labels: list[str], keywords: Mapping[str, Any]) -> list[Route]:
        return [(self, labels, self._with_sandwich(keywords))]

    def check_diagnostics(self) -> None:
        raise EcpanelError(
            "The diagnostics and Hausman's test do not allow for sampling weights. Fit the larger "
            "model, with entity_mean() terms or other errors, and use larger.test(fit)."
        )

    def hausman(self, clustered: bool) -> TestResult:
        self.check_diagnostics()
        return super().hausman(clustered)

    def notes(self, level: float) -> Iterator[Note]:
        sampling, major = self.fitted.panel.sampling, self.fitted.layout.ranked[0]
        assert sampling is not None
        for key, parts, finer, coarser in (
            (major, "rows", sampling.of_row, sampling.of_major),
            (sampling.key, unit(major, True), sampling.of_major, sampling.of_group),
        ):
            if finer is not coarser:
                yield Note(
                    f"The weights vary within the {unit(key, True)}. Each is taken as sampled with "
                    f"the mean weight of its {parts}. If it has few, and their selection depends "
                    "on the outcome, the estimates keep some bias."
                )
        yield from super().notes(level)
