"""The plug-in protocol by which maketables' `ETable` reads a fit. It needs no import."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import pandas as pd

from ecpanel.covariance.registry import SYMBOLS
from ecpanel.lrc.options import Options
from ecpanel.report.caveats import caveats
from ecpanel.report.notes import row_notes
from ecpanel.report.readings import fact_notes
from ecpanel.report.reported_fit import Estimates, ReportedFit
from ecpanel.report.side_by_side import column_facts

_COLUMNS = {"estimate": "b", "std_error": "se", "pvalue": "p", "lower": "ci95l", "upper": "ci95u"}
_LEVEL = 0.95
_NAMES = {name: symbol.words for name, symbol in SYMBOLS.items()}
_NAMES["sigma2_resid"] = "Residual variance"
_MARKUP = re.compile(r"[\\{}$&#^_%~]+")


def _label(key: str) -> str:
    """Write a statistic's name in words that are plain text in every format."""
    words = re.sub(r"(?s)^cov_(.*\])$", r"Covariance (\1)", key)
    words = re.sub(r"(?s)^sigma2_(.*)", r"Variance (\1)", words)
    return _MARKUP.sub(" ", _NAMES.get(key) or words)


class _Labels(dict[str, str]):
    """maketables asks only the first fit for labels, so these cover the other fits' rows too."""

    def __init__(self, keys: Iterable[str]) -> None:
        labels = {key: _label(key) for key in keys if key in self}
        uses = Counter(labels.values())  # rows with one label would be merged
        super().__init__({key: key if uses[label] > 1 else label for key, label in labels.items()})

    def __contains__(self, key: object) -> bool:
        return key in _NAMES or str(key).startswith(("sigma2_", "cov_", "Levels of "))

    def __missing__(self, key: str) -> str:
        return _label(key)


class MakeTablesPlugin:
    """Coefficients have the summary's p-values and limits. Variances are among the statistics."""

    @property
    def _reported(self) -> ReportedFit:
        raise NotImplementedError

    @cached_property
    def _maketables_estimates(self) -> Estimates | None:
        names = self._reported.layout.names
        return self._reported.estimates(_LEVEL, names, {}, pvalues=True) if names else None

    @property
    def _maketables_rows(self) -> pd.DataFrame:
        if (estimates := self._maketables_estimates) is None:
            return pd.DataFrame(columns=[*_COLUMNS.values(), "t"], dtype=object)  # it adds text
        table = estimates.table[list(_COLUMNS)].rename(columns=_COLUMNS)
        return table.assign(t=table["b"] / table["se"])

    @cached_property
    def _maketables_stats(self) -> dict[str, Any]:
        fit = self._reported
        estimator, shares = fit.estimator, fit.r_squared
        stats = {**fit.fitted.variances, **fit.fitted.error_values}
        stats |= {"N": fit.layout.nobs, **fit.level_counts(columns=False)}
        if estimator.maximises:
            stats |= {"ll": estimator.loglik, "aic": estimator.aic, "bic": estimator.bic}
        stats |= {"r2": shares.overall, "r2_within": shares.within, "r2_between": shares.between}
        if fit.fitted.cov_type == "clustered":
            stats["n_clusters"] = min(fit.fitted.group_counts.values())
        stats = {key: value for key, value in stats.items() if not math.isnan(value)}
        # The protocol has no place for notes, so they are shortened to fit a cell.
        estimates = self._maketables_estimates
        notes = [
            *(row_notes(fit, estimates) if estimates else ()),
            *caveats(fit, _LEVEL, Options(), estimates.by_ratio if estimates else ()),
            *fact_notes(column_facts(fit).items()),
        ]
        tags = "; ".join(dict.fromkeys(note.tag for note in notes if note.tag))
        return stats | ({"Caveats": _MARKUP.sub(" ", tags)} if tags else {})

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self._maketables_rows.rename_axis("Coefficient")

    def __maketables_stat__(self, key: str) -> Any:
        return self._maketables_stats.get(key)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return _Labels(self._maketables_stats)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        optional = ("aic", "bic", "r2_within", "r2_between", *self._reported.hidden)
        return [key for key in self._maketables_stats if key not in optional]

    @property
    def __maketables_depvar__(self) -> str:
        return self._reported.layout.dependent

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        fit = self._reported
        clusters = (
            next(iter(fit.fitted.group_counts)) if fit.fitted.cov_type == "clustered" else None
        )
        named = fit.layout.key_names.get(clusters or "", clusters)
        return {"vcov_type": fit.fitted.cov_type, "clustervar": named}
