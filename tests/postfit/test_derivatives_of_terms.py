"""Marginal effects against derivatives that were worked out by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats  # noqa: F401 (the formulas use special)
from scipy.interpolate import BSpline, CubicSpline

from ecpanel import EcpanelWarning, ErrorComponents

ENTITIES, PERIODS = 30, 6
COUNT = ENTITIES * PERIODS


def frame_of(x, rng):
    entity, time = np.divmod(np.arange(len(x)), PERIODS)
    y = rng.normal(size=len(x)) + rng.normal(size=entity[-1] + 1)[entity]
    z, g = rng.uniform(1, 3, len(x)), rng.choice(list("ab"), len(x))
    return pd.DataFrame({"id": entity, "t": time, "x": x, "y": y, "z": z, "g": g})


def fit_of(right, frame):
    # For the formula: m is the column's least value, and s its spread.
    m, s = float(frame.x.min()), float(frame.x.std())  # noqa: F841
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped")
        keys = {"entity": "id", "time": "t", "effects": "entity"}
        return ErrorComponents.from_formula(f"y ~ {right}", frame, **keys).fit()


def saturating(values, half):
    return values / (values + half)


def opaque_log(values, offset):
    """No exact derivative passes through asarray."""
    return np.log(np.asarray(values) + offset)


def opaque_hinge(values, knot, jump):
    return np.array([max(value - knot, 0.0) + jump * (value > knot) for value in values])


def b_spline(u, df):
    inner = np.quantile(u, np.linspace(0, 1, df - 1))
    return BSpline(np.pad(inner, 3, "edge"), np.eye(df + 1), 3)(u, 1).T[1:]


def natural_spline(u, df):
    knots = np.quantile(np.unique(u), np.linspace(0, 1, df))
    return CubicSpline(knots, np.eye(df), bc_type="natural")(u, 1).T


def orthogonal(u, degree):
    """The columns are powers times the inverse of their R, whose diagonal is positive."""
    v, powers = (u - u.mean()) / u.std(), np.arange(degree + 1)
    triangle = np.linalg.qr(v[:, None] ** powers)[1]
    triangle *= np.sign(np.diag(triangle))[:, None]
    slopes = powers * v[:, None] ** np.maximum(powers - 1, 0) / u.std()
    return (slopes @ np.linalg.inv(triangle)).T[1:]


def lagged(values):
    return np.reshape(values, (ENTITIES, PERIODS))[:, :-1]


def current(values):
    return np.reshape(values, (ENTITIES, PERIODS))[:, 1:]


# For each formula, the derivative of every regressor after any intercept
ANYWHERE = {
    "x": lambda x, z, b, m, s: [1],
    "x * z": lambda x, z, b, m, s: [1, 0, z],
    "center(x) * g": lambda x, z, b, m, s: [1, 0, b],
    "scale(x) + I(scale(x)**2):z": lambda x, z, b, m, s: [1 / s, 2 * (x - x.mean()) * z / s**2],
    "poly(x, 3)": lambda x, z, b, m, s: orthogonal(x, 3),
    "bs(x, df=4)": lambda x, z, b, m, s: b_spline(x, 4),
    "0 + cr(x, df=4)": lambda x, z, b, m, s: natural_spline(x, 4),
    "I((x - m)**3) + I(z / (x - m + s))": lambda x, z, b, m, s: [
        3 * (x - m) ** 2,
        -z / (x - m + s) ** 2,
    ],
    "exp((m - x) / s):asinh(x)": lambda x, z, b, m, s: [
        np.exp((m - x) / s) * (1 / np.hypot(1, x) - np.arcsinh(x) / s)
    ],
    "saturating(x - m, s)": lambda x, z, b, m, s: [s / (x - m + s) ** 2],
    "opaque_log(x - m, s / 1e9)": lambda x, z, b, m, s: [1 / (x - m + s / 1e9)],
    "opaque_hinge(x, m + s, 3 * s)": lambda x, z, b, m, s: [x > m + s],
    "special.expit((x - m) / s) + stats.norm.cdf(x, m, s)": lambda x, z, b, m, s: [
        stats.logistic.pdf(x, m, s),
        stats.norm.pdf(x, m, s),
    ],
    "np.maximum(x - m, s) + x.clip(upper=m + s / 2)": lambda x, z, b, m, s: [
        x - m > s,
        x < m + s / 2,
    ],
    "I((x - m) * sqrt(x - m))": lambda x, z, b, m, s: [1.5 * np.sqrt(x - m)],
    "x + lag(saturating(x - m, s)) + diff(log(x - m + s))": lambda x, z, b, m, s: [
        1,
        lagged(s / (x - m + s) ** 2),
        current(1 / (x - m + s)) - lagged(1 / (x - m + s)),
    ],
}
NOT_NEGATIVE = {
    "log1p(x) + I(x**2.5)": lambda x, z, b, m, s: [1 / (1 + x), 2.5 * x**1.5],
    "np.where(x > 0, log(x), 0)": lambda x, z, b, m, s: [(x > 0) / np.where(x > 0, x, 1)],
}
POSITIVE = {
    "log(x) * z + sqrt(x)": lambda x, z, b, m, s: [1 / x, 0, 0.5 / np.sqrt(x), z / x],
    "bs(log(x / z), df=4)": lambda x, z, b, m, s: b_spline(np.log(x / z), 4) / x,
    "log(lag(x)):z + opaque_log(x, 0)": lambda x, z, b, m, s: [
        current(1 / x),
        current(z) / lagged(x),
    ],
}
COLUMNS = {
    "shifted": lambda rng: rng.normal(10 ** rng.uniform(3, 4), 1, COUNT),
    "negative": lambda rng: rng.normal(-1, 1, COUNT) * 10 ** rng.uniform(-1, 1),
    "small": lambda rng: rng.lognormal(size=COUNT) * 10 ** rng.uniform(-12, -6),
    "large": lambda rng: rng.lognormal(size=COUNT) * 10 ** rng.uniform(6, 12),
    "zeros": lambda rng: rng.lognormal(10, 1, COUNT) * (rng.random(COUNT) > 0.2),
    "tiny values": lambda rng: rng.lognormal(3, 1, COUNT) * (rng.random(COUNT) > 0.2) + 1e-10,
    "counts": lambda rng: rng.poisson(3, COUNT),
}


def cases(kind, seed):
    """Yield a formula, its data, and the regressors' mean derivatives."""
    rng = np.random.default_rng(seed)
    frame = frame_of(COLUMNS[kind](rng), rng)
    x, z = frame.x.to_numpy(float), frame.z.to_numpy()
    terms = ANYWHERE | (NOT_NEGATIVE if x.min() >= 0 else {}) | (POSITIVE if x.min() > 0 else {})
    for right, derive in terms.items():
        slopes = derive(x, z, (frame.g == "b").to_numpy(), x.min(), frame.x.std())
        yield right, frame, np.array([np.mean(slope) for slope in slopes])


@pytest.mark.parametrize("kind", COLUMNS)
def test_slopes_are_those_derived_by_hand(kind):
    for right, frame, slopes in cases(kind, seed=0):
        fit = fit_of(right, frame)
        names = fit.params.index.drop("Intercept", errors="ignore")
        found = fit.marginal_effects("x", method="wald").iloc[0]
        assert found.estimate == pytest.approx(slopes @ fit.params[names], rel=1e-6, abs=0), right
        error = np.sqrt(slopes @ fit.cov.loc[names, names] @ slopes)
        assert found.std_error == pytest.approx(error, rel=1e-6, abs=0), right


def test_a_cubic_in_years_has_the_slope_of_one_in_periods():
    frame = frame_of(np.tile(np.arange(PERIODS), ENTITIES), np.random.default_rng(0))
    wanted = fit_of("x + I(x**2) + I(x**3)", frame).marginal_effects("x")
    for right in ("x + I(x**2) + I(x**3)", "poly(x, 3, raw=True)"):
        found = fit_of(right, frame.assign(x=frame.x + 2000)).marginal_effects("x")
        np.testing.assert_allclose(found.iloc[:, :2], wanted.iloc[:, :2], rtol=1e-5)
        # A limit has the estimate's rounding error, however near to 0 it lies.
        arms = [each.iloc[:, 2:].sub(each.iloc[:, 0], axis=0) for each in (found, wanted)]
        np.testing.assert_allclose(*arms, rtol=1e-5)


@pytest.mark.parametrize("right", ["poly(x, 3)", "bs(x, df=4)", "0 + cr(x, df=4)"])
@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_slopes_at_a_value_reach_the_ends_of_a_spline(right, scale):
    rng = np.random.default_rng(0)
    x = np.append(0.0, rng.lognormal(size=COUNT - 1)) * scale
    fit, rows = fit_of(right, frame_of(x, rng)), [0, 1, x.argmax()]
    slopes = ANYWHERE[right](x, 0, 0, 0, 0)[:, rows]
    wanted = fit.params.drop("Intercept", errors="ignore") @ slopes
    found = fit.marginal_effects("x", at={"x": x[rows]}, method="wald")
    np.testing.assert_allclose(found.estimate, wanted, rtol=1e-6)


@pytest.mark.parametrize(
    "step", ["I(x > 0)", "C(x >= 0)", "np.sign(x)", "np.floor(x)", "x.round()", "lag(x > 0)"]
)
@pytest.mark.parametrize("nearest", [0.0, 1e-12, -1e-7, 0.1])
def test_a_jump_is_no_part_of_a_slope_wherever_the_rows_lie(step, nearest):
    rng = np.random.default_rng(0)
    fit = fit_of(f"x + {step}", frame_of(np.append(rng.normal(size=COUNT - 9), [nearest] * 9), rng))
    with pytest.warns(EcpanelWarning, match="leaves out the jumps"):
        found = fit.marginal_effects("x", method="wald")
    assert found.estimate.item() == pytest.approx(fit.params["x"], rel=1e-12)


@pytest.mark.parametrize("hinge", ["np.maximum(x, 3)", "x.clip(lower=3)", "np.clip(x, 3, None)"])
def test_a_corner_has_the_mean_of_its_two_slopes(hinge):
    rng = np.random.default_rng(0)
    fit = fit_of(hinge, frame := frame_of(rng.poisson(3, COUNT), rng))
    share = (frame.x > 3).mean() + (frame.x == 3).mean() / 2
    assert fit.marginal_effects("x").estimate.item() == pytest.approx(share * fit.params.iloc[1])


@pytest.mark.parametrize("root", ["sqrt(x)", "I(x**0.3)", "np.cbrt(x)"])
def test_a_root_has_no_slope_at_zero(root):
    rng = np.random.default_rng(0)
    fit = fit_of(root, frame_of(rng.poisson(2, COUNT), rng))
    with pytest.warns(EcpanelWarning, match="is infinite.* at x = 0"):
        assert fit.marginal_effects("x").isna().all(axis=None)
    assert fit.marginal_effects("x", at={"x": 1}).notna().all(axis=None)


def test_rows_are_differenced_in_blocks(monkeypatch):
    monkeypatch.setattr("ecpanel.data.derivatives.differences._BLOCK", 50)
    rng = np.random.default_rng(0)
    fit = fit_of("bs(x, df=4)", frame := frame_of(rng.normal(size=COUNT), rng))
    wanted = b_spline(frame.x, 4).mean(axis=1) @ fit.params.iloc[1:]
    assert fit.marginal_effects("x").estimate.item() == pytest.approx(wanted, rel=1e-6)
