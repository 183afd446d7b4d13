"""Whether an effect rests on a few days that the other days do not bear out.

1. Suspect the days that move an effect most, and those to which the fit gives by far the greatest
   effect.
2. Give each an intercept of its own, which is the same as leaving it out (Cook and Weisberg 1982,
   section 2.2). A curve that has bent to meet such days hides them, so choose its smoothness anew.
3. Test each intercept as an outlier, with Bonferroni's correction over all days.
4. Fail if there are outliers, and an effect moves without them.

The notation is that of `checked_fit`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..._common.aliases import Array
from ..._common.linalg import inverse_root
from ..._frame.dates import DAY, to_dates
from ..._frame.grid import SERIES_SPACING
from ..._solver import fellner_schall_step
from ..._terms import Linearization
from ..fitted import Check
from ..uncertainty import TRIVIAL_CHANGE
from .checked_fit import (
    ABSORBED_SHARE,
    ROUNDING_EIGENVALUE,
    CheckedFit,
    KeyContrasts,
    Projection,
)

NAME = "influential days"

# How many days are "a few": about the length of a heat wave.
FEW_DAYS = 5
# With fewer days than this, every day matters, and the check passes.
LEAST_DAYS = 10 * FEW_DAYS
# With more series than this, one row is of little account, and a day is taken in all of them.
MANY_SERIES = 10
# An episode's days hide each other. So the days with the greatest fitted effect are suspected too,
# if so many of them hold this share of the sum of squares of the exposure's effect.
PROMINENT_DAYS, PROMINENT_SHARE = 2 * FEW_DAYS, 0.15
# Days are suspected for their influence if together they move an effect by this many standard
# errors. It is below the one that fails the check, since the first estimate is rough.
SUSPECT_INFLUENCE = 0.75
# And if one has a squared standardized residual above this. Less is far from making an outlier.
ORDINARY_SQUARE = 2.5**2
# Beside one sure outlier, a day is named if its own p-value is below this.
OUTLIER_PVALUE = 1e-3
# Keeps 1 - leverage, a divisor, away from zero.
_MOST_LEVERAGE = 0.999

# Smoothness is chosen anew only for up to this many coefficients, since each step is cubic in them.
_MOST_RESMOOTHED = 300
# The advice says "about", so that choice may be rough: it stops after so many steps, or once no
# smoothing parameter changes by more than this share.
_SMOOTHING_STEPS, _SMOOTHING_TOLERANCE = 12, 0.1
# A penalty that has grown by this factor is as good as infinite.
_MOST_PENALTY_GROWTH = 1e8

# The saved statistics, which are NaN where nothing was found. The effect of "value" against
# "reference" goes from "before" to "after", or else the days hold a "share" of its sum of squares.
_DAY_STATISTICS = [f"day {k}" for k in range(FEW_DAYS + PROMINENT_DAYS)]
_STATISTICS = ("value", "reference", "before", "after", "share", *_DAY_STATISTICS)


class _CurvePenalty(NamedTuple):
    """A diagonal penalty: the positions of its coefficients, and their prior precisions."""

    positions: Array
    precisions: Array


class _Deletion(NamedTuple):
    """The fit without some days.

    Attributes
    ----------
    effects : ndarray of shape (n_values,)
        The exposure's effects, on the link scale.
    squares : ndarray of shape (n_left_out,)
        The square of each day's intercept over its standard error.
    """

    effects: Array
    squares: Array


def run(checked: CheckedFit, level: float) -> Iterator[Check]:
    """Yield a check for each exposure. They share ``level`` equally."""
    if not checked.exposures:
        return
    days = _day_of_row(checked)
    words = checked.row_times.words | {"measure": checked.fit.family.effect_name}
    for name in checked.exposures:
        contrasts = checked.contrasts(name)
        pvalue, found = np.nan, dict.fromkeys(_STATISTICS, np.nan)
        if days.max() >= LEAST_DAYS and len(contrasts.values):
            pvalue, findings = _test(checked, contrasts, days, level / len(checked.exposures))
            found |= findings
        passed = bool(np.isnan(found["day 0"]))
        yield Check(NAME, passed, exposure=name, pvalue=pvalue, statistics=found, words=words)


def _day_of_row(checked: CheckedFit) -> Array:
    """Number the days from 0. A day is one time of one series, or of all if there are many."""
    row_times, order = checked.row_times, checked.order
    keys = row_times.keys[order]
    steps = np.diff(keys, prepend=keys[0])
    n_series = 1 + (steps > SERIES_SPACING // 2).sum()
    if row_times.time is not None and n_series > MANY_SERIES:
        _, time_of_row = row_times.distinct
        return time_of_row
    days = np.empty(len(keys), np.intp)
    days[order] = np.cumsum(steps > 0)
    return days


def _test(
    checked: CheckedFit, contrasts: KeyContrasts, days: Array, level: float
) -> tuple[float, dict[str, float]]:
    """Return the p-value of the worst outlier, and the statistics if the outliers matter."""
    effect = contrasts.effect
    errors = checked.standard_errors(effect)

    # 1. The suspects. Smoothness is chosen anew only if some days are prominent.
    penalties = _curve_penalties(checked, effect.index)
    shares = _shares_of_effect(checked, penalties, days)
    prominent = np.argpartition(shares, -PROMINENT_DAYS)[-PROMINENT_DAYS:]
    if not shares[prominent].sum() > PROMINENT_SHARE:
        prominent, penalties = np.zeros(0, np.intp), []
    suspects = np.union1d(_most_influential(checked, effect, errors, days), prominent)
    if not len(suspects):
        return np.nan, {}

    # 2. Leave them all out.
    rows_by_day = [np.flatnonzero(days == day) for day in suspects]
    projection = checked.project(_indicators(rows_by_day, len(days)))
    squares = _leave_out(checked, effect, rows_by_day, projection, penalties).squares

    # 3. Which are outliers?
    squares *= [_skew_factor(checked, rows) / checked.dispersion for rows in rows_by_day]
    pvalues = special.chdtrc(1, np.nan_to_num(squares))
    n_days = days.max() + 1
    pvalue = float(min(n_days * pvalues.min(), 1.0))
    if not pvalue < level:
        return pvalue, {}
    outlying = pvalues < OUTLIER_PVALUE
    rows_by_day = [rows_by_day[k] for k in np.flatnonzero(outlying)]
    found = dict(zip(_DAY_STATISTICS, _times_of(checked, rows_by_day), strict=False))
    found["reference"] = contrasts.reference

    # 4a. If an Ace owes much of its effect to them, its w is fitted to these days, and one step
    #     cannot tell where it would go without them.
    share = float(shares[suspects[outlying]].sum())
    if share > PROMINENT_SHARE and np.isin(effect.index, _lag_weight_positions(checked)).any():
        largest = int(np.abs(effect.value).argmax())
        return pvalue, found | {"share": share, "value": float(contrasts.values[largest])}

    # 4b. Otherwise leave out the outliers alone, and see whether an effect moves.
    projection = Projection(
        projection.response[:, outlying], projection.information[np.ix_(outlying, outlying)]
    )
    before = effect.value
    after = _leave_out(checked, effect, rows_by_day, projection, penalties).effects
    shifts, sizes = np.abs(after - before), np.maximum(np.abs(after), np.abs(before))
    moved = np.flatnonzero((shifts > errors) & (shifts > TRIVIAL_CHANGE * sizes))
    if not len(moved):
        return pvalue, {}
    worst, measure = moved[shifts[moved].argmax()], checked.fit.family.effect
    return pvalue, found | {
        "value": float(contrasts.values[worst]),
        "before": float(measure(before[worst])),
        "after": float(measure(after[worst])),
    }


def _times_of(checked: CheckedFit, rows_by_day: list[Array]) -> list[float]:
    """Return the days' times in order; or with no time, their positions in the user's table."""
    times = checked.row_times.times
    if checked.row_times.time is None:
        times = checked.rows.take(np.arange(len(checked.rows.table)))
        if checked.positions is not None:
            times = checked.positions[times]
    return sorted({float(times[rows[0]]) for rows in rows_by_day})


def _curve_penalties(checked: CheckedFit, index: Array) -> list[_CurvePenalty]:
    """Return the estimated penalties on the exposure's curves, whose coefficients are ``index``."""
    if len(index) > _MOST_RESMOOTHED:
        return []
    roles = [block.role for block in checked.design.blocks.values() for _ in block.penalties]
    solution, own = checked.solution, set(index.tolist())
    return [
        _CurvePenalty(positions, precisions)
        for (positions, precisions), role, estimated in zip(
            solution.precisions, roles, solution.estimated, strict=True
        )
        if role == "exposure" and estimated and positions[0] in own
    ]


def _shares_of_effect(checked: CheckedFit, penalties: list[_CurvePenalty], days: Array) -> Array:
    """Return each day's share in the sum of squares of the penalized curves' fitted effect."""
    if not penalties:
        return np.zeros(days.max() + 1)
    working, coef = checked.working, np.zeros((len(checked.fit.coef), 1))
    for penalty in penalties:
        coef[penalty.positions, 0] = checked.fit.coef[penalty.positions]
    fitted = working.likelihood.jacobian_times(working.point, coef)[:, 0]
    fitted -= checked.weight @ fitted / checked.weight.sum()
    squares = np.bincount(days, checked.weight * fitted**2)
    return np.nan_to_num(squares / squares.sum())


def _most_influential(
    checked: CheckedFit, effect: Linearization, errors: Array, days: Array
) -> Array:
    """Return the few days that together move an effect most, or none if no days are suspect.

    An effect with the gradient g has the derivative a = A H^-1 g in the rows' scores. Leaving out
    a row with the leverage h moves it by about a u / (1 - h).
    """
    squares = np.bincount(days, checked.score) ** 2 / np.bincount(days, checked.weight)
    # Matrices of shape (n_days, n_rows), which weight the rows and sum them within days.
    shape, one_a_column = (len(squares), len(days)), np.arange(len(days) + 1)
    scores_by_day = sparse.csc_array((checked.score, days, one_a_column), shape)
    weights_by_day = sparse.csc_array((checked.weight, days, one_a_column), shape)

    greatest, suspects = SUSPECT_INFLUENCE, np.zeros(0, np.intp)
    for batch in checked.column_batches(len(errors)):
        sensitivities = checked.working.sensitivity(effect.index, effect.jacobian[batch].T)
        # A day's share of the effect's variance is at most its leverage, and stands in for it.
        leverages = weights_by_day @ sensitivities**2 / errors[batch] ** 2
        residual_shares = 1 - np.minimum(leverages, _MOST_LEVERAGE)
        influences = scores_by_day @ sensitivities / errors[batch] / residual_shares
        for residual_share, influence in zip(residual_shares.T, influences.T, strict=True):
            ranked = np.argpartition(influence, [FEW_DAYS, -FEW_DAYS])
            for few in (ranked[:FEW_DAYS], ranked[-FEW_DAYS:]):  # those that lower it, or raise it
                joint = abs(influence[few].sum())
                if (
                    joint > greatest
                    and (squares[few] / residual_share[few]).max() > ORDINARY_SQUARE
                ):
                    greatest, suspects = joint, few
    return suspects


def _indicators(rows_by_day: list[Array], n_rows: int) -> sparse.csc_array:
    """Return a column for each day, which is one in its rows."""
    rows, ends = np.concatenate(rows_by_day), np.cumsum([0, *map(len, rows_by_day)])
    return sparse.csc_array((np.ones(len(rows)), rows, ends), (n_rows, len(rows_by_day)))


def _leave_out(
    checked: CheckedFit,
    effect: Linearization,
    rows_by_day: list[Array],
    projection: Projection,
    penalties: list[_CurvePenalty],
) -> _Deletion:
    """Give each day an intercept, and update the posterior in one step.

    ``projection`` is that of the days' `_indicators`. The posterior is a normal distribution of
    the effect's coefficients, followed by the days' intercepts.
    """
    size, fitted = len(effect.index), checked.fit.coef[effect.index]
    score = np.array([checked.score[rows].sum() for rows in rows_by_day])
    weight = np.array([checked.weight[rows].sum() for rows in rows_by_day])

    # 1. The intercepts have the mean I^-1 Z'u and the covariance I^-1 = R R'. The coefficients
    #    move by -B times them, and have their own covariance besides.
    root = inverse_root(projection.information, ABSORBED_SHARE, weight, relative=False)
    loadings = np.vstack([-projection.response[effect.index] @ root, root])
    mean, covariance = loadings @ (score @ root), loadings @ loadings.T
    mean[:size] += fitted
    covariance[:size, :size] += checked.solution.covariance.of(effect.index)

    if penalties:
        # 2. A steep f makes w seem able to explain any day. So condition on w staying where it is.
        held = np.flatnonzero(np.isin(effect.index, _lag_weight_positions(checked)))
        of_held = covariance[np.ix_(held, held)]
        root = inverse_root(of_held, ROUNDING_EIGENVALUE, of_held.diagonal(), relative=False)
        gain = covariance[:, held] @ root
        mean = mean - gain @ ((mean[held] - fitted[held]) @ root)
        covariance = covariance - gain @ gain.T

        # 3. Let the curves grow smoother, now that they need not meet these days.
        diagonals = np.zeros((len(penalties), len(mean)))
        for diagonal, penalty in zip(diagonals, penalties, strict=True):
            diagonal[np.searchsorted(effect.index, penalty.positions)] = penalty.precisions
        mean, covariance = _smooth_anew(mean, covariance, diagonals)

    effects = effect.value + effect.jacobian @ (mean[:size] - fitted)
    return _Deletion(effects, squares=mean[size:] ** 2 / covariance.diagonal()[size:])


def _lag_weight_positions(checked: CheckedFit) -> Array:
    """Return the positions of the coefficients of every w of an `Ace`."""
    positions = [np.zeros(0, int)]
    for block, run in zip(checked.design.blocks.values(), checked.solution.slices, strict=True):
        if block.is_on_sphere:
            positions.append(np.arange(run.start, run.stop))
    return np.concatenate(positions)


def _smooth_anew(mean: Array, covariance: Array, diagonals: Array) -> tuple[Array, Array]:
    """Return a normal posterior after its penalties have grown as far as LAML wants.

    ``diagonals`` has shape (n_penalties, len(mean)), and holds the penalties as they were fitted.
    Each is multiplied by a factor of at least one. Adding a diagonal penalty D turns the mean m and
    the covariance V into (I + VD)^-1 m and (I + VD)^-1 V, which needs no inverse of V.
    """
    factors = np.ones(len(diagonals))
    stacked = np.column_stack([mean, covariance])
    new_mean, new_covariance = mean, covariance
    for _ in range(_SMOOTHING_STEPS):
        # The Fellner-Schall update (Wood and Fasiolo 2017). A penalty's factor would multiply both
        # its degrees of freedom and its roughness, and cancels.
        precision = factors @ diagonals
        prior_variance = np.divide(1, precision, out=np.zeros(len(mean)), where=precision > 0)
        df = diagonals @ (prior_variance - new_covariance.diagonal())
        roughness = diagonals @ new_mean**2
        growth = np.exp(fellner_schall_step(df, roughness))
        growth[np.isnan(growth)] = 1.0  # nothing is left to penalize
        growth[df < 0] = 0.0  # by rounding: go back to the fitted penalty

        previous = factors
        factors = (factors * growth).clip(1.0, _MOST_PENALTY_GROWTH)
        if (np.abs(factors - previous) <= _SMOOTHING_TOLERANCE * previous).all():
            break
        added = (factors - 1) @ diagonals
        solved = np.linalg.solve(np.eye(len(mean)) + covariance * added, stacked)
        new_mean, new_covariance = solved[:, 0], solved[:, 1:]
    return new_mean, new_covariance


def _skew_factor(checked: CheckedFit, rows: Array) -> float:
    """Return the rows' deviance over their squared Pearson residuals, and at most one.

    Small counts have a long tail, in which a Pearson residual overstates how rare a count is.
    """
    fit, outcome = checked.fit, checked.design.outcome
    mu = fit.family.mean(checked.solution.eta[rows])
    deviance = outcome.weight[rows] @ fit.family.deviance(outcome.y[rows], mu, fit.psi)
    squares = (checked.score[rows] ** 2 / checked.weight[rows]).sum()
    return float(np.fmin(deviance / checked.solution.scale / squares, 1.0))


def advice(check: Check) -> str:
    found, words = check.statistics, check.words
    days = np.array([found[key] for key in _DAY_STATISTICS if not np.isnan(found[key])])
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
