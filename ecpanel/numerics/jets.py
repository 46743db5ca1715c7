"""Numbers that carry their first two derivatives through arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecpanel.numerics.compiled import Floats


def _outer(left: Floats, right: Floats) -> Floats:
    return left[..., :, None] * right[..., None, :]


@dataclass(frozen=True, eq=False)
class Jet:
    """A number or an array. The derivatives in r variables are the last axes of the other two."""

    value: Floats
    gradient: Floats
    hessian: Floats

    @classmethod
    def constant(cls, value: float, count: int) -> Jet:
        """Return a number that depends on none of so many variables."""
        return cls(np.array(value), np.zeros(count), np.zeros((count, count)))

    @classmethod
    def variables(cls, values: Floats) -> list[Jet]:
        """Return the variables themselves."""
        axes, zeros = np.eye(len(values)), np.zeros((len(values), len(values)))
        return [cls(np.array(x), axis, zeros) for x, axis in zip(values, axes, strict=True)]

    @classmethod
    def stack(cls, jets: Sequence[Jet]) -> Jet:
        """Return an array of some."""
        return cls(
            *map(np.array, zip(*((x.value, x.gradient, x.hessian) for x in jets), strict=True))
        )

    def __getitem__(self, which: Any) -> Jet:
        return Jet(self.value[which], self.gradient[which], self.hessian[which])

    def __neg__(self) -> Jet:
        return Jet(-self.value, -self.gradient, -self.hessian)

    def __add__(self, other: Jet) -> Jet:
        derivatives = self.gradient + other.gradient, self.hessian + other.hessian
        return Jet(self.value + other.value, *derivatives)

    def __sub__(self, other: Jet) -> Jet:
        return self + -other

    def __mul__(self, other: Jet) -> Jet:
        left, right = self.value[..., None], other.value[..., None]
        mixed = _outer(self.gradient, other.gradient) + _outer(other.gradient, self.gradient)
        hessian = self.hessian * right[..., None] + mixed + left[..., None] * other.hessian
        return Jet(self.value * other.value, self.gradient * right + left * other.gradient, hessian)

    def __truediv__(self, other: Jet) -> Jet:
        inverse = 1 / other.value[..., None]
        slopes = other.gradient * inverse
        curves = 2 * _outer(slopes, slopes) - other.hessian * inverse[..., None]
        return self * Jet(inverse[..., 0], -slopes * inverse, curves * inverse[..., None])
