"""A structure is a matrix of its parameters and coordinates, with two derivatives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import ClassVar, NamedTuple

from ecpanel.likelihood.domain import ParameterBlock
from ecpanel.likelihood.parameters import Named
from ecpanel.likelihood.units.parts import Covariances
from ecpanel.lrc.hypotheses.expressions import Parameter
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats

Values = Mapping[str, float]  # of a structure's parameters beside its variances, by name
Lookup = Callable[[str], Parameter]  # finds a parameter by its name, for an expression

_MARGIN = 1e-10  # nearer to a pole, too few digits of the distance are left
_LEAST_INFORMATION = 1e-4  # a standard error of 100


def parameter(
    name: str, lower: float, upper: float, start: float, singular: bool = False
) -> ParameterBlock:
    """Describe a parameter without units, at whose 0 the structure links nothing.

    Say whether the covariance is `singular` at its bounds. Climbs begin at `start`.
    """
    block = ParameterBlock((name,), "Correlation", lower, upper, scales=False)
    block = block._replace(least_information=_LEAST_INFORMATION, restart=start)
    at_pole = f"{name} must lie strictly between {lower:g} and {upper:g}."
    return (
        block._replace(poles=(lower, upper), margin=_MARGIN, at_pole=at_pole) if singular else block
    )


def level_names(labels: Iterable[Hashable], option: str) -> list[str]:
    """Write the levels that have a parameter each, or raise if two look alike."""
    cells = (label if isinstance(label, tuple) else (label,) for label in labels)
    names = [":".join(str(part).removesuffix(" 00:00:00") for part in cell) for cell in cells]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise EcpanelError(f"{option} has two levels that are written {twice!r}. Rename one.")
    return names


class Symbol(NamedTuple):
    """How a table writes a parameter."""

    words: str
    latex: str


class Comment(NamedTuple):
    """What a reader must know of a structure's estimates."""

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


class Structure(ABC):
    """The covariance over time of an entity's errors, or of a factor's effects.

    Its parameters are its variances, in which it is homogeneous, and then its `blocks`.
    """

    name: str  # the value of `errors=`; for effects, the argument that names the factors
    title: str  # what reports call it
    stationary = False  # saying that only the distance of two times matters saves work
    symbols: ClassVar[Mapping[str, Symbol]] = {}

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        """Its parameters beside the variances."""
        return ()

    @abstractmethod
    def covariance(self, first: Floats, second: Floats, values: Floats) -> Covariances:
        """Return the covariances at pairs of times, which are counted in periods."""

    def comments(self, values: Values, flat: list[str]) -> Iterator[Comment]:
        """Comment on the estimates; the likelihood is `flat` in some of them, or may be."""
        return iter(())

    def derived(self) -> Iterator[Derived]:
        """Yield the further rows that a report needs."""
        return iter(())

    def named(self, parameter: Lookup) -> dict[str, Named]:
        """Return the functions of several parameters that tests and reports know by name."""
        return {}
