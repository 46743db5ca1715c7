"""Specification tests, each with the call that answers a rejection."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ecpanel.covariance.ar1.structure import AR1, RHO, SCORE_TEST
from ecpanel.covariance.assembly import assemble, check_names
from ecpanel.covariance.errors import ErrorStructure
from ecpanel.covariance.noise import NOISE, AR1Noise
from ecpanel.covariance.registry import with_scales
from ecpanel.covariance.sorting import FEW_MOVERS, count_movers, find_movers, with_sorting
from ecpanel.data import Layout, Panel
from ecpanel.data.layout import FACTORS, unit
from ecpanel.data.terms import SORTING, term_name, variance_names
from ecpanel.likelihood.checks.estimability import check_levels
from ecpanel.likelihood.objective import PanelObjective
from ecpanel.likelihood.sums.nesting import parents_of
from ecpanel.likelihood.sums.rows import rows_of
from ecpanel.lrc.statistics import likelihood_ratio
from ecpanel.lrc.supplied import read_point
from ecpanel.lrc.testing import TestResult, run_test
from ecpanel.messages import EcpanelError, warn
from ecpanel.numerics.compiled import Floats, Integers
from ecpanel.numerics.memory import check_memory
from ecpanel.postfit.diagnostics.advice import remedies
from ecpanel.postfit.diagnostics.advice.correlated import for_correlated_effects, for_other_effects
from ecpanel.postfit.diagnostics.advice.persistent import for_persistent_periods
from ecpanel.postfit.diagnostics.advice.variation import Variation
from ecpanel.postfit.diagnostics.mundlak import statistics_by_factor
from ecpanel.postfit.diagnostics.period_effects import durbin_watson
from ecpanel.postfit.fitted import FittedModel
from ecpanel.postfit.inference import Inference

_DISTINCT = 1e-7  # the least singular value, as a share, of a variance regressor that is new
_COPIES = 10  # of the regressors, alive at once
_GIVEN_OTHERS = "Baltagi, Chang and Li (1992), one-sided"


class Diagnostic(NamedTuple):
    """A row of the table. One that could not be computed has NaN, and the reason as its remedy."""

    name: str
    test: str
    null: str
    stat: float
    df: float
    pval: float
    remedy: str


class _Outcome(NamedTuple):
    stat: float
    df: float
    pval: float

    @classmethod
    def of(cls, result: TestResult) -> _Outcome:
        return cls(result.stat, result.df, result.pval)

    @classmethod
    def chi_square(cls, statistic: float, df: int) -> _Outcome:
        return cls(float(statistic), df, float(special.chdtrc(df, statistic)))


def _row(name: str, test: str, null: str, run: Callable[[], _Outcome], remedy: str) -> Diagnostic:
    try:
        return Diagnostic(name, test, null, *run(), remedy)
    except EcpanelError as error:
        return Diagnostic(name, test, null, math.nan, math.nan, math.nan, f"Not tested. {error}")


def _own_score(ml: Inference, name: str, alternative: str) -> _Outcome:
    """Test by its efficient score that one of the model's parameters is zero."""
    return _Outcome.of(ml.test({name: 0}, {"method": "c_alpha", "alternative": alternative}))


def _larger_model(
    ml: Inference, panel: Panel, layout: Layout, errors: ErrorStructure, name: str
) -> tuple[PanelObjective, dict[str, float]]:
    """Return the model that has one more parameter, and the estimates in it, with that one at 0."""
    check_names(layout, errors)
    check_levels(layout)
    rows = rows_of(panel, layout)
    plain = assemble(layout, errors, lambda summarise: summarise(rows))
    assert isinstance(ml.objective, PanelObjective)
    # A copy of the fit's objective is of its class, which for a dynamic model is a subclass.
    larger = replace(ml.objective, likelihood=plain.likelihood, parameters=plain.parameters)
    return larger, dict(zip(ml.objective.names, ml.fitted.theta, strict=True)) | {name: 0.0}


def _added_score(
    ml: Inference, panel: Panel, layout: Layout, errors: ErrorStructure, name: str, alternative: str
) -> _Outcome:
    """Test that parameter by its efficient score, so that the larger model need not be fitted."""
    larger, theta = _larger_model(ml, panel, layout, errors, name)
    options = {"method": "c_alpha", "alternative": alternative, "restricted": theta}
    return _Outcome.of(run_test(larger, [read_point(theta, larger, name)], {name: 0}, options))


def _added_ratio(
    ml: Inference, panel: Panel, layout: Layout, errors: ErrorStructure, name: str
) -> _Outcome:
    """Test it by the likelihood ratio, at the maximum that a climb from the null reaches."""
    larger, theta = _larger_model(ml, panel, layout, errors, name)
    restricted = read_point(theta, larger, name)
    likelihood = larger.likelihood
    free = likelihood.maximize(likelihood.no_equations, [restricted], explore=False)[0]
    return _Outcome.chi_square(max(likelihood_ratio(free, restricted), 0.0), 1)


def _default_test(ml: Inference, name: str) -> _Outcome:
    """Test that a variance is zero, and with it its covariances."""
    return _Outcome.of(ml.test({name: 0}, {}))


def _own_effects(ml: Inference, factor: str) -> Iterator[Diagnostic]:
    """Test each variance of one of the model's factors."""
    layout = ml.fitted.layout
    terms = layout.terms_of(factor)
    alone = len(layout.factors) == 1 and not layout.slopes and not ml.fitted.errors.blocks
    # Without an effect, a lag or several variances can take its place, and hide its score.
    by_score = len(terms) == 1 and len(layout.error_variances) == 1 and not layout.dynamic
    by_score &= factor not in layout.structures and not len(ml.objective.weak_directions())
    for term, name in zip(terms, variance_names(factor, terms), strict=True):
        if factor == layout.sorting and term == SORTING:  # it has a row of its own
            continue
        test, null = "Honda (1985), one-sided" if alone else _GIVEN_OTHERS, f"{name} = 0"
        run = partial(_own_score, ml, name, "greater")
        if not by_score:
            test, run = "LRC_α, two-sided", partial(_default_test, ml, name)
            null += ", with its covariances" * ((term,) not in layout.groups_of(factor))
        remedy = f"Keep the effect; fit.conf_int(parameters={name!r}) gives its size"
        yield _row(f"{term_name(factor, term)} effect", test, null, run, remedy)


def _effects(ml: Inference) -> Iterator[Diagnostic]:
    """Test the model's effects, and the entity or time effect if it has that key but not it."""
    panel, layout = ml.fitted.panel, ml.fitted.layout
    for factor in layout.levels:
        if factor in layout.factors:
            yield from _own_effects(ml, factor)
        elif layout.is_shared(factor) and not (factor == "entity" and ml.fitted.errors.by_period):
            effects, name = factor if layout.effects == "none" else "twoway", f"sigma2_{factor}"
            larger = replace(layout, effects=effects)
            run = partial(_added_score, ml, panel, larger, ml.fitted.errors, name, "greater")
            remedy = remedies.for_missing_effect(ml.fitted, factor, effects)
            row = _row(f"{factor} effect", _GIVEN_OTHERS, f"{name} = 0", run, remedy)
            if not math.isnan(row.stat):  # dummies may stand in for the effect
                yield row


def _serial_score(ml: Inference) -> _Outcome:
    """Test the model's own serial correlation or, if it has none, against AR(1) errors."""
    panel, layout = ml.fitted.panel, ml.fitted.layout
    if test := ml.fitted.errors.serial_test():
        return _Outcome.of(ml.test(dict.fromkeys(test.parameters, 0), {"method": test.method}))
    if layout.linked:
        raise EcpanelError(f"The {ml.fitted.errors.title} errors are serially correlated already.")
    if not set(FACTORS) <= set(layout.levels):
        raise EcpanelError("It needs both entity= and time=.")
    periods = panel.keys["time"]
    calendar = panel.grid()
    position = calendar.positions(periods.labels)[periods.codes]
    panel, errors = AR1.as_alternative(replace(panel, calendar=calendar, position=position))
    for note in calendar.gap_notes():
        warn(note)
    layout = replace(layout, linked_by=errors.linked_by())
    larger = with_scales(errors, panel)
    if layout.dynamic:  # further lags all but take ρ's place, and leave its score no known variance
        return _added_ratio(ml, panel, layout, larger, RHO)
    return _added_score(ml, panel, layout, larger, RHO, "two-sided")


def _noise(ml: Inference) -> Iterator[Diagnostic]:
    """Test AR(1) errors, if the model has them, against those with noise beside them."""
    panel, layout, errors = ml.fitted.panel, ml.fitted.layout, ml.fitted.errors
    if isinstance(errors, AR1):
        run = partial(_added_score, ml, panel, layout, AR1Noise.of(panel), NOISE, "greater")
        yield _row("noise", "C(α), one-sided", f"{NOISE} = 0", run, remedies.for_noise())


def _sorting_test(ml: Inference, mover: str, factor: str, name: str) -> _Outcome:
    """Test in the model that has sorting into this factor, and into no other."""
    panel, layout = ml.fitted.panel, ml.fitted.layout
    if (count := count_movers(panel, mover, factor)) < FEW_MOVERS:
        raise EcpanelError(
            f"Only {count} of the {unit(mover, True)} move, which is too few to tell."
        )
    if factor == layout.sorting:
        return _default_test(ml, name)
    layout = with_sorting(factor, panel, layout)
    larger = _larger_model(ml, panel, layout, ml.fitted.errors, name)[0]
    return _Outcome.of(run_test(larger, larger.likelihood.find_maxima(), {name: 0}, {}))


def _sorting(ml: Inference) -> Iterator[Diagnostic]:
    """Test each factor between whose levels the entities move."""
    mover, factors = find_movers(ml.fitted.panel, ml.fitted.layout)
    for factor in factors:
        (name,) = variance_names(factor, (SORTING,))
        remedy = f"ErrorComponents.from_formula(..., sorting={factor!r})"
        if factor == ml.fitted.layout.sorting:
            remedy = "Keep sorting=; fit.variance_shares() gives its size"
        null = f"{unit(mover, True)} move at random"
        run = partial(_sorting_test, ml, mover, factor, name)
        yield _row(f"sorting into {factor}", "LRC_α, two-sided", null, run, remedy)


def _persistent_periods(asked: remedies.Asked, variation: Variation) -> Iterator[Diagnostic]:
    """Test the period effects, if the model has them, for a correlation over time."""
    fitted = variation.fitted

    def run() -> _Outcome:
        order = np.argsort(fitted.panel.grid().positions(fitted.panel.keys["time"].labels))
        statistic, p_value = durbin_watson(fitted, order)
        return _Outcome(statistic, math.nan, p_value)

    if "time" in fitted.layout.factors and "time" not in fitted.layout.structures:
        test, null = "Durbin and Watson (1950), one-sided", "period effects uncorrelated over time"
        yield _row("persistent periods", test, null, run, for_persistent_periods(asked, variation))


def _correlated_effects(
    variation: Variation, asked: FittedModel, hausman: Callable[[], TestResult]
) -> Iterator[Diagnostic]:
    """Test all the effects of the `asked` fit at once, and then each, as two biases can cancel."""
    layout, remedy = asked.layout, for_correlated_effects(variation)
    test, null = "Hausman, as in Mundlak (1978)", "effects uncorrelated with regressors"
    yield _row("correlated effects", test, null, lambda: _Outcome.of(hausman()), remedy)
    if len(layout.factors) < 2 or layout.dynamic or not layout.names:
        return
    groups = None if asked.cov_type == "unadjusted" else asked.groups("clustered")

    @cache
    def statistics() -> dict[str, tuple[float, int]]:
        cells = _COPIES * layout.nobs * len(layout.names) * len(layout.factors)
        check_memory(cells, "The means for each factor", "Diagnose a sample of the entities")
        columns = asked.columns().form()
        means = {factor: variation.means(factor, columns[:-1]) for factor in layout.factors}
        return statistics_by_factor(asked.effects, columns, means, groups)

    def run(factor: str) -> _Outcome:
        statistic, df = statistics()[factor]
        if not df:
            raise EcpanelError("The regressors' means in its levels add nothing to the model.")
        if groups is not None and groups.size <= df:
            raise EcpanelError(f"The {groups.size:,} clusters are too few to test {df:,} means.")
        return _Outcome.chi_square(statistic, df)

    for factor in layout.factors:
        answer = remedy if factor in FACTORS else for_other_effects([factor])
        yield _row(f"correlated {factor} effects", test, null, partial(run, factor), answer)


def _spread_by_level(residuals: Floats, codes: Integers) -> _Outcome:
    """Return n R² of the squared residuals on a key's dummies."""
    squares, counts = residuals**2 - np.mean(residuals**2), np.bincount(codes)
    explained = np.sum(np.bincount(codes, squares) ** 2 / counts) / (squares @ squares)
    return _Outcome.chi_square(len(residuals) * explained, len(counts) - 1)


def _unequal_variances(
    fitted: FittedModel, residuals: Floats, asked: remedies.Asked
) -> Iterator[Diagnostic]:
    """Test for a variance for each entity and each period, unless the model has those."""
    layout, own = fitted.layout, fitted.errors.levels
    for key in FACTORS:
        if layout.levels.get(key, 1) > 1 and layout.is_shared(key):
            codes = fitted.panel.keys[key].codes
            if key == "time" and fitted.errors.by_period:
                continue
            if own is None or parents_of(own.codes, len(own.labels), codes) is None:
                yield _row(
                    f"variances by {unit(key)}", "Koenker (1981)",
                    f"the {unit(key, True)} have one variance",
                    partial(_spread_by_level, residuals, codes), remedies.for_levels(asked, key),
                )  # fmt: skip


def _heteroskedasticity(residuals: Floats, regressors: Floats) -> _Outcome:
    """Return n R² of the squared residuals on the regressors and their squares."""
    varying = regressors[np.ptp(regressors, axis=1) > 0]
    if not len(varying):
        raise EcpanelError("No regressor varies.")
    standard = (varying.T - varying.mean(axis=1)) / varying.std(axis=1)
    design = np.column_stack([np.ones(len(residuals)), standard, standard**2])
    squares = residuals**2 - np.mean(residuals**2)
    slopes, _, rank, _ = np.linalg.lstsq(design, squares, rcond=_DISTINCT)
    explained = np.sum(np.square(design @ slopes)) / (squares @ squares)
    return _Outcome.chi_square(len(residuals) * explained, int(rank) - 1)


def _normality(residuals: Floats) -> _Outcome:
    standard = (residuals - residuals.mean()) / residuals.std()
    skewness, excess = np.mean(standard**3), np.mean(standard**4) - 3
    return _Outcome.chi_square(len(residuals) * (skewness**2 / 6 + excess**2 / 24), 2)


def diagnose(
    ml: Inference, asked: remedies.Asked, hausman: Callable[[], TestResult]
) -> list[Diagnostic]:
    """Run the tests on the Gaussian maximum-likelihood fit `ml`."""
    fitted = ml.fitted
    panel, layout = fitted.panel, fitted.layout
    remedy = "Use fit.hausman() and fit.test(), or diagnose a fit to a sample of the entities"
    check_memory(_COPIES * layout.nobs * len(layout.names), "The diagnostics", remedy)
    residuals = fitted.white_residuals()
    regressors, robust = panel.values[:-1], remedies.for_distribution(asked)
    serial, variation = fitted.errors.serial_test() or SCORE_TEST, Variation(fitted, regressors)
    source = "the likelihood ratio" if layout.dynamic else serial.source
    null = " = ".join([*serial.parameters, "0, given the effects"])
    return [
        *_effects(ml),
        _row(
            "serial correlation", source, null,
            partial(_serial_score, ml), remedies.for_serial_correlation(asked, variation),
        ),
        *_noise(ml),
        *_correlated_effects(variation, asked.fitted, hausman),
        *_sorting(ml),
        *_persistent_periods(asked, variation),
        _row(
            "heteroskedasticity", "Koenker (1981)", "variances unrelated to regressors",
            partial(_heteroskedasticity, residuals, regressors), robust,
        ),
        *_unequal_variances(fitted, residuals, asked),
        _row(
            "non-normality", "Jarque and Bera (1987)", "normal errors",
            partial(_normality, residuals), robust,
        ),
    ]  # fmt: skip
