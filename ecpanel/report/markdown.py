"""A page as Markdown with pipe tables, which Pandoc, Quarto and GitHub read."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ecpanel.report.figures import FIGURE
from ecpanel.report.page import Page, Row

_MARKUP = re.compile(r"""[\\`*_{}\[\]<>|$@~^#&!"']|-(?=-)|\.(?=\.\.)|:(?=\w+:)""")
# What makes a list of a line. Pandoc also takes "a.", "iv)" and "(1)".
_LIST_MARKER = re.compile(r"^(\(?(?:\d+|[A-Za-z]|[ivxIVX]+)(?=[.)](?:\s|$))|(?=[-+:]))")


def _escape(string: str) -> str:
    if FIGURE.fullmatch(string):
        return re.sub(r"[*\[\]<]", r"\\\g<0>", string)
    return _MARKUP.sub(r"\\\g<0>", string)


def _table(rows: Sequence[Row], aligns: str) -> str:
    """Pad the cells, since Pandoc takes a wide table's proportions from them."""
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    pairs = list(zip(aligns, widths, strict=True))
    rule = ["-" * (w - 1) + ":" if align == ">" else ":" + "-" * (w - 1) for align, w in pairs]
    head, *body = ([f"{x:{a}{w}}" for x, (a, w) in zip(row, pairs, strict=True)] for row in rows)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (head, rule, *body))


def render(page: Page) -> str:
    """Lay out for a document. The notes lose their advice."""
    page = page.map(_escape)
    parts = [f"**{page.title.strip()}**"]
    parts += [_table([("",) * 4, *page.fact_rows], "<><>")] * bool(page.facts)
    for table in page.tables:
        parts.append(_table(list(filter(None, table)), "<" + ">" * (len(table[0]) - 1)))
    remarks = (note.remark.strip() for note in page.notes if note.remark)  # an indent makes code
    notes = "\n".join("- " + _LIST_MARKER.sub(r"\1\\", remark) for remark in remarks)
    return "\n\n".join(filter(None, [*parts, notes])) + "\n"
