"""Every cell of the table in docs/options.md: the dense oracle's result, or a clear refusal."""

from pathlib import Path

import dask.dataframe as dd
import numpy as np
import oracle as dense
import pandas as pd
import pytest
from error_oracle import General, error_panel, general_pair, with_conditions
from helpers import assert_close, estimates, user_score_variance
from linearmodels.panel import PooledOLS
from scipy import stats

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents, from_linearmodels

MODELS = {
    "independent": {},
    "by level": {"variance_by": "half"},
    "AR(1)": {"errors": "ar1"},
    "AR(1) by level": {"errors": "ar1", "variance_by": "half"},
    "AR(1) plus noise": {"errors": "ar1+noise"},
    "AR(1), no effects": {"errors": "ar1", "effects": "none"},
    "log variance": {"variance_formula": "x1"},
    "ARMA": {"errors": "arma(1,1)"},
    "random walk plus noise": {"errors": "random_walk+noise"},
    "unstructured": {"errors": "unstructured", "effects": "none"},
}
LONG = error_panel(entities=20, periods=12, rho=0.75, noise=0.4)
SHORT = error_panel(entities=50, periods=3, rho=0.75, noise=0.4)


def frame_for(options):
    return SHORT if options.get("errors") == "unstructured" else LONG


def cells():
    text = (Path(__file__).parents[2] / "docs" / "options.md").read_text(encoding="utf-8")
    head, _, *rows = ([c.strip() for c in x.split("|")[1:-1]] for x in text.split("\n") if "|" in x)
    everywhere = text.partition("Every column also takes: ")[2].partition(".\n")[0].split("; ")
    rows += [[option, *["yes"] * len(MODELS)] for option in everywhere]
    assert head[1:] == list(MODELS) and sorted(row[0] for row in rows) == sorted(CHECKS)
    pairs = ((row[0], *cell) for row in rows for cell in zip(head[1:], row[1:], strict=True))
    return [cell for cell in pairs if cell[2] != "–"]


def fitted(options, frame=None, method="ml", cov_type="unadjusted"):
    frame = frame_for(options) if frame is None else frame
    model, oracle = general_pair(frame, reml=method == "reml", **options)
    fit = model.fit(method, cov_type)
    return fit, oracle, estimates(fit).to_numpy()


def assert_maximum(fit, oracle, theta):
    """The oracle has the same value there, and no step within the bounds would raise it."""
    assert fit.loglik == pytest.approx(oracle.loglike(theta), abs=1e-8)
    score = oracle.score(theta) / np.sqrt(np.diag(oracle.information(theta)))
    assert np.abs(np.where(theta == 0, score.clip(0), score)).max() < 1e-5


def with_options(method="ml", **more):
    return lambda options: assert_maximum(*fitted(options | more, method=method))


def repeats(options):
    rows = frame_for(options)
    frame = rows.assign(time=rows.time // 2)
    assert_maximum(*fitted(options | {"allow_repeats": True}, frame))


def dummies(options):
    more = {"formula": "y ~ x1 + C(entity)", "effects": "none"}
    assert_maximum(*fitted(options | more, method="reml"))


def slopes(options):
    rows = frame_for(options)
    frame = rows.assign(y=rows.y + rows.x1 * np.cos(rows.entity))
    assert_maximum(*fitted(options | {"slopes": {"entity": ["x1"]}}, frame))


def collinear(options):
    rows = frame_for(options)
    with pytest.warns(EcpanelWarning, match="x3"):
        more = {"formula": "y ~ x1 + x2 + x3", "drop_collinear": True}
        assert_maximum(*fitted(options | more, rows.assign(x3=rows.x1 + rows.x2)))


def check_model(model, options):
    rows = frame_for(options)
    fit, level = model.fit(), options.get("variance_by")
    oracle = General(
        rows, list(model.param_names), variance_by=level, errors=options.get("errors", "")
    )
    assert_maximum(fit, oracle, estimates(fit).to_numpy())


def on_dask(options):
    rows = frame_for(options)
    data, keys = dd.from_pandas(rows.sort_index(), 1), {"entity": "entity", "time": "time"}
    check_model(ErrorComponents.from_formula("y ~ x1 + x2", data, **keys, **options), options)


def converted(options):
    rows = frame_for(options)
    panel = rows.set_index(["entity", "time"])
    given = options | ({"variance_by": panel["half"]} if "variance_by" in options else {})
    check_model(from_linearmodels(PooledOLS.from_formula("y ~ 1 + x1", panel), **given), options)


def by_moments(options):
    _, oracle, theta = fitted(options, method="swar")
    np.testing.assert_allclose(theta, oracle.profile(theta[oracle.k :])[0], rtol=1e-8)


def dynamic(options):
    frame = error_panel(entities=20, periods=12, present=1).sort_values(["entity", "time"])
    keys = {"entity": "entity", "time": "time", "dynamic": True}
    fit = ErrorComponents.from_formula("y ~ lag(y) + x1", frame, **keys, **options).fit()
    oracle = General(
        with_conditions(frame), list(fit.model.param_names), False, None, options.get("variance_by")
    )
    assert_maximum(fit, oracle, estimates(fit).to_numpy())


def instrumented(options):
    rows = frame_for(options)
    model, oracle = general_pair(rows, **options)
    fit, levels = model.fit("hausman_taylor", correlated="x2"), dense.dummies(rows.entity)
    wanted = dense.hausman_taylor(oracle.y, oracle.X, levels, [0, 1], *fit.variance_components)
    np.testing.assert_allclose(fit.params, wanted[0], rtol=1e-9)


def sandwich(cov_type):
    def check(options):
        """I_n sums the entities' scores: the coefficients' as they are, the others' raised."""
        rows = frame_for(options)
        fit, oracle, theta = fitted(options, cov_type=cov_type)
        (inverse, u, _), groups = oracle._pieces(theta), dense.dummies(rows.entity)
        own = (u * (oracle.parts @ u) - (oracle.parts * inverse).sum(axis=2)) @ groups / 2
        own *= np.sqrt(1 + (own**4).sum(axis=1) / (own**2).sum(axis=1) ** 2)[:, None]
        scores = np.vstack(
            [(inverse @ oracle.X).T * (oracle.y - oracle.X @ theta[:3]) @ groups, own]
        )
        wanted = (
            (count := groups.shape[1])
            / (count - 1)
            * (oracle.n - 1)
            / (oracle.n - 3)
            * scores
            @ scores.T
        )
        assert theta[3:].all()
        assert_close(user_score_variance(fit, theta), wanted, oracle.information(theta), 1e-5)

    return check


def statistic(oracle, free, restricted, rows):
    """LRC_α for an estimate off the bounds, once the oracle has confirmed the restricted one."""
    ratio = 2 * (oracle.loglike(free) - oracle.loglike(restricted))
    score, spread = oracle.score(restricted), np.linalg.inv(oracle.information(restricted))
    nuisance = spread - spread @ rows.T @ np.linalg.solve(rows @ spread @ rows.T, rows @ spread)
    free_to_move = (restricted != 0) & ~rows.any(axis=0)
    assert (score**2 * np.diag(spread))[free_to_move].max() < 1e-6
    return ratio - score @ nuisance @ score


def limits(options):
    fit, oracle, theta = fitted(options)
    for place in (1, -1):
        name = fit.model.param_names[place]
        paper = {"calibration": "asymptotic"}
        found = fit.test({name: fit.conf_int(parameters=name, **paper).iloc[0, 0]}, **paper)
        value = statistic(oracle, theta, found.restricted, np.eye(len(theta))[[place]])
        assert value == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)


def nested(options):
    rows = frame_for(options)
    fit, oracle, theta = fitted(options)
    smaller, its_oracle, its_theta = fitted(
        {
            "effects": "entity" if "unstructured" in options.values() else options["effects"],
            "formula": "y ~ x1",
        },
        rows,
    )
    found = fit.test(smaller, method="lr")
    assert found.df == len(theta) - len(its_theta)
    assert found.stat == pytest.approx(2 * (oracle.loglike(theta) - its_oracle.loglike(its_theta)))


def equal_variances(options):
    fit, oracle, theta = fitted(options)
    found = fit.test_equal_variances(calibration="asymptotic")
    rows = np.eye(len(theta))[[4]] - np.eye(len(theta))[[5]]
    assert found.stat == pytest.approx(statistic(oracle, theta, found.restricted, rows), abs=1e-6)
    assert 1 < found.stat / fit.test_equal_variances().stat < 1.02


def bootstrap(options):
    """The draws' scores have mean zero, and the oracle's information as their variance."""
    fit, oracle, theta = fitted(options)
    objective, rng, draws = fit._objective, np.random.default_rng(0), 600
    truth = objective.coordinates.to_working(theta)
    scores = np.array([objective.simulate(truth, rng).evaluate(truth).score for _ in range(draws)])
    root = np.linalg.cholesky(oracle.information(theta))
    standard = np.linalg.solve(root, (scores @ objective.coordinates.inverse).T)
    products = standard[:, None] * standard
    assert np.abs(standard.mean(axis=1)).max() < 4 / np.sqrt(draws)
    assert (abs(products.mean(2) - np.eye(len(theta))) < 4 * products.std(2) / draws**0.5).all()
    found = fit.test(
        {"x1": theta[1] + fit.std_errors["x1"]}, calibration="bootstrap", draws=39, seed=0
    )
    assert not found.failed_draws and 0.1 < found.pval < 0.6  # about 0.32, with an error of 0.07


def gls_pieces(oracle, theta):
    inverse = oracle._pieces(theta)[0]
    weighted = inverse @ oracle.X
    return inverse, np.linalg.inv(oracle.X.T @ weighted), oracle.parts @ weighted, weighted


def satterthwaite(options):
    fit, oracle, theta = fitted(options)
    _, phi, moved, weighted = gls_pieces(oracle, theta)
    slopes = (phi @ weighted.T @ moved @ phi)[:, 1, 1]
    wanted = 2 * phi[1, 1] ** 2 / (slopes @ np.linalg.inv(-oracle.hessian(theta))[3:, 3:] @ slopes)
    found = fit.test({"x1": 1}, calibration="satterthwaite")
    assert found.df_denom == pytest.approx(wanted, rel=1e-6)


def kenward_roger(options):
    fit, oracle, theta = fitted(options, method="reml")
    inverse, phi, moved, weighted = gls_pieces(oracle, theta)
    has_expected = not {"errors", "variance_formula"} & set(options)
    information = oracle.information(theta) if has_expected else -oracle.hessian(theta)
    spread, first = np.linalg.inv(information)[3:, 3:], weighted.T @ moved
    inner = np.einsum("ab,ani,bnj->ij", spread, moved, inverse @ moved)
    inner -= np.einsum("ab,aik,bkj->ij", spread, first, phi @ first)
    found = fit.tidy(calibration="kenward_roger")["std_error"]
    np.testing.assert_allclose(found**2, np.diag(phi + 2 * phi @ inner @ phi), rtol=1e-7)


def predict(options):
    """Forecast gaps, later periods and a new entity."""
    rows = frame_for(options)
    later = (
        rows.time.isin([rows.time.max() // 3 + 1, rows.time.max()]) & (rows.entity % 2 == 0)
    ) | (rows.entity == 3)
    options = options | {"weights": "w"}
    fit, _, theta = fitted(options, rows[~later])
    _, oracle = general_pair(pd.concat([rows[~later], rows[later]]), **options)
    oracle.centres = rows[~later].mean(numeric_only=True)
    mean, error = oracle.forecast(theta, (~later).sum(), fit.cov.to_numpy())
    found = fit.predict(rows[later], level=0.9)
    np.testing.assert_allclose(found[["predictions", "std_error"]].T, [mean, error], rtol=1e-8)


def margins(options):
    fit, oracle, theta = fitted(options)
    rows = np.array([[1, 2, frame_for(options).x2.mean()], [0, 1, 0]])
    errors = np.sqrt(np.diag(rows @ gls_pieces(oracle, theta)[1] @ rows.T))
    found = np.vstack([fit.marginal_means(at={"x1": 2}), fit.marginal_effects("x1")])
    np.testing.assert_allclose(found[:, :2].T, [rows @ theta[:3], errors], rtol=1e-6)


def effects(options):
    rows = frame_for(options)
    fit, oracle, theta = fitted(options)
    found, oracle.Z = fit.predicted_effects(), [dense.dummies(rows.entity)]
    mean, covariance = oracle.effects(theta)
    np.testing.assert_allclose(found.T, [mean, np.sqrt(np.diag(covariance))], rtol=1e-8)


def hausman(options):
    rows = frame_for(options)
    fit, oracle, theta = fitted(options)
    found, oracle.Z = fit.hausman(), [dense.dummies(rows.entity)]
    errors = oracle.errors(dict(zip(oracle.names, theta[3:], strict=True)))
    assert found.stat == pytest.approx(dense.mundlak(oracle, theta, np.linalg.inv(errors)))


def diagnostics(options):
    """The period effect's row is the efficient score in the model that has one."""
    rows = frame_for(options)
    fit, _, _ = fitted(options)
    table, names = fit.diagnostics(), [*fit.model.param_names, "sigma2_time"]
    larger = General(
        rows, names, variance_by=options.get("variance_by"), errors=options.get("errors", "")
    )
    theta = np.append(estimates(fit), 0.0)
    spread = np.linalg.inv(larger.information(theta))[-1]
    wanted = spread @ larger.score(theta) / np.sqrt(spread[-1])
    assert table.loc["time effect", "stat"] == pytest.approx(wanted, rel=1e-6)
    assert not table.loc["serial correlation", "pval"] > 1e-3
    assert table.pval.drop(["serial correlation", "correlated effects"]).notna().all()


def simulate(options):
    """Outcomes of the fit's rows, and of relabelled ones, have the oracle's two moments."""
    rows = frame_for(options)
    fit, oracle, theta = fitted(options | {"weights": "w"})
    root, draws = np.linalg.cholesky(oracle.covariance(theta[3:])), 4000
    for data in (None, rows.assign(entity=rows.entity + 10)):
        outcomes = fit.simulate(draws, seed=0, data=data).to_numpy()
        white = np.linalg.solve(root, outcomes - (oracle.X @ theta[:3])[:, None])
        assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(draws)
        error = white @ white.T / draws - np.eye(oracle.n)
        assert np.abs(error / (1 + np.eye(oracle.n)) ** 0.5).max() < 5.5 / np.sqrt(draws)


def residuals(options):
    frame = frame_for(options).sort_values("time")
    fit, oracle, theta = fitted(options | {"weights": "w"}, frame)
    errors = oracle.errors(dict(zip(oracle.names, theta[3:], strict=True)))
    wanted = np.linalg.solve(np.linalg.cholesky(errors), errors @ oracle._pieces(theta)[1])
    np.testing.assert_allclose(fit.standardized_resids, wanted, atol=1e-8)


def sampled(options):
    """The criterion is the sum of the oracle's log-likelihoods of the entities, each weighted."""
    rows = frame_for(options).eval("pw = 1 + entity % 2")
    model, _ = general_pair(rows, sampling_weights="pw", **options)
    fit, total = model.fit(), 0.0
    for weight, own in rows.groupby("pw"):
        oracle = General(
            own,
            list(model.param_names),
            False,
            None,
            options.get("variance_by"),
            errors=model.errors,
        )
        oracle.centres = rows[["x1"]].mul(rows.pw, axis=0).sum() / rows.pw.sum()
        total += weight * oracle.loglike(estimates(fit).to_numpy()) / rows.pw.mean()
    assert fit.loglik == pytest.approx(total, abs=1e-8)


def outside_instruments(options):
    rows = frame_for(options).eval("z = x2 + cos(entity + time) / 4")
    keys = {"entity": "entity", "time": "time"}
    fit = ErrorComponents.from_formula("y ~ x1 + [x2 ~ z]", rows, **keys, **options).fit("g2sls")
    oracle = General(rows, list(fit.model.param_names))
    solved = np.linalg.solve(oracle.covariance(fit.variance_components.to_numpy()), fit.resids)
    np.testing.assert_allclose(solved.T @ rows.assign(one=1)[["one", "x1", "z"]], 0, atol=1e-9)


def sorting(options):
    fit, oracle, theta = fitted(options | {"other_effects": "kind", "sorting": "kind"})
    assert fit.loglik == pytest.approx(oracle.loglike(theta), abs=1e-8)
    assert fit.loglik >= fitted(options | {"other_effects": "kind"})[0].loglik - 1e-8


def shares(options):
    fit, oracle, theta = fitted(options | {"weights": "w"})
    table = fit.variance_shares()
    assert table.variance.sum() == pytest.approx(np.diag(oracle.covariance(theta[3:])).mean())
    assert ((table.lower <= table.share) & (table.share <= table.upper)).all()


CHECKS = {
    '`effects="twoway"`': with_options(effects="twoway"),
    '`effects="time"`': with_options(effects="time"),
    '`effects="none"`': with_options(effects="none"),
    "Entity dummies": dummies,
    "`other_effects=`": with_options(other_effects=["region", "kind"]),
    "`slopes=`": slopes,
    "`sorting=`": sorting,
    "`variance_by=`": with_options(variance_by="region"),
    "`variance_formula=`": with_options(variance_formula="x2"),
    "`dynamic=True`": dynamic,
    "`weights=`": with_options(weights="w"),
    "`sampling_weights=`": sampled,
    "Times on no grid": with_options(time="age"),
    "`allow_repeats=True`": repeats,
    "`drop_collinear=True`": collinear,
    "A Dask frame": on_dask,
    "`from_linearmodels`": converted,
    '`fit("reml")`': with_options(method="reml"),
    '`fit("swar")`': by_moments,
    '`fit("hausman_taylor")`': instrumented,
    '`fit("g2sls")`': outside_instruments,
    '`cov_type="robust"`': sandwich("robust"),
    '`cov_type="clustered"`': sandwich("clustered"),
    "`test`, `conf_int`": limits,
    "`test(smaller_fit)`": nested,
    "`test_equal_variances`": equal_variances,
    '`calibration="bootstrap"`': bootstrap,
    '`calibration="satterthwaite"`': satterthwaite,
    '`calibration="kenward_roger"`': kenward_roger,
    "`predict`": predict,
    "`simulate`": simulate,
    "`standardized_resids`": residuals,
    "`marginal_means`, `marginal_effects`": margins,
    "`predicted_effects`": effects,
    "`variance_shares`": shares,
    "`hausman`": hausman,
    "`diagnostics`": diagnostics,
}


@pytest.mark.filterwarnings("ignore:The errors have a unit root")  # ARMA beside entity dummies
@pytest.mark.parametrize(("option", "model", "answer"), cells())
def test_a_cell(option, model, answer):
    options = {"effects": "entity"} | MODELS[model]
    if answer == "yes":
        CHECKS[option](options)
        return
    assert answer == "no"
    with pytest.raises(EcpanelError, match=r"(?s)\w.*\. [A-Z].*\.$"):  # a cause, then a remedy
        CHECKS[option](options)
