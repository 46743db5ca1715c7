"""What the columns of a category are measured against, where several fits differ in it.

f[T.c] is c less a in one fit, and c less b in another. Their rows become f[T.c vs. a] and
f[T.c vs. b].
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ecpanel.data.terms import INTERCEPT
from ecpanel.messages import listing
from ecpanel.postfit.note import Note
from ecpanel.report.spelling import (
    SUM,
    TREATMENT,
    VERSUS,
    Dummy,
    factors,
    level_meaning,
    meaning,
    replacer,
    stated_base,
)

_CONTRAST = re.compile(r"[TSHD]\.|\.(?=[LQC]$)")  # how formulaic marks each kind


class Terms(NamedTuple):
    """The columns of one fit."""

    # For the regressors, and then for each effect: the row of each column's coefficient or variance
    designs: Sequence[Mapping[str, str]]
    levels: Mapping[str, Sequence[str]]  # by factor, if the fit keeps them

    @property
    def factors(self) -> list[str]:
        """The distinct factors of all the columns' names."""
        names = (name for design in self.designs for name in design)
        return list(dict.fromkeys(text for name in names for text in factors(name)))


class Agreement(NamedTuple):
    """How the rows of several fits are told apart, and which cannot be."""

    new_names: list[dict[str, str]]  # for each fit, those of its categories' columns
    # By variable, the rows that the fits share, though each measures them at another of its bases
    at_the_base: dict[str, list[str]]

    def as_numbers(self, text: str) -> str:
        """Write C(d)[T.1] as d, if the table does because some fit has that column as a number."""
        pairs = (pair for names in self.new_names for pair in names.items())
        return replacer({old: new for old, new in pairs if VERSUS not in new})(text)

    def notes(self, shown: Iterable[str], label: Callable[[str], str]) -> Iterator[Note]:
        """Point out those of the latter that a table shows."""
        meanings = set(map(meaning, shown))
        for variable, rows in self.at_the_base.items():
            if labels := [label(row) for row in rows if meaning(row) in meanings]:
                yield Note(
                    f"The fits code {label(variable)!r} differently, which changes the meaning of "
                    f"{listing(labels)}."
                )


class _Coding(NamedTuple):
    """The columns that contrast the levels of one factor in one fit."""

    fit: int
    variable: str  # its meaning
    kind: str  # such as "T."
    dummies: list[Dummy]
    levels: list[str]  # all of them, if they are known

    @property
    def shown(self) -> list[str]:
        return [level_meaning(dummy.level.removeprefix(self.kind)) for dummy in self.dummies]


def _contrast(text: str) -> tuple[Dummy, str] | None:
    dummy = Dummy.of(text)
    kind = dummy and _CONTRAST.match(dummy.level)
    return (dummy, kind[0]) if dummy and kind else None


def _codings(fit: int, terms: Terms) -> Iterator[_Coding]:
    by_factor = defaultdict[tuple[str, str], list[Dummy]](list)
    for dummy, kind in filter(None, map(_contrast, terms.factors)):
        by_factor[dummy.factor, kind].append(dummy)
    for (factor, kind), dummies in by_factor.items():
        levels = list(map(level_meaning, terms.levels.get(factor, ())))
        coding = _Coding(fit, meaning(dummies[0].variable), kind, dummies, levels)
        if kind in (TREATMENT, SUM) and not set(coding.shown) <= set(levels):
            base = stated_base(dummies[0])
            coding = coding._replace(levels=[base, *coding.shown] if base else [])
        yield coding


def _reference(coding: _Coding, others: Sequence[_Coding]) -> tuple[str, ...]:
    """Return the levels against which the columns are measured, or nothing if they are unknown.

    linearmodels does not keep a category's levels. Another fit's serve if they are just one more.
    """
    shown = set(coding.shown)
    lenders = (x.levels for x in others if len(x.levels) == len(shown) + 1 and shown < {*x.levels})
    levels = coding.levels or next(lenders, [])
    if coding.kind == TREATMENT:
        return tuple(level for level in levels if level not in shown)
    return tuple(sorted(levels) if coding.kind == SUM else levels)


def _bases(codings: Sequence[_Coding]) -> list[str]:
    """Word what each coding of one variable is measured against."""
    bases, first_fits = [], dict[tuple[object, ...], int]()
    for coding in codings:
        reference = _reference(coding, codings)
        key = coding.kind, reference, () if reference else frozenset(coding.shown)
        number = first_fits.setdefault(key, coding.fit + 1)
        if coding.kind != TREATMENT:
            bases.append(f"the levels of fit {number}")
        else:
            bases.append(" or ".join(reference) or f"the base of fit {number}")
    return bases


def _variables(name: str) -> frozenset[str]:
    """Return those of a column. A dummy for every level stands in for a constant, so has none."""
    variables = set()
    for text in factors(name):
        if contrast := _contrast(text):
            variables.add(meaning(contrast[0].variable))
        elif meaning(text) != INTERCEPT and not Dummy.of(text):
            variables.add(meaning(text))
    return frozenset(variables)


def _at_the_base(terms: Terms, variable: str) -> Iterator[str]:
    """Yield the rows that hold at a variable's base, as those of x and the constant do in x * f."""
    for design in terms.designs:
        by_row = {row: _variables(name) for name, row in design.items()}
        partners = {names - {variable} for names in by_row.values() if variable in names}
        yield from (row for row, names in by_row.items() if names in partners)


def _at_several_bases(bases: Iterable[tuple[_Coding, str]], fits: Sequence[Terms]) -> list[str]:
    spellings, held_at = dict[str, str](), defaultdict[str, set[str]](set)
    for coding, base in bases:
        for row in _at_the_base(fits[coding.fit], coding.variable):
            held_at[spellings.setdefault(meaning(row), row)].add(base)
    return [row for row, its_bases in held_at.items() if len(its_bases) > 1]


def common_codings(fits: Sequence[Terms]) -> Agreement:
    """Name the base of each category on which the fits disagree."""
    by_variable = defaultdict[str, list[_Coding]](list)
    for place, terms in enumerate(fits):
        for coding in _codings(place, terms):
            by_variable[coding.variable].append(coding)
    all_factors = {meaning(text) for terms in fits for text in terms.factors}
    agreement = Agreement([{} for _ in fits], {})
    for variable, codings in by_variable.items():
        bases = list(zip(codings, _bases(codings), strict=True))
        agreement.at_the_base[codings[0].dummies[0].variable] = _at_several_bases(bases, fits)
        for coding, base in bases:
            is_disputed = any(x.kind == coding.kind and other != base for x, other in bases)
            is_flag = (base, *coding.shown) == ("0", "1") or coding.shown == ["True"]
            for dummy in coding.dummies:
                new_names, old = agreement.new_names[coding.fit], f"{dummy.factor}[{dummy.level}]"
                if is_flag and variable in all_factors:  # another fit has this column as a number
                    new_names[old] = dummy.variable
                elif is_disputed:
                    factor = dummy.variable if coding.kind == TREATMENT else dummy.factor
                    new_names[old] = f"{factor}[{dummy.level}{VERSUS}{base}]"
    return agreement
