"""EC2SLS (Baltagi, 1981) and G2SLS (Balestra and Varadharajan-Krishnakumar, 1987), as in plm.

The instruments are the exogenous regressors and the formula's own. G2SLS quasi-demeans them, and
EC2SLS takes their parts within and between the entities apart. The variances are Swamy and
Arora's, from two-stage least squares within and between.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from ecpanel.estimators.instruments import (
    WEAK,
    InstrumentalEstimator,
    Strata,
    TwoStages,
    check_one_way,
    whitening,
)
from ecpanel.estimators.weak_instruments import AndersonRubin, first_stage_f
from ecpanel.likelihood.objective import PanelObjective
from ecpanel.lrc.hypotheses.nulls import Hypothesis, Stated, read_hypothesis
from ecpanel.lrc.options import ANDERSON_RUBIN, Options, check_level
from ecpanel.lrc.testing import METHOD_NAMES, TestResult, read_labels
from ecpanel.messages import EcpanelError, listing, warn
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.fitted import Sample
from ecpanel.postfit.goodness import find_constant
from ecpanel.postfit.inference import Findings, Labels, read_options
from ecpanel.postfit.note import Note

_UNIDENTIFIED = 1e-7  # the correlation of a regressor with its projection on the instruments
_MISFIT, _CHANCE = 1.5, 0.01  # a ratio of mean squares that matters, and its p-value


def _regressors(sample: Sample) -> tuple[Floats, Any]:
    """Return each regressor as a column of working ones, and mark the endogenous."""
    head, layout = sample.parameters.coefficients, sample.layout
    marks = np.array([layout.terms[name] in layout.instrumented for name in layout.names])
    return sample.parameters.coordinates.inverse[head, head], marks


def _instruments(sample: Sample, columns: Floats) -> Floats:
    """Return the (m, n) instruments, orthonormal as the working regressors are."""
    regressors, endogenous = _regressors(sample)
    exogenous, own = np.linalg.qr(regressors[:, ~endogenous])[0].T @ columns[:-1], sample.panel
    assert own.instruments is not None
    outside = own.instruments - own.instruments[:, :1]
    sizes = np.sqrt(np.mean(np.square(outside), axis=1))
    outside /= np.where(sizes > 0, sizes, 1.0)[:, None]
    outside -= outside @ exogenous.T / columns.shape[1] @ exogenous
    outside = whitening(outside @ outside.T / columns.shape[1], 1).T @ outside
    if len(outside) < endogenous.sum():
        raise EcpanelError(
            f"The {endogenous.sum()} endogenous regressor(s) need as many instruments, and beyond "
            f"the other regressors there are {len(outside)}. Add some inside the square brackets."
        )
    return np.vstack([exogenous, outside])


def _variances(strata: Strata, instruments: Strata) -> Floats:
    """Return the effects' and the errors'. What a stratum leaves open is the pooled fit's."""
    nobs, entities, means = len(strata.entity), len(strata.counts), strata.between[:, :-1]
    crosses = instruments.within @ strata.within.T, instruments.between.T @ strata.between
    pooled = np.add(*crosses) / nobs
    if np.linalg.svd(pooled[:, :-1], compute_uv=False).min() < _UNIDENTIFIED:
        raise EcpanelError(
            "The instruments are uncorrelated with the endogenous regressors. Use others."
        )
    first = np.append(-np.linalg.lstsq(pooled[:, :-1], pooled[:, -1], rcond=None)[0], 1.0)

    def residual(cross: Floats, gram: Floats) -> Floats:
        moments = whitening(gram, nobs).T @ cross
        free = whitening(moments[:, :-1].T @ moments[:, :-1], nobs)
        return first - np.append(free @ (moments[:, :-1] @ free).T @ moments @ first, 0.0)

    within = residual(crosses[0], instruments.gram)
    between = residual(crosses[1], instruments.between.T @ instruments.between)
    axes = means @ whitening(means.T @ means, nobs)
    rank = whitening(strata.gram[:-1, :-1], nobs).shape[1]
    if entities <= axes.shape[1] or nobs <= entities + rank:
        raise EcpanelError(
            f"The regressors fit the {entities:,} entities' means, or their rows, exactly, which "
            "leaves no estimate of the variances. Use fewer regressors."
        )
    resid = within @ strata.gram @ within / (nobs - entities - rank)
    excess = np.sum(np.square(strata.between @ between)) - resid * (entities - axes.shape[1])
    return np.array([excess / (nobs - strata.counts @ np.sum(np.square(axes), axis=1)), resid])


def _two_stages(method: str, strata: Strata, instruments: Strata, variances: Floats) -> TwoStages:
    nobs = len(strata.entity)
    if method == "ec2sls":
        between = instruments.between
        mixture = block_diag(*(whitening(g, nobs) for g in (instruments.gram, between.T @ between)))
    else:
        between = instruments.shrunk(variances)
        mixture = np.vstack([whitening(instruments.gram + between.T @ between, 0)] * 2)
    return TwoStages(strata, variances, instruments.within, between, mixture)


@dataclass(frozen=True, eq=False)
class OutsideInstruments(InstrumentalEstimator):
    """The estimators for regressors that are correlated with the errors."""

    plain: TwoStages  # G2SLS's, whose only spare instruments are the formula's

    titles: ClassVar = {"ec2sls": "EC2SLS", "g2sls": "G2SLS"}
    takes_instruments = True
    assumption = "the instruments and the other regressors are exogenous"
    more_instruments = "Add an instrument."

    @classmethod
    def fit(cls, method: str, objective: PanelObjective, sample: Sample, **options: Any) -> Self:
        check_one_way(method, sample)
        endogenous = _regressors(sample)[1]
        if (constant := find_constant(sample)) is None or not endogenous.any():
            raise EcpanelError(
                f"method={method!r} needs an intercept, and an endogenous regressor that the "
                "others do not explain. Check the formula."
            )
        if constant[endogenous].any():
            raise EcpanelError(f"method={method!r} needs an intercept. Add one.")
        columns, entity = sample.working_columns().form(), sample.panel.keys["entity"].codes
        strata, instruments = Strata(columns, entity), Strata(_instruments(sample, columns), entity)
        variances = _variances(strata, instruments)
        stages = {m: _two_stages(m, strata, instruments, variances) for m in {method, "g2sls"}}
        return cls.of(method, sample, stages[method], stages["g2sls"])

    @cached_property
    def _endogenous(self) -> list[str]:
        return np.array(self.fitted.layout.names)[_regressors(self.fitted)[1]].tolist()

    @cached_property
    def strengths(self) -> dict[str, float]:
        """Each endogenous regressor's first-stage F."""
        regressors, names = _regressors(self.fitted)[0], self.fitted.layout.names
        return {
            name: first_stage_f(self.stages, regressors, names.index(name), self.clusters)
            for name in self._endogenous
        }

    @cached_property
    def _anderson_rubin(self) -> AndersonRubin:
        if len(self._endogenous) > 1:
            raise EcpanelError(
                f"method={ANDERSON_RUBIN!r} is for one endogenous regressor, and this fit has "
                f"{listing(self._endogenous)}. Leave out method=."
            )
        fitted, (regressors, endogenous) = self.fitted, _regressors(self.fitted)
        place = int(endogenous.argmax())
        regressor, residual = np.append(regressors[:, place], 0), np.append(-self.stages.slopes, 1)
        return AndersonRubin(
            self.plain, regressors[:, ~endogenous], residual, regressor, fitted.theta[place],
            self.clusters,
        )  # fmt: skip

    def _by_anderson_rubin(self, keywords: Mapping[str, Any]) -> AndersonRubin | None:
        """Return that test, if it is asked for."""
        options = read_options(keywords)
        if options.method != ANDERSON_RUBIN:
            return None
        if replace(options, method="lrc", progress=True) != Options():
            raise EcpanelError(f"method={ANDERSON_RUBIN!r} takes no other option. Leave them out.")
        return self._anderson_rubin

    def _only_slope(self) -> EcpanelError:
        name = self._endogenous[0]
        return EcpanelError(
            f"method={ANDERSON_RUBIN!r} is for the coefficient of {name!r} alone. For anything "
            "else, leave out method=."
        )

    def test(self, hypothesis: Hypothesis | Stated, keywords: Mapping[str, Any]) -> TestResult:
        if (test := self._by_anderson_rubin(keywords)) is None:
            return super().test(hypothesis, keywords)
        null, label = read_hypothesis(hypothesis, self.objective, self.maxima[0])
        estimate, gradient = self._estimate_of(self._endogenous[0])
        excess, rows = null.constraint.linearize(self.maxima[0].theta)
        factor = rows[0] @ gradient / (gradient @ gradient)
        off = np.linalg.norm(rows - factor * gradient) > _UNIDENTIFIED * np.linalg.norm(rows)
        if null.df > 1 or null.constraint.curved or off:
            raise self._only_slope()
        statistic = test.statistic(estimate - excess[0] / factor)
        p_value = float(special.chdtrc(test.df, statistic))
        return TestResult(statistic, p_value, test.df, label, ANDERSON_RUBIN)

    def _find(
        self,
        level: float,
        labels: Labels,
        keywords: Mapping[str, Any],
        pvalues: bool = False,
        explained: bool = False,
    ) -> Findings:
        """In a report, the other coefficients keep Wald's test beside Anderson and Rubin's."""
        if (test := self._by_anderson_rubin(keywords)) is None:
            return super()._find(level, labels, keywords, pvalues, explained)
        name, rows = self._endogenous[0], read_labels(labels, ())
        if rows != [name] and not explained:
            raise self._only_slope()
        findings = super()._find(level, rows, {}, pvalues)
        if name in rows:
            pieces = test.accepted(check_level(level))
            figures = [pieces[0][0], pieces[-1][1]] if pieces else [math.nan] * 2
            figures += [special.chdtrc(test.df, test.statistic(0.0))] * pvalues
            findings.table.loc[name], findings.tests[name] = figures, METHOD_NAMES[ANDERSON_RUBIN]
            if len(pieces) != 1:
                meaning = "The limits span that." if pieces else "So the instruments are rejected."
                warn(f"Anderson and Rubin's set for {name!r} is {_worded(pieces)}. {meaning}")
        return findings

    def _rows(self, labels: Labels, keywords: Mapping[str, Any]) -> Labels:
        return self._endogenous if labels is None and self._by_anderson_rubin(keywords) else labels

    def intervals(self, level: float, labels: Labels, keywords: Mapping[str, Any]) -> pd.DataFrame:
        return super().intervals(level, self._rows(labels, keywords), keywords)

    def tidy(
        self,
        level: float,
        labels: Labels,
        keywords: Mapping[str, Any],
        pvalues: bool,
        explained: bool = False,
    ) -> Findings:
        return super().tidy(level, self._rows(labels, keywords), keywords, pvalues, explained)

    def name_test(self, options: Options) -> str:
        own = f"Anderson and Rubin's test for {self._endogenous[0]!r}, and otherwise from "
        return own * (options.method == ANDERSON_RUBIN) + super().name_test(options)

    @cached_property
    def _doubts(self) -> list[Note]:
        """What a reader must know if the instruments or the variances are doubtful."""
        notes = []
        if weak := [name for name, strength in self.strengths.items() if strength < WEAK]:
            remark = (
                f"The instruments are weak for {listing(weak)}: the first-stage F is under "
                f"{WEAK:.0f}. The coefficients may be biased, and their intervals unreliable."
            )
            advice = f"fit.conf_int(method={ANDERSON_RUBIN!r}) holds all the same."
            notes.append(Note(remark, advice * (len(self.strengths) == 1), "weak instruments"))
        ratio, chance = self.stages.misfit()
        if self.fitted.cov_type == "unadjusted" and ratio > _MISFIT and chance < _CHANCE:
            remark = (
                "The estimated variances do not suit the fit's own residuals, as happens if the "
                "instruments are weak within or between the entities. So the standard errors are "
                "unreliable."
            )
            notes.append(Note(remark, "Use cov_type='clustered'.", "unreliable variances"))
        return notes

    def warnings(self) -> Iterator[str]:
        return map(str, self._doubts)

    def facts(self) -> dict[str, TestResult | str]:
        facts = super().facts()
        facts |= {f"First-stage F: {name}": f"{f:.1f}" for name, f in self.strengths.items()}
        return facts

    def notes(self, level: float) -> Iterator[Note]:
        layout = self.fitted.layout
        yield self.described(
            f"Instrumented: {listing(layout.instrumented)}, by {listing(layout.instruments)}."
        )
        yield from self._doubts
        with suppress(EcpanelError):
            yield Note(
                f"Anderson and Rubin's {100 * level:g}% set for {self._endogenous[0]!r}, which "
                f"holds with weak instruments, is {_worded(self._anderson_rubin.accepted(level))}."
            )
        if self.is_rejected:
            remark = (
                "The data reject the instruments: one of them, or another regressor, is correlated "
                "with the effects or the errors, so the estimates may be biased."
            )
            advice = (
                "To allow correlation with the effects, add entity_mean() of each instrument and "
                "each exogenous regressor."
            )
            yield Note(remark, advice, "instruments rejected")
        yield from super().notes(level)


def _worded(pieces: list[tuple[float, float]]) -> str:
    return " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in pieces) or "empty"
