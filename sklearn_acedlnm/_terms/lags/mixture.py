"""`Mixture`: an `Ace` of several exposures at once."""

from collections.abc import Sequence, Set
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy import linalg

from ..._common.aliases import Array, Column
from ..._common.arguments import check_integer
from ..._common.docstrings import shared_docs
from ..._frame.exposure import Exposure, Rows, Window
from ..._frame.table import MAX_LAG_BASIS
from ..._saving.state import public, record
from ..._splines import unit_integrals, unit_splines, weight_basis
from ..core.base import Estimates, Sample
from ..core.blocks import Block
from ..core.linearization import Linearization
from ..core.version import Version, repeated
from ..curves.spline import FEWEST_FUNCTIONS
from .ace import AceForm, even_curve, start_shapes
from .exposure_term import Coverage, ExposureTerm, filled_features
from .form import Form
from .lag import DEFAULT_LAG_BASIS, LagTerm, Modifiers


@public
@shared_docs
@dataclass(frozen=True, repr=False)
class Mixture(LagTerm):
    """One curve of several exposures: f(Σₘ ∫ wₘ(l) Xₘ(t - l) dl), with f and each wₘ estimated.

    It is an `Ace` of the standardized columns side by side, whose wₘ² together integrate to one.
    Each wₘ has a smoothness of its own, and may have either sign. `mixture_weights` gives each
    column's part in the index, `lag_weights` its wₘ, and `response_curve` f. Other results take
    a column as ``exposure``, and hold the rest at their mean.

    Parameters
    ----------
    columns : list of column names
        Two or more exposures, in any units. In a wide table, each is a list of its lags' columns.
    {max_lag}
    n_basis : int, default=20
        The number of basis functions for f.
    min_lag : int, default=0
        The shortest lag.
    {by_and_modifier}

    References
    ----------
    Pan, Shin, McGee and Stringer (2025). Estimating associations between cumulative exposure and
    health via generalized distributed lag non-linear models using penalized splines. Biometrics.

    Examples
    --------
    >>> from sklearn_acedlnm import Mixture
    >>> Mixture(["pm25", "o3", "no2"], max_lag=7)
    Mixture(('pm25', 'o3', 'no2'), max_lag=7)
    """

    # As a class variable it is no field, so that ``columns`` comes first.
    column: ClassVar[Column] = property(lambda self: self.columns)  # type: ignore[misc]

    columns: Sequence[Column]
    max_lag: int | None = None
    n_basis: int = 20
    _: KW_ONLY
    min_lag: int = 0
    by: Column | None = None
    modifier: Modifiers = None

    def __post_init__(self) -> None:
        if isinstance(self.columns, Set):  # their order does not matter
            object.__setattr__(self, "columns", sorted(self.columns, key=str))
        super().__post_init__()

    def _columns(self) -> list[Column]:
        if not isinstance(self.columns, tuple) or not 1 < len({*self.columns}) == len(self.columns):
            raise ValueError(
                f"{self!r} needs a list of two or more different columns. For one, use Ace."
            )
        return list(self.columns)

    def _form(self, exposure: Exposure, sample: Sample) -> Form:
        if sample.raw_scale:
            raise ValueError(f'The paper has no criterion for {self!r}. Use laml="stable".')
        n_basis = check_integer(
            self.n_basis, f"n_basis of {self!r}", FEWEST_FUNCTIONS, MAX_LAG_BASIS
        )
        exposures = [sample.rows.exposures[column] for column in self._columns()]
        if len({self._window(each) for each in exposures}) > 1:
            raise ValueError(f"The columns of {self!r} differ in their lags. Give it a max_lag.")
        first, last = self._window(exposure)
        n_lags, n_columns = last + 1 - first, len(exposures)
        n_integrals = exposure.columns.n_integrals or DEFAULT_LAG_BASIS

        # 1. Each column gets an orthonormal basis of w, and a penalty. A window holds no more
        #    numbers than it has lags, so the smoothest of the functions will do.
        basis, penalty = weight_basis(n_integrals)
        basis, penalty = basis[:, :n_lags] / np.sqrt(n_lags), penalty[:n_lags]
        lag_basis = linalg.block_diag(*[basis] * n_columns)
        penalties = linalg.block_diag(*[penalty] * n_columns)[: n_columns if penalty.any() else 0]

        # 2. The search expects the smoothest functions first, so the columns take turns.
        order = np.arange(lag_basis.shape[1]).reshape(n_columns, -1).T.ravel()
        form = MixtureForm(
            first=first,
            last=last,
            centre=0.0,
            origin=0.0,
            spacing=1.0,
            lag_basis=lag_basis[:, order],
            lag_penalties=penalties[:, order],
            curve_basis=np.zeros((0, 0)),
            curve_penalties=np.zeros((1, 0)),
            shared=True,
            names=[each.name for each in exposures],
            means=np.array([each.mean for each in exposures]),
            sds=np.array([_standard_deviation(each, sample) for each in exposures]),
        )

        # 3. As for an `Ace`, place the knots of f so that they hold for every w.
        parts = [form.about(each.name).part(each.window(sample.rows)) for each in exposures]
        reach = float(np.linalg.norm(np.hstack(parts) @ form.lag_basis, axis=1).max())
        curve = even_curve((-reach, reach), 0.0, n_basis)
        return replace(
            form,
            origin=curve.origin,
            spacing=curve.spacing,
            curve_basis=curve.basis,
            curve_penalties=curve.penalty[None],
        )

    def _unmodified(self, sample: Sample) -> ExposureTerm:
        rows = sample.rows
        mixed = [rows.exposures[column] for column in self._columns()]
        form = self._form(mixed[0], sample)
        return MixtureTerm(sample.name, [form], self._by(rows), mixed[0], mixed=mixed)


def _standard_deviation(exposure: Exposure, sample: Sample) -> float:
    values, owners = exposure.seen(sample.rows)
    return float(np.sqrt(np.average((values - exposure.mean) ** 2, weights=sample.weight[owners])))


@record("mixture_form")
@dataclass
class MixtureForm(AceForm):
    """An `AceForm` whose features are the D of several standardized exposures, side by side.

    Where a form takes one exposure's histories, or gives one w, that is the column ``focus``.
    """

    names: list[str]
    means: Array  # (n_columns,)
    sds: Array  # (n_columns,)
    focus: int = 0

    title: ClassVar[str] = "ACE-DLNM of a mixture"

    def about(self, name: str) -> Self:
        return replace(self, focus=self.names.index(name))

    @property
    def _n_integrals(self) -> int:
        """The number of B-splines in each w."""
        return len(self.lag_basis) // len(self.names)

    @property
    def _own(self) -> slice:
        """Where the features of the column ``focus`` are."""
        return slice(self.focus * self._n_integrals, (self.focus + 1) * self._n_integrals)

    @property
    def _constant(self) -> Array:
        n_lags = self.last + 1 - self.first
        return np.tile(n_lags * unit_integrals(self._n_integrals), len(self.names))

    def part(self, window: Window) -> Array:
        """Return the D of the column ``focus``, standardized."""
        integrals = window.integrals(self.first, self.last, self._n_integrals)
        centred = integrals - self.means[self.focus] * self._constant[self._own]
        return centred / self.sds[self.focus]

    def features(self, window: Window) -> Array:
        """Return the features with every other column at its mean."""
        part = self.part(window)
        features = np.zeros((len(part), len(self.lag_basis)))
        features[:, self._own] = part
        return features

    def _starts(self) -> dict[str, Array]:
        """Return each usual shape, in all columns alike."""
        n_columns = len(self.names)
        size = self.lag_basis.shape[1] // n_columns
        starts = {}
        for name, shape in start_shapes(self._n_integrals, False).items():
            start = shape[:size].repeat(n_columns)
            starts[name] = start / np.linalg.norm(start)
        return starts

    def blocks(self, features: Array) -> list[Block]:  # type: ignore[override]
        weights, curve = super().blocks(features)
        weights.penalty_names = self.names
        return [weights, curve]

    def _weight_functions(self, shares: Array) -> Array:
        return unit_splines(self._n_integrals)(shares) @ self.lag_basis[self._own]

    def integrals(self, coef: Array, anchor: Array) -> Linearization:
        """Return ∫ wₘ for each column, with the sign of `weights`."""
        by_spline = self._constant[:, None] * self.lag_basis
        design = by_spline.reshape(len(self.names), self._n_integrals, -1).sum(axis=1)
        return Linearization.linear(self.sign(anchor) * design, coef[: design.shape[1]])


@record("mixture_term")
@dataclass
class MixtureTerm(ExposureTerm):
    """A fitted `Mixture` of the exposures ``mixed``, of which ``exposure`` is the one in focus.

    ``coverages`` has the fields of `Coverage` for each.
    """

    mixed: list[Exposure] = field(default_factory=list)
    coverages: list[Coverage] = field(default_factory=list)

    @property
    def exposures(self) -> list[Exposure]:
        return self.mixed

    def about(self, name: str) -> Self:
        form = self.form.about(name)
        term = replace(self, bases=[form], exposure=self.mixed[form.focus])
        return replace(term, **self.coverages[form.focus])

    def features(self, rows: Rows) -> tuple[Array, Array]:
        parts = [filled_features(self.form.about(e.name).part, e, rows) for e in self.mixed]
        features, unknown = zip(*parts, strict=True)
        return np.hstack(features), np.any(unknown, axis=0)

    def features_under(self, version: Version) -> Array:
        parts = [self._features_of(self.form.about(e.name).part, e, version) for e in self.mixed]
        size = max(map(len, parts))
        return np.hstack([repeated(part, size) for part in parts])

    def _form_blocks(self, rows: Rows) -> list[Block]:
        return self.form.blocks(self.features(rows)[0])

    def solved(self, estimates: Estimates, sample: Sample) -> Self:
        coverages = [self._coverage(exposure, sample.rows) for exposure in self.mixed]
        return replace(super().solved(estimates, sample), coverages=coverages)
