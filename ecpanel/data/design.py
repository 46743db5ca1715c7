"""Terms and columns, turned into rows of regressors in the same way for the fit and later."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.parser import types as parsed

from ecpanel.data.columns import (
    check_finite,
    is_numeric,
    plain_values,
    refuse_non_categories,
    require_numbers,
    rows,
)
from ecpanel.data.context import Captured
from ecpanel.data.expressions import Expression, evaluate
from ecpanel.data.formula import Term
from ecpanel.data.labels import Coded, check_one_spelling, factorize, match
from ecpanel.data.variables import objects_for
from ecpanel.messages import EcpanelError, listing

_VARIANCE_NAMES = ("sigma2_entity", "sigma2_time", "sigma2_resid")
_MOST_DUMMY_ENTRIES = 2**30  # 8 GiB, of which encoding makes several copies


@dataclass(frozen=True)
class Design:
    """The recipe for the regressors, with whatever the fit's rows have taught it."""

    terms: tuple[Term, ...]
    variables: tuple[str, ...]
    """The columns that the terms use."""
    captured: Captured = field(default_factory=Captured)
    captured_names: frozenset[str] = frozenset()
    has_own_constant: bool = False
    """A column already spans the intercept, so every category must drop its first level."""
    state: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By factor, what transforms such as `center` have learnt."""
    levels: dict[str, pd.Index] = field(default_factory=dict)
    """By factor, the levels of a category."""
    names: tuple[str, ...] | None = None
    """The regressors' names; None until the first rows have been built."""

    @property
    def factors(self) -> dict[str, Expression]:
        """The distinct factors of all terms, by their text."""
        return {factor.text: factor for term in self.terms for factor in term.factors}


def build_values(
    design: Design,
    columns: Mapping[str, pd.Series],
    keep: np.ndarray | None,
    dependent: Expression | None,
    count: int,
    *,
    direct: bool = True,
) -> tuple[np.ndarray, Design]:
    """Build a row for each regressor, then one for `dependent`, from the `count` kept rows.

    State and levels that `design` holds are used, and the rest is learnt: the design returned
    has both. `direct=False` sends even purely numeric terms through formulaic.
    """
    design = replace(design, state=copy.deepcopy(design.state), levels=dict(design.levels))
    factors = _Factors(design, columns, keep, count)
    spare = int(dependent is not None)
    with np.errstate(all="ignore"):
        values, names = _terms(factors, spare, direct)
        if dependent is not None:
            values[-1] = factors.dependent(dependent)
            check_finite(values[-1], dependent.text)
    for name, row in zip(names, values, strict=False):
        check_finite(row, name)
    _check_names(names)
    return values, replace(design, names=names)


def factor_values(
    design: Design, columns: Mapping[str, pd.Series], keep: np.ndarray | None, count: int
) -> Iterator[tuple[str, Any, bool]]:
    """Yield each factor's text, its values before encoding, and whether `C` marks it."""
    factors = _Factors(replace(design, state={}), columns, keep, count)
    for text, expression in design.factors.items():
        with np.errstate(all="ignore"):
            values, metadata = factors.evaluate(expression)
        yield text, values, _is_marked_category(metadata)


def name_regressors(design: Design, example: Mapping[str, pd.Series]) -> Design:
    """Complete a design that has all its levels, from one row whose values do not matter."""
    with np.errstate(all="ignore"):
        _, names = _terms(_Factors(replace(design, state={}), example, None, 1), 0, direct=True)
    _check_names(names)
    return replace(design, names=names)


@dataclass(frozen=True)
class _Factors:
    """Evaluates factors one at a time, so that only one temporary column is alive."""

    design: Design
    columns: Mapping[str, pd.Series]
    keep: np.ndarray | None
    count: int

    def evaluate(self, expression: Expression) -> tuple[Any, Any]:
        """Give a factor's values, and formulaic's note on how to encode them, if any."""
        design, text = self.design, expression.text
        names = {use.name for use in expression.uses if use.role != "function"}
        columns = {n: plain_values(self.columns[n], self.keep) for n in names & set(self.columns)}
        objects = objects_for(expression, columns, design.captured, design.captured_names)
        values = evaluate(expression, columns, objects, design.state.setdefault(text, {}))
        if expression.code is None:
            return values, None
        metadata = None
        if isinstance(values, FactorValues):
            values, metadata = values.__wrapped__, values.__formulaic_metadata__
        if isinstance(values, dict):
            return values, metadata
        if np.shape(values)[:1] != (self.count,):
            raise EcpanelError(
                f"The term {text!r} does not give one value for each of the {rows(self.count)}. "
                "Build it from columns of the data."
            )
        return (plain_values(pd.Series(values)) if np.ndim(values) == 1 else values), metadata

    def dependent(self, expression: Expression) -> np.ndarray:
        values, metadata = self.evaluate(expression)
        if _is_marked_category(metadata) or np.ndim(values) != 1:
            raise EcpanelError(
                f"The dependent variable {expression.text!r} must be one numeric column."
            )
        return require_numbers(values, expression.text, "dependent variable")

    def encodable(self, expression: Expression) -> Any:
        """Give a factor as formulaic should see it: floats, or a category with fixed levels."""
        text, design = expression.text, self.design
        values, metadata = self.evaluate(expression)
        if np.ndim(values) == 1:
            marked = _is_marked_category(metadata) or text in design.levels
            if marked or not is_numeric(values):
                if not marked:
                    refuse_non_categories(values, text)
                    if design.names is not None:
                        require_numbers(values, text, "regressor")
                values = self.category(pd.Series(values, name=text), text)
            else:
                values = values.astype(np.float64, copy=False)
        return values if metadata is None else FactorValues(values, metadata=metadata)

    def category(self, column: pd.Series, text: str) -> pd.Series:
        coded = code_category(column, text)
        levels = self.design.levels.setdefault(text, coded.labels)
        if len(levels) * self.count > _MOST_DUMMY_ENTRIES:
            raise EcpanelError(
                f"{text!r} has {len(levels):,} levels, whose dummies would take "
                f"{8e-9 * len(levels) * self.count:,.0f} GB. Group its levels, or leave it out: "
                "entity= and time= need no dummies."
            )
        codes = coded.codes if levels is coded.labels else match(coded, levels, text)
        if codes.min() < 0:
            raise EcpanelError(
                f"{text!r} has levels that the fit did not see: "
                f"{listing(coded.select(codes < 0).labels.tolist())}. They have no coefficient; "
                f"the known levels are {listing(levels.tolist())}."
            )
        return pd.Series(pd.Categorical.from_codes(codes, levels))


def code_category(column: pd.Series, text: str) -> Coded:
    """Code a categorical factor, which must have a level in every row."""
    coded = factorize(column, keep_category_order=True)
    if (missing := coded.missing()) is not None:
        raise EcpanelError(
            f"The term {text!r} gives no category in {rows(int(missing.sum()))}. "
            "Make it cover every row, or remove these rows."
        )
    check_one_spelling(coded.labels, text)
    return coded


def _is_marked_category(metadata: Any) -> bool:
    return metadata is not None and metadata.kind is parsed.Factor.Kind.CATEGORICAL


def _terms(factors: _Factors, spare: int, direct: bool) -> tuple[np.ndarray, tuple[str, ...]]:
    built = _numeric_terms(factors, spare) if direct and not factors.design.levels else None
    return built or _encoded_terms(factors, spare)


def _numeric_terms(factors: _Factors, spare: int) -> tuple[np.ndarray, tuple[str, ...]] | None:
    """Write products of numeric columns in place; give up at any other kind of term."""
    terms = factors.design.terms
    if any(term.literals for term in terms):
        return None
    values = np.empty((len(terms) + spare, factors.count))
    for row, term in zip(values, terms, strict=False):
        if not term.factors:
            row[:] = 1.0
        for position, expression in enumerate(term.factors):
            column, metadata = factors.evaluate(expression)
            if metadata is not None or not is_numeric(column) or column.ndim != 1:
                return None
            if position:
                row *= column
            else:
                row[:] = column
            del column
    names = (":".join(factor.text for factor in term.factors) or "Intercept" for term in terms)
    return values, tuple(names)


def _encoded_terms(factors: _Factors, spare: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """Let formulaic expand categories, splines and their interactions to full rank."""
    design = factors.design
    expressions = design.factors
    evaluated = {text: factors.encodable(factor) for text, factor in expressions.items()}
    hidden = int(design.has_own_constant)
    terms = [_lookup_term(term) for term in (Term(()),) * hidden + design.terms]
    formula = SimpleFormula(terms, _ordering="none")
    spec: Any = ModelSpec(formula=formula, output="numpy", na_action="ignore")  # type: ignore[arg-type]
    try:
        matrix = spec.get_model_matrix(pd.DataFrame(index=range(factors.count)), context=evaluated)
        structure = matrix.model_spec.structure
        names = tuple(name for term in structure[hidden:] for name in term.columns)
        values = np.empty((len(names) + spare, factors.count))
        values[: len(names)] = np.asarray(matrix).T[hidden:]
    except MemoryError:
        raise
    except Exception as error:  # contrasts are the user's code too
        raise EcpanelError(
            f"The terms {listing(expressions)} cannot be encoded ({type(error).__name__}: "
            f"{error}). Check their contrasts and reference levels."
        ) from error
    for term, encoded in zip(design.terms, structure[hidden:], strict=True):
        for factor in term.factors:
            if not encoded.columns and len(levels := design.levels.get(factor.text, ())) == 1:
                raise EcpanelError(
                    f"{factor.text!r} is {listing(list(levels))} in every complete row, so it "
                    "has no effect to estimate. Leave it out."
                )
    return values, names


def _lookup_term(term: Term) -> parsed.Term:
    # Not "1": formulaic tells factors apart by their text, and a column may have that name.
    literals = term.literals or (() if term.factors else ("1.00",))
    return parsed.Term(
        [parsed.Factor(literal, eval_method="literal") for literal in literals]
        + [parsed.Factor(factor.text, eval_method="lookup") for factor in term.factors]
    )


def _check_names(names: tuple[str, ...]) -> None:
    for name, count in Counter(names).items():
        if name in _VARIANCE_NAMES:
            raise EcpanelError(f"{name!r} is the name of a variance. Rename that column.")
        if count > 1:
            raise EcpanelError(f"Several regressors are named {name!r}. Rename or drop one.")
