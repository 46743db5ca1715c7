"""What must not change with the presentation of a panel, and what ties intervals to tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import random_panel

from ecpanel import ErrorComponents

# A second accepted stretch is announced, and leaves every property here intact.

PANELS = {
    "balanced": {"n_entities": 30, "n_periods": 6},
    "square": {"n_entities": 12, "n_periods": 12, "present": 0.8},
    "wide": {"n_entities": 7, "n_periods": 25, "present": 0.7, "correlated": True},
    "weighted": {"n_entities": 30, "n_periods": 5, "present": 0.8, "weighted": True},
    "boundary": {"n_entities": 25, "n_periods": 8, "present": 0.8, "variances": (0.5, 0, 1)},
}
FITS = {"ml": {}, "reml": {"method": "reml"}, "robust": {"cov_type": "robust"}}
EXPRESSIONS = [
    "x1 + x2",
    "x1 / x2",
    "sqrt(sigma2_entity)",
    "sigma2_entity / (sigma2_entity + sigma2_time + sigma2_resid)",
]
INFERENCE = [
    *({"method": method} for method in ("lrc", "c_alpha", "lr", "lm")),
    {"method": "wald", "information": "expected"},
    {"alternative": "greater"},
    {"alternative": "less", "method": "lr"},
    {"calibration": "weighted"},
]
SIMULATED = [
    {"method": "clr"},
    {"calibration": "bootstrap"},
    {"calibration": "bootstrap", "method": "lr"},
]

each_fit = pytest.mark.parametrize("kind", FITS)


@pytest.fixture(params=PANELS)
def data(request):
    seed = list(PANELS).index(request.param)
    return random_panel(np.random.default_rng(seed), **PANELS[request.param])


def fit_to(data, kind="ml", entity="entity", time="time"):
    weights = "w" if data.w.nunique() > 1 else None
    model = ErrorComponents.from_formula(
        "y ~ x1 + x2", data, entity=entity, time=time, weights=weights
    )
    return model.fit(**FITS[kind])


def assert_same(fit, other, rows=slice(None)):
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-8)
    assert_allclose(fit.tidy().iloc[rows], other.tidy(), rtol=1e-6)
    null = "x1 = x2, sigma2_resid = 1"
    assert fit.test(null).stat == pytest.approx(other.test(null).stat, rel=1e-6)
    predictions = (each.predict(level=0.9).sort_index() for each in (fit, other))
    assert_allclose(*predictions, atol=1e-7)


@each_fit
def test_row_order(data, kind):
    assert_same(fit_to(data.sample(frac=1, random_state=0), kind), fit_to(data, kind))


@each_fit
def test_relabelling(data, kind):
    rng = np.random.default_rng(0)
    entity, time = rng.permutation(100)[data.entity], rng.permutation(100)[data.time]
    relabelled = data.assign(entity=entity.astype(str), time=time / 7)
    assert_same(fit_to(relabelled, kind), fit_to(data, kind))


@each_fit
def test_swapping_the_factors(data, kind):
    swapped = fit_to(data, kind, entity="time", time="entity")
    assert_same(swapped, fit_to(data, kind), rows=[0, 1, 2, 4, 3, 5])


@each_fit
def test_rescaling(data, kind):
    y, x1, x2 = 3e7, 2e-5, 7e4
    w = 1e9 if data.w.nunique() > 1 else 1.0
    scaled = fit_to(data.assign(y=data.y * y, x1=data.x1 * x1, x2=data.x2 * x2, w=data.w * w), kind)
    fit, units = fit_to(data, kind), np.array([y, y / x1, y / x2, y**2, y**2, y**2 * w])
    assert_allclose(scaled.tidy() / units[:, None], fit.tidy(), rtol=1e-6)
    jacobian = fit.nobs * np.log(y) + (np.log(x1 * x2 / y**3) if kind == "reml" else 0.0)
    assert scaled.loglik + jacobian == pytest.approx(fit.loglik, abs=1e-8)
    assert_allclose(scaled.predict(level=0.9) / y, fit.predict(level=0.9), atol=1e-7)


def assert_nested(fit, **options):
    tables = np.array([fit.conf_int(level, **options) for level in (0.8, 0.9, 0.95)])
    assert (tables[1:, :, 0] <= tables[:-1, :, 0]).all()
    assert (tables[1:, :, 1] >= tables[:-1, :, 1]).all()
    assert (tables[0] != tables[-1]).any(axis=1).all()


@each_fit
def test_intervals_nest(data, kind):
    fit = fit_to(data, kind)
    assert_nested(fit, parameters=[*fit.model.param_names, *EXPRESSIONS])


def inner_limits(table):
    """The limits that the test sets, as opposed to the ends of a quantity's range."""
    limits = [(name, value) for name, row in table.iterrows() for value in row]
    assert not np.isnan(table.to_numpy()).any()
    inner = [(name, value) for name, value in limits if value not in (0, 1, np.inf, -np.inf)]
    assert inner
    return inner


@pytest.mark.parametrize("options", INFERENCE, ids=lambda options: "-".join(options.values()))
@pytest.mark.parametrize(
    ("panel", "kind"), [("balanced", "reml"), ("weighted", "robust"), ("boundary", "ml")]
)
def test_a_limit_has_the_p_value_of_its_level(panel, kind, options):
    fit = fit_to(random_panel(np.random.default_rng(0), **PANELS[panel]), kind)
    table = fit.conf_int(0.9, parameters=[*fit.model.param_names, *EXPRESSIONS], **options)
    for name, limit in inner_limits(table):
        if limit > 0 or "sigma2" not in name:  # a Wald limit can be negative, and a null cannot
            assert fit.test({name: limit}, **options).pval == pytest.approx(0.1, abs=1e-6), name


def test_limits_under_observed_information():
    fit = fit_to(random_panel(np.random.default_rng(0), 60, 40, 0.9))
    for method in ("lrc", "wald"):
        options = {"method": method, "information": "observed"}
        for name, limit in inner_limits(fit.conf_int(0.8, **options)):
            assert fit.test({name: limit}, **options).pval == pytest.approx(0.2, abs=1e-6)


@pytest.mark.parametrize("options", SIMULATED, ids=lambda options: "-".join(options.values()))
@pytest.mark.parametrize("panel", ["balanced", "boundary"])
def test_a_simulated_p_value_steps_across_the_level_at_a_limit(panel, options):
    fit = fit_to(random_panel(np.random.default_rng(0), **PANELS[panel]))
    options = {**options, "draws": 99, "seed": 0}
    names = ["x1", "sigma2_time", "x1 + x2"]
    table = fit.conf_int(0.9, parameters=names, **options)
    for name, limit in inner_limits(table):
        inward = 1e-3 * (table.loc[name].mean() - limit)
        inside, outside = (fit.test({name: limit + s * inward}, **options).pval for s in (1, -1))
        assert outside <= 0.1 < inside, name
    assert_nested(fit, parameters=names, **options)
