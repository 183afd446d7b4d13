"""Questions and invariants of mixtures and of leads."""

import numpy as np
from combination_invariants import on_link_scale
from numpy.testing import assert_allclose

RESULTS = {
    "mixture_weights": lambda f: f.last.mixture_weights(),
    "lag_weights, of a whole mixture": lambda f: f.last.lag_weights(exposure=["x", "z"]),
}
REFUSALS = [(list(RESULTS), lambda case: not case.mixture)]


def mixture_weights_are_the_integrals_of_the_lag_weights(f):
    if not f.case.mixture:
        return
    lags = np.linspace(0, 5, 1001)
    curves = f.last.lag_weights((lags[1:] + lags[:-1]) / 2, **f.level | {"exposure": ["x", "z"]})
    integrals = curves.groupby("exposure")["estimate"].mean()
    assert_allclose(f.last.mixture_weights()["estimate"], integrals / np.hypot(*integrals), 0, 1e-4)


def leads_are_shown_and_left_out_of_the_overall_ratio(f):
    if not f.case.leads:
        return
    by_lag = f.last.rate_ratio(*f.pair, by_lag=True, **f.one)
    assert by_lag["lag"].min() == -f.case.leads
    overall = on_link_scale(f, f.last.rate_ratio(*f.pair, **f.one))[0, 0]
    assert_allclose(on_link_scale(f, by_lag[by_lag["lag"] >= 0])[:, 0].sum(), overall, 1e-6)


INVARIANTS = [
    mixture_weights_are_the_integrals_of_the_lag_weights,
    leads_are_shown_and_left_out_of_the_overall_ratio,
]
