"""The pseudo-likelihood, beside repeated groups and beside numerical integrals."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from error_oracle import error_panel
from helpers import estimates
from numpy.testing import assert_allclose
from scipy import special, stats

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents, compare
from ecpanel.covariance import general
from ecpanel.vcov import sandwich

KEYS = {"entity": "entity", "time": "time"}
FRAME = error_panel(entities=60, periods=5).assign(
    home=lambda d: d.entity // 3,
    y=lambda d: d.y + np.sin(d.entity // 3) * (1.5 + np.cos(d.time)) + np.cos(d.entity) * d.x1,
    pw=lambda d: 1 + d.entity // 3 % 3,
    personal=lambda d: 1.5 + np.sin(7 * d.entity),
)
MODELS = [
    {},
    {"weights": "w", "slopes": {"entity": "x1"}},
    {"effects": "none"},
    {"errors": "ar1"},
    {"errors": "ar1+noise", "effects": "none"},
    {"errors": "random_walk+noise", "weights": "w"},
    {"errors": "unstructured", "effects": "none"},
    {"variance_by": "half"},
    {"variance_formula": "x2", "errors": "arma(0,1)"},
    {"other_effects": "home"},
    {"other_effects": ["home", "home:time"], "slopes": {"entity": "x1"}},
    {"other_effects": "home", "errors": "ar1"},
]


def build(frame=FRAME, formula="y ~ x1 + x2", **options):
    options = KEYS | {"effects": "entity", "sampling_weights": "pw"} | options
    return ErrorComponents.from_formula(formula, frame, **options)


def words(report):
    return " ".join(str(report).split())


@pytest.fixture(params=["blocks", "matrices"])
def layout_of_groups(request, monkeypatch):
    monkeypatch.setattr(general, "_BLOCK", {"blocks": 0, "matrices": 1e12}[request.param])


def assert_like_repeats(options):
    repeats = FRAME.loc[FRAME.index.repeat(FRAME.pw)]
    copy = 1000 * repeats.groupby(level=0).cumcount()
    repeats = repeats.assign(
        psu=repeats.home, entity=repeats.entity + copy, home=repeats.home + copy
    )
    repeats = repeats.reset_index(drop=True)
    fit = build(**options).fit(clusters=FRAME.home)
    plain = build(repeats, sampling_weights=None, **options)
    plain = plain.fit(cov_type="clustered", clusters=repeats.psu)
    assert_allclose(estimates(fit), estimates(plain), rtol=1e-6, atol=1e-8)
    assert fit.loglik / fit.nobs == pytest.approx(plain.loglik / plain.nobs)
    # The sandwiches differ only in their factor (n - 1) / (n - k).
    ours, theirs = (f._estimator.covariance for f in (fit, plain))
    ours, theirs = (
        (m := f._objective.coordinates.matrix) @ c @ m.T * (f.nobs - 3) / (f.nobs - 1)
        for f, c in ((fit, ours), (plain, theirs))
    )
    units = np.sqrt(np.outer(np.diag(theirs), np.diag(theirs)))
    assert_allclose(ours / units, theirs / units, atol=1e-5)
    return fit, plain


@pytest.mark.filterwarnings("ignore:rho_ar has run to")
@pytest.mark.parametrize("options", MODELS, ids=str)
def test_whole_numbers_repeat_the_groups(options):
    assert_like_repeats(options)


@pytest.mark.parametrize("options", MODELS[-3:-1], ids=str)
def test_nested_effects_do_so_in_either_layout(options, layout_of_groups):
    assert_like_repeats(options)


def test_what_follows_a_fit_averages_with_the_weights():
    fit, plain = assert_like_repeats({"formula": "y ~ I(x1**2) + x2", "slopes": {"entity": "x1"}})
    for table in (
        lambda f: f.marginal_effects("x1"),
        lambda f: f.marginal_means("x2", at={"x2": 1}),
    ):
        assert_allclose(table(fit), table(plain), rtol=1e-2)
        assert_allclose(table(fit).estimate, table(plain).estimate, rtol=1e-6)
    assert_allclose(*(f.explained_variance().estimate["ICC"] for f in (fit, plain)), rtol=1e-6)
    assert_allclose(fit._reported.r_squared, plain._reported.r_squared, rtol=1e-6)
    assert_allclose(fit.predict(FRAME)[:9], plain.predict(FRAME)[:9], rtol=1e-5)


def by_quadrature(frame, theta):
    """Each home's weighted log-likelihood, as nested integrals of powers of densities."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    weights, (*beta, entity, home, resid) = weights / weights.sum(), theta
    frame = frame.assign(e=frame.y - beta[0] - beta[1] * frame.x1, pw=frame.pw / frame.pw.mean())
    effects, values = np.add.outer(home**0.5 * nodes, entity**0.5 * nodes), []
    for _, rows in frame.groupby("home"):
        top, total = rows.groupby("entity").pw.mean().mean(), 0.0
        for _, own in rows.groupby("entity"):
            densities = stats.norm.logpdf(own.e.to_numpy(), effects[..., None], resid**0.5)
            powers = densities @ (own.pw / own.pw.mean()).to_numpy()
            total += own.pw.mean() / top * special.logsumexp(powers, 1, weights)
        values.append(top * special.logsumexp(total, b=weights))
    return np.array(values)


def test_weights_that_vary_at_every_stage(layout_of_groups):
    frame = FRAME[FRAME.home < 12].eval("pw = pw * personal * w")
    fit = build(frame, "y ~ x1", other_effects="home").fit()
    theta, steps = estimates(fit).to_numpy(), 1e-5 * np.eye(5)
    assert fit.loglik == pytest.approx(by_quadrature(frame, theta).sum(), abs=1e-7)
    scores = np.array(
        [by_quadrature(frame, theta + h) - by_quadrature(frame, theta - h) for h in steps]
    )
    scores /= 2e-5
    assert_allclose(scores.sum(axis=1), 0, atol=1e-5)
    bread = np.linalg.inv(fit.model.information(theta))
    wanted = bread @ scores @ scores.T @ bread * 12 / 11 * (len(frame) - 1) / (len(frame) - 2)
    assert_allclose(fit.cov, wanted[:2, :2], rtol=1e-5)
    # A variance's is raised for the noise in twelve groups' fourth moments.
    ratios = fit.tidy(method="wald").std_error[2:] / np.sqrt(np.diag(wanted))[2:]
    assert ((ratios > 1) & (ratios < 1.3)).all()
    assert "vary within the entities" in words(fit.summary(method="wald"))


def test_the_sandwich_has_the_criterions_scores_where_members_differ(monkeypatch):
    monkeypatch.setattr(sandwich, "raised", lambda scores: scores)
    frame, options = FRAME.eval("pw = pw * personal"), {"other_effects": "home", "errors": "ar1"}
    fit = build(frame, **options).fit()
    theta, scores = estimates(fit).to_numpy(), []
    whole = fit.model.score(theta) * frame.pw.mean()
    for home in range(20):
        rest = frame[frame.home != home]
        scores.append(whole - build(rest, **options).score(theta) * rest.pw.mean())
    bread = np.linalg.inv(fit.model.information(theta) * frame.pw.mean())
    wanted = bread @ np.transpose(scores) @ scores @ bread
    wanted *= 20 / 19 * (len(frame) - 1) / (len(frame) - 3)
    assert_allclose(fit.tidy(method="wald").std_error, np.sqrt(np.diag(wanted)), rtol=1e-5)


def test_the_scale_changes_nothing_and_equal_weights_give_the_robust_fit():
    tables = [
        build(sampling_weights=scale * FRAME.personal).fit().tidy() for scale in (1e-200, 1e200)
    ]
    assert_allclose(*tables, rtol=1e-7)
    equal, robust = (
        build(FRAME.assign(pw=7)).fit(),
        build(sampling_weights=None).fit("ml", "robust"),
    )
    assert equal.cov_type == "robust"
    assert_allclose(equal.tidy(), robust.tidy(), rtol=1e-6)


def test_the_likelihood_ratio_is_scaled_too():
    fit = build(sampling_weights="personal").fit()
    found = fit.test("x1 = 0.5", method="lr")
    assert found.calibration == "scaled"
    assert found.stat == pytest.approx(fit.test("x1 = 0.5").stat, rel=0.02)
    assert fit.test(build(formula="y ~ x1", sampling_weights="personal").fit()).df == 1
    with pytest.raises(EcpanelError, match="different weights"):
        fit.test(build(formula="y ~ x1", sampling_weights=None).fit())


def test_reports_say_which_weights_a_fit_has():
    fit = pickle.loads(pickle.dumps(build().fit()))
    text = words(fit.summary)
    assert "Weighted sampling" in text and "Pseudo-log-likelihood" in text and "AIC" not in text
    table = words(compare([fit, build(sampling_weights=None, weights="pw").fit()]))
    assert "Weighted sampling precisions" in table and np.isnan(fit.aic)


def test_arrays_take_them_and_a_zero_drops_its_row():
    frame = FRAME.assign(const=1.0, pw=FRAME.pw * (FRAME.entity > 2))
    columns, options = ["const", "x1", "x2", "pw", *KEYS], KEYS | {"effects": "entity"}
    with pytest.warns(EcpanelWarning, match="sampling weight is zero"):
        model = ErrorComponents(frame.y, frame[columns], sampling_weights="pw", **options)
    assert_allclose(model.fit().tidy(), build(FRAME[FRAME.entity > 2]).fit().tidy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampling_weights": FRAME.pw.where(FRAME.entity > 0)}, "is missing in"),
        ({"sampling_weights": FRAME.pw - 2}, "negative"),
        ({"sampling_weights": FRAME.pw / (FRAME.entity > 0)}, "infinite"),
        ({"sampling_weights": 0 * FRAME.pw}, "zero in every row"),
        ({"sampling_weights": "half"}, "half"),
        ({"effects": "twoway"}, r"periods cross the entities.*C\(time\)"),
        ({"effects": "time"}, "periods cross the entities"),
        ({"other_effects": "kind"}, r"C\(kind\)"),
        ({"sampling_weights": "w", "errors": "ar1"}, "vary within the entities"),
        ({"formula": "y ~ lag(y)", "dynamic": True}, "sampling_weights="),
        ({"other_effects": "home", "solver": "iterative"}, "sampling_weights="),
        ({"frame": dd.from_pandas(FRAME, 1)}, "in memory"),
    ],
)
def test_refused_models(options, message):
    with pytest.raises(EcpanelError, match=message):
        build(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.fit("reml"), "REML"),
        (lambda model: model.fit("swar"), "sampling_weights"),
        (lambda model: model.fit("hausman_taylor", correlated="x1"), "sampling_weights"),
        (lambda model: model.fit(clusters=pd.Series(FRAME.time)), "splits some"),
        (lambda model: model.fit().conf_int(calibration="bootstrap"), "sampling weights"),
        (lambda model: model.fit().summary(calibration="satterthwaite"), "sampling weights"),
        (lambda model: model.fit().diagnostics(), "sampling weights"),
        (lambda model: model.fit().hausman(), "sampling weights"),
        (lambda model: build(variance_by="home").fit(), "at least ten"),
    ],
)
def test_refused_calls(call, message):
    with pytest.raises(EcpanelError, match=message):
        call(build())
