"""Which factors have effects, from the arguments and from a formula's terms."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ecpanel.data.formulas.design import Design
from ecpanel.data.formulas.parsing import RandomTerms, Term
from ecpanel.data.formulas.variables import spelled_names
from ecpanel.data.slopes import WITH_INTERCEPT, SlopeSet, given_twice
from ecpanel.data.specification import Specification
from ecpanel.data.tables.groupings import RESERVED, columns_of
from ecpanel.data.tables.keys import (
    ROLES,
    Key,
    effects_of,
    find_keys,
    key_names,
    named_key,
    roles_in,
)
from ecpanel.data.tables.table import Table
from ecpanel.data.terms import INTERCEPT
from ecpanel.messages import EcpanelError, unknown


class Effects(NamedTuple):
    """A model's effects, but for those of `slopes=`."""

    specification: Specification  # with the formula's groups among its keys
    kind: str  # which keys have one: "twoway", "entity", "time" or "none"
    intercepts: frozenset[str]  # the factors that have one
    sets: tuple[SlopeSet, ...] = ()
    written: tuple[str, ...] = ()  # the factors of the formula's terms with a bar


def find_effects(
    table: Table,
    specification: Specification,
    named: str | None = None,
    random: Sequence[RandomTerms] = (),
) -> Effects:
    """Join the arguments, the effects `named` by EntityEffects and its like, and lme4's terms."""
    if not random:
        kind = specification.choose_effects(table, named)
        return Effects(specification, kind, frozenset((*roles_in(kind), *specification.others)))
    specification, factors = _name_groups(table, given := specification, random)
    by_option = {*roles_in(named or "none"), *given.others}
    intercepts, sets = set(by_option), []
    for number, (factor, own) in enumerate(zip(factors, random, strict=True), WITH_INTERCEPT + 1):
        if own.intercept and factor in by_option:
            raise given_twice(factor, INTERCEPT)
        first = own.intercept and factor not in intercepts
        if first:
            intercepts.add(factor)
        # A second intercept is one more column of its own group, as in lme4.
        if terms := (Term(()),) * (own.intercept and not first) + own.terms:
            design = Design(terms, (), doubts=own.doubts, has_own_constant=first)
            sets.append(SlopeSet(factor, WITH_INTERCEPT if first else number, design))
    roles = [role for role in ROLES if role in intercepts or role in factors]
    kind = specification.choose_effects(table, effects_of(roles))
    written = tuple(dict.fromkeys(factors))
    return Effects(specification, kind, frozenset(intercepts), tuple(sets), written)


def _name_groups(
    table: Table, specification: Specification, random: Sequence[RandomTerms]
) -> tuple[Specification, list[str]]:
    """Name the factor of each term, and add to the specification those that it lacks."""
    keys = find_keys(table, specification.entity, specification.time, "none")
    spelled, factors = spelled_names(table), []
    known = {
        frozenset(map(str, key.source.names)): role
        for role, key in keys.items()
        if key_names(table, getattr(specification, role)) or _is_as_named(table, key)
    }
    groups: dict[str, Any] = {}
    for own in random:
        factor = known.get(frozenset(own.columns))
        if factor is None:
            factor = known[frozenset(own.columns)] = ":".join(own.columns)
            for name in own.columns:
                if name not in spelled:
                    raise unknown("column", name, spelled)
            groups[factor] = columns = [spelled[name] for name in own.columns]
            if factor in RESERVED and (factor in keys or factor not in ROLES):
                raise EcpanelError(
                    f"The column {factor!r} cannot be a group here: sigma2_{factor} is the name "
                    "of another of the model's variances. Rename the column."
                )
            _check_namesake(table, specification, factor, columns)
        factors.append(factor)
    # A group that is called "entity" or "time" takes that role. Nobody has said that it is a key,
    # so its cells may be repeated.
    roles = {role: groups.pop(role)[0] for role in ROLES if role in groups}
    return replace(
        specification,
        other_effects=groups | specification.others,
        allow_repeats=specification.allow_repeats or bool(roles),
        **roles,
    ), factors


def _is_as_named(table: Table, key: Key) -> bool:
    """Tell whether an index level or a vector is what a formula means by its name."""
    if not all(name in table.names for name in key.source.names):
        return True
    pairs = zip(named_key(table, key.source.names).parts, key.parts, strict=True)
    return all(np.array_equal(first.codes, second.codes) for first, second in pairs)


def _check_namesake(
    table: Table, specification: Specification, factor: str, columns: list[Hashable]
) -> None:
    others = specification.others
    if factor in others and columns_of(table, others[factor]) != columns:
        raise EcpanelError(
            f"{factor!r} names both a group of the formula and another key in other_effects. "
            "Give the one in other_effects another name."
        )
