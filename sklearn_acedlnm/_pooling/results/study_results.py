"""Put questions to a fitted study: of the pooled effect, of one site, or of many.

A *question* is a result function of one fit, such as `rate_ratio`: it takes `Results` first.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..._arguments import LIMIT_COLUMNS, check_level
from ..._design import read_weight
from ..._frame.exposure import Exposure
from ..._frame.table import Table, as_list, listing, plain
from ..._pipelines import final_step, regressor_of
from ..._results.attribution import attributable, read_counterfactual
from ..._results.checks import warn_once
from ..._results.fitted import EffectResults, Results, stacked
from ..._results.scenarios import Baseline
from ..._threads import serial_blas
from ..._typing import Array, Column, Label, RowValues, TableLike
from ..._warn import warn
from ...exceptions import ExtrapolationWarning, ModelCheckWarning
from ..first_stage import exposure_of, outcome_series, results_of, site_positions, warning_once
from ..meta_regression import as_frame
from ..study import TwoStageStudy
from .percentiles import ExposureArguments, Noted, ask_in_percentiles, in_units, percentile_of
from .scenarios import SiteQuestions, projected_totals, projections_by_site
from .summary import failed_checks
from .totals import attributable_totals
from .views import pooled_view, site_view

T = TypeVar("T")
# The ``site=`` of a result: one site, several, or None for the pooled effect.
Sites: TypeAlias = Label | Sequence[Label] | None
# The ``moderators=`` of a result: one value for each of some moderators.
ModeratorValues: TypeAlias = Mapping[Column, Label]

# A standardized moderator may be this far beyond the sites' range by rounding alone.
_RANGE_SLACK = 1e-9
# The columns that results have of their own, which that of the sites must not be named like.
_RESULT_COLUMNS = {*LIMIT_COLUMNS, "value", "lag", "term", "exposure", "check", "passed", "advice"}


@dataclass
class StudyResults:
    """A study with its sites' failures. ``column`` names the column of sites.

    ``estimators`` has each site's own fitted model, or is one that was fitted to all of them.
    """

    study: TwoStageStudy
    estimators: dict[Label, BaseEstimator] | BaseEstimator
    failures: dict[Label, str]
    column: str

    @property
    def heading(self) -> str:
        """The name of the column of sites in a result."""
        return f"site_{self.column}" if self.column in _RESULT_COLUMNS else self.column

    @property
    def exposure_name(self) -> str:
        return self.exposure_at(self.study.sites[0]).name

    def estimator(self, site: Label) -> BaseEstimator:
        """Return the fitted model that reads a site's rows."""
        return self.estimators[site] if isinstance(self.estimators, dict) else self.estimators

    def exposure_at(self, site: Label) -> Exposure:
        """Return what a site's rows held of the exposure in training."""
        exposure = exposure_of(self.estimator(site), self.study.exposure)
        if isinstance(self.estimators, dict):
            return exposure
        return replace(exposure, quantiles=self.study.common.scale.sites[self.position(site)])

    def position(self, site: Label) -> int:
        return self.study.positions[str(self.label(site))]

    def label(self, site: Label) -> Label:
        """Return a pooled site as it was labelled in training. Labels are matched as text."""
        text = str(plain(site))
        if text in self.study.positions:
            return self.study.sites[self.study.positions[text]]
        for label, reason in self.failures.items():
            if str(label) == text:
                raise ValueError(f"The fit for {label!r} failed. {reason}")
        raise ValueError(f"{site!r} is not one of the sites, {listing(self.study.sites)}.")

    def view(self, site: Label | None, moderators: ModeratorValues | None = None) -> EffectResults:
        """Return the results of a site's BLUP, or with None, of the pooled effect."""
        if site is not None:
            return self.site_view(site)
        study = self.study
        return pooled_view(study, self.estimator(study.sites[0]), self._design_row(moderators))

    def site_view(self, site: Label) -> Results:
        """Return the results of a site's BLUP, which can also read its rows."""
        label = self.label(site)
        return site_view(
            self.study, self.estimator(label), self.position(label), self.exposure_at(label)
        )

    def quantiles(self, site: Label | None) -> Array:
        """Return the exposure's quantiles at a site, or with None, the pooled ones."""
        study = self.study
        if study.quantiles is not None:
            return study.quantiles[-1 if site is None else self.position(site)]
        if site is None:
            return study.common.scale.pooled
        return self.exposure_at(self.label(site)).quantiles

    def ask(
        self,
        question: Callable[..., pd.DataFrame],
        arguments: dict[str, Any],
        exposures: ExposureArguments,
        site: Sites,
        moderators: ModeratorValues | None,
    ) -> pd.DataFrame:
        """Return the answer for the pooled effect or for one site, or those of several, stacked."""
        if site is not None and moderators is not None:
            raise ValueError("A site has its own moderators. Give site= or moderators=, not both.")

        def answer(label: Label | None) -> pd.DataFrame:
            results, own = self.view(label, moderators), self._with_own_reference(arguments, label)
            self.require_pooled(own.get("exposure"))
            if self.study.common.scale.percentile:
                return ask_in_percentiles(question, results, self.quantiles(label), own, exposures)
            return question(results, **own)

        with serial_blas():
            if isinstance(site, Iterable) and np.asarray(site).ndim > 0:
                labels = list(dict.fromkeys(map(self.label, site)))  # without repeats
                if not labels:
                    raise ValueError("site is an empty list. For the pooled effect, leave it out.")
                with warning_once(labels) as each_site:
                    frames = [answer(label) for label in each_site]
                frame = stacked(frames, self.heading, labels)
                if not isinstance(frames[0].index, pd.RangeIndex):  # its rows have names
                    frame.index = np.concatenate([each.index for each in frames])
            else:
                frame = answer(None if site is None else self.label(site))
        self._warn_of_checks()
        return frame

    def attributable(
        self,
        table: Table,
        y: RowValues,
        sample_weight: RowValues | None,
        arguments: dict[str, Any],
        exposures: ExposureArguments,
        *,
        site: Sites,
        by: Column | None,
        level: float,
    ) -> pd.DataFrame:
        """Return the attributable outcomes of the sites' rows, each site's from its own BLUP.

        ``arguments`` holds the ``reference``, ``within`` and the like of one fit's function.
        """
        positions = self._counted_rows(table, site)
        site_data, other = self._site_data(table, y, sample_weight), arguments["counterfactual"]
        counterfactual = None if other is None else read_counterfactual(other, table.frame)
        references: dict[Label, Noted | None] = dict.fromkeys(positions)

        def prepared(label: Label) -> tuple[Results, dict[str, Any]]:
            """Return a site's view with all its arguments, and note its reference."""
            results, own = self.site_view(label), self._site_arguments(arguments, exposures, label)
            if counterfactual is not None:
                own["counterfactual"] = counterfactual[positions[label]]
            elif own["reference"] is not None:
                effects = results.effects(results.terms_of(None), own.get("group"), None)
                by_level = {e.label: results.reference(e, own["reference"]) for e in effects}
                references[label] = self._as_asked(_one_if_alike(by_level), label)
            return results, site_data(label, positions[label]) | own

        with serial_blas(), warning_once(positions) as each_site:
            # One site at a time, so that only its draws are held, and its warnings are its own.
            sites: Iterator[tuple[Results, dict[str, Any]]] = map(prepared, each_site)
            if str(by) in ("row", self.column) or len(positions) == 1:
                # No line of the result has two sites, so nothing is added up over them.
                parts = [attributable(results, level=level, by=by, **own) for results, own in sites]
                frame = pd.concat(parts)
                frame.attrs = {"n_samples": sum(part.attrs["n_samples"] for part in parts)}
            else:
                frame = attributable_totals(sites, by, level)
        if str(by) == "row":  # back from the order of the sites to that of X
            frame = frame.iloc[np.concatenate(list(positions.values())).argsort()]
        frame.attrs["reference"] = _one_if_alike(references)
        self._warn_of_checks()
        return frame

    def project(
        self,
        scenarios: Table,
        table: Table,
        y: RowValues,
        sample_weight: RowValues | None,
        arguments: dict[str, Any],
        exposures: ExposureArguments,
        *,
        site: Sites,
        baseline: Baseline | None,
        level: float,
        n_jobs: int | None,
        progress: bool,
    ) -> pd.DataFrame:
        """Return the attributable outcomes of the sites' scenarios, each site's from its own BLUP.

        ``arguments`` holds the others of `gather_scenarios`.
        """
        projected = self._counted_rows(scenarios, site, "scenarios")
        observed = self._counted_rows(table, list(projected))
        site_data = self._site_data(table, y, sample_weight)

        def prepared(label: Label) -> tuple[Results, dict[str, Any]]:
            own = self._site_arguments(arguments, exposures, label)
            own["scenarios"] = scenarios.frame.iloc[projected[label]]
            return self.site_view(label), site_data(label, observed[label]) | own

        questions = SiteQuestions(list(projected), prepared, n_jobs, progress)
        by_site = self.column in map(str, as_list(arguments["by"]))
        compares_sites = isinstance(baseline, Mapping) and self.column in map(str, baseline)
        if len(projected) == 1 or (by_site and not compares_sites):
            frame = projections_by_site(questions, baseline, check_level(level))
        else:
            frame = projected_totals(questions, self.column, baseline, check_level(level))
        noted = {
            label: self._as_asked(own, label) for label, own in frame.attrs["reference"].items()
        }
        frame.attrs["reference"] = _one_if_alike(noted)
        self._warn_of_checks()
        return frame

    def _site_data(
        self, table: Table, y: RowValues, sample_weight: RowValues | None
    ) -> Callable[[Label, Array], dict[str, Any]]:
        """Return what gives the X, y and weights of a site's rows, as its regressor takes them."""
        outcome = outcome_series(table, y)
        weight = None if sample_weight is None else read_weight(sample_weight, table)

        def data(label: Label, rows: Array) -> dict[str, Any]:
            _, features = final_step(self.estimator(label), table.frame.iloc[rows])
            own = None if weight is None else weight[rows]
            return {"X": features, "y": outcome.iloc[rows], "sample_weight": own}

        return data

    def _site_arguments(
        self, arguments: dict[str, Any], exposures: ExposureArguments, site: Label
    ) -> dict[str, Any]:
        """Return a copy of the arguments, with a site's own reference and in its own units."""
        own = dict(self._with_own_reference(arguments, site))
        if self.study.common.scale.percentile:
            return in_units(self.quantiles(site), own, exposures)
        return own

    def _as_asked(self, reference: Noted, site: Label) -> Noted:
        """Return a site's reference on the scale on which questions are asked."""
        if self.study.common.scale.percentile:
            return percentile_of(self.quantiles(site), reference)
        return reference

    def of_own_fits(
        self, table: Table, compute: Callable[[BaseEstimator, TableLike, Array], T]
    ) -> list[tuple[Array, T]]:
        """Return each site's rows in the table, with ``compute(regressor, features, rows)``."""
        by_site = site_positions(table, self.column)
        positions = {self.label(site): rows for site, rows in by_site.items()}
        found = []
        with warning_once(positions) as each_site:
            for label in each_site:
                rows = positions[label]
                regressor, features = final_step(self.estimator(label), table.frame.iloc[rows])
                found.append((rows, compute(regressor, features, rows)))
        return found

    def checks(self) -> pd.DataFrame:
        """Return the checks, with the site in the first column if each has its own model."""
        if not isinstance(self.estimators, dict):
            return regressor_of(self.estimators).check()
        tables = [regressor_of(model).check() for model in self.estimators.values()]
        return stacked(tables, self.heading, list(self.estimators))

    def _design_row(self, moderators: ModeratorValues | None) -> Array:
        """Return the meta-regression's row for these moderators, with any other at its mean."""
        given = {} if moderators is None else moderators
        if not isinstance(given, Mapping) or any(np.asarray(v).ndim for v in given.values()):
            raise ValueError(f"moderators must be a dict of single values; got {moderators!r}.")
        frame = as_frame(given) if given else pd.DataFrame(index=[0])
        row, seen = self.study.moderators.design(frame)[0], self.study.effect.design
        low, high = seen.min(axis=0) - _RANGE_SLACK, seen.max(axis=0) + _RANGE_SLACK
        if (row < low).any() or (row > high).any():
            warn(f"{moderators!r} is beyond the range of the sites.", ExtrapolationWarning)
        return row

    def _counted_rows(self, table: Table, wanted: Sites, name: str = "X") -> dict[Label, Array]:
        """Return the rows of the wanted sites, or of all that did not fail."""
        positions = {str(site): rows for site, rows in site_positions(table, self.column).items()}
        if wanted is not None:
            texts = [str(self.label(each)) for each in as_list(wanted)]
            if absent := [text for text in texts if text not in positions]:
                raise ValueError(f"{name} has no rows of {listing(absent)}.")
            positions = {text: positions[text] for text in texts}
        failed = [str(label) for label in self.failures if str(label) in positions]
        if 0 < len(failed) < len(positions):  # if all have failed, `label` raises the reason
            warn(f"The rows of {listing(failed)} are left out, since their fits failed.")
            positions = {text: rows for text, rows in positions.items() if text not in failed}
        return {self.label(text): rows for text, rows in positions.items()}

    def _with_own_reference(self, arguments: dict[str, Any], site: Label | None) -> dict[str, Any]:
        """If the reference is the ``minimum_risk`` of several sites, keep only this site's row."""
        reference = arguments.get("reference")
        if not isinstance(reference, pd.DataFrame) or self.heading not in reference:
            return arguments
        own = reference[reference[self.heading].astype(str) == str(site)].drop(columns=self.heading)
        if own.empty:
            whose = "the pooled effect" if site is None else repr(site)
            raise ValueError(f'reference has no row for {whose}. Pass reference="minimum".')
        searched = own.attrs.get("within")
        if (
            isinstance(searched, dict) and site in searched
        ):  # each site's minimum was sought in a range of its own
            own.attrs["within"] = searched[site]
        return arguments | {"reference": own}

    def require_pooled(self, exposure: object) -> None:
        """Refuse an ``exposure=``, a column or a term, that is not the one that was pooled."""
        name, request = self.exposure_name, self.study.common.requests[0]
        column = getattr(exposure, "column", exposure)
        if exposure is not None and str(column) not in (name, str(request.column)):
            raise ValueError(
                f"Only {name!r} was pooled. For {column!r}, fit again with that as exposure=."
            )

    def _warn_of_checks(self) -> None:
        """Raise the failed checks, unless that has been done since the fit was made or loaded."""
        if not isinstance(self.estimators, dict):
            warn_once(results_of(self.estimators).fit)
        elif not self.study.warned:
            self.study.warned = True
            if failed := failed_checks(self.checks()):
                warn("\n- ".join(["Model checks failed; see check().", *failed]), ModelCheckWarning)


def _one_if_alike(references: dict[Label, Any]) -> Any:
    first = next(iter(references.values()))
    return first if all(each == first for each in references.values()) else references
