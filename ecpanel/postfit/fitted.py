"""The sample that an estimator is given, and its effects and residuals at the estimate."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ecpanel.covariance.effects import Places
from ecpanel.covariance.errors import ErrorStructure
from ecpanel.data import Layout, Panel
from ecpanel.data.clusters import Clusters
from ecpanel.data.terms import term_name
from ecpanel.likelihood.checks.selection import Selection
from ecpanel.likelihood.parameters import Parameters
from ecpanel.likelihood.score_variance import ScoreVariance
from ecpanel.likelihood.sums.rows import Rows, rows_of, totals_by
from ecpanel.likelihood.sums.sorting import SORTED, shares_of
from ecpanel.likelihood.sums.stages import within_groups
from ecpanel.lrc.objective import Point
from ecpanel.lrc.statistics import covariance
from ecpanel.messages import EcpanelError, check_choice
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.cones import symmetric_root
from ecpanel.postfit.effects.equations import Effects, Factor
from ecpanel.postfit.effects.loadings import Loadings, Means, sum_effects
from ecpanel.postfit.lazy_columns import Columns
from ecpanel.vcov.cr2 import CR2
from ecpanel.vcov.independent_groups import choose_groupings
from ecpanel.vcov.sandwich import Groups, estimate_score_variance


@dataclass(frozen=True, eq=False)
class Sample:
    """A model's rows and parameters, and the covariance that is asked for."""

    rows: Panel | None  # None if they were never in memory
    parameters: Parameters
    errors: ErrorStructure
    weights_name: str | None
    selection: Selection | None  # None if no regressor was dropped
    cov_type: str
    solver: str  # of the equations for the effects
    clusters: Clusters | None = None  # the user's own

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

    def working_columns(self) -> Columns:
        """Return [X y] @ basis, unformed."""
        return Columns.working(self.panel, self.parameters.basis.T)

    def at(self, estimate: Point) -> FittedModel:
        """Add the estimate."""
        return FittedModel(*(getattr(self, f.name) for f in fields(Sample)), estimate=estimate)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel(Sample):
    """The rows at the estimate. It computes on [X y] @ basis and answers in the user's units."""

    estimate: Point

    @cached_property
    def theta(self) -> Floats:
        """The estimates, in the user's coordinates."""
        theta = self.parameters.coordinates.to_user(self.estimate.theta)
        return theta.clip(*self.parameters.user_bounds)

    @property
    def variances(self) -> pd.Series:
        """The variances and covariances; NaN for those that are not identified."""
        names, values = list(self.layout.variance_names), self.theta[self.parameters.variances]
        known = [name not in self.layout.unidentified for name in names]
        return pd.Series(np.where(known, values, np.nan), names, name="variance")

    @property
    def error_values(self) -> dict[str, float]:
        """The estimates of the errors' own parameters."""
        return self.parameters.error_values(
            self.parameters.coordinates.to_user(self.estimate.theta)
        )

    @cached_property
    def resid(self) -> float:
        """The errors' mean variance, over which the rows' covariances are taken."""
        return float(self.errors.shares() @ self.estimate.theta[self.parameters.error_variances])

    @property
    def error_variances(self) -> Floats:
        """Each of the errors' variances, over that mean."""
        return self.estimate.theta[self.parameters.error_variances] / self.resid

    def error_scales(self, new: Any = None) -> Any:
        """Return the structure's `scales` at the estimate, over that mean."""
        return self.errors.scales(self.error_variances, self.error_values, new)

    def structure_values(self, factor: str) -> dict[str, float]:
        """Return the variance of a factor that has a structure, and then its further parameters."""
        name = f"sigma2_{factor}"
        return {name: self.variances[name]} | self.parameters.structure_values(self.theta, factor)

    @property
    def without_level(self) -> list[str]:
        """The factors whose variance has run to infinity, and so is estimated arbitrarily."""
        structures = self.layout.structures.items()
        return [
            f for f, structure in structures if not structure.has_level(self.structure_values(f))
        ]

    def with_unit_variance(self, factor: str) -> Floats:
        """Return the values of a factor's structure, with 1 for its variance."""
        return np.array([1.0, *self.parameters.structure_values(self.theta, factor).values()])

    def extended(self, factor: str, loadings: Loadings, others: Places) -> Loadings:
        """Add further levels to the loadings of a factor that has a structure."""
        structure, values = self.layout.structures[factor], self.with_unit_variance(factor)
        matrix = structure.matrix(values, others).value
        return loadings.extended(matrix, structure.variances(values, others))

    @cached_property
    def effects(self) -> Effects:
        """The equations for the effects."""
        return self._effects_of(rows_of(self.panel, self.layout))

    @cached_property
    def shares(self) -> sparse.csr_array:
        """With sorting, each mover's shares of the sorted levels. A last row has none."""
        shares = shares_of(rows_of(self.panel, self.layout))
        return sparse.csr_array(sparse.vstack([shares, 0 * shares[:1]], format="csr"))

    def _sorted(
        self, loadings: Loadings, movers: Integers, terms: Floats | None = None
    ) -> Loadings:
        """Give rows the sorted factor's two terms. An unseen mover has only its row's level."""
        terms = np.array([np.ones(len(movers)), movers < 0]) if terms is None else terms
        return loadings._replace(slopes=terms, means=Means(self.shares[movers], np.eye(2)[1]))

    def _effects_of(self, rows: Rows) -> Effects:
        values = self.parameters.error_values(self.estimate.theta)
        errors = self.errors.at(rows, self.error_variances, values)
        matrices = self.parameters.effect_matrices(self.estimate.theta)
        loadings = Loadings.of(rows)
        for factor, structure in self.layout.structures.items():
            root = symmetric_root(structure.matrix(self.with_unit_variance(factor)).value)
            rank = self.layout.ranked.index(factor)
            loadings[rank] = loadings[rank]._replace(root=root)
        if self.layout.sorting:
            loadings[SORTED] = self._sorted(loadings[SORTED], rows.codes[0])
        parts = zip(loadings, self.parameters.rotations, matrices, strict=True)
        factors = [Factor.of(z.turned(turn), matrix / self.resid) for z, turn, matrix in parts]
        factors[0] = factors[0]._replace(without_effect=bool(self.layout.without_effect))
        return Effects(factors, errors, self.solver)

    def loadings(self, codes: dict[str, Integers], slopes: dict[str, Floats]) -> list[Loadings]:
        """Return in the principal terms those of rows that have these values of the user's terms.

        The rows of a factor that is not among the `codes` have no effect of it.
        """
        count, loadings = len(next(iter(codes.values()))), list[Loadings]()
        factors = zip(
            self.layout.ranked, self.effects.factors, self.parameters.rotations, strict=True
        )
        for name, (known, _, axes, _), turn in factors:
            terms = known.slopes
            if terms is not None:
                terms = slopes[name] if name in slopes else np.zeros((len(turn), count))
            levels = codes[name] if name in codes else np.full(count, -1)
            own = known._replace(codes=levels, slopes=terms)
            if name == self.layout.sorting:
                own = self._sorted(own, loadings[0].codes, slopes.get(name))
            loadings.append(own.turned(turn @ axes))
        return loadings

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

    def standardized_residuals(self) -> Floats:
        """Return the residuals less the predicted effects, as white errors of unit variance."""
        remainder = self.residual() - sum_effects(self.effects.loadings, self.predicted)
        return self.effects.errors.whiten(remainder)[0] / np.sqrt(self.resid)

    def level_means(self, key: str, columns: Floats) -> tuple[Floats, Floats]:
        """Return the weighted means of (c, n) columns in a key's levels, and their weights."""
        coded, weights = self.panel.keys[key], self.panel.mean_weights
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
        return {
            name: Groups.of(key.codes, len(key.labels), self.effects) for name, key in keys.items()
        }

    def score_variance(self, flat: Integers) -> ScoreVariance:
        """Estimate I_n. Where the likelihood is `flat` no group has a score, and H must do."""
        information, columns = self.estimate.expected, self.columns()
        blocks, sampling, effects = self.parameters.blocks, self.panel.sampling, self.effects
        if sampling is not None and sampling.of_row is not sampling.of_group:
            effects = self._effects_of(within_groups(rows_of(self.panel, self.layout), sampling))
        parts = self.errors.variance_parts(effects.errors, self.error_variances)
        variances = [
            estimate_score_variance(
                effects, groups, columns, self.resid, information, blocks, parts, sampling
            )
            for groups in self.groupings(self.cov_type).values()
        ]
        variance = np.mean(variances, axis=0)
        variance[flat, flat] = np.maximum(variance[flat, flat], information[flat, flat])
        unidentified = self.parameters.flat.T @ self.parameters.flat  # a projection
        variance += unidentified @ information @ unidentified
        return ScoreVariance(variance, information)

    @cached_property
    def group_counts(self) -> dict[str, int]:
        """The sizes of the groupings over which a sandwich is summed."""
        if self.cov_type == "unadjusted":
            return {}
        return {name: groups.size for name, groups in self.groupings(self.cov_type).items()}

    def groups(self, cov_type: str) -> Groups:
        """Return the first of the `groupings`."""
        return next(iter(self.groupings(cov_type).values()))

    @cached_property
    def cr2(self) -> CR2:
        """The CR2 covariance, on the first grouping if there are several."""
        if self.layout.structures or self.layout.sorting:
            raise EcpanelError(
                "The CR2 covariance is for effects whose levels are independent. Leave out "
                "calibration=, or use cov_type='unadjusted'."
            )
        groups, effects = self.groups(self.cov_type), self.parameters.effects
        spread = covariance(self.estimate.expected, None)[effects, effects] / self.resid**2
        entries = self.parameters.entries
        return CR2(self.effects, groups, self.columns(), self.resid, spread, entries)
