"""Lay out a model whose major levels have a closed form, a block of dummies at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ecpanel.likelihood.sums.arrangement import Blocks
from ecpanel.likelihood.sums.reduction import reduce_rows
from ecpanel.likelihood.sums.rows import Rows, order_in_time
from ecpanel.likelihood.sums.sorting import SORTED, with_means
from ecpanel.likelihood.sums.stages import within_groups
from ecpanel.likelihood.sums.strata import spans_of, summing_cost
from ecpanel.likelihood.sums.terms import Placement, TermSums, reduce_terms
from ecpanel.likelihood.units.cells import Cells, SparseCells, lay_out
from ecpanel.likelihood.units.crossed import Crossed
from ecpanel.likelihood.units.few_levels import FewLevels
from ecpanel.likelihood.units.levels import Levels, Within
from ecpanel.likelihood.units.parts import Counted, Effect, Part
from ecpanel.likelihood.units.pooled import Pooled
from ecpanel.likelihood.units.rotation import Span
from ecpanel.likelihood.units.solution import Units
from ecpanel.numerics.compiled import Floats, Integers


def _joined(
    blocks: Sequence[Sequence[Part]], placement: Placement, effects: Mapping[int, Effect], k: int
) -> Units:
    """Absorb each block's dummies, and then the border's. M has k columns."""
    arranged = placement.by_term
    nested, border = (
        [Span(columns, effects[factor]) for factor, columns in spans.items()]
        for spans in (placement.nested_spans, placement.border_spans)
    )
    parts: list[Part] = []
    for block in blocks:
        parts += [Crossed(block, nested, arranged.size + k)] if nested else block
    return Units([Crossed(parts, border, arranged.border + k)] if border else parts, k)


def units_of_strata(
    rows: Rows, basis: Floats, placement: Placement, effects: Mapping[int, Effect]
) -> tuple[Units, float]:
    """Return the units of intercepts in one block with independent errors, and their cost."""
    shift = np.zeros((placement.by_level.count, len(basis)))
    strata = reduce_rows(rows, basis, shift, placement.by_level).strata()
    is_sorted = any(effect.is_sorted for effect in effects.values())
    part = Pooled(with_means(strata, rows.levels[SORTED]) if is_sorted else strata)
    return _joined([[part]], placement, effects, len(basis)), summing_cost(part.condensed)


def _levels_by_block(
    sums: TermSums, size: int, effect: Effect, step: int = 1, counts: Floats | None = None
) -> list[list[Part]]:
    """Return each block's parts. One of every `step` levels stands for them all."""
    members, start = np.argsort(sums.block, kind="stable"), np.append(0, np.cumsum(sums.lengths))
    copies, members = len(members) / len(members[::step]), members[::step]
    ends = np.searchsorted(sums.block[members], np.arange(len(sums.within) + 1))
    _, columns, order = sums.totals.shape
    blocks: list[list[Part]] = []
    for within, dimensions, span in zip(sums.within, sums.dimensions, pairwise(ends), strict=True):
        blocks.append([Within(within, dimensions)])
        if len(levels := members[slice(*span)]):
            chosen = spans_of(start, levels)
            cells, of_dummies, of_columns = lay_out(
                sums.lengths[levels], sums.place[chosen], size, columns
            )
            products = np.zeros((order, cells.size))
            for term, row in enumerate(products):
                row[of_dummies], row[of_columns] = (
                    sums.cells[chosen, term],
                    sums.totals[levels, :, term],
                )
            roots = sums.roots[levels].transpose(1, 2, 0).copy()
            own = copies, None if counts is None else counts[levels]
            blocks[-1].append(Levels(effect, cells, roots, products, of_columns[:, -1], *own))
    return blocks


def units_of_sample(
    rows: Rows, basis: Floats, rotations: Sequence[Floats], effects: Mapping[int, Effect]
) -> tuple[Units, Placement]:
    """Return the units of a pseudo-likelihood under independent errors: a block for each group."""
    sampling, blocks = rows.sampling, Blocks.dense(0)
    assert sampling is not None
    if rows.codes[1:]:
        owner = np.empty(sum(rows.levels[1:]), np.int64)
        owner[np.array(rows.dummies())] = sampling.group
        blocks = Blocks.of_groups(owner)
    else:  # the levels' own weights are all that counts
        sampling = sampling._replace(of_group=np.ones(len(sampling.group)))
    placement = Placement.of(blocks, rows.levels, [len(rotation) for rotation in rotations])
    sums = reduce_terms(within_groups(rows, sampling), basis, rotations, placement)
    counts = rows.by_major(sampling.of_major / sampling.of_group)
    parts = _levels_by_block(sums, placement.by_term.size, effects[0], counts=counts)
    units = _joined(parts, placement, effects, len(basis))
    if rows.codes[1:]:
        of_block = np.empty(len(parts))
        of_block[sampling.group] = sampling.of_group
        units = replace(units, parts=list(map(Counted, units.parts, of_block)))
    return units, placement


def units_of_sums(
    sums: TermSums, placement: Placement, effects: Mapping[int, Effect], step: int = 1
) -> Units:
    """Return the units under independent errors, with one of every `step` levels."""
    blocks = _levels_by_block(sums, placement.by_term.size, effects[0], step)
    members, (_, columns, order) = sums.block[::step], sums.totals.shape
    units, size = _joined(blocks, placement, effects, columns), placement.by_term.size
    of_levels = [part for block in blocks for part in block if isinstance(part, Levels)]
    if any(isinstance(part.cells, SparseCells) for part in of_levels):
        return units
    if any(effect.links_levels for effect in effects.values()):
        return units
    count = sum(len(effect.places) for effect in effects.values())
    numbers = len(blocks) * count * (size + columns) ** 2 + order * len(members) * (size + columns)
    sizes = order, len(members), len(effects[0].places), size
    if step == 1 and not placement.nested_spans and FewLevels.is_cheaper(*sizes):
        crossed = units.parts[0]
        units = replace(units, parts=[FewLevels(crossed.parts, crossed.spans, crossed.width)])
        numbers = (order * len(members) + size + columns) ** 2
    return replace(units, numbers=numbers)


class EntityRows(NamedTuple):
    """A block's n rows, in the order of entity and time. Each has e entries of Y."""

    effect: Effect  # the entities'
    terms: Floats  # (t, n): Z
    values: Floats  # (n, e): its dummies' terms, and then M
    columns: Integers  # (n, e): where those stand in Y
    cells: Cells
    cell: Integers  # (n, e): and which of the cells they add to
    gaps: Floats  # the distinct distances from the row before, with 0 for an entity's first
    link: Integers  # each row's place in those


def units_of_entities(
    rows: Rows,
    placement: Placement,
    effects: Mapping[int, Effect],
    basis: Floats,
    rotations: Sequence[Floats],
    step: float,
    make_part: Callable[[EntityRows], Part],
) -> Units:
    """Return the units under errors that link an entity's rows, with `step` steps to a period."""
    block, found = placement.row_blocks(rows), placement.cells(rows, rotations)
    order, gaps, link = order_in_time(rows, step, block if block.any() else None)
    size, lengths = placement.by_term.size, np.diff(found.start)
    values = np.concatenate([found.values.T, rows.columns().T @ basis], axis=1)
    terms = rotations[0].T @ rows.terms(0) if len(effects[0].places) else np.empty((0, len(order)))
    if rows.weights is not None:
        values, terms = values * np.sqrt(rows.weights)[:, None], terms * np.sqrt(rows.weights)
    blocks = []
    for span in pairwise(np.append(0, np.cumsum(np.bincount(block)))):
        own, links = order[slice(*span)], link[slice(*span)]
        entities, entity = rows.codes[0][own[links == 0]], np.cumsum(links == 0) - 1
        chosen, of_row = spans_of(found.start, entities), found.of_row.T[own]
        cells, of_dummies, of_columns = lay_out(
            lengths[entities], found.place[chosen], size, len(basis)
        )
        moved = np.cumsum(lengths[entities]) - found.start[entities + 1]  # into `chosen`
        cell = np.concatenate(
            [of_dummies[of_row + moved[entity, None]], of_columns[entity]], axis=1
        )
        columns = np.empty(cell.shape, np.int32)
        columns[:, : of_row.shape[1]] = found.place[of_row]
        columns[:, of_row.shape[1] :] = size + np.arange(len(basis))
        arranged = terms.take(own, 1), values.take(own, 0), columns, cells, cell, gaps, links
        blocks.append([make_part(EntityRows(effects[0], *arranged))])
    return _joined(blocks, placement, effects, len(basis))
