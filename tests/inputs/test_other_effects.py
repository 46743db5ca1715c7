"""The forms that other_effects= takes, and its refusals."""

import pickle
import re
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import reference
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents
from ecpanel.datasets import load_rice_farms

FORMULA = "log(goutput) ~ log(seed)"
RICE = load_rice_farms()


def rice(other_effects, data=RICE, formula=FORMULA, **options):
    keys = {"entity": "id", "time": "season"} | options
    return ErrorComponents.from_formula(formula, data, other_effects=other_effects, **keys)


@pytest.fixture(scope="module")
def cells():
    return rice("region:season").fit()


@pytest.mark.parametrize(
    ("given", "name"),
    [
        (["region:season"], "region:season"),
        (("season : region",), "season : region"),
        ({"shock": "region:season"}, "shock"),
        ({"shock": ["region", "season"]}, "shock"),
        ({"shock": (RICE.region + RICE.season.astype(str)).to_numpy()}, "shock"),
        ({"shock": (RICE.region + RICE.season.astype(str))[::-1]}, "shock"),
        ((RICE.region + RICE.season.astype(str)).rename("shock"), "shock"),
        ((RICE.region + RICE.season.astype(str)).to_frame("shock"), "shock"),
    ],
)
def test_every_form_gives_the_same_fit(cells, given, name):
    fit = rice(given).fit()
    assert fit.model.param_names[2:] == tuple(
        f"sigma2_{n}" for n in ("entity", "time", name, "resid")
    )
    assert_allclose(fit.variance_components, cells.variance_components, rtol=1e-8)
    assert len(fit.predicted_effects(name)) == 36


def test_index_levels_polars_arrays_and_a_dot(cells):
    logs = RICE[["id", "season", "region"]].assign(y=np.log(RICE.goutput), x=np.log(RICE.seed))
    indexed = logs.set_index(["id", "season"])
    models = [
        ErrorComponents.from_formula("y ~ .", indexed, other_effects="region:season"),
        rice("region:season", pl.DataFrame(logs.to_dict("list")), "y ~ x"),
        ErrorComponents(
            indexed.y, indexed[["x", "region"]].assign(one=1), other_effects="region:season"
        ),
    ]
    for model in models:
        assert model.fit().loglik == pytest.approx(cells.loglik, abs=1e-8)
    assert rice([]).param_names == rice(None).param_names == rice({}).param_names


def test_a_nested_design_needs_no_time_key():
    pastes = reference.data("pastes")
    fit = ErrorComponents.from_formula(
        "strength ~ 1", pastes, entity="sample", other_effects="batch"
    ).fit()
    assert list(fit.variance_components.index) == ["sigma2_entity", "sigma2_batch", "sigma2_resid"]
    assert_allclose(fit.predict(pastes, level=0.9), fit.predict(level=0.9))
    assert fit.conf_int().loc["sigma2_batch", "lower"] == 0


def test_rows_without_a_label_are_dropped():
    holed = RICE.assign(region=RICE.region.mask(RICE.index < 4, " "))
    with pytest.warns(EcpanelWarning, match=r"Dropped 4 rows.*region: 4"):
        fit = rice(["region", "region:season"], holed).fit()
    assert fit.loglik == rice(["region", "region:season"], RICE[4:]).fit().loglik


def test_new_rows_never_read_a_derived_key_from_the_column_that_it_came_from():
    fit = rice({"region": RICE.region.str[:3], "size": RICE.id % 7}).fit()
    with pytest.raises(EcpanelError, match="named 'region_effect'"):
        fit.predict(RICE)
    new = RICE.assign(region_effect=RICE.region.str[:3], size_effect=RICE.id % 7)
    assert_allclose(fit.predict(new), fit.predict())


def test_reports_name_each_key(cells):
    text = str(cells.summary)
    for fact in (r"Entities \(id\):? +171", r"Periods \(season\):? +6", "region:season:? +36"):
        assert re.search(fact, text)
    assert (
        cells.plot_effects("region:season", ax=Figure().subplots()).get_ylabel()
        == "Region:season effect"
    )
    assert cells.plot_statistic("sigma2_region:season", ax=Figure().subplots()).lines
    assert len(cells.plot_intervals(ax=Figure().subplots()).get_yticklabels()) == 6
    assert pickle.loads(pickle.dumps(cells)).tidy().equals(cells.tidy())
    assert cells.variance_decomposition["Effects"] == cells.variance_components[:3].sum()


@pytest.mark.parametrize(
    ("given", "formula", "message"),
    [
        ("regoin", FORMULA, "Did you mean 'region'"),
        ("region:seson", FORMULA, "Did you mean 'season'"),
        ("region/id", FORMULA, r"other_effects=\['region', 'region:id'\]"),
        (["region", "region"], FORMULA, "twice"),
        (RICE.region.to_numpy(), FORMULA, "needs a name"),
        ({"resid": "region"}, FORMULA, "another name"),
        ({"g": np.arange(5)}, FORMULA, "5 rows"),
        ({"g": np.ones(len(RICE))}, FORMULA, "only one level of 'g'. Leave 'g' out"),
        ("id:season", FORMULA, "only one row. Leave 'id:season' out"),
        ("region:id", FORMULA, "sigma2_region:id .* apart from sigma2_entity.*Leave 'region:id'"),
        (
            {"a": "region", "b": "region:season", "c": "region"},
            FORMULA,
            "sigma2_c .* from sigma2_a:",
        ),
        ("region", FORMULA + " + region", "sigma2_region .* its dummies.*Leave 'region' out"),
        ({"seed": "region"}, "goutput ~ sigma2_seed", "name of a variance"),
    ],
)
def test_refusals(given, formula, message):
    with pytest.raises(EcpanelError, match=message):
        rice(given, RICE.assign(sigma2_seed=RICE.seed), formula)


def test_four_components_that_are_confounded_only_together():
    """Two factors differ on some rows only, and two more mix them the other way round."""
    rows = np.arange(240)
    first, one, two = rows < 120, rows // 4, 100 + rows % 6 + 6 * (rows >= 120)
    frame = pd.DataFrame(
        {"a": one, "b": two, "c": np.where(first, one, two), "d": np.where(first, two, one)}
    )
    frame["y"] = np.random.default_rng(0).normal(size=240)
    with pytest.raises(EcpanelError, match=r"sigma2_d .* sigma2_entity and sigma2_b and sigma2_c"):
        ErrorComponents.from_formula("y ~ 1", frame, entity="a", other_effects=["b", "c", "d"])
    ErrorComponents.from_formula("y ~ 1", frame, entity="a", other_effects=["b", "c"]).fit()


def test_too_many_crossed_levels_are_refused_before_allocating():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {k: rng.integers(n, size=60_000) for k, n in zip("abc", (9000, 8000, 7000), strict=True)}
    )
    frame["y"] = rng.normal(size=len(frame))
    tracemalloc.start()
    try:
        with pytest.raises(EcpanelError, match=r"b \(7,9.*c \(6,9.*10,000.*GB.*Leave 'b' out"):
            ErrorComponents.from_formula(
                "y ~ 1", frame, entity="a", other_effects=["b", "c"], solver="exact"
            )
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()
