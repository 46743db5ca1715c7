"""One page of facts, tables and notes, as plain strings. A module for each form lays it out."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

from ecpanel.postfit.note import Note

Row = tuple[str, ...]  # a name, then figures. A row without a name continues the one above it.
Table = tuple[Row, ...]  # the header, then the rows
RULE: Row = ()


class Style(NamedTuple):
    """How figures are written."""

    digits: int | None = None
    stars: tuple[float, ...] = ()


class Names(NamedTuple):
    """Whose words are whose, for a form that sets the package's own as symbols."""

    own: frozenset[str] = frozenset()  # the variances and any correlation
    given: frozenset[str] = frozenset()  # the user's

    @classmethod
    def of(cls, own: Iterable[str] = (), given: Iterable[str] = ()) -> Names:
        """Collect them."""
        return cls(frozenset(own), frozenset(given))

    def joined(self, others: Iterable[Names]) -> Names:
        """Add those of other fits."""
        return Names(*(frozenset().union(*sets) for sets in zip(self, *others, strict=True)))


@dataclass(frozen=True)
class Page:
    """The content."""

    title: str
    facts: tuple[tuple[str, str], ...]
    tables: tuple[Table, ...]
    notes: tuple[Note, ...]
    names: Names

    def map(self, change: Callable[[str], str]) -> Page:
        """Change every string, after making control characters such as newlines into spaces."""

        def clean(string: str) -> str:
            return change(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", string))

        return Page(
            clean(self.title),
            tuple((clean(label), clean(value)) for label, value in self.facts),
            tuple(tuple(tuple(map(clean, row)) for row in table) for table in self.tables),
            tuple(Note(*map(clean, note)) for note in self.notes),
            Names.of(*(map(clean, names) for names in self.names)),
        )

    @property
    def fact_rows(self) -> list[Row]:
        """The facts in two columns of a label and a value."""
        half = (len(self.facts) + 1) // 2
        pairs = zip_longest(self.facts[:half], self.facts[half:], fillvalue=("", ""))
        return [left + right for left, right in pairs]
