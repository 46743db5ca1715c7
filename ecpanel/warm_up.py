"""Compiling ahead of time, by small jobs that between them reach every kernel."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.messages import EcpanelWarning
from ecpanel.model import ErrorComponents
from ecpanel.numerics import short_cuts
from ecpanel.numerics.compiled import eagerly
from ecpanel.progress import task


def _fit(formula: str, entities: int, periods: int, present: float, **options: Any) -> Any:
    """Fit a simulated panel. Its entities move among 300 firms."""
    rng = np.random.default_rng(0)
    entity, time = np.nonzero(rng.random((entities, periods)) < present)
    x, y, jitter = rng.standard_normal((3, len(entity)))
    firm = rng.integers(300, size=len(entity))
    y += rng.standard_normal(entities)[entity] + rng.standard_normal(periods)[time]
    columns = {"x": x, "y": y + rng.standard_normal(300)[firm], "firm": firm}
    frame = pd.DataFrame({"entity": entity, "time": time, "age": time + jitter / 50, **columns})
    keys: dict[str, Any] = {"entity": "entity", "time": "time"} | options
    return ErrorComponents.from_formula(formula, frame, **keys).fit()


def _intercepts(present: float) -> None:
    fit, draws = _fit("y ~ x", 100, 6, present), {"calibration": "bootstrap", "draws": 9, "seed": 0}
    fit.test("x = 0", **draws)
    fit.test("x = 0", method="clr", seed=0)
    fit.test("x**3 = 0.01", **draws)
    fit.diagnostics()
    with short_cuts.always("PROFILE_FROM"):
        fit.conf_int()


def _slopes() -> None:
    fit = _fit("y ~ x + (x || entity) + (1 | time) + (1 | firm)", 900, 3, 1.0)
    fit.conf_int(parameters="x")


def _serial() -> None:
    _fit("y ~ x", 100, 6, 1.0, errors="ar1+noise", effects="entity", time="age")
    _fit("y ~ x", 100, 6, 1.0, errors="ar1")
    fit = _fit("y ~ x", 2, 900, 1.0, errors="ar1+noise", effects="none")
    fit.test("x = 0", calibration="bootstrap", draws=1, seed=0, recycle=True)


def _many_levels() -> None:
    _fit("y ~ x", 400, 6, 1.0, other_effects="firm", solver="iterative").predicted_effects("firm")


_JOBS: list[Callable[[], None]] = [
    partial(_intercepts, 1.0),
    partial(_intercepts, 0.8),
    _slopes,
    _serial,
    _many_levels,
]


def precompile() -> None:
    """Compile and cache all the package's kernels now, with a progress bar.

    No fit needs this: a kernel runs as Python until compiling it would save time. Call it when you
    build an image or set up a cluster, or before you measure speed. It takes a minute or two, once
    for each installation and kind of processor.

    Returns
    -------
    None

    Examples
    --------
    >>> ecpanel.precompile()
    """
    quietly = warnings.catch_warnings(action="ignore", category=EcpanelWarning)
    with task("Precompiling", len(_JOBS)) as progress, eagerly(), quietly:
        for job in _JOBS:
            job()
            progress.done += 1
