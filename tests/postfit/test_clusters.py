"""clusters= at the user's own level."""

import pickle

import designs
import numpy as np
import pandas as pd
import pytest
import reference
from helpers import estimates, user_score_variance
from oracle import dummies, score_variance

from ecpanel import EcpanelError, EcpanelWarning, ErrorComponents

PRODUC = reference.data("produc")


def model(data=PRODUC, **options):
    formula = "log(gsp) ~ log(emp) + unemp"
    return ErrorComponents.from_formula(formula, data, entity="state", time="year", **options)


def errors(built, clusters):
    return built.fit(cov_type="clustered", clusters=clusters).std_errors


@pytest.mark.parametrize(
    ("name", "by"),
    [("two", "group"), ("two", "time"), ("one", "crew"), ("five", "group"), ("nested", "entity")],
)
def test_agrees_with_dense_matrices(name, by):
    frame = designs.draw(name, np.random.default_rng(6), weighted=True)
    fit = designs.build(name, frame).fit(cov_type="clustered", clusters=frame[by])
    theta = estimates(fit).to_numpy()
    wanted = score_variance(designs.dense(name, frame), theta, dummies(frame[by]))[0]
    np.testing.assert_allclose(user_score_variance(fit, theta), wanted, rtol=1e-7, atol=1e-9)


def test_every_form_gives_the_same():
    frame = PRODUC.assign(unemp=PRODUC.unemp.mask(PRODUC.index % 50 == 3))
    with pytest.warns(EcpanelWarning, match="Dropped"):
        built, indexed = model(frame), model(frame.set_index("region"))
    labels, wanted = frame.region, errors(built, frame.region)
    used = labels[frame.unemp.notna()]
    forms = [labels.to_numpy(), labels.tolist(), labels.sample(frac=1), labels.to_frame(), used]
    forms += [used.to_numpy(), labels.astype(str), labels.where(frame.unemp.notna())]
    for form in forms:
        np.testing.assert_allclose(errors(built, form), wanted, rtol=1e-10)
    for form in ("region", pd.Series(labels.to_numpy(), labels)):
        np.testing.assert_allclose(errors(indexed, form), wanted, rtol=1e-10)
    for name in ("entity", "state"):
        assert errors(built, name).equals(errors(built, None))
    nested = model(other_effects="region")
    assert errors(nested, "region").equals(errors(nested, PRODUC.region))


def test_the_clusters_reach_every_result():
    fit = pickle.loads(pickle.dumps(model().fit(cov_type="clustered", clusters=PRODUC.region)))
    plain, words = model().fit(cov_type="clustered"), " ".join(str(fit.summary).split())
    assert "Clusters (region) 9" in words and "only 9 clusters" in words
    assert "calibration='satterthwaite'" in words
    assert fit.hausman().stat != pytest.approx(plain.hausman().stat, rel=0.01)
    assert fit.diagnostics().stat["correlated effects"] == fit.hausman().stat
    assert fit.test("unemp = 0").stat != pytest.approx(plain.test("unemp = 0").stat, rel=0.01)


@pytest.mark.parametrize(
    ("clusters", "message"),
    [
        ("region", r"clusters=data\['region'\]"),
        (["state", "year"], "not several groupings"),
        (PRODUC[["state", "year"]], "2 columns"),
        (np.arange(48), "48 labels, but the data have 816"),
        (PRODUC.region[1:], "no row for 1"),
        (PRODUC.region.mask(PRODUC.index == 5), "no label for 1 of the rows in use, such as 5"),
        (np.zeros(816), "one cluster"),
    ],
)
def test_bad_clusters_are_refused(clusters, message):
    with pytest.raises(EcpanelError, match=message):
        errors(model(), clusters)


def test_clusters_must_suit_the_fit():
    with pytest.raises(EcpanelError, match="needs cov_type='clustered'"):
        model().fit(clusters="state")
    with pytest.raises(EcpanelError, match="hold whole entities"):
        errors(model(errors="ar1"), "year")
