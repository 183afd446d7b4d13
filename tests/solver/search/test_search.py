"""The search for the best mode of the lag weights."""

import numpy as np
import pytest
import solver_models as models
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from helpers import make_pipe, means
from sklearn_acedlnm import AceDLNMRegressor, Autoregressive, Cyclic, Factor, Smooth
from sklearn_acedlnm._jit import kernel
from sklearn_acedlnm._solver import Options, solution
from sklearn_acedlnm._solver.optimize.problem import Problem, Start
from sklearn_acedlnm._solver.search import strategy as search
from sklearn_acedlnm._solver.search.screen import Multistart, SingleIndexModel, screens_at, start_at
from sklearn_acedlnm._solver.search.screen.compiled_ascent import AscentRoom
from sklearn_acedlnm._solver.search.screen.derivatives import curve_equations, term_derivatives
from sklearn_acedlnm._solver.search.screen.nystrom import nystrom_factor
from sklearn_acedlnm._splines.cubic import cubic_matrix
from sklearn_acedlnm._terms.core import blocks as b
from sklearn_acedlnm.simulation import make_ace

N, K = 600, 5
FIRST, SECOND = np.array([[3, 1, 0, 0, 0], [-1, 3, 0, 0, 0]]) / np.sqrt(10)


def searched(blocks, y, family="gaussian", n_starts=None):
    found = search.Search(
        Problem(*models.arguments(blocks, y, family)), Options(200, 1e-6, n_starts)
    )
    found.run()
    return found


def weights(found, number=0):
    return found.best_coef[list(found.weight_runs.values())[number]]


def ace(features, **keywords):
    lag = models.lag(features, **keywords)
    return [lag, models.curve(lag, **keywords)]


def two_modes(seed=0, ratio=1.5):
    """An outcome that is a line in one index and, ``ratio`` times as strongly, a U in another."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(N, K))
    bend = ((x @ SECOND) ** 2 - 1) / np.sqrt(2)
    return x, 0.4 * (x @ FIRST + ratio * bend) + rng.normal(size=N)


def test_the_working_model_has_the_derivatives_of_its_likelihood():
    x, y = two_modes()
    rng, problem = np.random.default_rng(0), Problem(*models.arguments(ace(x), y, "gaussian"))
    lag, curve = problem.blocks[1:]
    integrals = 3 * lag.integrals(np.arange(N))  # so that rows lie beyond the knots, too
    weight, factor = rng.uniform(1, 2, N), rng.normal(size=(N, 2)) / 50
    model = SingleIndexModel(problem, problem.lag_terms[0], integrals, weight, y, factor)
    precision = np.diag(weight) - factor @ factor.T

    def values(coef):
        return cubic_matrix(integrals @ coef[:K] + lag.origin, 3) @ curve.basis @ coef[K:]

    compiled = kernel(term_derivatives)

    def expand(coef):
        equations, sums, derivatives, *_ = AscentRoom.empty(model.likelihood, model.prior)
        curve_equations(model.likelihood, coef[:K], equations)
        compiled(model.likelihood, equations, coef[K:], np.zeros(len(coef)), sums, derivatives)
        return derivatives

    coef = np.concatenate([FIRST, rng.normal(size=curve.size)])
    assert (np.abs(integrals @ FIRST) > lag.origin).any()
    gradient, information, second = expand(coef)
    jacobian = models.central(values, coef, np.eye(len(coef)), 1e-6).T
    hessian = models.central(lambda at: expand(at)[0], coef, np.eye(len(coef)), 1e-7)
    assert_allclose(gradient, jacobian.T @ (y - precision @ values(coef)), 1e-6, 1e-6)
    assert_allclose(np.tril(information), np.tril(jacobian.T @ precision @ jacobian), 1e-6, 1e-5)
    assert_allclose(np.tril(information + second), -np.tril(hessian), 1e-5, 1e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(20, 60))
def test_the_nystrom_factor_is_exact_on_its_columns_and_leaves_a_precision(seed, n_rows):
    rng = np.random.default_rng(seed)
    design, weight = rng.normal(size=(60, 6)), rng.uniform(0.5, 2, 60)
    columns = design[:, :3] + rng.normal(size=(60, 3))
    weighted = weight[:, None] * design
    smoother = design @ np.linalg.solve(design.T @ weighted + np.eye(6), weighted.T)
    smoothed = smoother @ columns
    factor = nystrom_factor(columns, smoothed, weight)
    assert_allclose(factor @ (factor.T @ columns), weight[:, None] * smoothed, atol=1e-8)
    part = nystrom_factor(columns[:n_rows], smoothed[:n_rows], weight[:n_rows])
    assert np.linalg.eigvalsh(np.diag(weight[:n_rows]) - part @ part.T).min() > -1e-8


def confounded(nuisance):
    """The blocks, outcome and family of two modes beside another term."""
    rng, time = np.random.default_rng(1), np.arange(N)
    x, y = two_modes()
    x[:, 0] += np.sin(time / 40)  # confounded with what the other terms take
    y += np.sin(time / 40) + models.autoregression(rng, N, 0.9, 0.5)
    other = {
        "smooth": models.smooth(1.0 * time, 15),
        "process": b.ProcessBlock(models.NO_PENALTY, time),
        "strata": b.StrataBlock(models.NO_PENALTY, time // 10),
    }[nuisance]
    family = "poisson" if nuisance == "strata" else "gaussian"
    y = np.rint(400 * np.exp(y / 20)) if nuisance == "strata" else y
    return [*ace(x), other], y, family


@pytest.mark.parametrize("nuisance", ["smooth", "process", "strata"])
def test_a_screen_sees_the_other_terms_at_their_optimum_wherever_they_are(nuisance):
    blocks, y, family = confounded(nuisance)
    problem = Problem(*models.arguments([*blocks, models.dense(np.cos(np.arange(N)))], y, family))
    (expansion, parameters), scores = problem.pilot, []
    for error in (0.0, 0.002):
        coef = expansion.point.coef.copy()
        coef[problem.slices[-1]] += error
        base = Start(problem.expand_at(coef, parameters, expansion.point), parameters)
        (screen,) = screens_at(problem, problem.lag_terms, base)
        weight, factor = (
            problem.likelihood.by_row(base.expansion.point, "weight"),
            screen.model.likelihood.factor,
        )
        assert_allclose(factor @ factor.sum(axis=0), weight, 1e-3)  # a constant says nothing
        effect, likelihood = screen.effect, screen.model.likelihood
        scores.append(likelihood.linear - likelihood.weight * effect + factor @ (effect @ factor))
    assert np.abs(scores[1] - scores[0]).max() < 0.1 * error * weight.mean()


@pytest.mark.parametrize("nuisance", ["smooth", "process", "strata"])
def test_the_screen_predicts_the_gap_between_modes_in_the_whole_model(nuisance):
    found = searched(*confounded(nuisance))
    problem, base = found.problem, found.best_fit()
    (screen,) = screens_at(problem, problem.lag_terms, base)
    rival = screen.model.estimate(screen.model.ascend(FIRST).iterates, -1)
    assert abs(rival.weights @ weights(found)) < 0.9

    expansion, parameters = start_at(problem, base, [(screen, rival)])
    mode = problem.finder.solve(expansion, problem.criterion.precision(parameters), 1e-6)
    gap = found.best.current.value - problem.criterion.evaluate(parameters, mode).value
    assert gap > 5
    assert screen.base_laml - rival.laml == pytest.approx(gap, rel=0.15)


@pytest.mark.parametrize("process", [False, True])
def test_a_start_leaves_the_other_terms_at_their_optimum_if_the_likelihood_is_quadratic(process):
    (x, y), time = two_modes(), np.arange(N)
    x[:, 0] += np.sin(time / 40)
    y += models.autoregression(np.random.default_rng(1), N, 0.9, 0.5)
    others = [models.smooth(1.0 * time, 15), *[b.ProcessBlock(models.NO_PENALTY, time)] * process]
    problem = Problem(*models.arguments([*ace(x), *others], y, "gaussian"))
    (screen,) = screens_at(problem, problem.lag_terms, problem.pilot)
    screen.follow(SECOND)
    expansion, parameters = start_at(problem, problem.pilot, [(screen, screen.modes()[0])])
    gradient = expansion.gradient - problem.criterion.precision(parameters) * expansion.point.coef
    held = problem.finder.spheres.mask > 0
    system = problem.finder.held_system(expansion, problem.criterion.precision(parameters), held)
    assert screen.gain() > 20
    assert gradient @ system.solve(gradient) < 0.1


def test_the_default_finds_the_mode_that_one_start_misses():
    x, y = two_modes()
    default, one, many = (searched(ace(x), y, n_starts=n) for n in (None, 1, 12))
    assert abs(weights(default) @ SECOND) > 0.95 > 0.5 > abs(weights(one) @ SECOND)
    assert default.best.current.value == pytest.approx(many.best.current.value, abs=1e-3)
    assert default.problem.likelihood.n_hessians < many.problem.likelihood.n_hessians / 4


def equal_modes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N // 2, K))
    # A U along one diagonal and a cap along the other, made equally strong by symmetry.
    y = 0.6 * x[:, 0] * x[:, 1] + rng.normal(size=N // 2)
    x, y = np.vstack([x, x * [1, -1, 1, 1, 1]]), np.concatenate([y, -y])
    return searched(ace(x), y)


def test_a_rival_s_kept_hessian_is_the_one_that_a_new_pass_gives():
    found = equal_modes()
    found._add_maximum(found.best.current)  # converged, so its Hessian is kept
    found.rivals = lambda: found.maxima[-1:]
    assert found.maxima[-1].laplace
    (kept,) = solution._rivals(found, 1.0)
    found.maxima[-1].laplace = None
    (anew,), index = solution._rivals(found, 1.0), np.arange(len(kept.coef))
    assert_allclose(kept.coef, anew.coef, 1e-9)
    assert_allclose(kept.covariance.of(index), anew.covariance.of(index), 1e-9)


def test_a_close_mode_is_a_rival():
    found = equal_modes()
    (rival,) = found.rivals()
    assert found.least_cosine(rival.coef, found.best_coef) < 0.5
    assert found.rival_gaps() == pytest.approx(found.best.current.value - rival.value)


def test_each_level_finds_its_own_mode_at_a_cost_that_does_not_grow():
    def fit(n_levels):
        x, y = map(
            np.concatenate,
            zip(*(two_modes(k, 2.0 * (k % 2)) for k in range(n_levels)), strict=True),
        )
        codes = np.repeat(np.arange(n_levels), N)
        lags = [models.lag(x, level=level) for level in models.levels(codes)]
        curves = [models.curve(lag, level=lag.level) for lag in lags]
        return searched([*lags, *curves, models.factor(codes)], y)

    few, many = fit(2), fit(8)
    assert all(abs(weights(many, k) @ [FIRST, SECOND][k % 2]) > 0.9 for k in range(8))
    assert many.problem.likelihood.n_hessians < 2.5 * few.problem.likelihood.n_hessians


def test_of_two_correlated_exposures_the_true_one_takes_the_effect_in_either_order():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, K))
    proxy, y = x + 0.5 * rng.normal(size=(N, K)), (x @ SECOND) ** 2 + rng.normal(size=N)
    first, second = searched([*ace(x), *ace(proxy)], y), searched([*ace(proxy), *ace(x)], y)
    assert abs(weights(first) @ SECOND) > 0.99 and abs(weights(second, 1) @ SECOND) > 0.99
    assert first.best.current.value == pytest.approx(second.best.current.value, abs=1e-3)


@pytest.mark.parametrize("ratio", [0.0, 1.5])
def test_a_fit_too_large_to_screen_takes_one_ascent_only_if_it_has_one_mode(monkeypatch, ratio):
    x, y = two_modes(ratio=ratio)
    y += 2 * x @ FIRST * (ratio == 0)
    expected = searched(ace(x), y).best.current.value
    monkeypatch.setattr(search, "MAX_SCREENED_ROWS", 0)
    found = searched(ace(x), y)
    assert found.best.current.value == pytest.approx(expected, abs=1e-3)
    assert (found.n_tried == 1) == (ratio == 0)


def test_a_start_that_joins_an_earlier_path_adds_no_maximum():
    x, y = two_modes()
    problem = Problem(*models.arguments(ace(x), y, "gaussian"))
    screen = Multistart(screens_at(problem, problem.lag_terms, problem.pilot)[0].model)
    assert len(screen.follow(SECOND)) > 1 == len(screen.follow(-SECOND))
    assert screen.n_maxima == 1


def highest_mean_beside_a_reported_rival(chicago, outcome, max_lag):
    terms = [Smooth("date"), Smooth("temp"), Cyclic("month", period=12), Factor("dow")]
    pipe = make_pipe(AceDLNMRegressor(terms=terms), "o3", "date", max_lag)
    pipe.fit(chicago, chicago[outcome])
    assert "single out a few extreme days" in str(pipe[-1].summary())
    return np.nanmax(means(pipe, chicago))


@pytest.mark.parametrize("max_lag", [7, 14])
def test_weights_that_make_ozone_explain_the_heat_wave_are_reported_and_not_used(chicago, max_lag):
    # 411 died on 15 July 1995.
    assert highest_mean_beside_a_reported_rival(chicago, "death", max_lag) < 200


@pytest.mark.parametrize(
    ("exposure", "max_lag", "outcome", "rows", "process"),
    [
        ("dptp", 1, "cvd", slice(None), False),  # only the last ascent leaves a plateau
        ("dptp", 10, "death", slice(2000, 4200), True),  # the process would take it
    ],
)
def test_the_default_matches_many_starts_beside_a_heat_wave(
    chicago, exposure, max_lag, outcome, rows, process
):
    terms = [Smooth("date"), Smooth("temp"), Cyclic("month", period=12), Factor("dow")]
    terms += [Autoregressive("date")] * process

    def laml(**options):
        pipe = make_pipe(AceDLNMRegressor(terms=terms, **options), exposure, "date", max_lag)
        return pipe.fit(chicago[rows], chicago[outcome][rows])[-1].laml_

    assert laml() > laml(n_starts=36, tol=0.01) - 1


@pytest.mark.parametrize("max_lag", [3, 14])
def test_perturbed_starts_do_not_lead_ozone_to_the_heat_wave(chicago, max_lag):
    assert highest_mean_beside_a_reported_rival(chicago, "cvd", max_lag) < chicago["cvd"].max() / 2


@pytest.mark.parametrize("seed", [399, 607])
def test_an_ascent_settles_where_its_mode_ceases_to_exist(seed):
    # Two lags say little of w, and on these data LAML rises up to such an edge.
    data = make_ace(f=lambda ace: 3 + 0.012 * ace, max_lag=1, random_state=seed)
    pipe = data.pipeline(AceDLNMRegressor(terms=[Smooth("time", 10)], max_iter=100))
    assert pipe.fit(data.X, data.y)[-1].converged_
