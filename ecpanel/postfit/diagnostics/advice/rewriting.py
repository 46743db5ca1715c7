"""A model's formula with more terms, or other ones, as a remedy prints it."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, product

import numpy as np
import pandas as pd

from ecpanel.covariance.registry import effect_argument
from ecpanel.data import Layout, Panel
from ecpanel.data.formulas.bars import cut_bars
from ecpanel.data.formulas.expressions import Expression, python_expression
from ecpanel.data.tables.keys import roles_in
from ecpanel.messages import listing
from ecpanel.postfit.fitted import FittedModel
from ecpanel.vcov.independent_groups import holders

_CATEGORY = re.compile(r"C\(\s*(\w+|`[^`]+`)\s*[,)]")
_EFFECTS = re.compile(r"\b(?:Entity|Fixed|Time)Effects\b")
_ONE_OPERAND = re.compile(r"`[^`]+`|[\w.]+(\([^()]*\))?")
_SPLINES = ("bs(", "cr(", "cs(", "cc(")
_MOST_DUMMIES = 1000


def quoted(name: str) -> str:
    """Write the name of a column as a formula must."""
    return name if name.isidentifier() else f"`{name}`"


def _factor_code(factor: Expression) -> str:
    if factor.code is None:
        return quoted(factor.text)
    is_call = isinstance(python_expression(factor.text).tree, ast.Call)
    return factor.text if is_call else f"{{{factor.text}}}"


def _equals(column: str, level: object) -> str:
    """Write the dummy of a column's level."""
    if isinstance(level, str | int | float):
        return f"{column} == {level!r}"
    as_text = "" if isinstance(level, pd.Timestamp) else ".astype(str)"
    return f"{column}{as_text} == {str(level)!r}"


def _key_column(panel: Panel, key: str) -> str:
    return quoted(str(panel.key_sources[key].names[0]))


def level_code(panel: Panel, key: str) -> list[str]:
    """Write the dummy of each of a key's levels."""
    return [_equals(_key_column(panel, key), level) for level in panel.keys[key].labels.tolist()]


def can_fix(fitted: FittedModel, key: str) -> bool:
    """Tell whether dummies can replace a key's effect, and leave the other effects as they are."""
    panel, layout = fitted.panel, fitted.layout
    columns, count = panel.key_sources[key].names, layout.levels[key]
    if len(columns) != 1 or count > _MOST_DUMMIES or key in layout.slopes or layout.dynamic:
        return False
    bars = cut_bars(panel.formula or "")[1].values()
    nests = any(columns in bar.groupings and len(bar.groupings) > 1 for bar in bars)
    return not nests and not holders(panel.keys[key].codes, count, panel, layout)


def _pieces(factor: Expression, panel: Panel) -> Iterator[tuple[str, str]]:
    """Yield what a factor can add to a regressor's name, with the code for that column."""
    code = quoted(factor.text) if factor.code is None else factor.text
    suffix = re.compile(rf"(?:^|:){re.escape(factor.text)}\[(.*?)\](?=:|$)")
    suffixes = list(dict.fromkeys(found for name in panel.names for found in suffix.findall(name)))
    if factor.text in panel.design.levels:
        source = found[1] if (found := _CATEGORY.match(code)) else code
        levels = panel.design.levels[factor.text].tolist()
        level_of = {f"{coding}{level}": level for level in levels for coding in ("T.", "")}
        contrasts = [own for own in suffixes if own not in level_of]
        if len(contrasts) == len(levels) - 1:  # together they span what as many dummies do
            level_of |= zip(contrasts, levels, strict=False)
        columns = {own: _equals(source, level) for own, level in level_of.items()}
    elif code.startswith("poly("):  # a matrix, whose columns are named from 1
        columns = {own: f"{code}[:, {place}]" for place, own in enumerate(suffixes)}
    else:
        columns = {own: f"{code}[{own}]" for own in suffixes if code.startswith(_SPLINES)}
        yield factor.text, code
    yield from ((f"{factor.text}[{own}]", column) for own, column in columns.items())


def _regressor_code(panel: Panel) -> dict[str, str]:
    """Write each regressor as a single column, where a formula can."""
    code = {}
    for term in panel.design.terms:
        for pieces in product(*(_pieces(factor, panel) for factor in term.factors)):
            parts = [part for _, part in pieces]
            if len(parts) > 1:
                parts = [part if _ONE_OPERAND.fullmatch(part) else f"({part})" for part in parts]
            code[":".join(name for name, _ in pieces)] = " * ".join(parts)
    return code


def _term_code(panel: Panel) -> dict[str, str]:
    """Write each term as it stands in a formula."""
    return {
        term.text: ":".join([*term.literals, *map(_factor_code, term.factors)]) or "1"
        for term in panel.design.terms
    }


class Rewriting:
    """Terms to put in a formula. Those that it cannot express are named after the call."""

    def __init__(self, panel: Panel) -> None:
        self._panel, self._code = panel, _regressor_code(panel)
        self._terms: list[str] = []
        self._unwritten: dict[str, list[str]] = {}
        self._fixed: Sequence[str] = ()
        self._absorbed: set[str] = set()
        self._structures = ""  # the arguments that change with the effects

    def __bool__(self) -> bool:
        return bool(self._terms or self._unwritten)

    def add(self, term: str) -> None:
        """Add a term as it is."""
        self._terms.append(term)

    def keep(self, name: str) -> None:
        """Add the whole term that a regressor comes from."""
        self.add(_term_code(self._panel)[self._panel.design.term_of[name]])

    def apply(self, function: str, name: str, steps: int = 1) -> None:
        """Add a function of one regressor. A shift cannot hold a transform that learns."""
        learns = any(state and text in name for text, state in self._panel.design.state.items())
        if name in self._code and not (learns and function in ("lag", "diff")):
            self.add(f"{function}({self._code[name]}{f', {steps}' * (steps > 1)})")
        else:
            self._unwritten.setdefault(function, []).append(self._panel.design.term_of[name])

    def fix(self, keys: Sequence[str], absorbed: np.ndarray, layout: Layout) -> None:
        """Give some keys dummies in place of their effects, and of the regressors so marked."""
        self._fixed, self._absorbed = keys, set(compress(self._panel.names, absorbed))
        for key in keys:
            self.add(f"C({_key_column(self._panel, key)})")
        named = {factor: structure.name for factor, structure in layout.structures.items()}
        for keyword in sorted({named[key] for key in keys if key in named}):
            left = [factor for factor in named if named[factor] == keyword and factor not in keys]
            self._structures += f", {effect_argument(keyword, left)}"

    def extending(self, remarks: Iterable[str]) -> str:
        """Return the call that adds the terms to the model's own."""
        panel, term_of = self._panel, self._panel.design.term_of
        kept = {term_of[name] for name in term_of if name not in self._absorbed}
        dropped = [term for term in dict.fromkeys(term_of.values()) if term not in kept]
        if panel.formula and not dropped and self._effects(self._fixed) == self._effects():
            formula = [panel.formula, *self._terms]
        else:
            codes = [code for term, code in _term_code(panel).items() if term in kept]
            codes = codes[1:] if codes[:1] == ["1"] else ["0", *codes]
            first, *more = [*codes, *self._terms, *self._effects(self._fixed)]
            formula = [f"{self._outcome} ~ {first}", *more]
        options = ""
        if self._fixed:
            random = [key for key in roles_in(panel.effects) if key not in self._fixed]
            options = f", effects={next(iter(random), 'none')!r}{self._structures}"
        if any(term_of[name] in kept for name in self._absorbed):  # no formula can leave it out
            options += ", drop_collinear=True"
        taken = [f"The dummies take the place of {listing(dropped)}."] * bool(dropped)
        unnamed = [
            f"The data must have that key under the name {key!r}."
            for key, source in panel.key_sources.items()
            if key in self._fixed and source.level is not None and source.names == (key,)
        ]
        return self._call(formula, options, [*taken, *unnamed, *remarks])

    def replacing(self, function: str) -> str:
        """Return the call that regresses a function of the outcome on the terms alone."""
        first, *more = [*self._terms, *self._effects()] or ["1"]
        return self._call([f"{function}({self._outcome}) ~ {first}", *more], "", ())

    @property
    def _outcome(self) -> str:
        panel = self._panel
        is_column = not panel.formula or f"`{panel.dependent}`" in panel.formula
        return quoted(panel.dependent) if is_column else panel.dependent

    def _effects(self, but: Sequence[str] = ()) -> list[str]:
        """Return the effects that the formula writes, but for those of some keys."""
        formula = self._panel.formula or ""
        columns = [(self._panel.key_sources[key].names,) for key in but]
        named = _EFFECTS.findall(formula)
        return [
            *(name for name in named if ("time" if name == "TimeEffects" else "entity") not in but),
            *(bar.text for bar in cut_bars(formula)[1].values() if bar.groupings not in columns),
        ]

    def _call(self, terms: Iterable[str], options: str, remarks: Iterable[str]) -> str:
        """Write the call, with anything else as a comment, so that it runs as it is pasted."""
        call = f"ErrorComponents.from_formula({' + '.join(dict.fromkeys(terms))!r}, ...{options})"
        more = [
            f"Add {function} of the columns of {listing(dict.fromkeys(own))} too."
            for function, own in self._unwritten.items()
        ]
        comment = " ".join([*more, *remarks])
        return f"{call}  # {comment}" if comment else call
