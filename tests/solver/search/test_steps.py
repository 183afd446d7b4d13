"""The small products and steps, against dense algebra."""

import numpy as np
import pytest
import solver_models as models
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

from sklearn_acedlnm._solver.algebra.arrow import Pattern
from sklearn_acedlnm._solver.algebra.spheres import MAX_TURN, Spheres
from sklearn_acedlnm._solver.kernels import products
from sklearn_acedlnm._solver.optimize.pilot import log_lambda_for
from sklearn_acedlnm._solver.optimize.problem import Problem
from sklearn_acedlnm._solver.search.screen import steps
from sklearn_acedlnm._solver.search.screen.derivatives import TermDerivatives


@pytest.mark.parametrize("n_rows", [1, 64, 131])
@pytest.mark.parametrize(("n_left", "n_right"), [(4, 4), (12, 8), (8, 20)])
def test_products_are_numpy_s(n_rows, n_left, n_right):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(n_rows, n_left)), rng.normal(size=(n_rows, n_right))
    product, gram = np.ones((n_left + 1, n_right)), np.zeros((n_right, n_right))
    products.add_product(left, right, product)
    products.add_gram(right, right, 0, n_right, gram)
    assert_allclose(product - 1, np.vstack([left.T @ right, np.zeros(n_right)]), atol=1e-12)
    assert_allclose(np.tril(gram), np.tril(right.T @ right), atol=1e-12)


@pytest.mark.parametrize("n_rows", [5, 1024, 1100])
@pytest.mark.parametrize("order", ["C", "F"])
def test_products_in_stacked_runs_of_rows_are_the_plain_ones(n_rows, order):
    rng = np.random.default_rng(0)
    tall, other = (np.array(rng.normal(size=(n_rows, k)), order=order) for k in (7, 3))
    small, out = rng.normal(size=(7, 3)), np.zeros((n_rows, 5))
    products.tall_product(tall, small, out=out[:, 1:4])
    assert_allclose(out, np.pad(tall @ small, [(0, 0), (1, 1)]), atol=1e-12)
    assert_allclose(products.tall_gram(tall, other), tall.T @ other, atol=1e-11)


def test_a_screen_s_step_is_that_in_a_basis_of_the_tangent_space():
    rng, k, size, ridge = np.random.default_rng(0), 5, 9, 0.7
    jacobian, second = rng.normal(size=(40, size)), np.cov(rng.normal(size=(size, 20)))
    information, (gradient, coef) = jacobian.T @ jacobian, rng.normal(size=(2, size))
    coef[:k] /= np.linalg.norm(coef[:k])
    sphere = 1.0 * (np.arange(size) < k)
    penalty = (1 - sphere) * rng.uniform(1, 2, size)
    precision, tangent = np.e * penalty, linalg.null_space([coef * sphere])
    slope = gradient - precision * coef

    def restricted(matrix, on_sphere):
        return tangent.T @ (matrix + np.diag(precision + on_sphere * sphere)) @ tangent

    limit, ranks = np.full(1, 20.0), np.array([size - k])
    prior = steps.TermPrior(k, penalty[None], ranks, np.zeros(size), -limit, limit, ridge)
    derivatives = TermDerivatives(gradient, np.tril(information), np.tril(second))
    step, room = np.empty(size), steps.StepRoom.empty(k, size)
    decrement = steps.newton_step(prior, derivatives, coef, precision, step, room)
    hessian = restricted(information + second, slope @ (coef * sphere))
    assert_allclose(step, tangent @ np.linalg.solve(hessian, tangent.T @ slope))
    assert decrement == pytest.approx(slope @ step)

    log_lambda = np.ones(1)
    smoothing = steps.Smoothing(log_lambda, stretch=np.zeros(1))
    log_determinant, _, _ = steps.update_smoothing(
        prior, derivatives, coef, precision, smoothing, True, room
    )
    covariance = tangent @ np.linalg.solve(restricted(information, ridge), tangent.T)
    df = size - k - precision @ covariance.diagonal()
    assert log_determinant == pytest.approx(np.linalg.slogdet(restricted(information, ridge))[1])
    assert log_lambda == pytest.approx(np.log(df / (penalty @ (coef + covariance @ slope) ** 2)))


@given(st.integers(0, 1000), st.integers(1, 30))
def test_a_starting_lambda_leaves_about_the_degrees_of_freedom_asked_for(seed, size):
    ratios = np.exp(np.random.default_rng(seed).normal(5, 3, size))
    left = (ratios / (ratios + np.exp(log_lambda_for(ratios, 2.0)))).sum()
    assert left == pytest.approx(min(2.0, size / 2), rel=0.15)  # it interpolates whole steps


def test_the_penalized_information_is_a_schur_complement_over_the_penalty():
    design, penalty = np.random.default_rng(0).normal(size=(30, 4)), np.array([2.0, 0.0, 3.0, 5.0])
    information, rough = design.T @ design, penalty > 0
    found = steps.penalized_information(information, penalty, np.zeros(4))
    net = np.linalg.inv(np.linalg.inv(information)[rough][:, rough])
    assert_allclose(found, net / np.sqrt(np.outer(penalty[rough], penalty[rough])))


def test_a_refit_of_f_is_penalized_least_squares():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 300, 5))
    lag = models.lag(x)
    blocks = [lag, models.curve(lag, multiplier=z[:, 0]), models.dense(z[:, 1])]
    y = z[:, 0] * x[:, 1] ** 2 + rng.normal(size=300)
    problem = Problem(*models.arguments(blocks, y, "gaussian"))
    coef, run = problem.pilot.expansion.point.coef.copy(), problem.slices[2]
    coef[problem.slices[1]] = [0.6, 0.8, 0, 0, 0]
    precision, point = np.full(len(coef), 0.3), problem.likelihood.evaluate(coef, 0.0)
    refitted = problem.finder.refit_curve(point, precision, 0.0).coef

    def eta(coef):
        return models.predictor(blocks, problem.slices, coef, len(y))

    design = models.central(eta, coef, np.eye(len(coef))[run], 1.0).T
    residual = y - eta(coef) + design @ coef[run]
    coef[run] = np.linalg.solve(design.T @ design + np.diag(precision[run]), design.T @ residual)
    assert_allclose(refitted, coef, atol=1e-9)


def test_a_long_turn_shortens_the_step_of_its_own_level_only():
    spheres = Spheres([slice(1, 3), slice(4, 6)], Pattern(1, 2, 3, np.arange(6)))
    step = np.array([1.0, 0.0, 4 * MAX_TURN, 8.0, 0.1, 0.1, 8.0])
    assert_allclose(spheres.shortened(step), step / [1, 4, 4, 4, 1, 1, 1])
