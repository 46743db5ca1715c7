"""Outcomes from the fitted model, with new effects and errors."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ecpanel.covariance.effects import Places
from ecpanel.likelihood.sums.rows import Rows
from ecpanel.messages import EcpanelError, listing, warn
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.cones import symmetric_root
from ecpanel.numerics.memory import check_memory
from ecpanel.postfit.fitted import FittedModel
from ecpanel.postfit.prediction import Predictor, Targets, responses

_COPIES = 6  # of the outcomes, alive at once


def _effects(
    fitted: FittedModel, rows: Targets, levels: dict[str, Integers], places: dict[str, Places],
    count: int, rng: np.random.Generator,
) -> Floats:  # fmt: skip
    """Draw the sum of each row's effects, over the errors' spread."""
    total, layout = np.zeros((count, len(rows.labels))), fitted.layout
    each = zip(
        layout.ranked, fitted.loadings(levels, rows.slopes), fitted.effects.factors, strict=True
    )
    for name, loadings, factor in each:
        if name not in layout.factors:
            continue
        loadings = loadings._replace(levels=int(loadings.codes.max(initial=0)) + 1)
        if structure := layout.structures.get(name):
            matrix = structure.matrix(fitted.with_unit_variance(name), places[name], places[name])
            loadings = loadings._replace(
                root=symmetric_root(matrix.value), levels=len(matrix.value)
            )
        normals = rng.standard_normal((count, len(factor.ratios), loadings.levels))
        total += loadings.values(normals * np.sqrt(factor.ratios)[:, None])
    return total


def _errors(fitted: FittedModel, rows: Targets, entity: Integers, normals: Floats) -> Floats:
    """Draw the errors, likewise. A row that lacks its time or its weight is NaN."""
    weights = np.ones(len(entity)) if rows.weights is None else rows.weights
    position: Any = (
        rows.position if fitted.layout.linked and rows.position is not None else 0 * entity
    )
    known, errors = np.isfinite(weights * position) & (entity >= 0), np.full(normals.shape, np.nan)
    codes, position = np.unique(entity[known], return_inverse=True)[1], position[known]
    if fitted.layout.linked and pd.MultiIndex.from_arrays([codes, position]).has_duplicates:
        raise EcpanelError(
            f"The new rows repeat an entity in one period, and {fitted.layout.linked_by} takes one "
            "row in each. Give each new entity a label of its own."
        )
    if known.any():
        own = Rows(normals[:0], (codes,), (codes.max() + 1,), weights[known], position)
        structure = fitted.errors.unscaled
        variances = fitted.error_variances if structure is fitted.errors else np.ones(1)
        values = {n: v for n, v in fitted.error_values.items() if n not in fitted.errors.terms}
        errors[:, known] = structure.at(own, variances, values).colour(normals[:, known])
    return errors


def _own_responses(fitted: FittedModel) -> sparse.csr_array:
    """Return how each row of a dynamic model moves with each one's shock."""
    assert fitted.panel.dynamics is not None
    runs, lags = fitted.panel.dynamics.runs, fitted.panel.dynamics.history.lags
    place = np.argsort(runs.order)
    depth = place - runs.starts[runs.codes]
    pending = {name: np.where(depth < k, -1, runs.order[place - k]) for name, k in lags.items()}
    return responses(pending, dict(zip(fitted.layout.names, fitted.theta, strict=False)))


def simulate(
    fitted: FittedModel, count: Any, rng: np.random.Generator, data: Any, weights: Any
) -> pd.DataFrame:
    """Return `count` Gaussian outcomes for each of the fit's rows, or of new ones."""
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
        raise EcpanelError(f"n is the number of outcomes for each row: 1 or more, not {count!r}.")
    count, predictor, panel, layout = int(count), Predictor(fitted), fitted.panel, fitted.layout
    rows = predictor.new_rows(data, False, weights, noisy=True, timed=layout.linked)
    check_memory(_COPIES * count * len(rows.labels), "The outcomes", "Draw fewer at a time")
    mean, moves = rows.regressors.combine(fitted.theta[: len(layout.names)]), rows.responses
    levels = {name: key.codes for name, key in panel.keys.items()}
    places = {name: structure.places for name, structure in layout.structures.items()}
    if data is not None and layout.sorting:
        raise EcpanelError("With sorting=, outcomes are drawn for the fit's rows. Leave out data=.")
    if data is not None:
        table = panel.new_table(data)
        levels = {"entity": np.zeros(len(mean), int)} | predictor.levels(table)
        for name, structure in layout.structures.items():
            levels[name], further = structure.in_new_rows(panel, table)
            places[name] = Places(*map(np.append, structure.places, further))
    elif panel.dynamics is not None:  # what the fit's own shocks left in the lags is taken out
        moves = _own_responses(fitted)
        mean = panel.dense[-1] - moves @ fitted.resids()
    if walks := fitted.without_level:
        warn(
            f"The effects of {listing(walks)} are a random walk, so each outcome's level is "
            "arbitrary."
        )

    shocks = _effects(fitted, rows, levels, places, count, rng)
    shocks += _errors(fitted, rows, levels["entity"], rng.standard_normal(shocks.shape))
    shocks[:, np.any([levels[name] < 0 for name in layout.ranked], axis=0)] = np.nan
    shocks = shocks.T * np.sqrt(fitted.resid) / fitted.parameters.scale
    return pd.DataFrame(
        mean[:, None] + (shocks if moves is None else moves @ shocks), rows.labels.copy()
    )
