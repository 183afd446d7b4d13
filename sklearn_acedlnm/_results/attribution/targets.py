"""The columns that a burden changes, and what the user asks to be done with each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from ..._common.aliases import Column
from ..._common.arguments import is_minimum
from ..._frame.exposure import Categories, Exposure, LagColumns, Numbers
from ..._frame.table import listing
from ..._terms import ExposureTerm, FittedTerm, LagTerm, Modifier
from ..fitted import EffectFit, ExposureChoice, Reference, Results, Within

# One for every exposure that changes, or each one's own by its name.
References: TypeAlias = Reference | Mapping[Column, Reference]
Ranges: TypeAlias = Within | Mapping[Column, Within | None] | None


@dataclass
class Target:
    """A column that changes.

    Attributes
    ----------
    exposure : Exposure
        How its histories are read. A plain column counts as a wide table of one lag.
    terms : list of ExposureTerm
        Its own lag terms. A modifier or a covariate has none.
    readers : list of FittedTerm
        All terms that change with it.
    """

    exposure: Exposure
    terms: list[ExposureTerm]
    readers: list[FittedTerm]

    @property
    def name(self) -> str:
        return self.exposure.name

    @property
    def is_wide(self) -> bool:
        """Whether it is an exposure with a column for each lag, and so no series in time."""
        return bool(self.terms) and self.exposure.names is not None

    @property
    def lag_columns(self) -> dict[str, int]:
        """The lag of each generated column, such as o3__lag1of3, that a term reads by its name."""
        read = {name for term in self.readers for name in term.reads}
        return {name: lag for lag, name in enumerate(self.exposure.columns.lags) if name in read}

    @property
    def span(self) -> tuple[int, int]:
        """The first and the last lag at which it acts."""
        spans = [term.form.span for term in self.terms]
        spans += [each.span for each in modifiers_of(self.readers) if each.name == self.name]
        spans += [(lag, lag) for lag in self.lag_columns.values()]
        spans = spans or [(0, 0)]  # of a covariate
        return min(first for first, _ in spans), max(last for _, last in spans)


@dataclass
class Request:
    """A column to set to a reference, on the steps at which it lies ``within`` a range."""

    target: Target
    reference: Reference
    within: Within | None


def modifiers_of(terms: Sequence[FittedTerm]) -> list[Modifier]:
    """Return the modifiers of all lag terms among these."""
    return [each for term in terms if isinstance(term, ExposureTerm) for each in term.modifiers]


def readers_of(targets: list[Target]) -> list[FittedTerm]:
    """Return the terms that change with any of these columns, each once."""
    return list({term.name: term for each in targets for term in each.readers}.values())


def changeable(fit: EffectFit) -> dict[str, Exposure]:
    """Return the columns that can change, by name: exposures, and the plain numbers that are read.

    Dates cannot, nor can a column that some term takes as labels.
    """
    columns = fit.sources
    variables = [each for term in fit.terms for each in term.variables]
    labels = {name for each in variables if isinstance(each, Categories) for name in each.columns}
    fixed = labels | {name for each in columns.values() for name in each.columns.lags}
    for each in variables:
        if isinstance(each, Numbers) and not each.is_date and each.name not in fixed:
            columns.setdefault(each.name, Exposure(LagColumns(each.name, 0), [each.name]))
    return columns


def chosen_targets(results: Results, exposure: ExposureChoice) -> list[Target]:
    """Return the columns that ``exposure=`` names. A lag term changes alone."""
    columns = changeable(results.fit)
    if isinstance(exposure, list | tuple | pd.Index | np.ndarray):
        names = [str(each) for each in exposure]
        if not any(each.names == names for each in columns.values()):  # as a wide table's are
            if not names or len(set(names)) < len(names):
                raise ValueError(f"exposure must list one or more, each once; got {exposure!r}.")
            return [target for each in exposure for target in chosen_targets(results, each)]
        exposure = next(name for name, each in columns.items() if each.names == names)
    if isinstance(exposure, str) and exposure in columns:
        return [named_target(results, exposure, "exposure")]

    terms = results.terms_of(exposure)
    if isinstance(exposure, LagTerm):
        return [Target(e, [terms[0].about(e.name)], list(terms)) for e in terms[0].exposures]
    return [named_target(results, terms[0].exposure.name, "exposure")]


def named_target(results: Results, column: Column, role: str) -> Target:
    """Return the column that an entry of the argument ``role`` names."""
    fit, columns = results.fit, changeable(results.fit)
    name = next((each for each in (str(column), f"x{column}") if each in columns), None)
    if name is None:
        raise ValueError(
            f"{role} names {column!r}, but the model can only follow a change in "
            f"{listing(list(columns))}. A column must enter it as numbers, as in a lag term or "
            "Linear, and not as a Factor."
        )
    terms = results.terms_of(name) if name in fit.exposures else []
    return Target(columns[name], terms, fit.readers([name, *columns[name].columns.lags]))


def named_targets(
    results: Results, names: list[Column], exposure: ExposureChoice, role: str
) -> list[Target]:
    """Return the columns that the argument ``role`` names. Any ``exposure=`` must agree."""
    targets = [named_target(results, name, role) for name in names]
    if not targets or len({each.name for each in targets}) < len(targets):
        raise ValueError(f"{role} must name one or more columns, each once; got {names!r}.")
    if exposure is None:
        return targets
    chosen = {each.name: each for each in chosen_targets(results, exposure)}
    if set(chosen) != {each.name for each in targets}:
        raise ValueError(
            f"{role} names {listing(names)}, but exposure= names {listing(list(chosen))}. Leave "
            f"exposure= out, and name in {role} just the columns that change."
        )
    return [chosen[each.name] for each in targets]


def read_requests(
    results: Results, reference: References, within: Ranges, exposure: ExposureChoice
) -> list[Request]:
    """Return what the arguments of these names ask for."""
    if isinstance(reference, pd.Series | pd.DataFrame) and "estimate" not in reference:
        if len(reference) > 1 and not any(isinstance(label, str) for label in reference.index):
            raise ValueError(
                "reference is a steady exposure, but has a value for each row. Pass it as "
                "counterfactual=."
            )
        # One value may be a column of a result, whose label is no exposure's.
        if len(reference) != 1 or str(reference.index[0]) in changeable(results.fit):
            reference = dict(reference.items())
    if isinstance(reference, Mapping):
        targets = named_targets(results, list(reference), exposure, "reference")
        references = list(reference.values())
    else:
        targets = chosen_targets(results, exposure)
        references = [reference] * len(targets)
        if isinstance(reference, list | tuple | np.ndarray) and len(targets) > 1:
            if np.size(reference) != len(targets):
                raise ValueError(f"reference must have an entry for each of {exposure!r}.")
            references = list(np.array(reference, object))
        if len(targets) > 1 and is_minimum(reference) and not isinstance(reference, str):
            raise ValueError(
                "The output of minimum_risk is the reference of one exposure. Give each its own, "
                f"as in reference={{{targets[0].name!r}: ..., {targets[1].name!r}: ...}}."
            )
    ranges = read_ranges(within, targets)
    return [Request(*each) for each in zip(targets, references, ranges, strict=True)]


def read_ranges(within: Ranges, targets: list[Target]) -> list[Within | None]:
    """Return the ``within`` of each column."""
    names = [each.name for each in targets]
    is_labelled = isinstance(within, pd.Series) and any(label in names for label in within.index)
    if isinstance(within, Mapping) or is_labelled:
        ranges = {str(name): each for name, each in cast(Mapping, within).items()}
        if unknown := [name for name in ranges if name not in names]:
            raise ValueError(f"within names {unknown[0]!r}, but what changes is {listing(names)}.")
        return [ranges.get(name) for name in names]
    if len(names) > 1 and within is not None and not _is_in_words(within):
        raise ValueError(
            f"within={within!r} is in the units of one exposure, but {listing(names)} change. Say "
            f"whose it is, as in within={{{names[0]!r}: {within!r}}}."
        )
    return [within] * len(names)


def _is_in_words(within: Within) -> bool:
    """Say whether each end of a range is None or "minimum", which suit any exposure."""
    return isinstance(within, list | tuple) and all(e is None or isinstance(e, str) for e in within)
