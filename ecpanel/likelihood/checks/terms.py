"""Whether a model's random terms are independent columns, and leave the errors a variance."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ecpanel.data.layout import Layout, unit
from ecpanel.data.terms import INTERCEPT
from ecpanel.likelihood.checks.rank import find_dependence, has_full_rank, whitener
from ecpanel.likelihood.checks.redundancy import without_terms
from ecpanel.likelihood.expansion import expand
from ecpanel.likelihood.search.maxima import Likelihood
from ecpanel.likelihood.search.unweighted_means import fit_cross_product
from ecpanel.likelihood.sums.first_pass import upper_triangle
from ecpanel.likelihood.sums.terms import TermSums
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.tolerances import ROUNDING

# Ratios at which effects are as good as fixed. Between them, errors that are really there hardly
# change the sum of squares, while without any it falls as the ratio grows.
_FIXED, _MORE_FIXED, _FALL = 1e9, 1e11, 0.05
_ALL_BUT_FIXED = 1e6  # a ratio at which the derivatives still have their digits
_UNSEEN_ERRORS = 0.5  # of the pooled residuals' variance: a start, where the rows give none


def rotation_of(layout: Layout, factor: str, triangle: Floats | None) -> Floats:
    """Return what makes each group of a factor's terms orthonormal, given the R of all of them."""
    if triangle is None:
        return np.ones((1, 1))
    rotations, first = [], 0
    for group in layout.groups_of(factor):
        own = upper_triangle(triangle[:, first : first + len(group)].copy())
        if not has_full_rank(own):
            *others, last = (group[place] for place in find_dependence(own).first_relation())
            cause = f"a linear combination of {listing(others)}" if others else "zero in every row"
            cause = "constant" if others == [INTERCEPT] else cause
            raise without_terms(layout, factor, (last,), f"it is {cause}")
        rotations.append(whitener(own, layout.nobs))
        first += len(group)
    return block_diag(*rotations)


def residual_variance(
    layout: Layout, likelihood: Likelihood, sums: TermSums, unit_ratios: Floats
) -> float:
    """Return the errors' variance, were the effects fixed. Raise if they fit the rows exactly.

    Fixed effects that leave no degree of freedom fit any rows, which says nothing of the errors.
    At the `unit_ratios`, an average level has the variance of its errors.
    """
    statistics, count = likelihood.statistics, likelihood.regressors
    dof = sums.dimensions.sum()
    if len(layout.factors) == 1:
        fit = fit_cross_product(sums.within[0], layout.nobs)
        squares, left = fit.squares, dof - fit.rank
        exact = squares < layout.nobs * ROUNDING
    else:
        sample = likelihood.approximate_statistics or statistics
        forms = (expand(sample, False, r * unit_ratios).forms.value for r in (_FIXED, _MORE_FIXED))
        before, squares = (
            1 / np.linalg.pinv(form, 0, hermitian=True)[count, count] for form in forms
        )
        exact, left = not squares > _FALL * before, dof
        if exact:  # the slope of log|V| counts the dimensions that the effects take
            ratios = _ALL_BUT_FIXED * unit_ratios
            left = layout.nobs - count - ratios @ expand(statistics, True, ratios).logdet.gradient
    if left < 0.5:
        return _UNSEEN_ERRORS
    if exact:
        effects = "; ".join(f"{listing(layout.terms_of(f))} by {f!r}" for f in layout.factors)
        raise EcpanelError(
            f"sigma2_resid cannot be estimated: the regressors and the random terms ({effects}) "
            f"fit {layout.dependent!r} exactly. Check that it varies within each "
            f"{unit(layout.ranked[0])}, and not only with them."
        )
    return float(squares / dof)
