"""What a calibration says of itself: warnings of its design, and a paragraph of methods."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..._common.warn import warn
from ..._frame.grid import Grid
from ..._frame.table import listing
from ..._results.reporting import Naming
from ..._results.reporting.prose import counted, listed
from .record import MonitorRecord
from .site import FEWEST_READINGS, MonitoredSite

# Predictors stand in for the days between samples if they explain this share of the variance about
# the cycles: a correlation of a half. Weaker ones leave most to an assumed correlation.
_STRONG_PREDICTORS = 0.25
_MOSTLY_DETECTED = 0.8  # below this share, one stand-in for all the other readings is too crude
_NOTABLE_PERSISTENCE = 0.2


def _is_unidentified(site: MonitoredSite) -> bool:
    return not site.quality.has_neighbours and site.quality.explained < _STRONG_PREDICTORS


def warn_of_design(
    sites: list[MonitoredSite],
    records: list[MonitorRecord],
    labels: list[str],
    monitors: list[str],
    error_sd: float | None,
) -> None:
    """Warn once of each thing that the readings cannot tell. ``labels`` name the sites."""

    def warn_where(flags: Iterable[object], message: str) -> None:
        found = [label for label, flag in zip(labels, flags, strict=True) if flag]
        if found:
            warn(f"At {listing(found)}: {message}" if found[0] else message)

    warn_where(
        map(_is_unidentified, sites),
        "The readings are hardly ever one step apart, so they cannot identify the day-to-day "
        "correlation of the exposure. That of a typical daily pollutant is assumed, and an effect "
        "over several lags may be biased either way. A daily monitor would identify it, however "
        "noisy, and so would predictors= that follow the exposure closely. Otherwise fit single "
        "lags of the readings, each on the days that have it: MovingAverage(column, (1, 1)) with "
        "max_gap=0.",
    )
    warn_where(
        (site.error_sd == 0 and len(site.monitors) > 1 and error_sd is None for site in sites),
        "The monitors hardly ever read at the same time, so their errors are unknown, and they "
        "are taken as exact. If they are not, give error_sd=.",
    )
    if error_sd is not None and all(site.error_sd is None for site in sites):
        warn("error_sd is for a lone monitor, and is not used: these monitors estimate their own.")

    for place, name in enumerate(monitors):
        columns = [record.readings[:, place] for record in records]
        columns = [values[~np.isnan(values)] for values in columns]
        is_absent = not any(map(len, columns))  # a monitor need not be at every site
        pairs = list(zip(sites, columns, strict=True))
        warn_where(
            ((len(own) or is_absent) and place not in site.monitors for site, own in pairs),
            f"{name!r} is left out, since it lacks {FEWEST_READINGS} readings that vary.",
        )
        warn_where(
            (
                place in site.monitors and site.scale.is_log and (own > 0).mean() < _MOSTLY_DETECTED
                for site, own in pairs
            ),
            f"Over {1 - _MOSTLY_DETECTED:.0%} of the readings of {name!r} are below detection, or "
            "zero or less, and the model takes one small value for them all. If they are true "
            'values, set scale="linear".',
        )


def _range(values: Iterable[float], form: str) -> str:
    """Return "12%" or "12% to 30%"."""
    low, *_, high = sorted(2 * list(values))
    return " to ".join(dict.fromkeys([format(low, form), format(high, form)]))


def _low_readings(sites: list[MonitoredSite], records: list[MonitorRecord]) -> list[str]:
    """Return the sentences on the readings that have no logarithm."""
    replaced, kept = [], []
    for site, record in zip(sites, records, strict=True):
        for column in record.only(site.monitors).readings.T:
            own = column[~np.isnan(column)]
            is_low = (own <= 0) & site.scale.is_log
            is_kept = is_low & np.isfinite(own) & site.keeps_readings
            replaced.append((is_low & ~is_kept).mean())
            if site.keeps_readings:
                kept.append(is_kept.mean())
    sentences = []
    if any(replaced):
        sentences.append(
            f"Readings below detection ({_range(replaced, '.1%')}) took their expected value under "
            "a lognormal distribution."
        )
    if any(kept):
        whose = " from a lone monitor" if len(replaced) > 1 else ""
        sentences.append(
            f"Readings of zero or less{whose} ({_range(kept, '.1%')}) were kept as they were, "
            "though the model that fills gaps took them to be below detection."
        )
    return sentences


def describe(
    sites: list[MonitoredSite],
    records: list[MonitorRecord],
    monitors: pd.DataFrame,
    name: str,
    predictors: Sequence[str],
    grid: Grid,
    naming: Naming,
) -> str:
    """Return the paragraph of `ExposureCalibrator.describe`."""
    exposure, scale = naming.name(name), sites[0].scale
    steps = {1.0: "days", 7.0: "weeks"}.get(grid.days or 0.0, "time steps")
    qualities = [site.quality for site in sites]
    where = f" at {counted(len(sites), 'site')}, each taken alone" if len(sites) > 1 else ""
    parts = ["its cycles in the calendar"] * bool(grid.days) + ["an autoregression"]
    parts += [f"a regression on {naming.names(predictors)}"] if predictors else []

    # 1. What was done.
    sentences = [
        f"We estimated {exposure} by regression calibration, as its expected true value given "
        f"the readings{' so far' * scale.causal} of {counted(len(monitors), 'monitor')}{where}.",
        f"A state-space model, fitted{' on the log scale' * scale.is_log} without the outcome, "
        f"described the true exposure by {listed(parts)}.",
        f"{'The monitors' if len(monitors) > 1 else 'The monitor'} had readings on "
        f"{_range(monitors['share'], '.0%')} of {steps}.",
        *_low_readings(sites, records),
    ]
    given = np.repeat([site.error_sd for site in sites], [len(site.monitors) for site in sites])
    unit = " on the log scale" if scale.is_log else f" {naming.unit(name)}".rstrip()
    if (is_estimated := pd.isna(given)).any():
        errors = _range(monitors["error"][is_estimated], ".2f" if scale.is_log else ".3g")
        sentences.append(
            f"Each had its own level, and an error with a standard deviation of {errors}{unit}."
        )
    if not is_estimated.all():
        error = given[~is_estimated][0]
        had = f"an error with a standard deviation of {error:g}{unit}" if error else "no error"
        who = "Those without a companion were" if len(monitors) > 1 else "The monitor was"
        sentences.append(f"{who} taken to have {had}.")
    if monitors["persistence"].max() > _NOTABLE_PERSISTENCE:
        most = monitors["persistence"].max()
        sentences.append(f"Errors persisted, with a correlation of up to {most:.2f} a step later.")

    # 2. What it means.
    sentences.append(
        f"The calibrated series recovered {_range((q.reliability for q in qualities), '.0%')} of "
        "the variance of the true exposure (its reliability)."
    )
    if all(quality.reliability == 1 for quality in qualities):
        return " ".join([*sentences, "So the readings were used as they were."])
    sentences += [
        "The plain mean of the readings, with gaps interpolated, would have found about "
        f"{_range((q.usual_share for q in qualities), '.0%')} of a linear short-term effect.",
        "Calibration removes that bias if the errors are independent of the true exposure, of "
        "each other and of the outcome. The variance that is lost widens the intervals instead.",
        "The calibration's own uncertainty adds a relative standard error of "
        f"{_range((q.effect_error for q in qualities), '.1%')} to an effect.",
    ]
    if any(map(_is_unidentified, sites)):
        sentences.append(
            f"The readings could not identify the correlation of neighbouring {steps}, so that of "
            "a typical pollutant was assumed, and effects may be biased either way."
        )
    return " ".join(sentences)
