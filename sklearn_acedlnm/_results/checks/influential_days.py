"""Whether an effect rests on a few days that the other days do not bear out.

Suspects are the days that move an effect most, and those to which the fit gives by far the
greatest effect. Each gets an intercept of its own, which is the same as leaving it out (Cook and
Weisberg 1982, section 2.2). A curve that has bent to meet such days hides them, so its smoothness
is then chosen anew. The check fails if some of them are outliers, after Bonferroni's correction
over all days, and an effect moves without them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..._frame.dates import DAY, to_dates
from ..._frame.grid import SERIES_SPACING
from ..._terms import LagBlock
from ..._typing import Array
from ..fitted import Check
from ..uncertainty import CHANGE
from .evidence import Contrasts, Evidence, Projection, inverse_root

NAME = "influential days"
FEW = 5
LEAST_DAYS = 10 * FEW  # with fewer, every day matters
MANY_SERIES = 10  # with more, one row is of little account, and a day is taken in all of them
# An episode's days hide each other, so twice as many are suspected if they hold this share of the
# sum of squares of the exposure's effect.
PROMINENT = 0.15
OUTLYING = 1e-3  # beside one sure outlier, a day is named if its own p-value is below this
USUAL = 2.5**2  # a squared residual below this is far from making an outlier
_MOST_COEFFICIENTS = 300  # whose smoothness is chosen anew
_SMOOTHING_STEPS = 12
_DAY_KEYS = [f"day {k}" for k in range(3 * FEW)]
_KEYS = ("value", "reference", "before", "after", "share", *_DAY_KEYS)


class Deletion(NamedTuple):
    """The effects without some days, and each day's squared and standardized error."""

    effects: Array
    squares: Array


def run(evidence: Evidence, level: float) -> Iterator[Check]:
    if not evidence.exposures:
        return
    days = _days(evidence)
    words = evidence.timing.words | {"measure": evidence.fit.family.effect_name}
    for name in evidence.exposures:
        found, contrasts = dict.fromkeys(_KEYS, np.nan), evidence.contrasts(name)
        pvalue, own = np.nan, level / len(evidence.exposures)
        if days.max() >= LEAST_DAYS and len(contrasts.values):
            pvalue, findings = _test(evidence, contrasts, days, own)
            found |= findings
        yield Check(NAME, bool(np.isnan(found["day 0"])), "", name, pvalue, found, words)


def _days(evidence: Evidence) -> Array:
    """Number the rows' days."""
    timing, order = evidence.timing, evidence.order
    keys = timing.keys[order]
    steps = np.diff(keys, prepend=keys[0])
    if timing.time is not None and (steps > SERIES_SPACING // 2).sum() >= MANY_SERIES:
        return timing.distinct[1]
    days = np.empty(len(keys), np.intp)
    days[order] = np.cumsum(steps > 0)
    return days


def _test(
    evidence: Evidence, contrasts: Contrasts, days: Array, level: float
) -> tuple[float, dict[str, float]]:
    """Return the p-value of the worst outlier, and the findings if the outliers matter."""
    effect, errors = contrasts.effect, evidence.errors(contrasts.effect)
    curves = _curves(evidence, effect.index)
    shares = _shares(evidence, curves, days)
    prominent = np.argpartition(shares, -2 * FEW)[-2 * FEW :]
    prominent = prominent if shares[prominent].sum() > PROMINENT else prominent[:0]
    suspects = np.union1d(_influential(evidence, contrasts, errors, days), prominent)
    if not len(suspects):
        return np.nan, {}
    curves = curves if len(prominent) else []
    members = [np.flatnonzero(days == day) for day in suspects]
    projection = evidence.project(_indicators(members, len(days)))
    squares = _leave_out(evidence, contrasts, members, projection, curves).squares
    squares *= [_skew_factor(evidence, rows) / evidence.dispersion for rows in members]
    pvalues = special.chdtrc(1, np.nan_to_num(squares))
    pvalue, outlying = float(min((days.max() + 1) * pvalues.min(), 1.0)), pvalues < OUTLYING
    if not pvalue < level:
        return pvalue, {}
    members = [members[k] for k in np.flatnonzero(outlying)]
    named = evidence.timing.times
    if evidence.timing.time is None:
        named = evidence.rows.take(np.arange(len(evidence.rows.table)))
        named = named if evidence.positions is None else evidence.positions[named]
    found = dict(zip(_DAY_KEYS, sorted({float(named[rows[0]]) for rows in members}), strict=False))

    share = float(shares[suspects[outlying]].sum())
    if share > PROMINENT and np.isin(effect.index, _lag_weights(evidence)).any():
        # w is then fitted to these days, and one step cannot tell where it would go without them.
        found |= {"share": share}
        k = int(np.abs(effect.value).argmax())
        return pvalue, found | {
            "value": float(contrasts.values[k]),
            "reference": contrasts.reference,
        }
    response, information = projection
    projection = Projection(response[:, outlying], information[np.ix_(outlying, outlying)])
    after = _leave_out(evidence, contrasts, members, projection, curves).effects
    shifts, sizes = np.abs(after - effect.value), np.maximum(np.abs(after), np.abs(effect.value))
    moved = np.flatnonzero((shifts > errors) & (shifts > CHANGE * sizes))
    if not len(moved):
        return pvalue, {}
    k, measure = moved[shifts[moved].argmax()], evidence.fit.family.effect
    return pvalue, found | {
        "value": float(contrasts.values[k]),
        "reference": contrasts.reference,
        "before": float(measure(effect.value[k])),
        "after": float(measure(after[k])),
    }


def _curves(evidence: Evidence, index: Array) -> list[tuple[Array, Array]]:
    """Return the positions and precisions of the penalties on the exposure's curves."""
    if len(index) > _MOST_COEFFICIENTS:
        return []
    roles = [block.role for block in evidence.design.blocks.values() for _ in block.penalties]
    solution, own = evidence.solution, set(index.tolist())
    return [
        penalty
        for penalty, role, free in zip(solution.precisions, roles, solution.estimated, strict=True)
        if role == "exposure" and free and penalty[0][0] in own
    ]


def _shares(evidence: Evidence, curves: list[tuple[Array, Array]], days: Array) -> Array:
    """Return each day's share in the sum of squares of the curves' fitted effect."""
    if not curves:
        return np.zeros(days.max() + 1)
    working, coef = evidence.working, np.zeros((len(evidence.fit.coef), 1))
    for positions, _ in curves:
        coef[positions, 0] = evidence.fit.coef[positions]
    fitted = working.likelihood.jacobian_times(working.point, coef)[:, 0]
    fitted -= evidence.weight @ fitted / evidence.weight.sum()
    squares = np.bincount(days, evidence.weight * fitted**2)
    return np.nan_to_num(squares / squares.sum())


def _influential(evidence: Evidence, contrasts: Contrasts, errors: Array, days: Array) -> Array:
    """Return the days that together move an effect most, unless little, or all are ordinary."""
    effect, best, suspects = contrasts.effect, 0.75, np.zeros(0, np.intp)
    squares = np.bincount(days, evidence.score) ** 2 / np.bincount(days, evidence.weight)
    scores_by_day, weights_by_day = (
        sparse.csc_array((values, days, np.arange(len(days) + 1)), (len(squares), len(days)))
        for values in (evidence.score, evidence.weight)
    )
    for part in evidence.parts(len(errors)):
        sensitivities = evidence.working.sensitivity(effect.index, effect.jacobian[part].T)
        # A day's share of the variance is at most its leverage, which shrinks its residual.
        lefts = 1 - np.minimum(weights_by_day @ sensitivities**2 / errors[part] ** 2, 0.999)
        influences = scores_by_day @ sensitivities / errors[part] / lefts
        for left, influence in zip(lefts.T, influences.T, strict=True):
            ranked = np.argpartition(influence, [FEW, -FEW])
            for top in (ranked[:FEW], ranked[-FEW:]):
                if abs(influence[top].sum()) > best and (squares[top] / left[top]).max() > USUAL:
                    best, suspects = abs(influence[top].sum()), top
    return suspects


def _indicators(members: list[Array], n_rows: int) -> sparse.csc_array:
    """Return a column for each set of rows."""
    rows, ends = np.concatenate(members), np.cumsum([0, *map(len, members)])
    return sparse.csc_array((np.ones(len(rows)), rows, ends), (n_rows, len(members)))


def _leave_out(
    evidence: Evidence,
    contrasts: Contrasts,
    members: list[Array],
    projection: Projection,
    curves: list[tuple[Array, Array]],
) -> Deletion:
    """Give each set of rows an intercept, and update the posterior in one step."""
    effect, size = contrasts.effect, len(contrasts.effect.index)
    response, information = projection.response[effect.index], projection.information
    score, gross = (
        np.array([v[rows].sum() for rows in members]) for v in (evidence.score, evidence.weight)
    )

    # The exposure's coefficients, and then the days' intercepts.
    root = inverse_root(information, gross)
    loadings, start = np.vstack([-response @ root, root]), evidence.fit.coef[effect.index]
    mean, covariance = loadings @ (score @ root), loadings @ loadings.T
    mean[:size] += start
    covariance[:size, :size] += evidence.solution.covariance.of(effect.index)
    if curves:
        penalties = np.zeros((len(curves), len(mean)))
        for row, (positions, values) in zip(penalties, curves, strict=True):
            row[np.searchsorted(effect.index, positions)] = values
        # A steep f makes w seem able to explain any day, so w stays where it is.
        held = np.flatnonzero(np.isin(effect.index, _lag_weights(evidence)))
        root = inverse_root(covariance[np.ix_(held, held)], covariance.diagonal()[held], 1e-10)
        gain = covariance[:, held] @ root
        mean, covariance = (
            mean - gain @ ((mean[held] - start[held]) @ root),
            covariance - gain @ gain.T,
        )
        mean, covariance = _smooth_anew(mean, covariance, penalties)
    effects = effect.value + effect.jacobian @ (mean[:size] - start)
    return Deletion(effects, mean[size:] ** 2 / covariance.diagonal()[size:])


def _lag_weights(evidence: Evidence) -> Array:
    """Return the positions of the coefficients of every w of an `Ace`."""
    runs = zip(evidence.design.blocks.values(), evidence.solution.slices, strict=True)
    return np.r_[(np.zeros(0, int), *(run for block, run in runs if isinstance(block, LagBlock)))]


def _smooth_anew(mean: Array, covariance: Array, penalties: Array) -> tuple[Array, Array]:
    """Return a normal posterior after its diagonal penalties have grown as far as LAML wants.

    The update is that of Wood and Fasiolo (2017).
    """
    factors, both = np.ones(len(penalties)), np.column_stack([mean, covariance])
    updated = both
    for _ in range(_SMOOTHING_STEPS):
        precision = factors @ penalties
        prior = np.divide(1, precision, out=np.zeros(len(mean)), where=precision > 0)
        steps = penalties @ (prior - updated[:, 1:].diagonal()) / (penalties @ updated[:, 0] ** 2)
        steps[np.isnan(steps)] = 1.0
        factors, previous = (factors * steps).clip(1.0, 1e8), factors
        if (np.abs(factors - previous) <= 0.1 * previous).all():
            break
        added = (factors - 1) @ penalties
        updated = np.linalg.solve(np.eye(len(mean)) + covariance * added, both)
    return updated[:, 0], updated[:, 1:]


def _skew_factor(evidence: Evidence, rows: Array) -> float:
    """Return the rows' deviance over their squared scores, as small counts have a long tail."""
    fit, outcome = evidence.fit, evidence.design.outcome
    mu = fit.family.mean(evidence.solution.eta[rows])
    deviance = outcome.weight[rows] @ fit.family.deviance(outcome.y[rows], mu, fit.psi)
    squares = (evidence.score[rows] ** 2 / evidence.weight[rows]).sum()
    return float(np.fmin(deviance / evidence.solution.scale / squares, 1.0))


def advice(check: Check) -> str:
    found, words = check.statistics, check.words
    days = np.array([found[key] for key in _DAY_KEYS if not np.isnan(found[key])])
    if words["dates"]:
        form = "%Y-%m-%d %H:%M" if (days % DAY).any() else "%Y-%m-%d"
        where = ", ".join(to_dates(days).strftime(form))
    else:
        where = f"{words['time'] or 'row position'} " + ", ".join(f"{day:.10g}" for day in days)
    few, them = ("an outlying day", "it") if len(days) == 1 else ("a few outlying days", "them")
    value, reference = f"{found['value']:.4g}", f"{found['reference']:.4g}"
    if np.isnan(found["share"]):
        finding = (
            f"without {them}, the {words['measure']} at {value} against {reference} goes from "
            f"{found['before']:.3g} to about {found['after']:.3g}"
        )
    else:
        finding = (
            f"{found['share']:.0%} of the variation that it explains lies there, so the lag "
            f"weights and the curve are fitted to {them}"
        )
    return (
        f"The effect of {check.exposure!r} rests on {few} ({where}): {finding}. Look for an error "
        f"in the data, and report the fit without {them} too: set y to NaN there, or see "
        f"sensitivity(X, y, {value}, {reference}, exposure={check.exposure!r})."
    )
