"""Size and power of tests on a Weibull regression whose shape is at or near its bound of 1.

Replicates section 5.2 of Dufour and Tuvaandorj (2025), arXiv:2510.17070.
"""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from monte_carlo import (
    PUBLISHED_REPLICATIONS,
    beside,
    option_parser,
    print_table,
    rejections,
    simulate,
)
from scipy.special import chdtrc

from ecpanel.lrc import Criterion

BETA = np.array([-5.0, 1.0])
NULL = {"beta0": BETA[0], "beta1": BETA[1]}
LOWEST_SHAPE = {"η ≥ 1": 1.0, "η > 0": 1e-6}
ROBUST = ["C(α)", "C(α) moment", "LRC_α", "LRC_α moment", "CLR"]
TESTS = ["LM", *ROBUST[:2], "LR", *ROBUST[2:]]
EXTRA = ['"lm" (full score)', '"lr" (both fits bounded)']
# Rejections at 5% by each of TESTS, for (true shape, n), under each bound of LOWEST_SHAPE.
PUBLISHED = {
    (1.0, 100): ([31.0, 4.7, 4.7, 8.5, 5.3, 5.3, 5.7], [4.9, 4.9, 4.7, 5.3, 5.3, 5.3, 5.7]),
    (1.0, 250): ([31.4, 4.3, 4.3, 7.4, 4.3, 4.7, 4.0], [4.4, 4.4, 4.3, 4.2, 4.2, 4.7, 4.0]),
    (1.0, 500): ([32.5, 4.8, 4.8, 8.2, 5.1, 5.2, 5.3], [5.0, 5.0, 4.8, 5.1, 5.1, 5.2, 5.3]),
    (1.01, 100): ([17.4, 4.8, 4.7, 6.0, 5.3, 5.3, 5.8], [4.9, 4.9, 4.7, 5.3, 5.3, 5.3, 5.8]),
    (1.01, 250): ([12.3, 4.4, 4.3, 4.5, 4.2, 4.7, 4.0], [4.4, 4.4, 4.3, 4.2, 4.2, 4.7, 4.0]),
    (1.01, 500): ([9.0, 5.0, 4.8, 5.3, 5.1, 5.2, 5.1], [5.0, 5.0, 4.8, 5.1, 5.1, 5.2, 5.1]),
}
POWER_SIZES = (100, 400)


class Sample:
    """Log durations y = (u - x'β) / η, where exp(u) is standard exponential."""

    def __init__(self, shape: float, size: int, rng: np.random.Generator) -> None:
        # The regressor is the same in every replication.
        x = np.column_stack([np.ones(size), np.random.default_rng(size).uniform(size=size)])
        y = (np.log(rng.standard_exponential(size)) - x @ BETA) / shape
        self.rows, self.size = np.column_stack([x, y]), size  # rows @ theta is u
        self.seed = int(rng.integers(2**32))
        self.fits = {
            bound: self.criterion(lowest).fit([*BETA, shape])
            for bound, lowest in LOWEST_SHAPE.items()
        }

    def value(self, theta: np.ndarray) -> float:
        u = self.rows @ theta
        with np.errstate(over="ignore"):
            return self.size * np.log(theta[2]) + np.sum(u - np.exp(u))

    def score(self, theta: np.ndarray) -> np.ndarray:
        return (1 - np.exp(self.rows @ theta)) @ self.rows + [0, 0, self.size / theta[2]]

    def hessian(self, theta: np.ndarray) -> np.ndarray:
        hessian = -(self.rows.T * np.exp(self.rows @ theta)) @ self.rows
        hessian[2, 2] -= self.size / theta[2] ** 2
        return hessian

    def criterion(self, lowest_shape: float) -> Criterion:
        return Criterion(
            self.value,
            self.score,
            self.hessian,
            names=[*NULL, "eta"],
            nobs=self.size,
            scale="sum",
            bounds={"eta": (lowest_shape, None)},
        )

    def moment_estimate(self, beta: np.ndarray) -> np.ndarray:
        """Solve mean(u) = Γ'(1) for the shape. The paper prints the wrong sign on Γ'(1)."""
        means = self.rows.mean(axis=0)
        return np.append(beta, (-np.euler_gamma - means[:2] @ beta) / means[2])

    def block_lm(self, restricted: np.ndarray) -> float:
        """Give the p-value of the paper's LM, S₁'(H⁻¹)₁₁S₁, which takes the shape's score for 0."""
        score = self.score(restricted)[:2]
        return chdtrc(2, score @ np.linalg.inv(-self.hessian(restricted))[:2, :2] @ score)

    def robust_tests(self, beta: np.ndarray, bound: str, draws: int) -> tuple[dict, np.ndarray]:
        """Give the p-values of ROBUST for the null `beta`, and the restricted estimate."""
        null = dict(zip(NULL, beta, strict=True))
        c_alpha = self.fits[bound].test(null, method="c_alpha")
        restricted, moments = c_alpha.restricted, self.moment_estimate(beta)
        # As in the paper, the unrestricted MLE and the moment estimate ignore the bound η ≥ 1.
        test = partial(self.fits["η > 0"].test, null)
        results = [
            c_alpha,
            test(method="c_alpha", restricted=moments),
            test(restricted=restricted),
            test(restricted=moments),
            self.fits[bound].test(
                null, method="clr", restricted=restricted, draws=draws, seed=self.seed
            ),
        ]
        return {name: r.pval for name, r in zip(ROBUST, results, strict=True)}, restricted


def size_replicate(design: tuple[float, int], rng: np.random.Generator) -> list[list[float]]:
    """Give the p-values of TESTS and EXTRA for a true null, under each bound."""
    sample, rows = Sample(*design, rng), []
    for bound, fit in sample.fits.items():
        pvalues, restricted = sample.robust_tests(BETA, bound, draws=999)
        pvalues["LM"] = sample.block_lm(restricted)
        pvalues["LR"] = sample.fits["η > 0"].test(NULL, method="lr", restricted=restricted).pval
        for name, method in zip(EXTRA, ["lm", "lr"], strict=True):
            pvalues[name] = fit.test(NULL, method=method, restricted=restricted).pval
        rows.append([pvalues[name] for name in TESTS + EXTRA])
    return rows


def power_replicate(grid: np.ndarray, size: int, rng: np.random.Generator) -> list[list[float]]:
    """Give the p-values of ROBUST with each intercept of `grid` as the null."""
    sample = Sample(1.0, size, rng)
    nulls = (np.array([intercept, BETA[1]]) for intercept in grid)
    return [list(sample.robust_tests(beta, "η ≥ 1", draws=499)[0].values()) for beta in nulls]


def size_study(options: argparse.Namespace) -> None:
    replications = 20 if options.quick else PUBLISHED_REPLICATIONS
    pvalues = simulate(size_replicate, list(PUBLISHED), replications, options, "Weibull size")
    rows = [
        [
            bound,
            *design,
            *beside(cell[:, i, : len(TESTS)], published[i]),
            *(f"{rate:.1f}" for rate in rejections(cell[:, i, len(TESTS) :])),
        ]
        for i, bound in enumerate(LOWEST_SHAPE)
        for (design, published), cell in zip(PUBLISHED.items(), pvalues, strict=True)
    ]
    print_table(
        f"Rejections of a true null at 5%, in percent, from {replications:,} samples "
        "(published in brackets; bold: over three standard errors apart)",
        ["Imposed", "η", "n", *TESTS, *EXTRA],
        rows,
        options.csv,
        "weibull_size",
    )


def power_study(options: argparse.Namespace) -> None:
    replications, points = (10, 13) if options.quick else (1_000, 61)
    grid = np.linspace(-8, -2, points)
    replicate = partial(power_replicate, grid)
    pvalues = simulate(replicate, POWER_SIZES, replications, options, "Weibull power")
    curves = dict(zip(POWER_SIZES, map(rejections, pvalues), strict=True))
    shown = np.flatnonzero(np.isin(grid.round(1), [-8, -6, -5.5, -5.2, -5, -4.8, -4.5, -4, -2]))
    print_table(
        f"Rejections at 5%, in percent, from {replications:,} samples with β₀ = -5 and η = 1",
        ["n", "Null β₀", *ROBUST],
        [
            [size, f"{grid[i]:.1f}", *(f"{rate:.1f}" for rate in rates[i])]
            for size, rates in curves.items()
            for i in shown
        ],
        options.csv,
        "weibull_power",
    )
    if options.figure:
        draw_power(grid, curves, options.figure)


def draw_power(grid: np.ndarray, curves: dict[int, np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure  # an extra, which the tables do not need

    figure = Figure(figsize=(10, 4), layout="constrained")
    styles = [("#0072B2", "-"), ("#0072B2", "--"), ("#D55E00", "-"), ("#D55E00", "--"), ("k", ":")]
    panels = figure.subplots(1, len(curves), sharey=True)
    for axes, (size, rates) in zip(panels, curves.items(), strict=True):
        axes.axhline(5, color="0.7", linewidth=0.8)
        for name, rate, (colour, dashes) in zip(ROBUST, rates.T, styles, strict=True):
            axes.plot(grid, rate, color=colour, linestyle=dashes, label=name)
        axes.set(title=f"n = {size}", xlabel="β₀ under the null (true value −5)", ylim=(0, 102))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Rejections at the 5% level (%)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument(
        "--figure", type=Path, help="write the power figure here (needs matplotlib)"
    )
    options = parser.parse_args()
    if options.figure and not options.figure.parent.is_dir():
        parser.error(f"there is no folder {options.figure.parent}")
    size_study(options)
    power_study(options)


if __name__ == "__main__":
    main()
