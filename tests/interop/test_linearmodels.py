"""From linearmodels and back."""

import pickle
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import model_and_oracle
from linearmodels.panel import BetweenOLS, PanelOLS, PooledOLS, RandomEffects, compare
from linearmodels.panel.data import PanelData
from numpy.testing import assert_allclose
from oracle import random_panel
from scipy import stats

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents, from_linearmodels

FORMULA = "y ~ 1 + x1 + x2"
R_SQUAREDS = ["rsquared", "rsquared_within", "rsquared_between", "rsquared_overall"]


@pytest.fixture
def data():
    frame = random_panel(np.random.default_rng(0), 25, 7, 0.8, weighted=True)
    frame["entity"] = "firm " + frame.entity.astype(str)
    frame["time"] = pd.to_datetime((2000 + frame.time).astype(str))
    return frame.set_index(["entity", "time"])


@pytest.mark.filterwarnings("ignore::linearmodels.shared.exceptions.MissingValueWarning")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", [RandomEffects, PanelOLS, PooledOLS])
def test_rows_names_labels_and_weights_are_kept(data, kind, weighted):
    data.iloc[3, data.columns.get_loc("x1")] = np.nan
    source = kind.from_formula(FORMULA, data, weights=data.w if weighted else None)
    result, complete = source.fit(), data.dropna()
    weights = complete.w / complete.w.mean() if weighted else None
    expected = ErrorComponents.from_formula(FORMULA, complete, weights=weights).fit()
    for fit in (from_linearmodels(source).fit(), from_linearmodels(result).fit()):
        pd.testing.assert_frame_equal(fit.tidy(), expected.tidy(), rtol=1e-7)
        pd.testing.assert_frame_equal(fit.predicted_effects(), expected.predicted_effects())
        assert fit.resids.index.equals(result.resids.index)
        assert fit.summary.as_text() == expected.summary.as_text()


def test_effects_panel_data_and_formula_terms(data):
    source = PanelOLS.from_formula(FORMULA + " + EntityEffects", data)
    assert from_linearmodels(source).effects == "twoway"
    expected = ErrorComponents.from_formula(FORMULA + " + TimeEffects", data).fit().loglik
    assert from_linearmodels(source, effects="time").fit().loglik == pytest.approx(expected)
    direct = ErrorComponents(source.dependent, source.exog, effects="time")
    assert direct.fit().loglik == pytest.approx(expected)
    with pytest.raises(EcpanelError, match="effects="):
        ErrorComponents.from_formula(FORMULA + " + TimeEffects", data, effects="entity")


def test_no_constant_warns(data):
    with pytest.warns(EcpanelWarning, match="no constant"):
        model = from_linearmodels(RandomEffects.from_formula("y ~ x1", data))
    assert list(model.fit().params.index) == ["x1"]


@pytest.mark.filterwarnings("ignore::linearmodels.panel.utility.AbsorbingEffectWarning")
def test_absorbed_columns_are_kept_or_reported(data):
    data["size"] = data.groupby("entity").x2.transform("mean")
    source = PanelOLS.from_formula(FORMULA + " + size + EntityEffects", data, drop_absorbed=True)
    assert "size" in from_linearmodels(source).param_names
    with pytest.warns(EcpanelWarning, match="dropped 1 absorbed"):
        assert "size" not in from_linearmodels(source.fit()).param_names


def test_other_effects_are_kept_or_replaced(data):
    groups = pd.Series(np.arange(len(data)) % 3, data.index, name="shift")
    holed = data.assign(y=data.y.mask(np.arange(len(data)) == 4))
    with pytest.warns(match="missing"):
        source = PanelOLS.from_formula(FORMULA, holed, other_effects=groups)
    wanted = ErrorComponents.from_formula(FORMULA, holed.dropna(), other_effects=groups).fit()
    assert_allclose(from_linearmodels(source.fit()).fit().tidy(), wanted.tidy(), rtol=1e-7)
    assert from_linearmodels(source).param_names == wanted.model.param_names
    renamed = from_linearmodels(source, other_effects={"crew": groups})
    assert renamed.param_names[-2] == "sigma2_crew"
    assert "Shift (random)" in str(compare({"ours": wanted.to_linearmodels()}))


def test_refusals(data):
    for other in (BetweenOLS.from_formula(FORMULA, data).fit(), data, None):
        with pytest.raises(EcpanelError, match="'RandomEffects'"):
            from_linearmodels(other)


def test_repeated_cells_are_taken_on_request(data, monkeypatch):
    # linearmodels 7.0 accepts repeated cells; from 7.1 this check of its own refuses them.
    monkeypatch.setattr(PanelData, "_check_unique", lambda *_: None, raising=False)
    repeated = pd.concat([data, data.tail(9).assign(y=data.y.head(9).to_numpy())])
    # Only some versions of linearmodels accept repeats, so they go in after its check.
    distinct = pd.MultiIndex.from_product([range(len(repeated)), [0]])
    source = PooledOLS.from_formula(FORMULA, repeated.set_axis(distinct))
    for part in (source.dependent, source.exog, source.weights):
        part.dataframe.index = repeated.index
    with pytest.raises(EcpanelError, match="allow_repeats=True"):
        from_linearmodels(source)
    expected = ErrorComponents.from_formula(FORMULA, repeated, allow_repeats=True).fit()
    found = from_linearmodels(source, allow_repeats=True).fit()
    assert found.nobs == len(repeated)
    assert found.loglik == pytest.approx(expected.loglik)


def test_collinear_columns_are_dropped_on_request(data):
    source = RandomEffects.from_formula(FORMULA + " + I(x1 + x2)", data, check_rank=False)
    with pytest.raises(EcpanelError, match="drop_collinear=True"):
        from_linearmodels(source)
    with pytest.warns(EcpanelWarning, match="dropped 1 of the 4"):
        found = from_linearmodels(source, drop_collinear=True).fit()
    assert found.loglik == pytest.approx(ErrorComponents.from_formula(FORMULA, data).fit().loglik)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_constant_explains_nothing(data, weighted):
    fit = ErrorComponents.from_formula("y ~ 1", data, weights=data.w if weighted else None).fit()
    assert [getattr(fit.to_linearmodels(), field) for field in R_SQUAREDS] == [0.0] * 4


def test_shapes_are_linearmodels(data):
    theirs = RandomEffects.from_formula(FORMULA, data).fit()
    ours = from_linearmodels(theirs).fit()
    fields = """params std_errors tstats pvalues cov resids fitted_values estimated_effects
    idiosyncratic variance_decomposition"""
    for field in fields.split():
        found, expected = getattr(ours, field), getattr(theirs, field)
        assert type(found) is type(expected)
        assert list(map(list, found.axes)) == list(map(list, expected.axes)), field
        assert getattr(found, "name", None) == getattr(expected, "name", None)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ 0 + x1 + x2", "y ~ 0 + a + b + x1 + x2"])
def test_fit_statistics_are_pooled_ols_at_zero_variances(data, formula, weighted, method):
    weights = data.w if weighted else None
    data = data.assign(a=(data.x2 > 0) * 1.0, b=(data.x2 <= 0) * 1.0)
    # Errors that are orthogonal to the regressors and to both factors put the variances at zero.
    within = PanelOLS.from_formula(
        "y ~ x1 + x2 + a + EntityEffects + TimeEffects", data, weights=weights
    )
    data["y"] = within.fit().resids + data.x1 + data.x2
    theirs = PooledOLS.from_formula(formula, data, weights=weights).fit()
    fit = ErrorComponents.from_formula(formula, data, weights=weights).fit(method, "clustered")
    assert not fit.variance_components.iloc[:2].any()
    ours = fit.to_linearmodels()
    for field in ["params", *R_SQUAREDS]:
        assert_allclose(getattr(ours, field), getattr(theirs, field), atol=1e-9, err_msg=field)
    # linearmodels 7.0 centres y wrongly in its weighted F, but not in the R² that implies it.
    found, df = ours.f_statistic, (theirs.f_statistic.df, theirs.f_statistic.df_denom)
    implied = theirs.rsquared / df[0] / ((1 - theirs.rsquared) / df[1])
    assert (found.df, found.df_denom) == df
    assert (found.stat, found.pval) == pytest.approx((implied, stats.f.sf(implied, *df)))
    assert weighted or found.stat == pytest.approx(theirs.f_statistic.stat)


def test_r_squared_is_that_of_gls():
    model, dense = model_and_oracle(random_panel(np.random.default_rng(1), 12, 6, 0.8))
    fit = model.fit()
    root = np.linalg.cholesky(dense.covariance(fit.variance_components.to_numpy()))
    X, y = np.linalg.solve(root, dense.X), np.linalg.solve(root, dense.y)
    full, constant = (np.linalg.lstsq(design, y, rcond=None)[1][0] for design in (X, X[:, :1]))
    assert fit.to_linearmodels().rsquared == pytest.approx(1 - full / constant)


@pytest.mark.parametrize("precision", ["tstats", "std_errors", "pvalues"])
def test_compare(data, precision):
    fit = ErrorComponents.from_formula(FORMULA, data).fit()
    results = {
        "fixed": PanelOLS.from_formula(FORMULA + " + EntityEffects", data).fit(),
        "random": RandomEffects.from_formula(FORMULA, data).fit(),
        "ours": pickle.loads(pickle.dumps(fit.to_linearmodels())),
        "mean": ErrorComponents.from_formula("y ~ 1", data).fit().to_linearmodels(),
    }
    table = compare(results, precision=precision, stars=True)
    assert_allclose(table.params["ours"], fit.params)
    assert_allclose(getattr(table, precision)["ours"], getattr(fit, precision))
    for text in ("PanelOLS", "RandomEffects", "ErrorComponents (ML)", "Time (random)"):
        assert text in str(table)


def test_the_adapter_has_real_values_or_none(data, monkeypatch):
    fit = ErrorComponents.from_formula(FORMULA, data).fit()
    adapter = fit.to_linearmodels()
    assert_allclose(adapter.conf_int(), fit.conf_int().iloc[:3])
    assert "sigma2_time" in repr(adapter)
    for field in ("total_ss", "wresids", "df_resid", "s2"):
        with pytest.raises(AttributeError, match=f"'{field}' is not available"):
            getattr(adapter, field)
    keyless = ErrorComponents.from_formula(FORMULA, data.reset_index(), time="time", effects="time")
    assert np.isnan(keyless.fit().to_linearmodels().rsquared_within)

    monkeypatch.delitem(sys.modules, "ecpanel.interop.comparison")
    monkeypatch.setitem(sys.modules, "linearmodels.panel.results", None)
    with pytest.raises(ImportError, match="pip install linearmodels"):
        fit.to_linearmodels()


@pytest.mark.parametrize("cov_type", ["unadjusted", "clustered"])
def test_wald_test_in_every_form(data, cov_type):
    fit = ErrorComponents.from_formula(FORMULA, data).fit(cov_type=cov_type)
    rows, value = np.array([[0, 1, -1], [1, 0, 0]]), np.array([0, 2])
    excess = rows @ fit.params - value
    expected = excess @ np.linalg.solve(rows @ fit.cov.to_numpy() @ rows.T, excess)
    labelled = pd.DataFrame(rows, columns=fit.params.index).iloc[:, ::-1]
    for found in (
        fit.wald_test(rows, value),
        fit.wald_test(pd.DataFrame(rows), value[:, None]),
        fit.wald_test(labelled, pd.Series(value)),
        fit.wald_test(formula="x1 = x2, Intercept = 2"),
        fit.wald_test(formula=["x1 - x2 = 0", "Intercept = 2"]),
    ):
        assert (found.stat, found.df) == (pytest.approx(expected), 2)
    for single in ([0, 1, 0], pd.Series({"x1": 1})):
        assert fit.wald_test(single).stat == pytest.approx(fit.tstats.x1**2)


def test_wald_test_at_extreme_scales(data):
    changed = data.assign(x1=data.x1 * 1e12, x2=data.x2 * 1e-12, y=data.y + 1e6)
    plain, scaled = (ErrorComponents.from_formula(FORMULA, d).fit() for d in (data, changed))
    expected = plain.wald_test(formula="x1 = x2 = 0").stat
    assert scaled.wald_test(np.eye(3)[1:]).stat == pytest.approx(expected, rel=1e-6)
    assert scaled.wald_test([0, 1e12, -1e-12]).stat == pytest.approx(
        plain.wald_test([0, 1, -1]).stat
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either"),
        ({"restriction": [0, 1, 0], "formula": "x1 = 0"}, "either"),
        ({"restriction": "x1 = 0"}, "formula="),
        ({"restriction": [0, 1]}, "3 coefficients"),
        ({"restriction": [0, 1, 0], "value": [1, 2]}, "2 entries"),
        ({"restriction": [[0, 1, 0], [0, 2, 0]]}, "follows from"),
        ({"restriction": pd.DataFrame({"x11": [1]})}, "Did you mean 'x1'"),
    ],
)
def test_wald_test_refusals(data, arguments, message):
    with pytest.raises(EcpanelError, match=message):
        ErrorComponents.from_formula(FORMULA, data).fit().wald_test(**arguments)


def test_example_runs(capsys):
    runpy.run_path(Path(__file__).parents[2] / "examples" / "linearmodels_workflow.py")
    assert "Two-way random" in capsys.readouterr().out
