"""The intervals of marginal means and effects, one at a time or for a family of contrasts."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecpanel.lrc.hypotheses.expressions import linear
from ecpanel.lrc.hypotheses.quantities import Labelled
from ecpanel.lrc.options import Options
from ecpanel.messages import EcpanelError, check_choice
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.inference import Findings, Inference
from ecpanel.postfit.margins.grid import Margin, describe


class Family(NamedTuple):
    """Contrasts among some means, whose intervals are to hold all at once."""

    method: str
    means: int
    contrasts: int

    @classmethod
    def of(
        cls, adjust: Any, contrast: Any, means: int, count: int, options: Options
    ) -> Family | None:
        """Read `adjust=`, for so many contrasts."""
        if adjust is None:
            return None
        check_choice("adjust", adjust, ("bonferroni", "holm", "tukey"))
        if contrast is None:
            raise EcpanelError("adjust= is for contrasts. Add contrast='pairwise' or 'reference'.")
        if adjust == "tukey" and (contrast != "pairwise" or options.one_sided):
            raise EcpanelError(
                "adjust='tukey' is for two-sided pairwise contrasts. Use adjust='holm' or "
                "'bonferroni'."
            )
        return cls(adjust, means, count)

    def level(self, level: float, df: float) -> float:
        """Return the level of one interval. Tukey's is that of a t test with this `df`.

        Holm's steps give no limits, so they are Bonferroni's.
        """
        if self.method != "tukey":
            return 1 - (1 - level) / self.contrasts
        from scipy.stats import studentized_range, t

        return float(1 - 2 * t.sf(studentized_range.ppf(level, self.means, df) / math.sqrt(2), df))

    def p_value(self, own: float, df: float) -> float:
        """Return the least error rate of the family at which a contrast is significant."""
        if self.method == "holm":  # it needs the others', and follows in `step_down`
            return own
        bound = float(np.minimum(own * self.contrasts, 1.0))
        if self.method == "bonferroni" or not own > 0:
            return bound
        from scipy.stats import studentized_range, t

        # The range's tail is a difference from 1, so far out it needs the two bounds.
        tail = studentized_range.sf(math.sqrt(2) * t.isf(own / 2, df), self.means, df)
        return float(np.clip(tail, own, bound))

    def step_down(self, own: Floats) -> Floats:
        """Return Holm's (1979) p-values, given those of one family after another."""
        families = own.reshape(-1, self.contrasts)
        order = np.argsort(families, axis=1)
        steps = np.take_along_axis(families, order, 1) * np.arange(self.contrasts, 0, -1)
        adjusted = np.maximum.accumulate(steps, axis=1).clip(max=1.0)
        return np.take_along_axis(adjusted, np.argsort(order, axis=1), 1).ravel()


def _adjusted(
    inference: Inference,
    family: Family,
    level: float,
    labels: list[str],
    keywords: Mapping[str, Any],
    pvalues: bool,
) -> Findings:
    if Options.of(keywords).small_sample:  # each row has its own degrees of freedom
        dfs = inference.tidy(level, labels, keywords, False).table["df_denom"]
        parts = [([label], df) for label, df in zip(labels, dfs, strict=True)]
    else:
        parts = [(labels, math.inf)]
    adjusted = []
    for rows, df in parts:
        table, tests, by_ratio = inference.tidy(family.level(level, df), rows, keywords, pvalues)
        if pvalues:
            table["pvalue"] = [family.p_value(p, df) for p in table["pvalue"]]
        tests += f", adjusted by {family.method.title()}'s method"
        adjusted.append(Findings(table, tests, by_ratio))
    return Findings.joined(adjusted)


def tabulate(
    inference: Inference,
    margins: list[Margin],
    level: float,
    keywords: Mapping[str, Any],
    pvalues: bool,
    family: Family | None = None,
) -> Findings:
    """Return `tidy`'s table. A margin that is 0 by the model's form is that, with no error."""
    names = [describe(margin.key) or "mean" for margin in margins]
    if len(set(names)) < len(names):
        raise EcpanelError("Some of the levels or values print alike. Rename or round them.")
    tested: list[str] = [
        Labelled(name, linear(margin.weights / margin.unit))
        for name, margin in zip(names, margins, strict=True)
        if np.abs(margin.weights).max() > 0
    ]
    columns = ["estimate", "std_error", "lower", "upper"]
    if not tested:
        empty = pd.DataFrame(columns=[*columns, *["pvalue"] * pvalues], dtype=float)
        findings = Findings(empty, pd.Series(dtype=float), [])
    elif family is None:
        findings = inference.tidy(level, tested, keywords, pvalues)
    else:
        findings = _adjusted(inference, family, level, tested, keywords, pvalues)
    table, tests, by_ratio = findings.reindexed(names)
    if pvalues and family is not None and family.method == "holm":
        table["pvalue"] = family.step_down(table["pvalue"].to_numpy())
    table[columns] = table[columns].mul([margin.unit for margin in margins], axis=0)
    table.loc[[not margin.weights.any() for margin in margins], columns] = 0.0
    keys = pd.DataFrame([margin.key for margin in margins])
    if len(keys.columns):
        table.index = keys.set_index(list(keys.columns)).index
    return Findings(table, tests, list(map(str, by_ratio)))
