"""Independent errors, whose precisions are the weights."""

from __future__ import annotations

import numpy as np

from ecpanel.covariance.errors import ErrorStructure
from ecpanel.covariance.row_errors import RowErrors
from ecpanel.covariance.structure import Covariances, Values
from ecpanel.likelihood.sums.rows import Rows
from ecpanel.numerics.compiled import Floats


class Independent(ErrorStructure):
    """The case that the engine solves by itself."""

    name, title = "independent", "independent"
    links, stationary, is_plain = False, True, True

    def covariance(self, first: Floats, second: Floats, values: Floats) -> Covariances:
        return Covariances(np.full(len(first), values[0]), np.ones((1, len(first))), {})

    def at(self, rows: Rows, variances: Floats, values: Values) -> RowErrors:
        return RowErrors(rows)
