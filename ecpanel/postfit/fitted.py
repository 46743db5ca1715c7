"""Everything after a fit that goes back to the rows: effects, residuals, I_n, Hausman."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ecpanel.covariance.errors import ErrorStructure
from ecpanel.data import Layout, Panel
from ecpanel.data.clusters import Clusters
from ecpanel.data.terms import term_name
from ecpanel.likelihood.checks.selection import Selection
from ecpanel.likelihood.parameters import Parameters
from ecpanel.likelihood.score_variance import ScoreVariance
from ecpanel.likelihood.sums.rows import rows_of, totals_by
from ecpanel.lrc.objective import Point
from ecpanel.lrc.statistics import covariance
from ecpanel.messages import EcpanelError, check_choice
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.postfit.diagnostics.mundlak import mundlak_statistic
from ecpanel.postfit.effects.equations import Effects, Factor
from ecpanel.postfit.effects.loadings import Loadings, sum_effects
from ecpanel.postfit.lazy_columns import Columns
from ecpanel.vcov.cr2 import CR2
from ecpanel.vcov.independent_groups import choose_groupings
from ecpanel.vcov.sandwich import Groups, estimate_score_variance


@dataclass(frozen=True, eq=False)
class RowView:
    """The rows at the estimate. It computes on [X y] @ basis and answers in the user's units."""

    rows: Panel | None  # None if they were never in memory
    parameters: Parameters
    errors: ErrorStructure
    estimate: Point
    weights_name: str | None
    selection: Selection | None  # None if no regressor was dropped
    cov_type: str = "unadjusted"
    clusters: Clusters | None = None  # the user's own
    solver: str = "exact"  # of the equations for the effects

    @property
    def panel(self) -> Panel:
        """The rows, which a Dask fit does not have."""
        if self.rows is None:
            raise EcpanelError(
                "This needs the rows in memory, and a model on a Dask DataFrame keeps only their "
                "sums. Residuals, effects, predictions, margins, diagnostics, tests of a nested "
                "fit, moment estimators, to_linearmodels and the robust and clustered cov_type "
                "need a model built on data.compute()."
            )
        return self.rows

    @property
    def layout(self) -> Layout:
        """The model's shape."""
        return self.parameters.layout

    @property
    def error_values(self) -> dict[str, float]:
        """The estimates of the errors' own parameters."""
        return self.parameters.error_values(
            self.parameters.coordinates.to_user(self.estimate.theta)
        )

    @cached_property
    def resid(self) -> float:
        """The errors' mean variance, over which the rows' covariances are taken."""
        return self.errors.average(self.estimate.theta[self.parameters.error_variances])

    @property
    def error_variances(self) -> Floats:
        """Each of the errors' variances, over that mean."""
        return self.estimate.theta[self.parameters.error_variances] / self.resid

    @cached_property
    def effects(self) -> Effects:
        """The equations for the effects."""
        rows = rows_of(self.panel, self.layout)
        values = self.parameters.error_values(self.estimate.theta)
        errors = self.errors.at(rows, self.error_variances, values)
        matrices = self.parameters.effect_matrices(self.estimate.theta)
        parts = zip(Loadings.of(rows), self.parameters.turns, matrices, strict=True)
        factors = [Factor.of(own.turned(turn), matrix / self.resid) for own, turn, matrix in parts]
        factors[0] = factors[0]._replace(idle=bool(self.layout.idle))
        return Effects(factors, errors, self.solver)

    def loadings(self, codes: dict[str, Integers], slopes: dict[str, Floats]) -> list[Loadings]:
        """Return in the principal terms those of rows that have these values of the user's terms.

        The rows of a factor that is not among the `codes` have no effect of it.
        """
        count, found = len(next(iter(codes.values()))), []
        factors = zip(self.layout.ranked, self.effects.factors, self.parameters.turns, strict=True)
        for name, (fitted, _, axes, _), turn in factors:
            terms = fitted.slopes
            if terms is not None:
                terms = slopes[name] if name in slopes else np.zeros((len(turn), count))
            own = codes[name] if name in codes else np.full(count, -1)
            found.append(Loadings(own, fitted.levels, terms).turned(turn @ axes))
        return found

    @property
    def _to_residual(self) -> Floats:
        """The map from [X y] to the working regressors and the working residual."""
        columns = self.parameters.basis.T.copy()
        columns[-1] -= self.estimate.theta[self.parameters.coefficients] @ columns[:-1]
        return columns

    def columns(self) -> Columns:
        """Return the working regressors and residual, unformed."""
        return Columns.working(self.panel, self._to_residual)

    def residual(self) -> Floats:
        """Return the working residual, as (1, n)."""
        return self.panel.combine(self._to_residual[-1:])

    @cached_property
    def predicted(self) -> list[Floats]:
        """The effects of the working residual, by factor."""
        return self.effects.split(self.residual()).effects

    def resids(self) -> Floats:
        """Return y − Xβ."""
        return self.panel.combine(self._to_residual[-1]) / self.parameters.scale

    def white_residuals(self) -> Floats:
        """Return the GLS residuals, in working units: uncorrelated if the model is right."""
        return self.effects.whiten(self.residual())[0]

    def level_means(self, key: str, columns: Floats) -> tuple[Floats, Floats]:
        """Return the weighted means of (c, n) columns in a key's levels, and their weights."""
        coded, weights = self.panel.keys[key], self.panel.row_weights
        totals = totals_by(coded.codes, len(coded.labels), weights[None])[0]
        return totals_by(coded.codes, len(totals), columns * weights) / totals, totals

    def row_effects(self) -> Floats:
        """Return the sum of each row's predicted effects."""
        return sum_effects(self.effects.loadings, self.predicted)[0] / self.parameters.scale

    def _find_term(self, name: str | None) -> tuple[str, int]:
        """Return a term's factor and its place there. A factor's name stands for an only term."""
        layout = self.layout
        places = {
            term_name(factor, term): (factor, place)
            for factor in layout.factors
            for place, term in enumerate(layout.terms_of(factor))
        }
        if name is None or not places:
            return layout.first_factor(), 0
        if isinstance(name, str) and name in layout.factors and len(layout.terms_of(name)) == 1:
            return name, 0
        check_choice("factor", name, tuple(places))
        return places[name]

    def term_named(self, name: str | None) -> str:
        """Return the full name of the term that `level_effects` would take."""
        factor, place = self._find_term(name)
        return term_name(factor, self.layout.terms_of(factor)[place])

    def level_effects(self, name: str | None) -> pd.DataFrame:
        """Return one term's predicted effects and their conditional standard deviations."""
        factor, place = self._find_term(name)
        labels = self.panel.keys[factor].labels
        terms = np.zeros((len(self.layout.terms_of(factor)), len(labels)))
        terms[place] = 1.0
        loadings = self.loadings({factor: np.arange(len(labels))}, {factor: terms})
        spread = np.sqrt(self.resid * self.effects.variance(loadings))
        columns = {"effect": sum_effects(loadings, self.predicted)[0], "std_dev": spread}
        return pd.DataFrame(columns, labels.copy()) / self.parameters.scale + 0.0

    def groupings(self, cov_type: str) -> dict[str, Groups]:
        """Return the groups that a robust or clustered covariance takes as independent."""
        if self.clusters is not None:
            keys = {self.clusters.name: self.clusters.key}
        else:
            chosen = choose_groupings(cov_type, self.panel, self.layout)
            keys = {key: self.panel.grouping(key) for key in chosen}
        rows = self.effects.errors.rows
        return {name: Groups.of(key.codes, len(key.labels), rows) for name, key in keys.items()}

    def score_variance(self, flat: Integers) -> ScoreVariance:
        """Estimate I_n. Where the likelihood is `flat` no group has a score, and H must do."""
        information, columns, blocks = (
            self.estimate.expected,
            self.columns(),
            self.parameters.blocks,
        )
        groupings = self.groupings(self.cov_type).values()
        parts = self.errors.variance_parts(self.effects.errors, self.error_variances)
        variances = [
            estimate_score_variance(
                self.effects, groups, columns, self.resid, information, blocks, parts
            )
            for groups in groupings
        ]
        variance = np.mean(variances, axis=0)
        variance[flat, flat] = np.maximum(variance[flat, flat], information[flat, flat])
        unidentified = self.parameters.flat.T @ self.parameters.flat  # a projection
        variance += unidentified @ information @ unidentified
        return ScoreVariance(variance, information)

    @cached_property
    def cr2(self) -> CR2:
        """The CR2 covariance, on the first grouping if there are several."""
        groups, own = next(iter(self.groupings(self.cov_type).values())), self.parameters.effects
        spread = covariance(self.estimate.expected, None)[own, own] / self.resid**2
        return CR2(
            self.effects, groups, self.columns(), self.resid, spread, self.parameters.entries
        )

    def hausman(self, cov_type: str) -> tuple[float, int]:
        """Return the statistic and its degrees of freedom."""
        check_choice("cov_type", cov_type, ("unadjusted", "clustered"))
        self.layout.first_factor()
        if self.layout.dynamic:
            raise EcpanelError(
                "With dynamic=True the regressors' means are in the model already. To test them "
                "with the initial values, see the last row of fit.test_terms()."
            )
        groups = next(iter(self.groupings(cov_type).values())) if cov_type == "clustered" else None
        try:
            statistic, df = mundlak_statistic(self.effects, self.columns(), groups)
        except np.linalg.LinAlgError:
            statistic, df = np.nan, 1
        if not df:
            raise EcpanelError(
                "The Hausman test has nothing to compare: no regressor varies both within and "
                "between the levels of the effects."
                + " One with a random slope has no variation within."
                * bool(self.layout.slopes)
            )
        if not 0 <= statistic < np.inf or (groups is not None and groups.size <= df):
            raise EcpanelError(
                "The Hausman test's covariance is singular: there are too few rows or entities for "
                f"the {df} coefficients that it compares. Use fewer regressors."
            )
        return statistic, df
