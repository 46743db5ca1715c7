"""What `drop_collinear=True` keeps of the regressors, in the fit's rows and in new ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ecpanel.data import NewRows, Panel
from ecpanel.data.layout import Layout
from ecpanel.data.tables.indicators import select_columns
from ecpanel.likelihood.checks.rank import Dependence, find_dependence, has_full_rank
from ecpanel.likelihood.sums.categories import first_pass_compactly
from ecpanel.likelihood.sums.rows import Fold, Rows
from ecpanel.messages import EcpanelError, listing, warn
from ecpanel.numerics.compiled import Integers


@dataclass(frozen=True, eq=False)
class Selection:
    """The regressors as they were given, and the dependence among them."""

    names: tuple[str, ...]
    dependence: Dependence

    @property
    def kept(self) -> tuple[str, ...]:
        """The names of the regressors that stay."""
        return tuple(self.names[column] for column in self.dependence.kept)

    @property
    def dropped(self) -> tuple[str, ...]:
        """The names of the others."""
        return tuple(self.names[column] for column in self.dependence.dependent)

    @property
    def _columns(self) -> Integers:
        """The columns of [X y] that stay."""
        return np.append(self.dependence.kept, len(self.names))

    def narrow_fold(self, fold: Fold) -> Fold:
        """Return a fold over the same rows, without the dropped regressors."""
        return lambda summarise: fold(partial(_summarise_columns, summarise, self._columns))

    def narrow_panel(self, panel: Panel) -> Panel:
        """Return the panel without the dropped regressors; `new_rows` reads new data for it."""
        dense, sets = select_columns(panel.dense, panel.sets, self._columns)
        return replace(panel, dense=dense, sets=sets, names=self.kept)

    def new_rows(self, panel: Panel, data: Any, **options: Any) -> NewRows:
        """Read new data for a narrowed panel, with NaN in the rows that cannot be predicted.

        Where a row breaks a relation that held in the fit, x'β depends on which column was dropped.
        """
        whole = replace(panel, names=self.names)
        rows = whole.new_rows(data, **options)
        broken = self.dependence.broken_by(rows.regressors, len(panel.index))
        positions, relations = np.unique(broken[:, 0]), np.unique(broken[:, 1])
        regressors = rows.regressors[self.dependence.kept]
        regressors[:, positions] = np.nan
        if len(positions):
            dropped = self.dropped
            warn(
                f"The prediction is not estimable, and so is NaN, in {len(positions):,} of the new "
                f"rows: {listing(rows.index[positions].tolist())}. They break the collinearity "
                f"for which drop_collinear=True dropped {listing(dropped[r] for r in relations)}, "
                "as a combination of categories that the fit never saw does. To predict them, fit "
                "a model without the collinear terms, or on data that include such rows."
            )
        return replace(rows, regressors=regressors)


def _summarise_columns(summarise: Callable[[Rows], Any], columns: Integers, rows: Rows) -> Any:
    values, sets = select_columns(rows.values, rows.sets, columns)
    return summarise(replace(rows, values=values, sets=sets))


def without_redundant_conditions(panel: Panel) -> Panel:
    """Leave out each term that a dynamic model has added, if the earlier columns span it."""
    if panel.dynamics is None:
        return panel
    rows = Rows(panel.dense, (panel.dynamics.runs.codes,), (1,), panel.weights, sets=panel.sets)
    dependent = find_dependence(first_pass_compactly(rows).triangle[:-1, :-1]).dependent
    dropped = [panel.names[c] for c in dependent if panel.names[c] in panel.dynamics.conditions]
    outline, runs = panel.dynamics.outline, len(panel.dynamics.runs.starts)
    if (count := len(outline.added) - len(dropped)) + len(outline.constant) + 1 >= runs:
        raise EcpanelError(
            f"dynamic=True adds {count} terms that vary only between entities, and {runs} are too "
            "few to leave their effects a variance. Use fewer regressors or, with many periods, "
            "fixed effects."
        )
    if not dropped:
        return panel
    kept = np.flatnonzero(~np.isin(panel.names, dropped))
    dense, sets = select_columns(panel.dense, panel.sets, np.append(kept, len(panel.names)))
    names, dynamics = tuple(panel.names[c] for c in kept), panel.dynamics.without(dropped)
    return replace(panel, dense=dense, sets=sets, names=names, dynamics=dynamics)


def select_regressors(layout: Layout, fold: Fold) -> Selection | None:
    """Choose the regressors to drop, and warn of them. Return None if all are to stay."""
    triangle = fold(first_pass_compactly).triangle
    if has_full_rank(triangle):
        return None
    selection = Selection(layout.names, find_dependence(triangle[:-1, :-1]))
    if not (selection.dropped and selection.kept):
        return None  # y is fitted exactly or X is all zeros, and either is refused later
    warn(
        f"drop_collinear=True dropped {len(selection.dropped):,} of the {len(layout.names):,} "
        f"regressors, each zero or a linear combination of earlier ones: "
        f"{listing(selection.dropped)}. The other coefficients take up their effects."
    )
    return selection
