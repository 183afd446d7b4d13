"""Displays of rate ratios in the exposure's own units, which suit every form."""

from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._common.aliases import Label
from .._common.docstrings import shared_docs
from .._estimators import LagEstimator
from .._results.reporting import ColumnLabels, Naming, is_event
from . import _models
from ._display import CurveDisplay
from ._models import (
    amount,
    collect,
    first_model,
    is_number,
    joined,
    leading_curve,
    warnings_as_notes,
)
from ._style import RUG_LEVELS, as_ratios, caption, sentence
from ._types import Curves, Models, ModifierGrid, Reference, ResultOptions, WhichExposure

_CONTRADICTION = "single lags point the other way from the overall effect"


@shared_docs
class SustainedResponseDisplay(CurveDisplay):
    """The overall rate ratio of a sustained exposure, with a rug of it at every half percent.

    {curve_display}
    """

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: Models,
        *,
        reference: Reference | None = None,
        level: float = 0.95,
        exposure: WhichExposure = None,
        group: Label | None = None,
        modifier: ModifierGrid = None,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``rate_ratio`` over the exposures that the data cover.

        Parameters
        ----------
        {estimators}
        reference : float or "minimum", default=None
            The exposure to compare with; None takes the training median. "minimum" is each
            curve's own.
        {level}
        {exposure}
        {group}
        {modifiers}
        {labels}
        {ax}

        Returns
        -------
        display
            It holds the curves and the artists.
        """
        first, name = first_model(estimator, exposure)
        naming = Naming(labels)
        seen = first.exposure_quantiles(RUG_LEVELS, exposure=exposure)
        against = float(np.median(seen)) if reference is None else reference
        modifiers, held = _models.modifier_values(
            first._results().terms_of(exposure), modifier, naming
        )
        options = ResultOptions(level=level, exposure=exposure, group=group)

        def ratios(model: LagEstimator) -> Curves:
            return {
                label: as_ratios(model.sustained_response(None, against, modifier=at, **options))
                for label, at in modifiers.items()
            }

        with warnings_as_notes(is_number(reference) or modifier is not None) as notes:
            curves = collect(estimator, ratios)
        values = np.concatenate([curve["value"] for curve in curves.values()])
        references = [curve.attrs["reference"] for curve in curves.values()]
        return cls._of(
            curves,
            _models.sustained_label(naming, name),
            rug=seen[(seen >= values.min()) & (seen <= values.max())],
            reference=references[0] if len(set(references)) == 1 else references,
            reference_name=_models.reference_name(first, exposure, reference, references[0]),
            notes=held + notes,
        ).plot(ax, **line_kw)


@shared_docs
class RateRatioDisplay(CurveDisplay):
    """The rate ratio at each lag. It says so if these point the other way from the overall one.

    Leads, which are negative controls, are drawn on grey.

    {curve_display}
    """

    _points = True

    def _format_x(self, x: pd.Series) -> None:
        super()._format_x(x)
        first = min(curve.iloc[:, 0].min() for curve in self.curves.values())
        if first < 0:
            self.ax_.axvspan(first - 0.5, -0.5, color="0.93", linewidth=0, zorder=0, gid="leads")
            caption(self.ax_, "Grey: leads, as negative controls")

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: Models,
        value: ArrayLike | None = None,
        reference: Reference | None = None,
        *,
        by_lag: Literal[True, "cumulative"] = True,
        level: float = 0.95,
        exposure: WhichExposure = None,
        group: Label | None = None,
        modifier: ModifierGrid = None,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``rate_ratio(value, reference, by_lag=by_lag)``.

        Parameters
        ----------
        {estimators}
        value : float or list of float, default=None
            The exposure of interest. None takes the upper quartile in training, and against
            "minimum" the 1st and 99th percentiles. For a yes or no it takes 1.
        reference : float or "minimum", default=None
            The exposure to compare with; None takes the lower quartile, or for a yes or no 0.
        by_lag : True or "cumulative", default=True
            Draw the ratio at each single lag, or that cumulated from the first lag up to each.
        {level}
        {exposure}
        {group}
        {modifiers}
        {labels}
        {ax}

        Returns
        -------
        display
            It holds the curves and the artists.
        """
        first, name = first_model(estimator, exposure)
        naming = Naming(labels)
        chosen = value is not None or is_number(reference) or modifier is not None
        if not by_lag:
            raise ValueError(
                'by_lag must be True or "cumulative". For the overall ratio, use '
                "SustainedResponseDisplay."
            )
        terms = first._results().terms_of(exposure)
        is_yes_or_no = is_event(terms[0].exposure.quantiles)
        against = reference
        if against is None:
            against = first.exposure_quantiles(0 if is_yes_or_no else 0.25, exposure=exposure)
        if value is None and is_yes_or_no:
            value = first.exposure_quantiles(1, exposure=exposure)
        values = np.ravel(_usual_values(first, exposure, against) if value is None else value)
        modifiers, held = _models.modifier_values(terms, modifier, naming)
        options = ResultOptions(level=level, exposure=exposure, group=group)

        def described(at: float) -> str:
            if len(values) == 1:  # the caption names it
                return ""
            place = _models.percentile_name(first, exposure, at)
            return f"{amount(naming, name, at)} ({place})" if place else amount(naming, name, at)

        def ratios(model: LagEstimator) -> Curves:
            return {
                joined(described(each), label): model.rate_ratio(
                    each, against, by_lag=by_lag, modifier=at, **options
                )
                for each in values
                for label, at in modifiers.items()
            }

        with warnings_as_notes(chosen) as notes:
            curves = collect(estimator, ratios)
        references = {curve.attrs["reference"] for curve in curves.values()}
        baseline = "each one's minimum risk"
        if len(references) == 1:
            baseline = _models.reference_text(amount(naming, name, references.pop()), against)
        measure = sentence(leading_curve(curves).columns.name)
        which = naming.name(name)
        if len(values) == 1:
            which += f" at {amount(naming, name, values[0])}"
        return cls._of(
            curves,
            _models.lag_label(estimator),
            f"{measure} up to the lag" if by_lag == "cumulative" else f"{measure} at one lag",
            notes=[f"{which} against {baseline}", *held, *notes, *contradictions(curves)],
        ).plot(ax, **line_kw)


def _usual_values(model: LagEstimator, exposure: WhichExposure, reference: Reference) -> ArrayLike:
    """Return the exposures to compare with ``reference``, where the caller has named none."""
    least, lower, upper, most, top, highest = model.exposure_quantiles(
        [0.01, 0.25, 0.75, 0.99, 0.995, 1], exposure=exposure
    )
    if not is_number(reference):
        return np.unique([least, most])
    # Rainfall has mostly one value.
    return next((v for v in (upper, top) if v > lower and v != np.ravel(reference)[0]), highest)


def contradictions(curves: Curves) -> list[str]:
    """Return a note that names the curves whose result has one."""
    noted = [label for label, curve in curves.items() if curve.attrs.get("note")]
    if not noted:
        return []
    if len(noted) == len(curves):
        return [sentence(_CONTRADICTION)]
    which = noted[0] if len(noted) == 1 else f"{len(noted)} of {len(curves)} curves"
    return [f"For {which}, {_CONTRADICTION}"]
