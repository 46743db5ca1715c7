"""Reading a hypothesis string piece by piece.

There is no separate pass that cuts the text into tokens: a name such as `C(region)[T.a, b]` holds
operators, so names are looked for only where the grammar expects an operand.
"""

from __future__ import annotations

import re
import unicodedata
from bisect import bisect_left
from collections.abc import Iterator, Sequence

from ecpanel.messages import EcpanelError, listing, unknown

NUMBER = re.compile(r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")

_OPERATORS = "+-*/^=,;<>!≤≥≠)"
_SPACE = re.compile(r"\s*")
_AFTER_OPERAND = re.compile(rf"\s*(?:[{re.escape(_OPERATORS)}]|\Z)")
# White space matters only between two words: "farm size" is not "farmsize".
_SIGNIFICANT = re.compile(r"\S|(?<=\w)\s(?=\s*\w)")
_LONGEST_SHOWN = 80


def _squeeze(text: str) -> str:
    return re.sub(r"\s", " ", "".join(_SIGNIFICANT.findall(text)))


class Scanner:
    """A position in a string, with the parameter names that may appear in it."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        # An accent can be typed as one character or as two.
        self.text = unicodedata.normalize("NFC", text)
        self.names = [unicodedata.normalize("NFC", str(name)) for name in names]
        self.position = 0
        self._squeezed = _squeeze(self.text)
        self._origins = [match.start() for match in _SIGNIFICANT.finditer(self.text)]
        self._indices: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            self._indices.setdefault(_squeeze(name), []).append(index)
        self._lengths = sorted({len(name) for name in self._indices if name}, reverse=True)

    def peek(self) -> str:
        """Skip white space and give the next character, or "" at the end."""
        if space := _SPACE.match(self.text, self.position):
            self.position = space.end()
        return self.text[self.position : self.position + 1]

    def take(self, *symbols: str) -> str:
        """Consume and give the first of `symbols` that comes next, or ""."""
        self.peek()
        found = next((s for s in symbols if self.text.startswith(s, self.position)), "")
        self.position += len(found)
        return found

    def match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Consume `pattern` if it comes next."""
        self.peek()
        if found := pattern.match(self.text, self.position):
            self.position = found.end()
        return found

    def parameter(self) -> int | None:
        """Consume the longest name that comes next, bare or in backticks, and give its index."""
        if self.peek() == "`" and (quoted := self._quoted()) is not None:
            return quoted
        start = self.position
        found = [
            (end, indices)
            for end, indices in self._names_at(start)
            # A parameter called "1" needs backticks, or no hypothesis could hold the number.
            if _AFTER_OPERAND.match(self.text, end) and not NUMBER.fullmatch(self.text, start, end)
        ]
        if not found:
            return None
        # Exact spelling comes first: with parameters a, b and a-b, "a - b" is a difference.
        exact = [(end, indices) for end, indices in found if self.text[start:end] in self.names]
        self.position, indices = (exact or found)[0]
        return self._choose(self.text[start : self.position], indices)

    def word(self, start: int) -> str:
        """Give the text from `start` that looks like one name, brackets included."""
        depth, stop = 0, min(len(self.text), start + _LONGEST_SHOWN)
        for end in range(start, stop):
            character = self.text[end]
            if depth <= 0 and character in _OPERATORS:
                return self.text[start:end].strip()
            depth += (character in "([{") - (character in ")]}")
        return self.text[start:stop].strip()

    def error(self, cause: str) -> EcpanelError:
        """Make an error that shows the text around the current position."""
        start = max(0, self.position - _LONGEST_SHOWN // 2)
        stop = start + _LONGEST_SHOWN
        shown = "..." * (start > 0) + self.text[start:stop] + "..." * (stop < len(self.text))
        place = f"character {self.position + 1}" if self.peek() else "its end"
        return EcpanelError(f"Cannot read {shown!r} at {place}: {cause}")

    def _names_at(self, start: int) -> Iterator[tuple[int, list[int]]]:
        """Yield (end, indices) of the names that begin at `start`, longest first."""
        first = bisect_left(self._origins, start)
        for length in self._lengths:
            piece = self._squeezed[first : first + length]
            if len(piece) == length and piece in self._indices:
                yield self._origins[first + length - 1] + 1, self._indices[piece]

    def _quoted(self) -> int | None:
        opening = self.position
        for end, indices in self._names_at(opening + 1):
            self.position = end
            if self.take("`"):
                return self._choose(self.text[opening + 1 : self.position - 1], indices)
        self.position = opening
        if any(self._names_at(opening)):  # the backtick is part of the name
            return None
        closing = self.text.find("`", opening + 1)
        if closing < 0:
            raise self.error("this backtick is never closed. Add one after the name.")
        raise unknown("parameter", self.text[opening + 1 : closing][:_LONGEST_SHOWN], self.names)

    def _choose(self, written: str, indices: list[int]) -> int:
        chosen = [index for index in indices if self.names[index] == written] or indices
        if len(chosen) > 1:
            raise EcpanelError(
                f"{written!r} could be any of {listing(self.names[index] for index in chosen)}. "
                "Write the name exactly, in backticks."
            )
        return chosen[0]
