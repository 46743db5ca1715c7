"""Size of tests that the last ARCH coefficient is zero, with others at or near zero too.

Replicates section 5.1 of Dufour and Tuvaandorj (2025), arXiv:2510.17070.
"""

from __future__ import annotations

import numba
import numpy as np
from monte_carlo import PUBLISHED_REPLICATIONS, beside, option_parser, print_table, simulate
from scipy.optimize import nnls

from ecpanel.lrc import Criterion

# (omega, alpha_1, ..., alpha_p). The paper prints DGP5 with one zero too many.
PROCESSES = {
    "DGP1": (1, 0.1, 0),
    "DGP2": (10 / 9, 0, 0),
    "DGP3": (1, 0.1, 0.1, 0.1, 0),
    "DGP4": (1, 0.15, 0.15, 0, 0),
    "DGP5": (1, 0.3, 0, 0, 0),
    "DGP6": (10 / 7, 0, 0, 0, 0),
}
SMALLEST_OMEGA = 1e-6
LEVELS = (0.05, 0.10)
TESTS = ["C(α)", "C(α) OLS", "LRC_α", "LRC_α OLS", "CLR", "CLR OLS"]
# Rejections in percent: each of TESTS at 5%, then at 10%.
PUBLISHED = {
    ("DGP1", 250): [3.4, 7.8, 3.2, 7.5, 3.5, 8.3, 3.4, 8.0, 1.9, 4.8, 1.7, 4.3],
    ("DGP1", 500): [3.7, 8.4, 3.9, 8.1, 3.8, 8.5, 3.5, 8.6, 2.2, 5.9, 2.4, 6.0],
    ("DGP1", 1000): [5.0, 10.8, 3.6, 8.2, 3.8, 8.3, 4.6, 8.9, 2.1, 6.2, 2.3, 6.6],
    ("DGP2", 250): [3.8, 8.2, 3.8, 7.6, 3.4, 8.2, 3.8, 8.7, 1.4, 4.2, 1.5, 4.2],
    ("DGP2", 500): [3.8, 8.3, 4.6, 8.8, 3.8, 8.2, 4.8, 10.7, 2.5, 5.7, 2.4, 5.7],
    ("DGP2", 1000): [5.3, 9.8, 4.4, 9.2, 3.4, 7.8, 3.4, 7.9, 2.6, 6.5, 3.2, 7.0],
    ("DGP3", 250): [3.6, 7.7, 4.2, 8.3, 3.8, 7.8, 4.1, 7.8, 2.0, 5.3, 2.0, 5.7],
    ("DGP3", 500): [4.6, 8.6, 4.7, 9.4, 4.0, 8.2, 4.7, 8.6, 2.5, 6.8, 2.0, 4.6],
    ("DGP3", 1000): [5.0, 9.3, 5.0, 10.1, 4.3, 8.8, 4.7, 9.2, 3.0, 7.2, 2.5, 6.2],
    ("DGP4", 250): [4.3, 8.3, 3.5, 7.5, 3.3, 7.8, 2.5, 6.7, 1.9, 6.3, 2.1, 4.7],
    ("DGP4", 500): [3.3, 6.9, 3.7, 8.6, 4.0, 7.6, 4.1, 8.7, 2.2, 5.9, 2.0, 6.2],
    ("DGP4", 1000): [4.0, 9.3, 3.9, 8.9, 4.0, 8.9, 4.8, 10.1, 2.9, 6.6, 2.9, 6.6],
    ("DGP5", 250): [3.1, 7.0, 3.8, 7.7, 2.9, 6.6, 2.9, 7.3, 1.8, 5.9, 2.1, 5.1],
    ("DGP5", 500): [4.0, 8.3, 5.4, 9.4, 3.3, 7.5, 3.3, 7.0, 1.8, 6.2, 1.6, 5.0],
    ("DGP5", 1000): [4.8, 8.6, 4.5, 8.9, 3.2, 7.3, 3.9, 7.8, 2.8, 7.1, 2.2, 6.2],
    ("DGP6", 250): [5.0, 9.8, 3.3, 8.2, 6.3, 11.1, 4.0, 8.9, 2.1, 5.3, 1.5, 3.9],
    ("DGP6", 500): [4.9, 10.1, 3.8, 8.6, 7.4, 12.3, 4.1, 8.6, 2.1, 6.6, 1.4, 4.6],
    ("DGP6", 1000): [5.2, 9.8, 5.4, 11.4, 4.7, 10.2, 3.8, 8.6, 2.6, 6.8, 2.4, 5.9],
}


@numba.njit
def arch_sample(theta: np.ndarray, shocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give x_t² and the rows (1, x²_{t-1}, ..., x²_{t-p}) of a series that starts from zeros."""
    squares, lags = np.zeros(shocks.size), np.zeros((shocks.size, theta.size))
    for t in range(shocks.size):
        lags[t, 0] = 1.0
        for lag in range(1, min(t + 1, theta.size)):
            lags[t, lag] = squares[t - lag]
        squares[t] = np.sum(lags[t] * theta) * shocks[t] ** 2
    return squares, lags


def arch_criterion(squares: np.ndarray, lags: np.ndarray) -> Criterion:
    """Make the Gaussian quasi-likelihood, whose conditional variance is `lags @ theta`."""

    def value(theta: np.ndarray) -> float:
        variance = lags @ theta
        return (
            -0.5 * np.sum(np.log(variance) + squares / variance) if variance.min() > 0 else -np.inf
        )

    def score(theta: np.ndarray) -> np.ndarray:
        variance = lags @ theta
        return 0.5 * ((squares - variance) / variance**2) @ lags

    def hessian(theta: np.ndarray) -> np.ndarray:
        variance = lags @ theta
        return (lags.T * ((0.5 - squares / variance) / variance**2)) @ lags

    def information(theta: np.ndarray) -> np.ndarray:
        return (lags.T * (0.5 / (lags @ theta) ** 2)) @ lags

    alphas = {f"alpha{lag}": (0.0, None) for lag in range(1, lags.shape[1])}
    return Criterion(
        value,
        score,
        hessian,
        names=["omega", *alphas],
        nobs=len(squares),
        scale="sum",
        bounds={"omega": (SMALLEST_OMEGA, None), **alphas},
        information=information,
    )


def constrained_ols(squares: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Regress x_t² on a constant and its lags, within the bounds."""
    theta = nnls(lags, squares - SMALLEST_OMEGA)[0]
    theta[0] += SMALLEST_OMEGA
    return theta


def replicate(design: tuple[str, int], rng: np.random.Generator) -> list[float]:
    """Draw one series and give the p-values of TESTS."""
    process, size = design
    theta = np.array(PROCESSES[process], dtype=float)
    squares, lags = arch_sample(theta, rng.standard_normal(size))
    null = {f"alpha{theta.size - 1}": 0.0}

    criterion = arch_criterion(squares, lags)
    start = constrained_ols(squares, lags)
    qmle, ols = criterion.fit(start), criterion.at(start)
    lrc = qmle.test(null)
    restricted_ols = np.append(constrained_ols(squares, lags[:, :-1]), 0.0)
    seed = int(rng.integers(2**32))
    results = [
        qmle.test(null, method="c_alpha", restricted=lrc.restricted),
        ols.test(null, method="c_alpha", restricted=restricted_ols),
        lrc,
        ols.test(null, restricted=restricted_ols),
        qmle.test(null, method="clr", restricted=lrc.restricted, seed=seed),
        ols.test(null, method="clr", restricted=restricted_ols, seed=seed),
    ]
    return [result.pval for result in results]


def main() -> None:
    options = option_parser(__doc__).parse_args()
    replications = 20 if options.quick else PUBLISHED_REPLICATIONS
    pvalues = simulate(replicate, list(PUBLISHED), replications, options, "ARCH")
    for column, level in enumerate(LEVELS):
        print_table(
            f"Rejections of a true null at {level:.0%}, in percent, from {replications:,} samples "
            "(published in brackets; bold: over three standard errors apart)",
            ["Design", "n", *TESTS],
            [
                [*design, *beside(cell, published[column :: len(LEVELS)], level)]
                for (design, published), cell in zip(PUBLISHED.items(), pvalues, strict=True)
            ],
            options.csv,
            f"arch_{100 * level:.0f}",
        )


if __name__ == "__main__":
    main()
