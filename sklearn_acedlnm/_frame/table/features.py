"""scikit-learn's record of the input columns."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .tables import Table, as_table, listing

T = TypeVar("T", bound=type)


def unfitted_on_failure(fit: Callable[..., Any]) -> Any:
    """Make a refused or interrupted fit forget the last one too.

    The steps before it in a pipeline are already new, so the old step must not answer with them.
    """

    @functools.wraps(fit)
    def guarded(self: Any, *arguments: Any, **options: Any) -> Any:
        try:
            return fit(self, *arguments, **options)
        except BaseException:
            for name in [n for n in vars(self) if n.endswith("_") or n in self._learned]:
                delattr(self, name)
            raise

    return guarded


def allows_absent_columns(cls: T) -> T:
    """Let ``transform`` do without unused columns, on which ``set_output`` would insist."""
    with_container = vars(cls)["transform"]

    @functools.wraps(with_container)
    def transform(self: Any, X: Any) -> Any:
        labels = getattr(X, "column_names", getattr(X, "columns", None))
        if labels is None or set(getattr(self, "feature_names_in_", ())) <= set(map(str, labels)):
            return with_container(self, X)
        return with_container.__wrapped__(self, X)

    cls.transform = transform  # type: ignore[attr-defined]
    return cls


def read_for_fit(estimator: Any, X: Any) -> Table:
    """Read X, and set ``n_features_in_`` and ``feature_names_in_``."""
    table = as_table(X, type(estimator).__name__)
    estimator.n_features_in_ = len(table.names)
    if table.bare:
        estimator.__dict__.pop("feature_names_in_", None)
    else:
        estimator.feature_names_in_ = np.array(table.names, dtype=object)
    return table


def fitted_names(estimator: Any, input_features: Any = None) -> list[str]:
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


def read_after_fit(estimator: Any, X: Any) -> Table:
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
