"""What a structure of the errors, R, supplies to the rest of the package."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ecpanel.covariance.entity_rows import EntityErrors
from ecpanel.covariance.row_errors import RowErrors, VariancePart
from ecpanel.covariance.structure import Structure, Values
from ecpanel.data import Panel
from ecpanel.data.tables.keys import check_repeats
from ecpanel.data.tables.labels import Coded
from ecpanel.likelihood.domain import RESID, ParameterBlock, each_parameter
from ecpanel.likelihood.sums.rows import Rows
from ecpanel.likelihood.units.parts import Errors
from ecpanel.numerics.compiled import Floats

RESIDUAL = ParameterBlock(
    (RESID,),
    poles=(0.0, math.inf),
    at_pole=f"{RESID} must be positive, and no variance negative.",
)


class Start(NamedTuple):
    """Where a climb starts."""

    values: list[float]  # of the structure's parameters
    kept: float = 1.0  # the share of its variance that the entity's effect keeps
    further: bool = False  # it is left out where one maximum is all but certain


class SerialTest(NamedTuple):
    """How the diagnostics test a structure's own serial correlation."""

    parameter: str  # which is 0 without any
    method: str  # as in `test`
    source: str


def option_for(name: str) -> str:
    """Return the argument that asks for a structure, as messages write it."""
    return f"errors={name!r}"


class ErrorStructure(Structure):
    """The errors' covariance in one panel. A new one needs no more than its `covariance`."""

    simpler = "Use errors='independent'."  # the advice if the data cannot carry it
    # Whether it correlates an entity's rows over time. They are then placed on the calendar and
    # kept in memory, the entity is eliminated first, and clusters must hold whole entities.
    links = True
    is_plain = False  # the errors are independent, and have one variance

    @classmethod
    def linked_by(cls) -> str | None:
        """Return its argument if the structure links rows; reading them needs no more."""
        return option_for(cls.name) if cls.links else None

    @classmethod
    def of(cls, panel: Panel | None) -> Self:
        """Fit the structure to a panel, or raise. Only one that links no rows may get None."""
        if cls.links:
            assert panel is not None
            remedy = f"average them: {option_for(cls.name)} takes one row in each period"
            check_repeats(panel.keys["entity"], panel.keys["time"], remedy)
        return cls()

    @property
    def variances(self) -> tuple[ParameterBlock, ...]:
        """Its variances, in which the covariance is homogeneous."""
        return (RESIDUAL,)

    def starts(self, entity: float, resid: float) -> Iterator[Start]:
        """Yield starts, given those variances under independent errors. The first is typical."""
        variances = len(each_parameter(self.variances))
        others = [block.restart for block in each_parameter(self.blocks).values()]
        yield Start([resid / variances] * variances + others)

    def described(self) -> Errors:
        """Return what the engine needs."""
        size, step = len(each_parameter(self.variances + self.blocks)), 1.0 if self.links else None
        return Errors(size, self.covariance, self.stationary, step)

    def degenerate(self) -> Floats:
        """Return as rows the directions that are not identified if its parameters are null."""
        return np.empty((0, self.described().size))

    @property
    def levels(self) -> Coded | None:
        """The rows' levels, if each has a variance of its own."""
        return None

    @property
    def is_incidental(self) -> bool:
        """Whether its variances rest on so few rows each that the coefficients feel their noise."""
        return False

    def average(self, variances: Floats) -> float:
        """Return the mean over the rows of an error's variance, at a weight of one."""
        return float(variances.sum())

    def at(self, rows: Rows, variances: Floats, values: Values) -> RowErrors:
        """Return the errors of the fit's rows, for effects, forecasts and sandwiches."""
        return EntityErrors(rows, self.described(), variances, list(values.values()))

    def variance_parts(self, errors: RowErrors, variances: Floats) -> list[VariancePart]:
        """Return what the sandwich needs if the errors have several variances."""
        return errors.variance_parts()

    def serial_test(self) -> SerialTest | None:
        """Return the test of its serial correlation, if it has any."""
        names = list(each_parameter(self.blocks))
        return SerialTest(names[0], "lr", "the likelihood ratio") if len(names) == 1 else None
