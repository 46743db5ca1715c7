"""A fit's marginal means and effects."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from ecpanel.lrc.options import Keywords, Options, check_level
from ecpanel.messages import check_flag
from ecpanel.postfit.margins import combinations
from ecpanel.postfit.margins.contrasts import read_contrasts
from ecpanel.postfit.margins.grid import MOST_LEVELS, Grid, Margin, sources_of
from ecpanel.postfit.margins.intervals import Family, tabulate
from ecpanel.progress import task
from ecpanel.report import margin_plot
from ecpanel.report.margins import annotated
from ecpanel.results.estimates import Estimates, Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OWN_OPTIONS = ("by", "at", "weights", "contrast", "adjust", "level", "pvalues", "tests")
_POINTS = 30  # of a plot's grid


class Margins(Estimates[Model]):
    """Averages over the fit's rows, with the effects at zero."""

    def _tabulate(
        self, title: str, compute: Callable[..., list[Margin]], grid: Grid, weights: str,
        contrast: Any, adjust: Any, level: float, pvalues: bool, tests: bool, options: Keywords,
    ) -> pd.DataFrame:  # fmt: skip
        check_flag("pvalues", pvalues)
        check_flag("tests", tests)
        read, level = Options.of(options, *_OWN_OPTIONS), check_level(level)
        contrasts = read_contrasts(grid, contrast)
        family = Family.of(adjust, contrast, len(grid.cells(grid.by)), len(contrasts), read)
        with task(title, shown=read.progress):
            rows = combinations.estimable(self._fitted, compute(grid, contrasts=contrasts))
            findings = tabulate(self._estimator, rows, level, options, bool(pvalues), family)
            table, fit = findings.figures(tests), self._reported
            return annotated(table, findings.by_ratio, fit, level, options, family, weights)

    def marginal_means(
        self,
        by: str | Iterable[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        weights: str = "rows",
        contrast: str | Mapping[Any, Any] | None = None,
        adjust: str | None = None,
        level: float = 0.95,
        pvalues: bool = False,
        tests: bool = False,
        **options: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Return the mean prediction if all the rows had the same values of some columns.

        The other columns keep their values, and the effects are zero, as in Stata's ``margins``. A
        column's lags follow it; its `entity_mean`, `time_mean` and `initial` value do not.

        Parameters
        ----------
        by : str or list of str, optional
            Columns of the data that the regressors use. Each takes its values in `at`, or else its
            own levels; a numeric one with over 20 takes its 10, 25, 50, 75 and 90% quantiles.
        at : dict, optional
            For a column, one value or several.
        weights : {"rows", "equal"}
            "equal" is emmeans' average in place of the rows': each combination of the other
            categories counts alike, and the other numbers are at their means.
        contrast : {"reference", "pairwise", "poly"} or dict, optional
            Return contrasts of the cells of `by`: the differences from the base level or else the
            first, those of all pairs, or the trends. A dict gives each contrast's name and weights,
            as a list or by level. They are repeated at each value of the other columns in `at`.
        adjust : {"bonferroni", "holm", "tukey"}, optional
            Makes each such set of contrasts hold jointly, in its limits and p-values. With "holm"
            the limits are Bonferroni's.
        level, pvalues, tests
            As in `tidy`.
        **options
            Those of `test`.

        Returns
        -------
        DataFrame
            As from `tidy`, indexed by the values. A row that is not estimable is NaN, and a warning
            gives the reason. `compare` takes it as a column.

        Examples
        --------
        >>> fit.marginal_means("size", at={"size": [0.25, 1]})["estimate"].round(2).tolist()
        [6.69, 7.48]
        """
        return self._tabulate(
            "Marginal means", combinations.means, Grid.of(self._fitted, by, at, weights), weights,
            contrast, adjust, level, pvalues, tests, options,
        )  # fmt: skip

    def marginal_effects(
        self,
        variable: str | Iterable[str],
        *,
        by: str | Iterable[str] | None = None,
        at: Mapping[str, Any] | None = None,
        weights: str = "rows",
        contrast: str | Mapping[Any, Any] | None = None,
        adjust: str | None = None,
        level: float = 0.95,
        pvalues: bool = False,
        tests: bool = False,
        **options: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Return the mean slope of the prediction in a column, through all the terms that use it.

        The change is a lasting one, so the column's lags and leads count too. Its means and initial
        value are held, and so is a lagged outcome. A slope leaves out any jump.

        Parameters
        ----------
        variable : str or list of str
            Columns of the data. For a category, or a column of zeros and ones, the effect is each
            level's difference from the base level.
        by, at, weights
            As in `marginal_means`. They may include a numeric `variable` itself.
        contrast, adjust
            As in `marginal_means`: the contrasts of each effect between the cells of `by`.
        level, pvalues, tests
            As in `tidy`.
        **options
            Those of `test`.

        Returns
        -------
        DataFrame
            As from `marginal_means`, with `effect` as the first level of the index.

        Examples
        --------
        >>> fit.marginal_effects("size", at={"size": 1})["estimate"].round(3).tolist()
        [0.571]
        """
        compute = partial(combinations.effects, names=variable)
        return self._tabulate(
            "Marginal effects", compute, Grid.of(self._fitted, by, at, weights), weights,
            contrast, adjust, level, pvalues, tests, options,
        )  # fmt: skip

    def plot_margins(
        self,
        along: str,
        *,
        effect: str | None = None,
        by: str | Iterable[str] | None = None,
        at: Mapping[str, Any] | None = None,
        weights: str = "rows",
        level: float = 0.95,
        ax: Axes | None = None,
        **options: Unpack[Keywords],
    ) -> Axes:
        """Draw marginal means or effects against a column, with their pointwise band.

        Parameters
        ----------
        along : str
            The column on the horizontal axis. Its grid is in `at`, or else spans the rows' range.
        effect : str, optional
            Draw this column's marginal effect, and not the mean.
        by, at, weights
            As in `marginal_means`. Each cell has a line.
        level : float
            The band's coverage at each point.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        **options
            Those of `test`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> fit.plot_margins("size", effect="size").get_ylabel()
        'Effect of size on log(goutput)'
        """
        for_test = {name: value for name, value in options.items() if name != "pvalues"}
        # A contrast has no curve.
        Options.of(for_test, "effect", "by", "at", "weights", "level", "ax")
        variable = sources_of(self._fitted).variable(along)
        others, values = Grid.of(self._fitted, by, at), variable.levels
        if not variable.is_discrete and len(values) > MOST_LEVELS:
            values = np.linspace(values[0], values[-1], _POINTS).tolist()
        at = {along: values} | others.values
        keywords: dict[str, Any] = {"at": at, "weights": weights, "level": level, **options}
        if effect is None:
            table, label = self.marginal_means(**keywords), f"Mean of {self._layout.dependent}"
        else:
            table = self.marginal_effects(effect, **keywords)
            label = f"Effect of {effect} on {self._layout.dependent}"
        return margin_plot.plot_margins(table, along, variable.is_discrete, label, level, ax)
