"""The first pass over a partitioned frame: its missing values, key labels and category levels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecpanel.data.build import report_missing
from ecpanel.data.formulas.design import Design, code_category, factor_values, name_regressors
from ecpanel.data.formulas.doubts import boolean_notes, term_notes
from ecpanel.data.slopes import SlopeDesign
from ecpanel.data.tables.columns import is_numeric, refuse_non_categories
from ecpanel.data.tables.labels import Coded, check_labels, combine, factorize
from ecpanel.distributed.partition import Recipe
from ecpanel.messages import EcpanelError

_MANY_LEVELS = 1_000  # enough to judge a text column by, before all its values are gathered


@dataclass(frozen=True, eq=False)
class Tally:
    """The sorted labels of a key or a category, and where each occurs."""

    labels: pd.Index
    rows: np.ndarray
    partitions: np.ndarray
    order: pd.Index | None = None
    """For a declared category, the longest list of categories that a partition's dtype has."""

    @property
    def spanning(self) -> np.ndarray:
        """Marks the labels that occur in several partitions."""
        return self.partitions > 1


def _tally(coded: Coded, order: pd.Index | None = None) -> Tally:
    return Tally(
        coded.labels, np.bincount(coded.codes), np.ones(len(coded.labels), np.int32), order
    )


def _merge_tallies(tallies: Sequence[Tally]) -> Tally:
    """Code the labels as one column, so that dtypes that differ meet as in `pandas.concat`."""
    columns = (
        pd.concat([pd.Series(tally.labels.get_level_values(level)) for tally in tallies])
        for level in range(tallies[0].labels.nlevels)
    )
    coded = combine([factorize(column) for column in columns])
    rows = np.bincount(coded.codes, np.concatenate([tally.rows for tally in tallies]))
    seen = np.bincount(coded.codes, np.concatenate([tally.partitions for tally in tallies]))
    orders = (tally.order for tally in tallies if tally.order is not None)
    order = max(orders, key=len, default=None)
    return Tally(coded.labels, rows.astype(np.int64), seen.astype(np.int32), order)


def _merge_by_name(groups: Sequence[Mapping[str, Tally]]) -> dict[str, Tally]:
    names = dict.fromkeys(name for group in groups for name in group)
    return {n: _merge_tallies([group[n] for group in groups if n in group]) for n in names}


@dataclass(frozen=True, eq=False)
class Census:
    """What some partitions hold. It grows with the number of labels, so it stays on the workers."""

    total: int
    count: int  # of complete rows
    largest: int  # the most complete rows in one partition
    missing: Mapping[Hashable, int]
    keys: dict[str, Tally]
    categories: dict[str, Tally]
    numeric: frozenset[str]  # the factors that are numbers in some partition
    example: dict[str, pd.Series]  # one complete row


def take_census(recipe: Recipe, frame: pd.DataFrame) -> Census:
    """Describe one partition."""
    part = recipe.read(frame)
    if not part.count:
        return Census(len(frame), 0, 0, part.missing, {}, {}, frozenset(), {})
    categories, numeric = {}, set()
    terms = (term for own in (recipe.design, *recipe.slopes.designs) for term in own.terms)
    joint = replace(recipe.design, terms=tuple(terms))
    for text, values, marked in factor_values(joint, part.columns, part.keep, part.count):
        if is_numeric(values) and not marked:
            numeric.add(text)
            continue
        coded = code_category(pd.Series(values, name=text), text)
        order = getattr(values.dtype, "categories", coded.labels[:0] if marked else None)
        categories[text] = tally = _tally(coded, order)
        if len(tally.labels) > _MANY_LEVELS:
            _check_category(tally, text)
    first = 0 if part.keep is None else int(part.keep.argmax())
    return Census(
        len(frame), part.count, part.count, part.missing,
        {role: _tally(coded) for role, coded in part.keys.items()}, categories, frozenset(numeric),
        {name: column.iloc[[first]] for name, column in part.columns.items()},
    )  # fmt: skip


def merge_censuses(*parts: Census) -> Census:
    """Describe several partitions together."""
    missing: Counter[Hashable] = Counter()
    for part in parts:
        missing.update(part.missing)
    return Census(
        total=sum(part.total for part in parts),
        count=sum(part.count for part in parts),
        largest=max(part.largest for part in parts),
        missing=missing,
        keys=_merge_by_name([part.keys for part in parts]),
        categories=_merge_by_name([part.categories for part in parts]),
        numeric=frozenset().union(*(part.numeric for part in parts)),
        example=next((part.example for part in parts if part.count), {}),
    )


@dataclass(frozen=True, eq=False)
class Findings:
    """The little of a whole frame's census that the client needs."""

    design: Design  # with its levels and names
    slopes: SlopeDesign  # likewise
    nobs: int
    dropped: int
    largest: int
    levels: dict[str, int]  # by key
    spanning_rows: dict[str, int]  # by key, the rows of levels that span partitions
    notes: list[str]  # to warn of


def conclude(design: Design, slopes: SlopeDesign, census: Census) -> Findings:
    """Apply the rules that need the whole frame, and fix the design."""
    notes = report_missing(census.missing, census.count, census.total)
    for tally in census.keys.values():
        notes += check_labels(getattr(tally.labels, "levels", [tally.labels]))
    for text, tally in census.categories.items():
        _check_category(tally, text)
        if text in census.numeric:
            raise EcpanelError(
                f"{text!r} holds numbers in some partitions, and labels such as "
                f"{tally.labels[:1].tolist()[0]!r} in others. Convert it to one type."
            )
    levels = {text: _levels(tally) for text, tally in census.categories.items()}
    designs = []
    for own in (design, *slopes.designs):
        own = replace(own, levels={text: levels[text] for text in own.factors if text in levels})
        notes += term_notes(own, census.count)
        designs.append(name_regressors(own, census.example))
    notes += [note for own in designs[1:] for note in boolean_notes(own)]
    return Findings(
        design=designs[0],
        slopes=slopes.with_designs(designs[1:]),
        nobs=census.count,
        dropped=census.total - census.count,
        largest=census.largest,
        levels={role: len(tally.labels) for role, tally in census.keys.items()},
        spanning_rows={role: int(t.rows[t.spanning].sum()) for role, t in census.keys.items()},
        notes=notes,
    )


def _check_category(tally: Tally, text: str) -> None:
    if tally.order is None:
        refuse_non_categories(tally.labels, text, tally.rows)


def _levels(tally: Tally) -> pd.Index:
    """Keep a dtype's own order where it lists every level; else sort, as pandas would."""
    if tally.order is None or not len(tally.order):
        return tally.labels
    positions = tally.order.copy(deep=True).get_indexer(tally.labels)
    return tally.labels[np.argsort(positions)] if positions.min() >= 0 else tally.labels
