"""One model for each site."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from .._common.aliases import Array, Column, RowValues, TableLike
from .._common.docstrings import shared_docs
from .._common.progress import in_parallel
from .._common.threads import serial_blas
from .._frame.table import Table, as_labels, as_table, as_vector
from .._transformers.pipelines import final_step

# Takes a fitted regressor of any class, and returns anything that makes a DataFrame.
_SiteResult = Callable[[Any], object]

# The attributes of each fit that become columns, without their underscore.
_FACTS = ("n_samples_fit", "converged", "theta", "edf", "aic")


def _outcome(y: RowValues, table: Table) -> Array:
    """Return the outcome, which is given by its values or by the name of its column."""
    if isinstance(y, str):
        y = table.column(table.resolve(y, "y"))
    return as_vector(y, "y", table)


def _fit_site(
    code: int, estimator: BaseEstimator, X: pd.DataFrame, y: Array, result: _SiteResult | None
) -> tuple[int, pd.DataFrame]:
    """Return a site's rows of the output, with its code, since jobs end in any order."""
    try:
        with serial_blas():
            regressor = final_step(clone(estimator).fit(X, y))[0]
            frame = pd.DataFrame(index=[0]) if result is None else pd.DataFrame(result(regressor))
    except Exception as error:
        failure = f"{type(error).__name__}: {error}"
        return code, pd.DataFrame({"converged": [False], "failure": [failure]})
    return code, frame.assign(**{name: getattr(regressor, f"{name}_") for name in _FACTS})


@shared_docs
def fit_by_site(
    estimator: BaseEstimator,
    X: TableLike,
    y: RowValues,
    site: Column,
    result: _SiteResult | None = None,
    *,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit a model to each site apart, and stack a result of each.

    Parameters
    ----------
    estimator : LagModel, Pipeline or regressor
        The model, which is cloned for each site.
    X : DataFrame
        The rows of all sites.
    {y}
    site : column name
        What tells the sites apart.
    result : callable, default=None
        Takes a fitted regressor and returns a frame, such as
        ``lambda model: model.rate_ratio(27, 12)``. None gives the facts of each fit alone.
    {study_parameters}

    Returns
    -------
    DataFrame
        The site, the result's columns, then ``n_samples_fit``, ``converged``, ``theta``, ``edf``,
        ``aic`` and ``failure``. A site whose fit raised keeps a row, with the message there.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_acedlnm.simulation import fit_by_site, make_ace
    >>> north, south = make_ace(500, random_state=0), make_ace(500, random_state=1)
    >>> X = pd.concat([north.X.assign(city="north"), south.X.assign(city="south")])
    >>> fit_by_site(north.pipeline(), X, pd.concat([north.y, south.y]), "city",
    ...             lambda model: model.rate_ratio(10, 5), progress=False)["city"].tolist()
    ['north', 'south']
    """
    table = as_table(X, "fit_by_site")
    name, outcome = table.resolve(site, "site"), _outcome(y, table)
    labels = as_labels(table.column(name), name)
    if (labels.codes < 0).any():
        raise ValueError(f"{name!r} is missing in some rows. Fill it in or drop those rows.")
    jobs = [
        (code, estimator, table.frame.iloc[rows], outcome[rows], result)
        for code, rows in pd.Series(labels.codes).groupby(labels.codes).indices.items()
    ]
    frames = dict(in_parallel(_fit_site, jobs, n_jobs, "sites", progress))
    codes = sorted(frames)
    # A site's empty columns are left out, so that they do not decide the dtypes.
    stacked = pd.concat(
        [frames[code].dropna(axis=1, how="all") for code in codes], ignore_index=True
    )
    last = [*_FACTS, "failure"]
    stacked = stacked.reindex(columns=[column for column in stacked if column not in last] + last)
    sites = [labels.levels[code] for code in np.repeat(codes, [len(frames[c]) for c in codes])]
    stacked.insert(0, name, sites, allow_duplicates=True)
    for row in np.flatnonzero(stacked["failure"].notna()):
        message = f"The fit for {sites[row]!r} failed. {stacked['failure'].iloc[row]}"
        warnings.warn(message, UserWarning, stacklevel=2)
    return stacked
