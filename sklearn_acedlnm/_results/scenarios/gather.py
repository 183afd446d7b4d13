"""From the arguments of ``project`` to burdens on the rows of the scenarios."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._design import read_outcome
from ..._frame.exposure import Rows
from ..._frame.table import as_table
from ..._terms import AverageForm, ExposureTerm, level_rows
from ..._typing import Array, Column, RowValues, TableLike, Time
from ..._warn import warn
from ..attribution import Burden, check_direction, check_modifier, replaced_range, shared_references
from ..fitted import Effect, ExposureChoice, Reference, Results, Within, row_weights
from .burden import SeriesBurden, SeriesHistories
from .lines import Cells
from .observed import NO_SERIES, Observed
from .table import is_column, read_scenarios


@dataclass
class GatheredScenarios:
    """What `project` adds up. The last three are those of `ScenarioRows`."""

    burdens: list[Burden]
    extrapolated: list[Burden]  # the same, with only exposures beyond the fitted range replaced
    codes: Array
    cells: Cells
    lengths: Array


def gather_scenarios(
    results: Results,
    scenarios: TableLike,
    X: TableLike,
    y: RowValues,
    reference: Reference,
    within: Within | None = None,
    by: Column | list[Column] | None = None,
    ensemble: Column | None = None,
    direction: str = "backward",
    sample_weight: RowValues | None = None,
    exposure: ExposureChoice = None,
    modifier: Time | None = None,
) -> GatheredScenarios:
    """Return what `project` adds up, given its arguments."""
    check_direction(direction)
    results.fit.family.require_answer("project")
    terms = results.terms_of(exposure)
    source, forward = terms[0].exposure, direction == "forward"
    if source.names is not None:
        raise ValueError(NO_SERIES)
    rows = results.rows(X)
    outcome = read_outcome(results.outcome(X, y), rows.table, results.fit.family)
    weight = row_weights(results.fit.report, sample_weight, rows.table)
    observed = Observed.read(results, rows, outcome, weight, [t.by for t in terms if t.by])
    read = read_scenarios(
        as_table(scenarios, "project"), observed, [source], by, ensemble, direction
    )
    modifiers = _modifiers(results, terms, read.rows, observed, modifier)
    smooth = not all(isinstance(term.form, AverageForm) for term in terms)
    histories = SeriesHistories(source, *read.records[source.name], forward, smooth)

    # Divide the rows by their curve and their reference.
    split = next((term for term in terms if term.by is not None), terms[0])
    burdens: list[Burden] = []
    extrapolated: list[Burden] = []
    for code, which in level_rows(split.codes(read.rows)):
        effect = _straight_beyond(results.effect_at(terms, code, None))
        at_level = None if modifiers is None else modifiers[which]
        for share in shared_references(results, effect, reference, at_level, len(which)):
            own = which[share.which]
            burden = SeriesBurden(
                effect=share.effect,
                rows=read.rows[own],
                weight=read.weight[own],
                events=read.events[own],
                modifier=None if modifiers is None else modifiers[own],
                histories=histories,
                reference=share.reference,
                searched=share.searched,
            )
            limits = replaced_range(within, share.reference)
            beyond = partial(_is_beyond, effect.quantiles[[0, -1]], limits)
            burdens.append(
                burden.replacing(None if limits is None else partial(_is_within, limits))
            )
            extrapolated.append(burden.replacing(beyond))
    return GatheredScenarios(burdens, extrapolated, read.codes, read.cells, read.lengths)


def _is_within(limits: tuple[float, float], values: Array) -> Array:
    return (values >= limits[0]) & (values <= limits[1])


def _is_beyond(seen: Array, limits: tuple[float, float] | None, values: Array) -> Array:
    beyond = (values < seen[0]) | (values > seen[1])
    return beyond if limits is None else beyond & _is_within(limits, values)


def _straight_beyond(effect: Effect) -> Effect:
    """Return the effect with curves that go on straight. A polynomial would soon run wild."""
    terms = [replace(term, bases=[term.form.straight_beyond()]) for term in effect.terms]
    return replace(effect, terms=terms)


def _modifiers(
    results: Results, terms: list[ExposureTerm], rows: Rows, observed: Observed, given: Time | None
) -> Array | None:
    """Return each row's modifier: the ``given`` one, its own, or else the mean in training."""
    if given is not None:
        return np.full(len(rows), next(results.effects(terms, None, given)).modifier)
    modifier = results.effect_at(terms, 0, None).modified_by
    if modifier is None:
        return None
    variable = modifier.variable
    # A trend in time is not carried on for a century unasked.
    is_time = variable.name == observed.axis.timeline.time
    if is_time or not all(is_column(rows.table, name) for name in variable.columns):
        warn(
            f"The modifier {variable.name!r} is held at its mean in training, "
            f"{modifier.text(modifier.slope.mean)}, so the curve is the same in all scenarios. "
            "Choose the value with modifier=."
        )
        return np.full(len(rows), modifier.slope.mean)
    values = variable.read(rows)
    if n_missing := np.isnan(values).sum():
        raise ValueError(
            f"The modifier {variable.name!r} is missing in {n_missing:,} rows of scenarios. Fill "
            "it in, or hold it at one value with modifier=."
        )
    check_modifier(modifier, values)
    return values
