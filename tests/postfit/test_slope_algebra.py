"""Henderson's equations and the fourth moments with several terms, against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from ecpanel.covariance.ar1.serial_errors import SerialErrors
from ecpanel.covariance.row_errors import RowErrors
from ecpanel.likelihood.sums.rows import Rows
from ecpanel.postfit.effects.equations import Effects, Factor
from ecpanel.postfit.effects.loadings import Loadings, sum_effects
from ecpanel.vcov import fourth_moments

# The entities, the periods, and each factor's terms and the rank of their covariance
DESIGNS = {
    "one": (9, 5, {"entity": (3, 3)}),
    "singular": (9, 5, {"entity": (3, 1), "time": (2, 0)}),
    "crossed": (9, 5, {"entity": (1, 1), "time": (2, 2), "group": (2, 1)}),
    "blocks": (48, 4, {"entity": (2, 2), "group": (3, 2), "time": (1, 1)}),
}


def dense_design(factors):
    return np.hstack(
        [np.eye(f.levels + 1)[f.codes, :-1] * z[:, None] for f in factors for z in f.terms]
    )


@pytest.mark.parametrize("serial", [False, True])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_equations_match_dense_matrices(name, serial):
    rng, (entities, periods, shapes) = np.random.default_rng(0), DESIGNS[name]
    entity, time = np.divmod(np.arange(periods - 1, entities * periods), periods)  # a lone row too
    keys, n = {"entity": entity, "time": time, "group": entity // 2}, len(time)
    codes = tuple(keys[key].astype(np.int32) for key in shapes)
    slopes = tuple(rng.normal(size=(t, n)) if t > 1 else None for t, _ in shapes.values())
    levels, weights = tuple(int(c.max()) + 1 for c in codes), rng.uniform(0.5, 2, n)
    rows = Rows(rng.normal(size=(2, n)), codes, levels, weights, time, slopes=slopes)
    matrices = [root @ root.T for root in (rng.normal(size=shape) for shape in shapes.values())]
    given, errors = Loadings.of(rows), SerialErrors(rows, 0.6, 1) if serial else RowErrors(rows)
    effects = Effects([*map(Factor.of, given, matrices)], errors)

    Z, W = dense_design(given), errors.precision.toarray()
    G = linalg.block_diag(*(np.kron(m, np.eye(k)) for m, k in zip(matrices, levels, strict=True)))
    inverse = np.linalg.inv(Z @ G @ Z.T + np.linalg.inv(W))
    split, gain = effects.split(rows.values), G @ Z.T @ inverse
    assert_allclose(split.solved, rows.values @ inverse, atol=1e-10)
    for own, totals, precision in zip(
        effects.loadings, split.totals, effects.precisions(), strict=True
    ):
        turned, t = dense_design([own]), len(own.terms)
        assert_allclose(totals.reshape(2, -1), split.solved @ turned, atol=1e-9)
        blocks = (turned.T @ inverse @ turned).reshape(t, own.levels, t, own.levels)
        assert_allclose(precision, np.einsum("iljl->ijl", blocks), atol=1e-9)

    white = effects.whiten(rows.values)
    assert_allclose(white @ white.T, split.solved @ rows.values.T, rtol=0, atol=1e-5 * n)
    root = np.linalg.cholesky(W).T
    fitted = Z @ np.linalg.lstsq(root @ Z, root @ rows.values.T, rcond=1e-10)[0]
    assert_allclose(effects.fixed().split(rows.values).remainder, rows.values - fitted.T, atol=1e-4)

    new = [own.part(slice(12)) for own in given]
    new = [f._replace(codes=np.where(rng.random(12) < 0.3, -1, f.codes)) for f in new]
    less = sparse.csr_array((new[0].codes[:, None] == entity) * rng.normal(size=(12, n)))
    turned = [own.turned(f.axes) for own, f in zip(new, effects.factors, strict=True)]
    exposed = dense_design(new) - less @ Z
    wanted = rows.values @ (dense_design(new) @ gain).T
    assert_allclose(sum_effects(turned, split.effects), wanted, atol=1e-9)
    assert_allclose(effects.forecast_weights(turned, less), less + exposed @ gain, atol=1e-9)
    wanted = np.diag(exposed @ (G - gain @ Z @ G) @ exposed.T)
    assert_allclose(effects.variance(turned, less), wanted, atol=1e-9)


def test_the_fourth_moments_follow_a_linear_change_of_the_terms():
    rng = np.random.default_rng(0)
    totals, roots = rng.standard_t(3, (3, 40)), rng.normal(size=(3, 4, 40))
    moments = totals[:, None] * totals, np.einsum("ikl,jkl->ijl", roots, roots)
    turn, scores, mixture = rng.normal(size=(3, 3)), totals**2 - 1, rng.normal(size=(3, 3))
    moved = [fourth_moments.transformed(turn, own) for own in moments]
    found = fourth_moments.deviations(*moments)
    assert_allclose(found.sum(axis=2), 0, atol=1e-10)
    assert_allclose(fourth_moments.deviations(*moved), fourth_moments.transformed(turn, found))
    assert fourth_moments.tails(*moved) == pytest.approx(fourth_moments.tails(*moments))
    assert_allclose(
        fourth_moments.raised(mixture @ scores), mixture @ fourth_moments.raised(scores)
    )
