"""The table of tests of terms."""

from __future__ import annotations

import html
import textwrap

import pandas as pd

from ecpanel.messages import listing

_WIDTH = 78


class TermsTable(pd.DataFrame):
    """A DataFrame that says, when it is printed, what a main effect means beside an interaction."""

    _metadata = ["_main_effects"]  # noqa: RUF012 - pandas carries these through round() and the like
    _main_effects: tuple[str, ...] = ()

    @classmethod
    def of(cls, tests: pd.DataFrame) -> TermsTable:
        """Find the terms that lie within others."""
        table, factors = cls(tests), {term: set(term.split(":")) for term in tests.index}
        table._main_effects = tuple(
            term for term in factors if any(factors[term] < other for other in factors.values())
        )
        return table

    @property
    def _constructor(self) -> type[TermsTable]:
        return TermsTable

    @property
    def _note(self) -> str:
        shown = [term for term in self._main_effects if term in self.index]
        return (
            f"A main effect ({listing(shown)}) is tested at the base level of each category that "
            "it interacts with, and at 0 of each number. With C(f, contr.sum) and center(x) that "
            "point is the average, as in a type III anova."
        ) * bool(shown)

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *textwrap.wrap(self._note, _WIDTH)])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return f"{table}<p>{html.escape(self._note)}</p>" if table and self._note else table
