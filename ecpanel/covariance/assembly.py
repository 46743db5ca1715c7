"""A model's whole covariance: its effects, and its errors' structure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecpanel.covariance.effects import effect_blocks, structure_blocks
from ecpanel.covariance.errors import RESIDUAL, ErrorStructure
from ecpanel.covariance.general import GeneralModel
from ecpanel.data import Layout
from ecpanel.likelihood.checks.redundancy import unidentified_remark
from ecpanel.likelihood.domain import each_parameter, effect_entries, with_flat
from ecpanel.likelihood.iterative.sorted_likelihood import sorted_start
from ecpanel.likelihood.objective import PanelObjective
from ecpanel.likelihood.parameters import Parameters
from ecpanel.likelihood.prepare import (
    Baseline,
    Prepared,
    prepare,
    sorted_iteratively,
    without_effects,
)
from ecpanel.likelihood.search.maxima import Likelihood
from ecpanel.likelihood.sums.rows import Fold
from ecpanel.likelihood.sums.sorting import SORTED
from ecpanel.likelihood.sums.stages import sampled_log_weight
from ecpanel.messages import EcpanelError, warn


def check_names(layout: Layout, errors: ErrorStructure) -> None:
    """Raise if a regressor or an effect has the name of one of the covariance's parameters."""
    effects = each_parameter([*effect_blocks(layout)])
    own = *errors.variances, *errors.blocks, *structure_blocks(layout)
    for name, block in (effects | each_parameter(own)).items():
        if name in layout.names or (name in effects and block.factor is None):
            raise EcpanelError(
                f"{name!r} is the name of a {block.kind.lower()}. Rename that column."
            )


def _not_iterative(layout: Layout, errors: ErrorStructure) -> str | None:
    """Name what the model has that the iterative solver does not serve."""
    features = {
        "random slopes": bool(layout.slopes),
        str(layout.linked_by): layout.linked,
        "variance_by=": errors.levels is not None,
        "variance_formula=": bool(errors.terms),
        "sampling_weights=": layout.sampled,
        "dynamic=True": layout.dynamic is not None,
        "effects that are correlated over time": bool(layout.structures),
        "a model with fewer than two effects": len(layout.factors) < 2,
    }
    return next((name for name, present in features.items() if present), None)


def check_solver(layout: Layout, errors: ErrorStructure) -> None:
    """Raise if the solver that was asked for cannot fit the model."""
    if layout.solver == "iterative" and (feature := _not_iterative(layout, errors)):
        raise EcpanelError(
            f"solver='iterative' does not serve {feature}: it is for two or more random "
            "intercepts, with independent errors. Leave out solver=."
        )


def _independent(layout: Layout, fold: Fold) -> Prepared:
    return prepare(layout, fold, (*effect_blocks(layout), RESIDUAL))


def _baseline_without_first(layout: Layout, fold: Fold) -> Baseline:
    """Do without the first factor, which has no effect."""
    if not layout.factors:
        return without_effects(layout, fold)
    plain = replace(layout, linked_by=None, structures={})
    found = _independent(plain, lambda sums: fold(lambda rows: sums(rows.without_major()))).baseline
    return found._replace(rotations=(np.ones((1, 1)), *found.rotations))


def _baseline_with_sorting(layout: Layout, fold: Fold) -> Baseline:
    """Give each maximum without sorting the two further parameters: as a guess, and at zero."""
    plain = replace(layout.unsorted, solver="exact")
    found = _independent(plain, fold).baseline
    first = int(np.sum(effect_entries([*effect_blocks(plain)])[:, 0] < SORTED))
    guesses = [
        np.append(peak[: first - 1], sorted_start(peak[first - 1 :])) for peak in found.maxima
    ]
    at_zero = [np.insert(peak, first + 1, [0.0, 0.0]) for peak in found.maxima]
    rotations = (*found.rotations[:SORTED], np.eye(2), *found.rotations[SORTED + 1 :])
    flat = np.insert(found.flat, [first + 1] * 2, 0.0, axis=1)
    return Baseline(found.basis, rotations, found.log_weight, guesses + at_zero, flat=flat)


def _likelihood(
    layout: Layout, errors: ErrorStructure, fold: Fold
) -> tuple[Likelihood, Baseline | Prepared]:
    is_general = layout.without_effect or layout.structures or layout.sampled or layout.sorting
    if errors.is_plain and not is_general:
        independent = _independent(layout, fold)
        return independent.likelihood, independent
    if layout.sorting and layout.solver != "exact":
        blocks = ((*effect_blocks(each), RESIDUAL) for each in (layout.unsorted, layout))
        if iterative := sorted_iteratively(layout, fold, *blocks):
            return iterative.likelihood, iterative
    model = GeneralModel(layout, errors, (*effect_blocks(layout),))
    model.check_size(fold)
    if layout.without_effect:
        baseline = _baseline_without_first(layout, fold)
    elif layout.sorting:
        baseline = _baseline_with_sorting(layout, fold)
    else:
        baseline = _independent(layout, fold).baseline
    model = replace(model, effect_blocks=with_flat(model.effect_blocks, baseline.flat))
    return model.likelihood(baseline, fold), baseline


def _naming_unidentified(parameters: Parameters) -> Parameters:
    """Tell the author and the reader of any parameters that the data leave open."""
    layout, names = parameters.layout, parameters.moved_by_flat()
    if names and not layout.unidentified:  # else the model is one that a diagnostic has widened
        remark = unidentified_remark([name for name in names if name in parameters.names])
        warn(remark.warning)
        layout = replace(layout, caveats=(*layout.caveats, remark.caveat))
    return replace(parameters, layout=replace(layout, unidentified=names)) if names else parameters


def assemble(layout: Layout, errors: ErrorStructure, fold: Fold) -> PanelObjective:
    """Read the rows through `fold`; raise an `EcpanelError` if the model cannot be estimated.

    The layout must have passed `check_names` and `check_levels`.
    """
    layout = replace(layout, error_variances=tuple(each_parameter(errors.variances)))
    exact = replace(layout, solver="exact")
    likelihood, found = _likelihood(
        exact if _not_iterative(layout, errors) else layout, errors, fold
    )
    log_weight = fold(sampled_log_weight) if layout.sampled else found.log_weight
    parameters = Parameters(layout, found.basis, likelihood.blocks, found.rotations, log_weight)
    parameters = replace(parameters, named=errors.named(parameters.parameter))
    return PanelObjective(likelihood, _naming_unidentified(parameters))
