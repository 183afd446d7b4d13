"""The bases of `sklearn_acedlnm.bases`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from sklearn_acedlnm._saving.state import decode, encode
from sklearn_acedlnm._terms import UnpenalizedBasis
from sklearn_acedlnm.bases import (
    BSpline,
    NaturalSpline,
    Polynomial,
    Steps,
    Threshold,
    Unconstrained,
    log_knots,
)

X = np.arange(41) ** 1.5 / 10 - 3
LAGS = np.arange(4)
EXPLICIT = [
    NaturalSpline(knots=np.array([2.0, 21.0]), bounds=[-5, 30]),
    BSpline(2, knots=[5], bounds=(-5, 30)),
    Polynomial(3, bounds=(-5, 30)),
    Threshold(2, 9),
    Steps(pd.Series([2, 9])),
]

# R 4.2.2's splines::ns and splines::bs, fitted to X and predicted at -6, 1, 12.5 and 30.
FROM_R = [
    (NaturalSpline(df=3), False, [0.135818, -0.376524, 0.240707, -0.12156, 0.441546, -0.282274,
                                  0.507933, 0.357701, -0.023563, -0.920172, 0.546348, 1.373824]),
    (NaturalSpline(df=3), True, [-0.76748, 0.659544, -0.400586, 0.001025, 0.49761, -0.295442,
                                 0.417165, 0.361874, 0.129079, -0.70236, 0.425151, 1.296498]),
    (NaturalSpline(df=2, bounds=(0, 20)), False, [-0.492378, 0.311573, 0.081815, -0.051583,
                                                  0.570172, -0.015185, -0.10768, 2.017325]),
    (BSpline(2, percentiles=[75]), False, [-0.420132, 0.021651, 0, 0.389115, 0.03849, 0, 0.418833,
                                           0.577952, 0, 0.264446, -2.756238, 3.491792]),
    (BSpline(1, df=3), True, [1.33541, -0.33541, 0, 0.552786, 0.447214, 0, 0, 0.599135, 0.400865,
                              0, -0.470943, 1.470943]),
]  # fmt: skip


@pytest.mark.parametrize(("basis", "intercept", "expected"), FROM_R)
def test_splines_match_r_inside_and_beyond_their_bounds(basis, intercept, expected):
    columns = basis._learn(X, intercept, "x").matrix([-6, 1, 12.5, 30])
    assert_allclose(columns.ravel(), expected, atol=1e-6)


def test_the_other_bases_are_what_their_names_say():
    assert_array_equal(Threshold(2, 9)._learn(X, False, "x").matrix([0, 5, 10]).T[1], [0, 0, 1])
    assert_array_equal(Threshold(below=2)._learn(X, False, "x").matrix([0, 5]), [[2], [0]])
    assert_array_equal(Steps([1, 3])._learn(LAGS, True, "x").matrix(LAGS).argmax(1), [0, 1, 1, 2])
    assert_array_equal(Steps(2)._learn(X, False, "x").matrix([1.9, 2]), [[0], [1]])
    assert_array_equal(Unconstrained()._along_lag(LAGS + 2, "x"), np.eye(4))
    cubic = np.column_stack(
        [np.ones(41), Polynomial(3)._learn(X + 273, False, "x").matrix(X + 273)]
    )
    assert np.linalg.cond(cubic) < 10
    assert_allclose(cubic @ np.linalg.lstsq(cubic, X**3, rcond=None)[0], X**3, atol=1e-8)
    assert_allclose(log_knots(21, 3), [1.0111928, 2.7794727, 7.6399559], atol=1e-6)  # dlnm 2.4.10


@pytest.mark.parametrize("basis", EXPLICIT, ids=repr)
def test_explicit_bases_do_not_depend_on_the_data_and_are_saved(basis):
    at = np.array([[-9.0, 3.0], [np.nan, 40.0]])
    columns = basis._learn(X, False, "x").matrix(at)
    assert_array_equal(decode(encode(basis._learn(X[5:30], False, "x"))).matrix(at), columns)
    assert np.isnan(columns[1, 0]).all() and np.isfinite(columns[0]).all()
    assert len({basis, clone(basis), pickle.loads(pickle.dumps(basis))}) == 1
    assert b"_terms" not in pickle.dumps(basis)


@pytest.mark.parametrize(
    ("basis", "intercept", "message"),
    [
        (NaturalSpline(knots=[50]), False, "knot 50 .* outside the data"),
        (NaturalSpline(knots=[15], bounds=(0, 10)), False, "outside the bounds"),
        (NaturalSpline(knots=[30, 35], bounds=(-5, 40)), False, "cannot tell the columns"),
        (NaturalSpline(df=3, knots=[1]), False, "df and knots"),
        (NaturalSpline(percentiles=[0.1, 0.9]), False, "write 90"),
        (NaturalSpline(percentiles=[100]), False, "between 0 and 100"),
        (NaturalSpline(bounds=(9, 1)), False, "pair"),
        (NaturalSpline(bounds=(273, 300)), False, "data's units"),
        (NaturalSpline(knots=["a"]), False, "finite numbers"),
        (NaturalSpline(df=5), True, "5 columns for only 4 lags"),
        (NaturalSpline(df=41), False, "only 41 distinct"),
        (BSpline(df=2), False, "from 3"),
        (Polynomial(4), True, "5 columns for only 4 lags"),
        (Threshold(), False, "needs a number"),
        (Threshold(9, 2), False, "must not exceed"),
        (Threshold(above=50), False, "No value passes"),
        (Steps([1, 7]), True, "no value from 7"),
        (Unconstrained(), False, "lags only"),
    ],
)
def test_bad_settings_are_explained(basis, intercept, message):
    with pytest.raises(ValueError, match=message) as error:
        basis._learn(LAGS if intercept else X, intercept, "'temp'")
    assert "'temp'" in str(error.value)


def test_tied_quantiles_are_explained():
    with pytest.raises(ValueError, match="tied"):
        NaturalSpline(df=3)._learn(np.maximum(X, 10), False, "'rain'")


@pytest.mark.parametrize("basis", [NaturalSpline, BSpline])
@pytest.mark.parametrize("bounds", [None, (1.0, 8.0)])
def test_the_four_splines_of_a_long_basis_give_its_design(basis, bounds):
    rng = np.random.default_rng(0)
    x, weight = rng.uniform(0, 10, 500), rng.uniform(1, 2, 500)
    fitted = basis(df=40, bounds=bounds)._learn(x, False, "x")
    centred, values = UnpenalizedBasis.learn(fitted, x, weight), np.r_[x, fitted.knots, -1, 11]
    (block,) = centred.blocks(values)
    rows = np.einsum("tk,tkj->tj", block.values, block.basis[block.first[:, None] + np.arange(4)])
    assert_allclose(rows, centred.design(values), atol=1e-8)
    assert_allclose(weight @ rows[: len(x)], 0, atol=1e-6)
