"""lme4's terms, such as `(1 + x | g)`, cut out of a formula's text."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

from formulaic.parser.algos.tokenize import tokenize

from ecpanel.messages import EcpanelError

# A group is read as labels in any case.
_AS_LABELS = re.compile(r"(?<![\w.])(?:C|factor|as\.factor)\(\s*(\w+|`[^`]*`)\s*\)")


class Bar(NamedTuple):
    """One pair of parentheses with a bar in it."""

    text: str
    left: str  # the terms, as the right side of a formula
    groupings: tuple[tuple[str, ...], ...]  # the columns of each factor; a/b has two factors
    correlated: bool  # False for ||


def cut_bars(right: str) -> tuple[str, dict[str, Bar]]:
    """Put a quoted name in the place of each such term, and give the terms by those names."""
    bars: dict[str, Bar] = {}
    opened: list[int] = []
    rest, done, depth, bar = "", 0, 0, None
    for token in tokenize(right) if "|" in right else ():
        start = token.source_start or 0
        if token.kind is token.Kind.OPERATOR and "|" in token.token:
            if bar or not opened or right[opened[-1]] != "(" or token.token not in ("|", "||"):
                raise _stray_bar()
            bar, depth = (start, right.rindex("|", start, (token.source_end or 0) + 1)), len(opened)
        elif token.kind is token.Kind.CONTEXT and token.token in "([":
            opened.append(start)
        elif token.kind is token.Kind.CONTEXT and opened:
            first = opened.pop()
            if bar and len(opened) < depth:
                if first < done:  # it holds another such term
                    raise _stray_bar()
                text, name = right[first : start + 1], f"<bar {len(bars)}>"
                groupings = _groupings(right[bar[1] + 1 : start], text)
                bars[name] = Bar(text, right[first + 1 : bar[0]], groupings, bar[0] == bar[1])
                rest, done, bar = f"{rest}{right[done:first]} `{name}` ", start + 1, None
    if bar:
        raise _stray_bar()
    return rest + right[done:], bars


def _stray_bar() -> EcpanelError:
    return EcpanelError(
        "A formula has one part, and | belongs only in a random effect, one to each pair of "
        "parentheses: y ~ x + (1 + x | g). For 'or', write I(a | b). Fixed effects after a bar "
        "are not supported. Instruments go in square brackets: y ~ x + [w ~ z]."
    )


def _groupings(group: str, text: str) -> tuple[tuple[str, ...], ...]:
    """Read what follows the bar: a/b stands for a and a:b."""
    tokens = list(tokenize(_AS_LABELS.sub(r"\1", group)))
    names, joints = tokens[::2], tokens[1::2]
    if (
        len(names) == len(joints)
        or any(name.kind is not name.Kind.NAME for name in names)
        or any(j.kind is not j.Kind.OPERATOR or j.token not in (":", "/") for j in joints)
    ):
        raise EcpanelError(
            f"In {text}, the group must be a column, a:b for the cells of several, or a/b for b "
            "within a. Any column is read as labels; make a computed one a column first, and give "
            "crossed groups a term each, as in (1 | a) + (1 | b)."
        )
    columns = [name.token for name in names]
    ends = itertools.compress(itertools.count(1), [*(j.token == "/" for j in joints), True])
    return tuple(tuple(dict.fromkeys(columns[:end])) for end in ends)
