"""The table of several fits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Unpack

from ecpanel.data.terms import variance_names
from ecpanel.interop.foreign_column import coefficient_names, foreign_column, kind_of
from ecpanel.lrc.hypotheses.parsing import parse_expression
from ecpanel.lrc.options import Keywords, Options, check_level
from ecpanel.lrc.testing import read_labels
from ecpanel.messages import EcpanelError, check_choice, listing
from ecpanel.report.codings import Terms, common_codings
from ecpanel.report.figures import check_digits, check_stars
from ecpanel.report.labels import Labels
from ecpanel.report.likelihoods import Likelihood, likelihood_notes
from ecpanel.report.margins import is_margins, margins_column
from ecpanel.report.page import Names, Style
from ecpanel.report.report import Report
from ecpanel.report.side_by_side import Column, column_of, side_by_side
from ecpanel.report.spelling import meaning, replacer, speller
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
        linearmodels' panel and IV models and of statsmodels' least squares, by the columns' names.
        A list is numbered.
    level : float
        The intervals' coverage.
    precision : {"intervals", "std_errors"}
        What stands beneath each estimate.
    parameters : str or list of str, optional
        The names and expressions to show, each in the fits that have it. By default, every
        parameter.
    labels : dict, optional
        New names for rows, for variables wherever they occur, and for the dependent variable.
        Rows with one label become one row. Without `parameters`, a key that combines several
        parameters, as a long-run effect does, adds its row. The spellings of one regressor, such
        as ``x:z`` and ``z:x``, are one row in any case, and a category's two bases never are.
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
    agreement = common_codings(list(map(_terms, fits.values())))
    wanted = None
    if parameters is not None:
        asked = (agreement.as_numbers(str(label)) for label in read_labels(parameters, ()))
        wanted = list({meaning(label): label for label in asked}.values())
    known = {meaning(name) for fit in fits.values() for name in _parameters(fit)}
    given = Labels(labels, agreement.as_numbers)
    request = _Request(check_level(level), wanted, given, known, bool(style.stars), options)
    columns = {}
    for (name, fit), new in zip(fits.items(), agreement.new_names, strict=True):
        try:
            columns[name] = request.column(fit, new)
        except EcpanelError as error:
            raise EcpanelError(f"In the column {name!r}: {error}") from None
    places = {place for column in columns.values() for place in column.rows["place"]}
    if absent := [label for place, label in enumerate(wanted or ()) if place not in places]:
        raise EcpanelError(f"No fit has {listing(absent)}. Write names as the fits print them.")
    intervals = precision == "intervals"
    shown = (row for column in columns.values() for row in column.rows.index)
    cautions = [*agreement.notes(shown, request.labels)]
    cautions += likelihood_notes(_likelihoods(fits, columns))
    return Report(side_by_side(columns, request.level, intervals, request.labels, style, cautions))


def _named(fits: Any) -> dict[str, Any]:
    if isinstance(fits, list | tuple):
        fits = {f"({number})": fit for number, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping) or not fits:
        raise EcpanelError("compare takes a dict or a list of fits, as in {'Two-way': fit}.")
    named = {str(name): fit for name, fit in fits.items()}
    if len(named) < len(fits):
        raise EcpanelError(f"Two of the names {listing(fits)} print alike. Rename one.")
    for name, fit in named.items():
        if kind_of(fit):
            named[name] = vars(fit).get("_fit", fit)  # one from `to_linearmodels` holds the fit
        elif not (isinstance(fit, ErrorComponentsResults) or is_margins(fit)):
            raise EcpanelError(
                f"The column {name!r} is a {type(fit).__name__}. compare takes the results of "
                "fit(), of this package's models, of linearmodels' panel and IV models and of "
                "statsmodels' OLS, and tables of marginal means or effects."
            )
    return named


def _parameters(fit: Any) -> list[str]:
    if isinstance(fit, ErrorComponentsResults):
        return [*fit.model.param_names, *fit._fitted.parameters.derived]
    return [] if is_margins(fit) else coefficient_names(fit)


def _terms(fit: Any) -> Terms:
    if not isinstance(fit, ErrorComponentsResults):
        return Terms([{name: name for name in _parameters(fit)}], {})
    layout, panel = fit._layout, fit._fitted.rows
    rows = [{name: name for name in layout.names}]
    for factor in layout.factors:
        terms = layout.terms_of(factor)
        rows.append(dict(zip(terms, variance_names(factor, terms), strict=True)))
    designs = [panel.design, *panel.slope_design.designs] if panel else []
    levels = {text: list(map(str, x)) for design in designs for text, x in design.levels.items()}
    return Terms(rows, levels)


def _likelihoods(fits: Mapping[str, Any], columns: Mapping[str, Column]) -> dict[str, Likelihood]:
    likelihoods = {}
    for name, column in columns.items():
        if (method := column.facts["Method"]) in ("ML", "REML"):
            fit = None if is_margins(fits[name]) else fits[name]._reported
            nobs = column.facts["Observations"]
            likelihoods[name] = Likelihood(method, nobs, column.dependent, fit)
    return likelihoods


def _without_repeats(column: Column) -> Column:
    """Show once a row that a table of margins repeats."""
    rows = column.rows[~column.rows.assign(name=column.rows.index).duplicated().to_numpy()]
    if len(repeated := rows.index[rows.index.duplicated()].unique()):
        raise EcpanelError(
            f"Several different rows are named {listing(repeated)}. Rename them, or give each "
            "table of margins a column of its own."
        )
    return column._replace(rows=rows)


class _Request(NamedTuple):
    """What is asked of each fit."""

    level: float
    wanted: list[str] | None
    labels: Labels
    known: set[str]  # the meanings of all the fits' names
    pvalues: bool
    options: Keywords

    def _rows(self, fit: Any, labels: Iterable[str]) -> list[str]:
        """Return those of some rows that a fit has.

        One fit's regressor log(x) is never taken for the logarithm of another's coefficient.
        """
        names, rows = _parameters(fit), []
        for label in labels:
            with suppress(EcpanelError):
                if isinstance(fit, ErrorComponentsResults):
                    fit._estimator.quantity(label)
                else:
                    parse_expression(label, names)
                rows += [label] * (label in names or meaning(label) not in self.known)
        return rows

    def _described(self, fit: Any, rows: list[str]) -> Column:
        """Describe a fit with the wanted `rows`, or else with its usual ones and these."""
        if is_margins(fit):
            return _without_repeats(margins_column(fit, self.level, self.pvalues))
        if not isinstance(fit, ErrorComponentsResults):
            expressions = [row for row in rows if row not in _parameters(fit)]
            return foreign_column(fit, self.level, expressions)
        chosen, further = (None, rows) if self.wanted is None else (rows, [])
        column = column_of(fit._reported, self.level, chosen, self.options, self.pvalues, further)
        return column._replace(groupings=fit._reported.groupings)

    def column(self, fit: Any, new_names: Mapping[str, str]) -> Column:
        """Describe a fit, give each row its place, and its categories' columns their new names."""
        names = _parameters(fit)
        spelt, rename = speller(names), replacer(new_names)
        restored = replacer({new: old for old, new in new_names.items()})
        labels = self.labels.further(names) if self.wanted is None else self.wanted
        # A row may be asked for as the table prints it, or as any fit does.
        asked = [spelt(restored(label)) for label in labels]
        column = self._described(fit, self._rows(fit, asked))
        rows = column.rows
        if self.wanted is None:
            rows = rows.assign(place=[name.startswith(_LAST) for name in rows.index])
        else:
            places = {meaning(label): place for place, label in enumerate(asked)}
            rows = rows.assign(place=[places.get(meaning(name), -1) for name in rows.index])
            rows = rows[rows["place"] >= 0]
        # An expression is written as it was asked for, so that it is one row in all the fits.
        new = {row: label for row, label in zip(asked, labels, strict=True) if row not in names}
        new |= {row: rename(row) for row in rows.index if rename(row) != row}
        symbols = Names.of(map(rename, column.names.own))
        return column._replace(rows=rows, names=column.names.joined([symbols])).renamed(new)
