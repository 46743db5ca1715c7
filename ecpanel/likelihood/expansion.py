"""The two functions on which the likelihood rests, to second order in the covariance's p ratios.

With V the covariance over the residual variance and M = [X y], they are log|V| and M'V⁻¹M. The
*ratios* are the covariance's other parameters: over the residual variance if they scale with it, as
the effects' variances do, and else as they are.
"""

from __future__ import annotations

import math
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from ecpanel.numerics.batches import times_stack
from ecpanel.numerics.compiled import Floats, compiled_as, kernel
from ecpanel.numerics.matrices import add_scaled, invert, trace_products

Statistics = Any  # all that a likelihood needs of the data; `expand` knows each kind


class Determinant(NamedTuple):
    """log|V|. Under REML it includes log|X'V⁻¹X|."""

    value: float
    gradient: Floats  # (p,)
    hessian: Floats  # (p, p); only the entries [a, b] with a ≤ b need be filled in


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

    def linear_curvature(self, columns: Floats) -> Floats:
        """Return that Hessian without the terms in V's second derivatives. Here it has none."""
        return self.curvature(columns)

    def along(self, theta: Floats) -> Expansion:
        """Return an expansion whose Hessian serves at least the residual at `theta`."""
        return self


@singledispatch
def expand(statistics: Statistics, reml: bool, ratios: Floats) -> Expansion:
    """Expand the likelihood at the given ratios. Statistics that kernels take register theirs."""
    return statistics.expand(reml, ratios)  # type: ignore[no-any-return]


@kernel(seconds=12)
def expand_once(statistics: Statistics, reml: bool, ratios: Floats) -> Expansion:
    """Do as `expand` does, outside a climb."""
    return expand(statistics, reml, ratios)


def whole_hessian(expansion: Expansion) -> Floats:
    """Return the Hessian of the forms, which some expansions compute only on demand."""
    forms = expansion.forms
    return forms.hessian if forms.hessian.size else expansion.curvature(np.eye(len(forms.value)))


def along(expansion: Expansion, theta: Floats) -> Expansion:
    """Do as `Expansion.along`, in a form that compiled code can call."""
    return expansion.along(theta)


compiled_as(along, lambda expansion, theta: expansion)

# Stands where nothing has been expanded yet: no ratios equal its own.
NOT_EXPANDED = Expansion(
    np.full(1, math.nan),
    Determinant(math.nan, np.empty(0), np.empty((0, 0))),
    Forms(np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0, 0, 0))),
    np.empty((0, 0)),
)


def zero_determinant(count: int, batch: tuple[int, ...] = ()) -> Determinant:
    """Return a determinant to add derivatives to, for `count` ratios."""
    return Determinant(0.0, np.zeros((count, *batch)), np.zeros((count, count, *batch)))


def zero_forms(count: int, columns: int, batch: tuple[int, ...] = ()) -> Forms:
    """Return forms to add to, for `count` ratios."""
    terms = np.zeros((count + 2, count, columns, columns, *batch))
    return Forms(terms[0, 0], terms[1], terms[2:])


def add_log_determinant(logdet: Determinant, inverse: Floats, gradient: Floats) -> None:
    """Add the derivatives of log|F|, but for tr(F⁻¹F_ab). F leads the matrices in `gradient`."""
    count, size = len(gradient), len(inverse)
    products = times_stack(inverse, gradient[:, :size, :size])
    for a in range(count):
        logdet.gradient[a] += np.trace(products[a])
    add_scaled(logdet.hessian[:count, :count], trace_products(products, products), -1.0)


def add_curvature_traces(logdet: Determinant, inverse: Floats, hessian: Floats) -> None:
    """Add that remaining term."""
    size = len(inverse)
    for a in range(len(hessian)):
        traces = trace_products(inverse.reshape(1, *inverse.shape), hessian[a, a:, :size, :size])
        add_scaled(logdet.hessian[a : a + 1, a : len(hessian)], traces, 1.0)


def finish(
    ratios: Floats, value: float, logdet: Determinant, forms: Forms, reml: bool
) -> Expansion:
    """Return the expansion whose log|V| has this `value` and the derivatives in `logdet`.

    V must be linear in the ratios. The information is then minus the Hessian of log|V|.
    """
    if reml:
        inverse, regressors_logdet = invert(forms.value[:-1, :-1].copy())
        value += regressors_logdet
        add_log_determinant(logdet, inverse, forms.gradient)
        add_curvature_traces(logdet, inverse, forms.hessian)
    information = np.zeros(logdet.hessian.shape)
    add_scaled(information, logdet.hessian, -1.0)
    return Expansion(
        ratios, Determinant(value, logdet.gradient, logdet.hessian), forms, information
    )
