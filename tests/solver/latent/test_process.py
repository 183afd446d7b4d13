"""The latent process at its limits, and its predictions."""

import numpy as np
import pytest
import solver_models as m
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_acedlnm._frame.grid.observations import axis_keys
from sklearn_acedlnm._solver import Process
from sklearn_acedlnm._terms.core.blocks import ProcessBlock, StrataBlock


def process(keys):
    return ProcessBlock(m.NO_PENALTY, keys)


def test_laml_is_the_restricted_likelihood_of_a_gaussian_model():
    rng = np.random.default_rng(0)
    keys = axis_keys(rng.integers(0, 2, 150), rng.integers(-60, 60, 150))
    x, y = rng.normal(size=150), np.sin(keys % 2**31 / 9) + 0.3 * rng.normal(size=150)
    solution = m.fit([m.dense(x), process(keys)], y, "gaussian")
    fitted, design = solution.process, np.column_stack([np.ones(150), x])
    covariance = fitted.sd**2 * fitted.rho ** np.abs(keys[:, None] - keys)
    covariance += np.exp(solution.psi) * np.eye(150)
    information = design.T @ np.linalg.solve(covariance, design)
    coef = np.linalg.solve(information, design.T @ np.linalg.solve(covariance, y))
    restricted = stats.multivariate_normal(design @ coef, covariance).logpdf(y)
    restricted -= 0.5 * np.linalg.slogdet(information / (2 * np.pi))[1]
    assert solution.laml == pytest.approx(restricted, abs=1e-6)
    assert_allclose(solution.coef[::-1], coef, 1e-6)


@pytest.mark.parametrize("family", ["negbin", "poisson", "gaussian", "binomial"])
def test_it_fades_out_on_independent_data(family):
    ratios, faded = [], 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        x = m.autoregression(rng, 600, 0.8, 1.0)
        y = m.simulate(family, 0.1 * x + 2 * (family != "binomial"), rng)
        fits = [m.fit([m.dense(x), *own], y, family) for own in ([process(np.arange(600))], [])]
        assert fits[0].converged and fits[0].laml > fits[1].laml - 1e-4
        ratios.append(np.sqrt(np.divide(*(fit.covariance.variances()[0] for fit in fits))))
        faded += fits[0].process.sd == 0
    assert faded and np.mean(ratios) < 1.05


@pytest.mark.parametrize("family", ["gaussian", "negbin"])
def test_a_random_walk_without_noise_is_an_ordinary_result(family):
    walk = 8 + 0.05 * np.cumsum(np.random.default_rng(0).normal(size=500))
    y = walk if family == "gaussian" else np.rint(np.exp(walk))
    solution = m.fit([m.smooth(np.arange(500.0)), process(np.arange(500))], y, family)
    fitted = solution.process
    assert solution.converged
    assert fitted.sd * np.sqrt(1 - fitted.rho**2) == pytest.approx(0.05, rel=0.15)


def test_site_effects_are_not_taken_for_a_long_memory():
    rng = np.random.default_rng(0)
    site, time = np.divmod(np.arange(4000), 400)
    y = rng.normal(size=10)[site] + m.autoregression(rng, 4000, 0.8, 0.15)
    y += 0.3 * rng.normal(size=4000)
    fitted = m.fit([m.random_effect(site), process(axis_keys(site, time))], y, "gaussian").process
    assert_allclose([fitted.rho, fitted.sd], [0.8, 0.15], 0.15)


@given(st.integers(0, 1000), st.floats(0.05, 0.99))
def test_predictions_are_the_conditional_normal(seed, rho):
    rng = np.random.default_rng(seed)
    keys = axis_keys(*np.divmod(np.arange(60), 20))
    seen = np.sort(rng.choice(40, 12, replace=False))  # never the third series
    prior = 4 * rho ** np.abs(keys[:, None] - keys)
    gain = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + np.eye(12))
    mean, covariance = gain @ rng.normal(size=12), prior - gain @ prior[seen]
    own = covariance[np.ix_(seen, seen)]
    following = np.append(own.diagonal(1), 0.0)
    fitted = Process(rho, 2.0, 1.0, keys[seen], mean[seen], own.diagonal(), following, -mean[seen])
    assert_allclose(fitted.predict(keys), [mean, covariance.diagonal(), -mean], 0, 1e-9)


def test_strata_give_the_conditional_likelihood():
    rng = np.random.default_rng(0)
    x, stratum = rng.normal(size=120), 2 * (np.arange(120) // 4)  # odd codes are unused
    y = rng.poisson(np.exp(2 + 0.3 * x + np.sin(stratum))).astype(float)
    solution = m.fit([m.dense(x), StrataBlock(m.NO_PENALTY, stratum)], y, "poisson")
    shares, counts = np.exp(solution.coef[0] * x).reshape(-1, 4), y.reshape(-1, 4)
    shares /= shares.sum(axis=1, keepdims=True)
    expected = stats.multinomial.logpmf(counts, counts.sum(axis=1), shares).sum()
    assert solution.loglik == pytest.approx(expected)
    assert solution.aic_df == pytest.approx(1.0)
    variance = solution.covariance.variances()[0]
    assert solution.laml == pytest.approx(expected + 0.5 * np.log(2 * np.pi * variance))


def test_a_column_that_strata_absorb_is_aliased():
    rng = np.random.default_rng(0)
    stratum = np.arange(200) // 4
    blocks = [m.dense(rng.normal(size=200), np.sin(stratum)), StrataBlock(m.NO_PENALTY, stratum)]
    solution = m.fit(blocks, 1.0 + rng.poisson(3, 200), "quasipoisson")
    assert solution.converged and solution.aliased.tolist() == [False, True, False]


def test_sparse_quasipoisson_counts_do_not_feed_the_process():
    rng = np.random.default_rng(0)
    y = m.simulate("quasipoisson", np.full(3000, -1.0), rng)
    solution = m.fit([process(np.arange(3000))], y, "quasipoisson")
    assert solution.process.sd < 0.5
    assert solution.scale == pytest.approx(np.exp(0.5), rel=0.15)
