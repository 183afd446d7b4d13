"""The interpolant and its integrals, against scipy and adaptive quadrature."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.interpolate import BSpline, CubicSpline

from sklearn_acedlnm import ExposureSplineInterpolator, LagIntegralTransformer
from sklearn_acedlnm._splines.basis import unit_splines, weight_basis
from sklearn_acedlnm._splines.cubic import cubic_matrix

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_acedlnm.BridgedGapWarning")


def natural(times, values):
    """scipy's natural spline, continued linearly."""
    spline = CubicSpline(times, values, bc_type="natural")

    def evaluate(t):
        inside = np.clip(t, times[0], times[-1])
        return spline(inside) + (t - inside) * spline(inside, 1)

    return evaluate


def quadrature(exposure_at_lag, length, n_basis, breaks):
    knots = length * np.arange(-3, n_basis + 1) / (n_basis - 3)
    basis = BSpline(knots, np.eye(n_basis), 3)
    points = np.union1d(breaks, knots[4:-4])
    return quad_vec(lambda lag: basis(lag) * exposure_at_lag(lag), 0, length, points=points)[0]


def integrals(X, n_basis, *args, **options):
    lagged = ExposureSplineInterpolator(*args, **options).fit_transform(X)
    return LagIntegralTransformer(n_basis).fit_transform(lagged).filter(like="integral").to_numpy()


@given(
    seed=st.integers(0, 10**6),
    max_lag=st.integers(0, 20),
    n_basis=st.integers(4, 25),
    row=st.sampled_from([0, 1, 10, -2, -1]),
    causal=st.booleans(),
)
def test_integrals_equal_adaptive_quadrature(seed, max_lag, n_basis, row, causal):
    rng = np.random.default_rng(seed)
    times, values = np.arange(50.0), rng.gamma(2, 5, 50)
    values[rng.choice(np.arange(3, 47, 4), 4)[:, None] + [0, 1]] = np.nan
    t = times[max_lag + 1 * (max_lag == 0) :][row]
    known = ~np.isnan(values) & ((times <= t) | (not causal))
    spline = natural(times[known], values[known])
    expected = quadrature(
        lambda lag: spline(t + 0.5 - lag), max_lag + 1, n_basis, np.arange(max_lag + 1) + 0.5
    )
    X = pd.DataFrame({"t": times, "x": values})
    assert_allclose(
        integrals(X, n_basis, "x", "t", max_lag, causal=causal)[int(t)], expected, 0, 1e-9
    )


def test_hourly_exposure_is_integrated_exactly_for_daily_rows():
    hours = pd.date_range("2001-01-01", periods=240, freq="h")
    series = pd.DataFrame({"date": hours, "x": np.random.default_rng(0).gamma(2, 5, 240)})
    days = pd.DataFrame({"date": hours[::24]})
    spline = natural((np.arange(240) + 0.5) / 24, series["x"].to_numpy())
    expected = quadrature(lambda lag: spline(6 - lag), 3, 8, (np.arange(72) + 0.5) / 24)
    assert_allclose(integrals(days, 8, "x", "date", 2, series=series)[5], expected, 0, 1e-9)
    lagged = ExposureSplineInterpolator("x", "date", 2, series=series).fit_transform(days)
    assert_allclose(lagged["x__lag0of2"], series["x"].to_numpy().reshape(10, 24).mean(axis=1))


def test_a_long_gap_gives_two_separate_splines():
    X = pd.DataFrame({"t": np.r_[0:20, 23:45], "x": np.random.default_rng(0).normal(size=42)})
    apart = np.vstack([integrals(part, 6, "x", "t", 3) for part in (X[:20], X[20:])])
    assert_allclose(integrals(X, 6, "x", "t", 3), apart, 1e-12)
    assert np.isnan(apart[:, 0]).sum() == 6


def test_evaluate_is_the_natural_spline():
    X = pd.DataFrame({"t": np.delete(np.arange(30), [4, 9, 10]), "x": np.sin(np.arange(27.0) ** 2)})
    step = ExposureSplineInterpolator("x", "t").fit(X)
    points = np.linspace(-0.5, 29.5, 301)
    assert_allclose(step.evaluate(points), natural(X["t"].to_numpy(), X["x"])(points), 0, 1e-12)
    assert np.isnan(step.evaluate([-1, 31])).all()


def test_bare_lags_are_joined_by_their_own_natural_spline():
    lags = np.random.default_rng(0).normal(size=(1, 6))
    spline = natural(np.arange(6) + 0.5, lags[0])
    expected = quadrature(spline, 6, 7, np.arange(6) + 0.5)
    assert_allclose(LagIntegralTransformer(7).fit_transform(lags)[0], expected, 0, 1e-9)


def test_compiled_basis_equals_scipy_and_goes_on_linearly():
    inside = np.linspace(0, 1, 53)
    assert_allclose(cubic_matrix(7 * inside, 7), unit_splines(10)(inside), 0, 1e-13)
    beyond = unit_splines(10)(1.0) + 2 * unit_splines(10)(1.0, nu=1)
    assert_allclose(cubic_matrix(np.array([21.0]), 7)[0], beyond, 0, 1e-12)


@pytest.mark.parametrize("n_basis", [1, 2, 3, 4, 20])
def test_weight_basis_is_orthonormal_with_a_diagonal_penalty(n_basis):
    basis, penalty = weight_basis(n_basis)
    splines = unit_splines(n_basis)

    def gram(nu):
        def product(u):
            values = splines(u, nu=nu) @ basis
            return np.outer(values, values)

        return quad_vec(product, 0, 1, points=splines.t[4:-4])[0]

    assert_allclose(gram(0), np.eye(n_basis), 0, 1e-9)
    roughness = gram(2) if n_basis > 2 else 0.0  # older scipy crashes past a spline's degree
    assert_allclose(roughness, np.diag(penalty), 0, 1e-9 * max(penalty.max(), 1))
