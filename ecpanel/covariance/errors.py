"""What a structure of the errors, R, supplies to the rest of the package."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ecpanel.covariance.entity_rows import EntityErrors
from ecpanel.covariance.row_errors import RowErrors, VariancePart
from ecpanel.covariance.structure import Lookup, Structure, Values
from ecpanel.data import Panel
from ecpanel.data.tables.keys import check_repeats
from ecpanel.data.tables.labels import Coded
from ecpanel.likelihood.domain import RESID, ParameterBlock, each_parameter
from ecpanel.likelihood.sums.rows import Rows
from ecpanel.likelihood.units.parts import Errors
from ecpanel.lrc.hypotheses.expressions import Expression, combine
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


class Simpler(NamedTuple):
    """A simpler model, near which some of a structure's parameters are not identified."""

    held: Sequence[str]  # the parameters that it has at 0
    directions: Sequence[Mapping[str, float]]  # those that are then in doubt


class SerialTest(NamedTuple):
    """How the diagnostics test a structure's own serial correlation."""

    parameters: tuple[str, ...]  # which are 0 without any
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
    by_period = False  # it has parameters for each period. Its times are then the periods' codes.
    spike = ""  # if its likelihood can grow without bound, the refusal of a fit that does
    many_maxima = False  # several are usual, and no sign of a wrong model
    unlisted: Sequence[str] = ()  # the names that a report leaves out unless it is asked for them
    growth: Any = 1.0  # each row's variance, as a multiple of its first variance

    @classmethod
    def linked_by(cls) -> str | None:
        """Return its argument if the structure links rows; reading them needs no more."""
        return option_for(cls.name) if cls.links else None

    @classmethod
    def of(cls, panel: Panel | None) -> Self:
        """Fit the structure to a panel, or raise. Only one that links no rows may get None."""
        if cls.links:
            assert panel is not None
            cls.check_cells(panel)
        return cls()

    @classmethod
    def check_cells(cls, panel: Panel, name: str | None = None) -> None:
        """Raise if an entity has several rows in one period."""
        remedy = f"average them: {option_for(name or cls.name)} takes one row in each period"
        check_repeats(panel.keys["entity"], panel.keys["time"], remedy)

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

    def degenerate(self) -> Simpler | None:
        """Return the model near which its parameters are not identified, if there is one."""
        return None

    def nests(self, other: ErrorStructure) -> list[str] | None:
        """Name the parameters that are 0 in another structure, if that is a special case."""
        if other.name == self.name:
            return []
        own = list(each_parameter(self.blocks))
        return own if own and self.stationary and not other.links else None

    @property
    def unscaled(self) -> ErrorStructure:
        """The structure before `variance_by=` or `variance_formula=` has scaled its rows."""
        return self

    def scales(self, variances: Floats, values: Values, new: Any = None) -> Any:
        """Return the factors by which those options multiply the variances of the fit's rows.

        For `new` rows, give their levels, with −1 for an unseen one, or their terms.
        """
        return 1.0

    @property
    def terms(self) -> Sequence[str]:
        """The parameters of `variance_formula=`."""
        return ()

    @property
    def levels(self) -> Coded | None:
        """The rows' levels, if each has a variance of its own."""
        return None

    @property
    def is_incidental(self) -> bool:
        """Whether its variances rest on so few rows each that the coefficients feel their noise."""
        return False

    def shares(self, weights: Floats | None = None) -> Floats:
        """Return what each variance adds to the rows' mean one, which may be weighted."""
        first = np.average(self.growth, weights=weights) if np.ndim(self.growth) else 1.0
        return np.append(first, np.ones(len(each_parameter(self.variances)) - 1))

    def matrix(self, variances: Floats) -> pd.DataFrame | None:
        """Return the covariance matrix of the periods, if those are its parameters."""
        return None

    def mean_variance(self, parameter: Lookup, weights: Floats | None) -> Expression:
        """Return that mean, at a precision of one."""
        variances = map(parameter, each_parameter(self.variances))
        return combine(zip(self.shares(weights).tolist(), variances, strict=True))

    def at(self, rows: Rows, variances: Floats, values: Values) -> RowErrors:
        """Return the errors of the fit's rows, for effects, forecasts and sandwiches."""
        count = sum(block.kind == "Variance" for block in each_parameter(self.variances).values())
        return EntityErrors(rows, self.described(), np.append(variances, [*values.values()]), count)

    def variance_parts(self, errors: RowErrors, variances: Floats) -> list[VariancePart]:
        """Return what the sandwich needs if the errors have several variances."""
        return errors.variance_parts()

    def serial_test(self) -> SerialTest | None:
        """Return the test of its serial correlation, if it has any."""
        names = tuple(each_parameter(self.blocks))
        return SerialTest(names, "lr", "the likelihood ratio") if names else None
