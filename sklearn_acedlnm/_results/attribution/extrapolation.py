"""Whether an attributable number rests on exposures that the fit never saw."""

from dataclasses import replace
from typing import TypeGuard

import numpy as np

from ..._common.aliases import Array
from ..._frame.exposure import Rows
from ..._terms import ExposureTerm, FittedTerm, Modifier, Version, level_rows
from ..fitted import Effect, Results, is_beyond, warn_outside
from .burden import Burden, Change
from .references import level_effects
from .targets import modifiers_of


def check_burdens(results: Results, burdens: list[Burden], checked: Array, forward: bool) -> None:
    """Warn of exposures and modifiers, as they were or would have been, beyond those in training.

    ``checked`` says which rows of the table to judge. Each is judged as training judged it, by its
    own step and its cumulative exposure. So the fitted rows themselves never warn.
    """
    burdens = [each[each.rows.take(checked)] for each in burdens]
    burdens = [each for each in burdens if len(each.rows)]
    if not burdens:
        return
    whole = burdens[0].rows.everything
    positions = np.concatenate([each.rows.take(np.arange(len(whole))) for each in burdens])
    is_changed = np.zeros(len(positions), bool)
    for changes in zip(*(each.changes for each in burdens), strict=True):
        own = np.concatenate([_changes(c, b.rows) for c, b in zip(changes, burdens, strict=True)])
        is_changed |= own
        rows, first = whole[positions[own]], changes[0]
        if first.target.terms and len(rows):
            for which, effect in level_effects(results, first.target, rows):
                _check_exposure(effect, rows[which], changes, forward)

    # Modifiers and mixtures read several columns, so they are judged under each whole version.
    modifiers = {each.name: each for each in modifiers_of(burdens[0].terms)}
    mixtures = [] if forward else [term for term in burdens[0].terms if _is_mixture(term)]
    if not (modifiers or mixtures) or not is_changed.any():
        return
    parts = np.split(is_changed, np.cumsum([len(each.rows) for each in burdens])[:-1])
    pairs = [(burden, own) for burden, own in zip(burdens, parts, strict=True) if own.any()]
    versions = [version for burden, own in pairs for version in burden.versions(burden.rows[own])]
    for modifier in modifiers.values():
        check_modifier(modifier, np.concatenate([modifier.under(each) for each in versions]))
    for term in mixtures:
        if any(_leaves_range(term, each, results.fit.coef) for each in versions):
            warn_outside(f"the mixture {term.name!r} never reached such a weighted sum")


def _is_mixture(term: FittedTerm) -> TypeGuard[ExposureTerm]:
    return isinstance(term, ExposureTerm) and len(term.exposures) > 1


def _leaves_range(term: ExposureTerm, version: Version, coef: Array) -> bool:
    """Say whether a mixture's cumulative exposure lies beyond that in training, in any row."""
    assert version.rows is not None
    features = term.features_under(version)
    for level, which in level_rows(term.codes(version.rows)):
        own = features if len(features) == 1 else features[which]
        low, high = term.cumulative_quantiles[level][[0, -1]]
        if is_beyond(term.form.cumulative(own, term.own(coef, level)), low, high):
            return True
    return False


def _changes(change: Change, rows: Rows) -> Array:
    """Say in which rows an exposure of their own step changes."""
    if np.isnan(change.reference.value):
        own, other = (each.lags(0, 0)[:, 0] for each in change.histories(rows, np.nan))
        return own != other
    low, high = change.within or (-np.inf, np.inf)
    values = change.target.exposure.observed(rows)
    return np.asarray(((values >= low) & (values <= high)).any(axis=1))


def _check_exposure(effect: Effect, rows: Rows, changes: tuple[Change, ...], forward: bool) -> None:
    """Warn once for the rows of one level. A reference has been judged where it was read."""
    terms = [replace(t, cumulative_quantiles=[]) if _is_mixture(t) else t for t in effect.terms]
    effect, window = replace(effect, terms=terms), effect.exposure.window(rows)
    if np.isnan(changes[0].reference.value):
        _, other = changes[0].histories(rows, np.nan)
        # Forward, the history is a sustained one. As with the actual one, only its value is judged.
        if effect.check_range(other.lags(0, 0), window if forward else other):
            return
    ends = np.array([change.within or (-np.inf, np.inf) for change in changes])
    values = effect.exposure.observed(rows)
    replaced = values[(values >= ends.min()) & (values <= ends.max())]
    if replaced.size:
        effect.check_range(replaced, window)


def check_modifier(modifier: Modifier, values: Array) -> None:
    """Warn if some values of a modifier lie beyond those in training."""
    low, high = modifier.quantiles[[0, -1]]
    if is_beyond(values, low, high):
        warn_outside(f"{modifier.name!r} ranged from {modifier.text(low)} to {modifier.text(high)}")
