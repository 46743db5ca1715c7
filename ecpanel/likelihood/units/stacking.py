"""Lay units out as stacks of matrices, with many units of one pattern condensed into a few."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.units.matrices import Stack
from ecpanel.likelihood.units.patterns import Partition, SameLength
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.memory import pieces
from ecpanel.numerics.tolerances import EPSILON

_PADDING = 5000  # numbers of padding that cost less than one more stack
_MATRIX_WORK = 6  # an entry of a pattern's matrix takes as long as so many of its columns'
_IN_CACHE = 2**15  # entries of a stack's matrices
_MANY = 16  # units of one pattern, from which condensing is tried


class _Filled(NamedTuple):
    """Patterns of T rows, with the columns of their units."""

    rows: Integers  # (P, T) those of one unit
    counts: Floats  # (P,) for how many units each stands
    sizes: Integers  # (P,) of the units in `columns`
    columns: Floats  # (units, T, m)


def _condensed(columns: Floats) -> Floats:
    """Return as few units as have the same products between any two rows and columns."""
    flat = columns.reshape(len(columns), -1)
    used = flat.any(axis=0)
    if len(flat) < max(_MANY, used.sum() / 2) or not used.any():
        return columns
    gram = flat[:, used].T @ flat[:, used]
    lengths = np.sqrt(gram.diagonal())
    sizes, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = sizes > EPSILON * sizes[-1]
    few = np.zeros((kept.sum(), flat.shape[1]))
    few[:, used] = (axes[:, kept] * np.sqrt(sizes[kept])).T * lengths
    return few.reshape(-1, *columns.shape[1:]) if len(few) < len(flat) else columns


def _fill(alike: SameLength, columns: Floats, condense: bool, counts: Floats) -> _Filled:
    starts, units, sizes = np.cumsum(alike.sizes) - alike.sizes, columns[alike.rows], alike.sizes
    if condense and len(many := np.flatnonzero(sizes >= _MANY)):
        parts = np.split(units, np.column_stack([starts, starts + sizes])[many].ravel())
        parts[1::2], sizes = map(_condensed, parts[1::2]), sizes.copy()
        sizes[many], units = [len(piece) for piece in parts[1::2]], np.concatenate(parts)
    return _Filled(
        alike.rows[starts], np.add.reduceat(counts[alike.rows[:, 0]], starts), sizes, units
    )


def _similar(filled: list[_Filled]) -> Iterator[list[_Filled]]:
    """Join each length to the longer ones, if that takes little padding."""
    group = filled[:1]
    for own in filled[1:]:
        (patterns, length), longest = own.rows.shape, group[0].rows.shape[1]
        padding = _MATRIX_WORK * patterns * (longest**2 - length**2)
        if padding + own.columns.size * (longest / length - 1) > _PADDING:
            yield group
            group = []
        group.append(own)
    yield group


def _join(group: list[_Filled]) -> _Filled:
    """Pad the shorter patterns, with −1 for a row that they lack."""
    longest = group[0].rows.shape[1]
    short = [((0, 0), (0, longest - own.rows.shape[1])) for own in group]
    pairs = list(zip(group, short, strict=True))
    return _Filled(
        np.concatenate([np.pad(own.rows, by, constant_values=-1) for own, by in pairs]),
        np.concatenate([own.counts for own in group]),
        np.concatenate([own.sizes for own in group]),
        np.concatenate([np.pad(own.columns, (*by, (0, 0))) for own, by in pairs]),
    )


def _slots(filled: _Filled) -> tuple[Integers, Floats, Floats]:
    """Give all patterns one number of units, by repeating those that have more.

    Returns the rows, counts and columns of a `Stack`.
    """
    sizes, (_, length, width) = filled.sizes, filled.columns.shape
    options = np.unique(np.append(2 ** np.arange(int(sizes.max()).bit_length()), sizes.max()))
    costs = [np.sum(-(-sizes // room)) * (_MATRIX_WORK * length + room * width) for room in options]
    room = int(options[np.argmin(costs)])
    copies = -(-sizes // room)
    firsts, pattern = np.cumsum(copies) - copies, np.repeat(np.arange(len(sizes)), sizes)
    copy, slot = np.divmod(np.arange(len(pattern)) - (np.cumsum(sizes) - sizes)[pattern], room)
    columns = np.zeros((copies.sum(), length, room, width))
    columns[firsts[pattern] + copy, :, slot] = filled.columns
    counts = np.bincount(firsts[pattern] + copy).astype(float)
    counts[firsts] += filled.counts - sizes
    return np.repeat(filled.rows, copies, axis=0), counts, columns


def _stack(
    partition: Partition, entries: Integers, rows: Integers, counts: Floats, columns: Floats
) -> Stack:
    real, errors = rows >= 0, partition.errors
    both = real[:, :, None] & real[:, None, :]

    def same(factor: int) -> np.ndarray:
        codes = partition.rows.codes[factor][rows]
        return both & (codes[:, :, None] == codes[:, None, :])

    related, times = both & np.eye(rows.shape[1], dtype=bool), np.zeros(both.shape)
    if errors.step is not None:
        assert partition.rows.position is not None
        related, position = same(0), partition.rows.position[rows]
        if errors.stationary:
            times = np.abs(position[:, :, None] - position[:, None, :]) / errors.step
        else:  # a complex number holds both
            times = (position[:, :, None] + 1j * position[:, None, :]) / errors.step
    distinct, found = np.unique(times[related], return_inverse=True)
    pair = np.full(both.shape, len(distinct))
    pair[related] = found

    places = np.flatnonzero(np.isin(entries[:, 0], partition.inside))
    effects = np.empty((len(places), *both.shape))
    for own, (factor, i, j) in zip(effects, entries[places], strict=True):
        half = (
            partition.terms[factor][i][rows][:, :, None]
            * partition.terms[factor][j][rows][:, None, :]
        )
        own[...] = same(factor) * (half + half.swapaxes(1, 2)) / (1 + (i == j))
    level = None if errors.level is None else errors.level[rows].astype(np.int64)
    terms = None if errors.terms is None else errors.terms[:, rows]
    structure = errors._replace(level=None, terms=terms)
    pairs = np.array([distinct.real, distinct.imag]), pair
    return Stack(
        columns, counts, real.astype(float), *pairs, level, effects, places, structure, len(entries)
    )


def stacks_of(
    partition: Partition, entries: Integers, columns: Floats, condense: bool, weights: Floats
) -> list[Stack]:
    """Stack the (n, m) columns Y. `entries` has each of the effects' parameters.

    A unit's log|V| counts as many times as its rows' `weights` say.
    """
    stacks = []
    for group in _similar([_fill(alike, columns, condense, weights) for alike in partition.alike]):
        rows, counts, units = _slots(_join(group))
        for part in pieces(len(rows), max(_IN_CACHE // rows.shape[1] ** 2, 1)):
            stacks.append(_stack(partition, entries, rows[part], counts[part], units[part]))
    return stacks
