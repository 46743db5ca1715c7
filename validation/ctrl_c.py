"""Press Ctrl-C at random moments of fits, intervals and bootstraps of each kind of model.

    python validation/ctrl_c.py [--tries 200] [--models intercepts slopes]

Every try must raise KeyboardInterrupt, and the fit must then give the numbers that it gave before.
A crash ends this script with the signal's exit code; any other fault ends it with 1.
"""

from __future__ import annotations

import argparse
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from itertools import cycle, islice, product
from typing import Any

import numpy as np
import pandas as pd

from ecpanel import ErrorComponents, ErrorComponentsResults

MODELS: dict[str, dict[str, Any]] = {
    "intercepts": {},
    "nested": {"other_effects": ["region", "region:year"]},
    "slopes": {"slopes": {"entity": ["x"]}},
    "ar1": {"errors": "ar1"},
    "ar1 with slopes": {"errors": "ar1", "effects": "entity", "slopes": {"entity": ["x"]}},
    "noise": {"errors": "ar1+noise", "effects": "entity"},
    "variance_by": {"variance_by": "region"},
    "dynamic": {"formula": "y ~ lag(y) + x", "dynamic": True, "effects": "entity"},
    "iterative": {"solver": "iterative"},
}
WORK: dict[str, Callable[[ErrorComponentsResults], Any]] = {
    "fit": lambda fit: fit.model.fit(),
    "intervals": lambda fit: fit.model.fit().conf_int(),
    "bootstrap": lambda fit: fit.test("x = 1", calibration="bootstrap", draws=9999, seed=0),
}
LATEST = 0.3  # seconds into the work
GIVE_UP = 60.0  # seconds after the signal


def fitted(name: str) -> ErrorComponentsResults:
    """Fit one of the models to a simulated panel."""
    rng = np.random.default_rng(0)
    firms, years = 60, 8
    firm, year = np.divmod(np.arange(firms * years), years)
    errors = rng.normal(size=(firms, years))
    for t in range(1, years):
        errors[:, t] = 0.6 * errors[:, t - 1] + 0.8 * errors[:, t]
    x, noise = rng.normal(size=(2, len(firm)))
    effects = rng.normal(size=firms)[firm] + 0.3 * rng.normal(size=years)[year]
    y = x * rng.normal(1, 0.4, firms)[firm] + effects + errors.ravel() + 0.5 * noise
    frame = pd.DataFrame({"firm": firm, "year": year, "region": firm % 4, "x": x, "y": y})
    options = {"formula": "y ~ x", **MODELS[name]}
    return ErrorComponents.from_formula(data=frame, entity="firm", time="year", **options).fit()


def interrupt(work: Callable[[], Any], delay: float) -> float:
    """Repeat some work until a signal stops it, and return the seconds that this took to happen."""
    timer = threading.Timer(delay, os.kill, [os.getpid(), signal.SIGINT])
    due = time.monotonic() + delay
    try:
        timer.start()
        while time.monotonic() < due + GIVE_UP:
            work()
    except KeyboardInterrupt:
        return time.monotonic() - due
    finally:
        timer.join()
    raise AssertionError("The interrupt was lost.")


def study(models: list[str], tries: int) -> pd.DataFrame:
    """Return each try's wait, and whether the fit was unchanged after it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    fits = {name: fitted(name) for name in models}
    before = {name: fit.conf_int() for name, fit in fits.items()}
    rng, rows = np.random.default_rng(0), []
    for name, kind in islice(cycle(product(models, WORK)), tries):
        fit, work = fits[name], WORK[kind]
        wait = interrupt(lambda fit=fit, work=work: work(fit), rng.uniform(0.01, LATEST))
        unchanged = np.allclose(fit.conf_int(), before[name], rtol=1e-5, atol=1e-7)
        restored = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        rows.append((name, kind, wait, unchanged and restored))
    return pd.DataFrame(rows, columns=["model", "work", "wait", "sound"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tries", type=int, default=200)
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    arguments = parser.parse_args()
    tries = study(arguments.models, arguments.tries)
    print("The longest wait, in seconds:")
    print(tries.pivot_table("wait", "model", "work", "max", sort=False).round(2).to_string())
    print(f"The median wait is {tries['wait'].median():.3f} s.")
    print(f"{tries['sound'].sum()} of {len(tries)} interrupts were raised and left the fit sound.")
    return int(not tries["sound"].all())


if __name__ == "__main__":
    sys.exit(main())
