"""The pieces of a Dask DataFrame hold the slopes that the same rows have in memory."""

from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ecpanel import ErrorComponents
from ecpanel.data import Specification, layout_of, panel_from_formula
from ecpanel.distributed.passes import read_partitions
from ecpanel.likelihood.sums.rows import rows_of
from ecpanel.messages import EcpanelError, EcpanelWarning

KEYS = {"entity": "id", "time": "t"}


@pytest.fixture(autouse=True)
def synchronous():
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        yield


@pytest.fixture
def frame():
    """Each level of `g` is absent from some partitions."""
    rng = np.random.default_rng(0)
    i, t = np.divmod(np.arange(120), 6)
    x, z, w = rng.uniform(1, 2, (3, 120))
    y = x + rng.normal(size=20)[i] + rng.normal(size=6)[t] + rng.normal(size=120)
    g = np.array(["b", "c", "a"])[i // 7]
    return pd.DataFrame({"id": i, "t": t, "y": y, "x": x, "z": z, "w": w, "g": g})


def columns(rows):
    slopes = [own for own in rows.slopes if own is not None]
    assert all(own.flags.c_contiguous for own in slopes)
    return [np.vstack([rows.values, rows.weights, *slopes])]


def in_order(pieces):
    joined = np.hstack(pieces)
    return joined[:, np.lexsort(joined)]


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (log(z) | id)", {}),
        ("y ~ x + (x + z || id) + (g | t)", KEYS),
        ("y ~ C(t) + (0 + z | g/id)", {}),
        ("y ~ x + g", KEYS | {"slopes": {"id": "x:z", "time": ["g[T.c]", "z"]}}),
    ],
)
def test_the_pieces_hold_the_slopes(frame, formula, options, shuffle):
    frame.loc[3, "z"] = np.nan
    frame = frame.sample(frac=1, random_state=0, ignore_index=True) if shuffle else frame
    specification = Specification(**options, weights="w")
    with pytest.warns(EcpanelWarning, match="z: 1"):
        layout, fold = read_partitions(formula, dd.from_pandas(frame, 7), specification, {})
    with pytest.warns(EcpanelWarning, match="z: 1"):
        panel = panel_from_formula(formula, frame, specification, {})
    assert layout.slopes and layout == replace(layout_of(panel, False), solver="exact")
    assert_allclose(in_order(fold(columns)), in_order(columns(rows_of(panel, layout))))


def test_a_model_without_keys(frame):
    formula = "y ~ x + (1 | id) + (1 | t)"
    found = ErrorComponents.from_formula(formula, dd.from_pandas(frame, 7)).fit()
    wanted = ErrorComponents.from_formula("y ~ x", frame, **KEYS).fit()
    assert_allclose(found.variance_components, wanted.variance_components, rtol=1e-6)


def test_refusals(frame):
    data = dd.from_pandas(frame, 3)
    for values in (frame.z, data.z, ["x", frame.z]):
        with pytest.raises(EcpanelError, match="slopes= must name"):
            ErrorComponents.from_formula("y ~ x", data, **KEYS, slopes={"id": values})
    with pytest.raises(EcpanelError, match="cannot be used with a Dask"):
        ErrorComponents.from_formula("y ~ (center(x) | id)", data)
