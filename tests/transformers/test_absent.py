"""``absent=``: a record with only some steps is the whole record with that value at the others."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_acedlnm import ExposureSplineInterpolator


@given(st.integers(0, 99), st.booleans(), st.booleans(), st.sampled_from([0, 2.5]))
def test_absent_steps_are_rows_with_that_value(seed, causal, separate, absent):
    rng = np.random.default_rng(seed)
    whole = pd.DataFrame({"id": np.repeat(list("abc"), 200), "t": np.tile(np.arange(200), 3)})
    kept = whole["t"].between(50, 150) & (rng.random(600) < 0.4) & (whole["id"] != "b")
    whole["x"] = np.where(kept, np.where(rng.random(600) < 0.9, rng.random(600), np.nan), absent)
    settings = {"max_lag": 5, "group": "id", "causal": causal, "max_gap": 0, "min_history": 7}
    rows = whole[kept]
    if separate:
        rows = whole[whole["t"].between(40, 160)].sample(30, random_state=seed).drop(columns="x")
        settings["step"] = 1
    series = whole[kept] if separate else None
    sparse = ExposureSplineInterpolator("x", "t", series=series, absent=absent, **settings).fit(
        rows
    )
    full = ExposureSplineInterpolator("x", "t", series=whole, **settings).fit(rows)
    found = pickle.loads(pickle.dumps(sparse)).transform(rows[::2])
    pd.testing.assert_frame_equal(found, full.transform(rows[::2]), atol=1e-8)
    times = [45.5, 99.25, 170]
    assert_allclose(sparse.evaluate(times, group="a"), full.evaluate(times, group="a"), atol=1e-8)


def test_each_exposure_can_have_its_own():
    X = pd.DataFrame({"t": [1, 2], "drug": [5.0, 6.0], "weight": [70.0, 71.0]})
    lags = ExposureSplineInterpolator(["drug", "weight"], "t", 1, absent={"drug": 0})
    found = lags.fit_transform(X)[["drug__lag1of1", "weight__lag1of1"]]
    assert_allclose(found, [[0, np.nan], [5, 70]])
    for absent, message in [("none", "must be a number"), ({"t": 0}, "the exposures are")]:
        with pytest.raises(ValueError, match=message):
            lags.set_params(absent=absent).fit(X)
