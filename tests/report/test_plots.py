"""What the plots draw is what the fit reports."""

import io
import sys
from itertools import pairwise

import matplotlib
import numpy as np
import pytest
import reference
from helpers import model_and_oracle
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracle import random_panel
from scipy import stats

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents

matplotlib.use("agg")


def case(name):
    return ErrorComponents.from_formula(**reference.arguments(reference.cases("lme4")[name])).fit()


def artist(ax, label):
    (found,) = (item for item in ax.get_children() if str(item.get_label()).startswith(label))
    return found


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.savefig(io.BytesIO(), dpi=30)  # some mistakes show only when drawn
    assert not pyplot.get_fignums()


def test_each_curve_meets_the_critical_line_at_its_limits(ax):
    fit, critical = case("rice_farms"), stats.chi2.ppf(0.9, 1)
    assert fit.plot_statistic("sigma2_time", level=0.9, ax=ax) is ax
    assert artist(ax, "90%").get_ydata()[0] == pytest.approx(critical)
    for label, method in (("LRC", "lrc"), ("Wald", "wald")):
        limits = fit.conf_int(0.9, parameters="sigma2_time", method=method).iloc[0]
        assert_allclose(np.interp(limits, *artist(ax, label).get_data()), critical, rtol=1e-6)


def test_the_curve_stops_at_a_zero_variance(ax):
    case("grunfeld").plot_statistic("sigma2_time", ax=ax)
    values, curve = artist(ax, "LRC$_\\alpha$: [0, 341]").get_data()
    assert values.min() == ax.get_xlim()[0] == 0 and not np.isnan(curve).any()
    assert curve[values == 0] == pytest.approx(0.03676, abs=1e-5)


def test_an_empty_set(ax):
    frame = random_panel(np.random.default_rng(0), 10, 12, regressors=0)
    frame["y"] -= frame.groupby("time").y.transform("mean")
    fit = model_and_oracle(frame)[0].fit()
    with pytest.warns(EcpanelWarning):
        fit.plot_statistic("sigma2_time", ax=ax)
        forest = fit.plot_intervals("sigma2_time", ax=Figure().subplots())
    assert 3.85 < np.nanmin(artist(ax, "LRC$_\\alpha$: empty").get_ydata()) < ax.get_ylim()[1]
    assert forest.texts[0].get_text() == "empty"


def test_an_unbounded_set(ax):
    rng = np.random.default_rng(0)
    frame = random_panel(rng, 10, 12).assign(x3=rng.normal(size=120), x4=rng.normal(size=120))
    fit = model_and_oracle(frame)[0].fit()
    assert np.isinf(fit.conf_int(0.999, parameters="x3 / x4")).all(axis=None)
    fit.plot_statistic("x3 / x4", level=0.999, ax=ax)
    assert np.isfinite(ax.get_xlim()).all() and artist(ax, "LRC$_\\alpha$: [-inf, inf]")
    forest = fit.plot_intervals("x3 / x4", methods="lrc", level=0.999, ax=Figure().subplots())
    assert {"<", ">"} <= {line.get_marker() for line in forest.lines}


def test_intervals_of_one_size_share_an_axis(ax):
    fit, rows = case("rice_farms"), ["log(seed)", "log(size)"]
    assert fit.plot_intervals(rows, ax=ax) is ax and ax.get_xscale() == "linear"
    for label, method in (("LRC", "lrc"), ("Wald", "wald")):
        ends = np.array(artist(ax, label).get_segments())[:, :, 0]
        assert_allclose(ends, fit.conf_int(parameters=rows, method=method))


@pytest.mark.parametrize("factor", [1e3, 1e12])
def test_otherwise_each_is_legible_and_true_to_its_own_ruler(ax, factor):
    frame = random_panel(np.random.default_rng(1), 15, 10).set_index(["entity", "time"])
    exog = frame[["w"]].assign(**{"$a_^$": frame.x1 * factor, "b": -frame.x2 / factor})
    fit = ErrorComponents(frame.y, exog).fit()
    assert fit.plot_intervals(ax=ax).get_xscale() == "linear"
    assert tuple(label.get_text() for label in ax.get_yticklabels()) == fit.model.param_names
    ends = np.array(artist(ax, "LRC").get_segments())[:, :, 0]
    ticks = np.array(
        [(*x.get_position(), float(x.get_text())) for x in ax.texts if x.get_size() < 8]
    )
    assert np.ptp(ends, axis=1).min() > 0.3
    for row, limits in enumerate(fit.conf_int().to_numpy()):
        places, _, values = ticks[ticks[:, 1].round() == row].T
        assert_allclose(np.polyval(np.polyfit(places, values, 1), ends[row]), limits, rtol=1e-6)


def test_the_extreme_levels_are_named(ax):
    fit = case("rice_farms")
    ordered = fit.predicted_effects().effect.sort_values().index.astype(str)
    named = {text.get_text() for text in fit.plot_effects(ax=ax).texts}
    assert named == {*ordered[:3], *ordered[-3:]}


def test_forty_regressors_have_room():
    frame = random_panel(np.random.default_rng(1), 30, 10, regressors=40)
    axes = model_and_oracle(frame)[0].fit().plot_intervals()
    axes.figure.canvas.draw()
    for texts in (axes.get_yticklabels(), [x for x in axes.texts if x.get_text()[0] == "["]):
        boxes = [text.get_window_extent() for text in texts]
        assert len(boxes) == 44 and not any(a.overlaps(b) for a, b in pairwise(boxes))
    assert axes.figure.get_figheight() < 13
    pyplot.close(axes.figure)


@pytest.mark.parametrize("factor", ["entity", "time"])
def test_effects_are_ordered_against_normal_quantiles(ax, factor):
    fit = case("grunfeld")
    assert fit.plot_effects(factor, ax=ax) is ax
    table = fit.predicted_effects(factor).sort_values("effect")
    quantiles, effects = artist(ax, "Predicted").get_data()
    assert_allclose(effects, table.effect)
    assert_allclose(stats.norm.cdf(quantiles) * len(table), np.arange(len(table)) + 0.5)
    lengths = np.ptp(np.array(artist(ax, "95%").get_segments())[:, :, 1], axis=1)
    assert_allclose(lengths, 2 * stats.norm.ppf(0.975) * table.std_dev)
    assert ("estimated at 0" in ax.get_title()) == (factor == "time")


def test_makes_its_own_axes_or_says_what_to_install(monkeypatch):
    fit = case("dyestuff2")
    figure = fit.plot_effects().figure
    assert pyplot.get_fignums() == [figure.number]
    pyplot.close(figure)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        fit.plot_effects()


def test_bad_requests_leave_no_figure():
    fit = case("grunfeld")
    for call, message in [
        (lambda: fit.plot_statistic("sigma2_tim"), "sigma2_time"),
        (lambda: fit.plot_statistic(["value", "capital"]), "one name"),
        (lambda: fit.plot_intervals(methods=["walt"]), "'wald'"),
        (lambda: fit.plot_intervals(methods=[]), "empty"),
        (lambda: fit.plot_effects(level=95), r"0\.95"),
    ]:
        with pytest.raises(EcpanelError, match=message):
            call()
    assert not pyplot.get_fignums()
