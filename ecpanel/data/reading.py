"""What a model asks of its data: columns, terms and effects, before any row is dropped."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from ecpanel.data.effects import Effects, find_effects
from ecpanel.data.formulas.context import Captured
from ecpanel.data.formulas.design import Design
from ecpanel.data.formulas.expressions import Expression, bare_column
from ecpanel.data.formulas.parsing import Term, parse_formula
from ecpanel.data.formulas.variables import choose_columns
from ecpanel.data.slope_option import add_vector, read_slopes
from ecpanel.data.slopes import SlopeDesign, SlopeSet, given_twice
from ecpanel.data.specification import Specification
from ecpanel.data.tables.table import Table
from ecpanel.data.terms import ERRORS
from ecpanel.data.variance_key import read_variance_formula
from ecpanel.messages import EcpanelError


class Reading(NamedTuple):
    """The columns in use, and the recipes that turn them into a model's rows."""

    columns: dict[str, pd.Series]
    dependent: Expression
    design: Design
    slopes: SlopeDesign
    effects: Effects
    instruments: Design = Design((), ())


def read_formula(
    formula: str, table: Table, specification: Specification, context: Mapping[str, Any]
) -> Reading:
    """Read a formula, whose names are columns or else come from `context`."""
    parsed = parse_formula(formula, map(str, specification.free_columns(table)))
    effects = find_effects(table, specification, parsed.effects, parsed.random)
    instrumented = tuple(term.text for term in parsed.endogenous)
    design = Design(parsed.terms, (), doubts=parsed.doubts, instrumented=instrumented)
    instruments = Design(parsed.instruments, ())
    asked, vectors = read_slopes(table, effects, design, has_formula=True)
    written = [*effects.sets, *read_variance_formula(specification.variance_formula)]
    sets = [*written, *asked]
    expressions = [parsed.dependent, *design.factors.values(), *instruments.factors.values()]
    expressions += [each for own in written for each in own.design.factors.values()]
    more = (each for own in asked for each in own.design.factors.values())
    expressions += [each for each in more if each.code or each.text not in vectors]
    columns, captured = choose_columns(expressions, table, context)
    for name, column in vectors.items():
        add_vector(columns, name, column, table)
    slopes = _slope_design(sets, effects, parsed.dependent, columns, captured)
    design, instruments = (_bound(each, columns, captured) for each in (design, instruments))
    return Reading(columns, parsed.dependent, design, slopes, effects, instruments)


def read_arrays(outcome: pd.Series, table: Table, specification: Specification) -> Reading:
    """Take as regressors all the columns that serve nothing else."""
    effects = find_effects(table, specification)
    regressors = specification.free_columns(table)
    columns = {str(name): table.column(name) for name in regressors}
    design = Design(tuple(Term((bare_column(str(name)),)) for name in regressors), tuple(columns))
    sets, vectors = read_slopes(table, effects, design, has_formula=False)
    of_variance = read_variance_formula(specification.variance_formula)
    expressions = (each for own in of_variance for each in own.design.factors.values())
    columns |= vectors | choose_columns(expressions, table, {})[0]
    text = "y" if outcome.name is None else str(outcome.name)
    name = f"{text} (dependent)" if text in columns else text  # a lag keeps its column's name
    columns, dependent = {name: outcome, **columns}, bare_column(name, text)
    slopes = _slope_design(sets + of_variance, effects, dependent, columns, design.captured)
    return Reading(columns, dependent, design, slopes, effects)


def _bound(design: Design, columns: Mapping[str, pd.Series], captured: Captured) -> Design:
    """Tell a design which of its names are columns, and what the others are."""
    used = {name for factor in design.factors.values() for name in factor.names}
    return replace(design, variables=tuple(n for n in columns if n in used), captured=captured)


def _check_given(term: Term, dependent: Expression, columns: Mapping[str, pd.Series]) -> None:
    """Raise if a term of the variance is made of the outcome."""
    outcome = [name for name in dependent.names if name in columns][:1]
    if any(name in outcome for factor in term.factors for name in factor.names):
        raise EcpanelError(
            f"variance_formula= cannot use {term.text!r}, which is made of the dependent variable: "
            "a likelihood takes its terms as given. Use regressors."
        )


def _slope_design(
    sets: list[SlopeSet],
    effects: Effects,
    dependent: Expression,
    columns: Mapping[str, pd.Series],
    captured: Captured,
) -> SlopeDesign:
    seen = set()
    for own in sets:
        for term in own.design.terms if own.only is None else ():
            key = own.factor, own.group, frozenset(each.text for each in term.factors)
            if key in seen:
                raise given_twice(own.factor, term.text)
            seen.add(key)
            if own.factor == ERRORS:
                _check_given(term, dependent, columns)
            elif term.text == dependent.text and term.factors[0].names == dependent.names:
                raise EcpanelError(
                    f"{term.text!r} is the dependent variable, so it cannot have a random slope. "
                    f"Give the effect {own.factor!r} a regressor instead."
                )
    bound = (replace(own, design=_bound(own.design, columns, captured)) for own in sets)
    return SlopeDesign(tuple(sorted(bound, key=lambda own: own.group)), effects.intercepts)
