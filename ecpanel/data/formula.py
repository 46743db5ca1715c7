"""A formula's text, parsed by formulaic into the dependent variable, terms and effects."""

from __future__ import annotations

import functools
import itertools
import keyword
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from ecpanel.data.expressions import Expression, bare_column, python_expression
from ecpanel.messages import EcpanelError, check_choice

_EFFECT_TERMS = {"EntityEffects": "entity", "FixedEffects": "entity", "TimeEffects": "time"}
_BACKTICKS = re.compile(r"`([^`]*)`")
_HIDDEN = re.compile(r"(?<![^`])<((?:[0-9a-f]{2})+)>(?![^`])")
_LONE_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")


@dataclass(frozen=True)
class Term:
    """A product of factors and literal numbers. The intercept has no factor."""

    factors: tuple[Expression, ...]
    literals: tuple[str, ...] = ()


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of a formula; `effects` is None if it names none."""

    dependent: Expression
    terms: tuple[Term, ...]
    effects: str | None


def parse_formula(formula: str, other_columns: Iterable[str] = ()) -> ParsedFormula:
    """Parse a formula, in which `.` stands for `other_columns` less the dependent variable."""
    if not isinstance(formula, str):
        raise EcpanelError(
            f"The formula must be a string such as 'y ~ x', not {type(formula).__name__}."
        )
    return _parse(formula, tuple(other_columns) if _LONE_DOT.search(formula) else ())


def choose_effects(requested: str | None, in_formula: str | None) -> str:
    """Reconcile `effects=` with the effects that the formula names."""
    if requested is None:
        return in_formula or "twoway"
    check_choice("effects", requested, ("twoway", "entity", "time"))
    if in_formula not in (None, requested):
        raise EcpanelError(
            f"The formula's EntityEffects and TimeEffects terms mean effects={in_formula!r}, "
            f"but effects={requested!r} was passed. Remove one or the other."
        )
    return requested


@functools.lru_cache(maxsize=256)
def _parse(formula: str, available: tuple[str, ...]) -> ParsedFormula:
    try:
        _check_operators(formula)
        marked = _hide_names(formula)
        parsed: Any = Formula(marked, _context={"__formulaic_variables_available__": available})
        sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
        if not all(isinstance(side, SimpleFormula) for side in sides):
            raise EcpanelError(
                f"The formula {formula!r} needs the form 'y ~ x1 + x2', with the dependent "
                "variable before a single ~."
            )
        left, right = [_term(term) for term in parsed.lhs], [_term(term) for term in parsed.rhs]
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise EcpanelError(
            f"The formula {formula!r} cannot be read: {reason}. Put `backticks` around a name "
            "with spaces or symbols, and arithmetic inside I(...)."
        ) from error
    if len(left) != 1 or len(left[0].factors) != 1 or left[0].literals:
        raise EcpanelError(
            f"The formula {formula!r} must have one dependent variable. Put arithmetic inside "
            "I(...), as in 'I(y / z) ~ x'."
        )
    outcome = {use.name for use in left[0].factors[0].uses if use.role != "function"}
    if outcome.intersection(available):
        return _parse(formula, tuple(name for name in available if name not in outcome))
    effects = {_effect(term) for term in right} - {None}
    return ParsedFormula(
        dependent=left[0].factors[0],
        terms=tuple(term for term in right if _effect(term) is None),
        effects="twoway" if len(effects) == 2 else next(iter(effects), None),
    )


def _hide_names(formula: str) -> str:
    """Spell in hex the unusual names inside Python code, which formulaic would reformat.

    It rejects the keyword in log(`yield`), and respells the micro sign in log(`µ`).
    """

    def hide(found: re.Match[str]) -> str:
        name = found[1]
        plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
        return found[0] if plain and not keyword.iskeyword(name) else f"`<{name.encode().hex()}>`"

    for token in list(tokenize(formula)):
        if token.kind is token.Kind.PYTHON:
            formula = formula.replace(token.token, _BACKTICKS.sub(hide, token.token))
    return formula


def _show_names(text: str) -> str:
    return _HIDDEN.sub(lambda found: bytes.fromhex(found[1]).decode(), text)


def _check_operators(formula: str) -> None:
    """Refuse the notation that formulaic would read otherwise than its author meant."""
    tokens = [(token.kind and token.kind.value, token.token) for token in tokenize(formula)]
    if any(kind == "operator" and "|" in text for kind, text in tokens):
        raise EcpanelError(_bar_message(formula))
    for (kind, text), (next_kind, operator) in itertools.pairwise(tokens):
        if kind in ("name", "python") and next_kind == "operator" and operator in ("**", "^"):
            raise EcpanelError(
                f"In a formula {operator} crosses terms, so a power of {text} is just {text}. "
                f"Write I({text}**2) for its square."
            )


def _bar_message(formula: str) -> str:
    group = re.compile(r"\+?\s*\(([^()|]*)\|+([^()|]*)\)")
    groups = group.findall(formula)
    if not groups:
        return (
            "A formula has one part, without |. Name the factors with entity= and time=; "
            "instrumental variables are not supported."
        )
    fixed = re.sub(r"~\s*\+", "~", group.sub("", formula)).strip()
    fixed += " 1" if fixed.endswith("~") else ""
    names = [name.strip(" `") for _, name in groups]
    second = f"time={names[1]!r}" if len(names) > 1 else "effects='entity'"
    supported = len(groups) <= 2 and all(slope.strip() == "1" for slope, _ in groups)
    return (
        "Random effects are not written with | here. "
        + ("" if supported else "The model has at most two random intercepts, and no slopes. ")
        + f"Use ErrorComponents.from_formula({fixed!r}, data, entity={names[0]!r}, {second})."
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
