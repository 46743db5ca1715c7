"""Each refusal names the column, the cause and the remedy; each warning lets the fit go on."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from ecpanel import EcpanelError, EcpanelWarning, from_linearmodels
from ecpanel.likelihood.checks.identification import MAX_DENSE_LEVELS


def refused(*phrases):
    return pytest.raises(EcpanelError, match="".join(f"(?=.*{re.escape(p)})" for p in phrases))


@pytest.mark.parametrize("text", ["1,234", "0,5", "12%", ".."])
@pytest.mark.parametrize("column", ["y", "x1"])
def test_text_that_looks_numeric(frame, build, text, column):
    data = frame.astype({column: object})
    data.loc[3, column] = text
    with refused(repr(column), repr(text), "to_numeric"):
        build(data)


def test_text_becomes_dummies_on_request(frame, build):
    data = frame.assign(share=np.where(frame.x2 > 0, "12%", "15%"), low=frame.x2 <= 0)
    expected = build(data, "y ~ low").fit().conf_int()
    np.testing.assert_allclose(build(data, "y ~ C(share)").fit().conf_int(), expected, rtol=1e-7)


@pytest.mark.parametrize(("term", "value"), [("x2", np.inf), ("log(x2)", 0.0), ("log(x2)", -1.0)])
def test_values_that_are_not_finite(frame, build, term, value):
    good = frame.assign(x2=frame.x2.abs())
    bad = good.assign(x2=good.x2.mask(good.index < 2, value))
    with refused(repr(term), "2 rows", "correct or remove"):
        build(bad, f"y ~ {term}")
    with refused(repr(term), "2 rows", "correct or remove"):
        build(good, f"y ~ {term}").fit().predict(bad)


@pytest.mark.parametrize(
    ("change", "phrases"),
    [
        (lambda d: d.assign(x3=d.x1 - 2 * d.x2), ["'x3'", "of 'x1', 'x2'.", "collinear", "Drop"]),
        (lambda d: d.assign(x3=d.x1 * 1e12, x1=d.x1 * 1e-12), ["'x3'", "of 'x1'.", "Drop"]),
        (lambda d: d.assign(x3=d.x2 + 1e6), ["'x3'", "of 'Intercept', 'x2'.", "Drop"]),
        (lambda d: d.assign(x3=5), ["'x3' is constant", "collinear", "Drop"]),
        (lambda d: d.assign(x3=0), ["'x3' is zero", "collinear", "Drop"]),
        (lambda d: d.assign(y=0.1), ["residual variance is zero", "'y' is constant", "Check"]),
        (lambda d: d.assign(y=0), ["residual variance is zero", "'y' is all zeros", "Check"]),
        (lambda d: d.assign(y=d.x1 / 3), ["residual variance is zero", "by 'x1'", "Check"]),
        (lambda d: d.assign(y=d.entity**2), ["residual variance is zero", "within each entity"]),
        (lambda d: d.assign(y=d.y * 1e170), ["'y'", "1e170", "units"]),
        (lambda d: d.assign(x2=d.x2 * 1e-200), ["'x2'", "1e-200", "units"]),
        (lambda d: pd.concat([d, d.tail(1)]), ["entity 13 in period", "allow_repeats=True"]),
        (lambda d: d[d.time == 0], ["sigma2_time", "one period", "least squares"]),
        (lambda d: d[d.entity == 0], ["sigma2_entity", "one entity", "least squares"]),
        (lambda d: d[(d.entity < 2) & (d.time < 3)].head(5), ["Too few rows", "sigma2_resid"]),
    ],
)
def test_data_without_an_estimate(frame, build, change, phrases):
    with refused(*phrases):
        build(change(frame.assign(x3=frame.w)), "y ~ x1 + x2 + x3")


@pytest.mark.parametrize(
    ("change", "formula", "variance", "effects"),
    [
        (lambda d: d.assign(entity=d.index), "y ~ x1", "sigma2_entity", "time"),
        (lambda d: d.assign(time=2020), "y ~ x1", "sigma2_time", "entity"),
        (lambda d: d.assign(entity="all"), "y ~ x1", "sigma2_entity", "time"),
        (lambda d: d.assign(time=-d.entity), "y ~ x1", "sigma2_time", "entity"),
        (lambda d: d, "y ~ x1 + C(time)", "sigma2_time", "entity"),
        (lambda d: d, "y ~ x1 + C(entity)", "sigma2_entity", "time"),
    ],
)
def test_the_effects_that_an_error_suggests_work(frame, build, change, formula, variance, effects):
    data = change(frame)
    with refused(f"{variance} cannot be estimated", f"Use effects={effects!r}."):
        build(data, formula, allow_repeats=True)
    assert build(data, formula, allow_repeats=True, effects=effects).fit().convergence.converged


def test_both_sets_of_dummies(frame, build):
    with refused("sigma2_time", "effects='entity', without any entity dummies"):
        build(frame, "y ~ C(entity) + C(time)")


@pytest.mark.parametrize(
    ("formula", "options", "phrases"),
    [
        ("y ~ x11", {}, ["'x11'", "Did you mean 'x1'"]),
        ("y ~ x1", {"entity": "Entity"}, ["'Entity'", "Did you mean 'entity'"]),
        ("y ~ x1", {"weights": "W"}, ["'W'", "Did you mean 'w'"]),
        ("y ~ x1", {"effects": "both"}, ["'both'", "'twoway', 'entity', 'time'"]),
        ("y ~ x1 | entity", {}, ["(1 + x | g)", "I(a | b)"]),
    ],
)
def test_a_mistaken_model(frame, build, formula, options, phrases):
    with refused(*phrases):
        build(frame, formula, **options)


@pytest.mark.parametrize(
    ("call", "phrases"),
    [
        (lambda fit: fit.model.fit("REML"), ["method", "Did you mean 'reml'"]),
        (lambda fit: fit.model.fit(cov_type="hac"), ["cov_type", "'robust', 'clustered'"]),
        (lambda fit: fit.conf_int(95), ["level=0.95"]),
        (lambda fit: fit.predict(level=95), ["level=0.95"]),
        (lambda fit: fit.predict(effects="entities"), ["'entities'", "Did you mean 'entity'"]),
        (lambda fit: fit.conf_int(parameters="sigma_time"), ["Did you mean 'sigma2_time'"]),
        (lambda fit: fit.conf_int(methods="lr"), ["'methods'", "Did you mean 'method'"]),
        (lambda fit: fit.test("x1 = 0", calibration="boot"), ["'boot'", "'bootstrap'"]),
        (lambda fit: fit.test({"x3": 0}), ["'x3'", "'x1', 'x2'"]),
        (lambda fit: fit.test({"sigma2_time": -1}), ["sigma2_time", "negative", "from 0"]),
        (lambda fit: fit.test("sigma2_resid = 0"), ["sigma2_resid", "positive"]),
        (lambda fit: fit.test("x1 = 0, x1 = 1"), ["contradictory", "Drop"]),
        (lambda fit: fit.test("x1 = x2, 2 * x1 = 2 * x2"), ["redundant", "Drop"]),
        (lambda fit: fit.predicted_effects("period"), ["'period'", "'entity', 'time'"]),
    ],
)
def test_a_mistaken_call(frame, build, call, phrases):
    fit = build(frame).fit()
    with refused(*phrases):
        call(fit)


def test_too_many_levels_are_refused_before_allocating(build):
    count = MAX_DENSE_LEVELS + 1
    rows = np.arange(2 * count)
    data = pd.DataFrame({"entity": rows // 2, "time": (rows + 1) // 2 % count, "y": np.sin(rows)})
    tracemalloc.start()
    try:
        with refused(f"{count:,} levels", f"{MAX_DENSE_LEVELS:,}", "GB", "effects='entity'"):
            build(data, "y ~ 1", solver="exact")
        assert tracemalloc.get_traced_memory()[1] < count**2 / 4
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("twin", ["firm 0 ", "FIRM 0"])
def test_nearly_equal_labels_warn_and_stay_apart(frame, build, twin):
    labels = ("firm " + frame.entity.astype(str)).replace("firm 1", twin)
    with pytest.warns(EcpanelWarning, match=twin):
        model = build(frame.assign(entity=labels))
    assert model.fit().loglik == pytest.approx(build(frame).fit().loglik)


def test_no_constant_from_linearmodels_warns(frame, build):
    from linearmodels.panel import RandomEffects

    theirs = RandomEffects.from_formula("y ~ x1 + x2", frame.set_index(["entity", "time"]))
    with pytest.warns(EcpanelWarning, match="constant|intercept"):
        model = from_linearmodels(theirs)
    assert model.fit().loglik == pytest.approx(build(frame, "y ~ 0 + x1 + x2").fit().loglik)


def test_an_optimiser_that_stops_short_warns(frame, build, monkeypatch):
    from ecpanel.likelihood.search.maxima import Likelihood

    model, find = build(frame), Likelihood.find_maxima
    monkeypatch.setattr(
        Likelihood, "find_maxima", lambda self: [find(self)[0]._replace(decrement=1.0)]
    )
    with pytest.warns(EcpanelWarning, match="stopped short"):
        assert not model.fit().convergence.converged


def test_names_are_escaped(frame, build):
    name = "<b>R&D_%"
    summary = build(frame.rename(columns={"x1": name}), f"y ~ `{name}`").fit().summary
    assert name in str(summary)
    assert "&lt;b&gt;R&amp;D_%" in summary.as_html()
    assert r"R\&D\_\%" in summary.as_latex()


def test_a_hypothesis_is_never_run(frame, build, tmp_path):
    target, fit = tmp_path / "written", build(frame).fit()
    with pytest.raises(EcpanelError):
        fit.test(f"x1 = open({str(target)!r}, 'w').write('')")
    assert not target.exists()
