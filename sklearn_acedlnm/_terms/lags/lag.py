"""`LagTerm`: what the terms of an exposure's history share."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self, TypeAlias, cast

import numpy as np

from ..._common.aliases import Array, Column
from ..._common.arguments import check_integer
from ..._frame.exposure import Categories, Exposure, Numbers, Rows
from ..._frame.table import MAX_LAG
from ..core.base import FittedTerm, Reach, Sample, Term, Variable
from ..core.basis import Basis, BasisTerm, by_variable
from ..covariates.linear import Linear
from ..covariates.smooth import Smooth
from .exposure_term import ExposureTerm
from .form import Form
from .modifier import FEWEST_BENDS, Modifier

# The number of basis functions for w where no `LagIntegralTransformer` has set it. It is only a
# ceiling on the detail, since the penalty chooses the smoothness.
DEFAULT_LAG_BASIS = 20
# The bends of a modifier get about this many coefficients at most, since the time of a fit grows
# with their square. That is all of a default `Smooth` beside a spline, and its first few beside a
# surface.
_MOST_BEND_COEFFICIENTS = 300

# The setting ``modifier``: a column, a `Smooth`, a `MovingAverage`, or a list of those.
Modifiers: TypeAlias = Column | Term | Sequence[Column | Term] | None


@dataclass(frozen=True, repr=False)
class LagTerm(Term):
    """A term of an exposure's history. A subclass needs only `_form`.

    The fields ``max_lag``, ``min_lag``, ``first_lag``, ``by`` and ``modifier`` take effect if it
    declares them.
    """

    _takes_leads: ClassVar[bool] = False  # whether ``min_lag`` may be negative

    column: Column
    # With no annotation these are no fields, so that each term can put them after its own.
    by = cast(Column, None)
    modifier = cast(Modifiers, None)
    first_lag = 0

    def _first_column_lag(self) -> int:
        """Return ``first_lag``, the lag of a wide table's first column."""
        return check_integer(self.first_lag, f"first_lag of {self!r}", 0, MAX_LAG)

    def _min_lag(self) -> int:
        """Return ``min_lag``, which for leads is negative."""
        min_lag = check_integer(getattr(self, "min_lag", 0), f"min_lag of {self!r}", -MAX_LAG)
        if min_lag < 0 and not self._takes_leads:
            raise ValueError(
                f"min_lag of {self!r} must be at least 0, since its lags make one sum from which "
                "leads could not be left out. For leads, use DistributedLag or CrossBasis."
            )
        return min_lag

    def _n_leads(self) -> int:
        return max(-self._min_lag(), 0)

    def _lags(self, longest: int) -> tuple[int, int]:
        """Return the first and the last lag, leads apart. An open ``max_lag`` is ``longest``."""
        max_lag, min_lag = getattr(self, "max_lag", None), max(self._min_lag(), 0)
        last = longest if max_lag is None else check_integer(max_lag, f"max_lag of {self!r}", 0)
        first = min_lag or self._first_column_lag()
        if first > last:
            raise ValueError(
                f"{'min_lag' if min_lag else 'first_lag'} of {self!r} is above its max_lag of "
                f"{last}. Lower the one or raise the other."
            )
        return first, last

    def _columns(self) -> list[Column]:
        """Return the exposures whose effect the term is: keys of ``Rows.exposures``."""
        return [self.column]

    def _exposure_names(self, rows: Rows) -> list[str]:
        return [rows.exposures[column].name for column in self._columns()]

    def _with_max_lag(self, rows: Rows, default: Callable[[Column], int]) -> Self:
        """Return the term with its ``max_lag`` settled; ``default`` gives that of a series."""
        if getattr(self, "max_lag", 0) is not None:
            return self
        max_lag = 0
        for column in self._columns():
            if isinstance(column, tuple) and _is_wide(rows, column):
                max_lag = max(max_lag, self._first_column_lag() + len(column) - 1)
            else:
                max_lag = max(max_lag, default(column))
        return replace(self, max_lag=max_lag)  # type: ignore[call-arg]

    def _histories(self, rows: Rows) -> list[Reach]:
        series = [column for column in self._columns() if not _is_wide(rows, column)]
        own = [Reach(column, self._lags(0)[1], self._n_leads()) for column in series]
        return own + [reach for term in self._lagged_modifiers() for reach in term._histories(rows)]

    def _window(self, exposure: Exposure) -> tuple[int, int]:
        """Return `_lags`, which the exposure's columns must reach."""
        first, last = self._lags(exposure.columns.max_lag)
        if last > exposure.columns.max_lag:
            remedy = "List more columns" if exposure.names else "Raise that of the interpolator"
            raise ValueError(
                f"{self!r} needs lags up to {last}, but {exposure.name!r} has only "
                f"max_lag={exposure.columns.max_lag}. {remedy}, or shorten the term."
            )
        if first < exposure.first_lag:
            raise ValueError(
                f"{self!r} needs lag {first}, but its columns start at lag {exposure.first_lag}. "
                "List more columns, or start the term later."
            )
        if self._n_leads() > exposure.columns.n_leads:
            remedy = f"Give the interpolator max_lead={self._n_leads()}"
            if exposure.names:
                remedy = "A wide table has none: give each later column a Linear term instead"
            raise ValueError(
                f"{self!r} needs leads of {exposure.name!r}, and X has {exposure.columns.n_leads}. "
                f"{remedy}."
            )
        return first, last

    def _variables(self, rows: Rows) -> list[Variable]:
        by = self._by(rows)
        modifiers = [self._modifier_variable(term, rows) for term in self._modifiers(rows)]
        return [*([] if by is None else [by]), *modifiers]

    def _by(self, rows: Rows) -> Categories | None:
        return by_variable(rows, self.by, repr(self))

    def _lagged_modifiers(self) -> list["LagTerm"]:
        """Return the modifiers that need the history of an exposure."""
        listed = self.modifier if isinstance(self.modifier, tuple) else (self.modifier,)
        return [each for each in listed if isinstance(each, LagTerm)]

    def _modifiers(self, rows: Rows) -> list[Term]:
        """Return each modifier as a term, which for a bare column is `Linear`."""
        given = self.modifier
        if given is None:
            return []
        is_list = isinstance(given, tuple) and not _names_one_variable(rows, given)
        listed = cast(tuple[Column], given) if is_list else (cast(Column, given),)
        return [each if isinstance(each, Term) else Linear(each) for each in listed]

    def _modifier_variable(self, term: Term, rows: Rows) -> Numbers:
        """Return what one of `_modifiers` reads."""
        if getattr(term, "by", None) is not None or getattr(term, "modifier", None) is not None:
            raise ValueError(
                f"The modifier of {self!r} cannot have a by= or a modifier= of its own. Put them "
                "on the lag term."
            )
        if isinstance(term, Linear | Smooth):
            return Numbers.of(rows, term.column, f"modifier of {self!r}")
        if isinstance(term, LagTerm) and (average := term._average(rows)) is not None:
            return average
        raise ValueError(
            f"The modifier of {self!r} must be a column, a Smooth, a MovingAverage or a list of "
            "those. For an effect at each level of a column, use by=."
        )

    def _average(self, rows: Rows) -> Numbers | None:
        """Return the term's fixed average of the lags, with which it can serve as a modifier."""
        return None

    def _identity(self, rows: Rows) -> Hashable:
        window = self._window(rows.exposures[self._columns()[0]])
        basis = repr(getattr(self, "basis", None))  # such as a threshold for cold, one for heat
        return super()._identity(rows), frozenset(self._exposure_names(rows)), window, basis

    def _repeat_advice(self) -> str:
        return super()._repeat_advice().removesuffix(".") + ", or give them different lags."

    def _name(self, rows: Rows) -> str:
        return " + ".join(self._exposure_names(rows))

    @abstractmethod
    def _form(self, exposure: Exposure, sample: Sample) -> Form:
        """Check the settings, and return the form for these rows."""

    def _unmodified(self, sample: Sample) -> ExposureTerm:
        """Return the fitted term, as yet without its modifiers."""
        rows, exposure = sample.rows, sample.rows.exposures[self.column]
        return ExposureTerm(sample.name, [self._form(exposure, sample)], self._by(rows), exposure)

    def _learn(self, sample: Sample) -> FittedTerm:
        term, asked = self._unmodified(sample), self._modifiers(sample.rows)
        return term.modified_by([self._learn_modifier(each, term.form, sample) for each in asked])

    def _learn_modifier(self, term: Term, form: Form, sample: Sample) -> Modifier:
        """Return one of `_modifiers`, as it is in these rows."""
        variable = self._modifier_variable(term, sample.rows)
        values = variable.read(sample.rows)
        if np.ptp(values) == 0:
            raise ValueError(
                f"The modifier of {self!r} is constant over the usable rows. Remove "
                f"{variable.name!r} from modifier=."
            )
        modifier = Modifier.learn(variable, values, sample.weight)
        # A line goes through any two values, and a moving average is one unless it has a basis.
        is_curved = isinstance(term, Smooth) or getattr(term, "basis", None) is not None
        if not is_curved or np.isin(values, modifier.quantiles[[0, -1]]).all():
            return modifier

        fitted = term._learn(sample)
        assert isinstance(fitted, BasisTerm)
        curve: Basis = fitted.form.spline if isinstance(fitted, ExposureTerm) else fitted.bases[0]
        # The bends of an `Ace` are each a curve for the solver, and cost too much to have more.
        most_bends = FEWEST_BENDS
        if form.is_linear():
            most_bends = max(most_bends, _MOST_BEND_COEFFICIENTS // form.penalties.shape[1])
        return modifier.along(curve, values, sample.weight, most_bends)

    def _words(self, fitted: ExposureTerm) -> str:
        """Return what completes "We modelled the effect by ..." in ``describe()``."""
        return f"the term {self!r}"


def _is_wide(rows: Rows, column: Column) -> bool:
    """Say whether an exposure is given as a column for each lag, and not as a series."""
    return isinstance(column, tuple) and str(column) not in rows.table.names


def _names_one_variable(rows: Rows, columns: tuple[object, ...]) -> bool:
    """Say whether a tuple is the name of one column, or lists the parts of a date."""
    if str(columns) in rows.table.names:
        return True
    if len(columns) < 2 or any(isinstance(each, Term) for each in columns):
        return False
    try:
        return Numbers.of(rows, columns, "modifier").is_date
    except ValueError:
        return False


def offered_values(exposure: Exposure, sample: Sample, lags: Array) -> Array:
    """Return the exposures that place a chosen basis: as in R, those of every row of X.

    The histories in ``lags`` can reach before the first row. Their extremes are added where they
    lie outside, so that the basis covers them.
    """
    values, _ = exposure.seen(sample.rows.everything)
    ends = np.array([lags.min(), lags.max()])
    return np.append(values, ends[(ends < np.nanmin(values)) | (ends > np.nanmax(values))])
