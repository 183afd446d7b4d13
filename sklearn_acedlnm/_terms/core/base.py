"""The one protocol of terms: a `Term` is a request, and learns a `FittedTerm` from rows."""

import dataclasses
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd

from ..._common.aliases import Array, Column
from ..._families import Family
from ..._frame.exposure import Categories, Numbers, Rows
from ..._frame.table import MAX_BASIS
from ..._saving.state import PlainState
from .blocks import Block
from .linearization import Linearization
from .version import Version

# A column as a term reads it: as numbers, or as the codes of its levels.
Variable: TypeAlias = Numbers | Categories


class Sample(NamedTuple):
    """What a term learns from: the usable rows, their weights, and its name in the model.

    With ``raw_scale``, as in the paper, exposures are not centred before knots are placed.
    ``outcome_sd`` is the outcome's standard deviation on the link scale, which sets the scale of a
    prior on the size of an effect. ``outcome`` is y in every row of the table, usable or not.
    """

    rows: Rows
    weight: Array  # (n_rows,)
    name: str
    raw_scale: bool = False
    outcome_sd: float = 1.0
    family: Family | None = None
    outcome: Array | None = None


class SmoothedProcess(Protocol):
    """The solver's posterior of a latent AR(1) process. Arrays have an entry for each state."""

    rho: float
    sd: float
    edf: float
    keys: Array
    mean: Array
    variance: Array

    def predict(self, keys: Array) -> tuple[Array, Array, Array]:
        """Return the mean, the variance, and the covariance with the rest of the predictor."""


class Estimates(NamedTuple):
    """What the solver found, as far as the terms need it."""

    coef: Array  # (n_coef,)
    spans: Mapping[str, tuple[int, int]]  # by label: where a block starts and stops in coef
    precisions: Mapping[str, Array]  # by label: λ times the diagonal of a block's last penalty
    process: SmoothedProcess | None
    strata: Array | None  # the intercept of each stratum that has events


class RequestedSize(NamedTuple):
    """About how many coefficients a term's settings ask for, before its basis is computed."""

    n_coef: int
    dense: bool  # whether each row holds a value for each coefficient


class Reach(NamedTuple):
    """A series of which a term needs a history: from ``back`` steps before a row to ``ahead``."""

    column: Column
    back: int
    ahead: int


def valid_size(n_basis: object, most: int) -> int:
    """Return the product of the sizes in ``n_basis``, or zero if any is not from 1 to ``most``.

    Nothing is raised here: the term's `_learn` does that, with its own message.
    """
    sizes = n_basis if isinstance(n_basis, tuple) else (n_basis,)
    valid = all(isinstance(size, numbers.Integral) and 0 < int(size) <= most for size in sizes)
    return math.prod(map(int, sizes)) if valid else 0


def _as_tuples(value: object) -> object:
    """Return a list or an array as a tuple, and likewise the lists within it."""
    if isinstance(value, np.ndarray | pd.Index | pd.Series):
        value = np.asarray(value, object).tolist()
    return tuple(map(_as_tuples, value)) if isinstance(value, list | range) else value


@dataclass(frozen=True, repr=False)
class Term(PlainState, ABC):
    """A part of the model, as the user asks for it. Its first field names its columns.

    Users see these classes, so the methods that the rest of the package calls are private. All
    but `_variables` and `_learn` have defaults.
    """

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # a tuple can be hashed and compared
            object.__setattr__(self, field.name, _as_tuples(getattr(self, field.name)))

    @abstractmethod
    def _variables(self, rows: Rows) -> list[Variable]:
        """Return what the term reads, besides any exposure; a row that lacks one is left out."""

    @abstractmethod
    def _learn(self, sample: Sample) -> "FittedTerm":
        """Check the settings, and return the term with its basis for these rows."""

    def _histories(self, rows: Rows) -> list[Reach]:
        """Return the series whose lag columns the term needs; ``rows`` are the user's own."""
        return []

    def _identity(self, rows: Rows) -> Hashable:
        """Return what two terms of a model may not have in common."""
        return type(self), *(variable.name for variable in self._variables(rows))

    def _repeat_advice(self) -> str:
        """Return why a model cannot have two terms of one `_identity`, and the remedy."""
        return "the data cannot tell two identical terms apart. Remove one."

    def _name(self, rows: Rows) -> str:
        """Return the term's name in summaries, and in the labels of its coefficients."""
        return f"{type(self).__name__}({self._variables(rows)[0].name})"

    def _describe(self, fitted: "FittedTerm", named: Callable[[str], str] = str) -> str:
        """Return the term's words in ``describe()``; ``fitted`` is what it has learnt."""
        return repr(self)

    def _intercepts(self, rows: Rows) -> Categories | None:
        """Return the levels to which the term gives an intercept each."""
        return None

    def _size(self, rows: Rows) -> RequestedSize:
        """Return the size that the settings ask for, so that an absurd one is refused early."""
        return RequestedSize(valid_size(getattr(self, "n_basis", 0), MAX_BASIS), dense=False)

    def _fixed_smoothing(self, fitted: "FittedTerm", sample: Sample) -> dict[str, float]:
        """Return the lambdas that the term's own settings fix, by the names of their penalties."""
        return {}

    def _intercepts_are_free(self) -> bool:
        """Say whether `_intercepts` are unpenalized, and so absorb all that a level shares."""
        return True

    def _intercepts_are_by_value(self) -> bool:
        """Say whether the levels of `_intercepts` are whole values, and not parts of dates."""
        return True

    def _family(self, rows: Rows, y: Array, weight: Array, family: Family) -> Family:
        """Return the likelihood that the model has with this term in it, on the complete rows."""
        return family

    def _uninformative(
        self, rows: Rows, y: Array, weight: Array, family: Family
    ) -> dict[str, Array]:
        """Return, by cause, complete rows that say nothing once this term is in the model."""
        return {}

    def __repr__(self) -> str:
        first, *others = dataclasses.fields(self)
        settings = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in others
            if getattr(self, field.name) != field.default
        ]
        return f"{type(self).__name__}({', '.join([repr(getattr(self, first.name)), *settings])})"

    def __sklearn_clone__(self) -> Self:
        return dataclasses.replace(self)


class FittedTerm(ABC):
    """A term with its basis: blocks for the solver, and a rule for prediction."""

    name: str

    @property
    @abstractmethod
    def variables(self) -> list[Variable]:
        """Return what the term reads, besides any exposure."""

    @property
    def reads(self) -> set[str]:
        """The names of the columns that a `Version` can change for this term."""
        return {each.name for each in self.variables if not isinstance(each, Categories)}

    @abstractmethod
    def blocks(self, rows: Rows) -> dict[str, Block]:
        """Return the blocks for the training rows, by label."""

    @abstractmethod
    def solved(self, estimates: Estimates, sample: Sample) -> Self:
        """Return a copy that knows where its coefficients are, and what depends on them."""

    @abstractmethod
    def effect(self, rows: Rows, coef: Array, derivatives: bool = True) -> Linearization:
        """Return the term's part of the linear predictor."""

    def under(self, version: Version, coef: Array, derivatives: bool = True) -> Linearization:
        """Return the term's part of the linear predictor in each case of a version of the data.

        Only terms that `reads` a changed column need be asked: the others cancel in a comparison.
        """
        raise ValueError(f"{self.name} cannot follow a change in its columns. Leave those out.")

    def warnings(self) -> list[str]:
        """Return what the user should know of how the term took the training rows."""
        return []

    def latent_variance(self, rows: Rows) -> tuple[Array, Array]:
        """Return what the term adds to a prediction's variance, besides its coefficients'.

        The second array is the part that is there because the row is new to the model.
        """
        return np.zeros(len(rows)), np.zeros(len(rows))

    def coefficients(self) -> list[tuple[str, int, float]]:
        """Return each coefficient's name, its position, and the factor to the data's units."""
        return []
