"""A page as HTML. Styles are inline, since mail programs and notebooks drop style sheets."""

from __future__ import annotations

from html import escape

from ecpanel.report.page import Page, Row, Table

_PAGE = (
    "display: inline-block; max-width: 960px; font-family: sans-serif; "
    "font-variant-numeric: tabular-nums"
)
_TABLE = "border-collapse: collapse; width: 100%; margin: 0 0 0.8em"
_CELL = "padding: 0.15em 0.6em; font-weight: normal"
_NOTES = "font-size: 0.85em; max-width: 48em; margin: 0; padding-left: 1.4em"
_LINE = "1px solid"


def _escape(string: str) -> str:
    return escape(string).encode("ascii", "xmlcharrefreplace").decode()


def _cell(content: str, is_name: bool, heading: bool = False) -> str:
    tag = "th" if is_name or heading else "td"
    style = "text-align: left" if is_name else "text-align: right"
    style += "; white-space: nowrap" * (tag == "td")
    return f'<{tag} style="{_CELL}; {style}{"; font-weight: bold" * heading}">{content}</{tag}>'


def _row(row: Row, ruled: bool, heading: bool = False) -> str:
    cells = "".join(_cell(content, not place, heading) for place, content in enumerate(row))
    return f'<tr style="border-top: {_LINE}">{cells}</tr>' if ruled else f"<tr>{cells}</tr>"


def _table(table: Table) -> list[str]:
    pairs = enumerate(zip(table[1:], table, strict=False))
    rows = [_row(row, ruled=not place or not above) for place, (row, above) in pairs if row]
    return [
        f'<table style="{_TABLE}; border-bottom: {_LINE}">',
        f"<thead>{_row(table[0], ruled=True, heading=True)}</thead>",
        *["<tbody>", *rows, "</tbody>", "</table>"],
    ]


def render(page: Page) -> str:
    """Lay out for a browser. The classes keep MathJax from reading a name's $ as mathematics."""
    page = page.map(_escape)
    lines = [f'<div class="ecpanel-summary tex2jax_ignore mathjax_ignore" style="{_PAGE}">']
    lines.append(f'<p style="margin: 0 0 0.5em"><strong>{page.title}</strong></p>')
    if page.facts:
        facts = ("".join(map(_cell, row, (True, False) * 2)) for row in page.fact_rows)
        lines += [f'<table style="{_TABLE}">', *(f"<tr>{row}</tr>" for row in facts), "</table>"]
    for table in page.tables:
        lines += _table(table)
    lines += [f'<ul style="{_NOTES}">', *(f"<li>{note}</li>" for note in page.notes), "</ul>"]
    return "\n".join([*lines, "</div>"])
