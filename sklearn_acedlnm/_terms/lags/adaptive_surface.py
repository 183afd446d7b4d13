"""The adaptive form of `CrossBasis`: a sum of components, each with a variance of its own.

Heat acts on a few days and at once; cold acts on many, and over weeks. One smoothness for the
whole surface would blur the first and leave the second loose. So the surface is

    psi(x, l) = sum over j and k of s_jk g_jk(x, l),

where j is a part along exposure (a line, or ramps on one side: see `ramps`) and k a part along lag
(fast or slow, and in a cohort also delayed). g_jk is a Gaussian process whose covariance is the
product of the two parts'. Each is written in its leading eigenfunctions, so that it is a block with
a ridge penalty of lambda = 1 / s^2. The solver chooses each s by marginal likelihood, under the
prior of `sd_prior`.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self

import numpy as np
import pandas as pd
from scipy import linalg

from ..._common.aliases import Array
from ..._saving.state import record
from ..core.blocks import Block, DenseBlock, dense_design
from ..curves.ramps import ExposurePart
from .form import Form
from .lagged_functions import lagged_functions

# The size of an effect falls by a factor of e over this many steps: the fast part is over within a
# few, as heat and most pollutants are. In a short window it stays apart from the slow part.
FAST_STEPS, FAST_SHARE = 1.5, 0.15
# For the slow part it is this share of the window, which leaves a sixth of the size at its end.
# Users choose a window in which they expect the effect to die out.
SLOW_SHARE = 0.55
# Chronic disease follows a dose after a latency, so a cohort also has a part that rises and falls.
# It peaks at this share of the window, which leaves it about as small at the end as the slow part.
DELAYED_SHARE = 0.25
# The range of the correlation along log(1 + lag). It is about log 2: lags 0 and 1 are as free to
# differ as lags 1 and 3, or 7 and 15. The slow part is twice as smooth. Were it rough, the data
# would show that a slow effect has no such wiggles, lower its variance, and so shrink its total.
LAG_RANGES = {"fast": 0.7, "slow": 1.4, "delayed": 0.7}
_NEGLIGIBLE = 1e-9  # a function with this share of its component's variance is rounding error

Smoothness = Literal["adaptive", "uniform"]


def check_smoothness(smoothness: object) -> None:
    """Refuse what is not a term's ``smoothness``."""
    if smoothness not in ("adaptive", "uniform"):
        raise ValueError(f'smoothness must be "adaptive" or "uniform"; got {smoothness!r}.')


def lag_parts(n_lags: int, first: int = 0, delayed: bool = False) -> dict[str, Array]:
    """Return each part along lag as (n_lags, n_lags) functions, the largest first.

    The covariance of lags l and m is a(l) a(m) k(|u(l) - u(m)|), with a(l) = exp(-l / tau),
    u(l) = log(1 + l) and the Matern 3/2 correlation k. Early lags may so be large and rough, while
    late ones are small and smooth unless the data insist. System identification calls this a
    stable kernel (Pillonetto and De Nicolao 2010). The sum over the lags has variance one.

    The lags run from ``first``, so a window that starts after a latency is smooth from its start.
    A ``delayed`` part has a(l) = (l + 1/2) exp(-l / tau), which starts near zero.
    """
    if n_lags == 1:
        return {"fast": np.ones((1, 1))}
    lags = np.arange(n_lags)
    u = np.log1p(first + lags)
    decay_times = {"fast": min(FAST_STEPS, FAST_SHARE * n_lags), "slow": SLOW_SHARE * n_lags}
    sizes = {name: np.exp(-lags / tau) for name, tau in decay_times.items()}
    if delayed:
        sizes["delayed"] = (lags + 0.5) * np.exp(-lags / (DELAYED_SHARE * n_lags))
    parts = {}
    for name, size in sizes.items():
        distance = np.sqrt(3) * np.abs(u[:, None] - u) / LAG_RANGES[name]
        covariance = np.outer(size, size) * (1 + distance) * np.exp(-distance)
        values, vectors = np.linalg.eigh(covariance / covariance.sum())
        vectors *= np.where(vectors[0] < 0, -1, 1)  # LAPACK's signs are arbitrary
        parts[name] = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1]
    return parts


@record("adaptive_surface")
@dataclass
class AdaptiveSurface(Form):
    """The sum over lags of the surface, less the design's mean ``centre``.

    Coefficient i multiplies column ``along_exposure[i]`` of the functions of ``parts``, side by
    side, and column ``along_lag[i]`` of ``lag_basis`` (n_lags, n_functions). It belongs to the
    component ``names[components[i]]``.
    """

    parts: list[ExposurePart]
    lag_basis: Array
    along_exposure: Array
    along_lag: Array
    components: Array
    names: list[str]
    centre: Array

    symbols: ClassVar[tuple[str, ...]] = ("psi",)
    title: ClassVar[str] = "Distributed lag non-linear model"

    @classmethod
    def of(
        cls,
        first: int,
        last: int,
        parts: dict[str, ExposurePart],
        size: int,
        outcome_sd: float,
        delayed: bool = False,
        n_leads: int = 0,
    ) -> Self:
        """Return the surface with the ``size`` functions that have most of its prior variance."""
        by_lag = lag_parts(last + 1 - first, first, delayed)
        lag_basis = np.hstack(list(by_lag.values()))

        # Each pair of functions has the product of their shares of its component's variance.
        exposure_shares = np.concatenate([part.variances for part in parts.values()])
        lag_shares = np.concatenate([(f**2).sum(axis=0) / (f**2).sum() for f in by_lag.values()])
        shares = np.outer(exposure_shares, lag_shares)
        first_left_out = np.append(np.sort(shares, axis=None)[::-1], np.zeros(size + 1))[size]
        # Symmetric data give ties, which go or stay together, so that the sign does not matter.
        kept = shares > max(first_left_out * (1 + 1e-6), _NEGLIGIBLE)
        lag_names = np.repeat(list(by_lag), last + 1 - first)

        # Leads are a further part, in which each is independent of the others and of the lags.
        if n_leads:
            ahead = np.eye(n_leads) / np.sqrt(n_leads)
            lag_basis = linalg.block_diag(ahead, lag_basis)
            lag_names = np.append(["leads"] * n_leads, lag_names)
            kept = np.hstack([kept.any(axis=1, keepdims=True).repeat(n_leads, axis=1), kept])
        along_exposure, along_lag = np.nonzero(kept)

        exposure_names = np.repeat(list(parts), [len(part.variances) for part in parts.values()])
        labels = pd.Series(exposure_names[along_exposure]) + ", " + lag_names[along_lag]
        components, names = pd.factorize(labels)
        order = np.argsort(components, kind="stable")
        used, along_lag = np.unique(along_lag, return_inverse=True)
        # Together the components can hardly explain more than all of the outcome's variance.
        unit = outcome_sd / np.sqrt(len(names))
        return cls(
            first=first,
            last=last,
            n_leads=n_leads,
            parts=list(parts.values()),
            lag_basis=unit * lag_basis[:, used],
            along_exposure=along_exposure[order],
            along_lag=along_lag[order],
            components=components[order],
            names=names.tolist(),
            centre=np.zeros(len(order)),
        )

    def centred(self, features: Array, weight: Array) -> Self:
        """Return this surface with a mean of zero over these histories."""
        batches = lagged_functions(self.curve_matrix, features)
        sums = sum(functions @ weight[rows] for rows, functions in batches)
        means = sums @ self.lag_basis / weight.sum()
        return replace(self, centre=means[self.along_exposure, self.along_lag])

    @property
    def penalties(self) -> Array:  # type: ignore[override]
        """A ridge for each component."""
        return (self.components == np.arange(len(self.names))[:, None]).astype(float)

    def curve_matrix(self, values: Array) -> Array:
        return np.hstack([part.matrix(values) for part in self.parts])

    def surface(self) -> Array:
        functions = np.arange(sum(len(part.variances) for part in self.parts))
        by_lag = self.lag_basis[self.n_leads :, None, self.along_lag]
        return by_lag * (functions[:, None] == self.along_exposure)

    def design(self, features: Array) -> Array:
        design = np.empty((len(features), len(self.centre)))
        for rows, functions in lagged_functions(self.curve_matrix, features):
            products = self.lag_basis.T @ functions
            design[rows] = products[self.along_exposure, self.along_lag].T - self.centre
        return design

    def effect(self, features: Array, coef: Array) -> Array:
        table = np.zeros((sum(len(p.variances) for p in self.parts), self.lag_basis.shape[1]))
        table[self.along_exposure, self.along_lag] = coef
        by_lag = table @ self.lag_basis.T
        batches = lagged_functions(self.curve_matrix, features)
        sums = [np.tensordot(by_lag, functions) for _, functions in batches]
        return np.concatenate([np.zeros(0), *sums]) - self.centre @ coef

    def blocks(self, features: Array) -> list[Block]:
        design = dense_design(self.design, features)
        return [DenseBlock(self.penalties, design, role="components", penalty_names=self.names)]
