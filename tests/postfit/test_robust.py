"""I_n on panels: against dense matrices, against simulation, and in the tests' size."""

import numpy as np
import pytest
import reference
from helpers import estimates, model_and_oracle, model_of, user_score_variance
from linearmodels.datasets import wage_panel
from oracle import dummies, random_panel, score_variance
from scipy import linalg, stats

from ecpanel import EcpanelWarning, ErrorComponents


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("effects", ["twoway", "entity", "time"])
@pytest.mark.parametrize("shape", [(14, 5), (6, 11)])
def test_clustered_covariance_agrees_with_dense_matrices(shape, effects, weighted):
    frame = random_panel(np.random.default_rng(2), *shape, 0.8, (1, 1, 1), weighted=weighted)
    model, oracle = model_and_oracle(frame, effects)
    fit = model.fit(cov_type="clustered")
    design = np.column_stack([np.ones(len(frame)), frame[["x1", "x2"]]])
    inverse = np.linalg.inv(oracle.covariance(fit.variance_components.to_numpy()))
    periods = (
        fit.variance_components.get("sigma2_time", 0) * dummies(frame.time) @ dummies(frame.time).T
    )
    resids = frame.y.to_numpy() - design @ fit.params.to_numpy()
    sums = dummies(frame.entity).T @ (
        inverse @ design * (resids - periods @ inverse @ resids)[:, None]
    )
    count, rows = len(sums), len(frame)
    meat = count / (count - 1) * (rows - 1) / (rows - 3) * sums.T @ sums
    meat += design.T @ inverse @ periods @ inverse @ design
    bread = np.linalg.inv(design.T @ inverse @ design)
    np.testing.assert_allclose(fit.cov, bread @ meat @ bread, rtol=1e-7, atol=1e-12)
    assert estimates(fit).equals(estimates(model.fit()))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("outlier", [False, True])
@pytest.mark.parametrize("effects", ["twoway", "entity", "time"])
def test_score_variance_agrees_with_dense_matrices(effects, outlier, weighted):
    frame = random_panel(np.random.default_rng(5), 16, 9, 0.8, (1, 0, 1), weighted=weighted)
    frame["y"] += 6.0 * (frame.time == 2) if outlier else frame.time % 2 * 3.0
    model, oracle = model_and_oracle(frame, effects)
    fit = model.fit(cov_type="clustered")
    theta = estimates(fit).to_numpy()
    wanted, tails = score_variance(oracle, theta, dummies(frame.entity))
    assert all((tail > 1.5) == outlier == (tail > 1) for tail in tails)
    np.testing.assert_allclose(user_score_variance(fit, theta), wanted, rtol=1e-7, atol=1e-9)


def test_robust_statistic_is_the_papers_with_the_carried_score_variance():
    frame = random_panel(np.random.default_rng(2), 25, 5, 0.8, (1, 0.3, 1))
    model = model_of(frame)
    fit, null = model.fit(cov_type="robust"), {"sigma2_entity": 2.0, "x1": 0.9}
    free, result = estimates(fit).to_numpy(), fit.test(null, calibration="asymptotic")
    information, score = model.information(result.restricted), model.score(result.restricted)
    carry = linalg.sqrtm(information @ np.linalg.inv(model.information(free))).real
    variance = carry @ user_score_variance(fit, free) @ carry.T
    tested = np.linalg.inv(information)[[1, 3]]
    weight = np.linalg.inv(information) - tested.T @ np.linalg.solve(
        tested @ variance @ tested.T, tested
    )
    ratio = 2 * (fit.loglik - model.loglike(result.restricted))
    correction = model.score(free) @ np.linalg.solve(model.information(free), model.score(free))
    assert result.stat == pytest.approx(ratio + correction - score @ weight @ score, rel=1e-7)


def skewed_panel(rng, entities, periods, present):
    frame = random_panel(rng, entities, periods, present, (0, 0, 1))

    def draw(size):
        return (rng.chisquare(4, size) - 4) / 8**0.5

    spread = np.sqrt(0.5 + 0.5 * frame.x1**2 / np.mean(frame.x1**2))
    effects = 0.7 * draw(entities)[frame.entity] + 0.5 * rng.normal(size=periods)[frame.time]
    return frame.assign(y=1 + frame.x1 + frame.x2 + effects + spread * draw(len(frame)))


@pytest.mark.parametrize("present", [1, 0.7])
def test_robust_errors_match_the_spread_of_the_estimates(present):
    rng, names = np.random.default_rng(0), ["x1", "sigma2_entity", "sigma2_resid"]
    found, errors, plain = [], [], []
    for _ in range(400):
        model = model_of(skewed_panel(rng, 400, 5, present))
        for cov_type, into in (("robust", errors), ("unadjusted", plain)):
            table = model.fit(cov_type=cov_type).tidy(
                parameters=names, method="wald", information="expected"
            )
            into.append(table.std_error)
        found.append(table.estimate)
    spread = np.std(found, axis=0, ddof=1)
    # The spread itself is known to 3.5%.
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), spread, rtol=0.12)
    assert (np.mean(plain, axis=0) < 0.9 * spread).all()


def test_lr_over_rejects_where_lrc_holds_its_level():
    rng, rejected = np.random.default_rng(1), {"lr": 0, "lrc": 0}
    for _ in range(400):
        fit = model_of(skewed_panel(rng, 171, 6, 1)).fit(cov_type="robust")
        for method in rejected:
            rejected[method] += fit.test({"sigma2_resid": 1}, method=method).pval < 0.05
    assert stats.binomtest(rejected["lrc"], 400, 0.05).pvalue > 0.01
    assert rejected["lr"] > 0.15 * 400


def test_the_papers_statistic_falls_again_where_the_default_does_not():
    frame = random_panel(np.random.default_rng(0), 30, 4, variances=(0.5, 0.5, 1))
    frame.loc[:1, "y"] += [12, -12]
    fit = model_of(frame).fit(cov_type="robust")
    assert fit.conf_int(parameters="sigma2_resid").iloc[0, 0] > 0.2
    for alternative in ("two-sided", "greater"):
        options = {"calibration": "asymptotic", "alternative": alternative}
        with pytest.warns(EcpanelWarning, match="falls again.*Leave out calibration="):
            assert fit.conf_int(parameters="sigma2_resid", **options).iloc[0, 0] == 0


CLASSIC = {
    "empluk": ("log(emp) ~ log(wage) + log(capital) + log(output)", "firm"),
    "gasoline": ("lgaspcar ~ lincomep + lrpmg + lcarpcap", "country"),
    "grunfeld": ("inv ~ value + capital", "firm"),
    "produc": ("log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp", "state"),
}


@pytest.mark.parametrize("cov_type", ["unadjusted", "robust", "clustered"])
@pytest.mark.parametrize("name", CLASSIC)
def test_classic_panels_get_sound_tests_and_intervals(name, cov_type):
    formula, entity = CLASSIC[name]
    model = ErrorComponents.from_formula(formula, reference.data(name), entity=entity, time="year")
    fit = model.fit(cov_type=cov_type)
    limits = fit.conf_int()
    assert limits.lower["sigma2_resid"] > 0
    assert fit.test("sigma2_entity = 0").pval < 1e-6
    for parameter, (lower, upper) in limits.iloc[:-1].iterrows():
        assert (fit.test({parameter: 0}).pval > 0.05) == (lower <= 0 <= upper)


def test_the_clustered_wage_equation_has_a_tight_residual_variance():
    wages = wage_panel.load().set_index(["nr", "year"])
    model = ErrorComponents.from_formula("lwage ~ expersq + married + union", wages)
    limits = model.fit(cov_type="clustered").conf_int(parameters="sigma2_resid")
    np.testing.assert_allclose(limits.iloc[0], [0.106, 0.145], atol=1e-3)


def test_too_few_groups_are_reported():
    frame = random_panel(np.random.default_rng(0), 2, 12, variances=(0, 0, 1), regressors=0)
    frame["x1"] = frame.entity
    with pytest.warns(EcpanelWarning, match="too few groups.*'x1'"):
        fit = model_of(frame, "time").fit(cov_type="clustered")
    assert fit.cov.loc["x1", "x1"] == pytest.approx(0, abs=1e-12)
