"""The terms that are made of the dependent variable, or of an endogenous regressor."""

from __future__ import annotations

import ast
from collections.abc import Collection, Sequence

from ecpanel.data.formulas.design import Design
from ecpanel.data.formulas.expressions import Expression
from ecpanel.data.formulas.parsing import Term
from ecpanel.data.formulas.parts import Sheet
from ecpanel.data.formulas.variables import MEANS, SHIFTS, standard_calls
from ecpanel.data.remarks import Remark
from ecpanel.messages import EcpanelError, listing

_SHIFT_METHODS = {"shift", "diff", "pct_change", "rolling", "expanding", "ewm", "cumsum"}


def outcome_terms(
    terms: Sequence[Term], dependent: Expression, sheet: Sheet
) -> tuple[frozenset[str], list[Remark]]:
    """Find the terms that use the outcome from another period or through a mean, and remark."""
    outcome = next((name for name in dependent.names if name in sheet.columns), None)
    if outcome is None:
        return frozenset(), []
    left = _uses(dependent, outcome, sheet)  # in lead(y) ~ y, the right side is the past
    uses = {
        term.text: left.union(*(_uses(factor, outcome, sheet) for factor in term.factors))
        for term in terms
        if any(outcome in factor.names for factor in term.factors)
    }
    remarks = []
    if any("shift" in use for use in uses.values()):
        caveat = (
            f"The regressors use {outcome!r}, of the dependent variable, from another period. That "
            "is correlated with the entity effect, so random-effects estimates are inconsistent "
            "unless the periods are many or the model is built with dynamic=True."
        )
        advice = f"That option takes the term lag({dependent.text})."
        remarks.append(Remark(caveat, advice))
    if {"mean"} in uses.values():
        caveat = (
            f"The regressors use a mean of {outcome!r}, of the dependent variable. That contains "
            "each row's own error, so its coefficient tends to 1 and the effects' variance to 0, "
            "whatever the truth."
        )
        remarks.append(Remark(caveat, "Take means of the regressors only."))
    return frozenset(text for text, use in uses.items() if use), remarks


def check_instruments(
    design: Design,
    instruments: Design,
    dependent: Expression,
    shifted: Collection[str],
    columns: Collection[str],
) -> list[Remark]:
    """Raise if one is made of the row's own outcome, and remark on any endogenous one.

    A lag is no exception, since the entity's mean holds the errors of all its periods.
    """
    outcome = {next((name for name in dependent.names if name in columns), None)}
    used = {
        term.text: {name for factor in term.factors for name in factor.names if name in columns}
        for term in (*design.terms, *instruments.terms)
    }
    for term in instruments.terms:
        if term.text not in shifted and used[term.text] & outcome:
            raise EcpanelError(
                f"{term.text!r} is made of the dependent variable, so it cannot be an instrument."
            )
    endogenous = [used.pop(term) for term in design.instrumented]
    if not (made := [term for term in used if any(own <= used[term] for own in endogenous if own)]):
        return []
    caveat = f"A function of an endogenous regressor is taken as exogenous: {listing(made)}."
    advice = (
        "That can bias every coefficient. Leave it out, or put it before the ~ in the brackets."
    )
    return [Remark(caveat, advice)]


def _uses(expression: Expression, column: str, sheet: Sheet) -> set[str]:
    """Say whether an expression takes a "shift" of the column, and whether a "mean"."""
    calls = standard_calls(expression, SHIFTS + MEANS, sheet.columns, sheet.captured)
    sources = [("shift" if name in SHIFTS else "mean", n.args[0]) for name, n in calls if n.args]
    for node in ast.walk(expression.tree):
        match node:
            case ast.Call(ast.Attribute(owner, method)) if method in _SHIFT_METHODS:
                sources.append(("shift", owner))
            case ast.Call(ast.Attribute(owner, "transform"), [ast.Constant("mean")]):
                sources.append(("mean", owner))
    return {kind for kind, source in sources if column in expression.part(source).names}
