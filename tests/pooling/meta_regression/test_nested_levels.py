"""Levels, the REML search and the result's methods, against mixmeta and dense algebra."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from sklearn_acedlnm import meta_regression
from sklearn_acedlnm._pooling.meta_regression import (
    GaussianFit,
    NestedDepartures,
    NestingLevel,
    PooledCoefficients,
    SiteEstimates,
    nested_reml,
    with_reml_errors,
)
from sklearn_acedlnm._pooling.meta_regression.derivatives import (
    deviance_gradient,
    deviance_hessian,
    symmetric_basis,
)
from sklearn_acedlnm._pooling.second_stage import PooledEffect

COUNTRY = np.repeat(np.arange(6), [1, 2, 3, 3, 4, 5])
N = len(COUNTRY)


def simulate(seed, k=2, spread=2.0):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(N, k, k + 2)) * rng.lognormal(size=(N, 1, 1))
    effects = rng.normal(size=(N, k)) + rng.normal(size=(6, k))[COUNTRY]
    estimates = (roots @ rng.normal(size=(N, k + 2, 1)))[..., 0] + spread * effects
    return estimates, roots @ roots.swapaxes(1, 2), rng.normal(size=N)


def as_sites(estimates, covariances):
    seen = np.eye(estimates.shape[1])
    return SiteEstimates.of([(*site, seen) for site in zip(estimates, covariances, strict=True)])


class Dense:
    """The textbook mixed model, with all the estimates in one vector."""

    def __init__(self, estimates, covariances, moderator, levels, between):
        k, y = estimates.shape[1], estimates.ravel()
        self.same = [np.equal.outer(units, units) for units in levels]
        omega = sum(np.kron(same, psi) for same, psi in zip(self.same, between, strict=True))
        X = np.kron(np.column_stack([np.ones(N), moderator]), np.eye(k))
        self.weight = weight = np.linalg.inv(omega + linalg.block_diag(*covariances))
        self.covariance = np.linalg.inv(X.T @ weight @ X)
        self.coef = self.covariance @ X.T @ weight @ y
        residual, kept = y - X @ self.coef, np.eye(N * k) - omega @ weight
        self.blups = (X @ self.coef + omega @ weight @ residual).reshape(N, k)
        self.errors = kept @ omega + kept @ X @ self.covariance @ X.T @ kept.T
        contrasts = linalg.null_space(X.T)
        variance = contrasts.T @ np.linalg.inv(weight) @ contrasts
        self.log_likelihood = stats.multivariate_normal(cov=variance).logpdf(contrasts.T @ y)


def test_cities_within_states_match_mixmeta(shared):
    data = pd.read_csv(shared / "data" / "us_ozone.csv")
    expected = json.loads((shared / "reference" / "mixmeta_levels.json").read_text())
    for name, levels in [("one_level", None), ("state_and_city", data[["state", "city"]])]:
        with pytest.warns(UserWarning, match=r"Left out 10 of the 108 sites.*rows 2, 13"):
            result = meta_regression(data["estimate"], data["variance"], levels=levels)
        for field, value in expected[name].items():
            assert_allclose(np.ravel(getattr(result, field)), value, rtol=1e-3)
    assert_array_equal(np.isnan(result.blup()), data["estimate"].isna())
    assert "98 sites, with the levels state / city" in repr(result)


@pytest.mark.parametrize("levels", [[COUNTRY], [COUNTRY, np.arange(N)], [COUNTRY // 2, COUNTRY]])
def test_levels_are_the_optimum_of_the_dense_model(levels):
    data = simulate(1)
    result = pickle.loads(pickle.dumps(meta_regression(*data, levels=np.transpose(levels))))
    dense = Dense(*data, levels, result.between)
    blups, errors = result.blup(return_covariance=True)
    assert_allclose(result.coef, dense.coef)
    assert_allclose(result.covariance, dense.covariance)
    assert_allclose(blups, dense.blups)
    assert_allclose(errors, np.einsum("iaib->iab", dense.errors.reshape(N, 2, N, 2)))
    assert_allclose(result.aic, -2 * dense.log_likelihood + 2 * (4 + 3 * len(levels)))
    for step in 0.03 * np.random.default_rng(0).normal(size=(10, len(levels), 2, 2)):
        turn = np.eye(2) + step
        for between in (
            turn @ result.between @ turn.swapaxes(1, 2),
            result.between + step @ step.swapaxes(1, 2),
        ):
            assert Dense(*data, levels, between).log_likelihood < dense.log_likelihood + 1e-10


@pytest.mark.parametrize("levels", [[COUNTRY], [COUNTRY // 2, COUNTRY, np.arange(N)]])
def test_the_derivatives_are_those_of_the_deviance(levels):
    estimates, covariances, moderator = simulate(2)
    sites, design = as_sites(estimates, covariances), np.column_stack([np.ones(N), moderator])
    between = np.array([np.eye(2) + 1, 2 * np.eye(2), np.eye(2)])[: len(levels)]
    basis = symmetric_basis(2)

    def fit(step):
        moved = between + np.tensordot(step, basis, 1)
        return GaussianFit(
            NestedDepartures.of(sites, list(map(NestingLevel, levels)), moved), design
        )

    def slopes(at):
        return np.tensordot(deviance_gradient(at), basis, ((1, 2), (1, 2))).ravel()

    at = fit(np.zeros((len(levels), 3)))
    pairs = [
        (fit(step), fit(-step))
        for step in 1e-5 * np.eye(3 * len(levels)).reshape(-1, len(levels), 3)
    ]
    assert_allclose(slopes(at), [(a.deviance - b.deviance) / 2e-5 for a, b in pairs], atol=1e-7)
    differences = [(slopes(a) - slopes(b)) / 2e-5 for a, b in pairs]
    assert_allclose(deviance_hessian(at, np.array([basis] * len(levels))), differences, atol=1e-7)


@pytest.mark.parametrize(("k", "spread", "nested"), [(1, 0, True), (3, 0.3, True), (4, 1e3, False)])
def test_the_answer_does_not_depend_on_order_or_rounding(k, spread, nested):
    estimates, covariances, moderator = simulate(k, k, spread)
    labels, order = (
        np.column_stack([COUNTRY, np.arange(N)]),
        np.random.default_rng(0).permutation(N),
    )
    one = meta_regression(estimates, covariances, moderator, labels if nested else None)
    other = meta_regression(
        estimates[order] * (1 + 1e-9),
        covariances[order],
        moderator[order],
        -labels[order] if nested else None,
    )
    assert_allclose(other.coef, one.coef, rtol=1e-7)
    assert_allclose(other.se, one.se, rtol=1e-7)
    assert_allclose(other.between, one.between, atol=1e-7 * one.between.max())


def test_clusters_may_differ_by_a_million_standard_errors():
    country, noise = np.arange(N) % 3, np.random.default_rng(0).normal(size=N)
    estimates = 1e6 * country + noise
    result = meta_regression(estimates, np.ones(N), levels=country)
    variance = pd.Series(estimates).groupby(country).mean().var()
    assert_allclose(
        [result.between.item(), result.se.item() ** 2], [variance - 3 / N, variance / 3]
    )


@pytest.mark.parametrize("far", [4.0, 12.0])
def test_the_better_of_two_optima_is_found(far):
    # Precise sites that agree favour no variance, and vague ones that disagree favour much.
    estimates, variances = np.r_[np.zeros(5), far, -far], np.r_[np.full(5, 1e-4), 1, 1]
    grid = np.r_[0, np.geomspace(1e-6, 1e3, 4000)]
    weights = 1 / (variances + grid[:, None])
    deviance = weights @ estimates**2 - np.log(weights).sum(axis=1) + np.log(weights.sum(axis=1))
    assert_allclose(meta_regression(estimates, variances).between, grid[deviance.argmin()], 0.01)


def test_the_errors_within_clusters_are_those_of_the_dense_model():
    estimates, covariances, moderator = data = simulate(3)
    design, levels = np.column_stack([np.ones(N), moderator]), [COUNTRY, np.arange(N)]
    fit = nested_reml(as_sites(estimates, covariances), design, list(map(NestingLevel, levels)))
    between = fit.departures.by_level
    dense, plain = Dense(*data, levels, between), PooledCoefficients.of(fit)
    effect = PooledEffect(plain, None, np.eye(2), design, None, False, None, None)
    draws = [effect.blup_draws(site, 40_000, seed=0) for site in range(N)]
    scale = np.sqrt(np.outer(dense.errors.diagonal(), dense.errors.diagonal()))
    assert_allclose(np.cov(np.hstack(draws).T) / scale, dense.errors / scale, atol=0.03)

    # Kenward and Roger's correction is minus the curvature of V, averaged over the error in Psi.
    # The six countries leave five degrees of freedom, and the sites within them eleven.
    changes = np.zeros((6, 2, 2, 2))
    changes[:3, 0] = changes[3:, 1] = symmetric_basis(2)
    moves = [dense.weight @ sum(map(np.kron, dense.same, change)) for change in changes]
    shares = np.sqrt(np.repeat([5 / 6, 11 / N], 3))
    information = np.einsum("aij,bji->ab", moves, moves) * np.outer(shares, shares) / 2
    expected = dense.covariance.copy()
    for error in 1e-3 * np.tensordot(np.linalg.inv(np.linalg.cholesky(information)), changes, 1):
        up, down = (Dense(*data, levels, between + each).covariance for each in (error, -error))
        expected -= (up + down - 2 * dense.covariance) / 1e-6
    wider = with_reml_errors(fit)
    assert wider.df == 5
    assert_allclose(wider.model_covariance, expected, atol=1e-5)


@pytest.mark.parametrize("sizes", [[1, 2, 3, 3, 4, 5], [60, 45, 3]])
def test_the_blups_allow_for_the_error_in_psi_as_the_dense_model_does(sizes):
    rng, country, n = np.random.default_rng(0), np.repeat(range(len(sizes)), sizes), sum(sizes)
    sites = SiteEstimates(rng.normal(size=(n, 2, 2)), rng.normal(size=(n, 2)))
    levels, between = [country, np.arange(n)], np.array([[[0.02, 0], [0, 0]], 0.1 * np.eye(2)])
    departures = NestedDepartures.of(sites, list(map(NestingLevel, levels)), between)
    fit = GaussianFit(departures, np.ones((n, 1)))

    same, root = [np.equal.outer(each, each) for each in levels], linalg.block_diag(*sites.root)
    omega = sum(map(np.kron, same, between))
    weight = root.T @ np.linalg.solve(np.eye(2 * n) + root @ omega @ root.T, root)
    changes = np.array([np.kron(each, change) for each in same for change in symmetric_basis(2)])
    shares = np.repeat([1 - 1 / len(sizes), 1 - len(sizes) / n], 3)
    moves = weight @ changes * np.sqrt(shares)[:, None, None]
    information = np.einsum("aij,bji->ab", moves, moves) / 2
    errors = np.tensordot(np.linalg.inv(np.linalg.cholesky(information)), changes, 1)
    values, vectors = linalg.eigh(2 * (errors @ weight @ errors).sum(axis=0), np.linalg.inv(weight))
    assert values.max() > shares[-1] > values.min()  # only some directions are cut down
    kept = (np.eye(2 * n) - omega @ weight) @ np.linalg.solve(weight, vectors)
    added = (kept * np.minimum(values, shares[-1]) @ kept.T).reshape(n, 2, n, 2)

    found = with_reml_errors(fit).own - PooledCoefficients.of(fit).own
    assert_allclose(found, np.einsum("iaib->iab", added), atol=1e-7)


def test_large_clusters_of_equal_variances_give_the_analysis_of_variance():
    rng, n = np.random.default_rng(0), 1_500
    country = np.arange(n) % 3
    estimates = rng.normal(0, np.sqrt(2), n) + 2 * country
    result = meta_regression(estimates, np.ones(n), levels={"country": country, "site": range(n)})
    groups = pd.Series(estimates).groupby(country)
    within = groups.var().mean()
    assert_allclose(result.between.ravel(), [groups.mean().var() - within * 3 / n, within - 1])


def test_directions_without_information_do_not_count_in_q():
    estimates, covariances, _ = simulate(4)
    covariances[:12, 0, 1] = covariances[:12, 1, 0] = 0
    lacking = estimates.copy()
    lacking[:12, 1] = np.nan
    expected = meta_regression(lacking, covariances)
    assert expected.q_df == 2 * N - 12 - 2
    estimates[:12, 1], covariances[:12, 1, 1] = 0, np.inf
    assert meta_regression(estimates, covariances).q == expected.q
    covariances[:12, 1, 1] = 1e8
    mix = np.array([[1.0, 1.0], [-1.0, 2.0]])
    vague = meta_regression(estimates @ mix.T, mix @ covariances @ mix.T)
    assert vague.q_df == expected.q_df
    assert_allclose([vague.q, vague.i2], [expected.q, expected.i2], rtol=1e-5)
    # One very precise site does not make the others uninformed.
    assert meta_regression([0, 1, 2, 3], [1e-12, 1, 1, 1]).q_df == 3


def test_lower_triangles_are_read_by_column():
    estimates, covariances, _ = simulate(5, k=3)
    triangles = np.column_stack([covariances[:, i, j] for j in range(3) for i in range(j, 3)])
    result = meta_regression(pd.DataFrame(estimates), pd.DataFrame(triangles))
    assert_allclose(result.covariance, meta_regression(estimates, covariances).covariance)
    assert result.blup(return_covariance=True)[1].shape == (N, 3, 3)


def test_predictions_and_tests_follow_from_the_coefficients():
    estimates, covariances, moderator = simulate(6)
    table = pd.DataFrame({"age": 40 + moderator, "zone": list("abc") * 6})
    result = pickle.loads(pickle.dumps(meta_regression(estimates, covariances, table)))
    select = np.kron([1, 42, 0, 1], np.eye(2))
    new = pd.DataFrame({"name": ["new"], "zone": ["c"], "age": [42]})
    for given in (new, {"age": 42, "zone": "c"}, [[42, "c"]], new[["zone", "age"]].iloc[0]):
        mean, covariance = result.predict(given, return_covariance=True)
        assert_allclose(mean, [select @ result.coef])
        assert_allclose(covariance, [select @ result.covariance @ select.T])
    assert_allclose(result.predict(), result.predict(table).mean(axis=0, keepdims=True))

    wald = result.coef[4:] @ np.linalg.solve(result.covariance[4:, 4:], result.coef[4:])
    zone = result.test("zone")
    assert_allclose([zone.statistic, zone.df, zone.pvalue], [wald, 4, stats.chi2.sf(wald, 4)])
    assert result.test("zone[b]").df == result.test("intercept").df == 2
    with pytest.raises(ValueError, match="'height' is not a moderator"):
        result.test("height")
    with pytest.raises(ValueError, match="a column for each of"):
        result.predict([42, 43])
    with pytest.raises(ValueError, match="'aeg' is not among"):
        result.predict({"aeg": 42})


def test_a_site_without_estimates_needs_no_moderators_or_labels():
    estimates, covariances, moderator = simulate(7)
    labels = np.column_stack([COUNTRY, np.arange(N)]).astype(float)
    expected = meta_regression(estimates[1:], covariances[1:], moderator[1:], labels[1:])
    estimates[0] = covariances[0] = moderator[0] = labels[0] = np.nan
    with pytest.warns(UserWarning, match="Left out 1 of the 18 sites.*row 0"):
        result = meta_regression(estimates, covariances, moderator, labels)
    assert_allclose(result.blup(), np.vstack([[np.nan] * 2, expected.blup()]))


@pytest.mark.parametrize(
    ("moderators", "levels", "message"),
    [
        (None, [["country", "city"]], "levels has 1 rows for 18 sites"),
        (None, {"country": ["a"] * N}, "'country' has one label"),
        (None, {"country": [np.nan, *"ab" * 8, "a"]}, "'country' has no label for 0"),
        (None, {"city": range(N), "country": COUNTRY}, "outermost level first"),
        ({"zone": COUNTRY.astype(str)}, {"country": COUNTRY}, "moderators explain every"),
    ],
)
def test_bad_levels_are_explained(moderators, levels, message):
    with pytest.raises(ValueError, match=message):
        meta_regression(*simulate(0)[:2], moderators, levels)
