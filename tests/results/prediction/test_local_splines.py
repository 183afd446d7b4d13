"""Long splines in B-splines give the intervals that the fit itself does."""

import numpy as np
import pandas as pd
import pytest

import sklearn_acedlnm as ace
from helpers import features, make_city, make_pipe
from sklearn_acedlnm._results.prediction import local_splines, predictions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("covariance", ["model", "robust"])
@pytest.mark.parametrize("by", [None, "half"])
def test_intervals_are_those_of_the_fit_itself(monkeypatch, covariance, by):
    X, y = make_city(1500)
    X = X.assign(half=np.arange(len(X)) % 2)
    terms = [ace.Smooth("date", 60), ace.Factor("dow"), ace.Smooth("temp", 50)]
    pipe = make_pipe(ace.AceDLNMRegressor(terms=terms, covariance=covariance, by=by))
    model = pipe.fit(X[:1400], y[:1400])[-1]
    assert local_splines.with_local_splines(model._results().fit) is not model._results().fit
    rows = features(pipe, X.assign(temp=(1.5 * X["temp"]).mask(np.arange(len(X)) % 50 == 0)))
    for uncertainty in ("auto", True, False):
        model.set_params(smoothing_uncertainty=uncertainty)
        with monkeypatch.context() as patch:
            patch.setattr(predictions, "with_local_splines", lambda fit: fit)
            expected = model.predict_interval(rows)
        pd.testing.assert_frame_equal(model.predict_interval(rows), expected, rtol=1e-8)
