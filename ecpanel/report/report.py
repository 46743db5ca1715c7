"""A finished table, in each of its forms."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from ecpanel.messages import listing, warn
from ecpanel.report import frame, html, latex, markdown, text
from ecpanel.report.page import Page


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """A table of results. It prints as text, and a notebook shows it as HTML.

    Examples
    --------
    >>> report = ecpanel.compare({"ML": fit, "REML": model.fit("reml")})
    >>> print(report.as_text().splitlines()[0])
    Dependent variable: log(goutput)
    """

    _source: Page | Callable[[], Page]

    @property
    def _page(self) -> Page:
        return self._source if isinstance(self._source, Page) else self._source()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Report) and self._page == other._page

    def __hash__(self) -> int:
        return hash(self._page)

    def as_text(self) -> str:
        """Lay the table out as plain text.

        Returns
        -------
        str
            ASCII, apart from the data's own names.

        Examples
        --------
        >>> "sigma2_time" in fit.summary.as_text()
        True
        """
        return text.render(self._page)

    def as_html(self) -> str:
        """Lay the table out for a browser.

        Returns
        -------
        str
            An HTML fragment that carries its own style, and can be saved as a page.

        Examples
        --------
        >>> fit.summary.as_html().startswith("<div")
        True
        """
        return html.render(self._page)

    def as_latex(self) -> str:
        r"""Lay the table out for a paper.

        Returns
        -------
        str
            A ``tabular`` with the rules of the booktabs package or, with over 40 rows, a
            ``longtable``. Its notes leave out the advice on what to call in Python.

        Warns
        -----
        EcpanelWarning
            If pdflatex lacks a character of a name. It is kept, for XeLaTeX or LuaLaTeX.

        Examples
        --------
        >>> r"\toprule" in fit.summary.as_latex()
        True
        """
        source = latex.render(self._page)
        if lacking := [char for char in dict.fromkeys(source) if not char.isascii()]:
            warn(
                f"pdflatex has no form for {listing(lacking)}. Compile the table with XeLaTeX or "
                "LuaLaTeX and a font that has them, or give other names in labels=."
            )
        return source

    def as_markdown(self) -> str:
        """Lay the table out for Quarto, or through Pandoc for Word.

        Returns
        -------
        str
            Pipe tables, in which no name is read as markup. The notes leave out their advice.

        Examples
        --------
        >>> fit.summary.as_markdown().splitlines()[0]
        '**Two-way error components: log(goutput)**'
        """
        return markdown.render(self._page)

    def to_frame(self) -> pd.DataFrame:
        """Return the table as it is shown, for a spreadsheet.

        Returns
        -------
        DataFrame
            Of text, with the facts and the notes as its last rows. A name that begins with =, +, -
            or @ gains an apostrophe, so that it is not run as a formula. For numbers, see `tidy`.

        Examples
        --------
        >>> fit.summary.to_frame().loc["log(seed)", "Estimate"]
        '0.1971'
        """
        return frame.render(self._page)

    def __repr__(self) -> str:
        # A name that the console cannot encode would make print() raise.
        return text.render(self._page, getattr(sys.stdout, "encoding", None) or "utf-8")

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return latex.render(self._page)  # a notebook asks for it unbidden, so it must not warn
