"""A page as LaTeX that needs no package.

Names wrap. Figures cannot, so their widths are estimated: they decide the type size, whether an
interval takes two lines, and at last whether the columns must be set in several tables. TeX breaks
a page only between tables, so in a long one each row is a table of its own.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from ecpanel.report.figures import FIGURE, NUMBER
from ecpanel.report.latex_text import PREFIXES, USERS, escape, escape_name, marker, split_symbols
from ecpanel.report.page import RULE, Page, Row, Table

# Widths are in ems. That of the text is the least among the article class's three options.
_TEXT_WIDTH = {r"\small": 35.5, r"\footnotesize": 38.8, r"\scriptsize": 42.0}
_WIDTHS = (
    dict.fromkeys("0123456789", 0.5) | dict.fromkeys(".,[]il", 0.3) | dict.fromkeys("-<%", 0.8)
)
_WIDTHS |= dict.fromkeys("() tfrs*", 0.4)
_LETTER, _CAPITAL, _POWER, _GAP, _NAMES = 0.58, 0.8, 1.2, 0.8, 8.5
_PAGE_LINES = {r"\small": 34, r"\footnotesize": 39, r"\scriptsize": 49}  # likewise
_FULL_PAGE = {r"\small": 42, r"\footnotesize": 48, r"\scriptsize": 58}  # as they usually are
_INTERVAL = re.compile(rf"\[{NUMBER.pattern}, {NUMBER.pattern}\]")
_SUBSCRIPT = 0.7  # its size


def _number(found: re.Match[str]) -> str:
    power = rf"{{\times}}10^{{{int(found[2])}}}" if found[2] else ""
    stars = f"{{}}^{{{found[3]}}}" if found[3] else ""
    return "$" + found[1].replace("inf", r"\infty").replace("<", "{<}") + power + stars + "$"


def _figure(cell: str) -> str:
    return NUMBER.sub(_number, cell) if FIGURE.fullmatch(cell) else escape(cell)


def _width(cell: str) -> float:
    powers = sum(bool(found[2]) for found in NUMBER.finditer(cell))
    widths = (
        _WIDTHS.get(char, _CAPITAL if char.isupper() else _LETTER) for char in cell if char >= " "
    )
    return sum(widths) + _POWER * powers


def _name_width(name: str) -> float:
    width = 0.0
    for text, symbol in split_symbols(name):
        prefix, _, subscript = text.partition("_")
        factor = subscript if symbol and prefix in PREFIXES else text
        width += _width(text) if factor == text else 1 + _SUBSCRIPT * _width(factor)
    return width


def _column_widths(table: Sequence[Row]) -> list[float]:
    """Return the room for each column of figures; a heading may wrap between its words."""
    columns = list(zip(*filter(None, table), strict=True))[1:]
    return [max(map(_width, [*heading.split(), *cells])) + _GAP for heading, *cells in columns]


def _heading(cell: str, room: float) -> str:
    if _width(cell) <= room - _GAP:
        return escape(cell)
    return rf"\parbox[b]{{{room - _GAP:.1f}em}}{{\raggedleft\strut {escape(cell)}\strut}}"


def _environment(columns: str, lines: list[str]) -> list[str]:
    start = rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}@{{}}}}"
    return [start, *lines, r"\end{tabular*}%"]


def _tabular(columns: str, lines: list[str]) -> list[str]:
    return [r"\noindent", *_environment(columns, [r"\hline", *lines, r"\hline"]), r"\par\medskip"]


def _wrapping(cell: str) -> str:
    return rf"\raggedright {escape_name(cell)}" if cell else ""


def _stacked(table: Table, size: str) -> Table:
    """Put the widest intervals on two lines, row by row, if that lets all the columns fit."""
    rows, room = list(table), _TEXT_WIDTH[size] - _NAMES
    while sum(_column_widths(rows)) > room:
        wide = [p for p, row in enumerate(rows) if p and any(map(_INTERVAL.fullmatch, row[1:]))]
        if not wide or rows[wide[0]][0]:  # a summary's limits have columns of their own
            return table
        place = max(wide, key=lambda p: max(map(_width, rows[p][1:])))
        halves = [cell.partition(" ")[::2] for cell in rows[place]]
        rows[place : place + 1] = zip(*halves, strict=True)
    return tuple(rows)


def _lines(table: Table, size: str) -> int:
    room = max(_TEXT_WIDTH[size] - sum(_column_widths(table)), _NAMES)
    return sum(max(math.ceil(_name_width(row[0]) / room), 1) for row in table if row)


def _long_table(columns: str, header: str, groups: list[list[str]]) -> Iterator[str]:
    """Set groups of lines so that a page can break between them, and repeats the header if so."""
    top = [r"\hline", rf"{header} \\", r"\hline"]
    groups[0][:0], groups[-1][len(groups[-1]) :] = top, [r"\hline"]
    yield from (r"\def\ecpanelhead{\hbox{%", *_environment(columns, top), "}}")
    for place, lines in enumerate(groups):
        yield from (r"\setbox2=\hbox{%", *_environment(columns, lines), r"}\par\penalty0")
        yield r"\ifinner\else\ifdim\dimexpr\pagetotal+\ht2+\dp2+1ex\relax>\pagegoal\newpage"
        yield r"\ecpanelhead" * bool(place) + r"\fi\fi\nointerlineskip\box2"
    yield r"\medskip"


def _table(table: Table, size: str) -> Iterator[str]:
    widths, text_width = _column_widths(table), _TEXT_WIDTH[size]
    count = max(sum(sum(widths[:n]) + _NAMES <= text_width for n in range(1, len(widths) + 1)), 1)
    if count < len(widths):
        for some in (slice(1, count + 1), slice(count + 1, None)):
            rows = (row[:1] + row[some] for row in table if row == RULE or any(row[some]))
            yield from _table(tuple(rows), size)
        return
    spare = text_width - sum(widths) - max(_name_width(row[0]) for row in table if row)
    for place, heading in enumerate(table[0][1:]):  # headings unwrap, while there is room
        if 0 < (more := _width(heading) + _GAP - widths[place]) <= spare:
            widths[place], spare = widths[place] + more + 1e-9, spare - more
    columns = rf"p{{\dimexpr\linewidth-{sum(widths):.1f}em\relax}}" + "r" * len(widths)
    is_long = _lines(table, size) >= _PAGE_LINES[size]

    def line(name: str, cells: Iterable[str]) -> str:
        if is_long:  # so that the columns of its parts line up
            cells = map(r"\makebox[{1:.1f}em][r]{{{0}}}".format, cells, (w - _GAP for w in widths))
        return " & ".join([_wrapping(name), *cells])

    header, groups = line(table[0][0], map(_heading, table[0][1:], widths)), list[list[str]]()
    for row in table[1:]:
        if not groups or (row and row[0]):
            groups.append([])
        groups[-1].append(line(row[0], map(_figure, row[1:])) + r" \\" if row else r"\hline")
    if is_long:
        yield from _long_table(columns, header, groups)
    else:
        yield from _tabular(columns, [rf"{header} \\", r"\hline", *chain.from_iterable(groups)])


def _type_size(page: Page) -> str:
    """Choose the largest at which the columns fit; if it can be, on one page and one line each."""

    def faults(size: str) -> tuple[bool, bool, int]:
        tables = [_stacked(table, size) for table in page.tables]
        widest = max(sum(_column_widths(table)) for table in tables) + _NAMES
        lines = sum(_lines(table, size) + 1 for table in tables) + len(page.fact_rows)
        lines += sum(math.ceil(_width(note.remark) / _TEXT_WIDTH[size]) for note in page.notes)
        stacked = sum(map(len, tables)) - sum(map(len, page.tables))
        return widest > _TEXT_WIDTH[size], lines > _FULL_PAGE[size], stacked

    return min(_TEXT_WIDTH, key=faults)


def _facts(rows: list[Row]) -> list[str]:
    values = sum(max(_width(row[place]) for row in rows) for place in (1, 3))
    label = rf"p{{\dimexpr(\linewidth-{values + 4 * _GAP:.1f}em)/2\relax}}"
    lines = [
        rf"{_wrapping(a)} & {_figure(b)} & {_wrapping(c)} & {_figure(d)} \\" for a, b, c, d in rows
    ]
    return _tabular(rf"{label}r@{{\hspace{{{2 * _GAP}em}}}}{label}r", lines)


def render(page: Page) -> str:
    """Lay out for an article. The notes lose their advice."""
    names = page.map(str).names
    mark, numeric = marker(names), set(filter(FIGURE.fullmatch, names.given))
    page = page.map(lambda string: USERS + string if string in numeric else mark(string))
    size = _type_size(page)
    lines = [
        r"\par\bigskip\begingroup"
        + size
        + r"\setlength{\tabcolsep}{0pt}\renewcommand{\arraystretch}{1.1}"
    ]
    lines.append(rf"{{\centering\bfseries {escape_name(page.title)}\par}}\nobreak\medskip")
    lines += _facts(page.fact_rows) if page.facts else []
    for table in page.tables:
        lines += _table(_stacked(table, size), size)
    remarks = (rf"{escape(note.remark)}\par" for note in page.notes if note.remark)
    lines += [
        (r"\footnotesize" if size == r"\small" else "") + r"\raggedright",
        *remarks,
        r"\endgroup\bigskip",
    ]
    return "\n".join(lines)
