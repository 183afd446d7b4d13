"""`CrossBasis`: a surface in exposure and lag, summed over lags."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import linalg

from ..._common.aliases import Array, Column
from ..._common.arguments import check_integer
from ..._common.docstrings import shared_docs
from ..._frame.exposure import Exposure, Rows, quantiles
from ..._frame.table import check_cells
from ..._saving.state import public, record
from ..._splines import diagonalize, difference_matrix, orthogonal_complement, unit_splines
from ..core.base import RequestedSize, Sample, valid_size
from ..core.basis import Basis
from ..core.blocks import Block, DenseBlock, dense_design, product_penalties
from ..curves.chosen_bases import ChosenBasis
from ..curves.ramps import exposure_parts
from ..curves.spline import (
    FEWEST_FUNCTIONS,
    KNOT_MARGIN,
    MAX_MARGIN,
    SplineBasis,
    UnpenalizedBasis,
    even_knots,
    learn_chosen,
)
from .adaptive_surface import AdaptiveSurface, Smoothness, check_smoothness
from .distributed_lag import lag_matrix
from .form import Form, with_leads
from .lag import LagTerm, Modifiers, offered_values
from .lagged_functions import lagged_functions


@public
@shared_docs
@dataclass(frozen=True, repr=False)
class CrossBasis(LagTerm):
    """A distributed lag non-linear model: each lag has its own curve, and the curves add up.

    Heat may so act within days and cold over weeks. With both bases chosen this is the classical
    cross-basis. With neither, the data decide how smooth each part of the surface is. Beside one
    chosen basis, the other margin is a P-spline.

    Parameters
    ----------
    {lag_column}
    {max_lag}
    min_lag : int, default=0
        The shortest lag. A negative one adds leads, as negative controls: `rate_ratio` shows them
        by lag, and overall ratios and burdens leave them out. Unless ``lag_basis`` spans them,
        they are not smoothed towards the lags.
    basis, lag_basis : one of `bases`, default=None
        Unpenalized bases along exposure and along lag.
    n_basis : (int, int), default=(10, 10)
        The sizes of penalized margins, along exposure and along lag. Along lag, no more functions
        are used than there are lags. An adaptive surface has as many coefficients as their product,
        at most.
    {by_and_modifier}
    {first_lag}
    smoothness : {"adaptive", "uniform"}, default="adaptive"
        "adaptive" gives high and low exposures, and fast and slow effects, each their own variance,
        and expects an effect to fade towards ``max_lag``. "uniform" is a P-spline on even knots
        with one penalty along exposure and one along lag, which blurs what is sharp. It has no
        effect beside a chosen basis.

    References
    ----------
    Gasparrini, Armstrong and Kenward (2010). Distributed lag non-linear models. Statistics in
    Medicine. Gasparrini, Scheipl, Armstrong and Kenward (2017). A penalized framework for
    distributed lag non-linear models. Biometrics.

    Examples
    --------
    >>> from sklearn_acedlnm import CrossBasis
    >>> CrossBasis("temp", max_lag=21)
    CrossBasis('temp', max_lag=21)
    """

    max_lag: int | None = None
    min_lag: int = 0
    basis: ChosenBasis | None = None
    lag_basis: ChosenBasis | None = None
    n_basis: Sequence[int] = (10, 10)
    _: KW_ONLY
    by: Column | None = None
    modifier: Modifiers = None
    first_lag: int = 0
    smoothness: Smoothness = "adaptive"

    _takes_leads = True

    def __setstate__(self, state: dict[str, object]) -> None:
        # A penalized surface that was saved before there was a choice was uniform.
        if "smoothness" not in state and state["basis"] is None and state["lag_basis"] is None:
            state = {**state, "smoothness": "uniform"}
        super().__setstate__(state)

    @property
    def _is_adaptive(self) -> bool:
        return self.smoothness == "adaptive" and self.basis is None and self.lag_basis is None

    def _size(self, rows: Rows) -> RequestedSize:
        if self.basis or self.lag_basis or not valid_size(self.n_basis, MAX_MARGIN):
            return RequestedSize(0, dense=True)
        first, last = self._window(rows.exposures[self.column])
        along_exposure, along_lag = np.broadcast_to(self.n_basis, 2).tolist()
        return RequestedSize((along_exposure - 1) * min(along_lag, last + 1 - first), dense=True)

    def _form(self, exposure: Exposure, sample: Sample) -> Form:
        if np.shape(self.n_basis) != (2,):
            raise ValueError(f"n_basis must be (along exposure, along lag); got {self.n_basis!r}.")
        check_smoothness(self.smoothness)
        if self._is_adaptive:
            return self._adaptive_form(exposure, sample)
        return self._product_form(exposure, sample)

    def _adaptive_form(self, exposure: Exposure, sample: Sample) -> AdaptiveSurface:
        first, last = self._window(exposure)
        along_exposure = self._size_along_exposure()
        size = along_exposure * self._size_along_lag(last + 1 - first)
        check_cells(len(sample.rows), size, "Lower n_basis.")
        # As many knots on each side as a uniform spline of that size has intervals.
        seen, owners = exposure.seen(sample.rows)
        parts = exposure_parts(seen, sample.weight[owners], n_knots=along_exposure - 3)
        form = AdaptiveSurface.of(
            first, last, parts, size, sample.outcome_sd, exposure.of_people, self._n_leads()
        )
        return form.centred(form.features(exposure.window(sample.rows)), sample.weight)

    def _size_along_exposure(self) -> int:
        return check_integer(
            self.n_basis[0], "n_basis along exposure", FEWEST_FUNCTIONS, MAX_MARGIN
        )

    def _size_along_lag(self, n_lags: int) -> int:
        return min(check_integer(self.n_basis[1], "n_basis along lag", 1, MAX_MARGIN), n_lags)

    def _product_form(self, exposure: Exposure, sample: Sample) -> "CrossBasisForm":
        first, last = self._window(exposure)
        window, n_leads = exposure.window(sample.rows), self._n_leads()
        lags = with_leads(window.lags(first, last), window, n_leads)
        margin, exposure_penalty = self._exposure_margin(exposure, sample, lags)
        lag_basis, lag_penalty = self._lag_margin(first, last)
        check_cells(len(lags), len(exposure_penalty) * len(lag_penalty), "Lower n_basis.")
        both = product_penalties(exposure_penalty, lag_penalty)
        penalties = both[both.any(axis=1)]  # a chosen margin has none
        form = CrossBasisForm(
            first, last, margin, lag_basis, penalties, np.zeros(1), n_leads=n_leads
        )
        return replace(form, centre=form.mean_design(lags, sample.weight))

    def _exposure_margin(
        self, exposure: Exposure, sample: Sample, lags: Array
    ) -> tuple[Basis, Array]:
        """Return the margin and its diagonal penalty. The intercept absorbs its constant."""
        low, high = float(lags.min()), float(lags.max())
        if self.basis is not None:
            values = offered_values(exposure, sample, lags)
            fitted = learn_chosen(self.basis, values, f"basis of {self!r}")
            no_penalty = np.zeros(fitted.matrix(values[:1]).shape[1])
            scale = UnpenalizedBasis.learn(fitted, quantiles(values[~np.isnan(values)])).scale
            return UnpenalizedBasis(fitted, no_penalty, scale=scale), no_penalty
        size = self._size_along_exposure()
        # A P-spline. B-splines sum to one, so equal coefficients are the constant: leave it out.
        # The second differences then spare one direction, the line.
        centred = orthogonal_complement(np.ones(size))
        rotation, penalty = diagonalize(centred, difference_matrix(size), 1)
        knots = even_knots(low, high, size - 3)
        return SplineBasis(*knots, low, high, "linear", rotation, penalty[None]), penalty

    def _lag_margin(self, first: int, last: int) -> tuple[Array, Array]:
        """Return the margin's values at the whole lags, and its diagonal penalty."""
        if self.lag_basis is not None:
            matrix = lag_matrix(self, first - self._n_leads(), last)
            return matrix, np.zeros(matrix.shape[1])
        n_lags = last + 1 - first
        size = self._size_along_lag(n_lags)
        # A P-spline, whose second differences spare two directions: the constant and the line.
        rotation, penalty = diagonalize(np.eye(size), difference_matrix(size), 2)
        lags = (np.linspace(0, 1, n_lags) + KNOT_MARGIN) / (1 + 2 * KNOT_MARGIN)
        matrix, n_leads = unit_splines(size)(lags) @ rotation, self._n_leads()
        if n_leads:  # each has a curve of its own
            return linalg.block_diag(np.eye(n_leads), matrix), np.pad(penalty, (n_leads, 0))
        return matrix, penalty


@record("cross_basis_form")
@dataclass
class CrossBasisForm(Form):
    """The sum over lags of a surface psi(exposure, lag) (Gasparrini, Armstrong and Kenward 2010).

    With R the functions of ``margin`` and C those of ``lag_basis``, the design is

        design[t, (j, k)] = Σ_l R_j(X(t - l)) C_k(l) - centre[(j, k)],

    where k runs fastest. Each margin is rotated so that its penalty is diagonal, which makes both
    penalties of the product diagonal.
    """

    margin: Basis
    lag_basis: Array  # (n_leads + n_lags, n_lag_functions)
    penalties: Array  # (n_penalized_margins, n_coef)
    centre: Array  # (n_coef,): the mean of each column in training

    symbols: ClassVar[tuple[str, ...]] = ("psi",)

    @property
    def title(self) -> str:  # type: ignore[override]
        return "DRF-DLNM" if len(self.penalties) else "Distributed lag non-linear model"

    def curve_matrix(self, values: Array) -> Array:
        return self.margin.design(values) / self.unit()

    def unit(self) -> float:
        return self.margin.unit()

    def surface(self) -> Array:
        identity = np.eye(self.penalties.shape[1] // self.lag_basis.shape[1])
        return self.unit() * np.kron(identity, self.lag_basis[self.n_leads :, None, :])

    def straight_beyond(self) -> Self:
        return replace(self, margin=self.margin.straight_beyond())

    def design(self, features: Array) -> Array:
        design = np.empty((len(features), self.penalties.shape[1]))
        for rows, margin in lagged_functions(self.margin.design, features):
            product = self.lag_basis.T @ margin
            design[rows] = (product.reshape(design.shape[1], -1) - self.centre[:, None]).T
        return design

    def mean_design(self, features: Array, weight: Array) -> Array:
        """Return the weighted mean of `design` over the rows, without forming it."""
        batches = lagged_functions(self.margin.design, features)
        sums = sum(margin @ weight[rows] for rows, margin in batches)
        return (sums @ self.lag_basis).ravel() / weight.sum() - self.centre

    def effect(self, features: Array, coef: Array) -> Array:
        # Each lag's curve has coefficients of its own in the margin; add up the curves.
        by_lag = self.lag_basis @ coef.reshape(-1, self.lag_basis.shape[1]).T
        parts = [self.margin.effect(x, own) for x, own in zip(features.T, by_lag, strict=True)]
        return np.sum(parts, axis=0) - self.centre @ coef

    def blocks(self, features: Array) -> list[Block]:
        design, margins = dense_design(self.design, features), ("exposure", "lag")
        return [DenseBlock(self.penalties, design, role="exposure", penalty_names=margins)]
