"""The joint fit of all areas from start to end, and all that is saved of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from .._design import Design
from .._fitting import Estimate, Settings, Start, solve
from .._fitting.estimate import with_checks
from .._frame.exposure import Levels, quantiles
from .._linalg import square_root
from .._maps import MatchedMap
from .._pooling.meta_regression import Distribution, Moderators
from .._state import record
from .._terms import ExposureTerm, LagTerm, Linearization, level_rows
from .._threads import serial_blas
from .._typing import Array, Label
from .correlation import MapPattern
from .differences import compare_areas
from .directions import Directions, direction_columns, find_directions
from .dispersion import own_dispersion, shared_dispersion
from .effect import AreaEffect, Field
from .errors import AreaErrors
from .scores import AreaScores
from .search import Optimum, Problem, best_fit

# The turns end when the departures move the rows by less than this, as a weighted root mean square
# on a log or logit scale. What the quadratic then leaves out is about half its square.
_SETTLED = 0.02
# No turn moves an area's rows by more than this. Newton's step overshoots where counts are high.
_LONGEST_MOVE = 1.0
_MOST_TURNS = 8
_NOTABLE_DISPERSION = 1.02  # a smaller factor would change no interval by a hundredth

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


@dataclass
class AreaFitter:
    """Fits a `LagModel`'s design with the areas' departures, and leaves the rest in ``study``.

    ``areas`` reads each row's area. ``design`` has a row for each on the map, and ``has_data``
    says which are in the table.
    """

    matched: MatchedMap
    areas: Levels
    moderators: Moderators
    design: Array
    has_data: Array
    requests: list[LagTerm]

    def __call__(self, design: Design, settings: Settings) -> Estimate:
        """Fit the common terms and the departures in turn, each with the other held.

        They are all but orthogonal, since the departures have no average. So two turns will do,
        unless the areas differ very much.
        """
        with serial_blas():
            # 1. Fit the common effect, which gives the directions.
            estimate = solve(design, settings)
            directions = find_directions(estimate, self._terms(estimate))
            columns, areas = direction_columns(estimate, directions), self.areas.read(design.rows)
            pattern = MapPattern(self.matched, columns.shape[1])
            held, optimum = np.zeros((pattern.n_areas, columns.shape[1])), None
            unit = design.outcome_sd if design.family.link_name == "identity" else 1.0

            for turn in range(1, _MOST_TURNS + 1):
                # 2. Fit the departures to the areas' scores there.
                scores = AreaScores.of(estimate, columns, areas, held)
                dispersion = np.ones(pattern.n_areas)
                if settings.sampling.robust:
                    dispersion = own_dispersion(scores)
                scores = scores.discounted(dispersion)
                problem = Problem(scores.estimates, self.design, pattern, directions.components)
                optimum = best_fit(problem, None if optimum is None else optimum.x)
                step = _errors(optimum).departures - held

                # 3. Unless they hardly moved, fit the rest again with them as an offset.
                weight, moves = (
                    estimate.solution.working.weight,
                    _by_row(columns, step, areas) / unit,
                )
                settled = np.average(moves**2, weights=weight) < _SETTLED**2
                if settled or turn == _MOST_TURNS:
                    break
                longest = np.zeros(pattern.n_areas)
                np.maximum.at(longest, areas, np.abs(moves))
                held += step / np.maximum(longest / _LONGEST_MOVE, 1.0)[:, None]
                settings = replace(settings, start=_start(estimate))
                del estimate  # or the solver's rows would be in memory twice
                estimate = solve(design.with_offset(_by_row(columns, held, areas)), settings)

            # 4. Test for differences, and allow for shocks that neighbours share.
            heterogeneity = compare_areas(scores, problem)
            shared = (
                shared_dispersion(scores, _errors(optimum)) if settings.sampling.robust else 1.0
            )
            if shared > _NOTABLE_DISPERSION:
                dispersion *= shared
                scores = scores.discounted(np.full(pattern.n_areas, shared))
                problem = problem._replace(estimates=scores.estimates)
                optimum = best_fit(problem, optimum.x)

            del columns, weight, moves
            estimate = with_checks(estimate)
            index, common, matrix = _common_effect(estimate, directions)
            errors, estimates = _errors(optimum), problem.estimates
            field = Field(
                self.matched,
                estimates.root,
                estimates.whitened,
                self.design,
                directions.components,
                optimum.x,
                errors.doubt,
            )
            n_rows = np.bincount(areas, minlength=pattern.n_areas)
            self.study = AreaStudy(
                requests=[design.requests[k] for k in self._places(estimate)],
                moderators=self.moderators,
                index=index,
                effect=AreaEffect.of(common, matrix, field, errors, self.has_data, heterogeneity),
                n_rows=n_rows,
                quantiles=self._quantiles(estimate, areas),
                dispersion=float(np.median(dispersion[n_rows > 0])),
                notes=[] if settled and optimum.converged else [_UNSETTLED],
            )
        return estimate

    def _places(self, estimate: Estimate) -> list[int]:
        """Return the positions of the exposure's terms among the fit's."""
        column = self.requests[0].column
        requests = estimate.design.lag_terms
        return [k for k, request in enumerate(requests) if request.column == column]

    def _terms(self, estimate: Estimate) -> list[ExposureTerm]:
        return [estimate.fit.exposure_terms[k] for k in self._places(estimate)]

    def _quantiles(self, estimate: Estimate, areas: Array) -> Array:
        exposure = self._terms(estimate)[0].exposure
        values, owners = exposure.seen(estimate.design.rows)
        found = np.tile(exposure.quantiles, (len(self.design), 1))
        for area, which in level_rows(areas[owners]):
            found[area] = quantiles(values[which])
        return found


def _by_row(columns: Array, departures: Array, areas: Array) -> Array:
    return np.einsum("tk,tk->t", columns, departures[areas])


def _errors(optimum: Optimum) -> AreaErrors:
    return AreaErrors(optimum.fit, optimum.blup_slopes @ square_root(optimum.covariance))


def _start(estimate: Estimate) -> Start:
    process = estimate.solution.process
    has_process = process is not None and process.sd > 0  # one that has faded out is no start
    return Start(estimate.smoothing, (process.rho, process.sd) if process and has_process else None)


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
