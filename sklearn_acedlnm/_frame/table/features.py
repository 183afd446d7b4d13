"""scikit-learn's record of an estimator's input columns, and two guards on its methods."""

import functools
from collections.abc import Callable, Sequence
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..._common.aliases import Array, TableLike
from .columns import listing
from .tables import Table, as_table

_Class = TypeVar("_Class", bound=type[BaseEstimator])
_Estimator = TypeVar("_Estimator", bound=BaseEstimator)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def unfitted_on_failure(
    fit: Callable[Concatenate[_Estimator, _Arguments], _Result],
) -> Callable[Concatenate[_Estimator, _Arguments], _Result]:
    """Make a refused or interrupted fit forget the last one too.

    The steps before it in a pipeline are already new, so the old step must not answer with them.
    The estimator lists in ``_learned`` the private attributes that a fit sets.
    """

    @functools.wraps(fit)
    def guarded(
        self: _Estimator, /, *arguments: _Arguments.args, **options: _Arguments.kwargs
    ) -> _Result:
        try:
            return fit(self, *arguments, **options)
        except BaseException:
            for name in list(vars(self)):
                if name.endswith("_") or name in self._learned:
                    delattr(self, name)
            raise

    return guarded


def allows_absent_columns(cls: _Class) -> _Class:
    """Let ``transform`` do without unused columns, on which ``set_output`` would insist."""
    # scikit-learn has wrapped the method, to put its result in the container of ``set_output``.
    with_container = vars(cls)["transform"]

    @functools.wraps(with_container)
    def transform(self: BaseEstimator, X: TableLike) -> pd.DataFrame | Array:
        labels = getattr(X, "column_names", getattr(X, "columns", None))
        if labels is None or set(getattr(self, "feature_names_in_", ())) <= set(map(str, labels)):
            return with_container(self, X)
        return with_container.__wrapped__(self, X)

    cls.transform = transform
    return cls


def read_for_fit(estimator: BaseEstimator, X: TableLike) -> Table:
    """Read X, and set ``n_features_in_`` and ``feature_names_in_``."""
    table = as_table(X, type(estimator).__name__)
    estimator.n_features_in_ = len(table.names)
    if not table.bare:
        estimator.feature_names_in_ = np.array(table.names, dtype=object)
    elif "feature_names_in_" in vars(estimator):  # from an earlier fit
        del estimator.feature_names_in_
    return table


def fitted_names(
    estimator: BaseEstimator, input_features: Sequence[str] | Array | None = None
) -> list[str]:
    """Return the names of the columns seen in fit, or ``input_features`` if they agree."""
    known = getattr(estimator, "feature_names_in_", None)
    if input_features is None:
        return [f"x{i}" for i in range(estimator.n_features_in_)] if known is None else list(known)
    if known is not None and list(input_features) != list(known):
        raise ValueError("input_features is not equal to feature_names_in_.")
    if len(input_features) != estimator.n_features_in_:
        raise ValueError(
            f"input_features should have length equal to number of features "
            f"({estimator.n_features_in_}), got {len(input_features)}."
        )
    return [str(name) for name in input_features]


def read_after_fit(estimator: BaseEstimator, X: TableLike) -> Table:
    """Read X. A frame is matched to the fit by name, and a bare array by position."""
    owner = type(estimator).__name__
    table, names = as_table(X, owner), fitted_names(estimator)
    was_bare = not hasattr(estimator, "feature_names_in_")
    if not table.bare and not was_bare:
        return table
    if len(table.names) != len(names):
        raise ValueError(
            f"X has {len(table.names)} features, but {owner} is expecting {len(names)} features "
            f"as input: {listing(names)}."
        )
    frame = table.frame.copy(deep=False)
    frame.columns = names
    return Table(frame, was_bare)
