"""The remedy for serial correlation beside a lagged outcome: more lags, of the regressors too."""

from __future__ import annotations

import re
from itertools import compress

import numpy as np

from ecpanel.postfit.diagnostics.advice.rewriting import Rewriting
from ecpanel.postfit.diagnostics.advice.variation import Variation, independent

_BIAS = "Serial correlation biases a lag's coefficient."
_SHIFTED = re.compile(r"\b(lag|lead|diff)\(")


def for_dynamics(variation: Variation, depth: int) -> str:
    """Give the outcome and the regressors their lags up to `depth`, unless the model has them.

    A lagged regressor that is missing shows as serial correlation, which no lag of the outcome
    mends. Those lags cost no more rows than the outcome's does.
    """
    panel, regressors = variation.fitted.panel, variation.regressors
    assert panel.dynamics is not None
    earlier, later = variation.neighbours
    before = np.full(len(panel.index) + 1, -1)  # the last place stands for no row
    before[later] = earlier
    if (before[earlier] < 0).all():
        return f"{_BIAS} The runs are too short for a further lag, so use GMM with deeper ones."
    rows = [np.arange(len(panel.index))]  # then those of one period before, two, and so on
    for _ in range(depth):
        rows.append(before[rows[-1]])
    reaching = rows[-1] >= 0
    terms = Rewriting(panel)
    terms.add(f"lag({panel.dependent}, {depth})")
    if not reaching.any():  # no row can show which of the regressors' lags are new
        return terms.extending([_BIAS])

    constant = variation.constant_within("entity") | variation.constant_within("time")
    names = [n for n in compress(panel.names, ~constant) if n not in panel.dynamics.history.lags]
    candidates = [(n, k) for n in names if not _SHIFTED.search(n) for k in range(1, depth + 1)]
    candidates += [(name, 1) for name in names if _SHIFTED.search(name)]
    lagged = (regressors[panel.names.index(name), rows[k][reaching]] for name, k in candidates)
    within = regressors[~variation.constant_within("entity")]
    columns = np.vstack([np.ones(reaching.sum()), within[:, reaching], *lagged])
    adds = independent(columns, columns)[1 + len(within) :]
    for name, steps in compress(candidates, adds):
        terms.apply("lag", name, steps)
    return terms.extending([_BIAS])
