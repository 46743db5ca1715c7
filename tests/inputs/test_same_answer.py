"""However the panel is presented, its fit, tests, intervals and predictions are the clean one's."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from ecpanel import EcpanelWarning, ErrorComponents

DAYS = pd.date_range("2020-03-27", periods=14)  # across the change to summer time
LABELS = {
    "text": lambda codes: "no. " + codes.astype(str),
    "period": lambda codes: pd.period_range("2001Q1", periods=14, freq="Q")[codes],
    "date": lambda codes: DAYS.date[codes],
    "zoned": lambda codes: DAYS.tz_localize("Europe/Paris")[codes],
    "float": lambda codes: codes / 10 - 0.35,
    "unused levels": lambda codes: pd.Categorical(codes, categories=range(20, -5, -1)),
    "past 2**53": lambda codes: codes + 2**60,
}


def answers(fit, new, hypothesis="x1 + x2 = 2"):
    parts = (
        fit.params, fit.std_errors, fit.variance_components, fit.loglik, fit.conf_int(),
        fit.test(hypothesis).stat, fit.predict(new, level=0.9),
    )  # fmt: skip
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.fixture
def clean(frame, build):
    return answers(build(frame).fit(), frame)


def test_the_clean_panel(frame, build, dense, check_against):
    fit, oracle = build(frame).fit(), dense(frame)
    check_against(fit, oracle)
    theta = oracle.maximize()[0]
    expected = oracle.X @ theta[:3] + np.hstack(oracle.Z) @ oracle.effects(theta)[0]
    assert_allclose(fit.predict(frame).predictions, expected, rtol=1e-6)


def test_keys_in_the_index(frame, clean):
    indexed = frame.set_index(["entity", "time"]).rename_axis([None, None])
    fit = ErrorComponents.from_formula("y ~ x1 + x2", indexed).fit()
    assert_allclose(answers(fit, indexed), clean, rtol=1e-7)


def test_a_key_of_two_columns(frame, build, clean):
    split = frame.assign(state=frame.entity // 4, firm=frame.entity % 4).drop(columns="entity")
    assert_allclose(answers(build(split, entity=["state", "firm"]).fit(), split), clean, rtol=1e-7)


def test_shuffled_rows_with_repeated_labels(frame, build, clean):
    shuffled = frame.sample(frac=1, random_state=0)
    order, reference = shuffled.index, build(frame).fit()
    fit = build(shuffled.set_axis(order % 3)).fit()
    assert_allclose(answers(fit, frame), clean, rtol=1e-7)
    for name in ("fitted_values", "resids", "estimated_effects", "idiosyncratic"):
        assert getattr(fit, name).index.equals(order % 3)
        assert_allclose(getattr(fit, name), getattr(reference, name).loc[order], atol=1e-8)
    assert_allclose(fit.predict(), reference.predict().loc[order], atol=1e-8)


def test_arguments_are_aligned_by_index(frame, build):
    indexed = frame.set_index(["entity", "time"]).assign(Intercept=1.0)
    exog = indexed[["Intercept", "x1", "x2"]].sample(frac=1, random_state=0)
    fit = ErrorComponents(indexed.y, exog, weights=indexed.w[::-1]).fit()
    expected = answers(build(frame, weights="w").fit(), frame)
    assert fit.resids.index.equals(indexed.index)
    found = np.ravel(fit.predict(indexed, level=0.9, weights=indexed.w[::-1]))
    assert_allclose(found, expected[-len(found) :], rtol=1e-7)
    assert_allclose(fit.conf_int(), build(frame, weights="w").fit().conf_int(), rtol=1e-7)


@pytest.mark.parametrize("kind", LABELS)
def test_labels_are_only_labels(frame, build, clean, kind):
    data = frame.assign(entity=LABELS[kind](frame.entity), time=LABELS[kind](frame.time))
    fit = build(data).fit()
    assert_allclose(answers(fit, data), clean, rtol=1e-7)
    by_row = fit.predicted_effects().effect.loc[list(data.entity)]
    expected = build(frame).fit().predicted_effects().effect.loc[frame.entity]
    assert_allclose(by_row, expected, atol=1e-8)


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.convert_dtypes(),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.astype({"y": "float32", "x1": "float32", "x2": bool}),
        lambda data: data.astype({"x2": "boolean"}),
        lambda data: data.astype(object),
        pl.from_pandas,
    ],
    ids=["nullable", "arrow", "float32", "boolean", "object", "polars"],
)
def test_column_types(frame, build, convert):
    plain = frame.astype({"y": "float32", "x1": "float32"}).assign(x2=frame.x2 > 0)
    plain = plain.astype({"y": float, "x1": float, "x2": float})
    data = convert(plain)
    expected = answers(build(plain).fit(), plain)
    assert_allclose(answers(build(data).fit(), data), expected, rtol=1e-7)


@pytest.mark.parametrize("names", [("farm size", "gdp.pc"), ("année", "coût (€)")])
def test_unusual_names(frame, build, clean, names):
    data = frame.rename(columns={"x1": names[0], "x2": names[1], "y": "the yield"})
    terms = "`{}` + `{}`".format(*names)
    fit = build(data, f"`the yield` ~ {terms}").fit()
    assert tuple(fit.params.index[1:]) == names
    assert_allclose(answers(fit, data, f"{terms} = 2"), clean, rtol=1e-7)


OPTIONS = [{}, {"method": "reml"}, {"cov_type": "robust"}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_regressors_of_very_different_size(frame, build, options):
    data = frame.assign(x1=frame.x1 * 1e12, x2=frame.x2 * 1e-12)
    fit, reference = build(data).fit(**options), build(frame).fit(**options)
    undo, rows = np.array([[1e12], [1e-12]]), ["x1", "x2"]
    assert_allclose(fit.tidy(parameters=rows) * undo, reference.tidy(parameters=rows), rtol=1e-6)
    for scaled, plain in [
        ("1e12 * x1 + 1e-12 * x2 = 2", "x1 + x2 = 2"),
        ("x1 = 1e-12, x2 = 1e12", "x1 = 1, x2 = 1"),
        ("x1 / x2 = 1e-24", "x1 / x2 = 1"),
    ]:
        assert fit.test(scaled).stat == pytest.approx(reference.test(plain).stat, rel=1e-6)
    assert_allclose(fit.predict(data, level=0.9), reference.predict(frame, level=0.9), rtol=1e-6)
    assert fit.hausman().stat == pytest.approx(reference.hausman().stat, rel=1e-6)


def test_raw_year_and_its_square(frame, build):
    data = frame.assign(year=frame.time + 2000)
    raw = build(data, "y ~ x1 + year + I(year**2)").fit()
    centred = build(data, "y ~ x1 + time + I(time**2)").fit()
    square = f"`{raw.params.index[-1]}`"
    undone = [f"Intercept + 2000 * year + 4e6 * {square}", "x1", f"year + 4000 * {square}", square]
    limits = raw.conf_int(parameters=[*undone, *raw.variance_components.index])
    assert_allclose(limits, centred.conf_int(), rtol=1e-6)
    assert_allclose(raw.predict(data, level=0.9), centred.predict(data, level=0.9), rtol=1e-6)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(
    ("column", "intercept"), [("y", "Intercept - 1e6"), ("x1", "Intercept + 1e6 * x1")]
)
def test_a_large_offset(frame, build, column, intercept, method):
    data = frame.assign(**{column: frame[column] + 1e6})
    fit, reference = build(data).fit(method), build(frame).fit(method)
    limits = fit.conf_int(parameters=[intercept, *fit.model.param_names[1:]])
    assert_allclose(limits, reference.conf_int(), rtol=1e-6)
    errors = [f.predict(d, level=0.9).std_error for f, d in ((fit, data), (reference, frame))]
    assert_allclose(*errors, rtol=1e-6)


def test_missing_values_are_dropped_once(frame, build):
    full = frame.assign(kind=np.array(["a", "b", "c"])[np.arange(len(frame)) * 7 % 11 % 3])
    holed = full.reindex(range(len(full) + 1))  # a wholly blank row
    columns = ["y", "x1", "kind", "w", "entity", "time"]
    for row, column in enumerate(columns):
        holed.loc[9 * row, column] = np.nan
    with pytest.warns(EcpanelWarning, match="Dropped 7 rows") as caught:
        fit = build(holed, "y ~ x1 + x2 + kind", weights="w").fit()
        limits = fit.conf_int(parameters="x1", calibration="bootstrap", draws=39, seed=0)
    assert len(caught) == 1
    assert all(f"{column}: 2" in str(caught[0].message) for column in columns)

    kept = full.drop(index=range(0, 54, 9))
    reference = build(kept, "y ~ x1 + x2 + kind", weights="w").fit()
    assert fit.resids.index.equals(kept.index)
    assert_allclose(answers(fit, full), answers(reference, full), rtol=1e-7)
    expected = reference.conf_int(parameters="x1", calibration="bootstrap", draws=39, seed=0)
    assert_allclose(limits, expected, rtol=1e-7)
    assert np.isnan(fit.predict(holed).predictions[18])  # its category is missing, not "a"
