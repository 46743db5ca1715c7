"""Whether the log-likelihoods of several fits can be set against each other."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.note import Note
from ecpanel.report.reported_fit import ReportedFit
from ecpanel.report.spelling import meaning

_SAME_VALUES, _SAME_LOGARITHMS = 1e-12, 1e-7


def _regressors(fit: ReportedFit) -> list[str]:
    """Name them without the levels of their dummies, which another base would change."""
    return sorted(re.sub(r"\[T\..*?\]", "", meaning(name)) for name in fit.layout.names)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """What a column's log-likelihood is of. Without the fit's rows, names must do."""

    method: str  # this and the next two are as the table shows them
    nobs: str
    dependent: str
    fit: ReportedFit | None  # a table of margins has none

    @cached_property
    def _outcomes(self) -> Floats | None:
        rows = self.fit and self.fit.fitted.rows
        return np.sort(rows.dense[-1]) if rows else None

    @cached_property
    def _design(self) -> Floats:
        """The logarithms of |X'X| and of the residual sum of squares of least squares.

        Both are the same for the codings that leave REML's criterion as it is, such as two bases.
        """
        assert self.fit is not None
        fitted = self.fit.fitted
        lengths = np.diag(np.linalg.cholesky(fitted.columns().cross()))
        squares = 2 * np.log(lengths / np.abs(np.diag(fitted.parameters.basis)))
        return np.array([squares[:-1].sum(), squares[-1]])

    def _has_regressors_of(self, other: Likelihood) -> bool:
        assert self.fit is not None and other.fit is not None
        if self._outcomes is None or other._outcomes is None:
            return _regressors(self.fit) == _regressors(other.fit)
        return np.allclose(self._design, other._design, rtol=0, atol=_SAME_LOGARITHMS)

    def difference(self, other: Likelihood) -> str | None:
        """Say why two do not compare, if they do not."""
        same_name = meaning(self.dependent) == meaning(other.dependent)
        if self.nobs != other.nobs:
            return "the fits use different rows"
        same_values = same_name
        if self._outcomes is not None and other._outcomes is not None:
            same_values = np.allclose(self._outcomes, other._outcomes, _SAME_VALUES, 0)
        if not same_values:
            return f"the fits use different {'data' if same_name else 'dependent variables'}"
        if self.method != other.method:
            return "ML's is not on the scale of REML's"
        if self.method == "REML" and (self.fit is None or other.fit is None):
            return "REML's depends on the regressors, which a table of margins does not record"
        if self.method == "REML" and not self._has_regressors_of(other):
            return "REML's depends on the regressors and their coding, which differ"
        return None


def likelihood_notes(columns: Mapping[str, Likelihood]) -> list[Note]:
    """Say in one note which of them do not compare, and why."""
    groups: dict[str, list[str]] = {}  # of those that do, by the first
    for name, likelihood in columns.items():
        first = next((x for x in groups if not columns[x].difference(likelihood)), name)
        groups.setdefault(first, []).append(name)
    pairs = combinations(groups, 2)
    reasons = dict.fromkeys(columns[a].difference(columns[b]) or "" for a, b in pairs)
    if not reasons:
        return []
    alike = " and among ".join(", ".join(names) for names in groups.values() if names[1:])
    verdict = "The log-likelihoods do not compare" + f", except among {alike}" * bool(alike)
    advice = "Use model.fit('ml') for each." * any("REML" in text for text in reasons)
    return [Note(f"{verdict}: {'; '.join(reasons)}.", advice)]
