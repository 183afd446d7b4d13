"""What the lag terms share: a form of one exposure's history, by level and along a modifier."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, cast

import numpy as np

from .._arguments import check_integer
from .._frame.dates import to_dates
from .._frame.exposure import Exposure, Numbers, Rows, Window, quantiles
from .._state import record
from .._typing import Array
from .base import Estimates, FittedTerm, Sample, Term
from .basis import Basis, BasisTerm, Variable, by_variable, evaluate, level_rows
from .blocks import Block, CurveBlock, DenseBlock, LagBlock, SplineBlock
from .linear import LinearBasis
from .linearization import Linearization, total

DEFAULT_LAG_BASIS = 20  # where no LagIntegralTransformer has set the size

_SLAB_ROWS = 50_000  # whose features are held at once


@dataclass(frozen=True, repr=False)
class LagTerm(Term):
    """A term of an exposure's history. Its fields include ``by`` and ``modifier``."""

    column: Any
    # With no annotation these are no fields, so that each term can put them after its own.
    by = cast(Any, None)
    modifier = cast(Any, None)

    def _lags(self, longest: int) -> tuple[int, int]:
        """Return the first and the last lag; a ``max_lag`` of None is ``longest``."""
        max_lag, min_lag = getattr(self, "max_lag", None), getattr(self, "min_lag", 0)
        last = longest if max_lag is None else check_integer(max_lag, f"max_lag of {self!r}", 0)
        first = check_integer(min_lag, f"min_lag of {self!r}", 0)
        if first > last:
            raise ValueError(
                f"min_lag of {self!r} is above its max_lag of {last}. Lower the one or raise the "
                "other."
            )
        return first, last

    def _window(self, exposure: Exposure) -> tuple[int, int]:
        """Return `_lags`, which the exposure's columns must reach."""
        first, last = self._lags(exposure.columns.max_lag)
        if last > exposure.columns.max_lag:
            remedy = "List more columns" if exposure.names else "Raise that of the interpolator"
            raise ValueError(
                f"{self!r} needs lags up to {last}, but {exposure.name!r} has only "
                f"max_lag={exposure.columns.max_lag}. {remedy}, or shorten the term."
            )
        return first, last

    def _variables(self, rows: Rows) -> list[Variable]:
        return [each for each in (self._by(rows), self._modifier(rows)) if each is not None]

    def _by(self, rows: Rows) -> Any:
        return by_variable(rows, self.by, repr(self))

    def _modifier(self, rows: Rows) -> Numbers | None:
        column = self.modifier
        return None if column is None else Numbers.of(rows, column, f"modifier of {self!r}")

    def _identity(self, rows: Rows) -> Hashable:
        exposure = rows.exposures[self.column]
        basis = repr(getattr(self, "basis", None))  # such as a threshold for cold, one for heat
        return super()._identity(rows), exposure.name, self._window(exposure), basis

    def _repeat_advice(self) -> str:
        return super()._repeat_advice().removesuffix(".") + ", or give them different lags."

    def _name(self, rows: Rows) -> str:
        return rows.exposures[self.column].name

    @abstractmethod
    def _form(self, exposure: Exposure, sample: Sample) -> "Form":
        """Check the settings, and return the form for these rows."""

    def _learn(self, sample: Sample) -> FittedTerm:
        rows, exposure = sample.rows, sample.rows.exposures[self.column]
        term = ExposureTerm(sample.name, [self._form(exposure, sample)], self._by(rows), exposure)
        modifier = self._modifier(rows)
        if modifier is None:
            return term
        values = modifier.read(rows)
        if np.ptp(values) == 0:
            raise ValueError(f"The modifier of {self!r} is constant over the usable rows.")
        slope = LinearBasis.learn(values, sample.weight)
        return replace(term, modifier=Modifier(modifier, slope, quantiles(values)))


def offered_values(exposure: Exposure, sample: Sample, lags: Array) -> Array:
    """Return the exposures that place a chosen basis: as in R, those of every row of X."""
    values = exposure.observed(sample.rows.everything).ravel()
    ends = np.array([lags.min(), lags.max()])
    return np.append(values, ends[(ends < np.nanmin(values)) | (ends > np.nanmax(values))])


@dataclass
class Form(Basis):
    """A basis of an exposure's history over lags ``first`` to ``last``."""

    first: int
    last: int

    title: ClassVar[str]

    @property
    def span(self) -> tuple[int, int]:
        """Return the first and the last lag that can have an effect."""
        return self.first, self.last

    def features(self, window: Window) -> Array:
        return window.lags(self.first, self.last)

    def training_blocks(self, window: Window) -> list[Block]:
        """Return the `blocks` of histories that are all complete."""
        return self.blocks(self.features(window))

    def window_means(self, window: Window) -> Array:
        """Return the steady exposures that these histories are most like."""
        return window.lags(self.first, self.last).mean(axis=1)

    def curve_matrix(self, values: Array) -> Array | None:
        """Return a basis in which the curve of a sustained exposure is exact, if there is one."""
        return None

    def mean_row(self, features: Array, weight: Array, coef: Array) -> Linearization:
        """Return the weighted sum of `linearize` over the rows."""
        return weight[None] @ self.linearize(features, coef)

    def is_centred(self) -> bool:
        """Say whether the mean effect in training is zero, whatever the coefficients."""
        return True

    def shared_blocks(self) -> int:
        """Return how many of the first blocks serve all levels."""
        return 0


class SingleIndexForm(Form):
    """A curve f of one weighted sum of the history, the cumulative exposure.

    That sum's sign and scale are conventions, which the coefficients ``anchor`` settle.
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


@record("modifier")
@dataclass
class Modifier:
    """A column along which an effect changes linearly, from the effect at its mean."""

    variable: Numbers
    slope: LinearBasis
    quantiles: Array

    def scaled(self, values: Array) -> Array:
        return np.nan_to_num(self.slope.design(values)[:, 0])

    def text(self, value: float) -> str:
        """Return a value as the user would write it."""
        return (
            f"{to_dates(np.array([value]))[0]:%Y-%m-%d}"
            if self.variable.is_date
            else f"{value:.4g}"
        )


@record("exposure_term")
@dataclass
class ExposureTerm(BasisTerm):
    """A fitted lag term, with what training saw of it.

    ``cumulative_quantiles`` is by level, for a `SingleIndexForm`. ``window_range`` holds the least
    and greatest mean of a window, and ``mean`` is the term's mean over the rows. With ``by``, each
    level also has its own ``level_quantiles`` of the exposure and ``level_window_ranges``.
    """

    exposure: Exposure
    modifier: Modifier | None = None
    cumulative_quantiles: list[Array] = field(default_factory=list)
    window_range: tuple[float, float] = (-np.inf, np.inf)
    mean: Linearization = field(default_factory=lambda: Linearization.of(np.zeros(1)))
    level_quantiles: list[Array] = field(default_factory=list)
    level_window_ranges: list[tuple[float, float]] = field(default_factory=list)

    @property
    def form(self) -> Any:
        return self.bases[0]

    @property
    def variables(self) -> list[Variable]:
        both = (self.by, None if self.modifier is None else self.modifier.variable)
        return [each for each in both if each is not None]

    def main_labels(self, level: int) -> list[str]:
        return [
            f"{symbol}({self.name})" + self._suffix(level) * (k >= self.form.shared_blocks())
            for k, symbol in enumerate(self.form.symbols)
        ]

    def modifier_labels(self, level: int) -> list[str]:
        """Return `main_labels` with the last block replaced by its slope along the modifier."""
        assert self.modifier is not None
        *first, last = self.main_labels(level)
        return [*first, f"{last}:{self.modifier.variable.name}"]

    def labels(self, level: int) -> list[str]:
        slope = [] if self.modifier is None else self.modifier_labels(level)[-1:]
        return self.main_labels(level) + slope

    def features(self, rows: Rows) -> tuple[Array, Array]:
        """Return the rows' features, and where the training mean had to stand in for history."""
        features = self.form.features(self.exposure.window(rows))
        unknown = np.isnan(features if features.ndim == 1 else features.sum(axis=1))
        if unknown.any():
            features = features.copy()
            features[unknown] = self.form.features(self.exposure.filled(rows[unknown]))
        return features, unknown

    def modifier_values(self, rows: Rows) -> Array | None:
        return None if self.modifier is None else self.modifier.variable.read(rows)

    def blocks(self, rows: Rows) -> dict[str, Block]:
        template = self.form.training_blocks(self.exposure.window(rows))
        if self.modifier is not None:
            multiplier = self.modifier.scaled(self.modifier.variable.read(rows))
            template.append(_multiplied(template[-1], multiplier))
        levels, blocks = self._levels(rows), dict[str, Block]()
        for k, block in enumerate(template):
            for code, level in enumerate(levels):
                labels = self.labels(code)
                if labels[k] not in blocks:
                    own = replace(block, level=level if k >= self.form.shared_blocks() else None)
                    if isinstance(own, CurveBlock):
                        weights = blocks[labels[0]]
                        assert isinstance(weights, LagBlock)
                        own.lag = weights
                    blocks[labels[k]] = own
        return blocks

    def combine(
        self, part: Callable[[Array], Linearization], coef: Array, level: int, modifier: Any
    ) -> Linearization:
        """Apply ``part`` to a level's coefficients, and add the same of their modification."""
        index = self.index(self.main_labels(level))
        result = part(coef[index]).within(index)
        if self.modifier is None or modifier is None:
            return result
        index = self.index(self.modifier_labels(level))
        scaled = self.modifier.scaled(np.atleast_1d(modifier))
        return result + part(coef[index]).within(index) * scaled

    def at(
        self, features: Array, coef: Array, level: int, modifier: Any, derivatives: bool = True
    ) -> Linearization:
        """Return the term for these features; ``modifier`` is a value, one a row, or None."""
        return self.combine(
            lambda own: evaluate(self.form, features, own, derivatives), coef, level, modifier
        )

    def _level_effect(self, rows: Rows, coef: Array, level: int, derivatives: bool) -> Any:
        return self.at(self.features(rows)[0], coef, level, self.modifier_values(rows), derivatives)

    def own(self, coef: Array, level: int) -> Array:
        """Return a level's coefficients, without those of the modifier."""
        return coef[self.index(self.main_labels(level))]

    def solved(self, estimates: Estimates, sample: Sample) -> Self:
        term, rows, coef = super().solved(estimates, sample), sample.rows, estimates.coef
        form, total_weight = self.form, sample.weight.sum()
        centred = form.is_centred() and self.n_levels == 1 and self.modifier is None
        seen, means, ranges, observed = [], [self.mean], [], []
        for level, which in level_rows(self.codes(rows)):
            cumulative, averages = [], []
            for slab in np.array_split(which, len(which) // _SLAB_ROWS + 1):
                features = self.features(rows[slab])[0]
                averages.append(form.window_means(self.exposure.window(rows[slab])))
                if isinstance(form, SingleIndexForm):
                    cumulative.append(form.cumulative(features, term.own(coef, level)))
                shares = sample.weight[slab] / total_weight
                parts = [] if centred else [(self.main_labels(level), shares)]
                if self.modifier is not None:
                    scaled = self.modifier.scaled(self.modifier.variable.read(rows[slab]))
                    parts.append((self.modifier_labels(level), shares * scaled))
                for labels, weight in parts:
                    index = term.index(labels)
                    means.append(form.mean_row(features, weight, coef[index]).within(index))
            if cumulative:
                cumulative = [np.concatenate(cumulative)]  # frees the parts, at the peak of memory
                seen.append(quantiles(cumulative[0]))
            ranges.append((float(min(map(np.min, averages))), float(max(map(np.max, averages)))))
            if self.by is not None:
                observed.append(quantiles(self.exposure.observed(rows[which]).ravel()))
        return replace(
            term,
            cumulative_quantiles=seen,
            window_range=(float(np.min(ranges)), float(np.max(ranges))),
            mean=total(means).merged(),
            level_quantiles=observed,
            level_window_ranges=[] if self.by is None else ranges,
        )


def _multiplied(block: Block, multiplier: Array) -> Block:
    if isinstance(block, DenseBlock):
        return replace(block, matrix=block.matrix * multiplier[:, None])
    if isinstance(block, SplineBlock):
        return replace(block, values=block.values * multiplier[:, None])
    assert isinstance(block, CurveBlock)
    return replace(block, multiplier=multiplier)
