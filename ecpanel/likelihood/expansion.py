"""The two functions on which the likelihood rests, to second order in the covariance's p ratios.

With V the covariance over the residual variance and M = [X y], they are log|V| and M'V⁻¹M. The
*ratios* are the covariance's other parameters: over the residual variance if they scale with it, as
the effects' variances do, and else as they are.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ecpanel.numerics.compiled import Floats, compiled_as, inlined, internal, kernel
from ecpanel.numerics.matrices import invert, leading, multiply, trace_product


class Determinant(NamedTuple):
    """log|V|. Under REML it includes log|X'V⁻¹X|."""

    value: float
    gradient: Floats  # (p,)
    hessian: Floats  # (p, p); only entries [a, b] with a ≤ b are filled in


class Forms(NamedTuple):
    """M'V⁻¹M, for k columns."""

    value: Floats  # (k, k)
    gradient: Floats  # (p, k, k)
    hessian: Floats  # (p, p, k, k), likewise


class Expansion(NamedTuple):
    """The expansion at some ratios. It is the costly part of an evaluation."""

    ratios: Floats  # (p,)
    logdet: Determinant
    forms: Forms
    # (p, p), filled in like a Hessian: tr(V⁻¹VₐV⁻¹V_b), which is twice the expected information.
    # Under REML the projection P takes the place of V⁻¹.
    information: Floats

    def curvature(self, columns: Floats) -> Floats:
        """Return the Hessian of the forms of c combinations of M, given as (c, k)."""
        return columns @ self.forms.hessian @ columns.T

    def along(self, theta: Floats) -> Expansion:
        """Return an expansion whose Hessian serves at least the residual at `theta`."""
        return self


def whole_hessian(expansion: Expansion) -> Floats:
    """Return the Hessian of the forms, which some expansions compute only on demand."""
    forms = expansion.forms
    return forms.hessian if forms.hessian.size else expansion.curvature(np.eye(len(forms.value)))


def along(expansion: Any, theta: Floats) -> Expansion:
    """Call that method, which kernels cannot."""
    return expansion.along(theta)  # type: ignore[no-any-return]


compiled_as(along, lambda expansion, theta: expansion)

# Stands where nothing has been expanded yet: no ratios equal its own.
NOT_EXPANDED = Expansion(
    np.empty(0),
    Determinant(math.nan, np.empty(0), np.empty((0, 0))),
    Forms(np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0, 0, 0))),
    np.empty((0, 0)),
)


@inlined
def zero_determinant(count: int) -> Determinant:
    """Return a determinant to add derivatives to, for `count` ratios."""
    return Determinant(0.0, np.zeros(count), np.zeros((count, count)))


@internal
def zero_forms(count: int, columns: int) -> Forms:
    """Return forms to add to, for `count` ratios."""
    terms = np.zeros((count + 2, count, columns, columns))
    return Forms(terms[0, 0], terms[1], terms[2:])


@inlined
def finish(
    ratios: Floats, value: float, logdet: Determinant, forms: Forms, reml: bool
) -> Expansion:
    """Return the expansion whose log|V| has this `value` and the derivatives in `logdet`.

    Where V is linear in the ratios, the information is minus the Hessian of log|V|. Where it is
    not, the caller must add tr(V⁻¹V_ab).
    """
    if reml:
        value += _add_regressor_determinant(logdet, forms)
    information = np.empty_like(logdet.hessian)
    for a in range(len(information)):
        for b in range(len(information)):
            information[a, b] = -logdet.hessian[a, b]
    return Expansion(
        ratios, Determinant(value, logdet.gradient, logdet.hessian), forms, information
    )


@kernel
def _add_regressor_determinant(logdet: Determinant, forms: Forms) -> float:
    """Add the derivatives of log|X'V⁻¹X| to `logdet`, and return its value."""
    count, regressors = len(forms.gradient), len(forms.value) - 1
    inverse = leading(forms.value, regressors, regressors)
    value = invert(inverse)
    slopes = np.empty((count, regressors, regressors))
    for b in range(count):
        multiply(inverse, leading(forms.gradient[b], regressors, regressors), slopes[b])
        logdet.gradient[b] += trace_product(inverse, forms.gradient[b])
        for a in range(b + 1):
            logdet.hessian[a, b] += trace_product(inverse, forms.hessian[a, b])
            logdet.hessian[a, b] -= trace_product(slopes[a], slopes[b])
    return value
