"""What a structure of the errors, R, supplies to the rest of the package."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ecpanel.covariance.entity_rows import EntityErrors
from ecpanel.covariance.rows import RowErrors, VariancePart
from ecpanel.data import Panel
from ecpanel.data.tables.labels import Coded
from ecpanel.likelihood.domain import RESID, ParameterBlock, each_parameter
from ecpanel.likelihood.prepare import Prepared
from ecpanel.likelihood.search.maxima import Likelihood
from ecpanel.likelihood.sums.rows import Fold, Rows
from ecpanel.likelihood.units.parts import Autocovariance, Errors
from ecpanel.numerics.compiled import Floats

Values = Mapping[str, float]  # of a structure's parameters beside its variances, by name

RESIDUAL = ParameterBlock(
    (RESID,),
    poles=(0.0, math.inf),
    at_pole=f"{RESID} must be positive, and no variance negative.",
)


class Symbol(NamedTuple):
    """How a table writes a parameter."""

    words: str
    latex: str


class Start(NamedTuple):
    """Where a climb starts."""

    values: list[float]  # of the structure's parameters
    kept: float = 1.0  # the share of its variance that the entity's effect keeps
    further: bool = False  # it is left out where one maximum is all but certain


class Comment(NamedTuple):
    """What a reader must know of the estimated errors."""

    text: str
    tag: str = ""  # the same in a few words, if it is grave
    warns: bool = False  # the fit itself says so
    advice: str = ""
    differences_help: bool = False  # the advice is a model of the differences


class Derived(NamedTuple):
    """An increasing function of one parameter, which reports show beside it."""

    label: str
    source: str
    function: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]


class SerialTest(NamedTuple):
    """How the diagnostics test a structure's own serial correlation."""

    parameter: str  # which is 0 without any
    method: str  # as in `test`
    source: str


def option_for(name: str) -> str:
    """Return the argument that asks for a structure, as messages write it."""
    return f"errors={name!r}"


class ErrorStructure(ABC):
    """The errors' covariance in one panel. Its parameters are its `variances`, then its `blocks`.

    The abstract methods are enough for a fit and for all that follows it.
    """

    name: str  # the value of `errors=`
    title: str
    simpler = "Use errors='independent'."  # the advice if the data cannot carry it
    # Whether it correlates an entity's rows over time. They are then placed on the calendar and
    # kept in memory, the entity is eliminated first, and clusters must hold whole entities.
    links = False
    symbols: ClassVar[Mapping[str, Symbol]] = {}

    @classmethod
    def linked_by(cls) -> str | None:
        """Return its argument if the structure links rows; reading them needs no more."""
        return option_for(cls.name) if cls.links else None

    @classmethod
    @abstractmethod
    def of(cls, panel: Panel | None) -> Self:
        """Suit the structure to a panel, or raise. Only one that links no rows may get None."""

    @property
    def variances(self) -> tuple[ParameterBlock, ...]:
        """Its variances, in which the covariance is homogeneous."""
        return (RESIDUAL,)

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        """Its other parameters."""
        return ()

    @abstractmethod
    def autocovariance(self, lags: Floats, values: Floats) -> Autocovariance:
        """Return the covariance of two of an entity's errors that lie so many periods apart."""

    @abstractmethod
    def starts(self, entity: float, resid: float) -> Iterator[Start]:
        """Yield starts, given those variances under independent errors. The first is typical."""

    def described(self) -> Errors:
        """Return what the general kernel needs. A structure that links rows adds its step."""
        return Errors(len(each_parameter(self.variances + self.blocks)), self.autocovariance)

    def degenerate(self) -> Floats:
        """Return as rows the directions that are not identified if its parameters are null."""
        return np.empty((0, self.described().size))

    def likelihood(self, independent: Prepared, fold: Fold) -> Likelihood | None:
        """Return the likelihood if the structure has a faster kernel of its own."""
        return None

    @property
    def has_kernel(self) -> bool:
        """Whether it has."""
        return type(self).likelihood is not ErrorStructure.likelihood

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

    def comments(self, values: Values, flat: list[str]) -> Iterator[Comment]:
        """Comment on the estimates; the likelihood is `flat` in some of them, or may be."""
        return iter(())

    def derived(self) -> Iterator[Derived]:
        """Yield the further rows that a report needs."""
        return iter(())

    def serial_test(self) -> SerialTest | None:
        """Return the test of its serial correlation, if it has any."""
        return None
