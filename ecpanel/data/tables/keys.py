"""The entity and time keys: where they are, and whether a cell is repeated."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.data.tables.columns import rows
from ecpanel.data.tables.labels import Coded, combine, doubts, factorize, factorize_level, match
from ecpanel.data.tables.table import Table
from ecpanel.messages import EcpanelError, warn

ROLES = ("entity", "time")
_CELLS_PER_ROW = 16  # above this a sort needs less memory than a flag for every cell


@dataclass(frozen=True)
class KeySource:
    """Where new rows keep a key: under these names, or else in this index level."""

    names: tuple[Hashable, ...]
    level: int | None = None


@dataclass(frozen=True)
class Key:
    """The coded columns of one key, before incomplete rows are dropped."""

    parts: tuple[Coded, ...]
    source: KeySource


def is_name(argument: Any) -> bool:
    """Tell the name of a column from a vector of values."""
    return np.isscalar(argument) or isinstance(argument, tuple)


def key_names(table: Table, argument: Any) -> list[Hashable]:
    """List the names in an `entity=` or `time=` argument; a vector of labels has none."""
    if is_name(argument) and (not isinstance(argument, tuple) or argument in table.columns):
        return [argument]
    if not isinstance(argument, list | tuple) or not all(map(is_name, argument)):
        return []
    names = table.names
    if len(argument) != len(table.index):
        return list(argument) if len(argument) <= len(names) else []
    return list(argument) if all(item in names for item in argument) else []


def roles_in(effects: str) -> tuple[str, ...]:
    """List the keys that have an effect under "twoway", "entity", "time" or "none"."""
    return tuple(role for role in ROLES if effects in ("twoway", role))


def effects_of(roles: Sequence[str]) -> str:
    """Return that word for a list of keys."""
    return "twoway" if len(roles) == 2 else next(iter(roles), "none")


def default_effects(table: Table, entity: Any, time: Any, has_others: bool) -> str:
    """Return "twoway", unless other effects stand beside the only key that there is."""
    if has_others and table.index.nlevels != 2 and (entity is None) != (time is None):
        return "entity" if time is None else "time"
    return "twoway"


def find_keys(table: Table, entity: Any, time: Any, effects: str) -> dict[str, Key]:
    """Read both keys. One that has no effect may be absent."""
    keys = [
        None if argument is None else _given_key(table, argument, level)
        for level, argument in enumerate((entity, time))
    ]
    for level, role in enumerate(ROLES):
        if keys[level] is None and table.index.nlevels == 2:
            other = keys[1 - level]
            taken = other is not None and table.index.names[level] in other.source.names
            keys[level] = _level_key(table, 1 - level if taken else level, role)
        if keys[level] is None and effects in ("twoway", role):
            given = ROLES[1 - level]
            alone = f" For {given} effects alone, pass effects={given!r}."
            raise EcpanelError(
                f"The {role} of each row is not known. Name its column with {role}=, or index "
                "the data by two levels, entity first."
                + (alone if keys[1 - level] and effects == "twoway" else "")
            )
    first, second = keys
    if first and second and first.source == second.source:
        raise EcpanelError(
            f"entity= and time= are both {first.source.names[0]!r}. Name two different columns."
        )
    return {role: key for role, key in zip(ROLES, keys, strict=True) if key}


def named_key(table: Table, names: Sequence[Hashable]) -> Key:
    """Read the key whose levels are the cells of these columns."""
    return Key(tuple(_read(table, name) for name in names), KeySource(tuple(names)))


def _given_key(table: Table, argument: Any, level: int) -> Key:
    names = key_names(table, argument)
    if names:
        return named_key(table, names)
    role = ROLES[level]
    columns = [table.vector(vector, role) for vector in _vectors(argument)]
    columns = [column.rename(role) if column.name is None else column for column in columns]
    source = KeySource(tuple(c.name for c in columns), level if len(columns) == 1 else None)
    return Key(tuple(map(factorize, columns)), source)


def _vectors(argument: Any) -> list[Any]:
    """Split a key given as a frame, or as a list of Series, into its columns."""
    if isinstance(argument, pd.DataFrame) and argument.shape[1]:
        return [column for _, column in argument.items()]
    if isinstance(argument, list) and argument and isinstance(argument[0], pd.Series):
        return argument
    return [argument]


def _level_key(table: Table, level: int, role: str) -> Key:
    coded = factorize_level(table.index, level)
    name = role if coded.labels.name is None else coded.labels.name
    return Key((Coded(coded.codes, coded.labels.rename(name)),), KeySource((name,), level))


def _read(table: Table, name: Hashable) -> Coded:
    if name in table.columns:
        return factorize(table.column(name))
    return factorize_level(table.index, table.level(name))


def position_within(groups: Coded, name: str) -> Coded:
    """Number the rows of each group from 0, to stand in for a key that the model ignores."""
    codes, sizes = groups.codes, np.bincount(groups.codes)
    positions = np.arange(len(codes), dtype=np.int32)
    positions -= np.repeat((sizes.cumsum() - sizes).astype(np.int32), sizes)
    if (codes[1:] < codes[:-1]).any():
        positions[np.argsort(codes, kind="stable")] = positions.copy()
    return Coded(positions, pd.Index(np.arange(sizes.max(initial=0)), name=name))


def check_repeats(
    entity: Coded, time: Coded, remedy: str = "pass allow_repeats=True to fit every row"
) -> None:
    """Raise if two rows share an entity and a period."""
    count, periods = len(entity.codes), len(time.labels)
    size = len(entity.labels) * periods
    cells = np.multiply(entity.codes, periods, dtype=np.int32 if size < 2**31 else np.int64)
    cells += time.codes
    if (cells[1:] > cells[:-1]).all():
        return
    if size <= _CELLS_PER_ROW * count:
        seen = np.zeros(size, dtype=bool)
        seen[cells.astype(np.intp)] = True
        if np.count_nonzero(seen) == count:
            return
    cells.sort()
    repeats = cells[1:][cells[1:] == cells[:-1]]
    if len(repeats):
        first, second = divmod(int(repeats[0]), periods)
        raise EcpanelError(
            f"Some entity-period cells are repeated ({rows(len(repeats))} too many): entity "
            f"{entity.labels[[first]].tolist()[0]!r} in period "
            f"{time.labels[[second]].tolist()[0]!r} has "
            f"{rows(int(np.count_nonzero(cells == repeats[0])))}. Check entity= and time=, drop "
            f"the duplicates, or {remedy}."
        )


def read_parts(table: Table, source: KeySource, role: str, advice: str) -> list[Coded]:
    """Read the key of new rows; `advice` ends the error if they have none."""
    absent = [name for name in source.names if name not in table.names]
    if not absent:
        return [_read(table, name) for name in source.names]
    if source.level is not None and table.index.nlevels == 2:
        return [factorize_level(table.index, source.level)]
    raise EcpanelError(
        f"The new rows do not say which {role} they belong to. Add a column or index "
        f"level named {absent[0]!r}, {advice}."
    )


def match_parts(parts: Sequence[Coded], known: pd.Index) -> np.ndarray:
    """Code the key of new rows as in the fit, with -1 for an unseen or missing label."""
    levels = known.levels if isinstance(known, pd.MultiIndex) else [known]
    codes = [_match_part(part, labels) for part, labels in zip(parts, levels, strict=True)]
    if not isinstance(known, pd.MultiIndex):
        return codes[0]
    positions = pd.MultiIndex.from_arrays(known.codes).get_indexer(pd.MultiIndex.from_arrays(codes))
    return positions.astype(np.int32)


def _match_part(part: Coded, known: pd.Index) -> np.ndarray:
    codes = match(part, known, known.name)
    unseen = part.select(codes < 0).labels
    if len(unseen) and unseen.inferred_type == "string" and not doubts(known):
        for message in doubts(known.append(unseen).rename(known.name)):
            warn(message)
    return codes


def encode_keys(keys: Mapping[str, Key], keep: np.ndarray | None) -> dict[str, Coded]:
    """Code each key in the kept rows, from 0."""
    return {name: combine([part.select(keep) for part in key.parts]) for name, key in keys.items()}


def with_both_roles(keys: Mapping[str, Coded]) -> dict[str, Coded]:
    """Stand in for the entity or the time key, if it is absent, with positions within the other.

    If both are absent, the key with most levels stands in for the entity.
    """
    if not any(role in keys for role in ROLES):
        keys = {"entity": max(keys.values(), key=lambda key: len(key.labels)), **keys}
    roles = zip(ROLES, reversed(ROLES), strict=True)
    return {r: keys.get(r) or position_within(keys[other], r) for r, other in roles} | dict(keys)
