"""Criteria made from other packages' models. Those packages are never imported."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ecpanel.lrc.criterion import Criterion
from ecpanel.messages import EcpanelError, warn

# Classes whose loglike, score and hessian are not one function of the named parameters.
_UNSUITABLE = {
    "GEE": "it has estimating equations and no likelihood",
    "MixedLM": "it concentrates parameters out of its likelihood",
    "MultinomialModel": "its parameters form a matrix",
    "RegressionModel": "it concentrates the error variance out of its likelihood",
    "RLM": "it has no likelihood",
    "TimeSeriesModel": "it transforms its parameters and scales its Hessian",
}
_UNIT_SCALE = {"Binomial", "NegativeBinomial", "Poisson"}


def from_statsmodels(
    model: Any,
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    robust: bool = True,
) -> Criterion:
    """Make a criterion from a statsmodels likelihood model.

    The parameters are those of the result's `params`, named as in `model.exog_names`.

    Parameters
    ----------
    model : statsmodels model or result
        Only a result's model is used. A warning names each option of its fit that is lost.
    bounds : dict, optional
        ``{name: (low, high)}``, with None for an open side.
    robust : bool
        Whether to estimate the score's variance by the outer product of the observations' scores.
        Tests then allow a misspecified likelihood, but not dependent observations.

    Returns
    -------
    Criterion

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> from ecpanel.lrc import from_statsmodels
    >>> logit = smf.logit("hybrid ~ size", rice.assign(hybrid=1 * (rice["varieties"] == "high")))
    >>> from_statsmodels(logit, bounds={"size": (0, None)}).names
    ('Intercept', 'size')
    """
    # A copy, because the settings changed below belong to the caller's model.
    source, model = model, copy.copy(getattr(model, "model", model))
    _check(model, robust)
    for message in (*_lost_restrictions(source, bounds), *_lost_variance(source, model, robust)):
        warn(message)
    model.scaletype = None  # or a GLM estimates its scale again at every point
    model._transparams = False  # or an unfitted NegativeBinomial takes log(alpha) for alpha
    repeats = np.reshape(getattr(model, "freq_weights", 1.0), (-1, 1))

    def score_variance(theta: np.ndarray) -> np.ndarray:
        # A row that stands for w observations holds w times their score and counts w times.
        scores = model.score_obs(theta)
        return scores.T @ (scores / repeats)

    return Criterion(
        model.loglike,
        model.score,
        model.hessian,
        names=list(model.exog_names),
        nobs=len(model.endog),
        scale="sum",
        bounds=bounds,
        score_variance=score_variance if robust else None,
    )


def _check(model: Any, robust: bool) -> None:
    causes = [_UNSUITABLE[name] for name in _ancestry(model) if name in _UNSUITABLE]
    if not all(hasattr(model, name) for name in ("loglike", "score", "hessian", "exog_names")):
        causes.append("it is not a statsmodels model with loglike, score and hessian")
    if "GLM" in _ancestry(model) and _UNIT_SCALE.isdisjoint(_ancestry(model.family)):
        causes.append(f"the scale of its {type(model.family).__name__} family is not in its params")
    name = type(model).__name__
    if causes:
        raise EcpanelError(
            f"Cannot make a criterion from {name}: {causes[0]}. "
            "Give its value, score and Hessian in all parameters to ecpanel.lrc.Criterion."
        )
    if not np.all(getattr(model, "iweights", 1.0)):
        raise EcpanelError("A GLM has no Hessian when a weight is zero. Drop those rows.")
    if robust and not hasattr(model, "score_obs"):
        raise EcpanelError(f"{name} has no score_obs to estimate I_n from. Pass robust=False.")


def _lost_restrictions(source: Any, bounds: Mapping[str, Any] | None) -> Iterator[str]:
    """Describe what kept a result's estimate from being the maximum of its model's likelihood."""
    settings = getattr(source, "mle_settings", None) or {}
    if _is_regularized(source):
        yield (
            "The penalty of fit_regularized is not carried over, nor is its choice of regressors: "
            "the criterion is the plain likelihood in all parameters. If that is what you want, "
            "pass result.model."
        )
    elif hasattr(source, "results_constrained") or settings.get("constraints"):
        yield (
            "The result's constraints are not carried over: the criterion leaves all parameters "
            "free. Pass result.model, and give the constraints to test() as the hypothesis; its "
            "`restricted` is the constrained estimate."
        )
    if bounds is None and _limits_anything(settings.get("bounds")):
        yield (
            "The bounds of the result's fit are not carried over. Give them to from_statsmodels, "
            "as bounds={name: (lower, upper)}."
        )


def _is_regularized(source: Any) -> bool:
    """Recognise an L1 result, an elastic net's, and the refit on what an elastic net kept."""
    plain = any(name.startswith("RegularizedResults") for name in _ancestry(source))
    return plain or hasattr(source, "trimmed") or bool(getattr(source, "regularized", False))


def _limits_anything(bounds: Any) -> bool:
    """Read SciPy's bounds, which are pairs with None for no limit, or a `Bounds`."""
    limits = np.append(bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    return bool(np.isfinite(np.array(limits, dtype=float)).any())


def _lost_variance(source: Any, model: Any, robust: bool) -> Iterator[str]:
    """Describe the options of a result's own inference that the criterion's does not follow."""
    cov_type = str(getattr(source, "cov_type", "nonrobust"))
    if cov_type != "nonrobust" and not (robust and cov_type.upper().startswith("HC")):
        yield f"The result's cov_type={cov_type!r} is not carried over. {_own_variance(robust)}"
    scale = getattr(model, "scaletype", None)
    if scale is None and "GLM" in _ancestry(model):  # each fit overwrites the model's setting
        scale = float(getattr(source, "scale", 1))
    if scale not in (None, 1) and not robust:
        yield f"The GLM's scale={scale!r} is not carried over. {_own_variance(robust)}"
    if getattr(source, "use_t", False):
        yield (
            "The result's use_t=True is not carried over: tests and intervals use the normal and "
            "chi-square distributions. If that is what you want, pass result.model."
        )


def _ancestry(instance: object) -> list[str]:
    return [kind.__name__ for kind in type(instance).__mro__]


def _own_variance(robust: bool) -> str:
    if robust:
        return "Observations count as independent; for another I_n, use Criterion(score_variance=)."
    return "The likelihood counts as correct; pass robust=True, or use Criterion(score_variance=)."
