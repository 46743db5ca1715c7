"""Errors with any covariance between the periods: the mixed model for repeated measures."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
import pandas as pd

from ecpanel.covariance.errors import ErrorStructure, Start, option_for
from ecpanel.covariance.structure import Comment, Covariances, Lookup, Values, level_names
from ecpanel.data import Panel
from ecpanel.data.tables.keys import roles_in
from ecpanel.data.tables.labels import Coded
from ecpanel.data.terms import ERRORS, INTERCEPT
from ecpanel.likelihood.domain import RESID, ParameterBlock
from ecpanel.likelihood.parameters import Named
from ecpanel.likelihood.units.parts import Errors
from ecpanel.lrc.hypotheses.expressions import Bounded, correlation
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics.compiled import Floats

MOST_PERIODS = 20  # an evaluation's work grows with the sixth power of their number
_ALL_LISTED = 4  # periods; with more, a report has only the correlations of neighbours


class Unstructured(ErrorStructure):
    """Its parameters are the matrix's entries, but for pairs of periods that no entity has.

    Only the parts of the matrix that some entity has must be positive definite.
    """

    name, title, by_period = "unstructured", "unstructured", True
    simpler = "Use errors='ar1' with variance_by='time', or errors='arma(1,1)'."
    spike = (
        "The entities are too few for so many periods: the errors' covariance matrix runs to a "
        f"singular one, which fits some period's rows exactly. {simpler}"
    )

    def __init__(self, labels: list[str], period: Coded, present: np.ndarray) -> None:
        """`present` marks each entity's periods."""
        self.labels, self._period, count = labels, period, len(labels)
        self._patterns = np.unique(present, axis=0)
        together = self._patterns.T @ self._patterns
        self._pairs = list(zip(*np.triu(together, 1).nonzero(), strict=True))
        self._places = np.where(np.eye(count), np.arange(count), -1)
        for place, (first, second) in enumerate(self._pairs, count):
            self._places[first, second] = self._places[second, first] = place
        distant = [(a, b) for a, b in self._pairs if b - a > 1 and count > _ALL_LISTED]
        self.unlisted = self._names("cov", self._pairs) + self._names("corr", distant)

    @classmethod
    def of(cls, panel: Panel | None) -> Self:
        assert panel is not None
        cls.check_cells(panel)
        option, entity, period = option_for(cls.name), panel.keys["entity"], panel.keys["time"]
        terms = sum(panel.slope_terms.get("entity", ((INTERCEPT,),)), ())
        if "entity" in roles_in(panel.effects) and INTERCEPT in terms:
            raise EcpanelError(
                f"{option} allows any covariance between an entity's rows, so it holds the "
                "entity's effect already. Leave that effect out."
            )
        if len(period.labels) > MOST_PERIODS:
            raise EcpanelError(
                f"{option} has {len(period.labels):,} periods, and the limit is {MOST_PERIODS}. If "
                f"the visits' dates differ between entities, give time= their names. {cls.simpler}"
            )
        labels = level_names(period.labels, "time=")
        present = np.zeros((len(entity.labels), len(labels)), bool)
        present[entity.codes, period.codes] = True
        for label, rows in zip(labels, present.T, strict=True):
            # A constant and the other periods that all these entities have would fit them exactly.
            if (count := rows.sum()) <= (shared := present[rows].all(axis=0).sum()):
                raise EcpanelError(
                    f"The entities are too few for {option}: the period {label!r} has {count:,}, "
                    f"and its variance and covariances need more than {shared}. {cls.simpler}"
                )
        return cls(labels, period, present)

    def _names(self, prefix: str, pairs: list[tuple[int, int]]) -> list[str]:
        return [f"{prefix}_{ERRORS}[{self.labels[a]}, {self.labels[b]}]" for a, b in pairs]

    @property
    def variances(self) -> tuple[ParameterBlock, ...]:
        names = (f"{RESID}[{label}]" for label in self.labels)
        pole = ParameterBlock((), poles=(0.0, math.inf))
        blocks = (pole._replace(names=(n,), at_pole=f"{n} must be positive.") for n in names)
        return *blocks, ParameterBlock((*self._names("cov", self._pairs),), "Covariance", -math.inf)

    def matrix(self, variances: Floats) -> pd.DataFrame:
        """A pair that no entity has is NaN."""
        labels = self._period.labels.copy()
        return pd.DataFrame(np.append(variances, np.nan)[self._places], labels, labels)

    def covariance(self, first: Floats, second: Floats, values: Floats) -> Covariances:
        places = self._places[first.astype(int), second.astype(int)]
        if (places < 0).any():
            pair = (self.labels[int(time[places.argmin()])] for time in (first, second))
            raise EcpanelError(
                f"No entity of the fit has both the periods {listing(pair)}, so their covariance "
                f"is unknown. {self.simpler}"
            )
        return Covariances(values[places], 1.0 * np.equal.outer(range(len(values)), places), {})

    def _admits(self, values: Floats) -> bool:
        """Tell whether every entity's part of the matrix is positive definite."""
        both = self._patterns[:, :, None] & self._patterns[:, None, :]
        try:
            np.linalg.cholesky(np.where(both, values[self._places], np.eye(len(self.labels))))
        except np.linalg.LinAlgError:
            return False
        return True

    def described(self) -> Errors:
        return super().described()._replace(admits=self._admits)

    def starts(self, entity: float, resid: float) -> Iterator[Start]:
        yield Start([resid] * len(self.labels) + [0.0] * len(self._pairs))

    def shares(self, weights: Floats | None = None) -> Floats:
        totals = np.bincount(self._period.codes, weights, len(self.labels) + len(self._pairs))
        return totals / totals.sum()

    def named(self, parameter: Lookup) -> dict[str, Named]:
        entries, named = [parameter(n) for block in self.variances for n in block.names], {}
        for name, (a, b) in zip(self._names("corr", self._pairs), self._pairs, strict=True):
            ratio = correlation(entries[self._places[a, b]], entries[a], entries[b])
            named[name] = Named(Bounded(ratio, (-1.0, 1.0)), "Correlation")
        return named

    def comments(self, values: Values, flat: list[str]) -> Iterator[Comment]:
        if len(self.labels) > _ALL_LISTED:
            text = "Of the errors' correlations, only those of neighbouring periods are shown."
            yield Comment(text, advice="fit.effect_covariance('resid') has the whole matrix.")
        if missing := math.comb(len(self.labels), 2) - len(self._pairs):
            yield Comment(
                f"No entity has both periods of {missing} pairs, which have no covariance."
            )
