"""Remedies that lie in a fit's own options. None is given that is in place, or weaker than it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecpanel.covariance.ar1.structure import AR1
from ecpanel.covariance.errors import option_for
from ecpanel.covariance.levels import LEAST_ROWS, MOST_LEVELS, are_noisy
from ecpanel.covariance.noise import AR1Noise
from ecpanel.postfit.diagnostics.advice.lags import for_dynamics
from ecpanel.postfit.diagnostics.advice.rewriting import Rewriting, quoted
from ecpanel.postfit.diagnostics.advice.variation import Variation
from ecpanel.postfit.fitted import FittedModel
from ecpanel.vcov.independent_groups import keeps_entities_whole


class Asked(NamedTuple):
    """The fit that the user has."""

    method: str
    fitted: FittedModel
    covers_all: bool  # its estimator takes any structure of the errors

    def refit(self, cov_type: str, clusters: str | None = None) -> str:
        """Return the call for the same estimator with another covariance."""
        method = "" if self.method == "ml" else f"{self.method!r}, "
        by = "" if clusters is None else f", clusters={clusters!r}"
        return f"model.fit({method}cov_type={cov_type!r}{by})"

    def refit_alike(self) -> str:
        """Return the call for the same estimator and covariance."""
        if self.fitted.cov_type == "unadjusted":
            return "model.fit()" if self.method == "ml" else f"model.fit({self.method!r})"
        clusters = self.fitted.clusters
        return self.refit(self.fitted.cov_type, None if clusters is None else clusters.name)

    @property
    def allows_serial_correlation(self) -> bool:
        """Whether its covariance is summed over groups that hold whole entities."""
        fitted = self.fitted
        return fitted.cov_type != "unadjusted" and all(
            keeps_entities_whole(groups.codes, fitted.panel)
            for groups in fitted.groupings(fitted.cov_type).values()
        )


def for_missing_effect(fitted: FittedModel, key: str, effects: str) -> str:
    """Answer an effect of a key that has none; `effects` is the option that would add it."""
    if not fitted.layout.written:
        return f"ErrorComponents.from_formula(..., effects={effects!r})"
    terms, columns = Rewriting(fitted.panel), fitted.panel.key_sources[key].names
    terms.add(f"(1 | {':'.join(quoted(str(column)) for column in columns)})")
    return terms.extending(())


def for_distribution(asked: Asked) -> str:
    """Answer unequal variances, or errors that are not normal."""
    if asked.fitted.cov_type == "unadjusted":
        return asked.refit("robust")
    return f"None is needed: this fit's {asked.fitted.cov_type} covariance allows for it."


def for_levels(asked: Asked, key: str) -> str:
    """Answer variances that differ between a key's levels, by a variance each if that is sound."""
    fitted, robust = asked.fitted, for_distribution(asked)
    counts = np.bincount(fitted.panel.keys[key].codes)
    possible = len(counts) <= MOST_LEVELS and counts.min() >= LEAST_ROWS and not are_noisy(counts)
    if not possible or len(fitted.layout.error_variances) > 1 or fitted.errors.terms:
        return robust
    model = f"ErrorComponents.from_formula(..., variance_by={_key_argument(fitted, key)!r})"
    model += "" if asked.covers_all else ".fit()"
    return f"{model}, or {robust}" if fitted.cov_type == "unadjusted" else f"For precision, {model}"


def _key_argument(fitted: FittedModel, key: str) -> str:
    """Return the column of a key, or its role if it has several."""
    names = fitted.panel.key_sources[key].names
    return str(names[0]) if len(names) == 1 and fitted.panel.key_sources[key].level is None else key


def for_noise() -> str:
    """Answer AR(1) errors whose correlation dies out too slowly."""
    return f"ErrorComponents.from_formula(..., {option_for(AR1Noise.name)})"


def for_serial_correlation(asked: Asked, variation: Variation) -> str:
    """Answer errors that are correlated over time."""
    errors, dynamics = asked.fitted.errors, asked.fitted.panel.dynamics
    if dynamics is not None:  # with a lagged outcome it biases the estimates, whatever the sandwich
        return for_dynamics(variation, max(dynamics.history.lags.values()) + 1)
    if own := errors.serial_test():
        names = list(own.parameters) if own.parameters[1:] else own.parameters[0]
        return f"Keep {option_for(errors.name)}; fit.conf_int(parameters={names!r}) gives its size"
    model = f"ErrorComponents.from_formula(..., {option_for(AR1.name)})"
    model += "" if asked.covers_all else ".fit()"
    if asked.allows_serial_correlation:
        return f"The coefficients' tests allow for it already. For the variances, {model}"
    if asked.fitted.clusters is not None:  # clustering by entity would give up the user's clusters
        return f"These clusters split entities. Choose ones that do not, or {model}"
    return f"{model}, or {asked.refit('clustered')}"
