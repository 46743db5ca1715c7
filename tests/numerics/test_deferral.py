"""Deferred functions give the same results as Python and compiled, and compile when that pays."""

import importlib.util
import sys

import numba
import numpy as np
import pytest
from helpers import model_of
from oracle import random_panel

from ecpanel.likelihood.search.climb import climb
from ecpanel.likelihood.search.refits import refit_draws
from ecpanel.likelihood.solvers.strata import expand_with_dummies
from ecpanel.numerics import deferral
from ecpanel.numerics.quadratic import ascend

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
SOURCE = """
import numpy as np
from ecpanel.numerics.compiled import internal, kernel
from ecpanel.numerics.deferral import deferred

@kernel
def leaf(x):
    return x + 1

@internal
def part(x):
    return np.sqrt(leaf(x))

@deferred
def top(pair):
    return 2 * part(pair[0])

@kernel
def caller(x):
    return top((x, x))
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "deferring.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("deferring", tmp_path / "deferring.py")
        module = importlib.util.module_from_spec(spec)
        patch.setitem(sys.modules, "deferring", module)
        spec.loader.exec_module(module)
        return module

    with pytest.MonkeyPatch.context() as patch:
        yield load


def is_compiled(function):
    return [bool(variant.compiled.dispatcher.signatures) for variant in function._variants.values()]


def test_only_kernels_are_compiled_at_first(load):
    module = load()
    assert module.top((3.0, 0.0)) == 4 and np.isnan(module.top((-3.0, 0.0)))
    assert module.leaf.dispatcher.signatures and not module.part.signatures
    assert is_compiled(module.top) == [False]
    assert module.caller(8.0) == 6


def test_long_use_compiles_and_a_later_process_loads_at_once(load, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(deferral, "PATIENCE", 1e-9)
        module = load()
        assert [module.top((3.0, 0.0)) for _ in range(1000)] == [4] * 1000
        assert is_compiled(module.top) == [True]
    later = load()
    assert later.top((3.0, 0.0)) == later.top((3.0, 0)) == 4
    assert is_compiled(later.top) == [True, False]  # the second has another kind of arguments


def test_a_fit_and_its_bootstrap_are_the_same_either_way(monkeypatch):
    frame, found = random_panel(np.random.default_rng(0), 20, 5, 0.8, (1, 0, 1)), []
    monkeypatch.setattr(deferral, "is_cached", lambda _: False)
    for patience in (np.inf, 0.0):
        monkeypatch.setattr(deferral, "PATIENCE", patience)
        for function in (climb, refit_draws, expand_with_dummies, ascend):
            monkeypatch.setattr(function, "_variants", {})
        fit = model_of(frame).fit()
        test = fit.test("x1 = 1", calibration="bootstrap", draws=99, seed=1)
        found.append([*fit.tidy().to_numpy().ravel(), test.pval])
        assert is_compiled(climb) == is_compiled(refit_draws) == [not patience]
    np.testing.assert_allclose(*found, rtol=1e-12)
