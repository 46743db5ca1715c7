"""The table of tests of terms."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Collection

import pandas as pd

from ecpanel.messages import listing

_WIDTH = 78


class TermsTable(pd.DataFrame):
    """A DataFrame that says, when it is printed, what a main effect means beside an interaction."""

    _metadata = ["_main_effects", "_averaged"]  # noqa: RUF012 - pandas carries these through round()
    _main_effects: tuple[str, ...] = ()
    _averaged = False  # over the categories

    @classmethod
    def of(cls, tests: pd.DataFrame, averaged: Collection[str] | None) -> TermsTable:
        """Find the terms that lie within others, unless those add only `averaged` categories."""
        table, factors = cls(tests), {term: set(term.split(":")) for term in tests.index}
        spared = {part for text in averaged or () for part in text.split(":")}
        table._main_effects = tuple(
            term
            for term, own in factors.items()
            if any(own < other and other - own - spared for other in factors.values())
        )
        table._averaged = averaged is not None
        return table

    @property
    def _constructor(self) -> type[TermsTable]:
        return TermsTable

    @property
    def _note(self) -> str:
        shown = [term for term in self._main_effects if term in self.index]
        where = "at 0 of each number that it interacts with. With center(x) that is the average."
        if not self._averaged:
            where = (
                "at the base level of each category that it interacts with, and at 0 of each "
                "number. For the averages, use type=3 and center(x)."
            )
        return f"A main effect ({listing(shown)}) is tested {where}" * bool(shown)

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *textwrap.wrap(self._note, _WIDTH)])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return f"{table}<p>{html.escape(self._note)}</p>" if table and self._note else table
