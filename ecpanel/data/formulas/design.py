"""Terms and columns, turned into rows of regressors in the same way for the fit and later."""

from __future__ import annotations

import ast
import copy
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula, ModelSpec
from formulaic.parser import types as parsed
from formulaic.transforms import C

from ecpanel.data.formulas.context import Captured
from ecpanel.data.formulas.expressions import Expression
from ecpanel.data.formulas.parsing import Doubt, Term
from ecpanel.data.formulas.parts import Sheet
from ecpanel.data.formulas.storage import Storage
from ecpanel.data.formulas.variables import Category, objects_for, standard_calls
from ecpanel.data.formulas.width import EXPANSIONS, check_width, stated_width
from ecpanel.data.tables.columns import (
    UNGROUPED_SHIFT,
    USE_LAGS,
    check_finite,
    is_numeric,
    plain_values,
    refuse_non_categories,
    require_numbers,
    rows,
)
from ecpanel.data.tables.indicators import Indicators, other_places
from ecpanel.data.tables.labels import Coded, check_one_spelling, factorize, match
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics import short_cuts

_VARIANCE_NAMES = ("sigma2_entity", "sigma2_time", "sigma2_resid")
_Encoded = tuple[np.ndarray, tuple[Indicators, ...], list[list[str]]]  # the last has names by term


@dataclass(frozen=True)
class Design:
    """The recipe for the regressors, with whatever the fit's rows have taught it."""

    terms: tuple[Term, ...]
    variables: tuple[str, ...]
    """The user's columns that the terms use."""
    captured: Captured = field(default_factory=Captured)
    doubts: tuple[Doubt, ...] = ()
    steps: Sequence[Any] = ()
    """How new rows get the columns that the fit made from the user's."""
    needs: dict[str, list[str]] = field(default_factory=dict)
    """As in the fit's `Sheet`."""
    has_own_constant: bool = False
    """A column already spans the intercept, so every category must drop its first level."""
    state: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By factor, what transforms such as `center` have learnt."""
    levels: dict[str, pd.Index] = field(default_factory=dict)
    """By factor, the levels of a category."""
    booleans: set[str] = field(default_factory=set)
    """The factors that are True or False."""
    codings: Captured = field(default_factory=Captured)
    """By factor, the options of `C`, which may have been computed from the fit's rows."""
    encoder_state: dict[str, Any] = field(default_factory=dict)
    """formulaic's own record, for the categories that the user's functions mark."""
    names: tuple[str, ...] | None = None
    """The regressors' names; None until the first rows have been built."""
    term_of: dict[str, str] = field(default_factory=dict)
    """By regressor, the term that it comes from."""
    outcome_terms: frozenset[str] = frozenset()
    """The terms that use the dependent variable's column from another period, or its mean."""
    instrumented: tuple[str, ...] = ()
    """The terms that have instruments."""
    storage: dict[str, Storage] = field(default_factory=dict)
    """By column that code uses, how the fit held it."""

    @property
    def factors(self) -> dict[str, Expression]:
        """The distinct factors of all terms, by their text."""
        return {factor.text: factor for term in self.terms for factor in term.factors}

    @property
    def categories(self) -> set[str]:
        """The factors that are categories, or are True or False."""
        return {*self.levels, *self.booleans}

    def prepared(self, factors: list[Expression], steps: list, needs: dict) -> Design:
        """Use these factors, which look up the columns that `steps` make, for those so spelt."""
        new = {factor.text: factor for factor in factors}
        terms = (replace(t, factors=tuple(new[f.text] for f in t.factors)) for t in self.terms)
        return replace(self, terms=tuple(terms), steps=steps, needs=needs)


class Built(NamedTuple):
    """A row for each regressor, then any dependent variable, and what the design has learnt."""

    dense: np.ndarray  # all the rows but those of the `sets`
    design: Design
    sets: tuple[Indicators, ...] = ()


def build_values(
    design: Design,
    columns: Mapping[str, pd.Series],
    keep: np.ndarray | None,
    dependent: Expression | None,
    count: int,
    compact: bool = False,
) -> Built:
    """Build the regressors and `dependent` from the `count` kept rows.

    State and levels that `design` holds are used, and the rest is learnt: the design returned
    has both. If `compact`, the dummies of large categories are not formed.
    """
    factors = _Factors(design, columns, keep, count)
    with np.errstate(all="ignore"):
        values, sets, names = _terms(factors, int(dependent is not None), compact)
        if dependent is not None:
            values[-1] = factors.dependent(dependent)
            check_finite(values[-1], dependent.text)
    design = replace(factors.design, names=tuple(names), term_of=names)
    for place, row in zip(other_places(values, sets), values, strict=True):
        if place < len(names):
            check_finite(row, list(names)[place])
    return Built(values, design, sets)


def factor_values(
    design: Design, columns: Mapping[str, pd.Series], keep: np.ndarray | None, count: int
) -> Iterator[tuple[str, Any, bool]]:
    """Yield each factor's text, its values before encoding, and whether `C` marks it."""
    factors = _Factors(design, columns, keep, count)
    for text, expression in design.factors.items():
        yield text, factors.values(expression), text in factors.design.codings


def name_regressors(design: Design, example: Mapping[str, pd.Series]) -> Design:
    """Complete a design that has all its levels, from one row whose values do not matter."""
    factors = _Factors(design, example, None, 1)
    with np.errstate(all="ignore"):
        names = _terms(factors, 0, False)[2]
    return replace(design, names=tuple(names), term_of=names, booleans=factors.design.booleans)


class _Factors:
    """Gives the factors of some rows one at a time, and teaches its own copy of the design."""

    def __init__(
        self, design: Design, columns: Mapping[str, pd.Series], keep: np.ndarray | None, count: int
    ) -> None:
        self.keep, self.count = keep, count
        index = next((column.index for column in columns.values()), pd.RangeIndex(count))
        self.sheet = Sheet(dict(columns), index, design.captured)
        self.design = replace(
            design,
            state=copy.deepcopy(design.state),
            levels=dict(design.levels),
            booleans=set(design.booleans),
            codings=Captured(design.codings),
            encoder_state=copy.deepcopy(design.encoder_state),
        )

    def values(self, expression: Expression) -> Any:
        values = self._values(expression)
        if is_numeric(values) and values.dtype == bool:
            self.design.booleans.add(expression.text)
        return values

    def _values(self, expression: Expression) -> Any:
        design, text = self.design, expression.text
        if expression.code is None:
            return plain_values(self.sheet.columns[expression.uses[0].name], self.keep)
        values = self.sheet.evaluate(expression, self.keep, design.state.setdefault(text, {}))
        if isinstance(values, Category):
            if isinstance(values.levels, Sized):
                check_width([[text]], {text: len(values.levels)}, [text], self.count)
            levels = None if values.levels is None else list(values.levels)
            design.codings.setdefault(text, replace(values, data=None, levels=levels))
            values = Category.unmarked(values.data)
        if not isinstance(values, dict) and np.shape(values)[:1] != (self.count,):
            raise EcpanelError(
                f"The term {text!r} does not give one value for each of the {rows(self.count)}. "
                "Build it from columns of the data."
            )
        plain = np.ndim(values) == 1 and not isinstance(values, FactorValues)
        return plain_values(pd.Series(values, copy=False)) if plain else values

    def dependent(self, expression: Expression) -> np.ndarray:
        values = self.values(expression)
        if expression.text in self.design.codings or np.ndim(values) != 1:
            raise EcpanelError(
                f"The dependent variable {expression.text!r} must be one numeric column."
            )
        if not is_numeric(values):
            self.sheet.blame_text(expression)
        return require_numbers(values, expression.text, "dependent variable")

    def encodable(self, expression: Expression) -> Any:
        """Give a factor as formulaic should see it: floats, or a category with fixed levels."""
        text, design = expression.text, self.design
        values = self.values(expression)
        coding, known = design.codings.get(text), design.levels.get(text)
        if np.ndim(values) != 1 or (isinstance(values, FactorValues) and known is None):
            return values
        if coding is None and known is None and is_numeric(values):
            return values.astype(np.float64, copy=False)
        coded = code_category(pd.Series(values[:], dtype=values.dtype, name=text), text)
        if coding is None and known is None:
            try:
                if not isinstance(values.dtype, pd.CategoricalDtype):
                    refuse_non_categories(coded.labels, text, np.bincount(coded.codes))
                if design.names is not None:
                    require_numbers(values, text, "regressor")
            except EcpanelError:
                self.sheet.blame_text(expression)
                raise
        levels = design.levels.setdefault(text, coded.labels)
        codes = coded.codes if levels is coded.labels else match(coded, levels, text)
        if codes.min() < 0:
            raise EcpanelError(
                f"{text!r} has levels that the fit did not see: "
                f"{listing(coded.select(codes < 0).labels.tolist())}. They have no coefficient; "
                f"the known levels are {listing(levels.tolist())}."
            )
        if isinstance(values, FactorValues):
            return values
        category = pd.Series(pd.Categorical.from_codes(codes, levels))
        if coding is None:
            return category
        if coding.levels is not None and (outside := levels[~levels.isin(coding.levels)].tolist()):
            raise EcpanelError(f"In {text!r}, levels= lacks {listing(outside)}. List every level.")
        return C(
            category, coding.contrasts, levels=coding.levels, spans_intercept=coding.spans_intercept
        )


def code_category(column: pd.Series, text: str) -> Coded:
    """Code a categorical factor, which must have a level in every row."""
    coded = factorize(column, keep_category_order=True)
    if (missing := coded.missing()) is not None:
        raise EcpanelError(
            f"The term {text!r} gives no category in {rows(int(missing.sum()))}. "
            + (
                USE_LAGS
                if UNGROUPED_SHIFT.match(text)
                else "Make it cover every row, or remove these rows."
            )
        )
    check_one_spelling(coded.labels, text)
    return coded


def _terms(
    factors: _Factors, spare: int, compact: bool
) -> tuple[np.ndarray, tuple[Indicators, ...], dict[str, str]]:
    """Give the regressors' rows, and their names, each with its term."""
    if any(use.name in EXPANSIONS for each in factors.design.factors.values() for use in each.uses):
        _check_width(factors, {})
    built = None if factors.design.levels else _numeric_terms(factors, spare)
    values, sets, by_term = built or _encoded_terms(factors, spare, compact)
    pairs = zip(factors.design.terms, by_term, strict=True)
    names = [(name, term.text) for term, own in pairs for name in own]
    for name, count in Counter(name for name, _ in names).items():
        if name in _VARIANCE_NAMES:
            raise EcpanelError(f"{name!r} is the name of a variance. Rename that column.")
        if count > 1:
            raise EcpanelError(f"Several regressors are named {name!r}. Rename or drop one.")
    return values, sets, dict(names)


def _numeric_terms(factors: _Factors, spare: int) -> _Encoded | None:
    """Write products of numeric columns in place; give up at any other kind of term."""
    terms = factors.design.terms
    if any(term.literals for term in terms):
        return None
    values = np.empty((len(terms) + spare, factors.count))
    for row, term in zip(values, terms, strict=False):
        if not term.factors:
            row[:] = 1.0
        for position, expression in enumerate(term.factors):
            column = factors.values(expression)
            marked = isinstance(column, FactorValues) or expression.text in factors.design.codings
            if marked or not is_numeric(column) or column.ndim != 1:
                return None
            if position:
                row *= column
            else:
                row[:] = column
            del column
    return values, (), [[term.text] for term in terms]


def _encoded_terms(factors: _Factors, spare: int, compact: bool) -> _Encoded:
    """Let formulaic expand categories, splines and their interactions to full rank."""
    design = factors.design
    evaluated = {text: factors.encodable(factor) for text, factor in design.factors.items()}
    too_wide = _check_width(factors, evaluated)
    hidden = int(design.has_own_constant)
    terms: Any = [_lookup_term(term) for term in (Term(()),) * hidden + design.terms]
    formula: Any = Formula.from_spec(terms, ordering="none")
    compact &= any(len(levels) > short_cuts.CODES_FROM for levels in design.levels.values())
    spec: Any = ModelSpec.from_spec(
        formula, na_action="ignore", encoder_state=design.encoder_state,
        output="sparse" if compact else "pandas",
    )  # fmt: skip
    try:
        matrix = spec.get_model_matrix(pd.DataFrame(index=range(factors.count)), context=evaluated)
        structure = matrix.model_spec.structure
        names = [list(term.columns) for term in structure[hidden:]]
        values, sets = _gather(matrix, hidden, names, spare)
    except MemoryError:
        raise too_wide from None
    except Exception as error:  # contrasts are the user's code too
        raise EcpanelError(
            f"The terms {listing(evaluated)} cannot be encoded ({type(error).__name__}: "
            f"{error}). Check their contrasts and reference levels."
        ) from error
    for factor, contrasts in matrix.model_spec.factor_contrasts.items():
        design.levels.setdefault(factor.expr, pd.Index(contrasts.levels, name=factor.expr))
    for term, encoded in zip(design.terms, structure[hidden:], strict=True):
        for factor in term.factors:
            if not encoded.columns and len(levels := design.levels.get(factor.text, ())) == 1:
                raise EcpanelError(
                    f"{factor.text!r} is {listing(list(levels))} in every complete row, so it "
                    "has no effect to estimate. Leave it out."
                )
    return values, sets, names


def _gather(
    matrix: Any, hidden: int, names: list[list[str]], spare: int
) -> tuple[np.ndarray, tuple[Indicators, ...]]:
    """Copy formulaic's matrix, but for its `hidden` constant. Sparse dummies become codes."""
    sets, dense, first = [], [], 0
    for own in names:
        if isinstance(matrix, pd.DataFrame):
            dense += [matrix[name] for name in own]
        else:
            block = matrix[:, hidden + first : hidden + first + len(own)]
            if len(own) >= short_cuts.CODES_FROM and (found := Indicators.of(block, first)):
                sets.append(found)
            else:
                dense += list(block.toarray(order="F").T)
        first += len(own)
    values = np.empty((len(dense) + spare, matrix.shape[0]))
    for row, column in zip(values, dense, strict=False):
        row[:] = column
    return values, tuple(sets)


def _check_width(factors: _Factors, evaluated: Mapping[str, Any]) -> EcpanelError:
    """Check the design's size by what its calls state, and by the factors evaluated so far."""
    design, sheet, widths = factors.design, factors.sheet, {}
    for text, factor in design.factors.items():
        values, listed = evaluated.get(text, ()), getattr(design.codings.get(text), "levels", None)
        widths[text] = len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
        if text in design.levels:
            widths[text] = len(listed or design.levels[text])
        for name, call in standard_calls(factor, EXPANSIONS, sheet.columns, sheet.captured):
            if ast.unparse(call) == factor.code:
                objects = objects_for(factor, sheet.columns, sheet.captured)
                widths[text] = max(widths[text], stated_width(name, call, objects))
    terms = ([factor.text for factor in term.factors] for term in design.terms)
    return check_width(terms, widths, design.levels, factors.count)


def _lookup_term(term: Term) -> parsed.Term:
    # Not "1": formulaic tells factors apart by their text, and a column may have that name.
    literals = term.literals or (() if term.factors else ("1.00",))
    return parsed.Term(
        [parsed.Factor(literal, eval_method="literal") for literal in literals]
        + [parsed.Factor(factor.text, eval_method="lookup") for factor in term.factors]
    )
