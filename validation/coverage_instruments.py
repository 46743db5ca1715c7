"""Coverage of 95% intervals for a slope with instruments.

    python validation/coverage_instruments.py --samples 2000

There are 5 periods, with 15% of the rows missing, and two instruments. The regressor's first-stage
errors have a correlation of 0.8 with the outcome's, within and between the entities. Writes
coverage_instruments.csv, where `warned` is the percentage of G2SLS fits that warn.
"""

import warnings

import numpy as np
import pandas as pd
from level_study import read_options, workers

from ecpanel import ErrorComponents

PERIODS, CORRELATION = 5, 0.8
# The instruments' slopes within and between the entities, times the root of their number
DESIGNS = {"strong": (25, 25), "moderate": (7, 7), "weak": (0.7, 0.7), "irrelevant": (0, 0)}
DESIGNS["only between"] = 0, 14
CELLS = [{"design": design, "entities": count} for design in DESIGNS for count in (50, 300)]
KEYS = {"entity": "entity", "time": "time", "effects": "entity"}


def panel(cell, rng):
    count, (within, between) = cell["entities"], DESIGNS[cell["design"]]
    entity, time = np.nonzero(rng.random((count, PERIODS)) < 0.85)
    rows, levels = rng.normal(size=(5, len(time))), rng.normal(size=(5, count))[:, entity]
    x, z1, z2, u, v = rows + levels
    explained = (within * rows[1:3] + between * levels[1:3]).mean(axis=0) / count**0.5
    w = explained + x + CORRELATION * u + (1 - CORRELATION**2) ** 0.5 * v
    columns = {"x": x, "z1": z1, "z2": z2, "w": w, "y": 1 + x + w + u}
    return pd.DataFrame({"entity": entity, "time": time, **columns})


def one_sample(number, index):
    frame, found = panel(CELLS[number], np.random.default_rng([number, index])), {}
    model = ErrorComponents.from_formula("y ~ x + [w ~ z1 + z2]", frame, **KEYS)
    for cov_type in "clustered", "unadjusted":
        for method in "ec2sls", "g2sls":
            with warnings.catch_warnings(record=True, action="always") as caught:
                fit = model.fit(method, cov_type)
            found[f"{method}, {cov_type}"] = fit.test("w = 1").pval > 0.05
    robust = fit.test("w = 1", method="anderson_rubin").pval > 0.05
    return found | {"Anderson-Rubin": robust, "warned": bool(caught)}


def main():
    options, rows = read_options(__file__, __doc__), []
    with workers(options.jobs) as pool:
        for number, cell in enumerate(CELLS):
            found = pool.starmap(one_sample, [(number, i) for i in range(options.samples)])
            shares = (100 * pd.DataFrame(found).mean()).round(2)
            rows.append(cell | {"samples": options.samples} | shares.to_dict())
    table = pd.DataFrame(rows)
    table.to_csv(options.output, index=False)
    print(table.to_string(index=False))


if __name__ == "__main__":
    main()
