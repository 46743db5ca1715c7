"""Errors whose shocks never fade, alone or beside noise: the standard model of earnings."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import numpy as np

from ecpanel.covariance.errors import ErrorStructure, SerialTest, Start, option_for
from ecpanel.covariance.noise import NOISE
from ecpanel.covariance.structure import Comment, Covariances, Values
from ecpanel.data import Panel
from ecpanel.data.time.cadence import gaps_between
from ecpanel.likelihood.domain import RESID, ParameterBlock
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats


class RandomWalk(ErrorStructure):
    """Every entity's walk leaves 0 one usual gap before the panel's first period.

    So a missing row changes nothing for the others, and the entity's effect is the walk's start.
    """

    name, title = "random_walk", "random walk"

    def __init__(self, panel: Panel, gap: float) -> None:
        assert panel.position is not None and panel.calendar is not None
        self._origin, self._step = panel.position.min() - gap, panel.calendar.span(1)
        self.growth = panel.position - self._origin

    @classmethod
    def of(cls, panel: Panel | None) -> Self:
        assert panel is not None and panel.position is not None
        cls.check_cells(panel)
        if not len(gaps := gaps_between(panel.keys["entity"].codes, panel.position)):
            raise EcpanelError(
                f"{option_for(cls.name)} links the rows of an entity, and each has only one. Check "
                "entity=, or leave it out for a single series."
            )
        return cls(panel, float(np.quantile(gaps, 0.5, method="lower")))

    def covariance(self, first: Floats, second: Floats, values: Floats) -> Covariances:
        if ((steps := np.minimum(first, second) - self._origin) <= 0).any():
            raise EcpanelError(
                "The random walk starts at the fit's first period, and says nothing of earlier "
                "ones. Give the new rows periods from then on."
            )
        gradient = np.array([steps, first == second])[: len(values)]
        return Covariances(values @ gradient, gradient, {})

    def starts(self, entity: float, resid: float) -> Iterator[Start]:
        yield Start([resid / self.growth.mean()])

    def comments(self, values: Values, flat: list[str]) -> Iterator[Comment]:
        yield Comment(f"{RESID} is the variance that the random walk gains in {self._step}.")


class RandomWalkNoise(RandomWalk):
    """Either variance may be 0."""

    name, title = "random_walk+noise", "random walk plus noise"
    simpler = "Use errors='random_walk' or errors='independent'."

    @property
    def variances(self) -> tuple[ParameterBlock, ...]:
        return (ParameterBlock((RESID, NOISE)),)

    def starts(self, entity: float, resid: float) -> Iterator[Start]:
        step = resid / self.growth.mean()
        yield Start([step / 2, resid / 2])
        yield Start([step / 100, resid], further=True)
        yield Start([step, resid / 100], further=True)

    def nests(self, other: ErrorStructure) -> list[str] | None:
        return {self.name: [], RandomWalk.name: [NOISE]}.get(other.name) if other.links else [RESID]

    def serial_test(self) -> SerialTest:
        return SerialTest((RESID,), "lrc", "LRC_α, two-sided")
