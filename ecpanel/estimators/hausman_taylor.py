"""The estimator of Hausman and Taylor (1981), with the variances of plm's `pht` and of Stata.

Every regressor's variation within entities is an instrument, and so is the entity mean of each
that is not correlated with the effects. M is [X y] with X orthonormal. A *constant* is any
combination of the regressors that does not vary within entities.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.linalg import block_diag

from ecpanel.estimators.instruments import (
    CONSTANT,
    WEAK,
    InstrumentalEstimator,
    Strata,
    TwoStages,
    check_one_way,
)
from ecpanel.likelihood.objective import PanelObjective
from ecpanel.lrc.testing import TestResult
from ecpanel.messages import EcpanelError, listing, unknown
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.diagnostics.advice.instruments import doubt_instruments
from ecpanel.postfit.fitted import Sample
from ecpanel.postfit.goodness import find_constant
from ecpanel.postfit.note import Note

METHOD = "hausman_taylor"
_NOTHING = 1e-7  # of a column's length


def _read_correlated(correlated: Any, sample: Sample) -> tuple[str, ...]:
    """Return the regressors that some names of terms or of regressors stand for."""
    layout = sample.layout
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
        if not any(plain(name) in spellings for spellings in known.values()):
            raise unknown("term", name, list(dict.fromkeys(map(layout.terms.get, layout.names))))
    return tuple(name for name, spellings in known.items() if spellings & {*map(plain, given)})


def _span(columns: Floats, length: float) -> Floats:
    """Return an orthonormal basis for columns whose full length is this."""
    axes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return axes[:, sizes > _NOTHING * length]


def _strength(instruments: Floats, constants: Floats) -> float:
    """Return Cragg and Donald's F for the correlated constants, in the entities' means."""
    shares = np.linalg.svd(instruments.T @ np.linalg.qr(constants)[0], compute_uv=False) ** 2
    exogenous = int(np.sum(shares > 1 - _NOTHING))  # these are their own instruments
    (entities, count), least = instruments.shape, shares.min(initial=1.0)
    if exogenous == len(shares):
        return math.inf
    return float(least / (1 - least) * (entities - count) / (count - exogenous))


def _variances(strata: Strata, varying: Floats, constants: Floats, instruments: Floats) -> Floats:
    """Regress the fixed effects on the constants, with the exogenous regressors' help."""
    nobs, entities, gram = len(strata.entity), len(strata.counts), strata.gram
    residual = np.append(-varying @ (varying.T @ gram[:-1, -1]), 1.0)
    resid, effects = residual @ gram @ residual / (nobs - entities), strata.between @ residual
    slopes = np.linalg.lstsq(instruments.T @ constants, instruments.T @ effects, rcond=None)[0]
    total = np.sum(np.square(effects - constants @ slopes)) / entities
    return np.array([(total - resid) * np.mean(1 / strata.counts), resid])


def _two_stages(strata: Strata, exogenous: Floats) -> tuple[TwoStages, float]:
    """Return the fit and its first-stage F. The exogenous regressors span (k, e) combinations."""
    nobs, means = len(strata.entity), strata.between[:, :-1]
    sizes, axes = np.linalg.eigh(strata.gram[:-1, :-1])
    varies = sizes > CONSTANT * nobs
    varying, constants = axes[:, varies] / np.sqrt(sizes[varies]), means @ axes[:, ~varies]
    instruments = means @ np.linalg.qr(exogenous)[0]
    between = _span(instruments, math.sqrt(nobs))
    if missing := constants.shape[1] - _span(between.T @ constants, math.sqrt(nobs)).shape[1]:
        raise EcpanelError(
            f"method={METHOD!r} is short of {missing} instrument{'s' * (missing > 1)}. "
            "Each correlated regressor that is constant within entities needs an uncorrelated one "
            "that varies within them, and whose mean differs between them. Name fewer in "
            "correlated=, or add such regressors."
        )
    variances = _variances(strata, varying, constants, instruments)
    mixture = block_diag(varying, np.eye(between.shape[1]))
    stages = TwoStages(strata, variances, strata.within[:-1], between, mixture)
    return stages, _strength(between, constants)


@dataclass(frozen=True, eq=False)
class HausmanTaylor(InstrumentalEstimator):
    """The estimator for entity effects that are correlated with some of the regressors."""

    correlated: tuple[str, ...]
    strength: float  # the first stage's F

    titles: ClassVar = {METHOD: "Hausman-Taylor"}
    options = ("correlated",)
    assumption = "the regressors outside correlated= are uncorrelated with the effects"
    more_instruments = (
        "Name fewer regressors in correlated=, or add an exogenous one that varies over time."
    )

    @classmethod
    def fit(cls, method: str, objective: PanelObjective, sample: Sample, **options: Any) -> Self:
        check_one_way(method, sample)
        correlated = _read_correlated(options["correlated"], sample)
        head, exogenous = sample.parameters.coefficients, ~np.isin(sample.layout.names, correlated)
        if (constant := find_constant(sample)) is None or constant[~exogenous].any():
            raise EcpanelError(
                f"method={METHOD!r} needs an intercept that is not among correlated=. Add one."
            )
        strata = Strata(sample.working_columns().form(), sample.panel.keys["entity"].codes)
        span = sample.parameters.coordinates.inverse[head, head][:, exogenous]
        stages, strength = _two_stages(strata, span)
        return cls.of(method, sample, stages, correlated, strength)

    @cached_property
    def _doubts(self) -> list[Note]:
        """What a reader must know if the instruments are doubtful or weak."""
        doubt = doubt_instruments(self.fitted, self.correlated)
        notes = [Note(doubt, tag="doubtful instruments")] if doubt else []
        if self.strength < WEAK:
            weakness = (
                f"The instruments are weak: their first-stage F is {self.strength:.1f}, under "
                f"{WEAK:.0f}. The coefficients of the correlated regressors that are constant "
                "within entities may be biased, and their intervals unreliable."
            )
            notes.append(Note(weakness, tag="weak instruments"))
        return notes

    def warnings(self) -> Iterator[str]:
        return map(str, self._doubts)

    def facts(self) -> dict[str, TestResult | str]:
        facts = super().facts()
        if math.isfinite(self.strength):
            facts["Instruments: first-stage F"] = f"{self.strength:.1f}"
        return facts

    def notes(self, level: float) -> Iterator[Note]:
        yield self.described(
            f"Taken as correlated with the entity effects: {listing(self.correlated)}."
        )
        yield from self._doubts
        if self.is_rejected:
            yield Note(
                "The data reject the instruments: some other regressor is correlated with the "
                "effects too, so the estimates may be biased.",
                "Name more terms in correlated=.",
                "instruments rejected",
            )
        yield from super().notes(level)
