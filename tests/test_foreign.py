"""Nothing that is saved holds the insides of pandas, and all of it comes back as it was."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sklearn_acedlnm as ace
from helpers import make_city
from sklearn_acedlnm import bases
from sklearn_acedlnm._families import CONDITIONAL, FAMILIES
from sklearn_acedlnm._saving.state import decode, encode

DAYS = pd.date_range("2001-10-27", periods=3).insert(1, pd.NaT)
COLUMNS = {
    "numbers": [1.5, np.nan, 2, 3],
    "text": ["a", None, "b", "a"],
    "objects": pd.Series(["a", None, "b", "a"], dtype=object),
    "mixed": [1, "a", pd.NA, pd.Timestamp("2001")],
    "dates": DAYS,
    "zoned": DAYS.tz_localize("America/Chicago"),
    "periods": DAYS.to_period("W"),
    "durations": DAYS - DAYS[0],
    "bands": pd.cut([1, 5, np.nan, 9], [0, 4, 10]),
    "intervals": pd.interval_range(0, 4),
    "categories": pd.Categorical(["b", None, "a", "b"], ["b", "a", "c"], ordered=True),
    **{
        dtype: pd.array([1, None, 0, 1], dtype)
        for dtype in ("Int8", "Float32", "boolean", "string", "int64[pyarrow]")
    },
}


def reopened(value):
    saved = pickle.dumps(value)
    assert b"pandas" not in saved
    return pickle.loads(saved)


@pytest.mark.parametrize("name", COLUMNS)
def test_any_column_comes_back_as_cells_as_an_index_and_as_labels(name):
    frame = pd.DataFrame(COLUMNS)
    for table in (
        frame[[name, name]],
        frame.set_index(name),
        frame.set_index([name, DAYS]),
    ):
        pd.testing.assert_frame_equal(decode(reopened(encode(table))), table)
    by_label = {(label, 0): label for label in frame[name].dropna()}
    assert decode(reopened(encode(by_label))) == by_label


@pytest.mark.parametrize(
    "step", [pd.Timedelta("1D"), pd.offsets.Week(2, weekday=3), pd.DateOffset(months=1)], ids=str
)
def test_an_unfitted_model_holds_no_pandas(step):
    spline = bases.NaturalSpline(knots=[pd.Timestamp("2001-06-01")])
    terms = [ace.Cyclic("date", pd.Timedelta("7D")), ace.Smooth("date", basis=spline)]
    model = ace.LagModel("pm", terms=terms, step=step, series=pd.DataFrame(COLUMNS))
    loaded = reopened(model)
    assert loaded.terms == terms and loaded.step == step
    pd.testing.assert_frame_equal(loaded.series, model.series)


@pytest.mark.parametrize("name", ["zoned", "periods", "bands"])
def test_fitted_models_hold_no_labels_of_pandas(name):
    X, y = make_city(240)
    labels = pd.Series(COLUMNS[name]).dropna().drop_duplicates()[:2]
    data = X.assign(y=y, site=labels.repeat(120).array)
    term = ace.MovingAverage("pm", (0, 1), basis=bases.Polynomial(1))
    one = ace.LagModel(term, "date", adjust=None, family="poisson")
    joint = ace.LagModel(term, "date", group="site", adjust=None, terms=[ace.Factor("site")])
    for model in (joint, ace.TwoStageModel(one, "site", progress=False)):
        loaded = reopened(model.fit(data, "y"))
        pd.testing.assert_frame_equal(loaded.rate_ratio(9, 5), model.rate_ratio(9, 5))
        complete = data.drop(index=[0, 120])
        assert loaded.score(complete, "y") == model.score(complete, "y")


def test_a_family_is_itself_after_pickling():
    families = [*FAMILIES.values(), CONDITIONAL["binomial"]]
    assert len(set(families)) == len(families)
    assert [families.index(each) for each in reopened(families)] == list(range(len(families)))
