"""Whether the residuals are correlated in time, from one step to the next or over weeks.

Each statistic sums the products of scores that lie within a window, as the score test for a
latent process does (Commenges and Jacqmin-Gadda 1997). A correlation of 0.02 that lasts a month
doubles the variance of a slow exposure's effect, and only the long window sees it. A fitted
trend, process or strata make the products negative on average, which would hide that. Their
mean and variance under the model are traces, estimated from random probes (Hutchinson 1989).
"""

from collections.abc import Iterator

import numpy as np

from ..._typing import Array
from ..fitted import Check
from .evidence import Evidence, chi_square_pvalue
from .wording import p_equals, time_code

NAME = "autocorrelation"
WINDOWS = (1, 7, 30)
LEAST_WINDOWS = 15  # that the times must hold
EXCESS = 0.1  # the share by which a variance may be understated, and the misfit still be trivial
FEWER_PROBES_FROM = 20_000  # from here on, two probes serve as well as four
SAMPLED_TIMES = 60_000


def run(evidence: Evidence, level: float) -> Iterator[Check]:
    found = dict.fromkeys(("window", "correlation", "excess"), np.nan)
    latent = "process" if evidence.fit.process else "strata" if evidence.fit.strata else ""
    # Beside a process or strata, a sandwich is the remedy, and it may be there already.
    allowed_for = bool(latent) and evidence.robust
    tests = [] if allowed_for else list(_tests(evidence))
    tests = [(min(len(tests) * p, 1.0), each) for p, each in tests if not np.isnan(p)]
    failed = [test for test in tests if test[0] < level and test[1]["excess"] > EXCESS]
    pvalue = min((p for p, _ in tests), default=np.nan)
    if failed:
        pvalue, found = max(failed, key=lambda test: test[1]["excess"])
    words = evidence.timing.words | {"latent": latent}
    yield Check(NAME, not failed, "", None, pvalue, found, words)


def _tests(evidence: Evidence) -> Iterator[tuple[float, dict[str, float]]]:
    """Yield a p-value and the findings for each window."""
    order = evidence.order
    keys = evidence.timing.keys[order]
    if not (np.diff(keys) == 1).any():
        return
    starts = np.flatnonzero(np.append(True, np.diff(keys) > 0))
    stop = starts[SAMPLED_TIMES] if len(starts) > SAMPLED_TIMES else len(keys)
    starts, root = starts[:SAMPLED_TIMES], np.sqrt(np.maximum(evidence.weight, 1e-300))
    n_probes = 4 if len(order) < FEWER_PROBES_FROM else 2
    signs = np.empty((n_probes, len(order)))
    drawn = np.random.default_rng(0).integers(2, size=signs.T.shape, dtype=np.int8)
    for probe, own in zip(signs, drawn.T, strict=True):
        probe[order] = 2.0 * own - 1

    def by_time(values: Array) -> Array:
        taken = values[order[:stop]]
        return taken if len(starts) == stop else np.add.reduceat(taken, starts)

    # The scores, probes as they would be left by the fit, and the probes themselves.
    residualized = evidence.working.residualize(np.column_stack(list(signs / root)))
    parts = evidence.score, *residualized.T, *(signs * root)
    columns = np.array([by_time(part) for part in parts])
    weight, keys = by_time(evidence.weight), keys[starts]
    score, left, probes = columns[0], columns[1 : 1 + n_probes], columns[1 + n_probes :]
    squares, n_times = score @ score, len(keys)
    scale = squares / (np.vdot(left, probes) / n_probes)
    totals, places = np.pad(columns.cumsum(axis=1), ((0, 0), (1, 0))), np.arange(n_times)
    n_effective = weight.sum() ** 2 / (weight @ weight)
    # With long gaps closed up, a table can count the times before each step.
    steps = np.diff(keys, prepend=keys[0] - max(WINDOWS)).clip(max=max(WINDOWS) + 1).cumsum()
    n_before = np.bincount(steps + 1, minlength=steps[-1] + max(WINDOWS) + 2).cumsum()
    for window in WINDOWS:
        if window > 1 and n_times < LEAST_WINDOWS * window:
            break
        first, last = n_before[steps - window], n_before[steps + window + 1]
        before = totals[:, :-1] - totals.take(first, axis=1)
        around = before[1:] + totals[1:].take(last, axis=1) - totals[1:, 1:]
        near_left, near_probes = around[:n_probes], around[n_probes:]
        # The probes' own products have mean zero, and serve as a control variate.
        weighted = near_probes * weight
        slope = np.vdot(weighted, near_left) / np.vdot(weighted, near_probes)
        rest = near_left - slope * near_probes
        mean = scale * np.vdot(rest, probes) / (2 * n_probes)
        variance, noise = (scale**2 * (each**2 @ weight).mean() / 2 for each in (near_left, rest))
        products = score * before[0]  # their own squares guard against a few wild rows
        variance = max(variance, products @ products) + noise / n_probes
        surplus, df = products.sum() - mean, n_effective / window
        yield (
            chi_square_pvalue(df + surplus * np.sqrt(2 * df / variance), df),
            {
                "window": float(window),
                "correlation": float(surplus / squares * n_times / (places - first).sum()),
                "excess": float(2 * surplus / squares),
            },
        )


def of_format1(correlation: float, n_pairs: int) -> Check:
    """Return the check for a file that holds only the correlation at lag 1."""
    if correlation <= max(0.1, 3 / np.sqrt(max(n_pairs, 1))):
        return Check(NAME, True)
    return Check(
        NAME,
        False,
        f"The residuals are autocorrelated ({correlation:.2f} at lag 1), so the intervals are too "
        'narrow. Add Autoregressive(time) to terms= and set covariance="robust", or use LagModel.',
    )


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
    time, first = time_code(words)
    group = f", group={words['group']}" if words["group"] else ""
    return (
        f'{finding} Add Autoregressive({time}{group}) to terms= and set covariance="robust", '
        f"as LagModel does by default.{first}"
    )
