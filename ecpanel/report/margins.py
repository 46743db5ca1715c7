"""A table of marginal means or effects, as a column of `compare`.

The frame's `attrs` carry what the column needs beside its figures, as plain values that any file
format can store.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ecpanel.lrc.options import Options
from ecpanel.messages import EcpanelError
from ecpanel.postfit.margins.grid import describe
from ecpanel.postfit.margins.intervals import Family
from ecpanel.postfit.note import Note
from ecpanel.report import notes
from ecpanel.report.caveats import caveats
from ecpanel.report.page import Names
from ecpanel.report.reported_fit import COEFFICIENT, MARK, ReportedFit
from ecpanel.report.side_by_side import Column, column_facts

_KEY = "ecpanel"
_AVERAGES = {
    "rows": "The figures are averages over the fit's rows, with the random effects at zero.",
    "equal": "The figures weight the categories equally, with numbers at their means and the "
    "random effects at zero.",
}


def annotated(
    table: pd.DataFrame,
    by_ratio: list[str],
    fit: ReportedFit,
    level: float,
    keywords: Mapping[str, Any],
    family: Family | None,
    weights: str,
) -> pd.DataFrame:
    """Return the table, with the fit's facts and caveats."""
    marked = [] if fit.estimator.is_weakly_identified else by_ratio
    source = notes.name_test(fit, Options.of(keywords))
    if family is not None:
        source += f", adjusted for {family.contrasts} contrasts by {family.method.title()}'s method"
        source += ", with Bonferroni's limits" * (family.method == "holm")
    remarks = [Note(_AVERAGES[weights]), *caveats(fit, level, Options.of(keywords), marked)]
    table.attrs[_KEY] = {
        "level": level, "dependent": fit.layout.dependent, "facts": column_facts(fit),
        "source": source, "notes": [list(note) for note in remarks], "marked": marked,
        "names": [sorted(names) for names in fit.names],
    }  # fmt: skip
    return table


def is_margins(table: Any) -> bool:
    """Recognise such a table."""
    return isinstance(table, pd.DataFrame) and _KEY in table.attrs


def margins_column(table: pd.DataFrame, level: float, pvalues: bool) -> Column:
    """Take its rows as they are."""
    about = table.attrs[_KEY]
    if about["level"] != level:
        raise EcpanelError(f"Its level is {about['level']:g}. Give compare the same level.")
    if not {"estimate", "std_error", "lower", "upper", *["pvalue"] * pvalues} <= set(table):
        raise EcpanelError("It lacks a column. Pass the whole table; stars need pvalues=True.")
    keys = table.index.to_frame().set_axis(list(table.index.names), axis=1).to_dict("records")
    rows = table.set_axis(list(map(describe, keys)))
    rows = rows.assign(kind=COEFFICIENT, marked=rows.index.isin(about["marked"]))
    stored = (Note(*note) for note in about["notes"])
    remarks = tuple(n for n in stored if rows["marked"].any() or not n.remark.startswith(MARK))
    names = Names.of(*about["names"]).joined([Names.of(given=rows.index)])
    return Column(about["dependent"], rows, dict(about["facts"]), about["source"], remarks, names)
