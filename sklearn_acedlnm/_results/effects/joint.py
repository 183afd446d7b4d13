"""Ratios between two versions of the data, which differ in one exposure or in several."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._common.aliases import Array, Label
from ..._common.arguments import is_minimum, result_frame
from ..._common.docstrings import shared_docs
from ..._common.warn import warn
from ..._frame.exposure import Window
from ..._frame.table import listing
from ..._terms import ExposureTerm, FittedTerm, LagTerm, Linearization, Version
from ..fitted import (
    EffectFit,
    EffectResults,
    ExposureChoice,
    ModifierChoice,
    chosen_levels,
    concatenated,
    groupings,
    held_values,
    is_beyond,
    modifier_value,
    stacked,
    steady_version,
    warn_outside,
)
from ..uncertainty import Comparison, Point, sample_limits
from .histories import Background, Compared, History, by_column


@dataclass
class _SteadyChange:
    """Some columns that move from a reference, at one level of each ``by``.

    A column has a pair of histories, or if it is only a modifier, a pair of values.
    """

    fit: EffectFit
    terms: list[FittedTerm]  # all that read those columns
    held: Version  # what stays as it is
    pairs: dict[str, list[Window] | list[float]]  # by column: the history, and its reference

    def version(self, moved: Iterable[str]) -> Version:
        """Return the data with these columns at their history, and the rest at their reference."""
        histories, values = dict(self.held.histories), dict(self.held.values)
        for name, pair in self.pairs.items():
            own = pair[0 if name in moved else 1]
            if isinstance(own, Window):
                histories[name] = own
            else:
                values[name] = own
        return replace(self.held, histories=histories, values=values)

    def of(self, moved: Iterable[str]) -> Comparison:
        """Return the log ratio if just these columns leave their reference."""
        return self.fit.change(self.version(moved), self.version([]), terms=self.terms)

    def check_mixtures(self) -> None:
        """Warn if columns that are each within their range make an index beyond its own."""
        for term in self.fit.exposure_terms:
            names = [each.name for each in term.exposures if each.name in self.pairs]
            if len(names) < 2:
                continue
            level = self.held.level(term.by)
            features = [term.features_under(self.version(moved)) for moved in (names, [])]
            indices = term.form.cumulative(np.vstack(features), term.own(self.fit.coef, level))
            if is_beyond(indices, *term.cumulative_quantiles[level][[0, -1]]):
                warn_outside(f"{listing(names)} never had such values together")

    def moves(self, name: str) -> bool:
        """Say whether a column's history differs from its reference."""
        first, second = (
            each.values if isinstance(each, Window) else each for each in self.pairs[name]
        )
        return not np.array_equal(first, second)


def _ask(
    results: EffectResults,
    compared: dict[str, Compared],
    exposure: ExposureChoice,
    group: Label,
    modifier: ModifierChoice,
    question: Callable[[_SteadyChange], pd.DataFrame],
) -> pd.DataFrame:
    """Put a question to a change in some columns, at one level of each ``by`` or at all."""
    fit, names = results.fit, list(compared)
    own = {name: results.terms_of(name) for name in names if name in fit.exposures}
    terms = fit.readers(names)
    if isinstance(exposure, LagTerm) and len(names) == 1:
        own = {names[0]: results.terms_of(exposure)}
        terms = [*own[names[0]], *fit.modified_by(own[names[0]])]
    own_terms = [term for each in own.values() for term in each]
    held = held_values(fit, [t for t in terms if isinstance(t, ExposureTerm)], names, modifier)

    def answer(levels: dict[str, int]) -> pd.DataFrame:
        for column, by in groupings(own_terms).items():
            if column not in levels:
                frames = [answer({**levels, column: code}) for code in range(len(by))]
                return stacked(frames, column, by.levels)
        pairs = {
            name: _pair(results, name, given, own.get(name, []), levels, held, len(names) > 1)
            for name, given in compared.items()
        }
        change = _SteadyChange(fit, terms, steady_version(terms, held, levels), pairs)
        change.check_mixtures()
        return question(change)

    return answer(chosen_levels(own_terms, terms, group))


def _pair(
    results: EffectResults,
    name: str,
    given: Compared,
    own: list[ExposureTerm],
    levels: dict[str, int],
    held: dict[str, float],
    is_joint: bool,
) -> list[Window] | list[float]:
    """Return one column's history and its reference, with a warning of an extrapolation."""
    fit, label = results.fit, f"[{name!r}]" if is_joint else ""
    if name not in fit.sources:
        along = fit.modifiers[name]
        return [
            along.mean if value is None else modifier_value(along, value, role + label)
            for value, role in ((given.history, "history"), (given.reference, "reference"))
        ]
    source, effect = fit.sources[name], results.effect_in(own, levels, held) if own else None
    if effect is not None and is_minimum(given.reference):
        given = given._replace(reference=results.reference(effect, given.reference))
    steps = given.steps(source, label)
    windows = given.windows(source, steps)
    if effect is not None:
        for each, window in zip(steps, windows, strict=True):
            if effect.check_range(np.ravel(each), window, sustained=each.ndim == 0):
                break  # one warning is enough
    elif is_beyond(np.hstack(steps), *source.quantiles[[0, -1]]):
        warn_outside(
            f"{name!r} ranged from {source.quantiles[0]:.4g} to {source.quantiles[-1]:.4g}"
        )
    return windows


@shared_docs
def contrast(
    results: EffectResults,
    history: History,
    reference: History,
    level: float = 0.95,
    *,
    background: Background = None,
    exposure: ExposureChoice = None,
    group: Label | None = None,
    modifier: ModifierChoice = None,
) -> pd.DataFrame:
    """Return the ratio of mean outcomes after two histories, of one exposure or of several.

    ``contrast([32] * 5, 20)`` compares the last day of a five-day heat wave with steady
    weather at 20 degrees. ``contrast({"temp": [32] * 5, "o3": 60}, {"temp": 20, "o3": 25})`` adds
    high ozone. Whatever reads a column changes with it: its lag terms, a `Mixture`, and any term
    that it modifies. Columns that are not named stay at their mean.

    Parameters
    ----------
    history, reference : float, array-like or mapping
        Exposures at lags 0, 1, 2, ..., the most recent first. A single number is an
        exposure that never changes. ``reference`` may also be "minimum". A mapping, or a Series
        with such labels, gives one of these for each of some exposures and modifiers.
    {level}
    background : float or mapping, default=None
        The exposure at all steps that a history does not list; None takes the mean of
        ``reference``.
    exposure : str, lag term or list of str, default=None
        Which exposure, unless a mapping says so. For a list, ``history`` and ``reference`` each
        have an entry for every exposure, or one number for all.
    {group}
    {modifier}

    Returns
    -------
    DataFrame
        One row of ``estimate``, ``lower`` and ``upper``, labelled as in `rate_ratio`. The interval
        allows for the covariance between terms.
    """

    def question(change: _SteadyChange) -> pd.DataFrame:
        return results.ratios({}, results.compare(change.of(change.pairs), level))

    compared = by_column(results, history, reference, background, exposure)
    return _ask(results, compared, exposure, group, modifier, question)


@shared_docs
def interaction(
    results: EffectResults,
    history: History,
    reference: History,
    level: float = 0.95,
    *,
    background: Background = None,
    exposure: ExposureChoice = None,
    group: Label | None = None,
    modifier: ModifierChoice = None,
) -> pd.DataFrame:
    """Return the ratios of two exposures alone and together, and how far they interact.

    Only a term that reads both, through ``modifier`` or as a `Mixture`, lets the joint ratio
    differ from the product of the two. Without one, a warning and ``attrs["note"]`` say so.

    Parameters
    ----------
    history, reference : mapping
        As in `contrast`. Just two columns must differ between them; others are held.
    {level}
    background : float or mapping, default=None
        As in `contrast`.
    exposure : list of str, default=None
        The two exposures, if no mapping names them.
    {group}
    {modifier}

    Returns
    -------
    DataFrame
        Columns ``estimate``, ``lower`` and ``upper``. The first two rows, named for the exposures,
        have the ratio of each with the other at its reference. Then come ``both``;
        ``multiplicative``, which is ``both`` over their product; and ``reri``, the relative excess
        risk due to interaction, both - first - second + 1. Odds ratios give that only for a rare
        outcome. "gaussian" has differences, and one last row, ``additive``: both - first - second.

    References
    ----------
    Knol and VanderWeele (2012). Recommendations for presenting analyses of effect modification and
    interaction. International Journal of Epidemiology.
    """
    family = results.fit.family

    def question(change: _SteadyChange) -> pd.DataFrame:
        names = list(change.pairs)
        if len(names) != 2:
            names = [name for name in names if change.moves(name)]
        if len(names) != 2:
            raise ValueError(
                "interaction needs two exposures that differ between history and reference, as in "
                'interaction({"temp": 32, "o3": 60}, {"temp": 20, "o3": 25}); got '
                f"{listing(names) or 'none'}. For any other number, use contrast."
            )
        parts = [change.of(moved) for moved in (names[:1], names[1:], names)]

        def log_ratios(point: Point) -> Linearization:
            return concatenated([part(point) for part in parts]).merged()

        bounds = family.effect(results.compare(lambda point: _ROWS @ log_ratios(point), level))
        index = [*names, "both", "additive"]
        if family.link_name != "identity":
            bounds = np.column_stack([bounds, _reri(results, log_ratios, level)])
            index = [*names, "both", "multiplicative", "reri"]
        frame = result_frame({}, bounds, family.effect_name, index)
        if not any(set(names) <= term.reads for term in change.terms):
            frame.attrs["note"] = (
                f"No term reads both {names[0]!r} and {names[1]!r}, so the model assumes that they "
                "do not interact on the link scale, and these intervals assume it too. Give the "
                "lag term of one the other as modifier=."
            )
        return frame

    compared = by_column(results, history, reference, background, exposure)
    frame = _ask(results, compared, exposure, group, modifier, question)
    if "note" in frame.attrs:
        warn(frame.attrs["note"])
    return frame


# Takes the log ratios of the first, the second and both to those three and their interaction.
_ROWS = np.vstack([np.eye(3), [-1.0, -1.0, 1.0]])
_RERI_SIGNS = _ROWS[-1]


def _reri(results: EffectResults, log_ratios: Comparison, level: float) -> Array:
    """Return the estimate and limits of R = exp(both) - exp(first) - exp(second) + 1.

    R is skewed, so that the delta method's limits cover badly, and quantiles of draws are noisy.
    So take the exact limits of R's tangent, and add how far R's quantiles lie from the tangent's
    in the same draws. Most of their noise cancels.
    """

    def with_tangent(point: Point) -> Linearization:
        logs = log_ratios(point)
        excess = replace(logs * np.exp(logs.value), value=np.expm1(logs.value))
        return concatenated([logs, _RERI_SIGNS[None] @ excess])

    draws = results.draws(with_tangent)
    drawn = sample_limits(
        np.column_stack([np.expm1(draws[:, :3]) @ _RERI_SIGNS, draws[:, 3]]), level
    )
    tangent = results.compare(lambda point: with_tangent(point)[3:], level)[:, 0]
    estimate, lower, upper = limits = tangent + drawn[:, 0] - drawn[:, 1]
    # Over a very wide interval the tangent is no guide to R, and then its noise does not cancel.
    return limits if lower <= estimate <= upper else drawn[:, 0]


def steady_ratios(
    results: EffectResults,
    values: Mapping[str, Array | float],
    reference: Mapping[str, Array | float],
    group: Label = None,
) -> Comparison:
    """Return the log ratios between sustained values of some columns, with no check of them.

    Both name the same columns, each with one value or with one for each ratio.
    """
    terms = results.fit.readers(values)
    levels = chosen_levels([], terms, group)
    first, second = (steady_version(terms, each, levels) for each in (values, reference))
    return results.fit.change(first, second)
