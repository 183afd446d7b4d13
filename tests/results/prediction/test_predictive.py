"""The distribution of a new outcome, against fine quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from helpers import FAMILIES, make_city
from sklearn_acedlnm import LagModel
from sklearn_acedlnm._families import FAMILIES as BY_NAME
from sklearn_acedlnm._results.prediction import predictive

ETA, DEVIATION = (each.ravel() for each in np.meshgrid([-1.0, 2.0, 5.0], [0.0, 0.03, 0.2, 0.8]))
NODES = np.linspace(-7, 7, 1401)
WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()


def mixture(name):
    family = BY_NAME[name]
    psi = {"negbin": 3.0, "quasipoisson": 0.7, "gamma": -2.0, "gaussian": -1.0}.get(name, 0.0)
    return (
        family,
        psi,
        family.distribution(family.mean(ETA[:, None] + DEVIATION[:, None] * NODES), psi),
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_limits_are_the_quantiles_of_the_mixture(name):
    family, psi, law = mixture(name)
    limits = predictive.limits(family, psi, ETA, DEVIATION, 0.9)
    for limit, probability in zip(limits, (0.05, 0.95), strict=True):
        below = limit - 1 if family.discrete else limit
        assert (law.cdf(limit[:, None]) @ WEIGHTS > probability - 5e-4).all()
        assert (law.cdf(below[:, None]) @ WEIGHTS < probability + 5e-4).all()


@pytest.mark.parametrize("name", ["negbin", "gamma", "gaussian"])
def test_log_density_is_that_of_the_mixture(name):
    family, psi, law = mixture(name)
    y = np.ceil(family.mean(ETA + DEVIATION))
    density = (law.pmf if family.discrete else law.pdf)(y[:, None])
    gain = np.log(density @ WEIGHTS / density[:, len(NODES) // 2])
    assert_allclose(predictive.log_density_gain(family, psi, y, ETA, DEVIATION), gain, 0, 5e-3)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:overflow:RuntimeWarning")
def test_a_level_with_no_events_has_no_upper_limit_and_spoils_no_other():
    X, y = make_city(300)
    model = LagModel("pm", "date", max_lag=2).fit(X, y.where(X["dow"] != "Sunday", 0))
    limits, closed = model.predict_interval(X[7:], "observation"), X["dow"][7:] == "Sunday"
    assert (limits[closed][["lower", "upper"]] == [0, np.inf]).all(axis=None)
    assert limits[~closed]["upper"].between(10, 200).all()
