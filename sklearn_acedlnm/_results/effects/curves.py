"""A lag term's own functions: w and f, and the weights of a mixture."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._common.aliases import Array, Label
from ..._common.arguments import finite, is_minimum, number, result_frame
from ..._common.docstrings import shared_docs
from ..._common.linalg import TINY
from ..._frame.exposure import QUANTILE_LEVELS
from ..._terms import (
    AceForm,
    ExposureTerm,
    Linearization,
    Mixture,
    MixtureTerm,
    SingleIndexForm,
)
from ..fitted import (
    GRID_POINTS,
    SEARCH_POINTS,
    Effect,
    EffectResults,
    ExposureChoice,
    ModifierChoice,
    Reference,
    is_beyond,
    relative,
    stacked,
    warn_outside,
)
from ..uncertainty import Kind

# The sizes of default grids. Each trades a smooth picture against the cost of more intervals.
_LEAST_POINTS_PER_LAG = 4
_LEAST_LAG_POINTS = 60  # over the whole window


def asked_mixture(results: EffectResults, exposure: ExposureChoice) -> MixtureTerm | None:
    """Return the `Mixture` that ``exposure`` names as a whole, or that None leaves to be meant."""
    mixtures = [term for term in results.fit.exposure_terms if isinstance(term, MixtureTerm)]
    if exposure is None:
        return mixtures[0] if len(mixtures) == 1 and results.exposure is None else None
    columns = exposure.columns if isinstance(exposure, Mixture) else exposure
    if not isinstance(columns, list | tuple | pd.Index):
        return None
    requests = [each for each in results.fit.requests if isinstance(each, Mixture)]
    if isinstance(exposure, Mixture) and exposure in requests:
        return mixtures[requests.index(exposure)]
    for request, term in zip(requests, mixtures, strict=True):
        if set(map(str, request.columns)) == set(map(str, columns)):
            return term
    return None


def _ask_term(
    results: EffectResults,
    term: ExposureTerm,
    group: Label,
    modifier: ModifierChoice,
    question: Callable[[Effect], pd.DataFrame],
) -> pd.DataFrame:
    """Put a question to one term, at one level of ``by`` or at each."""
    frames = [question(effect) for effect in results.effects([term], group, modifier)]
    if term.by is None or group is not None:
        return frames[0]
    return stacked(frames, term.by.name, term.by.levels)


def _term_by_term(
    results: EffectResults,
    terms: list[ExposureTerm],
    group: Label,
    modifier: ModifierChoice,
    question: Callable[[Effect], pd.DataFrame],
) -> pd.DataFrame:
    """Put a question to each term of an exposure that has lag weights."""
    if len(terms) == 1:
        return _ask_term(results, terms[0], group, modifier, question)
    weighted = [term for term in terms if isinstance(term.form, SingleIndexForm)]
    if not weighted:
        return question(next(results.effects(terms, group, modifier)))  # which says why not
    results.effects(terms, group, modifier)  # refuses a group or modifier that no term has
    frames = []
    for term in weighted:
        own_group = group if term.by else None
        own_modifier = modifier if term.modifiers else None
        frames.append(_ask_term(results, term, own_group, own_modifier, question))
    # Beside a term with levels, one that serves them all has no label in their column.
    widest = max(frames, key=lambda frame: frame.shape[1])
    for frame in frames:
        if frame.shape[1] < widest.shape[1]:
            frame.insert(0, widest.columns[0], None, allow_duplicates=True)
    return stacked(frames, "term", [term.name for term in weighted])


def _weighted_terms(
    results: EffectResults, exposure: ExposureChoice
) -> tuple[EffectResults, list[ExposureTerm]]:
    """Return the results and the terms to ask for w and f."""
    if mixture := asked_mixture(results, exposure):
        return results, [mixture]
    results, exposure = results.with_lag_weights(exposure)
    return results, results.terms_of(exposure)


def _anchor(results: EffectResults, term: ExposureTerm, level: int, coef: Array) -> Array:
    """Return the term's coefficients that settle the sign and scale of its w."""
    return term.own(results.fit.posterior.anchor(coef), level)


@shared_docs
def lag_weights(
    results: EffectResults,
    lags: ArrayLike | None = None,
    method: str = "sampling",
    level: float = 0.95,
    *,
    simultaneous: bool = False,
    exposure: ExposureChoice = None,
    group: Label | None = None,
    modifier: ModifierChoice = None,
) -> pd.DataFrame:
    """Return the lag weights w(l).

    In the ACE model and the GAM, w² integrates to one. In the DLM, w is the effect of one
    unit of exposure on the link scale. Discrete lag j is the interval from j to j + 1.

    Parameters
    ----------
    lags : array-like, default=None
        Points from 0 to ``max_lag + 1``; None takes an even grid.
    method : {"sampling", "delta"}, default="sampling"
        Whether intervals follow the posterior's own shape, or are symmetric about the estimate.
    {level}
    {simultaneous}
    {exposure}
    {group}
    {modifier}

    Returns
    -------
    DataFrame
        Columns ``lag``, ``estimate``, ``lower`` and ``upper``. Several terms on one column are
        told apart by a first column, ``term``. A `Mixture` gives all its columns, under
        ``exposure``, unless one is named; their weights are for one standard deviation.
    """
    if method not in ("sampling", "delta"):
        raise ValueError(f'method must be "sampling" or "delta"; got {method!r}.')
    if simultaneous and method == "delta":
        raise ValueError('A simultaneous band needs method="sampling".')
    results, terms = _weighted_terms(results, exposure)
    longest = max(term.form.last for term in terms) + 1

    def question(effect: Effect) -> pd.DataFrame:
        term, end = effect.single_index(), effect.n_lags
        if lags is None:
            per_lag = max(_LEAST_POINTS_PER_LAG, math.ceil(_LEAST_LAG_POINTS / end))
            grid = np.linspace(0, end, end * per_lag + 1)
        else:
            grid = np.atleast_1d(finite(lags, "lags"))
        if grid.min() < 0 or grid.max() > longest:
            raise ValueError(f"lags must lie in the window, from 0 to {longest}.")
        inside = np.minimum(grid, end)  # beyond its own window, a shorter term has no weight
        code, form = effect.code(term), term.form
        # The modifier of an `Ace` changes f alone.
        along = {} if isinstance(form, AceForm) else effect.modifier

        def weights(coef: Array) -> Linearization:
            anchor = _anchor(results, term, code, coef)
            fixed = form.weights(inside, term.own(coef, code), anchor)
            if not len(fixed.index):  # a moving average, whose weights are not estimated
                return fixed
            return term.combine(lambda own: form.weights(inside, own, anchor), coef, code, along)

        kind: Kind = "weights" if method == "sampling" else "delta weights"
        bounds = results.limits(weights, kind, level, simultaneous)
        return result_frame({"lag": grid}, np.where(grid > end, 0.0, bounds), "weight")

    if mixture := asked_mixture(results, exposure):
        names = [each.name for each in mixture.exposures]
        frames = [_ask_term(results, mixture.about(n), group, modifier, question) for n in names]
        return stacked(frames, "exposure", names)
    return _term_by_term(results, terms, group, modifier, question)


@shared_docs
def mixture_weights(
    results: EffectResults, level: float = 0.95, *, exposure: ExposureChoice = None
) -> pd.DataFrame:
    """Return each column's part in the index of a `Mixture`.

    That is its ∫ w, the weight of one standard deviation sustained over the window. The vector is
    scaled to length one and a positive sum, so its squares are shares. A column whose w cancels
    over the lags has a small weight, though it matters: see `lag_weights`.

    Parameters
    ----------
    {level}
    exposure : Mixture or list of column names, default=None
        Which one, in a model with several.

    Returns
    -------
    DataFrame
        A row for each column, by name, with ``estimate``, ``lower`` and ``upper``.
    """
    mixtures = [term for term in results.fit.exposure_terms if isinstance(term, MixtureTerm)]
    if exposure is None:
        chosen = mixtures
    elif whole := asked_mixture(results, exposure):
        chosen = [whole]
    else:
        chosen = [term for term in mixtures if str(exposure) in term.form.names]
    if not mixtures:
        raise ValueError("This model has no Mixture. Fit one, as in Mixture(['o3', 'no2'], 7).")
    if len(chosen) != 1:
        known = "; ".join(str(term.form.names) for term in mixtures)
        raise ValueError(f"Say which Mixture with exposure=: one of {known}; got {exposure!r}.")
    (term,) = chosen

    def angles(coef: Array) -> Linearization:
        """Return the angle between the vector and each column's axis, whose cosine is its weight.

        Unlike the weight, the angle still has a normal error where one column has it all.
        """
        index = term.index(term.main_labels(0))
        integrals = term.form.integrals(coef[index], _anchor(results, term, 0, coef)).within(index)
        length = np.linalg.norm(integrals.value)
        cosines = integrals.value / length
        tangents = np.eye(len(cosines)) - np.outer(cosines, cosines)  # towards each axis
        tangents /= np.maximum(np.linalg.norm(tangents, axis=1, keepdims=True), TINY)
        return replace((-tangents / length) @ integrals, value=np.arccos(cosines.clip(-1, 1)))

    estimate, least, most = np.cos(results.limits(angles, "weights", level).clip(0, np.pi))
    names = pd.Index(term.form.names, name="exposure")
    return result_frame({}, np.array([estimate, most, least]), "weight", names)


@shared_docs
def response_curve(
    results: EffectResults,
    ace: ArrayLike | None = None,
    reference: Reference | None = None,
    level: float = 0.95,
    *,
    simultaneous: bool = False,
    ace_scale: bool = False,
    exposure: ExposureChoice = None,
    group: Label | None = None,
    modifier: ModifierChoice = None,
) -> pd.DataFrame:
    """Return f(E), the effect of cumulative exposure on the link scale.

    Where the data rule out a bend of a tenth of the effect, a regressor's band takes f as
    straight, as the paper's does. ``smoothing_uncertainty=True`` and `LagModel` never do.

    Parameters
    ----------
    ace : array-like, default=None
        Cumulative exposures; None takes an even grid over those in training.
    reference : float or "minimum", default=None
        The cumulative exposure at which f is zero; None centres f on the grid.
    {level}
    {simultaneous}
    ace_scale : bool, default=False
        For a GAM, measure its average as the ACE model would, with weights whose squares
        sum to one, so that the two curves share an axis. Other models always do.
    {exposure}
    {group}
    {modifier}

    Returns
    -------
    DataFrame
        Columns ``ace``, ``estimate``, ``lower`` and ``upper``.
    """
    results, terms = _weighted_terms(results, exposure)

    def question(effect: Effect) -> pd.DataFrame:
        term = effect.single_index()
        code, form = effect.code(term), term.form
        scale = form.ace_scale() if ace_scale else 1.0
        low, high = scale * term.cumulative_quantiles[code][[0, -1]]
        grid = np.linspace(low, high, GRID_POINTS) if ace is None else finite(ace, "ace").ravel()

        def curve_at(points: Array, coef: Array) -> Linearization:
            anchor = _anchor(results, term, code, coef)
            return term.combine(
                lambda own: form.curve(points / scale, own, anchor), coef, code, effect.modifier
            )

        baseline = None
        if reference is not None and is_minimum(reference) and isinstance(term, MixtureTerm):
            searched = np.linspace(low, high, SEARCH_POINTS)
            baseline = searched[curve_at(searched, effect.coef).value.argmin()]
        elif reference is not None and is_minimum(reference):
            steady = effect.exposure.histories(np.array([results.reference(effect, reference)]))
            cumulative = form.cumulative(form.features(steady), term.own(effect.coef, code))
            baseline = scale * cumulative[0]
        elif reference is not None:
            baseline = number(reference, "reference")
        points = grid if baseline is None else np.append(grid, baseline)
        if is_beyond(points, low, high):
            warn_outside(f"the cumulative exposure ranged from {low:.4g} to {high:.4g}")

        def curve(coef: Array) -> Linearization:
            return relative(curve_at(points, coef), baseline)

        bounds = results.limits(curve, "response", level, simultaneous)
        frame = result_frame({"ace": grid}, bounds, results.link_measure)
        if baseline is not None:
            frame.attrs["reference"] = float(baseline)
        return frame

    return _term_by_term(results, terms, group, modifier, question)


@shared_docs
def exposure_quantiles(
    results: EffectResults,
    q: ArrayLike,
    *,
    cumulative: bool = False,
    exposure: ExposureChoice = None,
    group: Label | None = None,
) -> Array:
    """Return quantiles of the exposure in training, interpolated between each half percent.

    Parameters
    ----------
    q : float or array-like
        Levels from 0 to 1.
    cumulative : bool, default=False
        Give those of the cumulative exposure, on the axis of `response_curve`.
    {exposure}
    group : label, default=None
        In a model with ``by``, the level whose cumulative exposure is wanted.

    Returns
    -------
    ndarray
        The quantiles, in the shape of ``q``.
    """
    levels = finite(q, "q")
    if levels.min() < 0 or levels.max() > 1:
        raise ValueError(f"q must lie from 0 to 1; got {q!r}.")
    if not cumulative:
        return np.interp(levels, QUANTILE_LEVELS, results.terms_of(exposure)[0].exposure.quantiles)
    results, terms = _weighted_terms(results, exposure)
    effect = results.effect(terms, group)
    seen = effect.single_index().cumulative_quantiles[effect.level]
    return np.interp(levels, QUANTILE_LEVELS, seen)
