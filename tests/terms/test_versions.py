"""A term under a changed version of the data gives what it gives for the changed rows."""

import numpy as np
import pytest

from helpers import make_city
from sklearn_acedlnm import CrossBasis, DistributedLag, LagModel
from sklearn_acedlnm._terms import Version
from sklearn_acedlnm.bases import Polynomial


@pytest.fixture(scope="module")
def fitted():
    X, y = make_city(300)
    X["half"] = np.arange(len(X)) % 2
    line = Polynomial(1)
    heat = CrossBasis("temp", 2, basis=Polynomial(2), lag_basis=line, by="half", modifier="pm")
    model = LagModel(heat, "date", terms=[DistributedLag("pm", 2, lag_basis=line)], adjust=None)
    return model.fit(X, y)._results(), X


def test_a_modifier_follows_the_history_of_its_exposure(fitted):
    results, X = fitted
    pm, heat = results.fit.exposure_terms
    rows, other = (results.rows(each)[np.arange(5, 300)] for each in (X, X.assign(pm=X.pm / 2)))
    version = Version({"pm": pm.exposure.window(other)}, rows)
    assert heat.reads == {"temp", "pm"}
    for term in (pm, heat):
        got, expected = term.under(version, results.fit.coef), term.effect(other, results.fit.coef)
        np.testing.assert_allclose(got.value, expected.value)
        np.testing.assert_allclose(got.merged().jacobian, expected.merged().jacobian)


def test_without_rows_a_steady_history_is_a_steady_series(fitted):
    results, X = fitted
    pm, heat = results.fit.exposure_terms
    steady = {"temp": heat.exposure.histories(np.array([15.0]))}
    steady["pm"] = pm.exposure.histories(np.array([9.0, 9.0]))
    got = heat.under(Version(steady, levels={"half": 1}), results.fit.coef)
    rows = results.rows(X.assign(temp=15.0, pm=9.0))[np.array([11, 13])]
    np.testing.assert_allclose(got.value, heat.effect(rows, results.fit.coef).value)
    with pytest.raises(ValueError, match="differs by 'half'"):
        heat.under(Version(steady), results.fit.coef)
