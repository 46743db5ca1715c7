"""The structures that a model can ask for."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from ecpanel.covariance.ar1.structure import AR1
from ecpanel.covariance.arma import ARMA
from ecpanel.covariance.effects import EffectStructure
from ecpanel.covariance.errors import ErrorStructure, option_for
from ecpanel.covariance.independent import Independent
from ecpanel.covariance.levels import ByLevel
from ecpanel.covariance.log_linear import LogLinear
from ecpanel.covariance.noise import AR1Noise
from ecpanel.covariance.persistent import PersistentEffects
from ecpanel.covariance.random_walk import RandomWalk, RandomWalkNoise
from ecpanel.covariance.structure import Symbol
from ecpanel.covariance.unstructured import Unstructured
from ecpanel.data import Layout, Panel
from ecpanel.messages import EcpanelError, check_choice, listing

ERRORS: dict[str, type[ErrorStructure]] = {
    kind.name: kind
    for kind in (Independent, AR1, AR1Noise, ARMA, RandomWalk, RandomWalkNoise, Unstructured)
}
# By the model's argument that asks for it
EFFECTS: dict[str, type[EffectStructure]] = {PersistentEffects.name: PersistentEffects}

SYMBOLS: dict[str, Symbol] = {
    name: symbol
    for kind in (*ERRORS.values(), *EFFECTS.values())
    for name, symbol in kind.symbols.items()
}


class Request(NamedTuple):
    """What `errors=` asks for, before there is a panel."""

    linked_by: str | None
    by_period: bool
    of: Callable[[Panel | None], ErrorStructure]


def structure_named(errors: str) -> Request:
    """Look up the structure that `errors=` names."""
    if orders := ARMA.orders_in(errors):
        if orders > (0, 0) and orders != (1, 0):
            return Request(option_for(errors), False, partial(ARMA.of_orders, *orders))
        errors = (Independent, AR1)[orders[0]].name
    check_choice("errors", errors, tuple(ERRORS))
    return Request(ERRORS[errors].linked_by(), ERRORS[errors].by_period, ERRORS[errors].of)


def with_scales(base: ErrorStructure, panel: Panel) -> ErrorStructure:
    """Return the structure with the unequal variances for which the panel was read, if any."""
    if panel.variance_key is not None:
        base = ByLevel(base, panel.variance_key.coded, panel.variance_key.name)
    if panel.variance_terms is not None:
        return LogLinear(
            base, panel.variance_terms, panel.slope_design.variance_terms, panel.sampling_weights
        )
    return base


def effect_options(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the model's further arguments that are in use, each of which names a structure."""
    for keyword in keywords:
        if keyword not in EFFECTS:
            raise TypeError(f"ErrorComponents got an unexpected keyword argument {keyword!r}")
    return {keyword: value for keyword, value in keywords.items() if value is not None}


def effect_structures(
    options: Mapping[str, Any], panel: Panel, layout: Layout
) -> dict[str, EffectStructure]:
    """Give a structure to each effect that those options name, by its own name or its columns'."""
    known = {layout.key_names[f]: f for f in layout.factors} | {f: f for f in layout.factors}
    structures: dict[str, EffectStructure] = {}
    for keyword, names in options.items():
        for name in names if isinstance(names, list | tuple) else [names]:
            if not isinstance(name, str) or name not in known:
                raise EcpanelError(
                    f"{keyword}= takes the names of effects, and this model has no effect "
                    f"{name!r}. It has {listing(layout.factors) or 'none'}. Name one that goes by "
                    f"the periods, add it to the model, or leave out {keyword}=."
                )
            if (other := structures.get(known[name])) and other.name != keyword:
                raise EcpanelError(f"{other.option} and {keyword}= both name {name!r}. Choose one.")
            structures[known[name]] = EFFECTS[keyword](panel, known[name])
    return structures


def effect_argument(keyword: str, factors: Sequence[str]) -> str:
    """Write the model's argument that gives these factors a structure."""
    return f"{keyword}={tuple(factors) if factors[1:] else next(iter(factors), None)!r}"
