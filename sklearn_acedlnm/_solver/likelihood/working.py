"""The working linear model at the mode, for score tests and influence measures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._common.aliases import Array
from ..._common.threads import serial_blas
from ..algebra import TangentSystem
from .joint import Likelihood
from .point import LikelihoodPoint


@dataclass
class WorkingModel:
    """The weighted least squares problem of the last step of P-IRLS (Wood 2017, section 6.1).

    A is the Jacobian of the linear predictor, with a column for each state of the process or each
    stratum too, and H is A'WA plus the penalties. Then A H^-1 A'W is the hat matrix.

    ``inflation`` is the estimated scale over the one in the likelihood. ``system`` factors H at the
    likelihood's scale, while all that is returned here is at the estimated one.
    """

    likelihood: Likelihood
    point: LikelihoodPoint
    system: TangentSystem
    inflation: float

    @cached_property
    def score(self) -> Array:
        """(n_rows,): the derivative of the log-likelihood in each row's linear predictor."""
        return self.likelihood.by_row(self.point, "score") / self.inflation

    @cached_property
    def weight(self) -> Array:
        """(n_rows,): W, which is minus the second derivative."""
        return self.likelihood.by_row(self.point, "weight") / self.inflation

    def smooth(
        self, matrix: Array, step: Array | None = None, forces: Array | float = 0.0
    ) -> Array:
        """Return A H^-1 (A'W ``matrix`` + ``forces``): the model's fit to each column.

        ``matrix`` is (n_rows, k). ``forces`` is added to the gradient in the coefficients, and is
        (n_coefficients, k). A caller that already has the coefficients of this fit passes them as
        ``step``, which spares a pass over the rows.
        """
        likelihood = self.likelihood
        scores = (self.inflation * self.weight)[:, None] * matrix
        with serial_blas():
            if step is None:
                step = self.system.solve(
                    likelihood.transpose_times(self.point, scores) + self.inflation * forces
                )
            fitted = likelihood.jacobian_times(self.point, step)
            fitted += likelihood.latent_fit(self.point, scores)
        return fitted

    def residualize(self, columns: Array, step: Array | None = None) -> Array:
        """Return (W - W A H^-1 A'W) ``columns``: the weighted residuals of the fit to each.

        ``step`` is as in `smooth`.
        """
        matrix = np.asarray(columns, dtype=float).reshape(len(columns), -1)
        rest = self.smooth(matrix, step)
        np.subtract(matrix, rest, out=rest)
        rest *= self.weight[:, None]
        return rest.reshape(np.shape(columns))

    def sensitivity(self, index: Array, gradient: Array) -> Array:
        """Return A H^-1 g: the derivative of a contrast in each row's score.

        g is the contrast's ``gradient``, which has a row for each coefficient in ``index``. It may
        have a column for each of several contrasts.
        """
        right = np.zeros((self.likelihood.size, *np.shape(gradient)[1:]))
        np.add.at(right, index, gradient)
        with serial_blas():
            step = self.inflation * self.system.solve(right.reshape(len(right), -1))
            return self.likelihood.jacobian_times(self.point, step).reshape(-1, *right.shape[1:])
