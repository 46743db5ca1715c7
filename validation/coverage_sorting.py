"""Coverage of the 95% intervals of the shares with sorting, in markets that are not that model.

    python validation/coverage_sorting.py --samples 200

There are 2,000 workers in 100 firms, and the true shares are those of a market 200 times as large.
Writes coverage_sorting.csv, with each component's mean error beside its share's coverage, and the
percentage of samples in which sorting is found.
"""

import warnings

import numpy as np
import pandas as pd
from level_study import read_options, workers
from markets import ROWS, YEARS, market

from ecpanel import EcpanelWarning, ErrorComponents

WORKERS, FIRMS, LARGER = 2000, 100, 200
FLAWS = "heavy tails", "unequal variances", "large firms pay more", "extreme firms are small"
FLAWS += ("persistent errors",)
CELLS = {
    "sorting": {},
    "no sorting": {"sorting": False},
    "5% movers": {"movers": 0.05},
    "1% movers": {"movers": 0.01},
    **{flaw: {"flaw": flaw} for flaw in FLAWS},
    "heavy tails, robust": {"flaw": "heavy tails"},
}
PARTS = "sigma2_entity + {} * sigma2_firm[sorting]", "sigma2_firm"
PARTS += ("2 * {} * cov_firm[Intercept, sorting]",)
KEYS = {"entity": "entity", "time": "time", "effects": "entity", "other_effects": "firm"}


def one_sample(number, index, shares):
    (design, cell), rng = list(CELLS.items())[number], np.random.default_rng([number, index])
    frame, truth = market(rng, WORKERS, FIRMS, **cell)
    with warnings.catch_warnings(action="ignore", category=EcpanelWarning):
        model = ErrorComponents.from_formula("y ~ x", frame, **KEYS, sorting="firm")
        fit = model.fit(cov_type="robust" if design.endswith("robust") else "unadjusted")
        found = fit.test("sigma2_firm[sorting] = 0").pval < 0.05
        table, covered = fit.variance_shares(method="wald"), {}
        overlap = (frame.groupby(["entity", "firm"]).y.transform("size") / YEARS).mean()
        parts = [part.format(overlap) for part in PARTS]
        for name, part in zip(ROWS, parts, strict=True):
            null = f"({part}) / ({' + '.join(parts)} + sigma2_resid) = {shares[name]}"
            covered[name] = fit.test(null).pval > 0.05
    row = {f"error of {name}": table.variance[name] - truth[name] for name in ROWS}
    return (
        row | {f"coverage of {name}": 100 * covered[name] for name in ROWS} | {"found": 100 * found}
    )


def main():
    options, rows = read_options(__file__, __doc__), {}
    with workers(options.jobs) as pool:
        for number, (name, cell) in enumerate(CELLS.items()):
            truth = market(np.random.default_rng(0), LARGER * WORKERS, LARGER * FIRMS, **cell)[1]
            tasks = [(number, index, truth / truth.sum()) for index in range(options.samples)]
            rows[name] = pd.DataFrame(pool.starmap(one_sample, tasks)).mean()
    table = pd.DataFrame(rows).T.round(4).assign(samples=options.samples).rename_axis("design")
    table.to_csv(options.output)
    print(table.to_string())


if __name__ == "__main__":
    main()
