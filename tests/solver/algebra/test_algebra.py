"""The structured algebra against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from sklearn_acedlnm._solver.algebra import Arrow, Pattern, Penalties, fellner_schall_step
from sklearn_acedlnm._solver.algebra.tangent import Normals, TangentSystem


def test_tangent_system_equals_dense_algebra():
    rng = np.random.default_rng(0)
    design = np.hstack([rng.normal(size=(60, 7)), np.eye(5)[np.arange(60) % 5]])
    dense, added = design.T @ design, rng.uniform(0, 2, 12)
    normal = np.r_[np.array([1.0, 2.0, 2.0]) / 3, np.zeros(9)]
    pattern = Pattern(7, 5, 1, np.arange(5))
    arrow = Arrow(dense[:7, :7], dense[7:, None, :7], dense.diagonal()[7:, None, None], pattern)
    system = TangentSystem(arrow, added, Normals(normal[:7, None], np.zeros((5, 1, 0))))
    tangent = np.linalg.svd(normal[None])[2][1:].T
    reduced = tangent.T @ (dense + np.diag(added)) @ tangent
    inverse = tangent @ np.linalg.inv(reduced) @ tangent.T
    assert system.log_determinant() == pytest.approx(np.linalg.slogdet(reduced)[1])
    assert_allclose(system.solve(np.eye(12)), inverse, 0, 1e-12)
    assert_allclose(system.inverse().full_diagonal(), inverse.diagonal())
    diagonals = rng.uniform(size=(3, 12))
    penalties = Penalties.of([(slice(0, 12), row) for row in diagonals], pattern)
    traces = penalties.trace_products(penalties.values, system, system.inverse())
    assert_allclose(traces, diagonals @ inverse**2 @ diagonals.T)


def test_fellner_schall_steps_reach_the_maximum_of_the_marginal_likelihood():
    y, log_lambda = np.random.default_rng(0).normal(0, 2, 20), 3.0
    for _ in range(100):  # each y is its own coefficient, plus noise of unit variance
        shrinkage = 1 / (1 + np.exp(log_lambda))
        roughness = np.exp(log_lambda) * shrinkage**2 * (y @ y)
        log_lambda += fellner_schall_step(len(y) * shrinkage, roughness)

    def deviance(log_lambda):
        variance = 1 + np.exp(-log_lambda)
        return len(y) * np.log(variance) + y @ y / variance

    assert log_lambda == pytest.approx(optimize.minimize_scalar(deviance).x, abs=1e-6)
