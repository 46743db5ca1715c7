"""With a lagged outcome, samples and forecasts are built period by period."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ecpanel.covariance.errors import ErrorStructure
from ecpanel.data import Panel
from ecpanel.data.tables.indicators import other_places
from ecpanel.likelihood.parameters import Parameters
from ecpanel.likelihood.sums.rows import Rows, rows_of
from ecpanel.numerics.compiled import Floats, Integers


def responses(pending: dict[str, Integers], slopes: dict[str, float]) -> sparse.csr_array:
    """Return how each new row's forecast moves with each one's shock: (I − Σ φL)⁻¹.

    `pending` has for each lag the new row whose forecast it is, or −1.
    """
    count = len(next(iter(pending.values())))
    step, total = sparse.csr_array((count, count)), sparse.eye_array(count, format="csr")
    for name, source in pending.items():
        rows = np.flatnonzero(source >= 0)
        entries = np.full(len(rows), slopes[name]), (rows, source[rows])
        step += sparse.csr_array(entries, shape=(count, count))
    while step.nnz:  # each round doubles the horizon
        total, step = total + step @ total, step @ step
    return total


@dataclass(frozen=True, eq=False)
class Rebuilder:
    """Draws samples that have the fit's initial values and other regressors."""

    panel: Panel
    parameters: Parameters
    errors: ErrorStructure

    @cached_property
    def _rounds(self) -> list[Integers]:
        """The places, in the runs' order, of each one's first row, second row and so on."""
        assert self.panel.dynamics is not None
        runs = self.panel.dynamics.runs
        depth = np.arange(len(runs.order)) - runs.starts[runs.codes[runs.order]]
        return np.split(np.argsort(depth, kind="stable"), np.cumsum(np.bincount(depth))[:-1])

    def _disturbances(self, rows: Rows, theta: Floats, rng: np.random.Generator) -> Floats:
        """Draw the errors and the effects, in working units."""
        variances, levels = theta[self.parameters.error_variances], self.errors.levels
        spread = variances[0 if levels is None else levels.codes] / self.panel.row_weights
        total = np.sqrt(spread) * rng.standard_normal(len(spread))
        effects = zip(rows.codes, rows.levels, theta[self.parameters.effects], strict=True)
        return total + sum(np.sqrt(v) * rng.standard_normal(count)[c] for c, count, v in effects)

    def __call__(self, theta: Floats, rng: np.random.Generator) -> Rows:
        """Return the rows of a sample at the likelihood's θ."""
        panel, parameters = self.panel, self.parameters
        assert panel.dynamics is not None
        rows, order = rows_of(panel, parameters.layout), panel.dynamics.runs.order
        slopes = np.append(parameters.coordinates.to_user(theta)[parameters.coefficients], 0.0)
        stored = other_places(panel.dense, panel.sets).tolist()
        lags = {panel.names.index(name): k for name, k in panel.dynamics.history.lags.items()}
        rest = np.where(np.isin(np.arange(len(slopes)), list(lags)), 0.0, slopes)
        values = panel.dense.copy()
        values[-1] = panel.combine(rest) + self._disturbances(rows, theta, rng) / parameters.scale
        for depth, places in enumerate(self._rounds):
            for column, steps in lags.items():
                lag = values[stored.index(column)]
                if depth >= steps:
                    lag[order[places]] = values[-1, order[places - steps]]
                values[-1, order[places]] += slopes[column] * lag[order[places]]
        return replace(rows, values=values)
