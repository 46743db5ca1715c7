"""The table of specification tests."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

import pandas as pd

from ecpanel.postfit.diagnostics.specification import Diagnostic
from ecpanel.report.text import wrap

_LEVEL = 0.05
_WIDTH = 100
_CALL = re.compile(r".*\.(from_formula|fit|conf_int)\(")
_PROSE = textwrap.TextWrapper(_WIDTH, break_on_hyphens=False, break_long_words=False)


def _remedy_lines(remedy: str) -> list[str]:
    """Wrap a remedy, and put its comment beneath it."""
    text, _, comment = remedy.partition("  # ")
    lines = wrap(text, _CALL, _PROSE) + [f"# {line}" for line in _PROSE.wrap(comment)]
    return [f"  {line}" for line in lines]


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
        for remedy, rows in self[~(self["pval"] >= _LEVEL)].groupby("remedy", sort=False):
            tests = rows.index.groupby(rows["test"])
            title = "; ".join(
                f"{', '.join(tests[test])}, by {test}" for test in rows["test"].unique()
            )
            lines += ["", *textwrap.wrap(f"{title}:", _WIDTH), *_remedy_lines(str(remedy))]
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        with pd.option_context(
            "display.max_colwidth", None, "display.float_format", "{:.4g}".format
        ):
            return super()._repr_html_()
