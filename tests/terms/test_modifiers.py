"""Modifiers that are lagged, curved or several, with their test and their check."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_acedlnm import (
    Ace,
    DistributedLag,
    Factor,
    LagModel,
    Linear,
    ModelCheckWarning,
    MovingAverage,
    Smooth,
    Tensor,
)
from sklearn_acedlnm._frame.exposure import Numbers
from sklearn_acedlnm._terms import Modifier, SplineBasis
from sklearn_acedlnm.bases import Polynomial, Unconstrained

LINE = Polynomial(1)
LAGS = np.arange(16)
DOSES = [f"dose_{lag}" for lag in LAGS]


@pytest.fixture(scope="module")
def series():
    rng, n = np.random.default_rng(0), 400
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "a", "b"]).assign(t=np.arange(n))
    return data.assign(y=(1 + 0.3 * data.a + 0.2 * data.b) * data.x + rng.normal(size=n))


def fitted(data, term, terms=()):
    settings = {"adjust": None, "family": "gaussian", "covariance": "model"}
    return LagModel(term, "t" if "t" in data else None, terms=terms, **settings).fit(data, "y")


def least_squares(y, *columns):
    design = np.column_stack([np.ones(len(y)), *columns])
    known = np.isfinite(design).all(axis=1)
    coef, rss, *_ = np.linalg.lstsq(design[known], y[known], rcond=None)
    scale = rss[0] / (known.sum() - len(coef))
    return coef, scale * np.linalg.inv(design[known].T @ design[known]), scale


def slope(model, modifier):
    return model.rate_ratio(1, 0, modifier=modifier)["estimate"].item()


def test_several_modifiers_are_the_interactions_of_least_squares(series):
    x, a, b = series.x, series.a, series.b
    coef, covariance, _ = least_squares(series.y, a, b, x, x * a, x * b)
    model = fitted(series, MovingAverage("x", basis=LINE, modifier=["a", "b"]))
    assert slope(model, {"a": 1, "b": -0.5}) == pytest.approx(coef[3:] @ [1, 1, -0.5])
    both = coef[4:] @ np.linalg.solve(covariance[4:, 4:], coef[4:])
    assert model.modification_test().statistic == pytest.approx(both, 1e-3)
    alone = model.modification_test(across="b")
    assert (alone.statistic, alone.df) == (pytest.approx(coef[5] ** 2 / covariance[5, 5], 1e-3), 1)


def test_a_lagged_modifier_is_its_average_as_a_column(series):
    x, average = series.x, series.a.shift(1).rolling(3).mean()
    coef, _, _ = least_squares(series.y, average, x, x * average)
    model = fitted(series, MovingAverage("x", basis=LINE, modifier=MovingAverage("a", (1, 3))))
    assert model.terms_ == [MovingAverage("a", (1, 3), LINE)]  # its main effect
    assert slope(pickle.loads(pickle.dumps(model)), 0.5) == pytest.approx(coef[2:] @ [1, 0.5])


def test_a_lagged_modifier_needs_no_main_effect_beside_a_term_that_spans_it(series):
    own = DistributedLag("a", 3, lag_basis=Unconstrained())
    term = MovingAverage("x", basis=LINE, modifier=MovingAverage("a", (1, 3)))
    assert fitted(series, term, [own]).terms_ == [own]


def test_a_chosen_curve_of_a_modifier_is_that_of_least_squares(series):
    x, a = series.x, series.a
    coef, _, _ = least_squares(series.y, a, a**2, x, x * a, x * a**2)
    model = fitted(
        series, MovingAverage("x", basis=LINE, modifier=Smooth("a", basis=Polynomial(2)))
    )
    assert slope(model, 1.5) == pytest.approx(coef[3:] @ [1, 1.5, 1.5**2])
    assert slope(model, None) == pytest.approx(coef[3:] @ a.mean() ** np.arange(3))


@pytest.mark.parametrize("form", [MovingAverage, Ace])
def test_a_smooth_modifier_follows_a_peak_that_a_line_misses(series, form):
    data = series.assign(y=series.y - series.a**2 * series.x / 2)
    window = {"max_lag": 0} if form is Ace else {}
    straight, curved = (
        fitted(data, form("x", n_basis=5, modifier=modifier, **window))
        for modifier in ("a", Smooth("a", 6))
    )
    assert "modifier=Smooth('a')" in straight.check().set_index("check").advice["modifier form"]
    assert curved.check()["passed"].all()
    found = [slope(curved, at) for at in (-1.5, 0, 1.5)]
    assert_allclose(found, [1 + 0.3 * at - at**2 / 2 for at in (-1.5, 0, 1.5)], atol=0.35)


def test_a_modifier_that_is_a_line_passes_its_check_and_a_smooth_finds_the_line(series):
    straight, curved = (
        fitted(series, MovingAverage("x", basis=LINE, modifier=each)) for each in ("a", Smooth("a"))
    )
    assert straight.check()["passed"].all()
    assert slope(curved, 1) == pytest.approx(slope(straight, 1), abs=0.05)


@pytest.fixture(scope="module")
def births():
    """The dose acts around lag 12 at a score of 0, and around lag 4 at a score of 1."""
    rng, n = np.random.default_rng(0), 500
    doses, score = rng.normal(size=(n, len(LAGS))), rng.uniform(size=n)
    weights = np.exp(-0.5 * ((LAGS - (12 - 8 * score[:, None])) / 1.5) ** 2)
    data = pd.DataFrame(doses, columns=DOSES).assign(score=score, late=score < 0.5)
    return data.assign(y=(doses * weights).sum(axis=1) + rng.normal(size=n))


def test_a_window_that_moves_is_a_change_in_shape_and_fails_a_line(births):
    model = fitted(births, DistributedLag(DOSES, modifier="score"))
    with pytest.warns(ModelCheckWarning, match="changes along 'score'"):
        test = model.modification_test()
    assert test.pvalue < 1e-6 and test.shape_pvalue < 1e-6 and test.strength_pvalue > 0.01


def test_the_lags_move_along_a_smooth_modifier_and_none_is_protective(births):
    model = fitted(births, DistributedLag(DOSES, modifier=Smooth("score", 7)))
    for score, peak in ((0.125, 11), (0.5, 8), (0.875, 5)):
        by_lag = model.rate_ratio(per=1, by_lag=True, modifier=score)
        assert by_lag["estimate"].argmax() == peak and (by_lag["upper"] < 0).sum() <= 1


def test_a_window_that_differs_between_levels_is_a_change_in_shape(births):
    test = fitted(births, DistributedLag(DOSES, by="late")).modification_test()
    assert test.shape_pvalue < 1e-6 and test.pvalue > 0.01


def test_the_strength_is_tukeys_one_degree_of_freedom(series):
    lags, a = [series.x.shift(lag) for lag in range(3)], series.a
    effect = np.column_stack(lags) @ least_squares(series.y, a, *lags)[0][2:]
    coef, covariance, scale = least_squares(series.y, a, *lags, a * effect)
    _, _, full_scale = least_squares(series.y, a, *lags, *(a * each for each in lags))
    term = DistributedLag("x", 2, lag_basis=Unconstrained(), modifier="a")
    test = fitted(series, term).modification_test()
    assert test.statistic == pytest.approx(
        coef[-1] ** 2 / covariance[-1, -1] * scale / full_scale, 1e-3
    )
    assert test.df == 1 and test.shape_pvalue > 0.01


def test_the_parts_of_a_date_are_still_one_modifier(series):
    dates = pd.date_range("2001", periods=len(series))
    data = series.assign(year=dates.year, month=dates.month, day=dates.day, date=dates)
    parts, whole = (
        fitted(data, MovingAverage("x", basis=LINE, modifier=each))
        for each in (["year", "month", "day"], "date")
    )
    assert slope(parts, "2001-03-01") == pytest.approx(slope(whole, "2001-03-01"))


def test_a_modifier_that_is_one_lag_of_another_exposure_gets_a_warning(births):
    early, late = DOSES[:8], DOSES[8:]
    with pytest.warns(UserWarning, match=r"'dose_9' is lag 1 of .* \(1, 1\)"):
        fitted(births, MovingAverage(early, basis=LINE, modifier="dose_9"), [DistributedLag(late)])
    follows = MovingAverage(early, basis=LINE, modifier=MovingAverage(late, (1, 1)))
    assert len(fitted(births, follows, [DistributedLag(late)]).lag_terms_) == 2


@given(st.integers(0, 1000), st.floats(1e-3, 1e3), st.floats(-1e3, 1e3))
def test_bends_are_zero_at_the_mean_apart_from_the_line_and_free_of_units(seed, unit, origin):
    values, weight = np.random.default_rng(seed).gamma(3, size=(2, 100))

    def functions(values):
        curve = SplineBasis.learn(values, weight, 7, "linear")
        modifier = Modifier.learn(Numbers(["m"], False), values, weight)
        modifier = modifier.along(curve, values, weight, most_bends=4)
        assert_allclose(modifier.design(np.array([modifier.mean, np.nan])), 0, atol=1e-12)
        return modifier.design(values)

    covariance = np.cov(functions(values).T, aweights=weight, ddof=0)
    assert_allclose(covariance[0], [1, 0, 0, 0, 0], atol=1e-9)
    assert covariance.trace() == pytest.approx(2)
    assert_allclose(functions(unit * values + origin), functions(values), atol=1e-6)


def test_a_tensor_holds_the_main_effect_of_either_column(series):
    surface = Tensor(["a", "b"], 4)
    model = fitted(series, MovingAverage("x", basis=LINE, modifier="b"), [surface])
    assert model.terms_ == [surface]


@pytest.mark.parametrize(
    ("modifier", "message"),
    [
        (Factor("a"), "must be a column, a Smooth, a MovingAverage"),
        (Ace("a", 2), "must be a column, a Smooth, a MovingAverage"),
        (Linear("a", by="b"), "cannot have a by="),
        (["a", Smooth("a")], "'a' twice among its modifiers"),
        (MovingAverage("x", (1, 2)), "is its own exposure"),
        (["a", "c"], "modifier of .* names the column 'c'"),
    ],
)
def test_a_modifier_that_cannot_serve_is_refused(series, modifier, message):
    with pytest.raises(ValueError, match=message):
        fitted(series, MovingAverage("x", modifier=modifier))
