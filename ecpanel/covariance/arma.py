"""ARMA(p, q) errors: e(t) = Σ φᵢ e(t − i) + u(t) + Σ θⱼ u(t − j).

The parameters are each polynomial's partial autocorrelations (Jones, 1980). Between −1 and 1 they
give every stationary and invertible process. Of order one, that is the coefficient itself.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial, reduce
from itertools import combinations_with_replacement, product
from operator import add, mul
from typing import Any, Self

import numpy as np

from ecpanel.covariance.ar1.spacing import Spacing
from ecpanel.covariance.ar1.structure import AR1
from ecpanel.covariance.errors import ErrorStructure, Simpler, Start, option_for
from ecpanel.covariance.structure import Comment, Covariances, Lookup, Values, parameter
from ecpanel.data import Panel
from ecpanel.data.time.cadence import gaps_between
from ecpanel.likelihood.domain import ParameterBlock
from ecpanel.likelihood.parameters import Named
from ecpanel.lrc.hypotheses.expressions import Smooth
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.jets import Jet

KIND = "ARMA term"
MOST_ORDER, LONGEST_LAG = 6, 3000
_ORDERS = re.compile(r"\s*arma\s*\(\s*(\d+)\s*,\s*(\d+)\s*\)\s*", re.IGNORECASE)
_MARGIN = 1e-6  # between a partial autocorrelation and ±1
_UNIT_ROOT = 0.999
# The first partial autocorrelation of each polynomial, in the usual starts and in further ones
_USUAL, _FURTHER = ((0.3, 0.1), (0.85, -0.4)), ((-0.6, 0.3), (-0.9, 0.8), (0.0, 0.8), (0.5, -0.9))


def _coefficients(partials: Sequence[Jet]) -> list[Jet]:
    """Return an autoregression's, by Durbin and Levinson's recursion."""
    phi: list[Jet] = []
    for last in partials:
        phi = [*(own - last * other for own, other in zip(phi, phi[::-1], strict=True)), last]
    return phi


def _moving_average(partials: Sequence[Jet]) -> list[Jet]:
    return [-theta for theta in _coefficients([-each for each in partials])]


@lru_cache(maxsize=8)  # every stack of units asks at the same values
def _autocorrelations(partials: tuple[float, ...], p: int, longest: int) -> Jet:
    """Return those up to a lag: the autoregression's, passed through the moving average."""
    variables, one = Jet.variables(np.array(partials)), Jet.constant(1.0, len(partials))
    phis, theta = [_coefficients(variables[:k]) for k in range(p + 1)], [one]
    theta += _moving_average(variables[p:])
    rho = [one]
    for lag in range(1, longest + len(theta)):
        rho.append(reduce(add, map(mul, phis[min(lag, p)], reversed(rho)), one - one))
    pairs, lags, plain = product(enumerate(theta), repeat=2), np.arange(longest + 1), Jet.stack(rho)
    gamma = reduce(add, (a * b * plain[np.abs(lags + i - j)] for (i, a), (j, b) in pairs))
    return gamma / gamma[:1]


def _coefficient(polynomial: Any, place: int, partials: Floats) -> tuple[float, Floats]:
    found = polynomial(Jet.variables(partials))[place]
    return found.value, found.gradient


class ARMA(ErrorStructure):
    """`sigma2_resid` is the variance of an error, and not that of a shock."""

    name, stationary, simpler = "arma(p,q)", True, "Use lower orders, or errors='ar1'."
    many_maxima = True

    def __init__(self, p: int, q: int) -> None:
        self.name, self.title = f"arma({p},{q})", f"ARMA({p},{q})"
        self._ar = ["phi_1"] if p == 1 else [f"pacf_ar{lag + 1}" for lag in range(p)]
        self._ma = ["theta_1"] if q == 1 else [f"pacf_ma{lag + 1}" for lag in range(q)]
        self.unlisted = [name for name in self._ar + self._ma if name.startswith("pacf")]

    @staticmethod
    def orders_in(errors: Any) -> tuple[int, int] | None:
        """Read p and q, if the name has them."""
        found = _ORDERS.fullmatch(errors) if isinstance(errors, str) else None
        return found and (int(found[1]), int(found[2]))

    @classmethod
    def of(cls, panel: Panel | None) -> Self:
        raise EcpanelError("ARMA errors need their two orders. Write, say, errors='arma(1,1)'.")

    @classmethod
    def of_orders(cls, p: int, q: int, panel: Panel | None) -> Self:
        """Do as `of` does for other structures."""
        assert panel is not None and panel.position is not None
        if max(p, q) > MOST_ORDER:
            raise EcpanelError(f"The orders of ARMA errors are at most {MOST_ORDER}. {cls.simpler}")
        errors = cls(p, q)
        cls.check_cells(panel, errors.name)
        gaps = gaps_between(panel.keys["entity"].codes, panel.position)
        if not (len(gaps) and Spacing.of(gaps).signed and (gaps == 1).any()):
            raise EcpanelError(
                f"{option_for(errors.name)} needs entities with rows in adjacent periods, on an "
                "even grid. Number the visits, or use errors='ar1+noise', which takes any times."
            )
        return errors

    @property
    def blocks(self) -> tuple[ParameterBlock, ...]:
        ar = (parameter(name, -1.0, 1.0, 0.3, True)._replace(margin=_MARGIN) for name in self._ar)
        ma = (parameter(name, -1.0, 1.0, 0.3) for name in self._ma)
        return tuple(block._replace(kind=KIND) for block in (*ar, *ma))

    def covariance(self, first: Floats, second: Floats, values: Floats) -> Covariances:
        lags = np.rint(np.abs(first - second)).astype(int)
        if (longest := int(lags.max(initial=0))) > LONGEST_LAG:
            raise EcpanelError(
                f"An entity's rows lie {longest:,} periods apart, and for ARMA errors the limit is "
                f"{LONGEST_LAG:,}. Use errors='ar1+noise'."
            )
        variance, *partials = values.tolist()
        rho = _autocorrelations(tuple(partials), len(self._ar), longest)[lags]
        slopes, count = np.moveaxis(rho.gradient, -1, 0), len(partials)
        hessian = {(0, a + 1): slope for a, slope in enumerate(slopes)}
        for a, b in combinations_with_replacement(range(count), 2):
            hessian[a + 1, b + 1] = variance * rho.hessian[..., a, b]
        return Covariances(variance * rho.value, np.array([rho.value, *variance * slopes]), hessian)

    def _start(self, variance: float, ar: float, ma: float) -> list[float]:
        pairs = (ar, self._ar), (ma, self._ma)
        return [variance, *(first / 10**lag for first, own in pairs for lag in range(len(own)))]

    def starts(self, entity: float, resid: float) -> Iterator[Start]:
        """An entity effect and a strong correlation trade off, as with AR(1) errors."""
        yield from (Start(self._start(resid, *pair)) for pair in _USUAL)
        if entity and self._ar:
            yield Start(self._start(entity + resid, 0.97, -0.4), kept=0.0)
        yield from (Start(self._start(resid, *pair), further=True) for pair in _FURTHER)

    def degenerate(self) -> Simpler | None:
        """If both orders could be one lower, any common root of the polynomials fits alike."""
        directions = dict.fromkeys(self._ar, 1.0), dict.fromkeys(self._ma, 1.0)
        return Simpler(self._ar[-1:] + self._ma[-1:], directions) if all(directions) else None

    def nests(self, other: ErrorStructure) -> list[str] | None:
        orders = (1, 0) if other.name == AR1.name else self.orders_in(other.name)
        p, q = orders or (0, 0)
        if (other.links and not orders) or p > len(self._ar) or q > len(self._ma):
            return None
        return self._ar[p:] + self._ma[q:]

    def named(self, parameter: Lookup) -> dict[str, Named]:
        named = {}
        for symbol, own, polynomial in (
            ("phi", self._ar, _coefficients),
            ("theta", self._ma, _moving_average),
        ):
            for place in range(len(own)) if own[1:] else ():
                function = partial(_coefficient, polynomial, place)
                whole = Smooth(function, tuple(map(parameter, own)))
                is_last = place == len(own) - 1
                named[f"{symbol}_{place + 1}"] = Named(
                    parameter(own[-1]) if is_last else whole, KIND
                )
        return named

    def comments(self, values: Values, flat: list[str]) -> Iterator[Comment]:
        if self._ar and self._ma and self._ar[-1] in flat:
            yield Comment(
                "The data do not rule out a lower order of both polynomials, and there the ARMA "
                "terms are not identified. All intervals are the likelihood ratio's, and allow for "
                "this.",
                "errors not identified",
                advice=self.simpler,
            )
        if any(abs(values[name]) > _UNIT_ROOT for name in self._ar):
            yield Comment(
                "The errors have a unit root, or nearly so: the variances, and the coefficients "
                "that rest on levels, mean little.",
                "near a unit root",
                warns=True,
                advice="Consider errors='random_walk+noise'.",
            )
