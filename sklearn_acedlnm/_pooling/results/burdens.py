"""Attributable outcomes over several sites, each from its own BLUP.

A result's ``attrs["reference"]`` has, by site, what that of one fit would be.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._common.aliases import Column
from ..._results.attribution import (
    NO_ROW_COUNTS,
    attributable_frame,
    attributable_table,
    gather_burdens,
    noted_reference,
)
from ..._results.fitted import Results
from .site_questions import SiteQuestions
from .sums import SiteLines, SiteSums, check_pooled


def _own_table(results: Results, level: float, **arguments: Any) -> pd.DataFrame:
    gathered = gather_burdens(results, **arguments)
    table = attributable_table(results, gathered, arguments["by"] is not None, level)
    check_pooled(results, gathered.burdens)
    return table


def attributable_by_site(questions: SiteQuestions, by: Column | None, level: float) -> pd.DataFrame:
    """Return the sites' own results, one below the other, where no line is made of two sites."""
    return stacked_sites(questions, dict(questions.answers(_own_table, by=by, level=level)))


def stacked_sites(questions: SiteQuestions, found: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    """Return the sites' tables as one, in the order of the sites."""
    frame = pd.concat([found[site] for site in questions.sites])
    frame.attrs = {
        "n_samples": sum(part.attrs["n_samples"] for part in found.values()),
        "reference": {site: found[site].attrs["reference"] for site in questions.sites},
    }
    return frame


class _Summands(NamedTuple):
    """One site's part of a result. It has only the lines in which some of its rows count."""

    index: pd.Index
    lines: SiteLines
    n_samples: int
    reference: object


def _summands(results: Results, **arguments: Any) -> _Summands | None:
    burdens, labels, index = gather_burdens(results, **arguments)
    if not burdens:
        return None
    check_pooled(results, burdens)
    counted = np.concatenate([burden.rows.take(labels) for burden in burdens])
    present = np.unique(counted)
    lines = SiteLines.of(results, burdens, np.searchsorted(present, labels), len(present))
    return _Summands(index[present], lines, len(counted), noted_reference(burdens))


def attributable_sums(questions: SiteQuestions, by: Column | None, level: float) -> pd.DataFrame:
    """Add up the sites' attributable numbers, for each value of ``by`` or in all."""
    sums, lines, references, n_samples = SiteSums(questions.study), set(), {}, 0
    for site, own in questions.answers(_summands, by=by):
        if own is None:  # such as a site without a heat wave
            continue
        name = own.index.name
        sums.add(site, list(own.index), own.lines)
        lines.update(own.index)
        references[site], n_samples = own.reference, n_samples + own.n_samples
    if not lines:
        raise ValueError(NO_ROW_COUNTS)
    keys = sorted(lines, key=lambda line: (isinstance(line, str), line))  # numbers, then text
    index = None if by is None else pd.Index(keys, name=name)
    frame = attributable_frame(*sums.limits(keys, level), index)
    frame.attrs["n_samples"] = n_samples
    frame.attrs["reference"] = {
        site: references[site] for site in questions.sites if site in references
    }
    return frame
