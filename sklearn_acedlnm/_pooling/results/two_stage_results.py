"""The results of a two-stage study, in which each site has its own model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import pandas as pd
from sklearn.base import BaseEstimator

from ..._common.aliases import Array, Label, TableLike
from ..._common.warn import warn
from ..._frame.table import Table
from ..._results.fitted import EffectResults, ExposureChoice, Results, stacked
from ..._transformers.pipelines import final_step, regressor_of
from ...exceptions import ModelCheckWarning
from ..first_stage import (
    exposure_of,
    lag_terms,
    warning_once,
    why_not_pooled,
)
from ..second_stage import CurveTests
from ..study import PooledExposure, TwoStageStudy
from .study_results import ModeratorValues, StudyResults
from .summary import check_notes
from .views import pooled_view, site_view

T = TypeVar("T")


@dataclass
class TwoStageResults(StudyResults):
    study: TwoStageStudy
    estimators: dict[Label, BaseEstimator]

    @cached_property
    def exposures(self) -> dict[str, PooledExposure]:
        """What the study has of each exposure, by name."""
        model = self.estimators[self.study.sites[0]]
        return {exposure_of(model, each.exposure).name: each for each in self.study.exposures}

    @property
    def exposure_names(self) -> list[str]:
        return list(self.exposures)

    def _pooled(self, exposure: ExposureChoice) -> PooledExposure:
        name, *others = self.pooled_names(exposure)
        if others:
            raise ValueError(f"This result is about one exposure; got {exposure!r}.")
        return self.exposures[name]

    def _why_not_pooled(self, name: str) -> str:
        reason = why_not_pooled(lag_terms(self.estimators[self.study.sites[0]], name))
        return reason or self.study.joint_failure or "Fit the model again to pool both."

    def about(self, arguments: Mapping[str, Any]) -> Self:
        if self.involved(arguments) == {self.exposure_name}:  # it need not pay for the others
            return self
        return replace(self, study=self.study.together)

    def curve_tests(self, exposure: ExposureChoice) -> CurveTests | None:
        return self._pooled(exposure).tests

    def view(self, site: Label | None, moderators: ModeratorValues | None = None) -> EffectResults:
        if site is not None:
            return self.site_view(site)
        study = self.study
        return pooled_view(study, self.estimators[study.sites[0]], self._design_row(moderators))

    def site_view(self, site: Label) -> Results:
        return site_view(self.study, self.estimators[self.label(site)], self.position(site))

    def quantiles(self, site: Label | None, exposure: ExposureChoice = None) -> Array:
        own = self._pooled(exposure)
        if own.quantiles is not None:
            return own.quantiles[-1 if site is None else self.position(site)]
        if site is None:
            return own.common.scale.pooled
        return exposure_of(self.estimators[self.label(site)], own.exposure).quantiles

    def of_own_fits(
        self, table: Table, compute: Callable[[BaseEstimator, TableLike, Array], T]
    ) -> list[tuple[Array, T]]:
        """Return each site's rows in the table, with ``compute(regressor, features, rows)``."""
        positions, found = self._counted_rows(table, list(self.site_rows(table))), []
        with warning_once(positions) as each_site:
            for label in each_site:
                rows = positions[label]
                regressor, features = final_step(self.estimators[label], table.frame.iloc[rows])
                found.append((rows, compute(regressor, features, rows)))
        return found

    def checks(self) -> pd.DataFrame:
        """Return the checks of all sites, with the site in the first column."""
        tables = [regressor_of(model).check() for model in self.estimators.values()]
        return stacked(tables, self.heading, list(self.estimators))

    def _warn_of_checks(self) -> None:
        if not self.study.warned:
            self.study.warned = True
            if failed := check_notes(self.estimators):
                warn("\n- ".join(["Model checks failed; see check().", *failed]), ModelCheckWarning)
