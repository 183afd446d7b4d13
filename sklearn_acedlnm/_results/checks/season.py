"""Whether the model has missed a season, or credited one to an exposure.

Both add two yearly harmonics without a penalty. A season left in the residuals shows in their
score test. One that an exposure has taken leaves little there, and shows in how far the
exposure's effect moves (Hausman 1978).
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import special

from ..._frame.dates import DAY
from ..._terms import PERIOD_DAYS, CovariateTerm, SplineBasis
from ..._typing import Array
from ..fitted import Check
from ..uncertainty import CHANGE
from .evidence import Evidence, Extension, chi_square_pvalue, inverse_root, relative_change
from .wording import p_equals, time_code

NAME = "season"
YEARS = (365.25, 52.18, 12.0, 8766.0, 1.0)  # in days, weeks, months, hours and years
LEAST_YEARS, LEAST_STEPS = 1.5, 6  # to tell a season from a trend, and to see it within a year
SEASONAL = 0.1  # the share of its variance that makes an exposure seasonal
TRIVIAL = 0.01  # of the residuals' variance
# A term that could follow the season has shrunk if freeing the season multiplies an effect's
# standard error by this. No test then has much power to tell the two apart, and the check fails
# if an effect of over CLEAR standard errors is left with fewer than DOUBTFUL.
SHRUNK, CLEAR, DOUBTFUL = 2.0, 3.0, 2.5
_SAMPLED_ROWS = 4000
_KEYS: tuple[str, ...] = ("period", "left", "credited", "exposure", "value", "reference", "term")
_KEYS += ("before", "after", "lower", "upper")


def run(evidence: Evidence, level: float) -> Iterator[Check]:
    found, words = dict.fromkeys(_KEYS, np.nan), evidence.timing.words
    words |= {"measure": evidence.fit.family.effect_name}
    words |= {f"exposure {k}": name for k, name in enumerate(evidence.exposures)}
    words |= {f"term {k}": term.name for k, term in enumerate(_curves(evidence))}
    period, n_tried = _period(evidence)
    if not n_tried:
        yield Check(NAME, True, "", None, np.nan, found, words)
        return
    times, of_rows = evidence.timing.distinct
    waves = _waves(times, period)
    doubled = [waves[0] ** 2 - waves[1] ** 2, 2 * waves[0] * waves[1]]
    extension = evidence.extend(np.column_stack([*waves, *doubled]).take(of_rows, axis=0))
    waves = waves.take(of_rows, axis=1)
    statistic, found["period"] = extension.statistic, period
    pvalue = n_tried * evidence.pvalue(extension, level / 2)
    if pvalue < level / 2:
        columns = extension.columns
        gross = columns.T @ (evidence.weight[:, None] * columns)
        left = evidence.score @ columns @ inverse_root(gross, gross.diagonal())
        share = left @ left / evidence.dispersion / len(evidence.rows)
        if share > TRIVIAL or evidence.change(extension) > CHANGE:
            found["left"] = pvalue
    # No shift is more significant than the whole score would be with one degree of freedom.
    may_shift = chi_square_pvalue(statistic, 1) < level / 2
    for k, name in enumerate(evidence.exposures if len(extension.score) else []):
        share = _share(_values(evidence, name), waves)
        term = _seasonal_curve(evidence, waves) if share > SEASONAL else np.nan
        if not (may_shift and share > SEASONAL / 5) and np.isnan(term):
            continue
        if credited := _credited(evidence, extension, k, term, level / 2 / n_tried):
            found |= credited
            break
    passed = bool(np.isnan(found["left"]) and np.isnan(found["credited"]))
    yield Check(NAME, passed, "", None, float(np.minimum(pvalue, 1.0)), found, words)


def _waves(times: Array, period: float) -> Array:
    phase = 2 * np.pi * (times % period) / period
    return np.array([np.cos(phase), np.sin(phase)])


def _share(values: Array, waves: Array) -> float:
    """Return about the share of the values' variance that the waves explain."""
    centred = values - values.mean()
    return 2 * ((waves @ centred) ** 2).sum() / (len(values) * centred @ centred)


def _values(evidence: Evidence, name: str) -> Array:
    exposure = evidence.results.terms_of(name)[0].exposure
    return exposure.window(evidence.rows).lags(0, 0)[:, 0]


def _period(evidence: Evidence) -> tuple[float, int]:
    """Return the length of a year in the time's units, and among how many the residuals chose.

    Plain numbers do not tell their unit. A seasonal exposure does, and failing that the residuals.
    """
    timing, (distinct, _) = evidence.timing, evidence.timing.distinct
    if len(distinct) < LEAST_YEARS * LEAST_STEPS:
        return np.nan, 0
    span, step = distinct[-1] - distinct[0], np.median(np.diff(distinct))
    years = (PERIOD_DAYS["year"] * DAY,) if timing.is_date else YEARS
    periods = [p for p in years if LEAST_STEPS * step <= p <= span / LEAST_YEARS]
    if len(periods) < 2:
        return (periods[0], 1) if periods else (np.nan, 0)
    chosen = evidence.sample(_SAMPLED_ROWS)
    waves = {period: _waves(timing.times[chosen], period) for period in periods}
    exposures = [_values(evidence, name)[chosen] for name in evidence.exposures]
    shares = [(_share(values, waves[p]), p) for values, p in product(exposures, periods)]
    if seasonal := [pair for pair in shares if pair[0] > SEASONAL]:
        return max(seasonal)[1], 1
    return max(periods, key=lambda p: _share(evidence.score[chosen], waves[p])), len(periods)


def _credited(
    evidence: Evidence, extension: Extension, number: int, term: float, level: float
) -> dict[str, float]:
    """Return the findings, if the effect that depends most on the season moves too far."""
    contrasts = evidence.contrasts(evidence.exposures[number])
    effect, errors = contrasts.effect, evidence.errors(contrasts.effect)
    if not (errors > 0).any():
        return {}
    by_score = -effect.jacobian @ extension.response[effect.index]
    by_score = by_score @ extension.rotation
    shifts, added = by_score @ extension.score, (by_score**2).sum(axis=1)
    k = int(np.where(errors > 0, added / errors**2, 0.0).argmax())
    before, after = effect.value[k], effect.value[k] + shifts[k]
    if not (added[k] > (SHRUNK**2 - 1) * errors[k] ** 2 and abs(before) > CLEAR * errors[k]):
        term = np.nan
    moved = relative_change(effect.value, shifts) > CHANGE and abs(shifts[k]) > 0.5 * errors[k]
    lost = after * np.sign(before) < DOUBTFUL * np.sqrt(errors[k] ** 2 + added[k])
    level, error = level / len(evidence.exposures), np.sqrt(added[k])
    if moved and 2 * special.ndtr(-abs(shifts[k]) / error) < level:
        influence = extension.residualized @ (extension.rotation @ by_score[k])
        error = max(error, np.sqrt(evidence.sandwich(influence[:, None])[0, 0]))
    pvalue = float(2 * special.ndtr(-abs(shifts[k]) / error))
    if not ((moved and pvalue < level) or (lost and not np.isnan(term))):
        return {}
    margin = special.ndtri(0.975) * np.hypot(errors[k], error)
    measure = evidence.fit.family.effect
    return {
        "credited": pvalue,
        "exposure": float(number),
        "value": float(contrasts.values[k]),
        "reference": contrasts.reference,
        "before": float(measure(before)),
        "after": float(measure(after)),
        "lower": float(measure(after - margin)),
        "upper": float(measure(after + margin)),
        "term": term,
    }


def _curves(evidence: Evidence) -> list[CovariateTerm]:
    """Return the penalized curves of covariates."""
    terms = [term for term in evidence.fit.terms if isinstance(term, CovariateTerm)]
    return [t for t in terms if isinstance(t.bases[0], SplineBasis) and len(t.bases[0].penalties)]


def _seasonal_curve(evidence: Evidence, waves: Array) -> float:
    """Return which of the `_curves` has knots close enough to follow the season, or NaN."""
    chosen = evidence.sample(_SAMPLED_ROWS)
    waves = waves[:, chosen] - waves[:, chosen].mean(axis=1, keepdims=True)
    for k, term in enumerate(_curves(evidence)):
        positions = term.basis(0)._positions(term.features(evidence.rows[chosen]))
        intervals = positions.clip(0).astype(int)
        counts = np.bincount(intervals).clip(1)
        between = sum(np.bincount(intervals, wave) ** 2 @ (1 / counts) for wave in waves)
        if between > 0.5 * (waves**2).sum():
            return float(k)
    return np.nan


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
    (time, first), finding = time_code(words), " ".join(findings)
    return (
        f"{finding} Put Cyclic({time}, {period}, harmonics=2) in terms=, in place of any other "
        f"Cyclic of that period.{first}"
    )
