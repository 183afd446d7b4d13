"""The posterior that a fit keeps: a mixture of Laplace approximations.

By the delta method, a quantity with Jacobian J is normal at one mode and one set of smoothing
parameters, with covariance J V J'. Its posterior mixes such normals at two levels:

1. over the smoothing parameters, within each mode (`ModeMixture`);
2. over the estimate and its rival modes, with odds exp(difference in LAML).

Pointwise limits are quantiles of that mixture, and need no draws. Draws of it serve for what is not
smooth in the coefficients: the width of a simultaneous band, and the place of a minimum.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from ..._common.aliases import Array
from ..._common.arguments import check_level
from ..._common.linalg import TINY
from ..._saving.state import record
from ..._solver import Covariance, Rival
from ..._terms import Linearization
from .interface import BasePosterior, CoefficientDraws, CovarianceLike, Kind, Quantity, Sampling
from .limits import widened_to_band
from .mixture import NormalMixture
from .mode_mixture import ModeMixture, NodeMoments
from .smoothing import N_NODES

_WEIGHT_KINDS = ("weights", "delta weights")
# Rival modes count only in these. A rival's f has another axis, so "response" is not among them.
_KINDS_WITH_RIVALS = (*_WEIGHT_KINDS, "comparison")
_RANK_FLOOR = 1e-12  # a correlation's eigenvalues under this share of the largest are rounding

_COEFFICIENT_STREAM = 4  # keeps draws of all coefficients apart from others from the fit's seed
# With more coefficients, a root of their whole covariance would take many seconds. Those of the
# levels of groups are then drawn given the rest, under the model and its estimated lambdas.
_MOST_DENSE = 2000


class _AtMode(NamedTuple):
    """A mode with its posterior probability, and a quantity there."""

    share: float
    mode: ModeMixture
    linear: Linearization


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
    curves : list of int
        The numbers of the lambdas that smooth a curve f of estimated lag weights.
    calibrated : list of (ndarray, float)
        For each calibrated exposure: the positions of the coefficients that scale its effect, and
        the relative standard error that the calibration gives them all together.
    """

    coef: Array
    model: CovarianceLike
    sandwich: CovarianceLike | None
    precisions: list[tuple[Array, Array]]
    roles: list[str]
    estimated: Array = field()
    coef_by_psi: Array
    laml: float
    rivals: list[Rival]
    spheres: list[tuple[int, int]]
    seed: int
    curves: list[int] = field(default_factory=list, kw_only=True)
    calibrated: list[tuple[Array, float]] = field(default_factory=list, kw_only=True)

    def limits(
        self,
        quantity: Quantity,
        kind: Kind,
        sampling: Sampling,
        level: float,
        simultaneous: bool = False,
    ) -> Array:
        modes = self._evaluate(quantity, kind, sampling)
        errors = self._errors(modes, kind, sampling, added=0.0)
        symmetric = kind == "delta weights"
        bounds = limits_about(modes[0].linear.value, errors, check_level(level), symmetric)
        if simultaneous:
            return widened_to_band(bounds, self._draw(modes, kind, sampling)[1:], level)
        return bounds

    def errors(
        self, quantity: Quantity, kind: Kind, sampling: Sampling
    ) -> tuple[Array, NormalMixture]:
        modes = self._evaluate(quantity, kind, sampling)
        return modes[0].linear.value, self._errors(modes, kind, sampling, added=0.0)

    def row_limits(
        self, linear: Linearization, added: Array | float, sampling: Sampling, level: float
    ) -> Array:
        """Return `limits` for many rows' predictors, from the estimate's mode alone.

        ``added`` is what latent terms add to each row's variance. It can be negative.
        """
        modes = [_AtMode(1.0, self._mode, linear.merged())]
        errors = self._errors(modes, "level", sampling, added)
        return limits_about(linear.value, errors, check_level(level))

    def samples(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> Array:
        return self._draw(self._evaluate(quantity, kind, sampling), kind, sampling)

    def coefficient_draws(self, n_draws: int, sampling: Sampling) -> list[CoefficientDraws]:
        # Each kind of random number has its own stream, which it reads draw by draw.
        streams = np.random.SeedSequence([self.seed, _COEFFICIENT_STREAM]).spawn(4)
        for_mode, for_nodes, for_psi, for_steps = map(np.random.default_rng, streams)
        modes = [(1.0, self._mode), *(self._rival_modes if sampling.uncertainty else [])]
        odds = np.cumsum([each for each, _ in modes])
        chosen = np.searchsorted(odds / odds[-1], for_mode.random(n_draws))
        nodes = (N_NODES * for_nodes.random((n_draws, len(self.precisions)))).astype(int)
        outside = for_psi.standard_normal((n_draws, 1 + len(self.calibrated)))
        noise = for_steps.standard_normal((n_draws, len(self.coef)))

        draws = []
        for place in np.unique(chosen):
            mode, own = modes[place][1], np.flatnonzero(chosen == place)
            steps = self._steps(mode, noise[own], nodes[own], sampling)
            steps = steps + outside[own] @ self._outside_root(mode, sampling).T
            draws.append(CoefficientDraws(own, mode.coef, steps))
        return draws

    def _steps(self, mode: ModeMixture, noise: Array, nodes: Array, sampling: Sampling) -> Array:
        """Turn standard normal ``noise`` into steps of all coefficients from a mode."""
        blocked, size = mode.covariance, len(self.coef)
        if size > _MOST_DENSE and isinstance(blocked, Covariance):
            size = len(blocked.core)
        index = np.arange(size)
        steps = noise[:, :size] @ self._root(mode, index, sampling).T
        counted = mode.counted(index, sampling.uncertainty)
        dealt = {k: nodes[:, k] for k in counted if mode.precisions[k][0].max() < size}
        steps = mode.mixed(steps, index, dealt)
        if size == len(self.coef):
            return steps

        assert isinstance(blocked, Covariance)
        own = np.zeros((len(noise), blocked.regression[..., 0].size))
        own[:, blocked.places] = noise[:, size:]
        parts = np.split(own, len(blocked.within), axis=1)
        own = np.hstack(
            [z @ covariance_root(each).T for z, each in zip(parts, blocked.within, strict=True)]
        )
        grouped = own - steps @ blocked.regression.reshape(-1, size).T
        return np.hstack([steps, grouped[:, blocked.places]])

    def _root(self, mode: ModeMixture, index: Array, sampling: Sampling) -> Array:
        """Return a root of some coefficients' covariance. Only the estimate has a sandwich."""
        covariance = mode.covariance.of(index)
        if sampling.robust and mode.coef is self.coef:
            covariance = at_least(covariance, self._sandwich(index))
        return covariance_root(covariance)

    def covariance(self, linear: Linearization, sampling: Sampling) -> Array:
        """Return the values' mean square about their estimate, leaving rival modes out."""
        linear = linear.merged()

        # 1. J V J'. A robust covariance is nowhere below the model's.
        matrix = linear.jacobian @ self.model.of(linear.index) @ linear.jacobian.T
        if sampling.robust:
            sandwich = linear.jacobian @ self._sandwich(linear.index) @ linear.jacobian.T
            matrix = at_least(matrix, sandwich)

        # 2. The lambdas, psi and calibrations add theirs.
        root = self._mode.added_root(linear, sampling.uncertainty)
        root = np.column_stack([root, self._outside_shifts(self._mode, linear, sampling)])
        return matrix + root @ root.T

    def log_occam_factor(self, number: int, log_lambda: float) -> float:
        """Return what LAML gains when one lambda is integrated over the prior of `sd_prior`.

        ``log_lambda`` is its estimate on that prior's scale. A fixed lambda gains nothing.
        """
        if not self.estimated[number]:
            return 0.0
        return self._mode.path(number).log_occam_factor(log_lambda)

    @cached_property
    def without_rivals(self) -> Self:
        return replace(self, rivals=[])

    @cached_property
    def _mode(self) -> ModeMixture:
        shared = self.roles, self.estimated, self.spheres, self.curves
        return ModeMixture(self.coef, self.model, self.precisions, *shared)

    @cached_property
    def _mode_with_lines(self) -> ModeMixture:
        return replace(self._mode, allows_lines=True)

    @cached_property
    def _rival_modes(self) -> list[tuple[float, ModeMixture]]:
        """The other modes, each after its odds against the estimate, which are at most even."""
        modes = []
        for rival in self.rivals:
            odds = float(np.exp(min(rival.laml - self.laml, 0.0)))
            mode = replace(
                self._mode,
                coef=rival.coef,
                covariance=rival.covariance,
                precisions=rival.precisions,
            )
            modes.append((odds, mode))
        return modes

    def _evaluate(self, quantity: Quantity, kind: Kind, sampling: Sampling) -> list[_AtMode]:
        """Evaluate a quantity at each mode that counts for its kind, the estimate first."""
        own = quantity(self.coef).merged()
        if kind == "response" and sampling.uncertainty == "auto" and sampling.expects_line:
            return [_AtMode(1.0, self._mode_with_lines, own)]
        rivals = self._rival_modes if sampling.uncertainty and kind in _KINDS_WITH_RIVALS else []
        total_odds = 1 + sum(odds for odds, _ in rivals)
        modes = [_AtMode(1 / total_odds, self._mode, own)]
        for odds, mode in rivals:
            modes.append(_AtMode(odds / total_odds, mode, quantity(mode.coef).merged()))
        return modes

    def _sandwich(self, index: Array) -> Array:
        if self.sandwich is None:
            raise ValueError('covariance was set to "robust" after the fit. Fit the model again.')
        return self.sandwich.of(index)

    def _outside_root(self, mode: ModeMixture, sampling: Sampling) -> Array:
        """Return how the coefficients move with one SD of psi, and of each calibration."""
        root = np.zeros((len(self.coef), 1 + len(self.calibrated)))
        if sampling.uncertainty is True:
            root[:, 0] = self.coef_by_psi
        for k, (positions, error) in enumerate(self.calibrated, 1):
            root[positions, k] = error * mode.coef[positions]
        return root

    def _outside_shifts(
        self, mode: ModeMixture, linear: Linearization, sampling: Sampling
    ) -> Array:
        """Return the same for some values, in an array of shape (n_values, 1 + n_calibrated)."""
        if sampling.uncertainty is not True and not self.calibrated:
            return np.zeros((len(linear), 1))
        return linear.jacobian @ self._outside_root(mode, sampling)[linear.index]

    def _is_on_sphere(self, linear: Linearization, kind: Kind) -> bool:
        """Say whether the values are lag weights that are linear in one vector of unit length."""
        return kind in _WEIGHT_KINDS and any(
            np.array_equal(linear.index, np.arange(start, stop)) for start, stop in self.spheres
        )

    def _errors(
        self, modes: list[_AtMode], kind: Kind, sampling: Sampling, added: Array | float
    ) -> NormalMixture:
        """Return each value's distance from its estimate, with ``added`` to every variance."""
        own = modes[0].linear

        # 1. Each mode gives one normal component for each node of its lambdas.
        moments = [self._moments(each.mode, each.linear, kind, sampling) for each in modes]
        n_nodes = len(moments[0].means)
        means = np.vstack([each.means for each in moments])
        variances = np.vstack([each.variances for each in moments])
        with np.errstate(invalid="ignore"):  # a stratum with no events has a predictor of -inf
            shifts = np.where(np.isfinite(own.value), means - own.value, 0.0)
        added = added + (self._outside_shifts(modes[0].mode, own, sampling) ** 2).sum(axis=1)

        # 2. Where the sandwich's variance is above the model's, stretch the mixture about the
        #    estimate in proportion. Near the fitted times a process makes up for the trend's
        #    errors, and ``added`` is negative. It makes up for the sandwich's excess as well.
        model = sandwich = moments[0].conditional
        if sampling.robust:
            sandwich = _variances(own.jacobian, self._sandwich(own.index))
        whole = np.maximum(model + np.maximum(added, 0.0), TINY)
        inflation = 1 + np.where(whole > TINY, (sandwich - model).clip(0.0), 0.0) / whole
        return NormalMixture(
            weights=np.repeat([each.share / n_nodes for each in modes], n_nodes),
            means=np.sqrt(inflation) * shifts,
            variances=inflation * (variances + added).clip(0.0),
        )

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

    def _draw(self, modes: list[_AtMode], kind: Kind, sampling: Sampling) -> Array:
        """Return the estimate and then draws of the mixture, of shape (1 + n_draws, n_values)."""
        rng = np.random.default_rng(self.seed)
        ends = np.append(0, np.rint(sampling.n_draws * np.cumsum([each.share for each in modes])))
        draws = [
            self._draw_at_mode(each, kind, sampling, n_draws, rng)
            for each, n_draws in zip(modes, np.diff(ends).astype(int), strict=True)
        ]
        return np.vstack([modes[0].linear.value, *draws])

    def _draw_at_mode(
        self, at: _AtMode, kind: Kind, sampling: Sampling, n_draws: int, rng: np.random.Generator
    ) -> Array:
        mode, linear = at.mode, at.linear

        # 1. Draw normal steps of the coefficients.
        counted = mode.counted(linear.index, sampling.uncertainty)
        needed = mode.needed(linear.index, counted)
        steps = rng.standard_normal((n_draws, len(needed))) @ self._root(mode, needed, sampling).T

        # 2. Mix them over the lambdas, each of which deals the draws evenly to its nodes.
        dealt = {number: rng.permutation(n_draws) % N_NODES for number in counted}
        steps = mode.mixed(steps, needed, dealt)[:, np.searchsorted(needed, linear.index)]

        # 3. Carry them to the values, keeping lag weights at unit length, and add the outside part.
        along, across = np.ones((2, n_draws, 1))
        if self._is_on_sphere(linear, kind):
            along, across = _on_sphere((steps**2).sum(axis=1, keepdims=True))
        shifts = self._outside_shifts(mode, linear, sampling)
        outside = rng.standard_normal((n_draws, shifts.shape[1])) @ shifts.T
        return along * linear.value + across * steps @ linear.jacobian.T + outside


def limits_about(
    estimate: Array, errors: NormalMixture, level: float, symmetric: bool = False
) -> Array:
    """Return the estimate and its limits, from the posterior of the distances from it."""
    lower, upper = errors.interval(level)
    if symmetric:
        half_width = (upper - lower) / 2
        lower, upper = -half_width, half_width
    # At a low level, a skewed posterior's central interval could leave out its mode.
    return estimate + np.array([0 * lower, lower.clip(max=0.0), upper.clip(0.0)])


def _variances(jacobian: Array, covariance: Array) -> Array:
    """Return the diagonal of J V J'."""
    return np.einsum("ij,ij->i", jacobian @ covariance, jacobian)


def _scaled_eigh(covariance: Array) -> tuple[Array, Array, Array]:
    """Return the standard deviations, and the eigenvalues and eigenvectors of the correlations.

    The roots in `linalg` use another eigensolver. The root of an eigenvalue near zero magnifies
    the difference in rounding to about 1e-8, which would show in seeded draws and pooled fits.
    """
    scale = np.sqrt(np.maximum(covariance.diagonal(), TINY))
    values, vectors = linalg.eigh(covariance / np.outer(scale, scale), check_finite=False)
    return scale, values, vectors


def covariance_root(covariance: Array) -> Array:
    """Return R with R R' equal to a covariance, which may be singular and badly scaled."""
    scale, values, vectors = _scaled_eigh(covariance)
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def at_least(model: Array, sandwich: Array) -> Array:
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


def _on_sphere(squared_length: Array) -> tuple[Array, Array]:
    """Return the factors of a unit vector and of a tangent step that put their sum on the sphere.

    The data measure w times the slope of f, with normal errors. As in Fieller's (1954) interval
    for a ratio, the step is then the sine of the angle that they leave open, and not its tangent.
    So the unit vector shrinks to the cosine, and a step longer than one is cut to a right angle.
    """
    return np.sqrt((1 - squared_length).clip(0.0)), 1 / np.sqrt(squared_length.clip(1.0))
