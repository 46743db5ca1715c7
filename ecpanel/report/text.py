"""A page as plain text."""

from __future__ import annotations

import re
import textwrap
import unicodedata

from ecpanel.report.page import Page, Table

_WIDTH = 78
_NARROWEST = 7  # of a column of figures
_GAP = 2
_CALL = re.compile(r"ErrorComponents\.from_formula\(")


def wrap(text: str, call: re.Pattern[str], wrapper: textwrap.TextWrapper) -> list[str]:
    """Wrap prose. From where a `call` starts, the rest keeps to one line, so it can be pasted."""
    start = match.start() if (match := call.search(text)) else len(text)
    return wrapper.wrap(text[:start]) + [wrapper.subsequent_indent + text[start:]] * bool(match)


def _columns(string: str) -> int:
    """Count the columns that a terminal gives to a string."""
    shown = [char for char in string if not unicodedata.combining(char)]
    return len(shown) + sum(unicodedata.east_asian_width(char) in "WF" for char in shown)


def _fill(string: str, width: int) -> str:
    return " " * (width - _columns(string))


def _rows(table: Table, width: int) -> list[str]:
    """Lay out a table, at least this wide."""
    names, *columns = zip(*filter(None, table), strict=True)
    sizes = [max(_NARROWEST, *map(_columns, column)) + _GAP for column in columns]
    first, lines = max(width - sum(sizes), *map(_columns, names)), []
    for row in table:
        cells = (_fill(cell, size) + cell for cell, size in zip(row[1:], sizes, strict=False))
        lines.append(row[0] + _fill(row[0], first) + "".join(cells) if row else "-" * width)
    return lines


def render(page: Page, encoding: str = "utf-8") -> str:
    """Lay out for a terminal, with backslash escapes for what `encoding` lacks."""
    page = page.map(lambda string: string.encode(encoding, "backslashreplace").decode(encoding))
    widest_fact = max((_columns(label + value) for label, value in page.facts), default=0)
    least = max(_WIDTH, 2 * (widest_fact + 1 + _GAP))
    width = max(_columns(_rows(table, least)[0]) for table in page.tables)
    half, lines = width // 2 - _GAP, [page.title, "=" * width]
    for label, value, other, its in page.fact_rows:
        left = label + _fill(label + value, half) + value
        lines.append(left + _fill(left, width - half) + other + _fill(other + its, half) + its)
    for table in page.tables:
        header, *rows = _rows(table, width)
        lines += [""] * bool(page.facts) + [header, "-" * width, *rows]
    lines.append("=" * width)
    bullets = textwrap.TextWrapper(_WIDTH, initial_indent="* ", subsequent_indent="  ")
    lines += [line for note in page.notes for line in wrap(str(note), _CALL, bullets)]
    return "\n".join(line.rstrip() for line in lines)
