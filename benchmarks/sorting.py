"""Time 200,000 workers in 20,000 firms with sorting: python benchmarks/sorting.py

Each fit runs in a fresh process, beside the model with independent effects on the same panel. Run
nothing else meanwhile.
"""

import time
from multiprocessing import get_context

from panels import fit_frame, matched, resident, sorted_into_firms
from speed import beside_our_own

STEPS = "fit", "with all intervals", "with the shares' too"


def measure(is_sorted, sorting):
    fit_frame(matched(2000, 200), sorting=sorting, solver="iterative")
    frame = matched(200_000, 20_000)
    frame, start = sorted_into_firms(frame) if is_sorted else frame, time.perf_counter()
    fit, times = fit_frame(frame, sorting=sorting), []
    for step in (lambda: None), fit.conf_int, fit.variance_shares:
        step()
        times.append(time.perf_counter() - start)
    return times, resident("VmHWM")


def main():
    for is_sorted in True, False:
        found = []
        for sorting in "firm", None:
            with get_context("spawn").Pool(1) as pool:
                found.append(pool.apply(measure, (is_sorted, sorting)))
        (ours, memory), (plain, _) = found
        print(f"{'With' if is_sorted else 'No'} sorting in the data; peak {memory / 1e9:.2f} GB")
        for step, seconds, base in zip(STEPS, ours, plain, strict=True):
            beside_our_own(step, seconds, "independent", base, 4)


if __name__ == "__main__":
    main()
