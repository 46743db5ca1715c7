"""Time this checkout beside another one: python benchmarks/two_checkouts.py FOLDER [CASE ...]

FOLDER holds the other checkout, as `git worktree add FOLDER COMMIT` makes it. Each has a process of
its own, and they take turns at each case, so that a change in the machine's speed meets both. The
ratio is the median over the turns. Run nothing else meanwhile.
"""

import argparse
import os
import sys
import warnings
from contextlib import ExitStack
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

SECONDS, FEWEST_TURNS, MOST_TURNS = 4, 3, 200  # for each case
SLOWEST = 1.25


def choose(folder):
    """Make this process import the package from a folder. Nothing here has imported it yet."""
    sys.path.insert(0, os.fspath(folder))
    warnings.simplefilter("ignore")


@cache
def cases():
    """Return for each case what makes its data, and the work to time on them."""
    import crossed
    import endogenous
    import errors
    import panels
    import serial
    import slopes
    import speed

    def draw(frame, hypothesis, draws):
        fit = panels.fit_frame(frame)
        options = {"calibration": "bootstrap", "draws": draws, "seed": 1, "progress": False}
        return fit.test(hypothesis, **options) if hypothesis else fit.conf_int(**options)

    def sloped(formula, frame):
        return slopes.fit_formula(formula, frame).conf_int()

    found = {name: (case.data, speed.fit_with_intervals) for name, case in speed.CASES.items()}
    found["100levels"] = partial(panels.categorised, 62500, 20, 0.8, 100), panels.fit_frame
    found["weights"] = partial(panels.weighted, 62500, 20, 0.8), speed.fit_with_intervals
    found["bootstrap"] = speed.rice, partial(draw, hypothesis=None, draws=1999)
    found["500x2500"] = (
        partial(panels.synthetic, 500, 2500, 0.9),
        partial(draw, hypothesis="x1 = 1", draws=99),
    )
    for effects in ("entity", "twoway"):
        work = partial(serial.analyse, effects=effects)
        found[f"ar1-{effects}"] = partial(serial.persistent, 6250), work
    for name, case in slopes.CASES.items():
        make = partial(panels.sloped, 62500, slopes.PERIODS, slopes.PRESENT)
        found[f"slopes-{name}"] = make, partial(sloped, case.formula)
    for name, (options, _) in errors.CASES.items():
        make = partial(errors.panel, errors.ENTITIES, options)
        found[name] = make, partial(errors.analyse, options=options)
    for name in ("5000firms", "20000firms"):
        found[name] = crossed.CASES[name], speed.fit_with_intervals
    for name, work in endogenous.CASES.items():
        found[name] = partial(endogenous.panel, 0.85), work
    return {name: (cache(make), work) for name, (make, work) in found.items()}


def names():
    return list(cases())


def time_once(name):
    from panels import timed

    make, work = cases()[name]
    return timed(partial(work, make()), budget=0)[0]


def compare(pools, name):
    for pool in pools:
        pool.apply(time_once, [name])  # which compiles
    turns = []
    while len(turns) < FEWEST_TURNS or (np.sum(turns) < SECONDS and len(turns) < MOST_TURNS):
        order = slice(None, None, (-1) ** len(turns))
        turns.append([pool.apply(time_once, [name]) for pool in pools[order]][order])
    ours, theirs = np.transpose(turns)
    low, ratio, high = np.quantile(ours / theirs, [0.25, 0.5, 0.75])
    print(
        f"{name}: {np.median(ours):.3g} s against {np.median(theirs):.3g} s; ratio {ratio:.2f}, "
        f"quartiles {low:.2f} and {high:.2f} in {len(turns)} turns "
        f"(target {SLOWEST} at most: {'met' if ratio <= SLOWEST else 'MISSED'})",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*")
    options = parser.parse_args()
    if not (options.folder / "ecpanel").is_dir():
        parser.error(f"{options.folder} is not a checkout of ecpanel")
    with ExitStack() as stack:
        pools = [
            stack.enter_context(get_context("spawn").Pool(1, choose, [folder.resolve()]))
            for folder in (Path(__file__).parents[1], options.folder)
        ]
        for name in options.cases or pools[0].apply(names):
            compare(pools, name)


if __name__ == "__main__":
    main()
