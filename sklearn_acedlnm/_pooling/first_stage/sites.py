"""Reading which site each row is of, and what is known of each site."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..._common.aliases import Array, Column, Label, RowValues
from ..._common.warn import warn
from ..._frame.table import (
    Table,
    as_labels,
    as_list,
    as_vector,
    listing,
    named_outcome,
    plain,
    spelling_notes,
)
from ..meta_regression import ModeratorTable, as_frame

# The ``moderators`` of a `TwoStageModel`: columns of X, or a table by site.
ModeratorSource: TypeAlias = Column | Sequence[Column] | ModeratorTable | None


def site_positions(table: Table, site: Column) -> dict[Label, Array]:
    """Return the positions of each site's rows."""
    if isinstance(site, list | np.ndarray | pd.Series | pd.Index):
        raise ValueError("site must be the name of one column of X.")
    name = table.resolve(site, "site")
    labels = as_labels(table.column(name), name)
    if (labels.codes < 0).any():
        raise ValueError(f"{name!r} is missing in some rows. Fill it in or drop those rows.")
    groups = pd.Series(labels.codes).groupby(labels.codes).indices
    return {labels.levels[code]: groups[code] for code in sorted(groups)}


def warn_of_spellings(table: Table, column: Column, argument: str) -> None:
    """Name any sites or clusters whose labels differ only by spaces, case or the like."""
    name = table.resolve(column, argument)
    for note in spelling_notes(as_labels(table.column(name), name).present(), name):
        warn(note)


def outcome_series(table: Table, y: RowValues) -> pd.Series:
    """Return y, which may be a column's name, with the index of X."""
    if y is None:
        raise ValueError("This model requires y to be passed, but the target y is None.")
    y = named_outcome(table.frame, y)
    return pd.Series(as_vector(y, "y", table), table.frame.index, name=getattr(y, "name", None))


def site_moderators(
    moderators: ModeratorSource, table: Table, site: Column, positions: dict[Label, Array]
) -> pd.DataFrame:
    """Return a row for each site, from columns of X or from a table by site."""
    sites = pd.Index(list(positions), dtype=object)
    if isinstance(moderators, Mapping):
        moderators = pd.DataFrame(moderators)
    if isinstance(moderators, pd.Series) or hasattr(moderators, "columns"):
        return _by_label(as_frame(moderators), str(site), sites)
    # As many entries as sites are surely the moderator's values, and not names of columns.
    names = as_list(moderators)
    if np.asarray(moderators).ndim > 1 or len(names) >= len(sites):
        raise ValueError(
            "moderators must name columns of X, or be a DataFrame whose index is the site, so "
            "that no site is given another's values."
        )
    return _from_columns(names, table, site, positions)


def site_clusters(cluster: Column, table: Table, positions: dict[Label, Array]) -> pd.Series:
    """Return each site's cluster, from a column of X."""
    if isinstance(cluster, list | np.ndarray | pd.Series | pd.Index | Mapping):
        raise ValueError("cluster must be the name of one column of X, such as the country.")
    name = table.resolve(cluster, "cluster")
    remedy = "If two clusters have a site of this name, give each a name of its own."
    clusters = _by_site(table, name, "cluster", positions, remedy)
    if clusters.isna().any():
        lacking = listing(clusters.index[clusters.isna().to_numpy()].tolist())
        raise ValueError(f"The cluster {name!r} is missing for {lacking}. Fill it in.")
    if clusters.nunique() in (1, len(clusters)):
        kind = "the same at every site" if clusters.nunique() == 1 else "different at every site"
        raise ValueError(
            f"The cluster {name!r} is {kind}, so it does not group them. Leave cluster= out."
        )
    warn_of_spellings(table, name, "cluster")
    return clusters


def _from_columns(
    names: list[Column], table: Table, site: Column, positions: dict[Label, Array]
) -> pd.DataFrame:
    """Return each site's value of these moderators."""
    frame = pd.DataFrame(index=pd.Index(list(positions), dtype=object))
    for name in [table.resolve(each, "moderators") for each in names]:
        remedy = f'For its mean, use X.groupby({site!r})[{name!r}].transform("mean").'
        frame[name] = _by_site(table, name, "moderator", positions, remedy).array
    return as_frame(frame)


def _by_site(
    table: Table, name: str, role: str, positions: dict[Label, Array], remedy: str
) -> pd.Series:
    """Return each site's one value of a column, which may be missing in some of its rows."""
    column = table.column(name)
    codes, _ = pd.factorize(column)  # a missing value has the code -1
    firsts = []
    for label, rows in positions.items():
        known = rows[codes[rows] >= 0]
        if len(known) and np.ptp(codes[known]):
            raise ValueError(
                f"The {role} {name!r} varies within {label!r}, but must describe a whole site. "
                f"{remedy}"
            )
        firsts.append(known[0] if len(known) else rows[0])
    return pd.Series(column.iloc[firsts].array, pd.Index(list(positions), dtype=object), name=name)


def _by_label(frame: pd.DataFrame, site: str, sites: pd.Index) -> pd.DataFrame:
    """Return the rows of a table by site in the order of ``sites``, matching labels as text."""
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
