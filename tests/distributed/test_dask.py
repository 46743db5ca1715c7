"""A fit on a Dask DataFrame is the fit of the same rows in memory, or a clear refusal."""

import os
import pickle
import re
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import estimates
from numpy.testing import assert_allclose

from ecpanel import ErrorComponents
from ecpanel.messages import EcpanelError, EcpanelWarning

KEYS = {"entity": "id", "time": "t"}


@pytest.fixture(autouse=True)
def synchronous():
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        yield


def panel(entities=40, periods=6, present=0.8, scale=1.0):
    """Sorted by entity; each level of `g` is absent from most stretches of rows."""
    rng = np.random.default_rng(0)
    i, t = np.nonzero(rng.random((entities, periods)) < present)
    x, z, w = rng.normal(size=len(i)), *rng.uniform(1, 3, (2, len(i)))
    effects = rng.normal(size=entities)[i] + rng.normal(size=periods)[t]
    y = 1 + x + np.log(z) + scale * effects + rng.normal(size=len(i))
    k = 3 * i // entities
    g = np.array(["west", "east", "north"])[k]
    return pd.DataFrame({"id": i, "t": t, "y": y, "x": x, "z": z, "w": w, "g": g, "k": k})


def cut(frame, count=5):
    return [frame.iloc[rows] for rows in np.array_split(np.arange(len(frame)), count)]


def lazy(parts):
    """A Dask frame of exactly these partitions, whatever their dtypes."""
    parts = cut(parts) if isinstance(parts, pd.DataFrame) else parts
    return dd.from_delayed(list(map(dask.delayed, parts)), parts[0].iloc[:0], verify_meta=False)


def shuffled(frame):
    return frame.sample(frac=1, random_state=0)


def build(data, formula="y ~ x", **options):
    return ErrorComponents.from_formula(formula, data, **KEYS | options)


def assert_same_fit(found, expected, method="ml"):
    assert found._layout == replace(expected._layout, solver="exact")
    found, expected = found.fit(method), expected.fit(method)
    assert_allclose(estimates(found), estimates(expected), rtol=1e-9)
    assert_allclose(found.loglik, expected.loglik, rtol=0, atol=1e-9)
    assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-9)


def check(frame, formula="y ~ x", data=None, **options):
    model = build(lazy(frame) if data is None else data, formula, **options)
    assert_same_fit(model, build(frame, formula, **options))
    return model


def test_two_worker_processes(tmp_path):
    frame, formula = panel(300, 8), "y ~ x + log(z) + g"
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    # Even without a dashboard the scheduler serves a health page; keep it off the default port.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        # The cluster sets BLAS thread counts, which later tests' subprocesses would inherit.
        mock.patch.dict(os.environ),
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler=client),
    ):
        for name, rows in (("sorted", frame), ("shuffled", shuffled(frame))):
            dd.from_pandas(rows, npartitions=7, sort=False).to_parquet(tmp_path / name)
            data = dd.read_parquet(tmp_path / name)
            model = build(data, formula)
            for method in ("ml", "reml"):
                assert_same_fit(model, build(frame, formula), method)
        assert estimates(build(data, formula).fit()).equals(estimates(model.fit()))
        with pytest.raises(EcpanelError, match="cells are repeated"):
            build(data.assign(t=data.t // 2))
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.parametrize("arrange", [lambda frame: frame, shuffled], ids=["sorted", "shuffled"])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ({}, {}),
        ({}, {"weights": "w"}),
        ({}, {"effects": "entity"}),
        ({}, {"effects": "entity", "time": None}),
        ({}, {"effects": "time", "weights": "w"}),
        ({}, {"effects": "time", "entity": None}),
        ({"entities": 6, "periods": 40}, {}),
        ({"present": 1}, {}),
        ({"scale": 100}, {}),
    ],
    ids=str,
)
def test_models(shape, options, arrange):
    check(arrange(panel(**shape)), **options)


@pytest.mark.parametrize("count", [1, 4, 70])
def test_any_number_of_partitions(count):
    frame = panel(present=1)  # in four partitions no entity spans
    assert check(frame, data=lazy(cut(frame, count)))._layout.balanced


@pytest.mark.parametrize("arrange", [lambda frame: frame, shuffled], ids=["sorted", "shuffled"])
def test_each_partition_is_read_three_times(arrange):
    reads, parts = Counter(), cut(arrange(panel()))

    def read(number):
        reads[number] += 1
        return parts[number]

    build(dd.from_map(read, range(5), meta=parts[0].iloc[:0]))
    assert reads == dict.fromkeys(range(5), 3)


def test_only_the_rows_of_spanning_entities_move(monkeypatch):
    from ecpanel.distributed import passes

    frame, moved, gather = panel(), [], passes.gather

    def watch(recipe, directory, *frames):
        moved.append(sum(map(len, frames)))
        return gather(recipe, directory, *frames)

    monkeypatch.setattr(passes, "gather", watch)
    build(lazy(frame))
    seen = Counter(label for part in cut(frame) for label in set(part.id))
    assert moved == [sum(seen[label] > 1 for label in frame.id)] * 2


def test_dasks_defaults_of_threads_and_arrow_text():
    frame = shuffled(panel())
    frame["id"] = "firm " + frame.id.astype(str)
    with dask.config.set({"scheduler": "threads", "dataframe.convert-string": True}):
        data = dd.from_pandas(frame, npartitions=6, sort=False)
        check(frame[frame.x > -1], "y ~ x + g", data[data.x > -1])
        data, frame = (rows.assign(c=rows.x - rows.x.mean()) for rows in (data, frame))
        check(frame, "y ~ c", data)


def test_kinds_of_key():
    frame = panel()
    check(frame, data=dd.from_pandas(frame, npartitions=4).set_index("t"))
    frame["t"] = pd.to_datetime((2000 + frame.t).astype(str), utc=True)
    check(frame.assign(id=frame.id + 2**60))
    check(shuffled(frame.assign(id="firm " + frame.id.astype(str))))
    check(frame, data=lazy([part.astype({"id": "category"}) for part in cut(frame)]))
    check(frame, data=dd.from_pandas(frame.set_index("id"), npartitions=4))
    split = frame.assign(id=frame.id % 14, half=frame.t.dt.year % 2, pair=frame.t.dt.year // 2)
    for rows in (split, shuffled(split)):
        check(rows, entity=["g", "id"], time=["pair", "half"])


@pytest.mark.parametrize(
    "terms",
    [
        "g * x",
        "0 + g",
        "C(k)",
        "C(g, contr.sum)",
        "C(g, contr.treatment('west'))",
        "C(k, levels=[2, 0, 1])",
        "I(x**2) + np.log1p(z) + I(x > np.pi / 9) + np.where(z > 2, x, 0) + x.clip(0, 1)",
        "np.where(k > 1, 'late', 'early') + I(t.isin([1, 2]).astype(int) * x)",
        "g.str.upper()",
        ". - g - w",
    ],
)
def test_terms(terms):
    check(panel(), f"y ~ {terms}")


def test_the_callers_numbers_and_ufuncs():
    from scipy.special import expit  # noqa: F401

    centre, frame = 2.5, panel()  # noqa: F841
    formula = "I(y / centre) ~ expit(x - centre)"
    found = ErrorComponents.from_formula(formula, lazy(frame), **KEYS)
    assert_same_fit(found, ErrorComponents.from_formula(formula, frame, **KEYS))


def test_categoricals():
    frame = panel()
    check(frame, "y ~ g", lazy(frame).astype({"g": "category"}))  # unknown, so sorted
    frame["g"] = pd.Categorical(frame.g, ["west", "unused", "north", "east"])
    assert check(frame, "y ~ g").param_names[1:3] == ("g[T.north]", "g[T.east]")


def test_text_is_judged_as_a_whole():
    frame = panel()
    check(frame.replace({"g": {"east": "10"}}), "y ~ g")  # some partitions hold only "10"
    with pytest.raises(EcpanelError, match="'z' looks numeric but holds text"):
        build(lazy(frame.assign(z=frame.z.astype(str))), "y ~ z")
    parts = cut(frame)
    parts[3] = parts[3].assign(z="..")
    with pytest.raises(EcpanelError, match="'z' holds numbers in some partitions"):
        build(lazy(parts), "y ~ z")


def test_dtypes_that_differ_between_partitions():
    parts = cut(panel())
    parts[1] = parts[1].astype({"id": float, "t": "Int8", "x": "float32", "k": float})
    parts[2] = parts[2].astype({"id": "int16", "t": float, "y": object, "g": "category"})
    parts[3] = parts[3].astype({"id": "int64[pyarrow]", "g": "string[pyarrow]", "x": "Float64"})
    frame = pd.concat([part.astype({"id": int, "t": int, "x": float, "g": str}) for part in parts])
    check(frame, "y ~ x + g", lazy(parts))
    check(frame, "y ~ x + C(k)", lazy(parts))


def test_missing_values_and_empty_partitions():
    frame = panel().astype({"id": float})
    frame.loc[[3, 150], "w"] = frame.loc[[3, 9, 170], "id"] = frame.loc[190, "y"] = np.nan
    frame.loc[[20, 100], "g"] = None
    parts = cut(frame)
    parts[1] = parts[1].assign(x=np.nan, g="only in dropped rows")
    frame, empty = pd.concat(parts), frame.iloc[:0]
    models, messages = [], []
    for data in (lazy([empty, *parts, empty.astype(object)]), frame):
        with pytest.warns(EcpanelWarning, match="Dropped") as caught:
            models.append(build(data, "y ~ x + g", weights="w"))
        messages.append([(str(w.message), w.filename) for w in caught])
    assert messages[0] == messages[1] == [(messages[1][0][0], __file__)]
    assert_same_fit(*models)


def test_labels_that_differ_by_case_in_different_partitions():
    frame = panel()
    frame["id"] = frame.id.map(lambda i: "A0" if i == 39 else f"a{i}")
    with pytest.warns(EcpanelWarning, match="'A0' and 'a0'"):
        build(lazy(frame))


@pytest.mark.parametrize("entities", [40, 4])
def test_repeats_across_partitions(entities):
    frame = panel(entities, present=1)
    twice = pd.concat([frame, frame])
    assert check(twice, allow_repeats=True)._layout.balanced
    uneven = pd.concat([frame.iloc[1:], frame.iloc[[1]]])  # as many rows as cells
    assert not check(uneven, allow_repeats=True)._layout.balanced
    with pytest.raises(EcpanelError, match="entity 0 in period 1 has 2 rows"):
        build(lazy(uneven))


@pytest.mark.parametrize(
    ("change", "formula", "options"),
    [
        (lambda f: f.iloc[:0], "y ~ x", {}),
        (lambda f: f.assign(x=np.nan), "y ~ x", {}),
        (lambda f: f.assign(z=f.z.mask(f.index == 0, 0)), "y ~ log(z)", {}),
        (lambda f: f.assign(w=f.w.mask(f.index == 99, 0)), "y ~ x", {"weights": "w"}),
        (lambda f: pd.concat([f.iloc[[0]], f]), "y ~ x", {}),
        (lambda f: f.assign(z=2 * f.x), "y ~ x + z", {}),
        (lambda f: f.assign(z=pd.Timestamp("2020")), "y ~ z", {}),
        (lambda f: f.assign(g="one"), "y ~ g", {}),
        (lambda f: f[f.t == 0], "y ~ x", {}),
        (lambda f: f, "y ~ C(t)", {}),
        (lambda f: f, "y ~ xx", {}),
        (lambda f: f, "y ~ x", {"time": None}),
        (lambda f: f, "y ~ x", {"weights": "ww"}),
        (lambda f: f, "y ~ x", {"allow_repeats": "no"}),
    ],
)
def test_errors_are_those_in_memory(change, formula, options):
    frame = change(panel())
    with pytest.raises(EcpanelError) as expected:
        build(frame, formula, **options)
    with pytest.raises(EcpanelError) as found:
        build(lazy(frame), formula, **options)
    assert str(found.value).partition(" (Found in ")[0] == str(expected.value)


@pytest.mark.parametrize(
    "term",
    [
        *("center(x)", "scale(x)", "poly(x, 2)", "bs(x, df=4)", "cr(x, df=3)", "log(center(z))"),
        *("I(x - x.mean())", "I(x / max(x))", "np.cumsum(x)", "x.shift()", "x.rank()", "I(x[0])"),
        *("I(x @ z * x)", "I(x * (1 in k))", "k.isin(t)", "np.isin(k, t)", "x.clip(0, z.min())"),
        *("np.add.accumulate(x)", "C(pd.qcut(x, 3))", "C(g, levels=g.unique())", "I(g.cat.codes)"),
        *("own(x)", "I(x * vector)", "I(x + np.arange(48))", "C(k.astype(str))", "I(x / x.size)"),
        *("lag(x)", "lead(x, 2)", "log(diff(x))", "entity_mean(x)", "I(x - time_mean(x))"),
    ],
)
def test_terms_that_may_read_other_rows_are_refused(term):
    own, vector = np.sort, np.ones(48)  # noqa: F841
    data = lazy(panel(present=1))  # of 48 rows each
    for formula in (f"y ~ {term}", f"{term} ~ z"):
        with pytest.raises(EcpanelError, match="may depend on other rows"):
            ErrorComponents.from_formula(formula, data, **KEYS)


def test_the_remedies_for_a_lag_or_a_mean_run():
    data = lazy(panel(present=1))
    with pytest.raises(EcpanelError, match=r"column first.*data\.compute\(\)"):
        build(data, "y ~ entity_mean(x)")
    means = data.groupby(KEYS["entity"]).x.mean().compute()
    made = data.assign(m=data[KEYS["entity"]].map(means, meta=("m", float)))
    expected = build(data.compute(), "y ~ entity_mean(x)").fit().loglik
    assert build(made, "y ~ m").fit().loglik == pytest.approx(expected)


@pytest.fixture(scope="module")
def fits():
    with dask.config.set(scheduler="synchronous"):
        return build(lazy(panel())).fit(), build(panel()).fit()


def read_summary(fit):
    """Return the facts at the head of the summary, and the text below them."""
    head, body = str(fit.summary).split("\n\n", 1)
    cells = [cell for line in head.splitlines()[2:] for cell in re.split(" {2,}", line)]
    return dict(zip(cells[::2], cells[1::2], strict=True)), body


def test_the_summary_lacks_only_r_squared(fits):
    (facts, body), (all_facts, expected_body) = map(read_summary, fits)
    for kind in ("within", "between", "overall"):
        del all_facts[f"R-squared {kind}"]
    assert facts == all_facts
    assert body == expected_body


def test_inference_from_the_sums(fits):
    for options in ({}, {"method": "wald"}, {"calibration": "weighted"}):
        first, second = (fit.test("x = 1", **options) for fit in fits)
        assert_allclose([first.stat, first.pval], [second.stat, second.pval], rtol=1e-9)


def test_the_bootstrap(fits):
    options = {"calibration": "bootstrap", "seed": 1, "progress": False}
    frame = panel(present=1)
    first, second = (
        build(data).fit().conf_int(parameters="sigma2_time", draws=99, **options)
        for data in (lazy(frame), frame)
    )
    assert_allclose(first, second, rtol=1e-9)
    # Unbalanced sums are grouped by partition, so a seed gives other draws from the same law.
    first, second = (fit.test({"sigma2_time": 2}, draws=9_999, **options).pval for fit in fits)
    assert abs(first - second) < 4 * np.sqrt(2 * second * (1 - second) / 9_999)


@pytest.mark.parametrize(
    "use",
    [
        *("fit.resids", "fit.fitted_values", "fit.estimated_effects", "fit.idiosyncratic"),
        *("fit.predicted_effects()", "fit.predict()", "fit.predict(panel())", "fit.hausman()"),
        *("fit.to_linearmodels()", "fit.plot_effects()", "fit.hausman('clustered')"),
        *("fit.model.fit(cov_type='robust')", "fit.model.fit(cov_type='clustered')"),
    ],
)
def test_results_that_need_rows_are_refused(fits, use):
    with pytest.raises(EcpanelError, match="needs the rows in memory"):
        eval(use, {"fit": fits[0], "panel": panel})


def test_dask_inputs_elsewhere_are_refused(fits):
    frame = panel()
    data = lazy(frame)
    outside = data.x  # noqa: F841
    for call in (
        lambda: ErrorComponents(data.y, data[["x", "id", "t"]], **KEYS),
        lambda: ErrorComponents(frame.y, data[["x", "id", "t"]], **KEYS),
        lambda: build(frame, weights=data.w),
        lambda: fits[1].predict(data),
    ):
        with pytest.raises(EcpanelError, match="accepted only as the data of"):
            call()
    for options in ({"weights": data.w}, {"entity": frame.id}, {"time": frame.t.tolist()}):
        with pytest.raises(EcpanelError, match="must name a column"):
            build(data, **options)
    with pytest.raises(EcpanelError, match="not a Dask Series"):
        build(data.y)
    with pytest.raises(EcpanelError, match="outside the data"):
        ErrorComponents.from_formula("y ~ outside", data, **KEYS)


def test_a_pickle_needs_neither_the_frame_nor_dask():
    fit = build(lazy(panel(5_000))).fit()
    saved = pickle.dumps(fit)
    assert len(saved) < 5_000 * 8  # less than one number an entity
    script = "import pickle, sys; fit = pickle.load(sys.stdin.buffer); "
    script += "assert 'dask' not in sys.modules; print(fit.model.fit().loglik)"
    done = subprocess.run([sys.executable, "-c", script], input=saved, capture_output=True)
    assert float(done.stdout) == fit.loglik, done.stderr


@pytest.mark.parametrize("order", [lambda frame: frame, shuffled], ids=["sorted", "shuffled"])
@pytest.mark.parametrize(
    "options",
    [
        {"other_effects": ["group", "group:t"]},
        {"other_effects": {"spell": "id:half"}, "weights": "w"},
        {"other_effects": ["group", "g"], "time": None},
    ],
    ids=["cells", "larger than the entity", "nested"],
)
def test_other_effects(order, options, arrangement):
    frame = panel(60, 4).assign(group=lambda d: d.id // 5, half=lambda d: d.t // 2)
    frame["y"] += np.sin(frame.group) + np.cos(frame.group * frame.t) + frame.k
    check(order(frame), **options)


def test_a_repeated_cell_is_found_though_a_larger_effect_parts_it():
    frame = panel().assign(spell=lambda d: d.index // 2)
    repeated = pd.concat([frame, frame.head(1).assign(spell=frame.spell.iloc[-1])])
    with pytest.raises(EcpanelError, match="repeated"):
        build(lazy(repeated), other_effects="spell")
    with pytest.raises(EcpanelError, match="other_effects= must name a column"):
        build(lazy(frame), other_effects={"spell": frame.spell.to_numpy()})
