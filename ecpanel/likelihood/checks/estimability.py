"""Say in the user's terms why a model has no estimate."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ecpanel.data.layout import FACTORS, Layout, unit
from ecpanel.data.terms import INTERCEPT
from ecpanel.likelihood.checks.identification import (
    MAX_DENSE_LEVELS,
    NoResidualError,
    TooLargeError,
    UnidentifiedError,
)
from ecpanel.likelihood.checks.rank import CollinearError, Dependence
from ecpanel.likelihood.checks.redundancy import without_terms
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics.compiled import Floats

_MOST_DIGITS = 50  # the variance of a variance is a fourth power, and must stay a double


def _obstacle(layout: Layout, factor: str) -> str | None:
    """Return what keeps a factor's variance from being estimated in any model."""
    if layout.levels[factor] == 1:
        return f"there is only one {unit(factor)}"
    if layout.levels[factor] == layout.nobs:
        return f"each {unit(factor)} has only one row"
    return None


def _alternative(layout: Layout, factor: str) -> str:
    """Say how to do without a factor."""
    if factor not in FACTORS and factor not in layout.written:
        return f"Leave {factor!r} out of other_effects."
    if layout.linked and factor == "entity" and not layout.written:
        several = layout.effects == "twoway" and layout.levels[factor] > 1
        return f"Use effects={'time' if several else 'none'!r}."
    if layout.written:  # the formula selects the effects, so effects= cannot
        if len(layout.factors) == 1:
            return "Check the group, or use ordinary least squares."
        return f"Leave the effect of {layout.key_names[factor]!r} out of the formula."
    other = "time" if factor == "entity" else "entity"
    if layout.others and (other not in layout.levels or _obstacle(layout, other)):
        return f"Give {layout.others[0]!r} as {factor}=, and leave it out of other_effects."
    if other not in layout.levels:
        return "Check the key, or use ordinary least squares."
    obstacle = _obstacle(layout, other)
    if obstacle is None:
        both = layout.levels["entity"] + layout.levels["time"] - 1
        if len(layout.names) >= both:  # room for both sets of dummies
            return f"Use effects={other!r}, without any {unit(other)} dummies."
        return f"Use effects={other!r}."
    return (
        f"Nor can sigma2_{other} with effects={other!r}, since {obstacle}. Check entity= and "
        "time=; if they are right, these data need ordinary least squares."
    )


def check_levels(layout: Layout) -> None:
    """Raise if a factor has too few levels or too few rows in them, whatever the regressors are."""
    for factor in sorted(layout.factors, key=layout.levels.__getitem__):
        if obstacle := _obstacle(layout, factor):
            raise EcpanelError(
                f"sigma2_{factor} cannot be estimated: {obstacle}. {_alternative(layout, factor)}"
            )


def _too_large(layout: Layout, gigabytes: float) -> str:
    first, second, *rest = layout.ranked
    cause = f"The smaller factor, {second}, has {layout.levels[second]:,} levels"
    remedy = "use effects='entity' or effects='time'"
    if layout.linked:
        cause = f"With {layout.linked_by} the factor {second} has {layout.levels[second]:,} levels"
        remedy = "use effects='entity'"
    if layout.others or layout.written:
        counts = ", ".join(f"{name} ({layout.levels[name]:,} levels)" for name in (second, *rest))
        cause = f"Beside {first}, too many levels are crossed with one another: {counts}"
        remedy = f"do without {second}. {_alternative(layout, second)[:-1]}"
    fewer = ", and fewer with random slopes" * bool(layout.slopes)
    return (
        f"{cause}; the limit is {MAX_DENSE_LEVELS:,} that nesting does not separate{fewer}. The "
        f"fit would need about {gigabytes:,.0f} GB of memory. Merge levels, or {remedy}. "
        "solver='auto' takes far more levels, but only for ML or REML with random intercepts, "
        "independent errors of one variance, no dynamic=True, and rows in memory."
    )


def _unidentified(layout: Layout, ranks: list[int]) -> EcpanelError:
    involved = [layout.ranked[rank] for rank in ranks]
    factor = next((name for name in layout.others[::-1] if name in involved), involved[-1])
    twins = " and ".join(
        f"sigma2_{name}" for name in layout.factors if name in set(involved) - {factor}
    )
    cause = f"the regressors fit the mean of every {unit(factor)}, as its dummies do"
    if twins:
        cause = (
            f"it cannot be told apart from {twins}: given the regressors, these factors group the "
            "rows in the same way"
        )
    remedy = _alternative(layout, factor)
    remedy += f" To keep sigma2_{factor}, drop those regressors instead." * (not twins)
    if layout.instruments and not twins:
        remedy = "For their slopes, add entity_mean() of each instrument and exogenous regressor."
    if len(involved) > 2:  # without one of three, the model would be a narrower one
        return EcpanelError(f"sigma2_{factor} cannot be estimated: {cause}. {remedy}")
    return without_terms(layout, factor, (INTERCEPT,), cause, remedy)


def check_rows(layout: Layout) -> None:
    """Raise if the regressors leave too few rows for any model."""
    if layout.nobs > len(layout.names) + 1:
        return
    message = (
        f"Too few rows: {layout.nobs} rows and {len(layout.names)} regressors leave nothing to "
        "estimate sigma2_resid from, with any effects=. Use fewer regressors or more rows."
    )
    if len(layout.names) > layout.nobs:
        message += (
            " So many regressors are collinear, and drop_collinear=True may leave few enough."
        )
    raise EcpanelError(message)


def _exact_fit(layout: Layout, names: list[str]) -> str:
    cause = f"is fitted exactly by {listing(names)}" if names else "is all zeros"
    if names == ["Intercept"]:
        cause = "is constant"
    return (
        f"The residual variance is zero: {layout.dependent!r} {cause}. Check that the "
        "dependent variable varies and is not among the regressors."
    )


def _collinear(layout: Layout, dependence: Dependence) -> str:
    """Spell out the first relation only, so that the message lists no more than it must."""
    *columns, last = dependence.first_relation()
    parts, count = [layout.names[column] for column in columns], len(layout.names)
    if last == count:
        return _exact_fit(layout, parts)
    name, *others = (layout.names[column] for column in dependence.dependent if column < count)
    if len(others) + 1 == count:
        return (
            f"Every regressor ({listing(layout.names)}) is zero in every row. Check the data, or "
            "use other regressors."
        )
    if not parts:
        message = f"The regressor {name!r} is zero in every row, so it is collinear. Drop it."
    elif parts == ["Intercept"]:
        message = f"The regressor {name!r} is constant, so collinear with 'Intercept'. Drop it."
    else:
        message = (
            f"The regressors are collinear: {name!r} is a linear combination of {listing(parts)}. "
            "Drop one of them; if they are powers of one variable, centring it may be enough."
        )
    return f"{message} Or pass drop_collinear=True, which drops {listing([name, *others])}."


def _no_residual(layout: Layout, dof: int) -> str:
    name = repr(layout.dependent)
    if dof > 0:
        cause = "The residual variance is zero, so sigma2_resid cannot be estimated"
        groups = " and each ".join(map(unit, layout.factors))
        remedy = f"Check that {name} varies within each {groups}, and not only with the regressors"
    else:
        cause = f"Too few rows ({layout.nobs}) to estimate sigma2_resid"
        remedy = "Use more rows or fewer regressors"
    if layout.written:
        remedy += "; fewer random terms may work" * (len(layout.factors) > 1)
    elif layout.others:
        remedy += f"; leaving {listing(layout.others)} out of other_effects may work"
    elif layout.effects == "twoway":
        remedy += "; effects='entity' or effects='time' may work"
    return f"{cause}: the regressors and the effects fit {name} exactly. {remedy}."


def check_range(layout: Layout, basis: Floats) -> None:
    """Raise if a column, which `basis` scales to one, is in units that could overflow."""
    digits = -np.log10(np.diag(basis))
    for name, size in zip((*layout.names, layout.dependent), digits, strict=True):
        if abs(size) > _MOST_DIGITS:
            scaled = ", times the root of the weights," if layout.weighted else ""
            raise EcpanelError(
                f"The variation in {name!r}{scaled} is of the order of 1e{size:.0f}; outside "
                f"1e-{_MOST_DIGITS} to 1e{_MOST_DIGITS} the results can overflow. Change its units."
            )


@contextmanager
def explained(layout: Layout) -> Iterator[None]:
    """Turn the failures of the checks on rank and identification into an `EcpanelError`."""
    try:
        yield
        return
    except CollinearError as error:
        message = _collinear(layout, error.dependence)
    except NoResidualError as error:
        message = _no_residual(layout, error.dof)
    except UnidentifiedError as error:
        raise _unidentified(layout, error.factors) from None
    except TooLargeError as error:
        message = _too_large(layout, error.gigabytes)
    raise EcpanelError(message) from None
