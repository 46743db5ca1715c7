"""`variance_by=`: any structure with one variance, given one for each level of the rows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ecpanel.covariance.errors import ErrorStructure, Start
from ecpanel.covariance.row_errors import RowErrors, VariancePart
from ecpanel.covariance.scaled import Scaled
from ecpanel.covariance.structure import Comment, Values, level_names
from ecpanel.data.tables.labels import Coded
from ecpanel.likelihood.domain import RESID, ParameterBlock
from ecpanel.likelihood.units.parts import Errors
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics.compiled import Floats, Integers

MOST_LEVELS = 500  # an interval's work grows with the cube of their number
LEAST_ROWS = 3
_FEW_ROWS = 20  # in a level; with fewer, its variance's own noise shortens the intervals visibly
_ENOUGH_TO_WIDEN = 6  # with fewer, a variance's reciprocal has no finite variance of its own
_MARGIN = 1e-13  # of the pooled residuals' variance
NEXT_TO_ZERO = 1e-8  # of the mean variance; after a fit it stands in for 0, which has no precision
_EACH_A_START, _DIP = 20, 0.01  # with so few levels, each one's variance starts once at this share
_MERGE = "Merge levels, or give variance_by= a coarser grouping."


def are_noisy(counts: Integers) -> bool:
    """Tell whether most rows lie in levels that are too small for sound standard errors."""
    return bool(np.sum(counts[counts < _FEW_ROWS]) > counts.sum() / 2)


class ByLevel(Scaled):
    """Each error of another structure, at a variance of one, is times the root of its level's."""

    simpler = _MERGE

    def __init__(self, base: ErrorStructure, levels: Coded, column: str) -> None:
        """Raise unless every level can have a variance."""
        super().__init__(base, option := f"variance_by={column!r}")
        self._levels, self._column, self._counts = levels, column, np.bincount(levels.codes)
        self._labels = labels = level_names(levels.labels, option)
        if len(labels) == 1:
            raise EcpanelError(f"{option} has only one level, {labels[0]!r}. Leave it out.")
        if len(labels) > MOST_LEVELS:
            raise EcpanelError(
                f"{option} has {len(labels):,} levels, and the limit is {MOST_LEVELS}. {_MERGE} "
                "Or allow for any variances with model.fit(cov_type='robust')."
            )
        if small := [labels[level] for level in np.flatnonzero(self._counts < LEAST_ROWS)]:
            raise EcpanelError(
                f"{option} has levels that are too small to have a variance, with fewer than "
                f"{LEAST_ROWS} rows: {listing(small)}. {_MERGE}"
            )

    @cached_property
    def variances(self) -> tuple[ParameterBlock, ...]:
        names = (f"{RESID}[{label}]" for label in self._labels)
        pole = ParameterBlock((), poles=(0.0, math.inf), margin=_MARGIN)
        return tuple(pole._replace(names=(n,), at_pole=f"{n} must be positive.") for n in names)

    @property
    def levels(self) -> Coded:
        return self._levels

    @property
    def is_incidental(self) -> bool:
        return are_noisy(self._counts)

    def described(self) -> Errors:
        base, count = self.base.described(), len(self._counts)
        base = base._replace(unit_variance=True, series=None, entities=None)
        return base._replace(size=base.size + count - 1, level=self._levels.codes, levels=count)

    def starts(self, entity: float, resid: float) -> Iterator[Start]:
        """The likelihood can have a maximum for each level that the coefficients fit closely."""
        count, starts = len(self._counts), list(self.base.starts(entity, resid))
        for start in starts:
            yield start._replace(values=start.values[:1] * count + start.values[1:])
        variance, *others = starts[0].values
        for dip in np.eye(count)[: count * (count <= _EACH_A_START)]:
            yield Start([*variance * _DIP**dip, *others], further=True)

    def shares(self, weights: Floats | None = None) -> Floats:
        rows = np.ones(len(self._levels.codes)) if weights is None else weights
        return np.bincount(self._levels.codes, rows * self.growth) / rows.sum()

    def scales(self, variances: Floats, values: Values, new: Any = None) -> Floats:
        mean = np.average(variances, weights=self._counts)
        levels = self._levels.codes if new is None else new
        return np.append(variances.clip(NEXT_TO_ZERO), mean)[levels]

    def variance_parts(self, errors: RowErrors, variances: Floats) -> list[VariancePart]:
        codes = self._levels.codes
        ratios = sparse.diags_array(1.0 / variances.clip(NEXT_TO_ZERO)[codes], format="csr")
        return [VariancePart(ratios, codes, len(variances))]

    def comments(self, values: Values, flat: list[str]) -> Iterator[Comment]:
        yield from self.base.comments(values, flat)
        if not self.is_incidental:
            return
        rows = int(np.median(np.repeat(self._counts, self._counts)))
        text = (
            f"A level of {self._column!r} typically has only {rows} rows, so its variance is "
            "noisy. The coefficients' standard errors and default intervals are widened for that"
        )
        if rows < _ENOUGH_TO_WIDEN:
            text += ", but with so few they can still be too short."
            yield Comment(text, "few rows for each variance", True, _MERGE)
        else:
            yield Comment(f"{text}.")
