"""The second stage alone, against R's mixmeta and against dense algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

from sklearn_acedlnm import meta_regression
from sklearn_acedlnm._pooling.meta_regression import SiteEstimates

# Berkey and others (1998): five trials with two outcomes. The fits are mixmeta's, by REML.
ESTIMATES = np.array([[0.47, -0.32], [0.2, -0.6], [0.4, -0.12], [0.26, -0.31], [0.56, -0.39]])
COVARIANCES = 1e-4 * np.array(
    [[75, 30, 30, 77], [57, 9, 9, 8], [21, 7, 7, 14], [29, 9, 9, 15], [148, 72, 72, 304]]
).reshape(5, 2, 2)
YEAR = [0, -1, -4, 4, 5]
ALONE = {
    "coef": [0.353438, -0.3392089],
    "se": [0.0588685, 0.087905],
    "between": [[0.0117442, 0.0119224], [0.0119224, 0.0326513]],
    "q": 128.2267162,
    "q_df": 8,
    "i2": 93.7610506,
}
WITH_YEAR = {
    "coef": [0.3587566, -0.3357362, 0.0048616, -0.0115364],
    "se": [0.0734503, 0.0979936, 0.0218511, 0.0299622],
    "between": [[0.0204468, 0.0162255], [0.0162255, 0.0408533]],
    "q": 125.7557072,
    "q_df": 6,
    "i2": 95.2288448,
}


@pytest.mark.parametrize(
    ("moderators", "expected", "last_blup"),
    [
        (None, ALONE, [0.4308061, -0.3438994]),
        (YEAR, WITH_YEAR, [0.4802999, -0.3736224]),
        (pd.DataFrame({"year": YEAR}), WITH_YEAR, [0.4802999, -0.3736224]),
    ],
)
def test_it_matches_mixmeta(moderators, expected, last_blup):
    result = pickle.loads(pickle.dumps(meta_regression(ESTIMATES, COVARIANCES, moderators)))
    for name, value in expected.items():
        assert_allclose(getattr(result, name), value, atol=2e-5, err_msg=name)
    assert_allclose(result.blup()[-1], last_blup, atol=1e-4)
    assert "5 sites" in repr(result)


def test_sites_that_agree_have_no_variance_between_them():
    result = meta_regression(ESTIMATES / 100, COVARIANCES)
    assert_array_equal(result.between, 0)
    assert result.i2 == 0
    assert_allclose(result.covariance, np.linalg.inv(np.linalg.inv(COVARIANCES).sum(axis=0)))
    blups, errors = result.blup(return_covariance=True)
    assert_allclose(blups[0], result.coef)
    assert_allclose(errors[0], result.covariance)


def dense_deviance(estimates, covariances, moderator, between):
    seen = ~np.isnan(estimates.ravel())
    total = linalg.block_diag(*(covariances + between))[np.ix_(seen, seen)]
    X = np.kron(np.column_stack([np.ones(len(moderator)), moderator]), np.eye(len(between)))[seen]
    weight, y = np.linalg.inv(total), estimates.ravel()[seen]
    coef = np.linalg.solve(X.T @ weight @ X, X.T @ weight @ y)
    logs = np.linalg.slogdet(total)[1] + np.linalg.slogdet(X.T @ weight @ X)[1]
    return logs + (y - X @ coef) @ weight @ (y - X @ coef), coef


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([0.0, 1.0, 100.0]), st.integers(1, 3))
def test_it_is_the_optimum_in_any_units_with_an_estimate_missing(seed, spread, k):
    rng = np.random.default_rng(seed)
    roots, moderator = rng.normal(size=(12, k, k + 3)), rng.normal(size=12)
    covariances = roots @ roots.swapaxes(1, 2)
    estimates = (roots @ rng.normal(size=(12, k + 3, 1)))[..., 0] + spread * rng.normal(
        size=(12, 1)
    )
    estimates[0, 1:] = np.nan
    result = meta_regression(estimates, covariances, moderator)
    best, coef = dense_deviance(estimates, covariances, moderator, result.between)
    assert_allclose(result.coef, coef, atol=1e-7)
    for step in 0.2 * rng.normal(size=(10, k)):
        for between in (result.between + np.outer(step, step), result.between * (1 + step[0] / 9)):
            assert dense_deviance(estimates, covariances, moderator, between)[0] > best - 1e-5
    units = 1e4 ** np.arange(k) / 1e4
    other = meta_regression(
        estimates * units, covariances * np.outer(units, units), moderator + 1e4
    )
    assert_allclose(other.blup() / units, result.blup(), atol=2e-3)


def test_labels_are_coded_against_their_first_level():
    labelled = meta_regression(ESTIMATES, COVARIANCES, pd.DataFrame({"coast": list("abbab")}))
    assert labelled.terms == ["intercept", "coast[b]"]
    assert_allclose(labelled.coef, meta_regression(ESTIMATES, COVARIANCES, [0, 1, 1, 0, 1]).coef)


def test_reducing_estimates_is_taking_their_margin():
    sites = [(y, S, np.eye(2)) for y, S in zip(ESTIMATES, COVARIANCES, strict=True)]
    sites.append((np.ones(1), np.eye(1), np.array([[1.0, 0.0]])))  # says nothing of the sum
    total = SiteEstimates.of(sites).reduced(np.ones((1, 2)))
    assert total.n_known == 5
    assert_allclose(total.root[:5, 0, 0] ** -2, COVARIANCES.sum(axis=(1, 2)))
    assert_allclose(total.whitened[:5, 0] / total.root[:5, 0, 0], ESTIMATES.sum(axis=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ESTIMATES[:1], COVARIANCES[:1]), "at least 2 sites"),
        ((ESTIMATES, COVARIANCES[:, 0]), "one matrix for each site"),
        ((ESTIMATES, np.ones((5, 2, 2))), "row 0 is not positive definite"),
        ((ESTIMATES, np.triu(COVARIANCES)), "not symmetric"),
        (([1, 2, 3], [1, -1, 1]), "row 1 is not positive definite: it has a negative"),
        (([1, 2, 3], [1, np.nan, 1]), "row 1 has missing"),
        (([[1, 2], [3]], [1, 1]), "same size"),
        ((ESTIMATES, COVARIANCES, YEAR[:4]), "4 rows for 5 sites"),
        ((ESTIMATES, COVARIANCES, np.ones(5)), "same at every site"),
        ((ESTIMATES, COVARIANCES, np.c_[YEAR, YEAR]), "collinear"),
        ((ESTIMATES, COVARIANCES, list("abcde")), "at least 6 sites"),
        ((ESTIMATES, COVARIANCES, {"year": [1, 2, np.nan, 4, 5]}), "'year' is nan for 2"),
        ((pd.DataFrame(ESTIMATES), COVARIANCES, pd.Series(YEAR)[::-1]), "different orders"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        meta_regression(*arguments)
