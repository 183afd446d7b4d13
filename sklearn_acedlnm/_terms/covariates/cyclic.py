"""`Cyclic`: a curve that repeats."""

import datetime as dt
import numbers
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd

from ..._common.aliases import Array, Column, Duration
from ..._common.arguments import check_integer
from ..._frame.dates import DAY
from ..._frame.exposure import Numbers, Rows
from ..._frame.table import MAX_BASIS
from ..._saving.state import public
from ..._splines import diagonalize, orthogonal_complement, roughness_matrix
from ..core.base import Sample
from ..core.basis import Basis
from ..core.blocks import penalty_if_any
from ..curves.chosen_bases import ChosenBasis
from ..curves.periodic_bases import learn_periodic
from ..curves.spline import (
    FEWEST_FUNCTIONS,
    SplineBasis,
    UnpenalizedBasis,
    periodic_coefficients,
    refuse_knots_on_dates,
)
from .covariate import Covariate

PERIOD_DAYS = {"year": 365.2425, "week": 7.0, "day": 1.0}  # the year is the Gregorian mean

# A part of the cycle counts as never seen, as winter is in a study of summers, if the gap is both
# one "month" of the period and this many times the next longest. The first overlooks a few
# missing weeks of a year, and the second the even gaps of coarse data.
_MONTHS_IN_PERIOD = 12
_UNSEEN_GAP_RATIO = 1.5


@public
@dataclass(frozen=True, repr=False)
class Cyclic(Covariate):
    """A smooth curve that repeats: a periodic cubic spline. On dates, a season.

    Parameters
    ----------
    column : column name
        Numbers or dates.
    period : float, {"year", "week", "day"} or Timedelta
        The length of one cycle: 12 for months 1 to 12. On dates, a number counts days. Words
        need dates, or a time in numbers whose ``step`` is in words too.
    n_basis : int, default=10
        The number of even knots over one period, both ends included.
    harmonics : int, default=0
        How many of the slowest waves go unpenalized. A penalty shrinks a season, and an exposure
        that follows the season is then credited with the rest; one or two prevent that.
    by : column name, default=None
        Fit one curve for each level of this column, such as each site. The levels get a
        `Factor` too, unless a term gives them intercepts already.
    basis : Harmonics, BSpline or NaturalSpline, default=None
        An unpenalized basis, in place of ``n_basis`` and ``harmonics``. A spline is joined to
        itself, as by R's ``pbs``: it has a knot where the cycle starts, at multiples of the period,
        and ``df`` more at even quantiles of the phase.

    Examples
    --------
    >>> from sklearn_acedlnm import Cyclic
    >>> Cyclic("date", "year")
    Cyclic('date', period='year')
    """

    column: Column
    period: Duration
    n_basis: int = 10
    _: KW_ONLY
    harmonics: int = 0
    by: Column | None = None
    basis: ChosenBasis | None = None

    def _identity(self, rows: Rows) -> Hashable:
        return super()._identity(rows), self.period

    def _length(self, variable: Numbers) -> float:
        """Return the period in the column's own numbers, which for dates are seconds."""
        period, unit = np.nan, variable.unit or np.nan
        if isinstance(self.period, dt.timedelta | np.timedelta64):
            period = pd.Timedelta(self.period).total_seconds() / unit
        elif isinstance(self.period, numbers.Real):
            period = float(self.period) * (DAY if variable.is_date else 1.0)
        elif isinstance(self.period, str):
            period = PERIOD_DAYS.get(self.period, np.nan) * DAY / unit
        if not 0 < period < np.inf:
            raise ValueError(
                f'The period of {self!r} must be a positive number. It may be "year", "week", '
                '"day" or a Timedelta on dates, and on a time in numbers with step="day" or the '
                "like."
            )
        return period

    def _basis(self, inputs: list[Numbers], sample: Sample, offered: Rows) -> Basis:
        values, period = inputs[0].read(sample.rows), self._length(inputs[0])
        if self.basis is not None:
            refuse_knots_on_dates(self, self.basis, inputs[0])
            chosen = learn_periodic(self.basis, inputs[0].read(offered), period, repr(self))
            return UnpenalizedBasis.learn(chosen, values, sample.weight)
        n_basis = check_integer(self.n_basis, f"n_basis of {self!r}", FEWEST_FUNCTIONS, MAX_BASIS)
        harmonics = check_integer(self.harmonics, f"harmonics of {self!r}", 0)
        spline = SplineBasis.learn(values, sample.weight, n_basis, "periodic", period)
        if inputs[0].is_date:
            spline.low, spline.high = _observed_part(values, period)
        if not harmonics:
            return spline

        # Apart from the constant, the penalty's eigenvectors are waves, the slowest first. Each
        # harmonic is two of them, a sine and a cosine, whose penalty is set to zero.
        n_intervals = spline.n_intervals
        waves = periodic_coefficients(n_intervals) @ orthogonal_complement(np.ones(n_intervals))
        basis, penalty = diagonalize(waves, roughness_matrix(len(waves)), 2 * harmonics)
        # B-splines sum to one, so a constant taken from their coefficients is taken from the curve.
        mean = np.average(replace(spline, basis=basis).design(values), 0, sample.weight)
        return replace(spline, basis=basis - mean, penalties=penalty_if_any(penalty))


def _observed_part(values: Array, period: float) -> tuple[float, float]:
    """Return the ends of the values, or of one cycle's worth if a part of it is never seen."""
    low, high = float(values.min()), float(values.max())
    phases = np.unique((values - low) % period)
    gaps = np.diff(phases, append=period)
    if gaps.max() < max(period / _MONTHS_IN_PERIOD, _UNSEEN_GAP_RATIO * np.sort(gaps)[-2:].min()):
        return low, high
    start = low + phases[(gaps.argmax() + 1) % len(phases)]
    return float(start), float(start + period - gaps.max())
