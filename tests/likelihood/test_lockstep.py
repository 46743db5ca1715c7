"""Bootstrap draws that are refitted together end where each would end alone."""

import numpy as np
import pytest
from slope_cases import sloped_frame, sloped_model

from ecpanel import ErrorComponents
from ecpanel.likelihood import refits
from ecpanel.numerics.batches import members_last, times, times_stack, times_vector

DRAWS = 39
CASES = [
    ("intercepts", "x = 1.1"),
    ("intercepts", "sigma2_time = 0"),
    ("intercepts", "sigma2_entity / sigma2_resid = 0.6"),
    ("correlated", "x = 0.8"),
    ("correlated", "sigma2_entity[x] = 0"),
    ("correlated", "corr_entity[Intercept, x] = -0.5"),
    ("three terms", "sigma2_entity[z] = 0.05"),
    ("mixed", "sigma2_resid = 1.2"),
    ("crossed", "cov_entity[Intercept, x] = 0"),
]


def refitted(fit, null, monkeypatch, ascend):
    """Return the draws' free and restricted fits."""
    found, fits = [], refits.Samples.fits
    with monkeypatch.context() as patch:
        patch.setattr(refits, "ascend_together", ascend)
        patch.setattr(refits.Samples, "fits", lambda *a: found.append(fits(*a)) or found[-1])
        fit.test(null, calibration="bootstrap", draws=DRAWS, seed=0, progress=False)
    return found[0]


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("design, null", CASES)
def test_lockstep_reaches_the_maxima_of_single_climbs(design, null, method, monkeypatch):
    frame, settled, together = sloped_frame(2, 30), [], refits.ascend_together
    if design == "intercepts":
        frame = frame[frame.groupby("entity").x.transform("size") == 6]
        model = ErrorComponents.from_formula("y ~ x", frame, entity="entity", time="time")
    else:
        model = sloped_model(frame, design)

    def counted(*arguments):
        ends, decrements = together(*arguments)
        settled.append(np.isfinite(decrements).mean())
        return ends, decrements

    def none_settle(evaluate, objective, constraint, start, tolerance):
        return start._make(map(np.copy, start)), np.full(DRAWS, np.nan)

    fit = model.fit(method)
    ours, alone = (refitted(fit, null, monkeypatch, ascend) for ascend in (counted, none_settle))
    assert min(settled) > 0.5
    for found, wanted in zip(ours, alone, strict=True):
        np.testing.assert_allclose(found.value, wanted.value, atol=1e-5, rtol=0)


@pytest.mark.parametrize("size", [3, 15])
def test_a_batch_of_products_is_the_products_of_its_members(size):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, 4, size, size))
    stack = rng.normal(size=(4, 2, size, 3))
    for found, wanted in [
        (times(members_last(left), members_last(right)), left @ right),
        (times(left[0], members_last(right)), left[0] @ right),
        (times(members_last(left), right[0]), left @ right[0]),
        (times_vector(members_last(left), right[:, :, 0].T), (left @ right)[:, :, 0]),
        (times_stack(members_last(left), members_last(stack)), left[:, None] @ stack),
    ]:
        np.testing.assert_allclose(found, members_last(wanted), atol=1e-12)
