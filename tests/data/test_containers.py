"""Arrays, pandas objects, PanelData and Polars frames all give the same panel."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import read_arrays, read_formula
from numpy.testing import assert_array_equal

from ecpanel.messages import EcpanelError, EcpanelWarning

ENTITY, TIME = np.repeat([0, 1, 2], 4), np.tile([0, 1, 2, 3], 3)


def check(panel, frame, names=("x", "z")):
    assert panel.names == names
    assert_array_equal(panel.values, [frame.x, frame.z, frame.y])
    assert_array_equal([panel.keys["entity"].codes, panel.keys["time"].codes], [ENTITY, TIME])


def test_aligned_by_index(frame):
    data = frame.set_index(["id", "year"])
    panel = read_arrays(data.y, data[["x", "z"]][::-1].swaplevel(), weights=data.z[::-1])
    check(panel, frame)
    assert_array_equal(panel.weights, frame.z)


def test_keys_as_series_or_exog_columns(frame):
    exog = frame[["x", "id", "z"]][::-1]
    check(read_arrays(frame[["y"]], exog, entity="id", time=frame.year[::-1]), frame)


def test_numpy_arrays(frame):
    y, exog = frame[["y"]].to_numpy(), frame[["x", "z"]].to_numpy()
    panel = read_arrays(y, exog, entity=frame.id.to_numpy(), time=frame.year.tolist())
    check(panel, frame, ("x1", "x2"))
    assert panel.dependent == "y"
    assert_array_equal(panel.new_rows(exog[:2], need_labels=False).regressors, exog[:2].T)


def test_masked_entries_are_missing(frame):
    y = np.ma.masked_array(frame.y, mask=np.arange(12) == 0)
    with pytest.warns(EcpanelWarning, match="y: 1"):
        panel = read_arrays(y, None, entity=ENTITY, time=TIME)
    assert_array_equal(panel.values, [frame.y[1:]])


def test_panel_data(frame):
    data = frame.set_index(["id", "year"])
    y, exog, both = (SimpleNamespace(dataframe=d) for d in (data[["y"]], data[["x", "z"]], data))
    check(read_arrays(y, exog), frame)
    check(read_formula("y ~ 0 + x + z", both), frame)


def test_a_regressor_may_share_the_dependents_name(frame):
    panel = read_arrays(frame.y, frame.x.rename("y"), entity=ENTITY, time=TIME)
    assert_array_equal(panel.values, [frame.x, frame.y])


def test_categories_in_exog_span_the_constant_once(frame):
    data = frame.set_index(["id", "year"]).assign(const=1)
    panel = read_arrays(data.y, data[["g", "const"]])
    assert panel.names == ("g[T.b]", "g[T.c]", "const")
    assert_array_equal(panel.values[:3], [frame.g == "b", frame.g == "c", np.ones(12)])
    assert_array_equal(panel.new_rows(data[:1], need_labels=True).regressors, [[1], [0], [1]])
    assert read_arrays(data.y, data[["g"]]).names == ("g[a]", "g[b]", "g[c]")


def test_repeated_row_labels(frame):
    data = frame.set_index("g")
    options = {"entity": data.id, "time": data.year}
    check(read_arrays(data.y, data[["x", "z"]], **options), frame)
    with pytest.raises(EcpanelError, match="some are repeated"):
        read_arrays(data.y, data[["x", "z"]][::-1], **options)


def test_refusals(frame):
    keys = {"entity": ENTITY, "time": TIME}
    for dependent, exog, message in [
        (frame.y, frame.x.set_axis(range(1, 13)), "no row for 1 .* such as 0"),
        (frame.y, frame.x[1:], "11 rows"),
        (frame[["y", "z"]], frame.x, "2 columns"),
        (frame.y, frame[["x", "x"]], "Several columns"),
        (frame.y, np.ones((12, 2, 2)), "one row an observation"),
        ("y", frame.x, "this str is not"),
    ]:
        with pytest.raises(EcpanelError, match=message):
            read_arrays(dependent, exog, **keys)
    with pytest.raises(EcpanelError, match="must be a pandas or Polars DataFrame"):
        read_formula("y ~ x", "panel.csv", **keys)


def test_polars(frame, build, monkeypatch):
    pl = pytest.importorskip("polars")
    monkeypatch.delattr(pl.Series, "to_pandas")  # it would need pyarrow
    data = pl.DataFrame({name: frame[name].tolist() for name in frame})
    check(build("y ~ 0 + x + z", data), frame)
    check(read_arrays(data["y"], data["x", "z", "id"], entity="id", time=data["year"]), frame)
    data = data.with_columns(
        id=pl.Series([None, *(2**60 + ENTITY[1:]).tolist()]),
        year=pl.datetime(pl.col("year"), 1, 1, time_zone="Asia/Tokyo"),
        g=pl.col("g").cast(pl.Enum(["c", "b", "a"])),
    )
    with pytest.warns(EcpanelWarning, match="id: 1"):
        panel = build("y ~ g", data)
    assert panel.names == ("Intercept", "g[T.b]", "g[T.a]")
    assert_array_equal(panel.keys["entity"].codes, ENTITY[1:])
    assert panel.keys["time"].labels[0] == pd.Timestamp("1990-01-01", tz="Asia/Tokyo")
    with pytest.raises(EcpanelError, match="collect"):
        build("y ~ x", data.lazy())
