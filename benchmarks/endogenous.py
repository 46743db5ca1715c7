"""Time dynamic=True and Hausman-Taylor beside the plain fit: python benchmarks/endogenous.py

Each time runs from a data frame of a million rows and a formula to the standard errors. Run nothing
else meanwhile.
"""

import warnings
from functools import partial

import numpy as np
from panels import synthetic, timed

from ecpanel import EcpanelWarning, ErrorComponents

STATIC, LAGGED = "y ~ x1 + x2 + x3", "y ~ lag(y) + x1 + x2 + x3"


def panel(present):
    frame = synthetic(round(100_000 / present), 10, present)
    return frame.assign(z=frame.groupby("entity").x1.transform("mean") + np.cos(frame.entity))


def analyse(frame, formula, dynamic=False, **options):
    keys = {"entity": "entity", "time": "time", "effects": "entity"}
    model = ErrorComponents.from_formula(formula, frame, dynamic=dynamic, **keys)
    return model.fit(**options).std_errors


CASES = {
    "dynamic": partial(analyse, formula=LAGGED, dynamic=True),
    "hausman_taylor": partial(
        analyse, formula=f"{STATIC} + z", method="hausman_taylor", correlated=["x3", "z"]
    ),
}


def seconds(work, *arguments):
    work(*arguments)
    return timed(partial(work, *arguments))[0]


def main():
    warnings.simplefilter("ignore", EcpanelWarning)
    for present in (1.0, 0.85):
        frame = panel(present)
        print(f"{len(frame):,} rows, {present:.0%} present (target: at most 5 times the plain fit)")
        own = seconds(CASES["dynamic"], frame)
        plain, static = (seconds(analyse, frame, formula) for formula in (LAGGED, STATIC))
        print(
            f"  dynamic: {own:.3g} s, {own / plain:.1f} times the same formula's plain fit, and "
            f"{own / static:.1f} times that without the lag"
        )
        own = seconds(CASES["hausman_taylor"], frame)
        plain = seconds(analyse, frame, f"{STATIC} + z")
        print(f"  Hausman-Taylor: {own:.3g} s, {own / plain:.1f} times the plain fit")


if __name__ == "__main__":
    main()
