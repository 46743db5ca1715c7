"""Threads, imports and an install that cannot be written to."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import random_panel

import ecpanel
from ecpanel import ErrorComponents

PACKAGE = Path(ecpanel.__file__).parent
TASKS = [
    lambda fit: fit.tidy(),
    lambda fit: fit.conf_int(parameters=["x1 / x2", "sigma2_entity / sigma2_resid"]),
    lambda fit: fit.conf_int(parameters="sigma2_time", calibration="bootstrap", draws=39, seed=1),
    lambda fit: fit.test("x1 = x2", calibration="bootstrap", draws=199, seed=2).pval,
    lambda fit: fit.test({"x1": 1}, method="clr", seed=3).pval,
    lambda fit: fit.predict(level=0.9),
    lambda fit: fit.model.fit("reml", "robust").std_errors,
    lambda fit: str(fit.summary),
]


def draw(seed):
    return random_panel(np.random.default_rng(seed), 20, 6, 0.8 if seed % 2 else 1.0)


def fit_to(data, formula="y ~ x1 + x2"):
    return ErrorComponents.from_formula(formula, data, entity="entity", time="time").fit()


def in_threads(jobs):
    """Run the jobs at once, switching often so that shared state would be caught in use."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            return list(pool.map(lambda job: job(), jobs))
    finally:
        sys.setswitchinterval(interval)


def run_python(code, folder, **variables):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder, env=kept | variables, capture_output=True, text=True,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_separate_fits_in_threads():
    def analyse(seed):
        data = draw(seed)
        fit = fit_to(data, "y ~ center(x1) + x2 + C(entity % 2)")
        return np.r_[np.ravel(fit.tidy()), np.ravel(fit.predict(data.head())), TASKS[2](fit).upper]

    jobs = [partial(analyse, seed) for seed in range(8)]
    for found, job in zip(in_threads(jobs), jobs, strict=True):
        assert_array_equal(found, job())


@pytest.mark.parametrize("seed", [0, 1], ids=["balanced", "unbalanced"])
def test_one_fit_shared_by_threads(seed):
    shared, own = fit_to(draw(seed)), fit_to(draw(seed))
    found = in_threads([partial(task, shared) for task in TASKS * 2])
    for result, expected in zip(found, [task(own) for task in TASKS] * 2, strict=True):
        assert_array_equal(result, expected)


def test_importing_loads_no_optional_package():
    loaded = run_python("import sys, ecpanel; print(*sys.modules)", PACKAGE.parent).split()
    assert "ecpanel.model" in loaded
    assert not {"matplotlib", "linearmodels", "dask", "statsmodels", "scipy.stats"} & set(loaded)


def test_an_install_with_nowhere_to_cache(tmp_path):
    """Permissions do not stop root, so a plain file stands wherever a cache folder could go."""
    copy, blocked = tmp_path / "ecpanel", tmp_path / "file"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(copy.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    blocked.touch()
    draw(1).to_csv(tmp_path / "panel.csv")
    before = set(tmp_path.rglob("*"))
    code = (
        "import pandas, ecpanel\n"
        "model = ecpanel.ErrorComponents.from_formula(\n"
        "    'y ~ x1 + x2', pandas.read_csv('panel.csv'), entity='entity', time='time')\n"
        "print(ecpanel.__file__, *model.fit().conf_int().upper, sep='\\n')"
    )
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(blocked / "home"))
    origin, *limits = run_python(code, tmp_path, **homes).splitlines()
    assert Path(origin).resolve().parent == copy.resolve()
    assert_allclose(np.array(limits, float), fit_to(draw(1)).conf_int().upper, rtol=1e-7)
    assert set(tmp_path.rglob("*")) == before


def test_a_wide_panel_without_the_compiler(tmp_path):
    """With so many periods the dummies' matrix goes to LAPACK."""
    data = random_panel(np.random.default_rng(0), 75, 70, 0.1)
    data.to_csv(tmp_path / "panel.csv")
    code = (
        "import pandas, ecpanel\n"
        "print(ecpanel.ErrorComponents.from_formula(\n"
        "    'y ~ x1 + x2', pandas.read_csv('panel.csv'), entity='entity', time='time'\n"
        ").fit().loglik)"
    )
    found = run_python(code, tmp_path, NUMBA_DISABLE_JIT="1")
    assert float(found) == pytest.approx(fit_to(data).loglik, abs=1e-8)
