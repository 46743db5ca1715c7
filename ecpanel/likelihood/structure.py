"""The interface between a covariance structure and the kernels that serve every structure.

A structure is a named tuple of its sufficient statistics, with one kernel that expands them and one
that draws them anew. A kernel that calls the functions here is compiled for each structure that it
meets, so a model pays only for its own.
"""

from __future__ import annotations

from typing import Any

from ecpanel.likelihood import independent, simulate
from ecpanel.likelihood.expansion import Expansion
from ecpanel.likelihood.strata import Strata, StrataWithDummies
from ecpanel.numerics.compiled import Floats, choose_by_type

Statistics = Strata | StrataWithDummies

_EXPAND: dict[type, Any] = {
    Strata: independent.expand_strata,
    StrataWithDummies: independent.expand_with_dummies,
}
_REDRAW: dict[type, Any] = {
    Strata: simulate.redraw_strata,
    StrataWithDummies: simulate.redraw_with_dummies,
}


def expand(statistics: Statistics, reml: bool, ratios: Floats) -> Expansion:
    """Expand the likelihood at the given ratios."""
    return _EXPAND[type(statistics)](statistics, reml, ratios)


def redraw(statistics: Statistics, sampler: Any, theta: Floats, numbers: Floats) -> None:
    """Overwrite the response in `statistics` with the sample at `theta` that `numbers` give."""
    _REDRAW[type(statistics)](statistics, sampler, theta, numbers)


choose_by_type(expand, _EXPAND)
choose_by_type(redraw, _REDRAW)
