"""The sizes from which each short cut is taken.

Those that climb from fewer starts, or that screen the starts on a sample or an approximation, can
miss a second maximum. The others move a result only within the tolerances of the search.
`validation/fast_paths.py` measures both.

A *cost* is roughly the multiplications in one evaluation of the likelihood. Each threshold is
read when it is needed, as `short_cuts.NAME`, so that a test can move it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

CODES_FROM: float = 16  # dummies in one term: they are kept as a code for each row
CONDENSE_FROM = 3e6  # cost: many distinct weights are shared out among a few
APPROXIMATE_FROM = 2e4  # cost: the starts are climbed on the unweighted-means approximation
# Cost: a climb saves its last evaluation. An estimate is then good to 1e-5 of a standard error,
# and a statistic to 1e-6.
EARLY_STOP_FROM = 1e8
SAMPLE_LEVELS_FROM: float = 4000  # major levels with slopes: the starts are climbed on a sample
SAMPLE_STACKS_FROM: float = 16  # stacks of units with patterns of their own: likewise
PROFILE_FROM = 1e6  # cost: limits are found on a polynomial in the one quantity
CUBIC_FROM: float = 16  # regressors: their limits repay the evaluations for a cubic polynomial
FEW_STARTS_FROM: float = 5000  # rows: with AR(1) errors or slopes, fewer starts are climbed
# Cost: with slopes, the starts that mix the pooled and the within fit wait for a second maximum
NO_MIXTURES_FROM = 1e7
COUNTS_IDENTIFY_FROM = 1e7  # cost: two crossed factors are taken as identified by their counts


@contextmanager
def _moved(thresholds: dict[str, float]) -> Iterator[None]:
    """Move some thresholds for a while, for all threads."""
    saved = {name: globals()[name] for name in thresholds}
    globals().update(thresholds)
    try:
        yield
    finally:
        globals().update(saved)


def always(name: str) -> AbstractContextManager[None]:
    """Take one short cut at any size."""
    return _moved({name: 0})


def switched_off(*keeping: str) -> AbstractContextManager[None]:
    """Take no short cut but the named ones."""
    return _moved({n: math.inf for n in globals() if n.endswith("_FROM") and n not in keeping})
