"""The same fit with its long splines in B-splines, for the intervals of many rows.

In the basis that makes its penalty diagonal, each row depends on every coefficient of a spline.
In B-splines a run of rows touches only a few, and a variance costs the square of their number.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._common.aliases import Array
from ..._terms import CovariateTerm, Linearization, SplineBasis
from ..fitted import Fit
from ..uncertainty import CovarianceLike, Posterior

_LONG = 50  # basis functions; with fewer, a variance is cheap in the basis that the spline has
_ORDER = 4  # the cubic B-splines that are not zero at any one point


class _LocalSpline(SplineBasis):
    """A spline whose coefficients are those of its B-splines."""

    def linearize(self, features: Array, coef: Array) -> Linearization:
        first, values = self._rows(features)
        touched = np.arange(first.min(), first.max() + _ORDER)
        jacobian = np.zeros((len(first), len(touched)))
        columns = (first - touched[0])[:, None] + np.arange(_ORDER)
        np.put_along_axis(jacobian, columns, values, axis=1)
        return Linearization(jacobian @ coef[touched], jacobian, touched)


@dataclass
class _Appended:
    """The covariance of ``size`` coefficients, followed by ``matrix`` times those at ``source``."""

    covariance: CovarianceLike
    size: int
    source: Array  # (n_source,)
    matrix: Array  # (n_appended, n_source)

    def of(self, index: Array) -> Array:
        """Return M V M', where M gives the coefficients at ``index`` from the original ones."""
        own, added = np.flatnonzero(index < self.size), np.flatnonzero(index >= self.size)
        needed = np.union1d(index[own], self.source)
        mapping = np.zeros((len(index), len(needed)))
        mapping[own, np.searchsorted(needed, index[own])] = 1.0
        columns = np.searchsorted(needed, self.source)
        mapping[np.ix_(added, columns)] = self.matrix[index[added] - self.size]
        return mapping @ self.covariance.of(needed) @ mapping.T


def with_local_splines(fit: Fit) -> Fit:
    """Return a fit with the same `Fit.predictor` and `Posterior.row_limits`, for no other use."""
    posterior, size = fit.posterior, len(fit.coef)
    if not isinstance(posterior, Posterior):  # no other kind keeps a covariance to append to
        return fit

    # 1. Point each long spline to new coefficients, those of its B-splines, after all others.
    terms, start = list(fit.terms), size
    sources: list[Array] = []
    matrices: list[Array] = []
    for k, term in enumerate(fit.terms):
        if not (isinstance(term, CovariateTerm) and term.n_levels == 1):
            continue
        spline, (label,) = term.bases[0], term.labels(0)
        if isinstance(spline, SplineBasis) and len(spline.basis) >= _LONG:
            n_splines = len(spline.basis)
            local = _LocalSpline(**vars(replace(spline, basis=np.eye(n_splines))))
            terms[k] = replace(term, bases=[local], spans={label: (start, start + n_splines)})
            sources.append(term.index([label]))
            matrices.append(spline.basis)
            start += n_splines
    if not sources:
        return fit

    # 2. Those are linear in the spline's own coefficients, which gives their posterior.
    source, matrix = np.concatenate(sources), linalg.block_diag(*matrices)
    sandwich = None
    if posterior.sandwich is not None:
        sandwich = _Appended(posterior.sandwich, size, source, matrix)
    posterior = replace(
        posterior,
        coef=np.append(fit.coef, matrix @ fit.coef[source]),
        coef_by_psi=np.append(posterior.coef_by_psi, matrix @ posterior.coef_by_psi[source]),
        model=_Appended(posterior.model, size, source, matrix),
        sandwich=sandwich,
    )
    return replace(fit, terms=terms, posterior=posterior)
