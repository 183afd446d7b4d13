"""Whether the model has missed a season, or credited one to an exposure.

Both add two yearly harmonics without a penalty. A season left in the residuals shows in their
score test. One that an exposure has taken leaves little there, and shows in how far the
exposure's effect moves (Hausman 1978).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._common.aliases import Array
from ..._common.linalg import inverse_root
from ..._frame.dates import DAY
from ..._terms import PERIOD_DAYS, CovariateTerm, SplineBasis
from ..fitted import Check
from ..uncertainty import TRIVIAL_CHANGE
from .advice_text import p_equals, time_code
from .checked_fit import (
    ABSORBED_SHARE,
    NEGLIGIBLE_SHIFT,
    CheckedFit,
    Extension,
    chi_square_pvalue,
    relative_change,
)

NAME = "season"

# What a year may be if the time is a plain number: in days, weeks, months, hours and years.
YEAR_LENGTHS = (365.25, 52.18, 12.0, 8766.0, 1.0)
# It takes this many years to tell a season from a trend, and this many steps a year to see it.
LEAST_YEARS, LEAST_STEPS_A_YEAR = 1.5, 6
# An exposure is seasonal if a yearly wave explains this share of its variance. With a fifth of
# that it can still take some of a strong season.
SEASONAL_SHARE = 0.1
FAINTLY_SEASONAL_SHARE = SEASONAL_SHARE / 5
# A season that holds less than this share of the residuals' variance does no harm by itself.
HARMLESS_SEASON_SHARE = 0.01
# A curve could follow the season if a step at each of its knots explains this share of the wave.
FOLLOWING_SHARE = 0.5
# Such a curve has been shrunk by its penalty if freeing the season multiplies an effect's standard
# error by this. No test then has much power to tell the season from the exposure, so the check
# fails if an effect of over CLEAR_Z standard errors is left with fewer than DOUBTFUL_Z.
SHRUNK_ERROR_RATIO = 2.0
CLEAR_Z, DOUBTFUL_Z = 3.0, 2.5
# Enough rows to measure the shares above, which need not be exact.
_ROWS_FOR_SHARES = 4000

# The saved statistics, which are NaN where nothing was found.
_STATISTICS = (
    "period",  # the length of a year, in the time's units
    "left",  # the p-value of a season in the residuals
    "credited",  # the p-value of the shift in an exposure's effect
    "exposure",  # the number of that exposure
    "value",  # the effect is that of this value
    "reference",  # against this one
    "term",  # the number of the curve that was shrunk
    "before",  # the effect as fitted
    "after",  # the effect with the season left free
    "lower",  # and its 95% limits
    "upper",
)


class _Year(NamedTuple):
    """The length of a year in the time's units, and among how many the residuals chose it."""

    period: float
    n_tried: int


def run(checked: CheckedFit, level: float) -> Iterator[Check]:
    """Yield one check. Each of its two tests has half of ``level``."""
    found = dict.fromkeys(_STATISTICS, np.nan)
    words = checked.row_times.words | {"measure": checked.fit.family.effect_name}
    words |= {f"exposure {k}": name for k, name in enumerate(checked.exposures)}
    words |= {f"term {k}": term.name for k, term in enumerate(_penalized_curves(checked))}
    year = _find_year(checked)
    if year is None:
        yield Check(NAME, passed=True, statistics=found, words=words)
        return
    found["period"] = year.period
    half_level = level / 2

    # 1. Extend the model by two harmonics. The second comes from the double-angle formulas.
    times, time_of_row = checked.row_times.distinct
    waves = _waves(times, year.period)
    cos, sin = waves
    harmonics = np.column_stack([cos, sin, cos**2 - sin**2, 2 * cos * sin])
    extension = checked.extend(harmonics.take(time_of_row, axis=0))
    waves = waves.take(time_of_row, axis=1)

    # 2. Is a season left in the residuals? Bonferroni's correction covers the choice of the year.
    pvalue = year.n_tried * checked.pvalue(extension, exact_below=half_level)
    if pvalue < half_level and _matters(checked, extension):
        found["left"] = pvalue

    # 3. Has an exposure taken it? No shift in an effect is more significant than the whole score
    #    would be on one degree of freedom, which spares most fits the test.
    may_shift = chi_square_pvalue(extension.statistic, 1) < half_level
    exposures = checked.exposures if len(extension.score) else []
    for number, name in enumerate(exposures):
        share = _seasonal_share(_exposure_at_lag_0(checked, name), waves)
        curve = _curve_that_could_follow(checked, waves) if share > SEASONAL_SHARE else None
        if curve is None and not (may_shift and share > FAINTLY_SEASONAL_SHARE):
            continue
        if credited := _credited(checked, extension, number, curve, half_level / year.n_tried):
            found |= credited
            break

    passed = bool(np.isnan(found["left"]) and np.isnan(found["credited"]))
    pvalue = float(np.minimum(pvalue, 1.0))
    yield Check(NAME, passed=passed, pvalue=pvalue, statistics=found, words=words)


def _waves(times: Array, period: float) -> Array:
    """Return the cosine and the sine of the first harmonic, of shape (2, n_times)."""
    phase = 2 * np.pi * (times % period) / period
    return np.array([np.cos(phase), np.sin(phase)])


def _seasonal_share(values: Array, waves: Array) -> float:
    """Return the share of the values' variance that the waves explain.

    It takes the waves as orthogonal with a mean square of 1/2, as they are over whole years.
    """
    centred = values - values.mean()
    return 2 * ((waves @ centred) ** 2).sum() / (len(values) * centred @ centred)


def _exposure_at_lag_0(checked: CheckedFit, name: str) -> Array:
    exposure = checked.results.terms_of(name)[0].exposure
    return exposure.window(checked.rows).lags(0, 0)[:, 0]


def _find_year(checked: CheckedFit) -> _Year | None:
    """Return the length of a year, or None if the times are too few or too coarse for a season.

    Plain numbers do not tell their unit. A seasonal exposure does, and failing that the residuals.
    """
    row_times = checked.row_times
    times, _ = row_times.distinct
    if len(times) < LEAST_YEARS * LEAST_STEPS_A_YEAR:
        return None
    span, step = times[-1] - times[0], np.median(np.diff(times))
    lengths = (PERIOD_DAYS["year"] * DAY,) if row_times.is_date else YEAR_LENGTHS
    periods = [p for p in lengths if LEAST_STEPS_A_YEAR * step <= p <= span / LEAST_YEARS]
    if not periods:
        return None
    if len(periods) == 1:
        return _Year(periods[0], n_tried=1)

    chosen = checked.sample(_ROWS_FOR_SHARES)
    waves = {period: _waves(row_times.times[chosen], period) for period in periods}
    seasonal = []
    for name in checked.exposures:
        values = _exposure_at_lag_0(checked, name)[chosen]
        for period in periods:
            share = _seasonal_share(values, waves[period])
            if share > SEASONAL_SHARE:
                seasonal.append((share, period))
    if seasonal:
        _, period = max(seasonal)
        return _Year(period, n_tried=1)
    period = max(periods, key=lambda p: _seasonal_share(checked.score[chosen], waves[p]))
    return _Year(period, n_tried=len(periods))


def _matters(checked: CheckedFit, extension: Extension) -> bool:
    """Say whether the harmonics explain much of the residuals, or change an exposure's effect."""
    columns = extension.columns
    gram = columns.T @ (checked.weight[:, None] * columns)
    root = inverse_root(gram, ABSORBED_SHARE, gram.diagonal(), relative=False)
    explained = checked.score @ columns @ root
    share = explained @ explained / checked.dispersion / len(checked.rows)
    return bool(share > HARMLESS_SEASON_SHARE or checked.change(extension) > TRIVIAL_CHANGE)


def _credited(
    checked: CheckedFit, extension: Extension, number: int, curve: int | None, level: float
) -> dict[str, float]:
    """Return the statistics if freeing the season moves an exposure's effect too far, or else {}.

    ``number`` says which exposure, and ``curve`` which penalized curve could follow the season.
    """
    contrasts = checked.contrasts(checked.exposures[number])
    effect = contrasts.effect
    errors = checked.standard_errors(effect)
    if not (errors > 0).any():
        return {}

    # 1. Each effect's shift is linear in the extension's scores, which are standard normal. Its
    #    variance is also what the harmonics add to the effect's variance, as in Hausman's test.
    shift_by_score = -effect.jacobian @ extension.response[effect.index] @ extension.rotation
    shifts = shift_by_score @ extension.score
    shift_variances = (shift_by_score**2).sum(axis=1)

    # 2. Test the effect that depends most on the season. That choice does not look at the shifts.
    k = int(np.where(errors > 0, shift_variances / errors**2, 0.0).argmax())
    shift, shift_variance, error = shifts[k], shift_variances[k], errors[k]
    before, after = effect.value[k], effect.value[k] + shift
    level = level / len(checked.exposures)
    moved = (
        relative_change(effect.value, shifts) > TRIVIAL_CHANGE
        and abs(shift) > NEGLIGIBLE_SHIFT * error
    )
    shift_error = np.sqrt(shift_variance)
    if moved and 2 * special.ndtr(-abs(shift) / shift_error) < level:
        # It must be significant by the sandwich too.
        influence = extension.residualized @ (extension.rotation @ shift_by_score[k])
        shift_error = max(shift_error, np.sqrt(checked.sandwich(influence[:, None])[0, 0]))
    pvalue = float(2 * special.ndtr(-abs(shift) / shift_error))

    # 3. Where a curve was shrunk that test is weak, so also ask whether a clear effect is lost.
    was_shrunk = shift_variance > (SHRUNK_ERROR_RATIO**2 - 1) * error**2
    was_clear = abs(before) > CLEAR_Z * error
    if not (was_shrunk and was_clear):
        curve = None
    is_doubtful = after * np.sign(before) < DOUBTFUL_Z * np.sqrt(error**2 + shift_variance)
    if not ((moved and pvalue < level) or (curve is not None and is_doubtful)):
        return {}

    margin = special.ndtri(0.975) * np.hypot(error, shift_error)
    measure = checked.fit.family.effect
    return {
        "credited": pvalue,
        "exposure": float(number),
        "value": float(contrasts.values[k]),
        "reference": contrasts.reference,
        "before": float(measure(before)),
        "after": float(measure(after)),
        "lower": float(measure(after - margin)),
        "upper": float(measure(after + margin)),
        "term": np.nan if curve is None else float(curve),
    }


def _penalized_curves(checked: CheckedFit) -> list[CovariateTerm]:
    """Return the penalized curves of covariates."""
    terms = [term for term in checked.fit.terms if isinstance(term, CovariateTerm)]
    return [t for t in terms if isinstance(t.bases[0], SplineBasis) and len(t.bases[0].penalties)]


def _curve_that_could_follow(checked: CheckedFit, waves: Array) -> int | None:
    """Return which of the `_penalized_curves` has knots close enough to follow the season.

    It is an analysis of variance of the waves, with the curve's knot intervals as the groups.
    """
    chosen = checked.sample(_ROWS_FOR_SHARES)
    waves = waves[:, chosen] - waves[:, chosen].mean(axis=1, keepdims=True)
    for number, term in enumerate(_penalized_curves(checked)):
        spline = term.basis(0)
        assert isinstance(spline, SplineBasis)
        intervals = spline._positions(term.features(checked.rows[chosen])).clip(0).astype(int)
        counts = np.bincount(intervals).clip(1)
        between = sum(np.bincount(intervals, wave) ** 2 @ (1 / counts) for wave in waves)
        if between > FOLLOWING_SHARE * (waves**2).sum():
            return number
    return None


def advice(check: Check) -> str:
    found, words = check.statistics, check.words
    period = "'year'" if words["dates"] else f"{found['period']:g}"
    season = "A season" + ("" if words["dates"] else f" (a cycle of {period})")
    findings = []
    if not np.isnan(found["left"]):
        findings.append(f"{season} is left in the residuals ({p_equals(found['left'])}).")
    if not np.isnan(found["credited"]):
        cause = ""
        if not np.isnan(found["term"]):
            cause = ", since the penalty shrank " + words[f"term {found['term']:.0f}"]
        name = words[f"exposure {found['exposure']:.0f}"]
        findings.append(
            f"{season} may be credited to {name!r}{cause}: with the season left free, the "
            f"{words['measure']} at {found['value']:.4g} against {found['reference']:.4g} goes "
            f"from {found['before']:.3g} to about {found['after']:.3g} "
            f"({found['lower']:.3g} to {found['upper']:.3g})."
        )
    finding = " ".join(findings)
    time, prerequisite = time_code(words)
    if words["time"] and not words["dates"]:
        prerequisite = ' Or tell LagModel what the numbers count, as with step="day".'
    return (
        f"{finding} Put Cyclic({time}, {period}, harmonics=2) in terms=, in place of any other "
        f"Cyclic of that period.{prerequisite}"
    )
