"""The parametric bootstrap from the restricted fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from ecpanel.interrupts import thread_pool
from ecpanel.lrc.objective import Constraint, Objective, Point
from ecpanel.numerics.compiled import Floats
from ecpanel.numerics.threads import cores, one_thread
from ecpanel.numerics.tolerances import USABLE


def generator(entropy: int, stream: int) -> np.random.Generator:
    """Return one stream of a seed. Streams belong to draws, never to threads or null values."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(stream,)))


@dataclass(frozen=True)
class Bootstrap:
    """The draws for one null hypothesis."""

    objective: Objective
    constraint: Constraint
    restricted: Point
    recycled: Point | None  # the original unrestricted estimate, if nothing is to be refitted
    statistic: Callable[[Point, Point], Floats]
    entropy: int

    def batches(self, draws: int) -> Generator[Floats, None, None]:
        """Yield the statistics a few at a time, with NaN for a draw that failed."""
        size = self.objective.batch_size(self.constraint)
        if not size:
            yield from map(self._single, range(draws))
            return
        counts = [min(size, draws - start) for start in range(0, draws, size)]
        threads = min(len(counts), cores())
        if threads == 1:
            yield from map(self._batch, range(len(counts)), counts)
            return
        pool = thread_pool(threads)
        with one_thread():  # the draws keep every core busy
            try:
                yield from pool.map(self._in_worker, range(len(counts)), counts)
            finally:
                pool.shutdown(cancel_futures=True)

    def _batch(self, stream: int, count: int) -> Floats:
        rng = generator(self.entropy, stream)
        fits = self.objective.replicate(self.constraint, self.restricted, self.recycled, rng, count)
        return self._judged(*fits)

    def _in_worker(self, stream: int, count: int) -> Floats:
        with one_thread():  # some libraries have a limit for each thread
            return self._batch(stream, count)

    def _single(self, stream: int) -> Floats:
        sample = self.objective.simulate(self.restricted.theta, generator(self.entropy, stream))
        try:
            restricted = sample.evaluate(self.restricted.theta)
            if not math.isfinite(restricted.value):
                return np.array([math.nan])
            if self.recycled is None:
                restricted = self.constraint.maximize(sample, [restricted], False)[0]
                free = sample.maximize(Constraint.none(len(sample.names)), [restricted], False)[0]
            else:
                free = sample.evaluate(self.recycled.theta)
            return self._judged(sample.with_variance(free), sample.with_variance(restricted))
        except (ValueError, ArithmeticError):  # this sample has no fit; it is counted and reported
            return np.array([math.nan])

    def _judged(self, free: Point, restricted: Point) -> Floats:
        with np.errstate(invalid="ignore"):
            statistics = np.atleast_1d(self.statistic(free, restricted))
        settled = np.maximum(free.decrement, restricted.decrement) < USABLE
        return np.where(settled & np.isfinite(statistics), statistics, math.nan)
