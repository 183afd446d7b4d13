"""`Mixture`: one curve of several exposures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from helpers import make_pipe
from sklearn_acedlnm import (
    Ace,
    DistributedLag,
    GAMRegressor,
    IncompleteHistoryWarning,
    LagModel,
    Mixture,
)

COLUMNS, WEIGHTS = ["a", "b", "c"], np.array([0.8, 0.6, 0.0])
MIXTURE = Mixture(COLUMNS, 4, n_basis=8)
SETTINGS = {"adjust": None, "family": "gaussian", "n_lag_basis": 8}


@pytest.fixture(scope="module")
def data():
    """a acts at once and b after three steps, through one curve. All three are correlated."""
    rng, n = np.random.default_rng(0), 600
    z = (rng.normal(size=(n, 3)) + rng.normal(size=(n, 1))) / np.sqrt(2)
    early = np.convolve(z[:, 0], [0.4, 0.3, 0.2, 0.1, 0.0])[:n]
    late = np.convolve(z[:, 1], [0.0, 0.1, 0.25, 0.4, 0.25])[:n]
    index = WEIGHTS[0] * early + WEIGHTS[1] * late
    frame = pd.DataFrame(z * [1, 10, 0.1] + [0, 50, 3], columns=COLUMNS)
    return frame.assign(t=np.arange(n), y=index + 0.4 * index**2 + rng.normal(0, 0.2, n))


@pytest.fixture(scope="module")
def model(data):
    return LagModel(MIXTURE, "t", **SETTINGS).fit(data, "y")


def test_the_planted_weights_lags_and_curve_are_found(model):
    weights = model.mixture_weights()
    assert list(weights.index) == COLUMNS and np.sum(weights["estimate"] ** 2) == pytest.approx(1)
    assert_allclose(weights["estimate"], WEIGHTS, atol=0.05)
    assert (weights["lower"] < WEIGHTS).all() and (weights["upper"] > WEIGHTS).all()

    curves = model.lag_weights(np.arange(5) + 0.5).set_index(["exposure", "lag"])["estimate"]
    assert (curves["a"].idxmax(), curves["b"].idxmax()) == (0.5, 3.5)
    assert_allclose(model.lag_weights([3.5], exposure="b")["estimate"], curves["b", 3.5])
    low, middle, high = model.response_curve([-1, 0, 1])["estimate"]
    assert high > low and low + high > 2 * middle


def test_a_ratio_needs_a_column_and_holds_the_others_at_their_mean(model, data):
    with pytest.raises(ValueError, match="Say which exposure"):
        model.rate_ratio(per=1)
    means = data[COLUMNS][4:].mean()
    with pytest.warns(IncompleteHistoryWarning):
        high, low = (model.predict(data.assign(**means).assign(b=b))[20] for b in (55, 48))
    assert model.rate_ratio(55, 48, exposure="b")["estimate"].item() == pytest.approx(high - low)


def test_units_and_the_order_of_the_columns_do_not_matter(model, data):
    other = clone(model).set_params(exposure=Mixture(COLUMNS[::-1], 4, n_basis=8))
    other.fit(data.assign(a=1.8 * data["a"] + 32), "y")
    assert_allclose(other.mixture_weights().loc[COLUMNS], model.mixture_weights(), atol=2e-3)


def test_it_is_the_same_in_a_pipeline(model, data):
    regressor = GAMRegressor(terms=[Mixture(columns=COLUMNS, n_basis=8)], family="gaussian")
    pipe = make_pipe(regressor, COLUMNS, "t", 4).set_params(lags__n_basis=8)
    found = pipe.fit(data.drop(columns="y"), data["y"])[-1].mixture_weights()
    assert_allclose(found["estimate"], model.mixture_weights()["estimate"], atol=1e-3)


def test_a_wide_table_can_hold_a_mixture_beside_another_exposure(data):
    lags = {name: [f"{name}_{lag}" for lag in range(5)] for name in COLUMNS}
    wide = pd.DataFrame({f"{n}_{lag}": data[n].shift(lag) for n in COLUMNS for lag in range(5)})
    mixture = Mixture([lags["a"], lags["b"]], n_basis=8)
    model = LagModel(DistributedLag(lags["c"]), terms=[mixture], **SETTINGS).fit(wide, data["y"])
    assert_allclose(model.mixture_weights().loc[["a", "b"], "estimate"], WEIGHTS[:2], atol=0.05)


def test_different_quantities_read_as_lags_get_a_warning(data):
    with pytest.warns(UserWarning, match=r"'a' and 'b' are read as .* Mixture\(\['a', 'b'\]"):
        LagModel(DistributedLag(["a", "b"]), **SETTINGS).fit(data, "y")
    lags = data.assign(yesterday=data["a"].shift())
    LagModel(DistributedLag(["a", "yesterday"]), **SETTINGS).fit(lags, "y")  # and these none


@pytest.mark.parametrize("columns", ["a", ["a"], ["a", "a"]])
def test_fewer_than_two_columns_are_refused(data, columns):
    with pytest.raises(ValueError, match="two or more different columns"):
        LagModel(Mixture(columns, 2), "t", **SETTINGS).fit(data, "y")


def test_a_model_without_one_has_no_mixture_weights(data):
    with pytest.raises(ValueError, match="no Mixture"):
        LagModel(Ace("a", 1, n_basis=5), "t", **SETTINGS).fit(data, "y").mixture_weights()
