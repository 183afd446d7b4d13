"""Whether the residuals are correlated in time, from one step to the next or over weeks.

For a window of k steps, the statistic sums the products of all scores that lie within k steps of
each other, as the score test for a latent process does (Commenges and Jacqmin-Gadda 1997):

    T = u'Ku / 2,   where K[s, t] is 1 if 0 < |s - t| <= k, and else 0.

A correlation of 0.02 that lasts a month doubles the variance of a slow exposure's effect, and only
a long window sees it.

A fitted trend, process or strata make the products negative on average, which would hide that.
Under the model the scores have the covariance V = W - W A H^-1 A'W, in the notation of
`checked_fit`. So T has the mean tr(KV) / 2 and the variance tr(KVKV) / 2. V is too large to form,
and the traces are estimated from random probes (Hutchinson 1989): if z holds random signs, then
p = W^(1/2) z and q = V W^(-1/2) z have E[q p'] = V.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..._common.linalg import TINY
from ..fitted import Check
from .advice_text import p_equals, time_code
from .checked_fit import CheckedFit, chi_square_pvalue

NAME = "autocorrelation"
# The windows, in steps: a day, a week and a month of a daily series.
WINDOWS = (1, 7, 30)
# A longer window is tested only if the series has room for it this many times. With fewer, the
# statistic has too few degrees of freedom for its approximation.
LEAST_WINDOW_REPEATS = 15
# The share by which a variance may be understated, and the misfit still be trivial.
HARMLESS_EXCESS = 0.1
# Each probe costs a pass over the rows. On many rows, two serve as well as four.
N_PROBES, N_PROBES_FOR_MANY_ROWS, ROWS_FOR_FEWER_PROBES = 4, 2, 20_000
# Only the first so many times are tested, which bounds the cost.
MOST_TESTED_TIMES = 60_000


class _WindowTest(NamedTuple):
    """The test of one window.

    ``correlation`` is the mean over its lags. ``excess`` is twice their sum: the share by which
    the model understates the variance of a slow effect.
    """

    pvalue: float
    window: float
    correlation: float
    excess: float


class _TimeSums(NamedTuple):
    """The rows, summed within each time of each series and put in order.

    Attributes
    ----------
    keys, weight : ndarray of shape (n_times,)
        Each time's series and step, as in `RowTimes`, and its weight.
    score : ndarray of shape (n_times,)
        u.
    probes, residualized : ndarray of shape (n_probes, n_times)
        p, and q, which is what the fit would leave of p.
    """

    keys: Array
    weight: Array
    score: Array
    probes: Array
    residualized: Array


def run(checked: CheckedFit, level: float) -> Iterator[Check]:
    """Yield one check, which reports the window with the greatest significant excess."""
    latent = ""
    if checked.fit.process:
        latent = "process"
    elif checked.fit.strata:
        latent = "strata"
    # Beside a process or strata, a sandwich is the remedy, and it may be there already.
    remedied = bool(latent) and checked.robust
    sums = None if remedied else _sum_by_time(checked)
    tests = [] if sums is None else list(_test_windows(sums))

    # Bonferroni's correction for the number of windows.
    tests = [
        test._replace(pvalue=min(len(tests) * test.pvalue, 1.0))
        for test in tests
        if not np.isnan(test.pvalue)
    ]
    failed = [test for test in tests if test.pvalue < level and test.excess > HARMLESS_EXCESS]
    if failed:
        worst = max(failed, key=lambda test: test.excess)
    else:
        pvalue = min((test.pvalue for test in tests), default=np.nan)
        worst = _WindowTest(pvalue, window=np.nan, correlation=np.nan, excess=np.nan)
    found = {"window": worst.window, "correlation": worst.correlation, "excess": worst.excess}
    words = checked.row_times.words | {"latent": latent}
    yield Check(NAME, passed=not failed, pvalue=worst.pvalue, statistics=found, words=words)


def _sum_by_time(checked: CheckedFit) -> _TimeSums | None:
    """Return the scores and probes of each time, or None if no two times are neighbours."""
    order = checked.order
    keys = checked.row_times.keys[order]
    if not (np.diff(keys) == 1).any():
        return None
    starts = np.flatnonzero(np.append(True, np.diff(keys) > 0))  # each time's first row
    stop = starts[MOST_TESTED_TIMES] if len(starts) > MOST_TESTED_TIMES else len(keys)
    starts = starts[:MOST_TESTED_TIMES]

    def by_time(values: Array) -> Array:
        taken = values[order[:stop]]
        return taken if len(starts) == stop else np.add.reduceat(taken, starts)

    # The signs are dealt in the order of time, so that the order of the table changes nothing.
    n_probes = N_PROBES if len(order) < ROWS_FOR_FEWER_PROBES else N_PROBES_FOR_MANY_ROWS
    coins = np.random.default_rng(0).integers(2, size=(len(order), n_probes), dtype=np.int8)
    signs = np.empty((n_probes, len(order)))
    for probe in range(n_probes):
        signs[probe, order] = 2.0 * coins[:, probe] - 1
    root_weight = np.sqrt(np.maximum(checked.weight, TINY))
    residualized = checked.working.residualize(np.column_stack(list(signs / root_weight)))
    return _TimeSums(
        keys=keys[starts],
        weight=by_time(checked.weight),
        score=by_time(checked.score),
        probes=np.array([by_time(probe) for probe in signs * root_weight]),
        residualized=np.array([by_time(probe) for probe in residualized.T]),
    )


def _test_windows(sums: _TimeSums) -> Iterator[_WindowTest]:
    """Yield the test of each window that the series is long enough for."""
    keys, weight, score, probes, residualized = sums
    n_probes, n_times = probes.shape
    squares = score @ score
    scale = squares / (np.vdot(residualized, probes) / n_probes)  # the dispersion, u'u / tr V
    n_effective = weight.sum() ** 2 / (weight @ weight)

    # A sum over a window is the difference of two running totals. To find which two, close up the
    # gaps that no window spans, and tabulate how many times lie before each step.
    longest = max(WINDOWS)
    steps = np.diff(keys, prepend=keys[0] - longest).clip(max=longest + 1).cumsum()
    n_before = np.bincount(steps + 1, minlength=steps[-1] + longest + 2).cumsum()
    score_totals, probe_totals, residualized_totals = map(
        _running_totals, (score, probes, residualized)
    )

    for window in WINDOWS:
        if window > 1 and n_times < LEAST_WINDOW_REPEATS * window:
            break
        first, stop = n_before[steps - window], n_before[steps + window + 1]

        # 1. T is the sum of each score times those before it in the window.
        products = score * (score_totals[:-1] - score_totals[first])

        # 2. Its mean is the expectation of p'Kq / 2. The sum p'Kp has mean zero, and is
        #    taken off as a control variate, which reduces the probes' noise.
        near_probes = _sum_of_neighbours(probe_totals, first, stop)  # Kp
        near_residualized = _sum_of_neighbours(residualized_totals, first, stop)  # Kq
        weighted = near_probes * weight
        slope = np.vdot(weighted, near_residualized) / np.vdot(weighted, near_probes)
        controlled = near_residualized - slope * near_probes
        mean = scale * np.vdot(controlled, probes) / (2 * n_probes)

        # 3. Its variance is the model's, or if larger that which the products show, so that a few
        #    wild rows are no evidence. The error in the estimated mean is added.
        model_variance = scale**2 * (near_residualized**2 @ weight).mean() / 2
        probe_variance = scale**2 * (controlled**2 @ weight).mean() / 2
        variance = max(model_variance, products @ products) + probe_variance / n_probes

        # 4. T is skewed like a sum of squares with one term for each window in the series. So
        #    refer it to that chi-squared distribution, after matching the mean and the variance.
        surplus, df = products.sum() - mean, n_effective / window
        n_pairs = (np.arange(n_times) - first).sum()
        yield _WindowTest(
            pvalue=chi_square_pvalue(df + surplus * np.sqrt(2 * df / variance), df),
            window=float(window),
            correlation=float(surplus / squares * n_times / n_pairs),
            excess=float(2 * surplus / squares),
        )


def _running_totals(values: Array) -> Array:
    """Return the sums of the first 0, 1, ..., n values along the last axis."""
    zero = np.zeros((*values.shape[:-1], 1))
    return np.concatenate([zero, values.cumsum(axis=-1)], axis=-1)


def _sum_of_neighbours(totals: Array, first: Array, stop: Array) -> Array:
    """Return for each time the sum over the times from ``first`` up to ``stop``, but itself."""
    before = totals[:, :-1] - totals.take(first, axis=1)
    return before + totals.take(stop, axis=1) - totals[:, 1:]


def advice(check: Check) -> str:
    found, words = check.statistics, check.words
    lags = (
        "at lag 1" if found["window"] == 1 else f"on average over lags 1 to {found['window']:.0f}"
    )
    finding = (
        f"The residuals are autocorrelated ({found['correlation']:.2g} {lags}, "
        f"{p_equals(check.pvalue)}), so intervals are too narrow and effects may be spurious."
    )
    if words["latent"] == "process":
        return f'{finding} One AR(1) process does not explain it all. Set covariance="robust".'
    if words["latent"] == "strata":
        return f'{finding} Set covariance="robust", or make the Strata shorter.'
    time, prerequisite = time_code(words)
    group = f", group={words['group']}" if words["group"] else ""
    return (
        f'{finding} Add Autoregressive({time}{group}) to terms= and set covariance="robust", '
        f"as LagModel does by default.{prerequisite}"
    )
