"""Reading which site each row is of, and what is known of each site."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._frame.table import Table, as_labels, as_list, as_vector, listing, named_outcome, plain
from ..._typing import Array
from ..meta_regression import as_frame


def site_positions(table: Table, site: Any) -> dict[Any, Array]:
    """Return the positions of each site's rows."""
    if isinstance(site, list | np.ndarray | pd.Series | pd.Index):
        raise ValueError("site must be the name of one column of X.")
    name = table.resolve(site, "site")
    labels = as_labels(table.column(name), name)
    if (labels.codes < 0).any():
        raise ValueError(f"{name!r} is missing in some rows. Fill it in or drop those rows.")
    groups = pd.Series(labels.codes).groupby(labels.codes).indices
    return {labels.levels[code]: groups[code] for code in sorted(groups)}


def outcome(table: Table, y: Any) -> pd.Series:
    """Return y, which may be a column's name, with the index of X."""
    if y is None:
        raise ValueError("This model requires y to be passed, but the target y is None.")
    y = named_outcome(table.frame, y)
    return pd.Series(as_vector(y, "y", table), table.frame.index, name=getattr(y, "name", None))


def site_moderators(
    moderators: Any, table: Table, site: Any, positions: dict[Any, Array]
) -> pd.DataFrame:
    """Return a row for each site, from columns of X or from a table by site."""
    sites = pd.Index(list(positions), dtype=object)
    if isinstance(moderators, Mapping):
        moderators = pd.DataFrame(moderators)
    if isinstance(moderators, pd.Series) or hasattr(moderators, "columns"):
        return _by_label(as_frame(moderators), str(site), sites)
    if np.ndim(moderators) > 1 or len(as_list(moderators)) >= len(sites):
        raise ValueError(
            "moderators must name columns of X, or be a DataFrame whose index is the site, so "
            "that no site is given another's values."
        )
    frame = pd.DataFrame(index=sites)
    for name in [table.resolve(each, "moderators") for each in as_list(moderators)]:
        column = table.column(name)
        codes, firsts = pd.factorize(column)[0], []
        for label, rows in positions.items():
            known = rows[codes[rows] >= 0]
            if len(known) and np.ptp(codes[known]):
                raise ValueError(
                    f"The moderator {name!r} varies within {label!r}, but must describe a whole "
                    f'site. For its mean, use X.groupby({site!r})[{name!r}].transform("mean").'
                )
            firsts.append(known[0] if len(known) else rows[0])
        frame[name] = column.iloc[firsts].array
    return as_frame(frame)


def _by_label(frame: pd.DataFrame, site: str, sites: pd.Index) -> pd.DataFrame:
    frame = frame.set_index(site) if site in frame else frame
    labels = pd.Index([str(plain(label)) for label in frame.index])
    if labels.has_duplicates:
        raise ValueError(f"moderators has several rows for {labels[labels.duplicated()][0]!r}.")
    rows = labels.get_indexer(sites.map(str))
    if (rows < 0).any():
        raise ValueError(
            f"moderators has no row for {listing(sites[rows < 0].tolist())}. Its index, or its "
            f"column {site!r}, must hold the sites."
        )
    return frame.iloc[rows].set_axis(sites)
