"""Placebos of several series, and refits of terms of which only one has levels."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from sklearn_acedlnm import LagModel, MovingAverage
from sklearn_acedlnm.bases import Polynomial

LINE = MovingAverage("x", (0, 0), Polynomial(1))


def towns(**months):
    """Return monthly rows of towns, each from a first year and for some months."""
    rng = np.random.default_rng(0)
    frame = pd.concat(
        pd.DataFrame({"town": name, "date": pd.date_range(first, periods=n, freq="MS")})
        for name, (first, n) in months.items()
    ).reset_index(drop=True)
    frame["x"] = rng.normal(size=len(frame))
    return frame.assign(y=rng.poisson(100 * np.exp(0.1 * frame["x"])))


def fitted(data, exposure=LINE):
    return LagModel(exposure, "date", group="town", adjust=None, family="poisson").fit(data, "y")


def test_each_series_goes_round_its_own_years():
    data = towns(a=("2000", 48), b=("2010", 24))
    model = fitted(data)
    table = model.placebo_test(data, "y", 1, 0, progress=False).set_index("shift")
    assert table["n_samples"].tolist() == [72] * 3
    # Two years would bring the shorter series back to its true exposure, so it moves by one.
    moved = np.r_[np.roll(data["x"][:48], -24), np.roll(data["x"][48:], -12)]
    expected = clone(model).fit(data.assign(x=moved), "y").rate_ratio(1, 0)["estimate"].item()
    assert table.loc[2, "estimate"] == pytest.approx(expected)


def test_a_series_of_one_year_is_left_out_with_a_warning():
    data = towns(a=("2000", 48), b=("2010", 12))
    with pytest.warns(UserWarning, match="1 of 2 series are too short"):
        table = fitted(data).placebo_test(data, "y", 1, 0, shifts=[1], progress=False)
    assert table["n_samples"].item() == 48


def test_a_failed_placebo_is_no_verdict():
    data = towns(a=("2000", 48))
    with pytest.warns(UserWarning, match="3 of 3 fits failed"):
        table = fitted(data).placebo_test(data, np.zeros(48), 1, 0, progress=False)
    assert table[["false_finding", "n_samples"]].isna().all(axis=None)


def test_other_forms_keep_the_levels_of_the_shorter_term():
    data = towns(a=("2000", 120), b=("2000", 120))
    fast = MovingAverage("x", (0, 0), Polynomial(1), by="town")
    model = fitted(data, [fast, MovingAverage("x", (1, 2), Polynomial(1))])
    table = model.sensitivity(data, "y", 0.5, 0, group="b", progress=False)
    assert "CrossBasis" in set(table["analysis"]) and table["error"].isna().all()


@pytest.mark.filterwarnings("error:The time is a number")
def test_numbered_steps_count_what_step_says():
    data = towns(a=("2000", 48))
    numbered = data.assign(date=np.arange(48))
    model = clone(fitted(data)).set_params(step="month").fit(numbered, "y")
    tables = [
        each.placebo_test(rows, "y", 1, 0, progress=False)
        for each, rows in ((model, numbered), (fitted(data), data))
    ]
    assert tables[0]["shift"].tolist() == [1, 2, 3]
    assert tables[0]["estimate"].tolist() == pytest.approx(tables[1]["estimate"].tolist())
