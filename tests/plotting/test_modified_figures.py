"""The overview of a model with a modifier, or with levels in only one of its terms."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_acedlnm import CrossBasis, DistributedLag, LagModel, MovingAverage, plotting
from sklearn_acedlnm.bases import NaturalSpline, Polynomial


def overview(exposure):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"date": pd.date_range("2010", periods=400), "x": rng.normal(size=400)})
    data = data.assign(m=np.arange(400) % 2, g=np.arange(400) < 200)
    y = rng.poisson(100 * np.exp((0.02 + 0.1 * data["m"]) * data["x"]))
    model = LagModel(exposure, "date", adjust=None, family="poisson").fit(data, y)
    shown = model.plot(covariates=False)
    plt.close(shown.figure_)
    return model, shown.displays


def test_a_modifier_is_drawn_low_and_high_on_one_scale():
    model, displays = overview(CrossBasis("x", 2, 0, NaturalSpline(df=2), modifier="m"))
    low, high, sustained, by_lag = displays
    assert isinstance(high, plotting.SurfaceDisplay) and len(by_lag.curves) == 2
    assert low.mesh_.norm.vmax == high.mesh_.norm.vmax == low.colorbar_.vmax
    assert list(sustained.curves) == ["m 0", "m 1"]
    curve = sustained.curves["m 1"][20:80]
    expected = model.rate_ratio(curve["value"], curve.attrs["reference"], modifier=1)
    assert_allclose(curve["estimate"], expected["estimate"])


def test_dates_as_a_modifier_are_named_by_their_day():
    _, displays = overview(DistributedLag("x", 2, modifier="date"))
    assert all(list(each.curves) == ["date 2010-02-11", "date 2010-12-26"] for each in displays)


@pytest.mark.parametrize(("fast", "slow"), [("g", None), (None, "g")])
def test_levels_in_only_one_of_two_terms(fast, slow):
    first = MovingAverage("x", (0, 0), Polynomial(1), by=fast)
    model, displays = overview([first, DistributedLag("x", 3, 1, by=slow)])
    assert list(model.lag_weights().columns[:3]) == ["term", "g", "lag"]
    assert len(displays[1].curves) == 3
