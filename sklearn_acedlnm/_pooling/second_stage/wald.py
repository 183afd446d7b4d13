"""Wald's tests of the pooled cumulative curves."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import stats

from ..._common.aliases import Array
from ..._results.effects import WaldTestResult
from ..._saving.state import record
from ..meta_regression import PooledCoefficients
from .shared_errors import SharedErrors


@record("curve_tests")
@dataclass
class CurveTests:
    """The meta-regression of unpenalized curves, as far as tests need it.

    Attributes
    ----------
    coef : ndarray of shape (p k,)
        B.
    covariances : list of ndarray
        Its covariance, and that with the errors which sites share. A test takes the less certain.
    df : float
        The degrees of freedom of those.
    changes : dict of ndarray
        As in `CurveMap`.
    """

    coef: Array
    covariances: list[Array]
    df: float
    changes: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls, pooled: PooledCoefficients, excess: SharedErrors | None, changes: dict[str, Array]
    ) -> Self:
        covariances = [pooled.model_covariance]
        if excess is not None:
            covariances.append(pooled.model_covariance + excess.of_coef)
        return cls(pooled.coef, covariances, pooled.df, changes)

    def along_moderator(self, columns: Array) -> WaldTestResult:
        """Test that the curves do not change along the columns of the design that are True here."""
        tested = np.repeat(columns, len(self.coef) // len(columns))
        return self._test(np.eye(len(self.coef))[tested])

    def within_sites(self, name: str) -> WaldTestResult:
        """Test that the pooled curve does not change with the modifier or ``by`` so named."""
        rows = self.changes[name]
        return self._test(rows @ np.eye(rows.shape[1], len(self.coef)))

    def _test(self, rows: Array) -> WaldTestResult:
        """The statistic is chi-squared, or a multiple of F where intervals use Student's t."""
        values, df = rows @ self.coef, len(rows)
        statistic = min(
            float(values @ np.linalg.solve(rows @ covariance @ rows.T, values))
            for covariance in self.covariances
            # With fewer spells than coefficients a sandwich is singular, and says nothing.
            if np.linalg.eigvalsh(rows @ covariance @ rows.T).min() > 0
        )
        null = stats.chi2(df) if np.isinf(self.df) else stats.f(df, self.df, scale=df)
        return WaldTestResult(statistic, df, float(null.sf(statistic)))
