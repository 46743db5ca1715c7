"""AR(1) errors as the package sees them. Correlations are judged at the rows' typical gap."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ecpanel.covariance.ar1.correlation import LARGEST, autocovariances, per_period
from ecpanel.covariance.ar1.entities import Entities
from ecpanel.covariance.ar1.serial_errors import SerialErrors
from ecpanel.covariance.ar1.spacing import Spacing, check_series, visit_numbers
from ecpanel.covariance.errors import ErrorStructure, SerialTest, Start, option_for
from ecpanel.covariance.row_errors import RowErrors
from ecpanel.covariance.structure import Comment, Covariances, Derived, Symbol, Values, parameter
from ecpanel.data import Panel
from ecpanel.data.tables.keys import roles_in
from ecpanel.data.time.calendar import Calendar
from ecpanel.likelihood.domain import ParameterBlock
from ecpanel.likelihood.sums.rows import Rows
from ecpanel.likelihood.units.parts import Errors
from ecpanel.numerics.compiled import Floats

RHO = "rho_ar"
SCORE_TEST = SerialTest((RHO,), "c_alpha", "Baltagi and Li (1995)")
_CANCELS = 0.9999  # beyond this, the information on ρ is a difference of huge terms
_MILD, _STRONGEST = 0.3, 0.999  # the usual start, and the highest
_OTHERS = (-0.97, -0.6, 0.9)  # further starts
_PERSISTENT = 0.98  # a correlation from which differences are worth a look
# Over an entity's rows. Beside entity dummies, REML can rise all the way to a random walk, whose
# variance is infinite; a climb must stop while the likelihood still has its digits.
_LEAST_DECAY = 1e-4
_UNIT_ROOT = 0.999  # errors this persistent take some 700 gaps to halve


@dataclass(frozen=True, eq=False)
class Persistent(ErrorStructure):
    """A structure with an AR(1) error among its parts. Its last parameter is ρ."""

    stationary = True
    symbols: ClassVar[Mapping[str, Symbol]] = {RHO: Symbol("AR(1) correlation", r"$\rho$")}

    spacing: Spacing
    calendar: Calendar
    margin: float  # between ρ and ±1

    @classmethod
    def of(cls, panel: Panel | None) -> Self:
        assert panel is not None and panel.position is not None and panel.calendar is not None
        spacing, margin = check_series(panel, option_for(cls.name)), 1 - LARGEST
        if "entity" not in roles_in(panel.effects):
            periods = spacing.typical * len(panel.index) / len(panel.keys["entity"].labels)
            margin = max(margin, _LEAST_DECAY / periods)
        return cls(spacing, panel.calendar, margin)

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        block = parameter(RHO, -1.0, 1.0, self.per_period(_MILD), singular=True)
        block = block._replace(
            lower=-1.0 if self.spacing.signed else 0.0,
            margin=self.margin,
            at_pole=f"{block.at_pole} For errors that are a random walk, fit the differences, "
            "as in 'diff(y) ~ diff(x)'.",
            exact_within=self.per_period(_CANCELS),
        )
        return (block,)

    def per_period(self, correlation: float) -> float:
        """Return the ρ that gives this correlation at the typical gap."""
        return per_period(correlation, self.spacing.typical)

    def within_bounds(self, correlations: Iterable[float]) -> list[float]:
        """Do so for those of some correlations that ρ can give."""
        return [self.per_period(own) for own in correlations if own > 0 or self.spacing.signed]

    def described(self) -> Errors:
        return super().described()._replace(step=self.spacing.unit)

    def comments(self, values: Values, flat: list[str]) -> Iterator[Comment]:
        typical, unit = self.spacing.typical, self.spacing.unit
        correlation, gap = values[RHO] ** typical, self.calendar.span(typical * unit)
        if not self.spacing.adjacent and (typical > 1 or self.calendar.stride != 1):
            yield Comment(
                f"{RHO} is the correlation over {self.calendar.span(unit)}. An entity's rows "
                f"typically lie {gap} apart, where it is {correlation:z.3f}."
            )
        if RHO in flat:
            yield Comment(
                f"The likelihood is flat in {RHO} at its estimate, as it is at 0 if no entity has "
                f"rows in adjacent periods. So {RHO} has an interval, but no standard error."
            )
        text = (
            "With a correlation so close to 1, the errors are nearly a random walk and can hardly "
            "be told from the entity effects."
        )
        if warns := abs(correlation) > _UNIT_ROOT:
            text = (
                f"{RHO} has run to {correlation:.6f}{f' over {gap}' * (typical > 1)}, which is all "
                f"but {correlation:.0f}: the errors have a unit root, or nearly so, and the "
                "variances and the coefficients that rest on levels mean little."
            )
        if warns or correlation > _PERSISTENT:
            alternates = values[RHO] < 0
            advice = "Look for a pattern that alternates between periods." * alternates
            differences = self.spacing.adjacent and not alternates
            yield Comment(text, "near a unit root", warns, advice, differences)

    def derived(self) -> Iterator[Derived]:
        return self.spacing.at_typical_gap(RHO)


class AR1(Persistent):
    """Within an entity, errors h periods apart have the correlation ρ^h."""

    name, title = "ar1", "AR(1)"

    @classmethod
    def as_alternative(cls, panel: Panel) -> tuple[Panel, Self]:
        """Return the rows and the errors against which a model without them is tested.

        At ρ = 0 only adjacent rows give a score, so rows that lie further apart are numbered anew.
        """
        errors = cls.of(panel)
        if errors.spacing.adjacent:
            return panel, errors
        assert panel.position is not None
        panel = replace(panel, position=visit_numbers(panel.keys["entity"].codes, panel.position))
        return panel, cls.of(panel)

    def covariance(self, first: Floats, second: Floats, values: Floats) -> Covariances:
        return autocovariances(values, np.abs(first - second))

    def described(self) -> Errors:
        return super().described()._replace(entities=Entities)

    def starts(self, entity: float, resid: float) -> Iterator[Start]:
        """An entity effect and a strong correlation trade off along a ridge: start at both ends."""
        yield Start([resid, self.per_period(_MILD)])
        strong = min((entity + _MILD * resid) / (entity + resid), _STRONGEST)
        if entity:  # with the same total variance and first autocorrelation
            yield Start([entity + resid, self.per_period(strong)], kept=0.0)
        for rho in self.within_bounds(_OTHERS):
            yield Start([resid, rho], further=True)
        for gap in self.spacing.extremes + self.spacing.shortest:
            yield Start([resid, per_period(_MILD, gap)], further=gap not in self.spacing.extremes)

    def at(self, rows: Rows, variances: Floats, values: Values) -> RowErrors:
        return SerialErrors(rows, values[RHO], self.spacing.unit)

    def serial_test(self) -> SerialTest:
        return (
            SCORE_TEST
            if self.spacing.adjacent
            else SerialTest((RHO,), "lr", "the likelihood ratio")
        )
