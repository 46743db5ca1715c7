"""`variance_formula=`: any structure with one variance, whose log is linear in some terms."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ecpanel.covariance.errors import ErrorStructure, Start
from ecpanel.covariance.row_errors import RowErrors, VariancePart
from ecpanel.covariance.scaled import Scaled
from ecpanel.covariance.structure import Comment, Lookup, Values
from ecpanel.likelihood.domain import RESID, ParameterBlock
from ecpanel.likelihood.sums.rows import Rows
from ecpanel.likelihood.units.parts import Errors
from ecpanel.lrc.hypotheses.expressions import Expression, Product, Smooth
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics.compiled import Floats

KIND = "Log variance"
MOST_TERMS = 50
_FEWER = "Give variance_formula= fewer terms."
_CONSTANT = 1e-10  # a term's range, as a share of its size


def _mean_factor(terms: Floats, weights: Floats, slopes: Floats) -> tuple[float, Floats]:
    factors = weights * np.exp(slopes @ terms)
    return factors.sum(), terms @ factors


class LogLinear(Scaled):
    """A row's variance is σ² exp(δ'z). The terms z are centred, so that σ² is a typical one."""

    spike = (
        "The likelihood has no maximum: the regressors and the effects can fit some rows exactly, "
        f"and variance_formula= can take their variance to zero. {_FEWER}"
    )

    def __init__(
        self, base: ErrorStructure, terms: Floats, names: Sequence[str], weights: Floats | None
    ) -> None:
        super().__init__(base, "variance_formula=")
        self.simpler = f"{_FEWER} {base.simpler}".strip()
        if len(names) > MOST_TERMS:
            raise EcpanelError(
                f"variance_formula= has {len(names):,} columns, and the limit is {MOST_TERMS}. For "
                "a category with many levels, use variance_by=."
            )
        constant = np.ptp(terms, axis=1) <= _CONSTANT * np.abs(terms).max(axis=1)
        if constant.any():
            raise EcpanelError(
                f"In variance_formula=, {listing(np.array(names)[constant].tolist())} is constant, "
                f"and {RESID} is the intercept already. Leave it out."
            )
        self._names = [f"logvar[{name}]" for name in names]
        self._centres = np.average(terms, 1, weights)
        self._terms = terms - self._centres[:, None]

    @property
    def terms(self) -> Sequence[str]:
        return self._names

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        slopes = ParameterBlock(tuple(self._names), KIND, -math.inf, scales=False, variance="")
        return *self.base.blocks, slopes

    def described(self) -> Errors:
        base = self.base.described()._replace(series=None, entities=None)
        return base._replace(size=base.size + len(self._names), terms=self._terms)

    def starts(self, entity: float, resid: float) -> Iterator[Start]:
        for start in self.base.starts(entity, resid):
            yield start._replace(values=start.values + [0.0] * len(self._names))

    def scales(self, variances: Floats, values: Values, new: Any = None) -> Floats:
        centred = self._terms if new is None else new - self._centres[:, None]
        return variances[0] * np.exp(np.array([values[name] for name in self._names]) @ centred)

    def at(self, rows: Rows, variances: Floats, values: Values) -> RowErrors:
        errors = super().at(rows, variances, values)
        errors.terms = self._terms
        return errors

    def variance_parts(self, errors: RowErrors, variances: Floats) -> list[VariancePart]:
        count = self._terms.shape[1]
        ratios = sparse.eye_array(count, format="csr") / variances[0]
        return [VariancePart(ratios, np.zeros(count, int), 1)]

    def mean_variance(self, parameter: Lookup, weights: Floats | None) -> Expression:
        rows = np.ones(self._terms.shape[1]) if weights is None else weights
        function = partial(_mean_factor, self._terms, rows * self.growth / rows.sum())
        return Product(parameter(RESID), Smooth(function, tuple(map(parameter, self._names))))

    def comments(self, values: Values, flat: list[str]) -> Iterator[Comment]:
        yield from super().comments(values, flat)
        yield Comment(f"{RESID} is the variance where the log variance's terms are at their means.")
