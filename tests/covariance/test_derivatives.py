"""The kernel for units against dense matrices, in every way that it arranges the rows."""

import numpy as np
import pytest
from error_oracle import error_panel, general_pair, some_theta
from helpers import assert_derivatives

from ecpanel.likelihood.units import arrangement

SLOPES = "y ~ x1 + x2 + (1 + x1 | entity) + (1 | time)"
CROSSED_SLOPES = "y ~ x1 + x2 + (1 | entity) + (1 + x1 | time)"
MODELS = {
    "by period": {"variance_by": "time"},
    "by entity": {"variance_by": "entity", "effects": "entity", "weights": "w"},
    "by a crossed column": {"variance_by": "kind", "other_effects": ["region", "kind"]},
    "by region, with slopes": {"variance_by": "region", "formula": SLOPES, "weights": "w"},
    "by half, with crossed slopes": {"variance_by": "half", "formula": CROSSED_SLOPES},
    "by kind, no effects": {"variance_by": "kind", "effects": "none"},
    "least squares": {"effects": "none", "weights": "w"},
    "by period, AR(1)": {"variance_by": "time", "errors": "ar1", "weights": "w"},
    "by region, AR(1), slopes": {"variance_by": "region", "errors": "ar1", "formula": SLOPES},
    "noise": {"errors": "ar1+noise"},
    "noise, nested": {"errors": "ar1+noise", "other_effects": "region", "weights": "w"},
    "noise, slopes": {"errors": "ar1+noise", "formula": SLOPES},
    "noise, no grid": {"errors": "ar1+noise", "effects": "entity", "time": "age"},
    "noise, no effects": {"errors": "ar1+noise", "effects": "none", "weights": "w"},
    "AR(1), period effects": {"errors": "ar1", "effects": "time"},
    "AR(1), entity dummies": {"errors": "ar1", "effects": "none", "formula": "y ~ x1 + C(entity)"},
    "AR(1), no grid": {"errors": "ar1", "effects": "entity", "time": "age"},
    "AR(1), no grid, no effects": {"errors": "ar1", "effects": "none", "time": "age"},
}


def each_arrangement(monkeypatch):
    """Leave one way to cut the rows at a time."""
    candidates = arrangement._candidates
    for place in (0, 1, -1):

        def only(*arguments, place=place):
            found = list(candidates(*arguments))
            return [found[place % len(found)]]

        monkeypatch.setattr(arrangement, "_candidates", only)
        yield


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_derivatives_match_the_dense_ones(name, reml, monkeypatch):
    frame = error_panel(entities=9, periods=6)
    for _ in each_arrangement(monkeypatch):
        model, oracle = general_pair(frame, reml=reml, **MODELS[name])
        assert_derivatives(model, oracle, some_theta(model.param_names))


@pytest.mark.parametrize("options", [{"variance_by": "half"}, {"errors": "ar1+noise"}])
def test_many_units_of_one_pattern_are_condensed(options):
    model, oracle = general_pair(error_panel(entities=70, periods=4, present=0.97), **options)
    (crossed,) = model._objective.likelihood.statistics.parts
    rows = sum(np.any(stack.columns, axis=-1).sum() for stack in crossed.parts)
    assert rows < model.nobs / 2
    assert_derivatives(model, oracle, some_theta(model.param_names))


@pytest.mark.parametrize(
    ("options", "values"),
    [
        ({"errors": "ar1+noise"}, {"sigma2_noise": 0.0}),
        ({"errors": "ar1+noise"}, {"rho_ar": -0.7, "sigma2_time": 0.0}),
        ({"errors": "ar1", "effects": "none"}, {"rho_ar": -0.7}),
        ({"variance_by": "time"}, {"sigma2_resid[2]": 0.0}),
    ],
)
def test_derivatives_hold_at_a_zero_variance_and_a_negative_correlation(options, values):
    model, oracle = general_pair(error_panel(), **options)
    theta = dict(zip(model.param_names, some_theta(model.param_names), strict=True)) | values
    assert_derivatives(model, oracle, np.array([*theta.values()]))
