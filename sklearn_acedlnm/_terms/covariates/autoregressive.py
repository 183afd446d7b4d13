"""`Autoregressive`: a latent AR(1) process."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import linalg

from ..._common.aliases import Array, Column, TimeColumns
from ..._frame.exposure import Axis, Numbers, Rows, categories_of
from ..._frame.table import Table
from ..._saving.state import public, record
from ..core.base import Estimates, FittedTerm, Sample, Term, Variable
from ..core.blocks import Block, ProcessBlock
from ..core.linearization import Linearization

# The key of a row without a time: beyond every series, with room left to take differences.
_NO_TIME_KEY = np.iinfo(np.int64).max // 2


@public
@dataclass(frozen=True, repr=False)
class Autoregressive(Term):
    """A latent AR(1) process on the link scale, for outcomes that stay correlated in time.

    Without it, a model of real daily counts finds effects that are not there. Its correlation
    and standard deviation are chosen by LAML, and shown in ``autoregression_``. Predictions use
    the smoothed process near the fitted times, and its stationary law far from them.

    Parameters
    ----------
    time : column name
        Dates or numbers on a regular grid, with any gaps and in any order. Across a gap of k
        steps the correlation is rho ** k. Rows with the same time and group share the process.
    group : column or list of columns, default=None
        What tells independent series apart, such as sites.

    Examples
    --------
    >>> from sklearn_acedlnm import Autoregressive
    >>> Autoregressive("date", group="city")
    Autoregressive('date', group='city')
    """

    time: TimeColumns
    group: Column | Sequence[Column] | None = None

    @property
    def column(self) -> Column:
        """The time."""
        return self.time

    def _variables(self, rows: Rows) -> list[Variable]:
        time = Numbers.of(rows, self.time, repr(self))
        return [time] if self.group is None else [time, categories_of(rows, self.group, repr(self))]

    def _identity(self, rows: Rows) -> Hashable:
        return Autoregressive

    def _repeat_advice(self) -> str:
        return "a model has one latent process. Keep one; its group= tells series apart."

    def _learn(self, sample: Sample) -> FittedTerm:
        inputs = self._variables(sample.rows)
        time, *groups = inputs
        column = time.columns if len(time.columns) > 1 else time.name
        placed = sample.rows.everything
        placed = placed[~np.any([each.missing(placed) for each in inputs], axis=0)]
        axis = Axis.learn(
            _table(placed, inputs),
            None if placed.is_index(column) else column,
            groups[0].columns if groups else None,
        )
        return ProcessTerm(sample.name, inputs, axis)

    def _describe(self, fitted: FittedTerm, named: Callable[[str], str] = str) -> str:
        assert isinstance(fitted, ProcessTerm)
        process = fitted.process
        _, *groups = fitted.inputs
        digits = 3 if process.rho > 0.99 else 2
        apart = f" for each {named(groups[0].name)}" if groups else ""
        return (
            f"Serial correlation was modelled by a latent AR(1) process on the link scale{apart} "
            f"(estimated correlation {process.rho:.{digits}f}, standard deviation "
            f"{process.sd:.2g})."
        )


def _table(rows: Rows, inputs: list[Variable]) -> Table:
    """Return a table of just these rows and the columns that place them."""
    table = rows.table
    if len(rows) == len(table) and (rows.positions is None or (np.diff(rows.positions) > 0).all()):
        return table
    names = [name for name in table.names if any(name in each.columns for each in inputs)]
    return replace(table, frame=table.frame[names].iloc[rows.positions])


def autoregressive_path(keys: Array, rho: float, sd: float, rng: np.random.Generator) -> Array:
    """Draw a stationary AR(1) process at increasing keys.

    With c[t] = rho ** (keys[t] - keys[t - 1]) and c[0] = 0, the process obeys

        u[t] - c[t] u[t - 1] = sd sqrt(1 - c[t]²) z[t],  z ~ N(0, 1),

    which is a bidiagonal system in u.
    """
    carried = np.append(0.0, float(rho) ** np.diff(keys).astype(float))
    bands = np.array([np.ones(len(keys)), np.append(-carried[1:], 0.0)])
    innovations = sd * np.sqrt(1 - carried**2) * rng.standard_normal(len(keys))
    return linalg.solve_banded((1, 0), bands, innovations)


@public
@dataclass(frozen=True)
class Autoregression:
    """The estimates of an `Autoregressive` term: what ``autoregression_`` holds.

    Attributes
    ----------
    rho : float
        The correlation of the process from one step to the next.
    sd : float
        Its standard deviation on the link scale. Near zero, the outcomes are independent and
        ``rho`` says nothing.
    edf : float
        The effective degrees of freedom that it takes.
    """

    rho: float
    sd: float
    edf: float


@record("process_term")
@dataclass
class ProcessTerm(FittedTerm):
    """``process`` is the solver's smoothed process, once there is one."""

    name: str
    inputs: list[Variable]
    axis: Axis
    process: Any = None

    @property
    def variables(self) -> list[Variable]:
        return self.inputs

    def keys(self, rows: Rows) -> Array:
        """Return each row's place; one with no time lies in a series of its own."""

        def read() -> Array:
            whole = rows.everything
            known = ~np.any([each.missing(whole) for each in self.inputs], axis=0)
            keys = np.full(len(whole), _NO_TIME_KEY)
            if known.any():
                keys[known] = self.axis.keys(_table(whole[known], self.inputs))
            return keys

        return rows.take(rows.once(("process", *(each.name for each in self.inputs)), read))

    def blocks(self, rows: Rows) -> dict[str, Block]:
        return {self.name: ProcessBlock(np.zeros((0, 0)), self.keys(rows), role="nuisance")}

    def solved(self, estimates: Estimates, sample: Sample) -> Self:
        return replace(self, process=estimates.process)

    def effect(self, rows: Rows, coef: Array, derivatives: bool = True) -> Linearization:
        return Linearization.of(self.process.predict(self.keys(rows))[0])

    def latent_variance(self, rows: Rows) -> tuple[Array, Array]:
        keys, process = self.keys(rows), self.process
        _, variance, with_fixed = process.predict(keys)
        # What is new is the variance given the fitted states. Most of theirs is shared with the
        # trend, and cancels in the predictor.
        none = np.broadcast_to(0.0, len(process.keys))
        _, new, _ = replace(process, variance=none, next_covariance=none).predict(keys)
        # Var(fixed + process) = Var(fixed) + Var(process) + 2 Cov(fixed, process).
        return variance + 2 * with_fixed, new
