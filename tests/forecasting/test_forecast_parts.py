"""The parts of a forecast, each against a formula or a known truth."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats

from sklearn_acedlnm._forecasting import Timetable, persistence, usual_season
from sklearn_acedlnm._forecasting.borrowing import empirical_bayes
from sklearn_acedlnm._forecasting.course import Course, SeriesPanel
from sklearn_acedlnm._forecasting.exposures import draw_exposures
from sklearn_acedlnm._forecasting.rounded_regression import Intervals, log_posterior
from sklearn_acedlnm._forecasting.scale import Scale
from sklearn_acedlnm._forecasting.scores import crps, weighted_interval_score
from sklearn_acedlnm._frame.exposure import Axis
from sklearn_acedlnm._frame.grid import Grid


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.01, 3))
def test_the_rounded_likelihood_and_its_derivatives(seed, width):
    rng = np.random.default_rng(seed)
    x, w, high = rng.normal(size=(30, 3)), rng.normal(size=(30, 2)), rng.normal(size=30)
    rows = Intervals(x, w, np.where(high < -0.5, -np.inf, high - width), high)
    coef, precision = 0.3 * rng.normal(size=5), np.arange(5.0)

    def at(coef):
        return log_posterior(rows, coef, 0.5, precision)

    law = stats.logistic(x @ coef[:3], np.exp(w @ coef[3:]))
    value, gradient, information = at(coef)
    loglik = np.log(law.cdf(rows.high) - law.cdf(rows.low)).sum()
    assert value == pytest.approx(0.5 * loglik - precision @ coef**2 / 2)
    assert_allclose(gradient, optimize.approx_fprime(coef, lambda c: at(c)[0]), 1e-4, 1e-4)
    assert_allclose(-information, optimize.approx_fprime(coef, lambda c: at(c)[1]), 1e-4, 1e-4)


def test_each_series_gets_its_own_spread_and_momentum_is_learnt():
    rng, sizes = np.random.default_rng(0), np.repeat([0.5, 1.5], 10)
    y = signal.lfilter([1], [1, -1.5, 0.6], sizes * rng.normal(size=(300, 20)), axis=0)
    panel = SeriesPanel(y, np.zeros_like(y))
    draws = Course(panel, Scale(is_log=False)).draw(panel, np.zeros((1, 20)), 400, rng)[:, 0]
    assert_allclose(draws.std(axis=0).reshape(2, 10).mean(axis=1), [0.5, 1.5], 0.3)
    expected = 1.5 * y[-1] - 0.6 * y[-2]
    assert np.std(draws.mean(axis=0) - expected) < 0.6 * np.std(y[-1] - expected)


def test_a_series_is_warned_by_its_peers():
    rng = np.random.default_rng(0)
    regions = signal.lfilter([1], [1, -0.9], rng.normal(size=(300, 2)), axis=0)
    regions[-1] = regions[-2] + [3, -3]
    y = np.repeat(regions, 8, axis=1) + rng.normal(0, 1.5, (300, 16))
    y[-1, [0, 8]] = regions[-2]  # these two do not show it yet
    panel = SeriesPanel(y, np.zeros_like(y))
    draws = Course(panel, Scale(is_log=False)).draw(panel, np.zeros((1, 16)), 100, rng)[:, 0]
    change = draws.mean(axis=0)[[0, 8]] - 0.9 * regions[-2]
    assert change[0] > 1 and change[1] < -1


def test_paths_have_the_correlations_of_the_shocks():
    rng, truth = np.random.default_rng(0), np.array([[1, 0.7, 0], [0.7, 1, 0], [0, 0, 1]])
    y = signal.lfilter([1], [1, -0.8], rng.multivariate_normal(np.zeros(3), truth, 500), axis=0)
    panel = SeriesPanel(y, np.zeros_like(y))
    draws = Course(panel, Scale(is_log=False)).draw(panel, np.zeros((1, 3)), 2000, rng)[:, 0]
    assert_allclose(np.corrcoef(draws.T), truth, 0, 0.12)


def test_exposures_follow_their_season_and_their_recent_course():
    rng, months = np.random.default_rng(0), np.arange(603)
    season = 20 + 5 * np.cos(2 * np.pi * months / 12)[:, None]
    record = season + signal.lfilter([1], [1, -0.7], rng.normal(size=(603, 4)), axis=0)
    record[599] = season[599] + 2
    record[600:] = np.nan
    record[601, 3] = 11.0
    timetable = Timetable(Axis(None, Grid("month", 0.0, 1.0)), None, 0.0)
    (drawn,) = draw_exposures(timetable, range(603), [record], 3, 1, 500, rng)
    assert (drawn[0] == record[599]).all() and (drawn[2, :, 3] == 11).all()
    carried = 0.7 ** np.arange(1, 4)
    assert_allclose(drawn[1:, :, :3].mean(axis=(1, 2)), season[600:, 0] + 2 * carried, 0, 0.3)
    variances = (1 - carried**2) / (1 - 0.7**2)
    assert_allclose(drawn[1:, :, :3].var(axis=1).mean(axis=1), variances, 0.2)


def test_equally_noisy_levels_are_shrunk_as_by_james_and_stein():
    estimates = np.random.default_rng(0).normal(0, 0.5, 40)  # each with a variance of 0.1
    variances = np.full(40, 1 / (10 + 1))  # under a prior of precision one
    shrunk = empirical_bayes(10 * variances * estimates, variances, 1.0)
    assert_allclose(shrunk, (1 - 0.1 / np.mean(estimates**2)) * estimates, 1e-3)


def test_the_baselines():
    past = np.column_stack([np.arange(36.0), np.arange(36.0)])
    past[-2:, 1] = np.nan
    samples = persistence(past, 2, counts=False)
    assert_allclose(samples[:, :, [0, -1]], [[[34, 36], [33, 37]], [[30, 36], [29, 37]]])
    samples = usual_season(past, np.arange(38) / 12, 2)
    assert [np.unique(each).tolist() for each in samples[0]] == [[0, 12, 24], [1, 13, 25]]


def test_scores_are_those_of_scoringrules():
    """The figures are from its version 0.10: crps_ensemble with "nrg", and crps_quantile."""
    paths, observed = np.arange(120.0).reshape(3, 40) ** 2 % 37, np.array([0.0, 12, 50])
    assert_allclose(crps(paths, observed), [9.956875, 4.09125, 24.840625])
    assert_allclose(weighted_interval_score(paths, observed), [8.14869565, 3.5226087, 23.86173913])
