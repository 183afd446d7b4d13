"""The posterior that a fit keeps: a mixture of Laplace approximations.

By the delta method, a quantity with Jacobian J is normal at one mode and one set of smoothing
parameters, with covariance J V J'. Its posterior mixes such normals at three levels:

1. over the smoothing parameters, within each mode (`ModeMixture`);
2. over the estimate and its rival modes, with odds exp(difference in LAML);
3. over the fitted model and the extended one of a `Departure`, with even odds.

Pointwise limits are quantiles of that mixture, and need no draws. Draws of it serve for what is not
smooth in the coefficients: the width of a simultaneous band, and the place of a minimum.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._arguments import check_level
from ..._linalg import TINY
from ..._solver import Rival
from ..._state import record
from ..._terms import Linearization
from ..._typing import Array
from .departure import Departure
from .interface import BasePosterior, CovarianceLike, Kind, Quantity, Sampling
from .limits import band_multiplier
from .mixture import NormalMixture
from .mode_mixture import ModeMixture, NodeMoments

_WEIGHT_KINDS = ("weights", "delta weights")
# Rival modes count only in these. A rival's f has another axis, so "response" is not among them.
_KINDS_WITH_RIVALS = (*_WEIGHT_KINDS, "comparison")
_RANK_FLOOR = 1e-12  # a correlation's eigenvalues under this share of the largest are rounding


class _AtMode(NamedTuple):
    """A mode with its posterior probability, and a quantity there."""

    share: float
    mode: ModeMixture
    linear: Linearization


class _Evaluated(NamedTuple):
    """A quantity at all that its posterior is averaged over."""

    modes: list[_AtMode]  # the estimate first
    sampling: Sampling  # says which lambdas count within each mode
    # (n_values, n_added): the Jacobian in the coefficients of a `Departure`, if one counts
    departure_jacobian: Array | None = None


@record("laplace_posterior")
@dataclass
class Posterior(BasePosterior):
    """A mixture of Laplace approximations, over smoothing parameters and over rival modes.

    Attributes
    ----------
    coef : ndarray of shape (n_coef,)
        The estimate.
    model, sandwich : CovarianceLike
        Its covariance under the model, and the sandwich estimate if the fit was robust.
    precisions : list of (ndarray, ndarray)
        For each lambda: the positions of its block, and lambda times its diagonal penalty there.
    roles : list of str
        For each lambda, the role of its block.
    estimated : ndarray of bool, shape (n_lambdas,)
        Which lambdas the user did not fix.
    coef_by_psi : ndarray of shape (n_coef,)
        How the estimate moves with one posterior SD of psi, the log of theta or of the scale.
    laml : float
        LAML at the estimate.
    rivals : list of Rival
        Other modes whose LAML is near that.
    spheres : list of (int, int)
        The start and stop of each run of lag weights' coefficients that is held to unit length.
    seed : int
        Seeds the draws.
    departure : Departure or None
        The extended model, if intervals allow for the form of an `Ace` being wrong.
    """

    coef: Array
    model: CovarianceLike
    sandwich: CovarianceLike | None
    precisions: list[tuple[Array, Array]]
    roles: list[str]
    estimated: Array
    coef_by_psi: Array
    laml: float
    rivals: list[Rival]
    spheres: list[tuple[int, int]]
    seed: int
    departure: Departure | None = None

    def limits(
        self,
        quantity: Quantity,
        kind: Kind,
        sampling: Sampling,
        level: float,
        simultaneous: bool = False,
    ) -> Array:
        evaluated = self._evaluate(quantity, kind, sampling)
        bounds = self._pointwise_limits(evaluated, kind, 0.0, check_level(level))
        if simultaneous:
            # Widen every interval about its centre by one factor, until they hold whole draws.
            _, lower, upper = bounds
            centre, half_width = (upper + lower) / 2, (upper - lower) / 2
            factor = band_multiplier(self._draw(evaluated, kind)[1:], centre, half_width, level)
            widening = max(factor - 1, 0.0) * half_width
            bounds[1:] += [-widening, widening]
        return bounds

    def row_limits(
        self, linear: Linearization, added: Array | float, sampling: Sampling, level: float
    ) -> Array:
        """Return `limits` for many rows' predictors, from the estimate's mode alone.

        ``added`` is what latent terms add to each row's variance. It can be negative.
        """
        evaluated = _Evaluated([_AtMode(1.0, self._mode, linear.merged())], sampling)
        return self._pointwise_limits(evaluated, "level", added, check_level(level))

    def samples(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> Array:
        return self._draw(self._evaluate(quantity, kind, sampling), kind)

    def covariance(self, linear: Linearization, sampling: Sampling) -> Array:
        """Return the values' mean square about their estimate, leaving rival modes out."""
        linear, departure_jacobian, sampling = self._split(linear, sampling)

        # 1. J V J'. A robust covariance is nowhere below the model's.
        matrix = linear.jacobian @ self.model.of(linear.index) @ linear.jacobian.T
        if sampling.robust:
            sandwich = linear.jacobian @ self._sandwich(linear.index) @ linear.jacobian.T
            matrix = _at_least(matrix, sandwich)

        # 2. The extended model, with half of the probability, adds its shift and its variance.
        if departure_jacobian is not None and self.departure is not None:
            shift = departure_jacobian @ self.departure.estimate
            of_added = _departure_covariance(self.departure, sampling)
            added = departure_jacobian @ of_added @ departure_jacobian.T
            matrix += (np.outer(shift, shift) + added) / 2

        # 3. The lambdas and psi add theirs.
        root = self._mode.added_root(linear, sampling.uncertainty)
        root = np.column_stack([root, self._shift_by_psi(linear, sampling)])
        return matrix + root @ root.T

    @cached_property
    def _mode(self) -> ModeMixture:
        return ModeMixture(self.coef, self.model, self.precisions, self.roles, self.estimated)

    @cached_property
    def _mode_with_lines(self) -> ModeMixture:
        return replace(self._mode, allows_lines=True)

    @cached_property
    def _rival_modes(self) -> list[tuple[float, ModeMixture]]:
        """The other modes, each after its odds against the estimate, which are at most even."""
        modes = []
        for rival in self.rivals:
            odds = float(np.exp(min(rival.laml - self.laml, 0.0)))
            mode = ModeMixture(
                rival.coef, rival.covariance, rival.precisions, self.roles, self.estimated
            )
            modes.append((odds, mode))
        return modes

    def _split(
        self, linear: Linearization, sampling: Sampling
    ) -> tuple[Linearization, Array | None, Sampling]:
        """Separate the fit's own coefficients from those of the departure.

        Return the values in the former, their Jacobian in the latter if they depend on them, and
        the settings that then hold for the lambdas.
        """
        if self.departure is None:
            return linear.merged(), None, sampling
        own, departure_jacobian = self.departure.split(linear.merged())
        if departure_jacobian is not None and sampling.steady and sampling.uncertainty is not True:
            # The departure frees the bends on which a steady exposure's effect depends, and so
            # under "auto" it stands in for the lambdas that shrink them.
            sampling = sampling._replace(uncertainty=False)
        return own, departure_jacobian, sampling

    def _evaluate(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> _Evaluated:
        """Evaluate a quantity at each mode that counts for its kind."""
        own, departure_jacobian, within_modes = self._split(quantity(self.coef), sampling)
        if kind == "response" and sampling.uncertainty == "auto" and sampling.expects_line:
            return _Evaluated([_AtMode(1.0, self._mode_with_lines, own)], sampling)
        rivals = self._rival_modes if sampling.uncertainty and kind in _KINDS_WITH_RIVALS else []
        total_odds = 1 + sum(odds for odds, _ in rivals)
        modes = [_AtMode(1 / total_odds, self._mode, own)]
        for odds, mode in rivals:
            at_rival, _, _ = self._split(quantity(mode.coef), sampling)
            modes.append(_AtMode(odds / total_odds, mode, at_rival))
        return _Evaluated(modes, within_modes, departure_jacobian)

    def _sandwich(self, index: Array) -> Array:
        if self.sandwich is None:
            raise ValueError('covariance was set to "robust" after the fit. Fit the model again.')
        return self.sandwich.of(index)

    def _shift_by_psi(self, linear: Linearization, sampling: Sampling) -> Array:
        """Return how the values move with one posterior SD of psi, if its uncertainty counts."""
        if sampling.uncertainty is not True:
            return np.zeros(len(linear))
        return linear.jacobian @ self.coef_by_psi[linear.index]

    def _is_on_sphere(self, linear: Linearization, kind: Kind) -> bool:
        """Say whether the values are lag weights that are linear in one vector of unit length."""
        return kind in _WEIGHT_KINDS and any(
            np.array_equal(linear.index, np.arange(start, stop)) for start, stop in self.spheres
        )

    def _pointwise_limits(
        self, evaluated: _Evaluated, kind: Kind, added: Array | float, level: float
    ) -> Array:
        """Return quantiles of each value's mixture, with ``added`` to every variance in it."""
        modes, sampling, departure_jacobian = evaluated
        own = modes[0].linear

        # 1. Each mode gives one normal component for each node of its lambdas.
        moments = [self._moments(each.mode, each.linear, kind, sampling) for each in modes]
        n_nodes = len(moments[0].means)
        means = np.vstack([each.means for each in moments])
        variances = np.vstack([each.variances for each in moments])
        with np.errstate(invalid="ignore"):  # a stratum with no events has a predictor of -inf
            shifts = np.where(np.isfinite(own.value), means - own.value, 0.0)
        added = added + self._shift_by_psi(own, sampling) ** 2

        # 2. Where the sandwich's variance is above the model's, stretch the mixture about the
        #    estimate in proportion. Near the fitted times a process makes up for the trend's
        #    errors, and ``added`` is negative. It makes up for the sandwich's excess as well.
        model = sandwich = moments[0].conditional
        if sampling.robust:
            sandwich = _variances(own.jacobian, self._sandwich(own.index))
        whole = np.maximum(model + np.maximum(added, 0.0), TINY)
        inflation = 1 + np.where(whole > TINY, (sandwich - model).clip(0.0), 0.0) / whole
        mixture = NormalMixture(
            weights=np.repeat([each.share / n_nodes for each in modes], n_nodes),
            means=np.sqrt(inflation) * shifts,
            variances=inflation * (variances + added).clip(0.0),
        )

        # 3. The extended model is one more component, as likely as all of those together.
        if departure_jacobian is not None and self.departure is not None:
            variance = model + (departure_jacobian**2).sum(axis=1)
            if sampling.robust:
                robust = sandwich + _variances(departure_jacobian, self.departure.sandwich)
                variance = np.maximum(variance, robust)
            shift = departure_jacobian @ self.departure.estimate
            mixture = mixture.with_even_odds(shift, variance + added)

        # 4. Take its quantiles, as distances from the estimate.
        lower, upper = mixture.interval(level)
        if kind == "delta weights":
            half_width = (upper - lower) / 2
            lower, upper = -half_width, half_width
        # At a low level, a skewed posterior's central interval could leave out its mode.
        return own.value + np.array([0 * lower, lower.clip(max=0.0), upper.clip(0.0)])

    def _moments(
        self, mode: ModeMixture, linear: Linearization, kind: Kind, sampling: Sampling
    ) -> NodeMoments:
        """Return `ModeMixture.moments`, corrected for the unit length of lag weights."""
        moments = mode.moments(linear, sampling.uncertainty)
        plain_delta_method = kind == "delta weights" and not sampling.uncertainty
        if plain_delta_method or not self._is_on_sphere(linear, kind):
            return moments

        # The mean squared length of a tangent step says how far it turns the unit vector.
        size = len(linear.index)
        step = Linearization(np.zeros(size), np.eye(size), linear.index)
        of_step = mode.moments(step, sampling.uncertainty)
        squared_length = (of_step.means**2 + of_step.variances).sum(axis=1, keepdims=True)
        along, across = _on_sphere(squared_length)
        # A step's squared length, and so what it takes from the estimate, varies about as much as
        # its mean: it is a chi-squared with few degrees of freedom.
        return moments._replace(
            means=along * linear.value + across * (moments.means - linear.value),
            variances=across**2 * moments.variances + ((1 - along) * linear.value) ** 2,
        )

    def _draw(self, evaluated: _Evaluated, kind: Kind) -> Array:
        """Return the estimate and then draws of the mixture, of shape (1 + n_draws, n_values)."""
        modes, sampling, departure_jacobian = evaluated
        rng = np.random.default_rng(self.seed)

        # 1. Half of the draws go to the extended model, if there is one, and the rest to the modes
        #    by their shares. The extended model's begin as draws of the estimate's mode.
        n_extended = 0 if departure_jacobian is None else sampling.n_draws // 2
        shares = np.cumsum([each.share for each in modes])
        ends = np.append(0, n_extended + np.rint((sampling.n_draws - n_extended) * shares))
        draws = [
            self._draw_at_mode(each, kind, sampling, n_draws, rng)
            for each, n_draws in zip(modes, np.diff(ends).astype(int), strict=True)
        ]

        # 2. To those, add draws of the departure.
        if departure_jacobian is not None and self.departure is not None:
            root = _covariance_root(_departure_covariance(self.departure, sampling))
            steps = rng.standard_normal((n_extended, len(root))) @ root.T
            draws[0][:n_extended] += (self.departure.estimate + steps) @ departure_jacobian.T
        return np.vstack([modes[0].linear.value, *draws])

    def _draw_at_mode(
        self, at: _AtMode, kind: Kind, sampling: Sampling, n_draws: int, rng: np.random.Generator
    ) -> Array:
        mode, linear = at.mode, at.linear

        # 1. Draw normal steps of the coefficients. Only the estimate has a sandwich.
        counted = mode.counted(linear.index, sampling.uncertainty)
        needed = mode.needed(linear.index, counted)
        covariance = mode.covariance.of(needed)
        if sampling.robust and mode.coef is self.coef:
            covariance = _at_least(covariance, self._sandwich(needed))
        steps = rng.standard_normal((n_draws, len(needed))) @ _covariance_root(covariance).T

        # 2. Mix them over the lambdas.
        steps = mode.mixed(steps, needed, counted, rng)[:, np.searchsorted(needed, linear.index)]

        # 3. Carry them to the values, keeping lag weights at unit length, and add psi's part.
        along, across = np.ones((2, n_draws, 1))
        if self._is_on_sphere(linear, kind):
            along, across = _on_sphere((steps**2).sum(axis=1, keepdims=True))
        by_psi = np.outer(rng.standard_normal(n_draws), self._shift_by_psi(linear, sampling))
        return along * linear.value + across * steps @ linear.jacobian.T + by_psi


def _variances(jacobian: Array, covariance: Array) -> Array:
    """Return the diagonal of J V J'."""
    return np.einsum("ij,ij->i", jacobian @ covariance, jacobian)


def _scaled_eigh(covariance: Array) -> tuple[Array, Array, Array]:
    """Return the standard deviations, and the eigenvalues and eigenvectors of the correlations.

    The roots in `_linalg` use another eigensolver. The root of an eigenvalue near zero magnifies
    the difference in rounding to about 1e-8, which would show in seeded draws and pooled fits.
    """
    scale = np.sqrt(np.maximum(covariance.diagonal(), TINY))
    values, vectors = linalg.eigh(covariance / np.outer(scale, scale), check_finite=False)
    return scale, values, vectors


def _covariance_root(covariance: Array) -> Array:
    """Return R with R R' equal to a covariance, which may be singular and badly scaled."""
    scale, values, vectors = _scaled_eigh(covariance)
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def _at_least(model: Array, sandwich: Array) -> Array:
    """Return the covariance that is the larger of the two along each of their common axes.

    In coordinates where the model's covariance is the identity, the sandwich's eigenvalues are
    ratios of variances. The excess of each over one is added to the model's covariance.
    """
    scale, values, vectors = _scaled_eigh(model)
    kept = values > _RANK_FLOOR * values.max(initial=0.0)
    root = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    whiten = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    ratios, axes = linalg.eigh(whiten.T @ sandwich @ whiten, check_finite=False)
    excess_root = root @ axes * np.sqrt(np.maximum(ratios - 1, 0.0))
    return model + excess_root @ excess_root.T


def _departure_covariance(departure: Departure, sampling: Sampling) -> Array:
    """Return the covariance of a departure's coefficients."""
    identity = np.eye(len(departure.estimate))
    return _at_least(identity, departure.sandwich) if sampling.robust else identity


def _on_sphere(squared_length: Array) -> tuple[Array, Array]:
    """Return the factors of a unit vector and of a tangent step that put their sum on the sphere.

    The data measure w times the slope of f, with normal errors. As in Fieller's (1954) interval
    for a ratio, the step is then the sine of the angle that they leave open, and not its tangent.
    So the unit vector shrinks to the cosine, and a step longer than one is cut to a right angle.
    """
    return np.sqrt((1 - squared_length).clip(0.0)), 1 / np.sqrt(squared_length.clip(1.0))
