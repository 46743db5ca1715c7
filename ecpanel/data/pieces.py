"""Partitions, regrouped into pieces that each hold all the rows of their major levels."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecpanel.data.census import Census
from ecpanel.data.columns import read_weights
from ecpanel.data.design import build_values
from ecpanel.data.labels import Coded, factorize
from ecpanel.data.partition import Recipe
from ecpanel.messages import EcpanelError


@dataclass(frozen=True, eq=False)
class Piece:
    """Complete rows, with codes of their own for the major key and shared ones for the other."""

    values: np.ndarray  # as in a Panel
    weights: np.ndarray | None
    major: Coded
    other: Coded | None


@dataclass(frozen=True, eq=False)
class Directory:
    """The labels on which all partitions must agree."""

    major: str  # "entity" or "time"
    spanning: pd.Index  # the major labels that occur in several partitions
    other: pd.Index | None  # all labels of the other key, if it was given


def make_directory(major: str, census: Census) -> Directory:
    """Keep of a census what the later passes need."""
    tally = census.keys[major]
    other = next((t.labels for role, t in census.keys.items() if role != major), None)
    return Directory(major, tally.labels[tally.spanning], other)


def _positions(coded: Coded, known: pd.Index) -> np.ndarray:
    # An index fills its hash table on first use, which is not safe while threads share it.
    return known.copy(deep=True).get_indexer(coded.labels).astype(np.int32)[coded.codes]


def no_travellers(recipe: Recipe) -> pd.DataFrame:
    """Give the frame, without rows, in which the rows of spanning levels travel."""
    dtypes = {"major": "int32", "other": "int32", "origin": "int64"}
    dtypes |= {f"value{j}": "float64" for j in range(len(recipe.design.names or ()) + 1)}
    dtypes |= {} if recipe.weights is None else {"weight": "float64"}
    return pd.DataFrame({name: np.empty(0, dtype) for name, dtype in dtypes.items()})


def split(
    recipe: Recipe, directory: Directory, frame: pd.DataFrame, number: int
) -> tuple[Piece | None, pd.DataFrame]:
    """Build the rows of partition `number`: those that can stay, and those that must travel."""
    part, empty = recipe.read(frame), no_travellers(recipe)
    if not part.count:
        return None, empty
    design = replace(recipe.design, levels=copy.deepcopy(recipe.design.levels))  # see _positions
    values, _ = build_values(design, part.columns, part.keep, recipe.dependent, part.count)
    weights = None if part.weight is None else read_weights(part.weight, part.keep)
    major, other = part.keys[directory.major], None
    if directory.other is not None:
        (coded,) = (coded for role, coded in part.keys.items() if role != directory.major)
        other = Coded(_positions(coded, directory.other), directory.other)
        if other.missing() is not None:
            raise EcpanelError(
                "The data changed between two passes over them. Call .persist() on the frame, or "
                "write it to Parquet, and fit that."
            )
    spanning = _positions(major, directory.spanning)
    stay, leave = spanning < 0, np.flatnonzero(spanning >= 0)
    if not len(leave):
        return Piece(values, weights, major, other), empty

    others = np.zeros(len(leave), np.int32) if other is None else other.codes[leave]
    columns = [spanning[leave], others, (number << 32) + leave, *values.take(leave, axis=1)]
    columns += [] if weights is None else [weights[leave]]
    travellers = pd.DataFrame(dict(zip(empty.columns, columns, strict=True)))
    if len(leave) == part.count:
        return None, travellers
    weights = None if weights is None else weights[stay]
    other = None if other is None else Coded(other.codes[stay], other.labels)
    return Piece(values.compress(stay, axis=1), weights, major.select(stay), other), travellers


def gather(directory: Directory, *travellers: pd.DataFrame) -> Piece | None:
    """Make a piece of rows that have travelled, in an order that their arrival does not affect."""
    frame = pd.concat(travellers).sort_values("origin")
    if not len(frame):
        return None
    values = np.ascontiguousarray(frame.filter(like="value").to_numpy().T)
    weights = frame["weight"].to_numpy(copy=True) if "weight" in frame else None
    local, other = factorize(frame["major"]), None
    if directory.other is not None:
        other = Coded(frame["other"].to_numpy(copy=True), directory.other)
    return Piece(values, weights, Coded(local.codes, directory.spanning[local.labels]), other)
