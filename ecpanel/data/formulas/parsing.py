"""A formula's text, parsed by formulaic into the dependent variable, terms and effects."""

from __future__ import annotations

import contextlib
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode
from formulaic.utils.layered_mapping import LayeredMapping

from ecpanel.data.formulas import brackets
from ecpanel.data.formulas.bars import Bar, cut_bars
from ecpanel.data.formulas.expressions import Expression, bare_column, python_expression
from ecpanel.data.formulas.r_notation import notation_error, operator_doubts
from ecpanel.messages import EcpanelError, check_choice, warn

_EFFECT_TERMS = {"EntityEffects": "entity", "FixedEffects": "entity", "TimeEffects": "time"}
_BACKTICKS = re.compile(r"`([^`]*)`")
_HIDDEN = re.compile(r"(?<![^`])<((?:[0-9a-f]{2})+)>(?![^`])")
_LONE_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")
_ALL = "_all_columns_"  # stands for a lone dot, where the columns do not matter
_NESTED = (
    "Here a %in% b is b + b:a, so it adds {}. For R's meaning, write a:b. For this one, write b/a."
)
_KEPT_INTERCEPT = (
    "A 0 or a - 1 inside parentheses does not remove the intercept, as it would in R. To remove "
    "it, put 0 + first, outside any parentheses."
)

Doubt = tuple[str | None, str]
"""A warning, after the factor that makes it void by being a category."""


@dataclass(frozen=True)
class Term:
    """A product of factors and literal numbers. The intercept has no factor."""

    factors: tuple[Expression, ...]
    literals: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        """The term's name."""
        return ":".join(factor.text for factor in self.factors) or "Intercept"


@dataclass(frozen=True)
class RandomTerms:
    """Correlated terms of the factor whose levels are the cells of `columns`."""

    columns: tuple[str, ...]
    intercept: bool
    terms: tuple[Term, ...]  # the others
    doubts: tuple[Doubt, ...]


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of a formula; `effects` is None without EntityEffects and its like."""

    dependent: Expression
    terms: tuple[Term, ...]
    effects: str | None
    doubts: tuple[Doubt, ...]
    random: tuple[RandomTerms, ...]
    endogenous: tuple[Term, ...] = ()  # among the `terms`
    instruments: tuple[Term, ...] = ()  # for those, beside the other terms


def parse_formula(formula: str, other_columns: Iterable[str] = ()) -> ParsedFormula:
    """Parse a formula, in which `.` stands for `other_columns` less the dependent variable."""
    if not isinstance(formula, str):
        raise EcpanelError(
            f"The formula must be a string such as 'y ~ x', not {type(formula).__name__}."
        )
    return _parse(formula, tuple(other_columns) if _LONE_DOT.search(formula) else ())


def parse_terms(text: str, option: str = "slopes") -> tuple[Term, ...]:
    """Parse the terms that an option names, as the right side of a formula."""
    with _reading(text):
        bars = cut_bars(text)[1]
        terms, doubts = ((), ()) if bars or not text.strip() else _right_side(f"~ {text}", (), text)
    if not (terms := tuple(term for term in terms if term.factors)) or any(map(_effect, terms)):
        raise EcpanelError(
            f"{option}= cannot use {text!r}. Name a regressor, a column or a term such as 'log(x)'."
        )
    for factor, message in doubts:
        if factor is None:
            warn(message)
    return terms


def choose_effects(requested: str | None, in_formula: str | None, default: str) -> str:
    """Reconcile `effects=` with the effects that the formula names."""
    if requested is None:
        return in_formula or default
    check_choice("effects", requested, ("twoway", "entity", "time", "none"))
    if in_formula not in (None, requested):
        meaning = f"mean effects={in_formula!r}"
        if in_formula == "none":
            meaning = "give neither the entity nor the time key an effect"
        raise EcpanelError(
            f"The formula's terms, such as EntityEffects or (1 | g), select the effects. They "
            f"{meaning}, but effects={requested!r} was passed. Leave effects= out, and write "
            "each effect in the formula."
        )
    return requested


@contextlib.contextmanager
def _reading(formula: str) -> Iterator[None]:
    try:
        yield
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise notation_error(formula) or EcpanelError(
            f"The formula {formula!r} cannot be read: {reason}. Put `backticks` around a name "
            "with spaces or symbols, and arithmetic or a chain of methods inside I(...)."
        ) from error


def _malformed(formula: str) -> EcpanelError:
    return EcpanelError(
        f"The formula {formula!r} needs the form 'y ~ x1 + x2', with the dependent variable "
        "before a single ~."
    )


@functools.lru_cache(maxsize=256)
def _parse(formula: str, available: tuple[str, ...]) -> ParsedFormula:
    with _reading(formula):
        operators = (token for token in tokenize(formula) if token.kind is token.Kind.OPERATOR)
        tilde = next((token for token in operators if "~" in token.token), None)
        split = 0 if tilde is None else formula.index("~", tilde.source_start)
        if not formula[:split].strip():
            raise _malformed(formula)
        dependent, on_the_left = _dependent(formula[:split])
        fixed, bracket = brackets.cut_bracket(formula[split:])
        fixed, bars = cut_bars(fixed)
        endogenous, instruments, more = _instrumented(bracket, formula)
        # A column on both sides of the bracket is an exogenous one in an interaction.
        bracketed = _columns_in(endogenous) ^ _columns_in(instruments)
        groups = (name for bar in bars.values() for own in bar.groupings for name in own)
        taken = {*dependent.names, *groups, *bracketed}
        others = [name for name in available if name not in taken]
        right, doubts = _right_side(fixed, others, formula)
        random = [own for bar in bars.values() for own in _random_terms(bar, others, formula)]
    for name, bar in bars.items():
        if not _stands_alone(name, right):
            raise EcpanelError(
                f"{bar.text} cannot be subtracted, or be part of an interaction. Add it as a term "
                "alone, with its slopes before the bar."
            )
    right = right if bracket is None else _with_endogenous(right, endogenous, instruments)
    effects = {_effect(term) for term in right} - {None}
    return ParsedFormula(
        dependent=dependent,
        terms=tuple(term for term in right if _effect(term) is None and term.text not in bars),
        effects="twoway" if len(effects) == 2 else next(iter(effects), None),
        doubts=on_the_left + doubts + more,
        random=tuple(random),
        endogenous=endogenous,
        instruments=instruments,
    )


def _columns_in(terms: Iterable[Term]) -> set[str]:
    return {name for term in terms for factor in term.factors for name in factor.names}


def _stands_alone(name: str, terms: Iterable[Term]) -> bool:
    return [t.text for t in terms if any(f.text == name for f in t.factors)] == [name]


def _instrumented(
    bracket: brackets.Bracket | None, formula: str
) -> tuple[tuple[Term, ...], tuple[Term, ...], tuple[Doubt, ...]]:
    """Parse the two sides of a bracket."""
    if bracket is None:
        return (), (), ()
    sides, doubts = [], list[Doubt]()
    for text in bracket.endogenous, bracket.instruments:
        terms, own = _right_side(f"~ {text}", (), formula) if text.strip() else ((), ())
        sides.append(tuple(term for term in terms if term.factors))
        doubts += own
        if not sides[-1] or any(map(_effect, terms)):
            raise EcpanelError(
                f"{bracket.text} needs the endogenous regressors before its ~, and their "
                f"instruments after it, as in {brackets.FORM}."
            )
    return sides[0], sides[1], tuple(doubts)


def _with_endogenous(
    right: tuple[Term, ...], endogenous: tuple[Term, ...], instruments: tuple[Term, ...]
) -> tuple[Term, ...]:
    """Put them in the bracket's place, and interactions last, as formulaic does."""
    if not _stands_alone(brackets.NAME, right):
        raise EcpanelError(
            "The square brackets cannot be subtracted, or be part of an interaction. Write "
            "interactions inside them, as in [w + w:x ~ z + z:x]."
        )
    elsewhere = [{f.text for f in term.factors} for term in right + instruments]
    for term in endogenous:
        if {f.text for f in term.factors} in elsewhere:
            raise EcpanelError(
                f"{term.text!r} is endogenous, and also an instrument or another regressor. Write "
                "it only before the ~ in the square brackets."
            )
    terms = (t for term in right for t in (endogenous if term.text == brackets.NAME else (term,)))
    return tuple(sorted(terms, key=lambda term: len(term.factors)))


def _right_side(
    text: str, others: Iterable[str], formula: str, in_bar: bool = False
) -> tuple[tuple[Term, ...], tuple[Doubt, ...]]:
    """Parse a ~ and the terms after it, among which `.` stands for `others`."""
    _check_powers(text)
    context = LayeredMapping(dict.fromkeys(others), name="data")
    marked = "`<left>`" + _hide_names(text)  # `.` needs some left side
    parsed = getattr(Formula.from_spec(marked, context=context), "rhs", None)
    if not isinstance(parsed, SimpleFormula):
        raise _malformed(formula)
    tree = DefaultFormulaParser().get_ast(_LONE_DOT.sub(_ALL, marked))
    terms, doubts = tuple(map(_term, parsed)), list(_doubts(tree))
    code = (token.token for token in tokenize(text) if token.kind is token.Kind.PYTHON)
    doubts += [(None, note) for each in code for note in operator_doubts(each)]
    if "%in%" in text:
        in_r = Formula.from_spec(marked.replace("%in%", ":"), context=context)
        if added := [_term(term).text for term in parsed if term not in list(in_r.rhs)]:
            doubts.append((None, _NESTED.format(" + ".join(added))))
    if Term(()) in terms and not [True, *_intercept_signs(tree)][-1]:
        if in_bar:  # lme4's terms have lme4's meaning
            return tuple(term for term in terms if term.factors), tuple(doubts)
        doubts.append((None, _KEPT_INTERCEPT))
    return terms, tuple(doubts)


def _intercept_signs(node: Any, added: bool = True) -> Iterator[bool]:
    """Say in order whether each 1 is added or removed. In R the last decides, however deep."""
    if not isinstance(node, ASTNode):
        yield from [added] * (node.token == "1" and node.kind is node.Kind.VALUE)
    elif node.operator.symbol not in ("**", "^"):
        for argument in node.args:
            removed = node.operator.symbol == "-" and argument is node.args[-1]
            yield from _intercept_signs(argument, added != removed)


def _random_terms(bar: Bar, others: Iterable[str], formula: str) -> Iterator[RandomTerms]:
    """Expand a term as lme4 does, for which (x || g) is (1 | g) + (0 + x | g)."""
    left = bar.left.strip()
    terms, doubts = _right_side(f"~ {left}", others, formula, in_bar=True) if left else ((), ())
    if not terms or any(map(_effect, terms)):
        raise EcpanelError(
            f"{bar.text} needs an intercept or regressors before the bar, as in (1 + x | g)."
        )
    for columns in bar.groupings:
        for group in [terms] if bar.correlated else [(term,) for term in terms]:
            slopes = tuple(term for term in group if term.factors)
            own = tuple(d for d in doubts if bar.correlated or _concerns(d, slopes))
            yield RandomTerms(columns, len(slopes) < len(group), slopes, own)


def _concerns(doubt: Doubt, terms: Iterable[Term]) -> bool:
    return doubt[0] is None or any(f.text == doubt[0] for term in terms for f in term.factors)


def _dependent(text: str) -> tuple[Expression, tuple[Doubt, ...]]:
    """Read the left side, where operators are arithmetic."""
    tokens = [token for token in tokenize(text) if token.kind is not token.Kind.CONTEXT]
    if len(tokens) == 1 and tokens[0].kind is tokens[0].Kind.NAME:
        return bare_column(tokens[0].token), ()
    expression = python_expression(tokens[0].token if len(tokens) == 1 else text)
    doubts = tuple((None, note) for note in operator_doubts(expression.text.strip()))
    return expression.part(expression.tree), doubts  # spaced as formulaic spaces the regressors


def _hide_names(formula: str) -> str:
    """Spell in hex the quoted names inside Python code, which formulaic would reformat.

    It rejects the keyword in log(`yield`), and respells the micro sign in log(`µ`).
    """
    for code in {token.token for token in tokenize(formula) if token.kind is token.Kind.PYTHON}:
        hidden = _BACKTICKS.sub(lambda found: f"`<{found[1].encode().hex()}>`", code)
        formula = formula.replace(code, hidden)
    return formula


def _show_names(text: str) -> str:
    return _HIDDEN.sub(lambda found: bytes.fromhex(found[1]).decode(), text)


def _check_powers(right: str) -> None:
    """Refuse the notation that formulaic would read otherwise than its author meant."""
    tokens = [(token.kind and token.kind.value, token.token) for token in tokenize(right)]
    for (kind, text), (next_kind, operator) in itertools.pairwise(tokens):
        if kind in ("name", "python") and next_kind == "operator" and operator in ("**", "^"):
            raise EcpanelError(
                f"In a formula {operator} crosses terms, so a power of {text} is just {text}. "
                f"Write I({text}**2) for its square."
            )


def _doubts(node: Any) -> Iterator[Doubt]:
    """Find the operators on the right side that were probably meant as arithmetic."""
    if not isinstance(node, ASTNode):
        return
    for argument in node.args:
        yield from _doubts(argument)
    if len(node.args) != 2:
        return
    left, right = (
        [frozenset(f.text for f in _term(term).factors) for term in side.to_terms() if term.degree]
        for side in node.args
    )
    if not left or any(_ALL in term for term in left + right):
        return
    symbol = node.operator.symbol
    squared = set().union(*left) & set().union(*right) if symbol in (":", "*") else set()
    for name in sorted(left[0] if symbol in ("**", "^") and len(left) == 1 else squared):
        yield (
            name,
            f"In a formula {name} times itself is just {name}. For its square, write I({name}**2).",
        )
    if not right:
        return
    first, second = ":".join(sorted(left[-1])), ":".join(sorted(right[0]))
    if symbol == "/":
        yield first, f"In a formula / nests terms. For a ratio, write I({first} / {second})."
    if symbol == "-" and not set(left) & set(right):
        yield (
            None,
            (
                f"In a formula - removes a term, and {second} is not among those before it. For a "
                f"difference, write I({first} - {second})."
            ),
        )


def _term(term: Any) -> Term:
    factors, literals = [], []
    for factor in term.factors:
        method, text = factor.eval_method.value, _show_names(factor.expr)
        if method == "literal":
            literals.append(text)
        else:
            factors.append((bare_column if method == "lookup" else python_expression)(text))
    return Term(tuple(factors), () if literals == ["1"] else tuple(literals))


def _effect(term: Term) -> str | None:
    named = [factor.text for factor in term.factors if factor.text in _EFFECT_TERMS]
    if named and len(term.factors) > 1:
        raise EcpanelError(f"{named[0]} cannot be part of an interaction. Add it as a term alone.")
    return _EFFECT_TERMS[named[0]] if named else None
