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

    Their columns are combined by ``rotations`` so that, net of the model, the ``estimate`` of
    their coefficients has the identity for its covariance, or else ``sandwich``. The fit's own
    coefficients give way by ``response`` to each. In a `Linearization` these follow them.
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
        """Return merged values in the fit's own coefficients, and their net Jacobian in these."""
        n_own = np.searchsorted(linear.index, len(self.response))
        own = Linearization(linear.value, linear.jacobian[:, :n_own], linear.index[:n_own])
        if n_own == len(linear.index):
            return own, None
        return own, linear.jacobian[:, n_own:] - own.jacobian @ self.response[own.index]
