"""The attributable numbers of scenarios, from one fit."""

import numpy as np
import pandas as pd

from ..._common.aliases import Array, Column, RowValues, TableLike
from ..._common.arguments import check_level
from ..._common.docstrings import shared_docs
from ..attribution import Ranges, References, burden_estimates, burden_limits, noted_reference
from ..fitted import ExposureChoice, Fit, ModifierChoice, Results
from .gather import GatheredScenarios, gather_scenarios
from .lines import Baseline, Totals, projection_frame


@shared_docs
def project(
    results: Results,
    scenarios: TableLike,
    X: TableLike,
    y: RowValues,
    reference: References,
    *,
    within: Ranges = None,
    by: Column | list[Column] | None = None,
    ensemble: Column | None = None,
    baseline: Baseline | None = None,
    direction: str = "backward",
    level: float = 0.95,
    sample_weight: RowValues | None = None,
    exposure: ExposureChoice = None,
    modifier: ModifierChoice = None,
) -> pd.DataFrame:
    """Return the outcomes attributable to other series of exposure, such as a future climate.

    It is `attributable` on the rows of ``scenarios``, each of which expects the outcomes of an
    average step of X at its time of year, summed over that step's rows with their weights. So the
    population and its response stay as they were. Beyond the fitted range, the curve goes on
    straight.

    Parameters
    ----------
    {scenarios}
    X : DataFrame
        The observed rows, as `fit` takes them.
    {y}
    {projection_parameters}
    {level}
    {result_weight}
    exposure : str, lag term or list, default=None
        What changes, unless ``reference`` names it. Several give their joint burden.
    modifier : float, date or dict, default=None
        In a model with a ``modifier``, the value at which to hold it. None takes its column in
        ``scenarios``. If there is none, or it is the time, it is held at its mean in training.
        So is another exposure that shares a term with this one, as in a `Mixture`.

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
    return projection_table(results, gathered, baseline, level)


def projection_table(
    results: Results, gathered: GatheredScenarios, baseline: Baseline | None, level: float
) -> pd.DataFrame:
    """Return the result of `project`."""
    burdens, cells = gathered.burdens, gathered.cells
    baselines = cells.baselines(baseline)
    limits = burden_limits(results, burdens, gathered.codes, len(cells), level, baselines)
    totals = totals_of(results.fit, gathered, limits.own)
    frame = projection_frame(cells, limits.numbers, limits.fractions, totals, baselines, level)
    frame.attrs["reference"] = noted_reference(burdens)
    return frame


def totals_of(fit: Fit, gathered: GatheredScenarios, numbers: Array) -> Totals:
    """Return what each cell holds, given the estimates of their ``numbers``."""
    codes, n_cells = gathered.codes, len(gathered.cells)
    beyond = burden_estimates(fit, gathered.extrapolated, codes, n_cells)
    return Totals(np.bincount(codes[codes >= 0]), gathered.lengths, numbers, beyond)
