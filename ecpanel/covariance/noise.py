"""A persistent error beside a transitory one: AR(1) errors plus independent noise."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ecpanel.covariance.ar1.correlation import autocovariances
from ecpanel.covariance.ar1.structure import AR1, RHO, Persistent
from ecpanel.covariance.errors import ErrorStructure, SerialTest, Simpler, Start
from ecpanel.covariance.kalman import Series
from ecpanel.covariance.structure import Comment, Covariances, Values
from ecpanel.likelihood.domain import RESID, ParameterBlock
from ecpanel.likelihood.units.parts import Errors
from ecpanel.numerics.compiled import Floats

NOISE = "sigma2_noise"


class AR1Noise(Persistent):
    """Errors h periods apart have the covariance σ²ρ^h, and at h = 0 the noise's beside it."""

    name, title, simpler = "ar1+noise", "AR(1) plus noise", "Use errors='ar1'."

    @property
    def variances(self) -> tuple[ParameterBlock, ...]:
        return (ParameterBlock((RESID, NOISE)),)

    def covariance(self, first: Floats, second: Floats, values: Floats) -> Covariances:
        value, gradient, hessian = autocovariances(values[::2], np.abs(first - second))
        same, places = first == second, {(0, 2): hessian[0, 1], (2, 2): hessian[1, 1]}
        return Covariances(value + values[1] * same, np.insert(gradient, 1, same, axis=0), places)

    def described(self) -> Errors:
        return super().described()._replace(series=Series.of)

    def starts(self, entity: float, resid: float) -> Iterator[Start]:
        yield Start([resid, resid / 2, self.per_period(0.7)])
        yield Start([entity + resid / 2, resid / 2, self.per_period(0.97)], kept=0.0)
        for rho in self.within_bounds([0.2, -0.4, -0.9]):
            yield Start([resid / 10, resid, rho], further=True)

    def degenerate(self) -> Simpler:
        return Simpler((NOISE, RHO), ({RESID: 1.0, NOISE: -1.0}, {RHO: 1.0}))

    def nests(self, other: ErrorStructure) -> list[str] | None:
        return {self.name: [], AR1.name: [NOISE]}.get(other.name) if other.links else [NOISE, RHO]

    def comments(self, values: Values, flat: list[str]) -> Iterator[Comment]:
        if NOISE not in flat:
            yield from super().comments(values, flat)
            return
        yield Comment(
            f"The errors show too little serial correlation to be split in two, so {RESID}, "
            f"{NOISE} and {RHO} are not identified: only the sum of the two variances is. A "
            f"{RHO} near 1 can also stand in for an entity's effect. All intervals are the "
            "likelihood ratio's, and allow for this.",
            "errors not identified",
            advice="Use errors='ar1' or errors='independent'.",
        )

    def serial_test(self) -> SerialTest:
        return SerialTest((RHO,), "lrc", "LRC_α, two-sided")
