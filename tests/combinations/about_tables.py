"""The tables of a paper: a user's own sensitivity analysis, and QAIC."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

COSTLY = {
    "sensitivity, variants": lambda f: f.last.sensitivity(
        f.X, f.y, per=2, variants={"again": {}}, **f.refit
    )
}


def qaic_is_poisson_misfit_plus_scaled_df(f):
    if f.case.is_pooled or f.case.family != "quasipoisson":
        return
    model = f.last
    used = model.complete_rows(f.X) & f.y.notna()
    if used.sum() != model.n_samples_fit_:  # strata without events are left out
        return
    loglik = f.data["n"][used] @ stats.poisson.logpmf(f.y[used], model.predict(f.X)[used])
    assert np.isfinite(model.qaic_)
    assert_allclose(model.qaic_, -2 * loglik + 2 * model.scale_ * model.edf_, 1e-4)


INVARIANTS = [qaic_is_poisson_misfit_plus_scaled_df]
