"""What AR(1) errors ask of a panel's keys, and how far apart its rows lie."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ecpanel.covariance.structure import Derived
from ecpanel.data import Panel
from ecpanel.data.tables.keys import check_repeats, roles_in
from ecpanel.data.time.cadence import gaps_between
from ecpanel.data.time.calendar import FINE_GAP
from ecpanel.messages import EcpanelError

_ADJACENT = 0.1  # a share of adjacent rows that gives ρ a sign, however long the typical gap is
_LONGEST_GAP = 10**6  # in periods of ρ; beyond it, too few digits of 1 − ρ would be left
_SHORTEST_GAP = 0.02  # in periods; a correlation over a shorter one would make ρ underflow
_OTHER_SCALE = 10  # the factor by which the shortest or longest gaps stand apart from the typical


class Spacing(NamedTuple):
    """The gaps between an entity's consecutive rows, in the periods to which ρ refers."""

    typical: int  # the median
    extremes: tuple[float, ...]  # the shortest and the longest twentieth, if they stand apart
    unit: int  # the calendar's steps in one period: 1, unless they are too fine
    # Whether ρ may be negative. On a fine calendar its sign would follow the parity of the gaps,
    # and without a grid a negative one has no powers.
    signed: bool
    shortest: tuple[float, ...] = ()  # some gaps that are fractions of a period

    @property
    def adjacent(self) -> bool:
        """Whether rows are typically one step apart, on a grid."""
        return self.typical == 1 and self.signed

    def at_typical_gap(self, rho: str) -> Iterator[Derived]:
        """Yield the correlation there, unless it is `rho`, or a sign keeps it from increasing."""
        if not self.signed and (gap := self.typical) > 1:
            yield Derived(f"{rho}**{gap}", rho, lambda r: r**gap, lambda r: gap * r ** (gap - 1))

    @classmethod
    def of(cls, gaps: np.ndarray) -> Spacing:
        """Describe gaps that are counted in the calendar's steps."""
        short, typical, long = np.quantile(gaps, [0.05, 0.5, 0.95], method="lower").tolist()
        unit = 1
        while typical > _LONGEST_GAP * unit:
            unit *= 1000
        apart = [gap for gap in (short, long) if max(gap / typical, typical / gap) > _OTHER_SCALE]
        signed = typical < FINE_GAP or (unit == 1 and np.mean(gaps == 1) >= _ADJACENT)
        signed &= gaps.dtype.kind != "f"
        shortest = np.quantile(gaps, [0.002, 0.05]) / unit
        return cls(
            max(round(typical / unit), 1), tuple(gap / unit for gap in apart), unit, bool(signed),
            tuple(np.maximum(shortest[shortest < 1], _SHORTEST_GAP).tolist()),
        )  # fmt: skip


def visit_numbers(entity: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Number the rows in time, so that an entity's consecutive ones are one step apart."""
    return np.argsort(np.lexsort((position, entity)))


def check_series(panel: Panel, option: str) -> Spacing:
    """Raise unless each entity's rows form a series, and together they identify ρ."""
    assert panel.position is not None
    remedy = f"average them: {option} takes one row in each period"
    check_repeats(panel.keys["entity"], panel.keys["time"], remedy)
    entity = panel.keys["entity"].codes
    gaps = gaps_between(entity, panel.position)
    if not len(gaps):
        raise EcpanelError(
            f"{option} correlates the rows of an entity, and each has only one. Check entity=, or "
            "leave it out for a single series."
        )
    alike = np.bincount(entity).max() < 3 and len(np.unique(gaps)) < 2
    if alike and "entity" in roles_in(panel.effects):
        raise EcpanelError(
            "There are too few periods to tell rho_ar from sigma2_entity: no entity has three "
            "rows, so both explain the same one covariance. Use errors='independent'."
        )
    spacing = Spacing.of(gaps)
    if spacing.signed and not (gaps % 2).any():
        raise EcpanelError(
            "The sign of rho_ar cannot be estimated: the rows of each entity are all an even "
            "number of steps apart. Number the periods so that an entity's usual step is 1, or use "
            "errors='independent'."
        )
    return spacing
