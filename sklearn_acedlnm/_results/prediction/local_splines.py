"""The same fit with its long splines in B-splines, for the intervals of many rows.

In the basis that makes its penalty diagonal, each row depends on every coefficient of a spline.
In B-splines a run of rows touches only a few, and a variance costs the square of their number.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from ..._terms import CovariateTerm, Linearization, SplineBasis
from ..._typing import Array
from ..fitted import Fit
from ..uncertainty import Posterior

_LONG = 50  # functions


class _LocalSpline(SplineBasis):
    """A spline whose coefficients are those of its B-splines."""

    def linearize(self, features: Array, coef: Array) -> Linearization:
        first, values = self._rows(features)
        touched = np.arange(first.min(), first.max() + 4)
        jacobian = np.zeros((len(first), len(touched)))
        np.put_along_axis(jacobian, (first - touched[0])[:, None] + np.arange(4), values, axis=1)
        return Linearization(jacobian @ coef[touched], jacobian, touched)


@dataclass
class _Appended:
    """The covariance of ``size`` coefficients, followed by ``matrix`` times those at ``source``."""

    covariance: Any
    size: int
    source: Array
    matrix: Array

    def of(self, index: Array) -> Array:
        own, added = np.flatnonzero(index < self.size), np.flatnonzero(index >= self.size)
        needed = np.union1d(index[own], self.source)
        mapping = np.zeros((len(index), len(needed)))
        mapping[own, np.searchsorted(needed, index[own])] = 1.0
        columns = np.searchsorted(needed, self.source)
        mapping[np.ix_(added, columns)] = self.matrix[index[added] - self.size]
        return mapping @ self.covariance.of(needed) @ mapping.T


def with_local_splines(fit: Fit) -> Fit:
    """Return a fit with the same `Fit.predictor` and `Posterior.row_limits`, for no other use."""
    terms, posterior, size = list(fit.terms), fit.posterior, len(fit.coef)
    sources, matrices = list[Array](), list[Array]()
    for k, term in enumerate(fit.terms):
        if not (isinstance(term, CovariateTerm) and term.n_levels == 1):
            continue
        spline, (label,) = term.bases[0], term.labels(0)
        if isinstance(spline, SplineBasis) and len(spline.basis) >= _LONG:
            start = size + sum(map(len, matrices))
            local = _LocalSpline(**vars(replace(spline, basis=np.eye(len(spline.basis)))))
            terms[k] = replace(
                term, bases=[local], spans={label: (start, start + len(local.basis))}
            )
            sources.append(term.index([label]))
            matrices.append(spline.basis)
    if not sources or not isinstance(posterior, Posterior):
        return fit
    source, matrix = np.concatenate(sources), linalg.block_diag(*matrices)
    posterior = replace(
        posterior,
        coef=np.append(fit.coef, matrix @ fit.coef[source]),
        coef_by_psi=np.append(posterior.coef_by_psi, matrix @ posterior.coef_by_psi[source]),
        model=_Appended(posterior.model, size, source, matrix),
        sandwich=posterior.sandwich and _Appended(posterior.sandwich, size, source, matrix),
    )
    return replace(fit, terms=terms, posterior=posterior)
