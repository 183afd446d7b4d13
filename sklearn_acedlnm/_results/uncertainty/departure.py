"""What an `Ace` may have missed: the uncertainty of its form.

A test that fails to reject one set of lag weights does not show that one set is enough, and a
weak effect has its w and f shrunk to lines. Either biases a rate ratio by more than its interval
allows. So the model is extended by a small cross-basis with no penalty, and intervals give the
two models even odds. The estimate stays the fit's own, as in robust bias correction (Calonico,
Cattaneo and Titiunik 2014).
"""

from dataclasses import dataclass

import numpy as np

from ..._frame.exposure import Window
from ..._state import record
from ..._terms import CrossBasisForm, Linearization
from ..._typing import Array


@record("departure")
@dataclass
class Departure:
    """A cross-basis for some exposures, estimated by one Newton step from the fit without them.

    In a `Linearization`, its n_added coefficients follow the n_coef of the fit.

    Attributes
    ----------
    forms : dict of CrossBasisForm
        Each exposure's cross-basis.
    rotations : dict of ndarray of shape (n_columns, n_added)
        Combine each cross-basis's columns so that, net of the fitted model, the added coefficients
        have the identity for their covariance.
    response : ndarray of shape (n_coef, n_added)
        How far the fit's own coefficients fall when an added one rises by one.
    estimate : ndarray of shape (n_added,)
        The added coefficients.
    sandwich : ndarray of shape (n_added, n_added)
        The sandwich estimate of their covariance.
    """

    forms: dict[str, CrossBasisForm]
    rotations: dict[str, Array]
    response: Array
    estimate: Array
    sandwich: Array

    def at(self, exposure: str, window: Window) -> Linearization:
        """Return an exposure's cross-basis for these histories. The fit holds it at zero."""
        form = self.forms[exposure]
        design = form.design(form.features(window)) @ self.rotations[exposure]
        index = len(self.response) + np.arange(len(self.estimate))
        return Linearization(np.zeros(len(design)), design, index)

    def split(self, linear: Linearization) -> tuple[Linearization, Array | None]:
        """Return merged values in the fit's own coefficients, and their Jacobian in the added ones.

        That Jacobian is net of the ``response`` of the fit's own coefficients. It is None if the
        values do not involve the added ones.
        """
        n_own = np.searchsorted(linear.index, len(self.response))
        own = Linearization(linear.value, linear.jacobian[:, :n_own], linear.index[:n_own])
        if n_own == len(linear.index):
            return own, None
        return own, linear.jacobian[:, n_own:] - own.jacobian @ self.response[own.index]
