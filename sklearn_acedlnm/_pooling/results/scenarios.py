"""Projections over several sites, each from its own BLUP."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..._progress import in_parallel
from ..._results.attribution import burden_draws, limits_of_draws, noted_reference
from ..._results.fitted import Results
from ..._results.scenarios import (
    Baseline,
    Cells,
    Totals,
    cell_codes,
    gather_scenarios,
    project,
    projection_frame,
    totals_of,
)
from ..._threads import serial_blas
from ..._typing import Array, Label
from ..._warn import warn
from ..first_stage import Notes, collected_warnings, grouped_notes, pass_on

T = TypeVar("T")


@dataclass
class SiteQuestions:
    """The sites, and what gives each one's results with the arguments of `gather_scenarios`."""

    sites: list[Label]
    prepared: Callable[[Label], tuple[Results, dict[str, Any]]]
    n_jobs: int | None
    progress: bool

    def answers(self, question: Callable[..., T], **more: Any) -> Iterator[tuple[Label, T]]:
        """Yield each site's answer as it comes, and then raise each kind of warning once."""
        jobs, notes = _Jobs(self, question, more), {}
        for site, answer, own in in_parallel(_ask, jobs, self.n_jobs, "Sites", self.progress):
            notes[site] = own
            yield site, answer
        pass_on(grouped_notes({site: notes[site] for site in self.sites}, len(self.sites)))


@dataclass
class _Jobs(Collection[tuple[object, ...]]):
    """The arguments of `_ask`. A site's rows are only copied when its turn comes."""

    questions: SiteQuestions
    question: Callable[..., object]
    more: dict[str, Any]

    def __len__(self) -> int:
        return len(self.questions.sites)

    def __iter__(self) -> Iterator[tuple[object, ...]]:
        for site in self.questions.sites:
            results, arguments = self.questions.prepared(site)
            yield site, self.question, results, arguments | self.more

    def __contains__(self, job: object) -> bool:
        return any(job == each for each in self)


def _ask(
    site: Label, question: Callable[..., T], results: Results, arguments: dict[str, Any]
) -> tuple[Label, T, Notes]:
    with serial_blas(), collected_warnings() as notes:
        try:
            return site, question(results, **arguments), notes
        except ValueError as error:
            raise ValueError(f"At the site {site!r}: {error}") from error


def projections_by_site(
    questions: SiteQuestions, baseline: Baseline | None, level: float
) -> pd.DataFrame:
    """Return the sites' own projections, where no line is made of two sites."""
    found = dict(questions.answers(project, baseline=baseline, level=level))
    parts = [found[site] for site in questions.sites]
    frame = pd.concat(parts)
    frame = frame.iloc[cell_codes(frame.index.to_frame(index=False))[0].argsort()]
    frame.attrs = {
        "n_samples": sum(part.attrs["n_samples"] for part in parts),
        "reference": {site: found[site].attrs["reference"] for site in questions.sites},
    }
    return frame


class _Drawn(NamedTuple):
    """One site's cells, with the output of `burden_draws`."""

    cells: Cells
    draws: Array
    events: Array
    totals: Totals
    reference: object


def _draw(results: Results, **arguments: Any) -> _Drawn:
    gathered = gather_scenarios(results, **arguments)
    draws, events = burden_draws(results, gathered.burdens, gathered.codes, len(gathered.cells))
    totals = totals_of(results.fit, gathered, draws[0, 0])
    return _Drawn(gathered.cells, draws, events, totals, noted_reference(gathered.burdens))


def projected_totals(
    questions: SiteQuestions, column: str, baseline: Baseline | None, level: float
) -> pd.DataFrame:
    """Add up the sites' projections, with limits from the sums of their draws.

    The draws share the error of the pooled curve. ``column`` names the column of sites.
    """
    # 1. Add each site to the sums of its cells, so that only one site's draws are held.
    draws: dict[tuple[str, ...], Array] = {}
    sums: dict[tuple[str, ...], Array] = {}  # of sites, events and `Totals`
    labels, references = [], {}
    for site, own in questions.answers(_draw):
        keys, references[site] = own.cells.texts(list(own.cells.labels)), own.reference
        labels.append(own.cells.labels[[key not in sums for key in keys]])
        others = np.array([np.ones(len(keys)), own.events, *own.totals])
        for cell, key in enumerate(keys):
            draws[key] = draws.get(key, 0.0) + own.draws[..., cell]
            sums[key] = sums.get(key, 0.0) + others[:, cell]
    cells = Cells(cell_codes(pd.concat(labels))[1], own.cells.ensemble)
    keys = cells.texts(list(cells.labels))
    n_sites, events, *totals = np.transpose([sums[key] for key in keys])
    if column not in cells.labels and n_sites.min() < len(references):
        warn(
            f"The scenario {cells.name_of(int(n_sites.argmin()))} has rows of only "
            f"{n_sites.min():.0f} of the {len(references)} sites, so totals differ by their "
            "sites too. Give each site every scenario, or choose some with site=."
        )

    # 2. Take the limits of the sums, or of their differences.
    baselines = cells.baselines(baseline)
    stacked = np.stack([draws[key] for key in keys], axis=2)
    numbers, fractions = limits_of_draws(stacked, events, level, baselines)
    frame = projection_frame(cells, numbers, fractions, Totals(*totals), baselines, level)
    frame.attrs["reference"] = {site: references[site] for site in questions.sites}
    return frame
