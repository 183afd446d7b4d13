"""`Spatial`, against mgcv and on maps that are large or in pieces."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lattices import lattice_pairs
from numpy.testing import assert_allclose
from sklearn.base import clone

from sklearn_acedlnm import GAMRegressor, Linear, Spatial
from sklearn_acedlnm._maps import MatchedMap
from sklearn_acedlnm._terms.covariates.spatial import smoothest_patterns


@pytest.fixture(scope="module")
def data():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(36), 5)
    x, codes = rng.normal(size=180), np.arange(36)
    level = np.sin(codes % 6 / 1.5) * 0.6 + codes // 6 * 0.1 + rng.normal(0, 0.25, 36)
    y = rng.poisson(np.exp(2 + 0.2 * x + level[area]))
    return pd.DataFrame({"area": area, "x": x, "y": y}).query("area != 21")


def fit(data, pairs):
    terms = [Linear("x"), Spatial("area", pairs)]
    model = GAMRegressor(terms=terms, family="poisson", smoothing_uncertainty=False)
    return clone(model).fit(data[["area", "x"]], data["y"])


def test_it_equals_mgcvs_mrf_with_a_random_effect(data):
    """mgcv 1.8-41: y ~ x + s(area, bs="mrf") + s(area, bs="re") by REML. Area 21 has no rows."""
    model = pickle.loads(pickle.dumps(fit(data, lattice_pairs(6))))
    found = np.log(model.predict_interval(pd.DataFrame({"area": range(0, 36, 7), "x": 0.0})))
    assert_allclose(
        found["estimate"], [2.15002, 2.78436, 2.61318, 2.66142, 2.43514, 2.3744], atol=1e-3
    )
    errors = (found["upper"] - found["lower"]) / (2 * 1.959964)
    assert_allclose(errors, [0.13985, 0.0995, 0.10533, 0.27241, 0.11561, 0.13298], rtol=0.01)
    assert model.edf_ == pytest.approx(30.602, abs=0.02)
    assert "Besag" in model.describe()


def test_an_island_is_warned_of_and_a_foreign_map_refused(data):
    with pytest.warns(UserWarning, match="no neighbours for '0'"):
        model = fit(data, [pair for pair in lattice_pairs(6) if 0 not in pair])
    assert len(model.term_effect("area")) == 36
    with pytest.raises(ValueError, match="not on the map"):
        fit(data, [("a", "b")])


def test_the_patterns_of_a_large_map_in_pieces_are_its_smoothest():
    matched = MatchedMap(list(range(103)), np.array([*lattice_pairs(10), (100, 101)]))
    patterns, (penalties,) = smoothest_patterns(matched, n_basis=12)
    laplacian = matched.laplacian().toarray()
    roughness = np.diag(patterns.T @ laplacian @ patterns)
    assert_allclose(patterns.T @ patterns, np.eye(12), atol=1e-10)

    # One is the mean of the large piece, whose variance is a typical area's.
    assert penalties[0] == pytest.approx(1 / 100) and roughness[0] == pytest.approx(0, abs=1e-12)
    assert_allclose(roughness[1:], np.linalg.eigvalsh(laplacian[:100, :100])[1:12])
    assert np.ptp(penalties[1:] / roughness[1:]) < 1e-9
