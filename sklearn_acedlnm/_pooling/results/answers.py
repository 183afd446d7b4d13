"""Put questions to a fitted study: of the pooled effect, of one site, or of many."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._design import read_weight
from ..._frame.table import Table, as_list, listing, plain
from ..._pipelines import final_step
from ..._results.attribution import attributable
from ..._results.fitted import Results, stacked
from ..._threads import serial_blas
from ..._typing import Array
from ..._warn import warn
from ...exceptions import ExtrapolationWarning, ModelCheckWarning
from ..first_stage import outcome, site_positions, warning_once
from ..meta_regression import as_frame
from ..second_stage import Study
from .percentiles import ask_in_percentiles, in_units, percentile_of
from .summary import failed_checks, site_checks
from .totals import attributable_totals
from .views import pooled_view, site_view


@dataclass
class Answers:
    """``column`` is the name of the column of sites."""

    study: Study
    estimators: dict[Any, Any]
    failures: dict[Any, str]
    column: str

    def label(self, site: Any) -> Any:
        """Return a pooled site as it was labelled in training."""
        text = str(plain(site))
        for label in self.study.sites:
            if str(label) == text:
                return label
        for label, reason in self.failures.items():
            if str(label) == text:
                raise ValueError(f"The fit for {label!r} failed. {reason}")
        raise ValueError(f"{site!r} is not one of the sites, {listing(self.study.sites)}.")

    def view(self, site: Any, moderators: Any = None) -> Results:
        study = self.study
        if site is not None:
            label = self.label(site)
            return site_view(study, self.estimators[label], study.sites.index(label))
        given = {} if moderators is None else moderators
        if not isinstance(given, Mapping) or any(map(np.ndim, given.values())):
            raise ValueError(f"moderators must be a dict of single values; got {moderators!r}.")
        row = study.moderators.design(as_frame(given) if given else pd.DataFrame(index=[0]))[0]
        seen = study.effect.design
        if (row < seen.min(axis=0) - 1e-9).any() or (row > seen.max(axis=0) + 1e-9).any():
            warn(f"{moderators!r} is beyond the range of the sites.", ExtrapolationWarning)
        return pooled_view(study, self.estimators[study.sites[0]], row)

    def ask(
        self, question: Callable[..., Any], arguments: dict[str, Any], site: Any, moderators: Any
    ) -> pd.DataFrame:
        if site is not None and moderators is not None:
            raise ValueError("A site has its own moderators. Give site= or moderators=, not both.")

        def answer(label: Any) -> pd.DataFrame:
            results, own = self.view(label, moderators), self._for_site(arguments, label)
            self._require_pooled(results, own.get("exposure"))
            if self.study.common.scale.percentile:
                return ask_in_percentiles(question, results, own)
            return question(results, **own)

        with serial_blas():
            if np.ndim(site) == 0:
                frame = answer(None if site is None else self.label(site))
            else:
                labels = dict.fromkeys(map(self.label, site))
                if not labels:
                    raise ValueError("site is an empty list. For the pooled effect, leave it out.")
                with warning_once(len(labels)) as each:
                    frames = [answer(label) for label, _ in each(labels.items())]
                frame = stacked(frames, self.column, list(labels))
        self._warn_of_checks()
        return frame

    def attributable(
        self, table: Table, y: Any, sample_weight: Any, site: Any, arguments: dict[str, Any]
    ) -> pd.DataFrame:
        """``arguments`` holds the other arguments of one fit's `attributable`."""
        y, weight = outcome(table, y), read_weight(sample_weight, table)
        by, level = arguments["by"], arguments["level"]
        positions, references = self._counted(table, site), {}

        def questions(pairs: Iterator[Any]) -> Iterator[tuple[Results, dict[str, Any]]]:
            for label, rows in pairs:
                results, own = self.view(label), self._for_site(arguments, label)
                percentile = self.study.common.scale.percentile
                own = in_units(results, own) if percentile else own
                value = results.reference(
                    results.effect(results.terms_of(None), None), own["reference"]
                )
                references[label] = percentile_of(results, value) if percentile else value
                features = final_step(self.estimators[label], table.frame.iloc[rows])[1]
                data = {"X": features, "y": y.iloc[rows], "sample_weight": weight[rows]}
                yield (
                    results,
                    data | {key: own[key] for key in ("reference", "within", "direction")},
                )

        with serial_blas(), warning_once(len(positions)) as each:
            asked = questions(each(positions.items()))
            if str(by) in ("row", self.column) or len(positions) == 1:  # no line has two sites
                parts = [attributable(results, level=level, by=by, **own) for results, own in asked]
                frame = pd.concat(parts)
                frame.attrs = {"n_samples": sum(part.attrs["n_samples"] for part in parts)}
            else:
                frame = attributable_totals(asked, by, level)
        if str(by) == "row":
            frame = frame.iloc[np.concatenate(list(positions.values())).argsort()]
        several = len(set(references.values())) > 1
        frame.attrs["reference"] = references if several else next(iter(references.values()))
        self._warn_of_checks()
        return frame

    def of_own_fits(
        self, table: Table, question: Callable[[Any, Any, Array], Any]
    ) -> list[tuple[Array, Any]]:
        """Return each site's rows, and what ``question`` makes of its model, features and rows."""
        positions = {self.label(k): rows for k, rows in site_positions(table, self.column).items()}
        with warning_once(len(positions)) as each:
            return [
                (rows, question(*final_step(self.estimators[label], table.frame.iloc[rows]), rows))
                for label, rows in each(positions.items())
            ]

    def checks(self) -> pd.DataFrame:
        return site_checks(self.estimators, self.column)

    def _counted(self, table: Table, wanted: Any) -> dict[Any, Array]:
        """Return the rows of the wanted sites, or of all that did not fail."""
        positions = {str(k): rows for k, rows in site_positions(table, self.column).items()}
        if wanted is not None:
            texts = [str(self.label(each)) for each in as_list(wanted)]
            if absent := [text for text in texts if text not in positions]:
                raise ValueError(f"X has no rows of {listing(absent)}.")
            positions = {text: positions[text] for text in texts}
        failed = [str(label) for label in self.failures if str(label) in positions]
        if 0 < len(failed) < len(positions):
            warn(f"The rows of {listing(failed)} are left out, since their fits failed.")
            positions = {text: rows for text, rows in positions.items() if text not in failed}
        return {self.label(text): rows for text, rows in positions.items()}

    def _for_site(self, arguments: dict[str, Any], site: Any) -> dict[str, Any]:
        """Return the arguments with the site's own row of a stacked ``minimum_risk``."""
        reference = arguments.get("reference")
        if not isinstance(reference, pd.DataFrame) or self.column not in reference:
            return arguments
        own = reference[reference[self.column].astype(str) == str(site)].drop(columns=self.column)
        if len(own) != 1:
            whose = "the pooled effect" if site is None else repr(site)
            raise ValueError(f'reference has no row for {whose}. Pass reference="minimum".')
        if isinstance(searched := own.attrs.get("within"), dict):
            own.attrs["within"] = searched.get(site)
        return arguments | {"reference": own}

    def _require_pooled(self, results: Results, exposure: Any) -> None:
        name, request = results.terms_of(None)[0].exposure.name, self.study.common.requests[0]
        column = getattr(exposure, "column", exposure)
        if exposure is not None and str(column) not in (name, str(request.column)):
            raise ValueError(
                f"Only {name!r} was pooled. For {column!r}, fit again with that as exposure=."
            )

    def _warn_of_checks(self) -> None:
        """Raise the failed checks, unless that has been done since the fit was made or loaded."""
        if not vars(self.study).get("warned"):
            vars(self.study)["warned"] = True
            if failed := failed_checks(self.checks()):
                warn("\n- ".join(["Model checks failed; see check().", *failed]), ModelCheckWarning)
