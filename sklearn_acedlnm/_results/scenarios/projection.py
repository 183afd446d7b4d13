"""The attributable numbers of scenarios, from one fit."""

import numpy as np
import pandas as pd

from ..._arguments import check_level
from ..._docstrings import shared_docs
from ..._typing import Array, Column, RowValues, TableLike, Time
from ..attribution import burden_estimates, burden_limits, noted_reference
from ..fitted import ExposureChoice, Fit, Reference, Results, Within
from .gather import GatheredScenarios, gather_scenarios
from .lines import Baseline, Totals, projection_frame


@shared_docs
def project(
    results: Results,
    scenarios: TableLike,
    X: TableLike,
    y: RowValues,
    reference: Reference,
    *,
    within: Within | None = None,
    by: Column | list[Column] | None = None,
    ensemble: Column | None = None,
    baseline: Baseline | None = None,
    direction: str = "backward",
    level: float = 0.95,
    sample_weight: RowValues | None = None,
    exposure: ExposureChoice = None,
    modifier: Time | None = None,
) -> pd.DataFrame:
    """Return the outcomes attributable to other series of exposure, such as a future climate.

    It is `attributable` on the rows of ``scenarios``, each of which expects the mean of y in X at
    its time of year. So the population and its response stay as they were. Beyond the fitted range,
    the curve goes on straight.

    Parameters
    ----------
    {scenarios}
    X : DataFrame
        The observed rows, as `fit` takes them.
    {y}
    {projection_parameters}
    {level}
    {result_weight}
    {exposure}
    modifier : float or date, default=None
        In a model with a ``modifier``, the value at which to hold it. None takes its column in
        ``scenarios``. If there is none, or it is the time, it is held at its mean in training.

    Returns
    -------
    {projection}

    References
    ----------
    Vicedo-Cabrera, Sera and Gasparrini (2019). Hands-on tutorial on a modeling framework for
    projections of climate change impacts on health. Epidemiology.
    """
    level = check_level(level)
    gathered = gather_scenarios(
        results,
        scenarios,
        X,
        y,
        reference,
        within=within,
        by=by,
        ensemble=ensemble,
        direction=direction,
        sample_weight=sample_weight,
        exposure=exposure,
        modifier=modifier,
    )
    burdens, cells = gathered.burdens, gathered.cells
    baselines = cells.baselines(baseline)
    limits = burden_limits(results.unsteady, burdens, gathered.codes, len(cells), level, baselines)
    totals = totals_of(results.fit, gathered, limits.own)
    frame = projection_frame(cells, limits.numbers, limits.fractions, totals, baselines, level)
    frame.attrs["reference"] = noted_reference(burdens)
    return frame


def totals_of(fit: Fit, gathered: GatheredScenarios, numbers: Array) -> Totals:
    """Return what each cell holds, given the estimates of their ``numbers``."""
    codes, n_cells = gathered.codes, len(gathered.cells)
    beyond = burden_estimates(fit, gathered.extrapolated, codes, n_cells)
    return Totals(np.bincount(codes[codes >= 0]), gathered.lengths, numbers, beyond)
