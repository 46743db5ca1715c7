"""A small job compiles nothing, and gives what compiled code gives. precompile() misses nothing."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core import event
from numba.core.dispatcher import ObjModeLiftedWith
from numpy.testing import assert_allclose
from oracle import random_panel

import ecpanel
from ecpanel import ErrorComponents

SMALL_JOBS = """
import sys, warnings
import pandas as pd
from ecpanel import ErrorComponents
from ecpanel.datasets import load_rice_farms

def small_jobs():
    rice, tables = load_rice_farms(), []
    formula, keys = "log(goutput) ~ log(seed) + log(size)", {"entity": "id", "time": "season"}
    for rows, options in [
        (rice, {}),
        (rice.sample(900, random_state=0), {"weights": "size", "other_effects": "region"}),
        (rice, {"errors": "ar1"}),
    ]:
        fit = ErrorComponents.from_formula(formula, rows, **keys, **options).fit("reml")
        tables.append(fit.tidy(parameters=["log(seed)", "sigma2_time"]).stack())
        tables.append(fit.diagnostics().stat)
    return pd.concat(tables).to_numpy()

if __name__ == "__main__":
    print(*small_jobs())
"""


def test_small_jobs_compile_nothing_and_agree_with_compiled_code(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", SMALL_JOBS]
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    here = {"__name__": "here"}
    exec(SMALL_JOBS, here)
    assert_allclose(np.array(printed.split(), float), here["small_jobs"](), rtol=1e-7)


@pytest.mark.filterwarnings("ignore::ecpanel.EcpanelWarning")
@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_nothing_is_left_to_compile_after_precompile():
    ecpanel.precompile()
    frame = random_panel(np.random.default_rng(1), 80, 7, 0.8, weighted=True)
    frame = frame.assign(group=frame.entity % 9, kind=[f"kind {row % 20}" for row in frame.index])
    models = [
        ("y ~ x1 + kind", {"weights": "w", "other_effects": ["group", "group:time"]}),
        ("y ~ x1", {"effects": "entity"}),
        ("y ~ x1", {"other_effects": "kind", "solver": "iterative"}),
        ("y ~ x1 + (x1 | entity) + (1 | time)", {}),
        ("y ~ x1", {"errors": "ar1"}),
        ("y ~ x1", {"errors": "ar1+noise", "effects": "entity"}),
        ("y ~ x1", {"variance_by": "group"}),
        ("y ~ lag(y) + x1", {"dynamic": True}),
    ]
    with event.install_recorder("numba:compile") as recorder:
        for formula, options in models:
            model = ErrorComponents.from_formula(
                formula, frame, entity="entity", time="time", **options
            )
            model.fit(cov_type="clustered").conf_int(parameters=["x1", "sigma2_entity"])
            fit = model.fit()
            fit.test("x1 = 1", calibration="bootstrap", draws=3, seed=0)
            fit.predict(level=0.9)
    # numba cannot cache the few lines by which compiled code calls Python.
    compiled = [found.data["dispatcher"] for _, found in recorder.buffer]
    assert [each for each in compiled if not isinstance(each, ObjModeLiftedWith)] == []
