"""The Hausman test in regression form, against plm and dense matrices."""

import numpy as np
import pytest
import reference
from helpers import model_and_oracle
from oracle import dummies, random_panel
from scipy import linalg

from ecpanel import EcpanelError, ErrorComponents

CASES = reference.cases("plm")
COVARIANCES = {"unadjusted": "classical", "clustered": "clustered_sss"}


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", CASES)
def test_one_way_is_plms_regression_at_our_variances(name, method):
    fit = ErrorComponents.from_formula(**reference.arguments(CASES[name])).fit(method)
    for ours, theirs in COVARIANCES.items():
        expected = CASES[name]["auxiliary"][method]["gls_constant"][theirs]
        found = fit.hausman(ours)
        assert found.df == expected["df"]
        assert found.stat == pytest.approx(expected["stat"], rel=1e-6)
        assert found.pval == pytest.approx(expected["pval"], rel=1e-4)


@pytest.mark.parametrize("name", ["grunfeld", "grunfeld_1940"])
def test_balanced_clustered_is_phtest_itself(name):
    fit = ErrorComponents.from_formula(**reference.arguments(CASES[name])).fit(cov_type="clustered")
    expected = CASES[name]["phtest"]["clustered_sss"]["stat"]
    assert fit.hausman().stat == pytest.approx(expected, rel=1e-8)


def dense_hausman(frame, dense, variances, effects, varying, clustered):
    """GLS of y on X and the within-transformed `varying` columns, with n×n matrices."""
    root = np.sqrt(dense.w)[:, None]
    basis, columns = linalg.orth(root * np.hstack(dense.Z)), root * frame[varying].to_numpy()
    design = np.column_stack([dense.X, (columns - basis @ (basis.T @ columns)) / root])
    (n, k), q = design.shape, len(varying)
    inverse = np.linalg.inv(dense.covariance(variances))
    weighted = inverse @ design
    bread = np.linalg.inv(design.T @ weighted)
    slopes = bread @ weighted.T @ dense.y
    resid = dense.y - design @ slopes
    scale = resid @ inverse @ resid / (n - k)
    covariance = scale * bread
    if clustered:
        periods = 0 * inverse if effects == "entity" else variances[-2] * dense.parts[-2]
        scores = dummies(frame.entity).T @ (weighted * (resid - periods @ inverse @ resid)[:, None])
        factor = len(scores) / (len(scores) - 1) * (n - 1) / (n - k)
        meat = factor * scores.T @ scores + scale * weighted.T @ periods @ weighted
        covariance = bread @ meat @ bread
    return slopes[-q:] @ np.linalg.solve(covariance[-q:, -q:], slopes[-q:])


@pytest.mark.parametrize("cov_type", COVARIANCES)
@pytest.mark.parametrize("effects", ["twoway", "entity", "time"])
@pytest.mark.parametrize(
    ("shape", "weighted"), [((20, 7), False), ((20, 7, 0.7), True), ((9, 18, 0.7), False)]
)
def test_matches_dense_matrices_beside_invariant_regressors(shape, weighted, effects, cov_type):
    rng = np.random.default_rng(0)
    frame = random_panel(rng, *shape, weighted=weighted, correlated=True)
    for factor in ["entity", "time"] if effects == "twoway" else [effects]:
        frame[f"x_{factor}"] = rng.normal(size=20)[frame[factor]]
    model, dense = model_and_oracle(frame, effects)
    fit = model.fit()
    variances, clustered = fit.variance_components.to_numpy(), cov_type == "clustered"
    expected = dense_hausman(frame, dense, variances, effects, ["x1", "x2"], clustered)
    found = fit.hausman(cov_type)
    assert (found.stat, found.df) == (pytest.approx(expected, rel=1e-7), 2)


@pytest.mark.parametrize("present", [1.0, 0.7])
def test_period_dummies_count_only_where_their_entity_means_vary(present):
    frame = random_panel(np.random.default_rng(1), 40, 4, present)
    periods = {f"x_period{t}": (frame.time == t) * 1.0 for t in (1, 2, 3)}
    frame = frame.assign(**periods)
    model, dense = model_and_oracle(frame, "entity")
    fit, varying = model.fit(), ["x1", "x2", *(periods if present < 1 else [])]
    for cov_type in COVARIANCES:
        arguments = fit.variance_components.to_numpy(), "entity", varying, cov_type == "clustered"
        found = fit.hausman(cov_type)
        assert found.df == len(varying)
        assert found.stat == pytest.approx(dense_hausman(frame, dense, *arguments), rel=1e-7)


def test_units_do_not_matter():
    frame = random_panel(np.random.default_rng(2), 30, 6, 0.8, correlated=True)
    changed = frame.assign(x1=1e12 * frame.x1, x2=frame.x2 + 1e6, y=1e-9 * frame.y)
    plain, scaled = (model_and_oracle(f)[0].fit().hausman() for f in (frame, changed))
    assert (scaled.stat, scaled.df) == (pytest.approx(plain.stat, rel=1e-6), 2)


def test_refusals():
    rng = np.random.default_rng(3)
    frame = random_panel(rng, 10, 5, regressors=0)
    fit = model_and_oracle(frame.assign(x1=frame.entity**2))[0].fit()
    with pytest.raises(EcpanelError, match="nothing to compare"):
        fit.hausman()
    with pytest.raises(EcpanelError, match="The choices are"):
        fit.hausman("robust")
    few = model_and_oracle(random_panel(rng, 4, 20, regressors=5))[0].fit()
    with pytest.raises(EcpanelError, match="too few"):
        few.hausman("clustered")
