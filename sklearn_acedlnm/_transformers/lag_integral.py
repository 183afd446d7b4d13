"""The step that integrates each row's history against the lag basis."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._common.aliases import Array, TableLike
from .._common.arguments import check_integer
from .._common.threads import serial_blas
from .._frame.exposure import LagColumns, find_lag_columns, read_lag_columns, refuse_unnamed_window
from .._frame.table import (
    allows_absent_columns,
    fitted_names,
    limits,
    read_after_fit,
    read_for_fit,
    unfitted_on_failure,
)
from .._saving.state import VersionedState, public
from .._splines import integral_operator, natural_operator

_FEWEST_CUBICS = 4  # the B-splines of a single cubic piece


@public
@allows_absent_columns
class LagIntegralTransformer(VersionedState, TransformerMixin, BaseEstimator):
    """Add D(t): the exact integrals of each row's exposure spline against the lag basis.

    The basis is ``n_basis`` cubic B-splines on even knots over lags 0 to ``max_lag + 1``. The
    discrete lags are kept, so every regressor fits behind this step. The columns of a bare
    array are read as lags 0, 1, ..., joined by a natural spline, and only D is returned.

    Parameters
    ----------
    n_basis : int, default=20
        The number of basis functions for the lag weights.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    The basis sums to one, so the integrals of a constant exposure sum to it times the window.

    >>> import numpy as np
    >>> from sklearn_acedlnm import LagIntegralTransformer
    >>> D = LagIntegralTransformer(n_basis=6).fit_transform(np.full((1, 15), 2.0))
    >>> round(float(D.sum()), 9)
    30.0
    """

    _learned = ("_bare", "_columns")

    def __init__(self, n_basis: int = 20) -> None:
        self.n_basis = n_basis

    @unfitted_on_failure
    def fit(self, X: TableLike, y: object = None) -> Self:
        """Find the lag columns of each exposure.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, n_features)
            The output of `ExposureSplineInterpolator`.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted transformer.
        """
        n_basis = check_integer(self.n_basis, "n_basis", _FEWEST_CUBICS, limits.MAX_LAG_BASIS)
        table = read_for_fit(self, X)
        self._bare = table.bare
        if table.bare:
            refuse_unnamed_window(table.matrix(table.names), type(self).__name__)
            found = [LagColumns("x", len(table.names) - 1)]
        else:
            found = find_lag_columns(table.names)
            for columns in found:
                read_lag_columns(table, columns)  # which refuses any that were changed
        if not found:
            raise ValueError(
                "X has no lag columns. Put ExposureSplineInterpolator before this step."
            )
        self._columns = [replace(columns, n_integrals=n_basis) for columns in found]
        for columns in self._columns:
            taken = sorted(set(columns.integrals) & set(table.names))
            if taken:
                raise ValueError(
                    f"The column {taken[0]!r} has the name of one that this step generates. "
                    "Rename it, or apply this step only once."
                )
        return self

    @serial_blas()
    def transform(self, X: TableLike) -> pd.DataFrame | Array:
        """Add the integrals; they are NaN where the window is not known in full.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, n_features)
            The output of `ExposureSplineInterpolator`.

        Returns
        -------
        DataFrame or ndarray
            The columns of `get_feature_names_out`; an array if X was one.
        """
        check_is_fitted(self)
        table = read_after_fit(self, X)
        if self._bare:
            (columns,) = self._columns
            return table.matrix(table.names) @ natural_operator(columns.n_lags, columns.n_integrals)
        parts = []
        for columns in self._columns:
            window = table.matrix(columns.pinning)
            # The operator takes the window as its unit of length, and here a step is.
            operator = columns.n_lags * integral_operator(columns.n_samples, columns.n_integrals)
            integrals = (operator.T @ window.T).T  # stored by column, as a frame is
            parts.append(pd.DataFrame(integrals, table.frame.index, columns.integrals, copy=False))
        seen = [name for name in fitted_names(self) if name in table.frame.columns]
        kept = table.frame if seen == table.names else table.frame[seen]
        result = pd.concat([kept, *parts], axis=1)
        result.attrs = table.frame.attrs
        return result

    def get_feature_names_out(self, input_features: Sequence[str] | Array | None = None) -> Array:
        """Return the names of the output columns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The names of the input columns; None takes those seen in `fit`.

        Returns
        -------
        ndarray of str
            The input columns, then each exposure's integrals.
        """
        check_is_fitted(self)
        names = fitted_names(self, input_features)
        added = [name for columns in self._columns for name in columns.integrals]
        return np.array(added if self._bare else names + added, dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_columns")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
