"""`variance_by=`: any structure with one variance, given one for each level of the rows."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ecpanel.covariance.errors import ErrorStructure, SerialTest, Start, option_for
from ecpanel.covariance.row_errors import RowErrors, VariancePart
from ecpanel.covariance.structure import Comment, Covariances, Derived, Values
from ecpanel.data import Panel
from ecpanel.data.tables.labels import Coded
from ecpanel.likelihood.domain import RESID, ParameterBlock
from ecpanel.likelihood.sums.rows import Rows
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


def _written(label: Hashable) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return ":".join(str(part).removesuffix(" 00:00:00") for part in parts)


def are_noisy(counts: Integers) -> bool:
    """Tell whether most rows lie in levels that are too small for sound standard errors."""
    return bool(np.sum(counts[counts < _FEW_ROWS]) > counts.sum() / 2)


class ByLevel(ErrorStructure):
    """Each error of another structure, at a variance of one, is times the root of its level's."""

    simpler = _MERGE

    def __init__(self, base: ErrorStructure, levels: Coded, column: str) -> None:
        self.base, self._levels, self._column = base, levels, column
        self.name, self.title, self.links = base.name, base.title, base.links
        self._counts = np.bincount(levels.codes)

    def check(self) -> None:
        """Raise unless every level can have a variance."""
        labels, option = [*map(_written, self._levels.labels)], f"variance_by={self._column!r}"
        if len(self.base.variances[0].names) > 1:
            raise EcpanelError(
                f"{option} does not go with {option_for(self.name)}, which has several variances "
                f"already. {self.base.simpler}"
            )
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
        if len(set(labels)) < len(labels):
            twice = next(label for label in labels if labels.count(label) > 1)
            raise EcpanelError(f"{option} has two levels that are written {twice!r}. Rename one.")

    @cached_property
    def variances(self) -> tuple[ParameterBlock, ...]:
        names = (f"{RESID}[{_written(label)}]" for label in self._levels.labels)
        pole = ParameterBlock((), poles=(0.0, math.inf), margin=_MARGIN)
        return tuple(pole._replace(names=(n,), at_pole=f"{n} must be positive.") for n in names)

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        return self.base.blocks

    @property
    def levels(self) -> Coded:
        return self._levels

    @property
    def is_incidental(self) -> bool:
        return are_noisy(self._counts)

    def covariance(self, first: Floats, second: Floats, values: Floats) -> Covariances:
        return self.base.covariance(first, second, values)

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

    def average(self, variances: Floats) -> float:
        return float(np.average(variances, weights=self._counts))

    def at(self, rows: Rows, variances: Floats, values: Values) -> RowErrors:
        weights = 1.0 / variances.clip(NEXT_TO_ZERO)[self._levels.codes]
        weights *= 1.0 if rows.weights is None else rows.weights
        return self.base.at(replace(rows, weights=weights), np.ones(1), values)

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

    def derived(self) -> Iterator[Derived]:
        return self.base.derived()

    def serial_test(self) -> SerialTest | None:
        return self.base.serial_test()


def with_levels(base: ErrorStructure, panel: Panel) -> ErrorStructure:
    """Return the structure with a variance for each level, if the panel was read for that."""
    if panel.variance_key is None:
        return base
    errors = ByLevel(base, panel.variance_key.coded, panel.variance_key.name)
    errors.check()
    return errors
