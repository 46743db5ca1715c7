"""A lagged outcome, against dense matrices on columns that pandas has made."""

import pickle

import dask.dataframe as dd
import numpy as np
import oracle as dense
import pandas as pd
import pytest
import reference
from error_oracle import General, with_conditions
from helpers import assert_close, estimates, user_score_variance

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents, compare

KEYS = {"entity": "entity", "time": "time", "effects": "entity"}
TWO_LAGS = "y ~ lag(y) + lag(y, 2) + x1"
with_gaps = pytest.mark.filterwarnings("ignore:Dropped .* that lack a lag")


def dynamic_panel(entities=30, periods=8, present=1.0, seed=0):
    rng = np.random.default_rng(seed)
    frame = dense.random_panel(rng, entities, periods, variances=(1, 0.3, 1), weighted=True)
    y = frame.y.to_numpy().reshape(entities, periods).copy()
    for period in range(1, periods):
        y[:, period] += 0.6 * y[:, period - 1]
    frame = frame.assign(y=y.ravel(), region=frame.entity % 5, half=frame.time // 4)
    return frame[rng.random(len(frame)) < present].sample(frac=1, random_state=seed)


def model_of(frame, formula="y ~ lag(y) + x1", **options):
    return ErrorComponents.from_formula(formula, frame, **KEYS | {"dynamic": True} | options)


def oracle_of(fit, frame, lags=1, **options):
    rows = with_conditions(frame, lags)
    starts = rows.groupby("entity").time.transform("min") - 1
    rows["initial(time_mean(y))"] = starts.map(frame.groupby("time").y.mean())
    return General(rows, list(fit.model.param_names), **options)


@with_gaps
@pytest.mark.parametrize(
    ("lags", "options"),
    [
        (1, {}),
        (2, {"weights": "w"}),
        (1, {"effects": "twoway", "other_effects": "region"}),
        (2, {"effects": "twoway", "variance_by": "half"}),
    ],
)
@pytest.mark.parametrize("present", [1.0, 0.85])
def test_the_fit_is_the_dense_maximum(present, lags, options):
    frame = dynamic_panel(present=present)
    fit = model_of(frame, ["y ~ lag(y) + x1", TWO_LAGS][lags - 1], **options).fit()
    own = {key: options.get(key) for key in ("weights", "variance_by")}
    oracle, theta = oracle_of(fit, frame, lags, **own), estimates(fit).to_numpy()
    assert fit.loglik == pytest.approx(oracle.loglike(theta), abs=1e-8)
    score = oracle.score(theta) / np.sqrt(np.diag(oracle.information(theta)))
    assert np.abs(np.where(theta == 0, score.clip(0), score)).max() < 1e-6
    wanted, k = -oracle.hessian(theta), oracle.k
    wanted[k:, k:] = oracle.information(theta)[k:, k:]
    assert_close(fit.model.information(theta), wanted, wanted)
    np.testing.assert_allclose(fit.cov, np.linalg.inv(wanted)[:k, :k], rtol=1e-6, atol=1e-12)


def test_the_added_terms_can_be_written_by_hand():
    frame, added = dynamic_panel(), "initial(y) + entity_mean(x1) + initial(x1)"
    with pytest.warns(EcpanelWarning) as caught:
        plain = model_of(frame, f"y ~ lag(y) + x1 + {added}", dynamic=False).fit()
    assert any("dynamic=True" in str(warning.message) for warning in caught)
    assert "dynamic=True" in str(plain.summary) + str(compare([plain]))
    pd.testing.assert_series_equal(estimates(model_of(frame).fit()), estimates(plain))


def test_initial_is_an_entitys_earliest_value_in_the_fit_and_in_new_rows():
    frame = dynamic_panel(present=0.7)
    first = frame.sort_values("time").groupby("entity").x1.transform("first")
    fit, wanted = (
        model_of(frame.assign(first=first), f"y ~ x1 + {term}", dynamic=False).fit()
        for term in ("initial(x1)", "first")
    )
    np.testing.assert_allclose(fit.params, wanted.params)
    new = pd.DataFrame({"entity": [0, 99, 99], "time": [9, 9, 8], "x1": [1.0, 2.0, 3.0]})
    with_first = new.assign(first=[first[frame.entity == 0].iloc[0], 3.0, 3.0])
    pd.testing.assert_frame_equal(fit.predict(new), wanted.predict(with_first))


def test_a_skipped_lag_has_its_initial_value_too():
    frame = dynamic_panel()
    fit = model_of(frame, "y ~ lag(y, 2) + x1").fit()
    assert {"initial(y)", "initial(lag(y))"} < set(fit.params.index)
    assert fit.loglik == pytest.approx(oracle_of(fit, frame, 2).loglike(estimates(fit).to_numpy()))


def test_a_lag_may_be_written_inside_or_outside_a_function():
    frame = dynamic_panel().eval("level = exp(y)")
    fits = [
        model_of(frame, formula).fit()
        for formula in (
            "y ~ lag(y) + x1",
            "log(level) ~ lag(np.log(level), k=1) + x1",
            "np.log(level) ~ log(lag(level)) + x1",
        )
    ]
    assert np.ptp([fit.loglik for fit in fits]) < 1e-9


@with_gaps
@pytest.mark.parametrize(
    ("present", "options"),
    [(1, {"effects": "twoway"}), (0.9, {"weights": "w"}), (0.9, {"variance_by": "half"})],
)
def test_the_information_is_the_variance_of_the_bootstraps_scores(present, options):
    """The draws rebuild the lags, so the scores of a lag and of a variance are correlated."""
    fit = model_of(dynamic_panel(present=present), TWO_LAGS, **options).fit()
    objective, rng, draws = fit._objective, np.random.default_rng(0), 1500
    theta = objective.coordinates.to_working(estimates(fit).replace(0, 0.3).to_numpy())
    points = [objective.simulate(theta, rng).evaluate(theta) for _ in range(draws)]
    scores = np.array([point.score for point in points])
    excess = scores[:, None] * scores[:, :, None] - [point.expected for point in points]
    for found in (scores, excess):
        assert (np.abs(found.mean(axis=0)) < 4 * found.std(axis=0) / np.sqrt(draws)).all()
    assert np.corrcoef(scores[:, 1], scores[:, len(fit.params)])[0, 1] > 0.15


def test_the_bootstrap_agrees_with_the_large_sample_test():
    fit = pickle.loads(pickle.dumps(model_of(dynamic_panel(100), effects="twoway").fit()))
    null = {"lag(y)": fit.params["lag(y)"] + fit.std_errors["lag(y)"]}
    found = fit.test(null, calibration="bootstrap", draws=299, seed=0)
    assert not found.failed_draws and found.pval == pytest.approx(fit.test(null).pval, abs=0.1)


@with_gaps
def test_clusters_are_entities_and_not_runs():
    frame = dynamic_panel(60, present=0.85)
    fit = model_of(frame).fit(cov_type="clustered")
    oracle, theta = oracle_of(fit, frame), estimates(fit).to_numpy()
    (inverse, u, _), groups, k = oracle._pieces(theta), dense.dummies(oracle.frame.person), oracle.k
    squares, means = u * (oracle.parts @ u) @ groups, (oracle.parts * inverse).sum(axis=2) @ groups
    own = (squares * (means.sum(axis=1) / squares.sum(axis=1))[:, None] - means) / 2
    own *= np.sqrt(1 + (own**4).sum(axis=1) / (own**2).sum(axis=1) ** 2)[:, None]
    scores = np.vstack([(inverse @ oracle.X).T * (oracle.y - oracle.X @ theta[:k]) @ groups, own])
    count = groups.shape[1]
    wanted = count / (count - 1) * (oracle.n - 1) / (oracle.n - k) * scores @ scores.T
    assert_close(user_score_variance(fit, theta), wanted, oracle.information(theta), 1e-6)
    runs = oracle.frame.entity.nunique()
    assert runs > count and len(fit.predicted_effects()) == runs
    assert f"Runs {runs}" in " ".join(str(fit.summary).split())


@pytest.mark.parametrize("effects", ["entity", "twoway"])
def test_forecasts_are_built_period_by_period(effects):
    frame = dynamic_panel(periods=9).sort_values(["entity", "time"])
    past, future = frame[frame.time < 6], frame[frame.time >= 6]
    fit = model_of(past, TWO_LAGS, effects=effects).fit()
    found = fit.predict(future.drop(columns="y"), level=0.9)

    # Given their lags the rows are an ordinary model, whose errors the recursion passes on.
    whole = with_conditions(pd.concat([past, future.assign(y=found.predictions)]), 2)
    whole["entity_mean(x1)"] = (
        whole.x1.where(whole.time < 6).groupby(whole.entity).transform("mean")
    )
    rows = pd.concat([whole[whole.time < 6], whole[whole.time >= 6]])
    oracle, theta = General(rows, list(fit.model.param_names)), estimates(fit).to_numpy()
    count, V = fit.nobs, oracle.covariance(theta[oracle.k :])
    np.testing.assert_allclose(found.predictions, oracle.forecast(theta, count, fit.cov.values)[0])
    gain = np.linalg.solve(V[:count, :count], V[:count, count:]).T
    exposure = oracle.X[count:] - gain @ oracle.X[:count]
    errors = V[count:, count:] - gain @ V[:count, count:] + exposure @ fit.cov.values @ exposure.T
    steps = np.eye(3) - theta[1] * np.eye(3, k=-1) - theta[2] * np.eye(3, k=-2)
    passed = np.kron(np.eye(30), np.linalg.inv(steps))
    np.testing.assert_allclose(found.std_error**2, np.diag(passed @ errors @ passed.T))


def test_new_rows_use_the_outcomes_that_they_have():
    frame = dynamic_panel().sort_values(["entity", "time"])
    fit, own = model_of(frame).fit(), frame[frame.entity == 0]
    pd.testing.assert_frame_equal(fit.predict(frame, level=0.9).dropna(), fit.predict(level=0.9))
    stranger = fit.predict(own.assign(entity=99)).predictions
    np.testing.assert_allclose(stranger[1:], fit.fitted_values.squeeze()[own.index[1:]])
    later = own.tail(1).drop(columns="y").assign(time=9)
    assert np.isnan(stranger.iloc[0]) and fit.predict(later).isna().all(axis=None)
    with pytest.raises(EcpanelError, match="ambiguous"):
        fit.predict(pd.concat([later.assign(time=8)] * 2 + [later]))


def test_reports_have_long_run_effects_and_set_the_added_terms_apart():
    formula = "log(emp) ~ lag(log(emp)) + log(wage) + lag(log(wage)) + sector + C(year)"
    explosive = model_of(reference.data("empluk"), formula, entity="firm", time="year").fit()
    assert "does not settle" in " ".join(str(explosive.summary).split())
    formula += " + log(capital)"
    fit = model_of(reference.data("empluk"), formula, entity="firm", time="year").fit()
    wanted = fit.tidy(parameters="(log(wage) + lag(log(wage))) / (1 - lag(log(emp)))").iloc[0]
    lines = str(fit.summary(digits=4)).splitlines()
    row = next(line for line in lines if line.startswith("log(wage), long run")).split()
    assert [*map(float, row[-2:])] == pytest.approx([wanted.lower, wanted.upper], abs=1e-4)
    headings = [line.split("  ")[0] for line in lines if "Estimate" in line]
    assert headings == ["Coefficient", "Long-run effect", "Initial condition", "Variance"]
    assert "'sector' takes up part of the effects" in " ".join(" ".join(lines).split())
    table = compare([fit])
    assert "long run" in table.as_latex() and "initial(" not in str(table)
    assert fit.test_terms().index[-1] == "initial conditions"
    assert "lag(log(emp), 2)" in fit.diagnostics().loc["serial correlation", "remedy"]


FRAME = dynamic_panel()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model_of(FRAME, "y ~ x1"), r"Add lag\(y\)"),
        (lambda: model_of(FRAME, "y ~ lag(y) * x1"), r"Leave out 'lag\(y\):x1'"),
        (lambda: model_of(FRAME, "y ~ lag(y) + I(lag(y)**2)"), "Leave out"),
        (lambda: model_of(FRAME, "y ~ lag(y) + lead(y)"), r"Leave out 'lead\(y\)'"),
        (lambda: model_of(FRAME, "y ~ lag(y) + initial(y)"), "adds its initial values"),
        (lambda: model_of(FRAME, "scale(y) ~ lag(scale(y))"), "must not learn"),
        (lambda: model_of(FRAME, errors="ar1"), "further lag"),
        (lambda: model_of(FRAME, slopes={"entity": ["x1"]}), "random slopes"),
        (lambda: model_of(FRAME, effects="time"), "no entity effect"),
        (lambda: model_of(FRAME, allow_repeats=True), "one row in a period"),
        (lambda: model_of(FRAME, variance_by="entity"), "needs 20 rows"),
        (lambda: model_of(FRAME, dynamic="yes"), "True or False"),
        (lambda: model_of(FRAME[FRAME.time < 2]), "runs of two rows"),
        (lambda: model_of(FRAME[FRAME.entity < 4]), "4 are too few"),
        (lambda: model_of(dd.from_pandas(FRAME, 1)), "in memory"),
        (
            lambda: ErrorComponents(FRAME.y, FRAME[["entity", "time"]], **KEYS, dynamic=True),
            "arrays",
        ),
        (lambda: model_of(FRAME).fit("reml"), "use method='ml'"),
        (lambda: model_of(FRAME).fit("swar"), "dynamic=True"),
        (lambda: model_of(FRAME).fit("hausman_taylor", correlated="x1"), "dynamic=True"),
        (lambda: model_of(FRAME).fit(cov_type="clustered", clusters="time"), "splits"),
        (lambda: model_of(FRAME).fit().conf_int(calibration="satterthwaite"), "exogenous"),
        (lambda: model_of(FRAME).fit().hausman(), "test_terms"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(EcpanelError, match=message):
        call()
