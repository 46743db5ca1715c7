"""How the outcome's variance divides between the regressors, the effects and the errors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.data.terms import ERRORS, pair_names, variance_names
from ecpanel.lrc.hypotheses.expressions import Bounded, Expression, Ratio, Smooth, combine
from ecpanel.lrc.hypotheses.quantities import Labelled
from ecpanel.messages import listing, warn
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.fitted import FittedModel
from ecpanel.postfit.inference import Inference

ROWS = "marginal R2", "conditional R2", "ICC"
_COLUMNS = ["estimate", "std_error", "lower", "upper"]
_NOTHING = 1e-20  # a share of the outcome's variance


def _sampling_weights(fitted: FittedModel) -> Floats | None:
    return None if fitted.rows is None else fitted.rows.sampling_weights


def _second_moments(fitted: FittedModel, factor: str) -> Floats:
    """Return the mean over the rows of the products of a factor's terms."""
    if factor == fitted.layout.sorting:
        movers, levels = (fitted.panel.keys[name].codes.copy() for name in fitted.layout.leading)
        overlap, squares = fitted.shares[movers, levels].mean(), fitted.shares.power(2).sum(axis=1)
        return np.array([[1.0, overlap], [overlap, squares[movers].mean()]])
    if factor not in fitted.layout.slopes:
        return np.ones((1, 1))
    if fitted.rows is None:  # its turned terms are orthonormal
        turn = fitted.parameters.rotations[fitted.layout.ranked.index(factor)]
        return np.linalg.inv(turn @ turn.T).astype(float)
    terms, weights = fitted.rows.slopes[factor], _sampling_weights(fitted)
    return terms * (1.0 if weights is None else weights) @ terms.T / terms.shape[1]


def _of_effect(fitted: FittedModel, factor: str) -> list[Expression]:
    """Return what each of its variances and covariances adds."""
    layout, moments = fitted.layout, _second_moments(fitted, factor)
    if structure := layout.structures.get(factor):
        variances = structure.variances(fitted.with_unit_variance(factor), structure.places)
        moments = moments * variances[fitted.panel.keys[factor].codes].mean()
    terms = layout.terms_of(factor)
    weights = dict(zip(variance_names(factor, terms), np.diag(moments), strict=True))
    for group in layout.groups_of(factor):
        pairs = combinations(map(terms.index, group), 2)
        weights |= zip(
            pair_names("cov", factor, group), (2 * moments[p] for p in pairs), strict=True
        )
    return [combine([(float(w), fitted.parameters.parameter(name))]) for name, w in weights.items()]


def components(fitted: FittedModel, by_row: bool = True) -> dict[str, Expression]:
    """Return the mean over the rows of the variance of each effect, and last of the errors.

    Unless `by_row`, the errors' is that at a precision of one.
    """
    if walks := fitted.without_level:
        warn(
            f"The effects of {listing(walks)} have no finite variance, as the summary explains, so "
            "the effects' variance and share are arbitrary."
        )
    layout, weights, factor = fitted.layout, _sampling_weights(fitted), 1.0
    effects = {name: _of_effect(fitted, name) for name in layout.factors}
    if layout.sorting:  # the quality is part of the movers' effects
        mover, (premium, quality, covariance) = layout.ranked[0], effects[layout.sorting]
        effects |= {mover: [*effects[mover], quality], layout.sorting: [premium]}
        effects[f"2 cov({mover}, {layout.sorting})"] = [covariance]
    if by_row and layout.weighted:
        weights = (1.0 if weights is None else weights) / fitted.panel.row_weights
        factor = float(np.mean(weights))
    errors = combine([(factor, fitted.errors.mean_variance(fitted.parameters.parameter, weights))])
    return {name: total(parts) for name, parts in effects.items()} | {ERRORS: errors}


def total(parts: Any) -> Expression:
    """Add up some expressions."""
    return combine((1.0, part) for part in parts)


def _square(root: Floats, slopes: Floats) -> tuple[float, Floats]:
    return float(np.sum(np.square(root @ slopes))), 2 * (root @ slopes) @ root


def _signal(inference: Inference) -> tuple[Expression, float]:
    """Return the variance of Xβ over the rows, and what the error in β adds to its estimate."""
    fitted = inference.fitted
    parameters, head, nobs = fitted.parameters, fitted.parameters.coefficients, fitted.layout.nobs
    weights = _sampling_weights(fitted)

    def centred(columns: Floats) -> Floats:
        columns = columns - np.average(columns, 1, weights, keepdims=True)
        return columns if weights is None else columns * weights

    spread = fitted.columns()[:-1].cross(centred)
    sizes, axes = np.linalg.eigh(spread / (nobs - 1))
    root = (axes * np.sqrt(sizes.clip(0))).T / parameters.scale
    function = partial(_square, root @ parameters.coordinates.inverse[head, head])
    bias = np.sum(root @ inference.covariance[head, head] * root)
    return Smooth(function, tuple(map(parameters.parameter, fitted.layout.names))), float(bias)


def explained_variance(
    inference: Inference, level: float, keywords: Mapping[str, Any]
) -> pd.DataFrame:
    """Return the R² of Nakagawa and Schielzeth (2013) and Johnson (2014), and the ICC.

    Each is q / (1 + q), for the ratio q of what is explained to the rest. An R² is too high by the
    error in the coefficients, so its interval is moved down by that much.
    """
    fitted, table = inference.fitted, pd.DataFrame(math.nan, list(ROWS), _COLUMNS)
    *effects, errors = components(fitted).values()
    signal, bias = _signal(inference)
    signals = [signal] * (signal.value(fitted.theta) > _NOTHING * errors.value(fitted.theta))
    parts = (signals, [*effects, errors]), ([*signals, *effects], [errors]), (effects, [errors])
    for row, (explained, rest) in zip(ROWS, parts, strict=True):
        if not explained:
            table.loc[row] = 0.0
            continue
        ratio = Ratio(total(explained), total(rest))
        shift = bias / total(rest).value(fitted.theta) if signal in explained else 0.0
        label = Labelled(row, Bounded(ratio, (min(shift, ratio.value(fitted.theta) / 2), math.inf)))
        estimate, error, *limits = inference.tidy(level, [label], keywords, False).table.iloc[0]
        ends = np.maximum(np.subtract(limits, shift), [0.0, estimate])
        share, lower, upper = 1 - 1 / (1 + np.append(estimate, ends))
        table.loc[row] = [share, error / (1 + estimate) ** 2, lower, upper]
    return table if effects else table.iloc[:1]


def variance_shares(
    inference: Inference, level: float, keywords: Mapping[str, Any]
) -> pd.DataFrame:
    """Return each of the `components`, with its share of their sum and that share's interval."""
    fitted, parts = inference.fitted, components(inference.fitted)
    values = pd.Series({name: part.value(fitted.theta) for name, part in parts.items()})
    table = pd.DataFrame({"variance": values, "share": values / values.sum()})
    table[["lower", "upper"]] = 1.0 if len(parts) == 1 else math.nan
    if len(parts) > 1:
        # A negative covariance lets the two shares beside it exceed one.
        ranges = dict.fromkeys([*fitted.layout.factors, ERRORS], (0.0, 1.0))
        ranges |= dict.fromkeys(fitted.layout.leading, (0.0, math.inf))
        whole = total(parts.values())
        labels = [
            Labelled(name, Bounded(Ratio(part, whole), ranges.get(name, (-math.inf, 0.5))))
            for name, part in parts.items()
        ]
        table[["lower", "upper"]] = inference.intervals(level, labels, keywords).to_numpy()
    return table.rename_axis("component")
