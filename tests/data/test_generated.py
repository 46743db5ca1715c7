"""Generated formulas, on frames with varied dtypes, missing cells and shuffled row labels."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ecpanel import EcpanelError

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")

ROW_WISE = [
    *("x", "z", "k", "log(x)", "I(x / z)", "I(k**3)", "I(k % 3)", "I(r > 0.3)", "I(r == 0.5)"),
    *("np.where(r <= 0.3, x, z)", "x.clip(1.2, 1.8)", "k.map({v: v % 4 for v in range(99)})"),
]
OTHER_ROWS = [
    *("I(x - x.mean())", "I(z / z.max())", "I(x.groupby(id).cumsum())", "z.rank()"),
    *("I(x.groupby(id).transform('mean'))", "I(z.groupby(id).shift())", "I(x.groupby(id).diff())"),
    *("I(x > z.median())", "x.fillna(0)", "I(k - k.groupby(year).transform('max'))"),
]
CATEGORIES = ["g", "C(g)", "C(g, contr.sum)", "C(g, contr.poly)", "C(g, Treatment('b'))"]
LEARNERS = ["center(x)", "scale(z)", "poly(x, 2)", "bs(z, df=4)", "I(scale(x) + scale(x)**2)"]
RELEARNERS = [
    *("C(g, Treatment(g.mode()[0]))", "C(pd.qcut(x, 3))", "scale(x.groupby(id).cumsum())"),
    *("np.cumsum(center(x))", "standardised(x)", "above(x)", "np.column_stack([x, x.cumsum()])"),
    *("x.apply(np.sqrt)", "I(x * np.arange(60))", "bs(x, knots=[x.median()])", "halves(z)"),
]
PANEL = [
    *("lag(x)", "lead(z, 2)", "diff(log(x))", "lag(g)", "lag(diff(k))", "entity_mean(x)"),
    *("time_mean(lag(z))", "center(lag(x - x.mean()))", "entity_mean(scale(z))"),
    *("I(entity_mean(x).rank())", "lag(x.groupby(id).cumsum())"),
]
CONTEXT = {
    "pd": pd,
    "standardised": lambda v: (v - np.mean(np.asarray(v, float))) / np.std(np.asarray(v, float)),
    "above": lambda v: v > np.median(np.asarray(v, float)),
    "halves": lambda v: formulaic.transforms.C(v > v.mean()),
}


def random_frame(rng):
    data = pd.DataFrame({"id": np.repeat(np.arange(10), 6), "year": np.tile(np.arange(6), 10)})
    for name in ("y", "x", "z"):
        data[name] = rng.uniform(1, 2, 60)
    data = data.assign(r=rng.integers(0, 10, 60) / 10, k=rng.integers(1, 99, 60))
    data["g"] = rng.permutation(list("abc") * 20)
    floats = ["float64", "float32", "Float64", "float64[pyarrow]"]
    dtypes = {"x": floats, "r": floats[:2], "k": ["int64", "int8", "uint8", "Int16"]}
    dtypes |= {"g": [object, "category", "string"]}
    data = data.astype(
        {name: options[rng.integers(len(options))] for name, options in dtypes.items()}
    )
    for name in ("y", "x", "z", "g"):
        data[name] = data[name].mask(rng.random(60) < rng.choice([0, 0.08]))
    indexes = [
        data.index,
        data.index * 3 + 100,
        pd.MultiIndex.from_arrays([data.id, data.year], names=["a", "b"]),
    ]
    return data.set_axis(indexes[rng.integers(3)]).iloc[rng.permutation(60)]


def random_terms(rng, factors):
    first, second, third = rng.choice(factors, 3, replace=False)
    return (
        f"{rng.choice(['', '0 + '])}{first} + {second} {rng.choice(['+', '+', ':', '*'])} {third}"
    )


@pytest.mark.parametrize("seed", range(120))
def test_agrees_with_formulaic(build, seed):
    rng = np.random.default_rng(seed)
    data, learns = random_frame(rng), seed % 3 == 0
    terms = random_terms(rng, ROW_WISE + CATEGORIES + (LEARNERS if learns else OTHER_ROWS))
    panel = build(f"log(y) ~ {terms}", data)

    # formulaic overflows small integers, and reads only some dtypes as they are meant.
    plain = data.astype({"k": "int64", "g": object})
    plain["x"] = data.x.to_numpy("float32" if data.x.dtype == "float32" else float, na_value=np.nan)
    names = [name for name in "yxzg" if name in panel.design.variables or name == "y"]
    complete = plain[names].notna().all(axis=1)
    if learns:
        plain = plain[complete]
    left, right = formulaic.model_matrix(f"log(y) ~ {terms}", plain.reset_index(drop=True))
    expected = pd.concat([right, left], axis=1).set_axis(plain.index[left.index])
    # A comparison, or a branch not taken, hides a missing value from formulaic.
    hidden = ["x", "z"] if "where" in terms else ["x"] if "median" in terms else []
    expected = expected[plain.loc[expected.index, hidden].notna().all(axis=1)]
    assert panel.index.equals(expected.index)
    assert panel.names == tuple(right.columns)
    tolerance = 1e-5 if data.x.dtype == "float32" else 1e-12
    assert_allclose(panel.values.T, expected.astype(float), tolerance, tolerance)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("term", ROW_WISE + OTHER_ROWS + CATEGORIES + LEARNERS + RELEARNERS + PANEL)
def test_any_subset_repeats_the_fit_or_is_refused(build, term, seed):
    rng = np.random.default_rng([seed, *term.encode()])
    data = random_frame(rng)
    panel = build(f"y ~ {term}", data, context=CONTEXT)
    fitted = pd.DataFrame(panel.values[:-1].T, panel.index)
    used = data.loc[panel.index]
    subsets = [used.sample(size, random_state=rng) for size in (1, 7, len(used))]
    for subset in (*subsets, used[used.id < 4], used[used.year > 3]):
        try:
            found = panel.new_rows(subset, need_labels=False).regressors.T
        except EcpanelError as error:
            assert "depends on the other rows" in str(error)
            assert term in OTHER_ROWS[2:] + RELEARNERS[1:] + PANEL[-2:]
        else:
            assert_allclose(found, fitted.loc[subset.index], rtol=1e-6, atol=1e-12)
