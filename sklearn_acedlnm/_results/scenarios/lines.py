"""From the cells of a projection to the lines of its result.

A *line* is one combination of the labels of ``by``, and a *cell* is one member of the ensemble in
one line. Each cell is compared with the same member in the baseline, and then members are averaged.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from ..._common.aliases import Array, Column, Label
from ..._common.arguments import check_level
from ..._common.warn import warn
from ..._frame.table import as_labels, listing, plain
from ..._terms import level_rows
from ..attribution import attributable_frame
from ..uncertainty import NormalMixture
from .series import joint_codes

# The level of one or more labels of ``by`` from which changes are measured.
Baseline: TypeAlias = Mapping[Column, Label]

# Lines are of one length if they differ by less than this share: a step in five years of days.
_SAME_LENGTH = 5e-4
# The parts of one line may differ by more, as by a first history. A share under this hardly shows.
_LIKE_LENGTH = 0.01


class Totals(NamedTuple):
    """What each cell holds beside its attributable number. All of these add up over sites."""

    n_rows: Array
    length: Array  # in steps, without leap days
    number: Array  # the estimate
    extrapolated: Array  # the part of it that is due to exposures beyond the fitted range


def cell_codes(labels: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
    """Return the cell of each row of labels, and the labels of the cells, in order."""
    columns = [as_labels(labels[name], name).codes for name in labels]
    codes, first = ranked(joint_codes(columns, len(labels)))
    return codes, labels.iloc[first].reset_index(drop=True)


def ranked(joint: Array) -> tuple[Array, Array]:
    """Return the rank of each code among the distinct ones, and a position of each of those."""
    codes, distinct = pd.factorize(joint, sort=True)
    examples = np.empty(len(distinct), np.int64)
    examples[codes] = np.arange(len(codes))
    return codes, examples


@dataclass
class LineCells:
    """The labels of each cell: a column for each of ``by``, and then that of the ``ensemble``."""

    labels: pd.DataFrame
    ensemble: str | None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def by(self) -> list[str]:
        return [name for name in self.labels if name != self.ensemble]

    def texts(self, names: list[str]) -> list[tuple[str, ...]]:
        """Return some labels of each cell as text, which is how labels are matched."""
        columns = [[str(plain(value)) for value in self.labels[name]] for name in names]
        return [tuple(column[cell] for column in columns) for cell in range(len(self))]

    def name_of(self, cell: int) -> str:
        return ", ".join(f"{name}={plain(self.labels[name].iloc[cell])!r}" for name in self.labels)

    def baselines(self, baseline: Baseline | None) -> Array | None:
        """Return the cell with which each is compared.

        That has the baseline's levels, and its own other labels. Where there is no such line and
        only one line has those levels, as a historical run has, that one serves.
        """
        if baseline is None:
            return None
        is_valid = isinstance(baseline, Mapping) and len(baseline) > 0
        if not is_valid or not set(map(str, baseline)) <= set(self.by):
            raise ValueError(
                "baseline must be a dict from labels of by= to a level of each, such as "
                f'{{"decade": "2010s"}}; got {baseline!r}, with by={self.by}.'
            )
        names = list(map(str, baseline))
        levels = tuple(str(plain(level)) for level in baseline.values())
        others = self.texts([name for name in self.by if name not in names])
        members = self.texts([] if self.ensemble is None else [self.ensemble])
        found = {
            (others[cell], members[cell]): cell
            for cell, own in enumerate(self.texts(names))
            if own == levels
        }
        lines = {line for line, _ in found}
        if not lines:
            known = listing(list(dict.fromkeys(map(", ".join, self.texts(names)))))
            raise ValueError(
                f"No row that counts has the baseline {baseline!r}. They have {known}."
            )
        if len(lines) == 1:
            others = [*lines] * len(self)
        for cell, key in enumerate(zip(others, members, strict=True)):
            if key not in found:
                raise ValueError(
                    f"The scenario {self.name_of(cell)} has no baseline {baseline!r} of its own. "
                    "Add those rows, or give baseline a level of the other labels too."
                )
        return np.array([found[key] for key in zip(others, members, strict=True)])


def projection_frame(
    cells: LineCells,
    numbers: Array,
    fractions: Array,
    totals: Totals,
    baselines: Array | None,
    level: float,
) -> pd.DataFrame:
    """Return the result of `project`, from the limits of each cell."""
    lines, labels = cell_codes(cells.labels[cells.by])
    index = pd.Index(["total"])
    if cells.by:
        index = pd.MultiIndex.from_frame(labels)
        index = index if index.nlevels > 1 else index.get_level_values(0)
    if baselines is not None:
        _check_lengths(cells, totals.length, baselines)
    if cells.ensemble is not None:
        _check_members(cells, lines, totals.length)
        numbers, fractions = (_over_members(each, lines, level) for each in (numbers, fractions))
    frame = attributable_frame(numbers + 0.0, fractions + 0.0, index)  # adding 0 turns -0 into 0
    whole, beyond = (np.bincount(lines, each) for each in (totals.number, totals.extrapolated))
    frame["extrapolated"] = np.divide(beyond, whole, out=np.zeros(len(whole)), where=whole != 0) + 0
    frame.attrs["n_samples"] = int(totals.n_rows.sum())
    return frame


def _over_members(bounds: Array, lines: Array, level: float) -> Array:
    """Return the mean of each line's members, with the limits of their mixture.

    That is what pooling the members' draws would give (Gasparrini and others 2017), without their
    noise. On each side, a member is taken as normal with the spread that its own limit shows.
    """
    tail = (1 - check_level(level)) / 2
    members = [which for _, which in level_rows(lines)]
    sizes = np.array([len(which) for which in members])
    found = np.empty((3, len(members)))
    for size, alike in level_rows(sizes):
        estimate, lower, upper = bounds[:, np.transpose([members[line] for line in alike])]
        shares, z = np.full(size, 1 / size), -special.ndtri(tail)
        found[0, alike] = estimate.mean(axis=0)
        below = NormalMixture(shares, estimate, ((estimate - lower) / z) ** 2)
        above = NormalMixture(shares, -estimate, ((upper - estimate) / z) ** 2)
        found[1:, alike] = below.quantile(tail), -above.quantile(tail)
    # One far member among many can draw the mean beyond the central interval.
    return np.array([found[0], found[:2].min(axis=0), found[[0, 2]].max(axis=0)])


def _check_lengths(cells: LineCells, lengths: Array, baselines: Array) -> None:
    unequal = np.abs(lengths / lengths[baselines] - 1)
    if unequal.max() > _SAME_LENGTH:
        cell = int(unequal.argmax())
        warn(
            f"Periods of unequal length are compared: {cells.name_of(cell)} counts "
            f"{lengths[cell]:,.0f} steps, and its baseline {lengths[baselines[cell]]:,.0f}. So the "
            "change in the number is not due to exposure alone. If a historical run ends within "
            "that period, put a copy of it before each pathway, under the pathway's label. If only "
            "max_lag steps lack, they served as history: start the series earlier, with the label "
            "missing there. Otherwise compare the fractions."
        )


def check_parts(cells: LineCells, shortest: Array, longest: Array, parts: str) -> None:
    """Warn if a cell adds up ``parts``, such as sites, that count different numbers of steps."""
    unequal = 1 - shortest / longest
    if unequal.max() > _LIKE_LENGTH:
        cell = int(unequal.argmax())
        where = f"For {cells.name_of(cell)}, they" if len(cells.labels.columns) else "They"
        warn(
            f"The {parts} of scenarios differ in length. {where} count from {shortest[cell]:,.0f} "
            f"to {longest[cell]:,.0f} steps, so the total is of no one period. Give them the same."
        )


def _check_members(cells: LineCells, lines: Array, lengths: Array) -> None:
    longest = pd.Series(lengths).groupby(lines).transform("max").to_numpy()
    if (1 - lengths / longest).max() > _LIKE_LENGTH:
        cell = int((lengths / longest).argmin())
        warn(
            f"Members of unequal length are averaged: {cells.name_of(cell)} counts "
            f"{lengths[cell]:,.0f} steps, and another member {longest[cell]:,.0f}. Numbers are "
            "totals, so their mean is too low for the whole period. Keep only the time that all "
            "members have, or use the fractions."
        )
    counts = np.bincount(lines)
    n_members = cells.labels[cells.ensemble].nunique()
    if n_short := (counts < n_members).sum():
        warn(
            f"{n_short} of {len(counts)} lines of the result lack some of the {n_members} members "
            f"of {cells.ensemble!r}, and are the mean of the others. So lines differ by their "
            "members too. Keep only the members that have all lines."
        )
