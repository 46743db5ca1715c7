"""A smaller fit as the null of a test."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.data import Panel
from ecpanel.data.tables.labels import Coded
from ecpanel.data.terms import INTERCEPT, pair_names, variance_names
from ecpanel.likelihood.sums.nesting import parents_of
from ecpanel.lrc.hypotheses.nulls import Stated
from ecpanel.lrc.hypotheses.quantities import Null
from ecpanel.lrc.objective import Constraint
from ecpanel.lrc.testing import TestResult
from ecpanel.messages import EcpanelError, listing, warn
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.postfit.equal_variances import equal_levels
from ecpanel.postfit.fitted import FittedModel
from ecpanel.postfit.inference import Inference
from ecpanel.postfit.lazy_columns import Columns

_SAME = 1e-10  # relative difference between values that were computed in two ways
_IN_SPAN = 1e-7  # share of a regressor's length that the larger model may leave unexplained
_LEVEL = 0.05
_HOLD_BOTH = "Fit a model that holds both, and test each against it"


class _NotNestedError(Exception):
    """The second model has something that the first lacks."""


def _refusal(error: _NotNestedError, remedy: str) -> EcpanelError:
    return EcpanelError(f"The fit given is not nested in this one, which lacks {error}. {remedy}.")


def _row_order(larger: FittedModel, smaller: FittedModel) -> Integers:
    """Return the smaller fit's rows in the larger one's order, if they are the same rows."""
    ours, theirs = larger.panel, smaller.panel
    if len(ours.index) != len(theirs.index):
        raise EcpanelError(
            f"The fits use different rows: {len(ours.index):,} and {len(theirs.index):,}. A lag or "
            "a missing value drops rows; fit both models to the rows that the larger one uses, "
            "which are fit.resids.index."
        )
    orders = [np.arange(len(ours.index))]
    if ours.index.is_unique and theirs.index.is_unique and ours.index.isin(theirs.index).all():
        orders.insert(0, theirs.index.get_indexer(ours.index))
    y = ours.dense[-1]
    for order in orders:
        if np.allclose(theirs.dense[-1, order], y, rtol=0, atol=_SAME * np.abs(y).max()):
            ratio = ours.row_weights / theirs.row_weights[order]
            sampled = ours.mean_weights / theirs.mean_weights[order]
            if np.ptp([ratio, sampled]) > _SAME * ratio.max():
                raise EcpanelError("The fits have different weights. Give both the same.")
            return order
    raise EcpanelError(
        "The fits differ in their rows or in the values of the dependent variable "
        f"({ours.dependent!r} and {theirs.dependent!r}). Fit both to the same."
    )


def _same_levels(first: Coded, second: Coded, order: Integers) -> bool:
    count = len(first.labels)
    return len(second.labels) == count and (
        parents_of(first.codes, count, second.codes[order]) is not None
    )


def _term_values(fitted: FittedModel, factor: str) -> dict[str, Floats]:
    values = fitted.panel.slopes.get(factor, np.ones((1, fitted.layout.nobs)))
    if factor == fitted.layout.sorting:  # the movers' codes stand for the second term
        values = np.vstack([values, fitted.panel.keys[fitted.layout.ranked[0]].codes])
    return dict(zip(fitted.layout.terms_of(factor), values, strict=True))


def _covariances(fitted: FittedModel, factor: str) -> dict[frozenset[str], str]:
    """Return the name of each of a factor's covariances, by its two terms."""
    return {
        frozenset(pair): name
        for group in fitted.layout.groups_of(factor)
        for pair, name in zip(combinations(group, 2), pair_names("cov", factor, group), strict=True)
    }


def _shared_parameters(
    larger: FittedModel, twin: str, smaller: FittedModel, factor: str, order: Integers
) -> list[str]:
    """Name as the larger model does, for its `twin`, the parameters of the smaller one's factor."""
    ours, theirs = _term_values(larger, twin), _term_values(smaller, factor)
    for term, values in theirs.items():
        tolerance = _SAME * np.abs(values).max()
        if term not in ours or not np.allclose(values[order], ours[term], rtol=0, atol=tolerance):
            kind = "intercept" if term == INTERCEPT else f"slope on {term!r}"
            other = ", with the same values" * (term in ours)
            raise _NotNestedError(f"the random {kind} for {factor!r}{other}")
    free, wanted = _covariances(larger, twin), _covariances(smaller, factor)
    for pair, name in wanted.items():
        if pair not in free:
            raise _NotNestedError(f"the covariance {name!r}")
    return variance_names(twin, tuple(theirs)) + [free[pair] for pair in wanted]


def _shared_structure(
    larger: FittedModel, twin: str, smaller: FittedModel, factor: str, order: Integers
) -> list[str]:
    """Do the same for its structure. One without further parameters cannot be left out."""
    ours, theirs = larger.layout.structures.get(twin), smaller.layout.structures.get(factor)
    if theirs is None:
        if ours is not None and not ours.blocks:
            raise _NotNestedError(f"independent effects of {factor!r}")
        return []
    if ours is None or type(ours) is not type(theirs):
        raise _NotNestedError(f"the {theirs.title} effects of {factor!r}")
    times = ours.places.times[larger.panel.keys[twin].codes]
    if np.ptp(times - theirs.places.times[smaller.panel.keys[factor].codes[order]]):
        raise _NotNestedError(f"the same periods for the effects of {factor!r}")
    return list(larger.parameters.structure_values(larger.theta, twin))


def _dropped_effects(
    larger: FittedModel, smaller: FittedModel, order: Integers, absorbed: Collection[str] = ()
) -> list[str]:
    """Return the effects' parameters that the smaller model lacks. Effects match by levels.

    Those that are `absorbed` by the larger model's errors need no match.
    """
    ours, theirs, unmatched = larger.panel, smaller.panel, list(larger.layout.factors)
    shared: list[str] = []
    for factor in (name for name in smaller.layout.factors if name not in absorbed):
        twins = [f for f in unmatched if _same_levels(ours.keys[f], theirs.keys[factor], order)]
        if not twins:
            raise _NotNestedError(f"the effect {factor!r}")
        terms = set(smaller.layout.terms_of(factor))
        twin = max(twins, key=lambda f: len(terms & set(larger.layout.terms_of(f))))
        shared += _shared_parameters(larger, twin, smaller, factor, order)
        shared += _shared_structure(larger, twin, smaller, factor, order)
        unmatched.remove(twin)
    further = [name for name, block in larger.parameters.block_of.items() if block.effect]
    names = [*larger.parameters.names[larger.parameters.effects], *further]
    return [name for name in names if name not in (*shared, *larger.layout.unidentified)]


def _merged_levels(larger: FittedModel, smaller: FittedModel, order: Integers) -> Floats:
    """Return the equations which give the errors the smaller model's levels."""
    ours, theirs = larger.errors.levels, smaller.errors.levels
    if ours is None and theirs is None:
        return np.empty((0, len(larger.parameters.names)))
    codes = np.zeros(len(order), np.int32) if theirs is None else theirs.codes[order]
    coarser = None if ours is None else parents_of(ours.codes, len(ours.labels), codes)
    if coarser is None:
        raise _NotNestedError("its levels of variance_by=")
    return equal_levels(larger, coarser)


def _dropped_components(larger: FittedModel, smaller: FittedModel, order: Integers) -> list[str]:
    """Return the covariance's parameters that the smaller model lacks."""
    ours, theirs, dropped = larger.panel, smaller.panel, _dropped_effects(larger, smaller, order)
    of_errors = larger.errors.unscaled.nests(smaller.errors.unscaled)
    other_series = theirs.position is not None and (
        ours.position is None
        or np.ptp(ours.position - theirs.position[order])
        or not _same_levels(ours.keys["entity"], theirs.keys["entity"], order)
    )
    if other_series or of_errors is None:
        raise _NotNestedError(f"its {smaller.errors.title} errors")
    for name in smaller.errors.terms:
        if name not in larger.errors.terms:
            raise _NotNestedError(f"the parameter {name!r}")
    return dropped + of_errors + [n for n in larger.errors.terms if n not in smaller.errors.terms]


def _has_regressors(ours: Panel, theirs: Panel, order: Integers) -> bool:
    """Say whether each of their regressors is one of ours, by name and by value."""
    if not set(theirs.names) <= set(ours.names):
        return False
    given = Columns.of(ours)[[ours.names.index(name) for name in theirs.names]]
    wanted = Columns.of(theirs)[:-1]
    return all(np.array_equal(given[p].form(), wanted[p].form()[:, order]) for p in given.parts())


def _dropped_coefficients(
    larger: FittedModel, smaller: FittedModel, order: Integers
) -> tuple[list[str], Floats]:
    """Return the coefficients that are dropped, or else restrictions on the working ones."""
    ours, theirs, count = larger.panel, smaller.panel, len(larger.layout.names)
    if _has_regressors(ours, theirs, order):
        return [name for name in ours.names if name not in theirs.names], np.empty((0, count))

    working, wanted = larger.columns()[:-1], smaller.columns()[:-1]
    inverse = working.inverse()
    mixture, left = np.empty((len(wanted), count)), np.empty(len(wanted))
    for part in wanted.parts():
        targets = wanted[part].form()[:, order]
        mixture[part], residuals = working.regress(targets, inverse)
        left[part] = np.linalg.norm(residuals, axis=1) / np.linalg.norm(targets, axis=1)
    if (left > _IN_SPAN).any():  # each working column adds one regressor to the earlier ones
        raise _NotNestedError(f"the regressor {theirs.names[np.argmax(left > _IN_SPAN)]!r}")
    return [], np.linalg.svd(mixture.T)[0][:, len(theirs.names) :].T


def _restrictions(larger: FittedModel, smaller: FittedModel) -> tuple[list[str], Floats, Floats]:
    order = _row_order(larger, smaller)
    names, rows = _dropped_coefficients(larger, smaller, order)
    names += _dropped_components(larger, smaller, order)
    return names, rows, _merged_levels(larger, smaller, order)


def _nested_null(larger: FittedModel, smaller: FittedModel) -> tuple[Stated, list[str]]:
    """Return the null that turns one model into the other, and the parameters that it drops."""
    try:
        names, contrasts, merged = _restrictions(larger, smaller)
    except _NotNestedError as error:
        remedy = _HOLD_BOTH
        with suppress(_NotNestedError, EcpanelError):
            (within_unstructured if smaller.errors.by_period else _restrictions)(smaller, larger)
            remedy = "They are nested the other way: call test on the larger fit"
        raise _refusal(error, remedy) from None
    if not names and not len(contrasts) and not len(merged):
        raise EcpanelError("Both fits are of the same model, so there is nothing to test.")

    parameters, coordinates = larger.parameters, larger.parameters.coordinates
    size = len(parameters.names)
    padded = np.pad(contrasts, ((0, 0), (0, size - contrasts.shape[1])))
    rows = np.vstack(
        [padded, coordinates.matrix[[parameters.names.index(n) for n in names]], merged]
    )
    nulls = dict.fromkeys(parameters.names, 0.0) | {
        n: b.null for n, b in parameters.block_of.items()
    }
    linear = Constraint(rows, rows @ coordinates.to_working(np.array([*nulls.values()])))
    words = ["the coefficients are those of the smaller model"] * bool(len(contrasts))
    words += ["the errors' variances are those of the smaller model"] * bool(len(merged))
    label = ", ".join(words + [f"{name} = {nulls[name]:g}" for name in names])
    return Stated(Null(len(rows), linear, linear), label), names


def test_nested(
    inference: Inference, smaller: FittedModel, keywords: Mapping[str, Any]
) -> TestResult:
    """Test the smaller model within the larger, by the larger fit's criterion and covariance."""
    null, names = _nested_null(inference.fitted, smaller)
    result = inference.test(null, keywords)
    variances = inference.fitted.variances
    at_zero = [name for name in names if name.startswith("sigma2_") and variances.get(name) == 0]
    if at_zero and result.pval < _LEVEL < inference.test(null, {"method": "lr"}).pval:
        warn(
            f"The test rejects because the data ask for a negative {listing(at_zero)}, which the "
            "larger model cannot give either: it fits no better. See method='lr'."
        )
    return result


def within_unstructured(larger: FittedModel, smaller: FittedModel) -> bool:
    """Raise unless errors that are free in each period hold a model. Tell if it has all regressors.

    They hold any covariance of an entity's rows that depends on their periods alone.
    """
    order, periods = _row_order(larger, smaller), larger.panel.keys["time"]
    entity, layout, theirs = larger.panel.keys["entity"], smaller.layout, smaller.panel
    own = [f for f in layout.ranked if _same_levels(entity, theirs.keys[f], order)]
    columns = [theirs.variance_terms, theirs.position, *map(theirs.slopes.get, own)]
    columns.append(theirs.variance_key and theirs.variance_key.coded.codes)
    rows = [row[order] for some in columns if some is not None for row in np.atleast_2d(some)]
    try:
        if any(
            parents_of(periods.codes, len(periods.labels), pd.factorize(row)[0]) is None
            for row in rows
        ):
            raise _NotNestedError("a covariance that depends on more than the periods")
        if layout.linked and "entity" not in own:
            raise _NotNestedError(f"its {smaller.errors.title} errors")
        _dropped_effects(larger, smaller, order, absorbed=own)
        names, contrasts = _dropped_coefficients(larger, smaller, order)
    except _NotNestedError as error:
        raise _refusal(error, _HOLD_BOTH) from None
    return not (names or len(contrasts))
