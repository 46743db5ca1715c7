"""The tools for experiments: anovas, equal weights, contrasts, simulation and R²."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import reference
from error_oracle import error_panel, general_pair
from helpers import estimates
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents

CASES = reference.cases("anova")
FRAME = error_panel(entities=20, periods=6)
KEYS = {"entity": "entity", "time": "time"}
pytestmark = pytest.mark.filterwarnings("ignore:drop_collinear=True dropped")


@cache
def fit_of(name):
    frame = reference.data(CASES[name]["data"])
    frame = frame[np.arange(1, len(frame) + 1) % 7 != 0] if CASES[name]["thinned"] else frame
    return ErrorComponents.from_formula(CASES[name]["formula"], frame, drop_collinear=True).fit(
        "reml"
    )


def each(key):
    return [pytest.param(name, x, id=name) for name, case in CASES.items() for x in case[key]]


@pytest.mark.parametrize(("name", "theirs"), each("tables"))
def test_types_2_and_3_are_lmertests(name, theirs):
    table = fit_of(name).test_terms(type=theirs["type"], calibration=theirs["calibration"])
    columns = ["stat", "df", "df_denom"]
    assert_allclose(table.loc[theirs["terms"], columns].T, [theirs[c] for c in columns], rtol=2e-5)


@pytest.mark.filterwarnings("ignore:The levels of")
@pytest.mark.parametrize(("name", "theirs"), each("answers"))
def test_equal_weights_are_emmeans(name, theirs):
    fit, asked, wanted = fit_of(name), dict(theirs["asked"]), pd.DataFrame(theirs["figures"])
    method = fit.marginal_effects if "variable" in asked else fit.marginal_means
    found = method(**asked, weights="equal", pvalues=True, calibration="satterthwaite")
    if isinstance(asked["by"], list):  # emmeans runs through its first column fastest
        found = found.sort_index(level=asked["by"][::-1])
    if asked.get("contrast") == "pairwise":  # and lists its pairs in another order
        found, wanted = found.sort_values("estimate"), wanted.sort_values("estimate")
    assert_allclose(found[wanted.columns], wanted, rtol=2e-5, atol=1e-9)


def test_type_3_is_the_same_in_any_coding_and_averages_a_boolean():
    frame = reference.data("oats").assign(fed=lambda d: d.nitro > 0)[3:]
    tables = [
        ErrorComponents.from_formula(f"yield ~ {terms} + (1 | Block)", frame)
        .fit()
        .test_terms(type=3)
        for terms in ("Variety * fed", "C(Variety, contr.helmert) * C(fed, contr.SAS)")
    ]
    assert_allclose(*tables, rtol=1e-7)
    assert "main effect" not in repr(tables[0])
    assert "at 0 of each number" in " ".join(repr(fit_of("pups").test_terms(type=3)).split())


def test_with_an_empty_cell_a_main_effect_has_no_test_of_type_3():
    frame = reference.data("oats").query("nitro > 0 or Variety != 'Victory'")
    fit = ErrorComponents.from_formula(CASES["oats"]["formula"], frame, drop_collinear=True).fit()
    with pytest.warns(EcpanelWarning, match="has no rows. Use type=2"):
        assert fit.test_terms(type=3).pval.isna().tolist() == [True, True, False]
    assert fit.test_terms(type=2).df.tolist() == [2, 3, 5]
    with pytest.raises(EcpanelError, match="2 or 3"):
        fit.test_terms(type=1)


def test_a_nested_category_follows_the_one_that_holds_it():
    frame = reference.data("produc")[5:]
    fit = ErrorComponents.from_formula(CASES["nested"]["formula"], frame, drop_collinear=True).fit()
    adjusted = fit.fitted_values.iloc[:, 0] - fit.params["log(emp)"] * (
        np.log(frame.emp) - np.log(frame.emp).mean()
    )
    for by in ("region", "state", ["region", "state"]):
        wanted = adjusted.groupby([frame[name] for name in np.atleast_1d(by)]).mean()
        found = fit.marginal_means(by, method="wald").estimate
        assert_allclose(found, wanted[found.index], rtol=1e-10)
        assert len(found) == len(wanted)


def test_trends_follow_uneven_doses():
    frame = reference.data("oats").assign(dose=lambda d: d.nitro**2)
    fit = ErrorComponents.from_formula("yield ~ dose + (1 | Block)", frame).fit()
    trends = fit.marginal_means("dose", contrast="poly", method="wald").estimate
    assert trends["dose: linear"] == pytest.approx(
        fit.params["dose"] * 2 * np.std(frame.dose.unique())
    )
    assert not trends[1:].any()


def test_a_trend_that_the_model_lacks_is_zero_and_words_have_no_order():
    frame = reference.data("oats").assign(dose=lambda d: np.array([*"dcab"])[d.index % 4])
    fit = ErrorComponents.from_formula("yield ~ nitro + (1 | Block)", frame).fit("reml")
    table = fit.marginal_means("nitro", contrast="poly", calibration="kenward_roger", pvalues=True)
    assert table.pvalue.isna().tolist() == [False, True, True]
    fit = ErrorComponents.from_formula("yield ~ dose + (1 | Block)", frame).fit()
    with pytest.warns(EcpanelWarning, match="alphabetical"):
        fit.marginal_means("dose", contrast="poly")
    ordered = fit.marginal_means("dose", at={"dose": [*"dcab"]}, contrast="poly")
    assert ordered.estimate.iloc[0] == pytest.approx(147.33, abs=0.01)


def test_custom_weights_may_be_given_by_level_and_holm_is_by_family():
    fit, at = fit_of("oats"), {"nitro": [0, 0.6]}
    listed = fit.marginal_means("Variety", contrast={"contrast": [0, 1, -1]})
    assert listed.equals(fit.marginal_means("Variety", contrast={"Marvellous": 1, "Victory": -1}))
    plain, holm = (
        fit.marginal_means("Variety", at=at, contrast="pairwise", adjust=how, pvalues=True).pvalue
        for how in (None, "holm")
    )
    assert_allclose(
        holm, np.ravel([multipletests(p, method="holm")[1] for p in plain.to_numpy().reshape(2, 3)])
    )
    for contrast in (
        {"a": [1, -1]},
        {"a": [0, 0, 0]},
        {"a": ["x", 1, 1]},
        {"Oat": 1},
        {},
        [1, -1, 0],
    ):
        with pytest.raises(EcpanelError, match=r"contrast|no level"):
            fit.marginal_means("Variety", contrast=contrast)


def test_some_effects_are_predicted_as_if_the_others_levels_were_new():
    fit = ErrorComponents.from_formula(
        "y ~ x1", FRAME, **KEYS, other_effects="kind", errors="ar1"
    ).fit()
    later = FRAME.assign(time=FRAME.time + 2)
    wanted = fit.predict(later.assign(kind=-1), level=0.9)
    assert_allclose(
        fit.predict(later.drop(columns="kind"), effects=["entity", "time"], level=0.9), wanted
    )
    wanted = fit.predict(FRAME.assign(entity=-1, time=99), level=0.9)
    for data in (None, FRAME[["x1", "kind"]]):
        assert_allclose(fit.predict(data, effects="kind", level=0.9), wanted)
    with pytest.raises(EcpanelError, match="Did you mean 'kind'"):
        fit.predict(effects="kinds")


def test_simulation_is_seeded_and_marks_rows_that_lack_a_value():
    fit = ErrorComponents.from_formula("y ~ x1 + (x1 | entity)", FRAME).fit()
    new = pd.DataFrame({"entity": [1, 99, None, 99], "x1": [0, np.nan, 0, 1]}, list("abcd"))
    found = fit.simulate(2, seed=3, data=new)
    assert found.equals(fit.simulate(2, seed=3, data=new)) and not found.equals(
        fit.simulate(2, data=new)
    )
    assert found.isna().all(axis=1).to_dict() == {"a": False, "b": True, "c": True, "d": False}
    for count in (0, 1.5, True, 10**12):
        with pytest.raises(EcpanelError, match=r"1 or more|memory"):
            fit.simulate(count)


def test_simulated_persistent_effects_and_slopes_have_their_covariance():
    frame = FRAME.assign(y=FRAME.y + np.sin(FRAME.time / 2) + FRAME.x1 * np.cos(FRAME.entity))
    options = KEYS | {"persistent": "time", "slopes": {"entity": "x1"}}
    fit = ErrorComponents.from_formula("y ~ x1", frame, **options).fit()
    new = pd.DataFrame({"entity": [50, 50, 51], "time": [5, 7, 8], "x1": [0.0, 1.0, 2.0]})
    values, terms = (
        pd.Series(fit._fitted.theta, fit.model.param_names),
        np.column_stack([np.ones(3), new.x1]),
    )
    wanted = (
        terms
        @ fit.effect_covariance().to_numpy()
        @ terms.T
        * np.equal.outer(*[new.entity.to_numpy()] * 2)
    )
    wanted += values.sigma2_time * values.rho_time ** np.abs(
        np.subtract.outer(*[new.time.to_numpy()] * 2)
    )
    wanted += values.sigma2_resid * np.eye(3)
    found, units = np.cov(fit.simulate(100_000, seed=0, data=new)), np.sqrt(np.diag(wanted))
    assert np.abs((found - wanted) / np.outer(units, units)).max() < 0.02


def test_a_dynamic_model_s_draws_feed_its_lags():
    frame = error_panel(entities=30, periods=6, present=1).sort_values(["entity", "time"])
    fit = ErrorComponents.from_formula(
        "y ~ lag(y) + x1", frame, **KEYS, effects="entity", dynamic=True
    ).fit()
    draws, phi, parts = (
        fit.simulate(20_000, seed=0).to_numpy(),
        fit.params["lag(y)"],
        fit.variance_components,
    )
    given = fit.fitted_values.iloc[1, 0] - phi * frame.y.iloc[1]
    shock = draws[1] - given - phi * draws[0]
    assert abs(shock.mean()) < 4 * np.sqrt(parts.sum() / 20_000)
    assert shock.var() == pytest.approx(parts.sum(), rel=0.04)
    assert fit.explained_variance().eval("lower <= estimate <= upper").all()


def test_r_squared_is_nakagawas_with_johnsons_slopes():
    model, oracle = general_pair(
        FRAME.assign(y=FRAME.y + FRAME.x1 * np.cos(FRAME.entity)),
        slopes={"entity": "x1"},
        variance_by="half",
    )
    fit = model.fit()
    theta, table = estimates(fit).to_numpy(), fit.explained_variance()
    signal, rest = (
        np.var(oracle.X @ theta[:3], ddof=1),
        np.diag(oracle.covariance(theta[3:])).mean(),
    )
    errors = np.diag(oracle.errors(dict(zip(oracle.names, theta[3:], strict=True)))).mean()
    assert_allclose(
        table.estimate, [signal / (signal + rest), 1 - errors / (signal + rest), 1 - errors / rest]
    )
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()


def test_the_icc_has_the_interval_of_its_expression():
    fit = ErrorComponents.from_formula("y ~ 1 + (1 | entity)", FRAME).fit()
    table, icc = fit.explained_variance(0.9), "sigma2_entity / (sigma2_entity + sigma2_resid)"
    assert_allclose(
        table.loc[["conditional R2", "ICC"]], [fit.tidy(0.9, parameters=icc).iloc[0]] * 2, rtol=1e-6
    )
    assert (table.loc["marginal R2"] == 0).all()


def test_regressors_of_pure_noise_leave_zero_in_the_interval_of_r_squared():
    noise = np.random.default_rng(0).normal(size=(len(FRAME), 15))
    frame = FRAME[["y", "entity"]].join(pd.DataFrame(noise, FRAME.index).add_prefix("z"))
    found = ErrorComponents.from_formula("y ~ . + (1 | entity)", frame).fit().explained_variance()
    assert (
        found.lower["marginal R2"]
        == 0
        < found.estimate["marginal R2"]
        <= found.upper["marginal R2"]
    )


@pytest.mark.parametrize("against", ["fitted", "time", "normal"])
def test_the_plot_has_every_standardized_residual(against):
    frame = FRAME.assign(time=FRAME.time.map("$wave_{}$".format))
    fit = ErrorComponents.from_formula("y ~ x1", frame, **KEYS).fit()
    ax = fit.plot_residuals(against, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert_allclose(np.sort(ax.lines[-1].get_ydata()), np.sort(fit.standardized_resids))
