"""The one protocol of terms: a `Term` is a request, and learns a `FittedTerm` from rows."""

import dataclasses
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._families import Family
from .._frame.exposure import Categories, Numbers, Rows
from .._frame.table import MAX_BASIS
from .._typing import Array
from .blocks import Block
from .linearization import Linearization


class Sample(NamedTuple):
    """What a term learns from: the usable rows, their weights, and its name in the model.

    With ``raw_scale``, as in the paper, exposures are not centred before knots are placed.
    """

    rows: Rows
    weight: Array
    name: str
    raw_scale: bool = False


class Estimates(NamedTuple):
    """What the solver found. ``spans`` and ``precisions`` are by the label of a block."""

    coef: Array
    spans: Mapping[str, tuple[int, int]]
    precisions: Mapping[str, Array]
    process: Any
    strata: Array | None


def valid_size(n_basis: Any, most: int) -> int:
    """Return the product of the sizes of a basis; zero if they are wrong, as `_learn` will say."""
    sizes = n_basis if isinstance(n_basis, tuple) else (n_basis,)
    valid = all(isinstance(size, numbers.Integral) and 0 < int(size) <= most for size in sizes)
    return math.prod(map(int, sizes)) if valid else 0


@dataclass(frozen=True, repr=False)
class Term(ABC):
    """A part of the model, as the user asks for it. Its first field names its columns."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # a tuple can be hashed and compared
            value = getattr(self, field.name)
            if isinstance(value, list | range | np.ndarray | pd.Index | pd.Series):
                object.__setattr__(self, field.name, tuple(np.asarray(value, object).tolist()))

    @abstractmethod
    def _variables(self, rows: Rows) -> list[Numbers | Categories]:
        """Return what the term reads, besides any exposure; a row that lacks one is left out."""

    @abstractmethod
    def _learn(self, sample: Sample) -> "FittedTerm":
        """Check the settings, and return the term with its basis for these rows."""

    def _identity(self, rows: Rows) -> Hashable:
        """Return what two terms of a model may not have in common."""
        return type(self), *(variable.name for variable in self._variables(rows))

    def _repeat_advice(self) -> str:
        """Return why a model cannot have two terms of one `_identity`, and the remedy."""
        return "the data cannot tell two identical terms apart. Remove one."

    def _name(self, rows: Rows) -> str:
        return f"{type(self).__name__}({self._variables(rows)[0].name})"

    def _intercepts(self, rows: Rows) -> Categories | None:
        """Return the levels to which the term gives an intercept each."""
        return None

    def _size(self, rows: Rows) -> tuple[int, bool]:
        """Return about how many coefficients the settings ask for, and if their rows are dense."""
        return valid_size(getattr(self, "n_basis", 0), MAX_BASIS), False

    def _family(self, family: Family) -> Family:
        """Return the likelihood that the model has with this term in it."""
        return family

    def _uninformative(self, rows: Rows, events: Array, family: Family) -> dict[str, Array]:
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
    def variables(self) -> list[Numbers | Categories]:
        """Return what the term reads, besides any exposure."""

    @abstractmethod
    def blocks(self, rows: Rows) -> dict[str, Block]:
        """Return the blocks for the training rows, by label."""

    @abstractmethod
    def solved(self, estimates: Estimates, sample: Sample) -> Self:
        """Return a copy that knows where its coefficients are, and what depends on them."""

    @abstractmethod
    def effect(self, rows: Rows, coef: Array, derivatives: bool = True) -> Linearization:
        """Return the term's part of the linear predictor."""

    def latent_variance(self, rows: Rows) -> tuple[Array, Array]:
        """Return what the term adds to a prediction's variance, besides its coefficients'.

        The second array is the part that is there because the row is new to the model.
        """
        return np.zeros(len(rows)), np.zeros(len(rows))

    def coefficients(self) -> list[tuple[str, int, float]]:
        """Return each coefficient's name, its position, and the factor to the data's units."""
        return []
