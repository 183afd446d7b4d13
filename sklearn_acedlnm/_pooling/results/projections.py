"""Projections over several sites, each from its own BLUP."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._common.aliases import Array
from ..._common.warn import warn
from ..._results.attribution import noted_reference
from ..._results.fitted import Results
from ..._results.scenarios import (
    Baseline,
    LineCells,
    Totals,
    cell_codes,
    check_parts,
    gather_scenarios,
    projection_frame,
    projection_table,
    totals_of,
)
from .burdens import stacked_sites
from .site_questions import SiteQuestions
from .sums import SiteLines, SiteSums, check_pooled


def _own_table(
    results: Results, baseline: Baseline | None, level: float, **arguments: Any
) -> pd.DataFrame:
    gathered = gather_scenarios(results, **arguments)
    check_pooled(results, gathered.burdens)
    return projection_table(results, gathered, baseline, level)


def projections_by_site(
    questions: SiteQuestions, baseline: Baseline | None, level: float
) -> pd.DataFrame:
    """Return the sites' own projections, where no line is made of two sites."""
    found = dict(questions.answers(_own_table, baseline=baseline, level=level))
    frame = stacked_sites(questions, found)
    return frame.iloc[cell_codes(frame.index.to_frame(index=False))[0].argsort()]


class _ProjectedSummands(NamedTuple):
    """One site's part of a result."""

    cells: LineCells
    lines: SiteLines
    totals: Totals
    reference: object


def _summands(results: Results, **arguments: Any) -> _ProjectedSummands:
    gathered = gather_scenarios(results, **arguments)
    check_pooled(results, gathered.burdens)
    lines = SiteLines.of(results, gathered.burdens, gathered.codes, len(gathered.cells))
    totals = totals_of(results.fit, gathered, lines.numbers[0].value)
    return _ProjectedSummands(gathered.cells, lines, totals, noted_reference(gathered.burdens))


def projected_totals(
    questions: SiteQuestions, column: str, baseline: Baseline | None, level: float
) -> pd.DataFrame:
    """Add up the sites' projections. ``column`` names the column of sites."""
    # 1. Add each site to the sums of its cells.
    sums, labels, references = SiteSums(questions.study), [], {}
    by_cell: dict[tuple[str, ...], list[Array]] = {}  # the `Totals` of each site
    for site, own in questions.answers(_summands):
        keys, references[site] = own.cells.texts(list(own.cells.labels)), own.reference
        labels.append(own.cells.labels[[key not in by_cell for key in keys]])
        sums.add(site, keys, own.lines)
        for key, totals in zip(keys, np.transpose(own.totals), strict=True):
            by_cell.setdefault(key, []).append(totals)
    cells = LineCells(cell_codes(pd.concat(labels))[1], own.cells.ensemble)
    keys = cells.texts(list(cells.labels))
    parts = [Totals(*np.transpose(by_cell[key])) for key in keys]

    # 2. Warn of cells that lack sites, or some of a site's time.
    n_sites = np.array([len(each.length) for each in parts])
    if column not in cells.labels and n_sites.min() < len(references):
        warn(
            f"The scenario {cells.name_of(int(n_sites.argmin()))} has rows of only "
            f"{n_sites.min()} of the {len(references)} sites, so totals differ by their "
            "sites too. Give each site every scenario, or choose some with site=."
        )
    shortest, longest = np.transpose([(each.length.min(), each.length.max()) for each in parts])
    check_parts(cells, shortest, longest, "sites")

    # 3. Take the limits of the sums, or of their differences.
    baselines = cells.baselines(baseline)
    numbers, fractions = sums.limits(keys, level, baselines)
    totals = Totals(*np.transpose([np.sum(each, axis=1) for each in parts]))
    frame = projection_frame(cells, numbers, fractions, totals, baselines, level)
    frame.attrs["reference"] = {site: references[site] for site in questions.sites}
    return frame
