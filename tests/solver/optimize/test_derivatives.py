"""Every analytic derivative against finite differences, and the likelihoods against scipy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from helpers import FAMILIES, TERMS, make_city, make_pipe, outcome_for
from sklearn_acedlnm import AceDLNMRegressor, DRFDLNMRegressor, Linear, RandomEffect
from sklearn_acedlnm._families import FAMILIES as BY_NAME
from sklearn_acedlnm._frame.table.tables import as_table
from sklearn_acedlnm._solver.optimize.problem import Problem
from sklearn_acedlnm._solver.search.starts import Starts

WIDE = [*TERMS, Linear("wind"), RandomEffect("block")]  # 40 blocks, so there is a diagonal tail
CASES = {
    **{family: ("pm", AceDLNMRegressor(family, TERMS, n_basis=8)) for family in FAMILIES},
    **{f"paper-{f}": ("pm", AceDLNMRegressor(f, TERMS, laml="paper")) for f in FAMILIES},
    "two": (["pm", "o3"], AceDLNMRegressor(terms=WIDE, n_basis=8)),
    "two-paper": (["pm", "o3"], AceDLNMRegressor(terms=WIDE, n_basis=8, laml="paper")),
    "by": (["pm", "o3"], AceDLNMRegressor(terms=WIDE, n_basis=6, by="half")),
    "by-own": ("pm", AceDLNMRegressor(terms=WIDE, by="half", shared_weights=False, fade=True)),
    "drf": ("pm", DRFDLNMRegressor(terms=WIDE, n_basis=(6, 5))),
}


def build(case):
    exposure, model = CASES[case]
    (X, y), (other, more) = make_city(), make_city(seed=1)
    rng = np.random.default_rng(0)
    X = X.assign(o3=other["pm"], wind=rng.uniform(size=700), block=X.index % 40, half=X.index % 2)
    y = outcome_for(model.family, y + more * (exposure != "pm"))
    table = as_table(make_pipe(model, exposure)[:-1].fit_transform(X), "test")
    fitting = model._design(table, y, rng.uniform(0.5, 2, 700), model.terms)
    arguments = fitting.solver_arguments(*model._settings().for_solver(fitting))
    del arguments["options"]
    problem = Problem(outcome=fitting.outcome, **arguments)
    start = problem.pilot
    if problem.lag_terms:
        starts = Starts(problem, start)
        start = starts.at(starts.shape("decay"))
    return problem, start


def central(function, x, directions, h):
    return np.array([(function(x + h * d) - function(x - h * d)) / (2 * h) for d in directions])


@pytest.mark.parametrize("case", [case for case in CASES if "paper" not in case])
def test_likelihood_gradient_and_hessian(case):
    problem, (expansion, parameters) = build(case)
    likelihood, coef, psi = problem.likelihood, expansion.point.coef, parameters[-1]
    directions = np.random.default_rng(0).normal(size=(6, len(coef)))
    slopes = central(lambda c: likelihood.evaluate(c, psi).loglik, coef, directions, 1e-6)
    assert_allclose(directions @ expansion.gradient, slopes, 1e-5)

    parts = [expansion.information, *filter(None, [expansion.second])]
    hessian = sum(part.submatrix(np.arange(len(coef))) for part in parts)
    bends = central(
        lambda c: likelihood.expand(likelihood.evaluate(c, psi)).gradient, coef, directions, 1e-7
    )
    assert_allclose(-directions @ hessian, bends, 1e-4, 1e-6 * np.abs(bends).max())


@pytest.mark.parametrize("n_columns", [1, 6])
@pytest.mark.parametrize("case", ["two", "by-own", "drf"])
def test_products_with_the_jacobian(case, n_columns):
    problem, (expansion, _) = build(case)
    likelihood, point, rng = problem.likelihood, expansion.point, np.random.default_rng(0)
    directions = rng.normal(size=(n_columns, len(point.coef)))
    slopes = central(likelihood.fixed_predictor, point.coef, directions, 1e-6)
    assert_allclose(likelihood.jacobian_times(point, directions.T), slopes.T, 1e-5, 1e-6)
    scores = rng.normal(size=slopes.T.shape)
    assert_allclose(directions @ likelihood.transpose_times(point, scores), slopes @ scores, 1e-5)


@pytest.mark.parametrize("case", CASES)
def test_laml_gradient(case):
    problem, (start, parameters) = build(case)
    criterion, finder = problem.criterion, problem.finder
    start = finder.solve(start, criterion.precision(parameters), 1e-12).expansion

    def evaluate(at):
        expansion = problem.likelihood.expand(problem.likelihood.evaluate(start.point.coef, at[-1]))
        return criterion.evaluate(at, finder.solve(expansion, criterion.precision(at), 1e-14))

    free = problem.box.lower < problem.box.upper
    expected = central(lambda at: evaluate(at).value, parameters, np.eye(len(free))[free], 1e-4)
    assert_allclose(evaluate(parameters).gradient[free], expected, 1e-4, 2e-5)


def test_outer_hessian_is_exact_for_a_linear_gaussian_model(monkeypatch):
    monkeypatch.setitem(CASES, "linear", ("pm", DRFDLNMRegressor("gaussian", WIDE, n_basis=(6, 5))))
    problem, (start, parameters) = build("linear")

    def evaluate(at):
        expansion = problem.likelihood.expand(problem.likelihood.evaluate(start.point.coef, at[-1]))
        mode = problem.finder.solve(expansion, problem.criterion.precision(at), 1e-14)
        return problem.criterion.evaluate(at, mode)

    expected = central(lambda at: evaluate(at).gradient, parameters, np.eye(len(parameters)), 1e-4)
    assert_allclose(-evaluate(parameters).curvature, expected, 1e-4, 1e-5)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("psi", [-1.0, 2.0, 5.0])
def test_family_rows(name, psi):
    family, rng = BY_NAME[name], np.random.default_rng(0)
    psi = psi if family.extra else 0.0
    y = outcome_for(name, rng.poisson(3, 30).astype(float))
    eta, weight = rng.normal(1, 1, 30), rng.uniform(0.5, 2, 30)

    def rows(eta, psi):
        out = np.empty((5, 30))
        sums = family.fill_rows(y, family.prepare(y), weight, eta, psi, out)
        return np.add(sums, family.saturated(y, weight, psi)), out

    sums, out = rows(eta, psi)
    if family.has_likelihood:
        law = family.distribution(family.mean(eta), psi)
        density = law.logpmf if family.discrete else law.logpdf
        assert sums[0] == pytest.approx(weight @ density(y), rel=1e-10)
        assert_allclose(law.var(), family.variance(family.mean(eta), psi))
    assert_allclose(
        out[0], central(lambda e: rows(e, psi)[0][0], eta, np.eye(30), 1e-5), 1e-5, 1e-8
    )
    (by_eta,) = central(lambda e: rows(e, psi)[1], eta, [1.0], 1e-5)
    assert_allclose([-out[1], out[2] * out[1]], by_eta[:2], 1e-6, 1e-9)
    if family.extra:
        (by_psi,) = central(lambda p: rows(eta, p)[1], psi, [1.0], 1e-5)
        assert_allclose([out[3], out[4] * out[1]], by_psi[:2], 1e-6, 1e-9)
        assert_allclose(sums[1:], central(lambda p: rows(eta, p)[0][:2], psi, [1.0], 1e-4)[0], 1e-6)


def test_negative_binomial_becomes_poisson_without_losing_digits():
    y, eta, weight = np.array([0.0, 3.0, 1e4]), np.log([0.5, 2.0, 1.01e4]), np.ones(3)
    poisson = BY_NAME["poisson"].log_likelihood(y, eta, weight, 0.0)
    assert BY_NAME["negbin"].log_likelihood(y, eta, weight, 35.0) == pytest.approx(
        poisson, abs=1e-9
    )
