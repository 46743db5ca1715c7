"""Time many crossed levels beside mixedlm and GPBoost: python benchmarks/crossed.py [CASE ...]

Every fit runs in a fresh process, from a data frame, after a warm-up on small data. A peer is
stopped after `--patience` seconds. Run nothing else meanwhile.
"""

import argparse
import math
import time
import warnings
from multiprocessing import TimeoutError, get_context

import numpy as np
from panels import fit_frame, formula_of, grouped, matched, other_effects_of, resident, synthetic

CASES = {
    "5000firms": lambda: matched(50_000, 5_000),
    "20000firms": lambda: matched(200_000, 20_000),
    "100000firms": lambda: matched(1_000_000, 100_000),
    "wages": lambda: matched(200_000, 20_000, (6, 1.5)),
    **{
        f"wide{seed}": lambda seed=seed: synthetic(5000, 2000, 0.02, seed=seed) for seed in range(3)
    },
    "62500x20": lambda: synthetic(62500, 20, 0.8),
    "300groups": lambda: grouped(62500, 20, 0.8, 300),
}
WITHOUT_PEERS = ("100000firms", "wages")


def factors_of(frame):
    return ["entity", "time", *other_effects_of(frame)]


def ecpanel(frame, small):
    fit = fit_frame(frame, solver="iterative" if small else "auto")
    yield "fit", fit.loglik
    fit.conf_int()
    yield "fit and all intervals", fit.loglik


def mixedlm(frame, small):
    from mixedlm import lmer

    formula = " + ".join([formula_of(frame), *(f"(1 | {name})" for name in factors_of(frame))])
    yield "fit", lmer(formula, frame, REML=False).logLik().value


def gpboost(frame, small):
    from gpboost import GPModel

    codes = [frame.groupby(name.split(":")).ngroup() for name in factors_of(frame)]
    model = GPModel(group_data=np.column_stack(codes), likelihood="gaussian")
    design = np.column_stack([np.ones(len(frame)), frame.filter(like="x")])
    model.fit(y=frame.y.to_numpy(), X=design)
    yield "fit", -model.get_current_neg_log_likelihood()


def measure(tool, case):
    warnings.simplefilter("ignore")
    for small in (matched(2000, 200), synthetic(500, 200, 0.1)):
        list(tool(small, True))
    frame = CASES[case]()
    start = time.perf_counter()
    times = [(work, time.perf_counter() - start, loglik) for work, loglik in tool(frame, False)]
    return times, resident("VmHWM")


def report(tool, case, patience):
    with get_context("spawn").Pool(1) as pool:
        try:
            times, memory = pool.apply_async(measure, (tool, case)).get(patience)
        except TimeoutError:
            print(f"  {tool.__name__}: unfinished when its process was stopped, at {patience} s")
            return math.nan
    for work, seconds, loglik in times:
        print(f"  {tool.__name__} {work}: {seconds:.3g} s, log-likelihood {loglik:.2f}", end="")
        print(f", process peak {memory / 1e9:.2f} GB", flush=True)
    return times[-1][1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}")
    parser.add_argument("--patience", type=int, default=200)
    options = parser.parse_args()
    for case in options.cases or CASES:
        print(case)
        ours = report(ecpanel, case, None)
        for peer in () if case in WITHOUT_PEERS else (mixedlm, gpboost):
            ratio = report(peer, case, options.patience) / ours
            print(f"    which is {ratio:.1f} times our fit with all intervals" * (ratio > 0))
