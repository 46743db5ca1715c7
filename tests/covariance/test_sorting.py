"""Sorting, on both solvers, beside dense matrices."""

import pickle
from functools import cache

import dask.dataframe as dd
import numpy as np
import pytest
from error_oracle import general_pair, some_theta
from helpers import assert_derivatives, estimates
from markets import market
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracle import dummies

from ecpanel import EcpanelError, ErrorComponents, compare
from ecpanel.likelihood.iterative import sorted_likelihood

SORTED = {"other_effects": "firm", "sorting": "firm", "effects": "entity"}
QUALITY, COVARIANCE = "sigma2_firm[sorting]", "cov_firm[Intercept, sorting]"


def panel(workers=70, firms=12, movers=0.6, seed=1, **options):
    rng = np.random.default_rng(seed)
    frame = market(rng, workers, firms, movers, **options)[0].rename(columns={"x": "x1"})
    frame = frame.assign(x2=rng.normal(size=len(frame)), w=rng.uniform(0.5, 2, len(frame)))
    frame["y"] += np.sin(frame.time) / 3 + np.cos(3 * frame.firm) / 2 + np.sin(frame.firm) / 3
    return frame.assign(half=frame.time < 3).sample(frac=0.8, random_state=seed)


FRAME = panel()


def build(frame=FRAME, **options):
    options = {"entity": "entity", "time": "time"} | SORTED | options
    return ErrorComponents.from_formula("y ~ x1 + x2", frame, **options)


@cache
def fitted(solver="exact"):
    model, oracle = general_pair(FRAME, **SORTED, weights="w", solver=solver)
    fit = model.fit()
    return fit, oracle, estimates(fit).to_numpy()


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"effects": "twoway", "weights": "w"},
        {"errors": "ar1", "weights": "w"},
        {"variance_by": "half", "slopes": {"entity": "x1"}},
    ],
    ids=str,
)
def test_derivatives(options, reml):
    model, oracle = general_pair(panel(30, 8), reml=reml, **SORTED | options)
    assert_derivatives(model, oracle, some_theta(model.param_names), 1e-7)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_with_a_probe_for_each_firm_the_iterative_solver_is_exact(method):
    exact, iterative = (
        build(effects="twoway", weights="w", solver=solver).fit(method)
        for solver in ("exact", "iterative")
    )
    assert iterative.loglik == pytest.approx(exact.loglik, abs=1e-7)
    wanted = exact.tidy(parameters=["x1", COVARIANCE])
    assert_allclose(iterative.tidy(parameters=["x1", COVARIANCE]), wanted, rtol=1e-3)


def test_with_few_probes_it_is_within_the_error_that_it_states(monkeypatch):
    monkeypatch.setattr(sorted_likelihood, "_FOR_CURVATURE", 600)
    frame = panel(1500, 200, 0.4)
    exact, iterative = (build(frame, solver=solver).fit() for solver in ("exact", "iterative"))
    gap = (estimates(iterative) - estimates(exact)) / exact.tidy(method="wald").std_error
    assert gap.abs().max() < 1.5 * iterative.convergence.error < 0.015
    assert abs(iterative.loglik - exact.loglik) < 2 * iterative.convergence.loglik_error


def posterior(oracle, theta, loadings, prior):
    """The mean and deviation of effects with this variance, and this covariance with the rows."""
    inverse, solved, _ = oracle._pieces(theta)
    return loadings @ solved, np.sqrt(prior - np.sum(loadings @ inverse * loadings, axis=1))


@pytest.mark.parametrize("solver", ["exact", "iterative"])
def test_a_workers_effect_holds_the_quality_and_a_firms_does_not(solver):
    fit, oracle, theta = fitted(solver)
    own, premium, quality, both, _ = theta[3:]
    firms, means = oracle.sorted_terms("firm")
    workers = dummies(FRAME.entity)
    shares = workers.T @ means / workers.sum(axis=0)[:, None]
    with_quality = both * firms.T + quality * means.T
    wanted = {
        "entity": (own * workers.T + shares @ with_quality, own + quality * np.sum(shares**2, 1)),
        "firm": (premium * firms.T + both * means.T, premium),
        "firm[sorting]": (with_quality, quality),
    }
    for name, moments in wanted.items():
        assert_allclose(
            fit.predicted_effects(name).T, posterior(oracle, theta, *moments), atol=1e-6
        )


def test_forecasts_for_known_and_new_workers_and_firms():
    fit, oracle, theta = fitted()
    new = FRAME[:4].assign(entity=[3, 3, 999, 999], firm=[2, 99, 2, 99])
    own, premium, quality, both, resid = theta[3:]
    firms, means = oracle.sorted_terms("firm")
    at, known = np.zeros((4, 13)), (FRAME.entity == 3).to_numpy()
    at[range(4), [2, 12, 2, 12]] = 1
    past = np.vstack([np.append(means[known][0], 0)] * 2 + [at[2:]])
    matrix = np.array([[premium, both], [both, quality]])
    terms, rows = np.array([at, past]), np.pad([firms, means], ((0, 0), (0, 0), (0, 1)))
    loadings = np.einsum("ab,aij,bnj->in", matrix, terms, rows) + own * np.outer(
        [1, 1, 0, 0], known
    )
    prior = np.einsum("ab,aij,bij->i", matrix, terms, terms) + own + resid / new.w
    mean, spread = posterior(oracle, theta, loadings, prior)
    design = np.column_stack([np.ones(4), new.x1, new.x2])
    exposure = design - loadings @ oracle._pieces(theta)[0] @ oracle.X
    error = np.sqrt(spread**2 + np.sum(exposure @ fit.cov.to_numpy() * exposure, axis=1))
    found = fit.predict(new, level=0.9)[["predictions", "std_error"]]
    assert_allclose(found.T, [design @ theta[:3] + mean, error], rtol=1e-8)


def test_the_shares_are_the_means_of_the_rows_variances():
    fit, oracle, theta = fitted()
    values, table = dict(zip(oracle.names, theta[3:], strict=True)), fit.variance_shares()
    parts = {
        name: values[name] * np.diag(oracle.effect(name)).mean() for name in oracle.effect_names
    }
    wanted = {
        "entity": parts["sigma2_entity"] + parts[QUALITY],
        "firm": parts["sigma2_firm"],
        "2 cov(entity, firm)": parts[COVARIANCE],
        "resid": np.diag(oracle.errors(values)).mean(),
    }
    assert table.variance.to_dict() == pytest.approx(wanted) and table.share.sum() == pytest.approx(
        1
    )
    weights = {name: np.diag(oracle.effect(name)).mean() for name in oracle.effect_names}
    whole = " + ".join(f"{weight} * {name}" for name, weight in weights.items())
    share = (
        f"{weights[COVARIANCE]} * {COVARIANCE} / ({whole} + {np.mean(1 / FRAME.w)} * sigma2_resid)"
    )
    assert_allclose(table.iloc[2, 2:], fit.conf_int(parameters=share).iloc[0], rtol=1e-6)


def test_a_large_model_s_shares_have_the_limits_of_exact_climbs():
    fit = build(panel(1000, 100, 0.4)).fit()
    whole = "sigma2_entity + sigma2_firm + sigma2_resid + {0} * {1} + 2 * {0} * {2}"
    table, overlap = fit.variance_shares(), fit.variance_shares().variance.iloc[2] / 2
    whole = whole.format(overlap / fit.variance_components[COVARIANCE], QUALITY, COVARIANCE)
    assert fit._objective.narrowing(fit._estimator.maxima) is not None
    for limit in table.loc["firm", ["lower", "upper"]]:
        assert fit.test(f"sigma2_firm / ({whole}) = {limit}").pval == pytest.approx(0.05, abs=1e-6)


def test_the_iterative_solver_draws_effects_of_the_models_covariance():
    (fit, oracle, theta), rng = fitted("iterative"), np.random.default_rng(0)
    draws = [fit._objective.likelihood._drawn_effects(theta[3:-1], rng) for _ in range(1500)]
    wanted = oracle.covariance(np.append(theta[3:-1], 0.0))
    assert np.abs(np.cov(draws, rowvar=False) - wanted).max() < 0.18 * wanted.max()


def test_the_bootstrap_s_draws_have_the_models_information():
    fit, oracle, theta = fitted()
    objective, rng, draws = fit._objective, np.random.default_rng(0), 150
    truth = objective.coordinates.to_working(theta)
    scores = np.array([objective.simulate(truth, rng).evaluate(truth).score for _ in range(draws)])
    root = np.linalg.cholesky(oracle.information(theta))
    standard = np.linalg.solve(root, (scores @ objective.coordinates.inverse).T)
    assert np.abs(standard.mean(axis=1)).max() < 4 / np.sqrt(draws)
    assert np.abs(standard.std(axis=1) - 1).max() < 0.3


def test_simulated_outcomes_have_its_covariance():
    fit, oracle, theta = fitted()
    root = np.linalg.cholesky(oracle.covariance(theta[3:]))
    white = np.linalg.solve(
        root, fit.simulate(3000, seed=0).to_numpy() - fit.fitted_values.to_numpy()
    )
    assert np.abs(white @ white.T / 3000 - np.eye(oracle.n)).max() < 0.13
    with pytest.raises(EcpanelError, match="Leave out data="):
        fit.simulate(data=FRAME)


def test_the_sandwich_is_near_the_plain_covariance_where_the_model_holds():
    frame = panel(1000, 100, 0.4)
    frame["y"] = build(frame).fit().simulate(seed=0)[0]
    plain, robust = (
        build(frame).fit("ml", c).tidy(method="wald") for c in ("unadjusted", "robust")
    )
    assert_allclose(robust.std_error, plain.std_error, rtol=0.25)


def test_the_diagnostics_find_it_and_advise_it():
    frame = market(np.random.default_rng(0), 600, 40, 0.4)[0].eval(
        "x1 = x\nx2 = cos(entity * time)"
    )
    plain, fit = build(frame, sorting=None).fit(), build(frame).fit()
    row = plain.diagnostics().loc["sorting into firm"]
    assert (
        row.pval < 1e-3
        and row.remedy.endswith("sorting='firm')")
        and "sorting='firm'" in str(plain.summary)
    )
    assert row.stat == pytest.approx(fit.test(plain).stat, rel=1e-6)
    assert fit.diagnostics().loc["sorting into firm", "remedy"].startswith("Keep")
    assert fit.diagnostics().pval.notna().all()
    few = build(panel(100, 10, 0.1), sorting=None).fit().diagnostics().loc["sorting into firm"]
    assert np.isnan(few.pval) and "too few to tell" in few.remedy


def test_lme4s_terms_name_the_movers_and_reports_print():
    frame = FRAME.rename(columns={"entity": "worker", "firm": "$a_b$"})
    model = ErrorComponents.from_formula(
        "y ~ x1 + x2 + (1 | `$a_b$`) + (1 | worker)", frame, sorting="$a_b$"
    )
    fit = pickle.loads(pickle.dumps(model.fit()))
    assert fit.loglik == pytest.approx(build().fit().loglik)
    ax = fit.plot_variance_shares(ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_yticklabels()][2] == "2 cov(worker, $a_b$)"
    assert_allclose([bar.get_width() for bar in ax.patches], 100 * fit.variance_shares().share)
    assert "sorting" in compare([fit]).as_latex() and "variance_shares" in str(fit.summary)


def test_it_goes_with_persistent_periods_and_t_tests():
    options = {"effects": "twoway", "persistent": "time"}
    fit, plain = (build(**options, sorting=name).fit("reml") for name in ("firm", None))
    assert fit.test(plain, method="lr").stat == pytest.approx(2 * (fit.loglik - plain.loglik))
    table = build().fit("reml").tidy(calibration="kenward_roger")
    assert 5 < table.df_denom["Intercept"] < 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sorting": "firms"}, "has 'firm', not 'firms'"),
        ({"sorting": "time", "effects": "twoway"}, "beside the keys'"),
        ({"sorting": True}, "names one effect"),
        ({"effects": "time"}, "needs an effect of the entities"),
        ({"frame": panel(movers=0)}, "none do"),
        ({"slopes": {"firm": "x1"}}, "random intercept"),
        ({"sampling_weights": "w"}, "sampling_weights="),
        ({"errors": "ar1", "solver": "iterative"}, "does not serve"),
        ({"frame": dd.from_pandas(FRAME, 1)}, "sorting="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(EcpanelError, match=message):
        build(**options)


def test_the_errors_share_can_reach_one_where_the_effects_are_weak():
    frame = panel(15, 4).assign(y=lambda d: np.random.default_rng(0).normal(size=len(d)))
    table = build(frame).fit().variance_shares()
    assert table.upper["resid"] == 1 and (table.lower[:2] == 0).all()


def test_every_fit_has_shares():
    frame, keys = FRAME, {"entity": "entity", "time": "time"}
    models = [
        ErrorComponents.from_formula("y ~ x1", rows, **keys)
        for rows in (frame, dd.from_pandas(frame.sort_index(), 1))
    ]
    tables = [
        fit.variance_shares(0.9)
        for fit in (models[0].fit(), models[1].fit(), models[0].fit("swar"))
    ]
    assert_allclose(tables[1], tables[0], rtol=1e-6)
    assert_allclose(tables[2][["lower", "upper"]], tables[0][["lower", "upper"]], rtol=1e-6)
