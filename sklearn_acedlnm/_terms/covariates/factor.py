"""`Factor` and `RandomEffect`: an effect for each level."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ..._common.aliases import Array, Column
from ..._common.arguments import check_positive
from ..._frame.exposure import Categories, Levels, Rows, categories_of
from ..._saving.state import public, record
from ..core.base import FittedTerm, Sample, Variable
from ..core.basis import Basis
from ..core.blocks import Block, IndexBlock, Role
from ..core.linearization import Linearization
from .covariate import Covariate, CovariateTerm
from .random_curves import RandomCurves


@public
@dataclass(frozen=True, repr=False)
class Factor(Covariate):
    """One free effect for each level, against the first. An unseen level is an error.

    Parameters
    ----------
    column : column name
        Any labels. The first level is a categorical's first category, else the least. A list
        of columns gives a level to each combination.
    calendar : {"hour", "weekday", "month", "year"}, default=None
        Take this part of a column of dates as the label. A time in numbers has hours and weekdays
        if ``step="day"`` or the like says what they count.
    by : column name, default=None
        Fit the effects apart for each level of this column.

    Examples
    --------
    >>> from sklearn_acedlnm import Factor
    >>> Factor("dow")
    Factor('dow')
    >>> Factor("date", calendar="weekday")
    Factor('date', calendar='weekday')
    """

    column: Column
    _: KW_ONLY
    calendar: str | None = None
    by: Column | None = None

    def _levels(self, rows: Rows) -> Categories:
        if self.calendar is None:
            return categories_of(rows, self.column, repr(self))
        return Levels.of_calendar(rows, self.column, self.calendar, repr(self))

    def _inputs(self, rows: Rows) -> list[Variable]:
        return [self._levels(rows)]

    def _intercepts(self, rows: Rows) -> Categories | None:
        return self._levels(rows) if self.by is None else None

    def _intercepts_are_by_value(self) -> bool:
        return self.calendar is None

    def _basis(self, inputs: list[Categories], sample: Sample, offered: Rows) -> Basis:
        return LevelBasis.learn(inputs[0], sample, random=False)


@public
@dataclass(frozen=True, repr=False)
class RandomEffect(Covariate):
    """A normal random intercept for each level, or a random slope or curve.

    An unseen level gets zero, and its variance widens the intervals of its predictions.

    Parameters
    ----------
    column : column name
        Any labels, such as sites.
    term : Linear, Smooth, Cyclic or Factor, default=None
        In place of an intercept, each level gets this term's coefficients, shrunk towards zero.
        Each function of its basis has a variance of its own, so keep the basis small. List the
        common term too: the levels then depart from it as far as their data show.
    sd : float, default=None
        The standard deviation on the link scale, of the intercepts or of each function's part; for
        "gaussian", in standard deviations of y. None estimates it. That takes the levels' effects
        to be unrelated to their exposures, and credits an exposure with whatever else differs
        between them. A wide ``sd`` avoids that, and still keeps sparse levels finite.

    Examples
    --------
    >>> from sklearn_acedlnm import RandomEffect
    >>> RandomEffect("site")
    RandomEffect('site')
    >>> from sklearn_acedlnm import Linear
    >>> RandomEffect("site", term=Linear("humidity"))
    RandomEffect('site', term=Linear('humidity'))
    """

    column: Column
    _: KW_ONLY
    term: Covariate | None = None
    sd: float | None = None

    def _levels(self, rows: Rows) -> Categories:
        return categories_of(rows, self.column, repr(self))

    def _inputs(self, rows: Rows) -> list[Variable]:
        if self.term is None:
            return [self._levels(rows)]
        is_plain = isinstance(self.term, Covariate) and not isinstance(self.term, RandomEffect)
        if not is_plain or getattr(self.term, "by", None) is not None:
            raise ValueError(
                f"term of {self!r} must be None or a covariate without by=, such as Linear('x')."
            )
        return [self._levels(rows), *self.term._inputs(rows)]

    def _intercepts(self, rows: Rows) -> Categories | None:
        return self._levels(rows) if self.term is None else None

    def _identity(self, rows: Rows) -> Hashable:
        return super()._identity(rows), None if self.term is None else self.term._identity(rows)

    def _name(self, rows: Rows) -> str:
        if self.term is None:
            return super()._name(rows)
        return f"RandomEffect({self.term._name(rows)} | {self._levels(rows).name})"

    def _fixed_smoothing(self, fitted: FittedTerm, sample: Sample) -> dict[str, float]:
        """Return, by name, the lambdas that ``sd`` fixes."""
        if self.sd is None:
            return {}
        sd = check_positive(self.sd, f"sd of {self!r}")
        if sample.family is not None and sample.family.link_name == "identity":
            sd *= sample.outcome_sd
        labels = fitted.labels if isinstance(fitted, RandomCurves) else [fitted.name]
        return dict.fromkeys(labels, 1 / sd**2)

    def _learn(self, sample: Sample) -> FittedTerm:
        if self.term is None:
            return super()._learn(sample)
        common = self.term._learn(sample)
        assert isinstance(common, CovariateTerm)
        return RandomCurves.learn(common, self._levels(sample.rows), sample)

    def _intercepts_are_free(self) -> bool:
        return False

    def _basis(self, inputs: list[Categories], sample: Sample, offered: Rows) -> Basis:
        return LevelBasis.learn(inputs[0], sample, random=True)


@record("level_basis")
@dataclass
class LevelBasis(Basis):
    """One effect for each level: shrunk to zero if ``random``, else against the first level.

    A negative code has no effect. ``shares`` is each coefficient's part of the training rows.
    """

    n_levels: int
    random: bool
    shares: Array  # (n_coef,)

    @classmethod
    def learn(cls, variable: Categories, sample: Sample, random: bool) -> "LevelBasis":
        totals = np.bincount(variable.read(sample.rows), sample.weight, len(variable))
        with_coefficient = totals if random else totals[1:]
        return cls(len(variable), random, with_coefficient / totals.sum())

    def _columns(self, codes: Array) -> tuple[Array, Array]:
        """Return each row's column of the design, and its entry: 1, or 0 if it has no effect."""
        column = codes.astype(np.int32)
        if not self.random:
            column -= 1  # the first level is the reference
        return np.maximum(column, 0), (column >= 0).astype(float)

    def design(self, features: Array) -> Array:
        column, values = self._columns(features)
        return (column[:, None] == np.arange(len(self.shares))) * values[:, None]

    def blocks(self, features: Array) -> list[Block]:
        n_penalties = 1 if self.random else 0  # a ridge, whose λ is one over the variance
        penalties = np.ones((n_penalties, len(self.shares)))
        role: Role = "random effect" if self.random else "covariate"
        column, values = self._columns(features)
        return [IndexBlock(penalties, column, values.astype(np.int8), role=role)]  # 0 or 1

    def linearize(self, features: Array, coef: Array) -> Linearization:
        column, values = self._columns(features)
        touched = np.unique(column)  # a large factor has far more levels than these rows
        jacobian = (column[:, None] == touched) * values[:, None]
        return Linearization(coef[column] * values, jacobian, touched)

    def effect(self, features: Array, coef: Array) -> Array:
        column, values = self._columns(features)
        return coef[column] * values

    def mean_effect(self, coef: Array) -> Linearization:
        return Linearization.linear(self.shares[None], coef)
