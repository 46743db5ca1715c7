"""The error-components model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from numpy.typing import ArrayLike

from ecpanel.covariance.assembly import check_names, check_solver
from ecpanel.covariance.errors import ErrorStructure
from ecpanel.covariance.registry import (
    Request,
    effect_options,
    effect_structures,
    structure_named,
    with_scales,
)
from ecpanel.covariance.sorting import with_sorting
from ecpanel.data import (
    Layout,
    Panel,
    Specification,
    caller_context,
    is_dask,
    layout_of,
    panel_from_arrays,
    panel_from_formula,
)
from ecpanel.estimators.interface import Estimator
from ecpanel.estimators.registry import check_instruments, estimator_for
from ecpanel.interop.conversion import read_source
from ecpanel.likelihood.checks.estimability import check_levels
from ecpanel.likelihood.checks.redundancy import ReducibleError
from ecpanel.likelihood.checks.selection import (
    Selection,
    select_regressors,
    without_redundant_conditions,
)
from ecpanel.likelihood.objective import PanelObjective
from ecpanel.likelihood.sums.rows import Fold, rows_of
from ecpanel.likelihood.sums.stages import stages_of
from ecpanel.lrc.objective import Point
from ecpanel.lrc.supplied import read_point
from ecpanel.messages import EcpanelError, check_choice, check_flag, warn
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.threads import threads_for
from ecpanel.postfit.fitted import Sample
from ecpanel.progress import task
from ecpanel.results import ErrorComponentsResults
from ecpanel.vcov.independent_groups import check_groups, choose_clusters


class ErrorComponents:
    """A linear regression with random effects for entities, periods and other groups.

    The rows are read, and checked, when the model is built. Most uses start with `from_formula`.

    Parameters
    ----------
    dependent, exog : Series, DataFrame or array
        The dependent variable and the regressors, aligned by index; or linearmodels' PanelData. No
        intercept is added, and `exog` may be None.
    entity, time : str, list of str or array, optional
        The keys, as names of columns or index levels, or as arrays. By default they are the two
        levels of the index, entity first.
    effects : {"twoway", "entity", "time", "none"}, optional
        Which keys have a random effect. The default is both or, with `other_effects` and only one
        key, that one.
    other_effects : str, list or dict, optional
        More random effects: a column, "a:b" for the cells of several, a list of those, or a dict
        from a name to one of those or to a vector of labels. Nesting is found from the data.
    slopes : dict, optional
        Random slopes, as in ``{"entity": ["x"]}``. A key is an effect of the model: "entity",
        "time", one of `other_effects`, or its column. A value is a regressor's name, a list of
        names, or a Series, DataFrame or array of values; unnamed ones are called "slope1" and so
        on. An effect's slopes are correlated with its intercept and with one another.
    sorting : str, optional
        An effect between whose levels the entities move, as workers do between firms. Each level
        then also has a quality of its entities, ``sigma2_firm[sorting]``, which may be correlated
        with its own effect. `variance_shares` reads the result.
    errors : str
        The covariance of an entity's errors over time. The default is "independent". With "ar1",
        errors h periods apart have the correlation ``rho_ar ** h``, and times need not lie on a
        grid. "arma(p,q)" takes any orders, as in "arma(1,1)". With "random_walk", `sigma2_resid` is
        the variance of a step. "ar1+noise" and "random_walk+noise" add independent errors of the
        variance `sigma2_noise`. Rows without an entity are one series. "unstructured" gives each
        period a variance and each pair a covariance, and by default the model has no effects.
    variance_by : str, list of str or array, optional
        Gives the errors a variance for each of up to 500 levels, as in ``sigma2_resid[north]``. It
        is a column, the cells of several, "entity", "time", or a label for each row.
    variance_formula : str, optional
        Terms in which the errors' log variance is linear, as in "x + C(g)". Their slopes are
        ``logvar[x]`` and so on, and `sigma2_resid` is the variance where they are at their means.
    dynamic : bool
        For a formula with ``lag(y)``: fit the likelihood given each run's initial rows. It adds
        their values and the regressors' means, and starts a new run after each gap.
    weights : str or array, optional
        Positive precisions: a row's error has the variance `sigma2_resid` over its weight, as for a
        mean of that many observations.
    sampling_weights : str or array, optional
        A survey's weights, in any scale: the inverse of each row's chance of selection. The
        estimates then describe the population, and every test uses the sandwich. The effects must
        lie within independent groups, so give the periods dummies.
    allow_repeats : bool
        Whether an entity may have several rows in one period.
    drop_collinear : bool
        Whether to drop, with a warning, each regressor that is a linear combination of earlier
        ones. By default such a model is refused.
    solver : {"auto", "exact", "iterative"}
        The iterative one is for crossed random intercepts with thousands of levels, and is accurate
        to 0.01 of a standard error. "auto" takes it where the exact one would be slow.
    **structures
        ``persistent="time"`` makes the period effects AR(1), with the correlation `rho_time`. It
        takes any effect of groups and periods, such as "region:year", or a list. For structures of
        your own, see CONTRIBUTING.md.

    Examples
    --------
    >>> panel = rice.set_index(["id", "season"]).assign(const=1.0)
    >>> ErrorComponents(panel["goutput"], panel[["const", "seed"]], effects="entity")
    <ErrorComponents: goutput, entity effects, 1026 rows>
    """

    _panel: Panel | None  # None if the rows were never in memory
    _selection: Selection | None  # None if no regressor was dropped
    _weights_name: str | None

    def __init__(
        self,
        dependent: Any,
        exog: Any,
        *,
        entity: Any = None,
        time: Any = None,
        effects: str | None = None,
        other_effects: Any = None,
        slopes: Mapping[str, Any] | None = None,
        sorting: str | None = None,
        errors: str = "independent",
        variance_by: Any = None,
        variance_formula: str | None = None,
        dynamic: bool = False,
        weights: Any = None,
        sampling_weights: Any = None,
        allow_repeats: bool = False,
        drop_collinear: bool = False,
        solver: str = "auto",
        **structures: Any,
    ) -> None:
        structure = structure_named(errors)
        specification = Specification(
            entity, time, effects, other_effects, weights, allow_repeats, structure.linked_by,
            slopes, variance_by, dynamic, solver, effect_options(structures), structure.by_period,
            variance_formula, sampling_weights, sorting,
        )  # fmt: skip
        with task("Reading the panel"):
            panel = panel_from_arrays(dependent, exog, specification)
            self._adopt(panel, structure, specification, drop_collinear)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        entity: Any = None,
        time: Any = None,
        effects: str | None = None,
        other_effects: Any = None,
        slopes: Mapping[str, Any] | None = None,
        sorting: str | None = None,
        errors: str = "independent",
        variance_by: Any = None,
        variance_formula: str | None = None,
        dynamic: bool = False,
        weights: Any = None,
        sampling_weights: Any = None,
        allow_repeats: bool = False,
        drop_collinear: bool = False,
        solver: str = "auto",
        **structures: Any,
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            It has an intercept unless it says ``0 +`` or ``- 1``. ``EntityEffects`` and
            ``TimeEffects`` in it select the effects, and so do lme4's terms, which need no keys:
            ``(1 + x | g)``, ``(0 + x | g)``, ``(x || g)``, ``(1 | a/b)`` and ``(1 | a:b)``. In
            ``y ~ x + [w ~ z]``, z is an instrument for w. A formula is run as code, so it must be
            trusted.
        data : DataFrame
            Of pandas, Polars or Dask. A Dask frame is read now, and only its sums are kept.
        entity, time, effects, other_effects, errors, variance_by, variance_formula, dynamic
            As in `ErrorComponents`.
        sorting, weights, sampling_weights, allow_repeats, drop_collinear, solver, **structures
            Likewise.
        slopes : dict, optional
            As in `ErrorComponents`, but a name may also be any column, or a term such as
            "log(x)". A Dask frame takes names only.

        Returns
        -------
        ErrorComponents

        Examples
        --------
        >>> ErrorComponents.from_formula("goutput ~ seed", rice, entity="id", time="season")
        <ErrorComponents: goutput, twoway effects, 1026 rows>
        """
        model, context = cls.__new__(cls), caller_context(1)
        structure = structure_named(errors)
        specification = Specification(
            entity, time, effects, other_effects, weights, allow_repeats, structure.linked_by,
            slopes, variance_by, dynamic, solver, effect_options(structures), structure.by_period,
            variance_formula, sampling_weights, sorting,
        )  # fmt: skip
        with task("Reading the panel"):
            if is_dask(data):
                from ecpanel.distributed.passes import read_partitions

                partitions = read_partitions(formula, data, specification, context)
                model._reduce(*partitions, structure.of(None), drop_collinear)
            else:
                panel = panel_from_formula(formula, data, specification, context)
                model._adopt(panel, structure, specification, drop_collinear)
        return model

    def _adopt(
        self,
        panel: Panel,
        structure: Request,
        specification: Specification,
        drop_collinear: bool,
    ) -> None:
        errors = with_scales(structure.of(panel), panel)
        panel = without_redundant_conditions(panel)
        layout, weights = layout_of(panel, specification.allow_repeats), specification.weights
        structures = effect_structures(specification.structures, panel, layout)
        layout = replace(layout, solver=specification.solver, structures=structures)
        if specification.sorting is not None:
            layout = with_sorting(specification.sorting, panel, layout)
        if panel.sampling_weights is not None:
            panel = replace(panel, sampling=stages_of(panel, layout, panel.sampling_weights))
        rows = replace(rows_of(panel, layout), sampling=panel.sampling)
        try:
            self._reduce(layout, lambda summarise: summarise(rows), errors, drop_collinear)
        except ReducibleError as error:
            return self._adopt(error.reduce(panel), structure, specification, drop_collinear)
        self._panel = panel if self._selection is None else self._selection.narrow_panel(panel)
        self._weights_name = weights if isinstance(weights, str) else None

    def _reduce(
        self, layout: Layout, fold: Fold, errors: ErrorStructure, drop_collinear: bool
    ) -> None:
        check_flag("drop_collinear", drop_collinear)
        check_names(layout, errors)
        check_solver(layout, errors)
        check_levels(layout)
        self._selection = select_regressors(layout, fold) if drop_collinear else None
        if self._selection is not None:
            layout = replace(layout, names=self._selection.kept)
            fold = self._selection.narrow_fold(fold)
        self._errors = errors
        self._panel = None
        self._weights_name = None
        with threads_for(layout.order):
            self._objective = estimator_for(layout).objective_of(layout, errors, fold)
        self._layout = self._objective.parameters.layout

    @property
    def param_names(self) -> tuple[str, ...]:
        """The names of the coefficients, then of the variances, then of any correlations.

        Examples
        --------
        >>> model.param_names[-3:]
        ('sigma2_entity', 'sigma2_time', 'sigma2_resid')
        """
        return self._objective.names

    @property
    def effects(self) -> str:
        """Whether the effects are "twoway", "entity" or "time"; "none" if neither key has one.

        Examples
        --------
        >>> model.effects
        'twoway'
        """
        return self._layout.effects

    @property
    def errors(self) -> str:
        """The structure of the errors, such as "independent" or "ar1".

        Examples
        --------
        >>> model.errors
        'independent'
        """
        return self._errors.name

    @property
    def nobs(self) -> int:
        """The number of rows in use.

        Examples
        --------
        >>> model.nobs
        1026
        """
        return self._layout.nobs

    def __repr__(self) -> str:
        layout = self._layout
        return f"<ErrorComponents: {layout.dependent}, {layout.described}, {self.nobs} rows>"

    def _point(self, theta: ArrayLike) -> Point:
        check_instruments(self._layout, estimator_for(self._layout), "the likelihood")
        return read_point(theta, self._objective, "theta")

    def _to_user(self, matrix: Floats) -> Floats:
        inverse = self._objective.coordinates.inverse
        return inverse.T @ matrix @ inverse

    def loglike(self, theta: ArrayLike) -> float:
        """Return the exact Gaussian log-likelihood.

        Parameters
        ----------
        theta : array or dict
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        float

        Examples
        --------
        >>> theta = [*fit.params, *fit.variance_components]
        >>> print(f"{model.loglike(theta):.2f}")
        -334.26
        """
        return self._point(theta).value + self._objective.parameters.constant(reml=False)

    def score(self, theta: ArrayLike) -> Floats:
        """Return the log-likelihood's gradient.

        Parameters
        ----------
        theta : array or dict
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> theta = [*fit.params, *fit.variance_components]
        >>> bool(abs(model.score(theta)).max() < 1e-6)
        True
        """
        return self._point(theta).score @ self._objective.coordinates.inverse

    def hessian(self, theta: ArrayLike) -> Floats:
        """Return the log-likelihood's second derivative.

        Parameters
        ----------
        theta : array or dict
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> theta = [*fit.params, *fit.variance_components]
        >>> model.hessian(theta).shape
        (7, 7)
        """
        return -self._to_user(self._point(theta).observed)

    def information(self, theta: ArrayLike) -> Floats:
        """Return minus the expectation of the Hessian.

        Parameters
        ----------
        theta : array or dict
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> theta = [*fit.params, *fit.variance_components]
        >>> model.information(theta).shape
        (7, 7)
        """
        return self._to_user(self._point(theta).expected)

    def fit(
        self,
        method: str = "ml",
        cov_type: str = "unadjusted",
        *,
        clusters: Any = None,
        correlated: Any = None,
    ) -> ErrorComponentsResults[Self]:
        """Estimate the model, under nonnegative variances.

        Parameters
        ----------
        method : str
            "ml" or "reml", for maximum likelihood or its restricted form. "swar", "amemiya",
            "walhus" or "nerlove", for a classical moment estimator of the variances and then GLS,
            as in plm. "hausman_taylor". For a formula with instruments, "ec2sls" or "g2sls".
        cov_type : {"unadjusted", "robust", "clustered"}
            "robust" drops normality and homoskedasticity from the standard errors, tests and
            intervals. "clustered" also allows any correlation within a cluster. With sampling
            weights a fit is always one of those two.
        clusters : str or array, optional
            For "clustered": the name of a key, an effect or an index level, or a label for each row
            of the data. By default, the entities. For a survey, its primary sampling units.
        correlated : str or list of str, optional
            For "hausman_taylor": the terms or regressors that are correlated with the effects.

        Returns
        -------
        ErrorComponentsResults

        Examples
        --------
        >>> clustered = model.fit(cov_type="clustered", clusters=rice["region"])
        >>> print(f"{clustered.std_errors['log(seed)']:.3f}")
        0.031
        """
        kind = estimator_for(self._layout, method, correlated=correlated)
        check_instruments(self._layout, kind, f"method={method!r}")
        check_choice("cov_type", cov_type, ("unadjusted", "robust", "clustered"))
        cov_type = kind.covariance_for(cov_type, clusters is not None)
        with task("Fitting"), threads_for(self._objective.order):
            objective = self._objective_for(kind, method)
            solver = self._layout.solver if objective.likelihood.solver == "iterative" else "exact"
            sample = Sample(
                self._panel, objective.parameters, self._errors, self._weights_name,
                self._selection, cov_type, solver,
            )  # fmt: skip
            if clusters is not None:
                sample = replace(sample, clusters=choose_clusters(cov_type, sample.panel, clusters))
            estimator = kind.fit(method, objective, sample, correlated=correlated)
            if cov_type != "unadjusted":
                check_groups(estimator.objective, estimator.maxima[0])
        for warning in estimator.warnings():
            warn(warning)
        return ErrorComponentsResults(self, method, cov_type, estimator)

    def _objective_for(self, kind: type[Estimator], method: str) -> PanelObjective:
        """Return the objective that an estimator needs. One in closed form needs exact sums."""
        if kind.maximises or self._objective.likelihood.solver == "exact":
            return self._objective
        if self._layout.solver == "iterative":
            raise EcpanelError(
                f"solver='iterative' serves method='ml' and 'reml', not {method!r}. Use one of "
                "those, or leave out solver=."
            )
        assert self._panel is not None
        layout, rows = replace(self._layout, solver="exact"), rows_of(self._panel, self._layout)
        return kind.objective_of(layout, self._errors, lambda summarise: summarise(rows))


def from_linearmodels(
    model_or_result: Any,
    *,
    effects: str | None = None,
    other_effects: Any = None,
    slopes: Mapping[str, Any] | None = None,
    sorting: str | None = None,
    errors: str = "independent",
    variance_by: Any = None,
    variance_formula: str | None = None,
    sampling_weights: Any = None,
    allow_repeats: bool = False,
    drop_collinear: bool = False,
    solver: str = "auto",
    **structures: Any,
) -> ErrorComponents:
    """Build the model on the data of a linearmodels model.

    Its rows, names, labels, weights and `other_effects` are kept; linearmodels has scaled the
    weights to a mean of one. Its entity and time effects and its covariance options are not.
    Its formula has become columns, so margins are refused for a variable that has several terms.

    Parameters
    ----------
    model_or_result : RandomEffects, PanelOLS or PooledOLS
        The model, or the result of its fit.
    effects, other_effects, slopes, errors, variance_by, variance_formula
        As in `ErrorComponents`. `other_effects` replaces the model's own.
    sorting, sampling_weights, allow_repeats, drop_collinear, solver, **structures
        Likewise.

    Returns
    -------
    ErrorComponents

    Examples
    --------
    >>> from linearmodels.panel import RandomEffects
    >>> theirs = RandomEffects.from_formula("goutput ~ 1 + seed", rice.set_index(["id", "season"]))
    >>> ecpanel.from_linearmodels(theirs)
    <ErrorComponents: goutput, twoway effects, 1026 rows>
    """
    source = read_source(model_or_result, other_effects)
    model = ErrorComponents(
        source.dependent, source.exog, effects=effects, weights=source.weights,
        other_effects=source.other_effects, slopes=slopes, allow_repeats=allow_repeats,
        errors=errors, variance_by=variance_by, drop_collinear=drop_collinear, solver=solver,
        variance_formula=variance_formula, sampling_weights=sampling_weights, sorting=sorting,
        **structures,
    )  # fmt: skip
    for note in source.notes:
        warn(note)
    return model
