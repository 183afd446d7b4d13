"""`Smooth`: a curve of one covariate."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np

from ..._common.aliases import Column
from ..._common.arguments import check_integer
from ..._frame.exposure import Numbers, Rows, following
from ..._frame.table import MAX_BASIS
from ..._saving.state import public
from ..core.base import FittedTerm, Sample
from ..core.basis import level_rows
from ..curves.chosen_bases import ChosenBasis
from ..curves.spline import (
    FEWEST_FUNCTIONS,
    Outside,
    SplineBasis,
    UnpenalizedBasis,
    learn_chosen,
    refuse_knots_on_dates,
)
from .covariate import Covariate, CovariateTerm

CurveBasis = SplineBasis | UnpenalizedBasis

_TIME_NAMES = ("time", "date", "year")

# When a column of numbers counts as time. These are judgements, and lenient ones: they decide only
# whether the curve stays level outside its range, and ``extrapolate`` overrules them.
_MOST_STEPS = 2000  # steps along the series that are looked at
_FEWEST_STEPS = 5  # fewer could be even by chance
_STEP_TOLERANCE = 0.01  # how far a step may differ from the median one, as a share of it
_FEWEST_STEPS_SPANNED = 12  # months and weekdays advance evenly too, but span fewer steps


@public
@dataclass(frozen=True, repr=False)
class Smooth(Covariate):
    """A smooth curve: a cubic B-spline on even knots. On dates, a trend.

    Parameters
    ----------
    column : column name
        Numbers or dates.
    n_basis : int, default=10
        The number of basis functions, which limits how wiggly the curve can be.
    penalized : bool, default=True
        Whether to choose the smoothness from the data. If False, all ``n_basis - 1`` degrees
        of freedom are used.
    extrapolate : {"auto", "level", "linear"}, default="auto"
        What the curve does outside its training range. "auto" keeps a smooth of time level and
        lets any other go on linearly. Time is a column of dates, a column named time, date or
        year, or numbers that advance evenly along the exposure series.
    by : column name, default=None
        Fit one curve for each level of this column, such as each site. The levels get a
        `Factor` too, unless a term gives them intercepts already.
    basis : one of `bases`, default=None
        An unpenalized basis, such as ``NaturalSpline(df=98)``, in place of ``n_basis``. Its
        default knots and bounds come from all rows of X, as in R.
    intercepts : bool, default=True
        With False, the levels of ``by`` get no `Factor`. Their curves have one basis, and all start
        from zero at its low end. That is R's ``ns(day, 3):factor(year)``.

    Examples
    --------
    >>> from sklearn_acedlnm import Smooth
    >>> Smooth("date", n_basis=100)
    Smooth('date', n_basis=100)
    """

    column: Column
    n_basis: int = 10
    penalized: bool = True
    extrapolate: Literal["auto", "level", "linear"] = "auto"
    _: KW_ONLY
    by: Column | None = None
    basis: ChosenBasis | None = None
    intercepts: bool = True

    def _learn(self, sample: Sample) -> FittedTerm:
        if not isinstance(self.intercepts, bool | np.bool_):
            raise ValueError(f"intercepts of {self!r} must be True or False.")
        term = super()._learn(sample)
        assert isinstance(term, CovariateTerm)
        if self.intercepts or term.by is None:
            return term
        shared = self._basis(self._inputs(sample.rows), sample, sample.rows.everything).uncentred()
        values = term.features(sample.rows)
        mean_rows = [
            np.average(shared.design(values[which]), axis=0, weights=sample.weight[which])
            for _, which in level_rows(term.codes(sample.rows))
        ]
        return replace(term, bases=[shared] * term.n_levels, mean_rows=mean_rows)

    def _basis(self, inputs: list[Any], sample: Sample, offered: Rows) -> CurveBasis:
        (variable,) = inputs
        values = variable.read(sample.rows)
        if self.extrapolate not in ("auto", "level", "linear"):
            raise ValueError(f'extrapolate of {self!r} must be "auto", "level" or "linear".')
        outside = self.extrapolate
        if outside == "auto":
            outside = "level" if _is_time(variable, sample.rows) else "linear"
        if self.basis is not None:
            return self._chosen(variable, sample, offered, outside)
        n_basis = check_integer(self.n_basis, f"n_basis of {self!r}", FEWEST_FUNCTIONS, MAX_BASIS)
        spline = SplineBasis.learn(values, sample.weight, n_basis, outside)
        return spline if self.penalized else replace(spline, penalties=spline.penalties[:0])

    def _chosen(
        self, variable: Numbers, sample: Sample, offered: Rows, outside: Outside
    ) -> CurveBasis:
        assert self.basis is not None
        refuse_knots_on_dates(self, self.basis, variable)
        fitted = learn_chosen(self.basis, variable.read(offered), f"The basis of {self!r}")
        values = variable.read(sample.rows)
        basis = UnpenalizedBasis.learn(fitted, values, sample.weight)
        if outside == "level":
            return replace(basis, low=float(values.min()), high=float(values.max()))
        return basis


def _is_time(variable: Numbers, rows: Rows) -> bool:
    """Say whether a column is dates, is named as a time, or advances evenly along the series."""
    if variable.is_date or variable.name.lower() in _TIME_NAMES:
        return True
    if not rows.lagged:
        return False
    values, later = variable.read(rows), following(rows.keys)
    earlier = np.flatnonzero(later >= 0)[:_MOST_STEPS]
    advance = values[later[earlier]] - values[earlier]
    if len(advance) < _FEWEST_STEPS:
        return False
    usual = np.median(advance)
    mostly_even = np.mean(np.abs(advance - usual) <= _STEP_TOLERANCE * usual) > 0.5
    mostly_forward = usual > 0 and np.mean(advance < 0) < 0.5
    return bool(mostly_even and mostly_forward and np.ptp(values) > _FEWEST_STEPS_SPANNED * usual)
