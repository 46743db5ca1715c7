"""A page as one frame of text, for a spreadsheet."""

from __future__ import annotations

import pandas as pd

from ecpanel.report.figures import FIGURE
from ecpanel.report.page import Page, Row


def _as_text(string: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    runs = string.lstrip().startswith(("=", "+", "-", "@")) and not FIGURE.fullmatch(string)
    return "'" * runs + string


def render(page: Page) -> pd.DataFrame:
    """Stack the tables, the facts and the notes. The notes lose their advice."""
    page = page.map(_as_text)
    columns: list[str] = []
    rows: list[tuple[str, dict[str, str]]] = []
    for (_, *header), *body in page.tables:
        _merge(columns, header)
        rows += [(row[0], dict(zip(header, row[1:], strict=True))) for row in filter(None, body)]
    rows += [(label, {columns[0]: value}) for label, value in page.facts]
    rows += [(note.remark, {}) for note in page.notes if note.remark]
    index = pd.Index([name for name, _ in rows], name=page.title)
    return pd.DataFrame([[cells.get(c, "") for c in columns] for _, cells in rows], index, columns)


def _merge(columns: list[str], header: Row | list[str]) -> None:
    """Add each new heading before the next one that is known."""
    for place, heading in enumerate(header):
        if heading not in columns:
            later = (columns.index(other) for other in header[place:] if other in columns)
            columns.insert(next(later, len(columns)), heading)
