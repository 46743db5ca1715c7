"""The likelihood of any structure of the errors, by the kernel for units."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ecpanel.covariance.errors import ErrorStructure, Start
from ecpanel.data import Layout
from ecpanel.likelihood.checks.identification import first_relation
from ecpanel.likelihood.dispatch import expand
from ecpanel.likelihood.domain import (
    ParameterBlock,
    each_parameter,
    effect_entries,
    flat_directions,
)
from ecpanel.likelihood.prepare import Footing
from ecpanel.likelihood.search.units import UnitLikelihood
from ecpanel.likelihood.sums.rows import Fold
from ecpanel.likelihood.units.arrangement import MOST_NUMBERS, arrangements, best_arrangement
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics.compiled import Floats

_TOO_LARGE = (
    f"The model is too large for these errors: it would need over {8e-9 * MOST_NUMBERS:.0f} GB of "
    "memory, for groups with thousands of rows or effects with thousands of crossed levels. Use "
    "errors='independent' without variance_by=; fit(cov_type='clustered') then allows for any "
    "variances and correlations of an entity's errors."
)


def _starts(
    errors: ErrorStructure, of_entity: np.ndarray, entity: Floats, plain: list[Floats]
) -> tuple[Floats, Floats]:
    """Return the usual and the further starts, from the maxima under independent errors."""

    def joined(effects: Floats, start: Start) -> Floats:
        return np.append(np.where(of_entity, start.kept * effects, effects), start.values)

    found: tuple[list[Floats], list[Floats]] = [], []
    for variances in plain:
        for start in errors.starts(float(entity @ variances[:-1]), float(variances[-1])):
            found[start.further].append(joined(variances[:-1], start))
    usual, further = (np.reshape(own, (-1, len(found[0][0]))) for own in found)
    return usual, further


def _check_identified(likelihood: UnitLikelihood, errors: ErrorStructure) -> None:
    """Raise if the information is singular at a start, which is no special place."""
    values = likelihood.moments
    flat = flat_directions(likelihood.blocks)  # these are known, and no fault of the errors
    known = likelihood.nobs * flat.T @ flat
    both = (expand(likelihood.statistics, r, values).information + known for r in (False, True))
    if places := first_relation(*both):
        *others, name = (list(each_parameter(likelihood.blocks))[place] for place in places)
        cause = "the regressors fit its rows exactly"
        if others:
            cause = f"the rows are too few to tell it from {listing(others)}"
        raise EcpanelError(f"{name} cannot be estimated: {cause}. {errors.simpler}")


def check_unit_sizes(
    layout: Layout, errors: ErrorStructure, effects: tuple[ParameterBlock, ...], fold: Fold
) -> None:
    """Raise if memory could not hold the units, before the fit that they would start from."""
    turns = [np.eye(len(layout.terms_of(factor))) for factor in layout.ranked]
    entries, basis = effect_entries(effects), np.eye(len(layout.names) + 1)
    options = fold(lambda rows: arrangements(rows, errors.described(), entries, basis, turns))
    if not any(option.fits_in_memory for option in options):
        raise EcpanelError(_TOO_LARGE)


def general_likelihood(
    layout: Layout,
    errors: ErrorStructure,
    effects: tuple[ParameterBlock, ...],
    footing: Footing,
    fold: Fold,
) -> UnitLikelihood:
    """Arrange the rows, which must be in memory, or raise if the model cannot be estimated."""
    entries, described = effect_entries(effects), errors.described()
    arrange = partial(arrangements, entries=entries, basis=footing.basis, turns=footing.turns)
    if (arrangement := best_arrangement(fold(partial(arrange, errors=described)))) is None:
        raise EcpanelError(_TOO_LARGE)
    variances = list(errors.variances)
    for level in np.flatnonzero(arrangement.cut.zero_is_regular):
        variances[level] = variances[level]._replace(poles=(-math.inf, math.inf), margin=0.0)
    of_entity = (entries[:, 0] == 0) & layout.linked
    entity = of_entity * (entries[:, 1] == entries[:, 2]) * 1.0
    usual, further = _starts(errors, of_entity, entity, footing.maxima)
    likelihood = UnitLikelihood(
        arrangement.units(condense=True), len(footing.basis) - 1, usual[0], layout.nobs,
        arrangement.cost, max(arrangement.width, int(arrangement.cut.lengths.max())),
        (*effects, *variances, *errors.blocks), has_slopes=bool(layout.slopes),
        incidental=errors.is_incidental, arrangement=arrangement, usual=usual, further=further,
        degenerate=np.pad(errors.degenerate(), ((0, 0), (len(entries), 0))),
    )  # fmt: skip
    _check_identified(likelihood, errors)
    return likelihood
