"""`drop_collinear=True` gives the model without the dependent columns, in everything it does."""

import pickle
import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import estimates
from numpy.testing import assert_allclose
from oracle import random_panel

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents

KEYS = {"entity": "entity", "time": "time"}


@pytest.fixture
def frame():
    """The cell of g = "b" and h = "w" is empty."""
    rng = np.random.default_rng(0)
    frame = random_panel(rng, 30, 6, 0.9, weighted=True)
    cells = rng.choice(["au", "av", "aw", "bu", "bv", "cu", "cv", "cw"], len(frame))
    return frame.assign(g=[c[0] for c in cells], h=[c[1] for c in cells], total=frame.x1 + frame.x2)


def build(formula, data, **options):
    return ErrorComponents.from_formula(formula, data, **KEYS | options)


def dropping(formula, data, **options):
    with pytest.warns(EcpanelWarning, match="drop_collinear=True dropped"):
        return build(formula, data, drop_collinear=True, **options)


@pytest.mark.parametrize(
    ("formula", "dropped"),
    [
        ("y ~ x1 + x2 + total + w", ["total"]),
        ("y ~ total + x2 + x1 + w", ["x1"]),
        ("y ~ I(0 * x1) + x2", ["I(0 * x1)"]),
        ("y ~ I(0 * x1 + 5) + x2", ["I(0 * x1 + 5)"]),
        ("y ~ x1 + I(2 * x1) + x2 + total + g*h", ["I(2 * x1)", "total", "g[T.b]:h[T.w]"]),
    ],
)
def test_a_refusal_offers_the_option_and_both_name_the_columns(frame, formula, dropped):
    names = re.escape(", ".join(map(repr, dropped)))
    with pytest.raises(EcpanelError, match=rf"drop_collinear=True, which drops {names}\."):
        build(formula, frame)
    with pytest.warns(EcpanelWarning, match=rf"earlier ones: {names}\.") as caught:
        fit = build(formula, frame, drop_collinear=True).fit()
    assert [warning.filename for warning in caught] == [__file__]
    assert fit.convergence.converged
    assert not set(dropped) & set(fit.params.index)


@pytest.mark.parametrize(
    ("options", "method", "cov_type"),
    [({}, "ml", "unadjusted"), ({"weights": "w", "effects": "entity"}, "reml", "clustered")],
)
def test_everything_after_the_fit(frame, options, method, cov_type):
    expected = build("y ~ x1 + x2 + w", frame, **options).fit(method, cov_type)
    model = pickle.loads(pickle.dumps(dropping("y ~ x1 + x2 + total + w", frame, **options)))
    found = pickle.loads(pickle.dumps(model.fit(method, cov_type)))
    new = frame.head(9).assign(x1=lambda d: 1e4 * d.x1.mask(d.index == 2))
    for read in (
        lambda fit: fit.tidy(),
        lambda fit: fit.fitted_values,
        lambda fit: fit.idiosyncratic,
        lambda fit: fit.predicted_effects(),
        lambda fit: fit.predict(level=0.9),
        lambda fit: fit.predict(new.assign(total=new.x1 + new.x2), level=0.9),
        lambda fit: (fit.loglik, fit.aic, fit.hausman().stat, fit.hausman().df),
        lambda fit: (fit.to_linearmodels().rsquared, fit.to_linearmodels().rsquared_between),
    ):
        assert_allclose(read(found), read(expected), rtol=1e-8, atol=1e-10)
    note = "* Left out as collinear: 'total'. The other coefficients take up their\n  effects.\n"
    assert str(found.summary).replace(note, "") == str(expected.summary)


@pytest.mark.parametrize(
    "formula", ["y ~ x1 + g*h", "y ~ 0 + x1 + g:h", "y ~ x1 + C(g, contr.sum)*h"]
)
def test_a_row_in_an_empty_cell_is_not_predicted(frame, formula):
    fit = dropping(formula, frame).fit()
    new = frame.head(4).assign(g=list("abbc"), h=list("wwvw")).set_axis(list("pqrs"))
    with pytest.warns(EcpanelWarning, match=r"not estimable.* 1 of the new rows: 'q'\."):
        found = fit.predict(new, level=0.9)
    assert found.loc["q"].isna().all()
    by_cell = build("y ~ x1 + cell", frame.assign(cell=frame.g + frame.h)).fit()
    seen = new.drop("q").assign(cell=new.g + new.h)
    assert_allclose(found.drop("q"), by_cell.predict(seen, level=0.9), rtol=1e-6)
    assert_allclose(fit.predict(frame), fit.predict())

    # The warning's remedies: no collinear terms, or data with such a row.
    filled = pd.concat([frame.iloc[4:], new])
    for other in (build("y ~ x1 + g + h", frame), build(formula, filled, drop_collinear=True)):
        assert other.fit().predict(new).notna().all(axis=None)


def test_the_constructor_and_a_row_that_breaks_a_sum(frame):
    data = frame.set_index(["entity", "time"])
    exog = data[["x1", "x2", "total"]]
    with pytest.warns(EcpanelWarning, match="earlier ones: 'total'"):
        fit = ErrorComponents(data.y, exog, drop_collinear=True).fit()
    assert_allclose(estimates(fit), estimates(build("y ~ 0 + x1 + x2", frame).fit()))
    new = exog.head(3).assign(total=lambda d: d.total + np.array([0, 1e-6, 0]))
    with pytest.warns(EcpanelWarning, match="not estimable.*dropped 'total'"):
        assert fit.predict(new).predictions.isna().tolist() == [False, True, False]


def test_on_dask(frame):
    formula = "y ~ x1 + x2 + total + g*h"
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        data = dd.from_pandas(frame, npartitions=3)
        with pytest.raises(EcpanelError, match="drop_collinear=True"):
            build(formula, data)
        found = pickle.loads(pickle.dumps(dropping(formula, data).fit()))
    expected = dropping(formula, frame).fit()
    pd.testing.assert_series_equal(estimates(found), estimates(expected), rtol=1e-7)


def test_more_columns_than_rows(frame):
    formula, data = "y ~ C(k):C(j)", frame.assign(k=frame.index % 15, j=frame.index % 15)
    with pytest.raises(EcpanelError, match=r"Too few rows.*drop_collinear=True"):
        build(formula, data)
    expected = build("y ~ C(k)", data).fit().loglik
    assert dropping(formula, data).fit().loglik == pytest.approx(expected)


def test_independent_columns_all_stay(frame):
    found, expected = (build("y ~ x1 + g", frame, drop_collinear=flag) for flag in (True, False))
    pd.testing.assert_series_equal(
        estimates(found.fit()), estimates(expected.fit()), rtol=0, atol=0
    )


@pytest.mark.parametrize("drop", [False, True])
@pytest.mark.parametrize(
    ("formula", "message"),
    [("total ~ x1 + x2", "fitted exactly"), ("y ~ 0 + I(0 * x1)", "Every regressor .* is zero")],
)
def test_what_dropping_cannot_mend_is_refused_without_the_offer(frame, formula, message, drop):
    with pytest.raises(EcpanelError, match=message) as refusal:
        build(formula, frame, drop_collinear=drop)
    assert "drop_collinear" not in str(refusal.value)


def test_the_option_is_a_boolean(frame):
    with pytest.raises(EcpanelError, match="drop_collinear must be True or False"):
        build("y ~ x1", frame, drop_collinear="no")
