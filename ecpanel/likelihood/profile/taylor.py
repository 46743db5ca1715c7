"""A polynomial in the ratios that stands in for a costly likelihood near one of its expansions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.expansion import Determinant, Expansion, Forms, expand
from ecpanel.numerics.batches import times_vector
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.matrices import add_scaled


class Taylor(NamedTuple):
    """The derivatives, in p ratios, of m functions: log|V|, then the entries of M'V⁻¹M."""

    centre: Floats  # (p,)
    value: Floats  # (m,)
    gradient: Floats  # (m, p)
    hessian: Floats  # (m, p, p)
    third: Floats  # (m, p, p, p); zero for a quadratic
    # (p, p, 1 + p): what the information has beyond minus the Hessian of log|V|, and its gradient
    nonlinear: Floats

    @classmethod
    def of(cls, expansion: Expansion, neighbours: Sequence[Expansion] = ()) -> Taylor:
        """Take an expansion. With a neighbour a small step away in each ratio, it is a cubic."""
        logdet, forms, count = expansion.logdet, expansion.forms, len(expansion.ratios)
        hessian, nonlinear = _hessians(expansion), np.zeros((count, count, 1 + count))
        nonlinear[..., 0] = plain = expansion.information + logdet.hessian
        third = np.zeros((*hessian.shape, count))
        for a, other in enumerate(neighbours):
            step = other.ratios[a] - expansion.ratios[a]
            third[..., a] = (_hessians(other) - hessian) / step
            nonlinear[..., 1 + a] = (other.information + other.logdet.hessian - plain) / step
        gradient = np.column_stack([logdet.gradient, forms.gradient.reshape(count, -1)]).T.copy()
        value = np.append(logdet.value, forms.value)
        return cls(expansion.ratios, value, gradient, hessian, third, nonlinear)


def _hessians(expansion: Expansion) -> Floats:
    count = len(expansion.ratios)
    hessians = np.dstack(
        [expansion.logdet.hessian, expansion.forms.hessian.reshape(count, count, -1)]
    )
    for b in range(count):
        hessians[b, :b] = hessians[:b, b]
    return hessians.transpose(2, 0, 1).copy()


def _times(derivatives: Floats, step: Floats) -> Floats:
    """Contract the last axis of some derivatives with a step, and flatten the others."""
    return times_vector(derivatives.reshape(-1, len(step)), step)


@expand.register(Taylor)
def expand_taylor(taylor: Taylor, reml: bool, ratios: Floats) -> Expansion:
    """Evaluate the polynomial, which is already that of the criterion in use."""
    count, functions = len(ratios), len(taylor.value)
    step, columns = ratios - taylor.centre, int((functions - 1) ** 0.5)
    slopes, curves = taylor.gradient.ravel(), taylor.hessian.ravel()
    changes = _times(taylor.third, step)
    value = taylor.value + _times(slopes + _times(curves / 2 + changes / 6, step), step)
    gradient = (slopes + _times(curves + changes / 2, step)).reshape(functions, count)
    hessian = (curves + changes).reshape(functions, count * count)

    logdet = Determinant(value[0], gradient[0], hessian[0].reshape(count, count))
    forms = Forms(
        value[1:].reshape(columns, columns),
        gradient[1:].T.copy().reshape(count, columns, columns),
        hessian[1:].T.copy().reshape(count, count, columns, columns),
    )
    terms = np.ones(1 + count)
    for a in range(count):
        terms[1 + a] = step[a]
    information = _times(taylor.nonlinear, terms).reshape(count, count)
    add_scaled(information, logdet.hessian, -1.0)
    return Expansion(ratios, logdet, forms, information)
