"""The estimators that `ErrorComponents.fit` can choose."""

from __future__ import annotations

from typing import Any

from ecpanel.data import Layout
from ecpanel.estimators.dynamic import DynamicLikelihood
from ecpanel.estimators.hausman_taylor import HausmanTaylor
from ecpanel.estimators.interface import Estimator
from ecpanel.estimators.likelihood import MaximumLikelihood
from ecpanel.estimators.moments import MomentEstimator
from ecpanel.estimators.outside_instruments import OutsideInstruments
from ecpanel.estimators.sampled import PseudoLikelihood
from ecpanel.messages import EcpanelError, check_choice

# A model gets the first that has the method and serves it.
ESTIMATORS: list[type[Estimator]] = [
    DynamicLikelihood,
    PseudoLikelihood,
    MaximumLikelihood,
    MomentEstimator,
    HausmanTaylor,
    OutsideInstruments,
]


def estimator_for(layout: Layout, method: str = "ml", **options: Any) -> type[Estimator]:
    """Look one up, and raise if it is given an option that is another's."""
    check_choice("method", method, tuple({m: None for known in ESTIMATORS for m in known.titles}))
    chosen = next(known for known in ESTIMATORS if method in known.titles and known.serves(layout))
    for option, value in options.items():
        if value is not None and option not in chosen.options:
            takers = [repr(m) for e in ESTIMATORS if option in e.options for m in e.titles]
            raise EcpanelError(f"{option}= needs method={' or '.join(takers)}, not {method!r}.")
    return chosen


def check_instruments(layout: Layout, kind: type[Estimator], user: str) -> None:
    """Raise unless the formula has instruments just if the estimator takes them."""
    if layout.instrumented and not kind.takes_instruments:
        takers = [f"fit({m!r})" for e in ESTIMATORS if e.takes_instruments for m in e.titles]
        raise EcpanelError(
            f"The formula has instruments, which {user} would ignore. Use {' or '.join(takers)}, "
            "on a model with effects='entity'."
        )
    if kind.takes_instruments and not layout.instrumented:
        raise EcpanelError(
            f"{user} needs instruments. Write them in the formula, as in y ~ x + [w ~ z], where z "
            "serves w."
        )
