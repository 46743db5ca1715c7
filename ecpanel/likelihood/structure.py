"""The interface between a covariance structure and the kernels that serve every structure.

A structure is a named tuple of its sufficient statistics, with one kernel that expands them and one
that draws them anew. A kernel that calls the functions here is compiled for each structure that it
meets, so a model pays only for its own. A `Taylor` polynomial can be expanded too, but not drawn.
"""

from __future__ import annotations

from typing import Any

from ecpanel.likelihood import independent, simulate
from ecpanel.likelihood.ar1.expansion import expand_series
from ecpanel.likelihood.ar1.series import SeriesWithDummies
from ecpanel.likelihood.ar1.simulate import SeriesSampler, redraw_series
from ecpanel.likelihood.condensing import Sources
from ecpanel.likelihood.expansion import Expansion
from ecpanel.likelihood.strata import Strata, StrataWithDummies
from ecpanel.likelihood.taylor import Taylor, expand_taylor
from ecpanel.numerics.compiled import Floats, choose_by_type

Statistics = Strata | StrataWithDummies | SeriesWithDummies
Sampler = simulate.StrataSampler | SeriesSampler

_EXPAND: dict[type, Any] = {
    Strata: independent.expand_strata,
    StrataWithDummies: independent.expand_with_dummies,
    SeriesWithDummies: expand_series,
    Taylor: expand_taylor,
}
_REDRAW: dict[type, Any] = {
    Strata: simulate.redraw_strata,
    StrataWithDummies: simulate.redraw_with_dummies,
    SeriesWithDummies: redraw_series,
}


def expand(statistics: Statistics | Taylor, reml: bool, ratios: Floats) -> Expansion:
    """Expand the likelihood at the given ratios."""
    return _EXPAND[type(statistics)](statistics, reml, ratios)


def sampler_of(statistics: Statistics, sources: Sources) -> Sampler:
    """Return what supplies `redraw` with random numbers, and with statistics to overwrite."""
    if isinstance(statistics, SeriesWithDummies):
        return SeriesSampler.of(statistics)
    return simulate.StrataSampler.of(statistics, sources)


def redraw(statistics: Statistics, sampler: Sampler, theta: Floats, numbers: Floats) -> None:
    """Overwrite the response in `statistics` with the sample at `theta` that `numbers` give."""
    _REDRAW[type(statistics)](statistics, sampler, theta, numbers)


choose_by_type(expand, _EXPAND)
choose_by_type(redraw, _REDRAW)
