"""Results in the exposure's own units, which mean the same for every form."""

from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._common.aliases import Array, Label
from ..._common.arguments import finite, result_frame
from ..._common.docstrings import shared_docs
from ..._common.warn import warn
from ..._terms import Linearization
from ..fitted import (
    GRID_POINTS,
    SEARCH_POINTS,
    Effect,
    EffectResults,
    ExposureChoice,
    ModifierChoice,
    Reference,
    Within,
    concatenated,
)
from ..uncertainty import Comparison, Point, sample_limits
from .histories import values_of_one

_SURFACE_VALUES = 41  # fewer than for a curve, since each needs an interval at every lag
_CLEAR_LEVEL = 0.95  # a contradiction is noted if an interval of this level leaves out "no effect"


def _lag_grid(values: Array, lags: Array) -> dict[str, Array]:
    """Return every pair of a value and a lag, with the lag varying fastest."""
    return {"value": np.repeat(values, len(lags)), "lag": np.tile(lags, len(values))}


def _single_lags(
    effect: Effect, values: Array, reference: float, check: bool = True
) -> tuple[dict[str, Array], Comparison]:
    """Return the `_lag_grid` of all lags, with any leads as negative ones, and their effects."""
    n_leads, lags = effect.n_leads, effect.by_lag(values, reference, check)
    grid = _lag_grid(values, np.arange(-n_leads, effect.n_lags))
    if not n_leads:
        return grid, lags
    leads, is_lead = effect.by_lead(values, reference), grid["lag"] < 0

    def both(point: Point) -> Linearization:
        parts = [(is_lead, leads(point)), (~is_lead, lags(point))]
        return Linearization.gather(parts, len(is_lead))

    return grid, both


def _median(effect: Effect) -> float:
    return float(np.median(effect.exposure.quantiles))


def _with_reference(frame: pd.DataFrame, reference: float | None) -> pd.DataFrame:
    """Note the reference in a result, if it has one."""
    if reference is not None:
        frame.attrs["reference"] = reference
    return frame


@shared_docs
def sustained_response(
    results: EffectResults,
    values: ArrayLike | None = None,
    reference: Reference | None = None,
    level: float = 0.95,
    *,
    simultaneous: bool = False,
    exposure: ExposureChoice = None,
    group: Label | None = None,
    modifier: ModifierChoice = None,
) -> pd.DataFrame:
    """Return the effect, on the link scale, of holding exposure level over the whole window.

    Parameters
    ----------
    values : array-like, default=None
        Exposures, in their own units; None takes an even grid over what the data cover.
    reference : float or "minimum", default=None
        The exposure whose effect is zero; None centres the curve on the grid.
    {level}
    {simultaneous}
    {exposure}
    {group}
    {modifier}

    Returns
    -------
    DataFrame
        Columns ``value``, ``estimate``, ``lower`` and ``upper``.
    """

    def question(effect: Effect) -> pd.DataFrame:
        baseline = None if reference is None else results.reference(effect, reference)
        if values is None:
            grid = np.linspace(*effect.sustained_range(), GRID_POINTS)
        else:
            grid = finite(values, "values").ravel()
        bounds = results.compare(effect.sustained(grid, baseline), level, simultaneous)
        return _with_reference(
            result_frame({"value": grid}, bounds, results.link_measure), baseline
        )

    return results.ask(exposure, group, modifier, question)


@shared_docs
def rate_ratio(
    results: EffectResults,
    value: ArrayLike | None = None,
    reference: Reference | None = None,
    by_lag: bool | Literal["cumulative"] = False,
    level: float = 0.95,
    *,
    per: float | None = None,
    exposure: ExposureChoice = None,
    group: Label | None = None,
    modifier: ModifierChoice = None,
) -> pd.DataFrame:
    """Return the ratio of mean outcomes at two exposures.

    It is an odds ratio for "binomial" and a difference for "gaussian"; the result's
    ``columns.name`` says which.

    Parameters
    ----------
    value : float or array-like
        The exposure of interest, in its own units.
    reference : float or "minimum"
        The exposure to compare with. "minimum" is that of least risk; the output of
        `minimum_risk` will do too. The number is in the result's ``attrs["reference"]``.
    by_lag : bool or "cumulative", default=False
        If False, the whole history moves from ``reference`` to ``value``. If True, one
        step at a time does, in a series that otherwise stays at ``reference``. Where f is
        curved, the ratios by lag do not multiply to the overall one. "cumulative" moves all the
        lags up to each one, as an episode of that length does, and at the last lag gives the
        overall ratio. Leads appear only with True, as negative lags.
    {level}
    per : float, default=None
        Instead of ``value``, a rise from ``reference``, which then defaults to the median.
    {exposure}
    {group}
    {modifier}

    Returns
    -------
    DataFrame
        Columns ``value``, ``estimate``, ``lower`` and ``upper``. By lag, the grid column
        is ``lag``, beside ``value`` if there are several. Where an `Ace`'s ratios by lag point
        the other way from the overall one, ``attrs["note"]`` says so, and by lag a warning too.
    """
    if by_lag not in (True, False, "cumulative"):
        raise ValueError(
            f'by_lag must be True, False or "cumulative"; got {by_lag!r}. Pass level by name.'
        )
    if (value is None) == (per is None) or (per is None and reference is None):
        raise ValueError(
            'Say what to compare: rate_ratio(value, reference), where reference may be "minimum", '
            "or rate_ratio(per=10) for a rise from the median."
        )
    given = values_of_one(results.fit, *((value, "value") if per is None else (per, "per")))

    def question(effect: Effect) -> pd.DataFrame:
        baseline = _median(effect) if reference is None else results.reference(effect, reference)
        values = given.ravel() + (0.0 if per is None else baseline)
        if reference is None and (values != baseline).any() and effect.flat(values, baseline).all():
            warn(
                f"The form allows {effect.exposure.name!r} no effect between its median, "
                f"{baseline:.4g}, and {values[0]:.4g}. Pass its threshold as reference=."
            )
        if by_lag == "cumulative":
            grid = _lag_grid(values, np.arange(effect.n_lags))
            comparison = effect.cumulated(values, baseline)
        elif by_lag:
            grid, comparison = _single_lags(effect, values, baseline)
        else:
            grid, comparison = {"value": values}, effect.sustained(values, baseline)
        if by_lag and given.ndim == 0:
            del grid["value"]
        frame = results.ratios(grid, results.compare(comparison, level))
        if note := _contradiction(results, effect, values, baseline):
            frame.attrs["note"] = note
            if by_lag and by_lag != "cumulative":
                warn(note)
        return _with_reference(frame, baseline)

    return results.ask(exposure, group, modifier, question)


def _contradiction(results: EffectResults, effect: Effect, values: Array, reference: float) -> str:
    """Return a note if an `Ace`'s single lags point the other way from a clear overall effect."""
    values = values[effect.contradictions(values, reference)]
    if not len(values):
        return ""
    overall = effect.sustained(values, reference, check=False)
    by_lag = effect.by_lag(values, reference, check=False)
    sum_over_lags = np.eye(len(values)).repeat(effect.n_lags, axis=1)

    def both(point: Point) -> Linearization:
        return concatenated([overall(point), sum_over_lags @ by_lag(point)])

    # The contradiction is clear if either of the two has an interval on one side of zero.
    _, lower, upper = results.compare(both, _CLEAR_LEVEL)
    clear = (lower * upper > 0).reshape(2, len(values)).any(axis=0)
    if not clear.any():
        return ""
    return (
        f"At {effect.exposure.name} {values[clear][0]:.4g} against {reference:.4g}, the ratios by "
        "lag point the other way from the overall ratio. An Ace's f is curved, so one step at that "
        "value and a whole window of it lie on different slopes. Use contrast for an episode of a "
        "given length, or CrossBasis for ratios by lag that multiply to the overall one."
    )


@shared_docs
def exposure_lag_surface(
    results: EffectResults,
    values: ArrayLike | None = None,
    reference: Reference | None = None,
    level: float = 0.95,
    *,
    lags: ArrayLike | None = None,
    exposure: ExposureChoice = None,
    group: Label | None = None,
    modifier: ModifierChoice = None,
) -> pd.DataFrame:
    """Return the effect, on the link scale, of each exposure at each single lag.

    For a DRF-DLNM this is its surface. One value gives a slice along lag, and one lag a
    slice along exposure.

    Parameters
    ----------
    values : array-like, default=None
        Exposures; None takes an even grid over those in training, but for a cohort's top 0.5%.
    reference : float or "minimum", default=None
        The exposure at all other lags; None takes the training median.
    {level}
    lags : int or array-like of int, default=None
        The lags to give; None gives all, with any leads as negative lags.
    {exposure}
    {group}
    {modifier}

    Returns
    -------
    DataFrame
        Columns ``value``, ``lag``, ``estimate``, ``lower`` and ``upper``.
    """

    def question(effect: Effect) -> pd.DataFrame:
        baseline = _median(effect) if reference is None else results.reference(effect, reference)
        if values is None:
            seen = effect.exposure.quantiles
            # A few doses far out in the tail would leave the rest no room.
            trimmed = effect.exposure.of_people and seen[-2] > seen[0]
            points = np.linspace(seen[0], seen[-2] if trimmed else seen[-1], _SURFACE_VALUES)
        else:
            points = finite(values, "values").ravel()
        grid, surface = _single_lags(effect, points, baseline, check=values is not None)
        wanted = grid["lag"] if lags is None else finite(lags, "lags")
        if not np.isin(wanted, grid["lag"]).all():
            raise ValueError(
                f"lags must be whole numbers from {-effect.n_leads} to {effect.n_lags - 1}; "
                f"got {lags!r}."
            )
        keep = np.isin(grid["lag"], wanted)
        bounds = results.compare(lambda point: surface(point)[keep], level)
        kept = {name: column[keep] for name, column in grid.items()}
        return _with_reference(result_frame(kept, bounds, results.link_measure), baseline)

    return results.ask(exposure, group, modifier, question)


@shared_docs
def group_contrast(
    results: EffectResults,
    group: Label,
    other: Label,
    value: ArrayLike,
    reference: Reference,
    level: float = 0.95,
    *,
    exposure: ExposureChoice = None,
    modifier: ModifierChoice = None,
) -> pd.DataFrame:
    """Return the overall rate ratio in one level of ``by``, over that in another.

    For "gaussian" it is a difference of differences.

    Parameters
    ----------
    group, other : label
        The two levels.
    value : float or array-like
        The sustained exposure of interest.
    reference : float or "minimum"
        The sustained exposure to compare with; "minimum" is each level's own.
    {level}
    {exposure}
    {modifier}

    Returns
    -------
    DataFrame
        Columns ``value``, ``estimate``, ``lower`` and ``upper``.
    """
    terms = results.terms_of(exposure)
    first, second = (results.effect(terms, each, modifier) for each in (group, other))
    frame = _ratio_of_ratios(results, first, second, value, reference, level)
    return frame.rename_axis(columns=f"{frame.columns.name}, {group} against {other}")


@shared_docs
def modifier_contrast(
    results: EffectResults,
    modifier: ModifierChoice,
    other: ModifierChoice,
    value: ArrayLike,
    reference: Reference,
    level: float = 0.95,
    *,
    exposure: ExposureChoice = None,
    group: Label | None = None,
) -> pd.DataFrame:
    """Return the overall rate ratio at one value of a term's ``modifier``, over that at another.

    For "gaussian" it is a difference of differences.

    Parameters
    ----------
    modifier, other : float, date or mapping
        The two values of the modifier; with several, each is a mapping by column.
    value : float or array-like
        The sustained exposure of interest.
    reference : float or "minimum"
        The sustained exposure to compare with; "minimum" is each curve's own.
    {level}
    {exposure}
    {group}

    Returns
    -------
    DataFrame
        Columns ``value``, ``estimate``, ``lower`` and ``upper``.
    """
    if modifier is None or other is None:
        raise ValueError(f"modifier and other must be two values; got {modifier!r} and {other!r}.")
    others = results.effects(results.terms_of(exposure), group, other)

    def question(effect: Effect) -> pd.DataFrame:
        return _ratio_of_ratios(results, effect, next(others), value, reference, level)

    frame = results.ask(exposure, group, modifier, question)
    return frame.rename_axis(columns=f"{frame.columns.name}, {modifier} against {other}")


def _ratio_of_ratios(
    results: EffectResults,
    first: Effect,
    second: Effect,
    value: ArrayLike,
    reference: Reference,
    level: float,
) -> pd.DataFrame:
    """Return the overall ratio of one effect over that of another, with their covariance."""
    values = finite(value, "value").ravel()
    above, below = (e.sustained(values, results.reference(e, reference)) for e in (first, second))
    bounds = results.compare(lambda point: above(point) - below(point), level)
    return results.ratios({"value": values}, bounds)


def minimum_draws(results: EffectResults, effect: Effect, searched: tuple[float, float]) -> Array:
    """Return the minimum risk of the estimate, and then of each posterior draw."""
    grid = np.linspace(*searched, SEARCH_POINTS)
    curves = results.draws(effect.sustained(grid, None, check=False))
    return grid[curves.argmin(axis=1)]


@shared_docs
def minimum_risk(
    results: EffectResults,
    level: float = 0.95,
    *,
    within: Within | None = None,
    exposure: ExposureChoice = None,
    group: Label | None = None,
    modifier: ModifierChoice = None,
) -> pd.DataFrame:
    """Return the sustained exposure of least risk, such as the minimum-mortality temperature.

    Parameters
    ----------
    {level}
    within : (float, float), default=None
        The exposures to search. None takes what the data cover, and in `LagModel` the 1st to
        the 99th percentile of that; with ``by``, each level's own. An estimate at an end of the
        range gets a warning: risk has no minimum inside it.
    {exposure}
    {group}
    {modifier}

    Returns
    -------
    DataFrame
        One row of ``estimate``, ``lower`` and ``upper``, in the exposure's units.
    """

    def question(effect: Effect) -> pd.DataFrame:
        searched = results.search_range(effect, within)
        ends = np.array(searched)
        effect.check_range(ends, effect.exposure.histories(ends))
        results.minimum(effect, searched)  # for its warning, if the minimum is at an end
        bounds = sample_limits(minimum_draws(results, effect, searched)[:, None], level)
        frame = result_frame({}, bounds, "exposure")
        frame.attrs["within"] = searched
        return frame

    return results.ask(exposure, group, modifier, question)
