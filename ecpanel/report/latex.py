"""A page as plain booktabs tables, for an author to edit."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ecpanel.report.figures import FIGURE, NUMBER
from ecpanel.report.latex_text import USERS, escape, marker
from ecpanel.report.page import Page, Row, Table

_PAGE_ROWS = 40  # that a page of the article class holds, at 12pt too
# The characters in a line of that class, at each size
_LINE_LENGTH = {r"\small": 80, r"\footnotesize": 86, r"\scriptsize": 92}
_GAP = 2  # between columns, in characters
_INTERVAL = re.compile(rf"\[{NUMBER.pattern}, {NUMBER.pattern}\]")


def _number(number: re.Match[str]) -> str:
    power = rf"{{\times}}10^{{{int(number[2])}}}" if number[2] else ""
    stars = f"{{}}^{{{number[3]}}}" if number[3] else ""
    return "$" + number[1].replace("inf", r"\infty").replace("<", "{<}") + power + stars + "$"


def _cell(cell: str) -> str:
    return NUMBER.sub(_number, cell) if FIGURE.fullmatch(cell) else escape(cell)


def _widths(rows: Sequence[Row]) -> list[int]:
    return [max(map(len, column)) for column in zip(*filter(None, rows), strict=True)]


def _lines(rows: Sequence[Row]) -> list[str]:
    """Pad the cells, so that the columns line up in the source too."""
    rows = [tuple(map(_cell, row)) for row in rows]
    widths = _widths(rows)
    lines = (" & ".join(map(str.ljust, row, widths)) for row in rows)
    # A [ or * that opens a line would be read as an argument of the command before it.
    lines = (re.sub(r"^(?=\s*[\[*])", "{}", line) for line in lines)
    return [rf"{line} \\" if line else r"\midrule" for line in lines]


def _is_long(rows: Sequence[Row]) -> bool:
    return len(list(filter(None, rows))) > _PAGE_ROWS


def _table(rows: Sequence[Row], columns: str, has_header: bool, title: str) -> Iterator[str]:
    """Set one table. A title is its first row, so that no page breaks between them."""
    environment = "longtable" if _is_long(rows) else "tabular"
    lines = _lines(rows)
    yield rf"\begin{{{environment}}}{{{columns}}}"
    if title:
        yield rf"\multicolumn{{{len(rows[0])}}}{{c}}{{\textbf{{{escape(title)}}}}} \\"
    yield r"\toprule"
    if has_header:
        yield from (lines.pop(0), r"\midrule")
    if environment == "longtable":
        for place, line in enumerate(lines[1:]):  # no page breaks above an estimate's interval
            lines[place] += "*" * line.lstrip().startswith("&")
        yield from (r"\endhead", r"\bottomrule", r"\endfoot", *lines)
    else:
        yield from (*lines, r"\bottomrule")
    yield rf"\end{{{environment}}}"


def _length(rows: Sequence[Row]) -> int:
    """Count about how many characters a line has, once its symbols and powers of ten are set."""
    rows = [tuple(re.sub("(sigma2|cov|corr)_", "s", cell) for cell in row) for row in rows]
    rows = [tuple(re.sub(r"(?<=\d)e(?=[-+]\d)", "x10", cell) for cell in row) for row in rows]
    return sum(width + _GAP for width in _widths(rows))


def _narrowed(table: Table) -> Table:
    """Put the intervals on two lines, if no size of type would let the table fit the text."""
    if _length(table) <= max(_LINE_LENGTH.values()):
        return table
    rows: list[Row] = []
    for row in table:
        if row and not row[0] and all(map(_INTERVAL.fullmatch, filter(None, row))):
            rows += zip(*(cell.partition(" ")[::2] for cell in row), strict=True)
        else:
            rows.append(row)
    return tuple(rows)


def _type_size(tables: Sequence[Sequence[Row]]) -> str:
    """Choose the largest at which the tables are likely to fit an article's text."""
    length = max(map(_length, tables))
    return next((size for size, most in _LINE_LENGTH.items() if length <= most), r"\scriptsize")


def render(page: Page) -> str:
    """Lay out for an article. The notes lose their advice."""
    page = replace(page, tables=tuple(map(_narrowed, page.tables))).map(str)
    tables = [page.fact_rows] * bool(page.facts) + list(map(list, page.tables))
    size = _type_size(tables)
    packages = "booktabs, longtable" if any(map(_is_long, tables)) else "booktabs"
    lines = [rf"% Needs \usepackage{{{packages}}}", r"\begin{center}"]
    lines.append(size + r"\setlength{\tabcolsep}{4pt}")

    mark, numeric = marker(page.names), set(filter(FIGURE.fullmatch, page.names.given))
    page = page.map(lambda string: USERS + string if string in numeric else mark(string))
    title = page.title
    if page.facts:
        lines += [*_table(page.fact_rows, r"lr@{\qquad}lr", False, title), "", r"\medskip"]
        title = ""
    for table in page.tables:
        lines += [*_table(table, "l" + "r" * (len(table[0]) - 1), True, title), "", r"\medskip"]
        title = ""
    remarks = (rf"{escape(note.remark)}\par" for note in page.notes if note.remark)
    lines.append(size.replace(r"\small", r"\footnotesize") + r"\raggedright")
    return "\n".join([*lines, *remarks, r"\end{center}", ""])
