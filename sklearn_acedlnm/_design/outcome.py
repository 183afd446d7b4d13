"""The outcome and the weights of the rows."""

import numbers

import numpy as np

from .._common.aliases import Array, RowValues
from .._families import Family
from .._frame.table import Table, as_vector
from .._solver import Outcome


def read_outcome(y: RowValues, table: Table, family: Family) -> Array:
    """Return y as floats, with NaN where it is missing."""
    if y is None:
        raise ValueError("This model requires y to be passed, but the target y is None.")
    own_name = getattr(y, "name", None)
    name = "y" if own_name in (None, "", "y") else f"y ({own_name})"
    values = as_vector(y, name, table)
    impossible = ~family.supports(values) & ~np.isnan(values)
    if impossible.any():
        kind = "negative" if (values[impossible] < 0).all() else "impossible"
        raise ValueError(
            f"{name} has {impossible.sum()} {kind} values, such as {values[impossible][0]:g} at "
            f"position {impossible.argmax()}, but family={family.name!r} needs {family.support}. "
            "Correct them, set them to NaN, or choose another family."
        )
    return values


def read_weight(sample_weight: RowValues, table: Table) -> Array:
    """Return each row's weight: the number of rows that it stands for."""
    if sample_weight is None:
        return np.ones(len(table))
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(len(table), sample_weight)
    weight = as_vector(sample_weight, "sample_weight", table)
    if not (weight >= 0).all():
        first = (weight >= 0).argmin()
        raise ValueError(
            f"sample_weight has negative or missing values, such as {weight[first]:g} at position "
            f"{first}. Use 0 to leave a row out."
        )
    if not weight.any():
        raise ValueError("sample_weight is zero in every row. Give some rows a positive weight.")
    return weight


def link_sd(outcome: Outcome, family: Family) -> float:
    """Return the outcome's standard deviation on the link scale, by the delta method.

    For counts that is their coefficient of variation about the offset. A log or logit link caps it
    at one: rare events vary far more than that, but only by chance, and a ratio of e for one
    standard deviation of exposure is already a huge effect.
    """
    y, weight, offset = outcome.y, outcome.weight, outcome.offset
    mean = np.average(y, weights=weight)
    with np.errstate(all="ignore"):  # a constant outcome is refused later, with its cause
        if family.link_name == "identity":
            residuals = y - offset - np.average(y - offset, weights=weight)
            return float(np.sqrt(np.average(residuals**2, weights=weight))) or 1.0
        if family.link_name == "logit":
            residuals = (y - mean) / (mean * (1 - mean))
        else:
            sizes = np.exp(offset - offset.max())
            residuals = y / (mean * sizes / np.average(sizes, weights=weight)) - 1
        return float(np.fmin(np.sqrt(np.average(residuals**2, weights=weight)), 1.0)) or 1.0
