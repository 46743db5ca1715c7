"""Effects that persist: they are AR(1) over the periods, within each group."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from ecpanel.covariance.ar1.correlation import autocovariances, per_period
from ecpanel.covariance.ar1.spacing import Spacing
from ecpanel.covariance.effects import EffectStart, EffectStructure
from ecpanel.covariance.structure import Comment, Covariances, Derived, Symbol, Values, parameter
from ecpanel.data import Panel
from ecpanel.data.time.cadence import gaps_between
from ecpanel.likelihood.domain import ParameterBlock
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats

# Of the correlation over the whole span. REML can rise all the way to a random walk, whose variance
# is infinite; a climb must stop while the likelihood still has its digits.
_LEAST_DECAY = 1e-4
_WALK = 1e-2  # an estimate with less decay over the span is reported as a random walk
_MILD, _STRONG, _ALTERNATING = 0.3, 0.9, -0.7  # starts, at the typical gap


class PersistentEffects(EffectStructure):
    """Levels h periods apart have the correlation ρ^h."""

    name, title, stationary = "persistent", "AR(1)", True
    symbols: ClassVar = {"rho_time": Symbol("Periods' correlation", r"$\rho_{\mathrm{time}}$")}

    def __init__(self, panel: Panel, factor: str) -> None:
        super().__init__(panel, factor)
        times, groups = self.places
        if np.bincount(groups).max() < 3:
            raise EcpanelError(
                f"{self.option} needs at least three periods, to tell a correlation from the "
                "variance. Leave it out."
            )
        gaps = gaps_between(groups, times)
        spacing = Spacing.of(gaps)
        self._spacing = spacing._replace(signed=spacing.signed and bool((gaps % 2).any()))
        self._span, self._rho = np.ptp(times) / spacing.unit, f"rho_{factor}"

    def _at_typical_gap(self, correlation: float) -> float:
        return per_period(correlation, self._spacing.typical)

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        block = parameter(self._rho, -1.0, 1.0, self._at_typical_gap(_MILD), singular=True)
        lower = -1.0 if self._spacing.signed else 0.0
        return (block._replace(lower=lower, margin=_LEAST_DECAY / self._span),)

    def covariance(self, first: Floats, second: Floats, values: Floats) -> Covariances:
        return autocovariances(values, np.abs(first - second) / self._spacing.unit)

    def starts(self) -> Iterator[EffectStart]:
        """Near a random walk the variance is far above the spread that the effects show."""
        yield EffectStart([self._at_typical_gap(_MILD)])
        yield EffectStart([self._at_typical_gap(_STRONG)])
        yield EffectStart([1 - _WALK / self._span], 1 / _WALK, further=True)
        if self._spacing.signed:
            yield EffectStart([self._at_typical_gap(_ALTERNATING)], further=True)

    def has_level(self, values: Values) -> bool:
        decay = (1 - values[self._rho]) * self._span
        return bool(decay > _WALK or not values[f"sigma2_{self.factor}"])

    def comments(self, values: Values, flat: list[str]) -> Iterator[Comment]:
        yield from super().comments(values, flat)
        variance, rho = f"sigma2_{self.factor}", values[self._rho]
        if not self._spacing.adjacent:
            step = self.calendar.span(self._spacing.unit)
            yield Comment(f"{self._rho} is the correlation over {step}.")
        if self._rho in flat:
            yield Comment(
                f"The evidence for the effects of {self.factor} is not overwhelming, and at a "
                f"{variance} of 0 every {self._rho} fits alike. So all intervals are the "
                "likelihood ratio's, and allow for this."
            )
        if not self.has_level(values):
            yield Comment(
                f"{self._rho} has run to 1: the effects of {self.factor} are a random walk, whose "
                f"steps have the variance {2 * values[variance] * (1 - rho):.3g}. A walk has no "
                f"level, so the estimates of {variance} and of an intercept mean nothing by "
                "themselves. The slopes and the forecasts are sound.",
                "effects are a random walk",
            )

    def derived(self) -> Iterator[Derived]:
        return self._spacing.at_typical_gap(self._rho)
