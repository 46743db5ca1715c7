"""The table of several fits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Unpack

from ecpanel.interop.columns import coefficient_names, is_panel_result, linearmodels_column
from ecpanel.lrc.hypotheses.parsing import parse_expression
from ecpanel.lrc.options import Keywords, Options, check_level
from ecpanel.lrc.testing import read_labels
from ecpanel.messages import EcpanelError, check_choice, listing
from ecpanel.report.columns import Column, column_of, side_by_side
from ecpanel.report.figures import check_digits, check_stars
from ecpanel.report.labels import Labels, as_spelt, meaning
from ecpanel.report.margins import is_margins, margins_column
from ecpanel.report.page import Style
from ecpanel.report.report import Report
from ecpanel.results import ErrorComponentsResults

_LAST = ("sigma2_resid", "sigma2_noise")  # these variances follow all the effects'


def compare(
    fits: Mapping[str, Any] | Sequence[Any],
    level: float = 0.95,
    *,
    precision: str = "intervals",
    parameters: str | Iterable[str] | None = None,
    labels: Mapping[str, str] | None = None,
    stars: bool | Sequence[float] = False,
    digits: int | None = None,
    **options: Unpack[Keywords],
) -> Report:
    """Put fits side by side, with their variances, counts of levels and log-likelihoods.

    Parameters
    ----------
    fits : dict or list
        Fits of this package, their tables of marginal means or effects, and results of
        linearmodels' panel models, by the columns' names. A list is numbered.
    level : float
        The intervals' coverage.
    precision : {"intervals", "std_errors"}
        What stands beneath each estimate.
    parameters : str or list of str, optional
        The names and expressions to show, each in the fits that have it. By default, every
        parameter.
    labels : dict, optional
        New names for rows and for the dependent variable. Rows with one label become one row.
        Without `parameters`, a key that combines several parameters, as a long-run effect does,
        adds its row. ``np.log(x)`` and ``log(x)`` are one row in any case.
    stars : bool or list of float
        Mark coefficients and expressions whose p-values are below these levels; True means 0.1,
        0.05 and 0.01. The test is the one that gives the intervals.
    digits : int, optional
        Decimal places. By default, a row shows about two digits of its errors.
    **options
        Those of `ErrorComponentsResults.test`, for this package's fits.

    Returns
    -------
    Report

    Examples
    --------
    >>> table = ecpanel.compare({"ML": fit, "plm": model.fit("swar")}, parameters="log(seed)")
    >>> for line in table.as_text().splitlines()[2:6:2]:
    ...     print(line.split())
    ['ML', 'plm']
    ['log(seed)', '0.197', '0.197']
    """
    check_choice("precision", precision, ("intervals", "std_errors"))
    Options.of(options, "level", "precision", "parameters", "labels", "stars", "digits")
    style, fits = Style(check_digits(digits), check_stars(stars)), _named(fits)
    wanted = None
    if parameters is not None:
        wanted = list({meaning(str(x)): str(x) for x in read_labels(parameters, ())}.values())
    known = {meaning(name) for fit in fits.values() for name in _parameters(fit)}
    request = _Request(
        check_level(level), wanted, Labels(labels), known, bool(style.stars), options
    )
    columns = {}
    for name, fit in fits.items():
        try:
            columns[name] = request.column(fit)
        except EcpanelError as error:
            raise EcpanelError(f"In the column {name!r}: {error}") from None
    places = {place for column in columns.values() for place in column.rows["place"]}
    if absent := [label for place, label in enumerate(wanted or ()) if place not in places]:
        raise EcpanelError(f"No fit has {listing(absent)}. Write names as the fits print them.")
    intervals = precision == "intervals"
    return Report(side_by_side(columns, request.level, intervals, request.labels, style))


def _named(fits: Any) -> dict[str, Any]:
    if isinstance(fits, list | tuple):
        fits = {f"({number})": fit for number, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping) or not fits:
        raise EcpanelError("compare takes a dict or a list of fits, as in {'Two-way': fit}.")
    named = {str(name): fit for name, fit in fits.items()}
    if len(named) < len(fits):
        raise EcpanelError(f"Two of the names {listing(fits)} print alike. Rename one.")
    for name, fit in named.items():
        if is_panel_result(fit):
            named[name] = vars(fit).get("_fit", fit)  # one from `to_linearmodels` holds the fit
        elif not (isinstance(fit, ErrorComponentsResults) or is_margins(fit)):
            raise EcpanelError(
                f"The column {name!r} is a {type(fit).__name__}. compare takes the results of "
                "fit(), of this package's models and of linearmodels' panel models, and tables of "
                "marginal means or effects."
            )
    return named


def _parameters(fit: Any) -> list[str]:
    if isinstance(fit, ErrorComponentsResults):
        return list(fit.model.param_names)
    return [] if is_margins(fit) else coefficient_names(fit)


class _Request(NamedTuple):
    """What is asked of each fit."""

    level: float
    wanted: list[str] | None
    labels: Labels
    known: set[str]  # the meanings of all the fits' names
    pvalues: bool
    options: Keywords

    def _rows(self, fit: Any) -> list[str]:
        """Return, in a fit's own spelling, the wanted rows that it has, or else its further ones.

        One fit's regressor log(x) is never taken for the logarithm of another's coefficient.
        """
        names, found = _parameters(fit), []
        for label in self.labels.further(names) if self.wanted is None else self.wanted:
            own = as_spelt(label, names)
            with suppress(EcpanelError):
                if isinstance(fit, ErrorComponentsResults):
                    fit._subject.quantity(own)
                else:
                    parse_expression(own, names)
                found += [own] * (own in names or meaning(own) not in self.known)
        return found

    def column(self, fit: Any) -> Column:
        """Describe a fit, and give each row its place."""
        if is_margins(fit):
            column = margins_column(fit, self.level, self.pvalues)
        elif isinstance(fit, ErrorComponentsResults):
            subject, rows = fit._subject, self._rows(fit)
            own, further = (None, rows) if self.wanted is None else (rows, [])
            column = column_of(subject, self.level, own, self.options, self.pvalues, further)
            column = column._replace(groupings=subject.groupings)
        else:
            expressions = [row for row in self._rows(fit) if row not in _parameters(fit)]
            column = linearmodels_column(fit, self.level, expressions)
        names = column.rows.index
        if self.wanted is None:
            return column._replace(
                rows=column.rows.assign(place=[x.startswith(_LAST) for x in names])
            )
        places = {meaning(label): place for place, label in enumerate(self.wanted)}
        rows = column.rows.assign(place=[places.get(meaning(name), -1) for name in names])
        return column._replace(rows=rows[rows["place"] >= 0])
