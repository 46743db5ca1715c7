"""Work after a fit forms no dummies over all the rows, and refuses what cannot fit."""

import errno
import mmap
import tracemalloc

import numpy as np
import pandas as pd
import proclimits
import pytest
from oracle import random_panel

from ecpanel import EcpanelError, ErrorComponents
from ecpanel.numerics import memory, short_cuts
from ecpanel.vcov import cluster_pairs

FORMULA = "y ~ x1 + C(kind) + x2"
CR2 = {"calibration": "satterthwaite"}
CALLS = {
    "one row": lambda fit, build, frame: fit.predict(frame[:1].assign(time=99)),
    "its interval": lambda fit, build, frame: fit.predict(frame[:1].assign(time=99), level=0.9),
    "own rows": lambda fit, build, frame: fit.predict(),
    "their intervals": lambda fit, build, frame: fit.predict(level=0.9),
    "without effects": lambda fit, build, frame: fit.predict(level=0.9, effects=False),
    "predicted_effects": lambda fit, build, frame: fit.predicted_effects(),
    "idiosyncratic": lambda fit, build, frame: [fit.estimated_effects, fit.idiosyncratic],
    "robust": lambda fit, build, frame: fit.model.fit(cov_type="robust").std_errors,
    "hausman": lambda fit, build, frame: [fit.hausman(c).stat for c in ("unadjusted", "clustered")],
    "fewer terms": lambda fit, build, frame: fit.test(build("y ~ C(kind) + x2")).stat,
    "merged levels": lambda fit, build, frame: fit.test(build("y ~ x1 + C(kind // 2)")).stat,
    "constant": lambda fit, build, frame: build("y ~ 0 + C(kind) + x1")._reported.overall().stat,
}


def panel(entities, periods, kinds):
    rng = np.random.default_rng(0)
    frame = random_panel(rng, entities, periods, 0.9)
    return frame.assign(kind=rng.permutation(len(frame)) % kinds, x2=frame.x2 + 1e4)


def builder(frame, cov_type="unadjusted", **options):
    keys = {"entity": "entity", "time": "time", **options}
    return lambda formula: ErrorComponents.from_formula(formula, frame, **keys).fit("ml", cov_type)


def peak_of(work):
    """The most numbers that the work holds at once."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", CALLS)
def test_no_call_holds_the_dummies_of_all_rows(name, monkeypatch):
    monkeypatch.setattr(memory, "_PIECE_CELLS", 2**15)
    frame, fits = panel(1500, 30, 150), {}

    def build(formula):
        if formula not in fits:
            fits[formula] = builder(frame)(formula)
        return fits[formula]

    CALLS[name](build(FORMULA), build, frame)  # to load the kernels, and to fit any other model
    fits = {formula: fit.model.fit() for formula, fit in fits.items()}
    assert peak_of(lambda: CALLS[name](fits[FORMULA], build, frame)) < len(frame) * 150 / 2


@pytest.mark.parametrize("errors", ["independent", "ar1"])
def test_pieces_of_coded_dummies_give_what_dense_ones_do(errors, monkeypatch):
    frame = panel(80, 8, 40)

    def results(compact):
        build = builder(frame, errors=errors)
        fit, clustered = build(FORMULA), builder(frame, "clustered", errors=errors)(FORMULA)
        assert bool(fit._fitted.panel.sets) == compact
        found = [call(fit, build, frame) for call in CALLS.values()]
        return [*found, clustered.test_terms(**CR2)]

    with monkeypatch.context() as patch:
        patch.setattr(short_cuts, "CODES_FROM", 10**6)
        wanted = results(compact=False)
    monkeypatch.setattr(memory, "_PIECE_CELLS", 20_000 if errors == "ar1" else 2000)
    for found, whole in zip(results(compact=True), wanted, strict=True):
        np.testing.assert_allclose(found, whole, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("errors", ["independent", "ar1"])
def test_a_few_rows_get_the_intervals_that_they_get_among_many(errors, monkeypatch):
    frame = panel(80, 8, 40)
    fit = builder(frame, errors=errors)(FORMULA)
    new = frame[:60].assign(time=frame.time + 3, entity=frame.entity - 1)  # some of each unseen
    new.loc[1, "x1"] = np.nan
    monkeypatch.setattr(memory, "_PIECE_CELLS", 2000)
    few, many = (fit.predict(rows, level=0.9, interval="mean") for rows in (new[:20], new))
    np.testing.assert_allclose(few, many[:20], rtol=1e-8, atol=1e-10)
    assert few.std_error.isna().sum() == 1


@pytest.mark.parametrize("method", ["swar", "amemiya", "walhus", "nerlove"])
def test_a_moment_fit_forms_its_dummies_in_pieces(method, monkeypatch):
    frame = panel(800, 50, 150)
    with monkeypatch.context() as patch:
        patch.setattr(short_cuts, "CODES_FROM", 10**6)
        wanted = builder(frame, effects="entity")(FORMULA).model.fit(method)
    monkeypatch.setattr(memory, "_PIECE_CELLS", 2**15)
    model = builder(frame, effects="entity")(FORMULA).model
    assert peak_of(lambda: model.fit(method)) < len(frame) * 150 / 2
    found = model.fit(method).variance_components
    np.testing.assert_allclose(found, wanted.variance_components, rtol=1e-8)


def test_cr2_of_many_restrictions_holds_no_matrix_for_each_cluster(monkeypatch):
    monkeypatch.setattr(memory, "_PIECE_CELLS", 2**16)
    fit = builder(panel(300, 4, 100), "clustered")(FORMULA)
    assert peak_of(lambda: fit.test_terms(**CR2)) < 300 * 100**2 / 3


def test_cr2_of_many_regressors_holds_no_matrix_for_each_cluster(monkeypatch):
    monkeypatch.setattr(memory, "_PIECE_CELLS", 2**16)
    frame = random_panel(np.random.default_rng(0), 600, 2, regressors=80)
    formula = "y ~ " + " + ".join(frame.filter(like="x"))
    fit = builder(frame, "clustered", effects="entity")(formula)
    assert peak_of(lambda: fit.test("x1 = 1", **CR2)) < 600 * 80**2 / 2


def test_what_the_system_would_not_grant_is_refused(monkeypatch):
    with pytest.raises(EcpanelError, match=r"It would take about 8,000,000,000.0 GB.*\. Do less\."):
        memory.check_memory(1e18, "It", "Do less")
    frame = panel(80, 8, 40)
    fit = builder(frame, "clustered")(FORMULA)
    assert isinstance(fit.std_errors, pd.Series)

    def refuse(*_):
        raise OSError(errno.ENOMEM, "Cannot allocate memory")

    monkeypatch.setattr(mmap, "mmap", refuse)
    monkeypatch.setattr(memory, "_PIECE_CELLS", 100)  # less than a piece is taken for granted
    calls = {
        "new rows.*a part of the rows": lambda: fit.predict(frame),
        "CR2.*other clusters": lambda: fit.test("x1 = 1", **CR2),
        "scores of 42 regressors in 80 clusters": lambda: fit.model.fit("ml", "robust").std_errors,
    }
    for message, call in calls.items():
        with pytest.raises(EcpanelError, match=message):
            call()


def test_a_containers_limit_counts(monkeypatch):
    budget = proclimits.MemoryBudget(limit=10**9, used=9 * 10**8, available=10**8)
    monkeypatch.setattr(proclimits, "get_memory_budget", lambda: budget)
    memory.check_memory(1e7, "It", "Do less")
    with pytest.raises(EcpanelError, match=r"It would take about 0\.2 GB"):
        memory.check_memory(2e7, "It", "Do less")


def test_cr2_refuses_work_without_end(monkeypatch):
    monkeypatch.setattr(cluster_pairs, "_MOST_PRODUCTS", 10)
    with pytest.raises(EcpanelError, match=r"would take hours\. Test fewer"):
        builder(panel(80, 8, 40), "clustered")(FORMULA).test("x1 = x2 = 1", **CR2)
