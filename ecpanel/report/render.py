"""One page of facts, tables and notes, laid out as text, HTML or LaTeX."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from itertools import zip_longest

Table = tuple[tuple[str, ...], ...]  # the header, then the rows; the first column holds names

_WIDTH = 78
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: f"${char}$" for char in "<>|"},
    # After a row's closing \\, a bare [ or * would be read as its argument.
    **{char: f"{{{char}}}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\`{}",
    '"': r"\texttt{\char34}",
}
_NUMBER = re.compile(r"(-?[\d.]+|-?inf)(?:e([+-]\d+))?")


@dataclass(frozen=True)
class Page:
    """The content, as plain strings."""

    title: str
    facts: tuple[tuple[str, str], ...]
    tables: tuple[Table, ...]
    notes: tuple[str, ...]

    def map(self, change: Callable[[str], str]) -> Page:
        """Change every string, after making control characters such as newlines into spaces."""

        def clean(string: str) -> str:
            return change(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", string))

        return Page(
            clean(self.title),
            tuple((clean(label), clean(value)) for label, value in self.facts),
            tuple(tuple(tuple(map(clean, row)) for row in table) for table in self.tables),
            tuple(map(clean, self.notes)),
        )

    @property
    def fact_rows(self) -> list[tuple[str, ...]]:
        """The facts in two columns of a label and a value."""
        half = (len(self.facts) + 1) // 2
        pairs = zip_longest(self.facts[:half], self.facts[half:], fillvalue=("", ""))
        return [left + right for left, right in pairs]


def _columns(string: str) -> int:
    """Count the columns that a terminal gives to a string."""
    shown = [char for char in string if not unicodedata.combining(char)]
    return len(shown) + sum(unicodedata.east_asian_width(char) in "WF" for char in shown)


def _text_rows(table: Table, width: int) -> list[str]:
    sizes = [max(9, *map(len, column)) + 2 for column in list(zip(*table, strict=True))[1:]]
    first = max(width - sum(sizes), *(_columns(row[0]) for row in table))
    return [
        name + " " * (first - _columns(name)) + "".join(map(str.rjust, cells, sizes))
        for name, *cells in table
    ]


def text(page: Page, encoding: str = "utf-8") -> str:
    """Lay out for a terminal, with backslash escapes for what `encoding` lacks."""
    page = page.map(lambda string: string.encode(encoding, "backslashreplace").decode(encoding))
    width = max(len(_text_rows(table, _WIDTH)[0]) for table in page.tables)
    half = width // 2 - 2
    lines = [page.title, "=" * width]
    for label, value, other, its in page.fact_rows:
        left, right = label + value.rjust(half - len(label)), other + its.rjust(half - len(other))
        lines.append((left + right.rjust(width - half)).rstrip())
    for table in page.tables:
        header, *rows = _text_rows(table, width)
        lines += ["", header, "-" * width, *rows]
    lines.append("=" * width)
    for note in page.notes:
        lines += textwrap.wrap(note, _WIDTH, initial_indent="* ", subsequent_indent="  ")
    return "\n".join(lines)


def _html_cell(content: str, tag: str, side: str) -> str:
    return f'<{tag} style="text-align: {side}">{content}</{tag}>'


def _html_row(cells: tuple[str, ...], tag: str) -> str:
    figures = "".join(_html_cell(cell, tag, "right") for cell in cells[1:])
    return f"<tr>{_html_cell(cells[0], 'th', 'left')}{figures}</tr>"


def html(page: Page) -> str:
    """Lay out for a notebook. The classes keep MathJax from reading a name's $ as mathematics."""
    page = page.map(escape)
    lines = ['<div class="ecpanel-summary tex2jax_ignore mathjax_ignore">', "<table>"]
    lines.append(f"<caption><strong>{page.title}</strong></caption>")
    for row in page.fact_rows:
        cells = map(_html_cell, row, ("th", "td") * 2, ("left", "right") * 2)
        lines.append(f"<tr>{''.join(cells)}</tr>")
    lines.append("</table>")
    for header, *rows in page.tables:
        lines += ["<table>", f"<thead>{_html_row(header, 'th')}</thead>", "<tbody>"]
        lines += [*(_html_row(row, "td") for row in rows), "</tbody>", "</table>"]
    lines += ["<ul>", *(f"<li>{note}</li>" for note in page.notes), "</ul>", "</div>"]
    return "\n".join(lines)


def _latex_number(cell: str) -> str:
    found = _NUMBER.fullmatch(cell)
    if found is None:
        return cell
    power = rf" \times 10^{{{int(found[2])}}}" if found[2] else ""
    return "$" + found[1].replace("inf", r"\infty") + power + "$"


def _tabular(alignment: str, *blocks: list[tuple[str, ...]]) -> list[str]:
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline"]
    for rows in blocks:
        lines += [" & ".join([name, *map(_latex_number, cells)]) + r" \\" for name, *cells in rows]
        lines.append(r"\hline")
    return [*lines, r"\end{tabular}\par\medskip"]


def latex(page: Page) -> str:
    """Lay out for LaTeX, without packages."""
    page = page.map(lambda string: "".join(_LATEX.get(char, char) for char in string))
    lines = [r"\begin{center}", rf"\textbf{{{page.title}}}\par\medskip"]
    lines += _tabular("lrlr", page.fact_rows)
    for header, *rows in page.tables:
        lines += _tabular("l" + "r" * (len(header) - 1), [header], rows)
    lines += [r"\end{center}", r"\begin{itemize}\footnotesize\raggedright"]
    lines += [r"\item " + note.replace(r"LRC\_alpha", r"LRC$_\alpha$") for note in page.notes]
    return "\n".join([*lines, r"\end{itemize}"])
