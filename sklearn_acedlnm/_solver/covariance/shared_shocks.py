"""Whether several series share their shocks, and how far a sandwich should allow for that.

Age bands of one city have the same epidemics, so their scores are correlated. Summing the scores
over all series at each time allows for any such correlation (Driscoll and Kraay 1998). But that
estimate is as noisy as one from a single series. Intervals are only ever widened, so its noise
would cost independent sites their precision. It therefore counts as far as the data call for it:

    meat = (1 - weight) within series + weight over all series,    weight = max(1 - 1 / z², 0).

z is a sum of products between series, over its standard error under independence. Noise alone gives
z² a mean of one, so the weight is the share of z² that is signal (James and Stein 1961).
"""

import numpy as np
import pandas as pd

from ..._common.aliases import Array
from ..._terms import Block
from ..likelihood import WorkingModel, level_columns, series_of, steps_of
from .bandwidth import LEAST_WINDOWS, bandwidth_for
from .innovations import forecast_errors


def shared_weight(working: WorkingModel, blocks: list[Block], keys: Array) -> float:
    """Return the weight. It is zero for too few times to judge by.

    Groups that share a latent process are one series, whose rows are summed at each time anyway.
    Its weight is one if levels of ``by`` meet in time, which are then not independent either.
    """
    series = series_of(keys)
    if not series.any():
        return float(_levels_meet(blocks, keys))
    steps = steps_of(keys)
    n_times = len(pd.unique(steps))
    if n_times < LEAST_WINDOWS:
        return 0.0

    # 1. Look at the scores of two columns. A constant sees any shock that is common to all. The
    #    fitted effect of the exposures stresses the rows on which results rest, as in a heat wave.
    #    It also sees shocks that some series share, where strata have taken out each time's mean.
    errors = forecast_errors(working)
    # Forecasts of a skewed outcome are a little off in every series, and that is no shock.
    errors = errors - working.weight * (errors.sum() / working.weight.sum())
    terms = [errors]
    if (coef := _exposure_coefficients(working, blocks)).any():
        effect = working.likelihood.jacobian_times(working.point, coef[:, None])[:, 0]
        terms.append(errors * (effect - np.average(effect, weights=working.weight)))

    # 2. Look at single times, which shows a brief shock best, and at periods, for a slow one.
    z = [1.0]
    for length in {1, bandwidth_for(n_times)}:
        z += _z_between_series(terms, series, (steps - steps.min()) // length)
    return float(1 - 1 / max(z) ** 2)


def _levels_meet(blocks: list[Block], keys: Array) -> bool:
    """Say whether any time has rows of two levels of a ``by`` column."""
    for codes in level_columns(blocks).values():
        if pd.Series(codes).groupby(keys).nunique().max() > 1:
            return True
    return False


def _exposure_coefficients(working: WorkingModel, blocks: list[Block]) -> Array:
    """Return the coefficients, with zeros but for those in which the lag terms are linear."""
    coef = np.zeros(working.likelihood.size)
    for block, run in zip(blocks, working.likelihood.slices, strict=True):
        if block.role in ("exposure", "lag weights") and not block.is_on_sphere:
            coef[run] = working.point.coef[run]
    return coef


def _z_between_series(terms: list[Array], series: Array, periods: Array) -> list[float]:
    """Return z for each of the ``terms``, unless no two series meet in any period.

    Let e[g] be the sum of series g in a period. The products between series add up to
    (sum e)² - sum e². If each e[g] is as likely to have either sign, whatever the others have, that
    has mean zero and the variance 2 ((sum e²)² - sum e⁴) (compare Pesaran's CD test).
    """
    period_of_rows, distinct = pd.factorize(periods)
    cell_of_rows, cells = pd.factorize(series * len(distinct) + period_of_rows)
    period_of_cells, found = cells % len(distinct), []
    for column in terms:
        sums = np.bincount(cell_of_rows, column)
        e = sums / (np.abs(sums).max() or 1.0)  # so that no fourth power overflows
        total, squares, fourths = (np.bincount(period_of_cells, v) for v in (e, e**2, (e**2) ** 2))
        variance = 2 * (squares**2 - fourths).sum()
        if variance > 0:
            found.append((total**2 - squares).sum() / np.sqrt(variance))
    return found
