"""The table of specification tests."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import pandas as pd

from ecpanel.postfit.diagnostics import Diagnostic

_LEVEL = 0.05
_WIDTH = 100


class DiagnosticsTable(pd.DataFrame):
    """A DataFrame that prints its remedies whole, where pandas would cut them short."""

    @classmethod
    def of(cls, rows: Sequence[Diagnostic]) -> DiagnosticsTable:
        """Tabulate the tests."""
        return cls(pd.DataFrame(rows).set_index("name").rename_axis(None).astype({"df": "Int64"}))

    def __repr__(self) -> str:
        if tuple(self.columns) != Diagnostic._fields[1:]:
            return super().__repr__()
        formats = {"stat": "{:.2f}".format, "pval": "{:.4f}".format}
        lines = [self[["null", "stat", "df", "pval"]].to_string(formatters=formats)]
        for name, row in self[~(self["pval"] >= _LEVEL)].iterrows():
            remedy = textwrap.wrap(row["remedy"], _WIDTH, break_on_hyphens=False)
            lines += ["", f"{name}, by {row['test']}:", *(f"  {line}" for line in remedy)]
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        with pd.option_context(
            "display.max_colwidth", None, "display.float_format", "{:.4g}".format
        ):
            return super()._repr_html_()
