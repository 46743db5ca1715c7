"""Nulls that hold more parameters on their bounds than they have equations for.

Two variances that add up to zero are both zero. Read as one equation, that null would leave their
difference as a nuisance parameter, although it cannot move.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr

from ecpanel.lrc.hypotheses.faces import pin_faces, span
from ecpanel.lrc.hypotheses.quantities import Null
from ecpanel.lrc.maximize import definite, natural_units
from ecpanel.lrc.objective import Constraint, Objective, Point
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats, Integers

_NEGLIGIBLE = 1e-9  # an entry of the Jacobian, beside the largest of its row, in standard errors


def _immobile(jacobian: Floats, inward: Floats) -> Integers:
    """Return the parameters that no move along the null can take off their bounds.

    `inward` is +1 or −1 for a parameter on its lower or upper bound, and 0 for the others.
    """
    used = jacobian.any(axis=0)
    bounded = np.flatnonzero(inward * used)
    if len(bounded) < 2:
        return bounded[:0]
    from scipy.optimize import linprog

    # The unknowns are a move, then how far it takes each bounded parameter inside, up to one.
    size, count = len(inward), len(bounded)
    columns = jacobian / np.where(used, np.abs(jacobian).max(axis=0), 1.0)
    best = linprog(
        np.append(np.zeros(size), -np.ones(count)),
        A_ub=np.hstack([-np.diag(inward)[bounded], np.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=np.pad(columns, ((0, 0), (0, count))),
        b_eq=np.zeros(len(columns)),
        bounds=[(None, None)] * size + [(0, 1)] * count,
    )
    return bounded[best.x[size:] < 0.5]


def on_faces(null: Null, objective: Objective) -> Null:
    """Return the null with the covariances of any variance that it sets to zero."""
    pinned = pin_faces(null.constraint, objective)
    more = len(pinned.rows) - len(null.constraint.rows)
    return Null(null.df + more, pinned, pinned) if more > 0 else null


def _zeros(constraint: Constraint, objective: Objective) -> list[str]:
    """Name the entries of matrices that some equations of a face hold at zero."""
    places = np.unique(np.concatenate([m.places.ravel() for m in objective.matrices]))
    rows, basis = (
        objective.coordinates.matrix[places],
        span(constraint.rows[constraint.values == 0]),
    )
    left = np.linalg.norm(rows - rows @ basis.T @ basis, axis=1)
    return [objective.names[p] for p in places[left < _NEGLIGIBLE * np.linalg.norm(rows, axis=1)]]


def spell_out(null: Null, objective: Objective, restricted: Point) -> tuple[Null, str]:
    """Return the null with an equation for each parameter that it pins, and those in words.

    The words are empty if the null needs no more equations. A nonlinear one that does is refused.
    """
    if (joint := on_faces(null, objective)) is not null:
        stated = _zeros(null.constraint, objective)
        implied = [
            f"{name} = 0" for name in _zeros(joint.constraint, objective) if name not in stated
        ]
        return joint, ", ".join(implied) or "the covariance matrix is singular"
    theta, constraint = restricted.theta, null.constraint
    inward = (theta == objective.lower) * 1.0 - (theta == objective.upper)
    if np.count_nonzero(inward) < 2:
        return null, ""
    jacobian = constraint.linearize(theta)[1] * natural_units(definite(restricted.expected))
    if not (np.isfinite(jacobian).all() and jacobian.any(axis=1).all()):
        return null, ""  # the test reports these faults itself
    jacobian /= np.abs(jacobian).max(axis=1, keepdims=True)
    jacobian[np.abs(jacobian) < _NEGLIGIBLE] = 0.0
    pinned = _immobile(jacobian, inward)

    jacobian[:, pinned] = 0.0
    triangle, order = qr(jacobian.T, mode="r", pivoting=True)
    others = order[: np.count_nonzero(np.abs(np.diag(triangle)) > _NEGLIGIBLE)]
    if len(pinned) + len(others) <= null.df:
        return null, ""

    users = sorted(np.abs(objective.coordinates.matrix[:, pinned]).argmax(axis=0))
    values = objective.coordinates.to_user(theta)
    words = ", ".join(f"{objective.names[user]} = {values[user]:g}" for user in users)
    if constraint.curved is not None:
        raise EcpanelError(
            f"Within the bounds this null means that {words}, which its nonlinear form hides. "
            "State those equations themselves."
        )
    rows = constraint.rows[others]
    rows[:, pinned] = 0.0
    rows = np.vstack([np.eye(len(theta))[pinned], rows])
    spelled = Constraint(rows, rows @ theta)
    return Null(len(rows), spelled, spelled), words
