"""Put questions to a fitted study: of the pooled effect, of one site, or of many.

A *question* is a result function of one fit, such as `rate_ratio`: it takes `Results` first.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..._common.aliases import Array, Column, Label, RowValues
from ..._common.arguments import LIMIT_COLUMNS, check_level
from ..._common.threads import serial_blas
from ..._common.warn import warn
from ..._design import read_weight
from ..._frame.table import Table, as_list, listing, match_labels, plain, spelling_notes
from ..._results.attribution import read_counterfactual
from ..._results.checks import warn_once
from ..._results.effects import WaldTestResult
from ..._results.fitted import EffectResults, ExposureChoice, Results, levels_of, stacked
from ..._results.scenarios import Baseline
from ..._transformers.pipelines import final_step, regressor_of
from ...exceptions import ExtrapolationWarning
from ..first_stage import (
    exposure_of,
    outcome_series,
    results_of,
    site_positions,
    warning_once,
)
from ..meta_regression import as_frame
from ..second_stage import CurveTests
from .burdens import attributable_by_site, attributable_sums
from .percentiles import (
    ExposureArguments,
    as_percentiles,
    ask_in_percentiles,
    changed_names,
    in_units,
    named_columns,
)
from .projections import projected_totals, projections_by_site
from .protocol import Study
from .site_questions import SiteQuestions

# The ``site=`` of a result: one site, several, or None for the pooled effect.
Sites: TypeAlias = Label | Sequence[Label] | None
# The ``moderators=`` of a result: one value for each of some moderators.
ModeratorValues: TypeAlias = Mapping[Column, Label]

# A standardized moderator may be this far beyond the sites' range by rounding alone.
_RANGE_SLACK = 1e-9
# The arguments that may give values for several exposures, by name.
_MAY_NAME_EXPOSURES = ("history", "reference", "background", "within", "counterfactual")

# The columns that results have of their own, which that of the sites must not be named like.
_RESULT_COLUMNS = {*LIMIT_COLUMNS, "value", "lag", "term", "exposure", "check", "passed", "advice"}


@dataclass
class StudyResults(ABC):
    """A study with its sites' failures. ``column`` names the column of sites.

    ``estimators`` has each site's own fitted model, or is one that was fitted to all of them.
    """

    study: Study
    estimators: dict[Label, BaseEstimator] | BaseEstimator
    failures: dict[Label, str]
    column: str

    @property
    def heading(self) -> str:
        """The name of the column of sites in a result."""
        return f"site_{self.column}" if self.column in _RESULT_COLUMNS else self.column

    @abstractmethod
    def view(self, site: Label | None, moderators: ModeratorValues | None = None) -> EffectResults:
        """Return the results of a site's BLUP, or with None, of the pooled effect."""

    @abstractmethod
    def site_view(self, site: Label) -> Results:
        """Return the results of a site's BLUP, which can also read its rows."""

    @abstractmethod
    def quantiles(self, site: Label | None, exposure: ExposureChoice = None) -> Array:
        """Return an exposure's quantiles at a site, or with None, the pooled ones."""

    @cached_property
    def any_site(self) -> Results:
        """The own results of the first site, whose terms read what those of all sites do."""
        return results_of(self.estimator(self.study.sites[0]))

    @cached_property
    def exposure_name(self) -> str:
        return exposure_of(self.estimator(self.study.sites[0]), self.study.exposure).name

    @property
    def exposure_names(self) -> list[str]:
        """All exposures that were pooled, from `exposure_name` on."""
        return [self.exposure_name]

    def estimator(self, site: Label) -> BaseEstimator:
        """Return the fitted model that reads a site's rows."""
        return self.estimators[site] if isinstance(self.estimators, dict) else self.estimators

    def pooled_names(self, exposure: ExposureChoice) -> list[str]:
        """Return the names that an ``exposure=`` picks, all of which must have been pooled."""
        if exposure is None:
            return [self.exposure_name]
        names = self.any_site.exposures_of(getattr(exposure, "column", exposure))
        return [self._required(name) for name in names]

    def _required(self, name: str) -> str:
        if name in self.exposure_names:
            return name
        reason = "Its own effect is not pooled. To hold it at a value, use modifier=."
        if name in self.any_site.fit.exposures:
            reason = self._why_not_pooled(name)
        raise ValueError(
            f"Only {listing(self.exposure_names)} was pooled, and not {name!r}. {reason}"
        )

    def _why_not_pooled(self, name: str) -> str:
        return "Fit again with that as the exposure."

    def involved(self, arguments: Mapping[str, Any]) -> set[str]:
        """Return the pooled exposures whose terms bear on a question. It may name no others."""
        fit, names = self.any_site.fit, set(self.pooled_names(arguments.get("exposure")))
        for role in _MAY_NAME_EXPOSURES:
            names.update(map(self._required, named_columns(arguments.get(role)) & set(fit.columns)))
        # An exposure also acts through the terms that it modifies.
        names |= {term.exposure.name for term in fit.exposure_terms if term.reads & names}
        return (names | named_columns(arguments.get("modifier"))) & set(self.exposure_names)

    def about(self, arguments: Mapping[str, Any]) -> Self:
        """Return the results whose views have every exposure that is `involved`."""
        self.involved(arguments)
        return self

    def curve_tests(self, exposure: ExposureChoice) -> CurveTests | None:
        return self.study.effect.tests

    def modification_test(self, exposure: ExposureChoice, across: Column | None) -> WaldTestResult:
        """Test the pooled curve's change along a modifier, or between the levels of ``by``."""
        terms = self.about({"exposure": exposure}).view(None).terms_of(exposure)
        names = list(dict.fromkeys(each.name for term in terms for each in term.modifiers))
        if (by := levels_of(terms)) is not None and len(by) > 1:
            names.append(by.name)
        if not names:
            raise ValueError(
                "This exposure has no modifier and no groups. Fit its lag term with modifier= or "
                "by=. For what differs between sites, see moderator_tests_."
            )
        name = names[0] if across is None else ", ".join(map(str, as_list(across)))
        if name not in names:
            raise ValueError(
                f"across must be the term's modifier or by: {listing(names)}; got {across!r}."
            )
        return _required_tests(self.curve_tests(exposure)).within_sites(name)

    def moderator_tests(self, exposure: ExposureChoice = None) -> pd.DataFrame:
        """Return Wald's test of all the columns of each moderator."""
        coding, rows = self.study.moderators, []
        owners = np.array([None, *coding.owners])  # no moderator owns the intercept
        for name in coding.levels:
            test = _required_tests(self.curve_tests(exposure)).along_moderator(owners == name)
            rows.append((test.statistic, test.df, test.pvalue))
        index = pd.Index(list(coding.levels), name="moderator")
        return pd.DataFrame(rows, index, ["statistic", "df", "pvalue"])

    def position(self, site: Label) -> int:
        return self.study.positions[str(self.label(site))]

    def label(self, site: Label) -> Label:
        """Return a pooled site as it was labelled in training. It may be spelled otherwise."""
        text = str(plain(site))
        if text in self.study.positions:
            return self.study.sites[self.study.positions[text]]
        known = [*self.study.sites, *self.failures]
        (place,) = match_labels([text], list(map(str, known)))
        if place is None:
            raise ValueError(f"{site!r} is not one of the sites, {listing(self.study.sites)}.")
        if (label := known[place]) in self.failures:
            raise ValueError(f"The fit for {label!r} failed. {self.failures[label]}")
        return label

    def _all_quantiles(self, site: Label | None) -> dict[str, Array]:
        return {name: self.quantiles(site, name) for name in self.exposure_names}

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

        about = self.about(arguments)

        def answer(label: Label | None) -> pd.DataFrame:
            results, own = about.view(label, moderators), self._with_own_reference(arguments, label)
            if self.study.percentile:
                names = self.pooled_names(own.get("exposure"))
                return ask_in_percentiles(
                    question, results, names, self._all_quantiles(label), own, exposures
                )
            return question(results, **own)

        with serial_blas():
            if isinstance(site, Iterable) and np.asarray(site).ndim > 0:
                labels = list(dict.fromkeys(map(self.label, site)))  # without repeats
                if not labels:
                    raise ValueError("site is an empty list. For the pooled effect, leave it out.")
                with warning_once(labels) as each_site:
                    frames = [answer(label) for label in each_site]
                frame = stacked(frames, self.heading, labels)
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
        changed = None if counterfactual is None else dict.fromkeys(counterfactual.names)
        about = self.about(arguments | {"counterfactual": changed})

        def prepared(label: Label) -> tuple[Results, dict[str, Any]]:
            own = self._site_arguments(arguments, exposures, label)
            if counterfactual is not None:
                own["counterfactual"] = counterfactual[positions[label]]
            return about.site_view(label), site_data(label, positions[label]) | own

        questions = SiteQuestions(list(positions), prepared, None, False, about.study)
        if str(by) in ("row", self.column) or len(positions) == 1:
            frame = attributable_by_site(questions, by, check_level(level))
        else:
            frame = attributable_sums(questions, by, check_level(level))
        if str(by) == "row":  # back from the order of the sites to that of X
            frame = frame.iloc[np.concatenate(list(positions.values())).argsort()]
        return self._finished(frame, arguments)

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
        site_data, about = self._site_data(table, y, sample_weight), self.about(arguments)

        def prepared(label: Label) -> tuple[Results, dict[str, Any]]:
            own = self._site_arguments(arguments, exposures, label)
            own["scenarios"] = scenarios.frame.iloc[projected[label]]
            return about.site_view(label), site_data(label, observed[label]) | own

        questions = SiteQuestions(list(projected), prepared, n_jobs, progress, about.study)
        by_site = self.column in map(str, as_list(arguments["by"]))
        compares_sites = isinstance(baseline, Mapping) and self.column in map(str, baseline)
        if len(projected) == 1 or (by_site and not compares_sites):
            frame = projections_by_site(questions, baseline, check_level(level))
        else:
            frame = projected_totals(questions, self.column, baseline, check_level(level))
        return self._finished(frame, arguments)

    def _finished(self, frame: pd.DataFrame, arguments: dict[str, Any]) -> pd.DataFrame:
        """Return a table of burdens, with the sites' references on the scale of the question."""
        noted = frame.attrs["reference"]
        if self.study.percentile:
            names = changed_names(
                self.pooled_names(arguments.get("exposure")), arguments, ["reference"]
            )
            noted = {
                site: as_percentiles(own, names, self._all_quantiles(site))
                for site, own in noted.items()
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
        if self.study.percentile:
            return in_units(
                self.pooled_names(own.get("exposure")), self._all_quantiles(site), own, exposures
            )
        return own

    def checks(self) -> pd.DataFrame:
        """Return the model checks."""
        return regressor_of(self.estimator(self.study.sites[0])).check()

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

    def site_rows(self, table: Table) -> dict[Label, Array]:
        """Return the positions of each site's rows, under its label in training if it had one."""
        own, known = site_positions(table, self.column), [*self.study.sites, *self.failures]
        places = match_labels(list(map(str, own)), list(map(str, known)))
        return {
            site if k is None else known[k]: own[site] for site, k in zip(own, places, strict=True)
        }

    def _counted_rows(self, table: Table, wanted: Sites, name: str = "X") -> dict[Label, Array]:
        """Return the rows of the wanted sites, or of all that did not fail."""
        positions = {str(site): rows for site, rows in self.site_rows(table).items()}
        if wanted is not None:
            texts = [str(self.label(each)) for each in as_list(wanted)]
            if absent := [text for text in texts if text not in positions]:
                raise ValueError(f"{name} has no rows of {listing(absent)}.")
            positions = {text: positions[text] for text in texts}
        failed = [str(label) for label in self.failures if str(label) in positions]
        if 0 < len(failed) < len(positions):  # if all have failed, `label` raises the reason
            warn(f"The rows of {listing(failed)} are left out, since their fits failed.")
            positions = {text: rows for text, rows in positions.items() if text not in failed}
        found = {self.label(text): rows for text, rows in positions.items()}
        if len(found) < len(positions):
            raise ValueError(spelling_notes(list(positions), self.column)[0])
        return found

    def _with_own_reference(self, arguments: dict[str, Any], site: Label | None) -> dict[str, Any]:
        """If a reference is the ``minimum_risk`` of several sites, keep only this site's row."""
        if "reference" not in arguments:
            return arguments
        return arguments | {"reference": self._own_reference(arguments["reference"], site)}

    def _own_reference(self, reference: object, site: Label | None) -> object:
        if isinstance(reference, Mapping):
            return {name: self._own_reference(each, site) for name, each in reference.items()}
        if not isinstance(reference, pd.DataFrame) or self.heading not in reference:
            return reference
        own = reference[reference[self.heading].astype(str) == str(site)].drop(columns=self.heading)
        if own.empty:
            whose = "the pooled effect" if site is None else repr(site)
            raise ValueError(f'reference has no row for {whose}. Pass reference="minimum".')
        searched = own.attrs.get("within")
        if isinstance(searched, dict) and site in searched:  # each site's was in a range of its own
            own.attrs["within"] = searched[site]
        return own

    def _warn_of_checks(self) -> None:
        """Raise the failed checks, unless that has been done since the fit was made or loaded."""
        warn_once(self.any_site.fit)


def _one_if_alike(references: dict[Label, Any]) -> Any:
    first = next(iter(references.values()))
    return first if all(each == first for each in references.values()) else references


def _required_tests(tests: CurveTests | None) -> CurveTests:
    if tests is None:
        raise ValueError(
            "The sites' exposures overlap too little to test their unpenalized curves. Use "
            'scale="percentile", or fewer moderators.'
        )
    return tests
