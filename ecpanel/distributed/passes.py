"""A Dask DataFrame as a layout and a fold: the one module that imports Dask."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd
from dask.dataframe.dispatch import make_meta
from dask.delayed import Delayed

from ecpanel.data.formulas.doubts import term_remarks
from ecpanel.data.layout import FACTORS, Layout, is_balanced, uneven_cells
from ecpanel.data.specification import Specification
from ecpanel.data.tables.keys import check_repeats
from ecpanel.distributed.census import conclude, merge_censuses, take_census
from ecpanel.distributed.partition import Recipe, write_recipe
from ecpanel.distributed.pieces import (
    Directory,
    Piece,
    gather,
    make_directory,
    no_moving_rows,
    split,
)
from ecpanel.likelihood.sums.rows import Fold, Rows, rows_of
from ecpanel.messages import EcpanelError, warn

_BRANCHES = 8  # results merged by one task

Summarise = Callable[[Piece], Any]


def read_partitions(
    formula: str, data: Any, specification: Specification, context: Mapping[str, Any]
) -> tuple[Layout, Fold]:
    """Take the census of a Dask DataFrame, and return the means to sum its rows."""
    if not isinstance(data, dd.DataFrame):
        raise EcpanelError(
            f"The data must be a DataFrame, not a Dask {type(data).__name__}. Convert it first."
        )
    in_memory = {
        specification.linked_by: specification.linked_by is not None,
        "solver='iterative'": specification.solver == "iterative",
        "dynamic=True": specification.dynamic,
        "=, ".join(specification.structures) + "=": bool(specification.structures),
        "sorting=": specification.sorting is not None,
        "variance_formula=": specification.variance_formula is not None,
        "variance_by=": specification.variance_by is not None,
        "effects='none'": specification.effects == "none",
    }
    for option in compress(in_memory, in_memory.values()):
        raise EcpanelError(
            f"{option} needs the rows in memory, so it cannot be fitted on a Dask DataFrame. Use "
            "data.compute()."
        )
    recipe = write_recipe(formula, make_meta(data), specification, context)
    specification = recipe.specification
    partitions = data[[name for name in data.columns if name in recipe.needed]].to_delayed()
    counted = [_task(_count, recipe, number)(part) for number, part in enumerate(partitions)]
    census = _tree(merge_censuses, counted).persist()
    found = _task(conclude, recipe.design, recipe.slopes)(census).compute()
    recipe = replace(recipe, design=found.design, slopes=found.slopes)
    designs = found.design, *found.slopes.designs
    remarks = dict.fromkeys(r for own in designs for r in term_remarks(own, recipe.dependent))
    for note in dict.fromkeys(found.notes + [remark.warning for remark in remarks]):
        warn(note)

    layout = Layout(
        found.design.names, recipe.dependent.text, formula, recipe.effects,
        found.nobs, found.dropped, found.levels, False, specification.weights is not None,
        recipe.key_names, found.design.term_of, caveats=tuple(r.caveat for r in remarks),
        slopes=found.slopes.terms, written=recipe.written, solver="exact",
    )  # fmt: skip

    def pieces_by(key: str) -> _Pieces:
        directory = _task(make_directory, key)(census).persist()
        destinations = math.ceil(found.spanning_rows[key] / found.largest)
        return _Pieces(recipe, partitions, directory, destinations)

    pieces = whole_cells = pieces_by(layout.ranked[0])
    repeats, has_cells = specification.allow_repeats, set(FACTORS) <= set(found.levels)
    unchecked = has_cells and not repeats
    if has_cells and layout.ranked[0] not in FACTORS:  # its pieces could part a cell's rows
        whole_cells = pieces_by("entity")
        if unchecked:
            whole_cells.add(_check_cells)
        unchecked = False
    balanced = is_balanced(
        found.levels, found.nobs, repeats, lambda each: whole_cells.add(partial(_uneven, each))
    )

    def fold(summarise: Callable[[Rows], Any]) -> Any:
        nonlocal unchecked
        check, unchecked = unchecked, False  # repeats are sought in the first pass only
        return pieces.add(partial(_summarise_rows, summarise, layout, check))

    return replace(layout, balanced=balanced), fold


@dataclass(frozen=True, eq=False)
class _Pieces:
    recipe: Recipe
    partitions: Sequence[Delayed]
    directory: Delayed
    destinations: int  # how many pieces the rows of spanning levels fill

    def add(self, summarise: Summarise) -> Any:
        """Read every partition once, and add up the summaries of all pieces."""
        visits = [
            _task(_visit, self.recipe, summarise, number)(self.directory, partition)
            for number, partition in enumerate(self.partitions)
        ]
        receive = _task(_receive, self.recipe, summarise)
        arrivals = self._regroup([visit[1] for visit in visits])
        summaries = [visit[0] for visit in visits]
        summaries += [receive(self.directory, *frames) for frames in arrivals]
        return _tree(_add, summaries).compute()

    def _regroup(self, moving: list[Delayed]) -> list[list[Delayed]]:
        """Send all the rows of a spanning level to the same destination."""
        if self.destinations <= 1:
            return [moving] * self.destinations
        frame = dd.from_delayed(moving, no_moving_rows(self.recipe), verify_meta=False)
        shuffled = frame.shuffle("major", npartitions=self.destinations, ignore_index=True)
        return [[partition] for partition in shuffled.to_delayed()]


def _task(function: Callable[..., Any], *constants: Any) -> Any:
    """Delay a function, with constants that Dask must neither search for collections nor hash."""
    return dask.delayed(partial(function, *constants), pure=False)


def _tree(merge: Callable[..., Any], results: list[Delayed]) -> Delayed:
    """Merge in a fixed order, so that rounding does not depend on which task ends first."""
    merged = [
        _task(merge)(*results[start : start + _BRANCHES])
        for start in range(0, len(results), _BRANCHES)
    ]
    return merged[0] if len(merged) == 1 else _tree(merge, merged)


def _add(*summaries: Any) -> Any:
    present = [summary for summary in summaries if summary is not None]
    return functools.reduce(operator.add, present) if present else None


def _within(place: str, work: Callable[..., Any], *arguments: Any) -> Any:
    """Do some work on part of the rows; an error must not pass its count off as the whole's."""
    try:
        return work(*arguments)
    except EcpanelError as error:
        note = f"(Found in {place}; any count is for those rows alone.)"
        raise EcpanelError(f"{error} {note}") from error.__cause__


def _count(recipe: Recipe, number: int, frame: pd.DataFrame) -> Any:
    return _within(f"partition {number}", take_census, recipe, frame)


def _visit(
    recipe: Recipe, summarise: Summarise, number: int, directory: Directory, frame: pd.DataFrame
) -> tuple[Any, pd.DataFrame]:
    place = f"partition {number}"
    piece, moving = _within(place, split, recipe, directory, frame, number)
    return piece and _within(place, summarise, piece), moving


def _receive(
    recipe: Recipe, summarise: Summarise, directory: Directory, *frames: pd.DataFrame
) -> Any:
    piece = gather(recipe, directory, *frames)
    return piece and _within("rows gathered from several partitions", summarise, piece)


def _uneven(each: int, piece: Piece) -> int:
    return uneven_cells(piece.keys["entity"], piece.keys["time"], each)


def _check_cells(piece: Piece) -> None:
    check_repeats(piece.keys["entity"], piece.keys["time"])


def _summarise_rows(
    summarise: Callable[[Rows], Any], layout: Layout, check: bool, piece: Piece
) -> Any:
    if check:
        _check_cells(piece)
    return summarise(rows_of(piece, layout))
