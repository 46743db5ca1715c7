"""The terms of an effect, and the names of their variances and covariances."""

from __future__ import annotations

from itertools import combinations

INTERCEPT = "Intercept"
ERRORS = "resid"  # stands for the errors in place of a factor; no effect can have this name
Groups = tuple[tuple[str, ...], ...]  # an effect's terms; those of one group are correlated
PLAIN: Groups = ((INTERCEPT,),)
SORTING = "sorting"  # the term of a sorted factor that is the quality of its movers


def term_name(factor: str, term: str) -> str:
    """Name one term of an effect, as in "entity" and "entity[x]"."""
    return factor if term == INTERCEPT else f"{factor}[{term}]"


def variance_names(factor: str, terms: tuple[str, ...]) -> list[str]:
    """Name the variances of some terms."""
    return [f"sigma2_{term_name(factor, term)}" for term in terms]


def pair_names(prefix: str, factor: str, group: tuple[str, ...]) -> list[str]:
    """Name the covariances ("cov") or correlations ("corr") within a group."""
    return [f"{prefix}_{factor}[{first}, {second}]" for first, second in combinations(group, 2)]
