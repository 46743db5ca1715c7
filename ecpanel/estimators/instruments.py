"""A Hausman-Taylor fit: Wald's tests of its coefficients, and none of its variances."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ecpanel.estimators import moments
from ecpanel.estimators.hausman_taylor import METHOD, HausmanTaylor, TooFewInstrumentsError
from ecpanel.likelihood.objective import PanelObjective
from ecpanel.likelihood.score_variance import ScoreVariance
from ecpanel.likelihood.sums.nesting import parents_of
from ecpanel.lrc.hypotheses.nulls import Hypothesis, Stated, read_hypothesis
from ecpanel.lrc.options import Options
from ecpanel.lrc.testing import TestResult, read_labels
from ecpanel.messages import EcpanelError, check_choice, listing, unknown, warn
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.memory import check_memory
from ecpanel.postfit.diagnostics.advice.instruments import doubt_instruments
from ecpanel.postfit.fitted import RowView
from ecpanel.postfit.goodness import find_constant
from ecpanel.postfit.inference import Findings, Inference, Labels, RejectedBounds
from ecpanel.postfit.lazy_columns import Columns
from ecpanel.vcov.sandwich import inflation

_WEAK = 10.0  # Staiger and Stock's (1997) rule for a first stage's F


def _clusters(view: RowView) -> Integers:
    """Return each entity's cluster."""
    entity, (name, groups) = view.panel.keys["entity"], *view.groupings("clustered").items()
    if (found := parents_of(entity.codes, len(entity.labels), groups.codes)) is None:
        raise EcpanelError(
            f"With method={METHOD!r} each entity must lie within one cluster, and {name!r} splits "
            "some. Use clusters that hold whole entities."
        )
    return found


@dataclass(frozen=True, eq=False)
class InstrumentedInference(Inference):
    """Its one point has no score, and the coefficients' information is the estimator's own."""

    estimator: HausmanTaylor
    correlated: tuple[str, ...]
    doubt: str  # what a reader must know if an instrument is made of a correlated regressor

    @property
    def weakness(self) -> str:
        """What a reader must know if the instruments are weak."""
        return (
            f"The instruments are weak: their first-stage F is {self.estimator.strength:.1f}, "
            f"under {_WEAK:.0f}. The coefficients of the correlated regressors that are constant "
            "within entities may be biased, and their intervals unreliable."
        ) * (self.estimator.strength < _WEAK)

    def _wald(self, keywords: Mapping[str, Any], jacobian: Floats) -> dict[str, Any]:
        options = Options.of(keywords, "level", "parameters")
        if jacobian[:, self.objective.orthogonal :].any():
            raise EcpanelError(
                "A Hausman-Taylor fit has no test or interval for a variance: its estimates are "
                "consistent, and no more is known of them. Ask for coefficients."
            )
        other = keywords.get("method", "wald") != "wald" or options.information == "observed"
        if other or options.supplied or options.calibration not in (None, "asymptotic"):
            raise EcpanelError(
                "A Hausman-Taylor fit has no likelihood, so Wald's test is its only one. Leave out "
                "method=, calibration= and information=."
            )
        return {**keywords, "method": "wald", "information": "expected"}

    def test(self, hypothesis: Hypothesis | Stated, keywords: Mapping[str, Any]) -> TestResult:
        """Test a hypothesis."""
        with np.errstate(all="ignore"):
            null = read_hypothesis(hypothesis, self.objective, self.maxima[0])[0]
        jacobian = null.written.linearize(self.maxima[0].theta)[1]
        return super().test(hypothesis, self._wald(keywords, jacobian))

    def _options(self, labels: list[str], keywords: Mapping[str, Any]) -> dict[str, Any]:
        gradients = [self._estimate_of(label)[1] for label in labels]
        return self._wald(keywords, np.reshape(gradients, (-1, len(self.objective.names))))

    def intervals(self, level: float, labels: Labels, keywords: Mapping[str, Any]) -> pd.DataFrame:
        """Return the limits of some quantities; by default, of the coefficients."""
        rows = read_labels(labels, self.objective.parameters.layout.names)
        return super().intervals(level, rows, self._options(rows, keywords))

    def tidy(
        self,
        level: float,
        labels: Labels,
        keywords: Mapping[str, Any],
        pvalues: bool,
        explained: bool = False,
    ) -> Findings:
        """Do as for any fit, but give a variance only its estimate."""
        rows, layout = read_labels(labels, self.objective.names), self.objective.parameters.layout
        tested = [row for row in rows if row not in layout.variance_names] or [layout.names[0]]
        table = super().tidy(level, tested, self._options(tested, keywords), pvalues).table
        table = table.reindex(list(map(str, dict.fromkeys(rows))))
        table["estimate"] = [self._estimate_of(row)[0] for row in dict.fromkeys(rows)]
        return Findings(table, [])

    def rejected_bounds(self, level: float) -> RejectedBounds:
        """Name none, as there is no likelihood to ask."""
        return RejectedBounds([], [])

    def overidentification(self, view: RowView, cov_type: str) -> TestResult:
        """Test the instruments that are not needed."""
        check_choice("cov_type", cov_type, ("unadjusted", "clustered"))
        clustered = cov_type == "clustered"
        found = self.estimator.overidentification(_clusters(view) if clustered else None)
        null = "the regressors outside correlated= are uncorrelated with the effects"
        p_value = float(special.chdtrc(found.df, found.statistic))
        return TestResult(
            found.statistic, p_value, found.df, null, "Hansen" if clustered else "Sargan"
        )


def _read_correlated(correlated: Any, view: RowView) -> tuple[str, ...]:
    """Return the regressors that some names of terms or of regressors stand for."""
    layout = view.layout
    given = [correlated] if isinstance(correlated, str) else correlated
    if not isinstance(given, Iterable) or not (given := list(given)):
        raise EcpanelError(
            f"method={METHOD!r} needs the terms that are correlated with the entity effect. Name "
            "them, as in correlated=['x']; if there are none, use method='ml'."
        )

    def plain(name: object) -> str:
        return "".join(str(name).split())

    known = {name: {plain(name), plain(layout.terms[name])} for name in layout.names}
    for name in given:
        if not any(plain(name) in own for own in known.values()):
            raise unknown("term", name, list(dict.fromkeys(map(layout.terms.get, layout.names))))
    return tuple(name for name, own in known.items() if own & {*map(plain, given)})


def _check_model(view: RowView) -> None:
    layout = view.layout
    moments.check_covered(METHOD, layout, view.errors)
    if layout.effects != "entity":
        raise EcpanelError(
            f"method={METHOD!r} is for entity effects alone. Use effects='entity', and give the "
            "periods dummies in the formula."
        )
    if view.panel.design.outcome_terms:
        raise EcpanelError(
            f"method={METHOD!r} cannot mend {listing(sorted(view.panel.design.outcome_terms))}, "
            "which is correlated with the errors too. For a lagged outcome, use dynamic=True."
        )
    check_memory(3 * layout.nobs * len(layout.names), f"method={METHOD!r}", "Use fewer regressors")


def fit_instrumented(
    objective: PanelObjective, view: RowView, correlated: Any
) -> tuple[InstrumentedInference, RowView]:
    """Estimate the model whose rows are these. Their `estimate` is replaced."""
    _check_model(view)
    parameters, names = view.parameters, _read_correlated(correlated, view)
    head, exogenous = parameters.coefficients, ~np.isin(view.layout.names, names)
    if (constant := find_constant(view)) is None or constant[~exogenous].any():
        raise EcpanelError(
            f"method={METHOD!r} needs an intercept that is not among correlated=. Add one."
        )
    columns = Columns.working(view.panel, parameters.basis.T).form()
    span = parameters.coordinates.inverse[head, head][:, exogenous]
    try:
        estimator = HausmanTaylor(columns, view.panel.keys["entity"].codes, span)
    except TooFewInstrumentsError as error:
        raise EcpanelError(
            f"method={METHOD!r} is short of {error.missing} instrument{'s' * (error.missing > 1)}. "
            "Each correlated regressor that is constant within entities needs an uncorrelated one "
            "that varies within them, and whose mean differs between them. Name fewer in "
            "correlated=, or add such regressors."
        ) from None
    estimate = objective.likelihood.evaluate(
        np.append(estimator.slopes, estimator.variances.clip(0))
    )
    estimate.expected[head, head] = estimator.information
    estimate = estimate._replace(value=np.nan, score=0 * estimate.score, observed=estimate.expected)
    view, objective = replace(view, estimate=estimate), replace(objective)
    if view.cov_type != "unadjusted":
        clusters, variance = _clusters(view), estimate.expected.copy()
        factor = inflation(int(clusters.max()) + 1, view.layout.nobs, head.stop)
        variance[head, head] = factor * estimator.score_variance(clusters)
        objective.score_variance = ScoreVariance(variance, estimate.expected)
    if doubt := doubt_instruments(view, names):
        warn(doubt)
    return InstrumentedInference(objective, (estimate,), estimator, names, doubt), view
