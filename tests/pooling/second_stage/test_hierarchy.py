"""The hierarchical model, against the joint normal distribution written out in full."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

from sklearn_acedlnm._pooling.meta_regression import Distribution, NestingLevel, SiteEstimates
from sklearn_acedlnm._pooling.second_stage.sample import DatedScores, SiteSample
from sklearn_acedlnm._pooling.second_stage.shared_errors import (
    common_error,
    overcount,
    shared_errors,
)
from sklearn_acedlnm._pooling.second_stage.variances import (
    Structure,
    _derivatives,
    _fit_at,
    best_variances,
    pooled_coefficients,
)

N, K = 6, 3
studies = given(seed=st.integers(0, 10**6), nested=st.booleans())
few = settings(max_examples=8, deadline=None, derandomize=True)


def study(seed, nested):
    """Return six sites with a moderator, of which the first does not see one direction."""
    rng = np.random.default_rng(seed)
    root, z = rng.normal(size=(N, K, K)), 2 * rng.normal(size=(N, K))
    root[0, -1], z[0, -1] = 0, 0
    design = np.column_stack([np.ones(N), rng.normal(size=N)])
    levels = [NestingLevel(np.arange(N) % 3)] * nested + [NestingLevel(np.arange(N))]
    sample = SiteSample(SiteEstimates(root, z), design, levels, {}, 1)
    direction = rng.normal(size=K)
    components = np.array([np.eye(K), np.outer(direction, direction)])
    structure = Structure(np.kron(np.eye(2), [1, 1, 0]), rng.uniform(1, 2, 2 * K), components)
    return sample, structure, rng.normal(size=6 if nested else 4)


def written_out(fit):
    """Return the prior covariance of all sites' theta, and the matrix that takes those to z."""
    design, departures = np.kron(fit.design, np.eye(K)), fit.departures
    prior = design / fit.precision @ design.T
    for level, between in zip(departures.levels, departures.by_level, strict=True):
        prior += np.kron(level.codes[:, None] == level.codes, between)
    return prior, linalg.block_diag(*departures.estimates.root)


@few
@studies
def test_the_evidence_and_the_blups_are_those_of_the_joint_distribution(seed, nested):
    sample, structure, _ = study(seed, nested)
    optimum = best_variances(sample, structure)
    (prior, root), z = written_out(optimum.fit), sample.estimates.whitened.ravel()
    marginal = root @ prior @ root.T + np.eye(N * K)
    evidence = stats.multivariate_normal(cov=marginal).logpdf(z) - stats.norm.logpdf(z).sum()
    assert optimum.converged
    assert_allclose(optimum.fit.log_evidence, evidence)

    gain = prior @ root.T @ np.linalg.inv(marginal)
    pooled, errors = pooled_coefficients(optimum, False), prior - gain @ root @ prior
    for site, own in enumerate(np.arange(N * K).reshape(N, K)):
        blup = pooled.blup(site, sample.design[site])
        assert_allclose(blup.estimate, (gain @ z)[own], atol=1e-9)
        assert_allclose(blup.model_covariance, errors[np.ix_(own, own)], atol=1e-9)


@few
@studies
def test_derivatives_in_the_variances_match_finite_differences(seed, nested):
    sample, structure, x = study(seed, nested)
    gradient, _, of_coef, of_blups = _derivatives(_fit_at(sample, structure, x), structure, x)
    for j, step in enumerate(1e-5 * np.eye(len(x))):
        up, down = _fit_at(sample, structure, x + step), _fit_at(sample, structure, x - step)
        assert_allclose((up.log_evidence - down.log_evidence) / 2e-5, gradient[j], atol=1e-6)
        assert_allclose((up.coef - down.coef) / 2e-5, of_coef[:, j], atol=1e-6)
        change = up.blups - down.blups
        assert_allclose(change / 2e-5, of_blups[..., j], atol=1e-6)


@few
@studies
def test_the_excess_is_what_correlated_errors_add(seed, nested):
    sample, structure, x = study(seed, nested)
    rng, n_spells = np.random.default_rng(seed), 20_000
    noise = (rng.normal(size=(N, n_spells, K)) + rng.normal(size=(n_spells, K))) / np.sqrt(2)
    for site, root in enumerate(sample.estimates.root):
        scores = noise[site] @ root / np.sqrt(n_spells)
        sample.dated[site] = DatedScores(np.arange(n_spells), scores)
    fit = _fit_at(sample, structure, x)
    prior, root = written_out(fit)
    gain = prior @ root.T @ np.linalg.inv(root @ prior @ root.T + np.eye(N * K))
    excess = gain @ np.kron((1 - np.eye(N)) / 2, np.eye(K)) @ gain.T
    for found, own in zip(
        shared_errors(sample, fit).of_blups, np.arange(N * K).reshape(N, K), strict=True
    ):
        assert_allclose(
            found, excess[np.ix_(own, own)], atol=0.04 * np.max(gain[own] @ gain[own].T)
        )


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_a_common_error_is_found_only_where_there_is_one(correlation):
    rng, n = np.random.default_rng(0), 20_000
    noise = rng.normal(size=(N, n, K))  # only the first direction is shared
    noise[..., 0] = np.sqrt(1 - correlation) * noise[..., 0] + np.sqrt(correlation) * rng.normal(
        size=n
    )
    dated = {site: DatedScores(np.arange(n), own / np.sqrt(n)) for site, own in enumerate(noise)}
    estimates = SiteEstimates(np.tile(np.eye(K), (N, 1, 1)), np.zeros((N, K)))
    sample = SiteSample(estimates, np.ones((N, 1)), [NestingLevel(np.arange(N))], dated, 1)
    shared = common_error(sample, np.full(K, 100.0))
    # The variance of the sites' mean exceeds 1 / N by this much.
    assert_allclose(shared @ shared.T, np.diag([correlation * (N - 1) / N, 0, 0]), atol=0.02)
    assert_allclose(overcount(sample), correlation * (N - 1), atol=0.1)


@pytest.mark.parametrize("df", [1, 3, 9, 200])
def test_students_t_is_a_mixture_of_normal_distributions(df):
    weights, factors = Distribution(np.zeros(1), np.ones((1, 1, 1)), df).variance_factors()
    assert_allclose(weights @ stats.norm.sf(stats.t.isf(0.025, df) / factors**0.5), 0.025, 2e-3)
