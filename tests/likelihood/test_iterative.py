"""The iterative solver, against dense matrices and against the exact solver."""

import pickle
import signal
import threading
from dataclasses import replace

import dask.dataframe as dd
import designs
import numpy as np
import pandas as pd
import pytest
from helpers import estimates, model_of
from oracle import random_panel
from scipy import sparse

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents
from ecpanel.likelihood import prepare
from ecpanel.likelihood.iterative import likelihood, preparation, sums
from ecpanel.likelihood.iterative.determinant import Estimator
from ecpanel.likelihood.iterative.system import Cross, SparseSystem
from ecpanel.numerics import conjugate, threads
from ecpanel.postfit.effects import probed

FORMULA = "y ~ x + (1 | worker) + (1 | firm) + (1 | year)"


def matched(ratios=(2.0, 1.0), workers=1500, firms=200, moving=0.2, markets=1):
    """Workers who move between the firms of their market."""
    rng = np.random.default_rng(0)
    spell = np.cumsum(rng.random((workers, 4)) < moving, axis=1)
    firm = np.take_along_axis(rng.integers(firms // markets, size=(workers, 5)), spell, axis=1)
    worker, year = np.divmod(np.arange(firm.size), 4)
    firm, x = firm.ravel() * markets + worker % markets, rng.normal(size=firm.size)
    y = x + rng.normal(size=len(x)) + rng.normal(0, 0.3, 4)[year]
    for codes, ratio in zip((worker, firm), ratios, strict=True):
        y += rng.normal(0, ratio**0.5, codes.max() + 1)[codes]
    columns = {"worker": worker, "firm": firm, "year": year, "market": firm % markets}
    return pd.DataFrame({**columns, "x": x, "y": y, "w": rng.uniform(0.5, 2, len(x))})


def build(frame, solver="iterative", formula=FORMULA, **options):
    return ErrorComponents.from_formula(formula, frame, solver=solver, **options)


def assert_alike(ours, theirs, tolerance=0.02):
    """Two tidy tables, in standard errors."""
    apart = (ours - theirs)[["estimate", "std_error", "lower", "upper"]].abs()
    assert apart.div(theirs.std_error, axis=0).max(axis=None) < tolerance
    assert ours.isna().equals(theirs.isna())


@pytest.fixture(scope="module")
def pair():
    return [build(matched(), solver) for solver in ("iterative", "exact")]


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("most_dense", [100, 0])
@pytest.mark.parametrize("name", ["two", "crossed", "nested", "partly crossed", "five"])
def test_with_a_probe_for_each_dummy_it_equals_the_oracle(name, most_dense, reml, monkeypatch):
    """The differences of log|V| leave an error of the order of their step in the curvature."""
    monkeypatch.setattr(sums, "_MOST_DENSE", most_dense)
    monkeypatch.setattr(preparation, "FIRST_GROUPS", 100)
    monkeypatch.setattr(likelihood.IterativeLikelihood, "refined", lambda self: self)  # no fit
    frame = designs.draw(name, np.random.default_rng(1), 24, 5, weighted=True)
    model, oracle = designs.build(name, frame, solver="iterative"), designs.dense(name, frame, reml)
    objective = model._objective
    for zeros in (0, 1, len(objective.names) - 4):
        theta = np.linspace(1.2, 0.4, len(objective.names))
        theta[3 : 3 + zeros] = 0.0
        point = replace(objective.likelihood, reml=reml).evaluate(
            objective.coordinates.to_working(theta)
        )
        value, information = oracle.loglike(theta), oracle.information(theta)
        assert point.value + objective.parameters.constant(reml) == pytest.approx(value, abs=1e-8)
        units = 1 / np.sqrt(np.diag(information))
        score = point.score @ objective.coordinates.inverse - oracle.score(theta)
        assert np.abs(score * units).max() < 1e-5
        for ours, theirs in (point.observed, -oracle.hessian(theta)), (point.expected, information):
            assert np.abs((model._to_user(ours) - theirs) * np.outer(units, units)).max() < 3e-3


@pytest.mark.parametrize("ratios", [(0, 0), (0.5, 0), (0, 1), (100, 100)])
@pytest.mark.parametrize("shape", [{}, {"moving": 0.02, "markets": 20}], ids=["well", "badly"])
def test_fits_and_limits_are_the_exact_ones(ratios, shape):
    ours, theirs = (build(matched(ratios, **shape), s).fit() for s in ("iterative", "exact"))
    assert_alike(ours.tidy(), theirs.tidy())
    assert ours.loglik == pytest.approx(theirs.loglik, abs=0.2)
    record = ours.convergence
    assert record.converged and record.solver == "iterative" and record.error < 0.01


@pytest.mark.parametrize("options", [("reml",), ("ml", "robust"), ("ml", "clustered")])
def test_other_fits_and_their_predictions(pair, options):
    ours, theirs = (model.fit(*options) for model in pair)
    assert_alike(ours.tidy(), theirs.tidy())
    new = pd.DataFrame({"worker": [0, 1, -1], "firm": [3, -1, 7], "year": 1, "x": 0.5})
    for rows in (None, new):
        found, wanted = (fit.predict(rows, level=0.9, interval="mean") for fit in (ours, theirs))
        assert (found - wanted).abs().div(wanted.std_error, axis=0).max(axis=None) < 0.02


def test_clusters_that_hold_both_large_factors():
    frame = matched(markets=40, workers=2000, firms=400)
    fits = [
        build(frame, solver, weights="w").fit(cov_type="clustered", clusters=frame.market)
        for solver in ("iterative", "exact")
    ]
    assert_alike(*(fit.tidy() for fit in fits))


@pytest.mark.parametrize("factor", ["worker", "firm", "year"])
def test_predicted_effects(pair, factor):
    ours, theirs = (model.fit().predicted_effects(factor) for model in pair)
    assert (ours - theirs).abs().div(theirs.std_dev, axis=0).max(axis=None) < 0.02


def test_small_sample_tests_and_diagnostics(pair):
    ours, theirs = (model.fit("reml") for model in pair)
    for calibration in ("satterthwaite", "kenward_roger"):
        assert_alike(*(fit.tidy(calibration=calibration) for fit in (ours, theirs)))
    assert ours.hausman().stat == pytest.approx(theirs.hausman().stat, rel=0.01)
    found, wanted = (fit.diagnostics().stat for fit in (ours, theirs))
    np.testing.assert_allclose(found, wanted, rtol=0.02, atol=0.01)


def test_draws_have_the_information_as_their_scores_variance():
    frame = designs.draw("crossed", np.random.default_rng(1), 24, 5, weighted=True)
    model = designs.build("crossed", frame, solver="iterative")
    objective = model._objective
    theta, rng = np.linspace(0.9, 0.2, len(objective.names)), np.random.default_rng(0)
    scores = np.array([objective.simulate(theta, rng).evaluate(theta).score for _ in range(300)])
    standard = scores / np.sqrt(np.diag(objective.evaluate(theta).expected))
    assert np.abs(standard.mean(axis=0)).max() < 4 / np.sqrt(300)
    assert np.abs(standard.std(axis=0) - 1).max() < 0.25  # four of its own standard errors
    assert model.fit().test("x1 = 0", calibration="bootstrap", draws=9, seed=0).pval == 0.1


def test_both_maxima_are_found():
    rng, found = np.random.default_rng(0), 0
    for _ in range(12):
        frame = random_panel(rng, 60, 10, 0.8, (4.0, 1.0, 0.1), correlated=True)
        frame["x1"] = frame.x1 * 0.02 + frame.groupby("entity").y.transform("mean")
        exact = model_of(frame).fit().convergence.maxima
        keys = {"entity": "entity", "time": "time"}
        ours = build(frame, formula="y ~ x1 + x2", **keys).fit().convergence.maxima
        assert ours == pytest.approx(exact, abs=1e-4)
        found += len(exact) > 1
    assert found


def test_the_stated_error_is_the_spread_over_probes(pair, monkeypatch):
    statistics = pair[0]._objective.likelihood.statistics
    crossing, ratios = statistics.crossing, statistics.anchor.ratios
    found, order = [], pair[0]._objective.likelihood.linked
    for seed in range(40):
        monkeypatch.setattr("ecpanel.likelihood.iterative.probes._SEED", seed)
        estimator = Estimator.near(crossing, ratios, order, 8)
        logdet, noise = estimator.expand(ratios, crossing.cross(ratios[0]))
        found.append([[logdet.value, *logdet.gradient], [noise.value, *np.diag(noise.gradient)]])
    values, variances = np.swapaxes(found, 0, 1)
    np.testing.assert_allclose(values.std(axis=0), np.sqrt(variances.mean(axis=0)), rtol=0.4)


def test_it_refines_and_warns_if_it_cannot(monkeypatch):
    frame = matched((30, 30))
    monkeypatch.setattr(likelihood, "PROBED", 1e-4)
    assert build(frame).fit().convergence.error < 1e-4
    monkeypatch.setattr(likelihood, "MOST_GROUPS", 16)
    monkeypatch.setattr("ecpanel.estimators.likelihood.PROBED", 1e-4)
    with pytest.warns(EcpanelWarning, match="error may be .* standard errors.*solver='exact'"):
        fit = build(frame).fit()
    assert "solver='exact'" in " ".join(str(fit.summary(parameters="x")).split())
    monkeypatch.setattr(probed, "_MOST_NUMBERS", 0)
    monkeypatch.setattr(probed, "_FIRST_GROUPS", 2)
    with pytest.warns(EcpanelWarning, match="standard deviations .* off by"):
        fit.predicted_effects("firm")


def test_it_is_deterministic_on_any_number_of_threads(pair, monkeypatch):
    wanted = pair[0].fit().tidy()
    for count in (1, 3):
        monkeypatch.setattr(threads, "cores", lambda count=count: count)
        assert build(matched()).fit().tidy().equals(wanted)
    assert pickle.loads(pickle.dumps(pair[0].fit())).tidy().equals(wanted)


def test_the_summary_names_the_solver(pair):
    ours, theirs = (model.fit() for model in pair)
    assert "iterative solver was used" in str(ours.summary)
    assert "iterative" not in str(theirs.summary)
    record = theirs.convergence
    assert (record.solver, record.error, record.loglik_error) == ("exact", 0, 0)
    assert pair[0].loglike(estimates(ours)) == pytest.approx(ours.loglik, abs=1e-8)


def test_auto_chooses_from_the_design():
    assert build(matched(), "auto").fit().convergence.solver == "exact"
    large = matched(workers=30_000, firms=12_000)
    assert build(large, "auto").fit().convergence.solver == "iterative"
    with pytest.raises(EcpanelError, match=r"10,000.*solver='auto'"):
        build(large, "exact")


def test_auto_stays_exact_for_what_the_iterative_solver_cannot_do(monkeypatch):
    frame, keys = random_panel(np.random.default_rng(0), 40, 12, 0.8), {"entity": "entity"}
    keys |= {"time": "time", "formula": "y ~ x1 + x2"}
    exact = build(frame, "exact", **keys)
    monkeypatch.setattr(prepare, "ITERATIVE_FROM", 0)
    monkeypatch.setattr(prepare, "iterative_cost", lambda *_: 0)
    model = build(frame, "auto", **keys)
    assert model.fit().convergence.solver == "iterative"
    assert estimates(model.fit("swar")).equals(estimates(exact.fit("swar")))
    assert build(frame, "auto", errors="ar1", **keys).fit().convergence.solver == "exact"
    assert build(dd.from_pandas(frame, 1), "auto", **keys).fit().convergence.solver == "exact"
    tiny = frame.assign(y=frame.y + 1e5 * np.cos(frame.time))
    assert build(tiny, "auto", **keys).fit().convergence.solver == "exact"
    with pytest.raises(EcpanelError, match="dwarf the errors"):
        build(tiny, **keys)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"errors": "ar1"}, "errors='ar1'"),
        ({"slopes": {"entity": "x1"}}, "random slopes"),
        ({"variance_by": "time"}, "variance_by="),
        ({"effects": "entity"}, "fewer than two effects"),
        ({"dynamic": True, "formula": "y ~ lag(y) + x1"}, "dynamic=True"),
        ({"solver": "fast"}, "Unknown solver"),
    ],
)
def test_what_it_does_not_serve_is_refused(options, named):
    frame = random_panel(np.random.default_rng(0), 40, 6)
    with pytest.raises(EcpanelError, match=named):
        build(frame, **{"formula": "y ~ x1", "entity": "entity", "time": "time"} | options)


def test_other_refusals(pair, monkeypatch):
    frame = matched()
    with pytest.raises(EcpanelError, match=r"solver='iterative'"):
        build(dd.from_pandas(frame, 1))
    with pytest.raises(EcpanelError, match="serves method='ml' and 'reml'"):
        pair[0].fit("swar")
    with pytest.raises(EcpanelError, match="told apart"):
        build(frame.assign(twin=-frame.firm), other_effects="twin")
    with pytest.warns(EcpanelWarning, match="Left out as not identified.*intercept by 'year'"):
        build(frame, formula=f"{FORMULA} + C(year)")
    with pytest.raises(EcpanelError, match="residual variance is zero"):
        build(frame.assign(y=frame.x + np.cos(frame.firm) + np.sin(frame.worker)))
    with monkeypatch.context() as patch, pytest.raises(EcpanelError, match="did not converge"):
        patch.setattr(conjugate, "MOST_STEPS", 2)
        build(frame)
    monkeypatch.setattr(preparation, "MOST_LINKS", 100)
    with pytest.raises(EcpanelError, match=r"too densely crossed.*limit is 50\."):
        build(frame)


@pytest.mark.parametrize("ratio", [1e-3, 1.0, 1e6])
def test_the_quadrature_is_that_of_the_eigenvalues(ratio):
    chain = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(200, 200)).tocsr()
    system = SparseSystem(Cross.of(chain), np.full(200, ratio))
    columns = np.random.default_rng(0).normal(size=(200, 3)) * [1, 1, 0]
    links, axes = np.linalg.eigh(system.links_times(np.eye(200)))
    wanted = (np.log1p(-links) + links + links**2 / 2) @ (axes.T @ columns) ** 2
    found = conjugate.log_remainders(system.operator, columns, 1e-8, threading.Event())
    np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-12)


def test_ctrl_c_stops_a_solve(monkeypatch, request):
    """No residual is ever small enough here, so only the interrupt can end it early."""
    chain = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(10**5,) * 2).tocsr()
    system, right = SparseSystem(Cross.of(chain), np.full(10**5, 1e12)), np.eye(10**5, 8)
    system.effects(right, most=2)
    monkeypatch.setattr(conjugate, "MOST_STEPS", 10**4)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    steps, step = [], conjugate._step

    def endless(*arguments):
        steps.append(threading.get_ident())
        if len(steps) == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return step(*arguments)

    monkeypatch.setattr(conjugate, "_step", endless)
    with pytest.raises(KeyboardInterrupt):
        system.effects(right, tolerance=0.0)
    assert len(steps) < 5000
