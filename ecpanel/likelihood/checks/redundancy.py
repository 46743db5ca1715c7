"""Random terms whose variances and covariances the data do not all identify.

The rows' covariance V is linear in those parameters. Their information is the Gram matrix of that
map, so its null space holds the directions in which the likelihood is flat. If fewer parameters
give all the same matrices V, the model is reduced to those. If not, it keeps its flat directions,
since to hold any of them fixed would lose some of those matrices.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from ecpanel.data import Layout, Panel
from ecpanel.data.layout import unit
from ecpanel.data.remarks import Remark
from ecpanel.data.terms import INTERCEPT, Groups, pair_names, variance_names
from ecpanel.likelihood.checks.identification import NO_INFORMATION
from ecpanel.likelihood.domain import ParameterBlock, effect_entries
from ecpanel.likelihood.expansion import Statistics, expand
from ecpanel.likelihood.search.maxima import Likelihood
from ecpanel.messages import EcpanelError, listing, warn
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.cones import congruence, entries_of, places_of

_ROUNDED = 1e-7  # a smaller share of a direction, or of a matrix's largest eigenvalue, is zero
_MOST_NAMED = 4


class ReducibleError(EcpanelError):
    """Fewer parameters give the same model. It is a refusal where the rows are not in memory."""

    def __init__(self, message: str, groups: Mapping[str, Groups], remark: Remark) -> None:
        super().__init__(message)
        self.groups, self.remark = groups, remark

    def __reduce__(self) -> tuple:
        return type(self), (str(self), self.groups, self.remark)

    def reduce(self, panel: Panel) -> Panel:
        """Return the panel of the smaller model, and say what it leaves out."""
        warn(self.remark.warning)
        for factor, groups in self.groups.items():
            panel = panel.regrouped(factor, groups)
        return replace(panel, caveats=(*panel.caveats, self.remark.caveat))


def without_terms(
    layout: Layout, factor: str, terms: tuple[str, ...], cause: str, remedy: str = "Leave it out."
) -> EcpanelError:
    """Make the error that leaves some terms out. An effect that an option asks for is refused."""
    kept = (tuple(t for t in group if t not in terms) for group in layout.groups_of(factor))
    groups = tuple(filter(None, kept))
    message = f"{' and '.join(variance_names(factor, terms))} cannot be estimated: {cause}. "
    needed = factor not in layout.written or (factor == "entity" and layout.dynamic is not None)
    if not groups and (needed or len(layout.factors) == 1):
        return EcpanelError(message + remedy)
    slopes = [term for term in terms if term != INTERCEPT]
    what = ["intercept"] if INTERCEPT in terms else []
    if slopes:
        what.append(f"term{'s' * (len(slopes) > 1)} {listing(slopes)}")
    caveat = (
        f"Left out as not identified: the random {' and '.join(what)} by "
        f"{layout.key_names.get(factor, factor)!r}, since {cause}."
    )
    remark = Remark(caveat, "The likelihood is the same without it.")
    return ReducibleError(message + remedy, {factor: groups}, remark)


def unidentified_remark(names: Sequence[str]) -> Remark:
    """Name the parameters that change along the flat directions."""
    return Remark(
        f"Left out as not identified: {', '.join(names)}. Many values fit equally well, and give "
        "the same coefficients and the same other estimates.",
        "They are NaN in fit.variance_components.",
    )


def _information(statistics: Statistics, count: int, reml: bool, dof: int) -> Floats:
    """Return tr(VₐV_b) for so many parameters of the effects, and last for sigma2_resid."""
    pooled = expand(statistics, reml, np.zeros(count))
    upper = np.triu(pooled.information)
    traces = pooled.logdet.gradient[:, None]
    return np.block([[upper + np.triu(upper, 1).T, traces], [traces.T, dof]])


def _units(full: Floats, blocks: Sequence[ParameterBlock]) -> Floats:
    """Return the size of each Vₐ. A covariance's may be 0, so it has that of its variances."""
    entries = effect_entries(blocks).tolist()
    sizes = np.sqrt(np.diag(full).clip(0))
    by_term = {(f, i): size for (f, i, j), size in zip(entries, sizes, strict=False) if i == j}
    return np.append([np.sqrt(by_term[f, i] * by_term[f, j]) for f, i, j in entries], sizes[-1])


def _null_space(gram: Floats, units: Floats) -> Floats:
    """Return orthonormal rows that span it."""
    values, vectors = np.linalg.eigh(gram / np.outer(units, units))
    null = vectors[:, values < NO_INFORMATION]
    null[np.linalg.norm(null, axis=1) < _ROUNDED] = 0.0
    return np.linalg.qr(null / units[:, None])[0].T if null.size else null.T


def find_flat_directions(
    layout: Layout, likelihood: Likelihood, rotations: Sequence[Floats], spare: bool
) -> Floats:
    """Return as rows those of the effects, under REML. Raise if a smaller model is the same.

    If the rows have `spare` dimensions, sigma2_resid is in no doubt.
    """
    statistics, effects = likelihood.statistics, likelihood.blocks[:-1]
    count = len(likelihood.moments) - 1
    doubted = slice(count if spare else None)
    sample = likelihood.approximate_statistics if spare else None
    for levels in filter(None, (sample, statistics)):
        full = _information(levels, count, False, layout.nobs)
        left = _information(levels, count, True, layout.nobs - likelihood.regressors)
        units = _units(full, effects)
        if units.all():  # a sample may lack a term
            flat = _null_space(left[doubted, doubted], units[doubted])
            if not len(flat):  # what a sample of the levels identifies, all of them do
                return np.empty((0, count))

    ends = np.cumsum([len(block.names) for block in effects])
    places = dict(zip(effects, np.split(np.arange(count), ends), strict=False))
    _check_linked(layout, places, full, rotations)
    for block in sorted(effects, key=lambda block: -layout.variance_names.index(block.names[0])):
        factor, terms = _terms_of(layout, block)
        if (np.diag(left) < NO_INFORMATION * units**2)[places[block]].all():
            cause = f"the regressors fit it in every {unit(factor)}"
            raise without_terms(layout, factor, terms, cause)
        if _is_contained(block, places, full, units):
            cause = "the other random terms can take its place"
            raise without_terms(layout, factor, terms, cause)
    if flat[:, count:].any():
        traded = np.abs(flat[:, count] @ flat[:, :count]).argmax()  # most, against sigma2_resid
        factor = layout.ranked[effect_entries(effects)[traded, 0]]
        raise EcpanelError(
            f"sigma2_resid cannot be estimated: the random terms by {factor!r} can act just as the "
            f"errors do, as when every {unit(factor)} has one row for each term, at the same "
            "values. For any covariance between an entity's periods, leave out those terms and use "
            "errors='unstructured', with entity= and time=. Or else drop a slope. For a variance "
            "in each period or category, use variance_by=."
        )
    return flat[:, :count]


def _terms_of(layout: Layout, block: ParameterBlock) -> tuple[str, tuple[str, ...]]:
    factor = layout.ranked[block.factor or 0]
    return factor, tuple(layout.terms_of(factor)[term] for term in block.terms)


def _check_linked(
    layout: Layout,
    places: Mapping[ParameterBlock, np.ndarray],
    full: Floats,
    rotations: Sequence[Floats],
) -> None:
    """Raise if a group falls into parts, between which no covariance enters V."""
    groups: dict[str, Groups] = dict.fromkeys(layout.factors, ())
    lost: list[str] = []
    for block, own in places.items():
        factor, terms = _terms_of(layout, block)
        turn = rotations[block.factor or 0][np.ix_(block.terms, block.terms)]
        back = congruence(np.linalg.inv(turn).astype(float))  # from the user's entries
        sizes = np.diag(back.T @ full[np.ix_(own, own)] @ back)[places_of(len(terms))]
        linked = sizes > NO_INFORMATION * np.sqrt(np.outer(np.diag(sizes), np.diag(sizes)))
        part = dict(zip(terms, connected_components(linked)[1], strict=True))
        groups[factor] += tuple(
            tuple(term for term in terms if part[term] == each)
            for each in dict.fromkeys(part.values())
        )
        pairs = zip(combinations(terms, 2), pair_names("cov", factor, terms), strict=True)
        lost += [name for (first, second), name in pairs if part[first] != part[second]]
    if lost:
        names, cause = ", ".join(lost[:_MOST_NAMED]), "no level has both of a pair's terms"
        names += f" and {len(lost) - _MOST_NAMED} more like them" * (len(lost) > _MOST_NAMED)
        raise ReducibleError(
            f"{names} cannot be estimated: {cause}. Make a column of each dummy, and write them "
            "apart, as in (0 + a | g) + (0 + b | g).",
            {factor: own for factor, own in groups.items() if own != layout.groups_of(factor)},
            Remark(
                f"Left out as not identified: {names}, since {cause}.",
                "The likelihood is the same at any value, so 0 is taken.",
            ),
        )


def _is_contained(
    block: ParameterBlock, places: Mapping[ParameterBlock, np.ndarray], full: Floats, units: Floats
) -> bool:
    """Tell whether valid matrices of the other blocks give every V that this one can."""
    others = {other: own for other, own in places.items() if other is not block}
    if not others:
        return False
    own, rest = places[block], np.concatenate([*others.values()])
    gram = full / np.outer(units, units)
    weights = np.linalg.pinv(gram[np.ix_(rest, rest)], NO_INFORMATION) @ gram[np.ix_(rest, own)]
    if (np.diag(gram[np.ix_(own, own)] - gram[np.ix_(own, rest)] @ weights) > NO_INFORMATION).any():
        return False
    mapped = np.zeros((len(gram), len(own)))
    mapped[rest] = weights * units[own] / units[rest, None]
    # Its matrices are sums of those of rank one. Try these along each term and between each two.
    axes, (rows, columns) = np.eye(len(block.terms)), np.transpose(entries_of(len(block.terms)))
    between = (one + sign * two for (one, two), sign in product(combinations(axes, 2), (1, -1)))
    for axis in (*axes, *between):
        entries = mapped @ (axis[rows] * axis[columns])
        matrices = (entries[at][places_of(len(other.terms))] for other, at in others.items())
        values = np.linalg.eigvalsh(block_diag(*matrices))
        if values[0] < -_ROUNDED * values[-1]:
            return False
    return True
