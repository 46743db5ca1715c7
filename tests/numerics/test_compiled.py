"""When a kernel is compiled, and its cache: never stale, and never the end of a run."""

import errno
import importlib.util
import os
import sys
import zipfile
import zipimport
from fractions import Fraction
from itertools import count
from unittest import mock

import numba
import numpy as np
import pytest

from ecpanel import progress
from ecpanel.numerics import compiled

HELPERS = """
STEP = 1

def inner(x):
    return x + STEP
"""
KERNELS = """
from ecpanel.numerics.compiled import kernel
from kernel_helpers import inner

@kernel(seconds=5)
def outer(x):
    return 2 * inner(x)
"""


def execute(spec, monkeypatch):
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, module)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Define the kernel anew, as another process would, with its cache under `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "kernel_helpers.py").write_text(HELPERS)
    (tmp_path / "kernels.py").write_text(KERNELS)

    def load():
        for name in ("kernel_helpers", "kernels"):
            spec = importlib.util.spec_from_file_location(name, tmp_path / f"{name}.py")
            module = execute(spec, monkeypatch)
        return module.outer

    return load


@pytest.fixture
def clock(monkeypatch):
    """Leave compiling to the rule, and let every call in Python take 0.9 s."""
    monkeypatch.setattr(compiled, "_EAGER", [])
    monkeypatch.setattr(compiled, "time", mock.Mock(perf_counter=count(0, 0.9).__next__))


def is_compiled(kernel):
    return bool(kernel._dispatcher.signatures)


def cache_hits(kernel):
    return kernel._dispatcher.stats.cache_hits.total()


def test_a_kernel_is_compiled_once_it_has_taken_as_long_as_compiling(load, clock):
    outer = load()
    assert [outer(1) for _ in range(6)] == [4] * 6 and not is_compiled(outer)
    assert outer(1) == 4 and is_compiled(outer)
    later = load()  # another process starts with the cached code
    assert later(1) == 4 and cache_hits(later) == 1


def test_work_that_is_in_sight_counts_too(load, clock):
    outer = load()
    with progress.task("Rows", total=10):
        assert outer(1) == 4 and not is_compiled(outer)
        assert outer(1) == 4 and is_compiled(outer)


def test_a_kernel_inside_another_leaves_the_compiling_to_that_one(load, clock, tmp_path):
    marked = "from ecpanel.numerics.compiled import kernel\n@kernel(seconds=1)\ndef inner"
    (tmp_path / "kernel_helpers.py").write_text(HELPERS.replace("def inner", marked))
    outer = load()
    assert [outer(1) for _ in range(9)] == [4] * 9 and is_compiled(outer)
    assert not is_compiled(sys.modules["kernel_helpers"].inner)


def test_a_loop_over_a_large_array_does_not_start_in_python(load, clock):
    outer = load()
    assert outer(np.ones(10**4))[0] == 4 and not is_compiled(outer)
    assert outer(np.ones(10**7))[0] == 4 and is_compiled(outer)


def test_an_argument_that_numba_does_not_know_keeps_it_python(load):
    outer = load()
    assert outer(Fraction(1, 2)) == 3 and not is_compiled(outer)


@pytest.mark.parametrize("edit", [("STEP = 1", "STEP = 2"), ("x + STEP", "x + STEP + 1")])
def test_a_change_in_another_file_is_seen(load, tmp_path, edit):
    assert load()(1) == 4
    (tmp_path / "kernel_helpers.py").write_text(HELPERS.replace(*edit))
    assert load()(1) == 6


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: b"cno_such\nname\n."],
    ids=["empty", "truncated", "overwritten"],
)
def test_a_damaged_cache_is_rebuilt(load, tmp_path, suffix, damage):
    assert load()(1) == 4
    files = list(tmp_path.rglob(f"*.{suffix}"))
    assert files
    for path in files:
        path.write_bytes(damage(path.read_bytes()))
    for hits in (0, 1):
        outer = load()
        assert outer(1) == 4
        assert cache_hits(outer) == hits


def test_a_damaged_cache_that_cannot_be_removed(load, tmp_path):
    assert load()(1) == 4
    index = next(tmp_path.rglob("*.py*.nbi"))
    index.unlink()
    index.mkdir()  # which can be neither read nor unlinked, even by root
    assert load()(1) == 4


@pytest.mark.parametrize("failing", [(".nbi", ".nbc"), (".nbc",)], ids=["index", "code"])
@pytest.mark.parametrize("before", ["empty", "damaged", "outdated"])
def test_a_full_disk_only_costs_the_cache(load, tmp_path, monkeypatch, failing, before):
    if before != "empty":
        assert load()(0.5) == 3
    if before == "damaged":
        for path in tmp_path.rglob("*.nbi"):
            path.write_bytes(b"")
    if before == "outdated":  # the index is then begun anew, and reuses the old code's file name
        (tmp_path / "kernels.py").write_text(KERNELS + "\n")
    move = os.replace

    def full(source, target):
        if str(target).endswith(failing):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        move(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert load()(1) == 4
    for hits in (0, 1):
        outer = load()
        assert outer(1) == 4
        assert cache_hits(outer) == hits


def test_a_compiler_error_leaves_the_cache_alone(load, tmp_path):
    outer = load()
    assert outer(1) == 4
    files = set(tmp_path.rglob("*.nb[ic]"))
    with pytest.raises(numba.TypingError):
        outer(None)
    assert set(tmp_path.rglob("*.nb[ic]")) == files


def test_kernels_run_without_the_compiler(load, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    assert load()(1) == 4


@pytest.mark.parametrize("writable", [True, False])
def test_kernels_run_from_a_zip(tmp_path, monkeypatch, writable):
    home = tmp_path / "home"
    home.mkdir() if writable else home.touch()
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(home))
    with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
        archive.writestr("kernels.py", KERNELS.replace("from kernel_helpers import inner", HELPERS))
    spec = zipimport.zipimporter(str(tmp_path / "package.zip")).find_spec("kernels")
    assert execute(spec, monkeypatch).outer(1) == 4
