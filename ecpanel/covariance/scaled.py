"""A structure with one variance, whose rows are each multiplied by a scale of their own."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ecpanel.covariance.errors import ErrorStructure, SerialTest, Simpler, option_for
from ecpanel.covariance.row_errors import RowErrors
from ecpanel.covariance.structure import Comment, Covariances, Derived, Lookup, Values
from ecpanel.likelihood.domain import ParameterBlock, each_parameter
from ecpanel.likelihood.parameters import Named
from ecpanel.likelihood.sums.rows import Rows
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats


class Scaled(ErrorStructure):
    """It leaves the correlations, and all that is said of them, to its base."""

    def __init__(self, base: ErrorStructure, option: str) -> None:
        if base.levels is not None:
            raise EcpanelError(
                f"{option} does not go with variance_by=. Make that category one of its terms."
            )
        if len(each_parameter(base.variances)) > 1:
            raise EcpanelError(
                f"{option} does not go with {option_for(base.name)}, which has several variances "
                f"already. {base.simpler}"
            )
        self.base, self.name, self.title = base, base.name, base.title
        self.links, self.stationary = base.links, base.stationary
        self.growth, self.unlisted, self.many_maxima = base.growth, base.unlisted, base.many_maxima

    @property
    def unscaled(self) -> ErrorStructure:
        return self.base

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        return self.base.blocks

    def covariance(self, first: Floats, second: Floats, values: Floats) -> Covariances:
        return self.base.covariance(first, second, values)

    def at(self, rows: Rows, variances: Floats, values: Values) -> RowErrors:
        weights = (1.0 if rows.weights is None else rows.weights) / self.scales(variances, values)
        own = {name: values[name] for name in each_parameter(self.base.blocks)}
        return self.base.at(replace(rows, weights=weights), np.ones(1), own)

    def degenerate(self) -> Simpler | None:
        return self.base.degenerate()

    def comments(self, values: Values, flat: list[str]) -> Iterator[Comment]:
        return self.base.comments(values, flat)

    def derived(self) -> Iterator[Derived]:
        return self.base.derived()

    def named(self, parameter: Lookup) -> dict[str, Named]:
        return self.base.named(parameter)

    def serial_test(self) -> SerialTest | None:
        return self.base.serial_test()
