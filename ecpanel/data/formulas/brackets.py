"""linearmodels' term for instruments, `[w ~ z]`, cut out of a formula's text."""

from __future__ import annotations

from typing import NamedTuple

from formulaic.parser.algos.tokenize import tokenize

from ecpanel.messages import EcpanelError

NAME = "<instrumented>"
FORM = "y ~ x + [w1 + w2 ~ z1 + z2]"


class Bracket(NamedTuple):
    """The term, and its two sides."""

    text: str
    endogenous: str
    instruments: str


def cut_bracket(right: str) -> tuple[str, Bracket | None]:
    """Put a quoted `NAME` in its place. The text starts with the formula's own ~."""
    opened: list[int] = []
    found, tilde = [], None
    for token in tokenize(right) if "~" in right[1:] else ():
        start = token.source_start or 0
        if token.kind is token.Kind.CONTEXT and token.token in "([":
            opened.append(start)
        elif token.kind is token.Kind.OPERATOR and "~" in token.token and opened:
            if tilde or right[opened[-1]] != "[":
                raise EcpanelError(f"Instruments go in square brackets, with one ~, as in {FORM}.")
            tilde = opened[-1], right.index("~", start)
        elif token.kind is token.Kind.CONTEXT and opened:
            first = opened.pop()
            if tilde and first == tilde[0]:
                found.append((*tilde, start))
                tilde = None
    if not found:
        return right, None
    if len(found) > 1:
        raise EcpanelError(
            "Every instrument serves every endogenous regressor, so a formula has one pair of "
            f"square brackets, as in {FORM}."
        )
    first, middle, last = found[0]
    bracket = Bracket(right[first : last + 1], right[first + 1 : middle], right[middle + 1 : last])
    return f"{right[:first]} `{NAME}` {right[last + 1 :]}", bracket
