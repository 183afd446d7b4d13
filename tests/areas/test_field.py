"""The sparse algebra of the map, against dense algebra and finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lattices import lattice_pairs
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from sklearn_acedlnm._areas import search
from sklearn_acedlnm._areas.correlation import MapPattern
from sklearn_acedlnm._areas.errors import AreaErrors
from sklearn_acedlnm._maps import MatchedMap
from sklearn_acedlnm._pooling.meta_regression import SiteEstimates
from sklearn_acedlnm._sparse import Dissection

N, K = 72, 2  # a lattice of 64, a piece of three, and islands
X = np.array([-1.0, -2.0, -1.5, -0.5, 1.2])


@settings(max_examples=10)
@given(st.integers(1, 200), st.floats(0, 0.05), st.integers(1, 3), st.integers(0, 99))
def test_any_pattern_is_factored(n, density, k, seed):
    rng = np.random.default_rng(seed)
    links = rng.uniform(size=(n, n)) < density
    links = links | links.T | np.eye(n, dtype=bool)
    matrix = rng.normal(size=(n * k, n * k)) * np.kron(links, np.ones((k, k)))
    matrix += matrix.T + 2 * np.abs(matrix).sum() / n * np.eye(n * k) + 20 * np.eye(n * k)

    def blocks(dense):
        rows, columns = np.nonzero(links)
        return dense.reshape(n, k, n, k)[rows, :, columns]

    dissection, inverse = Dissection(sparse.csr_array(links * 1.0), k), np.linalg.inv(matrix)
    factor = dissection.factor(blocks(matrix))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert_allclose(factor.solve(matrix[:, :2]), np.eye(n * k)[:, :2], atol=1e-10)
    assert_allclose(dissection.inverse(factor), blocks(inverse), atol=1e-10)


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(0)
    matched = MatchedMap(list(range(N)), np.array([*lattice_pairs(8), (64, 65), (65, 66)]))
    root, whitened = rng.normal(size=(N, K, K)), rng.normal(0, 1.5, (N, K))
    root[5], whitened[5], root[9, 1], whitened[9, 1] = 0, 0, 0, 0  # unseen, wholly and in part
    design = np.column_stack([np.ones(N), rng.normal(size=N)])
    components = np.array([[1.0, 0.5], [0.0, 1.0], [1.0, -1.0]])
    return search.FieldProblem(
        SiteEstimates(root, whitened), design, MapPattern(matched, K), components
    )


def test_the_posterior_equals_dense_algebra(problem):
    fit = problem.fit(X)
    correlation = fit.departures.correlation.times(np.eye(N))
    assert_allclose(correlation.diagonal(), 1)
    assert correlation[0, 1] > correlation[0, 2] > abs(correlation[0, 7]) > 0 == correlation[0, 64]

    own = fit.departures.own
    omega = np.kron((1 - own) * correlation + own * np.eye(N), problem.between(X))
    design = np.kron(problem.design, np.eye(K))
    root, z = linalg.block_diag(*problem.estimates.root), problem.estimates.whitened.ravel()
    marginal = np.eye(N * K) + root @ omega @ root.T
    assert fit.departures.log_determinant == pytest.approx(np.linalg.slogdet(marginal)[1])

    # The unknowns are B, which has a flat prior, and then the departures.
    both = np.hstack([design, np.eye(N * K)])
    prior = linalg.block_diag(np.zeros((2 * K, 2 * K)), np.linalg.inv(omega))
    covariance = both @ np.linalg.inv(both.T @ root.T @ root @ both + prior) @ both.T
    ones, information = design[:, :K], root.T @ root
    centre = np.eye(N * K) - ones @ np.linalg.solve(
        ones.T @ information @ ones, ones.T @ information
    )
    mean, covariance = centre @ covariance @ root.T @ z, centre @ covariance @ centre.T

    errors = AreaErrors(fit, np.zeros((N, K, 0)))
    assert_allclose(errors.departures(np.zeros((N, K))).ravel(), mean, atol=1e-9)
    found = errors.covariance_times(np.eye(N * K).reshape(N, K, -1))
    assert_allclose(found.reshape(N * K, -1), covariance, atol=1e-9)
    blocks = covariance.reshape(N, K, N, K)[range(N), :, range(N)]
    assert_allclose(errors.covariances(), blocks, atol=1e-9)
    draws = errors.draws(4000, np.random.default_rng(0)).reshape(N * K, -1)
    assert_allclose(np.cov(draws), covariance, atol=0.08 * covariance.max())


def test_the_gradient_and_the_slopes_equal_finite_differences(problem):
    gradient, _, slopes = search._derivatives(problem, problem.fit(X), X)
    for j, step in enumerate(1e-5 * np.eye(len(X))):
        above, below = problem.fit(X + step), problem.fit(X - step)
        assert gradient[j] == pytest.approx((below.deviance - above.deviance) / 4e-5, rel=0.01)
        assert_allclose(slopes[..., j], (above.blups - below.blups) / 2e-5, atol=1e-3)
        assert problem.prior(X)[1][j] == pytest.approx(
            (problem.prior(X + step)[0] - problem.prior(X - step)[0]) / 2e-5, abs=1e-6
        )
