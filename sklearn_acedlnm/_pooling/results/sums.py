"""Attributable numbers added up over sites, with limits that keep the dependence between BLUPs.

A line's total is N = Σ_s N_s. To first order its error is Σ_s G_s (error of site s's BLUP), whose
variance the second stage gives. As for one fit, limits are found for L = log(1 - N / E), where E
counts the events of the rows that change; those of a difference from a baseline are for N itself.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..._common.aliases import Array, Label
from ..._common.arguments import check_level
from ..._common.warn import warn
from ..._results.attribution import (
    Burden,
    Lines,
    as_fractions,
    log_of_mean,
    widened,
    with_fractions,
)
from ..._results.fitted import BATCH_ROWS, EffectFit, Results
from ..._results.uncertainty import NormalMixture, Point, limits_about, sample_limits
from ..._terms import BasisTerm, Linearization
from .posterior import PooledPosterior
from .protocol import Study


class SiteLines(NamedTuple):
    """What one site adds to each of its lines."""

    events: Array
    changed: Array | None  # E; None with the identity link
    numbers: list[Linearization]  # in each form: N_s, with G_s as its Jacobian
    at_minimum: Array | None  # (1 + n_draws, n_lines): draws of N_s, each against its own minimum
    drawn: Array | None  # the same against the reference, if a saved study's limits were of those

    @classmethod
    def of(cls, results: Results, burdens: list[Burden], labels: Array, n_lines: int) -> Self:
        """Return the lines of a site's view; ``labels`` has the line of each row of its table."""
        fit = results.fit
        lines = Lines(fit, burdens, labels, np.arange(n_lines))
        numbers = [_in_common(fit, lines.number(lines.excess(fit.point)), start=0)]
        if fit.other_form is not None and fit.other_form.probability:
            other = fit.other_form.fit
            point = Point(np.concatenate([fit.coef, other.coef]), in_other_form=True)
            numbers.append(_in_common(other, lines.number(lines.excess(point)), len(fit.coef)))

        at_minimum = drawn = None
        if any(burden.searched for burden in burdens):
            at_minimum = lines.numbers(lines.draws_at_own_minimum(results))
        if not fit.report.exact_burdens:
            drawn = lines.numbers(results.draws(lines))
        changed = None if lines.additive else lines.changed_share * lines.events
        return cls(lines.events, changed, numbers, at_minimum, drawn)


def _posterior(fit: EffectFit) -> PooledPosterior:
    assert isinstance(fit.posterior, PooledPosterior)
    return fit.posterior


def _in_common(fit: EffectFit, linear: Linearization, start: int) -> Linearization:
    """Keep the derivatives in the common coefficients of a fit, whose own begin at ``start``."""
    own = Linearization(linear.value, linear.jacobian, linear.index - start)
    return Linearization.of(linear.value, _posterior(fit).common_jacobian(own))


def check_pooled(results: Results, burdens: list[Burden]) -> None:
    """Warn of a term that changes but is the site's own, so that its error is not known here."""
    common = _posterior(results.fit).common
    for term in burdens[0].terms:
        if isinstance(term, BasisTerm) and not np.isin(term.index(list(term.spans)), common).all():
            warn(
                f"{term.name} changes too, but is not pooled. Each site's own estimate of it "
                "counts as known, so the intervals are too narrow. Enter its column as a lag term, "
                "such as MovingAverage, to have it pooled."
            )


class SiteSums:
    """The lines of many sites. A line is known by a key, and only the sum of its draws is held."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.sites: dict[int, tuple[Sequence[Hashable], SiteLines]] = {}  # by position
        self._at_minimum: dict[Hashable, Array] = {}  # the draws' errors, by key
        self._drawn: dict[Hashable, Array] = {}
        self._n_drawn = 0  # a run that resumed an old checkpoint may have sites of both kinds

    def add(self, site: Label, keys: Sequence[Hashable], own: SiteLines) -> None:
        at_minimum = own.drawn if own.at_minimum is None else own.at_minimum
        for sums, draws in ((self._at_minimum, at_minimum), (self._drawn, own.drawn)):
            if draws is not None:
                for key, errors in zip(keys, (draws - own.numbers[0].value).T, strict=True):
                    sums[key] = sums.get(key, 0.0) + errors
        self._n_drawn += own.drawn is not None
        position = self.study.positions[str(site)]
        self.sites[position] = keys, own._replace(at_minimum=None, drawn=None)

    def limits(
        self, keys: Sequence[Hashable], level: float, baseline: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the limits of these lines' numbers and fractions, less those of any baseline."""
        # 1. Add up the sites.
        places = {key: line for line, key in enumerate(keys)}
        lines = {site: [places[key] for key in own] for site, (own, _) in self.sites.items()}
        parts = [own for _, own in self.sites.values()]

        def summed(values: list[Array]) -> Array:
            return np.bincount(np.concatenate([*lines.values()]), np.concatenate(values), len(keys))

        events = summed([own.events for own in parts])
        forms = range(len(parts[0].numbers))
        numbers = np.array([summed([own.numbers[k].value for own in parts]) for k in forms])

        def draws(errors: dict[Hashable, Array]) -> Array | None:
            if not errors:
                return None
            columns = np.broadcast_arrays(*(errors.get(key, 0.0) for key in keys))
            return with_fractions(numbers[0] + np.column_stack(columns), events, baseline)

        # 2. Find the limits of numbers and fractions, side by side.
        if self._n_drawn == len(parts) and (drawn := draws(self._drawn)) is not None:
            bounds = sample_limits(drawn, level)
        elif baseline is not None:
            less = sparse.eye(len(keys), format="csr")
            less = less - less[baseline]
            both = sparse.vstack([less, less @ sparse.diags(1 / np.where(events, events, np.inf))])
            bounds = self._mixed((both @ numbers.T).T, self._errors(lines, both), level)
            bounds[:, len(keys) + np.flatnonzero(events * events[baseline] == 0)] = np.nan
        else:
            errors = self._errors(lines, sparse.eye(len(keys)))
            changed = [own.changed for own in parts if own.changed is not None]
            bounds = self._of_totals(numbers, errors, summed(changed) if changed else None, level)
            bounds = np.hstack([bounds, as_fractions(bounds, events)])
        found, fractions = np.hsplit(widened(bounds, draws(self._at_minimum), level), 2)
        return found, fractions

    def _errors(self, lines: dict[int, list[int]], combinations: sparse.spmatrix) -> Array:
        """Return the standard errors of some combinations of the totals, a row for each form."""
        studies, matrix = [self.study, self.study.other_form], sparse.csr_array(combinations)
        n_forms = len(next(iter(self.sites.values()))[1].numbers)
        variances = np.zeros((n_forms, matrix.shape[0]))
        for start in range(0, matrix.shape[0], BATCH_ROWS):
            batch = matrix[start : start + BATCH_ROWS].tocsc()
            shares = {site: batch[:, own] for site, own in lines.items()}
            for form, study in enumerate(studies[:n_forms]):
                assert study is not None
                gradients = {
                    site: own @ self.sites[site][1].numbers[form].jacobian
                    for site, own in shares.items()
                    if own.nnz
                }
                if gradients:
                    variances[form, start : start + BATCH_ROWS] = study.effect.variances_of_sums(
                        gradients
                    )
        return np.sqrt(variances.clip(0.0))

    def _of_totals(
        self, numbers: Array, errors: Array, changed: Array | None, level: float
    ) -> Array:
        """Return the limits of totals, by way of L unless the link is the identity."""
        if changed is None:
            return self._mixed(numbers, errors, level)
        scale = 1 / np.where(changed, changed, np.inf)
        logs = [
            log_of_mean(Linearization.of(-number, error[:, None]) * scale)
            for number, error in zip(numbers, errors, strict=True)
        ]
        values, spreads = np.array([(each.value, each.jacobian[:, 0]) for each in logs]).swapaxes(
            0, 1
        )
        with np.errstate(over="ignore"):
            return -np.expm1(self._mixed(values, spreads, level)[[0, 2, 1]]) * changed

    def _mixed(self, values: Array, errors: Array, level: float) -> Array:
        """Return limits about the first form's values, from a normal distribution in each form."""
        other = self.study.other_share if len(values) > 1 else 0.0
        mixture = NormalMixture(
            np.array([1 - other, other])[: len(values)], values - values[0], errors**2
        )
        return limits_about(values[0], mixture, check_level(level))
