import os

import pytest

from ecpanel.likelihood.sums import arrangement as blocks
from ecpanel.likelihood.sums import nesting
from ecpanel.numerics import compiled

# For the test processes, which start after this: BLAS threads beside them would double the time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session", autouse=True)
def compiled_from_the_start():
    """A kernel that changed from Python to machine code would change a test's last digits."""
    with compiled.eagerly():
        yield


@pytest.fixture(params=["dense", "blocks"])
def arrangement(request, monkeypatch):
    """Run a test as a small panel is stored, and again in as many blocks as its nesting allows."""
    if request.param == "blocks":
        monkeypatch.setattr(nesting, "_FEW_DUMMIES", 0)
        monkeypatch.setattr(blocks, "_NARROWEST", {True: 1, False: 1})
        monkeypatch.setattr(blocks.Blocks, "cost", lambda self, columns: 1e3 / len(self.nested))
    return request.param
