"""Strata and a process in one model, against the same model with a factor for the strata."""

import pickle

import numpy as np
import pandas as pd
import pytest
import solver_models as m
from numpy.testing import assert_allclose

from sklearn_acedlnm import Autoregressive, DistributedLag, Factor, LagModel, Strata


@pytest.fixture(scope="module")
def areas():
    rng, (n_areas, n_days) = np.random.default_rng(0), (5, 120)
    data = pd.MultiIndex.from_product([range(n_areas), range(n_days)], names=["area", "day"])
    data = data.to_frame(index=False).assign(x=rng.normal(size=n_areas * n_days))
    shocks = m.autoregression(rng, n_days, 0.8, 0.3)[data["day"]]
    mean = np.exp(1 + 0.3 * data["area"] + 0.2 * data["x"] + shocks)
    return data.assign(y=rng.negative_binomial(20, 20 / (20 + mean)), month=data["day"] // 20)


@pytest.mark.filterwarnings("ignore::sklearn_acedlnm.exceptions.ModelCheckWarning")
@pytest.mark.parametrize(
    ("family", "columns"), [("poisson", ["area", "month"]), ("negbin", "area")]
)
def test_strata_beside_a_shared_process_equal_a_factor(areas, family, columns):
    def fit(levels):
        terms = [levels, Autoregressive("day")]
        settings = {"adjust": None, "group": "area", "family": family, "covariance": "model"}
        return LagModel(DistributedLag("x", 2), "day", terms=terms, **settings).fit(areas, "y")

    strata, factor = fit(Strata(columns, profile=True)), fit(Factor(columns))
    strata = pickle.loads(pickle.dumps(strata))
    assert strata.autoregression_.sd == pytest.approx(factor.autoregression_.sd, rel=0.01)
    assert strata.autoregression_.rho == pytest.approx(factor.autoregression_.rho, abs=0.01)
    assert_allclose(strata.rate_ratio(per=1), factor.rate_ratio(per=1), rtol=1e-3)
    rows = areas[strata.complete_rows(areas)].index
    with pytest.warns(UserWarning, match="history"):
        assert_allclose(strata.predict(areas)[rows], factor.predict(areas)[rows], rtol=5e-3)
    assert "AR(1)" in strata.describe() and "area" in strata.describe()
