"""Put questions to a study of small areas. Pooling does the asking; these are the views."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from .._common.aliases import Array, Column, Label, RowValues, TableLike
from .._frame.exposure import Levels, Rows, refuse_unseen
from .._frame.table import Table
from .._pooling.meta_regression import Distribution
from .._pooling.results import ModeratorValues, PooledPosterior, StudyResults
from .._results.effects import WaldTestResult, modification_test
from .._results.fitted import ExposureChoice, Reference, Results
from .._terms import Block, Estimates, ExposureTerm, FittedTerm, Linearization, Sample, Variable
from .._transformers.pipelines import regressor_of
from .study import AreaStudy


class AreaResults(StudyResults):
    """A view is the common fit, with the coefficients of an area or of the pooled effect."""

    study: AreaStudy

    @property
    def common(self) -> Results:
        return self.any_site

    @cached_property
    def pooled(self) -> Results:
        return self.view(None)

    @property
    def exposure_names(self) -> list[str]:
        """Any exposure may be asked for. The others have the same effect in all areas."""
        return list(dict.fromkeys([self.exposure_name, *self.common.fit.exposures]))

    def view(self, site: Label | None, moderators: ModeratorValues | None = None) -> Results:
        if site is not None:
            return self.site_view(site)
        effect, row = self.study.effect, self._design_row(moderators)
        return self._view(effect.mean(row), partial(effect.mean_draws, row), self.common.fit.terms)

    def site_view(self, site: Label) -> Results:
        effect, position = self.study.effect, self.position(site)
        exposure = replace(self.common.terms_of(None)[0].exposure, quantiles=self.quantiles(site))
        terms = [
            replace(term, exposure=exposure)
            if isinstance(term, ExposureTerm) and term.exposure.name == exposure.name
            else term
            for term in self.common.fit.terms
        ]
        return self._view(effect.blup(position), partial(effect.blup_draws, position), terms)

    def _view(
        self,
        distribution: Distribution,
        draws: Callable[[int, int], Array],
        terms: list[FittedTerm],
    ) -> Results:
        common, index = self.common, self.study.index
        coef, seed = common.fit.coef.copy(), common.fit.posterior.seed
        coef[index] = distribution.estimate
        draw = partial(draws, common.sampling.n_draws, seed)
        posterior = PooledPosterior(coef, index, distribution, draw, seed)
        fit = replace(common.fit, terms=terms, posterior=posterior)
        return replace(common, fit=fit, facts={}, read=self._read_features)

    @cached_property
    def _read_features(self) -> Callable[[TableLike], Table]:
        return regressor_of(self.estimators)._last_step()._results().read

    def _site_data(
        self, table: Table, y: RowValues, sample_weight: RowValues | None
    ) -> Callable[[Label, Array], dict[str, Any]]:
        """Give all rows their histories at once, which is far quicker than area by area."""
        return super()._site_data(self.common.read(table.frame), y, sample_weight)

    def quantiles(self, site: Label | None, exposure: ExposureChoice = None) -> Array:
        own = self.common.terms_of(exposure)[0].exposure
        if site is None or own.name != self.exposure_name:
            return own.quantiles
        return self.study.quantiles[self.position(site)]

    def own_reference(self, reference: Reference, site: Label) -> Reference:
        """Return an area's part of a reference, which may be the minimum risk of all."""
        return self._with_own_reference({"reference": reference}, site)["reference"]

    def modification_test(self, exposure: ExposureChoice, across: Column | None) -> WaldTestResult:
        return modification_test(self.common, exposure, across=across)

    def joint(self) -> Results:
        """Return the results that predict the rows of all areas, each with its own departure."""
        common, study = self.common, self.study
        moves = np.zeros((study.effect.directions.shape[1], len(common.fit.coef)))
        moves[:, study.index] = study.effect.directions.T
        areas = Levels(self.column, study.sites)
        term = _AreaDepartures(
            self.column, areas, common.terms_of(None), moves, study.effect.departures
        )
        return replace(common, fit=replace(common.fit, terms=[*common.fit.terms, term]))


@dataclass
class _AreaDepartures(FittedTerm):
    """What the areas' departures add to the predictor. They count as known."""

    name: str
    areas: Levels
    terms: list[ExposureTerm]
    moves: Array  # (k, n_coef): the directions
    departures: Array

    @property
    def variables(self) -> list[Variable]:
        return [self.areas]

    def blocks(self, rows: Rows) -> dict[str, Block]:
        return {}

    def solved(self, estimates: Estimates, sample: Sample) -> Self:
        return self

    def effect(self, rows: Rows, coef: Array, derivatives: bool = True) -> Linearization:
        def at(point: Array) -> Array:
            return np.sum([term.effect(rows, point, False).value for term in self.terms], axis=0)

        areas, common = refuse_unseen(self.areas, rows, "Fit with rows of every area."), at(coef)
        by_direction = np.column_stack([at(coef + move) - common for move in self.moves])
        return Linearization.of((by_direction * self.departures[areas]).sum(axis=1) * (areas >= 0))
