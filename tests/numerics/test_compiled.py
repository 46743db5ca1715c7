"""The cache of machine code: never stale, and never the end of a run."""

import errno
import importlib.util
import os
import shutil
import sys
import zipfile
import zipimport

import numba
import pytest

from ecpanel import EcpanelError
from ecpanel.numerics import compiled

MODULES = {
    "__init__.py": "",
    "top.py": "@kernel\ndef top(): ...\n",
    "a/b/c/deep.py": "from ecpanel.a import (\n    helpers,\n)\n@kernel\ndef deep(): ...\n",
    "a/helpers.py": "from ecpanel.constants import TINY\n@inlined\ndef helper(): ...\n",
    "constants.py": "TINY = 1e-9\n",
    "report.py": "import ecpanel.top\n",
}
KERNELS = """
from ecpanel.numerics.compiled import kernel

@kernel
def inner(x):
    return x + 1

@kernel
def outer(x):
    return 2 * inner(x)
"""


def fingerprint(folder, zipped, edited=None):
    for name, source in MODULES.items():
        path = folder / "ecpanel" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source + ("# edited" if name == edited else ""))
    if not zipped:
        return compiled._fingerprint(folder / "ecpanel")
    with zipfile.ZipFile(shutil.make_archive(folder, "zip", folder)) as archive:
        return compiled._fingerprint(zipfile.Path(archive, "ecpanel/"))


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("edited", ["top.py", "a/b/c/deep.py", "a/helpers.py", "constants.py"])
def test_the_fingerprint_sees_kernels_and_what_they_import(tmp_path, zipped, edited):
    before = fingerprint(tmp_path / "before", zipped)
    assert fingerprint(tmp_path / "after", zipped, edited) != before
    assert fingerprint(tmp_path / "other", not zipped, "report.py") == before


def execute(spec, monkeypatch):
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, module)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Define the kernels anew, as another process would, with their cache under `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "kernels.py").write_text(KERNELS)
    spec = importlib.util.spec_from_file_location("kernels", tmp_path / "kernels.py")
    return lambda: execute(spec, monkeypatch).outer


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: b"cno_such\nname\n."],
    ids=["empty", "truncated", "overwritten"],
)
def test_a_damaged_cache_is_rebuilt(load, tmp_path, suffix, damage):
    assert load()(1) == 4
    files = list(tmp_path.rglob(f"*.{suffix}"))
    assert len(files) == 2
    for path in files:
        path.write_bytes(damage(path.read_bytes()))
    for hits in (0, 1):
        outer = load()
        assert outer(1) == 4
        assert outer.dispatcher.stats.cache_hits.total() == hits


def test_a_damaged_cache_that_cannot_be_removed(load, tmp_path, monkeypatch):
    assert load()(1) == 4
    index = next(tmp_path.rglob("*outer*.nbi"))
    index.unlink()
    index.mkdir()  # which can be neither read nor unlinked, even by root
    with pytest.raises(EcpanelError, match=r"damaged.*Delete.*NUMBA_CACHE_DIR"):
        load()(1)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "another"))
    assert load()(1) == 4
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    index.rmdir()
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
        assert outer.dispatcher.stats.cache_hits.total() == hits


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
        archive.writestr("kernels.py", KERNELS)
    spec = zipimport.zipimporter(str(tmp_path / "package.zip")).find_spec("kernels")
    assert execute(spec, monkeypatch).outer(1) == 4
