"""Samples of each row's mean, or of a new outcome, from the posterior of the whole model.

Sample k of the predictor is its value at a mode, plus its Jacobian there times a step of the
coefficients: the first-order posterior that every interval has. Which form, mode and step sample k
has depends on the fit's seed alone. So does the noise of latent terms, at each time or level.
"""

import math
import zlib

import numpy as np
from scipy import signal

from ..._common.aliases import Array, RowValues, TableLike
from ..._common.arguments import check_integer
from ..._common.docstrings import shared_docs
from ..._common.linalg import TINY
from ..._frame.exposure import Categories, Rows
from ..._terms import CovariateTerm, FittedTerm, Linearization, ProcessTerm, total
from ..fitted import Fit, Results, row_weights
from ..uncertainty import BasePosterior, CoefficientDraws

# These keep each kind of random number apart from all others that come from the fit's seed.
_FORM_STREAM, _LATENT_STREAM, _OUTCOME_STREAM = 5, 6, 7

_FORGOTTEN = 0.01  # a process has forgotten its start once their correlation is under this
_RUN_STEPS = (16, 1024)  # the least and the most steps of a process that are drawn together
# A level with no events has no upper bound, and NumPy draws no counts from a mean near 2^63.
_MOST_MEAN = 1e15
_FINGERPRINT_DECIMALS = 6  # of the predictor: few enough that rounding does not change a seed


@shared_docs
def sample_y(
    results: Results,
    X: TableLike,
    n_samples: int = 1000,
    kind: str = "mean",
    *,
    sample_weight: RowValues | None = None,
) -> Array:
    """Return samples of each row's mean, or of a new outcome, from the posterior.

    Sample k has the same coefficients in every call, whatever X and ``n_samples`` are. So any
    function of the fit gets an interval: compute it for each sample, on as many versions of the
    data as it needs, and take quantiles.

    The samples allow for what `contrast` does: smoothing parameters, rival lag weights, a second
    form and a robust covariance. As they must be robust in all directions at once, their intervals
    may be somewhat the wider. An `Autoregressive` process and the new levels of a `RandomEffect`
    are sampled too. The intercepts of `Strata`, and a baseline hazard, are held at their estimates.

    Parameters
    ----------
    {X}
    n_samples : int, default=1000
        The number of samples. ``random_state`` seeded them in `fit`.
    kind : {"mean", "observation"}, default="mean"
        "observation" adds the family's noise to each sample of the mean.
    sample_weight : array-like of shape (n_rows,), default=None
        For "observation" in the family "binomial", the trials of each row's proportion.

    Returns
    -------
    ndarray of shape (n_rows, n_samples)
        The samples, one in each column.
    """
    if kind not in ("mean", "observation"):
        raise ValueError(f'kind must be "mean" or "observation"; got {kind!r}.')
    fit, rows = results.fit, results.rows(X)
    n_samples = check_integer(n_samples, "n_samples", 1)

    eta = np.empty((len(rows), n_samples))
    for form, posterior, is_own in _forms(fit, n_samples):
        modes = posterior.coefficient_draws(n_samples, results.sampling)
        eta[:, is_own] = _predictors(form, rows, modes, n_samples)[:, is_own]
    fit.warn_if_filled(rows)
    with np.errstate(over="ignore"):
        means = fit.family.mean(eta)
    if kind == "mean":
        return means

    # Other rows get other noise, so that a table may be sampled in pieces.
    fingerprint = zlib.crc32(eta[:, 0].round(_FINGERPRINT_DECIMALS).tobytes())
    rng = np.random.default_rng([fit.posterior.seed, _OUTCOME_STREAM, fingerprint])
    weight = np.ones(len(rows))
    if fit.family.link_name == "logit":
        weight = row_weights(fit.report, sample_weight, rows.table)
    elif fit.family.link_name == "log":
        means = means.clip(TINY, _MOST_MEAN)
    return fit.family.simulate(means.T, fit.psi, weight, rng).T


def _forms(fit: Fit, n_samples: int) -> list[tuple[Fit, BasePosterior, Array]]:
    """Return each form that counts, with its posterior and a mask of the samples that it gives."""
    forms = fit.forms
    if fit.other_form is None or forms.other is None:
        return [(fit, fit.posterior, np.ones(n_samples, bool))]
    second, (own, other) = fit.other_form.fit, forms.parts()
    assert isinstance(second, Fit)
    rng = np.random.default_rng([fit.posterior.seed, _FORM_STREAM])
    in_other = rng.random(n_samples) < forms.probability
    return [(fit, own, ~in_other), (second, other, in_other)]


def _predictors(fit: Fit, rows: Rows, modes: list[CoefficientDraws], n_samples: int) -> Array:
    """Return samples of the linear predictor in one form, of shape (n_rows, n_samples)."""
    eta = np.empty((len(rows), n_samples))
    steps = np.empty((len(fit.coef), n_samples))
    for mode in modes:
        steps[:, mode.samples] = mode.steps.T
        for part in fit.batches(rows):
            linear = fit.predictor(rows[part], mode.coef)
            moves = linear.jacobian @ mode.steps[:, linear.index].T
            eta[np.ix_(part, mode.samples)] = linear.value[:, None] + moves
    for number, term in enumerate(fit.terms):
        seed = [fit.posterior.seed, _LATENT_STREAM, number]
        if isinstance(term, ProcessTerm):
            eta += _process_errors(fit, term, rows, steps, seed)
        else:
            eta += _new_levels(term, rows, n_samples, seed)
    return eta


def _process_errors(
    fit: Fit, term: ProcessTerm, rows: Rows, steps: Array, seed: list[int]
) -> Array:
    """Return samples of the process less its estimate, given the coefficients' ``steps``.

    Near the fitted times the process makes up for the error d of the level and the trend. With c
    their covariance, it is (c / var d) d, plus noise that has the rest of its variance. The noise
    has the process's own correlation in time, which within the fitted times errs on the safe side.
    """
    keys, process, coef = term.keys(rows), term.process, fit.coef
    _, variance, with_fixed = process.predict(keys)

    # 1. The trend is all covariates that read only the process's time and series. It is the same in
    #    any version of the data, so that the process cancels in their ratio.
    covariates = [each for each in fit.terms if isinstance(each, CovariateTerm)]
    of_time = [each for each in covariates if _columns(each) <= _columns(term)]
    errors, trend_variance = np.empty((len(rows), steps.shape[1])), np.empty(len(rows))
    for part in fit.batches(rows):
        effects = [each.effect(rows[part], coef) for each in of_time]
        trend = total(
            [Linearization.of(np.zeros(len(part))), fit.centred_intercept(), *effects]
        ).merged()
        errors[part] = trend.jacobian @ steps[trend.index]
        covariance = fit.laplace.model.of(trend.index)
        trend_variance[part] = np.einsum("ij,ij->i", trend.jacobian @ covariance, trend.jacobian)

    # 2. Regress the process on it, as far as the process's own variance allows.
    most = np.sqrt(variance / (trend_variance + TINY))
    slope = np.clip(with_fixed / (trend_variance + TINY), -most, most)
    rest = np.sqrt((variance - slope**2 * trend_variance).clip(0.0))
    noise = _stationary_paths(keys, process.rho, steps.shape[1], seed)
    return slope[:, None] * errors + rest[:, None] * noise


def _columns(term: FittedTerm) -> set[str]:
    return {name for variable in term.variables for name in variable.columns}


def _stationary_paths(keys: Array, rho: float, n_samples: int, seed: list[int]) -> Array:
    """Return AR(1) paths of variance one at these keys: at each key, the same in every call.

    Time is cut into runs, each with its own stream of innovations. A run's path starts afresh at
    the beginning of the run before, which is long enough ago to be forgotten.
    """
    memory = math.log(_FORGOTTEN) / math.log(max(abs(rho), _FORGOTTEN))
    length = int(np.clip(memory, *_RUN_STEPS))
    runs, places = np.divmod(keys, length)
    paths, spread = np.empty((len(keys), n_samples)), math.sqrt(1 - rho**2)
    order = np.argsort(runs, kind="stable")
    for which in np.split(order, np.flatnonzero(np.diff(runs[order])) + 1):
        streams = [(int(runs[which[0]]) - back) % 2**64 for back in (1, 0)]
        shocks = np.hstack(
            [
                np.random.default_rng([*seed, k]).standard_normal((n_samples, length))
                for k in streams
            ]
        )
        shocks[:, 1:] *= spread
        paths[which] = signal.lfilter([1.0], [1.0, -rho], shocks)[:, length + places[which]].T
    return paths


def _new_levels(term: FittedTerm, rows: Rows, n_samples: int, seed: list[int]) -> Array | float:
    """Return samples of the effects of levels that the fit never saw, each seeded by its label."""
    variance, _ = term.latent_variance(rows)
    if not variance.any():
        return 0.0
    columns = [
        name for each in term.variables if isinstance(each, Categories) for name in each.columns
    ]
    labels = np.array([rows.table.column(name).astype(str) for name in columns]).T
    effects = np.zeros((len(rows), n_samples))
    for label in np.unique(labels[variance > 0].astype(str), axis=0):
        rng = np.random.default_rng([*seed, zlib.crc32(", ".join(label).encode())])
        effects[(labels == label).all(axis=1)] = rng.standard_normal(n_samples)
    return np.sqrt(variance)[:, None] * effects
