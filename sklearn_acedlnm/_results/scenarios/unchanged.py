"""What the terms read of scenarios beside the columns that change, such as a modifier.

Each such column is held where ``modifier=`` says. Otherwise it is that of the scenarios, and if
they have none, it is held at its mean.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._common.aliases import Array
from ..._common.warn import warn
from ..._frame.exposure import Exposure, Numbers, Rows
from ..._frame.table import Table
from ..._terms import ExposureTerm, FittedTerm, Version
from ..attribution import check_modifier, modifiers_of
from ..fitted import Fit, ModifierChoice, held_values
from .burden import SeriesHistories
from .observed import Observed
from .table import is_column


@dataclass
class Unchanged:
    """Where each column comes from.

    Attributes
    ----------
    held : dict of float
        By name, those that keep one value.
    steady, series : list of Exposure
        Those of which a history is read: one that is held, or that of the scenarios.
    columns : list of Numbers
        Those that each row of the scenarios gives.
    leads : dict of ndarray
        Later values of the exposures that have leads. They cancel, so any will do.
    """

    held: dict[str, float]
    steady: list[Exposure]
    series: list[Exposure]
    columns: list[Numbers]
    leads: dict[str, Array]

    @classmethod
    def find(
        cls,
        fit: Fit,
        terms: list[FittedTerm],
        changed: list[str],
        table: Table,
        observed: Observed,
        given: ModifierChoice,
    ) -> Self:
        """Sort what ``terms`` read. ``table`` has the scenarios, and ``given`` is ``modifier=``."""
        lag_terms = [term for term in terms if isinstance(term, ExposureTerm)]
        modifiers = {each.name: each for each in modifiers_of(terms)}
        held = held_values(fit, lag_terms, changed, given)

        # 1. Histories.
        lagged = [each for term in lag_terms for each in term.exposures]
        lagged += [each.exposure for each in modifiers.values() if each.exposure is not None]
        exposures = {each.name: each for each in lagged if each.name not in changed}
        for name, exposure in exposures.items():
            if name not in held and not is_column(table, name):
                held[name] = exposure.mean
                _warn_of_mean(f"The exposure {name!r}", f"{exposure.mean:.4g}")

        # 2. Plain numbers. A trend in time is not carried on for a century unasked.
        numbers = [each for term in terms for each in term.variables if isinstance(each, Numbers)]
        columns = []
        for name, variable in {each.name: each for each in numbers}.items():
            if name in held or name in changed or name in exposures:
                continue
            is_time = name == observed.axis.timeline.time
            if not is_time and all(is_column(table, each) for each in variable.columns):
                columns.append(variable)
            elif name in modifiers:
                held[name] = modifiers[name].mean
                _warn_of_mean(f"The modifier {name!r}", modifiers[name].text(held[name]))
            else:
                held[name] = float(np.nanmean(variable.read(observed.rows)))
                warn(f"The covariate {name!r} is held at its mean in X, in all scenarios.")
        steady = [each for name, each in exposures.items() if name in held]
        series = [each for name, each in exposures.items() if name not in held]
        n_leads = max((term.form.n_leads for term in lag_terms), default=0)
        leads = {each.name: np.full((1, n_leads), each.mean) for each in lagged if n_leads}
        return cls(held, steady, series, columns, leads)

    def check(self, terms: list[FittedTerm], rows: Rows) -> None:
        """Refuse missing values in the rows that count, and warn of modifiers beyond the fit's."""
        modifiers = {each.name: each for each in modifiers_of(terms)}
        for variable in self.columns:
            name, values = variable.name, variable.read(rows)
            if n_missing := np.isnan(values).sum():
                remedy = ", or hold it at one value with modifier=" if name in modifiers else ""
                raise ValueError(
                    f"{name!r} is missing in {n_missing:,} rows of scenarios. Fill it in{remedy}."
                )
            if name in modifiers:
                check_modifier(modifiers[name], values)

    def version(self, histories: dict[str, SeriesHistories], rows: Rows) -> Version:
        """Return these columns for some rows of the scenarios, given the ``histories`` of those."""
        windows = {e.name: e.histories(np.array([self.held[e.name]])) for e in self.steady}
        windows |= {e.name: histories[e.name](rows, e.mean)[0] for e in self.series}
        return Version(windows, rows, self.held, leads=self.leads)


def _warn_of_mean(subject: str, mean: str) -> None:
    warn(
        f"{subject} is held at its mean in training, {mean}, so the curve is the same in all "
        "scenarios. Choose the value with modifier=."
    )
