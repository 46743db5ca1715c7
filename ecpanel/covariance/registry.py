"""The structures that a model can ask for."""

from __future__ import annotations

from ecpanel.covariance.ar1.structure import AR1
from ecpanel.covariance.effects import EffectStructure
from ecpanel.covariance.errors import ErrorStructure
from ecpanel.covariance.independent import Independent
from ecpanel.covariance.noise import AR1Noise
from ecpanel.covariance.structure import Symbol
from ecpanel.messages import check_choice

ERRORS: dict[str, type[ErrorStructure]] = {kind.name: kind for kind in (Independent, AR1, AR1Noise)}
EFFECTS: dict[str, type[EffectStructure]] = {}  # by the model's argument that asks for it

SYMBOLS: dict[str, Symbol] = {
    name: symbol for kind in ERRORS.values() for name, symbol in kind.symbols.items()
}


def structure_named(errors: str) -> type[ErrorStructure]:
    """Look up the structure that `errors=` names."""
    check_choice("errors", errors, tuple(ERRORS))
    return ERRORS[errors]
