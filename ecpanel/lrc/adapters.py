"""Criteria made from other packages' models. Those packages are never imported."""

from __future__ import annotations

import copy
from collections.abc import Mapping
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
    """Make a criterion from a statsmodels likelihood model, or from its fitted result.

    The parameters are those of the result's `params`, named as in `model.exog_names`. With
    `robust`, I_n is the outer product of the observations' scores, so tests allow a misspecified
    likelihood but not dependent observations. Without it, I_n = H_n.
    """
    cov_type = str(getattr(model, "cov_type", "nonrobust"))
    # A copy, because the settings changed below belong to the caller's model.
    model = copy.copy(getattr(model, "model", model))
    _check(model, robust)
    if cov_type != "nonrobust" and not (robust and cov_type.upper().startswith("HC")):
        warn(f"The result's cov_type={cov_type!r} is not carried over. {_own_variance(robust)}")
    if getattr(model, "scaletype", None) not in (None, 1) and not robust:
        warn(f"The GLM's scale={model.scaletype!r} is not carried over. {_own_variance(robust)}")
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


def _ancestry(instance: object) -> list[str]:
    return [kind.__name__ for kind in type(instance).__mro__]


def _own_variance(robust: bool) -> str:
    if robust:
        return "Observations count as independent; for another I_n, use Criterion(score_variance=)."
    return "The likelihood counts as correct; pass robust=True, or use Criterion(score_variance=)."
