"""The classical estimators: variances from least-squares residuals, then GLS.

Swamy and Arora (1972), Amemiya (1971) and Wallace and Hussain (1969) all equate the residuals' sums
of squares, within and between the levels, with their expectations. They differ in the regressions
that give the residuals. Nerlove (1971) takes the spread of the fixed effects. Each has plm's
default degrees of freedom. M is [X y], with its columns centred.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from ecpanel.covariance.errors import ErrorStructure
from ecpanel.data.layout import Layout, unit
from ecpanel.estimators.interface import LRC, RejectedBounds, WaldEstimator
from ecpanel.estimators.likelihood import CORRELATED, MaximumLikelihood, with_covariance
from ecpanel.likelihood.objective import PanelObjective
from ecpanel.likelihood.search.intercepts import InterceptLikelihood
from ecpanel.likelihood.search.maxima import Likelihood
from ecpanel.likelihood.search.unweighted_means import fit_cross_product
from ecpanel.likelihood.sums.rows import indicators, rows_of, totals_by
from ecpanel.lrc.objective import Point
from ecpanel.lrc.options import Options
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.memory import check_memory
from ecpanel.postfit.fitted import Sample
from ecpanel.postfit.inference import Inference, read_options
from ecpanel.postfit.note import Note, merged

_LSQR_TOLERANCE = 1e-14


def _centred(columns: Floats) -> Floats:
    """Take off the means twice, as rounding leaves a little of a large constant."""
    columns = columns - columns.mean(axis=-1, keepdims=True)
    return columns - columns.mean(axis=-1, keepdims=True)


class _Projection(NamedTuple):
    """A projection G of the rows."""

    cross: Floats  # M'GM
    totals: list[Floats]  # by factor, Z'GX
    traces: Floats  # tr(GZZ') by factor, then tr(G): what y'Gy expects of each variance


class _Regression(NamedTuple):
    """A regression on projected rows, and the moments of its residuals."""

    projection: _Projection
    combination: Floats  # (−β, 1), which turns M into the residuals
    inverse: Floats
    rank: int

    @classmethod
    def of(cls, projection: _Projection, nobs: int) -> _Regression:
        fit = fit_cross_product(projection.cross, nobs)
        return cls(projection, fit.combination, fit.inverse, fit.rank)

    def squares(self, form: _Projection) -> float:
        """Return the residuals' sum of squares, after another projection."""
        return float(self.combination @ form.cross @ self.combination)

    def expectation(self, form: _Projection, orthogonal: bool) -> Floats:
        """Return what that sum expects of each variance.

        The other projection lies within the regression's, unless the two are `orthogonal`.
        """
        fitted, row = self.inverse @ form.cross[:-1, :-1], form.traces.copy()
        for factor, (own, other) in enumerate(
            zip(self.projection.totals, form.totals, strict=True)
        ):
            leak = own @ self.inverse
            row[factor] += np.sum(leak @ fitted.T * own) - 2 * np.sum(leak * other)
        row[-1] += np.trace(fitted) * (1 if orthogonal else -1)
        return row


def _refusal(method: str, reason: str, remedy: str = "Use method='ml' or 'reml'") -> EcpanelError:
    return EcpanelError(f"method={method!r} does not cover this model: {reason}. {remedy}.")


def check_covered(method: str, layout: Layout, errors: ErrorStructure) -> None:
    """Raise unless the model is the one for which the estimators were derived."""
    options = {
        "random slopes": layout.slopes,
        "other_effects": layout.others,
        "weights": layout.weighted,
        "sampling_weights": layout.sampled,
        "dynamic=True": layout.dynamic,
        "no effects": not layout.factors,
        "variance_by": errors.levels is not None,
        "variance_formula": errors.terms,
        "effects that are correlated over time": layout.structures,
    }
    for option, used in (options | {f"{errors.title} errors": errors.links}).items():
        if used:
            remedy = "Use method='ml'" + " or 'reml'" * (not (layout.dynamic or layout.sampled))
            if layout.instruments:
                remedy = "With instruments, give entity= and effects='entity', and none of that"
            raise _refusal(method, f"it has {option}", remedy)


class _Regressions:
    """The regressions of one panel."""

    def __init__(self, method: str, sample: Sample, likelihood: InterceptLikelihood) -> None:
        self._method, self._layout, self._nobs = method, sample.layout, sample.layout.nobs
        rows, columns = rows_of(sample.panel, sample.layout), sample.working_columns()
        work = f"method={method!r}, with {rows.width - 1:,} regressors for each level,"
        check_memory(8 * rows.width * sum(rows.levels), work, "Use method='ml' or 'reml'")
        self._columns = columns
        self._sums = [
            np.vstack([totals_by(codes, count, _centred(some)) for some in columns.formed()]).T
            for codes, count in zip(rows.codes, rows.levels, strict=True)
        ]
        self._dummies = [
            indicators([codes], [count])
            for codes, count in zip(rows.codes, rows.levels, strict=True)
        ]
        self._counts = [np.bincount(codes) for codes in rows.codes]
        # tr(GZZ') and tr(G) of the grand mean, which the other projections leave out
        self._grand = np.array([*(counts @ counts / self._nobs for counts in self._counts), 1.0])

        totals = [sums[:, :-1] for sums in self._sums]
        total = _Projection(columns.cross(_centred), totals, self._nobs - self._grand)
        dimension = self._nobs - 1 - sum(count - 1 for count in rows.levels)
        traces = np.append(np.zeros(len(totals)), dimension)
        within = _Projection(likelihood.approximation.products[0], [0 * t for t in totals], traces)
        self._pooled, self._within = (_Regression.of(p, self._nobs) for p in (total, within))
        self._check()

    def _check(self) -> None:
        from scipy.sparse.csgraph import connected_components

        if self._pooled.rank == len(self._layout.names):
            raise _refusal(self._method, "it has no intercept", "Add one, or use method='ml'")
        if self._method in ("amemiya", "nerlove") and self._within.rank < self._pooled.rank:
            levels = " or ".join(unit(factor, True) for factor in self._layout.factors)
            reason = (
                f"some regressors vary only between {levels}, so the within regression would count "
                "them as part of the effects"
            )
            raise _refusal(self._method, reason, "Use method='swar', 'walhus' or 'ml'")
        if len(self._dummies) == 2:
            cells = self._dummies[0].T @ self._dummies[1]
            if connected_components(sparse.bmat([[None, cells], [cells.T, None]]))[0] > 1:
                raise _refusal(self._method, "its entities fall into sets that share no period")

    def _between(self, factor: int) -> _Projection:
        """Return the projection on a factor's means."""
        own, counts = self._dummies[factor], self._counts[factor]
        sums = self._sums[factor]
        means, cells = sums / counts[:, None], [dummies.T @ own for dummies in self._dummies]
        traces = [*(np.sum(shared.power(2) @ (1 / counts)) for shared in cells), len(counts)]
        totals = [shared @ means[:, :-1] for shared in cells]
        return _Projection(sums.T @ means, totals, traces - self._grand)

    def variances(self) -> Floats:
        """Return the factors' variances, which may be negative, and then the residual one."""
        if self._method == "nerlove":
            return self._nerlove()
        forms = [*map(self._between, range(len(self._dummies))), self._within.projection]
        if self._method == "swar":
            fits = [_Regression.of(form, self._nobs) for form in forms]
            self._check_between(fits)
        else:
            fits = [self._pooled if self._method == "walhus" else self._within] * len(forms)
        pairs = list(zip(fits, forms, strict=True))

        if self._method != "swar" and self._balanced:
            # The original papers take the residuals for the disturbances themselves.
            expected = self._nobs * np.eye(len(forms))
            expected[:, -1] = [*map(len, self._counts), forms[-1].traces[-1]]
        else:
            expected = np.array(
                [fit.expectation(f, fit is self._within and f is not forms[-1]) for fit, f in pairs]
            )
        variances = np.linalg.solve(expected, [fit.squares(form) for fit, form in pairs])
        if not variances[-1] > 0:
            raise _refusal(self._method, "its estimate of sigma2_resid is not positive")
        return np.asarray(variances, float)

    @property
    def _balanced(self) -> bool:
        one_key = len(self._layout.levels) == 1
        return not np.ptp(self._counts[0]) if one_key else self._layout.balanced

    def _check_between(self, fits: list[_Regression]) -> None:
        for factor, fit in zip(self._layout.ranked, fits, strict=False):
            if (count := self._layout.levels[factor]) <= fit.rank + 1:
                reason = f"a regression on the means of {count} {unit(factor, True)} fits them all"
                raise _refusal(self._method, reason, "Use method='walhus', 'ml' or 'reml'")

    def _nerlove(self) -> Floats:
        """Weigh each least-squares effect by its rows."""
        from scipy.sparse.linalg import lsqr

        roots = np.sqrt(np.concatenate(self._counts))
        design = sparse.hstack(self._dummies) @ sparse.diags_array(1 / roots)
        residuals = _centred(self._columns.combine(self._within.combination))
        limit = 100 + 10 * len(roots)
        solution = lsqr(design, residuals, 0, _LSQR_TOLERANCE, _LSQR_TOLERANCE, 0, limit)[0]
        effects = np.split(solution / roots, [len(self._counts[0])])
        spreads = [
            np.cov(own, fweights=counts, ddof=0) * len(own) / (len(own) - 1)
            for own, counts in zip(effects, self._counts, strict=False)
        ]
        return np.array([*spreads, self._within.squares(self._within.projection) / self._nobs])


def _generalised_least_squares(likelihood: Likelihood, variances: Floats, rescale: bool) -> Point:
    """Return the GLS estimate at these variances.

    With `rescale`, the coefficients' information takes its residual variance from the GLS
    regression itself, as plm's and linearmodels' standard errors do.
    """
    forms, head = likelihood.expansion(variances).forms.value, slice(likelihood.regressors)
    beta = np.linalg.solve(forms[head, head], forms[head, -1])
    point = likelihood.evaluate(np.append(beta, variances))
    if rescale:
        resid = (forms[-1, -1] - beta @ forms[head, -1]) / (likelihood.nobs - len(beta))
        point.expected[head, head] *= variances[-1] / resid
    return point


@dataclass(frozen=True, eq=False)
class MomentEstimator(WaldEstimator):
    """Wald's tests are at its own estimates, and the others are those of the likelihood, `ml`.

    LRC_α is the same test, to first order, at any root-n-consistent estimates. But on real panels
    moment estimates can lie too far from the maximum for its corrections, and Nerlove's are not
    consistent with few periods. So it is evaluated at the maximum, which costs little.
    """

    ml: MaximumLikelihood
    negative: dict[str, float]  # the estimates that were set to zero

    titles: ClassVar = {
        "swar": "Swamy-Arora",
        "amemiya": "Amemiya",
        "walhus": "Wallace-Hussain",
        "nerlove": "Nerlove",
    }

    @classmethod
    def fit(cls, method: str, objective: PanelObjective, sample: Sample, **options: Any) -> Self:
        check_covered(method, sample.layout, sample.errors)
        ml = MaximumLikelihood.fit("ml", objective, sample)
        likelihood, rescale = ml.objective.likelihood, sample.cov_type == "unadjusted"
        assert isinstance(likelihood, InterceptLikelihood)
        variances = _Regressions(method, sample, likelihood).variances()
        negative = {
            f"sigma2_{factor}": float(value) / sample.parameters.scale**2
            for factor, value in zip(sample.layout.ranked, variances, strict=False)
            if value < 0
        }
        estimate = _generalised_least_squares(likelihood, variances.clip(0), rescale)
        fitted = sample.at(estimate)
        return cls(with_covariance(ml.objective, fitted), (estimate,), fitted, method, ml, negative)

    @property
    def loglik(self) -> float:
        return self.maxima[0].value + self.fitted.parameters.constant(reml=False)

    def _tester(self, keywords: Mapping[str, Any], jacobian: Floats) -> Inference:
        """Wald's test is the default for coefficients, as it is in plm and Stata."""
        options = read_options(keywords)
        if options.method != "wald":
            on_variances = jacobian[:, self.fitted.parameters.variances].any()
            chosen = "method" in keywords or options.calibration or options.supplied
            return self.ml if on_variances or chosen else self
        if options.small_sample and self.fitted.cov_type == "unadjusted":
            raise EcpanelError(
                f"calibration={options.calibration!r} allows for the error in likelihood estimates "
                "of the variances. Use it on model.fit('reml')."
            )
        if options.calibration == "bootstrap":
            raise EcpanelError(
                "The bootstrap refits by maximum likelihood, so it does not fit the Wald statistic "
                "of moment estimates. Leave out method=."
            )
        return self

    def name_test(self, options: Options) -> str:
        if options.method == "lrc" and options.calibration is None:
            return f"Wald's test for coefficients, and for variances from {LRC}"
        return super().name_test(options)

    def rejected_bounds(self, level: float) -> RejectedBounds:
        """Ask the likelihood, whose score a moment estimate does not make zero."""
        return self.ml.rejected_bounds(level)

    def notes(self, level: float) -> Iterator[Note]:
        negative = [
            Note(f"The moment estimate of {name} is negative ({value:.4g}) and was set to 0.")
            for name, value in self.negative.items()
        ]
        yield from merged(negative)
        refused = [
            name
            for name, value in self.fitted.variances.items()
            if value > 0 and self.ml.test({str(name): value}, {}).pval < 1 - level
        ]
        if refused:
            cause = CORRELATED
            if self.method == "nerlove":
                cause = "Nerlove's estimates are biased unless every level has many rows."
            yield Note(
                f"The likelihood rejects the moment estimate of {listing(refused)}. {cause}",
                "Compare model.fit('ml'), and see fit.diagnostics().",
                "variances rejected",
            )
