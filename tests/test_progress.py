"""Bars, the note on compiling, interruption, and the limit on BLAS threads."""

import io
import sys
import time
from dataclasses import replace

import numba
import numpy as np
import pytest
from helpers import estimates, model_of
from oracle import random_panel
from threadpoolctl import threadpool_info, threadpool_limits

from ecpanel import interrupts, progress
from ecpanel.likelihood.objective import PanelObjective
from ecpanel.numerics import batches
from ecpanel.numerics.threads import threads_for


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.fixture
def fit():
    fit = model_of(random_panel(np.random.default_rng(0), 20, 5)).fit()
    fit.conf_int(parameters="x1", calibration="bootstrap", draws=19)
    return fit


@pytest.mark.parametrize(
    ("stream", "wanted", "shown"),
    [
        (Terminal, True, True),
        (Notebook, True, True),
        (io.StringIO, True, False),
        (Terminal, False, False),
    ],
)
def test_bars_go_to_terminals_and_notebooks(fit, stream, wanted, shown, monkeypatch):
    maximize, written = PanelObjective.maximize, stream()

    def slowly(*arguments):
        for _ in range(500 if shown else 2):
            if not written.getvalue():
                time.sleep(0.01)
        return maximize(*arguments)

    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.setattr(PanelObjective, "maximize", slowly)
    monkeypatch.setattr(sys, "stderr", written)
    fit.conf_int(parameters=["x1", "x2"], progress=wanted)
    assert ("Intervals" in written.getvalue() and "/2" in written.getvalue()) == shown
    assert bool(written.getvalue()) == shown


def test_quick_work_shows_nothing(fit, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "_DELAY", 600.0)
    fit.conf_int()
    assert not sys.stderr.getvalue()


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_a_bar_shows_while_our_kernels_compile(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    numba.njit(lambda: 1)()
    assert not sys.stderr.getvalue()
    numba.njit(batches._times_vector)(np.eye(2), np.ones(2))
    assert ("compiling" in sys.stderr.getvalue()) == (stream is Terminal)


def test_a_costly_climb_can_be_interrupted(fit, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    costly, before = replace(fit._objective.likelihood, cost=1e9), estimates(fit)
    costly.find_maxima()
    # A kernel holds its own reference to the function, so the function's code must change.
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(interrupts.raise_pending, "__code__", interrupt.__code__)
        replace(costly).find_maxima()  # a copy, which has not stored them
    assert estimates(fit.model.fit()).equals(before)


def test_small_products_start_no_threads_and_the_limit_is_lifted(fit, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, maximize = set(), PanelObjective.maximize
    monkeypatch.setattr(
        PanelObjective, "maximize", lambda *a: seen.update(threads()) or maximize(*a)
    )
    with threadpool_limits(2):
        outside = threads()
        fit.test("x1 = 0")
        with threads_for(5000):
            assert threads() == outside
    assert seen <= {1}
