"""The joint fit of all areas from start to end, and all that is saved of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from .._common.aliases import Array, Column, Label
from .._common.threads import serial_blas
from .._design import Design
from .._fitting import Estimate, Settings, WarmStart, solve, with_checks
from .._frame.exposure import Levels, quantiles
from .._maps import MatchedMap
from .._pooling.meta_regression import Distribution, Heterogeneity, Moderators
from .._saving.state import record
from .._terms import ExposureTerm, LagTerm, Linearization, level_rows
from .correlation import MapPattern
from .differences import compare_areas
from .directions import Directions, direction_columns, find_directions
from .dispersion import own_dispersion, shared_dispersion
from .effect import AreaEffect, Field
from .errors import AreaErrors
from .scores import AreaScores
from .search import FieldOptimum, FieldProblem, best_fit

# The turns end when the departures move the rows by less than this, as a weighted root mean square
# on a log or logit scale. What the quadratic then leaves out is about half its square.
_SETTLED = 0.02
# No turn moves an area's rows by more than this. Newton's step overshoots where counts are high.
_LONGEST_MOVE = 1.0
_MOST_TURNS = 8
_NOTABLE_DISPERSION = 1.02  # a smaller factor would change no interval by a hundredth
# Beyond this factor, most of an area's variance is known only from how a few spells differ.
_DOMINANT_DISPERSION = 2.0

_LOCAL_SHOCKS = (
    "Shocks of single areas or regions, such as outbreaks, make the areas' effects {:.1f} times as "
    "variable as the model says. The intervals are widened for that, but may still be much too "
    "narrow, most of all at rare exposures. Autoregressive with group={!r} takes up a part of "
    "such shocks."
)
_UNSETTLED = (
    "The areas' effects did not settle, so they may be wrong. Look for an area with outlying "
    "counts, or choose a simpler lag term."
)


@record("area_study")
@dataclass
class AreaStudy:
    """A finished analysis. All that is by area is in the order of ``sites``.

    Attributes
    ----------
    requests : list of LagTerm
        The exposure's terms.
    index : ndarray of shape (n,)
        The positions of the effect's coefficients among the common fit's.
    n_rows, quantiles : ndarrays of shapes (n_areas,) and (n_areas, n_levels)
        Each area's usable rows, and the exposure over them; without any, that of all areas.
    dispersion : float
        The factor by which a typical area's variance exceeded the model's.
    notes : list of str
        The warnings about the map and the areas.
    """

    requests: list[LagTerm]
    moderators: Moderators
    index: Array
    effect: AreaEffect
    n_rows: Array
    quantiles: Array
    dispersion: float
    notes: list[str]

    # What pooling's results ask of any study.
    exposure: ClassVar[None] = None
    percentile: ClassVar[bool] = False
    other_form: ClassVar[None] = None
    other_share: ClassVar[float] = 0.0

    @property
    def sites(self) -> list[Label]:
        return self.effect.field.matched.areas

    @cached_property
    def positions(self) -> dict[str, int]:
        return {str(site): position for position, site in enumerate(self.sites)}


class _Turn(NamedTuple):
    """The fit of the departures, beside a common fit that has ``held`` in its offset."""

    directions: Directions
    held: Array  # (n_areas, k)
    scores: AreaScores
    dispersion: Array  # (n_areas,): by which the scores were discounted
    problem: FieldProblem
    optimum: FieldOptimum
    settled: bool


class AreaFitter:
    """Fits a `LagModel`'s design with the areas' departures, and leaves the rest in ``study``.

    ``areas`` reads each row's area, and has those of the table. ``design`` has a row for each on
    the map. ``column`` is the exposure.
    """

    study: AreaStudy

    def __init__(
        self,
        matched: MatchedMap,
        areas: Levels,
        moderators: Moderators,
        design: Array,
        column: Column,
    ) -> None:
        self.matched, self.areas, self.column = matched, areas, column
        self.moderators, self.design = moderators, design

    def __call__(self, design: Design, settings: Settings) -> Estimate:
        with serial_blas():
            estimate, turn, heterogeneity = self._take_turns(design, settings)
            if settings.sampling.robust:
                turn = _with_shared_shocks(turn)
            estimate = with_checks(estimate)
            self.study = self._study(estimate, turn, heterogeneity)
        return estimate

    def _take_turns(
        self, design: Design, settings: Settings
    ) -> tuple[Estimate, _Turn, Heterogeneity]:
        """Fit the common terms and the departures in turn, each with the other held.

        They are all but orthogonal, since the departures have no average. So two turns will do,
        unless the areas differ very much.
        """
        # 1. Fit the common effect, which gives the directions.
        estimate = solve(design, settings)
        directions = find_directions(estimate, self._terms(estimate))
        columns, areas = direction_columns(estimate, directions), self.areas.read(design.rows)
        pattern = MapPattern(self.matched, columns.shape[1])
        held, start = np.zeros((pattern.n_areas, columns.shape[1])), None
        unit = design.outcome_sd if design.family.link_name == "identity" else 1.0

        for number in range(1, _MOST_TURNS + 1):
            # 2. Fit the departures to the areas' scores there.
            scores = AreaScores.of(estimate, columns, areas, held)
            dispersion = own_dispersion(scores) if settings.sampling.robust else np.ones(len(held))
            scores = scores.discounted(dispersion)
            problem = FieldProblem(scores.estimates, self.design, pattern, directions.components)
            optimum = best_fit(problem, start)
            step = AreaErrors.of(optimum).departures(held) - held

            # 3. Unless they hardly moved, fit the rest again with them as an offset.
            moves = _by_row(columns, step, areas) / unit
            settled = np.average(moves**2, weights=estimate.solution.working.weight) < _SETTLED**2
            if settled or number == _MOST_TURNS:
                break
            longest = np.zeros(len(held))
            np.maximum.at(longest, areas, np.abs(moves))
            held = held + step / np.maximum(longest / _LONGEST_MOVE, 1.0)[:, None]
            settings, start = replace(settings, start=_start(estimate)), optimum.x
            del estimate  # or the solver's rows would be in memory twice
            estimate = solve(design.with_offset(_by_row(columns, held, areas)), settings)

        # 4. Test whether the areas differ.
        within_years = AreaScores.of(estimate, columns, areas, held, by_year=True)
        turn = _Turn(directions, held, scores, dispersion, problem, optimum, bool(settled))
        return estimate, turn, compare_areas(within_years, dispersion, problem)

    def _study(self, estimate: Estimate, turn: _Turn, heterogeneity: Heterogeneity) -> AreaStudy:
        areas, n_areas = self.areas.read(estimate.design.rows), len(self.design)
        index, common, directions = _common_effect(estimate, turn.directions)
        field = Field.of(self.matched, turn.problem, turn.optimum)
        in_table, n_rows = np.arange(n_areas) < len(self.areas), np.bincount(areas, None, n_areas)
        dispersion = float(np.median(turn.dispersion[n_rows > 0]))
        notes = [] if turn.settled and turn.optimum.converged else [_UNSETTLED]
        if dispersion > _DOMINANT_DISPERSION:
            notes.append(_LOCAL_SHOCKS.format(dispersion, self.areas.name))
        return AreaStudy(
            requests=[term for term in estimate.design.lag_terms if term.column == self.column],
            moderators=self.moderators,
            index=index,
            effect=AreaEffect.of(common, directions, field, turn.held, in_table, heterogeneity),
            n_rows=n_rows,
            quantiles=self._quantiles(estimate, areas),
            dispersion=dispersion,
            notes=notes,
        )

    def _terms(self, estimate: Estimate) -> list[ExposureTerm]:
        pairs = zip(estimate.design.lag_terms, estimate.fit.exposure_terms, strict=True)
        return [term for request, term in pairs if request.column == self.column]

    def _quantiles(self, estimate: Estimate, areas: Array) -> Array:
        exposure = self._terms(estimate)[0].exposure
        values, owners = exposure.seen(estimate.design.rows)
        found = np.tile(exposure.quantiles, (len(self.design), 1))
        for area, which in level_rows(areas[owners]):
            found[area] = quantiles(values[which])
        return found


def _with_shared_shocks(turn: _Turn) -> _Turn:
    """Fit the departures again, if shocks that neighbours share make them less certain."""
    factor = shared_dispersion(turn.scores, AreaErrors.of(turn.optimum))
    if factor < _NOTABLE_DISPERSION:
        return turn
    scores = turn.scores.discounted(np.full(len(turn.held), factor))
    problem = turn.problem._replace(estimates=scores.estimates)
    optimum = best_fit(problem, turn.optimum.x)
    return turn._replace(
        scores=scores, dispersion=factor * turn.dispersion, problem=problem, optimum=optimum
    )


def _by_row(columns: Array, departures: Array, areas: Array) -> Array:
    return np.einsum("tk,tk->t", columns, departures[areas])


def _start(estimate: Estimate) -> WarmStart:
    process, theta = estimate.solution.process, estimate.fit.report.theta
    if process is None or not process.sd:  # one that has faded out is no start
        return WarmStart(estimate.smoothing, None, theta)
    return WarmStart(estimate.smoothing, (process.rho, process.sd), theta)


def _common_effect(estimate: Estimate, directions: Directions) -> tuple[Array, Distribution, Array]:
    """Return the coefficients that any comparison may involve, their distribution, and S in them.

    Those are the coefficients of all exposures, and of the covariates that modify them.
    """
    fit, sampling = estimate.fit, estimate.settings.sampling
    terms = fit.readers(fit.columns)
    index = np.unique([position for term in terms for _, position, _ in term.coefficients()])
    linear = Linearization(fit.coef[index], np.eye(len(index)), index)
    covariances = [fit.posterior.covariance(linear, sampling._replace(robust=False))]
    if sampling.robust and fit.laplace.sandwich is not None:
        covariances.append(
            covariances[0] + fit.laplace.sandwich.of(index) - fit.laplace.model.of(index)
        )

    matrix = np.zeros((len(index), directions.matrix.shape[1]))
    matrix[np.searchsorted(index, directions.index)] = directions.matrix
    return index, Distribution(linear.value, np.array(covariances)), matrix
