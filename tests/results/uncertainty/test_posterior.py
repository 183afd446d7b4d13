"""The mixture over smoothing parameters and modes, against dense algebra and known truths."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from sklearn_acedlnm._results.uncertainty import Posterior, Sampling, sample_limits
from sklearn_acedlnm._results.uncertainty.mixture import NormalMixture
from sklearn_acedlnm._results.uncertainty.smoothing import N_NODES, SmoothingPath
from sklearn_acedlnm._solver.covariance.blocked import Covariance
from sklearn_acedlnm._solver.solution import Rival
from sklearn_acedlnm._terms.core.linearization import Linearization
from sklearn_acedlnm.simulation import make_ace, score_fit

AUTO, PLAIN = Sampling(40_000, "auto", False), Sampling(40_000, False, False)
SIZE, ROUGHNESS = 8, np.r_[0.0, 0.0, np.arange(1.0, 7.0) ** 4]


def dense(matrix):
    empty = np.zeros((0, 1, len(matrix)))
    return Covariance(matrix, empty, empty[..., :1], np.zeros(0, int))


class Regression:
    """Normal outcomes of unit variance, with penalized blocks side by side."""

    def __init__(self, n_blocks, bend=0.1, seed=0):
        rng, self.n_blocks = np.random.default_rng(seed), n_blocks
        design = rng.normal(size=(200, n_blocks * SIZE))
        truth = np.tile(np.r_[1.0, 1.0, bend / np.sqrt(ROUGHNESS[2:])], n_blocks)
        self.information = design.T @ design
        self.score = design.T @ (design @ truth + rng.normal(size=200))
        self.contrasts = rng.normal(size=(5, n_blocks * SIZE))

    def at(self, penalty):
        """Return the mode, the covariance and the log marginal likelihood."""
        covariance = np.linalg.inv(self.information + np.diag(penalty))
        coef = covariance @ self.score
        twice = coef @ self.score + np.log(penalty[penalty > 0]).sum()
        return coef, covariance, (twice + np.linalg.slogdet(covariance)[1]) / 2

    def posterior(self, smoothing, role="lag weights"):
        coef, covariance, laml = self.at(np.kron(smoothing, ROUGHNESS))
        precisions = [(k * SIZE + np.arange(SIZE), x * ROUGHNESS) for k, x in enumerate(smoothing)]
        return Posterior(
            coef, dense(covariance), dense(covariance), precisions, [role] * self.n_blocks,
            np.ones(self.n_blocks, bool), 0 * coef, laml, [], [], 0,
        )  # fmt: skip

    def quantity(self, coef):
        return Linearization.linear(self.contrasts, coef)

    def exact_limits(self, role, estimate):
        """Integrate over a full grid of the log lambdas."""

        def excess_df(x, k):
            penalty = np.kron(
                np.exp(np.where(np.arange(self.n_blocks) == k, x, estimate)), ROUGHNESS
            )
            df = (penalty > 0) - penalty * self.at(penalty)[1].diagonal()
            return df.reshape(-1, SIZE)[k].sum() - 4

        centres = [optimize.brentq(excess_df, -9, 9, (k,)) for k in np.arange(self.n_blocks)]
        axis, rows = np.arange(-6.0, 18.0, 0.5), []
        for point in np.stack(np.meshgrid(*[axis] * self.n_blocks), -1).reshape(-1, self.n_blocks):
            penalty = np.kron(np.exp(point), ROUGHNESS)
            coef, covariance, laml = self.at(penalty)
            df = ((penalty > 0) - penalty * covariance.diagonal()).reshape(-1, SIZE).sum(axis=1)
            prior = (
                -abs(point - centres) / 2 if role == "lag weights" else np.log(df / (1 + df)) / 2
            )
            variances = np.diag(self.contrasts @ covariance @ self.contrasts.T)
            rows.append((laml + prior.sum(), self.contrasts @ coef, variances))
        density, means, variances = map(np.array, zip(*rows, strict=True))
        weights = np.exp(density - density.max())
        return NormalMixture(weights / weights.sum(), means, variances).interval(0.95)


@given(st.integers(0, 999), st.sampled_from([1e-6, 0.025, 0.4]), st.sampled_from([0.1, 3, 100]))
def test_mixture_quantiles_solve_the_distribution_function(seed, probability, spread):
    rng = np.random.default_rng(seed)
    weights, means = rng.dirichlet(np.ones(4)), spread * rng.normal(size=(4, 3))
    deviations = np.exp(rng.normal(size=(4, 3)))
    found = NormalMixture(weights, means, deviations**2).quantile(probability)
    assert_allclose(weights @ stats.norm.cdf(found, means, deviations), probability, 1e-3)


@pytest.mark.parametrize("probability", [0.025, 0.25])
def test_the_quantiles_of_rugged_mixtures_are_found(probability):
    rng = np.random.default_rng(0)
    weights, means = rng.dirichlet(np.ones(26)), rng.normal(0, 3, (26, 20_000))
    deviations = np.exp(rng.normal(0, 1.5, means.shape))
    found = NormalMixture(weights, means, deviations**2).quantile(probability)
    assert np.abs(weights @ special.ndtr((found - means) / deviations) - probability).max() < 1e-6


@pytest.mark.parametrize("overlap", [0.0, 30.0])
def test_each_node_is_the_fit_at_another_lambda(overlap):
    model, own, others = Regression(1), 50 * ROUGHNESS, overlap * (np.arange(SIZE) % 2)
    coef, covariance, _ = model.at(own + others)
    at = np.arange(2, SIZE)
    path = SmoothingPath(at, covariance[2:, 2:], coef[at], own[at], others[at])
    nodes = path.nodes(path.curve_prior())
    loadings, logs = covariance[:, at] @ nodes.directions, []
    for shift, growth in zip(nodes.shifts, nodes.growths, strict=True):
        moved = covariance + loadings * growth @ loadings.T
        penalty = np.diag(np.linalg.inv(moved) - model.information)
        logs.append(np.log((penalty - others)[2] / own[2]))
        refit = model.at(np.exp(logs[-1]) * own + others)
        assert_allclose(coef + loadings @ shift, refit[0], atol=1e-8)
        assert_allclose(moved, refit[1], atol=1e-10)
    grid = np.arange(-12, 20, 0.05)
    density = np.empty(len(grid))
    for k, factor in enumerate(np.exp(grid)):
        _, moved, laml = model.at(factor * own + others)
        df = factor * own[at] @ (1 / (factor * own + others)[at] - moved.diagonal()[at])
        density[k] = laml + np.log(df / (1 + df)) / 2
    mass = np.cumsum(np.exp(density - density.max()))
    levels = np.interp(logs, grid + 0.025, mass / mass[-1])
    assert_allclose(levels, (np.arange(N_NODES) + 0.5) / N_NODES, atol=0.005)


@pytest.mark.parametrize("role", ["lag weights", "exposure"])
@pytest.mark.parametrize(("n_blocks", "bend"), [(1, 0.0), (1, 0.5), (2, 0.1)])
def test_limits_match_integration_over_every_lambda(n_blocks, bend, role):
    model = Regression(n_blocks, bend)
    best = optimize.minimize(
        lambda x: -model.at(np.kron(np.exp(x), ROUGHNESS))[2], np.full(n_blocks, 3.0)
    )
    posterior = model.posterior(np.exp(best.x), role)
    exact = np.array(model.exact_limits(role, best.x))
    limits = posterior.limits(model.quantity, "comparison", AUTO, 0.95)
    drawn = sample_limits(posterior.samples(model.quantity, "comparison", AUTO), 0.95)
    for ours in (limits, drawn):
        assert_allclose((ours[1:] - exact) / np.ptp(exact, axis=0), 0, atol=0.04)


@pytest.mark.parametrize(
    ("slope", "bend", "straight"), [(1, 0.0, False), (3, 0.0, True), (3, 1.0, False)]
)
def test_a_band_takes_f_as_straight_only_if_no_bend_that_matters_is_possible(slope, bend, straight):
    model = Regression(1, bend)
    model.score += (slope - 1) * model.information[:, :2].sum(axis=1)
    best = optimize.minimize(lambda x: -model.at(np.exp(x) * ROUGHNESS)[2], [3.0])
    posterior = model.posterior(np.exp(best.x), "exposure")
    limits = posterior.limits(model.quantity, "response", AUTO._replace(expects_line=True), 0.95)
    expected = posterior.limits(model.quantity, "response", AUTO, 0.95)[1:]
    if straight:
        covariance, contrasts = np.linalg.inv(model.information[:2, :2]), model.contrasts[:, :2]
        errors = np.sqrt(np.diag(contrasts @ covariance @ contrasts.T))
        expected = stats.norm.interval(0.95, contrasts @ covariance @ model.score[:2], errors)
    assert_allclose(limits[1:], expected, atol=1e-3)


def test_an_infinite_lambda_gives_the_limits_of_a_large_one():
    """A fit stops where a line has about 1e-7 df to spare, which here is at 1e9."""
    model = Regression(1, 0.0)
    large, infinite = (
        model.posterior([x]).limits(model.quantity, "comparison", AUTO, 0.95) for x in (1e6, 1e10)
    )
    assert_allclose(infinite, large, atol=1e-3)


def test_many_lambdas_do_not_depend_on_their_order_or_on_other_values():
    model = Regression(5)
    model.contrasts[0, SIZE:] = 0.0
    posterior = model.posterior([30.0, 1e3, 1e9, 100.0, 10.0])
    limits = posterior.limits(model.quantity, "comparison", AUTO, 0.95)
    backwards = replace(posterior, precisions=posterior.precisions[::-1])
    assert_allclose(backwards.limits(model.quantity, "comparison", AUTO, 0.95), limits)
    alone = posterior.limits(lambda coef: model.quantity(coef)[:1], "comparison", AUTO, 0.95)
    assert_allclose(alone, limits[:, :1])
    drawn = sample_limits(posterior.samples(model.quantity, "comparison", AUTO), 0.95)
    assert_allclose(((drawn - limits) / (limits[2] - limits[1]))[:, 1:], 0, atol=0.03)


def test_without_a_lambda_that_counts_the_limits_are_walds():
    model = Regression(1)
    posterior = model.posterior([100.0])
    error = np.sqrt(np.diag(model.contrasts @ posterior.model.core @ model.contrasts.T))
    wald = stats.norm.interval(0.9, model.contrasts @ posterior.coef, error)
    for each, sampling in [
        (posterior, PLAIN),
        (replace(posterior, estimated=np.array([False])), AUTO),
        (replace(posterior, roles=["covariate"]), AUTO),
    ]:
        assert_allclose(each.limits(model.quantity, "level", sampling, 0.9)[1:], wald, 1e-12)


def test_a_rival_mode_counts_by_its_laml():
    model = Regression(1)
    posterior = replace(model.posterior([100.0]), estimated=np.array([False]))
    rival = Rival(posterior.coef + 50, posterior.model, posterior.precisions, posterior.laml - 2)
    both = replace(posterior, rivals=[rival])

    def first(coef):
        return Linearization.linear(np.eye(1, SIZE), coef)

    share, error = 1 / (1 + np.exp(2)), np.sqrt(posterior.model.core[0, 0])
    estimate, _, upper = both.limits(first, "comparison", AUTO, 0.95)[:, 0]
    assert estimate == posterior.coef[0]
    assert upper == pytest.approx(stats.norm.isf(0.025 / share, estimate + 50, error))
    far = both.samples(first, "comparison", AUTO)[1:] > estimate + 25
    assert far.mean() == pytest.approx(share, abs=1e-4)
    assert both.limits(first, "comparison", PLAIN, 0.95)[2, 0] < estimate + 1


@given(st.integers(0, 999), st.sampled_from([0.01, 0.5, 0.95, 0.999]))
def test_robust_limits_hold_the_models_which_hold_the_estimate(seed, level):
    model = Regression(2, seed=seed)
    posterior, scales = model.posterior([1e8, 30.0]), np.linspace(0.5, 1.5, 2 * SIZE)
    posterior.sandwich = dense(posterior.model.core * np.outer(scales, scales))
    (estimate, lower, upper), robust = (
        posterior.limits(model.quantity, "comparison", AUTO._replace(robust=flag), level)
        for flag in (False, True)
    )
    assert (np.diff([robust[1], lower, estimate, upper, robust[2]], axis=0) >= 0).all()


def test_bands_are_smooth_and_do_not_depend_on_the_draws(fitted):
    model = fitted[-1]
    band = model.lag_weights(np.linspace(0, 8, 801))
    for limit in ("lower", "upper"):
        # Halving the step quarters the second differences of a smooth curve, and not of a kink.
        fine, coarse = (np.abs(np.diff(band[limit][::step], 2)).max() for step in (1, 2))
        assert fine < 0.3 * coarse
    other = type(model).__new__(type(model))
    other.__setstate__(model.__getstate__())
    assert other.set_params(n_draws=50).lag_weights(band["lag"]).equals(band)


def test_curves_that_were_shrunk_to_lines_are_still_covered():
    scores = {False: [], True: []}
    for seed in range(24):
        data = make_ace(f=lambda ace: 3 + 0.17 * np.sqrt(ace), random_state=seed)
        pipe = data.pipeline().fit(data.X, data.y)
        for choice, rows in scores.items():
            pipe[-1].set_params(smoothing_uncertainty=choice)
            rows.append([each["coverage"] for each in score_fit(pipe, data, ("w", "f")).values()])
    assert (np.mean(scores[False], axis=0) < 0.85).all()
    assert (np.mean(scores[True], axis=0) > 0.9).all()


@pytest.mark.parametrize(("added", "expected"), [(-0.99, 4 * 0.01), (0.0, 4.0), (2.0, 6.0)])
def test_a_process_that_makes_up_for_the_trend_does_so_for_its_sandwich_too(added, expected):
    posterior, robust = Regression(1).posterior([1.0]), Sampling(100, False, True)
    posterior.model, posterior.sandwich = dense(np.eye(SIZE)), dense(4 * np.eye(SIZE))
    limits = posterior.row_limits(
        Linearization.of(np.zeros(1), np.ones((1, 1))), added, robust, 0.95
    )
    assert_allclose(limits[1:, 0], stats.norm.interval(0.95, 0, np.sqrt(expected)))
