"""Time a new user's first calls, with an empty cache: python benchmarks/first_run.py [CHECKOUT ...]

Each checkout, by default this one, runs the usual sequence in one process. The first also runs each
kind of model in a process of its own. Run nothing else meanwhile.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

FORMULA = "log(goutput) ~ log(seed) + log(totlabor) + log(size)"
SLOPES = f"{FORMULA} + (1 + log(size) | id)"
SEQUENCE = ["summary", "diagnostics", "unbalanced", "ar1", "bootstrap", "unbalanced bootstrap"]
KINDS = {
    "summary": {},
    "unbalanced": {"share": 0.9},
    "ar1": {"errors": "ar1"},
    "noise": {"errors": "ar1+noise"},
    "variance_by": {"variance_by": "region"},
    "dynamic": {"formula": f"{FORMULA} + lag(log(goutput))", "dynamic": True},
    "iterative": {"solver": "iterative", "other_effects": "region:season"},
    "slopes": {"formula": SLOPES},
    "slopes and ar1": {"formula": SLOPES, "errors": "ar1"},
}


def fit(formula=FORMULA, share=1.0, **options):
    from ecpanel import ErrorComponents
    from ecpanel.datasets import load_rice_farms

    data = load_rice_farms().sample(frac=share, random_state=0)
    return ErrorComponents.from_formula(formula, data, entity="id", time="season", **options).fit()


def step(name):
    if name == "diagnostics":
        return fit().diagnostics()
    if name.endswith("bootstrap"):
        fitted = fit(**KINDS["unbalanced" if name.startswith("unbalanced") else "summary"])
        return fitted.test({"sigma2_time": 0}, calibration="bootstrap", seed=1)
    return fit(**KINDS[name]).summary


def run(steps):
    import ecpanel  # noqa: F401  (its import is not timed)

    warnings.simplefilter("ignore")
    for name in steps:
        start = time.perf_counter()
        str(step(name))
        print(time.perf_counter() - start)


def first_time(checkout, steps):
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(checkout)}
        command = [sys.executable, Path(__file__).resolve(), "--run", *steps]
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    times = dict(zip(steps, map(float, done.stdout.split()), strict=True))
    print("; ".join(f"{name} {seconds:.1f} s" for name, seconds in times.items()), flush=True)
    return sum(times.values())


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        sys.exit(run(sys.argv[2:]))
    checkouts = [Path(own).resolve() for own in sys.argv[1:] or [Path(__file__).parents[1]]]
    for checkout in checkouts:
        print(f"{checkout.name}: {first_time(checkout, SEQUENCE):.1f} s in all")
    for kind in KINDS:
        first_time(checkouts[0], [kind])
