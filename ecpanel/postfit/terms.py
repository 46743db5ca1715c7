"""The tests of a formula's terms: as they are coded, or of the types 2 and 3 of an anova."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import SumContrasts
from numpy.typing import NDArray
from scipy.linalg import orth

from ecpanel.data.formulas.context import Captured
from ecpanel.data.formulas.design import Design, build_values
from ecpanel.data.formulas.variables import Category
from ecpanel.data.terms import INTERCEPT
from ecpanel.lrc.hypotheses.nulls import Stated
from ecpanel.lrc.hypotheses.quantities import Null
from ecpanel.lrc.objective import Constraint
from ecpanel.lrc.options import Options
from ecpanel.lrc.testing import TestResult, describe_test
from ecpanel.messages import EcpanelError, warn
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.fitted import FittedModel
from ecpanel.postfit.inference import Inference
from ecpanel.postfit.lazy_columns import Columns

_IN_SPAN = 1e-8  # of a column's length


def _contains(design: Design, outer: str, inner: str) -> bool:
    """Tell whether a term is another one crossed with further categories."""
    factors = {term.text: {factor.text for factor in term.factors} for term in design.terms}
    larger, smaller = factors.get(outer, set()), factors.get(inner, set())
    return bool(smaller) and smaller < larger and larger - smaller <= design.categories


def _sum_coded(fitted: FittedModel) -> tuple[Columns, list[str]]:
    """Return the regressors with contrasts that add up to zero, and each one's term."""
    sources = fitted.panel.sources
    assert sources is not None
    design, columns = sources.design, sources.in_all_rows().columns
    codings = {
        text: replace(design.codings.get(text, Category(None)), contrasts=SumContrasts())
        for text in design.categories
    }
    design = replace(design, codings=Captured(codings), encoder_state={})
    dense, design, sets = build_values(
        design, columns, sources.kept, None, fitted.layout.nobs, True
    )
    return Columns(np.eye(len(design.term_of)), dense, sets), list(design.term_of.values())


class _Anova:
    """The hypotheses of one type. Each is what a term adds to some of the other terms.

    Regressors are given by their coordinates in an orthonormal basis of them all.
    """

    def __init__(self, fitted: FittedModel, kind: int) -> None:
        if fitted.panel.formula is None:
            raise EcpanelError(
                "type= goes by a formula's interactions, and this model was given columns. Use "
                "ErrorComponents.from_formula."
            )
        self._fitted, self._kind, layout = fitted, kind, fitted.layout
        working, head = fitted.columns()[:-1], fitted.parameters.coefficients
        self._root = np.linalg.cholesky(working.cross())
        self._given = fitted.parameters.coordinates.inverse[head, head].T @ self._root
        self._given_terms = np.array([layout.terms[name] for name in layout.names])
        self._columns, self._terms = self._given, self._given_terms
        if kind == 3:
            recoded, terms = _sum_coded(fitted)
            inverse, added = working.inverse(), ~np.isin(self._terms, terms)
            slopes = [working.regress(some, inverse)[0] for some in recoded.formed()]
            self._columns = np.vstack([np.vstack(slopes) @ self._root, self._given[added]])
            self._terms = np.append(terms, self._terms[added])
        lengths = np.linalg.norm(self._columns, axis=1, keepdims=True)
        self._columns = self._columns / np.where(lengths > 0, lengths, 1.0)

    def _spared(self, term: str) -> NDArray[np.bool_]:
        """Mark the columns of the terms that it is not adjusted for."""
        design = self._fitted.panel.design
        return np.array([self._kind == 2 and _contains(design, t, term) for t in self._terms])

    def _added(self, term: str) -> Floats:
        """Return orthonormal rows for what the term adds."""
        own = self._terms == term
        others = self._columns[~own & ~self._spared(term)]
        basis = orth(others.T, _IN_SPAN) if len(others) else others.T
        left = self._columns[own] - self._columns[own] @ basis @ basis.T
        _, sizes, axes = np.linalg.svd(left, full_matrices=False)
        return axes[sizes > _IN_SPAN]

    def null(self, term: str) -> Stated:
        """Return it in lmerTest's rows, on which Satterthwaite's degrees of freedom depend.

        In the term's own coefficients they are the identity, or triangular if terms are spared.
        """
        rows, own = self._added(term), self._given[self._given_terms == term]
        if len(rows) != len(own):
            raise EcpanelError(
                "Other terms can take the place of some of it, as when a combination of categories "
                "has no rows. Use type=2, or compare marginal_means."
            )
        parameters = self._fitted.parameters
        turn, triangle = np.linalg.qr(rows @ own.T)
        lead = np.diag(np.diag(triangle)) if self._spared(term).any() else triangle
        rows = np.linalg.lstsq(lead, turn.T @ rows, rcond=None)[0] @ self._root.T
        rows = np.pad(rows, ((0, 0), (0, len(parameters.names) - rows.shape[1])))
        linear = Constraint(rows, rows @ parameters.coordinates.to_working(0 * self._fitted.theta))
        return Stated(Null(len(rows), linear, linear), f"{term} has no effect")


def test_terms(
    inference: Inference, keywords: Mapping[str, Any], tests: bool, kind: Any = None
) -> pd.DataFrame:
    """Test each term but the intercept. Without a `kind`, its coefficients are zero."""
    options, layout = Options.of(keywords, "type", "tests"), inference.fitted.layout
    if kind not in (None, 2, 3):
        raise EcpanelError(f"type must be 2 or 3, or be left out, not {kind!r}.")
    anova = kind and _Anova(inference.fitted, kind)
    terms: dict[str, dict[str, float]] = {}
    for name in layout.names:
        if name != INTERCEPT:
            terms.setdefault(layout.terms[name], {})[name] = 0.0
    results, failures = {}, {}
    for term, null in terms.items():
        try:
            results[term] = inference.test(anova.null(term) if anova else null, keywords)
        except EcpanelError as error:
            failures[term] = error
    if failures and not results:
        raise next(iter(failures.values()))
    for term, failure in failures.items():
        warn(f"The term {term!r} was not tested, and has NaN. {failure}")
        untested = TestResult(math.nan, math.nan, len(terms[term]), term)
        results[term] = replace(untested, df_denom=math.nan)
    columns = ["stat", "df", *["df_denom"] * bool(options.small_sample), "pval"]
    table = [[getattr(results[term], column) for column in columns] for term in terms]
    frame = pd.DataFrame(table, pd.Index(terms, name="term"), columns)
    names = {
        term: describe_test(result.method, result.calibration, result.rules)
        for term, result in results.items()
        if term not in failures
    }
    return frame.assign(test=pd.Series(names, dtype=object)) if tests else frame
