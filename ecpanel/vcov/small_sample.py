"""Satterthwaite's and Kenward and Roger's (1997) tests, from the likelihood's own derivatives.

Both ask how much Φ = (X'V⁻¹X)⁻¹ moves with the estimated variances. They are written here in the
ratios and the logarithm of the residual variance, to which Φ is proportional; or in the
variances themselves, if the likelihood has no scale.
"""

from __future__ import annotations

import math

import numpy as np

from ecpanel.likelihood.parameters import Parameters
from ecpanel.lrc.maximize import RANK_DEFICIENT
from ecpanel.lrc.objective import Point
from ecpanel.lrc.small_sample import Approximation, Approximator
from ecpanel.lrc.statistics import covariance
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats
from ecpanel.vcov.free_directions import face_of

_EXACT = 1e-9  # Kenward and Roger's moments differ by no more where the F test is exact


class Sensitivity:
    """Φ for the working coefficients, and its derivatives."""

    def __init__(self, parameters: Parameters, estimate: Point) -> None:
        head, forms = parameters.coefficients, estimate.state.forms
        has_scale = len(estimate.state.ratios) < len(parameters.block_of)
        self._resid = float(estimate.theta[parameters.resid]) if has_scale else 1.0
        self.phi = self._resid * np.linalg.inv(forms.value[head, head])
        self._precision_slopes = forms.gradient[:, head, head] / self._resid
        self.slopes = -self.phi @ self._precision_slopes @ self.phi
        self._change = np.eye(len(parameters.block_of))
        if not has_scale:
            return
        self.slopes = np.array([*self.slopes, self.phi])

        # The Jacobian of (ratios, log s) in the covariance's parameters
        variances, resid = estimate.theta[head.stop :], parameters.resid - head.stop
        scales = np.array([block.scales for block in parameters.block_of.values()])
        change = np.eye(len(variances))
        change[scales, resid] = -variances[scales] / self._resid
        change[resid, resid] = 1.0
        change[scales] /= self._resid
        self._change = change[[*np.delete(range(len(variances)), resid), resid]]

    def _carry(self, spread: Floats) -> Floats:
        """Turn a covariance of the variances into one of the terms that `slopes` are in."""
        return self._change @ spread @ self._change.T

    def relative_changes(self, rows: Floats) -> Floats:
        """Return the derivatives of each row's log variance in the covariance's parameters."""
        changes = np.sum(rows @ self.slopes * rows, axis=2) / np.sum(rows @ self.phi * rows, axis=1)
        return self._change.T @ changes


def _observed_spread(parameters: Parameters, estimate: Point, whose: str) -> Floats:
    """Return the covariance of the variances, by the observed information.

    It takes as known a variance that is estimated at 0, or the rank of a singular matrix.
    """
    directions, added = face_of(parameters, estimate)
    information = directions.T @ estimate.observed @ directions + added
    spread, tail = covariance(information, None), directions[parameters.coefficients.stop :]
    if not (np.diag(spread) > 0).all():
        raise EcpanelError(
            f"{whose} degrees of freedom do not exist here: the likelihood is flat at the "
            "estimate. See fit.convergence, or use calibration='bootstrap'."
        )
    return tail @ spread @ tail.T


class Satterthwaite(Sensitivity):
    """Degrees of freedom that match the variance of a variance estimate, as in lmerTest."""

    def __init__(self, parameters: Parameters, estimate: Point) -> None:
        super().__init__(parameters, estimate)
        self._spread = self._carry(_observed_spread(parameters, estimate, "Satterthwaite's"))

    def __call__(self, rows: Floats) -> Approximation:
        """Split several rows into independent ones, and match the mean of their F statistic."""
        axes, roots, _ = np.linalg.svd(rows @ np.linalg.cholesky(self.phi), full_matrices=False)
        turned = axes.T @ rows
        changes = np.sum(turned @ self.slopes * turned, axis=2) / roots**2
        each = 2.0 / np.sum(self._spread @ changes * changes, axis=0)
        if each.min() <= 2.0:  # the mean is infinite
            return Approximation(rows @ self.phi @ rows.T, float(min(each.max(), 2.0)))
        return Approximation(
            rows @ self.phi @ rows.T, float(2 + len(each) / np.sum(1 / (each - 2)))
        )


class KenwardRoger(Sensitivity):
    """A covariance that allows for the estimated variances, and a scaled F.

    The term in V's second derivatives is left out, so that no parametrisation matters. Models of
    variance components have the expected information, as in pbkrtest. The others have the observed
    one, as in mmrm: only that holds if entities drop out because of their earlier outcomes.
    """

    def __init__(self, parameters: Parameters, estimate: Point) -> None:
        super().__init__(parameters, estimate)
        self._expansion, tail = estimate.state, slice(len(self.phi), None)
        if parameters.is_linear and not parameters.layout.linked:
            spread = covariance(estimate.expected[tail, tail], None)
        else:
            spread = _observed_spread(parameters, estimate, "Kenward and Roger's")
        self._spread = self._carry(spread)

    def _adjusted(self, rows: Floats) -> Floats:
        """Return the rows' Φ less Σ W_ab ∂²Φ/∂a∂b. Only the ratios curve it, not the scale."""
        exposure, count = rows @ self.phi, len(self._precision_slopes)
        lengths = np.linalg.norm(exposure, axis=1, keepdims=True)  # shorter columns lose digits
        columns, spread = np.pad(exposure / lengths, ((0, 0), (0, 1))), self._spread[:count, :count]
        curves = self._expansion.linear_curvature(columns) * (lengths * lengths.T / self._resid)
        twice = np.triu(spread) + np.triu(spread, 1)
        moved = exposure @ self._precision_slopes
        products = np.einsum("aik,ajk->ij", np.tensordot(spread, moved, 1) @ self.phi, moved)
        return exposure @ rows.T + np.tensordot(twice, curves, 2) - 2 * products

    def __call__(self, rows: Floats) -> Approximation:
        """Match two moments of Wald's statistic; the names are those of the paper's section 4."""
        q, whitened = len(rows), np.linalg.solve(np.linalg.cholesky(rows @ self.phi @ rows.T), rows)
        changes = whitened @ self.slopes @ whitened.T
        traces = np.trace(changes, axis1=1, axis2=2)
        a1 = traces @ self._spread @ traces
        a2 = np.einsum("ab,aij,bji", self._spread, changes, changes)
        adjusted = self._adjusted(rows)
        if abs(a1 - q * a2) <= _EXACT * a1:  # as for any single row; the formulas can reach 0/0
            return Approximation(adjusted, float(2 * q / a2))

        b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        rho = ((1 - a2 / q) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / q
        m = 4 + (q + 2) / (q * rho - 1)
        scale = m * (1 - a2 / q) / (m - 2)
        if not (0 < m < math.inf and scale > 0):
            raise EcpanelError(
                f"No F distribution has Kenward and Roger's moments for these {q} restrictions: "
                "the levels are too few. Use calibration='satterthwaite' or 'bootstrap'."
            )
        return Approximation(adjusted, float(m), float(scale))


def on_coefficients(of_rows: Approximator, head: slice, calibration: str) -> Approximator:
    """Make an approximator for all the parameters of one for the coefficients, the `head`."""

    def approximate(jacobian: Floats) -> Approximation:
        if jacobian[:, head.stop :].any():
            raise EcpanelError(
                f"calibration={calibration!r} is for coefficients alone. For a variance or a "
                "correlation, leave it out or use calibration='bootstrap'."
            )
        lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
        regular = np.isfinite(lengths).all() and lengths.all()
        if not regular or np.linalg.matrix_rank(jacobian / lengths) < len(jacobian):
            raise EcpanelError(RANK_DEFICIENT)
        return of_rows(jacobian[:, head])

    return approximate
