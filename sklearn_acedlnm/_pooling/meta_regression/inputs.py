"""Read and check the arrays that a user gives to `meta_regression`."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._common.aliases import Array
from ..._common.warn import warn
from .moderators import ModeratorTable, as_frame

# A covariance is checked as a correlation matrix, so that its units do not matter. It may be this
# asymmetric, as one is that was rounded on its way from a site.
_MOST_ASYMMETRY = 1e-4
# An eigenvalue under this is zero but for rounding.
_LEAST_EIGENVALUE = 1e-12
# Stands in for a standard error of zero. Its square is still a double.
_LEAST_ERROR = 1e-150
# The most rows that a warning lists.
_MOST_LISTED = 10


def read_estimates(estimates: ArrayLike, covariances: ArrayLike) -> tuple[Array, Array]:
    """Return the two as arrays of shapes (n_sites, k) and (n_sites, k, k).

    An estimate whose variance is infinite says nothing, and so becomes NaN.
    """
    try:
        values, given = _numbers(estimates), _numbers(covariances)
    except (TypeError, ValueError):
        raise ValueError(
            "estimates and covariances must be numbers, of the same size at every site."
        ) from None
    if values.ndim not in (1, 2) or len(values) < 2 or not values.size:
        raise ValueError(
            f"estimates needs one row for each of at least 2 sites; got shape {values.shape}."
        )
    values = values.reshape(len(values), -1)
    n_sites, size = values.shape
    full, triangles = (n_sites, size, size), (n_sites, size * (size + 1) // 2)
    if given.shape == full:
        within = given
    elif given.shape == triangles or (size == 1 and given.shape == (n_sites,)):
        # The lower triangle by column is the upper one by row.
        rows, columns = np.triu_indices(size)
        within = np.zeros(full)
        within[:, rows, columns] = within[:, columns, rows] = given.reshape(triangles)
    else:
        raise ValueError(
            f"covariances must have shape {full}, one matrix for each site, or {triangles}, one "
            f"lower triangle for each; got {given.shape}."
        )
    return np.where(np.isposinf(within.diagonal(axis1=1, axis2=2)), np.nan, values), within


def _numbers(values: ArrayLike) -> Array:
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.to_numpy(float, na_value=np.nan)
    return np.asarray(values, float)


def sites_with_estimates(values: Array) -> Array:
    """Return the positions of the sites that have any estimate, with a warning of the others."""
    is_empty = np.isnan(values).all(axis=1)
    empty, kept = np.flatnonzero(is_empty), np.flatnonzero(~is_empty)
    if len(kept) < 2:
        raise ValueError(
            f"Pooling needs estimates from at least 2 sites, and they are missing at {len(empty)} "
            f"of the {len(values)}."
        )
    if len(empty):
        listed = ", ".join(map(str, empty[:_MOST_LISTED]))
        if len(empty) > _MOST_LISTED:
            listed += ", ..."
        warn(
            f"Left out {len(empty)} of the {len(values)} sites, whose estimates are all missing "
            f"(in {'row' if len(empty) == 1 else 'rows'} {listed}). Their BLUPs are NaN."
        )
    return kept


def read_site_table(name: str, table: ModeratorTable | None, n_sites: int) -> pd.DataFrame:
    """Return the argument ``name`` as a frame with a row for each site."""
    if table is None:
        return pd.DataFrame(index=range(n_sites))
    frame = as_frame(table, name)
    if len(frame) != n_sites:
        raise ValueError(
            f"{name} has {len(frame)} rows for {n_sites} sites. Give the values themselves, with "
            f"one row for each row of estimates, as in {name}=data[[...]]."
        )
    return frame


def check_order(*inputs: object) -> None:
    """Refuse labelled inputs that list the same sites in different orders."""
    labels = [each.index for each in inputs if isinstance(each, pd.Series | pd.DataFrame)]
    if any(set(a) == set(b) and not a.equals(b) for a in labels for b in labels):
        raise ValueError(
            "The estimates, covariances, moderators and levels list the sites in different orders. "
            "Put them in one order, as with moderators.loc[estimates.index]."
        )


def read_site(position: int, estimate: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """Check one site, and return it without its missing estimates, for `SiteEstimates.of`."""
    seen = ~np.isnan(estimate)
    estimate, covariance = estimate[seen], covariance[np.ix_(seen, seen)]
    if not (np.isfinite(estimate).all() and np.isfinite(covariance).all()):
        raise ValueError(
            f"The site in row {position} has missing or infinite values. Leave that site out."
        )
    errors = np.sqrt(np.abs(covariance.diagonal())).clip(_LEAST_ERROR)
    correlation = covariance / np.outer(errors, errors)
    if np.abs(correlation - correlation.T).max() > _MOST_ASYMMETRY:
        raise ValueError(f"The covariance of the site in row {position} is not symmetric.")
    if (covariance.diagonal() < 0).any():
        raise ValueError(
            f"The covariance of the site in row {position} is not positive definite: it has a "
            "negative variance. Pass the estimates first, and then their variances."
        )
    if np.linalg.eigvalsh(correlation + correlation.T).min() < _LEAST_EIGENVALUE:
        raise ValueError(
            f"The covariance of the site in row {position} is not positive definite. Estimates "
            "must be unpenalized and free of constraints: choose a smaller basis from "
            "sklearn_acedlnm.bases, or use TwoStageModel."
        )
    return estimate, (covariance + covariance.T) / 2, np.eye(len(seen))[seen]
