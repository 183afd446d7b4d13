"""From the arguments of ``project`` to burdens on the rows of the scenarios."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._common.aliases import Array, Column, RowValues, TableLike
from ..._design import read_outcome
from ..._frame.exposure import Rows
from ..._frame.table import as_table
from ..._terms import BasisTerm, FittedTerm
from ..attribution import (
    Burden,
    Change,
    Ranges,
    References,
    SharedReference,
    Target,
    check_direction,
    divided,
    read_requests,
    readers_of,
)
from ..fitted import ExposureChoice, ModifierChoice, Results, row_weights
from .burden import SeriesBurden, SeriesChange, SeriesHistories
from .lines import LineCells
from .observed import NO_SERIES, Observed
from .table import read_scenarios
from .unchanged import Unchanged


@dataclass
class GatheredScenarios:
    """What `project` adds up. The last three are those of `ScenarioRows`."""

    burdens: list[Burden]
    extrapolated: list[Burden]  # the same, with only exposures beyond the fitted range replaced
    codes: Array
    cells: LineCells
    lengths: Array


def gather_scenarios(
    results: Results,
    scenarios: TableLike,
    X: TableLike,
    y: RowValues,
    reference: References,
    within: Ranges = None,
    by: Column | list[Column] | None = None,
    ensemble: Column | None = None,
    direction: str = "backward",
    sample_weight: RowValues | None = None,
    exposure: ExposureChoice = None,
    modifier: ModifierChoice = None,
) -> GatheredScenarios:
    """Return what `project` adds up, given its arguments."""
    check_direction(direction)
    fit, forward = results.fit, direction == "forward"
    fit.family.require_answer("project")

    # 1. Find what changes, and the outcomes to expect.
    requests = read_requests(results, reference, within, exposure)
    targets = [each.target for each in requests]
    if any(each.is_wide for each in targets):
        raise ValueError(NO_SERIES)
    terms, rows = [_straight_beyond(term) for term in readers_of(targets)], results.rows(X)
    outcome = read_outcome(results.outcome(X, y), rows.table, fit.family)
    weight = row_weights(fit.report, sample_weight, rows.table)
    splits = [term.by for term in terms if isinstance(term, BasisTerm) and term.by is not None]
    observed = Observed.read(results, rows, outcome, weight, splits)

    # 2. Read the scenarios, with what else the terms need of them.
    table, names = as_table(scenarios, "project"), [each.name for each in targets]
    changed = [*names, *(name for each in targets for name in each.lag_columns)]
    unchanged = Unchanged.find(fit, terms, changed, table, observed, modifier)
    exposures = [*(each.exposure for each in targets), *unchanged.series]
    read = read_scenarios(table, observed, exposures, by, ensemble, names if forward else [])
    unchanged.check(terms, read.rows)
    histories = {
        each.name: SeriesHistories.of(each, read.records, terms, forward and each.name in names)
        for each in exposures
    }

    # 3. Divide the rows by their curves and their references.
    def make_change(
        rows: Rows, target: Target, shared: SharedReference, limits: tuple[float, float] | None
    ) -> Change:
        replaces = None if limits is None else partial(_is_within, limits)
        own = replace(histories[target.name], replaces=replaces)
        return SeriesChange(target, own, shared, limits)

    rest = partial(unchanged.version, histories)
    whole = SeriesBurden(fit, terms, read.rows, read.weight, read.events, rest=rest)
    burdens = divided(results, whole, requests, make_change)
    extrapolated = [replace(each, changes=list(map(_beyond, each.changes))) for each in burdens]
    return GatheredScenarios(burdens, extrapolated, read.codes, read.cells, read.lengths)


def _is_within(limits: tuple[float, float], values: Array) -> Array:
    return (values >= limits[0]) & (values <= limits[1])


def _beyond(change: Change) -> Change:
    """Return the part of a change that is of exposures beyond the fitted range."""
    curves, limits = change.reference.curves, change.within or (-np.inf, np.inf)
    seen = (curves[0].quantiles[0], curves[0].quantiles[-1]) if curves else (-np.inf, np.inf)

    def is_beyond(values: Array) -> Array:
        return ~_is_within(seen, values) & _is_within(limits, values)

    assert isinstance(change, SeriesChange)
    return replace(change, histories=replace(change.histories, replaces=is_beyond))


def _straight_beyond(term: FittedTerm) -> FittedTerm:
    """Return the term with curves that go on straight. A polynomial would soon run wild."""
    if not isinstance(term, BasisTerm):
        return term
    return replace(term, bases=[basis.straight_beyond() for basis in term.bases])
