"""The basis of a lag term: how an exposure's history becomes an effect."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ..._common.aliases import Array
from ..._frame.exposure import Window
from ..core.basis import Basis
from ..core.blocks import Block
from ..core.linearization import Linearization


@dataclass
class Form(Basis):
    """A basis of an exposure's history over lags ``first`` to ``last``.

    As for any `Basis`, a subclass needs only `design` and ``penalties``. By default its features
    are the lags themselves, and its design must have a weighted mean of zero in training.

    A form may also read ``n_leads`` later steps, as negative controls. Its features then begin with
    those, the furthest first. They are no part of the exposure's effect, nor of `span`.
    """

    first: int
    last: int
    n_leads: int = field(default=0, kw_only=True)

    symbols: ClassVar[tuple[str, ...]] = ("f",)
    title: ClassVar[str] = "Lag model"  # heads the summary

    @property
    def span(self) -> tuple[int, int]:
        """Return the first and the last lag that can have an effect."""
        return self.first, self.last

    def features(self, window: Window) -> Array:
        """Return what `design` reads of each history, with NaN where a history has a gap."""
        return with_leads(window.lags(self.first, self.last), window, self.n_leads)

    def training_blocks(self, window: Window) -> list[Block]:
        """Return the `blocks` of histories that are all complete."""
        return self.blocks(self.features(window))

    def window_means(self, window: Window) -> Array:
        """Return the steady exposures that these histories are most like."""
        return window.lags(self.first, self.last).mean(axis=1)

    def curve_matrix(self, values: Array) -> Array | None:
        """Return a basis in which the curve of a sustained exposure is exact, if there is one."""
        return None

    def surface(self) -> Array | None:
        """Return each lag's curve, if the effect is a sum of curves in the basis `curve_matrix`.

        The shape is (n_lags, n_functions, n_coef), from lag ``first`` on. It only saves time.
        """
        return None

    def mean_row(self, features: Array, weight: Array, coef: Array) -> Linearization:
        """Return the weighted sum of `linearize` over the rows."""
        return weight[None] @ self.linearize(features, coef)

    def is_centred(self) -> bool:
        """Say whether the mean effect in training is zero, whatever the coefficients."""
        return True

    def is_linear(self) -> bool:
        """Say whether the effect is `design` times the coefficients."""
        return True

    def shared_blocks(self) -> int:
        """Return how many of the first blocks serve all levels."""
        return 0


def with_leads(features: Array, window: Window, n_leads: int) -> Array:
    """Return the features of some histories, with their leads before them."""
    return np.hstack([window.leads(n_leads)[:, ::-1], features]) if n_leads else features


class SingleIndexForm(Form):
    """A curve f of one weighted sum of the history, the cumulative exposure.

    The data do not fix that sum's sign and scale, so a convention does. It is applied to
    ``anchor``, the estimates, and not to ``coef``, which may be a perturbation of them. So a
    perturbation cannot flip w.
    """

    @abstractmethod
    def weights(self, lags: Array, coef: Array, anchor: Array) -> Linearization:
        """Return w at continuous lags."""

    @abstractmethod
    def cumulative(self, features: Array, coef: Array) -> Array:
        """Return each row's cumulative exposure."""

    @abstractmethod
    def curve(self, cumulative: Array, coef: Array, anchor: Array) -> Linearization:
        """Return f, up to a constant."""

    def ace_scale(self) -> float:
        """Return the factor that takes `cumulative` to the scale on which w has unit norm."""
        return 1.0
