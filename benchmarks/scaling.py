"""Growth with rows and regressors, and start-up: python benchmarks/scaling.py [--picture FILE]

Run nothing else meanwhile.
"""

import argparse
import os
import subprocess
import sys
import tempfile

import numpy as np
from panels import categorised, fit_frame, peak_memory, synthetic, timed

ENTITIES = (63, 625, 6250, 62_500, 625_000)  # 20 periods, 80% present: 1,000 to 10M rows
REGRESSORS = (10, 30, 100, 300, 1000)
SUMMARY = """
from ecpanel import ErrorComponents
from ecpanel.datasets import load_rice_farms

formula = "log(goutput) ~ 1 + log(seed) + log(totlabor) + log(size)"
model = ErrorComponents.from_formula(formula, load_rice_farms(), entity="id", time="season")
print(model.fit().summary)
"""


def measure(entities, regressors):
    """Return the rows, our time with all intervals, and the time of least squares."""
    frame = synthetic(entities, 20, 0.8, regressors)
    ours, _ = timed(lambda: fit_frame(frame).conf_int(), budget=8)
    design = np.column_stack([np.ones(len(frame)), frame.filter(like="x")])
    floor, _ = timed(lambda: np.linalg.lstsq(design, frame.y.to_numpy(), rcond=None))
    print(f"{len(frame):>10,} rows, {regressors:2} regressors: {ours:.3g} s (lstsq {floor:.3g} s)")
    return len(frame), ours, floor


def measure_width(regressors):
    """Return the regressors, and our time for the fit and with all intervals, on 16,000 rows."""
    frame = categorised(2000, 10, 0.8, regressors - 3)
    alone, _ = timed(lambda: fit_frame(frame))
    ours, _ = timed(lambda: fit_frame(frame).conf_int())
    print(f"{regressors:>10,} regressors: fit {alone:.3g} s, with all intervals {ours:.3g} s")
    return regressors, alone, ours


def start_up():
    with tempfile.TemporaryDirectory() as cache:

        def run(code):
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            subprocess.run(
                [sys.executable, "-c", code], env=environment, check=True, capture_output=True
            )

        run(SUMMARY)  # first_run.py times this
        later, _ = timed(lambda: run(SUMMARY), budget=20, most=7)
        peer, _ = timed(lambda: run("import linearmodels.panel"), budget=20, most=7)
    print(f"Rice summary: {later:.2f} s in a new process")
    print(f"import linearmodels.panel: {peer:.2f} s; we take {later / peer:.2f} times that")


def draw(few, many, wide, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.6, 3.8), layout="constrained")
    by_rows, by_columns = figure.subplots(1, 2, sharey=True)
    by_rows.loglog(*many[:, :2].T, "s-", color="C1", label="50 regressors, all intervals")
    by_rows.loglog(*few[:, :2].T, "o-", color="C0", label="3 regressors, all intervals")
    by_rows.loglog(*few[:, ::2].T, "--", color="0.5", label="numpy lstsq, 3 regressors")
    by_rows.set(xlabel="Rows (20 periods, 80% present)", ylabel="Seconds")
    by_columns.loglog(*wide[:, ::2].T, "o-", color="C0", label="fit and all intervals")
    by_columns.loglog(*wide[:, :2].T, "^-", color="C2", label="fit")
    by_columns.set(xlabel="Regressors, all but four of them dummies (16,000 rows)")
    figure.suptitle("Time from DataFrame and formula")
    for ax in (by_rows, by_columns):
        ax.grid(alpha=0.3)
        ax.legend(frameon=False)
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", help="where to save the scaling plot")
    picture = parser.parse_args().picture
    start_up()
    fit_frame(synthetic(100, 40, 0.3)).conf_int()
    fit_frame(categorised(300, 10, 0.8, 120)).conf_int()
    few = np.array([measure(entities, 3) for entities in ENTITIES])
    many = np.array([measure(entities, 50) for entities in ENTITIES[:-1]])
    print(f"From 1M to 10M rows the time grows {few[-1, 1] / few[-2, 1]:.1f} times")
    extra = peak_memory(ENTITIES[-1], 20, 0.8, beyond_data=True) / few[-1, 0]
    print(f"Extra memory at 10M rows: {extra:.0f} bytes a row; y and X take 32, with the keys 48")
    wide = np.array([measure_width(regressors) for regressors in REGRESSORS])
    if picture:
        draw(few, many, wide, picture)


if __name__ == "__main__":
    main()
